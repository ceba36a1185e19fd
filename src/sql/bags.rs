//! `EXCEPT ALL` and `INTERSECT ALL`, which DataFusion plans as plain anti- and semi-joins.
//!
//! Once the copies of a row are numbered on both sides, those joins are right.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinType, NullEquality, Result, ScalarValue};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{
    Distinct, Expr, ExprFunctionExt, ExprSchemable, Join, LogicalPlan, Projection, Window, lit,
    when,
};

const LEFT_NUMBER: &str = "__left_copy";
const RIGHT_NUMBER: &str = "__right_copy";

/// `plan` must not have been optimized, as a subquery would then be such a join too.
pub fn with_multiplicities(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|plan| match plan {
        LogicalPlan::Join(join) if is_bag_operation(&join) => {
            on_numbered_rows(join).map(Transformed::yes)
        }
        plan => Ok(Transformed::no(plan)),
    });
    Ok(rewritten?.data)
}

fn is_bag_operation(join: &Join) -> bool {
    let is_set = matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)));
    matches!(join.join_type, JoinType::LeftAnti | JoinType::LeftSemi)
        && join.null_equality == NullEquality::NullEqualsNull
        && join.filter.is_none()
        && join.on.len() == join.left.schema().fields().len()
        && !is_set
        // A view has been rewritten already.
        && !join.left.schema().has_column_with_unqualified_name(LEFT_NUMBER)
}

fn on_numbered_rows(join: Join) -> Result<LogicalPlan> {
    let (left_keys, right_keys): (Vec<Expr>, Vec<Expr>) = join.on.iter().cloned().unzip();
    let common_type = |(left, right): &(Expr, Expr)| {
        Ok(comparison_coercion(
            &left.get_type(join.left.schema())?,
            &right.get_type(join.right.schema())?,
        ))
    };
    let types: Vec<Option<DataType>> = join.on.iter().map(common_type).collect::<Result<_>>()?;
    let (left, left_number) = numbered(join.left, left_keys, &types, LEFT_NUMBER)?;
    let (right, right_number) = numbered(join.right, right_keys, &types, RIGHT_NUMBER)?;
    let mut keys = join.on;
    keys.push((left_number, right_number));
    let joined = Join::try_new(
        left,
        right,
        keys,
        None,
        join.join_type,
        join.join_constraint,
        join.null_equality,
        false,
    )?;
    Ok(LogicalPlan::Projection(Projection::new_from_schema(
        Arc::new(LogicalPlan::Join(joined)),
        join.schema,
    )))
}

/// `rows` with one more column, which counts those that are equal once they have the `types` of the join.
fn numbered(
    rows: Arc<LogicalPlan>,
    keys: Vec<Expr>,
    types: &[Option<DataType>],
    name: &str,
) -> Result<(Arc<LogicalPlan>, Expr)> {
    let compared = |(key, data_type): (Expr, &Option<DataType>)| match data_type {
        // The join takes the two zeros for one value, and a window does not.
        Some(data_type) if data_type.is_floating() => {
            let key = key.cast_to(data_type, rows.schema())?;
            let zero = lit(ScalarValue::new_zero(data_type)?);
            when(key.clone().eq(zero.clone()), zero).otherwise(key)
        }
        Some(data_type) => key.cast_to(data_type, rows.schema()),
        None => Ok(key),
    };
    let keys = keys
        .into_iter()
        .zip(types)
        .map(compared)
        .collect::<Result<_>>()?;
    let number = row_number().partition_by(keys).build()?.alias(name);
    let window = LogicalPlan::Window(Window::try_new(vec![number], rows)?);
    Ok((
        Arc::new(window),
        Expr::Column(Column::new_unqualified(name)),
    ))
}
