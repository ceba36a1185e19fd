//! Distinct counts and extremes over a chain of left joins, without the product of their matches.
//!
//! Such a call sees neither repeats nor NULLs, and a left join drops no row. So each call needs only
//! the join whose column it reads, as an inner join, and those that lead to it. A last aggregate merges the parts.

use std::sync::Arc;

use datafusion::common::{Column, JoinType, NullEquality, ScalarValue};
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, Join, LogicalPlan, Union, lit};
use itertools::Itertools;

use super::{columns_of, named, projection};
use crate::repair::has_node;
use crate::rewrite::calls::{Function, function_of, or_zero};
use crate::rewrite::draft::{merged_column, merged_name, part_column, part_name};
use crate::rewrite::leaves::{is_repeatable, is_surely_bounded};
use crate::rewrite::node::is_own;
use crate::table::encoding::is_exact_key;

/// A plan and the left joins that follow it. Its parts are numbered: zero is the base, and then come their right sides.
struct Chain<'a> {
    base: &'a Arc<LogicalPlan>,
    joins: Vec<&'a Join>,
}

struct Call<'a> {
    original: &'a AggregateFunction,
    counts: bool,
    /// The part that it reads.
    part: usize,
}

pub fn taken_apart(aggregate: &Aggregate) -> Option<LogicalPlan> {
    let Aggregate {
        input,
        group_expr,
        aggr_expr,
        schema,
        ..
    } = aggregate;
    let chain = Some(Chain::of(input)).filter(|chain| chain.joins.len() > 1)?;
    let calls: Vec<Call> = aggr_expr
        .iter()
        .map(|expr| chain.call(expr))
        .collect::<Option<_>>()?;
    let is_group = |(expr, field): (&Expr, &arrow::datatypes::FieldRef)| {
        expr.try_as_col().and_then(|column| chain.part_of(column)) == Some(0)
            && is_exact_key(field.data_type())
    };
    // Parts are read several times, and a sum of floats could differ between the readings.
    let may_differ =
        |node: &LogicalPlan| {
            Ok(is_own(node)
                || matches!(node, LogicalPlan::Aggregate(own) if !own.aggr_expr.is_empty()))
        };
    let applies = !calls.iter().map(|call| call.part).all_equal()
        && group_expr.len() + calls.len() == schema.fields().len()
        && group_expr.iter().zip(schema.fields()).all(is_group)
        && schema
            .fields()
            .iter()
            .all(|field| field.metadata().is_empty())
        && is_repeatable(input)
        && is_surely_bounded(input)
        && !has_node(input, may_differ).ok()?;
    applies.then_some(())?;

    // The base has every group.
    let parts = calls
        .iter()
        .map(|call| call.part)
        .chain((!group_expr.is_empty()).then_some(0));
    let branches = parts
        .sorted()
        .dedup()
        .map(|part| chain.branch(part, aggregate, &calls).map(Arc::new));
    let union = Union::try_new_with_loose_types(branches.collect::<Option<_>>()?).ok()?;
    let groups: Vec<Expr> = (0..group_expr.len()).map(part_column).collect();
    let (mut merging, mut columns) = (Vec::new(), groups.clone());
    for (number, call) in calls.iter().enumerate() {
        let own = part_column(groups.len() + number);
        let (merge, result) = match call.counts {
            true => (sum(own), or_zero(merged_column(number))),
            false => (call.original.func.call(vec![own]), merged_column(number)),
        };
        merging.push(merge.alias(merged_name(number)));
        columns.push(result);
    }
    let merged = Aggregate::try_new(LogicalPlan::Union(union).into(), groups, merging).ok()?;
    projection(LogicalPlan::Aggregate(merged), named(columns, schema))
}

