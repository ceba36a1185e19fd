//! What an expression calls, needs, and may raise.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, ScalarUDF};

use super::float_bits::is_conversion;

/// Whether a function is DataFusion's own of that name.
pub fn is_built_in(function: &ScalarUDF, name: &str) -> bool {
    use datafusion::functions::{core, math};
    let known: [fn() -> Arc<ScalarUDF>; 8] = [
        core::least,
        core::greatest,
        math::abs,
        math::sqrt,
        math::power,
        math::floor,
        math::ceil,
        math::round,
    ];
    function.name() == name && known.iter().any(|own| *own() == *function)
}

pub fn calls_a_function(expr: &Expr) -> bool {
    expr.exists(|part| {
        Ok(matches!(
            part,
            Expr::ScalarFunction(_) | Expr::HigherOrderFunction(_)
        ))
    })
    .unwrap_or(true)
}

/// Whether an expression needs nothing of a session or a plan but its columns.
pub fn is_self_contained(expr: &Expr) -> bool {
    let needs_more = |part: &Expr| match part {
        Expr::ScalarFunction(call) => Ok(call.func.as_async().is_some()),
        part => Ok(matches!(
            part,
            Expr::ScalarVariable(..)
                | Expr::HigherOrderFunction(_)
                | Expr::GroupingSet(_)
                | Expr::Unnest(_)
        )),
    };
    !expr.exists(needs_more).unwrap_or(true)
}

/// Whether evaluating `expr` on more rows than the plan did could raise an error.
pub fn can_fail(expr: &Expr, schema: &DFSchema) -> bool {
    expr.exists(|part| Ok(fails_itself(part, schema)))
        .unwrap_or(true)
}

/// Likewise, apart from its operands.
pub fn fails_itself(expr: &Expr, schema: &DFSchema) -> bool {
    match expr {
        Expr::Column(_)
        | Expr::Literal(..)
        | Expr::Not(_)
        | Expr::IsNull(_)
        | Expr::IsNotNull(_)
        | Expr::InList(_)
        | Expr::IsTrue(_)
        | Expr::IsNotTrue(_)
        | Expr::Case(_)
        | Expr::TryCast(_) => false,
        Expr::BinaryExpr(binary) => {
            use Operator::*;
            let is_number = |side: &Expr| {
                side.get_type(schema)
                    .is_ok_and(|own| own.is_integer() || own.is_floating())
            };
            let is_positive = |value: &ScalarValue| {
                ScalarValue::new_zero(&value.data_type()).is_ok_and(|zero| *value > zero)
            };
            match binary.op {
                Eq | NotEq | Lt | LtEq | Gt | GtEq | And | Or | IsDistinctFrom
                | IsNotDistinctFrom => false,
                // These wrap.
                Plus | Minus | Multiply => !is_number(&binary.left) || !is_number(&binary.right),
                Divide
                    if binary
                        .right
                        .get_type(schema)
                        .is_ok_and(|own| own.is_floating()) =>
                {
                    !is_number(&binary.left)
                }
                Divide | Modulo => {
                    !is_number(&binary.left) || !binary.right.as_literal().is_some_and(is_positive)
                }
                _ => true,
            }
        }
        Expr::Cast(cast) => !cast
            .expr
            .get_type(schema)
            .is_ok_and(|from| always_casts(&from, cast.field.data_type())),
        Expr::ScalarFunction(call) if is_conversion(&call.func) => false,
        Expr::ScalarFunction(call) => {
            let is_of_a_float = matches!(&call.args[..], [only] if only.get_type(schema).is_ok_and(|own| own == DataType::Float64));
            !(is_of_a_float
                && ["abs", "floor", "ceil", "round"]
                    .iter()
                    .any(|name| is_built_in(&call.func, name)))
        }
        _ => true,
    }
}

fn always_casts(from: &DataType, to: &DataType) -> bool {
    crate::table::encoding::keeps_keys(from, to)
        || match to {
            DataType::Float32 | DataType::Float64 => from.is_integer() || from.is_floating(),
            DataType::Int64 => *from == DataType::Boolean,
            DataType::UInt64 => from.is_unsigned_integer(),
            DataType::Decimal128(precision, scale) => {
                from.is_integer() && i16::from(*precision) - i16::from(*scale) >= 20 && *scale >= 0
            }
            _ => false,
        }
}
