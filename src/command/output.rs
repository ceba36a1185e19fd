//! Printing results as they arrive.

use std::io::{IsTerminal, Write};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::arrow::{csv, json};
use datafusion::common::Result;

/// A table's columns are sized to fit this many rows; a longer result starts another table.
const ROWS_PER_TABLE: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Aligned columns
    Table,
    /// Comma-separated values, after a header
    Csv,
    /// One array of objects
    Json,
}

/// Writes to standard error. If that is closed, there is nobody to tell.
pub fn note(text: &str) {
    let _ = std::io::stderr().write_all(text.as_bytes());
}

pub const ERASE_LINE: &str = "\r\x1b[K";

/// Writes a warning, over the status line if there is one.
pub fn warn(text: &str) {
    let erase = if std::io::stderr().is_terminal() {
        ERASE_LINE
    } else {
        ""
    };
    note(&format!("{erase}warning: {text}\n"));
}

pub fn print(bytes: &[u8]) -> Result<()> {
    let mut out = std::io::stdout().lock();
    Ok(out.write_all(bytes).and_then(|()| out.flush())?)
}

/// Turns one result into text, a batch at a time.
pub struct Printer {
    format: Format,
    schema: SchemaRef,
    /// The rows of the next table.
    held: Vec<RecordBatch>,
    has_printed: bool,
}

impl Printer {
    pub fn new(format: Format, schema: SchemaRef) -> Self {
        Self {
            format,
            schema,
            held: Vec::new(),
            has_printed: false,
        }
    }

    /// The text that is ready once `batch` has arrived.
    pub fn add(&mut self, batch: RecordBatch) -> Result<Vec<u8>> {
        if batch.num_rows() == 0 {
            return Ok(Vec::new());
        }
        self.held.push(batch);
        let is_ready = self.format != Format::Table
            || self.held.iter().map(RecordBatch::num_rows).sum::<usize>() >= ROWS_PER_TABLE;
        if is_ready {
            self.render()
        } else {
            Ok(Vec::new())
        }
    }

    /// The rest of the text. An empty result still has its header.
    pub fn finish(mut self) -> Result<Vec<u8>> {
        if self.format == Format::Json {
            return Ok(if self.has_printed { "\n]\n" } else { "[]\n" }.into());
        }
        if self.held.is_empty() && !self.has_printed {
            self.held
                .push(RecordBatch::new_empty(SchemaRef::clone(&self.schema)));
        }
        if self.held.is_empty() {
            Ok(Vec::new())
        } else {
            self.render()
        }
    }

    fn render(&mut self) -> Result<Vec<u8>> {
        let (batches, is_first) = (
            std::mem::take(&mut self.held),
            !std::mem::replace(&mut self.has_printed, true),
        );
        let mut text = Vec::new();
        match self.format {
            Format::Table => writeln!(
                text,
                "{}",
                pretty_format_batches_with_options(
                    &batches,
                    &FormatOptions::new().with_null("NULL")
                )?
            )?,
            Format::Csv => csv::WriterBuilder::new()
                .with_header(is_first)
                .build(&mut text)
                .write(&nested_as_text(&batches[0])?)?,
            Format::Json => {
                let mut writer = json::WriterBuilder::new()
                    .with_explicit_nulls(true)
                    .build::<_, json::writer::LineDelimited>(Vec::new());
                writer.write(&batches[0])?;
                for (row, line) in writer
                    .into_inner()
                    .trim_ascii_end()
                    .split(|&byte| byte == b'\n')
                    .enumerate()
                {
                    text.extend_from_slice(if is_first && row == 0 { b"[\n" } else { b",\n" });
                    text.extend_from_slice(line);
                }
            }
        }
        Ok(text)
    }
}

/// CSV has no lists, structs or maps, so they are written as a table shows them.
fn nested_as_text(batch: &RecordBatch) -> Result<RecordBatch> {
    let options = FormatOptions::new().with_null("NULL");
    let flat = |column: &ArrayRef| -> Result<ArrayRef> {
        if !column.data_type().is_nested() {
            return Ok(Arc::clone(column));
        }
        let (formatter, nulls) = (
            ArrayFormatter::try_new(column, &options)?,
            column.logical_nulls(),
        );
        let text = |row| {
            nulls
                .as_ref()
                .is_none_or(|nulls| nulls.is_valid(row))
                .then(|| formatter.value(row).try_to_string())
                .transpose()
        };
        Ok(Arc::new(
            (0..column.len())
                .map(text)
                .collect::<Result<StringArray, _>>()?,
        ))
    };
    let columns = batch
        .columns()
        .iter()
        .map(flat)
        .collect::<Result<Vec<_>>>()?;
    Ok(RecordBatch::try_from_iter(
        batch
            .schema_ref()
            .fields()
            .iter()
            .map(|field| field.name())
            .zip(columns),
    )?)
}
