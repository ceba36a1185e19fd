//! Binding values to the placeholders of a plan.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue, TableReference, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, cast};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use datafusion_qdag::command::Parsed;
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

/// Plans `sql` with `values` bound. Also returns the names that it used.
pub async fn plan(
    state: &SessionState,
    sql: &str,
    values: &HashMap<String, ScalarValue>,
) -> Result<(LogicalPlan, Vec<String>)> {
    let mut parsed = Parsed::new(state, sql).await?;
    let numbered = number_names(&mut parsed.statement);
    let plan = parsed.plan(state).await?;
    // PREPARE keeps its placeholders.
    if values.is_empty() && matches!(plan, LogicalPlan::Statement(_)) {
        return Ok((plan, Vec::new()));
    }
    let (mut bound, mut used) = (HashMap::new(), Vec::new());
    for placeholder in plan.get_parameter_names()? {
        let id = &placeholder[1..];
        let name = id
            .parse()
            .ok()
            .and_then(|number: usize| numbered.get(number.wrapping_sub(1)))
            .map_or(id, String::as_str);
        let value = values
            .get(name)
            .ok_or_else(|| plan_datafusion_err!("no value was given for the parameter ${name}"))?;
        bound.insert(id.to_owned(), value.clone());
        used.push(name.to_owned());
    }
    if used.is_empty() {
        return Ok((plan, used));
    }
    Ok((
        with_written_types_fixed(plan)?.replace_params_with_values(&bound.into())?,
        used,
    ))
}

/// DataFusion takes only numbered placeholders in an INSERT. Returns the name behind each number.
fn number_names(statement: &mut Statement) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    if let Statement::Statement(statement) = statement
        && let ast::Statement::Insert(insert) = &mut **statement
    {
        let _: ControlFlow<()> = ast::visit_expressions_mut(insert, |expr| {
            if let ast::Expr::Value(value) = expr
                && let ast::Value::Placeholder(id) = &mut value.value
            {
                // Each use gets its own number, and so the type of its own column.
                names.push(id[1..].to_owned());
                *id = format!("${}", names.len());
            }
            ControlFlow::Continue(())
        });
    }
    names
}

/// Binding gives expressions the types of their values, and DataFusion would write those into a table as they are.
fn with_written_types_fixed(plan: LogicalPlan) -> Result<LogicalPlan> {
    let fixed = plan.transform_down(|node| {
        let LogicalPlan::Dml(mut write) = node else {
            return Ok(Transformed::no(node));
        };
        if let LogicalPlan::Projection(rows) = &*write.input {
            let typed = |(expr, (table, field)): (&Expr, (Option<&TableReference>, &FieldRef))| {
                cast(expr.clone().unalias(), field.data_type().clone())
                    .alias_qualified(table.cloned(), field.name())
            };
            let columns = rows
                .expr
                .iter()
                .zip(rows.schema.iter())
                .map(typed)
                .collect();
            let mut input = Arc::clone(&rows.input);
            if let LogicalPlan::Values(list) = Arc::make_mut(&mut input) {
                for (value, field) in list
                    .values
                    .iter_mut()
                    .flat_map(|row| row.iter_mut().zip(list.schema.fields()))
                {
                    *value = cast(std::mem::take(value), field.data_type().clone());
                }
            }
            write.input = Arc::new(LogicalPlan::Projection(Projection::try_new(
                columns, input,
            )?));
        }
        Ok(Transformed::yes(LogicalPlan::Dml(write)))
    })?;
    Ok(fixed.data)
}
