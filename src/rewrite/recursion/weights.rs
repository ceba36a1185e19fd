//! Bringing the weights of a recursion's rows to the aggregate that counts them.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;

use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, Projection, cast, when,
};
use datafusion::prelude::ident;

use super::route::{Route, with_input};
use crate::rewrite::calls::{Function, function_of, ignores_repeats, or_zero};
use crate::rewrite::leaves::columns_of;
use crate::rewrite::replacement::as_columns_of;

/// The aggregate at level `top` of `route`, over `rows` in the place of the node at level `bottom`.
/// Those have one more column, with the number of rows that each stands for. A column that
/// `is_total` has the sum over those.
pub fn with_weights(
    route: &Route,
    top: usize,
    bottom: usize,
    rows: LogicalPlan,
    is_total: impl Fn(usize) -> bool,
) -> Result<LogicalPlan> {
    let name = rows
        .schema()
        .fields()
        .last()
        .map(|field| field.name().clone())
        .unwrap_or_default();
    let weight_of = |plan: &LogicalPlan| {
        let found = plan.schema().qualified_field_with_unqualified_name(&name)?;
        Result::<Expr>::Ok(Expr::Column(found.into()))
    };
    let input = route.readers[top + 1..bottom]
        .iter()
        .try_rfold(rows, |input, &(node, side)| match node {
            LogicalPlan::Projection(projection) => {
                let exprs = projection.expr.iter().cloned().chain([weight_of(&input)?]);
                Projection::try_new(exprs.collect(), Arc::new(input)).map(LogicalPlan::Projection)
            }
            node => with_input(node, side, input)?.recompute_schema(),
        })?;
    let unknown = || internal_datafusion_err!("no aggregate takes the weights of a recursion");
    let LogicalPlan::Aggregate(aggregate) = route.node(top) else {
        return Err(unknown());
    };
    let weight = weight_of(&input)?;
    let mut calls = Vec::new();
    let mut results = Vec::new();
    for expr in &aggregate.aggr_expr {
        let (function, call) = function_of(expr).ok_or_else(unknown)?;
        let mut add = |call: Expr| {
            let name = format!("{name}_{}", calls.len());
            calls.push(call.alias(&name));
            ident(name)
        };
        let argument = call.params.args.first().ok_or_else(unknown)?;
        let total = |value: Expr| {
            Expr::AggregateFunction(AggregateFunction::new_udf(
                sum_udaf(),
                vec![value],
                false,
                call.params.filter.clone(),
                Vec::new(),
                None,
            ))
        };
        // A count that overflows must fail, and a sum of integers would wrap.
        let wide = cast(weight.clone(), DataType::Decimal128(38, 0));
        let is_present = argument
            .as_literal()
            .is_some_and(|constant| !constant.is_null());
        let count = total(if is_present {
            wide
        } else {
            when(argument.clone().is_not_null(), wide).end()?
        });
        let product = || {
            Result::<Expr>::Ok(total(
                argument.clone()
                    * weight
                        .clone()
                        .cast_to(&argument.get_type(input.schema())?, input.schema())?,
            ))
        };
        let is_summed = route
            .column_at(top + 1, argument, bottom)
            .is_some_and(&is_total);
        results.push(match function {
            _ if ignores_repeats(function, call) => add(Expr::AggregateFunction(call.clone())),
            Function::Count => or_zero(cast(add(count), DataType::Int64)),
            Function::Sum if !is_summed => add(product()?),
            Function::Avg => add(product()?) / cast(add(count), DataType::Float64),
            _ => add(Expr::AggregateFunction(call.clone())),
        });
    }
    let weighted = LogicalPlan::Aggregate(Aggregate::try_new(
        Arc::new(input),
        aggregate.group_expr.clone(),
        calls,
    )?);
    let keys = columns_of(&weighted)
        .into_iter()
        .take(aggregate.group_expr.len());
    as_columns_of(
        route.node(top).schema(),
        weighted.clone(),
        keys.chain(results).collect(),
    )
}
