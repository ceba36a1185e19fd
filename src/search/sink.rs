//! Where a search's results go.

use super::unary::Sums;
use crate::relation::{Collector, saturating_sum};
use crate::runtime::{Context, Lease, Outcome};

/// Results that differ only in the last level's value.
pub struct Run<'a> {
    /// The values of the earlier levels.
    pub bound: &'a [u32],
    pub values: &'a [u32],
    /// A result's weight is `scale` times its entry here, if any. None is zero.
    pub weights: Option<&'a [u64]>,
    pub scale: u64,
}

impl Run<'_> {
    #[inline]
    pub fn total(&self) -> u64 {
        self.weights
            .map_or(self.values.len() as u64, saturating_sum)
            .saturating_mul(self.scale)
    }

    #[inline]
    pub fn weight(&self, index: usize) -> u64 {
        self.weights.map_or(self.scale, |weights| {
            weights[index].saturating_mul(self.scale)
        })
    }
}

pub enum Flow {
    Continue,
    Pause,
    /// Skip the remaining candidates of this depth and all below it.
    Abandon(usize),
}

pub trait Sink {
    fn accept(&mut self, run: &Run) -> Flow;

    /// The candidates at `depth` are used up, under the earlier values in `bound`.
    fn leave(&mut self, _depth: usize, _bound: &[u32]) {}
}

/// Lists the values at `depths`.
pub struct Lister<'a> {
    pub depths: &'a [usize],
    pub out: &'a mut Collector,
}

impl Sink for Lister<'_> {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        for (column, &depth) in self.out.columns.iter_mut().zip(self.depths) {
            match run.bound.get(depth) {
                Some(&value) => column.resize(column.len() + run.values.len(), value),
                None => column.extend_from_slice(run.values),
            }
        }
        self.out.commit(run.values.len(), run.scale, run.weights);
        if self.out.is_full() {
            Flow::Pause
        } else {
            Flow::Continue
        }
    }
}

/// Sums by the value at one depth, cleared at the cost of the keys in use.
pub struct SparseSums {
    depth: usize,
    sums: Sums,
    /// The first `len` are the keys in use. It has room for one write past them all.
    keys: Vec<u32>,
    len: usize,
    _lease: Lease,
}

impl SparseSums {
    pub fn new(context: &Context, depth: usize, size: u32) -> Outcome<Self> {
        let _lease = context.lease(size as usize * 4)?;
        Ok(Self {
            depth,
            sums: Sums::new(context, size)?,
            keys: vec![0; size as usize + 1],
            len: 0,
            _lease,
        })
    }

    #[inline]
    pub fn by_key(&self) -> &[u64] {
        &self.sums.values
    }

    pub fn keys(&self) -> &[u32] {
        &self.keys[..self.len]
    }

    pub fn sorted_keys(&mut self) -> &[u32] {
        self.keys[..self.len].sort_unstable();
        &self.keys[..self.len]
    }

    pub fn clear(&mut self) {
        self.keys[..self.len]
            .iter()
            .for_each(|&key| self.sums.values[key as usize] = 0);
        self.len = 0;
    }

    #[inline]
    fn add(&mut self, entries: impl Iterator<Item = (u32, u64)>) {
        let (sums, keys, mut len) = (
            self.sums.values.as_mut_slice(),
            self.keys.as_mut_slice(),
            self.len,
        );
        for (key, weight) in entries {
            let sum = &mut sums[key as usize];
            keys[len] = key;
            len += usize::from(*sum == 0);
            *sum = sum.saturating_add(weight);
        }
        self.len = len;
    }
}

impl Sink for SparseSums {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        match (run.bound.get(self.depth), run.weights) {
            (Some(&key), _) => self.add(std::iter::once((key, run.total()))),
            (None, None) => self.add(run.values.iter().map(|&key| (key, run.scale))),
            (None, Some(_)) => self.add(
                run.values
                    .iter()
                    .enumerate()
                    .map(|(index, &key)| (key, run.weight(index))),
            ),
        }
        Flow::Continue
    }
}
