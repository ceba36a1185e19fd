//! Signs that DataFusion has not finished with a plan, so that a part of it cannot be trusted yet.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, TableReference};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

/// Whether the plan has something to fuse, and nothing that a later pass or a parameter
/// will still turn into a join, a constant or another type.
pub fn is_ready(plan: &LogicalPlan) -> Result<bool> {
    let (mut fusable, mut unfinished) = (false, false);
    plan.apply_with_subqueries(|node| {
        fusable |= matches!(node, LogicalPlan::Join(_) | LogicalPlan::Union(_) | LogicalPlan::RecursiveQuery(_));
        unfinished |= matches!(node, LogicalPlan::Subquery(subquery) if !subquery.outer_ref_columns.is_empty());
        unfinished |= has_stale_types(node);
        node.apply_expressions(|expr| {
            let is_open = |expr: &Expr| {
                Ok(matches!(
                    expr,
                    Expr::Placeholder(_)
                        | Expr::Exists(_)
                        | Expr::InSubquery(_)
                        | Expr::SetComparison(_)
                        | Expr::OuterReferenceColumn(..)
                ))
            };
            unfinished |= expr.exists(is_open)?;
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    Ok(fusable && !unfinished)
}

/// Whether a node declares other types than it will return. DataFusion does not always
/// update them above a union that it has coerced. Its own operators ignore what is
/// declared, but ours would produce it.
fn has_stale_types(node: &LogicalPlan) -> bool {
    let declared = || node.schema().fields().iter().map(|field| field.data_type());
    let differs_from = |input: &Arc<LogicalPlan>| {
        !declared().eq(input
            .schema()
            .fields()
            .iter()
            .map(|field| field.data_type()))
    };
    let any_differs = |exprs: &[Expr], input: &LogicalPlan| {
        let is_stale = |(expr, declared): (&Expr, &DataType)| {
            expr.get_type(input.schema())
                .is_ok_and(|actual| actual != *declared)
        };
        exprs
            .iter()
            .zip(declared())
            .filter(|(expr, _)| !matches!(expr, Expr::GroupingSet(_)))
            .any(is_stale)
    };
    match node {
        LogicalPlan::Projection(projection) => any_differs(&projection.expr, &projection.input),
        LogicalPlan::Aggregate(aggregate) => any_differs(&aggregate.group_expr, &aggregate.input),
        LogicalPlan::Filter(filter) => {
            compares_unlike_types(&filter.predicate, filter.input.schema())
        }
        LogicalPlan::SubqueryAlias(alias) => differs_from(&alias.input),
        LogicalPlan::Union(union) => union.inputs.iter().any(differs_from),
        LogicalPlan::Join(join) => {
            let inputs = [&join.left, &join.right].map(|input| input.schema());
            let is_stale = |(table, field): (Option<&TableReference>, &FieldRef)| {
                let source = inputs
                    .iter()
                    .find_map(|schema| schema.field_with_name(table, field.name()).ok());
                table.is_some()
                    && source.is_some_and(|source| source.data_type() != field.data_type())
            };
            let is_mismatched = |(left, right): &(Expr, Expr)| {
                left.get_type(inputs[0]).ok() != right.get_type(inputs[1]).ok()
            };
            join.schema.iter().any(is_stale) || join.on.iter().any(is_mismatched)
        }
        _ => false,
    }
}

/// Whether a comparison was coerced for stale types. It fails if it is ever evaluated, and the
/// operator may evaluate it where a hash join would not.
fn compares_unlike_types(predicate: &Expr, schema: &DFSchema) -> bool {
    let compared_as = |side: &Expr| match side.get_type(schema).ok()? {
        DataType::Dictionary(_, values) => Some(*values),
        data_type => Some(data_type).filter(|data_type| !data_type.is_nested()),
    };
    let is_unlike = |expr: &Expr| {
        let Expr::BinaryExpr(binary) = expr else {
            return Ok(false);
        };
        let is_comparison = binary.op.swap().is_some() && binary.op.negate().is_some();
        Ok(is_comparison
            && compared_as(&binary.left)
                .zip(compared_as(&binary.right))
                .is_some_and(|(a, b)| a != b))
    };
    predicate.exists(is_unlike).unwrap_or(false)
}
