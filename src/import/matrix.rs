//! Matrix Market files.

use super::dialect::Record;
use super::fault::Fault;
use super::header::Layout;
use super::lines::Line;
use super::number::Number;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Symmetry {
    General,
    /// Only one triangle is listed. The other has the same values, or their opposites.
    Symmetric,
    Skew,
}

/// What a banner says, and how many entries are still to come.
pub struct Matrix {
    symmetry: Symmetry,
    width: usize,
    /// The size line, and the entries that it promises.
    promise: (u64, usize),
    seen: usize,
}

impl Matrix {
    /// The matrix that a file's first line announces, if it does.
    pub fn of_banner(banner: &Line) -> Result<Option<Self>, Fault> {
        let text = String::from_utf8_lossy(&banner.text).to_lowercase();
        let words: Vec<&str> = text.split_whitespace().collect();
        let symmetry = match words.get(4).copied() {
            Some("general") => Some(Symmetry::General),
            Some("symmetric" | "hermitian") => Some(Symmetry::Symmetric),
            Some("skew-symmetric") => Some(Symmetry::Skew),
            _ => None,
        };
        match (&words[..], symmetry) {
            (
                [
                    "%%matrixmarket" | "%matrixmarket",
                    "matrix",
                    "coordinate",
                    field,
                    _,
                ],
                Some(symmetry),
            ) if *field != "complex" => Ok(Some(Self {
                symmetry,
                width: if *field == "pattern" { 2 } else { 3 },
                promise: (banner.number, 0),
                seen: 0,
            })),
            (["%%matrixmarket", ..], _) => Err(Fault::at(
                banner.number,
                "only real, integer and pattern matrices in coordinate form are read",
            )),
            _ => Ok(None),
        }
    }

    /// The matrix of a file that is named as one, if its first record can be the size line of the others.
    pub fn without_banner(records: &[Record]) -> Option<Self> {
        let number = |record: &Record, index| {
            std::str::from_utf8(record.field(index))
                .ok()?
                .parse::<usize>()
                .ok()
        };
        let (size, entries) = records.split_first().filter(|(size, _)| size.len() == 3)?;
        let [rows, columns, count] = [number(size, 0)?, number(size, 1)?, number(size, 2)?];
        let is_within = |entry: &Record| {
            number(entry, 0).is_some_and(|row| row <= rows)
                && number(entry, 1).is_some_and(|column| column <= columns)
        };
        let width = entries.first().map_or(2, Record::len);
        let is_size = match entries {
            [] => count == 0,
            _ => {
                width == 2
                    || (width == 3
                        && (count >= entries.len() || rows == columns)
                        && entries.iter().all(is_within))
            }
        };
        is_size.then_some(Self {
            symmetry: Symmetry::General,
            width,
            promise: (size.line, 0),
            seen: 0,
        })
    }

    /// Reads the size line, which is the first of `records`.
    pub fn layout(&mut self, records: &[Record]) -> Result<Layout, Fault> {
        let size = records
            .first()
            .ok_or_else(|| Fault::at(self.promise.0, "the matrix has no size line"))?;
        let entries = std::str::from_utf8(size.field(2))
            .ok()
            .and_then(|entries| entries.parse().ok())
            .filter(|_| size.len() == 3);
        self.promise = (
            size.line,
            entries.ok_or_else(|| {
                Fault::at(
                    size.line,
                    "expected the numbers of rows, columns and entries",
                )
            })?,
        );
        Ok(Layout {
            width: self.width,
            names: None,
            last_heading: size.line,
        })
    }

    /// The rows that an entry stands for.
    pub fn rows<'a>(
        &mut self,
        entry: &'a Record,
    ) -> impl Iterator<Item = [std::borrow::Cow<'a, [u8]>; 3]> + use<'a> {
        self.seen += 1;
        let (row, column, value) = (entry.field(0), entry.field(1), entry.field(2));
        let value = value.strip_prefix(b"+").unwrap_or(value);
        let is_zero = || {
            Number::parse(&String::from_utf8_lossy(value), '.')
                .is_some_and(|own| own.float() == 0.0)
        };
        let opposite = match value.strip_prefix(b"-") {
            _ if self.symmetry != Symmetry::Skew || is_zero() => value.into(),
            Some(magnitude) => magnitude.into(),
            None => [b"-", value].concat().into(),
        };
        let mirrored = (self.symmetry != Symmetry::General && row != column)
            .then(|| [column.into(), row.into(), opposite]);
        [[row, column, value].map(Into::into)]
            .into_iter()
            .chain(mirrored)
    }

    pub fn finish(&self) -> Result<(), Fault> {
        let ((line, entries), seen) = (self.promise, self.seen);
        if entries == seen {
            Ok(())
        } else {
            Err(Fault::at(
                line,
                format!("the size line promises {entries} entries, but there are {seen}"),
            ))
        }
    }
}
