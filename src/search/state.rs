//! One worker's loops over a level: finding its candidates, weighing them, counting them.

use std::ops::Range;
use std::sync::Arc;

use super::level::{Bindings, LOPSIDED, Level, passes};
use super::lists::{count_listed, gallop, keep_listed, trim};
use super::morsel::Morsel;
use super::sink::SparseSums;
use super::stable::StableSet;
use super::{Program, Progress, Search};
use crate::formula::{Semantics, Sign};
use crate::relation::saturating_sum;
use crate::runtime::{Context, Outcome};
use crate::simd::retain;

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
            if progress == Progress::Done || bindings.is_cancelled() {
                break;
            }
        }
    }
}

/// One worker's candidates for a level, under the present values of the levels before it.
///
/// `values` ascend, and those before `next` have been bound. No weight is zero. `nested` and
/// `tails` run parallel to the level's own; `counts` and `scratch` mean nothing between calls.
pub struct LevelState {
    pub values: Vec<u32>,
    /// One for each value, or empty if all are one.
    pub weights: Vec<u64>,
    /// The weight of the earlier bindings.
    pub scale: u64,
    pub next: usize,
    counts: Vec<u64>,
    scratch: Vec<u32>,
    stable: StableSet,
    nested: Vec<Nested>,
    tails: Vec<LevelState>,
    /// Rises when this level turns out to have no candidates, and falls when it has.
    barren: i32,
}

