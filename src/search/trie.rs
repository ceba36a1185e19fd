//! A relation sorted into rows, so that binding its columns in order finds the next values.

use std::ops::Range;
use std::sync::Arc;

use super::rows::{Chunk, Rows, gather};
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
    fn build(context: &Context, rows: &Rows, size: u32, semantics: Semantics) -> Outcome<Self> {
        if rows.len() > MAX_ROWS {
            return Err(Halt::TooManyRows);
        }
        let direct = rows.arity == 2 && !rows.is_weighted();
        let per_row = if direct { 4 } else { 12 * rows.arity + 16 };
        let mut lease =
            context.lease(rows.len() * per_row + size as usize * 4 + BitSet::bytes(size))?;
        let (tiers, weights) = if direct {
            let mut tier = group(context, rows, size, |chunk, _| {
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
            let weights = gather(&rows.weights(), &tier.values);
            tier.values = gather(&rows.column(1), &tier.values);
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

/// The tries of one cell, so that a self-join sorts its relation once for each column order.
#[derive(Clone, Default)]
pub struct TrieCache(Vec<(Rows, Semantics, Arc<Trie>)>);

impl TrieCache {
    /// The relations that have been sorted.
    pub fn relations(&self) -> impl Iterator<Item = &Rows> {
        self.0.iter().map(|(rows, ..)| rows)
    }

    /// Those of the relations that are `wanted`.
    pub fn only(&self, wanted: impl Fn(&Rows) -> bool) -> Self {
        Self(
            self.0
                .iter()
                .filter(|(rows, ..)| wanted(rows))
                .cloned()
                .collect(),
        )
    }

    pub fn get(
        &mut self,
        context: &Context,
        rows: Rows,
        size: u32,
        semantics: Semantics,
    ) -> Outcome<Arc<Trie>> {
        // A trie built from a bag without repeats serves as a set too.
        let fits = |built: Semantics, trie: &Trie| {
            trie.tiers[0].starts.len() == size as usize + 1
                && if semantics.is_set() {
                    trie.weights.is_none()
                } else {
                    !built.is_set() || rows.ordered
                }
        };
        if let Some((.., trie)) = self
            .0
            .iter()
            .find(|(cached, built, trie)| cached.is_same(&rows) && fits(*built, trie))
        {
            return Ok(Arc::clone(trie));
        }
        let trie = Arc::new(Trie::build(context, &rows, size, semantics)?);
        self.0.push((rows, semantics, Arc::clone(&trie)));
        Ok(trie)
    }
}

/// What a counting sort moves for each tuple of a chunk.
enum Payload<'a> {
    Values(&'a [u32]),
    /// Its position among all rows, counted from this one.
    Positions(u32),
}

/// A stable counting sort by the first column. Each thread owns a stripe of the keys.
fn group<'a>(
    context: &Context,
    rows: &'a Rows,
    size: u32,
    payload: impl Fn(&'a Chunk, u32) -> Payload<'a> + Sync,
) -> Outcome<Tier> {
    let threads = context.threads_for(rows.len());
    let mut cuts = if threads > 1 {
        rows.sample(0, 128 * threads)
    } else {
        vec![0]
    };
    cuts.sort_unstable();
    let cut = |stripe: usize| {
        if stripe == 0 {
            0
        } else {
            cuts.get(stripe * cuts.len() / threads)
                .map_or(size, |&key| key)
        }
    };
    let stripes: Vec<Range<u32>> = (0..threads)
        .map(|stripe| cut(stripe)..cut(stripe + 1))
        .collect();

    // `starts[key + 1]` is first the key's count, then its write cursor, and so at last its end.
    let mut starts = vec![0u32; size as usize + 1];
    let counts = split(&mut starts[1..], stripes.iter().map(|stripe| stripe.len()));
    let totals = context.map(threads, counts.zip(&stripes), |(counts, stripe)| {
        for_stripe(context, rows, stripe, |chunk, _, picked| {
            let keys = chunk.column(0);
            match picked {
                None => keys
                    .iter()
                    .for_each(|key| counts[(key - stripe.start) as usize] += 1),
                Some(picked) => picked
                    .iter()
                    .for_each(|&row| counts[(keys[row as usize] - stripe.start) as usize] += 1),
            }
        })?;
        Ok(counts
            .iter_mut()
            .fold(0, |total, count| total + std::mem::replace(count, total)) as usize)
    })?;

    let mut values = vec![0u32; rows.len()];
    let cursors = split(&mut starts[1..], stripes.iter().map(|stripe| stripe.len()));
    let outputs = split(&mut values, totals.iter().copied());
    context.map(
        threads,
        cursors.zip(outputs).zip(&stripes).enumerate(),
        |(index, ((cursors, output), stripe))| {
            for_stripe(context, rows, stripe, |chunk, before, picked| {
                let keys = chunk.column(0);
                let mut place = |key: u32, value: u32| {
                    let cursor = &mut cursors[(key - stripe.start) as usize];
                    output[*cursor as usize] = value;
                    *cursor += 1;
                };
                match (payload(chunk, before), picked) {
                    (Payload::Values(values), None) => keys
                        .iter()
                        .zip(values)
                        .for_each(|(&key, &value)| place(key, value)),
                    (Payload::Values(values), Some(picked)) => picked
                        .iter()
                        .for_each(|&row| place(keys[row as usize], values[row as usize])),
                    (Payload::Positions(first), None) => keys
                        .iter()
                        .zip(first..)
                        .for_each(|(&key, position)| place(key, position)),
                    (Payload::Positions(first), Some(picked)) => picked
                        .iter()
                        .for_each(|&row| place(keys[row as usize], first + row)),
                }
            })?;
            let offset = totals[..index].iter().sum::<usize>() as u32;
            cursors.iter_mut().for_each(|end| *end += offset);
            Ok(())
        },
    )?;
    Ok(Tier { starts, values })
}

/// Gives each chunk that has keys in `stripe`, the number of rows before it, and the
/// positions of those keys unless all are.
fn for_stripe<'a>(
    context: &Context,
    rows: &'a Rows,
    stripe: &Range<u32>,
    mut visit: impl FnMut(&'a Chunk, u32, Option<&[u32]>),
) -> Outcome<()> {
    let (mut before, mut picked) = (0, Vec::new());
    for chunk in &rows.chunks {
        context.check_cancelled()?;
        let [low, high] = chunk.columns[0].bounds;
        if stripe.start <= low && high < stripe.end {
            visit(chunk, before, None);
        } else if low < stripe.end && stripe.start <= high {
            picked.clear();
            (context.simd).find_within(
                chunk.column(0),
                [stripe.start, stripe.end - 1],
                0,
                &mut picked,
            );
            visit(chunk, before, Some(&picked));
        }
        before += chunk.len as u32;
    }
    Ok(())
}

fn split<T>(
    mut items: &mut [T],
    lengths: impl Iterator<Item = usize>,
) -> impl Iterator<Item = &mut [T]> {
    lengths.map(move |length| items.split_off_mut(..length).expect("the lengths add up"))
}

/// Runs `sort` on each row of two or more values. Returns whether any call returned true.
pub fn sort_rows(
    context: &Context,
    tier: &mut Tier,
    sort: impl Fn(&mut [u32]) -> bool + Sync,
) -> Outcome<bool> {
    const KEYS_PER_TASK: usize = 4096;
    let (keys, threads) = (
        tier.starts.len() - 1,
        context.threads_for(tier.values.len()),
    );
    let tasks = (0..keys)
        .step_by(KEYS_PER_TASK)
        .map(|key| &tier.starts[key..=keys.min(key + KEYS_PER_TASK)]);
    let blocks = split(
        &mut tier.values,
        tasks
            .clone()
            .map(|starts| (starts[starts.len() - 1] - starts[0]) as usize),
    );
    let found = context.map(threads, tasks.zip(blocks), |(starts, block)| {
        let rows = split(
            block,
            starts.windows(2).map(|pair| (pair[1] - pair[0]) as usize),
        );
        Ok(rows
            .filter(|row| row.len() > 1)
            .fold(false, |found, row| sort(row) | found))
    })?;
    Ok(found.contains(&true))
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

/// The positions of `rows`, grouped by their first column, which is below `size`.
pub fn positions_by_key(context: &Context, rows: &Rows, size: u32) -> Outcome<Tier> {
    if rows.len() > MAX_ROWS {
        return Err(Halt::TooManyRows);
    }
    group(context, rows, size, |_, before| Payload::Positions(before))
}

/// The general build: sorts row positions, then reads every column through them.
fn build_by_position(
    context: &Context,
    rows: &Rows,
    size: u32,
) -> Outcome<(Vec<Tier>, Option<Vec<u64>>)> {
    let mut sorted = positions_by_key(context, rows, size)?;
    let columns: Vec<Vec<u32>> = (1..rows.arity).map(|column| rows.column(column)).collect();
    let tuple = |position: u32| columns.iter().map(move |column| column[position as usize]);
    sort_rows(context, &mut sorted, |row| {
        row.sort_unstable_by(|&a, &b| tuple(a).cmp(tuple(b)));
        false
    })?;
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
