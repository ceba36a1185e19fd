//! Finding the positions of scattered integers among distinct ones.

use super::word_filter::{WordFilter, mixed};
use crate::engine::ABSENT;
use crate::relation::{gathered, positions_where};

/// Open addressing over positions. A batch is looked up in passes, so that its cache misses overlap.
#[derive(Default)]
pub struct WordIndex {
    words: Vec<u64>,
    /// Its length is a power of two, and at most a third of it is taken.
    slots: Vec<u32>,
    filter: WordFilter,
}

impl WordIndex {
    pub fn new(words: Vec<u64>) -> Self {
        let slots = vec![ABSENT; (3 * words.len()).next_power_of_two().max(2)];
        let mut filter = WordFilter::for_words(words.len());
        filter.add(&words);
        let mut index = Self {
            words,
            slots,
            filter,
        };
        for position in 0..index.words.len() {
            let slot = index.slot_for(index.words[position]);
            index.slots[slot] = position as u32;
        }
        index
    }

    #[inline]
    fn first_slot(&self, word: u64) -> usize {
        (mixed(word) >> (64 - self.slots.len().trailing_zeros())) as usize
    }

    /// The slot that holds the position of `word`, or else the free one where that would go.
    #[inline]
    fn slot_for(&self, word: u64) -> usize {
        let mut slot = self.first_slot(word);
        while self.is_another(self.slots[slot], word) {
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }

    #[inline]
    fn is_another(&self, position: u32, word: u64) -> bool {
        self.words
            .get(position as usize)
            .is_some_and(|&own| own != word)
    }

    /// The position of each of `wanted`, or [`ABSENT`].
    pub fn positions(&self, wanted: &[u64]) -> Vec<u32> {
        // Looking up a word that is not there costs five times as much as filtering it.
        const SAMPLE: usize = 64;
        let step = wanted.len() / SAMPLE + 1;
        let sample: Vec<u64> = wanted.iter().step_by(step).copied().collect();
        if self.filter.share_of(&sample) > 0.75 {
            return self.look_up(wanted);
        }
        let passing = self.filter.passing(wanted);
        let mut positions = vec![ABSENT; wanted.len()];
        for (&at, position) in passing
            .iter()
            .zip(self.look_up(&gathered(wanted, &passing)))
        {
            positions[at as usize] = position;
        }
        positions
    }

    fn look_up(&self, wanted: &[u64]) -> Vec<u32> {
        let mut positions: Vec<u32> = wanted
            .iter()
            .map(|&word| self.slots[self.first_slot(word)])
            .collect();
        let mut collided = Vec::new();
        let pairs = positions.iter().zip(wanted);
        positions_where(
            pairs.map(|(&position, &word)| self.is_another(position, word)),
            &mut collided,
        );
        for at in collided {
            positions[at as usize] = self.slots[self.slot_for(wanted[at as usize])];
        }
        positions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_binary_search() {
        let mut random = fastrand::Rng::with_seed(1);
        for (len, stride) in [
            (0, 1),
            (1, 1),
            (5000, 1),
            (5000, 1 << 40),
            (20_000, 977),
            (90_000, 3),
        ] {
            let mut words: Vec<u64> = (0..len).map(|_| random.u64(..40_000) * stride).collect();
            words.sort_unstable();
            words.dedup();
            let wanted: Vec<u64> = (0..40_000).map(|step| step * stride).collect();
            let position = |word| words.binary_search(word).map_or(ABSENT, |at| at as u32);
            let expected: Vec<u32> = wanted.iter().map(position).collect();
            assert_eq!(WordIndex::new(words).positions(&wanted), expected);
        }
    }
}
