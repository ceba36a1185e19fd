//! Operands that DataFusion refuses, though their meaning is plain: times of unlike units and zones in a
//! difference, and the text of a UUID beside a column of its sixteen bytes.

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::sql::sqlparser::ast::BinaryOperator;

use super::has_node;

const UUID: DataType = DataType::FixedSizeBinary(16);

/// The bytes of a UUID that is written in the usual way.
pub fn parse_uuid(text: &str) -> Option<[u8; 16]> {
    let is_grouped = text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && !text.contains('+');
    is_grouped
        .then(|| u128::from_str_radix(&text.replace('-', ""), 16).ok())
        .flatten()
        .map(u128::to_be_bytes)
}

fn uuid_in(expr: &Expr) -> Option<Expr> {
    let bytes = parse_uuid(expr.as_literal()?.try_as_str()??)?;
    Some(lit(ScalarValue::FixedSizeBinary(16, Some(bytes.to_vec()))))
}

/// Makes bytes of each UUID among `operands`, if another is of those.
fn align_uuids(operands: Vec<&mut Expr>, schema: &DFSchema) -> bool {
    let applies = operands.iter().any(|own| uuid_in(own).is_some())
        && operands
            .iter()
            .any(|own| own.get_type(schema).is_ok_and(|own| own == UUID));
    for operand in operands.into_iter().filter(|_| applies) {
        if let Some(bytes) = uuid_in(operand) {
            *operand = bytes;
        }
    }
    applies
}

/// As a planner, it sees an operator before its type is asked for. As a rule, it sees lists, casts and parameters too.
#[derive(Debug)]
pub struct Operands;

impl ExprPlanner for Operands {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        align_uuids(vec![&mut expr.left, &mut expr.right], schema);
        if expr.op == BinaryOperator::Minus
            && let Ok(DataType::Timestamp(right_unit, Some(right_zone))) =
                expr.right.get_type(schema)
            && let Ok(DataType::Timestamp(left_unit, Some(left_zone))) = expr.left.get_type(schema)
            && left_unit != right_unit
            && left_zone != right_zone
        {
            let (coarser, zone) = if left_unit < right_unit {
                (&mut expr.left, left_zone)
            } else {
                (&mut expr.right, right_zone)
            };
            *coarser = cast(
                std::mem::take(coarser),
                DataType::Timestamp(left_unit.max(right_unit), Some(zone)),
            );
        }
        Ok(PlannerResult::Original(expr))
    }
}

impl AnalyzerRule for Operands {
    fn name(&self) -> &str {
        "qdag_operands"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let has_uuids = |node: &LogicalPlan| {
            Ok(node.inputs().is_empty()
                && node
                    .schema()
                    .fields()
                    .iter()
                    .any(|field| *field.data_type() == UUID))
        };
        if !matches!(plan, LogicalPlan::Dml(_)) && !has_node(&plan, has_uuids)? {
            return Ok(plan);
        }
        let aligned = plan.transform_up_with_subqueries(|node| {
            let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
            node.map_expressions(|expr| {
                let name = names.save(&expr);
                Ok(expr
                    .transform_up(|expr| Ok(with_uuids(expr, &schema)))?
                    .update_data(|expr| name.restore(expr)))
            })
        });
        Ok(aligned?.data)
    }
}

fn with_uuids(mut expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let operands = match &mut expr {
        Expr::BinaryExpr(own) => vec![&mut *own.left, &mut *own.right],
        Expr::InList(own) => own.list.iter_mut().chain([&mut *own.expr]).collect(),
        Expr::Between(own) => vec![&mut *own.expr, &mut *own.low, &mut *own.high],
        Expr::Cast(own) if *own.field.data_type() == UUID => {
            return uuid_in(&own.expr).map_or_else(|| Transformed::no(expr), Transformed::yes);
        }
        _ => Vec::new(),
    };
    let is_changed = align_uuids(operands, schema);
    Transformed::new_transformed(expr, is_changed)
}
