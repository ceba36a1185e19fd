//! What the readers of a plan need of its rows. This decides which rows a recursion may drop.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, JoinType};
use datafusion::functions_aggregate::first_last::FirstValue;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunctionDefinition;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, Operator, SortExpr, Window,
};

use super::route::{goes_by_rows_of, passed_on};
use super::trend::{Best, Trend};
use crate::formula::Fold;
use crate::rewrite::calls::{Function, function_of, ignores_repeats};
use crate::rewrite::leaves::position_in;
use crate::rewrite::properties::can_fail;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Unread,
    /// It is read from one best row, and any of those will do.
    Witness,
    /// Of rows that agree in all that is read by value, the best is enough.
    Best(Best),
    /// Only whether it is NULL.
    Presence,
    /// Only its sum over rows that agree otherwise.
    Summed,
    /// Only the rows in which it is 1.
    One,
    Value,
}

/// What it means to the readers that a row is there several times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeats {
    Ignored,
    /// The aggregate at this level of the route could take one row with their number.
    Counted(usize),
    Matter,
}

#[derive(Clone, Debug)]
pub struct Demand {
    /// By column.
    pub uses: Vec<Use>,
    pub repeats: Repeats,
    /// Whether the readers may stop early.
    pub is_limited: bool,
}

impl Demand {
    pub fn everything_of(plan: &LogicalPlan) -> Self {
        Self {
            uses: vec![Use::Value; plan.schema().fields().len()],
            repeats: Repeats::Matter,
            is_limited: false,
        }
    }

    /// What `node`, of which this is asked, asks of its input `side`. `level` is its place on the route.
    pub fn through(&self, node: &LogicalPlan, side: usize, level: usize) -> Self {
        let input = node.inputs()[side];
        let everything = Self {
            is_limited: self.is_limited,
            ..Self::everything_of(input)
        };
        let unread = Self {
            uses: vec![Use::Unread; everything.uses.len()],
            ..self.clone()
        };
        let mut asked = Asked {
            demand: unread,
            input,
        };
        let is_understood = match node {
            _ if node.expressions().iter().any(|expr| expr.is_volatile()) => false,
            LogicalPlan::SubqueryAlias(_) => return self.clone(),
            LogicalPlan::Projection(projection) => {
                projection
                    .expr
                    .iter()
                    .zip(&self.uses)
                    .for_each(|(expr, &usage)| asked.read(expr, usage));
                true
            }
            LogicalPlan::Filter(filter) => {
                asked.demand.uses.clone_from(&self.uses);
                split_conjunction(&filter.predicate)
                    .into_iter()
                    .for_each(|part| asked.test(part));
                true
            }
            LogicalPlan::Join(join) => asked.join(self, node, join, side),
            LogicalPlan::Aggregate(aggregate) => asked.aggregate(aggregate, level),
            LogicalPlan::Window(window) => asked.ranking(self, window),
            LogicalPlan::Sort(sort) if sort.fetch == Some(1) => {
                asked.first_of(self, &sort.expr, &[]);
                true
            }
            LogicalPlan::Sort(_) => return Self::everything_of(input),
            LogicalPlan::Limit(_) | LogicalPlan::Subquery(_) => {
                return Self {
                    is_limited: true,
                    ..everything
                };
            }
            LogicalPlan::Union(_)
                if self.repeats == Repeats::Ignored && !self.uses.contains(&Use::One) =>
            {
                return self.clone();
            }
            _ => false,
        };
        if is_understood {
            asked.demand
        } else {
            everything
        }
    }
}

/// A demand on `input`, while it is gathered.
struct Asked<'a> {
    demand: Demand,
    input: &'a LogicalPlan,
}

