//! Arrow values as keys that sort in their type's order, and back.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanArray, LargeBinaryArray, make_array,
};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    ArrowNativeType, DataType, Decimal128Type, Decimal256Type, Int64Type, i256,
};
use datafusion::common::{Result, exec_datafusion_err, internal_err};

const SIGN: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    Word,
    Bytes,
}

/// How a type whose keys are words is laid out.
#[derive(Clone, Copy)]
enum Word {
    Boolean,
    Signed(usize),
    Unsigned(usize),
    Float(usize),
}

impl Word {
    fn of(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        let width = data_type.primitive_width().unwrap_or(0);
        match data_type {
            Boolean => Some(Self::Boolean),
            Int8 | Int16 | Int32 | Int64 | Decimal32(..) | Decimal64(..) => {
                Some(Self::Signed(width))
            }
            Date32 | Date64 | Time32(_) | Time64(_) | Timestamp(..) | Duration(_) => {
                Some(Self::Signed(width))
            }
            UInt8 | UInt16 | UInt32 | UInt64 => Some(Self::Unsigned(width)),
            Float16 | Float32 | Float64 => Some(Self::Float(width)),
            _ => None,
        }
    }
}

impl KeyKind {
    /// `None` for a type that cannot be a key.
    pub fn of(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        match data_type {
            Dictionary(_, values) if !matches!(**values, Dictionary(..)) => Self::of(values),
            Decimal128(..) | Decimal256(..) | FixedSizeBinary(1..) => Some(Self::Bytes),
            _ if is_text(data_type) || is_binary(data_type) => Some(Self::Bytes),
            _ => Word::of(data_type).map(|_| Self::Word),
        }
    }
}

pub fn is_text(data_type: &DataType) -> bool {
    matches!(
        data_type,
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View
    )
}

fn is_binary(data_type: &DataType) -> bool {
    matches!(
        data_type,
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView
    )
}

/// The type without its dictionary, if it has one.
pub fn value_type(data_type: &DataType) -> &DataType {
    if let DataType::Dictionary(_, values) = data_type {
        values
    } else {
        data_type
    }
}

pub fn is_float(data_type: &DataType) -> bool {
    value_type(data_type).is_floating()
}

/// Whether values of this type are identical whenever SQL calls them equal. Floats are
/// not: the two zeros are equal.
pub fn is_exact_key(data_type: &DataType) -> bool {
    KeyKind::of(data_type).is_some() && !is_float(data_type)
}

/// Whether a cast never fails and leaves every key as it is, so that it can be skipped.
pub fn keeps_keys(from: &DataType, to: &DataType) -> bool {
    let (from, to) = (value_type(from), value_type(to));
    let wider = to.primitive_width() > from.primitive_width() && *to != DataType::UInt64;
    (from == to && is_exact_key(from))
        || (is_text(from) && is_text(to))
        || (is_binary(from) && is_binary(to))
        || (from.is_integer()
            && to.is_integer()
            && wider
            && (to.is_signed_integer() || from.is_unsigned_integer()))
}

/// A cast that fails where it would give NULL.
pub fn strict_cast(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(
        array,
        to,
        &CastOptions {
            safe: false,
            ..CastOptions::default()
        },
    )?)
}

/// The array with its dictionary, if any, applied. Keys are read from such arrays only.
pub fn without_dictionary(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Dictionary(_, values) => strict_cast(array, values),
        _ => Ok(Arc::clone(array)),
    }
}

/// Makes a float's bits, read as a signed integer, sort as the float does, and back.
fn flip_float(bits: i64, width: usize) -> i64 {
    if bits < 0 {
        bits ^ (i64::MAX >> (64 - 8 * width))
    } else {
        bits
    }
}

/// The key of `value` as a `Float32`, or else as a `Float64`.
#[inline]
pub fn word_of_float(value: f64, data_type: &DataType) -> u64 {
    let flipped = match data_type {
        DataType::Float32 => flip_float(((value as f32).to_bits() as i32).into(), 4),
        _ => flip_float(value.to_bits() as i64, 8),
    };
    flipped as u64 ^ SIGN
}

