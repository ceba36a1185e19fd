//! Where the values of some columns can be read a second time.

use std::collections::HashSet;

use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, Window};

use super::{columns_of, named, project};
use crate::repair::has_node;

/// A plan that has at least each row of these `columns` of `plan`, whatever rows `plan` gives when it
/// runs. It reads `plan` itself, or its input below a limit, a window or a volatile filter.
pub fn superset(plan: &LogicalPlan, columns: &[Column]) -> Result<Option<LogicalPlan>> {
    let found = traced(plan, columns.iter().cloned().map(Expr::Column).collect())?;
    let with_names = |(source, exprs): (LogicalPlan, Vec<Expr>)| {
        let pairs = exprs.into_iter().zip(columns.iter().cloned());
        project(source, pairs.map(|(expr, column)| named(expr, column)))
    };
    found.map(with_names).transpose()
}

/// Such a source, and what `exprs` are over its columns.
#[recursive::recursive]
fn traced(plan: &LogicalPlan, exprs: Vec<Expr>) -> Result<Option<(LogicalPlan, Vec<Expr>)>> {
    if !has_node(plan, may_differ)? && !reads_work_table(plan) {
        return Ok((!exprs.iter().any(Expr::is_volatile)).then(|| (plan.clone(), exprs)));
    }
    let from = |input: &LogicalPlan| {
        let has_all = exprs
            .iter()
            .flat_map(Expr::column_refs)
            .all(|own| input.schema().has_column(own));
        match has_all {
            true => traced(input, exprs.clone()),
            false => Ok(None),
        }
    };
    let through = |meanings: &[Expr], input: &LogicalPlan| {
        let mut is_known = true;
        let mut replace = |part: Expr| {
            let Some(column) = part.try_as_col() else {
                return Ok(Transformed::no(part));
            };
            let meaning = meanings.get(plan.schema().index_of_column(column)?);
            is_known &= meaning.is_some_and(|own| !has_subquery(own));
            Ok(Transformed::yes(
                meaning.cloned().map_or(part, Expr::unalias),
            ))
        };
        let below = exprs
            .iter()
            .map(|expr| Ok(expr.clone().transform_up(&mut replace)?.data));
        let below = below.collect::<Result<Vec<_>>>()?;
        match is_known {
            true => traced(input, below),
            false => Ok(None),
        }
    };
    match plan {
        LogicalPlan::Window(own) if has_same_values(own, &exprs)? => {
            Ok(Some((plan.clone(), exprs)))
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Window(_) => from(plan.inputs()[0]),
        LogicalPlan::Projection(own) => through(&own.expr, &own.input),
        LogicalPlan::SubqueryAlias(own) => {
            through(&Vec::from_iter(columns_of(own.input.schema())), &own.input)
        }
        LogicalPlan::Aggregate(own) if !matches!(own.group_expr[..], [Expr::GroupingSet(_)]) => {
            through(&own.group_expr, &own.input)
        }
        // A side that is padded lacks its NULLs.
        LogicalPlan::Join(own) => match own.join_type {
            JoinType::Inner => Ok(from(&own.left)?.or(from(&own.right)?)),
            JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => {
                from(&own.left)
            }
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => {
                from(&own.right)
            }
            JoinType::Full => Ok(None),
        },
        _ => Ok(None),
    }
}

/// Whether `exprs` read a ranking, and have the same values however the window breaks ties. The numbers
/// of `row_number` are the same, though not the rows that get them.
fn has_same_values(window: &Window, exprs: &[Expr]) -> Result<bool> {
    let read: HashSet<&Column> = exprs.iter().flat_map(Expr::column_refs).collect();
    let names = window
        .schema
        .columns()
        .split_off(window.input.schema().fields().len());
    let mut calls = window
        .window_expr
        .iter()
        .zip(&names)
        .filter(|(_, name)| read.contains(name))
        .peekable();
    let is_steady = |(call, _): (&Expr, &Column)| match call.clone().unalias_nested().data {
        Expr::WindowFunction(ranking) if !call.is_volatile() => match ranking.fun.name() {
            "rank" | "dense_rank" => true,
            name => name == "row_number" && read.len() == 1,
        },
        _ => false,
    };
    Ok(calls.peek().is_some()
        && calls.all(is_steady)
        && !exprs.iter().any(Expr::is_volatile)
        && !has_node(&window.input, may_differ)?
        && !reads_work_table(&window.input))
}

/// Whether `plan` is within the step of a recursive query, and reads its rows, which it can only once.
fn reads_work_table(plan: &LogicalPlan) -> bool {
    let mut own = Vec::new();
    let mut reads_another = false;
    let _ = plan.apply_with_subqueries(|node| {
        match node {
            LogicalPlan::RecursiveQuery(query) => own.push(query.name.clone()),
            LogicalPlan::TableScan(scan) => {
                let table = source_as_provider(&scan.source).ok();
                let work = table
                    .as_ref()
                    .and_then(|table| table.downcast_ref::<CteWorkTable>());
                reads_another |=
                    work.is_some_and(|work| own.iter().all(|name| name != work.name()));
            }
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    });
    reads_another
}

fn has_subquery(expr: &Expr) -> bool {
    expr.exists(|part| Ok(matches!(part, Expr::ScalarSubquery(_))))
        .unwrap_or(true)
}

/// Whether a node can give other rows for the same input.
fn may_differ(node: &LogicalPlan) -> Result<bool> {
    let mut may_differ = node.fetch()?.is_some()
        || match node {
            LogicalPlan::Limit(_) | LogicalPlan::Window(_) => true,
            LogicalPlan::Aggregate(own) => {
                own.aggr_expr.iter().any(|call| depends_on_order(call, own))
            }
            _ => false,
        };
    node.apply_expressions(|expr| {
        may_differ |= expr.is_volatile();
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(may_differ)
}

fn depends_on_order(call: &Expr, aggregate: &Aggregate) -> bool {
    let Expr::AggregateFunction(function) = call.clone().unalias_nested().data else {
        return true;
    };
    match function.func.name() {
        "count" | "min" | "max" => false,
        "sum" | "avg" => !call
            .get_type(aggregate.input.schema())
            .is_ok_and(|own| !own.is_floating()),
        _ => true,
    }
}
