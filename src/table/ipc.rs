//! Arrow IPC streams, in which a file keeps its schema and its payload.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow::ipc::{MetadataVersion, root_as_message};
use bytes::Bytes;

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

/// The stream's schema, and the columns of its batch if it has one. They share `bytes`.
pub fn read(bytes: Bytes) -> Result<(SchemaRef, Vec<ArrayRef>), Corrupt> {
    check_framing(&bytes).ok_or_else(|| Corrupt("an Arrow message is malformed".to_owned()))?;
    let decode = || {
        let (mut decoder, mut buffer) = (StreamDecoder::new(), Buffer::from(bytes));
        let columns = decoder.decode(&mut buffer)?.map_or_else(Vec::new, |batch| batch.columns().to_vec());
        Ok((decoder.schema().ok_or_else(|| Corrupt("a schema is missing".to_owned()))?, columns))
    };
    // Arrow panics on some malformed messages. They get past the checksum only if made on purpose.
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(decode))
        .unwrap_or_else(|_| Err(Corrupt("an Arrow message is invalid".to_owned())))
}

/// Checks that every message and buffer lies within the stream, and that none is
/// compressed, so that no length in it can cause a large allocation.
fn check_framing(mut stream: &[u8]) -> Option<()> {
    loop {
        let (length, rest) = stream.strip_prefix(&[0xFF; 4])?.split_first_chunk()?;
        let (metadata, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        if metadata.is_empty() {
            return rest.is_empty().then_some(());
        }
        let message = root_as_message(metadata).ok()?;
        let body = usize::try_from(message.bodyLength()).ok()?;
        stream = rest.get(body..)?;
        if let Some(batch) = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data()) {
            let within =
                |offset: i64, length: i64| offset >= 0 && length >= 0 && offset as u64 + length as u64 <= body as u64;
            let buffers = batch.buffers()?;
            let sound = batch.compression().is_none()
                && buffers.iter().all(|buffer| within(buffer.offset(), buffer.length()))
                && batch
                    .variadicBufferCounts()
                    .into_iter()
                    .flatten()
                    .all(|count| (0..=buffers.len() as i64).contains(&count));
            sound.then_some(())?;
        }
    }
}