impl<'a> Chain<'a> {
    fn of(mut plan: &'a Arc<LogicalPlan>) -> Self {
        let mut chain = Self {
            base: plan,
            joins: Vec::new(),
        };
        loop {
            plan = match &**plan {
                LogicalPlan::Projection(own)
                    if own.expr.iter().all(|expr| expr.try_as_col().is_some()) =>
                {
                    &own.input
                }
                LogicalPlan::Join(join) if join.join_type == JoinType::Left => {
                    chain.joins.insert(0, join);
                    chain.base = &join.left;
                    &join.left
                }
                _ => return chain,
            };
        }
    }

    fn part_of(&self, column: &Column) -> Option<usize> {
        let parts = [self.base]
            .into_iter()
            .chain(self.joins.iter().map(|join| &join.right));
        parts
            .positions(|part| part.schema().has_column(column))
            .exactly_one()
            .ok()
    }

    fn call<'e>(&self, expr: &'e Expr) -> Option<Call<'e>> {
        let (function, original) = function_of(expr)?;
        let counts = function == Function::Count && original.params.distinct;
        let applies = (counts || matches!(function, Function::Extreme(_)))
            && original.params.filter.is_none();
        let column = original
            .params
            .args
            .first()
            .filter(|_| applies)?
            .try_as_col()?;
        Some(Call {
            original,
            counts,
            part: self.part_of(column)?,
        })
    }

    /// The groups of the calls that read `part`. The other calls have the result of no rows.
    fn branch(&self, part: usize, whole: &Aggregate, calls: &[Call]) -> Option<LogicalPlan> {
        let own = calls
            .iter()
            .zip(&whole.aggr_expr)
            .filter(|(call, _)| call.part == part);
        let own = own.map(|(_, expr)| expr.clone()).collect();
        let groups = LogicalPlan::Aggregate(
            Aggregate::try_new(self.leading_to(part)?, whole.group_expr.clone(), own).ok()?,
        );
        let mut columns = columns_of(&groups);
        let mut results = columns.split_off(whole.group_expr.len()).into_iter();
        for (call, field) in calls.iter().zip(&whole.schema.fields()[columns.len()..]) {
            columns.push(match call.counts {
                _ if call.part == part => results.next()?,
                true => lit(0i64),
                false => lit(ScalarValue::try_new_null(field.data_type()).ok()?),
            });
        }
        projection(
            groups,
            columns
                .into_iter()
                .enumerate()
                .map(|(at, column)| column.alias(part_name(at))),
        )
    }

    /// The base, with the matches of `last` and the joins that their conditions read.
    fn leading_to(&self, last: usize) -> Option<Arc<LogicalPlan>> {
        let mut kinds = vec![None; last + 1];
        kinds[last] = Some(JoinType::Inner);
        for part in (1..=last).rev() {
            let (join, Some(kind)) = (self.joins[part - 1], kinds[part]) else {
                continue;
            };
            let keys = || join.on.iter().map(|(key, _)| key);
            for column in keys().chain(&join.filter).flat_map(Expr::column_refs) {
                kinds
                    .get_mut(self.part_of(column)?)?
                    .get_or_insert(JoinType::Left);
            }
            // A padded key has no match.
            if kind == JoinType::Inner && join.null_equality == NullEquality::NullEqualsNothing {
                for column in keys().filter_map(Expr::try_as_col) {
                    kinds[self.part_of(column)?] = Some(JoinType::Inner);
                }
            }
        }
        let mut needed = self
            .joins
            .iter()
            .zip(&kinds[1..])
            .filter_map(|(join, kind)| Some((join, (*kind)?)));
        needed.try_fold(Arc::clone(self.base), |left, (join, kind)| {
            let (right, on, filter) = (
                Arc::clone(&join.right),
                join.on.clone(),
                join.filter.clone(),
            );
            let join = Join::try_new(
                left,
                right,
                on,
                filter,
                kind,
                join.join_constraint,
                join.null_equality,
                false,
            );
            Some(LogicalPlan::Join(join.ok()?).into())
        })
    }
}
