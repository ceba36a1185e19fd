//! Telling an operator which of its groups HAVING, `ORDER BY ... LIMIT` or `row_number() <= k` will drop.
//! Those nodes stay in the plan, so the operator may keep more.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, SortExpr};
use datafusion::prelude::ident;

use super::bands::is_number_like;
use super::draft::substitute;
use super::node::{Note, QdagJoin, Sealed, extension, node_of};
use super::numbering::position_or_push;
use super::properties::is_self_contained;
use super::wish::{Wish, first_of_each};
use super::with::With;
use crate::aggregate::Stage;
use crate::exec::{Best, Expression, OrderKey, Output, Pruning, Query};
use crate::formula::{AggregateKind, Question, Var};

pub fn add_pruning(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    plan.transform_down_with_subqueries(|plan| match &plan {
        LogicalPlan::Sort(_) => match Wish::of(&plan) {
            Some((wish, _)) => plan.map_children(|input| push(input, wish.clone())),
            None => Ok(Transformed::no(plan)),
        },
        LogicalPlan::Filter(_) => push(plan, Wish::default()),
        _ => Ok(Transformed::no(plan)),
    })
}

/// Hands a wish down through the nodes that work row by row.
fn push(plan: LogicalPlan, mut wish: Wish) -> Result<Transformed<LogicalPlan>> {
    if let Some(sealed) = node_of::<Sealed>(&plan) {
        let inner = push(LogicalPlan::clone(&sealed.rewritten), wish)?;
        return Ok(if inner.transformed {
            Transformed::yes(extension(Sealed {
                rewritten: Arc::new(inner.data),
                ..sealed.clone()
            }))
        } else {
            Transformed::no(plan)
        });
    } else if let Some(join) = node_of::<QdagJoin>(&plan) {
        return Ok(pruned(join, &wish).map_or_else(
            || Transformed::no(plan),
            |join| Transformed::yes(extension(join)),
        ));
    }
    if let Some(With(children)) = node_of(&plan) {
        let mut children = children.clone();
        let body = push(children[0].clone(), wish)?;
        children[0] = body.data;
        return Ok(Transformed::new_transformed(
            extension(With(children)),
            body.transformed,
        ));
    }
    let below = match &plan {
        LogicalPlan::Filter(filter) => {
            wish.conjuncts
                .extend(split_conjunction(&filter.predicate).into_iter().cloned());
            Some(wish)
        }
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => wish.under(&plan),
        LogicalPlan::Window(window) => first_of_each(window, &wish.conjuncts),
        plan => node_of::<Note>(plan).map(|_| wish),
    };
    match below {
        Some(wish) => plan.map_children(|input| push(input, wish.clone())),
        None => Ok(Transformed::no(plan)),
    }
}

/// The operator with the wish as its pruning, if it can use it and has none as good.
fn pruned(join: &QdagJoin, wish: &Wish) -> Option<QdagJoin> {
    let query = &join.query;
    let is_news =
        query.pruning.best.is_none() && (query.pruning.having.is_none() || wish.count.is_some());
    // The operator makes up a row for an aggregate without groups if it has emitted none.
    let has_groups = query.grouping().is_some() && !query.is_scalar();
    (has_groups && query.stage == Stage::Final && is_news).then_some(())?;
    let having = conjunction(wish.conjuncts.iter().cloned())
        .map_or(Some(None), |having| expression(join, &having).map(Some))?;
    let key_position =
        |expr: &Expr| match query.outputs[join.schema.maybe_index_of_column(expr.try_as_col()?)?] {
            Output::Key(position) => Some(position),
            _ => None,
        };
    let order_key = |key: &SortExpr| {
        let has_ranks = key_position(&key.expr).is_some()
            || is_number_like(&key.expr.get_type(&join.schema).ok()?);
        Some(OrderKey {
            value: expression(join, &key.expr).filter(|_| has_ranks)?,
            ascending: key.asc,
            nulls_first: key.nulls_first,
        })
    };
    let best = wish.small_count().and_then(|count| {
        let order: Vec<OrderKey> = wish.order.iter().map_while(order_key).take(2).collect();
        Some(Best {
            count,
            partition: wish
                .partition
                .iter()
                .map(key_position)
                .collect::<Option<_>>()?,
            order,
        })
        .filter(|best| !best.order.is_empty())
    });
    let mut query = crate::exec::Query {
        pruning: Pruning { having, best },
        ..query.as_ref().clone()
    };
    let lead = query
        .pruning
        .best
        .iter()
        .flat_map(|best| &best.partition)
        .map(|&position| query.block.output[position])
        .next();
    query.question.as_mut()?.grouping.as_mut()?.lead = lead;
    defer_measures(&mut query);
    (query != *join.query).then(|| QdagJoin {
        query: Arc::new(query),
        ..join.clone()
    })
}

/// Has the costly measures that pruning does not read computed only for the groups that it leaves.
fn defer_measures(query: &mut Query) {
    let Query {
        block,
        pruning,
        question:
            Some(Question {
                reads,
                grouping: Some(grouping),
                ..
            }),
        ..
    } = query
    else {
        return;
    };
    let order = pruning
        .best
        .iter()
        .flat_map(|best| &best.order)
        .map(|key| &key.value);
    let read: Vec<Output> = pruning
        .having
        .iter()
        .chain(order)
        .flat_map(|own| own.columns.clone())
        .collect();
    // A table without a group may be summed out, which costs less than any pass over the tuples.
    let stays = |var: &Var| {
        block.atoms.iter().any(|atom| {
            atom.vars.contains(var) && atom.vars.iter().any(|own| block.output.contains(own))
        })
    };
    for (number, measure) in grouping.measures.iter_mut().enumerate() {
        let is_read = read
            .iter()
            .any(|output| matches!(output, Output::Measure { measure, .. } if *measure == number));
        let is_costly = match measure.kind {
            AggregateKind::Foreign => true,
            AggregateKind::Moments(_) => {
                measure.split.is_none()
                    || measure
                        .arguments
                        .iter()
                        .flat_map(|&expr| &reads[expr])
                        .all(stays)
            }
            _ => false,
        };
        measure.is_deferred =
            is_costly && !is_read && (pruning.having.is_some() || pruning.best.is_some());
        measure.split.take_if(|_| measure.is_deferred);
    }
}

/// An expression over the operator's columns, as the operator takes it.
fn expression(join: &QdagJoin, expr: &Expr) -> Option<Expression> {
    let read = std::cell::RefCell::new(Vec::new());
    let rename = |column: &Column| {
        Some(ident(Expression::column_name(position_or_push(
            &mut read.borrow_mut(),
            join.schema.maybe_index_of_column(column)?,
        ))))
    };
    let expr = substitute(expr, rename).filter(is_self_contained)?;
    let read = read.into_inner();
    let is_bare = read
        .iter()
        .all(|&column| join.schema.field(column).metadata().is_empty());
    is_bare.then(|| Expression {
        expr,
        columns: read
            .iter()
            .map(|&column| join.query.outputs[column])
            .collect(),
        types: read
            .iter()
            .map(|&column| join.schema.field(column).data_type().clone())
            .collect(),
    })
}
