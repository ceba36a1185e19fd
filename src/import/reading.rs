//! Trying all values of a text column as numbers or as times, with the options that say how.

use super::chunks::Text;
use super::fault::{BadValue, Cell, Place};
use super::number::{Number, is_error_cell, is_missing};
use super::settings::Settings;
use super::time::{DateFormat, Moment, Order, Precision, Span, TimeReader, of_serial};

/// How well a column reads as values of one kind. A mark for a missing value counts for nothing.
#[derive(Default)]
pub struct Reading {
    pub fitting: usize,
    /// Reading stops once they are clearly most.
    pub misfits: usize,
    pub first_misfit: Option<Cell>,
    /// The first that a spreadsheet wrote where a formula failed.
    pub first_error: Option<Cell>,
}

impl Reading {
    pub fn of(text: Text, mut fits: impl FnMut(Place, &str) -> bool) -> Result<Self, BadValue> {
        const ENOUGH: usize = 64;
        let mut reading = Self::default();
        text.find(|place, value| {
            if fits(place, value) {
                reading.fitting += 1;
            } else if is_error_cell(value.as_bytes()) {
                note(&mut reading.first_error, place, value);
            } else if !is_missing(value) {
                reading.misfits += 1;
                note(&mut reading.first_misfit, place, value);
            }
            reading.misfits > ENOUGH + reading.fitting
        })?;
        Ok(reading)
    }

    pub fn fits(&self) -> bool {
        self.misfits == 0
    }

    fn is_better_than(&self, other: &Self) -> bool {
        (self.fits(), self.fitting) > (other.fits(), other.fitting)
    }
}

/// Keeps the first.
fn note(first: &mut Option<Cell>, place: Place, value: &str) {
    first.get_or_insert_with(|| Cell::new(place, value));
}

/// A column as numbers.
#[derive(Default)]
pub struct Numbers {
    pub reading: Reading,
    pub decimal: u8,
    /// A value that the other separator would read otherwise.
    pub doubt: Option<BadValue>,
    /// Whether any is other than NaN.
    pub has_value: bool,
    /// Whether any is written with a fraction or an exponent, or as a word.
    pub has_fraction: bool,
    pub exceeds_signed: bool,
    pub exceeds_unsigned: bool,
    /// The first in another currency than those before.
    pub foreign: Option<Cell>,
    /// The first whole one that a float may alter: of those written as integers, and of all.
    pub long_integer: Option<Cell>,
    pub long_whole: Option<Cell>,
}

#[derive(Clone, Copy)]
pub enum Calendar {
    /// The option's pattern comes first, if there is one.
    Written(Order),
    Serial,
}

pub type MomentReader<'a> = Box<dyn FnMut(&str) -> Option<Moment> + 'a>;

/// A column as dates and timestamps.
pub struct Moments {
    pub reading: Reading,
    pub calendar: Calendar,
    /// A value that the other order would read otherwise. The reading is then not to be used.
    pub doubt: Option<BadValue>,
    pub span: Span,
    /// The first time without a zone, and the first with one.
    pub local: Option<Cell>,
    pub zoned: Option<Cell>,
}

/// How the values of one file are read.
#[derive(Clone, Copy)]
pub struct Style<'a> {
    pub settings: &'a Settings,
    /// The byte between fields, if it is one.
    pub delimiter: Option<u8>,
    /// A number is then one, wherever it stands.
    pub is_json: bool,
}

impl<'a> Style<'a> {
    pub fn number(self, value: &str, decimal: u8) -> Option<Number> {
        let value = self
            .settings
            .unit
            .as_deref()
            .and_then(|unit| value.strip_suffix(unit).or(value.strip_prefix(unit)))
            .unwrap_or(value);
        Number::parse(value, decimal.into())
    }

    pub fn float(self, value: &str, decimal: u8) -> Option<f64> {
        let is_plain = decimal == b'.' && self.settings.unit.is_none();
        is_plain
            .then(|| value.parse().ok())
            .flatten()
            .or_else(|| Some(self.number(value, decimal)?.float()))
    }

    pub fn numbers_with(
        self,
        text: Text,
        decimal: u8,
        keeps: &impl Fn(&Number) -> bool,
    ) -> Result<Numbers, BadValue> {
        const LONG: u128 = 10u128.pow(15);
        let (mut numbers, mut currency) = (
            Numbers {
                decimal,
                ..Numbers::default()
            },
            None,
        );
        let reading = Reading::of(text, |place, value| {
            let Some(number) = self.number(value, decimal).filter(keeps) else {
                return false;
            };
            numbers.has_value = numbers.has_value || !number.float().is_nan();
            numbers.has_fraction |= !number.is_integer;
            if number
                .currency
                .is_some_and(|own| *currency.get_or_insert(own) != own)
            {
                note(&mut numbers.foreign, place, value);
            }
            let is_settled = numbers.exceeds_signed
                && numbers.exceeds_unsigned
                && number.float().abs() < LONG as f64;
            let whole = if is_settled { None } else { number.whole() };
            numbers.exceeds_signed |= whole.is_none_or(|whole| i64::try_from(whole).is_err());
            numbers.exceeds_unsigned |= whole.is_none_or(|whole| u64::try_from(whole).is_err());
            if whole.is_some_and(|whole| whole.unsigned_abs() >= LONG) {
                note(&mut numbers.long_whole, place, value);
                if number.is_integer {
                    note(&mut numbers.long_integer, place, value);
                }
            }
            true
        })?;
        Ok(Numbers { reading, ..numbers })
    }

