//! Equal plans in which the operator can do more. Each is used only where the operator will be.

mod group_joins;
mod optional;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};

use super::catalog::Catalog;
use super::choice::{Decision, decide};
use crate::options::Mode;

pub fn reshape(
    plan: LogicalPlan,
    mode: Mode,
    catalog: &Catalog,
) -> Result<Transformed<LogicalPlan>> {
    let is_rewritten =
        |plan: &LogicalPlan| matches!(decide(plan, mode, catalog), Decision::Rewrite(_));
    let mut names = 0;
    plan.transform_down(|plan| {
        let new = match &plan {
            _ if mode == Mode::Paper => None,
            LogicalPlan::Join(join) => group_joins::moved_down(join, &mut names)
                .filter(|new| group_joins::spine(new).last().is_some_and(is_rewritten)),
            LogicalPlan::Aggregate(aggregate) => {
                optional::taken_apart(aggregate).filter(|_| is_rewritten(&plan))
            }
            _ => None,
        };
        Ok(new.map_or(Transformed::no(plan), Transformed::yes))
    })
}

fn projection(input: LogicalPlan, columns: impl IntoIterator<Item = Expr>) -> Option<LogicalPlan> {
    let projection = Projection::try_new(columns.into_iter().collect(), input.into());
    projection.ok().map(LogicalPlan::Projection)
}

fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema()
        .columns()
        .into_iter()
        .map(Expr::Column)
        .collect()
}

/// `columns`, the first of which take the names in `schema`.
fn named(mut columns: Vec<Expr>, schema: &DFSchema) -> Vec<Expr> {
    for (column, (table, field)) in columns.iter_mut().zip(schema.iter()) {
        *column = std::mem::take(column).alias_qualified(table.cloned(), field.name());
    }
    columns
}
