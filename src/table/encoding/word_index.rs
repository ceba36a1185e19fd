//! Finding the positions of scattered integers among distinct ones.

use super::word_filter::{WordFilter, mixed};
use crate::engine::ABSENT;
use crate::relation::{gathered, positions_where};

/// Open addressing over positions. A batch is looked up in passes, so that its cache misses overlap.
#[derive(Default)]
pub struct WordIndex {
    words: Vec<u64>,
    /// Its length is a power of two, and at most half of it is taken.
    slots: Vec<u32>,
    filter: WordFilter,
}

impl WordIndex {
    /// Of distinct `words`.
    pub fn new(words: Vec<u64>) -> Self {
        let room = words.len() + words.len() / 2;
        let mut index = Self {
            words,
            ..Self::default()
        };
        index.make_room(room);
        index.with_filter()
    }

    pub fn len(&self) -> usize {
        self.words.len()
    }

    /// How many words it can hold.
    pub fn room(&self) -> usize {
        self.slots.len() / 2
    }

    /// The most memory that it takes, with room for so many words.
    pub fn bytes_for(room: usize) -> usize {
        16 * room.next_power_of_two() + WordFilter::bytes_for(room.next_power_of_two())
    }

    /// Makes room for at least so many words, which are no fewer than it has.
    pub fn make_room(&mut self, room: usize) {
        self.slots = Vec::new();
        self.slots.resize(2 * room.next_power_of_two(), ABSENT);
        for position in 0..self.words.len() {
            let slot = self.slot_for(self.words[position]);
            self.slots[slot] = position as u32;
        }
    }

    /// Appends those of `words` that it lacks, and must have room for all. [`Self::with_filter`] must follow.
    pub fn extend(&mut self, words: &[u64]) {
        assert!(self.len() + words.len() <= self.room());
        self.words.reserve_exact(self.room() - self.len());
        // These reads wait for memory together, and leave the slots in the cache.
        let firsts: Vec<u32> = words
            .iter()
            .map(|&word| self.slots[self.first_slot(word)])
            .collect();
        for (&word, first) in words.iter().zip(firsts) {
            if self.words.get(first as usize) != Some(&word) {
                let slot = self.slot_for(word);
                if self.slots[slot] == ABSENT {
                    self.slots[slot] = self.words.len() as u32;
                    self.words.push(word);
                }
            }
        }
    }

    /// Ready for lookups.
    pub fn with_filter(mut self) -> Self {
        self.filter = WordFilter::for_words(self.len());
        self.filter.add(&self.words);
        self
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
