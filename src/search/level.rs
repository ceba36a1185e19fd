//! One variable of a search, and what the variables before it demand of it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Program;
use super::lists::keep_listed;
use super::unary::Unary;
use crate::formula::{Condition, Sign};
use crate::quadtree::{Comparison, RangeSet};
use crate::relation::Trie;
use crate::runtime::Context;
use crate::simd::{BitSet, Marks, Simd, retain};

/// A list this many times longer than another is searched, not scanned.
pub const LOPSIDED: usize = 32;

/// The most values of the first variable that a worker takes at once.
pub const WIDEST_MORSEL: u32 = 2048;

/// The values of the variables bound so far, by depth.
pub struct Bindings {
    pub values: Box<[u32]>,
    /// Changes whenever the depth is bound again.
    pub stamps: Box<[u64]>,
    pub steps: usize,
    pub simd: Simd,
    cancelled: Arc<AtomicBool>,
}

impl Bindings {
    pub fn new(context: &Context, depths: usize) -> Self {
        let cancelled = Arc::clone(&context.cancelled);
        Self {
            values: vec![0; depths].into(),
            stamps: vec![0; depths].into(),
            steps: 0,
            simd: context.simd,
            cancelled,
        }
    }

    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    #[inline]
    pub fn bind(&mut self, depth: usize, value: u32) {
        self.values[depth] = value;
        self.stamps[depth] += 1;
        self.steps += 1;
    }
}

/// The row of a trie that follows the variables at the depths in `path`.
#[derive(Clone)]
pub struct Operand {
    pub trie: Arc<Trie>,
    pub path: Vec<usize>,
}

impl Operand {
    #[inline(always)]
    pub fn row(&self, bound: &[u32]) -> &[u32] {
        self.trie.row(&self.path, bound)
    }
}

/// What earlier variables demand of a level's value.
#[derive(Default)]
pub struct Constraints {
    pub lists: Vec<Operand>,
    pub excluded: Vec<Operand>,
    /// The value must compare so with the variable at the depth.
    pub bounds: Vec<(Comparison, usize)>,
    pub unequal: Vec<usize>,
}

impl Constraints {
    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
            && self.excluded.is_empty()
            && self.bounds.is_empty()
            && self.unequal.is_empty()
    }

    #[inline(always)]
    pub fn shortest(&self, bound: &[u32]) -> Option<(usize, &[u32])> {
        let mut shortest = (0, self.lists.first()?.row(bound));
        for (index, operand) in self.lists.iter().enumerate().skip(1) {
            let row = operand.row(bound);
            if row.len() < shortest.1.len() {
                shortest = (index, row);
            }
        }
        Some(shortest)
    }

    /// Narrows `range` by the bounds.
    #[inline(always)]
    pub fn range(&self, bound: &[u32], range: Range<u32>) -> Range<u32> {
        self.bounds
            .iter()
            .fold(range, |Range { start, end }, &(comparison, depth)| {
                match (comparison, bound[depth]) {
                    (Comparison::Less, other) => start..end.min(other),
                    (Comparison::LessOrEqual, other) => start..end.min(other + 1),
                    (Comparison::Equal, other) => start.max(other)..end.min(other + 1),
                    (Comparison::GreaterOrEqual, other) => start.max(other)..end,
                    (Comparison::Greater, other) => start.max(other + 1)..end,
                    (Comparison::NotEqual, _) => start..end,
                }
            })
    }

    #[inline(always)]
    pub fn remove_excluded(&self, values: &mut Vec<u32>, bound: &[u32]) {
        self.excluded
            .iter()
            .for_each(|operand| keep_listed(values, operand.row(bound), Sign::Absent));
        self.unequal
            .iter()
            .for_each(|&depth| retain(values, |value| value != bound[depth]));
    }
}

/// A relation that a test looks a tuple up in.
pub enum Probe {
    Value(BitSet, usize),
    /// The row, and the depth of the value to find in it.
    Tuple(Operand, usize),
}

/// A test whose variables are depths.
pub type Check = Condition<RangeSet, Probe>;

