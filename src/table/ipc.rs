//! Arrow IPC streams, in which a file keeps its schema and the columns that are not packed.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use bytes::Bytes;

use super::ipc_check::check_stream;
use crate::quadtree::Corrupt;

pub fn write(schema: &Schema, batch: Option<&RecordBatch>) -> Result<Vec<u8>, ArrowError> {
    let mut writer = StreamWriter::try_new_with_options(
        Vec::new(),
        schema,
        IpcWriteOptions::try_new(8, false, MetadataVersion::V5)?,
    )?;
    batch.map_or(Ok(()), |batch| writer.write(batch))?;
    writer.into_inner()
}

/// A stream of one batch of one column.
pub fn write_array(array: &ArrayRef) -> Result<Vec<u8>, ArrowError> {
    let batch = RecordBatch::try_from_iter_with_nullable([("", ArrayRef::clone(array), true)])?;
    write(&batch.schema(), Some(&batch))
}

/// The stream's schema, and the columns of its batch if it has one. They share `bytes`.
pub fn read(bytes: Bytes) -> Result<(SchemaRef, Vec<ArrayRef>), Corrupt> {
    check_stream(&bytes).ok_or_else(|| Corrupt("an Arrow message is malformed".to_owned()))?;
    let (mut decoder, mut buffer) = (StreamDecoder::new(), Buffer::from(bytes));
    let decode = || {
        let columns = decoder
            .decode(&mut buffer)?
            .map_or_else(Vec::new, |batch| batch.columns().to_vec());
        Ok((
            decoder
                .schema()
                .ok_or_else(|| Corrupt("a schema is missing".to_owned()))?,
            columns,
        ))
    };
    // In case another release of Arrow panics on something that the check lets through.
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(decode))
        .unwrap_or_else(|_| Err(Corrupt("an Arrow message is invalid".to_owned())))
}
