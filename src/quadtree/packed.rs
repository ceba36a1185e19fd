//! Ascending integers with constant-time access.

use std::io::Write;

use bytes::Bytes;
use sucds::Serializable;
use sucds::bit_vectors::BitVector;

use super::{Corrupt, bit_width, push_bits};

pub(super) const BLOCK: usize = 64;

/// An ascending sequence, each value packed as its distance from the first of its block.
///
/// A block of 64 values of `w` bits is exactly `w` words, so the width is the
/// difference of two block positions and is not stored.
#[derive(Debug)]
pub struct PackedInts {
    len: usize,
    /// For each block, its first word in `bits` and its first value. Then the word count.
    blocks: BitVector,
    /// The distances, then two zero words, so that a read never needs a branch.
    bits: BitVector,
}

impl PackedInts {
    pub fn new(values: &[u64]) -> Self {
        let (mut blocks, mut bits) = (BitVector::new(), BitVector::new());
        for block in values.chunks(BLOCK) {
            push_bits(&mut blocks, bits.num_words() as u64, 64);
            push_bits(&mut blocks, block[0], 64);
            pack_block(block).for_each(|word| push_bits(&mut bits, word, 64));
        }
        push_bits(&mut blocks, bits.num_words() as u64, 64);
        (0..2).for_each(|_| push_bits(&mut bits, 0, 64));
        blocks.shrink_to_fit();
        bits.shrink_to_fit();
        Self {
            len: values.len(),
            blocks,
            bits,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, index: usize) -> u64 {
        let (base, width, words) = self.block(index / BLOCK);
        base.wrapping_add(field(words, index % BLOCK * width, width))
    }

    /// How far the next value lies above each of those at `indices`. It is quick if most are adjacent.
    pub fn gaps(&self, indices: &[u32]) -> Vec<u64> {
        let (mut gaps, mut values) = (Vec::with_capacity(indices.len()), [0; BLOCK + 1]);
        for run in indices.chunk_by(|a, b| *a as usize / BLOCK == *b as usize / BLOCK) {
            let block = run[0] as usize / BLOCK;
            self.unpack(block, values.first_chunk_mut().expect("a block fits"));
            values[BLOCK] = self.get((self.len - 1).min((block + 1) * BLOCK));
            let gap = |at: usize| values[at + 1].wrapping_sub(values[at]);
            gaps.extend(run.iter().map(|&index| gap(index as usize % BLOCK)));
        }
        gaps
    }

    pub fn to_vec(&self) -> Vec<u64> {
        let mut values = vec![0; self.len.next_multiple_of(BLOCK)];
        values
            .as_chunks_mut()
            .0
            .iter_mut()
            .enumerate()
            .for_each(|(block, out)| self.unpack(block, out));
        values.truncate(self.len);
        values
    }

    /// Gives the positions, in the ascending `wanted` and in this sequence, of each value that
    /// is in both. Blocks that hold no wanted value are not read.
    pub fn find_all(&self, wanted: &[u64], mut found: impl FnMut(usize, usize)) {
        /// For fewer values than this, a block is searched where it is.
        const WORTH_UNPACKING: usize = 4;
        let (blocks, first_of) = (self.len.div_ceil(BLOCK), |block: usize| {
            self.blocks.words()[2 * block + 1]
        });
        let (mut block, mut next, mut unpacked) = (0, 0, [0; BLOCK]);
        while next < wanted.len() && block < blocks {
            block = gallop(block + 1..blocks, |later| first_of(later) <= wanted[next]) - 1;
            let end = if block + 1 < blocks {
                gallop(next..wanted.len(), |at| wanted[at] < first_of(block + 1))
            } else {
                wanted.len()
            };
            let (start, len) = (block * BLOCK, BLOCK.min(self.len - block * BLOCK));
            if end - next < WORTH_UNPACKING {
                search_block(
                    wanted,
                    next..end,
                    |at| self.get(start + at.min(len - 1)),
                    |index, at| found(index, start + at.min(len - 1)),
                );
            } else {
                self.unpack(block, &mut unpacked);
                let last = unpacked[len - 1];
                unpacked[len..].fill(last);
                search_block(
                    wanted,
                    next..end,
                    |at| unpacked[at % BLOCK],
                    |index, at| found(index, start + at.min(len - 1)),
                );
            }
            (block, next) = (block + 1, end);
        }
    }

    #[inline]
    fn unpack(&self, block: usize, out: &mut [u64; BLOCK]) {
        let (base, width, words) = self.block(block);
        // A field of up to 57 bits lies within the eight bytes from its first.
        if width > 57 {
            return out.iter_mut().enumerate().for_each(|(index, value)| {
                *value = base.wrapping_add(field(words, index * width, width))
            });
        }
        let (mut padded, mask) = ([0u64; BLOCK + 1], (1 << width) - 1);
        padded[..width].copy_from_slice(&words[..width]);
        let bytes: &[u8] = bytemuck::cast_slice(&padded);
        for (index, value) in out.iter_mut().enumerate() {
            let window = bytes[index * width / 8 % (8 * BLOCK)..][..8]
                .try_into()
                .expect("eight bytes");
            *value = base.wrapping_add(u64::from_le_bytes(window) >> (index * width % 8) & mask);
        }
    }

    /// The first index at or after `from` whose value is at least `value`.
    #[inline]
    pub fn seek(&self, from: usize, value: u64) -> usize {
        gallop(from..self.len, |index| self.get(index) < value)
    }

    pub fn size_in_bytes(&self) -> usize {
        size_of::<u64>() + self.blocks.size_in_bytes() + self.bits.size_in_bytes()
    }

    pub fn write(&self, out: &mut impl Write) -> sucds::Result<()> {
        self.len.serialize_into(&mut *out)?;
        self.blocks.serialize_into(&mut *out)?;
        self.bits.serialize_into(out).map(drop)
    }

    /// Opens a sequence without copying it, and checks that it rises by at least `step`.
    pub fn read(bytes: &mut Bytes, step: u64) -> Result<Self, Corrupt> {
        let packed = Self::open(bytes)?;
        let mut unpacked = [0; BLOCK];
        let rises = |block: usize| {
            packed.unpack(block, &mut unpacked);
            let values = &unpacked[..BLOCK.min(packed.len - block * BLOCK)];
            values.is_sorted_by(|a, b| b.checked_sub(*a) >= Some(step))
                && packed.rises((block * BLOCK).saturating_sub(1)..block * BLOCK, step)
        };
        Corrupt::unless(
            (0..packed.len.div_ceil(BLOCK)).all(rises),
            "a packed sequence is out of order",
        )?;
        Ok(packed)
    }

    /// Whether each value at `indices` is at least `step` below the next.
    pub fn rises(&self, mut indices: std::ops::Range<usize>, step: u64) -> bool {
        indices.all(|index| self.get(index + 1).checked_sub(self.get(index)) >= Some(step))
    }

    /// Opens a sequence whose values can be read, but may not ascend.
    pub fn open(bytes: &mut Bytes) -> Result<Self, Corrupt> {
        let len = usize::deserialize_from_bytes(bytes)?;
        let blocks = BitVector::deserialize_from_bytes(bytes)?;
        let bits = BitVector::deserialize_from_bytes(bytes)?;
        let positions = || blocks.words().iter().step_by(2).copied();
        let sound = blocks.num_words() == len.div_ceil(BLOCK) * 2 + 1
            && positions()
                .zip(positions().skip(1))
                .all(|(a, b)| a <= b && b - a <= 64)
            && positions().next_back().and_then(|end| end.checked_add(2))
                == Some(bits.num_words() as u64);
        Corrupt::unless(sound, "a packed sequence has a bad directory")?;
        Ok(Self { len, blocks, bits })
    }

    /// A block's first value, its width and its words.
    #[inline]
    fn block(&self, block: usize) -> (u64, usize, &[u64]) {
        let header = &self.blocks.words()[block * 2..block * 2 + 3];
        (
            header[1],
            (header[2] - header[0]) as usize,
            &self.bits.words()[header[0] as usize..],
        )
    }
}

/// The words that hold the distances of a block's values from its first.
pub(super) fn pack_block(block: &[u64]) -> impl Iterator<Item = u64> + use<> {
    let (width, mut words) = (bit_width(block[block.len() - 1] - block[0]), [0; BLOCK + 1]);
    for (index, value) in block.iter().enumerate() {
        let shifted = u128::from(value - block[0]) << (index * width % 64);
        words[index * width / 64] |= shifted as u64;
        words[index * width / 64 + 1] |= (shifted >> 64) as u64;
    }
    words.into_iter().take(width)
}

/// Looks for some of `wanted` in a block. The searches have no branch, so they overlap.
#[inline(always)]
fn search_block(
    wanted: &[u64],
    indices: std::ops::Range<usize>,
    value_at: impl Fn(usize) -> u64,
    mut found: impl FnMut(usize, usize),
) {
    for index in indices {
        let halve = |at: usize, half: usize| {
            std::hint::select_unpredictable(value_at(at + half) <= wanted[index], at + half, at)
        };
        let at = [32, 16, 8, 4, 2, 1].into_iter().fold(0, halve);
        if value_at(at) == wanted[index] {
            found(index, at);
        }
    }
}

#[inline]
fn field(words: &[u64], position: usize, width: usize) -> u64 {
    let pair = &words[position / 64..position / 64 + 2];
    let window = ((u128::from(pair[1]) << 64 | u128::from(pair[0])) >> (position % 64)) as u64;
    window & !u64::MAX.unbounded_shl(width as u32)
}

/// The first index of `range` that is not `before` some point, at a cost logarithmic in
/// its distance from the start.
#[inline]
pub fn gallop(range: std::ops::Range<usize>, before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high, mut stride) = (range.start, range.start, 1);
    while high < range.end && before(high) {
        low = high + 1;
        high += stride;
        stride *= 2;
    }
    high = high.min(range.end);
    while low < high {
        let middle = low.midpoint(high);
        if before(middle) {
            low = middle + 1
        } else {
            high = middle
        }
    }
    low
}
