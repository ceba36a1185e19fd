//! Sorting rows: a counting sort by the first column, and then each of its groups by the others.

use std::ops::Range;

use super::rows::{Chunk, Rows};
use crate::quadtree::MAX_ROWS;
use crate::runtime::{Context, Halt, Outcome};
use crate::simd::Tier;

/// What a counting sort moves for each tuple of a chunk.
pub enum Payload<'a> {
    Values(&'a [u32]),
    /// Its position among all rows, counted from this one.
    Positions(u32),
}

/// A stable counting sort by the first column. Each thread owns a stripe of the keys.
pub fn counting_sort<'a>(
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

/// The positions of `rows`, grouped by their first column, which is below `size`.
pub fn positions_by_key(context: &Context, rows: &Rows, size: u32) -> Outcome<Tier> {
    if rows.len() > MAX_ROWS {
        return Err(Halt::TooManyRows);
    }
    counting_sort(context, rows, size, |_, before| Payload::Positions(before))
}

/// The positions of `rows` by their first `keys` columns, then by `band`, then by the others. They
/// are grouped by the first key, which is below `size`. Without a key, they are one group.
/// With a `size` of zero, all rows are one group.
pub fn sorted_positions(
    context: &Context,
    rows: &Rows,
    keys: usize,
    band: Option<&[i64]>,
    size: u32,
) -> Outcome<Tier> {
    let looked_up = usize::from(keys > 0 && size > 0);
    let mut tier = match looked_up {
        0 => Tier {
            starts: vec![0, rows.len() as u32],
            values: (0..rows.len() as u32).collect(),
        },
        _ => positions_by_key(context, rows, size)?,
    };
    let columns: Vec<Vec<u32>> = (looked_up..rows.arity)
        .map(|column| rows.column(column))
        .collect();
    let mut order: Vec<SortKey> = columns
        .iter()
        .map(|column| SortKey::Codes(column))
        .collect();
    if let Some(band) = band {
        order.insert(keys - looked_up, SortKey::Keys(band));
    }
    if !order.is_empty() {
        sort_rows(context, &mut tier, |positions| {
            refine(positions, &order);
            false
        })?;
    }
    Ok(tier)
}

#[derive(Clone, Copy)]
enum SortKey<'a> {
    Codes(&'a [u32]),
    Keys(&'a [i64]),
}

impl SortKey<'_> {
    #[inline]
    fn at(self, position: u32) -> i64 {
        match self {
            Self::Codes(codes) => codes[position as usize].into(),
            Self::Keys(keys) => keys[position as usize],
        }
    }
}

fn refine(positions: &mut [u32], order: &[SortKey]) {
    const FEW: usize = 12;
    let Some((&key, later)) = order.split_first() else {
        return;
    };
    if positions.len() <= FEW {
        positions.sort_unstable_by_key(|&position| key.at(position));
    } else {
        let mut pairs: Vec<(i64, u32)> = positions
            .iter()
            .map(|&position| (key.at(position), position))
            .collect();
        pairs.sort_unstable_by_key(|pair| pair.0);
        positions
            .iter_mut()
            .zip(pairs)
            .for_each(|(position, pair)| *position = pair.1);
    }
    if !later.is_empty() {
        positions
            .chunk_by_mut(|&a, &b| key.at(a) == key.at(b))
            .filter(|ties| ties.len() > 1)
            .for_each(|ties| refine(ties, later));
    }
}
