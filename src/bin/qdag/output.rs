//! Printing results as they arrive.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::arrow::util::display::FormatOptions;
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
                .write(&batches[0])?,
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
