//! The box around a bound on a distance: `sqrt(power(a.x - b.x, 2) + power(a.y - b.y, 2)) < r` keeps each difference within `r`.
//!
//! The box is widened for rounding, and the predicate still decides.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::bands::Bound;
use super::draft::Terms;
use super::properties::is_built_in;
use crate::formula::{Band, Premise};
use crate::quadtree::Comparison;

const MOST_AXES: usize = 16;

/// A difference whose square or size is a term of a sum.
struct Axis<'e> {
    sides: [&'e Expr; 2],
    is_squared: bool,
}

impl Terms<'_> {
    /// The bands that follow from `distance <= limit`.
    pub fn of_distance(&mut self, distance: &Expr, limit: &ScalarValue) -> Option<Vec<Band>> {
        (limit.data_type().is_integer() || limit.data_type() == DataType::Float64).then_some(())?;
        let ScalarValue::Float64(Some(limit @ 0.0..1e15)) =
            limit.cast_to(&DataType::Float64).ok()?
        else {
            return None;
        };
        let (sum, most) = match arguments_of(distance, "sqrt") {
            Some([sum]) => (sum, limit * limit),
            _ => (distance, limit),
        };
        let (mut axes, mut width) = (Vec::new(), 64);
        self.find_axes(sum, &mut axes, &mut width)?;
        // With so many bits in each difference, no sum of squares wraps.
        let bits = (width - 1 - MOST_AXES.ilog2()) / 2;
        let mut bands = Vec::new();
        for Axis {
            sides: [left, right],
            is_squared,
        } in axes
        {
            // A smaller square rounds to zero.
            let reach = if is_squared { most.sqrt() } else { most } * (1.0 + 1e-9) + 1e-150;
            let (bound, premise) = match self.type_of(left)? {
                DataType::Float64 => (
                    Bound::Float {
                        amount: reach,
                        error: 1e-14,
                    },
                    Premise::Finite,
                ),
                own => {
                    let bits = bits.min(8 * own.primitive_width()? as u32 - 1);
                    (
                        Bound::Exact {
                            amount: reach as i128,
                            unit: 1,
                            bits,
                        },
                        Premise::DifferenceIsSmall(bits),
                    )
                }
            };
            for (low, high) in [(left, right), (right, left)] {
                let own = self.between(low, Comparison::LessOrEqual, high, bound)?;
                bands.extend(own.into_iter().map(|band| Band { premise, ..band }));
            }
        }
        Some(bands)
    }

    /// Fails unless every term of `sum` is an axis, and so is not negative.
    fn find_axes<'e>(
        &self,
        sum: &'e Expr,
        axes: &mut Vec<Axis<'e>>,
        width: &mut u32,
    ) -> Option<()> {
        let sum = self.without_casts(sum, width)?;
        let (difference, is_squared) =
            match (sum, arguments_of(sum, "power"), arguments_of(sum, "abs")) {
                (
                    Expr::BinaryExpr(BinaryExpr {
                        left,
                        op: Operator::Plus,
                        right,
                    }),
                    ..,
                ) if axes.len() < MOST_AXES => {
                    self.find_axes(right, axes, width)?;
                    return self.find_axes(left, axes, width);
                }
                (
                    Expr::BinaryExpr(BinaryExpr {
                        left,
                        op: Operator::Multiply,
                        right,
                    }),
                    ..,
                ) if left == right => (&**left, true),
                (_, Some([base, Expr::Literal(ScalarValue::Float64(Some(2.0)), _)]), _) => {
                    (base, true)
                }
                (_, _, Some([only])) => (only, false),
                _ => return None,
            };
        let Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Minus,
            right,
        }) = self.without_casts(difference, &mut 64)?
        else {
            return None;
        };
        let own = Some(self.type_of(left)?)
            .filter(|own| *own == DataType::Float64 || own.is_signed_integer())?;
        (self.type_of(right)? == own && axes.len() < MOST_AXES).then(|| {
            axes.push(Axis {
                sides: [left, right],
                is_squared,
            })
        })
    }

    /// `expr` without its casts from integers. Lowers `width` to the bits of the narrowest type on the way.
    fn without_casts<'e>(&self, mut expr: &'e Expr, width: &mut u32) -> Option<&'e Expr> {
        loop {
            let own = self
                .type_of(expr)
                .filter(|own| *own == DataType::Float64 || own.is_signed_integer())?;
            *width = (*width).min(8 * own.primitive_width()? as u32);
            match expr {
                Expr::Cast(cast) if self.type_of(&cast.expr)?.is_signed_integer() => {
                    expr = &cast.expr
                }
                _ => return Some(expr),
            }
        }
    }
}

fn arguments_of<'e>(expr: &'e Expr, function: &str) -> Option<&'e [Expr]> {
    match expr {
        Expr::ScalarFunction(call) if is_built_in(&call.func, function) => Some(&call.args),
        _ => None,
    }
}