pub fn passes(check: &Check, bound: &[u32]) -> bool {
    let found = |probe: &Probe| match probe {
        Probe::Value(set, depth) => set.contains(bound[*depth]),
        Probe::Tuple(operand, depth) => operand.row(bound).binary_search(&bound[*depth]).is_ok(),
    };
    match check {
        Check::Compare(a, comparison, b) => comparison.holds(bound[*a], bound[*b]),
        Check::In(depth, set) => set.contains(bound[*depth]),
        Check::Member(probe) => found(probe),
        Check::Absent(probe) => !found(probe),
        Check::All(parts) => parts.iter().all(|part| passes(part, bound)),
        Check::Any(parts) => parts.iter().any(|part| passes(part, bound)),
    }
}

/// One variable. Its *anchor* is the last earlier variable that it shares a relation or a test with.
///
/// ```text
/// depth    0   1   2   3        a triangle (0, 2, 3), seen from level 3:
///          a   .   b   c
///          └─stable────┤        a's row outlasts many values of b, so it is marked once
///                  └fresh       b is the anchor, and its row is probed against the marks
/// ```
///
/// A candidate is in every list of both sides, in no excluded row, within all bounds, in
/// `allowed`, and passes the checks. Every constraint is at the level of its last variable.
/// Each `weighted` operand is among the lists too. A tail has no tails, and hangs on its anchor.
#[derive(Default)]
pub struct Level {
    /// Where its value is kept in the bindings.
    pub depth: usize,
    pub size: u32,
    /// The values that can occur whatever is bound, if that is worth testing.
    pub allowed: Option<BitSet>,
    /// The same as a list, if it can be much shorter than the rows or there are none.
    pub allowed_list: Option<Vec<u32>>,
    /// The constraints from the last variable that it depends on.
    pub fresh: Constraints,
    /// The constraints from variables before that one.
    pub stable: Constraints,
    /// The last of those. The stable set holds until that depth is bound again.
    pub stable_depth: Option<usize>,
    pub checks: Vec<Check>,
    /// Sources of weights: a unary, tries that end here, and searches that sum out the
    /// variables between the first one and this one.
    pub unary: Option<Arc<Unary>>,
    pub weighted: Vec<Operand>,
    pub nested: Vec<Arc<Program>>,
    /// Variables that nothing else depends on. They are counted, not bound.
    pub tails: Vec<Level>,
    /// Its one fresh operand is a row picked by the level before it, alone.
    pub follows_one_row: bool,
    /// For its value `a`, the next two variables `b` and `c` need the rows `(a, b)`, `(a, c)`
    /// and `(b, c)` of these tries.
    pub closes: Option<[Arc<Trie>; 3]>,
}

impl Level {
    #[inline]
    pub fn has_stable_list(&self) -> bool {
        !self.stable.lists.is_empty() || self.allowed_list.is_some()
    }

    #[inline]
    pub fn has_stable_set(&self) -> bool {
        !self.stable.is_empty() || self.allowed_list.is_some()
    }

    pub fn is_weighted(&self) -> bool {
        self.unary.is_some()
            || !self.weighted.is_empty()
            || !self.nested.is_empty()
            || !self.tails.is_empty()
    }

    /// Whether its candidates are one row, or the part of it in its stable list.
    pub fn is_plain_row(&self) -> bool {
        self.follows_one_row
            && self.fresh.bounds.is_empty()
            && self.fresh.excluded.is_empty()
            && !self.is_weighted()
            && (self.has_stable_list() || (self.stable.is_empty() && self.allowed.is_none()))
    }

    /// The most memory that a worker needs for this level.
    pub fn state_bytes(&self) -> usize {
        let operands = [&self.fresh, &self.stable]
            .into_iter()
            .flat_map(|side| side.lists.iter().chain(&side.excluded));
        let longest = operands
            .map(|operand| operand.trie.longest_row)
            .chain(self.allowed_list.as_ref().map(Vec::len))
            .max();
        let marks = if self.has_stable_set() {
            Marks::bytes(self.size)
        } else {
            0
        };
        marks
            + 24 * longest
                .unwrap_or(WIDEST_MORSEL as usize)
                .min(self.size as usize)
            + self.tails.iter().map(Self::state_bytes).sum::<usize>()
    }
}
