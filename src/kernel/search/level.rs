//! One variable of a search: finding its candidates and their weights.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::lists::{count_listed, gallop, keep_listed, trim};
use super::plan::{Morsel, Plan};
use super::sink::SparseSums;
use super::stable::StableSet;
use super::{Progress, Search};
use crate::kernel::rows::{retain, saturating_sum};
use crate::kernel::trie::Trie;
use crate::kernel::unary::Unary;
use crate::kernel::{BitSet, Condition, Context, MAX_VARS, Outcome, Simd};
use crate::quadtree::{Comparison, RangeSet};

/// A list this many times longer than another is searched, not scanned.
pub const LOPSIDED: usize = 32;

/// The values of the variables bound so far, by depth.
pub struct Bindings {
    pub values: [u32; MAX_VARS],
    /// Changes whenever the depth is bound again.
    pub stamps: [u64; MAX_VARS],
    pub steps: usize,
    simd: Simd,
    cancelled: Arc<AtomicBool>,
}

impl Bindings {
    pub fn new(context: &Context) -> Self {
        let cancelled = Arc::clone(&context.cancelled);
        Self { values: [0; MAX_VARS], stamps: [0; MAX_VARS], steps: 0, simd: context.simd, cancelled }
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
        self.lists.is_empty() && self.excluded.is_empty() && self.bounds.is_empty() && self.unequal.is_empty()
    }

    #[inline(always)]
    pub fn shortest(&self, bound: &[u32]) -> Option<(usize, &[u32])> {
        self.lists.iter().map(|operand| operand.row(bound)).enumerate().min_by_key(|(_, list)| list.len())
    }

    /// Narrows `range` by the bounds.
    #[inline(always)]
    pub fn range(&self, bound: &[u32], range: Range<u32>) -> Range<u32> {
        self.bounds.iter().fold(range, |Range { start, end }, &(comparison, depth)| match (comparison, bound[depth]) {
            (Comparison::Less, other) => start..end.min(other),
            (Comparison::LessOrEqual, other) => start..end.min(other + 1),
            (Comparison::Equal, other) => start.max(other)..end.min(other + 1),
            (Comparison::GreaterOrEqual, other) => start.max(other)..end,
            (Comparison::Greater, other) => start.max(other + 1)..end,
            (Comparison::NotEqual, _) => start..end,
        })
    }

