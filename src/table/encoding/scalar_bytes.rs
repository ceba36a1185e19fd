//! Serializes a constant as DataFusion's own protobuf message.

use datafusion::common::ScalarValue;
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

pub fn serialize<S: Serializer>(value: &ScalarValue, serializer: S) -> Result<S::Ok, S::Error> {
    protobuf::ScalarValue::try_from(value)
        .map_err(ser::Error::custom)?
        .encode_to_vec()
        .serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ScalarValue, D::Error> {
    let message = protobuf::ScalarValue::decode(&Vec::deserialize(deserializer)?[..])
        .map_err(de::Error::custom)?;
    ScalarValue::try_from(&message).map_err(de::Error::custom)
}