/// Finds the candidates of `levels[0]` that lie `within` a range, with their weights.
#[inline]
pub fn open(
    levels: &[Level],
    states: &mut [LevelState],
    bindings: &mut Bindings,
    within: Range<u32>,
    scale: u64,
) {
    let (level, [state, later @ ..]) = (&levels[0], states) else {
        return;
    };
    (state.scale, state.next) = (scale, 0);
    state.find_candidates(level, bindings, within);
    state.note_barren(
        usize::from(state.values.is_empty()),
        usize::from(!state.values.is_empty()),
    );
    if let Some(tries) = level.closes.as_ref().filter(|_| state.values.len() > 16) {
        bindings.steps += bindings.simd.keep_closing(
            tries.each_ref().map(|trie| &trie.tiers[0]),
            &mut state.values,
        );
    }
    // Where most candidates lead nowhere, it is cheaper to find that out for all at once.
    if let (Some(next), Some(next_state)) = (levels.get(1), later.first_mut())
        && next_state.barren > 0
        && next.has_stable_list()
        && next_state.count_following(
            next,
            bindings,
            &state.values,
            &mut state.counts,
            Semantics::Set,
        )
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
        let nested = |program: &Arc<Program>| {
            let sums = SparseSums::new(context, program.output[1], level.size)?;
            Ok(Nested {
                search: Search::new(context, Arc::clone(program))?,
                sums,
                stamp: 0,
            })
        };
        Ok(Self {
            values: Vec::new(),
            weights: Vec::new(),
            scale: 1,
            next: 0,
            counts: Vec::new(),
            scratch: Vec::new(),
            stable: StableSet::new(level),
            nested: level.nested.iter().map(nested).collect::<Outcome<_>>()?,
            tails: level
                .tails
                .iter()
                .map(|tail| Self::new(context, tail))
                .collect::<Outcome<_>>()?,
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
        let range = level.fresh.range(
            &bindings.values,
            level.stable.range(&bindings.values, within),
        );
        let fresh = level
            .fresh
            .shortest(&bindings.values)
            .map(|(index, list)| (index, trim(list, &range)));
        if range.is_empty() || fresh.is_some_and(|(_, list)| list.is_empty()) {
            return;
        }
        let marked = level.has_stable_set()
            && stable.prepare(level, bindings, |_| {
                fresh.map_or(usize::MAX, |(_, list)| list.len())
            });
        let (marks, listed) = (&stable.marks, marked && level.has_stable_list());
        let driver = fresh
            .filter(|(_, list)| !listed || list.len() <= LOPSIDED * (marks.members().len() + 1));
        let mut must_rule_out = marked && !listed;
        match (driver, &level.allowed) {
            (Some((_, list)), _) if listed => bindings.simd.keep_members(list, marks, values),
            (Some((_, list)), Some(allowed)) => bindings.simd.keep_marked(list, allowed, values),
            (Some((_, list)), None) if must_rule_out => {
                bindings.simd.keep_strangers(list, marks, values);
                must_rule_out = false;
            }
            (Some((_, list)), None) => values.extend_from_slice(list),
            (None, _) if listed => values.extend_from_slice(trim(marks.members(), &range)),
            (None, allowed) => match self.nested.first_mut() {
                Some(nested) => {
                    nested.refresh(bindings);
                    values.extend_from_slice(trim(nested.sums.sorted_keys(), &range));
                    retain(values, |value| {
                        allowed
                            .as_ref()
                            .is_none_or(|allowed| allowed.contains(value))
                    });
                }
                None => allowed
                    .as_ref()
                    .expect("a first level has its values")
                    .append_range(range, values),
            },
        }
        if must_rule_out {
            let is_ruled_out = marks.tester();
            retain(values, |value| !is_ruled_out(value));
        }
        bindings.steps += 1 + driver.map_or(values.len(), |(_, list)| list.len());

        let bound = &mut bindings.values;
        if !marked && level.has_stable_set() {
            level
                .stable
                .lists
                .iter()
                .for_each(|operand| keep_listed(values, operand.row(bound), Sign::Member));
            level.stable.remove_excluded(values, bound);
        }
        for (index, operand) in level.fresh.lists.iter().enumerate() {
            if driver.is_none_or(|(used, _)| used != index) {
                keep_listed(values, operand.row(bound), Sign::Member);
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
        let Self {
            values,
            weights,
            counts,
            ..
        } = self;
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
            let row_weights = operand
                .trie
                .weights
                .as_ref()
                .map_or(&[][..], |all| &all[span]);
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
            multiply(
                weights,
                values
                    .iter()
                    .map(|&value| nested.sums.by_key()[value as usize]),
            );
            drop_zeros(values, weights);
        }
        for (tail, state) in level.tails.iter().zip(&mut self.tails) {
            if !state.count_following(tail, bindings, values, counts, Semantics::Bag) {
                counts.clear();
                counts.extend(values.iter().map(|&value| {
                    bindings.bind(level.depth, value);
                    state.count(tail, bindings)
                }));
            }
            if weights.is_empty() {
                std::mem::swap(weights, counts);
            } else {
                multiply(weights, counts.iter().copied());
            }
            drop_zeros(values, weights);
        }
    }

    /// The total weight of a tail's candidates.
    fn count(&mut self, tail: &Level, bindings: &mut Bindings) -> u64 {
        if bindings.is_cancelled() {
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
    /// counts this level's candidates, by weight in a bag. Returns false, having done
    /// nothing, if the level's shape or the sizes at hand call for the general path.
    #[inline]
    fn count_following(
        &mut self,
        level: &Level,
        bindings: &mut Bindings,
        keys: &[u32],
        counts: &mut Vec<u64>,
        semantics: Semantics,
    ) -> bool {
        if !level.follows_one_row || keys.is_empty() {
            return false;
        }
        let (operand, member) = level.fresh.lists.first().map_or_else(
            || (&level.fresh.excluded[0], false),
            |operand| (operand, true),
        );
        let (tier, key_depth, simd) = (&operand.trie.tiers[0], operand.path[0], bindings.simd);
        let demand = |enough| match member {
            true => keys
                .iter()
                .try_fold(0, |sum, &key| {
                    Some(sum + tier.row(key).len()).filter(|&sum| sum < enough)
                })
                .unwrap_or(enough),
            false => usize::MAX,
        };
        if level.has_stable_set() && !self.stable.prepare(level, bindings, demand) {
            return false;
        }
        let (marks, listed) = (&self.stable.marks, level.has_stable_list());
        let members = marks.members();
        // Past this length, it is cheaper to search a row for the members.
        let longest = LOPSIDED * (members.len() + 1);
        let by_value = match self.nested.first_mut().filter(|_| !semantics.is_set()) {
            Some(nested) => {
                nested.refresh(bindings);
                Some(nested.sums.by_key())
            }
            None => level
                .unary
                .as_ref()
                .filter(|_| !semantics.is_set())
                .and_then(|unary| unary.weights.as_deref()),
        };
        // A unary's weights are zero outside it, so they make its test needless.
        let allowed = level
            .allowed
            .as_ref()
            .filter(|_| !listed && (by_value.is_none() || !level.nested.is_empty()));
        let admitted = |row: &[u32]| {
            allowed.map_or(row.len(), |allowed| simd.count_marked(row, allowed)) as u64
        };
        counts.resize(keys.len(), 0);
        bindings.steps += keys.len();

        let trims = !level.fresh.bounds.is_empty() || (!listed && !level.stable.bounds.is_empty());
        if level.has_stable_set() && by_value.is_none() && !trims {
            let (steps, skipped) =
                simd.count_rows(tier, keys, marks, longest, counts, &mut self.scratch);
            bindings.steps += steps;
            for (&key, count) in keys.iter().zip(&mut *counts).filter(|_| skipped) {
                if tier.row(key).len() > longest {
                    *count = count_listed(members, tier.row(key)) as u64;
                    bindings.steps += members.len();
                }
            }
            if !member {
                counts
                    .iter_mut()
                    .for_each(|count| *count = members.len() as u64 - *count);
            } else if !listed {
                keys.iter()
                    .zip(counts)
                    .for_each(|(&key, count)| *count = admitted(tier.row(key)) - *count);
            }
            return true;
        }

        let total = |row: &[u32]| match (by_value, allowed) {
            (None, _) => u128::from(admitted(row)),
            (Some(by_value), None) => row
                .iter()
                .map(|&value| u128::from(by_value[value as usize]))
                .sum(),
            (Some(by_value), Some(allowed)) => row
                .iter()
                .map(|&value| {
                    u128::from(by_value[value as usize] * u64::from(allowed.contains(value)))
                })
                .sum(),
        };
        let (stable_range, hits) = (
            level.stable.range(&bindings.values, 0..u32::MAX),
            &mut self.scratch,
        );
        for (index, (&key, count)) in keys.iter().zip(counts).enumerate() {
            tier.prefetch_row(keys, index);
            let mut row = tier.row(key);
            if trims {
                bindings.values[key_depth] = key;
                row = trim(
                    row,
                    &level.fresh.range(&bindings.values, stable_range.clone()),
                );
            }
            let mut sum = if listed { 0 } else { total(row) };
            bindings.steps += if listed || (by_value.is_none() && allowed.is_none()) {
                0
            } else {
                row.len()
            };
            if level.has_stable_set() {
                hits.clear();
                if row.len() > longest {
                    hits.extend_from_slice(members);
                    keep_listed(hits, row, Sign::Member);
                } else {
                    simd.keep_members(row, marks, hits);
                }
                bindings.steps += row.len().min(longest);
                sum = if listed {
                    total(hits)
                } else {
                    sum - total(hits)
                };
            }
            *count = u64::try_from(sum).unwrap_or(u64::MAX);
        }
        true
    }

    /// The candidates of the last level for `key` as the value of the one before, if they
    /// need no more than a probe of its row.
    #[inline(always)]
    pub fn plain_row<'a>(
        &'a mut self,
        level: &'a Level,
        bindings: &mut Bindings,
        key: u32,
    ) -> Option<&'a [u32]> {
        let row = level.fresh.lists[0].trie.tiers[0].row(key);
        if !level.has_stable_set() || row.is_empty() {
            bindings.steps += row.len();
            return Some(row);
        }
        let is_ready = self.stable.prepare(level, bindings, |_| row.len());
        if !is_ready || row.len() > LOPSIDED * (self.stable.marks.members().len() + 1) {
            return None;
        }
        bindings.steps += row.len();
        self.scratch.clear();
        bindings
            .simd
            .keep_members(row, &self.stable.marks, &mut self.scratch);
        self.note_barren(
            usize::from(self.scratch.is_empty()),
            usize::from(!self.scratch.is_empty()),
        );
        Some(&self.scratch)
    }
}

/// Multiplies `weights` by `factors`. Empty weights stand for ones.
#[inline]
fn multiply(weights: &mut Vec<u64>, factors: impl Iterator<Item = u64>) {
    if weights.is_empty() {
        weights.extend(factors);
    } else {
        weights
            .iter_mut()
            .zip(factors)
            .for_each(|(weight, factor)| *weight = weight.saturating_mul(factor));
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
