//! Equal plans in which the operator can do more, or has less to do.

mod group_joins;
mod optional;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use datafusion::optimizer::eliminate_join::EliminateJoin;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::catalog::Catalog;
use super::choice::{Decision, decide};
use super::leaves::columns_of;
use crate::options::{Mode, QdagOptions};

pub fn reshape(
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
    catalog: &Catalog,
) -> Result<Transformed<LogicalPlan>> {
    let mode = QdagOptions::of(&config.options()).mode;
    let is_rewritten =
        |plan: &LogicalPlan| matches!(decide(plan, mode, catalog), Decision::Rewrite(_));
    let mut names = 0;
    plan.transform_down(|plan| {
        let new = match &plan {
            LogicalPlan::Aggregate(distinct) if distinct.aggr_expr.is_empty() => {
                without_unread_joins(&plan, config)?
            }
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

/// A DISTINCT without the outer joins whose columns it does not read, if it has any. DataFusion drops
/// them, but for the DISTINCT that it makes of `count(DISTINCT x)` only in its next pass.
fn without_unread_joins(
    plan: &LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Option<LogicalPlan>> {
    let outer_joins = |plan: &LogicalPlan| {
        let mut count = 0;
        plan.apply(|node| {
            count +=
                usize::from(matches!(node, LogicalPlan::Join(join) if join.join_type.is_outer()));
            Ok(TreeNodeRecursion::Continue)
        })
        .map(|_| count)
    };
    let before = outer_joins(plan)?;
    if before == 0 {
        return Ok(None);
    }
    let simpler = EliminateJoin::new().rewrite(plan.clone(), config)?.data;
    Ok((outer_joins(&simpler)? < before).then_some(simpler))
}

fn projection(input: LogicalPlan, columns: impl IntoIterator<Item = Expr>) -> Option<LogicalPlan> {
    let projection = Projection::try_new(columns.into_iter().collect(), input.into());
    projection.ok().map(LogicalPlan::Projection)
}

/// `columns`, the first of which take the names in `schema`.
fn named(mut columns: Vec<Expr>, schema: &DFSchema) -> Vec<Expr> {
    for (column, (table, field)) in columns.iter_mut().zip(schema.iter()) {
        *column = std::mem::take(column).alias_qualified(table.cloned(), field.name());
    }
    columns
}
