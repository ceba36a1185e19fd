//! A relation sorted into rows, so that binding its columns in order finds the next values.

use std::ops::Range;

use super::positions::gathered;
use super::rows::Rows;
use super::sort::{Payload, counting_sort, positions_by_key, sort_rows, sorted_positions};
use crate::formula::Semantics;
use crate::quadtree::MAX_ROWS;
use crate::runtime::{Context, Halt, Lease, Outcome};
use crate::simd::{BitSet, Tier};

/// A set of tuples of two or more columns.
#[derive(Debug)]
pub struct Trie {
    /// The values of the first column.
    pub keys: BitSet,
    /// The other columns.
    pub tiers: Vec<Tier>,
    /// By position in the last tier; absent when all are one.
    pub weights: Option<Vec<u64>>,
    /// The longest row of any tier.
    pub longest_row: usize,
    _lease: Lease,
}

impl Trie {
    /// Sorts `rows`, whose first column is below `size`, and adds up repeats.
    pub(super) fn build(
        context: &Context,
        rows: &Rows,
        size: u32,
        semantics: Semantics,
    ) -> Outcome<Self> {
        if rows.len() > MAX_ROWS {
            return Err(Halt::TooManyRows);
        }
        let direct = rows.arity == 2 && !rows.is_weighted();
        let per_row = if direct { 4 } else { 12 * rows.arity + 16 };
        let mut lease =
            context.lease(rows.len() * per_row + size as usize * 4 + BitSet::bytes(size))?;
        let (tiers, weights) = if direct {
            let mut tier = counting_sort(context, rows, size, |chunk, _| {
                Payload::Values(chunk.column(1))
            })?;
            let repeats = !rows.ordered && sort_rows(context, &mut tier, sort_values)?;
            if repeats {
                lease.resize(rows.len() * 12 + size as usize * 4)?;
            }
            let weights = repeats.then(|| merge_repeats(&mut tier));
            (vec![tier], weights)
        } else if rows.arity == 2 && rows.ordered {
            let mut tier = positions_by_key(context, rows, size)?;
            let weights = gathered(&rows.weights(), &tier.values);
            tier.values = gathered(&rows.column(1), &tier.values);
            (vec![tier], Some(weights))
        } else {
            build_by_position(context, rows, size)?
        };
        let weights = weights
            .filter(|weights| !semantics.is_set() && weights.iter().any(|&weight| weight != 1));
        let tier_bytes: usize = tiers
            .iter()
            .map(|tier| (tier.starts.capacity() + tier.values.capacity()) * 4)
            .sum();
        lease.resize(
            tier_bytes
                + weights.as_ref().map_or(0, |weights| weights.capacity() * 8)
                + BitSet::bytes(size),
        )?;
        let longest = |tier: &Tier| {
            context.simd.run(
                #[inline(always)]
                || {
                    tier.starts
                        .iter()
                        .zip(&tier.starts[1..])
                        .fold(0, |longest, (a, b)| longest.max(b - a))
                },
            )
        };
        let starts = &tiers[0].starts;
        Ok(Self {
            keys: BitSet::from_pairs(&starts[1..], starts, |end, start| start != end),
            longest_row: tiers.iter().map(longest).max().unwrap_or(0) as usize,
            tiers,
            weights,
            _lease: lease,
        })
    }

    /// The positions, in tier `path.len() - 1`, of the values that follow `bound[path[..]]`.
    #[inline(always)]
    pub fn span(&self, path: &[usize], bound: &[u32]) -> Range<usize> {
        let mut span = self.tiers[0].span(bound[path[0]] as usize);
        for tier in 1..path.len() {
            span = match self.tiers[tier - 1].values[span.clone()].binary_search(&bound[path[tier]])
            {
                Ok(offset) => self.tiers[tier].span(span.start + offset),
                Err(_) => return 0..0,
            };
        }
        span
    }

    #[inline(always)]
    pub fn row(&self, path: &[usize], bound: &[u32]) -> &[u32] {
        &self.tiers[path.len() - 1].values[self.span(path, bound)]
    }
}

/// Sorts a row, and returns whether a value repeats.
fn sort_values(row: &mut [u32]) -> bool {
    let rises = |row: &[u32]| {
        row.iter()
            .zip(&row[1..])
            .fold(true, |rises, (a, b)| rises & (a < b))
    };
    if rises(row) {
        return false;
    }
    row.sort_unstable();
    !rises(row)
}

/// Keeps one of each run of equal values in a row, and returns the runs' lengths.
fn merge_repeats(tier: &mut Tier) -> Vec<u64> {
    let (mut weights, mut start) = (Vec::with_capacity(tier.values.len()), 0);
    for end in &mut tier.starts[1..] {
        let row_start = weights.len();
        for position in start..*end as usize {
            let (value, kept) = (tier.values[position], weights.len());
            if kept > row_start && tier.values[kept - 1] == value {
                weights[kept - 1] += 1;
            } else {
                tier.values[kept] = value;
                weights.push(1);
            }
        }
        start = std::mem::replace(end, weights.len() as u32) as usize;
    }
    tier.values.truncate(weights.len());
    weights
}

/// The general build: sorts row positions, then reads every column through them.
fn build_by_position(
    context: &Context,
    rows: &Rows,
    size: u32,
) -> Outcome<(Vec<Tier>, Option<Vec<u64>>)> {
    let sorted = sorted_positions(context, rows, 1, None, size)?;
    let columns: Vec<Vec<u32>> = (1..rows.arity).map(|column| rows.column(column)).collect();
    let tuple = |position: u32| columns.iter().map(move |column| column[position as usize]);
    let row_weights = if rows.is_weighted() {
        rows.weights()
    } else {
        Vec::new()
    };

    let mut tiers: Vec<Tier> = columns.iter().map(|_| Tier::default()).collect();
    let mut weights: Vec<u64> = Vec::with_capacity(rows.len());
    for key in 0..size {
        context.check_cancelled()?;
        let first = tiers[0].values.len() as u32;
        tiers[0].starts.push(first);
        let mut previous = None;
        for &position in sorted.row(key) {
            let shared = previous.map_or(0, |previous| {
                tuple(previous)
                    .zip(tuple(position))
                    .take_while(|(a, b)| a == b)
                    .count()
            });
            for (index, (tier, value)) in tiers
                .iter_mut()
                .zip(tuple(position))
                .enumerate()
                .skip(shared)
            {
                if index > shared {
                    tier.starts.push(tier.values.len() as u32);
                }
                tier.values.push(value);
            }
            let weight = row_weights.get(position as usize).copied().unwrap_or(1);
            match weights.last_mut() {
                Some(last) if shared == columns.len() => *last = last.saturating_add(weight),
                _ => weights.push(weight),
            }
            previous = Some(position);
        }
    }
    tiers
        .iter_mut()
        .for_each(|tier| tier.starts.push(tier.values.len() as u32));
    Ok((tiers, Some(weights)))
}
