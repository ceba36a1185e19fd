//! Keeping a filter above an aggregate that has a row even when its input has none.

use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::{Rewritten, Stock};

/// DataFusion pushes a predicate without columns under any aggregate. In
/// `SELECT count(*) FROM t HAVING $1 = 0`, that gives a count of 0 where there should be no row.
pub fn guard(plan: LogicalPlan, stock: Stock) -> Rewritten {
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
