//! A float as the integer of its bits, and back. That is an exact key, which tells the two zeros apart.

use std::sync::LazyLock;

use arrow::array::{Array, make_array};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

static TO_BITS: LazyLock<ScalarUDF> =
    LazyLock::new(|| conversion("float_to_bits", DataType::Float64, DataType::Int64));
static FROM_BITS: LazyLock<ScalarUDF> =
    LazyLock::new(|| conversion("float_from_bits", DataType::Int64, DataType::Float64));

pub fn bits_of(float: Expr) -> Expr {
    TO_BITS.call(vec![float])
}

pub fn float_of(bits: Expr) -> Expr {
    FROM_BITS.call(vec![bits])
}

pub fn is_conversion(function: &ScalarUDF) -> bool {
    [&*TO_BITS, &*FROM_BITS].contains(&function)
}

fn conversion(name: &'static str, argument: DataType, result: DataType) -> ScalarUDF {
    ScalarUDF::new_from_impl(Conversion {
        name,
        signature: Signature::exact(vec![argument], Volatility::Immutable),
        result,
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Conversion {
    name: &'static str,
    signature: Signature,
    result: DataType,
}

impl ScalarUDFImpl for Conversion {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.clone())
    }

    /// The plan above may count on a column that is never NULL.
    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        let is_nullable = arguments.arg_fields[0].is_nullable();
        Ok(Field::new(self.name, self.result.clone(), is_nullable).into())
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let data = arguments.args[0].to_array(arguments.number_rows)?.to_data();
        let converted = data.into_builder().data_type(self.result.clone()).build()?;
        Ok(ColumnarValue::Array(make_array(converted)))
    }
}
