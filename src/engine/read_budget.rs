//! Giving up under a memory limit, where cells read their inputs over and over and another plan could run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::runtime::{Halt, Outcome};

/// Another plan for the query.
#[derive(Debug, Default)]
pub struct Alternative {
    /// It can no longer be used, or has been.
    pub is_gone: AtomicBool,
}

#[derive(Debug, Default)]
pub struct ReadBudget {
    alternative: Option<Arc<Alternative>>,
    /// The tuples of the largest cell, and of all so far.
    whole: AtomicUsize,
    spent: AtomicUsize,
}

impl ReadBudget {
    pub fn new(alternative: Option<Arc<Alternative>>) -> Self {
        Self {
            alternative,
            ..Self::default()
        }
    }

    /// Notes a cell of so many tuples.
    pub(super) fn spend(&self, tuples: usize) -> Outcome<()> {
        const MOST_READS: usize = 64;
        /// About a tenth of a second's worth, and what any cell costs.
        const FREE: usize = 1 << 24;
        const CELL: usize = 1 << 12;
        let whole = self.whole.fetch_max(tuples, Relaxed).max(tuples);
        let is_spent = self.spent.fetch_add(tuples + CELL, Relaxed) > FREE + MOST_READS * whole;
        match &self.alternative {
            Some(alternative) if is_spent && !alternative.is_gone.load(Relaxed) => {
                Err(Halt::GaveUp)
            }
            _ => Ok(()),
        }
    }
}
