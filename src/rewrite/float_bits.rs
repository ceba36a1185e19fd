//! A float as the integer of its bits, and back. That is an exact key, which tells the two zeros apart.

use std::sync::{Arc, LazyLock};

use arrow::array::AsArray;
use arrow::datatypes::{ArrowPrimitiveType, Float64Type, Int64Type};
use datafusion::logical_expr::{ColumnarValue, Expr, ScalarUDF, Volatility, create_udf};

pub fn bits_of(float: Expr) -> Expr {
    static FUNCTION: LazyLock<ScalarUDF> = LazyLock::new(|| {
        conversion::<Float64Type, Int64Type>("float_to_bits", |float| float.to_bits() as i64)
    });
    FUNCTION.call(vec![float])
}

pub fn float_of(bits: Expr) -> Expr {
    static FUNCTION: LazyLock<ScalarUDF> = LazyLock::new(|| {
        conversion::<Int64Type, Float64Type>("float_from_bits", |bits| f64::from_bits(bits as u64))
    });
    FUNCTION.call(vec![bits])
}

fn conversion<From: ArrowPrimitiveType, To: ArrowPrimitiveType>(
    name: &str,
    convert: fn(From::Native) -> To::Native,
) -> ScalarUDF {
    let function = move |arguments: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        Ok(ColumnarValue::Array(Arc::new(
            arrays[0].as_primitive::<From>().unary::<_, To>(convert),
        )))
    };
    create_udf(
        name,
        vec![From::DATA_TYPE],
        To::DATA_TYPE,
        Volatility::Immutable,
        Arc::new(function),
    )
}
