//! Turning the values of a column into those of its type, once that is settled.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, UInt64Array};
use arrow::datatypes::DataType;

use super::column::{as_text, without_escaped_nulls};
use super::declared::Declared;
use super::fault::{BadValue, Place};
use super::reading::{Calendar, Style};
use super::time;

/// A mark for a missing value becomes NULL in all but text.
#[derive(Clone)]
pub enum Conversion {
    /// They were read as such.
    Integers,
    Text {
        has_escapes: bool,
    },
    Booleans,
    /// With this decimal separator, as `Int64`, `UInt64` or `Float64`.
    Numbers(u8, DataType),
    Moments(Calendar, DataType),
    Declared(Declared),
}

pub fn boolean(value: &str) -> Option<bool> {
    ["false", "true"]
        .iter()
        .position(|word| word.eq_ignore_ascii_case(value))
        .map(|own| own == 1)
}

impl Conversion {
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Integers => DataType::Int64,
            Self::Text { .. } => DataType::Utf8View,
            Self::Booleans => DataType::Boolean,
            Self::Numbers(_, own)
            | Self::Moments(_, own)
            | Self::Declared(Declared { data_type: own, .. }) => own.clone(),
        }
    }

    /// `array` is of integers or of text, and starts at `first`.
    pub fn apply(&self, array: ArrayRef, first: Place, style: Style) -> Result<ArrayRef, BadValue> {
        let text = || as_text(&array);
        Ok(match self {
            Self::Integers => array,
            Self::Declared(declared) => declared.convert(&array, first, style)?,
            Self::Text { has_escapes: true } => without_escaped_nulls(Arc::new(text()?)),
            Self::Text { has_escapes: false } => Arc::new(text()?),
            Self::Booleans => Arc::new(
                text()?
                    .iter()
                    .map(|value| boolean(value?))
                    .collect::<BooleanArray>(),
            ),
            Self::Numbers(decimal, DataType::Float64) => Arc::new(
                text()?
                    .iter()
                    .map(|value| style.float(value?, *decimal))
                    .collect::<Float64Array>(),
            ),
            Self::Numbers(decimal, data_type) => {
                let text = text()?;
                let wholes = text
                    .iter()
                    .map(|value| style.number(value?, *decimal)?.whole());
                match data_type {
                    DataType::Int64 => Arc::new(
                        wholes
                            .map(|whole| i64::try_from(whole?).ok())
                            .collect::<Int64Array>(),
                    ),
                    _ => Arc::new(
                        wholes
                            .map(|whole| u64::try_from(whole?).ok())
                            .collect::<UInt64Array>(),
                    ),
                }
            }
            Self::Moments(calendar, data_type) => {
                let mut read = style.moment_reader(*calendar);
                time::array_of(text()?.iter().map(|value| read(value?)), data_type)
            }
        })
    }
}
