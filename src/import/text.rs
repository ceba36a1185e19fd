//! Reading a whole delimited file or Matrix Market file.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::column::{self, BadValue, ColumnBuilder, Numbers};
use super::dialect::{Delimiter, Record, Settings, guess_delimiter, sample_records};
use super::header::{Layout, is_column_word, names_of};
use super::lines::{Line, Lines};
use super::{Fault, excerpt, match_names};

/// How many rows the guesses rest on, and how many lines are searched for them.
const SAMPLE_ROWS: usize = 200;
const SAMPLE_LINES: usize = 20_000;
const ROWS_PER_REPORT: usize = 1 << 16;

/// Reads the file at `path`. `proceed` is told of each further batch of rows, and may stop the read.
pub fn read(
    path: &Path,
    declared: Option<SchemaRef>,
    settings: &Settings,
    mut proceed: impl FnMut(usize) -> bool,
) -> Result<RecordBatch, Fault> {
    let lines =
        std::fs::File::open(path).and_then(|file| Lines::new(Box::new(file), settings.encoding));
    let (mut lines, mut line, mut record) = (
        lines.map_err(Fault::of_file)?,
        Line::default(),
        Record::default(),
    );
    for _ in 0..settings.skip_rows.unwrap_or(0) {
        if !lines.read(&mut line)? {
            break;
        }
    }
    let declared_names: Vec<&str> = declared
        .iter()
        .flat_map(|schema| schema.fields())
        .map(|field| field.name().as_str())
        .collect();
    let mut table = Table::start(lines.sample(SAMPLE_LINES)?, settings, &declared_names)?;
    let mut unreported = 0;
    while lines.read(&mut line)? {
        if settings.is_comment(&line.text) {
            table.note_comment(&mut line);
        } else {
            record.split(&mut line, table.delimiter, settings.quote, |line| {
                lines.read(line)
            })?;
            table.push(&record)?;
        }
        unreported += 1;
        if unreported == ROWS_PER_REPORT && !proceed(std::mem::take(&mut unreported)) {
            return Err(Fault::of_file("the load was cancelled"));
        }
    }
    proceed(unreported);
    table.finish(declared)
}

/// What a Matrix Market banner and size line say.
struct Matrix {
    entries: usize,
    seen: usize,
    /// Only one triangle is listed; the other has these values negated or not.
    mirrored: Option<bool>,
}

impl Matrix {
    fn read(banner: &Line, records: &[Record]) -> Result<Option<(Self, Layout)>, Fault> {
        let text = String::from_utf8_lossy(&banner.text).to_lowercase();
        let words: Vec<&str> = text.split_whitespace().collect();
        let (field, symmetry) = match words[..] {
            [
                "%%matrixmarket" | "%matrixmarket",
                "matrix",
                "coordinate",
                field,
                symmetry @ ("general" | "symmetric" | "skew-symmetric"),
            ] if field != "complex" => (field, symmetry),
            ["%%matrixmarket", ..] => {
                return Err(Fault::at(
                    banner.number,
                    "only real, integer and pattern matrices in coordinate form are read",
                ));
            }
            _ => return Ok(None),
        };
        let size = records
            .first()
            .ok_or_else(|| Fault::at(banner.number, "the matrix has no size line"))?;
        let entries = std::str::from_utf8(size.field(2))
            .ok()
            .and_then(|entries| entries.parse().ok())
            .filter(|_| size.len() == 3);
        let entries = entries.ok_or_else(|| {
            Fault::at(
                size.line,
                "expected the numbers of rows, columns and entries",
            )
        })?;
        let mirrored = (symmetry != "general").then_some(symmetry == "skew-symmetric");
        let layout = Layout {
            width: if field == "pattern" { 2 } else { 3 },
            names: None,
            last_heading: size.line,
        };
        Ok(Some((
            Self {
                entries,
                seen: 0,
                mirrored,
            },
            layout,
        )))
    }
}

