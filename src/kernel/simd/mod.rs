//! Vector code, chosen at run time. Every level gives the results of `portable`.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod portable;
#[cfg(test)]
mod tests;

use super::BitSet;
use super::trie::Tier;
use crate::quadtree::Leaf;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SimdLevel {
    Portable,
    Avx2,
    Avx512,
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
/// level's `count_marked` and `prefetch`.
macro_rules! shared_loops {
    ($(#[$features:meta])?) => {
        $(#[$features])?
        pub fn run<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        $(#[$features])?
        pub fn count_rows(tier: &Tier, keys: &[u32], marks: &BitSet, longest: usize, counts: &mut [u64]) -> (usize, bool) {
            const AHEAD: usize = 4;
            let (mut steps, mut skipped) = (0, false);
            for (index, (&key, count)) in keys.iter().zip(counts).enumerate() {
                if let Some(&later) = keys.get(index + AHEAD) {
                    prefetch(&tier.values, tier.starts[later as usize] as usize);
                }
                let row = tier.row(key);
                if row.len() > longest {
                    skipped = true;
                } else {
                    *count = count_marked(row, marks) as u64;
                    steps += row.len();
                }
            }
            (steps, skipped)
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
        levels.into_iter().filter(|&level| Self::up_to(level).0 == level).map(Self)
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
            || values.iter().fold([u32::MAX, 0], |[low, high], &value| [low.min(value), high.max(value)]),
        )
    }

    /// As [`Leaf::decode`].
    #[inline]
    pub fn decode_leaf(self, leaf: &Leaf, origin: &[u32], dims: &[usize], columns: &mut [Vec<u32>]) {
        dispatch!(self, decode_leaf(leaf, origin, dims, columns));
    }

    /// How many of `values` are in `marks`.
    #[inline]
    pub fn count_marked(self, values: &[u32], marks: &BitSet) -> usize {
        dispatch!(self, count_marked(values, marks))
    }

    /// Appends the `values` that are in `marks`.
    #[inline]
    pub fn keep_marked(self, values: &[u32], marks: &BitSet, out: &mut Vec<u32>) {
        dispatch!(self, select_marked(values, marks, false, out));
    }

    /// Appends the positions of the `values` that are in `marks`.
    #[inline]
    pub fn find_marked(self, values: &[u32], marks: &BitSet, out: &mut Vec<u32>) {
        dispatch!(self, select_marked(values, marks, true, out));
    }

    /// For each key, counts the values of its row that are in `marks`. Rows of more than
    /// `longest` values are skipped. Returns the values read, and whether any row was skipped.
    #[inline]
    pub fn count_rows(
        self,
        tier: &Tier,
        keys: &[u32],
        marks: &BitSet,
        longest: usize,
        counts: &mut [u64],
    ) -> (usize, bool) {
        dispatch!(self, count_rows(tier, keys, marks, longest, counts))
    }
}
