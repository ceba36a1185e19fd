//! Keeping the meaning of the keys that DataFusion moves between joins.
//!
//! A join has one rule for NULL, that of `=` or that of `IS NOT DISTINCT FROM`, and a key that is moved
//! takes that of its new join. A key that fits no join in the new order is lost.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Cast, Expr, ExprSchemable, Join, LogicalPlan, Operator, binary_expr,
};
use itertools::Itertools;

use super::{Rewritten, Stock, has_node};

/// While joins are reordered, each side of a null-safe key is cast to a field of this name.
const NULL_SAFE: &str = "__null_safe";

/// An `=` that becomes a key of a null-safe join stays in its filter too, which rejects the NULLs.
pub fn guard_extraction(plan: LogicalPlan, stock: Stock) -> Rewritten {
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

/// DataFusion pools the keys of a chain of inner joins, and deals them out again.
pub fn guard_reordering(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let is_at_risk = |join: &Join| is_null_safe(join) || join.on.iter().any(may_be_lost);
    if !has_node(&plan, |node| Ok(inner_join(node).is_some_and(is_at_risk)))? {
        return stock.rewrite(plan);
    }
    map_inner_joins(plan, before_reordering)?
        .transform_data(|plan| stock.rewrite(plan))?
        .transform_data(|plan| map_inner_joins(plan, after_reordering))
}

fn is_null_safe(join: &Join) -> bool {
    join.null_equality == NullEquality::NullEqualsNull
}

/// Whether a side may read several tables, as in `a.x + b.x = c.x`.
fn may_be_lost((left, right): &(Expr, Expr)) -> bool {
    [left, right].into_iter().any(|side| {
        let columns = side.column_refs();
        let table = columns
            .iter()
            .map(|column| &column.relation)
            .all_equal_value();
        columns.len() > 1 && !table.is_ok_and(Option::is_some)
    })
}

fn inner_join(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => Some(join),
        _ => None,
    }
}

fn map_inner_joins(plan: LogicalPlan, map: fn(Join) -> Result<Join>) -> Rewritten {
    plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
            Ok(Transformed::yes(LogicalPlan::Join(map(join)?)))
        }
        node => Ok(Transformed::no(node)),
    })
}

/// Marks the null-safe keys, and copies those that may be lost into the filter.
fn before_reordering(mut join: Join) -> Result<Join> {
    let op = if is_null_safe(&join) {
        Operator::IsNotDistinctFrom
    } else {
        Operator::Eq
    };
    let copies = join.on.iter().filter(|key| may_be_lost(key)).cloned();
    let copies = copies.map(|(left, right)| binary_expr(left, op, right));
    join.filter = with_conjuncts(join.filter.take(), copies);
    if is_null_safe(&join) {
        for (left, right) in &mut join.on {
            mark(left, join.left.schema())?;
            mark(right, join.right.schema())?;
        }
        join.null_equality = NullEquality::NullEqualsNothing;
    }
    Ok(join)
}

/// A join that has been dealt a null-safe key is null-safe, and filters on its other keys.
fn after_reordering(mut join: Join) -> Result<Join> {
    let mut plain = Vec::new();
    for (left, right) in &mut join.on {
        if unmark(left) && unmark(right) {
            join.null_equality = NullEquality::NullEqualsNull;
        } else {
            plain.push(left.clone().eq(right.clone()));
        }
    }
    if is_null_safe(&join) {
        join.on = join.on.into_iter().unique().collect();
        join.filter = with_conjuncts(join.filter, plain);
    }
    Ok(join)
}

fn with_conjuncts(filter: Option<Expr>, more: impl IntoIterator<Item = Expr>) -> Option<Expr> {
    conjunction(
        filter
            .into_iter()
            .flat_map(split_conjunction_owned)
            .chain(more)
            .unique(),
    )
}

fn mark(side: &mut Expr, schema: &DFSchema) -> Result<()> {
    let field = Arc::new(Field::new(NULL_SAFE, side.get_type(schema)?, true));
    *side = Expr::Cast(Cast::new_from_field(Box::new(std::mem::take(side)), field));
    Ok(())
}

/// Returns whether it was marked.
fn unmark(side: &mut Expr) -> bool {
    match side {
        Expr::Cast(cast) if cast.field.name() == NULL_SAFE => {
            *side = std::mem::take(&mut *cast.expr);
            true
        }
        _ => false,
    }
}
