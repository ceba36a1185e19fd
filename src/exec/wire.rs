//! Expressions and types in a serialized plan, as DataFusion's own protobuf messages.

/// Only DataFusion's built-in functions can be decoded.
pub mod expr {
    use std::sync::{Arc, LazyLock};

    use datafusion::execution::TaskContext;
    use datafusion::logical_expr::Expr;
    use datafusion::prelude::SessionContext;
    use datafusion_proto::bytes::Serializeable;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    static BUILT_IN: LazyLock<Arc<TaskContext>> =
        LazyLock::new(|| SessionContext::new().task_ctx());

    pub fn serialize<S: Serializer>(expr: &Expr, serializer: S) -> Result<S::Ok, S::Error> {
        expr.to_bytes()
            .map_err(ser::Error::custom)?
            .to_vec()
            .serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Expr, D::Error> {
        Expr::from_bytes_with_ctx(&Vec::deserialize(deserializer)?, &BUILT_IN)
            .map_err(de::Error::custom)
    }
}

pub mod types {
    use arrow::datatypes::DataType;
    use datafusion_proto::protobuf::ArrowType;
    use prost::Message;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    pub fn serialize<S: Serializer>(types: &[DataType], serializer: S) -> Result<S::Ok, S::Error> {
        let encode = |data_type| {
            ArrowType::try_from(data_type)
                .map(|message| message.encode_to_vec())
                .map_err(ser::Error::custom)
        };
        types
            .iter()
            .map(encode)
            .collect::<Result<Vec<_>, S::Error>>()?
            .serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<DataType>, D::Error> {
        let decode = |bytes: Vec<u8>| {
            DataType::try_from(&ArrowType::decode(&bytes[..]).map_err(de::Error::custom)?)
                .map_err(de::Error::custom)
        };
        Vec::<Vec<u8>>::deserialize(deserializer)?
            .into_iter()
            .map(decode)
            .collect()
    }
}