/// The rows read so far.
struct Table<'a> {
    settings: &'a Settings,
    delimiter: Delimiter,
    layout: Layout,
    matrix: Option<Matrix>,
    columns: Vec<ColumnBuilder>,
    rows: usize,
    /// Each row whose line does not follow that of the row before, with its line.
    line_jumps: Vec<(usize, u64)>,
    /// The first comment that would also make a row.
    row_like_comment: Option<Line>,
}

impl<'a> Table<'a> {
    fn start(
        mut sample: Vec<Line>,
        settings: &'a Settings,
        declared: &[&str],
    ) -> Result<Self, Fault> {
        let banner = sample.first().cloned().unwrap_or_default();
        // Excel's way to name the delimiter.
        let named = if let [b's', b'e', b'p', b'=', byte] = banner.text[..] {
            Some(Delimiter::Byte(byte))
        } else {
            None
        };
        let mut is_row =
            |line: &Line| !line.text.trim_ascii().is_empty() && !settings.is_comment(&line.text);
        let end = sample
            .iter()
            .enumerate()
            .filter(|(_, line)| is_row(line))
            .nth(SAMPLE_ROWS)
            .map_or(sample.len(), |(index, _)| index);
        sample.truncate(end);
        let sample = &sample[usize::from(named.is_some())..];
        let delimiter = settings
            .delimiter
            .or(named)
            .unwrap_or_else(|| guess_delimiter(sample, settings));
        let records = sample_records(sample, delimiter, settings);
        let (matrix, mut layout) = match Matrix::read(&banner, &records)? {
            Some((matrix, layout)) => (Some(matrix), layout),
            None => (
                None,
                Layout::guess(&records, delimiter, settings, declared)?,
            ),
        };
        layout.last_heading = layout.last_heading.max(named.map_or(0, |_| banner.number));
        if layout.width == 0 && !sample.iter().any(&mut is_row) {
            layout.width = if declared.is_empty() {
                2
            } else {
                declared.len()
            };
        }
        let columns = (0..layout.width).map(|_| ColumnBuilder::new()).collect();
        Ok(Self {
            settings,
            delimiter,
            layout,
            matrix,
            columns,
            rows: 0,
            line_jumps: Vec::new(),
            row_like_comment: None,
        })
    }

    /// With text ids, `#rust,#sql` may be an edge. Remembers such a line, so as not to drop it silently.
    fn note_comment(&mut self, line: &mut Line) {
        let is_tight = line
            .text
            .trim_ascii_start()
            .get(1)
            .is_some_and(|next| !next.is_ascii_whitespace() && !b"#%".contains(next));
        if self.settings.comment.is_some()
            || self.row_like_comment.is_some()
            || !is_tight
            || line.number < self.layout.last_heading
        {
            return;
        }
        let mut record = Record::default();
        if record
            .split(line, self.delimiter, self.settings.quote, |_| Ok(false))
            .is_ok()
            && record.len() == self.layout.width
            && !names_of(&record).iter().all(|name| is_column_word(name))
        {
            self.row_like_comment = Some(line.clone());
        }
    }

    #[inline]
    fn push(&mut self, record: &Record) -> Result<(), Fault> {
        let width = self.layout.width;
        if record.line <= self.layout.last_heading || record.is_blank() {
            return Ok(());
        }
        if record.len() != width {
            self.check_width(record)?;
        }
        if !record.field(0).first().is_some_and(u8::is_ascii_digit) {
            self.check_not_header(record)?;
        }
        self.add_row(record.line, |column| record.field(column));
        if let Some(matrix) = &mut self.matrix {
            matrix.seen += 1;
            if let Some(negated) = matrix
                .mirrored
                .filter(|_| record.field(0) != record.field(1))
            {
                let value = record.field(2);
                let opposite = value
                    .strip_prefix(b"-")
                    .map_or_else(|| [b"-", value].concat(), Vec::from);
                self.add_row(record.line, |column| {
                    if column < 2 {
                        record.field(1 - column)
                    } else if negated {
                        &opposite
                    } else {
                        value
                    }
                });
            }
        }
        Ok(())
    }

