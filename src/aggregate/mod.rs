//! Aggregates, and the groups that they are computed for.
//!
//! An aggregate is one file, with an [`Aggregate`] and its [`Accumulator`], and one line in [`prepare`].

mod aggregator;
mod annotator;
mod deferred;
mod distinct;
mod fold;
mod groups;
mod input;
mod merger;
mod moments;
mod numbering;

use std::sync::Arc;

use arrow::array::ArrayRef;

pub use aggregator::{Aggregator, GroupSpec, Prune, Stage};
pub use annotator::Annotator;
pub use fold::passing_on;
pub use groups::{Groups, rows_at};
pub use input::Share;
pub use merger::Merger;
pub use moments::statistic_of;

use crate::formula::{AggregateKind, Measure, VarSet};
use crate::runtime::Outcome;
pub use aggregator::Layout;
pub use input::Grouped;

/// A measure, as one cell computes it.
pub trait Aggregate: Send + Sync {
    /// The variables that a tuple must still have when it is aggregated.
    fn reads(&self) -> VarSet;

    fn accumulator(&self, layout: &Layout) -> Box<dyn Accumulator>;

    /// Whether its accumulator must get all tuples of a group in one frame, as it sorts them.
    fn needs_whole_groups(&self) -> bool {
        false
    }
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

    /// Whether its results are made only by [`Self::finish_some`], once it is known which are wanted.
    fn is_deferred(&self) -> bool {
        false
    }

    /// As [`Self::finish`], but returns only the results at the ascending positions `kept`.
    fn finish_some(&mut self, counts: &[u64], kept: &[u32]) -> Outcome<Vec<ArrayRef>> {
        rows_at(&self.finish(counts)?, kept)
    }

    fn bytes(&self) -> usize;
}

/// Has the tables annotated for a measure, if it splits among them.
pub fn prepare(measure: &Measure, annotator: &mut Annotator) -> Outcome<Arc<dyn Aggregate>> {
    let aggregate = match measure.kind {
        AggregateKind::Count | AggregateKind::Sum(_) | AggregateKind::Extreme { .. } => {
            fold::prepare(measure, annotator)?
        }
        AggregateKind::CountDistinct => distinct::prepare(measure, annotator),
        AggregateKind::Moments(statistic) => moments::prepare(measure, statistic, annotator)?,
        AggregateKind::Foreign => annotator.foreign[measure.arguments[0]]
            .clone()
            .expect("every call was compiled"),
    };
    Ok(deferred::if_needed(
        aggregate,
        measure.is_deferred && measure.split.is_none(),
    ))
}
