//! Arrow IPC files and streams. Feather is the former.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::SchemaRef;
use arrow::ipc::convert::fb_to_schema;
use arrow::ipc::reader::{FileDecoder, StreamDecoder};
use arrow::ipc::{Block, MetadataVersion, root_as_footer};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_err};

use super::header::match_names;
use super::parquet::{conform, names};
use super::source::Source;
use crate::table::{Builder, Checker, Options, Resources};

const MAGIC: &[u8] = b"ARROW1";

pub fn read_arrow(
    files: &[Source],
    declared: Option<SchemaRef>,
    options: &Options,
    resources: &Resources,
) -> Result<Builder> {
    let mut read = None::<(Builder, SchemaRef, Vec<usize>)>;
    for file in files {
        let mut add = |batch: RecordBatch| {
            let found = batch.schema();
            let (rows, first, sources) = match &mut read {
                Some(read) => read,
                none => {
                    let schema = declared.clone().unwrap_or_else(|| Arc::clone(&found));
                    let sources = match_names(&names(&found), 0, &schema)
                        .or_else(|cause| plan_err!("{cause}"))?;
                    none.insert((
                        Builder::new(options.columns(schema)?, resources.clone()),
                        Arc::clone(&found),
                        sources,
                    ))
                }
            };
            if first.fields() != found.fields() {
                return plan_err!("its columns are not those of the first file");
            }
            resources.proceed_reading(batch.num_rows())?;
            rows.push(&conform(&batch, sources, &rows.columns().schema)?)
        };
        let mut read_file = || {
            if !file.partitions.is_empty() {
                return plan_err!("partitions in its path are read only for text and Parquet");
            }
            let bytes = Buffer::from(file.copy(resources)?);
            if bytes.starts_with(MAGIC) {
                decode_file(&bytes, &mut add)
            } else {
                decode_stream(&bytes, &mut add)
            }
        };
        read_file().map_err(|error| {
            exec_datafusion_err!("cannot read {} as Arrow: {}", file.name, error.message())
        })?;
    }
    read.map(|(rows, ..)| rows).ok_or_else(damaged)
}

fn damaged() -> DataFusionError {
    exec_datafusion_err!("it is damaged or cut short, or older than Arrow 1.0")
}

/// Gives `add` an empty batch for the schema, and then the others.
fn decode_file(bytes: &Buffer, add: &mut impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
    let mut checker = Checker::foreign();
    let mut open = || {
        let (rest, length) = bytes.strip_suffix(MAGIC)?.split_last_chunk()?;
        let footer = root_as_footer(
            &rest[rest
                .len()
                .checked_sub(u32::from_le_bytes(*length) as usize)?..],
        )
        .ok()?;
        checker.schema(footer.schema()?)?;
        Some((footer, Arc::new(fb_to_schema(footer.schema()?))))
    };
    let (footer, schema) = open().ok_or_else(damaged)?;
    let mut message = |block: &Block| {
        let start = usize::try_from(block.offset()).ok()?;
        let length = checker.message(bytes.get(start..)?)?;
        let metadata = u32::from_le_bytes(*bytes[start + 4..].first_chunk()?);
        (i64::from(block.metaDataLength()) == i64::from(metadata) + 8)
            .then(|| bytes.slice_with_length(start, length))
    };
    let mut decoder = FileDecoder::new(Arc::clone(&schema), MetadataVersion::V5);
    add(RecordBatch::new_empty(schema))?;
    for block in footer.dictionaries().into_iter().flatten() {
        decoder.read_dictionary(block, &message(block).ok_or_else(damaged)?)?;
    }
    for block in footer.recordBatches().into_iter().flatten() {
        add(decoder
            .read_record_batch(block, &message(block).ok_or_else(damaged)?)?
            .ok_or_else(damaged)?)?;
    }
    Ok(())
}

fn decode_stream(bytes: &Buffer, add: &mut impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
    let (mut checker, mut end) = (Checker::foreign(), 0);
    while end < bytes.len() && bytes[end..] != Checker::END {
        end += checker.message(&bytes[end..]).ok_or_else(damaged)?;
    }
    // The decoder takes a message without a body only once it sees what follows.
    let mut decoder = StreamDecoder::new();
    for mut part in [
        bytes.slice_with_length(0, end),
        Buffer::from(Checker::END.to_vec()),
    ] {
        while let Some(batch) = decoder.decode(&mut part)? {
            add(batch)?;
        }
    }
    add(RecordBatch::new_empty(
        decoder.schema().ok_or_else(damaged)?,
    ))
}
