//! Subqueries that DataFusion would turn into the wrong join.
//!
//! It decorrelates by pulling the filters that name outer columns up to the top of a subquery.
//! Where that is right, it is left to do so, after `names` has kept the pulled columns apart.
//! Elsewhere, `domain` answers the subquery for each distinct outer value.

mod domain;
mod membership;
mod names;
mod pull_up;
mod superset;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, NullEquality, Result};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Expr, Filter, Join, JoinConstraint, LogicalPlan, Projection, Subquery,
};

use super::{Rewritten, Stock};
use domain::{Answers, answers};
use pull_up::{Usage, Verdict, verdict};

/// How a subquery is decorrelated, and in which form.
enum Route {
    PullUp(LogicalPlan),
    Domain(LogicalPlan),
}

fn route(subquery: &LogicalPlan, usage: Usage, stock: Stock) -> Result<Route> {
    let plan = subquery.clone().transform_down(lift_from_join)?.data;
    Ok(match verdict(&plan, usage) {
        Verdict::Right => Route::PullUp(plan),
        Verdict::NamesClash => Route::PullUp(names::kept_apart(plan, stock)?),
        Verdict::Wrong => Route::Domain(plan),
    })
}

/// Only a filter can be pulled up, so that is where the correlated part of an inner join's `ON` goes.
fn lift_from_join(plan: LogicalPlan) -> Rewritten {
    match plan {
        LogicalPlan::Join(mut join)
            if join.join_type == JoinType::Inner
                && join.filter.as_ref().is_some_and(Expr::contains_outer) =>
        {
            let conjuncts = join
                .filter
                .take()
                .into_iter()
                .flat_map(split_conjunction_owned);
            let (correlated, rest): (Vec<Expr>, Vec<Expr>) =
                conjuncts.partition(Expr::contains_outer);
            join.filter = conjunction(rest);
            filter(LogicalPlan::Join(join), conjunction(correlated)).map(Transformed::yes)
        }
        plan => Ok(Transformed::no(plan)),
    }
}

/// `EXISTS` and `IN`.
pub fn guard_predicates(plan: LogicalPlan, stock: Stock) -> Rewritten {
    // DataFusion's rule would visit the nested ones itself, unguarded.
    let plan = plan
        .map_subqueries(|nested| nested.transform_down(|node| guard_predicates(node, stock)))?
        .data;
    let is_predicate = |expr: &Expr| Ok(matches!(expr, Expr::Exists(_) | Expr::InSubquery(_)));
    match plan {
        LogicalPlan::Filter(filter) if filter.predicate.exists(is_predicate)? => {
            let outer = &filter.input;
            let predicate = membership::with_null_rules(filter.predicate, outer.schema(), stock)?
                .transform_up(|expr| repair_predicate(expr, outer, stock))?;
            let filter = Filter::try_new(predicate.data, filter.input)?;
            let rewritten = stock.rewrite(LogicalPlan::Filter(filter))?;
            Ok(Transformed::yes(rewritten.data))
        }
        plan => Ok(Transformed::no(plan)),
    }
}

fn repair_predicate(expr: Expr, outer: &LogicalPlan, stock: Stock) -> Result<Transformed<Expr>> {
    let repaired = |query: &Subquery, usage: Usage| {
        match route(&query.subquery, usage, stock)? {
            Route::PullUp(plan) => Ok(plan),
            Route::Domain(plan) => answers(&plan, outer, stock)?.of_outer_row(stock),
        }
        .map(subquery_of)
    };
    Ok(Transformed::yes(match expr {
        Expr::Exists(Exists { subquery, negated }) => {
            Expr::Exists(Exists::new(repaired(&subquery, Usage::Exists)?, negated))
        }
        Expr::InSubquery(test) => Expr::InSubquery(InSubquery {
            subquery: repaired(&test.subquery, Usage::In)?,
            ..test
        }),
        expr => return Ok(Transformed::no(expr)),
    }))
}

/// Subqueries that stand for a value.
pub fn guard_scalars(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let is_correlated = |expr: &Expr| {
        Ok(matches!(expr, Expr::ScalarSubquery(query) if !query.outer_ref_columns.is_empty()))
    };
    let (exprs, outer) = match &plan {
        LogicalPlan::Filter(filter) => (std::slice::from_ref(&filter.predicate), &filter.input),
        LogicalPlan::Projection(projection) => (&projection.expr[..], &projection.input),
        _ => return stock.rewrite(plan),
    };
    if !exprs
        .iter()
        .any(|expr| expr.exists(is_correlated).unwrap_or(true))
    {
        return stock.rewrite(plan);
    }
    let mut input = Arc::clone(outer);
    let mut repair = |expr: Expr| {
        let Expr::ScalarSubquery(query) = &expr else {
            return Ok(Transformed::no(expr));
        };
        Ok(Transformed::yes(
            match route(&query.subquery, Usage::Scalar, stock)? {
                Route::PullUp(query) => Expr::ScalarSubquery(subquery_of(query)),
                Route::Domain(query) if query.max_rows().is_some_and(|rows| rows <= 1) => {
                    let value = Column::new_unqualified(stock.fresh_name());
                    let answers = answers(&query, outer, stock)?.named([value.clone()])?;
                    input = Arc::new(joined(Arc::clone(&input), answers, JoinType::Left, None)?);
                    Expr::Column(value)
                }
                Route::Domain(_) => return Ok(Transformed::no(expr)),
            },
        ))
    };
    let names = NamePreserver::new(&plan);
    let mut repaired = Vec::new();
    for expr in exprs {
        let name = names.save(expr);
        repaired.push(name.restore(expr.clone().transform_up(&mut repair)?.data));
    }
    let rewritten = if matches!(plan, LogicalPlan::Filter(_)) {
        let filter = LogicalPlan::Filter(Filter::try_new(repaired.remove(0), input)?);
        with_columns_of(stock.rewrite(filter)?.data, plan.schema())?
    } else {
        let projection = LogicalPlan::Projection(Projection::try_new(repaired, input)?);
        stock.rewrite(projection)?.data
    };
    Ok(Transformed::yes(rewritten))
}

