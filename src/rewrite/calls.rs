//! DataFusion's aggregate functions, and their results from the operator's totals.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::approx_distinct::ApproxDistinct;
use datafusion::functions_aggregate::array_agg::ArrayAgg;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::bit_and_or_xor::{bit_and_udaf, bit_or_udaf};
use datafusion::functions_aggregate::bool_and_or::{BoolAnd, BoolOr};
use datafusion::functions_aggregate::correlation::Correlation;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::covariance::{CovariancePopulation, CovarianceSample};
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::functions_aggregate::median::Median;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::regr::Regr;
use datafusion::functions_aggregate::stddev::{Stddev, StddevPop};
use datafusion::functions_aggregate::string_agg::StringAgg;
use datafusion::functions_aggregate::sum::Sum;
use datafusion::functions_aggregate::variance::{VariancePopulation, VarianceSample};
use datafusion::logical_expr::expr::{AggregateFunction, Case};
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, cast, lit};
use datafusion::prelude::ident;

use super::draft::{Merge, merged_column, part_column};
use super::merging::{merged_moments, weighted_median};
use crate::formula::{Fold, Repr, Statistic};
use crate::table::encoding::KeyKind;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Count,
    Sum,
    Avg,
    Extreme(Fold),
    Moments(Statistic),
    Median,
    /// One that the operator leaves to its own accumulator.
    Foreign,
}

/// A call of an aggregate, over terms.
#[derive(Clone)]
pub struct Call {
    pub function: Function,
    pub original: AggregateFunction,
    /// The first, or a constant if it has none.
    pub argument: Expr,
    pub filter: Option<Expr>,
    pub is_distinct: bool,
    pub result: DataType,
}

impl Call {
    /// The argument, or NULL where the filter does not hold.
    pub fn filtered(&self) -> Expr {
        match &self.filter {
            Some(filter) => Expr::Case(Case::new(
                None,
                vec![(Box::new(filter.clone()), Box::new(self.argument.clone()))],
                None,
            )),
            None => self.argument.clone(),
        }
    }

    /// Whether [`Self::filtered`] is all that it reads.
    pub fn has_one_argument(&self) -> bool {
        let params = &self.original.params;
        // Another function may not skip NULL.
        let skips_nulls = self.function != Function::Foreign || self.filter.is_none();
        params.args.len() == 1 && params.order_by.is_empty() && skips_nulls
    }

    /// Whether repeats of a row do not matter to it.
    pub fn ignores_repeats(&self) -> bool {
        ignores_repeats(self.function, &self.original) || self.is_distinct
    }
}

pub fn ignores_repeats(function: Function, call: &AggregateFunction) -> bool {
    let is_idempotent = call.func.inner().is::<ApproxDistinct>()
        || [bit_and_udaf(), bit_or_udaf()].contains(&call.func);
    call.params.distinct || is_idempotent || matches!(function, Function::Extreme(_))
}

/// A column of the operator's result, and how its values for parts of a group are merged.
pub enum Partial {
    Count(Expr),
    Sum(Expr),
    Average {
        sum: Expr,
        count: Expr,
    },
    Extreme(Fold, Expr),
    /// The moments of a part, or the statistic of a whole group.
    Moments(Statistic, Expr),
    /// The argument of a median, and the rows that have it.
    Weighted {
        value: Expr,
        count: Expr,
    },
    /// The argument itself, for the original function.
    Argument(Expr),
}

pub fn function_of(mut expr: &Expr) -> Option<(Function, &AggregateFunction)> {
    while let Expr::Alias(alias) = expr {
        expr = &alias.expr;
    }
    let Expr::AggregateFunction(call) = expr else {
        return None;
    };
    let own = call.func.inner();
    let known = [
        (own.is::<Count>(), Function::Count),
        (own.is::<Sum>(), Function::Sum),
        (own.is::<Avg>(), Function::Avg),
        (own.is::<Min>(), Function::Extreme(Fold::Min)),
        (own.is::<Max>(), Function::Extreme(Fold::Max)),
        (own.is::<BoolAnd>(), Function::Extreme(Fold::Min)),
        (own.is::<BoolOr>(), Function::Extreme(Fold::Max)),
        (own.is::<Median>(), Function::Median),
    ];
    let is_plain = call.params.order_by.is_empty() && call.params.null_treatment.is_none();
    let of_one = known
        .into_iter()
        .find(|(is_it, _)| *is_it && call.params.args.len() == 1);
    let has_moments = [
        own.is::<VariancePopulation>(),
        own.is::<VarianceSample>(),
        own.is::<Stddev>(),
        own.is::<StddevPop>(),
        own.is::<CovariancePopulation>(),
        own.is::<CovarianceSample>(),
        own.is::<Correlation>(),
        own.is::<Regr>(),
    ];
    let is_it = |(_, name): &(Statistic, &str)| {
        has_moments.contains(&true) && !call.params.distinct && *name == own.name()
    };
    let statistic = Statistic::ALL.into_iter().find(is_it);
    let function = of_one
        .map(|(_, function)| function)
        .or(statistic.map(|(statistic, _)| Function::Moments(statistic)));
    // Other accumulators ignore DISTINCT or refuse it. DataFusion makes a GROUP BY of it, which is then fused.
    let drops_repeats =
        of_one.is_some() || own.is::<Count>() || own.is::<ArrayAgg>() || own.is::<StringAgg>();
    let function = function.filter(|_| is_plain).unwrap_or(Function::Foreign);
    (drops_repeats || !call.params.distinct).then_some((function, call))
}

