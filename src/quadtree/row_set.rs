//! Sets of row numbers whose versions share what they have in common.

use std::ops::Range;
use std::sync::Arc;

use super::ones;

const CHUNK_WORDS: usize = 512;
const CHUNK_ROWS: usize = 64 * CHUNK_WORDS;

/// A bitmap in chunks. A change to a clone copies only the chunks that it touches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RowSet {
    chunks: Vec<Option<Arc<[u64; CHUNK_WORDS]>>>,
    len: usize,
}

impl RowSet {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        match self.chunks.get(index / CHUNK_WORDS) {
            Some(Some(chunk)) => chunk[index % CHUNK_WORDS],
            _ => 0,
        }
    }

    #[inline]
    pub fn contains(&self, row: u32) -> bool {
        self.word(row as usize / 64) >> (row % 64) & 1 == 1
    }

    /// Returns whether the row is new.
    pub fn insert(&mut self, row: u32) -> bool {
        let is_new = !self.contains(row);
        if is_new {
            self.insert_word(row as usize / 64, 1 << (row % 64));
        }
        is_new
    }

    /// Adds the rows from `64 * index` on that have a bit in `rows`.
    pub fn insert_word(&mut self, index: usize, rows: u64) {
        let new = rows & !self.word(index);
        if new != 0 {
            self.chunks
                .resize(self.chunks.len().max(index / CHUNK_WORDS + 1), None);
            let chunk = self.chunks[index / CHUNK_WORDS].get_or_insert_with(|| Arc::new([0; _]));
            Arc::make_mut(chunk)[index % CHUNK_WORDS] |= new;
            self.len += new.count_ones() as usize;
        }
    }

    /// How many of `rows` it lacks.
    #[inline]
    pub fn count_absent(&self, rows: Range<u64>) -> u64 {
        let in_word = |index: u64| {
            let below =
                |row: u64| !u64::MAX.unbounded_shl(row.saturating_sub(64 * index).min(64) as u32);
            (!self.word(index as usize) & below(rows.end) & !below(rows.start)).count_ones()
        };
        (rows.start / 64..rows.end.div_ceil(64))
            .map(|index| u64::from(in_word(index)))
            .sum()
    }

    /// The rows that an `earlier` version of it lacks, in order.
    pub fn since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = u32> {
        let changed =
            (0..self.chunks.len()).filter(|&at| match (&self.chunks[at], earlier.chunks.get(at)) {
                (Some(ours), Some(Some(theirs))) => !Arc::ptr_eq(ours, theirs),
                (ours, _) => ours.is_some(),
            });
        let words = changed.flat_map(|chunk| chunk * CHUNK_WORDS..(chunk + 1) * CHUNK_WORDS);
        words.flat_map(|index| {
            ones(self.word(index) & !earlier.word(index)).map(move |bit| 64 * index as u32 + bit)
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        self.chunks.iter().flatten().count() * CHUNK_ROWS / 8
    }
}
