//! The sorted keys of a column or a domain. A key's position is its coordinate.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, LargeBinaryArray, UInt32Array, make_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, exec_err, internal_err};

use super::keys::{self, KeyKind};
use crate::quadtree::PackedInts;

/// The most values: two codes are left for NULL and for a value that is absent.
pub const MAX_VALUES: usize = u32::MAX as usize - 2;

#[derive(Debug)]
pub enum Values {
    /// Consecutive words, whether or not each occurs. Nothing is stored.
    Span {
        first: u64,
        len: u32,
    },
    Words(PackedInts),
    Bytes(LargeBinaryArray),
}

/// A value's key. Those of one kind sort as their values do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key<'a> {
    Word(u64),
    Bytes(&'a [u8]),
}

impl Values {
    /// The keys in order.
    pub fn keys(&self) -> impl DoubleEndedIterator<Item = Key<'_>> {
        (0..self.len() as usize).map(move |at| match self {
            Self::Span { first, .. } => Key::Word(first + at as u64),
            Self::Words(words) => Key::Word(words.get(at)),
            Self::Bytes(keys) => Key::Bytes(keys.value(at)),
        })
    }

    /// From ascending, distinct words.
    pub fn of_words(words: &[u64]) -> Result<Self> {
        check_count(words.len())?;
        Ok(Self::Words(PackedInts::new(words)))
    }

    /// From ascending, distinct keys.
    pub fn of_bytes(keys: &[&[u8]]) -> Result<Self> {
        check_count(keys.len())?;
        let mut array = LargeBinaryArray::from_iter_values(keys);
        array.shrink_to_fit();
        Ok(Self::Bytes(array))
    }

    /// The number of values, which is also the coordinate of NULL.
    pub fn len(&self) -> u32 {
        match self {
            Self::Span { len, .. } => *len,
            Self::Words(words) => words.len() as u32,
            Self::Bytes(keys) => keys.len() as u32,
        }
    }

    pub fn size_in_bytes(&self) -> usize {
        match self {
            Self::Span { .. } => size_of::<u64>() + size_of::<u32>(),
            Self::Words(words) => words.size_in_bytes(),
            Self::Bytes(keys) => keys.value_data().len() + size_of_val(keys.value_offsets()),
        }
    }

    /// Whether these can be the keys of a column of `data_type`.
    pub fn suits(&self, data_type: &DataType) -> bool {
        match self {
            Self::Bytes(keys) => {
                let fits = |length| keys.iter().flatten().all(|key| key.len() == length);
                KeyKind::of(data_type) == Some(KeyKind::Bytes)
                    && keys::fixed_length(data_type).is_none_or(fits)
            }
            _ => KeyKind::of(data_type) == Some(KeyKind::Word),
        }
    }

    /// The words, of which byte keys have none.
    pub fn to_words(&self) -> Vec<u64> {
        match self {
            Self::Span { first, len } => {
                (0..u64::from(*len)).map(|offset| first + offset).collect()
            }
            Self::Words(words) => words.to_vec(),
            Self::Bytes(_) => Vec::new(),
        }
    }

    /// The coordinates of the values equal to `value`: one, or none at the place where it would be.
    pub fn locate(&self, value: &ScalarValue) -> Result<Range<u32>> {
        let array = keys::without_dictionary(&value.to_array()?)?;
        let (position, found) = match self {
            Self::Span { first, len } => {
                let offset = keys::words(&array)?[0].checked_sub(*first);
                (
                    offset.map_or(0, |offset| offset.min((*len).into())) as usize,
                    offset.is_some_and(|offset| offset < (*len).into()),
                )
            }
            Self::Words(words) => {
                let word = keys::words(&array)?[0];
                let position = words.seek(0, word);
                (
                    position,
                    position < words.len() && words.get(position) == word,
                )
            }
            Self::Bytes(sorted) => {
                let mut place = None;
                keys::for_each_bytes(&array, |key| {
                    place = key.map(|key| {
                        let position = seek_bytes(sorted, 0, key);
                        (
                            position,
                            position < sorted.len() && sorted.value(position) == key,
                        )
                    });
                })?;
                let Some(place) = place else {
                    return internal_err!("NULL has no key");
                };
                place
            }
        };
        Ok(position as u32..position as u32 + u32::from(found))
    }

    /// The values at `coordinates`, as an array of `data_type`.
    pub fn to_array(
        &self,
        coordinates: &[u32],
        data_type: &DataType,
        has_nulls: bool,
    ) -> Result<ArrayRef> {
        let len = self.len();
        let nulls = has_nulls.then(|| {
            NullBuffer::new(BooleanBuffer::collect_bool(coordinates.len(), |row| {
                coordinates[row] < len
            }))
        });
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        if let DataType::Dictionary(key_type, value_type) = data_type {
            // One entry for each value: Arrow's kernels overflow small keys when they join long dictionaries.
            let mut distinct: Vec<u32> =
                coordinates.iter().copied().filter(|&at| at < len).collect();
            distinct.sort_unstable();
            distinct.dedup();
            let positions = coordinates
                .iter()
                .map(|at| distinct.binary_search(at).unwrap_or(0) as u32);
            let keys = cast(&UInt32Array::new(positions.collect(), nulls), key_type)?
                .to_data()
                .into_builder();
            let values = self.to_array(&distinct, value_type, false)?.to_data();
            return Ok(make_array(
                keys.data_type(data_type.clone())
                    .child_data(vec![values])
                    .build()?,
            ));
        }
        match self {
            Self::Span { first, .. } => keys::array_of_words(
                data_type,
                coordinates.iter().map(|&at| first.wrapping_add(at.into())),
                nulls,
            ),
            Self::Words(words) => {
                let word = |&at: &u32| {
                    if at < len {
                        words.get(at as usize)
                    } else {
                        keys::ZERO_WORD
                    }
                };
                keys::array_of_words(data_type, coordinates.iter().map(word), nulls)
            }
            Self::Bytes(_) if len == 0 => {
                Ok(arrow::array::new_null_array(data_type, coordinates.len()))
            }
            Self::Bytes(sorted) => {
                let positions = UInt32Array::new(
                    coordinates.iter().map(|&at| at.min(len - 1)).collect(),
                    nulls,
                );
                keys::array_of_bytes(
                    data_type,
                    arrow::compute::take(sorted, &positions, None)?.as_binary(),
                )
            }
        }
    }
}

pub(super) fn check_count(count: usize) -> Result<()> {
    if count > MAX_VALUES {
        exec_err!("a key has {count} distinct values; the limit is {MAX_VALUES}")
    } else {
        Ok(())
    }
}

/// The first position at or after `from` whose key is at least `key`, by galloping.
pub(super) fn seek_bytes(sorted: &LargeBinaryArray, from: usize, key: &[u8]) -> usize {
    crate::quadtree::gallop(from..sorted.len(), |position| sorted.value(position) < key)
}
