//! Bands on two columns at once: overlapping intervals, dominance, places near each other.
//!
//! The first column gives each tuple a range of an index. That is cut into aligned blocks of 1, 4,
//! 16 and more rows, and each block has a copy in the order of the second column. So the rows in a
//! box are a few ranges, whose number is logarithmic however the points lie.

use super::ranges::{End, Key, Limit, Ranges};
use crate::relation::{Frame, Index, NULL_KEY, gathered, positions_where};
use crate::runtime::{Context, Lease, Outcome};
use crate::simd::{Searchable, Searches, Simd};

/// A block is this many bits wider than those of the level below.
const STEP: u32 = 2;

pub struct Boxes {
    /// The rows of the index, once for each level, sorted within that level's blocks.
    pub rows: Vec<u32>,
    /// The place of each of those in the order of the second column.
    ranks: Vec<u32>,
    levels: u32,
    len: u32,
    /// The rows whose second column is NULL. They come first, and are in no box.
    nulls: u32,
    /// Each with the values of its column, by rank.
    limits: Vec<(Limit, Vec<i64>)>,
    lease: Lease,
}

impl Boxes {
    /// For ranges of up to `longest` rows, and a second column `band`. `None` if memory is short.
    pub fn new(
        context: &Context,
        index: &Index,
        band: usize,
        longest: usize,
    ) -> Outcome<Option<Self>> {
        let (len, levels) = (index.len(), longest.max(1).ilog2() / STEP + 1);
        let all = len * levels as usize;
        let bytes = 8 * all + 16 * len;
        if all >= 1 << 31
            || context
                .pool
                .available()
                .is_some_and(|free| 4 * bytes > free)
        {
            return Ok(None);
        }
        let lease = context.lease(bytes)?;
        let mut order: Vec<(i64, u32)> = index.bands[band].iter().copied().zip(0..).collect();
        order.sort_unstable_by_key(|pair| pair.0);
        let (mut rows, mut ranks) = (vec![0; all], vec![0; all]);
        let copies = rows
            .chunks_mut(len.max(1))
            .zip(ranks.chunks_mut(len.max(1)));
        context.map(
            context.threads_for(len),
            copies.zip(0u32..),
            |((rows, ranks), level)| {
                let mut next: Vec<u32> = (0..len as u32).step_by(1 << (STEP * level)).collect();
                for (&(_, row), rank) in order.iter().zip(0..) {
                    let place = &mut next[(row >> (STEP * level)) as usize];
                    (rows[*place as usize], ranks[*place as usize]) = (row, rank);
                    *place += 1;
                }
                Ok(())
            },
        )?;
        Ok(Some(Self {
            rows,
            ranks,
            levels,
            len: len as u32,
            nulls: order.partition_point(|pair| pair.0 == NULL_KEY) as u32,
            limits: Vec::new(),
            lease,
        }))
    }

    /// Takes a limit on a column that ascends with the second, as that itself does. Returns whether it did.
    pub fn add(&mut self, limit: Limit) -> bool {
        let Key::Band(_, index, band) = &limit.own else {
            return false;
        };
        let mut values = vec![0; self.len as usize];
        // In the first level, each row is in its own place.
        for (&rank, &value) in self.ranks.iter().zip(&index.bands[*band]) {
            values[rank as usize] = value;
        }
        let present = &values[self.nulls as usize..];
        // The sort's memory serves the first two.
        let fits = present.is_sorted()
            && present.first() != Some(&NULL_KEY)
            && (self.limits.len() < 2
                || self
                    .lease
                    .resize(self.lease.bytes() + 8 * values.len())
                    .is_ok());
        self.limits.extend(fits.then_some((limit, values)));
        fits
    }

    pub fn limits(&self) -> impl Iterator<Item = &Limit> {
        self.limits.iter().map(|(limit, _)| limit)
    }

    /// About how many pieces a range is cut into.
    pub fn pieces(&self) -> usize {
        3 * self.levels as usize
    }

