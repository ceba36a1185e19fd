//! Collecting a text column without altering a value.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BooleanArray, Int64Array, NullBufferBuilder, StringViewArray,
    StringViewBuilder,
};
use arrow::compute::{cast, nullif};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;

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

enum Values {
    Integers(Vec<i64>, NullBufferBuilder),
    Text(StringViewBuilder),
}

/// Integers until a value is not one; from then on, text.
pub struct ColumnBuilder {
    values: Values,
    /// Of the text since the last chunk.
    pub text_bytes: usize,
    /// Whether the format has said of a value that it is a string.
    pub has_strings: bool,
    /// Whether a chunk that was taken has any but NULL.
    pub has_values: bool,
}

impl ColumnBuilder {
    pub fn new() -> Self {
        Self {
            values: Values::Integers(Vec::new(), NullBufferBuilder::new(0)),
            text_bytes: 0,
            has_strings: false,
            has_values: false,
        }
    }

    pub fn is_text(&self) -> bool {
        matches!(self.values, Values::Text(_))
    }

    /// Appends a value, or NULL for an empty one.
    #[inline]
    pub fn push(&mut self, field: &[u8]) {
        match &mut self.values {
            Values::Integers(values, nulls) => match exact_integer(field) {
                None if !field.is_empty() => self.push_text(&String::from_utf8_lossy(field)),
                value => {
                    values.push(value.unwrap_or(0));
                    nulls.append(value.is_some());
                }
            },
            Values::Text(text) if field.is_empty() => text.append_null(),
            Values::Text(_) => self.push_text(&String::from_utf8_lossy(field)),
        }
    }

    #[inline]
    pub fn push_integer(&mut self, value: i64) {
        match &mut self.values {
            Values::Integers(values, nulls) => {
                values.push(value);
                nulls.append_non_null();
            }
            Values::Text(text) => text.append_value(value.to_string()),
        }
    }

    /// Appends a value that is neither a number nor NULL, whatever it looks like.
    pub fn push_string(&mut self, value: &str) {
        self.has_strings = true;
        self.push_text(value);
    }

    #[inline]
    fn push_text(&mut self, value: &str) {
        self.text_bytes += value.len();
        match &mut self.values {
            Values::Text(text) => text.append_value(value),
            Values::Integers(values, nulls) => {
                let mut text = StringViewBuilder::with_capacity(values.len());
                values.iter().enumerate().for_each(|(row, value)| {
                    text.append_option(nulls.is_valid(row).then(|| value.to_string()))
                });
                text.append_value(value);
                self.values = Values::Text(text);
            }
        }
    }

    /// The values since the last chunk.
    pub fn take_chunk(&mut self) -> ArrayRef {
        let chunk: ArrayRef = match &mut self.values {
            Values::Integers(values, nulls) => {
                let values = std::mem::replace(values, Vec::with_capacity(values.len()));
                Arc::new(Int64Array::new(values.into(), nulls.finish()))
            }
            Values::Text(text) => Arc::new(text.finish()),
        };
        self.text_bytes = 0;
        self.has_values |= chunk.null_count() < chunk.len();
        chunk
    }
}

/// A collected column as it was written.
pub fn as_text(array: &ArrayRef) -> Result<StringViewArray, ArrowError> {
    Ok(cast(array, &DataType::Utf8View)?.as_string_view().clone())
}

/// A collected column with NULL for `\N`, which is how databases write it.
pub fn without_escaped_nulls(array: ArrayRef) -> ArrayRef {
    let escaped = array
        .as_string_view_opt()
        .map(|text| BooleanArray::from_unary(text, |value| value == "\\N"));
    escaped
        .and_then(|escaped| nullif(&array, &escaped).ok())
        .unwrap_or(array)
}
