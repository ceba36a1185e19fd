//! Readers directly above a recursion whose work it does itself.

use datafusion::logical_expr::{Expr, LogicalPlan};

use super::demand::{Demand, Repeats, Use};
use super::route::Route;
use crate::exec::recursion::program::{Keep, Measure, Program, Reach, Register, Yields};
use crate::rewrite::bands::is_number_like;
use crate::rewrite::calls::{Function, function_of};
use crate::rewrite::leaves::columns_of;
use crate::table::encoding::is_exact_key;

/// A window of whose rows only those with `row_number() = 1` are read.
pub struct Ranking {
    pub level: usize,
    /// The CTE's column for each of its input's.
    pub columns: Vec<usize>,
    pub key: Vec<Register>,
    pub measure: Measure,
}

/// `demands` are by level.
pub fn ranking(route: &Route, demands: &[Demand], program: &Program) -> Option<Ranking> {
    let level = first_reader(route)?;
    let LogicalPlan::Window(window) = route.node(level) else {
        return None;
    };
    (demands[level].uses.last() == Some(&Use::One)
        && demands[level + 1].repeats == Repeats::Ignored)
        .then_some(())?;
    let Expr::WindowFunction(call) = window.window_expr[0].clone().unalias_nested().data else {
        return None;
    };
    let column = |expr: &Expr| route.column_at(level + 1, expr, route.depth());
    let [order] = &call.params.order_by[..] else {
        return None;
    };
    let register = column(&order.expr)
        .filter(|&own| !order.nulls_first && is_number_like(&program.types[own]))?;
    let key: Vec<Register> = call
        .params
        .partition_by
        .iter()
        .map(column)
        .collect::<Option<_>>()?;
    let columns = columns_of(&window.input)
        .iter()
        .map(column)
        .collect::<Option<_>>()?;
    let has_plain_key = key.iter().all(|&own| is_exact_key(&program.types[own]));
    has_plain_key.then_some(Ranking {
        level,
        columns,
        key,
        measure: Measure {
            register,
            least_is_best: order.asc,
        },
    })
}

/// The level of the lowest node that does more than pass columns on.
fn first_reader(route: &Route) -> Option<usize> {
    route.readers.iter().rposition(|(node, _)| {
        !matches!(
            node,
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)
        )
    })
}

/// The level of an aggregate directly above the query that would get one row for each group, and the
/// CTE's column for each of its own.
pub fn idle_aggregate(route: &Route, program: &Program) -> Option<(usize, Vec<usize>)> {
    let Keep::First {
        key,
        measure,
        is_per_round: false,
    } = &program.keep
    else {
        return None;
    };
    (measure.is_none()
        || matches!(
            program.reach,
            Some(Reach {
                yields: Yields::Best(_),
                ..
            })
        ))
    .then_some(())?;
    let level = first_reader(route)?;
    let LogicalPlan::Aggregate(aggregate) = route.node(level) else {
        return None;
    };
    let extremes = aggregate
        .aggr_expr
        .iter()
        .map(|expr| match function_of(expr)? {
            (Function::Extreme(_), call) if call.params.filter.is_none() => {
                call.params.args.first()
            }
            _ => None,
        });
    let exprs = aggregate.group_expr.iter().map(Some).chain(extremes);
    let columns: Vec<usize> = exprs
        .map(|expr| route.column_at(level + 1, expr?, route.depth()))
        .collect::<Option<_>>()?;
    let groups = &columns[..aggregate.group_expr.len()];
    let types = aggregate
        .schema
        .fields()
        .iter()
        .map(|field| field.data_type());
    let is_idle = !groups.is_empty()
        && groups
            .iter()
            .all(|&column| is_exact_key(&program.types[column]))
        && key.iter().all(|column| groups.contains(column))
        && types.eq(columns.iter().map(|&column| &program.types[column]));
    is_idle.then_some((level, columns))
}
