//! Aggregates, and the groups that they are computed for.
//!
//! An aggregate is one file, with an [`Aggregate`] and its [`Accumulator`], and one line in [`prepare`].

mod aggregator;
mod annotator;
mod distinct;
mod fold;
mod groups;
mod input;
mod merger;
mod numbering;

use std::sync::Arc;

use arrow::array::ArrayRef;

pub use aggregator::{Aggregator, GroupSpec, Stage};
pub use annotator::Annotator;
pub use fold::passing_on;
pub use groups::Groups;
pub use input::Share;
pub use merger::Merger;

use crate::formula::{AggregateKind, Measure, VarSet};
use crate::runtime::Outcome;
use aggregator::Layout;
use input::Grouped;

/// A measure, as one cell computes it.
pub trait Aggregate: Send + Sync {
    /// The variables that a tuple must still have when it is aggregated.
    fn reads(&self) -> VarSet;

    fn accumulator(&self, layout: &Layout) -> Box<dyn Accumulator>;
}

/// The states of some groups, which are numbered from zero.
pub trait Accumulator: Send {
    fn update(&mut self, input: &Grouped) -> Outcome<()>;

    /// Merges each row of `states` into its one of `groups`, which are below `len`. The states
    /// may be from another cell. An accumulator is either updated or merged into.
    fn merge(&mut self, states: &[ArrayRef], groups: &[u32], len: usize) -> Outcome<()>;

    /// Removes the first groups, which have `counts` rows, and returns the columns of their
    /// states. The numbers of the others fall by as many.
    fn take_states(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>>;

    /// Likewise, but returns their results.
    fn finish(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>>;

    fn bytes(&self) -> usize;
}

/// Has the tables annotated for a measure, if it splits among them.
pub fn prepare(measure: &Measure, annotator: &mut Annotator) -> Outcome<Arc<dyn Aggregate>> {
    match measure.kind {
        AggregateKind::Count | AggregateKind::Sum(_) | AggregateKind::Extreme { .. } => {
            fold::prepare(measure, annotator)
        }
        AggregateKind::CountDistinct => Ok(distinct::prepare(measure, annotator)),
    }
}