    /// Replaces the range of each tuple by the ranges of [`Self::rows`] that lie in its box.
    pub fn cut(&self, simd: Simd, frame: &Frame, ranges: &mut Ranges) {
        /// The pieces of so many tuples stay in the cache.
        const TUPLES: usize = 256;
        let [lows, highs] = self.wanted_ranks(simd, frame);
        let whole = std::mem::take(ranges);
        let mut pieces = Ranges::default();
        for first in (0..frame.len).step_by(TUPLES) {
            for column in [&mut pieces.starts, &mut pieces.ends, &mut pieces.tuples] {
                column.clear();
            }
            for tuple in
                (first..frame.len.min(first + TUPLES)).filter(|&own| lows[own] < highs[own])
            {
                self.push_blocks(whole.starts[tuple], whole.ends[tuple], &mut pieces);
                pieces.tuples.resize(pieces.starts.len(), tuple as u32);
            }
            self.keep_wanted(simd, &pieces, [&lows, &highs], ranges);
        }
    }

    /// For each tuple: the first rank that its limits allow, and the first beyond.
    fn wanted_ranks(&self, simd: Simd, frame: &Frame) -> [Vec<u32>; 2] {
        let mut bounds = [self.nulls, self.len].map(|rank| vec![rank; frame.len]);
        for (limit, values) in &self.limits {
            let (keys, [starts, ends]) = (limit.first_keys_beyond(frame), &bounds);
            let mut found = Vec::new();
            i64::lower_bounds(
                simd,
                &Searches {
                    values,
                    keys: &keys,
                    starts,
                    ends,
                },
                &mut found,
            );
            bounds[usize::from(limit.end == End::Upper)] = found;
        }
        bounds
    }

    /// Appends the largest blocks that make up a range.
    #[inline]
    fn push_blocks(&self, mut start: u32, mut end: u32, pieces: &mut Ranges) {
        let mut level = 0;
        while start < end {
            let width = 1 << (STEP * level);
            let is_top = level + 1 == self.levels;
            let is_aligned = |row: u32| !is_top && (row >> (STEP * level)).trailing_zeros() >= STEP;
            let mut push = |row: u32| {
                pieces.starts.push(level * self.len + row);
                pieces.ends.push(level * self.len + row + width);
            };
            while start < end && !is_aligned(start) {
                push(start);
                start += width;
            }
            while start < end && !is_aligned(end) {
                end -= width;
                push(end);
            }
            level += 1;
        }
    }

    /// Appends to `out` the part of each piece whose ranks are wanted, unless that is empty.
    fn keep_wanted(
        &self,
        simd: Simd,
        pieces: &Ranges,
        [lows, highs]: [&[u32]; 2],
        out: &mut Ranges,
    ) {
        let search = |keys: &[u32], starts: &[u32], ends: &[u32], found: &mut Vec<u32>| {
            u32::lower_bounds(
                simd,
                &Searches {
                    values: &self.ranks,
                    keys,
                    starts,
                    ends,
                },
                found,
            )
        };
        let has_limit = |end: End| self.limits().any(|limit| limit.end == end);
        let (mut starts, mut kept) = (Vec::new(), Vec::new());
        match has_limit(End::Lower) || self.nulls > 0 {
            true => search(
                &gathered(lows, &pieces.tuples),
                &pieces.starts,
                &pieces.ends,
                &mut starts,
            ),
            false => starts.clone_from(&pieces.starts),
        }
        let highs = gathered(highs, &pieces.tuples);
        let has_rows = |((&start, &end), &high): ((&u32, &u32), &u32)| {
            (start < end) & (self.ranks[start.min(end - 1) as usize] < high)
        };
        positions_where(
            starts.iter().zip(&pieces.ends).zip(&highs).map(has_rows),
            &mut kept,
        );
        let [starts, ends, tuples] =
            [&starts, &pieces.ends, &pieces.tuples].map(|own| gathered(own, &kept));
        let mut found = Vec::new();
        match has_limit(End::Upper) {
            true => search(&gathered(&highs, &kept), &starts, &ends, &mut found),
            false => found = ends,
        }
        out.starts.extend(starts);
        out.ends.extend(found);
        out.tuples.extend(tuples);
    }
}
