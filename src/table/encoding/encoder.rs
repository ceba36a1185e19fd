//! Finding the values of Arrow arrays, and turning the arrays into coordinates.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use arrow::datatypes::{ArrowPrimitiveType, Int32Type, Int64Type};
use datafusion::common::Result;
use hashbrown::{DefaultHashBuilder, HashSet, HashTable};
use rayon::slice::ParallelSliceMut;

use super::keys::{self, KeyKind, ZERO_WORD};
use super::values::seek_bytes;
use super::word_index::WordIndex;
use super::{Key, MAX_VALUES, Values};
use crate::engine::ABSENT;
use crate::simd::Simd;

/// The least and greatest of some words. `low` exceeds `high` if there are none.
#[derive(Clone, Copy, Debug)]
pub struct KeyRange {
    low: u64,
    high: u64,
}

impl KeyRange {
    pub const EMPTY: Self = Self {
        low: u64::MAX,
        high: 0,
    };

    pub fn of_array(array: &dyn Array) -> Result<Self> {
        if array.null_count() == 0
            && let Some(range) =
                Self::of_ends::<Int64Type>(array).or_else(|| Self::of_ends::<Int32Type>(array))
        {
            return range;
        }
        let words = present_words(array)?;
        Ok(Simd::best().run(
            #[inline(always)]
            || {
                words.iter().fold(Self::EMPTY, |range, &word| {
                    range.with(Self {
                        low: word,
                        high: word,
                    })
                })
            },
        ))
    }

    /// If `array` is of type `T`, and not empty: from its least and greatest integer, which spares
    /// making a word of each.
    fn of_ends<T: ArrowPrimitiveType<Native: Ord>>(array: &dyn Array) -> Option<Result<Self>> {
        let values: &[T::Native] = array.as_primitive_opt::<T>()?.values();
        let first = *values.first()?;
        let ends = Simd::best().run(
            #[inline(always)]
            || {
                let (mut low, mut high) = (first, first);
                for &value in values {
                    (low, high) = (low.min(value), high.max(value));
                }
                [low, high]
            },
        );
        let words = keys::words(&PrimitiveArray::<T>::from_iter_values(ends));
        Some(words.map(|words| Self {
            low: words[0],
            high: words[1],
        }))
    }

    /// Of values whose keys are words.
    pub fn of_words(values: &Values) -> Self {
        match (values.keys().next(), values.keys().next_back()) {
            (Some(Key::Word(low)), Some(Key::Word(high))) => Self { low, high },
            _ => Self::EMPTY,
        }
    }