impl Asked<'_> {
    fn schema(&self) -> &DFSchema {
        self.input.schema()
    }

    fn add(&mut self, position: usize, usage: Use) {
        let own = &mut self.demand.uses[position];
        *own = match (*own, usage) {
            (Use::Unread, other) | (other, Use::Unread) => other,
            (Use::Witness, Use::Best(best)) | (Use::Best(best), Use::Witness) => Use::Best(best),
            (Use::Best(a), Use::Best(b)) if a.is_least == b.is_least => Use::Best(Best {
                prefers_null: a.prefers_null || b.prefers_null,
                ..a
            }),
            (a, b) if a == b && a != Use::One => a,
            _ => Use::Value,
        };
    }

    fn positions_in(&self, expr: &Expr) -> Vec<usize> {
        let columns = expr.column_refs().into_iter();
        columns
            .filter_map(|column| self.schema().maybe_index_of_column(column))
            .collect()
    }

    /// Notes that the value of `expr` has this use.
    fn read(&mut self, expr: &Expr, usage: Use) {
        if let Some(position) = position_in(self.input, expr) {
            return self.add(position, usage);
        }
        for position in self.positions_in(expr) {
            let passed_on = match usage {
                Use::Unread | Use::Witness => usage,
                Use::Best(best) if self.trend(position, best).exactly_keeps_order(expr) => usage,
                _ => Use::Value,
            };
            self.add(position, passed_on);
        }
    }

    fn trend(&self, position: usize, best: Best) -> Trend<'_> {
        Trend::new(
            self.schema().qualified_field(position).into(),
            best,
            self.schema(),
        )
    }

    /// Notes that only the rows that pass `condition` are read.
    fn test(&mut self, condition: &Expr) {
        if let Some(position) =
            equal_to_one(condition).and_then(|column| position_in(self.input, column))
        {
            // Unless it turns out to be a row number, this is the same as a value.
            self.demand.uses[position] = Use::One;
            return;
        }
        for position in self.positions_in(condition) {
            let is_kept_by = |best: &Best| {
                self.demand.repeats == Repeats::Ignored
                    && self.trend(position, *best).exactly_favours_best(condition)
            };
            let best = [Best::LEAST, Best::GREATEST].into_iter().find(is_kept_by);
            let usage = best.map_or(Use::Value, Use::Best);
            self.add(position, usage);
        }
    }

    fn join(&mut self, above: &Demand, node: &LogicalPlan, join: &Join, side: usize) -> bool {
        for (position, &usage) in above.uses.iter().enumerate() {
            if let Some(own) = passed_on(node, side, position) {
                self.add(own, if usage == Use::One { Use::Value } else { usage });
            }
        }
        let keys = join
            .on
            .iter()
            .map(|(left, right)| if side == 0 { left } else { right });
        keys.chain(&join.filter)
            .for_each(|expr| self.read(expr, Use::Value));
        if goes_by_rows_of(join.join_type, side) {
            return true;
        } else if !join.join_type.is_outer() && join.join_type != JoinType::Inner {
            self.demand.repeats = Repeats::Ignored;
        }
        // Padding is a NULL that the recursion does not see.
        let minds_nulls = |usage: &Use| matches!(usage, Use::Best(best) if best.prefers_null);
        self.demand.repeats == Repeats::Ignored && !self.demand.uses.iter().any(minds_nulls)
    }

    fn aggregate(&mut self, aggregate: &Aggregate, level: usize) -> bool {
        self.demand.is_limited = false;
        aggregate
            .group_expr
            .iter()
            .for_each(|expr| self.read(expr, Use::Value));
        let has_sets = aggregate
            .group_expr
            .iter()
            .any(|expr| matches!(expr, Expr::GroupingSet(_)));
        let mut are_counted = false;
        for expr in &aggregate.aggr_expr {
            let Some((function, call)) = function_of(expr) else {
                return false;
            };
            let params = &call.params;
            params
                .filter
                .iter()
                .for_each(|filter| self.read(filter, Use::Value));
            let type_of = |argument: &Expr| argument.get_type(self.schema()).ok();
            let usage = match (function, params.args.first().and_then(type_of)) {
                (Function::Extreme(fold), _) => Use::Best(if fold == Fold::Min {
                    Best::LEAST
                } else {
                    Best::GREATEST
                }),
                _ if ignores_repeats(function, call) => Use::Value,
                _ if call.func.inner().is::<FirstValue>()
                    && !params.order_by.is_empty()
                    && params.null_treatment.is_none() =>
                {
                    self.order_by(&params.order_by, &aggregate.group_expr);
                    params
                        .args
                        .iter()
                        .for_each(|argument| self.read(argument, Use::Witness));
                    continue;
                }
                // The weighted calls read it twice, and DataFusion would compute it before the FILTER.
                _ if params.filter.is_some()
                    && params.args.iter().any(|own| can_fail(own, self.schema())) =>
                {
                    return false;
                }
                _ if has_sets => return false,
                (Function::Count, _) => Use::Presence,
                (Function::Sum, Some(DataType::Int64 | DataType::Float64)) => Use::Summed,
                (Function::Avg, Some(DataType::Float64)) => Use::Value,
                _ => return false,
            };
            are_counted |= !ignores_repeats(function, call);
            params
                .args
                .iter()
                .for_each(|argument| self.read(argument, usage));
            params
                .order_by
                .iter()
                .for_each(|key| self.read(&key.expr, Use::Value));
        }
        self.demand.repeats = if are_counted {
            Repeats::Counted(level)
        } else {
            Repeats::Ignored
        };
        true
    }

    /// Understands `row_number() OVER (...) = 1`.
    fn ranking(&mut self, above: &Demand, window: &Window) -> bool {
        let [only] = &window.window_expr[..] else {
            return false;
        };
        let Expr::WindowFunction(call) = only.clone().unalias_nested().data else {
            return false;
        };
        let is_row_number = call.fun == WindowFunctionDefinition::WindowUDF(row_number_udwf());
        if !is_row_number || above.uses.last() != Some(&Use::One) {
            return false;
        }
        self.first_of(above, &call.params.order_by, &call.params.partition_by);
        call.params
            .partition_by
            .iter()
            .for_each(|expr| self.read(expr, Use::Value));
        true
    }

    /// Notes that of some rows, only the first in an order is read.
    fn first_of(&mut self, above: &Demand, order: &[SortExpr], partition: &[Expr]) {
        (self.demand.repeats, self.demand.is_limited) = (Repeats::Ignored, false);
        for (own, usage) in self.demand.uses.iter_mut().zip(&above.uses) {
            *own = if *usage == Use::Unread {
                Use::Unread
            } else {
                Use::Witness
            };
        }
        self.order_by(order, partition);
    }

    fn order_by(&mut self, order: &[SortExpr], partition: &[Expr]) {
        for (key, place) in order
            .iter()
            .filter(|key| !partition.contains(&key.expr))
            .zip(0..)
        {
            let best = Best {
                is_least: key.asc,
                prefers_null: key.nulls_first,
            };
            self.read(
                &key.expr,
                if place == 0 {
                    Use::Best(best)
                } else {
                    Use::Value
                },
            );
        }
    }
}

/// What `condition` says is 1, if that is positive.
fn equal_to_one(condition: &Expr) -> Option<&Expr> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
        return None;
    };
    let datafusion::common::ScalarValue::UInt64(Some(bound)) = right.as_literal()? else {
        return None;
    };
    matches!(
        (op, bound),
        (Operator::Eq | Operator::LtEq, 1) | (Operator::Lt, 2)
    )
    .then_some(left)
}
