//! Splitting an aggregate's argument into operands that each read one table.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::draft::{Home, Terms};
use super::properties::is_built_in;
use crate::formula::{Combine, ExprId, Fold, Polynomial, Repr, TermFactor};
use crate::table::encoding::keeps_keys;

const MOST_TERMS: usize = 16;

type Product = Vec<TermFactor>;

impl Terms<'_> {
    /// The split form of `fold(argument) FILTER (WHERE filter)`, if it has one.
    pub fn polynomial(
        &mut self,
        argument: &Expr,
        filter: Option<&Expr>,
        fold: Fold,
        repr: Repr,
    ) -> Option<Polynomial> {
        let (argument, mut form) = self.guarded(argument, filter)?;
        form.terms = match (fold, argument) {
            (Fold::Sum, _) => self.sum_of_products(argument, repr, &mut form)?,
            (_, Expr::ScalarFunction(call)) if self.home_of(argument) == Home::Several => {
                let bottlenecks = [("least", Combine::Least), ("greatest", Combine::Greatest)];
                let (_, combine) = bottlenecks
                    .into_iter()
                    .find(|(name, _)| is_built_in(&call.func, name))?;
                (form.combine, form.is_strict) = (combine, false);
                vec![
                    call.args
                        .iter()
                        .map(|argument| self.operand(argument))
                        .collect::<Option<_>>()?,
                ]
            }
            _ => {
                // Each term of a sum of single operands is one operand of the tropical product.
                let terms = self.sum_of_products(argument, Repr::Wide, &mut form)?;
                // Floats round in the order of their additions, which is only one for two.
                let is_sum = terms.iter().all(|term| term.len() == 1)
                    && (repr != Repr::Float || terms.len() <= 2);
                let is_lone = self.home_of(argument) != Home::Several;
                (form.combine, _) = (
                    Combine::Plus,
                    (is_sum && form.is_strict && (is_lone || terms.len() > 1)).then_some(())?,
                );
                vec![terms.concat()]
            }
        };
        Some(form)
    }

    /// The split form of `count(argument) FILTER (WHERE filter)`, as a sum.
    pub fn count_form(&mut self, argument: &Expr, filter: Option<&Expr>) -> Option<Polynomial> {
        let (argument, mut form) = self.guarded(argument, filter)?;
        if !matches!(argument, Expr::Literal(value, _) if !value.is_null()) {
            form.guards
                .push(self.operand(&argument.clone().is_not_null())?.expr);
        }
        Some(Polynomial {
            terms: vec![Vec::new()],
            ..form
        })
    }

    /// The split form of the moments of two arguments: one term, whose factors they are.
    pub fn pair_form(&mut self, [x, y]: [&Expr; 2], filter: Option<&Expr>) -> Option<Polynomial> {
        let term = vec![self.operand(x)?, self.operand(y)?];
        let (_, form) = self.guarded(x, filter)?;
        Some(Polynomial {
            terms: vec![term],
            ..form
        })
    }

    /// What is left of `argument` once the conditions under which it is not NULL are guards.
    fn guarded<'e>(
        &mut self,
        mut argument: &'e Expr,
        filter: Option<&Expr>,
    ) -> Option<(&'e Expr, Polynomial)> {
        let mut guards = filter.map_or(Some(Vec::new()), |filter| self.conjuncts(filter))?;
        while let Some((when, then, otherwise)) =
            one_case(argument).filter(|_| self.home_of(argument) == Home::Several)
        {
            if otherwise.is_some_and(|value| !value.is_null()) {
                break;
            }
            guards.extend(self.conjuncts(when)?);
            argument = then;
        }
        Some((
            argument,
            Polynomial {
                guards,
                ..Polynomial::empty()
            },
        ))
    }

    fn conjuncts(&mut self, predicate: &Expr) -> Option<Vec<ExprId>> {
        split_conjunction(predicate)
            .into_iter()
            .map(|part| Some(self.operand(&part.clone().is_true())?.expr))
            .collect()
    }

    fn operand(&mut self, expr: &Expr) -> Option<TermFactor> {
        (self.home_of(expr) != Home::Several).then(|| TermFactor {
            expr: self.intern(expr.clone()),
            is_negated: false,
        })
    }

    pub fn sum_of_products(
        &mut self,
        expr: &Expr,
        repr: Repr,
        form: &mut Polynomial,
    ) -> Option<Vec<Product>> {
        if let Some(operand) = self.operand(expr) {
            return Some(vec![vec![operand]]);
        }
        let data_type = self.type_of(expr)?;
        let limit = |form: &mut Polynomial| {
            form.bits = form
                .bits
                .into_iter()
                .chain(bits_of(&data_type, repr)?)
                .min();
            Some(())
        };
        let terms = match expr {
            Expr::Cast(cast) if widens(&self.type_of(&cast.expr)?, &data_type) => {
                self.sum_of_products(&cast.expr, repr, form)?
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let types = [self.type_of(left)?, self.type_of(right)?];
                is_plain_arithmetic(*op, &types, &data_type).then(|| limit(form))??;
                let (left, mut right) = (
                    self.sum_of_products(left, repr, form)?,
                    self.sum_of_products(right, repr, form)?,
                );
                if *op == Operator::Multiply {
                    left.iter()
                        .flat_map(|ours| {
                            right.iter().map(move |theirs| [&ours[..], theirs].concat())
                        })
                        .collect()
                } else {
                    right
                        .iter_mut()
                        .for_each(|term| term[0].is_negated ^= *op == Operator::Minus);
                    [left, right].concat()
                }
            }
            _ => {
                let (when, then, otherwise) = one_case(expr)?;
                (otherwise == ScalarValue::new_zero(&data_type).ok().as_ref()).then_some(())?;
                form.is_strict = false;
                let conditions: Product = self
                    .conjuncts(when)?
                    .into_iter()
                    .map(|expr| TermFactor {
                        expr,
                        is_negated: false,
                    })
                    .collect();
                self.sum_of_products(then, repr, form)?
                    .into_iter()
                    .map(|term| [term, conditions.clone()].concat())
                    .collect()
            }
        };
        (terms.len() <= MOST_TERMS).then_some(terms)
    }
}

