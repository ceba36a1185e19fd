//! Results as CSV, in which NULL is an empty field and empty text is `""`.

use arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;

/// Lists, structs and maps are written as a table shows them.
pub fn write(batch: &RecordBatch, has_header: bool, out: &mut Vec<u8>) -> Result<()> {
    let options = FormatOptions::new().with_null("NULL");
    let columns = batch.columns().iter().map(|column| {
        Ok((
            ArrayFormatter::try_new(column, &options)?,
            column.logical_nulls(),
        ))
    });
    let (columns, mut value) = (columns.collect::<Result<Vec<_>>>()?, String::new());
    let end_row = |out: &mut Vec<u8>| {
        out.pop();
        out.push(b'\n');
    };
    if has_header {
        for field in batch.schema_ref().fields() {
            write_text(field.name(), out);
            out.push(b',');
        }
        end_row(out);
    }
    for row in 0..batch.num_rows() {
        for (formatter, nulls) in &columns {
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                value.clear();
                formatter.value(row).write(&mut value)?;
                write_text(&value, out);
            }
            out.push(b',');
        }
        end_row(out);
    }
    Ok(())
}

fn write_text(text: &str, out: &mut Vec<u8>) {
    if text.is_empty()
        || text
            .bytes()
            .any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r'))
    {
        out.push(b'"');
        out.extend_from_slice(text.replace('"', "\"\"").as_bytes());
        out.push(b'"');
    } else {
        out.extend_from_slice(text.as_bytes());
    }
}
