//! Runs a formula. Each cell of its output grid starts in the walk (`survey`), and is cut until it
//! fits in memory (`split`). It is then walked to the tiles (`choose`, `lift`), or decoded (`load`),
//! planned and solved by the row kernel (`solve`). One with a question is decoded and sent through
//! a pipeline (`answer`, `question`).

mod alignment;
mod answer;
mod cell;
mod cell_cache;
mod choose;
mod complete;
mod evaluate;
mod first;
mod lift;
mod listing;
mod load;
mod mapping;
mod pass;
mod question;
mod read_budget;
mod reduce;
mod renumber;
mod sample;
#[cfg(feature = "distributed")]
mod shares;
mod solve;
mod source;
mod split;
mod step_cache;
mod survey;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use alignment::{Alignment, Entries};
pub use cell::Cell;
pub use listing::{Listing, Producer};
pub use mapping::{ABSENT, CodeTable, Mapping};
use parking_lot::Mutex;
pub use question::BoundQuestion;
pub use read_budget::{Alternative, ReadBudget};
pub use reduce::{Narrowing, Relations, Role, reduce};
pub use source::{ROW_NUMBER, Source, TreeSource};
pub use step_cache::StepCache;

use crate::optimise::Method;
use crate::relation::IndexCache;
use crate::runtime::Context;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Strategy {
    /// Whichever of the walk and the row kernel suits the data.
    Adaptive,
    /// The paper's walk, down to the tiles.
    Walk,
}

impl Engine {
    /// Hands a cell's tries on to the next step, if there is one.
    fn hand_on(&self, tries: &IndexCache) {
        self.step_cache
            .iter()
            .for_each(|step_cache| step_cache.keep(tries));
    }
}

/// A query's inputs and resources.
#[derive(Debug)]
pub struct Engine {
    pub context: Context,
    pub sources: Vec<Source>,
    /// By variable: its domain. Variables that are compared or that read the same column share one.
    pub domains: Vec<usize>,
    /// By variable: the number of codes in its domain.
    pub sizes: Arc<[u32]>,
    pub strategy: Strategy,
    /// Present in a step of a recursive query.
    pub step_cache: Option<Arc<StepCache>>,
    pub read_budget: ReadBudget,
    /// How the last cell was finished, for EXPLAIN ANALYZE.
    pub last_method: Arc<Mutex<Option<Method>>>,
}
