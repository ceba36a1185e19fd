//! Keeping a projection from being pushed into a sort-merge join that would then read other columns.
//!
//! DataFusion narrows the join's inputs, but leaves the column numbers of its filter as they were. It also
//! takes every such join to put out the columns of both sides.

use std::collections::HashSet;

use datafusion::common::JoinType::{Full, Inner, Left, Right};
use datafusion::physical_plan::joins::SortMergeJoinExec;

use crate::exec::PhysicalPlan;

/// A closed gate, if `plan` is such a join.
pub fn open_columns(plan: &PhysicalPlan) -> Option<HashSet<usize>> {
    let join = plan.downcast_ref::<SortMergeJoinExec>()?;
    let has_both_sides = matches!(join.join_type(), Inner | Left | Right | Full);
    (join.filter().is_some() || !has_both_sides).then(HashSet::new)
}
