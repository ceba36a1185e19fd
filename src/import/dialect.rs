//! Splitting lines into fields, and guessing how.

use datafusion::common::{Result, plan_datafusion_err};
use encoding_rs::Encoding;

use super::column::is_number;
use super::lines::{Line, MAX_LINE_BYTES};
use super::{Fault, Options};

/// The most columns of a text file.
pub const MAX_COLUMNS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delimiter {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

/// What the user has said about a file. The rest is guessed.
pub struct Settings {
    pub delimiter: Option<Delimiter>,
    pub has_header: Option<bool>,
    pub skip_rows: Option<u64>,
    /// The bytes that start a comment line.
    pub comment: Option<Vec<u8>>,
    pub quote: Option<u8>,
    pub null_value: Option<Vec<u8>>,
    pub decimal_separator: Option<u8>,
    pub encoding: Option<&'static Encoding>,
}

impl Settings {
    pub fn parse(options: &Options) -> Result<Self> {
        fn option<T>(
            options: &Options,
            name: &str,
            expected: &str,
            parse: impl Fn(&str) -> Option<T>,
        ) -> Result<Option<T>> {
            let parse = |value| {
                parse(value).ok_or_else(|| {
                    plan_datafusion_err!("the option '{name}' must be {expected}, not '{value}'")
                })
            };
            options.get(name).map(parse).transpose()
        }
        let byte = |value: &str| {
            if let &[byte] = value.as_bytes() {
                Some(byte).filter(|byte| !b"\r\n".contains(byte))
            } else {
                None
            }
        };
        Ok(Self {
            delimiter: option(
                options,
                "delimiter",
                "one ASCII character, 'tab' or 'space'",
                |value| match value {
                    " " | "space" => Some(Delimiter::Blanks),
                    "\\t" | "tab" => Some(Delimiter::Byte(b'\t')),
                    _ => byte(value).map(Delimiter::Byte),
                },
            )?,
            has_header: option(options, "has_header", "true or false", |value| {
                value.to_lowercase().parse().ok()
            })?,
            skip_rows: option(options, "skip_rows", "a number of lines", |value| {
                value.parse().ok()
            })?,
            comment: option(options, "comment", "ASCII characters, or ''", |value| {
                value.is_ascii().then(|| value.into())
            })?,
            quote: option(options, "quote", "one ASCII character, or ''", |value| {
                if value.is_empty() {
                    Some(None)
                } else {
                    byte(value).map(Some)
                }
            })?
            .unwrap_or(Some(b'"')),
            null_value: options.get("null_value").map(Vec::from),
            decimal_separator: option(options, "decimal_separator", "'.' or ','", |value| {
                byte(value).filter(|byte| b".,".contains(byte))
            })?,
            encoding: option(
                options,
                "encoding",
                "an encoding's name, such as 'utf-8' or 'windows-1252'",
                |value| Encoding::for_label_no_replacement(value.as_bytes()),
            )?,
        })
    }

    pub fn is_comment(&self, line: &[u8]) -> bool {
        line.trim_ascii_start()
            .first()
            .is_some_and(|first| self.comment.as_deref().unwrap_or(b"#%").contains(first))
    }
}

/// The fields of one row, without their quotes and the blanks around them.
#[derive(Clone, Default)]
pub struct Record {
    /// The line that it starts on.
    pub line: u64,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Record {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn field(&self, index: usize) -> &[u8] {
        let Some(&end) = self.ends.get(index) else {
            return &[];
        };
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..end]
    }

    pub fn fields(&self) -> impl Iterator<Item = &[u8]> + Clone {
        (0..self.len()).map(|index| self.field(index))
    }

    pub fn is_blank(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The number of fields up to the last one that is not empty.
    pub fn filled(&self) -> usize {
        (0..self.len())
            .rposition(|index| !self.field(index).is_empty())
            .map_or(0, |last| last + 1)
    }

    /// Splits `line`. A quoted field that runs on takes further lines from `more`.
    #[inline]
    pub fn split(
        &mut self,
        line: &mut Line,
        delimiter: Delimiter,
        quote: Option<u8>,
        mut more: impl FnMut(&mut Line) -> Result<bool, Fault>,
    ) -> Result<(), Fault> {
        let is_padding =
            |byte: u8| matches!(byte, b' ' | b'\t') && delimiter != Delimiter::Byte(byte);
        let ends_field = |byte: u8| {
            if let Delimiter::Byte(own) = delimiter {
                byte == own
            } else {
                is_padding(byte)
            }
        };
        let skip_padding = |text: &[u8], from: usize| {
            from + text[from..]
                .iter()
                .take_while(|&&byte| is_padding(byte))
                .count()
        };
        self.line = line.number;
        self.bytes.clear();
        self.ends.clear();
        let mut position = 0;
        loop {
            position = skip_padding(&line.text, position);
            if position == line.text.len() && delimiter == Delimiter::Blanks {
                return Ok(());
            }
            if let Some(quote) = quote.filter(|quote| line.text.get(position) == Some(quote)) {
                position = self.read_quoted(line, position + 1, quote, &mut more)?;
                position = if delimiter == Delimiter::Blanks {
                    position
                } else {
                    skip_padding(&line.text, position)
                };
                if line
                    .text
                    .get(position)
                    .is_some_and(|&byte| !ends_field(byte))
                {
                    return Err(Fault::at(
                        line.number,
                        "text follows a closing quote; double a quote inside a field, or set the option 'quote' to ''",
                    ));
                }
            } else {
                let rest = &line.text[position..];
                let field = &rest[..rest
                    .iter()
                    .position(|&byte| ends_field(byte))
                    .unwrap_or(rest.len())];
                self.bytes.extend_from_slice(field.trim_ascii_end());
                position += field.len();
            }
            self.ends.push(self.bytes.len());
            if self.ends.len() > MAX_COLUMNS {
                return Err(Fault::at(
                    self.line,
                    format!("there are more fields than the limit of {MAX_COLUMNS}"),
                ));
            }
            if position == line.text.len() {
                return Ok(());
            }
            position += 1;
        }
    }

    /// Appends a quoted field, and returns the position after its closing quote.
    fn read_quoted(
        &mut self,
        line: &mut Line,
        mut position: usize,
        quote: u8,
        more: &mut impl FnMut(&mut Line) -> Result<bool, Fault>,
    ) -> Result<usize, Fault> {
        let opened = line.number;
        loop {
            let rest = &line.text[position..];
            let Some(length) = memchr::memchr(quote, rest) else {
                self.bytes.extend_from_slice(rest);
                // The table is the same whichever line ending the file was saved with.
                self.bytes.push(b'\n');
                if self.bytes.len() > MAX_LINE_BYTES || !more(line)? {
                    return Err(Fault::at(opened, "a quote is opened and never closed"));
                }
                position = 0;
                continue;
            };
            self.bytes.extend_from_slice(&rest[..length]);
            position += length + 1;
            if line.text.get(position) != Some(&quote) {
                return Ok(position);
            }
            self.bytes.push(quote);
            position += 1;
        }
    }
}

/// The rows of `sample`, without comments and empty rows. It ends at the first that cannot be split.
pub fn sample_records(sample: &[Line], delimiter: Delimiter, settings: &Settings) -> Vec<Record> {
    let (mut lines, mut records) = (sample.iter().cloned(), Vec::new());
    while let Some(mut line) = lines.next() {
        if settings.is_comment(&line.text) {
            continue;
        }
        let mut record = Record::default();
        if record
            .split(&mut line, delimiter, settings.quote, |line| {
                Ok(lines.next().map(|next| *line = next).is_some())
            })
            .is_err()
        {
            break;
        }
        records.extend(Some(record).filter(|record| !record.is_blank()));
    }
    records
}

/// The commonest number of fields, and how many records have it. Of equally common ones, the later wins.
pub fn usual_width(records: &[Record]) -> (usize, usize) {
    let count = |width: usize| {
        records
            .iter()
            .filter(|record| record.len() == width)
            .count()
    };
    records
        .iter()
        .map(|record| (record.len(), count(record.len())))
        .max_by_key(|(_, count)| *count)
        .unwrap_or((0, 0))
}

/// The delimiter that splits the most lines into equally many fields.
pub fn guess_delimiter(sample: &[Line], settings: &Settings) -> Delimiter {
    // On a tie, prefer the byte that is the least likely to occur inside a value.
    let candidates = [b'\t', b'|', b';', b',']
        .map(Delimiter::Byte)
        .into_iter()
        .chain([Delimiter::Blanks]);
    let scored = candidates.enumerate().filter_map(|(rank, delimiter)| {
        let records = sample_records(sample, delimiter, settings);
        let (width, agreeing) = usual_width(&records);
        let is_split = width > 1
            && records.iter().filter(|record| record.len() > 1).count() * 2 >= records.len();
        // A title of several words must not count in favour of blanks.
        let body = records
            .iter()
            .skip_while(|record| {
                record.len() != width && !record.field(0).first().is_some_and(u8::is_ascii_digit)
            })
            .count();
        let all_numbers = records
            .last()
            .is_some_and(|record| record.fields().all(is_number));
        is_split.then_some((
            agreeing * 100 / body.max(1),
            all_numbers,
            std::cmp::Reverse(rank),
            delimiter,
        ))
    });
    scored
        .max_by_key(|&(agreement, all_numbers, rank, _)| (agreement, all_numbers, rank))
        .map_or(Delimiter::Byte(b','), |best| best.3)
}
