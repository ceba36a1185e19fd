//! DataFusion's expressions and aggregates, evaluated on frames.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{cast, prep_null_mask_filter};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, GroupsAccumulator, Operator, lit};
use datafusion::physical_expr::aggregate::{LoweredAggregate, LoweredAggregateBuilder};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};

use super::codes::Bound;
use super::frame::{Column, Frame};
use super::program::{Register, Term};
use crate::exec::Expression;
use crate::exec::foreign::accumulator_of;

/// The registers that a term reads.
struct Arguments {
    registers: Vec<Register>,
    schema: SchemaRef,
}

impl Arguments {
    fn of(term: &Term, bound: &Bound) -> Result<(Self, DFSchema)> {
        let registers = term.registers();
        let field = |&register: &Register| {
            Field::new(
                Expression::column_name(register),
                bound.program.types[register].clone(),
                true,
            )
        };
        let schema = Arc::new(Schema::new(registers.iter().map(field).collect::<Vec<_>>()));
        let named = DFSchema::try_from(Arc::clone(&schema))?;
        Ok((Self { registers, schema }, named))
    }

    fn batch(&self, bound: &Bound, frame: &Frame, len: usize) -> Result<RecordBatch> {
        let arrays = self
            .registers
            .iter()
            .map(|&register| bound.array(register, frame.get(register), len));
        let options = RecordBatchOptions::new().with_row_count(Some(len));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays.collect::<Result<_>>()?,
            &options,
        )?)
    }
}

pub struct Compiled {
    expr: Arc<dyn PhysicalExpr>,
    arguments: Arguments,
}

impl Compiled {
    pub fn new(term: &Term, bound: &Bound, properties: &ExecutionProps) -> Result<Self> {
        let (arguments, schema) = Arguments::of(term, bound)?;
        let expr = create_physical_expr(
            &with_durations(&term.0, &schema)?,
            &schema,
            properties,
            &Default::default(),
        )?;
        Ok(Self { expr, arguments })
    }

    /// Whether it has one value for the whole frame.
    pub fn is_uniform(&self, frame: &Frame) -> bool {
        let mut columns = self
            .arguments
            .registers
            .iter()
            .map(|&register| frame.get(register));
        columns.all(|column| matches!(column, Column::Same(_)))
    }

    pub fn evaluate(&self, bound: &Bound, frame: &Frame) -> Result<Column> {
        let is_uniform = self.is_uniform(frame);
        let len = if is_uniform { 1 } else { frame.len };
        let array = self
            .expr
            .evaluate(&self.arguments.batch(bound, frame, len)?)?
            .into_array(len)?;
        Ok(if is_uniform {
            Column::Same(array)
        } else {
            Column::Values(array)
        })
    }

    /// The rows in which it is true.
    pub fn select(&self, bound: &Bound, frame: &Frame) -> Result<Vec<u32>> {
        Ok(match self.evaluate(bound, frame)? {
            Column::Same(truth) if truths(&truth)?.value(0) => (0..frame.len as u32).collect(),
            Column::Same(_) => Vec::new(),
            column => {
                let truths = truths(&column.values(frame.len)?)?;
                let mut rows = Vec::with_capacity(truths.true_count());
                rows.extend(truths.values().set_indices_u32());
                rows
            }
        })
    }
}

/// Adds a span of a fixed length to a timestamp as a duration, which needs no calendar.
fn with_durations(expr: &Expr, schema: &DFSchema) -> Result<Expr> {
    let duration = |time: &Expr, span: &Expr| {
        let (DataType::Timestamp(unit, zone), ScalarValue::IntervalMonthDayNano(Some(span))) =
            (time.get_type(schema).ok()?, span.as_literal()?)
        else {
            return None;
        };
        let nanoseconds = i64::from(span.days)
            .checked_mul(86_400_000_000_000)?
            .checked_add(span.nanoseconds)?;
        let exact = ScalarValue::DurationNanosecond(Some(nanoseconds));
        let duration = exact.cast_to(&DataType::Duration(unit)).ok()?;
        (span.months == 0
            && (span.days == 0 || zone.is_none())
            && duration.cast_to(&exact.data_type()).ok()? == exact)
            .then_some(duration)
    };
    let replace = |mut part: Expr| {
        if let Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Plus | Operator::Minus,
            right,
        }) = &mut part
            && let Some(duration) = duration(left, right)
        {
            **right = lit(duration);
        }
        Ok(Transformed::yes(part))
    };
    Ok(expr.clone().transform_up(replace)?.data)
}

/// With false for NULL.
fn truths(array: &ArrayRef) -> Result<BooleanArray> {
    let truths = match array.as_boolean_opt() {
        Some(truths) => truths.clone(),
        None => cast(array, &DataType::Boolean)?.as_boolean().clone(),
    };
    Ok(if truths.null_count() > 0 {
        prep_null_mask_filter(&truths)
    } else {
        truths
    })
}

/// A call of an aggregate that has no ORDER BY.
pub struct Call {
    lowered: LoweredAggregate,
    arguments: Arguments,
}

impl Call {
    pub fn new(term: &Term, bound: &Bound, properties: &ExecutionProps) -> Result<Self> {
        let (arguments, schema) = Arguments::of(term, bound)?;
        let lowered = LoweredAggregateBuilder::new(
            &term.0,
            &schema,
            &arguments.schema,
            properties,
            &Default::default(),
        )
        .build()?;
        Ok(Self { lowered, arguments })
    }

    pub fn accumulator(&self) -> Result<Box<dyn GroupsAccumulator>> {
        accumulator_of(&self.lowered.aggregate)
    }

    /// The arrays that the function takes, and its filter.
    pub fn inputs(
        &self,
        bound: &Bound,
        frame: &Frame,
    ) -> Result<(Vec<ArrayRef>, Option<BooleanArray>)> {
        let batch = self.arguments.batch(bound, frame, frame.len)?;
        let filter = self.lowered.filter.as_ref();
        let filter = filter
            .map(|filter| truths(&filter.evaluate(&batch)?.into_array(frame.len)?))
            .transpose()?;
        let evaluate = |expr: Arc<dyn PhysicalExpr>| match &filter {
            Some(filter) => expr
                .evaluate_selection(&batch, filter)?
                .into_array(frame.len),
            None => expr.evaluate(&batch)?.into_array(frame.len),
        };
        let arrays = self
            .lowered
            .aggregate
            .expressions()
            .into_iter()
            .map(evaluate)
            .collect::<Result<_>>()?;
        Ok((arrays, filter))
    }
}
