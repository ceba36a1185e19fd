//! Dropping the `ORDER BY` of an aggregate that has no use for one. With groups, `min` and `max` would fail at it.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::simplify::rewrite_exprs;
use super::{Rewritten, Stock};

fn is_idle(expr: &Expr) -> bool {
    matches!(expr, Expr::AggregateFunction(call) if !call.params.order_by.is_empty() && call.func.order_sensitivity().is_insensitive())
}

pub fn guard(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let has_one = |expr: &Expr| expr.exists(|part| Ok(is_idle(part))).unwrap_or(false);
    if !matches!(&plan, LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.iter().any(has_one))
    {
        return stock.rewrite(plan);
    }
    let unordered = |part: Expr| match (is_idle(&part), part) {
        (true, Expr::AggregateFunction(mut call)) => {
            call.params.order_by.clear();
            Ok(Transformed::yes(Expr::AggregateFunction(call)))
        }
        (_, part) => Ok(Transformed::no(part)),
    };
    rewrite_exprs(plan, &|expr| expr.transform_down(unordered))?
        .transform_data(|plan| stock.rewrite(plan))
}
