//! Reading delimited files and Matrix Market files, row by row.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

use super::column::ColumnBuilder;
use super::delimiter::Delimiter;
use super::dialect::Record;
use super::fault::{Fault, excerpt};
use super::header::{is_column_word, names_of};
use super::integers::IntegerRow;
use super::lines::{Line, Lines};
use super::number::{is_error_cell, is_missing, is_number};
use super::opening::{Opening, Precedent};
use super::reading::Style;
use super::settings::Settings;
use super::source::Source;
use super::table::Table;

const ROWS_PER_REPORT: usize = 1 << 16;

/// Reads `files` as one table, and returns it with the warnings about it. `proceed` is told of each
/// further batch of rows, and may stop the read.
pub fn read(
    files: &[Source],
    declared: Option<SchemaRef>,
    settings: &Settings,
    mut proceed: impl FnMut(usize) -> bool,
) -> Result<(RecordBatch, Vec<Fault>), Fault> {
    let names: Vec<&str> = declared
        .iter()
        .flat_map(|schema| schema.fields())
        .map(|field| field.name().as_str())
        .collect();
    let partitions = |file: &Source| {
        file.partitions
            .iter()
            .map(|(name, _)| name.clone())
            .collect::<Vec<_>>()
    };
    let (mut read, mut skipped) = (None::<(Table, Delimiter)>, None);
    for (index, file) in files.iter().enumerate() {
        let mut read_file = || {
            let mut lines = file
                .open()
                .and_then(|bytes| Lines::new(bytes, settings.encoding))
                .map_err(Fault::of_file)?;
            lines.skip(settings.skip_rows.unwrap_or(0))?;
            let precedent = read.as_ref().map(|(table, delimiter)| Precedent {
                delimiter: *delimiter,
                width: table.width(),
                names: table.names.as_deref(),
            });
            let mut opening = Opening::read(&mut lines, settings, &names, precedent)?;
            if opening.layout.width == 0 {
                // Its rows, if it has any, begin too late or cannot be split.
                let mut nothing = Table::new(0, None, Vec::new());
                return FileReader {
                    settings,
                    opening: &mut opening,
                    table: &mut nothing,
                    file: (index, file),
                    skipped: &mut skipped,
                }
                .read(lines, &mut proceed);
            }
            let (table, _) = read.get_or_insert_with(|| {
                (
                    Table::new(
                        opening.layout.width,
                        opening.layout.names.clone(),
                        partitions(file),
                    ),
                    opening.delimiter,
                )
            });
            if table.partitions != partitions(file) || table.width() != opening.layout.width {
                return Err(Fault::of_file(
                    "its columns, or the partitions in its path, are not those of the first file",
                ));
            }
            FileReader {
                settings,
                opening: &mut opening,
                table,
                file: (index, file),
                skipped: &mut skipped,
            }
            .read(lines, &mut proceed)
        };
        read_file().map_err(|fault| fault.in_file(index))?;
    }
    let width = if names.is_empty() { 2 } else { names.len() };
    let (mut table, delimiter) =
        read.unwrap_or_else(|| (Table::new(width, None, Vec::new()), Delimiter::Byte(b',')));
    if let Some(Skipped {
        file,
        line,
        is_tight,
    }) = skipped
    {
        let (text, remedy) = (
            excerpt(&line.text),
            "set the option 'comment' to '#%' or to ''",
        );
        if is_tight && table.columns[0].is_text() {
            return Err(Fault::at(
                line.number,
                format!("cannot tell whether {text} is a comment or a row; {remedy}"),
            )
            .in_file(file));
        }
        table.warnings.push(
            Fault::at(
                line.number,
                format!(
                    "{text} was skipped as a comment, though it has the fields of a row; {remedy}"
                ),
            )
            .in_file(file),
        );
    }
    if let Some(names) = table.names.as_ref().filter(|names| {
        table.rows == 0
            && settings.has_header.is_none()
            && !names.iter().any(|name| is_column_word(name))
    }) {
        table.warnings.push(Fault::of_file(format!(
            "its only line, {}, was taken for a header; the option 'has_header' settles it",
            names.join(", ")
        )));
    }
    table.finish(
        declared,
        Style {
            settings,
            delimiter: if let Delimiter::Byte(byte) = delimiter {
                Some(byte)
            } else {
                None
            },
        },
    )
}

/// The first comment that would also make a row.
struct Skipped {
    file: usize,
    line: Line,
    /// Whether a word follows its mark at once, as in `#rust`.
    is_tight: bool,
}

struct FileReader<'a> {
    settings: &'a Settings,
    opening: &'a mut Opening,
    table: &'a mut Table,
    file: (usize, &'a Source),
    skipped: &'a mut Option<Skipped>,
}

