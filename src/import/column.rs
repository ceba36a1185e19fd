//! Collecting a text column without altering a value, and then choosing its type.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Float64Array, Int64Array, NullBufferBuilder, StringViewArray,
    StringViewBuilder, UInt64Array,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;

use super::excerpt;

/// Whether a field reads as a number, with either decimal separator.
pub fn is_number(field: &[u8]) -> bool {
    let digits = field
        .strip_prefix(b"-")
        .or(field.strip_prefix(b"+"))
        .unwrap_or(field);
    digits
        .first()
        .is_some_and(|first| first.is_ascii_digit() || *first == b'.')
        && std::str::from_utf8(digits)
            .is_ok_and(|text| text.replacen(',', ".", 1).parse::<f64>().is_ok())
}

/// The integer that prints as exactly `field`. So `007`, `+7` and `-0` are not integers.
#[inline]
fn exact_integer(field: &[u8]) -> Option<i64> {
    let digits = field.strip_prefix(b"-").unwrap_or(field);
    if !(1..=19).contains(&digits.len()) || (digits[0] == b'0' && field.len() > 1) {
        return None;
    }
    let magnitude = digits.iter().try_fold(0u64, |value, digit| {
        digit
            .is_ascii_digit()
            .then(|| value * 10 + u64::from(digit - b'0'))
    })?;
    if digits.len() < field.len() {
        0i64.checked_sub_unsigned(magnitude)
    } else {
        magnitude.try_into().ok()
    }
}

/// Integers until a value is not one; from then on, text.
pub enum ColumnBuilder {
    Integers(Vec<i64>, NullBufferBuilder),
    Text(StringViewBuilder),
}

impl ColumnBuilder {
    pub fn new() -> Self {
        Self::Integers(Vec::new(), NullBufferBuilder::new(0))
    }

    pub fn is_text(&self) -> bool {
        matches!(self, Self::Text(_))
    }

    /// Appends a value, or NULL for an empty one.
    #[inline]
    pub fn push(&mut self, field: &[u8]) {
        match self {
            Self::Integers(values, nulls) => match exact_integer(field) {
                None if !field.is_empty() => {
                    self.make_text();
                    self.push(field);
                }
                value => {
                    values.push(value.unwrap_or(0));
                    nulls.append(value.is_some());
                }
            },
            Self::Text(text) if field.is_empty() => text.append_null(),
            Self::Text(text) => text.append_value(String::from_utf8_lossy(field)),
        }
    }

    pub fn make_text(&mut self) {
        if let Self::Integers(values, nulls) = self {
            let mut text = StringViewBuilder::with_capacity(values.len());
            values.iter().enumerate().for_each(|(row, value)| {
                text.append_option(nulls.is_valid(row).then(|| value.to_string()))
            });
            *self = Self::Text(text);
        }
    }

    pub fn finish(self) -> ArrayRef {
        match self {
            Self::Integers(values, mut nulls) => {
                Arc::new(Int64Array::new(values.into(), nulls.finish()))
            }
            Self::Text(mut text) => Arc::new(text.finish()),
        }
    }
}

/// A fault in the value of a row.
pub struct BadValue {
    pub row: usize,
    pub cause: String,
}

/// How to read numbers in one file.
#[derive(Clone, Copy)]
pub struct Numbers {
    /// The decimal separator, if the user has named it.
    pub separator: Option<u8>,
    /// Whether a comma may be one, because it is not the delimiter.
    pub comma_is_free: bool,
}

/// The values as unsigned integers, if all print as themselves.
pub fn as_unsigned(array: &ArrayRef) -> Option<ArrayRef> {
    let Some(text) = array.as_string_view_opt() else {
        return strict_cast(array, &DataType::UInt64).ok();
    };
    let parse = |value: &str| {
        value
            .parse::<u64>()
            .ok()
            .filter(|number| number.to_string() == value)
    };
    Some(Arc::new(
        text.iter()
            .map(|value| value.map_or(Some(None), |value| parse(value).map(Some)))
            .collect::<Option<UInt64Array>>()?,
    ))
}

/// The number that `value` spells with this separator, unless it looks like an id that a float would alter.
fn exact_float(value: &str, separator: u8) -> Option<f64> {
    let digits = value.trim_start_matches(['-', '+']).as_bytes();
    let padded = matches!(digits, [b'0', b'0'..=b'9', ..]);
    let other_separator = if separator == b'.' { b',' } else { b'.' };
    let is_whole = digits.iter().all(u8::is_ascii_digit);
    let altered = padded
        || digits.contains(&other_separator)
        || (is_whole && (digits.len() > 15 || value.starts_with('+')));
    value
        .replacen(',', ".", 1)
        .parse()
        .ok()
        .filter(|number: &f64| !altered && is_number(value.as_bytes()) && number.is_finite())
}

