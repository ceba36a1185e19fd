//! Tuples on their way out of a kernel.

use super::rows::Chunk;
use crate::runtime::{Context, Outcome};

#[derive(Debug, Default)]
pub struct Collector {
    pub columns: Vec<Vec<u32>>,
    /// Empty while every weight is one.
    pub weights: Vec<u64>,
    pub len: usize,
    /// A kernel pauses once this many tuples are here.
    pub capacity: usize,
}

impl Collector {
    pub fn new(arity: usize, capacity: usize) -> Self {
        Self {
            columns: vec![Vec::new(); arity],
            weights: Vec::new(),
            len: 0,
            capacity,
        }
    }

    pub fn is_full(&self) -> bool {
        self.len >= self.capacity
    }

    pub fn clear(&mut self) {
        self.columns.iter_mut().for_each(Vec::clear);
        self.weights.clear();
        self.len = 0;
    }

    /// Finishes `count` tuples whose values were just appended to the columns. Their
    /// weights are `scale` times `weights`.
    #[inline]
    pub fn commit(&mut self, count: usize, scale: u64, weights: Option<&[u64]>) {
        if scale != 1 || weights.is_some() || !self.weights.is_empty() {
            self.weights.resize(self.len, 1);
            match weights {
                Some(weights) => self
                    .weights
                    .extend(weights.iter().map(|weight| weight.saturating_mul(scale))),
                None => self.weights.resize(self.len + count, scale),
            }
        }
        self.len += count;
    }

    #[inline]
    pub fn push(&mut self, values: impl Iterator<Item = u32>, weight: u64) {
        self.columns
            .iter_mut()
            .zip(values)
            .for_each(|(column, value)| column.push(value));
        self.commit(1, weight, None);
    }

    /// Moves the tuples into a chunk.
    pub fn take_chunk(&mut self, context: &Context) -> Outcome<Chunk> {
        let weights = (!self.weights.is_empty()).then(|| self.weights.clone());
        let chunk = Chunk::new(context, self.columns.clone(), weights, self.len);
        self.clear();
        chunk
    }
}
