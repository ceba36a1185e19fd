//! Numbers packed in blocks. Any one is read in constant time.

use std::ops::{Range, RangeInclusive};

use arrow::buffer::{BooleanBuffer, NullBuffer};
use bytes::Bytes;

use crate::quadtree::{Corrupt, bit_width};
use crate::simd::{Simd, unpack_one};

pub const BLOCK_ROWS: usize = 4096;
/// Zero bytes after the last block, so that wide loads stay in bounds.
pub(super) const PADDING_BYTES: usize = 16;
/// The most decimal places of floats that are stored as integers.
pub(super) const MOST_PLACES: u8 = 9;

/// A row's word is `base + step * delta`. The block holds a bit for each row that is not NULL if any
/// is, and then the deltas, in as many bits as `top` needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Block {
    pub base: u64,
    pub step: u64,
    /// The greatest delta.
    pub top: u64,
    pub has_nulls: bool,
    /// If present, the words are of integers: floats times ten to this power.
    pub places: Option<u8>,
    /// Where it starts in the data, in bytes.
    pub(super) start: usize,
}

#[derive(Debug)]
pub struct Packed {
    /// The blocks, padding, and four numbers for each block.
    pub bytes: Bytes,
    blocks: Vec<Block>,
    rows: usize,
    pub nulls: usize,
}

/// Which rows to read.
#[derive(Clone, Debug)]
pub enum Picks<'a> {
    Span(Range<u32>),
    Listed(&'a [u32]),
}

impl Picks<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Span(rows) => rows.len(),
            Self::Listed(rows) => rows.len(),
        }
    }

    #[inline]
    pub fn get(&self, at: usize) -> u32 {
        match self {
            Self::Span(rows) => rows.start + at as u32,
            Self::Listed(rows) => rows[at],
        }
    }

    /// The rows at some `positions`.
    pub fn at(&self, positions: &[u32]) -> Vec<u32> {
        match self {
            Self::Span(rows) => positions.iter().map(|at| rows.start + at).collect(),
            Self::Listed(rows) => positions.iter().map(|&at| rows[at as usize]).collect(),
        }
    }

    pub fn to_vec(&self) -> Vec<u32> {
        match self {
            Self::Span(rows) => rows.clone().collect(),
            Self::Listed(rows) => rows.to_vec(),
        }
    }
}

impl Block {
    pub(super) fn to_numbers(self) -> [u64; 4] {
        let flags =
            u64::from(self.has_nulls) | self.places.map_or(0, |places| u64::from(places) + 1) << 1;
        [self.base, self.step, self.top, flags]
    }

    fn of_numbers([base, step, top, flags]: [u64; 4], start: usize) -> Option<Self> {
        let places = (flags >> 1).checked_sub(1);
        let is_sound = step > 0
            && top.checked_mul(step)?.checked_add(base).is_some()
            && places <= Some(MOST_PLACES.into());
        is_sound.then_some(Self {
            base,
            step,
            top,
            has_nulls: flags & 1 == 1,
            places: places.map(|places| places as u8),
            start,
        })
    }

    /// The bytes of its validity bits and of its deltas.
    fn sizes(&self, rows: usize) -> [usize; 2] {
        [usize::from(self.has_nulls), bit_width(self.top)]
            .map(|width| (rows * width).div_ceil(64) * 8)
    }

    /// The deltas of the words in `words`, if there are any.
    fn deltas(&self, words: &RangeInclusive<u64>) -> Option<[u64; 2]> {
        let low = words.start().saturating_sub(self.base).div_ceil(self.step);
        let high = (words.end().checked_sub(self.base)? / self.step).min(self.top);
        (low <= high).then_some([low, high])
    }
}

/// Reads the rows of one block.
#[derive(Clone, Copy)]
struct Reader<'a> {
    block: &'a Block,
    validity: &'a [u8],
    deltas: &'a [u8],
    width: usize,
}

