//! Giving a text column the type that it was declared with.

use std::ops::ControlFlow;

use arrow::array::{Array, ArrayRef, StringViewArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field};

use super::chunks::Text;
use super::column::{as_text, without_escaped_nulls};
use super::conversion::Conversion;
use super::fault::{BadValue, Cell, Place};
use super::number::{Number, is_missing};
use super::reading::{Calendar, Style};
use super::table::Table;
use super::time::DateFormat;
use crate::table::encoding::KeyKind;

/// Text stays as it was written.
#[derive(Clone)]
pub struct Declared {
    pub data_type: DataType,
    decimal: u8,
    /// For times that Arrow does not read by itself.
    moments: Option<Box<Conversion>>,
}

/// Whether marks for a missing value mean NULL.
fn is_typed(data_type: &DataType) -> bool {
    data_type.is_numeric() || KeyKind::of(data_type) == Some(KeyKind::Word)
}

/// Settles what only the whole column can: its decimal separator, or the order of its dates.
pub fn survey(
    table: &Table,
    column: usize,
    data_type: &DataType,
    style: Style,
) -> Result<Conversion, BadValue> {
    let text = Text {
        chunks: &table.chunks,
        columns: &[column],
        has_escapes: true,
    };
    let mut declared = Declared {
        data_type: data_type.clone(),
        decimal: b'.',
        moments: None,
    };
    let is_misread = |first, part: &StringViewArray| {
        Ok(misfit(part, &cast(part, data_type)?, first)
            .map_or(ControlFlow::Continue(()), ControlFlow::Break))
    };
    if data_type.is_numeric() && table.columns[column].is_text() {
        declared.decimal = style.numbers(text, |_| true)?.decimal;
    } else if matches!(
        data_type,
        DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)
    ) && (style.settings.date_format.is_some() || text.visit_parts(is_misread)?.is_some())
    {
        let mut moments = style.moments(text)?;
        if matches!(style.settings.date_format, Some(DateFormat::Serial)) && !moments.reading.fits()
        {
            moments = style.moments_with(text, Calendar::Serial)?;
        }
        if let Some(bad) = moments.doubt.or(moments
            .reading
            .first_misfit
            .map(|cell| refusal(&cell, data_type)))
        {
            return Err(bad);
        }
        declared.moments = Some(Box::new(Conversion::Moments(
            moments.calendar,
            moments.span.data_type(),
        )));
    }
    Ok(Conversion::Declared(declared))
}

impl Declared {
    /// `array` is of integers or of text, and starts at `first`.
    pub fn convert(
        &self,
        array: &ArrayRef,
        first: Place,
        style: Style,
    ) -> Result<ArrayRef, BadValue> {
        let data_type = &self.data_type;
        if data_type.is_integer() && *array.data_type() == DataType::Int64 {
            let converted = cast(array, data_type)?;
            if converted.null_count() == array.null_count() {
                return Ok(converted);
            }
        }
        let present = if is_typed(data_type) {
            without_escaped_nulls(ArrayRef::clone(array))
        } else {
            ArrayRef::clone(array)
        };
        let text = as_text(&present)?;
        let converted = match &self.moments {
            Some(moments) => cast(&moments.apply(present, first, style)?, data_type)?,
            None if data_type.is_numeric() => cast(&self.plain_numbers(&text, style), data_type)?,
            None => cast(&text, data_type)?,
        };
        misfit(&text, &converted, first)
            .map_or(Ok(converted), |cell| Err(refusal(&cell, data_type)))
    }

    /// The numbers as Arrow reads them. Other values are left as they are.
    fn plain_numbers(&self, text: &StringViewArray, style: Style) -> StringViewArray {
        let plain = |number: Number| {
            number
                .whole()
                .filter(|_| self.data_type.is_integer())
                .map_or(number.plain, |whole| whole.to_string())
        };
        text.iter()
            .map(|value| {
                value.map(|value| {
                    style
                        .number(value, self.decimal)
                        .map_or_else(|| value.to_owned(), plain)
                })
            })
            .collect()
    }
}

/// The first value that was lost in converting `text`.
fn misfit(text: &StringViewArray, converted: &ArrayRef, first: Place) -> Option<Cell> {
    let is_lost = |&row: &usize| {
        converted.is_null(row)
            && text.is_valid(row)
            && !(is_typed(converted.data_type()) && is_missing(text.value(row)))
    };
    (0..text.len()).find(is_lost).map(|row| {
        Cell::new(
            Place {
                row: first.row + row,
                ..first
            },
            text.value(row),
        )
    })
}

fn refusal(cell: &Cell, data_type: &DataType) -> BadValue {
    cell.blame(|value| format!("{value} is not a value of type {data_type}"))
}

pub fn check_nulls(array: ArrayRef, field: &Field, first: Place) -> Result<ArrayRef, BadValue> {
    match (!field.is_nullable())
        .then(|| (0..array.len()).find(|&row| array.is_null(row)))
        .flatten()
    {
        Some(row) => Err(BadValue {
            place: Some(Place {
                row: first.row + row,
                ..first
            }),
            cause: "which is NOT NULL, a value is missing".to_owned(),
        }),
        None => Ok(array),
    }
}
