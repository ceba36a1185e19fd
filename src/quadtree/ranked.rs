//! A bit vector that counts its ones.

use sucds::Serializable;
use sucds::bit_vectors::BitVector;

/// Keeps a count for every word. That is twice the directory of sucds's `Rank9Sel`, but a
/// tree has few nodes, and the rank is inlined: the call took an eighth of a scan's time.
#[derive(Debug)]
pub struct RankedBits {
    bits: BitVector,
    /// The ones before each word, and then all.
    ranks: Vec<u32>,
}

impl RankedBits {
    /// Takes fewer than 2^32 ones.
    pub fn new(bits: BitVector) -> Self {
        let mut ranks = vec![0u32; bits.num_words() + 1];
        for (index, word) in bits.words().iter().enumerate() {
            ranks[index + 1] = ranks[index].saturating_add(word.count_ones());
        }
        Self { bits, ranks }
    }

    pub fn bits(&self) -> &BitVector {
        &self.bits
    }

    pub fn len(&self) -> usize {
        self.bits.len()
    }

    pub fn ones(&self) -> usize {
        self.ranks[self.ranks.len() - 1] as usize
    }

    #[inline]
    pub fn get(&self, position: usize) -> bool {
        self.bits.words()[position / 64] >> (position % 64) & 1 == 1
    }

    /// The ones before `position`, which may be the length.
    #[inline]
    pub fn rank(&self, position: usize) -> usize {
        let word = self
            .bits
            .words()
            .get(position / 64)
            .map_or(0, |word| word & ((1 << (position % 64)) - 1));
        (self.ranks[position / 64] + word.count_ones()) as usize
    }

    pub fn size_in_bytes(&self) -> usize {
        self.bits.size_in_bytes() + size_of_val(&self.ranks[..])
    }
}