    /// The numbers that `keeps` accepts. It is an error if a comma may as well mark decimals as thousands.
    pub fn numbers(self, text: Text, keeps: impl Fn(&Number) -> bool) -> Result<Numbers, BadValue> {
        let first = self.numbers_with(
            text,
            self.settings.decimal_separator.unwrap_or(b'.'),
            &keeps,
        )?;
        if self.settings.decimal_separator.is_some()
            || self.is_json
            || (first.reading.fits()
                && self.delimiter != Some(b';')
                && !text.any(|value| value.contains(','))?)
        {
            return Ok(first);
        }
        let other = self.numbers_with(text, b',', &keeps)?;
        let differing = match first.reading.fits() && other.reading.fits() {
            true => text.find(|_, value| {
                self.number(value, b'.').filter(&keeps) != self.number(value, b',').filter(&keeps)
            })?,
            false => None,
        };
        let doubt = differing.map(|cell| {
            let is_comma = cell.value.contains(',');
            let (mark, taken) = if is_comma {
                ("comma", "thousands")
            } else {
                ("point", "decimals")
            };
            let cause = |value| {
                format!("cannot tell whether the {mark} in {value} marks decimals or thousands")
            };
            match is_comma && self.delimiter != Some(b',') {
                true => Err(cell.blame(|value| {
                    format!("{}; set the option 'decimal_separator'", cause(value))
                })),
                false => Ok(cell.blame(|value| {
                    format!(
                        "{}, and took it for {taken}; the option 'decimal_separator' settles it",
                        cause(value)
                    )
                })),
            }
        });
        let better = if other.reading.is_better_than(&first.reading) {
            other
        } else {
            first
        };
        Ok(Numbers {
            doubt: doubt.transpose()?,
            ..better
        })
    }

    pub fn moment_reader(self, calendar: Calendar) -> MomentReader<'a> {
        match (calendar, &self.settings.date_format) {
            (Calendar::Serial, _) => Box::new(|value| {
                of_serial(
                    Number::parse(value, '.')
                        .or_else(|| Number::parse(value, ','))?
                        .float(),
                )
            }),
            (_, Some(DateFormat::Pattern(pattern))) => Box::new(TimeReader::with(pattern)),
            (Calendar::Written(order), _) => {
                let mut reader = TimeReader::new(order);
                Box::new(move |value| reader.read(value))
            }
        }
    }

    pub fn moments_with(self, text: Text, calendar: Calendar) -> Result<Moments, BadValue> {
        let (mut read, mut span, mut local, mut zoned) =
            (self.moment_reader(calendar), Span::default(), None, None);
        let reading = Reading::of(text, |place, value| {
            read(value)
                .inspect(|&moment| {
                    span.add(moment);
                    match moment.precision {
                        Precision::Local => note(&mut local, place, value),
                        Precision::Utc => note(&mut zoned, place, value),
                        Precision::Date => {}
                    }
                })
                .is_some()
        })?;
        Ok(Moments {
            reading,
            calendar,
            doubt: None,
            span,
            local,
            zoned,
        })
    }

    pub fn moments(self, text: Text) -> Result<Moments, BadValue> {
        let calendars = [Order::DayFirst, Order::MonthFirst].map(Calendar::Written);
        let first = self.moments_with(text, calendars[0])?;
        // Only a date that starts with a number of one or two digits has an order.
        let has_order = |value: &str| value.bytes().take(3).any(|byte| b"/-".contains(&byte));
        if matches!(self.settings.date_format, Some(DateFormat::Pattern(_)))
            || (first.reading.fits() && !text.any(has_order)?)
        {
            return Ok(first);
        }
        let (other, [mut day_first, mut month_first]) = (
            self.moments_with(text, calendars[1])?,
            calendars.map(|own| self.moment_reader(own)),
        );
        let differing = match first.reading.fits() && other.reading.fits() {
            true => text.find(|_, value| day_first(value) != month_first(value))?,
            false => None,
        };
        let doubt = differing.map(|cell| {
            let mark = if cell.value.contains('/') { '/' } else { '-' };
            let year = if cell.value.split([mark, ' ']).nth(2).is_some_and(|year| year.len() == 2) { 'y' } else { 'Y' };
            let formats = format!("'%d{mark}%m{mark}%{year}' or '%m{mark}%d{mark}%{year}'");
            cell.blame(|value| format!("cannot tell whether the day or the month comes first in {value}; set the option 'date_format' to {formats}"))
        });
        let better = if other.reading.is_better_than(&first.reading) {
            other
        } else {
            first
        };
        Ok(Moments { doubt, ..better })
    }
}
