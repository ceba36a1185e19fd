//! Dates and timestamps as people spell them.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, Date32Array, TimestampMicrosecondArray, TimestampNanosecondArray};
use arrow::datatypes::{DataType, Date32Type, TimeUnit};
use chrono::format::{Item, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};

/// The option `date_format`.
#[derive(Clone, Debug)]
pub enum DateFormat {
    Pattern(Pattern),
    /// Days since the end of 1899, as spreadsheets count them.
    Serial,
}

impl DateFormat {
    pub fn parse(text: &str) -> Option<Self> {
        if text == "serial" {
            Some(Self::Serial)
        } else {
            Pattern::parse(text)
                .filter(|_| text.contains('%'))
                .map(Self::Pattern)
        }
    }
}

#[derive(Clone, Debug)]
pub struct Pattern {
    items: Vec<Item<'static>>,
    has_long_year: bool,
}

impl Pattern {
    fn parse(text: &str) -> Option<Self> {
        Some(Self {
            items: StrftimeItems::new(text).parse_to_owned().ok()?,
            has_long_year: text.contains("%Y"),
        })
    }

    fn all(texts: &[&str]) -> Vec<Self> {
        texts.iter().filter_map(|text| Self::parse(text)).collect()
    }

    /// Reads the start of `text` into a copy of `parsed`. Returns that, and the rest.
    fn read<'a>(&self, parsed: &Parsed, text: &'a str) -> Option<(Parsed, &'a str)> {
        let mut parsed = parsed.clone();
        let rest = parse_and_remainder(&mut parsed, text, self.items.iter()).ok()?;
        let read = &text[..text.len() - rest.len()];
        // Chrono takes any number for a year, and so would read `1.2.3` as a date.
        let has_year = || {
            read.split(|own: char| !own.is_ascii_digit())
                .any(|digits| digits.len() >= 4)
        };
        let is_code =
            || parsed.year_mod_100().is_some() && read.len() < 8 && read.contains(['.', '-']);
        (!rest.starts_with(|own: char| own.is_ascii_digit())
            && (!self.has_long_year || has_year())
            && !is_code())
        .then_some((parsed, rest))
    }
}

/// Those that can be read in only one way.
static DATES: LazyLock<Vec<Pattern>> = LazyLock::new(|| {
    Pattern::all(&[
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d.%m.%Y",
        "%d.%m.%y",
        "%d %B %Y",
        "%d %B, %Y",
        "%d-%B-%Y",
        "%d-%B-%y",
        "%d/%B/%Y",
        "%d %B %y",
        "%d. %B %Y",
        "%B %d, %Y",
        "%B %d %Y",
        "%B. %d, %Y",
        "%Y-%B-%d",
        "%A, %d %B %Y",
        "%A %d %B %Y",
        "%A, %B %d, %Y",
        "%A %B %d %H:%M:%S %Y",
        "%Y年%m月%d日",
    ])
});
static DAY_FIRST: LazyLock<Vec<Pattern>> =
    LazyLock::new(|| Pattern::all(&["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y", "%d-%m-%y"]));
static MONTH_FIRST: LazyLock<Vec<Pattern>> =
    LazyLock::new(|| Pattern::all(&["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%m-%d-%y"]));
static TIMES: LazyLock<Vec<Pattern>> =
    LazyLock::new(|| Pattern::all(&["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"]));
static OFFSET: LazyLock<Vec<Pattern>> = LazyLock::new(|| Pattern::all(&["%#z"]));

/// Which comes first in a date such as `03/04/2026`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    DayFirst,
    MonthFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precision {
    Date,
    /// A time without a zone.
    Local,
    Utc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    pub time: NaiveDateTime,
    pub precision: Precision,
}

/// Reads the values of one column.
pub struct TimeReader<'a> {
    /// The one that fitted last comes first.
    patterns: Vec<&'a Pattern>,
}

impl<'a> TimeReader<'a> {
    pub fn new(order: Order) -> Self {
        let numeric = if order == Order::DayFirst {
            &DAY_FIRST
        } else {
            &MONTH_FIRST
        };
        Self {
            patterns: DATES.iter().chain(numeric.iter()).collect(),
        }
    }

    /// `pattern` is tried first. It may be followed by a time, as any date may.
    pub fn with(pattern: &'a Pattern) -> impl FnMut(&str) -> Option<Moment> {
        let mut others = Self {
            patterns: DATES.iter().collect(),
        };
        move |value| moment(pattern, value).or_else(|| others.read(value))
    }

