//! Decoded tuples, in chunks of columns.

use std::sync::Arc;

use super::positions::gathered;
use crate::formula::Tuples;
use crate::quadtree::{Overlap, Region};
use crate::runtime::{Context, Lease, Outcome};
use crate::simd::{BitSet, retain};

/// The size that chunks aim for: small enough to stay in cache between passes.
pub const CHUNK_ROWS: usize = 1 << 14;

#[derive(Debug)]
pub struct Column {
    pub values: Vec<u32>,
    /// The least and greatest value.
    pub bounds: [u32; 2],
    _lease: Lease,
}

#[derive(Debug)]
struct Weights {
    values: Vec<u64>,
    _lease: Lease,
}

/// Some tuples. Cloning and projecting share the columns.
#[derive(Clone, Debug)]
pub struct Chunk {
    pub columns: Vec<Arc<Column>>,
    weights: Option<Arc<Weights>>,
    pub len: usize,
}

impl Chunk {
    /// A chunk of `len` tuples. Without `weights`, each occurs once; a weight is never zero.
    pub fn new(
        context: &Context,
        columns: Vec<Vec<u32>>,
        weights: Option<Vec<u64>>,
        len: usize,
    ) -> Outcome<Self> {
        let column = |values: Vec<u32>| {
            let _lease = context.lease(values.capacity() * 4)?;
            Ok(Arc::new(Column {
                bounds: context.simd.bounds(&values),
                values,
                _lease,
            }))
        };
        let weigh = |values: Vec<u64>| {
            Ok(Arc::new(Weights {
                _lease: context.lease(values.capacity() * 8)?,
                values,
            }))
        };
        Ok(Self {
            columns: columns.into_iter().map(column).collect::<Outcome<_>>()?,
            weights: weights.map(weigh).transpose()?,
            len,
        })
    }

    #[inline]
    pub fn column(&self, index: usize) -> &[u32] {
        &self.columns[index].values
    }

    #[inline]
    pub fn weights(&self) -> Option<&[u64]> {
        self.weights
            .as_ref()
            .map(|weights| weights.values.as_slice())
    }

    /// The tuples that pass `filter`.
    pub fn filter(&self, context: &Context, filter: &Selection) -> Outcome<Self> {
        let Some(kept) = filter.select(context, self) else {
            return Ok(self.clone());
        };
        let columns = self
            .columns
            .iter()
            .map(|column| gathered(&column.values, &kept))
            .collect();
        Self::new(
            context,
            columns,
            self.weights().map(|weights| gathered(weights, &kept)),
            kept.len(),
        )
    }
}

/// Conditions on the columns of one relation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    pub region: Region,
    /// Semi-joins: each column's value must be in its set.
    pub live: Vec<(usize, Arc<BitSet>)>,
}

impl Selection {
    /// What it demands of tuples that are known to lie in `region`.
    pub fn beyond(&self, region: &Region) -> Self {
        let mut rest = self.clone();
        rest.region.sets.retain(|set| !region.sets.contains(set));
        rest.region
            .comparisons
            .retain(|comparison| !region.comparisons.contains(comparison));
        rest
    }

