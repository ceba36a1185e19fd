//! Reading delimited files and Matrix Market files, row by row.

use super::column::ColumnBuilder;
use super::delimiter::Delimiter;
use super::dialect::Record;
use super::fault::{Fault, excerpt};
use super::header::{is_column_word, names_of};
use super::integers::IntegerRow;
use super::lines::{Line, Lines};
use super::number::{is_error_cell, is_missing, is_number};
use super::opening::{Opening, Precedent};
use super::settings::Settings;
use super::syntax::Sample;
use super::table::Table;

/// What the delimited files of one table share.
pub struct Delimited<'a> {
    settings: &'a Settings,
    declared: &'a [&'a str],
    /// That of the first file with rows.
    pub delimiter: Option<Delimiter>,
    skipped: Option<Skipped>,
}

impl<'a> Delimited<'a> {
    pub fn new(settings: &'a Settings, declared: &'a [&'a str]) -> Self {
        Self {
            settings,
            declared,
            delimiter: None,
            skipped: None,
        }
    }

    pub fn read(
        &mut self,
        file: usize,
        lines: Lines,
        sample: &Sample,
        table: &mut Table,
    ) -> Result<(), Fault> {
        let precedent = self.delimiter.map(|delimiter| Precedent {
            delimiter,
            width: table.width(),
            names: table.names.as_deref(),
        });
        let opening = &mut Opening::read(sample, self.settings, self.declared, precedent)?;
        // Otherwise its rows, if it has any, begin too late or cannot be split.
        if opening.layout.width > 0 {
            table.lay_out(opening.layout.width, opening.layout.names.clone())?;
            self.delimiter.get_or_insert(opening.delimiter);
        }
        FileReader {
            settings: self.settings,
            opening,
            table,
            file,
            skipped: &mut self.skipped,
        }
        .read(lines)
    }

    /// Reports the doubts that only all rows can settle.
    pub fn finish(self, table: &mut Table) -> Result<(), Fault> {
        if let Some(Skipped {
            file,
            line,
            is_tight,
        }) = self.skipped
        {
            let (text, remedy) = (
                excerpt(&line.text),
                "set the option 'comment' to '#%' or to ''",
            );
            if is_tight && table.columns[0].is_text() {
                let cause = format!("cannot tell whether {text} is a comment or a row; {remedy}");
                return Err(Fault::at(line.number, cause).in_file(file));
            }
            let cause = format!(
                "{text} was skipped as a comment, though it has the fields of a row; {remedy}"
            );
            table
                .warnings
                .push(Fault::at(line.number, cause).in_file(file));
        }
        let is_doubtful = |names: &&Vec<String>| {
            table.rows == 0
                && self.settings.has_header.is_none()
                && !names.iter().any(|name| is_column_word(name))
        };
        if let Some(names) = table.names.as_ref().filter(is_doubtful) {
            let cause = format!(
                "its only line, {}, was taken for a header; the option 'has_header' settles it",
                names.join(", ")
            );
            table.warnings.push(Fault::of_file(cause));
        }
        Ok(())
    }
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
    file: usize,
    skipped: &'a mut Option<Skipped>,
}

impl FileReader<'_> {
    fn read(mut self, mut lines: Lines) -> Result<(), Fault> {
        let (mut line, mut record) = (Line::default(), Record::default());
        let (settings, delimiter, rows_before) =
            (self.settings, self.opening.delimiter, self.table.rows);
        let mut integers = IntegerRow::new(self.opening.layout.width, delimiter, settings)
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
                lines.read_while(|number, text| {
                    let length = row.read(text)?;
                    self.table.push_integers(number, &row.values);
                    Some(length)
                });
            }
        }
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
                file: self.file,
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
            _ if self.opening.layout.width == 0 => Ok(()),
            Some(matrix) => matrix
                .rows(record)
                .try_for_each(|row| self.add_row(record.line, |column| &row[column])),
            None => self.add_row(record.line, |column| record.field(column)),
        }
    }

    #[inline]
    fn add_row<'r>(&mut self, line: u64, field: impl Fn(usize) -> &'r [u8]) -> Result<(), Fault> {
        let null = self.settings.null_value.as_deref();
        self.table.push(line, |column, builder| {
            builder.push(
                Some(field(column))
                    .filter(|value| null != Some(value))
                    .unwrap_or_default(),
            )
        })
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
