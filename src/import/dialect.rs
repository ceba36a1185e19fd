//! Splitting lines into fields, and guessing how.

use super::delimiter::Delimiter;
use super::fault::Fault;
use super::lines::{Line, MAX_LINE_BYTES};
use super::number::is_number;
use super::settings::Settings;

/// The most columns of a text file.
pub const MAX_COLUMNS: usize = 4096;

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
        let skip_padding = |text: &[u8], from: usize| {
            from + text[from..]
                .iter()
                .take_while(|&&byte| delimiter.is_padding(byte))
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
                if position < line.text.len() && delimiter.find(&line.text[position..]) != Some(0) {
                    return Err(Fault::at(
                        line.number,
                        "text follows a closing quote; double a quote inside a field, or set the option 'quote' to ''",
                    ));
                }
            } else {
                let rest = &line.text[position..];
                let end = if rest.first() == Some(&b'{') && is_one_dictionary(rest) {
                    None
                } else {
                    delimiter.find(rest)
                };
                let field = &rest[..end.unwrap_or(rest.len())];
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
            position += delimiter.len();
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
                self.bytes.extend_from_slice(line.ending);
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

/// Whether the rest of a line is one pair of braces, as networkx writes an edge's attributes.
fn is_one_dictionary(rest: &[u8]) -> bool {
    let (rest, mut depth, mut quote) = (rest.trim_ascii_end(), 0, None);
    let closes = |&byte: &u8| {
        match (quote, byte) {
            (Some(own), _) => quote = Some(own).filter(|_| own != byte),
            (None, b'\'' | b'"') => quote = Some(byte),
            (None, b'{') => depth += 1,
            (None, b'}') => depth -= 1,
            _ => {}
        }
        depth == 0
    };
    rest.iter().position(closes) == Some(rest.len() - 1)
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

/// Whether some row has `delimiter` only between quotes, as `1,"a;b"` has `;`.
fn tears_quotes(sample: &[Line], delimiter: Delimiter, settings: &Settings) -> bool {
    let is_torn = |line: &Line| {
        let parts: Vec<&[u8]> = line
            .text
            .split(|&byte| Some(byte) == settings.quote)
            .collect();
        let has_delimiter = |first: usize| {
            parts
                .iter()
                .skip(first)
                .step_by(2)
                .any(|part| delimiter.find(part).is_some())
        };
        // A quote after a digit, as in `5";6"`, opens nothing.
        let opens = parts[0].last().is_some_and(|last| b",;|\t ".contains(last));
        opens && parts.len() % 2 == 1 && has_delimiter(1) && !has_delimiter(0)
    };
    sample
        .iter()
        .any(|line| !settings.is_comment(&line.text) && is_torn(line))
}

/// The delimiter that splits the most lines into equally many fields.
pub fn guess_delimiter(sample: &[Line], settings: &Settings) -> Delimiter {
    // On a tie, prefer the byte that is the least likely to occur inside a value.
    let usual = [1, b'\t', b'|', b';', b',']
        .map(Delimiter::Byte)
        .into_iter()
        .chain([Delimiter::Blanks]);
    // A run of marks, such as `::`, in the last row. If it has a bar, that is not the delimiter by itself.
    let last = sample
        .iter()
        .rfind(|line| !line.text.trim_ascii().is_empty() && !settings.is_comment(&line.text));
    let mut runs = last
        .into_iter()
        .flat_map(|line| line.text.split(|byte| !b":|~^@*=<>-".contains(byte)));
    let run = runs.find(|run| run.len() > 1 && !run.ends_with(b"-"));
    let [first, last] = [true, false].map(|has_bar| {
        run.filter(|run| run.contains(&b'|') == has_bar)
            .and_then(Delimiter::of)
    });
    let candidates = first.into_iter().chain(usual).chain(last);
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
        let is_plain = |field: &[u8]| is_number(field) || field.starts_with(b"{");
        let all_numbers = records
            .last()
            .is_some_and(|record| record.fields().all(is_plain));
        is_split.then_some((
            !tears_quotes(sample, delimiter, settings),
            agreeing * 100 / body.max(1),
            all_numbers,
            std::cmp::Reverse(rank),
            delimiter,
        ))
    });
    scored
        .max_by_key(|&(is_whole, agreement, all_numbers, rank, _)| {
            (is_whole, agreement, all_numbers, rank)
        })
        .map_or(Delimiter::Byte(b','), |best| best.4)
}