    /// The positions that pass, or `None` if all do.
    fn select(&self, context: &Context, chunk: &Chunk) -> Option<Vec<u32>> {
        let mut kept: Option<Vec<u32>> = None;
        for (column, live) in &self.live {
            let values = chunk.column(*column);
            match &mut kept {
                Some(kept) => retain(kept, |row| live.contains(values[row as usize])),
                None => context
                    .simd
                    .find_marked(values, live, kept.insert(Vec::new())),
            }
        }
        let all = || (0..chunk.len as u32).collect();
        for (column, set) in &self.region.sets {
            let Column { values, bounds, .. } = &*chunk.columns[*column];
            match (set.overlap(bounds[0], bounds[1]), set.ranges()) {
                (Overlap::Outside, _) => return Some(Vec::new()),
                (Overlap::Inside, _) => {}
                (Overlap::Partial, [range]) if kept.is_none() => {
                    let (ends, kept) = ([range.start, range.end - 1], kept.insert(Vec::new()));
                    context.simd.find_within(values, ends, 0, kept);
                }
                (Overlap::Partial, [range]) => {
                    let (start, len) = (range.start, range.end - range.start);
                    retain(kept.get_or_insert_with(all), |row| {
                        values[row as usize].wrapping_sub(start) < len
                    });
                }
                (Overlap::Partial, _) => retain(kept.get_or_insert_with(all), |row| {
                    set.contains(values[row as usize])
                }),
            }
        }
        for &(left, comparison, right) in &self.region.comparisons {
            let (left, right) = (&*chunk.columns[left], &*chunk.columns[right]);
            if comparison.overlap(left.bounds, right.bounds) != Overlap::Inside {
                let passes = [(0, 1), (0, 0), (1, 0)].map(|(a, b)| comparison.holds(a, b));
                retain(kept.get_or_insert_with(all), |row| {
                    let (a, b) = (left.values[row as usize], right.values[row as usize]);
                    passes[usize::from(a >= b) + usize::from(a > b)]
                });
            }
        }
        kept.filter(|kept| kept.len() < chunk.len)
    }
}

/// A bag of tuples.
#[derive(Clone, Debug)]
pub struct Rows {
    /// None is empty.
    pub chunks: Vec<Chunk>,
    pub arity: usize,
    /// No tuple is listed twice, and of two that differ in one column the lesser comes
    /// first. Morton order and lexicographic order both give this.
    pub ordered: bool,
}

impl Rows {
    /// Tuples in any order, which may repeat.
    pub fn bag(mut chunks: Vec<Chunk>, arity: usize) -> Self {
        chunks.retain(|chunk| chunk.len > 0);
        Self {
            chunks,
            arity,
            ordered: false,
        }
    }

    pub fn in_order(chunks: Vec<Chunk>, arity: usize) -> Self {
        Self {
            ordered: true,
            ..Self::bag(chunks, arity)
        }
    }

    pub fn empty(arity: usize) -> Self {
        Self::in_order(Vec::new(), arity)
    }

    /// The empty tuple, `weight` times.
    pub fn scalar(context: &Context, weight: u64) -> Outcome<Self> {
        let len = usize::from(weight > 0);
        Ok(Self::in_order(
            vec![Chunk::new(
                context,
                Vec::new(),
                Some(vec![weight; len]),
                len,
            )?],
            0,
        ))
    }

