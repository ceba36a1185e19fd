//! The column of a recursion that counts its rounds.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};

use super::draft::Draft;
use crate::exec::recursion::program::{Counter, Stage, Term};
use crate::rewrite::leaves::{position_in, quadtree_of};
use crate::table::encoding::is_exact_key;

pub struct Counting {
    pub column: usize,
    pub counter: Counter,
    /// The last round that its bounds allow. The start is round 0.
    pub last_round: Option<u64>,
    /// Whether the step reads it in nothing but those.
    pub is_only_bounded: bool,
}

impl Counting {
    pub fn of(draft: &Draft) -> Option<Self> {
        (0..draft.width()).find_map(|column| Self::in_column(draft, column))
    }

    fn in_column(draft: &Draft, column: usize) -> Option<Self> {
        // No recursion lasts until it wraps.
        let largest_step = match draft.types[column] {
            DataType::Int32 => 1,
            DataType::Int64 => 1 << 20,
            _ => return None,
        };
        let first = integer_of(&constant_of(&draft.inputs[0], &draft.starts[column])?)?;
        let step = offset_from(&draft.results[column], column)
            .filter(|step| (1..=largest_step).contains(step))?;
        let mut counting = Self {
            column,
            counter: Counter {
                register: column,
                first,
                step,
            },
            last_round: None,
            is_only_bounded: true,
        };
        for stage in draft
            .stages
            .iter()
            .filter(|stage| stage.reads().contains(&column))
        {
            match counting.rounds_within(stage) {
                Some(rounds) => {
                    counting.last_round = Some(rounds.min(counting.last_round.unwrap_or(u64::MAX)))
                }
                None => counting.is_only_bounded &= counting.bound_in(stage).is_some(),
            }
        }
        let mut others = draft
            .results
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != column);
        counting.is_only_bounded &=
            others.all(|(_, result)| !Term::registers_of(result).contains(&column));
        Some(counting)
    }

    /// The number of rounds whose rows pass `stage`, if it is a bound by a constant.
    pub fn rounds_within(&self, stage: &Stage) -> Option<u64> {
        let (offset, bound) = self.bound_in(stage)?;
        let span = integer_of(bound.as_literal()?)? - offset - self.counter.first;
        Some(
            span.max(0)
                .unsigned_abs()
                .div_ceil(self.counter.step.unsigned_abs()),
        )
    }

    /// Reads `stage` as `counter + offset < bound`.
    fn bound_in<'s>(&self, stage: &'s Stage) -> Option<(i64, &'s Expr)> {
        let Stage::Filter(Term(Expr::BinaryExpr(BinaryExpr { left, op, right }))) = stage else {
            return None;
        };
        let (own, bound) = match op {
            Operator::Lt | Operator::LtEq => (left, right),
            Operator::Gt | Operator::GtEq => (right, left),
            _ => return None,
        };
        let offset = offset_from(own, self.column)?
            - i64::from(matches!(op, Operator::LtEq | Operator::GtEq));
        (!Term::registers_of(bound).contains(&self.column)).then_some((offset, bound))
    }
}

/// One that is far from overflowing.
fn integer_of(value: &ScalarValue) -> Option<i64> {
    let integer = match value {
        ScalarValue::Int32(integer) => i64::from((*integer)?),
        ScalarValue::Int64(integer) => (*integer)?,
        _ => return None,
    };
    (integer.unsigned_abs() < 1 << 28).then_some(integer)
}

/// What `expr` adds to a register.
fn offset_from(expr: &Expr, register: usize) -> Option<i64> {
    match expr {
        Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Int32 | DataType::Int64) => {
            offset_from(&cast.expr, register)
        }
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Plus,
            right,
        }) => {
            let (own, amount) = if left.as_literal().is_some() {
                (right, left)
            } else {
                (left, right)
            };
            Some(offset_from(own, register)? + integer_of(amount.as_literal()?)?)
                .filter(|sum| sum.abs() < 1 << 28)
        }
        expr => (Term::register_of(expr) == Some(register)).then_some(0),
    }
}

/// The value that `expr` has in every row of `plan`.
pub fn constant_of(plan: &LogicalPlan, expr: &Expr) -> Option<ScalarValue> {
    match expr {
        Expr::Literal(value, _) => return Some(value.clone()),
        Expr::Alias(alias) => return constant_of(plan, &alias.expr),
        _ => {}
    }
    let position = position_in(plan, expr)?;
    let conditions = match plan {
        LogicalPlan::Filter(filter) => split_conjunction(&filter.predicate),
        LogicalPlan::TableScan(scan) if quadtree_of(scan).is_some() => {
            scan.filters.iter().collect()
        }
        _ => Vec::new(),
    };
    let value_in = |condition: &Expr| {
        let Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Eq,
            right,
        }) = condition
        else {
            return None;
        };
        let is_exact = |value: &&ScalarValue| {
            is_exact_key(&value.data_type())
                && value.data_type() == *plan.schema().field(position).data_type()
        };
        right
            .as_literal()
            .filter(is_exact)
            .filter(|_| position_in(plan, left) == Some(position))
            .cloned()
    };
    if let Some(value) = conditions.into_iter().find_map(value_in) {
        return Some(value);
    }
    let passed_on = |input: &LogicalPlan| {
        let is_there = position < input.schema().fields().len();
        constant_of(
            input,
            &Expr::Column(
                is_there
                    .then(|| input.schema().qualified_field(position))?
                    .into(),
            ),
        )
    };
    match plan {
        LogicalPlan::Projection(projection) => {
            constant_of(&projection.input, &projection.expr[position])
        }
        LogicalPlan::Aggregate(aggregate)
            if aggregate
                .group_expr
                .iter()
                .all(|key| !matches!(key, Expr::GroupingSet(_))) =>
        {
            constant_of(&aggregate.input, aggregate.group_expr.get(position)?)
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Sort(_) => passed_on(plan.inputs()[0]),
        LogicalPlan::Join(join) if join.join_type == datafusion::common::JoinType::LeftSemi => {
            passed_on(&join.left)
        }
        LogicalPlan::Union(union) => itertools::Itertools::all_equal_value(
            &mut union.inputs.iter().map(|input| passed_on(input)),
        )
        .ok()?,
        LogicalPlan::Values(values) => itertools::Itertools::all_equal_value(
            &mut values
                .values
                .iter()
                .map(|row| row[position].as_literal().cloned()),
        )
        .ok()?,
        _ => None,
    }
}