    /// Allows empty fields and a comment after the last column, and no value for an unnamed last column.
    fn check_width(&self, record: &Record) -> Result<(), Fault> {
        let width = self.layout.width;
        let fits = match &self.layout.names {
            _ if record.len() > width => {
                record.filled() <= width
                    || (self.delimiter == Delimiter::Blanks
                        && self.settings.is_comment(record.field(width)))
            }
            Some(names) => names[record.len()..].iter().all(String::is_empty),
            None => false,
        };
        let separator = match self.delimiter {
            Delimiter::Byte(byte) => format!("{:?}", char::from(byte)),
            Delimiter::Blanks => "blanks".to_owned(),
        };
        let cause = || {
            format!(
                "expected {width} fields separated by {separator}, but found {}, the first being {}",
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
        let Some(names) = self
            .layout
            .names
            .as_ref()
            .filter(|_| self.columns.iter().any(|column| !column.is_text()))
        else {
            return Ok(());
        };
        if names.len() > 1
            && names
                .iter()
                .zip(record.fields())
                .all(|(name, field)| name.as_bytes().eq_ignore_ascii_case(field))
        {
            return Err(Fault::at(
                record.line,
                "the header is repeated here; remove this line",
            ));
        }
        Ok(())
    }

    #[inline]
    fn add_row<'r>(&mut self, line: u64, field: impl Fn(usize) -> &'r [u8]) {
        if self
            .line_jumps
            .last()
            .is_none_or(|&(row, start)| start + (self.rows - row) as u64 != line)
        {
            self.line_jumps.push((self.rows, line));
        }
        for (index, column) in self.columns.iter_mut().enumerate() {
            let value = field(index);
            column.push(if self.settings.null_value.as_deref() == Some(value) {
                &[]
            } else {
                value
            });
        }
        self.rows += 1;
    }

    fn finish(mut self, declared: Option<SchemaRef>) -> Result<RecordBatch, Fault> {
        if let Some(Matrix { entries, seen, .. }) = self
            .matrix
            .as_ref()
            .filter(|matrix| matrix.entries != matrix.seen)
        {
            return Err(Fault::at(
                self.layout.last_heading,
                format!("the size line promises {entries} entries, but there are {seen}"),
            ));
        }
        if let Some(line) = self
            .row_like_comment
            .as_ref()
            .filter(|_| self.columns[0].is_text())
        {
            let cause = format!(
                "cannot tell whether {} is a comment or a row; set the option 'comment' to '#%' or to ''",
                excerpt(&line.text)
            );
            return Err(Fault::at(line.number, cause));
        }
        let mut arrays: Vec<ArrayRef> = self.columns.drain(..).map(ColumnBuilder::finish).collect();
        let mut names = self.layout.names.clone().unwrap_or_default();
        // A delimiter at the end of every line leaves a column with no name and no value.
        while arrays.len() > 1
            && names
                .get(arrays.len() - 1)
                .map_or(self.rows > 0, String::is_empty)
            && arrays[arrays.len() - 1].null_count() == self.rows
        {
            arrays.pop();
        }
        names.resize(arrays.len(), String::new());
        let numbers = Numbers {
            separator: self.settings.decimal_separator,
            comma_is_free: self.delimiter != Delimiter::Byte(b',')
                || self.settings.decimal_separator.is_some(),
        };
        let (schema, arrays) = match declared {
            Some(schema) => (
                Arc::clone(&schema),
                self.as_declared(&schema, &names, &arrays, numbers)?,
            ),
            None => self.as_inferred(names, arrays, numbers)?,
        };
        RecordBatch::try_new(schema, arrays).map_err(Fault::of_file)
    }

    fn fault_in(&self, name: &str, BadValue { row, cause }: BadValue) -> Fault {
        let jump = self.line_jumps.iter().rfind(|(first, _)| *first <= row);
        Fault {
            line: jump.map(|(first, line)| line + (row - first) as u64),
            cause: format!("in the column '{name}', {cause}"),
        }
    }

    fn as_declared(
        &self,
        schema: &SchemaRef,
        names: &[String],
        arrays: &[ArrayRef],
        numbers: Numbers,
    ) -> Result<Vec<ArrayRef>, Fault> {
        let names: Vec<&str> = names
            .iter()
            .map(|name| if name.is_empty() { "(unnamed)" } else { name })
            .collect();
        let sources = match_names(&names, schema).map_err(|cause| Fault {
            line: self.line_jumps.first().map(|jump| jump.1),
            cause,
        })?;
        let convert = |(source, field): (usize, &Arc<Field>)| {
            let array = column::convert(Arc::clone(&arrays[source]), field.data_type(), numbers);
            let array = array.and_then(|array| {
                match (0..array.len()).find(|&row| !field.is_nullable() && array.is_null(row)) {
                    Some(row) => Err(BadValue {
                        row,
                        cause: "which is NOT NULL, a value is missing".to_owned(),
                    }),
                    None => Ok(array),
                }
            });
            array.map_err(|bad| self.fault_in(field.name(), bad))
        };
        sources
            .into_iter()
            .zip(schema.fields())
            .map(convert)
            .collect()
    }

    fn as_inferred(
        &self,
        mut names: Vec<String>,
        mut arrays: Vec<ArrayRef>,
        numbers: Numbers,
    ) -> Result<(SchemaRef, Vec<ArrayRef>), Fault> {
        let endpoints = self
            .layout
            .endpoints()
            .filter(|ends| ends.iter().all(|&end| end < arrays.len()));
        if let Some(ends) = endpoints.filter(|ends| {
            ends.iter()
                .any(|&end| *arrays[end].data_type() != DataType::Int64)
        }) {
            // Both ends get one type, or a join of them would cast `007` to 7.
            let unsigned: Option<Vec<ArrayRef>> = ends
                .iter()
                .map(|&end| column::as_unsigned(&arrays[end]))
                .collect();
            let as_text = || {
                ends.iter()
                    .map(|&end| column::strict_cast(&arrays[end], &DataType::Utf8View))
                    .collect()
            };
            for (end, array) in ends
                .into_iter()
                .zip(unsigned.map_or_else(as_text, Ok).map_err(Fault::of_file)?)
            {
                arrays[end] = array;
            }
        }
        for (index, array) in arrays.iter_mut().enumerate() {
            let number = format!("column{}", index + 1);
            if endpoints.is_none_or(|ends| !ends.contains(&index)) {
                let (name, may_be_id) = (
                    if names[index].is_empty() {
                        &number
                    } else {
                        &names[index]
                    },
                    index < 2 || names[index].ends_with("id"),
                );
                *array = column::infer(Arc::clone(array), numbers, may_be_id)
                    .map_err(|bad| self.fault_in(name, bad))?;
            }
            if names[index].is_empty() {
                let mut name = match (index, &self.layout.names) {
                    (0, None) if endpoints.is_some() => "src".to_owned(),
                    (1, None) => "dst".to_owned(),
                    (2, None) if array.data_type().is_numeric() => "weight".to_owned(),
                    _ => number,
                };
                while names.contains(&name) {
                    name.push('_');
                }
                names[index] = name;
            }
        }
        let fields: Vec<Field> = names
            .into_iter()
            .zip(&arrays)
            .map(|(name, array)| Field::new(name, array.data_type().clone(), true))
            .collect();
        Ok((Arc::new(Schema::new(fields)), arrays))
    }
}