    /// The number of tuples listed, whatever their weights.
    pub fn len(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn is_weighted(&self) -> bool {
        self.chunks.iter().any(|chunk| chunk.weights.is_some())
    }

    /// Every tuple's weight.
    pub fn weights(&self) -> Vec<u64> {
        let mut all = Vec::with_capacity(self.len());
        for chunk in &self.chunks {
            match chunk.weights() {
                Some(weights) => all.extend_from_slice(weights),
                None => all.resize(all.len() + chunk.len, 1),
            }
        }
        all
    }

    /// Every tuple's value in a column.
    pub fn column(&self, column: usize) -> Vec<u32> {
        self.chunks
            .iter()
            .map(|chunk| chunk.column(column))
            .collect::<Vec<_>>()
            .concat()
    }

    pub fn total_weight(&self) -> u64 {
        let of_chunk = |chunk: &Chunk| chunk.weights().map_or(chunk.len as u64, saturating_sum);
        self.chunks
            .iter()
            .map(of_chunk)
            .fold(0, u64::saturating_add)
    }

    pub fn append(&mut self, other: Self) {
        self.ordered = if self.is_empty() {
            other.ordered
        } else {
            self.ordered && other.is_empty()
        };
        self.chunks.extend(other.chunks);
    }

    pub fn filter(&self, context: &Context, filter: &Selection) -> Outcome<Self> {
        if *filter == Selection::default() {
            return Ok(self.clone());
        }
        let chunks = context.map(
            context.threads_for(self.len()),
            self.chunks.iter(),
            |chunk| chunk.filter(context, filter),
        )?;
        Ok(Self {
            ordered: self.ordered,
            ..Self::bag(chunks, self.arity)
        })
    }

    /// Replaces each value by `recode(column, value)`, which must keep their order.
    pub fn recode(
        &self,
        context: &Context,
        recode: impl Fn(usize, &[u32]) -> Vec<u32> + Sync,
    ) -> Outcome<Self> {
        let chunks = context.map(
            context.threads_for(self.len()),
            self.chunks.iter(),
            |chunk| {
                let columns = (0..self.arity)
                    .map(|column| recode(column, chunk.column(column)))
                    .collect();
                Ok(Chunk {
                    weights: chunk.weights.clone(),
                    ..Chunk::new(context, columns, None, chunk.len)?
                })
            },
        )?;
        Ok(Self { chunks, ..*self })
    }

    /// The values of a column, all below `size`.
    pub fn value_set(&self, context: &Context, column: usize, size: u32) -> Outcome<BitSet> {
        let threads = context.threads_for(self.len() / 4);
        let _lease = context.lease(threads * BitSet::bytes(size))?;
        let mut sets = context.fold(
            threads,
            self.chunks.iter(),
            || Ok(BitSet::new(size)),
            |set, chunk| {
                chunk
                    .column(column)
                    .iter()
                    .for_each(|&value| set.insert(value));
                Ok(())
            },
        )?;
        let mut all = sets.swap_remove(0);
        sets.iter().for_each(|set| all.unite(set));
        Ok(all)
    }

    /// Up to `count` values of a column, from positions that are random but repeatable.
    pub fn sample(&self, column: usize, count: usize) -> Vec<u32> {
        let (len, mut state) = (self.len(), 0u64);
        let mut random = || {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1_442_695_040_888_963_407);
            ((u128::from(state) * len as u128) >> 64) as usize
        };
        let mut positions: Vec<usize> = if count < len {
            (0..count).map(|_| random()).collect()
        } else {
            (0..len).collect()
        };
        positions.sort_unstable();
        positions.dedup();
        let (mut chunk, mut before) = (0, 0);
        let value = |position: usize| {
            while position - before >= self.chunks[chunk].len {
                (before, chunk) = (before + self.chunks[chunk].len, chunk + 1);
            }
            self.chunks[chunk].column(column)[position - before]
        };
        positions.into_iter().map(value).collect()
    }

    /// Whether `column` is the very same data as `other_column` of `other`.
    pub fn shares_column(&self, column: usize, other: &Self, other_column: usize) -> bool {
        let same =
            |(a, b): (&Chunk, &Chunk)| Arc::ptr_eq(&a.columns[column], &b.columns[other_column]);
        self.chunks.len() == other.chunks.len() && self.chunks.iter().zip(&other.chunks).all(same)
    }

    /// Whether both are the very same data, in the same column order.
    pub fn is_same(&self, other: &Self) -> bool {
        self.arity == other.arity
            && self.is_weighted() == other.is_weighted()
            && (0..self.arity).all(|column| self.shares_column(column, other, column))
    }
}

impl Tuples for Rows {
    fn project(&self, columns: &[usize]) -> Self {
        let project = |chunk: &Chunk| Chunk {
            columns: columns
                .iter()
                .map(|&column| Arc::clone(&chunk.columns[column]))
                .collect(),
            weights: chunk.weights.clone(),
            len: chunk.len,
        };
        let ordered = self.ordered && (0..self.arity).all(|column| columns.contains(&column));
        Self {
            chunks: self.chunks.iter().map(project).collect(),
            arity: columns.len(),
            ordered,
        }
    }

    fn without_weights(mut self) -> Self {
        self.chunks
            .iter_mut()
            .for_each(|chunk| chunk.weights = None);
        self
    }
}

pub fn saturating_sum(weights: &[u64]) -> u64 {
    u64::try_from(
        weights
            .iter()
            .map(|&weight| u128::from(weight))
            .sum::<u128>(),
    )
    .unwrap_or(u64::MAX)
}
