//! Reading a predicate as inequalities between two tables: `b.t <= a.t + w`, `b.t - a.t <= w`, `abs(b.t - a.t) <= w`.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, cast, lit};

use super::draft::{Home, Terms};
use super::polynomial::{is_plain_arithmetic, scale_of};
use super::properties::is_built_in;
use crate::formula::{Band, Check, Premise};
use crate::quadtree::Comparison;
use crate::table::encoding::{KeyKind, comparison_of, keeps_keys};

/// Whether the engine can put a type's values in order as integers.
pub fn is_number_like(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Decimal128(..))
        || (KeyKind::of(data_type) == Some(KeyKind::Word)
            && !matches!(data_type, DataType::Dictionary(..)))
}

/// A constant that a difference is compared with.
#[derive(Clone, Copy)]
pub enum Bound {
    /// `amount / unit` of the difference's own units, which may have this many bits.
    Exact { amount: i128, unit: i128, bits: u32 },
    /// With the relative error of a subtraction.
    Float { amount: f64, error: f64 },
}

impl Terms<'_> {
    /// A predicate, with the bands that it comes to.
    pub fn check(&mut self, predicate: Expr) -> Check {
        Check {
            bands: self.bands(&predicate).unwrap_or_default(),
            predicate: self.intern(predicate),
        }
    }

    fn bands(&mut self, predicate: &Expr) -> Option<Vec<Band>> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = predicate else {
            return None;
        };
        let comparison =
            comparison_of(*op).filter(|&comparison| comparison != Comparison::NotEqual)?;
        match (left.as_literal(), right.as_literal()) {
            (_, Some(constant)) => self.of_bounded(left, comparison, constant),
            (Some(constant), _) => self.of_bounded(right, comparison.swapped(), constant),
            _ => {
                (self.type_of(left)? == self.type_of(right)?).then_some(())?;
                self.between(
                    left,
                    comparison,
                    right,
                    Bound::Exact {
                        amount: 0,
                        unit: 1,
                        bits: u32::MAX,
                    },
                )
            }
        }
    }

    fn of_bounded(
        &mut self,
        expr: &Expr,
        comparison: Comparison,
        constant: &ScalarValue,
    ) -> Option<Vec<Band>> {
        match self.of_difference(expr, comparison, constant) {
            None if comparison <= Comparison::LessOrEqual => self.of_distance(expr, constant),
            bands => bands,
        }
    }

    fn of_difference(
        &mut self,
        expr: &Expr,
        comparison: Comparison,
        constant: &ScalarValue,
    ) -> Option<Vec<Band>> {
        let (mut expr, mut is_absolute) = (expr, false);
        let (left, right) = loop {
            expr = match expr {
                Expr::BinaryExpr(BinaryExpr {
                    left,
                    op: Operator::Minus,
                    right,
                }) => break (left, right),
                Expr::ScalarFunction(call) if is_built_in(&call.func, "abs") => {
                    is_absolute = true;
                    call.args.first()?
                }
                Expr::Cast(cast) => {
                    let (from, to) = (self.type_of(&cast.expr)?, cast.field.data_type());
                    let keeps_value = keeps_keys(&from, to)
                        || matches!((&from, to), (DataType::Duration(_), DataType::Interval(_)));
                    keeps_value.then_some(&cast.expr)?
                }
                _ => return None,
            };
        };
        let (types, difference) = (
            [self.type_of(left)?, self.type_of(right)?],
            self.type_of(expr)?,
        );
        is_plain_arithmetic(Operator::Minus, &types, &difference).then_some(())?;
        let bound = bound_of(constant, &difference)?;
        let mut bands = self.between(left, comparison, right, bound)?;
        if is_absolute {
            (comparison <= Comparison::LessOrEqual).then_some(())?;
            bands.extend(self.between(right, comparison, left, bound)?);
        }
        Some(bands)
    }

    /// The bands of `left - right <comparison> bound`.
    pub fn between(
        &mut self,
        left: &Expr,
        comparison: Comparison,
        right: &Expr,
        bound: Bound,
    ) -> Option<Vec<Band>> {
        let is_side = |side: &Expr| {
            matches!(self.home_of(side), Home::One(_))
                && self.type_of(side).is_some_and(|own| is_number_like(&own))
        };
        (is_side(left) && is_side(right) && self.home_of(left) != self.home_of(right))
            .then_some(())?;
        let is_strict = matches!(comparison, Comparison::Less | Comparison::Greater);
        let mut band = |low: &Expr, high: &Expr, sign: i8| {
            let (high, slack, premise) = match bound {
                Bound::Exact { amount, unit, bits } => {
                    let slack =
                        (amount * i128::from(sign) - i128::from(is_strict)).div_euclid(unit);
                    (
                        high.clone(),
                        i64::try_from(slack).ok()?,
                        if bits == u32::MAX {
                            Premise::None
                        } else {
                            Premise::DifferenceFits(bits)
                        },
                    )
                }
                Bound::Float { amount, error } => (
                    nudged_up(high, amount * f64::from(sign), error),
                    0,
                    Premise::Finite,
                ),
            };
            Some(Band {
                low: self.intern(low.clone()),
                high: self.intern(high),
                slack,
                premise,
            })
        };
        let (has_upper, has_lower) = (
            comparison <= Comparison::Equal,
            comparison >= Comparison::Equal,
        );
        [
            has_upper.then(|| band(left, right, 1)),
            has_lower.then(|| band(right, left, -1)),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

/// `value + amount`, and a little more than rounding could have taken from it.
fn nudged_up(value: &Expr, amount: f64, error: f64) -> Expr {
    let value = || cast(value.clone(), DataType::Float64);
    let when_negative = vec![(Box::new(value().lt(lit(0.0))), Box::new(lit(1.0 - error)))];
    value()
        * Expr::Case(Case::new(
            None,
            when_negative,
            Some(Box::new(lit(1.0 + error))),
        ))
        + lit(amount + amount.abs() * error)
}

fn bound_of(constant: &ScalarValue, difference: &DataType) -> Option<Bound> {
    let bits = 8 * difference.primitive_width()? as u32 - 1;
    let exact = |amount: i128| {
        Some(Bound::Exact {
            amount,
            unit: 1,
            bits,
        })
        .filter(|_| amount.unsigned_abs() < 1 << 100)
    };
    match (constant, difference) {
        (&ScalarValue::Float64(Some(amount)), DataType::Float64) if amount.is_finite() => {
            Some(Bound::Float {
                amount,
                error: 1e-14,
            })
        }
        (&ScalarValue::Float32(Some(amount)), DataType::Float32) if amount.is_finite() => {
            Some(Bound::Float {
                amount: amount.into(),
                error: 1e-6,
            })
        }
        (&ScalarValue::Decimal128(Some(amount), _, scale), _)
            if scale_of(difference) == Some(scale) =>
        {
            exact(amount)
        }
        // Intervals compare by their months and days first, and a difference has none.
        (ScalarValue::IntervalMonthDayNano(Some(span)), DataType::Duration(unit))
            if (span.months, span.days) == (0, 0) =>
        {
            let (unit, unit_bits) = match unit {
                TimeUnit::Second => (1_000_000_000, 30),
                TimeUnit::Millisecond => (1_000_000, 20),
                TimeUnit::Microsecond => (1000, 10),
                TimeUnit::Nanosecond => (1, 0),
            };
            Some(Bound::Exact {
                amount: span.nanoseconds.into(),
                unit,
                bits: bits - unit_bits,
            })
        }
        _ if (difference.is_integer() && constant.data_type().is_integer())
            || (matches!(difference, DataType::Duration(_))
                && constant.data_type() == *difference) =>
        {
            let ScalarValue::Int64(Some(amount)) = constant.cast_to(&DataType::Int64).ok()? else {
                return None;
            };
            exact(amount.into())
        }
        _ => None,
    }
}
