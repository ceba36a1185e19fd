//! What a cast does to values.

use arrow::datatypes::DataType;

use crate::table::encoding::keeps_keys;

/// Whether it drops digits of an exact number or a timestamp.
pub fn rounds(from: &DataType, to: &DataType) -> bool {
    scale(from)
        .zip(scale(to))
        .is_some_and(|(from, to)| to < from)
}

/// Whether it never gives two values the same result.
pub fn is_one_to_one(from: &DataType, to: &DataType) -> bool {
    use DataType::{Date32, Float32, Float64, Timestamp};
    match (from, to) {
        (Float32, Float64) | (Date32, Timestamp(..)) => true,
        (from, DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View) if from.is_integer() => {
            true
        }
        (from, Float64) if from.is_integer() => from.primitive_width() <= Some(4),
        _ => {
            keeps_keys(from, to)
                || scale(from)
                    .zip(scale(to))
                    .is_some_and(|(from, to)| from <= to)
        }
    }
}

/// The digits after the point.
fn scale(data_type: &DataType) -> Option<i8> {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256, Timestamp};
    match data_type {
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale) => {
            Some(*scale)
        }
        Timestamp(unit, _) => Some(3 * *unit as i8),
        other => other.is_integer().then_some(0),
    }
}
