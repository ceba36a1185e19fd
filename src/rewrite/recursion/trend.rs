//! Whether a better value of a column makes an expression no worse, and on what premises.

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};

use crate::exec::recursion::program::{Premise, Term};
use crate::rewrite::properties::is_built_in;

/// An order of a column's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Best {
    pub is_least: bool,
    /// Otherwise NULL is the worst.
    pub prefers_null: bool,
}

impl Best {
    pub const LEAST: Self = Self {
        is_least: true,
        prefers_null: false,
    };
    pub const GREATEST: Self = Self {
        is_least: false,
        prefers_null: false,
    };
}

pub struct Trend<'a> {
    column: Column,
    best: Best,
    schema: &'a DFSchema,
    /// Whether no expression may be better than the column itself.
    pub must_worsen: bool,
    /// What was assumed of other values. Their magnitudes are left to [`Self::take_premises`].
    premises: Vec<Premise>,
    /// What was assumed of the column's own.
    is_added_to: bool,
    is_scaled: bool,
    is_never_null: bool,
    /// Of the narrowest integer that it passes through.
    bits: u32,
    additions: u64,
}

impl<'a> Trend<'a> {
    pub fn new(column: Column, best: Best, schema: &'a DFSchema) -> Self {
        let is_never_null = best.prefers_null;
        Self {
            column,
            best,
            schema,
            must_worsen: false,
            premises: Vec::new(),
            is_added_to: false,
            is_scaled: false,
            is_never_null,
            bits: 64,
            additions: 0,
        }
    }

    pub fn exactly_keeps_order(mut self, expr: &Expr) -> bool {
        self.is_monotone(expr) && self.assumes_nothing()
    }

    pub fn exactly_favours_best(mut self, condition: &Expr) -> bool {
        self.favours_best(condition) && self.assumes_nothing()
    }

    fn assumes_nothing(&self) -> bool {
        self.premises.is_empty() && !self.is_added_to && self.bits == 64
    }

    pub fn reads(&self, expr: &Expr) -> bool {
        expr.column_refs().contains(&self.column)
    }