/// The narrowest type that keeps every value of a text column apart. `may_be_id` makes that strict for floats too.
pub fn infer(array: ArrayRef, numbers: Numbers, may_be_id: bool) -> Result<ArrayRef, BadValue> {
    let Some(text) = array.as_string_view_opt() else {
        return Ok(array);
    };
    if let Some(unsigned) = as_unsigned(&array) {
        return Ok(unsigned);
    }
    let all = |test: &dyn Fn(&str) -> bool| text.iter().flatten().all(test);
    let is_date = |value: &str| {
        value.len() == 10
            && value
                .bytes()
                .enumerate()
                .all(|(at, byte)| (byte == b'-') == (at == 4 || at == 7))
    };
    let is_boolean =
        |value: &str| value.eq_ignore_ascii_case("true") || value.eq_ignore_ascii_case("false");
    for (data_type, fits) in [
        (DataType::Date32, all(&is_date)),
        (DataType::Boolean, all(&is_boolean)),
    ] {
        if let Some(typed) = fits.then(|| strict_cast(&array, &data_type).ok()).flatten() {
            return Ok(typed);
        }
    }
    let separators = numbers.separator.map_or(
        if numbers.comma_is_free {
            vec![b'.', b',']
        } else {
            vec![b'.']
        },
        |named| vec![named],
    );
    for separator in separators {
        let floats = text
            .iter()
            .map(|value| value.map_or(Some(None), |value| exact_float(value, separator).map(Some)));
        let Some(floats) = floats.collect::<Option<Float64Array>>() else {
            continue;
        };
        let has_fraction = text
            .iter()
            .flatten()
            .any(|value| value.contains([char::from(separator), 'e', 'E']));
        if !has_fraction || (may_be_id && merges_values(text, &floats)) {
            break;
        }
        if separator == b',' && numbers.separator.is_none() {
            check_decimal_comma(text)?;
        }
        return Ok(Arc::new(floats));
    }
    Ok(array)
}

/// Whether two spellings, such as `1.1` and `1.10`, would become one number.
fn merges_values(text: &StringViewArray, floats: &Float64Array) -> bool {
    let mut spellings = hashbrown::HashMap::new();
    let mut pairs = text.iter().flatten().zip(floats.iter().flatten());
    pairs.any(|(spelling, number)| {
        *spellings
            .entry((number + 0.0).to_bits())
            .or_insert(spelling)
            != spelling
    })
}

/// `1,234` may as well be a thousand and more.
fn check_decimal_comma(text: &StringViewArray) -> Result<(), BadValue> {
    let mut with_comma = text
        .iter()
        .enumerate()
        .filter_map(|(row, value)| Some((row, value?, value?.split_once(',')?)))
        .peekable();
    let Some(&(row, value, _)) = with_comma.peek() else {
        return Ok(());
    };
    if with_comma.all(|(_, _, (whole, fraction))| {
        fraction.len() == 3 && whole.len() <= 4 && !whole.trim_start_matches('-').starts_with('0')
    }) {
        let cause = format!(
            "cannot tell whether the comma in {} marks decimals or thousands; set the option 'decimal_separator'",
            excerpt(value.as_bytes())
        );
        return Err(BadValue { row, cause });
    }
    Ok(())
}

pub fn strict_cast(
    array: &ArrayRef,
    data_type: &DataType,
) -> Result<ArrayRef, arrow::error::ArrowError> {
    cast_with_options(
        array,
        data_type,
        &CastOptions {
            safe: false,
            ..CastOptions::default()
        },
    )
}

/// The column as its declared type.
pub fn convert(
    array: ArrayRef,
    data_type: &DataType,
    numbers: Numbers,
) -> Result<ArrayRef, BadValue> {
    let unreadable = |error: arrow::error::ArrowError| BadValue {
        row: 0,
        cause: error.to_string(),
    };
    let mut source = array;
    if !data_type.is_integer() {
        source = strict_cast(&source, &DataType::Utf8View).map_err(unreadable)?;
    }
    let original = Arc::clone(&source);
    if let Some(text) = source.as_string_view_opt().filter(|_| {
        data_type.is_numeric() && numbers.comma_is_free && numbers.separator != Some(b'.')
    }) {
        if numbers.separator.is_none() {
            check_decimal_comma(text)?;
        }
        source = Arc::new(
            text.iter()
                .map(|value| value.map(|value| value.replacen(',', ".", 1)))
                .collect::<StringViewArray>(),
        );
    }
    let converted = arrow::compute::cast(&source, data_type).map_err(unreadable)?;
    let Some(row) = (0..source.len()).find(|&row| converted.is_null(row) && source.is_valid(row))
    else {
        return Ok(converted);
    };
    let value = arrow::util::display::array_value_to_string(&original, row).map_err(unreadable)?;
    Err(BadValue {
        row,
        cause: format!(
            "{} is not a value of type {data_type}",
            excerpt(value.as_bytes())
        ),
    })
}