/// The inverse of [`word_of_float`].
pub fn float_of_word(word: u64, data_type: &DataType) -> f64 {
    match data_type {
        DataType::Float32 => f32::from_bits(flip_float((word ^ SIGN) as i64, 4) as u32).into(),
        _ => f64::from_bits(flip_float((word ^ SIGN) as i64, 8) as u64),
    }
}

/// The key of every slot of an array of word kind. That of a NULL is arbitrary.
pub fn words(array: &dyn Array) -> Result<Vec<u64>> {
    fn read<T: ArrowNativeType>(data: &ArrayData, key: impl Fn(T) -> u64) -> Vec<u64> {
        ScalarBuffer::<T>::new(data.buffers()[0].clone(), data.offset(), data.len())
            .iter()
            .map(|&value| key(value))
            .collect()
    }
    let (data, key) = (array.to_data(), |value: i64| value as u64 ^ SIGN);
    Ok(match Word::of(array.data_type()) {
        Some(Word::Boolean) => array
            .as_boolean()
            .values()
            .iter()
            .map(|value| key(value.into()))
            .collect(),
        Some(Word::Signed(1)) => read(&data, |value: i8| key(value.into())),
        Some(Word::Signed(2)) => read(&data, |value: i16| key(value.into())),
        Some(Word::Signed(4)) => read(&data, |value: i32| key(value.into())),
        Some(Word::Signed(_)) => read(&data, key),
        Some(Word::Unsigned(1)) => read(&data, |value: u8| key(value.into())),
        Some(Word::Unsigned(2)) => read(&data, |value: u16| key(value.into())),
        Some(Word::Unsigned(4)) => read(&data, |value: u32| key(value.into())),
        Some(Word::Unsigned(_)) => read(&data, |value: u64| value),
        Some(Word::Float(2)) => read(&data, |bits: i16| key(flip_float(bits.into(), 2))),
        Some(Word::Float(4)) => read(&data, |bits: i32| key(flip_float(bits.into(), 4))),
        Some(Word::Float(_)) => read(&data, |bits: i64| key(flip_float(bits, 8))),
        None => return internal_err!("{} has no word keys", array.data_type()),
    })
}

/// The integer behind every slot of an array of word kind that is neither floats nor `UInt64`.
pub fn integers(array: &dyn Array) -> Result<Vec<i64>> {
    match array.as_primitive_opt::<Int64Type>() {
        Some(integers) => Ok(integers.values().to_vec()),
        None => Ok(words(array)?
            .into_iter()
            .map(|word| (word ^ SIGN) as i64)
            .collect()),
    }
}

/// The array of `data_type` that has the low bits of `values`.
pub fn array_of_integers(
    data_type: &DataType,
    values: Vec<i64>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    let sign = if *data_type == DataType::UInt64 {
        0
    } else {
        SIGN
    };
    array_of_words(
        data_type,
        values.into_iter().map(|value| value as u64 ^ sign),
        nulls,
    )
}

/// The key of the integer zero in a signed column.
pub const ZERO_WORD: u64 = SIGN;

/// The array of `data_type` with the keys `words`.
pub fn array_of_words(
    data_type: &DataType,
    words: impl ExactSizeIterator<Item = u64>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    fn buffer<T: ArrowNativeType>(values: impl Iterator<Item = T>) -> Buffer {
        Buffer::from_vec(values.collect::<Vec<T>>())
    }
    let len = words.len();
    let values = words.map(|word| (word ^ SIGN) as i64);
    let buffer = match Word::of(data_type) {
        Some(Word::Boolean) => {
            return Ok(Arc::new(BooleanArray::new(
                values.map(|value| value != 0).collect(),
                nulls,
            )));
        }
        Some(Word::Signed(1) | Word::Unsigned(1)) => buffer(values.map(|value| value as i8)),
        Some(Word::Signed(2) | Word::Unsigned(2)) => buffer(values.map(|value| value as i16)),
        Some(Word::Signed(4) | Word::Unsigned(4)) => buffer(values.map(|value| value as i32)),
        Some(Word::Signed(_)) => buffer(values),
        Some(Word::Unsigned(_)) => buffer(values.map(|value| value as u64 ^ SIGN)),
        Some(Word::Float(2)) => buffer(values.map(|value| flip_float(value, 2) as i16)),
        Some(Word::Float(4)) => buffer(values.map(|value| flip_float(value, 4) as i32)),
        Some(Word::Float(_)) => buffer(values.map(|value| flip_float(value, 8))),
        None => return internal_err!("{data_type} has no word keys"),
    };
    Ok(make_array(
        ArrayData::builder(data_type.clone())
            .len(len)
            .add_buffer(buffer)
            .nulls(nulls)
            .build()?,
    ))
}

