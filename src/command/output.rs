//! Printing results as they arrive.

use std::borrow::Cow;
use std::io::{IsTerminal, Write};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use datafusion::arrow::json;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::common::Result;

use super::csv;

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
    let mut errors = std::io::stderr();
    let text = if errors.is_terminal() {
        Cow::Owned(escaped_note(text))
    } else {
        Cow::Borrowed(text)
    };
    let _ = errors.write_all(text.as_bytes());
}

/// A message may quote data. Only an [`ERASE_LINE`] at its start is the command's own.
fn escaped_note(text: &str) -> String {
    match text.strip_prefix(ERASE_LINE) {
        Some(rest) => format!("{ERASE_LINE}{}", escaped(rest, hex_escape)),
        None => escaped(text, hex_escape),
    }
}

/// `text` with its control characters spelled out, so that it cannot drive a terminal. Line feeds
/// stay, since plans and messages have several lines.
fn escaped(text: &str, escape: fn(char) -> String) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() && character != '\n' {
            shown.push_str(&escape(character));
        } else {
            shown.push(character);
        }
    }
    shown
}

fn hex_escape(character: char) -> String {
    match character {
        '\t' | '\r' => character.escape_default().to_string(),
        _ => format!("\\x{:02x}", u32::from(character)),
    }
}

fn json_escape(character: char) -> String {
    format!("\\u{:04x}", u32::from(character))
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
    /// The rows so far, and the most that are shown.
    rows: usize,
    most_rows: Option<usize>,
    /// A pipe or a file gets the data exactly.
    is_for_terminal: bool,
}

impl Printer {
    pub fn new(format: Format, schema: SchemaRef) -> Self {
        Self {
            format,
            schema,
            held: Vec::new(),
            has_printed: false,
            rows: 0,
            most_rows: None,
            is_for_terminal: std::io::stdout().is_terminal(),
        }
    }

    /// A longer table shows only its first `most_rows`, and its length.
    pub fn shortened_to(self, most_rows: Option<usize>) -> Self {
        Self {
            most_rows: most_rows.filter(|_| self.format == Format::Table),
            ..self
        }
    }

    /// The text that is ready once `batch` has arrived.
    pub fn add(&mut self, batch: RecordBatch) -> Result<Vec<u8>> {
        let wanted = self
            .most_rows
            .map_or(usize::MAX, |most| most.saturating_sub(self.rows));
        self.rows += batch.num_rows();
        if wanted.min(batch.num_rows()) == 0 {
            return Ok(Vec::new());
        }
        self.held.push(batch.slice(0, wanted.min(batch.num_rows())));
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
        let mut text = if self.held.is_empty() {
            Vec::new()
        } else {
            self.render()?
        };
        if let Some(most) = self.most_rows.filter(|most| self.rows > *most) {
            writeln!(
                text,
                "{} rows, of which the first {most} are shown; \\rows all shows all.",
                self.rows
            )?;
        }
        Ok(text)
    }

    fn render(&mut self) -> Result<Vec<u8>> {
        let mut batches = std::mem::take(&mut self.held);
        let is_first = !std::mem::replace(&mut self.has_printed, true);
        if self.is_for_terminal && self.format == Format::Table {
            batches = batches.iter().map(escaped_cells).collect::<Result<_>>()?;
        }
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
            Format::Csv => csv::write(&batches[0], is_first, &mut text)?,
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
        let escape: fn(char) -> String = match self.format {
            Format::Csv if self.is_for_terminal => hex_escape,
            Format::Json if self.is_for_terminal => json_escape,
            _ => return Ok(text),
        };
        Ok(escaped(&String::from_utf8_lossy(&text), escape).into_bytes())
    }
}

