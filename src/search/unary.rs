//! Relations of one variable, held densely.

use std::sync::{Arc, OnceLock};

use crate::formula::Semantics;
use crate::relation::{CHUNK_ROWS, Chunk, Rows, saturating_sum};
use crate::runtime::{Context, Lease, Outcome};
use crate::simd::BitSet;

/// A weight for each code of a domain.
#[derive(Debug)]
pub struct Unary {
    /// The codes whose weight is not zero.
    pub set: Arc<BitSet>,
    /// Absent when all those weights are one.
    pub weights: Option<Vec<u64>>,
    len: OnceLock<usize>,
    _lease: Lease,
}

impl Unary {
    pub fn from_set(context: &Context, set: BitSet) -> Outcome<Arc<Self>> {
        let _lease = context.lease(size_of_val(set.words()))?;
        Ok(Arc::new(Self {
            set: Arc::new(set),
            weights: None,
            len: OnceLock::new(),
            _lease,
        }))
    }

    pub fn from_weights(context: &Context, weights: Vec<u64>) -> Outcome<Arc<Self>> {
        let set = BitSet::support(&weights);
        if weights.iter().all(|&weight| weight <= 1) {
            return Self::from_set(context, set);
        }
        let set = Arc::new(set);
        let _lease = context.lease(size_of_val(set.words()) + weights.len() * 8)?;
        Ok(Arc::new(Self {
            set,
            weights: Some(weights),
            len: OnceLock::new(),
            _lease,
        }))
    }

    /// Sums `rows`, which have one column, by value. As a set, only notes the values.
    pub fn from_rows(
        context: &Context,
        rows: &Rows,
        size: u32,
        semantics: Semantics,
    ) -> Outcome<Arc<Self>> {
        if semantics.is_set() || (rows.ordered && !rows.is_weighted()) {
            return Self::from_set(context, rows.value_set(context, 0, size)?);
        }
        Self::from_weights(
            context,
            Sums::of_chunks(context, rows, size, |sums, chunk| {
                sums.add(chunk.column(0), 1, chunk.weights());
            })?,
        )
    }

    #[inline]
    pub fn weight(&self, code: u32) -> u64 {
        match &self.weights {
            Some(weights) => weights[code as usize],
            None => u64::from(self.set.contains(code)),
        }
    }

    /// The number of its codes.
    pub fn len(&self) -> usize {
        *self.len.get_or_init(|| self.set.len())
    }

    pub fn total(&self) -> u64 {
        self.weights
            .as_deref()
            .map_or_else(|| self.len() as u64, saturating_sum)
    }

    pub fn product(&self, other: &Self, context: &Context) -> Outcome<Arc<Self>> {
        let weights = match (&self.weights, &other.weights) {
            (None, None) => {
                let mut set = BitSet::clone(&self.set);
                set.intersect(&other.set);
                return Self::from_set(context, set);
            }
            (Some(ours), Some(theirs)) => ours
                .iter()
                .zip(theirs)
                .map(|(a, b)| a.saturating_mul(*b))
                .collect(),
            (Some(ours), None) => ours
                .iter()
                .zip(0..)
                .map(|(a, code)| a * u64::from(other.set.contains(code)))
                .collect(),
            (None, Some(_)) => return other.product(self, context),
        };
        Self::from_weights(context, weights)
    }

    pub fn to_rows(&self, context: &Context) -> Outcome<Rows> {
        let chunk = |codes: &[u32]| {
            let weights = self
                .weights
                .as_ref()
                .map(|all| codes.iter().map(|&code| all[code as usize]).collect());
            Chunk::new(context, vec![codes.to_vec()], weights, codes.len())
        };
        Ok(Rows::in_order(
            self.set
                .to_vec()
                .chunks(CHUNK_ROWS)
                .map(chunk)
                .collect::<Outcome<_>>()?,
            1,
        ))
    }
}

/// A running weight for each code of a domain.
#[derive(Debug)]
pub struct Sums {
    pub values: Vec<u64>,
    _lease: Lease,
}

impl Sums {
    pub fn new(context: &Context, size: u32) -> Outcome<Self> {
        Ok(Self {
            _lease: context.lease(size as usize * 8)?,
            values: vec![0; size as usize],
        })
    }

    /// Runs `add` on every chunk, in parallel if the rows outweigh the extra arrays.
    pub fn of_chunks(
        context: &Context,
        rows: &Rows,
        size: u32,
        add: impl Fn(&mut Self, &Chunk) + Sync,
    ) -> Outcome<Vec<u64>> {
        let threads = context
            .threads_for(rows.len())
            .min(rows.len() / (size as usize + 1) + 1);
        let parts = context.fold(
            threads,
            rows.chunks.iter(),
            || Self::new(context, size),
            |sums, chunk| {
                add(sums, chunk);
                Ok(())
            },
        )?;
        Ok(Self::merge(parts))
    }

    pub fn merge(mut parts: Vec<Self>) -> Vec<u64> {
        let mut all = parts.swap_remove(0).values;
        for part in parts {
            all.iter_mut()
                .zip(part.values)
                .for_each(|(sum, more)| *sum = sum.saturating_add(more));
        }
        all
    }

    /// Adds `scale` times each code's weight.
    #[inline]
    pub fn add(&mut self, codes: &[u32], scale: u64, weights: Option<&[u64]>) {
        let sums = self.values.as_mut_slice();
        let mut add = |code: u32, weight: u64| {
            sums[code as usize] = sums[code as usize].saturating_add(weight)
        };
        match weights {
            Some(weights) => codes
                .iter()
                .zip(weights)
                .for_each(|(&code, weight)| add(code, weight.saturating_mul(scale))),
            None => codes.iter().for_each(|&code| add(code, scale)),
        }
    }
}