    pub fn read(&mut self, value: &str) -> Option<Moment> {
        let (at, moment) = self
            .patterns
            .iter()
            .enumerate()
            .find_map(|(at, pattern)| Some((at, moment(pattern, value)?)))?;
        self.patterns[..=at].rotate_right(1);
        Some(moment)
    }
}

fn moment(date: &Pattern, value: &str) -> Option<Moment> {
    let (mut parsed, mut rest) = date.read(&Parsed::new(), value)?;
    if let Some(time) = rest
        .strip_prefix(['T', ' ', ',', ':', '_'])
        .filter(|_| parsed.minute().is_none())
    {
        let time = time.trim_start().trim_start_matches("at ");
        (parsed, rest) = TIMES
            .iter()
            .find_map(|pattern| pattern.read(&parsed, time))?;
    }
    let (has_time, zone) = (
        parsed.minute().is_some() || parsed.timestamp().is_some(),
        rest.trim_start(),
    );
    let offset = match ["UTC", "GMT"]
        .iter()
        .find_map(|name| zone.strip_prefix(name))
    {
        _ if zone.is_empty() => parsed.offset(),
        _ if !has_time => return None,
        Some("") => Some(0),
        after => OFFSET[0]
            .read(&parsed, after.unwrap_or(zone))
            .filter(|(_, rest)| rest.is_empty())?
            .0
            .offset(),
    };
    if !has_time {
        return Some(Moment {
            time: parsed.to_naive_date().ok()?.into(),
            precision: Precision::Date,
        });
    }
    let local = parsed
        .to_naive_datetime_with_offset(offset.unwrap_or(0))
        .ok()?;
    Some(Moment {
        time: local.checked_sub_signed(TimeDelta::seconds(offset.unwrap_or(0).into()))?,
        precision: if offset.is_some() {
            Precision::Utc
        } else {
            Precision::Local
        },
    })
}

/// The moment that a spreadsheet stores as `days`. Before March 1900, its calendar has a day too many.
pub fn of_serial(days: f64) -> Option<Moment> {
    let start = NaiveDate::from_ymd_opt(1899, 12, 30)
        .filter(|_| (61.0..3e6).contains(&days))?
        .and_time(NaiveTime::MIN);
    Some(Moment {
        time: start.checked_add_signed(TimeDelta::seconds((days * 86_400.0).round() as i64))?,
        precision: if days.fract() == 0.0 {
            Precision::Date
        } else {
            Precision::Local
        },
    })
}

/// What the moments of a column need of its type.
#[derive(Clone, Copy, Default)]
pub struct Span {
    precision: Option<Precision>,
    has_nanoseconds: bool,
    exceeds_nanoseconds: bool,
}

impl Span {
    pub fn add(&mut self, moment: Moment) {
        self.precision = self.precision.max(Some(moment.precision));
        self.has_nanoseconds |= !moment.time.nanosecond().is_multiple_of(1000);
        self.exceeds_nanoseconds |= moment.time.and_utc().timestamp_nanos_opt().is_none();
    }

    /// Dates if all are, and else timestamps, in UTC if any has a zone. They count microseconds unless that would lose digits.
    pub fn data_type(self) -> DataType {
        let unit = if self.has_nanoseconds && !self.exceeds_nanoseconds {
            TimeUnit::Nanosecond
        } else {
            TimeUnit::Microsecond
        };
        match self.precision {
            Some(Precision::Utc) => DataType::Timestamp(unit, Some("+00:00".into())),
            Some(Precision::Local) => DataType::Timestamp(unit, None),
            _ => DataType::Date32,
        }
    }
}

/// `data_type` is that of their span.
pub fn array_of(moments: impl Iterator<Item = Option<Moment>>, data_type: &DataType) -> ArrayRef {
    let times = moments.map(|moment| moment.map(|own| own.time.and_utc()));
    match data_type {
        DataType::Timestamp(TimeUnit::Nanosecond, zone) => Arc::new(
            times
                .map(|time| time?.timestamp_nanos_opt())
                .collect::<TimestampNanosecondArray>()
                .with_timezone_opt(zone.clone()),
        ),
        DataType::Timestamp(_, zone) => Arc::new(
            times
                .map(|time| Some(time?.timestamp_micros()))
                .collect::<TimestampMicrosecondArray>()
                .with_timezone_opt(zone.clone()),
        ),
        _ => Arc::new(
            times
                .map(|time| Some(Date32Type::from_naive_date(time?.date_naive())))
                .collect::<Date32Array>(),
        ),
    }
}
