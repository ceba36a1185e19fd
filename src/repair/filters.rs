//! Keeping a filter where it stands, if pushing it down would change what it drops.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, JoinType, LogicalPlan};

use super::{Rewritten, Stock};

/// DataFusion pushes a predicate without columns under any aggregate. In
/// `SELECT count(*) FROM t HAVING $1 = 0`, that gives a count of 0 where there should be no row.
pub fn guard(plan: LogicalPlan, stock: Stock) -> Rewritten {
    if let Some(apart) = with_volatile_on_top(&plan)? {
        return Ok(apart);
    }
    let mut below = &plan;
    let mut has_constant = false;
    while let LogicalPlan::Filter(filter) = below {
        below = &filter.input;
        has_constant |= matches!(below, LogicalPlan::Filter(_) | LogicalPlan::Aggregate(_))
            && split_conjunction(&filter.predicate)
                .into_iter()
                .any(|conjunct| !conjunct.any_column_refs());
    }
    let has_total = matches!(below, LogicalPlan::Aggregate(aggregate)
        if matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_)]));
    if has_constant && has_total {
        Ok(Transformed::no(plan))
    } else {
        stock.rewrite(plan)
    }
}

/// A chain of filters with a volatile conjunct, as one that stays above one that may be pushed.
/// Under a GROUP BY, `random() < 0.5` would drop rows and not groups, and two of them would become one.
fn with_volatile_on_top(plan: &LogicalPlan) -> Result<Option<Transformed<LogicalPlan>>> {
    let mut below = plan;
    let mut filters = Vec::new();
    while let LogicalPlan::Filter(filter) = below {
        filters.push(&filter.predicate);
        below = &filter.input;
    }
    // One that reads both sides of an inner join goes no further than into its condition.
    let joins_both = |conjunct: &Expr| {
        let reads = |side: &&LogicalPlan| {
            conjunct
                .column_refs()
                .iter()
                .any(|column| side.schema().has_column(column))
        };
        matches!(below, LogicalPlan::Join(join) if join.join_type == JoinType::Inner)
            && below.inputs().iter().all(reads)
    };
    let must_stay =
        |conjunct: &Expr| conjunct.is_volatile() && (filters.len() > 1 || !joins_both(conjunct));
    if !filters
        .iter()
        .copied()
        .flat_map(split_conjunction)
        .any(must_stay)
    {
        return Ok(None);
    }
    let conjuncts = filters
        .into_iter()
        .rev()
        .flat_map(split_conjunction)
        .cloned();
    let (volatile, steady): (Vec<Expr>, Vec<Expr>) = conjuncts.partition(Expr::is_volatile);
    let mut apart = below.clone();
    for predicate in [steady, volatile].into_iter().filter_map(conjunction) {
        apart = LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(apart))?);
    }
    let is_new = apart != *plan;
    Ok(Some(Transformed::new_transformed(apart, is_new)))
}