/// Big-endian with the sign bit flipped, which sorts bytewise. It is its own inverse.
fn flip_sign<const N: usize>(mut bytes: [u8; N]) -> [u8; N] {
    bytes[0] ^= 0x80;
    bytes
}

/// Gives the key of every slot of an array of bytes kind.
#[inline]
pub fn for_each_bytes(array: &dyn Array, mut visit: impl FnMut(Option<&[u8]>)) -> Result<()> {
    match array.data_type() {
        DataType::Utf8 => array
            .as_string::<i32>()
            .iter()
            .for_each(|text| visit(text.map(str::as_bytes))),
        DataType::LargeUtf8 => array
            .as_string::<i64>()
            .iter()
            .for_each(|text| visit(text.map(str::as_bytes))),
        DataType::Utf8View => array
            .as_string_view()
            .iter()
            .for_each(|text| visit(text.map(str::as_bytes))),
        DataType::Binary => array.as_binary::<i32>().iter().for_each(visit),
        DataType::LargeBinary => array.as_binary::<i64>().iter().for_each(visit),
        DataType::BinaryView => array.as_binary_view().iter().for_each(visit),
        DataType::FixedSizeBinary(_) => array.as_fixed_size_binary().iter().for_each(visit),
        DataType::Decimal128(..) => {
            array
                .as_primitive::<Decimal128Type>()
                .iter()
                .for_each(|value| {
                    visit(
                        value
                            .map(|value| flip_sign(value.to_be_bytes()))
                            .as_ref()
                            .map(|key| &key[..]),
                    );
                })
        }
        DataType::Decimal256(..) => {
            array
                .as_primitive::<Decimal256Type>()
                .iter()
                .for_each(|value| {
                    visit(
                        value
                            .map(|value| flip_sign(value.to_be_bytes()))
                            .as_ref()
                            .map(|key| &key[..]),
                    );
                })
        }
        other => return internal_err!("{other} has no byte keys"),
    }
    Ok(())
}

/// The length of every byte key of a type, if it is fixed.
pub fn fixed_length(data_type: &DataType) -> Option<usize> {
    match value_type(data_type) {
        DataType::FixedSizeBinary(length) => Some(*length as usize),
        other => other.primitive_width(),
    }
}

/// The array of `data_type`, which is no dictionary, with the given byte keys.
pub fn array_of_bytes(data_type: &DataType, keys: &LargeBinaryArray) -> Result<ArrayRef> {
    fn decimals<const N: usize, T: ArrowNativeType>(
        keys: &LargeBinaryArray,
        data_type: &DataType,
        read: fn([u8; N]) -> T,
    ) -> Result<ArrayRef> {
        let value = |key: Option<&[u8]>| {
            key.map_or(Ok(T::default()), |key| {
                key.try_into().map(flip_sign).map(read)
            })
        };
        let values: Vec<T> = keys
            .iter()
            .map(value)
            .collect::<Result<_, _>>()
            .map_err(|_| exec_datafusion_err!("a decimal key has the wrong length"))?;
        let data = ArrayData::builder(data_type.clone())
            .len(keys.len())
            .add_buffer(Buffer::from_vec(values));
        Ok(make_array(data.nulls(keys.nulls().cloned()).build()?))
    }
    match data_type {
        DataType::Decimal128(..) => decimals(keys, data_type, i128::from_be_bytes),
        DataType::Decimal256(..) => decimals(keys, data_type, i256::from_be_bytes),
        DataType::Utf8View => Ok(strict_cast(
            &strict_cast(keys, &DataType::LargeUtf8)?,
            data_type,
        )?),
        _ => Ok(strict_cast(keys, data_type)?),
    }
}
