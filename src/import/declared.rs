//! Giving a text column the type that it was declared with.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, StringViewArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;

use super::column::as_text;
use super::fault::{BadValue, excerpt};
use super::number::{Number, is_missing};
use super::reading::{Guess, Style};
use super::time::{self, DateFormat};
use crate::table::encoding::KeyKind;

/// `array` is of integers or of text. Text stays as it was written.
pub fn convert(array: &ArrayRef, data_type: &DataType, style: Style) -> Result<ArrayRef, BadValue> {
    if data_type.is_integer() && *array.data_type() == DataType::Int64 {
        let converted = cast(array, data_type)?;
        if converted.null_count() == array.null_count() {
            return Ok(converted);
        }
    }
    let text = as_text(array)?;
    let is_typed = data_type.is_numeric() || KeyKind::of(data_type) == Some(KeyKind::Word);
    let is_absent = |value: &str| is_typed && (value == "\\N" || is_missing(value));
    let misfit = |converted: &ArrayRef| {
        (0..text.len()).find(|&row| {
            converted.is_null(row) && text.is_valid(row) && !is_absent(text.value(row))
        })
    };
    let present: StringViewArray = text
        .iter()
        .map(|value| value.filter(|value| !is_typed || *value != "\\N"))
        .collect();
    let is_moment = matches!(
        data_type,
        DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)
    );
    let mut converted = cast(
        &if data_type.is_numeric() {
            plain_numbers(&present, data_type, style)?
        } else {
            present.clone()
        },
        data_type,
    )?;
    if is_moment && (style.settings.date_format.is_some() || misfit(&converted).is_some()) {
        let reading = match (&style.settings.date_format, style.moments(&present)) {
            (Some(DateFormat::Serial), Guess { reading, .. }) if !reading.fits() => {
                style.serials(&present)
            }
            (
                _,
                Guess {
                    doubt: Some(doubt), ..
                },
            ) => return Err(doubt),
            (_, Guess { reading, .. }) => reading,
        };
        if let Some(&row) = reading.misfits.first() {
            return Err(refusal(&text, row, data_type));
        }
        converted = cast(&time::array_of(&reading.values), data_type)?;
    }
    misfit(&converted).map_or(Ok(Arc::clone(&converted)), |row| {
        Err(refusal(&text, row, data_type))
    })
}

fn refusal(text: &StringViewArray, row: usize, data_type: &DataType) -> BadValue {
    BadValue {
        row,
        cause: format!(
            "{} is not a value of type {data_type}",
            excerpt(text.value(row).as_bytes())
        ),
    }
}

/// The numbers as Arrow reads them. Other values are left as they are.
fn plain_numbers(
    text: &StringViewArray,
    data_type: &DataType,
    style: Style,
) -> Result<StringViewArray, BadValue> {
    let numbers = style
        .numbers(text, |_| true)?
        .reading
        .values
        .into_iter()
        .chain(std::iter::repeat(None));
    let plain = |number: Number| {
        number
            .whole()
            .filter(|_| data_type.is_integer())
            .map_or(number.plain, |whole| whole.to_string())
    };
    Ok(text
        .iter()
        .zip(numbers)
        .map(|(value, number)| number.map(plain).or(value.map(str::to_owned)))
        .collect())
}