/// A table's names and values as text. They are escaped before its columns are sized.
fn escaped_cells(batch: &RecordBatch) -> Result<RecordBatch> {
    let options = FormatOptions::new().with_null("NULL");
    let mut columns: Vec<(String, ArrayRef)> = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let formatter = ArrayFormatter::try_new(column, &options)?;
        let cell = |row| escaped(&formatter.value(row).to_string(), hex_escape);
        let cells = StringArray::from_iter_values((0..column.len()).map(cell));
        columns.push((escaped(field.name(), hex_escape), Arc::new(cells)));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}

#[cfg(test)]
mod tests {
    use arrow::array::{ListBuilder, StringBuilder};

    use super::*;

    const NAME: &str = "n\x07";
    const VALUE: &str = "\x1b[2J\r\x7f\u{9b}é";

    fn printed(format: Format, is_for_terminal: bool, column: ArrayRef) -> String {
        let batch = RecordBatch::try_from_iter([(NAME, column)]).unwrap();
        let mut printer = Printer {
            is_for_terminal,
            ..Printer::new(format, batch.schema())
        };
        let mut text = printer.add(batch).unwrap();
        text.extend(printer.finish().unwrap());
        String::from_utf8(text).unwrap()
    }

    fn text() -> ArrayRef {
        Arc::new(StringArray::from(vec![VALUE]))
    }

    #[test]
    fn a_terminal_gets_no_control_character_but_line_feeds() {
        let mut lists = ListBuilder::new(StringBuilder::new());
        lists.append_value([Some(VALUE)]);
        let lists: ArrayRef = Arc::new(lists.finish());
        for format in [Format::Table, Format::Csv, Format::Json] {
            for column in [text(), Arc::clone(&lists)] {
                let shown = printed(format, true, column).replace('\n', "");
                assert!(shown.contains('é'), "{shown:?}");
                assert!(!shown.contains(char::is_control), "{shown:?}");
            }
        }
    }

    #[test]
    fn an_escaped_table_is_aligned_and_escaped_json_is_json() {
        let table = printed(Format::Table, true, text());
        let lines: Vec<&str> = table.lines().collect();
        assert_eq!(lines[1], r"| n\x07              |");
        assert_eq!(lines[3], r"| \x1b[2J\r\x7f\x9bé |");
        let json = printed(Format::Json, true, text());
        assert!(
            json.contains(r#"{"n\u0007":"\u001b[2J\r\u007f\u009bé"}"#),
            "{json}"
        );
    }

    #[test]
    fn a_long_table_is_shortened_and_says_its_length() {
        let batch = RecordBatch::try_from_iter([(
            "n",
            Arc::new(StringArray::from(vec!["x"; 3])) as ArrayRef,
        )])
        .unwrap();
        for (format, most, rows, has_note) in [
            (Format::Table, 4, 4, true),
            (Format::Table, 9, 9, false),
            (Format::Csv, 4, 9, false),
        ] {
            let mut printer = Printer::new(format, batch.schema()).shortened_to(Some(most));
            let mut text: Vec<u8> = (0..3)
                .flat_map(|_| printer.add(batch.clone()).unwrap())
                .collect();
            text.extend(printer.finish().unwrap());
            let text = String::from_utf8(text).unwrap();
            assert_eq!(
                (text.matches('x').count(), text.contains("9 rows")),
                (rows, has_note),
                "{text}"
            );
        }
    }

    #[test]
    fn a_pipe_gets_the_data_exactly() {
        for format in [Format::Table, Format::Csv] {
            let shown = printed(format, false, text());
            assert!(shown.contains(NAME) && shown.contains(VALUE), "{shown:?}");
        }
    }

    #[test]
    fn a_message_erases_the_status_line_and_nothing_else() {
        assert_eq!(
            escaped_note(&format!("{ERASE_LINE}warning: '{ERASE_LINE}'\n")),
            format!("{ERASE_LINE}warning: '\\r\\x1b[K'\n")
        );
        assert_eq!(escaped_note("error: '\u{9b}'\n"), "error: '\\x9b'\n");
    }
}
