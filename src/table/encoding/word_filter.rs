//! Ruling out most words that are not in a set, for much less than a lookup.

use crate::relation::positions_where;

/// A Bloom filter with both bits of a word in one cell. About one in fifty other words passes.
#[derive(Default)]
pub struct WordFilter {
    /// Its length is a power of two.
    cells: Vec<u32>,
}

/// Spreads a word's bits over the high ones.
#[inline]
pub(super) fn mixed(word: u64) -> u64 {
    (word ^ (word >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// The cell of `word` among so many, and its bits there.
#[inline]
fn place(word: u64, cells: usize) -> (usize, u32) {
    let hash = mixed(word) >> (54 - cells.trailing_zeros());
    let bit = |shift: u32| 1 << (hash >> shift & 31);
    ((hash >> 10) as usize, bit(0) | bit(5))
}

impl WordFilter {
    /// An empty one, with room for so many words.
    pub fn for_words(count: usize) -> Self {
        Self {
            cells: vec![0; Self::bytes_for(count) / size_of::<u32>()],
        }
    }

    /// A small set gets more room, as that costs nothing while it fits the nearest cache.
    pub fn bytes_for(count: usize) -> usize {
        (64 * count)
            .clamp(64, 1 << 14)
            .max(2 * count)
            .next_power_of_two()
    }

    pub fn add(&mut self, words: &[u64]) {
        for &word in words {
            let (cell, bits) = place(word, self.cells.len());
            self.cells[cell] |= bits;
        }
    }

    /// For each of `words`, whether it may have been added.
    #[inline]
    fn tests(&self, words: &[u64]) -> impl ExactSizeIterator<Item = bool> {
        let cells = &self.cells[..];
        words.iter().map(move |&word| {
            let (cell, bits) = place(word, cells.len());
            cells[cell] & bits == bits
        })
    }

    /// The positions of the `words` that pass.
    pub fn passing(&self, words: &[u64]) -> Vec<u32> {
        let mut positions = Vec::new();
        positions_where(self.tests(words), &mut positions);
        positions
    }

    /// The share of `sample` that passes.
    pub fn share_of(&self, sample: &[u64]) -> f64 {
        self.tests(sample).filter(|&passes| passes).count() as f64 / sample.len().max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_member_passes_and_few_others_do() {
        for (len, stride) in [(0, 1), (1, 1), (300, 1), (8192, 256), (50_000, 1 << 40)] {
            let words = |first: u64, len| (first..first + len).map(|at| at * stride).collect();
            let (members, others): (Vec<u64>, Vec<u64>) = (words(0, len), words(len, 100_000));
            let mut filter = WordFilter::for_words(members.len());
            filter.add(&members);
            assert!(filter.passing(&members).into_iter().eq(0..len as u32));
            let share = filter.share_of(&others);
            assert!(share < 0.04, "{len}: {share}");
        }
    }
}
