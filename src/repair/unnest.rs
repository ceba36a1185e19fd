//! Forgetting that a column is unique, above an `unnest` that repeats its rows.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{DFSchema, FunctionalDependencies};
use datafusion::logical_expr::{LogicalPlan, Unnest};

use super::{Rewritten, Stock};

/// DataFusion would drop a `DISTINCT` of such a column. This guards the first rule of each pass.
pub fn guard(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let found = plan.apply_with_subqueries(|node| match node {
        LogicalPlan::Unnest(unnest) if !unnest.schema.functional_dependencies().is_empty() => {
            Ok(TreeNodeRecursion::Stop)
        }
        _ => Ok(TreeNodeRecursion::Continue),
    })?;
    if found != TreeNodeRecursion::Stop {
        return stock.rewrite(plan);
    }
    let mut is_above = false;
    let forget = |node: LogicalPlan| match node {
        LogicalPlan::Unnest(unnest) => {
            is_above = true;
            let schema = DFSchema::clone(&unnest.schema)
                .with_functional_dependencies(FunctionalDependencies::empty())?;
            Ok(Transformed::yes(LogicalPlan::Unnest(Unnest {
                schema: Arc::new(schema),
                ..unnest
            })))
        }
        node if is_above => node.recompute_schema().map(Transformed::yes),
        node => Ok(Transformed::no(node)),
    };
    plan.transform_up_with_subqueries(forget)?
        .transform_data(|plan| stock.rewrite(plan))
}