    /// Whether a row that passes `condition` still does with a better value.
    pub fn favours_best(&mut self, condition: &Expr) -> bool {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
            return !self.reads(condition);
        };
        let (lower, upper) = match op {
            _ if !self.reads(condition) => return true,
            Operator::And | Operator::Or => {
                return self.favours_best(left) && self.favours_best(right);
            }
            Operator::Lt | Operator::LtEq => (left, right),
            Operator::Gt | Operator::GtEq => (right, left),
            _ => return false,
        };
        let (own, other) = if self.best.is_least {
            (lower, upper)
        } else {
            (upper, lower)
        };
        let must_worsen = std::mem::take(&mut self.must_worsen);
        let favours = !self.reads(other) && self.is_monotone(own);
        self.must_worsen = must_worsen;
        favours
    }

    pub fn is_monotone(&mut self, expr: &Expr) -> bool {
        if !self.reads(expr) {
            return !self.must_worsen;
        }
        let Ok(data_type) = expr.get_type(self.schema) else {
            return false;
        };
        if data_type.is_signed_integer() && expr.try_as_col().is_none() {
            self.bits = self
                .bits
                .min(8 * data_type.primitive_width().unwrap_or(8) as u32);
        }
        match expr {
            Expr::Column(_) => true,
            Expr::Alias(alias) => self.is_monotone(&alias.expr),
            Expr::Cast(cast) => {
                let Ok(from) = cast.expr.get_type(self.schema) else {
                    return false;
                };
                let is_signed = |own: &DataType| own.is_numeric() && !own.is_unsigned_integer();
                // Rounding could make a value a little better.
                let scale = |own: &DataType| {
                    if let DataType::Decimal128(_, scale) = own {
                        Some(*scale)
                    } else {
                        own.is_integer().then_some(0)
                    }
                };
                let own = Expr::Column(self.column.clone())
                    .get_type(self.schema)
                    .ok()
                    .and_then(|own| scale(&own));
                let is_exact = !self.must_worsen || (own.is_some() && scale(&data_type) >= own);
                is_signed(&from)
                    && is_signed(&data_type)
                    && is_exact
                    && self.is_monotone(&cast.expr)
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let (own, other) = if self.reads(left) {
                    (left, right)
                } else {
                    (right, left)
                };
                let is_monotone = match op {
                    _ if self.reads(other) => false,
                    Operator::Plus => self.add(other, &data_type, self.best.is_least),
                    Operator::Minus => {
                        self.reads(left) && self.add(other, &data_type, !self.best.is_least)
                    }
                    Operator::Multiply => self.scale(other, &data_type),
                    _ => false,
                };
                is_monotone && self.is_monotone(own)
            }
            Expr::ScalarFunction(call) if call.args.len() == 2 => {
                let is_least = is_built_in(&call.func, "least");
                let (own, other) = if self.reads(&call.args[0]) {
                    (0, 1)
                } else {
                    (1, 0)
                };
                if !(is_least || is_built_in(&call.func, "greatest"))
                    || self.reads(&call.args[other])
                    || (self.must_worsen && is_least == self.best.is_least)
                {
                    return false;
                }
                // These skip NULL.
                self.is_never_null = true;
                self.premises.push(Premise {
                    may_be_null: false,
                    ..any_number(&call.args[other])
                });
                self.is_monotone(&call.args[own])
            }
            _ => false,
        }
    }

    /// `worsens` says whether a positive amount does.
    fn add(&mut self, amount: &Expr, sum: &DataType, worsens: bool) -> bool {
        if let DataType::Timestamp(_, zone) = sum {
            // Months, and the days of a time zone, differ in length. An overflow is an error.
            let Some(ScalarValue::IntervalMonthDayNano(Some(span))) = amount.as_literal() else {
                return false;
            };
            let is_even = span.months == 0 && (span.days == 0 || zone.is_none());
            return is_even
                && (!self.must_worsen || (worsens && span.days >= 0 && span.nanoseconds >= 0));
        }
        (self.is_added_to, self.additions) = (true, self.additions + 1);
        self.premises.push(Premise {
            is_added_up: true,
            may_be_negative: !self.must_worsen,
            ..any_number(amount)
        });
        sum.is_numeric() && !sum.is_unsigned_integer() && (worsens || !self.must_worsen)
    }

    /// By a probability or a share.
    fn scale(&mut self, factor: &Expr, product: &DataType) -> bool {
        self.is_scaled = true;
        self.premises.push(Premise {
            most: Some(1),
            may_be_negative: false,
            ..any_number(factor)
        });
        product.is_floating() && !(self.must_worsen && self.best.is_least)
    }

    /// The bound on the column's values and on each sum of amounts, within which nothing wraps.
    fn most(&self) -> u64 {
        (1 << (self.bits - 1)) / (self.additions + 2)
    }

    /// The premises since the last call. Those that are added up still lack their bound.
    pub fn take_premises(&mut self) -> Vec<Premise> {
        std::mem::take(&mut self.premises)
    }

    /// Completes a premise, once all expressions have been seen.
    pub fn complete(&self, premise: &mut Premise) {
        premise.most = premise.most.or(premise.is_added_up.then(|| self.most()));
    }

    /// What is assumed of each value of the column, which is `expr`.
    pub fn premise_on_values(&self, expr: &Expr, data_type: &DataType) -> Option<Premise> {
        let is_bounded = self.is_added_to || self.is_scaled;
        (is_bounded || self.is_never_null || data_type.is_floating()).then(|| Premise {
            most: is_bounded.then(|| self.most()),
            may_be_negative: !(self.is_scaled && self.must_worsen),
            may_be_null: !self.is_never_null,
            ..any_number(expr)
        })
    }
}

/// That `expr` is not NaN.
pub fn any_number(expr: &Expr) -> Premise {
    Premise {
        term: Term(expr.clone()),
        most: None,
        is_added_up: false,
        may_be_negative: true,
        may_be_null: true,
    }
}