impl Reader<'_> {
    /// Fills `out` with the deltas of the rows at the positions `run` among `picks`.
    #[inline(always)]
    fn deltas(
        &self,
        simd: Simd,
        (picks, run): (&Picks, Range<usize>),
        out: &mut [u64],
        scratch: &mut Vec<u64>,
    ) {
        let within = |row: u32| row as usize % BLOCK_ROWS;
        let rows = match picks {
            Picks::Span(rows) => {
                return simd.unpack(
                    self.deltas,
                    self.width,
                    within(rows.start + run.start as u32),
                    out,
                );
            }
            Picks::Listed(rows) => &rows[run],
        };
        // Unpacking a row costs a fraction of picking it from the packed bits.
        let bounds = (rows.len() >= 16)
            .then(|| simd.bounds(rows))
            .filter(|[low, high]| ((high - low) as usize) < 4 * rows.len());
        let Some([low, high]) = bounds else {
            return out.iter_mut().zip(rows).for_each(|(delta, &row)| {
                *delta = unpack_one(self.deltas, self.width, within(row))
            });
        };
        scratch.resize(scratch.len().max((high - low) as usize + 1), 0);
        simd.unpack(
            self.deltas,
            self.width,
            within(low),
            &mut scratch[..=(high - low) as usize],
        );
        out.iter_mut()
            .zip(rows)
            .for_each(|(delta, &row)| *delta = scratch[(row - low) as usize]);
    }

    #[inline(always)]
    fn word(&self, delta: u64) -> u64 {
        self.block
            .base
            .wrapping_add(self.block.step.wrapping_mul(delta))
    }

    #[inline(always)]
    fn is_valid(&self, row: u32) -> bool {
        self.validity
            .get(row as usize % BLOCK_ROWS / 8)
            .is_none_or(|byte| byte >> (row % 8) & 1 == 1)
    }
}

/// The words that pass a filter, as ascending ranges, and whether NULL does.
#[derive(Clone, Debug)]
pub struct WordSet {
    pub ranges: Vec<RangeInclusive<u64>>,
    pub has_null: bool,
}

impl WordSet {
    /// Whether it holds a word, or NULL.
    pub fn contains(&self, word: Option<u64>) -> bool {
        let range = |word: u64| {
            self.ranges
                .get(self.ranges.partition_point(|words| *words.end() < word))
        };
        word.map_or(self.has_null, |word| {
            range(word).is_some_and(|words| *words.start() <= word)
        })
    }
}

impl Packed {
    pub fn read(bytes: Bytes, rows: usize) -> Result<Self, Corrupt> {
        let malformed = || Corrupt("a packed column is malformed".to_owned());
        let directory = bytes
            .len()
            .checked_sub(32 * rows.div_ceil(BLOCK_ROWS))
            .ok_or_else(malformed)?;
        let (mut blocks, mut start, mut nulls) = (Vec::new(), 0, 0);
        for (index, numbers) in bytes[directory..].chunks_exact(32).enumerate() {
            let block = Block::of_numbers(bytemuck::pod_read_unaligned(numbers), start)
                .ok_or_else(malformed)?;
            let len = BLOCK_ROWS.min(rows - index * BLOCK_ROWS);
            let [validity, deltas] = block.sizes(len);
            let bits = bytes.get(start..start + validity).ok_or_else(malformed)?;
            if block.has_nulls {
                nulls += len
                    - arrow::util::bit_chunk_iterator::UnalignedBitChunk::new(bits, 0, len)
                        .count_ones();
            }
            start += validity + deltas;
            blocks.push(block);
        }
        Some(Self {
            bytes,
            blocks,
            rows,
            nulls,
        })
        .filter(|_| start + PADDING_BYTES == directory)
        .ok_or_else(malformed)
    }

