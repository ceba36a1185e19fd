//! A mutable set of codes.

use std::ops::Range;

use super::Simd;
use crate::quadtree::{RangeSet, ones};

/// One bit for each code below a size. The last word is always zero, and larger codes
/// read as absent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BitSet {
    words: Vec<u64>,
}

impl BitSet {
    pub fn new(size: u32) -> Self {
        Self {
            words: vec![0; Self::bytes(size) / 8],
        }
    }

    pub fn full(size: u32) -> Self {
        let mut set = Self::new(size);
        set.words[..size as usize / 64].fill(u64::MAX);
        set.words[size as usize / 64] = (1 << (size % 64)) - 1;
        set
    }

    /// The codes `i` below the length of `a` for which `present(a[i], b[i])`.
    #[inline(always)]
    pub fn from_pairs<T: Copy>(a: &[T], b: &[T], present: impl Fn(T, T) -> bool) -> Self {
        let mut set = Self::new(a.len() as u32);
        for (word, (a, b)) in set.words.iter_mut().zip(a.chunks(64).zip(b.chunks(64))) {
            let mut flags = [0u8; 64];
            flags
                .iter_mut()
                .zip(a.iter().zip(b))
                .for_each(|(flag, (&a, &b))| *flag = present(a, b).into());
            // The product gathers the low bit of each of eight bytes in its top byte.
            let pack = |bytes: &[u8; 8]| {
                u64::from_le_bytes(*bytes).wrapping_mul(0x0102_0408_1020_4080) >> 56
            };
            *word = flags
                .as_chunks()
                .0
                .iter()
                .rev()
                .fold(0, |word, bytes| word << 8 | pack(bytes));
        }
        set
    }

    /// The codes whose weight is not zero.
    pub fn support(weights: &[u64]) -> Self {
        Simd::best().run(
            #[inline(always)]
            || Self::from_pairs(weights, weights, |weight, _| weight != 0),
        )
    }

    /// The memory that a set of this size takes.
    pub fn bytes(size: u32) -> usize {
        ((size as usize).div_ceil(64) + 1) * 8
    }

    #[inline]
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    #[inline]
    pub fn contains(&self, code: u32) -> bool {
        self.words
            .get(code as usize / 64)
            .is_some_and(|word| word >> (code % 64) & 1 == 1)
    }

    #[inline]
    pub fn insert(&mut self, code: u32) {
        self.words[code as usize / 64] |= 1 << (code % 64);
    }

    pub fn len(&self) -> usize {
        Simd::best().run(
            #[inline(always)]
            || {
                self.words
                    .iter()
                    .map(|word| word.count_ones() as usize)
                    .sum()
            },
        )
    }

    pub fn is_empty(&self) -> bool {
        self.words.iter().all(|&word| word == 0)
    }

    pub fn meets(&self, other: &Self) -> bool {
        self.words
            .iter()
            .zip(&other.words)
            .any(|(ours, theirs)| ours & theirs != 0)
    }

    /// Whether `other`, of the same size, has every member.
    pub fn within(&self, other: &Self) -> bool {
        self.words
            .iter()
            .zip(&other.words)
            .all(|(ours, theirs)| ours & !theirs == 0)
    }

    pub fn intersect(&mut self, other: &Self) {
        self.words
            .iter_mut()
            .zip(&other.words)
            .for_each(|(word, other)| *word &= other);
    }

    pub fn subtract(&mut self, other: &Self) {
        self.words
            .iter_mut()
            .zip(&other.words)
            .for_each(|(word, other)| *word &= !other);
    }

    pub fn unite(&mut self, other: &Self) {
        self.words
            .iter_mut()
            .zip(&other.words)
            .for_each(|(word, other)| *word |= other);
    }

    pub fn to_vec(&self) -> Vec<u32> {
        let mut codes = Vec::with_capacity(self.len());
        self.append_range(0..u32::MAX, &mut codes);
        codes
    }

    /// Appends the members within `range`, in order.
    pub fn append_range(&self, range: Range<u32>, out: &mut Vec<u32>) {
        let end = self.words.len().min((range.end as usize).div_ceil(64));
        for index in range.start as usize / 64..end {
            let base = (index * 64) as u32;
            let from_start = u64::MAX << range.start.saturating_sub(base);
            let before_end = !u64::MAX.unbounded_shl(range.end - base);
            ones(self.words[index] & from_start & before_end).for_each(|bit| out.push(base + bit));
        }
    }

    /// Few ranges that cover the members: one at most for each word.
    pub fn outline(&self) -> RangeSet {
        let occupied = self
            .words
            .iter()
            .zip((0..=u32::MAX).step_by(64))
            .filter(|(word, _)| **word != 0);
        occupied
            .map(|(word, base)| base + word.trailing_zeros()..base + (64 - word.leading_zeros()))
            .collect()
    }
}
