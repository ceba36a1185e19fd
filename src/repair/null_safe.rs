//! Keeping `=` and `IS NOT DISTINCT FROM` apart. A join has one rule for NULL for all its keys, and
//! DataFusion moves keys between joins without regard to it.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, NullEquality};
use datafusion::logical_expr::{Join, LogicalPlan, Projection};
use itertools::Itertools;

use super::{Rewritten, Stock};

/// An `=` that becomes a key of a null-safe join stays in its filter too, which rejects the NULLs.
pub fn guard_keys(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let filter = match &plan {
        LogicalPlan::Join(join) if is_null_safe(join) => join.filter.clone(),
        _ => return stock.rewrite(plan),
    };
    stock.rewrite(plan)?.map_data(|plan| match plan {
        LogicalPlan::Join(join) => Ok(LogicalPlan::Join(Join {
            on: join.on.into_iter().unique().collect(),
            filter,
            ..join
        })),
        plan => Ok(plan),
    })
}

/// DataFusion reorders a chain of inner joins, and gives them all the rule of the topmost. A
/// projection ends a chain, so a null-safe join gets one on each side; a later rule removes them.
pub fn guard_chains(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let found = plan.apply_with_subqueries(|node| match is_null_safe_inner(node) {
        true => Ok(TreeNodeRecursion::Stop),
        false => Ok(TreeNodeRecursion::Continue),
    })?;
    if found != TreeNodeRecursion::Stop {
        return stock.rewrite(plan);
    }
    plan.transform_up_with_subqueries(|node| match is_null_safe_inner(&node) {
        true => node.map_children(projected)?.transform_data(projected),
        false => Ok(Transformed::no(node)),
    })?
    .transform_data(|plan| stock.rewrite(plan))
}

fn is_null_safe(join: &Join) -> bool {
    join.null_equality == NullEquality::NullEqualsNull
}

fn is_null_safe_inner(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join) if join.join_type == JoinType::Inner && is_null_safe(join))
}

/// A join under a projection of all its columns.
fn projected(plan: LogicalPlan) -> Rewritten {
    if !matches!(plan, LogicalPlan::Join(_)) {
        return Ok(Transformed::no(plan));
    }
    let schema = Arc::clone(plan.schema());
    let projection = Projection::new_from_schema(Arc::new(plan), schema);
    Ok(Transformed::yes(LogicalPlan::Projection(projection)))
}
