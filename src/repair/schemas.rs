//! Taking back what a schema claims wrongly, before any rule relies on it.
//!
//! DataFusion takes a unique column to stay unique through `unnest`, and would drop its `DISTINCT`.
//! It takes a scalar subquery of a column without NULLs never to be NULL, although it may have no row.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, FunctionalDependencies, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, Subquery, Union, Unnest, try_cast};

use super::subquery::is_one_row;
use super::{Rewritten, Stock, has_expr, has_node};

/// This guards the first rule of each pass.
pub fn guard(plan: LogicalPlan, stock: Stock) -> Rewritten {
    if !has_node(&plan, claims_too_much)? {
        return stock.rewrite(plan);
    }
    Transformed::yes(with_schemas_updated(plan)?).transform_data(|plan| stock.rewrite(plan))
}

/// `plan`, in which each node has the schema that follows from its inputs and its subqueries.
pub fn with_schemas_updated(plan: LogicalPlan) -> Result<LogicalPlan> {
    let updated = plan.transform_up_with_subqueries(|node| corrected(node).map(Transformed::yes));
    Ok(updated?.data)
}

fn claims_too_much(node: &LogicalPlan) -> Result<bool> {
    if let LogicalPlan::Unnest(unnest) = node {
        return Ok(!unnest.schema.functional_dependencies().is_empty());
    }
    has_expr(node, |expr| {
        expr.exists(|part| Ok(matches!(part, Expr::ScalarSubquery(query) if claims_no_null(query))))
    })
}

fn claims_no_null(query: &Subquery) -> bool {
    matches!(&query.subquery.schema().fields()[..], [only] if !only.is_nullable())
        && !is_one_row(&query.subquery)
}

fn corrected(node: LogicalPlan) -> Result<LogicalPlan> {
    let node = node
        .map_expressions(|expr| expr.transform_up(nullable))?
        .data;
    match node.recompute_schema()? {
        LogicalPlan::Unnest(unnest) => {
            let schema = DFSchema::clone(&unnest.schema)
                .with_functional_dependencies(FunctionalDependencies::empty())?;
            Ok(LogicalPlan::Unnest(Unnest {
                schema: Arc::new(schema),
                ..unnest
            }))
        }
        // It has kept its old schema.
        LogicalPlan::Union(Union { inputs, schema }) => {
            let fields = schema.iter().enumerate().map(|(at, (table, field))| {
                let is_nullable = inputs
                    .iter()
                    .any(|input| input.schema().field(at).is_nullable());
                (
                    table.cloned(),
                    Arc::new(field.as_ref().clone().with_nullable(is_nullable)),
                )
            });
            let schema = Arc::new(DFSchema::new_with_metadata(
                fields.collect(),
                schema.metadata().clone(),
            )?);
            Ok(LogicalPlan::Union(Union { inputs, schema }))
        }
        node => Ok(node),
    }
}

/// A `TRY_CAST` to its own type changes no value, and counts as nullable.
fn nullable(part: Expr) -> Result<Transformed<Expr>> {
    let query = match part {
        Expr::ScalarSubquery(query) if claims_no_null(&query) => query,
        part => return Ok(Transformed::no(part)),
    };
    let (table, field) = query.subquery.schema().qualified_field(0);
    let value = try_cast(
        Expr::Column(Column::from((table, field))),
        field.data_type().clone(),
    );
    let value = value.alias_qualified(table.cloned(), field.name());
    let projection = Projection::try_new(vec![value], Arc::clone(&query.subquery))?;
    let query = query.with_plan(Arc::new(LogicalPlan::Projection(projection)));
    Ok(Transformed::yes(Expr::ScalarSubquery(query)))
}