    pub fn of_span(values: &Values) -> Option<Self> {
        match *values {
            Values::Span { len: 0, .. } => Some(Self::EMPTY),
            Values::Span { first, len } => Some(Self {
                low: first,
                high: first + u64::from(len - 1),
            }),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn with(self, other: Self) -> Self {
        Self {
            low: self.low.min(other.low),
            high: self.high.max(other.high),
        }
    }

    /// Whether `count` keys fill enough of a span of `len` to index arrays by it.
    pub fn is_dense(len: u32, count: usize) -> bool {
        len as usize <= 4 * count + 1024
    }

    /// Whether a column of `count` keys that begins with `array` is likely to need no dictionary.
    pub fn looks_dense(array: &ArrayRef, count: usize) -> bool {
        let span = || {
            Self::of_array(&array.slice(0, array.len().min(256)))
                .ok()?
                .span()
        };
        KeyKind::of(array.data_type()) == Some(KeyKind::Word)
            && span().is_some_and(|span| Self::is_dense(span.len(), count))
    }

    /// The span of the range, if its words can all be numbered.
    pub fn span(self) -> Option<Values> {
        let Some(width) = self.high.checked_sub(self.low) else {
            return Some(Values::Span {
                first: ZERO_WORD,
                len: 0,
            });
        };
        // Small ids keep their own numbers, so that tables built apart line up.
        let near_zero = |zero: &u64| {
            self.low
                .checked_sub(*zero)
                .is_some_and(|gap| gap <= width / 4 + 64)
        };
        let first = [ZERO_WORD, 0]
            .into_iter()
            .find(near_zero)
            .unwrap_or(self.low);
        (self.high - first < MAX_VALUES as u64).then(|| Values::Span {
            first,
            len: (self.high - first + 1) as u32,
        })
    }
}

pub(super) fn present_words(array: &dyn Array) -> Result<Vec<u64>> {
    let words = keys::words(array)?;
    Ok(match array.nulls().filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => nulls.valid_indices().map(|row| words[row]).collect(),
        None => words,
    })
}

/// A word for each slot. It is the same for equal keys, and for NULLs, in any array of the kind.
pub fn fingerprints(array: &dyn Array, hash: impl Fn(&[u8]) -> u64) -> Result<Vec<u64>> {
    if KeyKind::of(array.data_type()) == Some(KeyKind::Word) {
        let mut words = keys::words(array)?;
        array.nulls().iter().for_each(|nulls| {
            (!nulls.inner())
                .set_indices()
                .for_each(|row| words[row] = 0)
        });
        return Ok(words);
    }
    let mut hashes = Vec::with_capacity(array.len());
    keys::for_each_bytes(array, |key| hashes.push(key.map_or(0, &hash)))?;
    Ok(hashes)
}

/// The values that occur in `arrays`. `proceed` is asked before each array, with the memory in use.
pub fn distinct_values(
    kind: KeyKind,
    arrays: &[ArrayRef],
    mut proceed: impl FnMut(usize) -> Result<()>,
) -> Result<Values> {
    if kind == KeyKind::Word {
        return Values::of_words(&distinct_words(arrays, proceed)?);
    }
    let (hasher, mut seen, mut arena) = (
        DefaultHashBuilder::default(),
        HashTable::<(usize, usize)>::new(),
        Vec::new(),
    );
    for array in arrays {
        proceed((seen.allocation_size() + arena.capacity()) * 2)?;
        keys::for_each_bytes(array, |key| {
            let Some(key) = key else { return };
            let hash = hasher.hash_one(key);
            if seen
                .find(hash, |&(start, end)| arena[start..end] == *key)
                .is_none()
            {
                arena.extend_from_slice(key);
                seen.insert_unique(
                    hash,
                    (arena.len() - key.len(), arena.len()),
                    |&(start, end)| hasher.hash_one(&arena[start..end]),
                );
            }
        })?;
    }
    // Most comparisons end within eight bytes of what all keys begin with, without a look at the arena.
    let shared = seen.iter().fold(arena.len(), |shared, &(start, end)| {
        arena[..shared]
            .iter()
            .zip(&arena[start..end])
            .take_while(|(first, own)| first == own)
            .count()
    });
    let prefix = |key: &[u8]| {
        u64::from_be_bytes(std::array::from_fn(|at| {
            key.get(shared + at).copied().unwrap_or(0)
        }))
    };
    let mut keys: Vec<(u64, &[u8])> = seen
        .into_iter()
        .map(|(start, end)| (prefix(&arena[start..end]), &arena[start..end]))
        .collect();
    keys.par_sort_unstable();
    Values::of_bytes(&keys.into_iter().map(|(_, key)| key).collect::<Vec<_>>())
}

/// In order. Words that hardly repeat are sorted as they are, as a set would only be in the way.
fn distinct_words(
    arrays: &[ArrayRef],
    mut proceed: impl FnMut(usize) -> Result<()>,
) -> Result<Vec<u64>> {
    /// So many are put in a set, to see whether they repeat.
    const TRIED: usize = 1 << 15;
    /// More than this many are never held with their repeats.
    const MOST_HELD: usize = 1 << 22;
    let is_small = arrays.iter().map(|array| array.len()).sum::<usize>() <= MOST_HELD;
    let mut seen = HashSet::new();
    let mut offered = 0;
    let mut all = Vec::new();
    for array in arrays {
        proceed(2 * (seen.allocation_size() + 8 * all.len()))?;
        let mut words = present_words(array)?;
        words.dedup();
        if is_small && offered >= TRIED && seen.len() * 8 > offered * 7 {
            all.append(&mut words);
        } else {
            offered += words.len();
            words.into_iter().for_each(|word| _ = seen.insert(word));
        }
    }
    all.extend(seen);
    sort_in_parts(&mut all, rayon::current_num_threads());
    all.dedup();
    Ok(all)
}

/// Each part has the standard library's sort, which is faster on integers than rayon's own.
fn sort_in_parts(words: &mut [u64], threads: usize) {
    if threads < 2 || words.len() < 1 << 15 {
        return words.sort_unstable();
    }
    let (low, _, high) = words.select_nth_unstable(words.len() / 2);
    rayon::join(
        || sort_in_parts(low, threads / 2),
        || sort_in_parts(high, threads / 2),
    );
}

/// Looks up the coordinates of keys.
pub struct Encoder<'a> {
    values: &'a Values,
    /// Otherwise it searches the values themselves.
    is_indexed: bool,
    by_word: WordIndex,
    by_bytes: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl<'a> Encoder<'a> {
    pub fn new(values: &'a Values) -> Self {
        Self::for_keys(values, usize::MAX)
    }

    /// Whether an index of `values` pays, for so many keys in all.
    pub fn needs_index(values: &Values, keys: usize) -> bool {
        keys >= values.len() as usize / 32
    }

    pub fn for_keys(values: &'a Values, keys: usize) -> Self {
        let mut encoder = Self {
            values,
            is_indexed: Self::needs_index(values, keys),
            by_word: WordIndex::default(),
            by_bytes: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
        };
        match values {
            _ if !encoder.is_indexed => {}
            Values::Span { .. } => {}
            Values::Words(words) => encoder.by_word = WordIndex::new(words.to_vec()),
            Values::Bytes(keys) => {
                let hash = |position: &u32| encoder.hasher.hash_one(keys.value(*position as usize));
                encoder.by_bytes.reserve(keys.len(), hash);
                for position in 0..keys.len() as u32 {
                    encoder
                        .by_bytes
                        .insert_unique(hash(&position), position, hash);
                }
            }
        }
        encoder
    }

    /// Roughly the memory that an encoder of `values` takes.
    pub fn bytes_for(values: &Values) -> usize {
        if matches!(values, Values::Span { .. }) {
            0
        } else {
            values.len() as usize * 36
        }
    }

    /// The coordinate of each slot, or [`ABSENT`] for a key that is not among the values.
    pub fn encode(&self, array: &dyn Array) -> Result<Vec<u32>> {
        let coordinates: Vec<u32> = match self.values {
            &Values::Span { first, len } => {
                let words = keys::words(array)?;
                let offset = |word: &u64| {
                    if word.wrapping_sub(first) < len.into() {
                        word.wrapping_sub(first) as u32
                    } else {
                        ABSENT
                    }
                };
                let mut coordinates = vec![0; words.len()];
                Simd::best().run(
                    #[inline(always)]
                    || {
                        coordinates
                            .iter_mut()
                            .zip(&words)
                            .for_each(|(at, word)| *at = offset(word))
                    },
                );
                coordinates
            }
            Values::Words(sorted) if !self.is_indexed => {
                let find = |word: u64| match sorted.seek(0, word) {
                    at if at < sorted.len() && sorted.get(at) == word => at as u32,
                    _ => ABSENT,
                };
                keys::words(array)?.into_iter().map(find).collect()
            }
            Values::Words(_) => self.by_word.positions(&keys::words(array)?),
            Values::Bytes(sorted) => {
                let mut coordinates = Vec::with_capacity(array.len());
                keys::for_each_bytes(array, |key| {
                    let is_at =
                        |key: &[u8], at: usize| at < sorted.len() && sorted.value(at) == key;
                    let find = |key| match self.is_indexed {
                        true => self
                            .by_bytes
                            .find(self.hasher.hash_one(key), |&at| is_at(key, at as usize))
                            .copied(),
                        false => Some(seek_bytes(sorted, 0, key))
                            .filter(|&at| is_at(key, at))
                            .map(|at| at as u32),
                    };
                    coordinates.push(key.and_then(find).unwrap_or(ABSENT));
                })?;
                coordinates
            }
        };
        Ok(with_nulls_as(self.values.len(), coordinates, array))
    }
}

/// `coordinates`, with `null` where `array` is NULL.
pub(super) fn with_nulls_as(null: u32, mut coordinates: Vec<u32>, array: &dyn Array) -> Vec<u32> {
    if let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0) {
        (!nulls.inner())
            .set_indices()
            .for_each(|row| coordinates[row] = null);
    }
    coordinates
}
