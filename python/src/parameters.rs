//! Binding values to the placeholders of a plan.

use std::collections::HashMap;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{ExprSchemable, LogicalPlan, cast};
use pyo3::prelude::*;

/// A value as the Python package passes it.
#[derive(FromPyObject)]
pub enum Given {
    /// The name of an Arrow type, and the value as text.
    Typed(String, String),
    Bytes(Vec<u8>),
}

pub fn values(given: HashMap<String, Option<Given>>) -> Result<HashMap<String, ScalarValue>> {
    let value = |given| match given {
        None => Ok(ScalarValue::Null),
        Some(Given::Bytes(bytes)) => Ok(ScalarValue::Binary(Some(bytes))),
        Some(Given::Typed(data_type, text)) => {
            ScalarValue::try_from_string(text, &data_type.parse()?)
        }
    };
    given
        .into_iter()
        .map(|(name, given)| Ok((name, value(given)?)))
        .collect()
}

/// Returns the bound plan, and the names that it used.
pub fn bind(
    plan: LogicalPlan,
    values: &HashMap<String, ScalarValue>,
) -> Result<(LogicalPlan, Vec<String>)> {
    // PREPARE keeps its placeholders.
    if values.is_empty() && matches!(plan, LogicalPlan::Statement(_)) {
        return Ok((plan, Vec::new()));
    }
    let names: Vec<String> = plan
        .get_parameter_names()?
        .into_iter()
        .map(|name| name[1..].to_owned())
        .collect();
    if let Some(name) = names.iter().find(|name| !values.contains_key(*name)) {
        return plan_err!("no value was given for the parameter ${name}");
    }
    if names.is_empty() {
        return Ok((plan, names));
    }
    let plan = plan.replace_params_with_values(&values.clone().into())?;
    // A VALUES list keeps the types that it was planned with, whatever is bound in it.
    let plan = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Values(mut list) = node else {
            return Ok(Transformed::no(node));
        };
        for row in &mut list.values {
            for (value, field) in row.iter_mut().zip(list.schema.fields()) {
                match (value.get_type(&list.schema)?, field.data_type()) {
                    (own, wanted) if own == *wanted => {}
                    (_, DataType::Null) => return plan_err!("the type of a parameter in VALUES is not known; write it as CAST($1 AS type)"),
                    (_, wanted) => *value = cast(std::mem::take(value), wanted.clone()),
                }
            }
        }
        Ok(Transformed::new(LogicalPlan::Values(list), true, TreeNodeRecursion::Continue))
    })?;
    Ok((plan.data, names))
}
