//! DataFusion's aggregate functions, and their results from the operator's totals.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::{AggregateFunction, Case};
use datafusion::logical_expr::{Expr, cast, lit};

use super::draft::{Merge, merged_column, part_column};
use crate::formula::{Fold, Repr};
use crate::table::encoding::KeyKind;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Count,
    Sum,
    Avg,
    Extreme(Fold),
}

/// A call of one of DataFusion's own aggregates, over terms.
pub struct Call {
    pub function: Function,
    pub original: AggregateFunction,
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

    /// Whether repeats of a row do not matter to it.
    pub fn ignores_repeats(&self) -> bool {
        self.is_distinct || matches!(self.function, Function::Extreme(_))
    }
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
    ];
    let is_plain = call.params.args.len() == 1
        && call.params.order_by.is_empty()
        && call.params.null_treatment.is_none();
    known
        .into_iter()
        .find(|(is_it, _)| *is_it && is_plain)
        .map(|(_, function)| (function, call))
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
        Partial::Count(total)
        | Partial::Sum(total)
        | Partial::Extreme(_, total)
        | Partial::Argument(total) => total,
    }
}

/// The columns of the parts of groups, and the aggregate that merges them.
pub fn merged(
    groups: Vec<Expr>,
    partials: Vec<Partial>,
    calls: &[Call],
) -> (Vec<Expr>, Option<Merge>) {
    let mut merge = Merge {
        groups: groups.len(),
        calls: Vec::new(),
        columns: (0..groups.len()).map(part_column).collect(),
    };
    let mut parts = groups;
    for (partial, call) in partials.into_iter().zip(calls) {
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
            Partial::Count(count) => {
                let total = Box::new(add(count, &sum));
                Partial::Count(Expr::Case(Case::new(
                    None,
                    vec![(Box::new(Expr::IsNotNull(total.clone())), total)],
                    Some(Box::new(lit(0i64))),
                )))
            }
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
            Partial::Argument(argument) => Partial::Argument(add(argument, &original)),
        };
        merge.columns.push(finished(whole, call));
    }
    (parts, Some(merge))
}
