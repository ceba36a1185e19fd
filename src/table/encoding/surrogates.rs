//! Numbering words as they come, for keys that are only matched with each other.

use arrow::array::{Array, ArrayRef};
use datafusion::common::Result;

use super::encoder::{present_words, with_nulls_as};
use super::word_index::WordIndex;
use super::{Values, keys, values::check_count};

/// Dense numbers that are equal where their words are, but neither sort like them nor lead back to them.
/// They take one hash table, where a dictionary takes a set, a sort and an index.
pub struct Surrogates(WordIndex);

impl Surrogates {
    /// For the words in `arrays`. `proceed` is asked with the memory that the next one needs.
    /// Unless memory `is_limited`, room is made ahead for the words that are expected.
    pub fn of(
        arrays: &[ArrayRef],
        is_limited: bool,
        mut proceed: impl FnMut(usize) -> Result<()>,
    ) -> Result<Self> {
        // The first rows say little of how often words repeat.
        let most_growth = if is_limited { 1 } else { 8 };
        let rows: usize = arrays.iter().map(|array| array.len()).sum();
        let (mut index, mut read) = (WordIndex::new(Vec::new()), 0);
        for array in arrays {
            let mut words = present_words(array)?;
            words.dedup();
            read += array.len();
            let needed = index.len() + words.len();
            check_count(needed)?;
            if needed > index.room() {
                let expected = (needed as f64 * rows as f64 / read as f64) as usize;
                let room = expected.clamp(needed, most_growth * needed);
                proceed(WordIndex::bytes_for(room))?;
                index.make_room(room);
            }
            proceed(WordIndex::bytes_for(index.room()))?;
            index.extend(&words);
        }
        Ok(Self(index.with_filter()))
    }

    /// The numbers themselves.
    pub fn values(&self) -> Values {
        Values::Span {
            first: 0,
            len: self.0.len() as u32,
        }
    }

    /// As [`Encoder::encode`](super::Encoder::encode).
    pub fn encode(&self, array: &dyn Array) -> Result<Vec<u32>> {
        let numbers = self.0.positions(&keys::words(array)?);
        Ok(with_nulls_as(self.0.len() as u32, numbers, array))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::sync::Arc;

    use arrow::array::Int64Array;

    use super::*;
    use crate::engine::ABSENT;

    #[test]
    fn each_word_has_a_number_of_its_own() {
        let mut random = fastrand::Rng::with_seed(1);
        for (arrays, values) in [(0, 1), (1, 1), (40, 30), (40, 1 << 20)] {
            let mut draw = || -> Vec<Option<i64>> {
                let mut word = || (random.u8(..9) > 0).then(|| random.i64(-values..values) << 33);
                (0..1000).map(|_| word()).collect()
            };
            let (known, others): (Vec<_>, _) = ((0..arrays).map(|_| draw()).collect(), draw());
            let mut model = HashMap::new();
            for &word in known.iter().flatten().flatten() {
                let next = model.len() as u32;
                model.entry(word).or_insert(next);
            }
            let array = |words: &Vec<_>| Arc::new(Int64Array::from(words.clone())) as ArrayRef;
            let arrays: Vec<ArrayRef> = known.iter().map(array).collect();
            let surrogates = Surrogates::of(&arrays, false, |_| Ok(())).unwrap();
            for words in known.iter().chain([&others]) {
                let number = |word: &Option<i64>| match word {
                    Some(word) => model.get(word).copied().unwrap_or(ABSENT),
                    None => model.len() as u32,
                };
                let expected: Vec<u32> = words.iter().map(number).collect();
                assert_eq!(surrogates.encode(&array(words)).unwrap(), expected);
            }
        }
    }
}