/// `CASE WHEN a THEN b [ELSE constant] END`.
fn one_case(expr: &Expr) -> Option<(&Expr, &Expr, Option<&ScalarValue>)> {
    let Expr::Case(Case {
        expr: None,
        when_then_expr,
        else_expr,
    }) = expr
    else {
        return None;
    };
    let [(when, then)] = &when_then_expr[..] else {
        return None;
    };
    Some((
        when,
        then,
        else_expr
            .as_deref()
            .map_or(Some(None), |otherwise| otherwise.as_literal().map(Some))?,
    ))
}

pub fn scale_of(data_type: &DataType) -> Option<i8> {
    if let DataType::Decimal128(_, scale)
    | DataType::Decimal64(_, scale)
    | DataType::Decimal32(_, scale) = data_type
    {
        Some(*scale)
    } else {
        None
    }
}

/// Whether a cast leaves every value's integer as it is.
fn widens(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        (DataType::Decimal128(narrow, ours), DataType::Decimal128(wide, theirs)) => {
            ours == theirs && narrow <= wide
        }
        _ => from.is_integer() && keeps_keys(from, to),
    }
}

/// Whether an operation is that of the numbers behind its operands, but for overflow.
pub fn is_plain_arithmetic(op: Operator, [left, right]: &[DataType; 2], result: &DataType) -> bool {
    match (
        op,
        scale_of(left).zip(scale_of(right)).zip(scale_of(result)),
    ) {
        (Operator::Multiply, Some(((left, right), result))) => {
            i16::from(left) + i16::from(right) == i16::from(result)
        }
        (Operator::Plus | Operator::Minus, Some(((left, right), result))) => {
            left == result && right == result
        }
        (Operator::Plus | Operator::Multiply, None) => {
            left == right && left == result && (left.is_integer() || left.is_floating())
        }
        (Operator::Minus, None) => {
            left == right
                && (left.is_signed_integer()
                    || left.is_floating()
                    || matches!(
                        left,
                        DataType::Timestamp(..) | DataType::Duration(_) | DataType::Date32
                    ))
        }
        _ => false,
    }
}

/// How many bits a result of this type may have, if wrapping in annotations of `repr` would not do what
/// the type does. `None` for a type whose arithmetic no annotation repeats.
fn bits_of(data_type: &DataType, repr: Repr) -> Option<Option<u32>> {
    let width = 8 * data_type.primitive_width()? as u32;
    match data_type {
        DataType::Int64 | DataType::UInt64 if repr == Repr::Int => Some(None),
        DataType::Float64 => Some(None),
        DataType::Float16 | DataType::Float32 | DataType::Decimal256(..) => None,
        _ => Some(Some(width - u32::from(!data_type.is_unsigned_integer()))),
    }
}
