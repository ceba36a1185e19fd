//! Reading the inputs of a recursion from under their projections.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection, RecursiveQuery};

use crate::rewrite::leaves::{columns_of, is_plain_scan, position_in};
use crate::rewrite::properties::is_self_contained;
use crate::table::encoding::keeps_keys;

/// The input of the start, and its columns over that.
pub fn start_of(query: &RecursiveQuery) -> (LogicalPlan, Vec<Expr>) {
    let is_simple = |expr: &Expr| !expr.is_volatile() && is_plain(expr);
    let (input, columns) = peeled(&query.static_term, is_simple);
    // A UNION drops repeats anyway.
    if let LogicalPlan::Aggregate(distinct) = &input
        && query.is_distinct
        && distinct.aggr_expr.is_empty()
        && distinct.group_expr.iter().all(is_simple)
        && is_plain_scan(&distinct.input)
    {
        let (scan, scanned) = peeled(&distinct.input, is_simple);
        let over = |exprs: &[Expr], schema, meanings: &[Expr]| {
            exprs
                .iter()
                .map(|expr| substituted(expr, schema, meanings))
                .collect::<Option<Vec<_>>>()
        };
        let keys = over(&distinct.group_expr, distinct.input.schema(), &scanned);
        if let Some(columns) = keys.and_then(|keys| over(&columns, &distinct.schema, &keys)) {
            return (scan, columns);
        }
    }
    (input, columns)
}

fn is_plain(expr: &Expr) -> bool {
    is_self_contained(expr)
        && !expr
            .exists(|part| Ok(matches!(part, Expr::ScalarSubquery(_))))
            .unwrap_or(true)
}

/// `expr` without the casts around it that leave keys as they are.
pub fn without_casts<'a>(expr: &'a Expr, schema: &DFSchema) -> &'a Expr {
    match expr {
        Expr::Cast(cast)
            if cast
                .expr
                .get_type(schema)
                .is_ok_and(|from| keeps_keys(&from, cast.field.data_type())) =>
        {
            without_casts(&cast.expr, schema)
        }
        expr => expr,
    }
}

/// `expr` without aliases, and with `columns` in the place of those of `schema`.
pub fn substituted(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Option<Expr> {
    let replace = |part: Expr| match part {
        Expr::Column(column) => Ok(Transformed::yes(
            columns[schema.index_of_column(&column)?].clone(),
        )),
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        part => Ok(Transformed::no(part)),
    };
    expr.clone().transform_up(replace).ok().map(|new| new.data)
}

/// What lies under the aliases of `plan` and its projections of `simple` expressions, and its columns over that.
pub fn peeled(
    plan: &LogicalPlan,
    is_simple: impl Fn(&Expr) -> bool + Copy,
) -> (LogicalPlan, Vec<Expr>) {
    let under = match plan {
        LogicalPlan::SubqueryAlias(alias) => Some(peeled(&alias.input, is_simple)),
        LogicalPlan::Projection(Projection { expr, input, .. }) if expr.iter().all(is_simple) => {
            let (base, columns) = peeled(input, is_simple);
            let exprs = expr
                .iter()
                .map(|expr| substituted(expr, input.schema(), &columns));
            exprs.collect::<Option<_>>().map(|exprs| (base, exprs))
        }
        _ => None,
    };
    under.unwrap_or_else(|| (plan.clone(), columns_of(plan)))
}

/// A plan that has `exprs`, which are over `plan`, and the position of each.
pub fn with_columns(plan: LogicalPlan, exprs: Vec<Expr>) -> Option<(LogicalPlan, Vec<usize>)> {
    if let Some(positions) = exprs.iter().map(|expr| position_in(&plan, expr)).collect() {
        return Some((plan, positions));
    }
    let positions = (0..exprs.len()).collect();
    let named = exprs
        .into_iter()
        .enumerate()
        .map(|(at, expr)| expr.alias(format!("__qdag_column_{at}")));
    Some((
        LogicalPlan::Projection(Projection::try_new(named.collect(), Arc::new(plan)).ok()?),
        positions,
    ))
}

/// A plan that has the columns of `table` and then `keys`, and the position of each.
pub fn with_keys(table: &LogicalPlan, keys: Vec<Expr>) -> Option<(LogicalPlan, Vec<usize>)> {
    let (base, mut exprs) = peeled(table, |expr| {
        expr.clone().unalias_nested().data.try_as_col().is_some()
    });
    let keys: Vec<Expr> = keys
        .iter()
        .map(|key| substituted(key, table.schema(), &exprs))
        .collect::<Option<_>>()?;
    exprs.extend(keys);
    with_columns(base, exprs)
}
