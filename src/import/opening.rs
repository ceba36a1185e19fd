//! What the first lines of a text file show of it.

use super::delimiter::Delimiter;
use super::dialect::{Record, guess_delimiter, sample_records};
use super::fault::Fault;
use super::header::{Layout, commented_header, names_of};
use super::matrix::Matrix;
use super::number::is_number;
use super::settings::Settings;
use super::syntax::Sample;

pub struct Opening {
    pub delimiter: Delimiter,
    pub layout: Layout,
    pub matrix: Option<Matrix>,
    /// By column: whether most of its first values are numbers.
    pub numeric: Vec<bool>,
}

/// How an earlier file of the table was laid out.
pub struct Precedent<'a> {
    pub delimiter: Delimiter,
    pub width: usize,
    pub names: Option<&'a [String]>,
}

impl Opening {
    /// The width is zero if there is no row and no header.
    pub fn read(
        whole: &Sample,
        settings: &Settings,
        declared: &[&str],
        precedent: Option<Precedent>,
    ) -> Result<Self, Fault> {
        let sample = &whole.lines;
        let banner = sample.first().cloned().unwrap_or_default();
        // Excel's way to name the delimiter.
        let named = if let [b's', b'e', b'p', b'=', byte] = banner.text[..] {
            Some(Delimiter::Byte(byte))
        } else {
            None
        };
        let (sample, mut matrix) = (
            &sample[usize::from(named.is_some())..],
            Matrix::of_banner(
                sample
                    .iter()
                    .find(|line| !line.text.trim_ascii().is_empty())
                    .unwrap_or(&banner),
            )?,
        );
        let known = settings
            .delimiter
            .or(named)
            .or(matrix.as_ref().map(|_| Delimiter::Blanks));
        let delimiter = known
            .or(precedent.as_ref().map(|own| own.delimiter))
            .unwrap_or_else(|| guess_delimiter(sample, settings));
        let records = sample_records(sample, delimiter, settings);
        if matrix.is_none() && whole.extension == "mtx" && !settings.is_delimited() {
            matrix = Matrix::without_banner(&records);
        }
        let mut layout = match (&mut matrix, precedent) {
            (Some(matrix), _) => matrix.layout(&records)?,
            (None, Some(precedent)) => precedent.layout(&records, settings, declared)?,
            (None, None) => match commented_header(sample, &records, delimiter, settings) {
                Some(layout) => layout,
                None => Layout::guess(&records, delimiter, settings, declared)?,
            },
        };
        let after_header = records
            .iter()
            .filter(|record| layout.names.is_some() && record.line > layout.last_heading);
        let last_of_header = after_header
            .take(settings.header_rows - 1)
            .last()
            .map_or(0, |record| record.line);
        layout.last_heading = layout
            .last_heading
            .max(last_of_header)
            .max(named.map_or(0, |_| banner.number));
        let body = || {
            records
                .iter()
                .filter(|record| record.line > layout.last_heading)
        };
        let is_numeric = |column: usize| {
            2 * body()
                .filter(|record| is_number(record.field(column)))
                .count()
                > body().count()
        };
        Ok(Self {
            delimiter,
            numeric: (0..layout.width).map(is_numeric).collect(),
            layout,
            matrix,
        })
    }
}

impl Precedent<'_> {
    /// A later file may repeat the header, or have none.
    fn layout(
        &self,
        records: &[Record],
        settings: &Settings,
        declared: &[&str],
    ) -> Result<Layout, Fault> {
        const MOST_TITLES: usize = 20;
        let same = |last_heading: u64| Layout {
            width: self.width,
            names: self.names.map(<[_]>::to_vec),
            last_heading,
        };
        if let Some(header) = records
            .iter()
            .take(MOST_TITLES)
            .find(|record| Some(&names_of(record)[..]) == self.names)
        {
            return Ok(same(header.line));
        }
        match Layout::guess(records, self.delimiter, settings, declared) {
            Ok(Layout {
                names: Some(names),
                last_heading,
                ..
            }) if records.len() > 1 => {
                let expected = self
                    .names
                    .map_or("no header".to_owned(), |names| names.join(", "));
                Err(Fault::at(
                    last_heading,
                    format!(
                        "the header is {}, but the first file has {expected}",
                        names.join(", ")
                    ),
                ))
            }
            _ => Ok(same(0)),
        }
    }
}