/// `JOIN LATERAL`.
pub fn guard_lateral_join(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let LogicalPlan::Join(join) = &plan else {
        return stock.rewrite(plan);
    };
    let lateral = match &*join.right {
        LogicalPlan::SubqueryAlias(alias) => &*alias.input,
        right => right,
    };
    let (LogicalPlan::Subquery(query), JoinType::Inner | JoinType::Left) =
        (lateral, join.join_type)
    else {
        return stock.rewrite(plan);
    };
    // DataFusion's rule drops the keys of a USING.
    let keys = join
        .on
        .iter()
        .map(|(left, right)| left.clone().eq(right.clone()));
    let condition = conjunction(keys.chain(join.filter.clone()));
    let is_own = |(column, _): &(Column, Expr)| join.left.schema().has_column(column);
    let repaired = match route(&query.subquery, Usage::Lateral, stock)? {
        Route::PullUp(query) if is_correlated(&query) => {
            let query = LogicalPlan::Subquery(subquery_of(query));
            let right = match &*join.right {
                alias @ LogicalPlan::SubqueryAlias(_) => {
                    alias.with_new_exprs(vec![], vec![query])?
                }
                _ => query,
            };
            let join = Join {
                right: Arc::new(right),
                on: Vec::new(),
                filter: condition,
                ..join.clone()
            };
            stock.rewrite(LogicalPlan::Join(join))?.data
        }
        Route::Domain(query) if outer_columns(&query).iter().all(is_own) => {
            let answers =
                answers(&query, &join.left, stock)?.named(join.right.schema().columns())?;
            joined(Arc::clone(&join.left), answers, join.join_type, condition)?
        }
        _ => return stock.rewrite(plan),
    };
    with_columns_of(repaired, plan.schema()).map(Transformed::yes)
}

/// Each row of `outer` with its answers.
fn joined(
    outer: Arc<LogicalPlan>,
    answers: Answers,
    join_type: JoinType,
    filter: Option<Expr>,
) -> Result<LogicalPlan> {
    let keys = answers.keys();
    null_safe_join(outer, answers.plan, keys, filter, join_type)
}

fn null_safe_join(
    left: impl Into<Arc<LogicalPlan>>,
    right: LogicalPlan,
    keys: Vec<(Expr, Expr)>,
    filter: Option<Expr>,
    join_type: JoinType,
) -> Result<LogicalPlan> {
    let join = Join::try_new(
        left.into(),
        Arc::new(right),
        keys,
        filter,
        join_type,
        JoinConstraint::On,
        NullEquality::NullEqualsNull,
        false,
    );
    join.map(LogicalPlan::Join)
}

fn subquery_of(plan: LogicalPlan) -> Subquery {
    Subquery {
        outer_ref_columns: plan.all_out_ref_exprs(),
        subquery: Arc::new(plan),
        spans: Default::default(),
    }
}

fn project(plan: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs.into_iter().collect(), Arc::new(plan)).map(LogicalPlan::Projection)
}

fn filter(plan: LogicalPlan, predicate: Option<Expr>) -> Result<LogicalPlan> {
    match predicate {
        Some(predicate) => Filter::try_new(predicate, Arc::new(plan)).map(LogicalPlan::Filter),
        None => Ok(plan),
    }
}

fn columns_of(schema: &DFSchema) -> impl Iterator<Item = Expr> + use<> {
    schema.columns().into_iter().map(Expr::Column)
}

/// `plan` without the columns that `schema` lacks.
fn with_columns_of(plan: LogicalPlan, schema: &DFSchema) -> Result<LogicalPlan> {
    match plan.schema().fields().len() == schema.fields().len() {
        true => Ok(plan),
        false => project(plan, columns_of(schema)),
    }
}

/// `expr`, under the name of `column`.
fn named(expr: Expr, column: Column) -> Expr {
    match expr.try_as_col() == Some(&column) {
        true => expr,
        false => expr.alias_qualified(column.relation, column.name),
    }
}

/// The outer columns that a subquery names, each with a reference to it. A nested subquery has its own.
fn outer_columns(plan: &LogicalPlan) -> Vec<(Column, Expr)> {
    let mut found = Vec::new();
    let mut note = |part: &Expr| {
        if let Expr::OuterReferenceColumn(_, column) = part
            && found.iter().all(|(known, _)| known != column)
        {
            found.push((column.clone(), part.clone()));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    let _ = plan.apply(|node| match node {
        LogicalPlan::Subquery(_) => Ok(TreeNodeRecursion::Jump),
        node => node.apply_expressions(|expr| expr.apply(&mut note)),
    });
    found
}

/// Whether `rows` is an aggregate without groups or a HAVING.
pub fn is_one_row(rows: &LogicalPlan) -> bool {
    match rows {
        LogicalPlan::Projection(projection) => is_one_row(&projection.input),
        rows => {
            matches!(rows, LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty())
        }
    }
}

fn is_correlated(plan: &LogicalPlan) -> bool {
    !outer_columns(plan).is_empty()
}
