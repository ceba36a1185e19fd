//! Vector primitives over slices, chosen at run time. Every level gives the results of `portable`.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod bitset;
mod cube;
#[cfg(target_arch = "x86_64")]
mod cube_x86;
mod decode;
#[cfg(target_arch = "x86_64")]
mod lanes;
mod marks;
mod portable;
mod retain;
mod search;
#[cfg(test)]
mod tests;
mod tier;
mod unpack;

pub use bitset::BitSet;
pub use cube::{Cube, Faces, LOW_BITS, Points, transpose};
pub use decode::decode;
pub use marks::Marks;
pub use retain::{retain, retain_from};
pub use search::{Searchable, Searches};
pub use tier::Tier;
pub use unpack::unpack_one;

use bytemuck::{cast_slice, cast_slice_mut};

use crate::quadtree::Leaf;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SimdLevel {
    Portable,
    Avx2,
    Avx512,
}

/// What a selection appends.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Selected {
    Values,
    Positions,
}

/// A level that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct Simd(SimdLevel);

/// Calls the function of this name in the module of the chosen level.
macro_rules! dispatch {
    ($simd:expr, $function:ident($($argument:expr),*)) => {
        match $simd.0 {
            // SAFETY: `Simd::up_to` yields a level only after detecting all of its features.
            #[cfg(target_arch = "x86_64")]
            SimdLevel::Avx512 => unsafe { avx512::$function($($argument),*) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            SimdLevel::Avx2 => unsafe { avx2::$function($($argument),*) },
            _ => portable::$function($($argument),*),
        }
    };
}

/// The loops that every level shares. They are compiled once for each, around that
/// level's `Signature`.
macro_rules! shared_loops {
    ($(#[$features:meta])?) => {
        $(#[$features])?
        pub fn run<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        $(#[$features])?
        pub fn keep_closing([first, second, third]: [&Tier; 3], values: &mut Vec<u32>) -> usize {
            /// Longer rows than this are kept unexamined.
            const LONGEST: usize = 48;
            const AHEAD: usize = 16;
            let (mut kept, mut steps, end) = (0, 0, first.values.len().saturating_sub(1));
            for index in 0..values.len() {
                if kept > 4 + index / 2 {
                    values.drain(kept..index);
                    return steps;
                }
                let value = values[index];
                let (span, wanted) = (first.span(value as usize), second.row(value));
                let mut may_close = span.len().max(wanted.len()) > LONGEST;
                if !may_close {
                    let signature = Signature::new(wanted);
                    steps += span.len() + wanted.len();
                    for position in span {
                        // The next values' rows follow in memory, so look ahead across them.
                        prefetch(&third.starts, first.values[end.min(position + 2 * AHEAD)] as usize);
                        prefetch(&third.values, third.starts[first.values[end.min(position + AHEAD)] as usize] as usize);
                        let row = third.row(first.values[position]);
                        may_close |= row.len() > LONGEST || signature.may_meet(row);
                    }
                }
                values[kept] = value;
                kept += usize::from(may_close);
            }
            values.truncate(kept);
            steps
        }
    };
}
use shared_loops;

impl Simd {
    pub fn best() -> Self {
        Self::up_to(SimdLevel::Avx512)
    }

    /// The best level that the processor has, not above `limit`.
    pub fn up_to(limit: SimdLevel) -> Self {
        #[cfg(target_arch = "x86_64")]
        let best = match (avx2::is_available(), avx512::is_available()) {
            (true, true) => SimdLevel::Avx512,
            (true, false) => SimdLevel::Avx2,
            (false, _) => SimdLevel::Portable,
        };
        #[cfg(not(target_arch = "x86_64"))]
        let best = SimdLevel::Portable;
        Self(best.min(limit))
    }

    /// Every level that the processor has.
    #[cfg(test)]
    pub fn available() -> impl Iterator<Item = Self> {
        let levels = [SimdLevel::Portable, SimdLevel::Avx2, SimdLevel::Avx512];
        levels
            .into_iter()
            .filter(|&level| Self::up_to(level).0 == level)
            .map(Self)
    }

    /// Runs `work` compiled for this level, as far as it is inlined.
    #[inline]
    pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
        dispatch!(self, run(work))
    }

    /// The least and greatest of `values`.
    pub fn bounds(self, values: &[u32]) -> [u32; 2] {
        self.run(
            #[inline(always)]
            || {
                // A fold over an array of two is not vectorised.
                let (mut low, mut high) = (u32::MAX, 0);
                for &value in values {
                    (low, high) = (low.min(value), high.max(value));
                }
                [low, high]
            },
        )
    }

    /// As [`Leaf::decode`].
    #[inline]
    pub fn decode_leaf(
        self,
        leaf: &Leaf,
        origin: &[u32],
        dims: &[usize],
        columns: &mut [Vec<u32>],
    ) {
        dispatch!(self, decode_leaf(leaf, origin, dims, columns));
    }

    /// Fills `out` with the numbers of `width` bits from the one at `first` on. See [`unpack_one`].
    pub fn unpack(self, bytes: &[u8], width: usize, first: usize, out: &mut [u64]) {
        dispatch!(self, unpack(bytes, width, first, out));
    }

    /// Appends `first` plus the position of each of `numbers` that is from `low` to `high`.
    pub fn find_within<T: Copy + Ord>(
        self,
        numbers: &[T],
        [low, high]: [T; 2],
        first: u32,
        out: &mut Vec<u32>,
    ) {
        let is_within = move |number: T| (low <= number) & (number <= high);
        if numbers.len() < 512 {
            let start = out.len();
            out.extend(first..first + numbers.len() as u32);
            return retain_from(out, start, |at| is_within(numbers[(at - first) as usize]));
        }
        let mut cubes = vec![Cube::EMPTY; numbers.len().div_ceil(512)];
        self.run(
            #[inline(always)]
            || {
                let within = BitSet::from_pairs(numbers, numbers, |number, _| is_within(number));
                let words: &mut [u64] = cast_slice_mut(&mut cubes);
                words
                    .iter_mut()
                    .zip(within.words())
                    .for_each(|(word, &own)| *word = own);
            },
        );
        out.extend(
            self.all_points(&cubes)
                .into_iter()
                .map(|position| first + position),
        );
    }

    /// Makes each cube the points that lie over its three faces.
    pub fn meet_faces(self, faces: &Faces, cubes: &mut [Cube]) {
        dispatch!(self, meet_faces(faces, cubes));
    }

    /// Combines each word of `cubes` with that of `others`.
    #[inline]
    pub fn combine_cubes(
        self,
        cubes: &mut [Cube],
        others: &[Cube],
        words: impl Fn(u64, u64) -> u64,
    ) {
        let (ours, theirs): (&mut [u64], &[u64]) = (cast_slice_mut(cubes), cast_slice(others));
        self.run(
            #[inline(always)]
            || {
                for (word, &other) in ours.iter_mut().zip(theirs) {
                    *word = words(*word, other);
                }
            },
        );
    }

    /// The number of points of all `cubes`.
    pub fn count_cubes(self, cubes: &[Cube]) -> u64 {
        let words: &[u64] = cast_slice(cubes);
        self.run(
            #[inline(always)]
            || words.iter().map(|word| u64::from(word.count_ones())).sum(),
        )
    }

    /// Makes `points` those of `cubes`.
    pub fn find_points(self, cubes: &[Cube], points: &mut Points) {
        dispatch!(self, find_points(cubes, points));
    }

    /// Makes `out` the next of `points`, each as 512 times the position of its cube plus its
    /// number. It stops at the end of the word with which it has `enough`.
    pub fn take_points(self, points: &mut Points, enough: usize, out: &mut Vec<u32>) {
        dispatch!(self, take_points(points, enough, out));
    }

    /// All points of `cubes`, as [`Self::take_points`] gives them.
    pub fn all_points(self, cubes: &[Cube]) -> Vec<u32> {
        let (mut points, mut all) = (Points::default(), Vec::new());
        self.find_points(cubes, &mut points);
        self.take_points(&mut points, self.count_cubes(cubes) as usize, &mut all);
        all
    }

    /// How many of `values` are in `marks`.
    #[inline]
    pub fn count_marked(self, values: &[u32], marks: &BitSet) -> usize {
        dispatch!(self, count_marked(values, marks))
    }

    /// Appends the `values` that are in `marks`.
    #[inline]
    pub fn keep_marked(self, values: &[u32], marks: &BitSet, out: &mut Vec<u32>) {
        dispatch!(self, select_marked(values, marks, Selected::Values, out));
    }

    /// Appends the positions of the `values` that are in `marks`.
    #[inline]
    pub fn find_marked(self, values: &[u32], marks: &BitSet, out: &mut Vec<u32>) {
        dispatch!(self, select_marked(values, marks, Selected::Positions, out));
    }

    /// Appends the `values`, which ascend, that are members of `marks`.
    #[inline]
    pub fn keep_members(self, values: &[u32], marks: &Marks, out: &mut Vec<u32>) {
        dispatch!(self, keep_members(values, marks, out));
    }

    /// Appends the `values`, which ascend, that are not members of `marks`.
    #[inline]
    pub fn keep_strangers(self, values: &[u32], marks: &Marks, out: &mut Vec<u32>) {
        dispatch!(self, keep_strangers(values, marks, out));
    }

    /// For each key, counts the members of `marks` in its row. Rows of more than `longest`
    /// values count zero. Returns the values read, and whether there was such a row.
    #[inline]
    pub fn count_rows(
        self,
        tier: &Tier,
        keys: &[u32],
        marks: &Marks,
        longest: usize,
        counts: &mut [u64],
        scratch: &mut Vec<u32>,
    ) -> (usize, bool) {
        dispatch!(
            self,
            count_rows(tier, keys, marks, longest, counts, scratch)
        )
    }

    /// Drops most `values` that have no `b` and `c` with `b` in their row of the first tier,
    /// and `c` both in their row of the second and in `b`'s of the third. Gives up, keeping
    /// the rest, if most have them. Returns the steps taken.
    pub fn keep_closing(self, tiers: [&Tier; 3], values: &mut Vec<u32>) -> usize {
        dispatch!(self, keep_closing(tiers, values))
    }
}

impl Searchable for u32 {
    fn lower_bounds(simd: Simd, searches: &Searches<Self>, out: &mut Vec<u32>) {
        dispatch!(simd, search_codes(searches, out));
    }
}

impl Searchable for i64 {
    fn lower_bounds(simd: Simd, searches: &Searches<Self>, out: &mut Vec<u32>) {
        dispatch!(simd, search_keys(searches, out));
    }
}

/// Asks for `values[position]` to be brought into the cache. The position may be any.
#[inline(always)]
pub fn prefetch(values: &[u32], position: usize) {
    let _address = values.as_ptr().wrapping_add(position);
    // SAFETY: every x86-64 has SSE, and a prefetch never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// Two small bitmaps of a short row, on the low and on the next bits of its values.
#[inline(always)]
fn signature_words<const WORDS: usize>(values: &[u32]) -> [[u32; WORDS]; 2] {
    let mut words = [[0; WORDS]; 2];
    for &value in values {
        for (words, part) in words.iter_mut().zip([value, value / (32 * WORDS as u32)]) {
            words[part as usize / 32 % WORDS] |= 1 << (part % 32);
        }
    }
    words
}

/// `count_rows`, with `count` for one row.
#[inline(always)]
fn count_each_row(
    tier: &Tier,
    keys: &[u32],
    longest: usize,
    counts: &mut [u64],
    mut count: impl FnMut(&[u32]) -> usize,
) -> (usize, bool) {
    let (mut steps, mut skipped) = (0, false);
    for (index, (&key, slot)) in keys.iter().zip(counts).enumerate() {
        tier.prefetch_row(keys, index);
        let mut row = tier.row(key);
        if row.len() > longest {
            (row, skipped) = (&[], true);
        }
        *slot = count(row) as u64;
        steps += row.len();
    }
    (steps, skipped)
}
