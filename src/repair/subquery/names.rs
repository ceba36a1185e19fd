//! Giving the columns that a subquery is correlated on names of their own.
//!
//! DataFusion joins on them by name alone. In `a.src = e.src AND b.src = e.dst`, it takes `a.src` twice.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};

use super::{Stock, filter, named, project};

/// The same subquery, with each correlated filter between two renamings.
#[recursive::recursive]
pub fn kept_apart(plan: LogicalPlan, stock: Stock) -> Result<LogicalPlan> {
    if matches!(plan, LogicalPlan::Subquery(_)) {
        return Ok(plan);
    }
    let plan = plan.map_children(|input| kept_apart(input, stock).map(Transformed::yes))?;
    match plan.data {
        LogicalPlan::Filter(own) if own.predicate.contains_outer() => on_new_names(own, stock),
        plan => Ok(plan),
    }
}

fn on_new_names(own: Filter, stock: Stock) -> Result<LogicalPlan> {
    let schema = Arc::clone(own.input.schema());
    let old = schema.columns();
    let new: Vec<Column> = old
        .iter()
        .map(|_| Column::new_unqualified(stock.fresh_name()))
        .collect();
    let renaming = |from: &[Column], to: &[Column]| -> Vec<Expr> {
        let pairs = from.iter().cloned().zip(to.iter().cloned());
        pairs
            .map(|(from, to)| named(Expr::Column(from), to))
            .collect()
    };
    // The rest stays right above the joins, whose keys it may hold.
    let (correlated, rest): (Vec<Expr>, Vec<Expr>) = split_conjunction_owned(own.predicate)
        .into_iter()
        .partition(Expr::contains_outer);
    let rename = |part: Expr| match part.try_as_col() {
        Some(column) => {
            let column = new[schema.index_of_column(column)?].clone();
            Ok(Transformed::yes(Expr::Column(column)))
        }
        None => Ok(Transformed::no(part)),
    };
    let correlated = conjunction(correlated)
        .map(|all| all.transform_up(rename))
        .transpose()?;
    let input = filter(Arc::unwrap_or_clone(own.input), conjunction(rest))?;
    let renamed = project(input, renaming(&old, &new))?;
    project(
        filter(renamed, correlated.map(|all| all.data))?,
        renaming(&new, &old),
    )
}