    #[inline(always)]
    fn reader(&self, row: u32) -> Reader<'_> {
        let index = row as usize / BLOCK_ROWS;
        let (block, len) = (
            &self.blocks[index],
            BLOCK_ROWS.min(self.rows - index * BLOCK_ROWS),
        );
        let (validity, deltas) = self.bytes[block.start..].split_at(block.sizes(len)[0]);
        let width = bit_width(block.top);
        Reader {
            block,
            validity,
            deltas,
            width,
        }
    }

    /// Calls `visit` on each run of `picks` in one block, with the run's positions among them.
    #[inline(always)]
    fn runs(&self, picks: &Picks, mut visit: impl FnMut(Reader, Range<usize>)) {
        let mut start = 0;
        while start < picks.len() {
            let (row, block_of) = (picks.get(start), |row: u32| row as usize / BLOCK_ROWS);
            let len = match picks {
                Picks::Span(rows) => {
                    (BLOCK_ROWS - row as usize % BLOCK_ROWS).min(rows.len() - start)
                }
                Picks::Listed(rows) => rows[start..]
                    .iter()
                    .take_while(|&&other| block_of(other) == block_of(row))
                    .count(),
            };
            visit(self.reader(row), start..start + len);
            start += len;
        }
    }

    /// The word of each row. `unscale` turns that of a float that is stored as an integer into the float's.
    pub fn words(&self, picks: &Picks, unscale: impl Fn(u64, u8) -> u64) -> Vec<u64> {
        let (simd, mut words, mut scratch) = (Simd::best(), vec![0; picks.len()], Vec::new());
        simd.run(
            #[inline(always)]
            || {
                self.runs(
                    picks,
                    #[inline(always)]
                    |reader, run| {
                        let out = &mut words[run.clone()];
                        reader.deltas(simd, (picks, run), out, &mut scratch);
                        out.iter_mut().for_each(|own| *own = reader.word(*own));
                        if let Some(places) = reader.block.places {
                            out.iter_mut()
                                .for_each(|word| *word = unscale(*word, places));
                        }
                    },
                )
            },
        );
        words
    }

    pub fn validity(&self, picks: &Picks) -> Option<NullBuffer> {
        let is_valid = |at: usize| self.reader(picks.get(at)).is_valid(picks.get(at));
        let nulls = (self.nulls > 0)
            .then(|| NullBuffer::new(BooleanBuffer::collect_bool(picks.len(), is_valid)));
        nulls.filter(|nulls| nulls.null_count() > 0)
    }

    /// Whether some of `rows` may be in `set`, by the bounds of their blocks.
    pub fn may_hold(&self, rows: Range<u64>, set: &WordSet) -> bool {
        let blocks = &self.blocks
            [rows.start as usize / BLOCK_ROWS..(rows.end as usize).div_ceil(BLOCK_ROWS)];
        blocks.iter().any(|block| {
            let after = &set.ranges[set
                .ranges
                .partition_point(|words| *words.end() < block.base)..];
            (block.has_nulls && set.has_null)
                || after
                    .first()
                    .is_some_and(|words| *words.start() <= block.base + block.top * block.step)
        })
    }

    /// The positions among `picks` of the rows that are in `set`.
    pub fn select(&self, picks: &Picks, set: &WordSet) -> Vec<u32> {
        let (simd, mut kept) = (Simd::best(), Vec::with_capacity(picks.len()));
        let (mut deltas, mut scratch) = (Vec::new(), Vec::new());
        self.runs(picks, |reader, run| {
            let block = reader.block;
            let from = set
                .ranges
                .partition_point(|words| *words.end() < block.base);
            let to = set
                .ranges
                .partition_point(|words| *words.start() <= block.base + block.top * block.step);
            let range = match (&set.ranges[from..to], block.has_nulls) {
                ([], false) => return,
                ([words], false) => match block.deltas(words) {
                    None => return,
                    Some([0, high]) if high == block.top => {
                        return kept.extend(run.start as u32..run.end as u32);
                    }
                    range => range,
                },
                _ => None,
            };
            deltas.resize(run.len(), 0);
            reader.deltas(simd, (picks, run.clone()), &mut deltas, &mut scratch);
            match range {
                Some(range) => simd.find_within(&deltas, range, run.start as u32, &mut kept),
                None => {
                    let passes = |&(at, &delta): &(usize, &u64)| {
                        set.contains(reader.is_valid(picks.get(at)).then(|| reader.word(delta)))
                    };
                    kept.extend(run.zip(&deltas).filter(passes).map(|(at, _)| at as u32));
                }
            }
        });
        kept
    }
}
