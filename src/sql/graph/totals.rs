//! Values that are added up along a path.

use std::sync::Arc;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::sql::sqlparser::tokenizer::Location;

use super::identity::empty_list;
use super::name::error_at;
use super::term::Term;
use super::text::{Sql, Writer};

/// A value that each round of a repetition adds to.
pub struct Total {
    pub group: usize,
    pub fold: Fold,
    pub argument: Term,
    /// That in which the argument is added.
    pub data_type: DataType,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fold {
    Sum,
    Count,
    /// A count of which it only matters whether it is zero.
    Presence,
    Least,
    Greatest,
    List,
}

impl Total {
    pub fn first(&self, writer: &mut Writer) -> Sql {
        match self.fold {
            Fold::Sum => writer.cast("0", &self.data_type),
            Fold::Count | Fold::Presence => "0".to_owned(),
            Fold::Least | Fold::Greatest => writer.cast("NULL", &self.data_type),
            Fold::List => empty_list(&self.data_type, writer),
        }
    }

    pub fn next(&self, total: &str, argument: &str, writer: &mut Writer) -> Sql {
        let value = writer.cast(argument, &self.data_type);
        match self.fold {
            Fold::Sum => format!("{total} + coalesce({value}, {})", self.first(writer)),
            Fold::Count | Fold::Presence => {
                format!("{total} + CAST({argument} IS NOT NULL AS BIGINT)")
            }
            Fold::Least => format!("least({total}, {value})"),
            Fold::Greatest => format!("greatest({total}, {value})"),
            Fold::List => format!("array_append({total}, {value})"),
        }
    }
}

/// The type in which values of these types are added up.
pub fn sum_type(types: &[DataType], place: Location) -> Result<DataType> {
    let scale = |own: &DataType| {
        if let DataType::Decimal32(_, scale)
        | DataType::Decimal64(_, scale)
        | DataType::Decimal128(_, scale) = own
        {
            Some(*scale)
        } else {
            None
        }
    };
    match types.iter().find(|own| {
        !own.is_integer() && !own.is_floating() && !own.is_null() && scale(own).is_none()
    }) {
        Some(other) => Err(error_at(
            place,
            format_args!("values of the type {other} cannot be added up along a path"),
        )),
        None if types.iter().any(DataType::is_floating) => Ok(DataType::Float64),
        None => Ok(types
            .iter()
            .filter_map(scale)
            .max()
            .map_or(DataType::Int64, |scale| DataType::Decimal128(38, scale))),
    }
}

/// Passes the cost of an element on, or fails if it is negative or NULL.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct CheckedCost(Signature);

impl CheckedCost {
    pub const NAME: &str = "qdag_cost";

    pub fn function() -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::new_from_impl(Self(Signature::any(
            1,
            Volatility::Immutable,
        ))))
    }
}

impl ScalarUDFImpl for CheckedCost {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn invoke_with_args(&self, mut arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let costs = arrow::compute::cast(
            &arguments.args[0].to_array(arguments.number_rows)?,
            &DataType::Float64,
        )?;
        if costs.null_count() > 0 {
            return exec_err!("the COST of an element on a path is NULL");
        }
        match costs
            .as_primitive::<Float64Type>()
            .values()
            .iter()
            .find(|cost| !(0.0..).contains(*cost))
        {
            Some(cost) => {
                exec_err!("the COST of an element on a path is {cost}, but it must be 0 or more")
            }
            None => Ok(arguments.args.swap_remove(0)),
        }
    }
}
