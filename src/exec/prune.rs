//! Dropping, on their way out, the groups that HAVING or a top-k above the operator would drop.
//! It keeps whatever it is unsure of.

use std::collections::BinaryHeap;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, Decimal128Type};
use datafusion::common::Result;
use datafusion::execution::TaskContext;

use super::expression::Compiled;
use super::fetch::{Coded, Fetcher};
use super::query::{Best, OrderKey, Output, Pruning};
use crate::aggregate::Groups;
use crate::formula::Var;
use crate::relation::gathered;
use crate::table::encoding::{KeyKind, ZERO_WORD, words};

/// A group's place in the order, as far as the first two keys tell it.
type Rank = (u64, u64);

/// One partition's pruning.
pub struct Pruner {
    having: Option<Compiled>,
    best: Option<(Best, Vec<Compiled>)>,
    /// The value of the partition that came last, and its best ranks so far.
    partition: Vec<u32>,
    leaders: BinaryHeap<Rank>,
}

impl Pruner {
    pub fn new(pruning: &Pruning, task: &TaskContext) -> Result<Self> {
        let keys = |best: &Best| {
            best.order
                .iter()
                .map(|key| Compiled::new(&key.value, task))
                .collect::<Result<_>>()
        };
        Ok(Self {
            having: pruning
                .having
                .as_ref()
                .map(|having| Compiled::new(having, task))
                .transpose()?,
            best: pruning
                .best
                .as_ref()
                .map(|best| keys(best).map(|keys| (best.clone(), keys)))
                .transpose()?,
            partition: Vec::new(),
            leaders: BinaryHeap::new(),
        })
    }

    /// The positions of the groups that may be wanted, unless all may.
    pub fn survivors(
        &mut self,
        fetcher: &Fetcher,
        vars: &[Var],
        groups: &Groups,
    ) -> Option<Vec<u32>> {
        let all = Coded::groups(vars, groups, 0..groups.len());
        let Some(having) = &self.having else {
            return self.contenders(fetcher, &all);
        };
        let mut passed = Vec::new();
        having.select(fetcher, &all, &mut passed).ok()?;
        if self.best.is_none() {
            return Some(passed);
        }
        let left = groups.select(&passed).ok()?;
        Some(
            match self.contenders(fetcher, &Coded::groups(vars, &left, 0..left.len())) {
                Some(kept) => gathered(&passed, &kept),
                None => passed,
            },
        )
    }

    /// The groups that fewer than `count` of their partition are known to come before.
    fn contenders(&mut self, fetcher: &Fetcher, coded: &Coded) -> Option<Vec<u32>> {
        let (best, keys) = self.best.as_ref().filter(|_| coded.len > 0)?;
        let mut ranks = best
            .order
            .iter()
            .zip(keys)
            .map(|(key, compiled)| ranks_of(key, compiled, fetcher, coded));
        let (firsts, seconds) = (
            ranks.next()??,
            ranks.next().unwrap_or_else(|| Some(vec![0; coded.len]))?,
        );
        let partition: Vec<&[u32]> = best
            .partition
            .iter()
            .map(|&position| coded.columns[position])
            .collect();
        let (mut kept, mut start) = (Vec::new(), 0);
        while start < coded.len {
            let run = |end: usize, column: &&[u32]| {
                start
                    + column[start..end]
                        .iter()
                        .take_while(|&&code| code == column[start])
                        .count()
            };
            let end = partition.iter().fold(coded.len, run);
            if !partition
                .iter()
                .map(|column| column[start])
                .eq(self.partition.iter().copied())
            {
                self.partition = partition.iter().map(|column| column[start]).collect();
                self.leaders.clear();
            }
            let bar = |leaders: &BinaryHeap<Rank>| {
                leaders
                    .peek()
                    .copied()
                    .filter(|_| leaders.len() == best.count)
                    .unwrap_or((u64::MAX, u64::MAX))
            };
            let (before, mut worst) = (kept.len(), bar(&self.leaders));
            let wide = |(first, second): Rank| u128::from(first) << 64 | u128::from(second);
            for (group, rank) in (start as u32..).zip(
                firsts[start..end]
                    .iter()
                    .copied()
                    .zip(seconds[start..end].iter().copied()),
            ) {
                if wide(rank) <= wide(worst) {
                    kept.push(group);
                    if self.leaders.len() < best.count {
                        self.leaders.push(rank);
                    } else if let Some(mut last) = self.leaders.peek_mut() {
                        *last = rank;
                    }
                    worst = bar(&self.leaders);
                }
            }
            crate::simd::retain_from(&mut kept, before, |group| {
                (firsts[group as usize], seconds[group as usize]) <= worst
            });
            start = end;
        }
        Some(kept)
    }
}

/// Numbers that sort as a key does, and are equal only if its values are.
fn ranks_of(
    key: &OrderKey,
    compiled: &Compiled,
    fetcher: &Fetcher,
    coded: &Coded,
) -> Option<Vec<u64>> {
    let (flip, of_null) = (
        if key.ascending { 0 } else { u64::MAX },
        if key.nulls_first { 0 } else { u64::MAX },
    );
    match (
        key.value.expr.try_as_col(),
        &key.value.columns[..],
        coded.counts,
    ) {
        // Codes sort as their values do.
        (Some(_), &[Output::Key(position)], _) => {
            let null = fetcher.null_of(coded.vars[position]).unwrap_or(u32::MAX);
            return Some(
                coded.columns[position]
                    .iter()
                    .map(|&code| {
                        if code == null {
                            of_null
                        } else {
                            (u64::from(code) + 1) ^ flip
                        }
                    })
                    .collect(),
            );
        }
        (Some(_), [Output::Count], Some(counts)) => {
            return Some(counts.iter().map(|count| count ^ flip).collect());
        }
        _ => {}
    }
    let array = compiled.evaluate(fetcher, coded).ok()?;
    let mut ranks: Vec<u64> = match array.data_type() {
        DataType::Decimal128(..) => {
            let narrow = |&value: &i128| {
                i64::try_from(value)
                    .ok()
                    .map(|value| value as u64 ^ ZERO_WORD)
            };
            array
                .as_primitive::<Decimal128Type>()
                .values()
                .iter()
                .map(narrow)
                .collect::<Option<_>>()?
        }
        DataType::Dictionary(..) => return None,
        data_type => words(&array)
            .ok()
            .filter(|_| KeyKind::of(data_type) == Some(KeyKind::Word))?,
    };
    // The ends stand for NULL, and a negative zero may or may not tie with zero.
    let doubtful = if array.data_type().is_floating() {
        ZERO_WORD - 1
    } else {
        0
    };
    if ranks.iter().fold(false, |found, &rank| {
        found | (rank == 0) | (rank == u64::MAX) | (rank == doubtful)
    }) {
        return None;
    }
    ranks.iter_mut().for_each(|rank| *rank ^= flip);
    array.nulls().iter().for_each(|nulls| {
        (!nulls.inner())
            .set_indices()
            .for_each(|row| ranks[row] = of_null)
    });
    Some(ranks)
}