impl FileReader<'_> {
    fn read(
        mut self,
        mut lines: Lines,
        proceed: &mut impl FnMut(usize) -> bool,
    ) -> Result<(), Fault> {
        let (mut line, mut record, mut unreported) = (Line::default(), Record::default(), 0);
        let (settings, delimiter, rows_before) =
            (self.settings, self.opening.delimiter, self.table.rows);
        let mut integers = IntegerRow::new(self.table.columns.len(), delimiter, settings)
            .filter(|_| self.opening.matrix.is_none() && self.table.partitions.is_empty());
        while lines.read(&mut line)? {
            if !settings.is_comment(&line.text)
                || self.is_row_after_all(&mut line, self.table.rows > rows_before)
            {
                record.split(&mut line, delimiter, settings.quote, |line| {
                    lines.read(line)
                })?;
                self.push(&record)?;
            }
            integers.take_if(|_| self.table.columns.iter().any(ColumnBuilder::is_text));
            if let Some(row) = integers.as_mut().filter(|_| self.table.rows > rows_before) {
                unreported += lines.read_while(|number, text| {
                    let length = row.read(text)?;
                    self.table.push_integers(self.file.0, number, &row.values);
                    Some(length)
                });
            }
            unreported += 1;
            if unreported >= ROWS_PER_REPORT && !proceed(std::mem::take(&mut unreported)) {
                return Err(Fault::of_file("the load was cancelled"));
            }
        }
        proceed(unreported);
        self.opening
            .matrix
            .as_ref()
            .map_or(Ok(()), |matrix| matrix.finish())
    }

    /// Whether a line that looks like a comment is a row. One that may be is remembered, so that it is not dropped silently.
    fn is_row_after_all(&mut self, line: &mut Line, follows_a_row: bool) -> bool {
        let (
            Opening {
                delimiter,
                layout,
                numeric,
                matrix,
            },
            mut record,
        ) = (&*self.opening, Record::default());
        // A quoted field may go on in the next line.
        let closing = Line {
            text: self.settings.quote.into_iter().collect(),
            ..Line::default()
        };
        let split = record.split(&mut line.clone(), *delimiter, self.settings.quote, |line| {
            Ok(std::mem::replace(line, closing.clone()).number > 0)
        });
        let (first, has_header, is_delimited) = (
            record.field(0),
            layout.names.is_some(),
            *delimiter != Delimiter::Blanks,
        );
        if first.is_empty() && is_delimited {
            return true;
        }
        if self.settings.comment.is_some()
            || matrix.is_some()
            || line.number <= layout.last_heading
            || split.is_err()
            || record.len() != layout.width
        {
            return false;
        }
        let suits = |(field, &is_numeric): (&[u8], &bool)| {
            !is_numeric
                || field.is_empty()
                || is_number(field)
                || std::str::from_utf8(field).is_ok_and(is_missing)
        };
        if is_error_cell(first)
            || (has_header
                && is_delimited
                && layout.width > 1
                && record.fields().zip(numeric).all(suits))
        {
            return true;
        }
        let is_tight = first
            .get(1)
            .is_some_and(|next| !next.is_ascii_whitespace() && !b"#%".contains(next));
        let may_be_row = is_tight || (is_delimited && (has_header || follows_a_row));
        if may_be_row
            && self
                .skipped
                .as_ref()
                .is_none_or(|own| is_tight && !own.is_tight)
            && !names_of(&record).iter().all(|name| is_column_word(name))
        {
            *self.skipped = Some(Skipped {
                file: self.file.0,
                line: line.clone(),
                is_tight,
            });
        }
        false
    }

    #[inline]
    fn push(&mut self, record: &Record) -> Result<(), Fault> {
        if record.line <= self.opening.layout.last_heading || record.is_blank() {
            return Ok(());
        }
        if record.len() != self.opening.layout.width {
            self.check_width(record)?;
        }
        if !record.field(0).first().is_some_and(u8::is_ascii_digit) {
            self.check_not_header(record)?;
        }
        match &mut self.opening.matrix {
            Some(matrix) => matrix
                .rows(record)
                .for_each(|row| self.add_row(record.line, |column| &row[column])),
            None => self.add_row(record.line, |column| record.field(column)),
        }
        Ok(())
    }

    #[inline]
    fn add_row<'r>(&mut self, line: u64, field: impl Fn(usize) -> &'r [u8]) {
        let (width, (index, file), null) = (
            self.opening.layout.width,
            self.file,
            self.settings.null_value.as_deref(),
        );
        self.table
            .push(index, line, |column| match column.checked_sub(width) {
                Some(partition) => file.partitions[partition].1.as_bytes(),
                None => Some(field(column))
                    .filter(|value| null != Some(value))
                    .unwrap_or_default(),
            });
    }

    /// Allows empty fields and a comment after the last column, and no value for an unnamed last column.
    fn check_width(&self, record: &Record) -> Result<(), Fault> {
        let Opening {
            delimiter, layout, ..
        } = &*self.opening;
        let fits = match &layout.names {
            _ if record.len() > layout.width => {
                record.filled() <= layout.width
                    || (*delimiter == Delimiter::Blanks
                        && self.settings.is_comment(record.field(layout.width)))
            }
            Some(names) => names[record.len()..].iter().all(String::is_empty),
            None => false,
        };
        let cause = || {
            format!(
                "expected {} fields separated by {delimiter}, but found {}, the first being {}",
                layout.width,
                record.len(),
                excerpt(record.field(0))
            )
        };
        if fits {
            Ok(())
        } else {
            Err(Fault::at(record.line, cause()))
        }
    }

    /// Files that were joined together repeat their header, which would turn every column into text.
    fn check_not_header(&self, record: &Record) -> Result<(), Fault> {
        let names = self.opening.layout.names.as_ref().filter(|names| {
            names.len() > 1 && self.table.columns.iter().any(|column| !column.is_text())
        });
        match names.is_some_and(|names| {
            names
                .iter()
                .zip(record.fields())
                .all(|(name, field)| name.as_bytes().eq_ignore_ascii_case(field))
        }) {
            true => Err(Fault::at(
                record.line,
                "the header is repeated here; remove this line",
            )),
            false => Ok(()),
        }
    }
}