/// The annotation that holds the least or greatest of a type's values, if there is one.
pub fn extreme_repr(data_type: &DataType) -> Option<Repr> {
    match data_type {
        DataType::Float32 | DataType::Float64 => Some(Repr::Float),
        DataType::UInt64 | DataType::Decimal128(..) => Some(Repr::Wide),
        DataType::Float16 | DataType::Dictionary(..) => None,
        other => (KeyKind::of(other) == Some(KeyKind::Word)).then_some(Repr::Int),
    }
}

pub fn partial_of(function: Function, total: Expr, present: Expr) -> Partial {
    match function {
        Function::Count => Partial::Count(total),
        Function::Sum => Partial::Sum(total),
        Function::Avg => Partial::Average {
            sum: total,
            count: present,
        },
        Function::Extreme(fold) => Partial::Extreme(fold, total),
        Function::Moments(statistic) => Partial::Moments(statistic, total),
        Function::Median | Function::Foreign => Partial::Argument(total),
    }
}

/// A call's result, from the totals of a whole group.
pub fn finished(partial: Partial, call: &Call) -> Expr {
    match partial {
        Partial::Average { sum, count } if call.result == DataType::Float64 => {
            sum / cast(count, DataType::Float64)
        }
        // A decimal quotient has four more places and is cut off, like an average.
        Partial::Average { sum, count } => cast(
            sum / cast(count, DataType::Decimal128(20, 0)),
            call.result.clone(),
        ),
        Partial::Moments(_, result) if call.result != DataType::Float64 => {
            cast(result, call.result.clone())
        }
        Partial::Moments(_, total)
        | Partial::Weighted { value: total, .. }
        | Partial::Count(total)
        | Partial::Sum(total)
        | Partial::Extreme(_, total)
        | Partial::Argument(total) => total,
    }
}

/// A sum of counts as a count, which is never NULL.
pub fn or_zero(total: Expr) -> Expr {
    let when_present = vec![(Box::new(total.clone().is_not_null()), Box::new(total))];
    Expr::Case(Case::new(None, when_present, Some(Box::new(lit(0i64)))))
}

/// The columns of the parts of groups, and the aggregate that merges them, perhaps by grouping `sets` of those columns.
pub fn merged(
    groups: Vec<Expr>,
    sets: Option<GroupingSet>,
    partials: Vec<Partial>,
    calls: &[Call],
) -> (Vec<Expr>, Option<Merge>) {
    let keys: Vec<Expr> = (0..groups.len()).map(part_column).collect();
    let id = sets.iter().map(|_| ident(Aggregate::INTERNAL_GROUPING_ID));
    let mut merge = Merge {
        columns: keys.iter().cloned().chain(id).collect(),
        groups: sets.map_or(keys, |sets| vec![Expr::GroupingSet(sets)]),
        calls: Vec::new(),
    };
    let mut parts = groups;
    for (partial, call) in partials.into_iter().zip(calls) {
        let position = parts.len();
        let mut add = |part: Expr, function: &dyn Fn(Expr) -> Expr| {
            merge.calls.push(function(part_column(parts.len())));
            parts.push(part);
            merged_column(merge.calls.len() - 1)
        };
        let original = |argument: Expr| {
            let mut original = call.original.clone();
            (original.params.args, original.params.filter) = (vec![argument], None);
            Expr::AggregateFunction(original)
        };
        let whole = match partial {
            Partial::Count(count) => Partial::Count(or_zero(add(count, &sum))),
            Partial::Sum(total) if call.result.is_decimal() => {
                Partial::Sum(cast(add(total, &sum), call.result.clone()))
            }
            Partial::Sum(total) => Partial::Sum(add(total, &sum)),
            Partial::Average { sum: total, count } => Partial::Average {
                sum: add(total, &sum),
                count: add(count, &sum),
            },
            Partial::Extreme(fold, total) => Partial::Extreme(
                fold,
                add(total, if fold == Fold::Min { &min } else { &max }),
            ),
            Partial::Moments(statistic, moments) => Partial::Moments(
                statistic,
                add(moments, &|parts| merged_moments(statistic, parts)),
            ),
            Partial::Weighted { value, count } => {
                let weight = part_column(position + 1);
                let median = add(value, &|value| weighted_median(value, weight.clone()));
                parts.push(count);
                Partial::Argument(median)
            }
            Partial::Argument(argument) => Partial::Argument(add(argument, &original)),
        };
        merge.columns.push(finished(whole, call));
    }
    (parts, Some(merge))
}
