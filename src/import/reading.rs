//! Reading all values of a text column as numbers or as times, with the options that say how.

use arrow::array::StringViewArray;

use super::fault::{BadValue, excerpt};
use super::number::{Number, is_missing};
use super::settings::Settings;
use super::time::{DateFormat, Moment, Order, TimeReader, of_serial};

/// A column as values of one kind. A mark for a missing value is `None`, and so is what does not fit.
pub struct Reading<T> {
    pub values: Vec<Option<T>>,
    pub fitting: usize,
    /// The rows that do not fit. Reading stops once they are clearly most.
    pub misfits: Vec<usize>,
}

impl<T> Reading<T> {
    pub fn of(text: &StringViewArray, mut parse: impl FnMut(&str) -> Option<T>) -> Self {
        const ENOUGH: usize = 64;
        let mut reading = Self {
            values: Vec::new(),
            fitting: 0,
            misfits: Vec::new(),
        };
        for (row, value) in text.iter().enumerate() {
            let parsed = value.and_then(&mut parse);
            reading.fitting += usize::from(parsed.is_some());
            if parsed.is_none() && value.is_some_and(|value| !is_missing(value)) {
                reading.misfits.push(row);
                if reading.misfits.len() > ENOUGH + reading.fitting {
                    break;
                }
            }
            reading.values.push(parsed);
        }
        reading
    }

    pub fn fits(&self) -> bool {
        self.misfits.is_empty()
    }

    /// The first row in which two readings that both fit differ.
    fn differs(&self, other: &Self) -> Option<usize>
    where
        T: PartialEq,
    {
        self.values
            .iter()
            .zip(&other.values)
            .position(|(ours, theirs)| ours != theirs)
            .filter(|_| self.fits() && other.fits())
    }

    fn better(self, other: Self) -> Self {
        if (other.fits(), other.fitting) > (self.fits(), self.fitting) {
            other
        } else {
            self
        }
    }
}

/// A reading, and a value that another would read otherwise.
pub struct Guess<T> {
    pub reading: Reading<T>,
    pub doubt: Option<BadValue>,
}

/// How the values of one file are read.
#[derive(Clone, Copy)]
pub struct Style<'a> {
    pub settings: &'a Settings,
    /// The byte between fields, if it is one.
    pub delimiter: Option<u8>,
}

impl Style<'_> {
    /// The numbers that `keeps` accepts. It is an error if a comma may as well mark decimals as thousands.
    pub fn numbers(
        self,
        text: &StringViewArray,
        keeps: impl Fn(&Number) -> bool,
    ) -> Result<Guess<Number>, BadValue> {
        let unit = self.settings.unit.as_deref().unwrap_or_default();
        let with = |decimal: u8| {
            Reading::of(text, |value| {
                let value = value
                    .strip_suffix(unit)
                    .or(value.strip_prefix(unit))
                    .unwrap_or(value);
                Number::parse(value, decimal.into()).filter(&keeps)
            })
        };
        let reading = with(self.settings.decimal_separator.unwrap_or(b'.'));
        let has_comma = || text.iter().flatten().any(|value| value.contains(','));
        if self.settings.decimal_separator.is_some()
            || (reading.fits() && self.delimiter != Some(b';') && !has_comma())
        {
            return Ok(Guess {
                reading,
                doubt: None,
            });
        }
        let other = with(b',');
        let doubt = reading.differs(&other).map(|row| {
            let (value, is_comma) = (excerpt(text.value(row).as_bytes()), text.value(row).contains(','));
            let (mark, taken) = if is_comma { ("comma", "thousands") } else { ("point", "decimals") };
            let cause = format!("cannot tell whether the {mark} in {value} marks decimals or thousands");
            match is_comma && self.delimiter != Some(b',') {
                true => Err(BadValue { row, cause: format!("{cause}; set the option 'decimal_separator'") }),
                false => Ok(BadValue { row, cause: format!("{cause}, and took it for {taken}; the option 'decimal_separator' settles it") }),
            }
        });
        Ok(Guess {
            doubt: doubt.transpose()?,
            reading: reading.better(other),
        })
    }

    /// The dates and timestamps. In doubt, the reading is not to be used.
    pub fn moments(self, text: &StringViewArray) -> Guess<Moment> {
        if let Some(DateFormat::Pattern(pattern)) = &self.settings.date_format {
            return Guess {
                reading: Reading::of(text, TimeReader::with(pattern)),
                doubt: None,
            };
        }
        let with = |order: Order| {
            let mut reader = TimeReader::new(order);
            Reading::of(text, |value| reader.read(value))
        };
        let reading = with(Order::DayFirst);
        // Only a date that starts with a number of one or two digits has an order.
        let has_order = |value: &str| value.find(['/', '-']).is_some_and(|at| at <= 2);
        if !text.iter().flatten().any(has_order) {
            return Guess {
                reading,
                doubt: None,
            };
        }
        let other = with(Order::MonthFirst);
        let doubt = reading.differs(&other).map(|row| {
            let (value, mark) = (text.value(row), if text.value(row).contains('/') { '/' } else { '-' });
            let year = if value.split([mark, ' ']).nth(2).is_some_and(|year| year.len() == 2) { 'y' } else { 'Y' };
            let formats = format!("'%d{mark}%m{mark}%{year}' or '%m{mark}%d{mark}%{year}'");
            BadValue { row, cause: format!("cannot tell whether the day or the month comes first in {}; set the option 'date_format' to {formats}", excerpt(value.as_bytes())) }
        });
        Guess {
            reading: reading.better(other),
            doubt,
        }
    }

    /// The moments that the numbers of a column are to a spreadsheet.
    pub fn serials(self, text: &StringViewArray) -> Reading<Moment> {
        let parse = |value: &str| Number::parse(value, '.').or_else(|| Number::parse(value, ','));
        Reading::of(text, |value| of_serial(parse(value)?.float()))
    }
}
