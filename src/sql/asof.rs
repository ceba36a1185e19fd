//! `ASOF JOIN`: the rows of both sides are sorted together, and each left one takes the last right one before it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprFunctionExt, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder,
    Operator, PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl, lit,
};
use datafusion::prelude::ident;

use crate::rewrite::behind_barrier;
use crate::table::encoding::value_type;

/// The rows of a left `join`, each left one only with its nearest match by `condition`.
pub fn nearest(join: &Join, condition: &Expr) -> Result<LogicalPlan> {
    let Some((times, order @ (Operator::Gt | Operator::GtEq | Operator::Lt | Operator::LtEq))) =
        sides_of(condition, join)
    else {
        return plan_err!(
            "a MATCH_CONDITION must compare a value of each side with <, <=, > or >=, but it is {condition}"
        );
    };
    let mut keys: Vec<[Expr; 2]> = join
        .on
        .iter()
        .map(|(left, right)| [left.clone(), right.clone()])
        .collect();
    for part in join
        .filter
        .iter()
        .flat_map(split_conjunction)
        .filter(|part| **part != lit(true))
    {
        let Some((sides, Operator::Eq)) = sides_of(part, join) else {
            return plan_err!(
                "the ON of an ASOF JOIN takes only equalities between its sides, and {part} is none"
            );
        };
        keys.push(sides);
    }
    let compared: Vec<[Expr; 2]> = keys
        .into_iter()
        .chain([times])
        .map(|sides| comparable(sides, join))
        .collect::<Result<_>>()?;
    let (name, left_width) = (
        |kind: &str, at: usize| format!("__qdag_{kind}_{at}"),
        join.left.schema().fields().len(),
    );
    let rows_of = |side: usize| {
        let columns = join.schema.iter().enumerate().map(|(at, (table, field))| {
            let is_own = (at >= left_width) == (side == 1);
            let value = if is_own {
                Expr::Column((table, field).into())
            } else {
                lit(ScalarValue::try_from(field.data_type())?)
            };
            Ok(value.alias(name("column", at)))
        });
        let keys = compared
            .iter()
            .enumerate()
            .map(|(at, sides)| Ok(sides[side].clone().alias(name("key", at))));
        let exprs: Vec<Expr> = columns
            .chain(keys)
            .chain([Ok(lit(side == 1).alias(IS_RIGHT))])
            .collect::<Result<_>>()?;
        LogicalPlanBuilder::from(Arc::clone([&join.left, &join.right][side])).project(exprs)
    };
    let mut keys: Vec<Expr> = (0..compared.len())
        .map(|at| ident(name("key", at)))
        .collect();
    let can_match = conjunction(keys.iter().cloned().map(Expr::is_not_null)).unwrap_or(lit(true));
    let both = rows_of(0)?.union(rows_of(1)?.filter(can_match)?.build()?)?;
    // DataFusion would sort each side by other columns that are equal there, and then reject their union as unsorted.
    let both = LogicalPlanBuilder::from(behind_barrier(both.build()?));
    let time = keys
        .remove(keys.len() - 1)
        .sort(matches!(order, Operator::Gt | Operator::GtEq), true);
    let order_by = vec![
        time,
        ident(IS_RIGHT).sort(matches!(order, Operator::Gt | Operator::Lt), true),
    ];
    let function = Arc::new(WindowUDF::new_from_impl(LastMarked(Signature::any(
        2,
        Volatility::Immutable,
    ))));
    let matched = |at: usize| {
        let call = Expr::from(WindowFunction::new(
            Arc::clone(&function),
            vec![ident(name("column", at)), ident(IS_RIGHT)],
        ));
        Ok(call
            .partition_by(keys.clone())
            .order_by(order_by.clone())
            .build()?
            .alias(name("match", at)))
    };
    let windows: Vec<Expr> = (left_width..join.schema.fields().len())
        .map(matched)
        .collect::<Result<_>>()?;
    let columns = join.schema.iter().enumerate().map(|(at, (table, field))| {
        ident(name(if at < left_width { "column" } else { "match" }, at))
            .alias_qualified(table.cloned(), field.name())
    });
    both.window(windows)?
        .filter(!ident(IS_RIGHT))?
        .project(columns)?
        .build()
}

const IS_RIGHT: &str = "__qdag_is_right";

/// Reads `condition` as an operator between a value of the left side and one of the right.
fn sides_of(condition: &Expr, join: &Join) -> Option<([Expr; 2], Operator)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
        return None;
    };
    let is_over = |expr: &Expr, side: &LogicalPlan| {
        expr.any_column_refs()
            && !expr.is_volatile()
            && expr
                .column_refs()
                .iter()
                .all(|column| side.schema().has_column(column))
    };
    let mut readings = [(left, Some(*op), right), (right, op.swap(), left)].into_iter();
    let (left, op, right) = readings
        .find(|(left, _, right)| is_over(left, &join.left) && is_over(right, &join.right))?;
    Some(([Expr::clone(left), Expr::clone(right)], op?))
}

/// Both in one type, in which they sort as they compare.
fn comparable(sides: [Expr; 2], join: &Join) -> Result<[Expr; 2]> {
    let [left, right] = [
        sides[0].get_type(&join.schema)?,
        sides[1].get_type(&join.schema)?,
    ];
    let common = comparison_coercion(&left, &right)
        .ok_or_else(|| plan_datafusion_err!("an ASOF JOIN cannot compare {left} with {right}"))?;
    let common: &DataType = value_type(&common);
    let [left, right] = sides.map(|side| {
        let value = side.cast_to(common, &join.schema)?;
        // Of the two zeros, this leaves one.
        Result::<Expr>::Ok(if common.is_floating() {
            value + lit(ScalarValue::new_zero(common)?)
        } else {
            value
        })
    });
    Ok([left?, right?])
}

/// The first argument in the last row so far in which the second is true.
#[derive(Debug, PartialEq, Eq, Hash)]
struct LastMarked(Signature);

impl WindowUDFImpl for LastMarked {
    fn name(&self) -> &str {
        "qdag_last_marked"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> Result<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(Self(self.0.clone())))
    }

    fn field(&self, arguments: WindowUDFFieldArgs) -> Result<FieldRef> {
        Ok(Arc::new(
            arguments.input_fields()[0]
                .as_ref()
                .clone()
                .with_name(arguments.name())
                .with_nullable(true),
        ))
    }
}

impl PartitionEvaluator for LastMarked {
    fn evaluate_all(&mut self, arguments: &[ArrayRef], _: usize) -> Result<ArrayRef> {
        let marks = arguments[1].as_boolean().values().iter().zip(0..);
        let lasts = marks.scan(None, |last, (is_marked, row)| {
            *last = if is_marked { Some(row) } else { *last };
            Some(*last)
        });
        Ok(take(&arguments[0], &lasts.collect::<UInt64Array>(), None)?)
    }
}