    #[inline(always)]
    pub fn remove_excluded(&self, values: &mut Vec<u32>, bound: &[u32]) {
        self.excluded.iter().for_each(|operand| keep_listed(values, operand.row(bound), false));
        self.unequal.iter().for_each(|&depth| retain(values, |value| value != bound[depth]));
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

fn passes(check: &Check, bound: &[u32]) -> bool {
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
    pub stable_depth: Option<usize>,
    pub checks: Vec<Check>,
    /// Sources of weights: a unary, tries that end here, and searches that sum out the
    /// variables between the first one and this one.
    pub unary: Option<Arc<Unary>>,
    pub weighted: Vec<Operand>,
    pub nested: Vec<Arc<Plan>>,
    /// Variables that nothing else depends on. They are counted, not bound.
    pub tails: Vec<Level>,
    /// Its one fresh operand is a row picked by the level before it, alone.
    pub follows_one_row: bool,
}

impl Level {
    #[inline]
    pub fn has_stable_list(&self) -> bool {
        !self.stable.lists.is_empty() || self.allowed_list.is_some()
    }

    #[inline]
    fn has_stable_set(&self) -> bool {
        !self.stable.is_empty() || self.allowed_list.is_some()
    }

    fn is_weighted(&self) -> bool {
        self.unary.is_some() || !self.weighted.is_empty() || !self.nested.is_empty() || !self.tails.is_empty()
    }

    /// The most memory that a worker needs for this level.
    pub fn state_bytes(&self) -> usize {
        let operands = [&self.fresh, &self.stable].into_iter().flat_map(|side| side.lists.iter().chain(&side.excluded));
        let longest =
            operands.map(|operand| operand.trie.longest_row).chain(self.allowed_list.as_ref().map(Vec::len)).max();
        let marks = if self.has_stable_set() { BitSet::bytes(self.size) } else { 0 };
        marks
            + 24 * longest.unwrap_or(Morsel::WIDEST as usize).min(self.size as usize)
            + self.tails.iter().map(Self::state_bytes).sum::<usize>()
    }
}

/// A search for the weight of each value of a level, given the first variable.
struct Nested {
    search: Search,
    sums: SparseSums,
    stamp: u64,
}

impl Nested {
    fn refresh(&mut self, bindings: &mut Bindings) {
        if std::mem::replace(&mut self.stamp, bindings.stamps[0]) == bindings.stamps[0] {
            return;
        }
        self.sums.clear();
        self.search.start(Morsel::of_value(bindings.values[0]));
        loop {
            let progress = self.search.advance(&mut self.sums);
            bindings.steps += std::mem::take(&mut self.search.bindings.steps);
            if progress == Progress::Done || bindings.cancelled.load(Relaxed) {
                break;
            }
        }
    }
}

/// One worker's candidates for a level.
pub struct LevelState {
    pub values: Vec<u32>,
    /// One for each value, or empty if all are one.
    pub weights: Vec<u64>,
    /// The weight of the earlier bindings.
    pub scale: u64,
    pub next: usize,
    counts: Vec<u64>,
    stable: StableSet,
    nested: Vec<Nested>,
    tails: Vec<LevelState>,
    /// Rises when this level turns out to have no candidates, and falls when it has.
    barren: i32,
}

/// Finds the candidates of `levels[0]` that lie `within` a range, with their weights.
#[inline]
pub fn open(levels: &[Level], states: &mut [LevelState], bindings: &mut Bindings, within: Range<u32>, scale: u64) {
    let (level, [state, later @ ..]) = (&levels[0], states) else { return };
    (state.scale, state.next) = (scale, 0);
    state.find_candidates(level, bindings, within);
    state.note_barren(usize::from(state.values.is_empty()), usize::from(!state.values.is_empty()));
    // Where most candidates lead nowhere, it is cheaper to find that out for all at once.
    if let (Some(next), Some(next_state)) = (levels.get(1), later.first_mut())
        && next_state.barren > 0
        && next.has_stable_list()
        && next_state.count_following(next, bindings, &state.values, &mut state.counts, false)
    {
        let (mut counts, before) = (state.counts.iter(), state.values.len());
        retain(&mut state.values, |_| counts.next() != Some(&0));
        next_state.note_barren(before - state.values.len(), 0);
    }
    if level.is_weighted() {
        state.weigh(level, bindings);
    }
}

impl LevelState {
    pub fn new(context: &Context, level: &Level) -> Outcome<Self> {
        let nested = |plan: &Arc<Plan>| {
            let sums = SparseSums::new(context, plan.output[1], level.size)?;
            Ok(Nested { search: Search::new(context, Arc::clone(plan))?, sums, stamp: 0 })
        };
        Ok(Self {
            values: Vec::new(),
            weights: Vec::new(),
            scale: 1,
            next: 0,
            counts: Vec::new(),
            stable: StableSet::new(level),
            nested: level.nested.iter().map(nested).collect::<Outcome<_>>()?,
            tails: level.tails.iter().map(|tail| Self::new(context, tail)).collect::<Outcome<_>>()?,
            barren: 0,
        })
    }

    #[inline]
    fn note_barren(&mut self, empty: usize, fertile: usize) {
        self.barren = (self.barren + empty.min(256) as i32 - 2 * fertile as i32).clamp(-256, 256);
    }

    #[inline]
    fn find_candidates(&mut self, level: &Level, bindings: &mut Bindings, within: Range<u32>) {
        let Self { values, stable, .. } = self;
        values.clear();
        let range = level.fresh.range(&bindings.values, level.stable.range(&bindings.values, within));
        let fresh = level.fresh.shortest(&bindings.values).map(|(index, list)| (index, trim(list, &range)));
        if range.is_empty() || fresh.is_some_and(|(_, list)| list.is_empty()) {
            return;
        }
        let marked = level.has_stable_set()
            && stable.prepare(level, bindings, |_| fresh.map_or(usize::MAX, |(_, list)| list.len()));
        let lopsided =
            |list: &[u32]| marked && level.has_stable_list() && list.len() > LOPSIDED * (stable.changed.len() + 1);
        let driver = fresh.filter(|(_, list)| !lopsided(list));
        let marks = if marked { Some(&stable.marks) } else { level.allowed.as_ref() };
        match (driver, marks) {
            (Some((_, list)), Some(marks)) => bindings.simd.keep_marked(list, marks, values),
            (Some((_, list)), None) => values.extend_from_slice(list),
            (None, _) if level.has_stable_list() => values.extend_from_slice(trim(&stable.changed, &range)),
            (None, marks) => match self.nested.first_mut() {
                Some(nested) => {
                    nested.refresh(bindings);
                    values.extend_from_slice(trim(nested.sums.sorted_keys(), &range));
                    retain(values, |value| marks.is_none_or(|marks| marks.contains(value)));
                }
                None => marks.expect("a first level has its values").append_range(range, values),
            },
        }
        bindings.steps += 1 + driver.map_or(values.len(), |(_, list)| list.len());

        let bound = &mut bindings.values;
        if !marked {
            level.stable.lists.iter().for_each(|operand| keep_listed(values, operand.row(bound), true));
            level.stable.remove_excluded(values, bound);
        }
        for (index, operand) in level.fresh.lists.iter().enumerate() {
            if driver.is_none_or(|(used, _)| used != index) {
                keep_listed(values, operand.row(bound), true);
            }
        }
        level.fresh.remove_excluded(values, bound);
        for check in &level.checks {
            retain(values, |value| {
                bound[level.depth] = value;
                passes(check, bound)
            });
        }
    }

    /// Gives each candidate its weight, and drops those of weight zero.
    fn weigh(&mut self, level: &Level, bindings: &mut Bindings) {
        let Self { values, weights, counts, .. } = self;
        weights.clear();
        if values.is_empty() {
            return;
        }
        if let Some(unary) = &level.unary {
            weights.extend(values.iter().map(|&value| unary.weight(value)));
        }
        for operand in &level.weighted {
            let (span, mut position) = (operand.trie.span(&operand.path, &bindings.values), 0);
            let row = &operand.trie.tiers[operand.path.len() - 1].values[span.clone()];
            let row_weights = operand.trie.weights.as_ref().map_or(&[][..], |all| &all[span]);
            multiply(
                weights,
                values.iter().map(|&value| {
                    position = gallop(row, position, value);
                    row_weights[position]
                }),
            );
        }
        for nested in &mut self.nested {
            nested.refresh(bindings);
            multiply(weights, values.iter().map(|&value| nested.sums.by_key()[value as usize]));
            drop_zeros(values, weights);
        }
        for (tail, state) in level.tails.iter().zip(&mut self.tails) {
            if !state.count_following(tail, bindings, values, counts, true) {
                counts.clear();
                counts.extend(values.iter().map(|&value| {
                    bindings.bind(level.depth, value);
                    state.count(tail, bindings)
                }));
            }
            multiply(weights, counts.iter().copied());
            drop_zeros(values, weights);
        }
    }

    /// The total weight of a tail's candidates.
    fn count(&mut self, tail: &Level, bindings: &mut Bindings) -> u64 {
        if bindings.cancelled.load(Relaxed) {
            return 0;
        }
        self.find_candidates(tail, bindings, 0..u32::MAX);
        if !tail.is_weighted() {
            return self.values.len() as u64;
        }
        self.weigh(tail, bindings);
        saturating_sum(&self.weights)
    }

    /// The search's inner loop. For each of `keys`, as the value of the level before,
    /// counts this level's candidates, by weight if `weighted`. Returns false, having done
    /// nothing, if the level's shape or the sizes at hand call for the general path.
    #[inline]
    fn count_following(
        &mut self,
        level: &Level,
        bindings: &mut Bindings,
        keys: &[u32],
        counts: &mut Vec<u64>,
        weighted: bool,
    ) -> bool {
        if !level.follows_one_row || keys.is_empty() {
            return false;
        }
        let (operand, member) =
            level.fresh.lists.first().map_or_else(|| (&level.fresh.excluded[0], false), |operand| (operand, true));
        let (tier, key_depth, simd) = (&operand.trie.tiers[0], operand.path[0], bindings.simd);
        let demand = |enough| match member {
            true => keys
                .iter()
                .try_fold(0, |sum, &key| Some(sum + tier.row(key).len()).filter(|&sum| sum < enough))
                .unwrap_or(enough),
            false => usize::MAX,
        };
        if level.has_stable_set() && !self.stable.prepare(level, bindings, demand) {
            return false;
        }
        let marks = if level.has_stable_set() { Some(&self.stable.marks) } else { level.allowed.as_ref() };
        let (changed, listed) = (&self.stable.changed, level.has_stable_list());
        // Past this length, it is cheaper to search a row for the changed values.
        let longest = if listed || level.allowed.is_none() { LOPSIDED * (changed.len() + 1) } else { usize::MAX };
        let search =
            |row: &[u32]| if listed { count_listed(changed, row) } else { row.len() - count_listed(changed, row) };
        let by_value = match self.nested.first_mut().filter(|_| weighted) {
            Some(nested) => {
                nested.refresh(bindings);
                Some(nested.sums.by_key())
            }
            None => level.unary.as_ref().filter(|_| weighted).and_then(|unary| unary.weights.as_deref()),
        };
        counts.resize(keys.len(), 0);
        bindings.steps += keys.len();

        let trims = !level.fresh.bounds.is_empty() || (!listed && !level.stable.bounds.is_empty());
        if let (Some(marks), None, false) = (marks, by_value, trims) {
            let (steps, skipped) = simd.count_rows(tier, keys, marks, longest, counts);
            bindings.steps += steps;
            for (&key, count) in keys.iter().zip(&mut *counts).filter(|_| skipped) {
                if tier.row(key).len() > longest {
                    *count = search(tier.row(key)) as u64;
                    bindings.steps += changed.len();
                }
            }
            if !member {
                counts.iter_mut().for_each(|count| *count = changed.len() as u64 - *count);
            }
            return true;
        }
        let stable_range = level.stable.range(&bindings.values, 0..u32::MAX);
        for (&key, count) in keys.iter().zip(counts) {
            bindings.values[key_depth] = key;
            let mut row = trim(tier.row(key), &level.fresh.range(&bindings.values, stable_range.clone()));
            let searched = marks.is_some() && row.len() > longest && (listed || by_value.is_none());
            bindings.steps += if searched {
                changed.len()
            } else if marks.is_some() || by_value.is_some() {
                row.len()
            } else {
                0
            };
            *count = match (marks, by_value) {
                (None, None) => row.len() as u64,
                (Some(_), None) if searched => search(row) as u64,
                (Some(marks), None) => simd.count_marked(row, marks) as u64,
                (_, Some(by_value)) => {
                    if let Some(marks) = marks {
                        self.values.clear();
                        if searched {
                            self.values.extend_from_slice(changed);
                            keep_listed(&mut self.values, row, true);
                        } else {
                            simd.keep_marked(row, marks, &mut self.values);
                        }
                        row = &self.values;
                    }
                    let sum: u128 = row.iter().map(|&value| u128::from(by_value[value as usize])).sum();
                    u64::try_from(sum).unwrap_or(u64::MAX)
                }
            };
        }
        true
    }
}

/// Multiplies `weights` by `factors`. Empty weights stand for ones.
#[inline]
fn multiply(weights: &mut Vec<u64>, factors: impl Iterator<Item = u64>) {
    if weights.is_empty() {
        weights.extend(factors);
    } else {
        weights.iter_mut().zip(factors).for_each(|(weight, factor)| *weight = weight.saturating_mul(factor));
    }
}

#[inline]
fn drop_zeros(values: &mut Vec<u32>, weights: &mut Vec<u64>) {
    let mut kept = 0;
    for index in 0..values.len() {
        (values[kept], weights[kept]) = (values[index], weights[index]);
        kept += usize::from(weights[kept] != 0);
    }
    values.truncate(kept);
    weights.truncate(kept);
}
