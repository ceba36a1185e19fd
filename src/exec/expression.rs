//! Evaluating DataFusion's expressions for the engine.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{cast, prep_null_mask_filter};
use arrow::datatypes::{
    DataType, Decimal128Type, Field, Float64Type, Schema, SchemaRef, UInt64Type,
};
use datafusion::common::{DFSchema, Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};

use super::fetch::{Coded, Fetcher};
use super::query::{Expression, Output};
use crate::formula::{ExprId, Fold, Var};
use crate::relation::{Evaluator, Expressions, Numbers, Vector};
use crate::runtime::{Halt, Outcome};
use crate::table::encoding::integers;

/// An expression that is ready to be evaluated.
#[derive(Debug)]
pub struct Compiled {
    expr: Arc<dyn PhysicalExpr>,
    arguments: Arguments,
}

/// The columns that an expression is evaluated on.
#[derive(Debug)]
pub struct Arguments {
    pub schema: SchemaRef,
    columns: Vec<Output>,
}

impl Arguments {
    pub fn of(expression: &Expression) -> Self {
        let field = |(position, data_type): (usize, &DataType)| {
            Field::new(Expression::column_name(position), data_type.clone(), true)
        };
        let fields: Vec<Field> = expression.types.iter().enumerate().map(field).collect();
        Self {
            schema: Arc::new(Schema::new(fields)),
            columns: expression.columns.clone(),
        }
    }

    pub fn fetch(&self, fetcher: &Fetcher, coded: &Coded) -> Result<RecordBatch> {
        let columns = self.columns.iter().zip(self.schema.fields());
        let arrays =
            columns.map(|(&output, field)| fetcher.array(output, field.data_type(), coded));
        let options = RecordBatchOptions::new().with_row_count(Some(coded.len));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays.collect::<Result<_>>()?,
            &options,
        )?)
    }
}

pub fn properties_of(task: &TaskContext) -> ExecutionProps {
    let mut properties = ExecutionProps::new();
    properties.config_options = Some(Arc::clone(task.session_config().options()));
    properties
}

impl Compiled {
    pub fn new(expression: &Expression, task: &TaskContext) -> Result<Self> {
        let arguments = Arguments::of(expression);
        let schema = DFSchema::try_from(Arc::clone(&arguments.schema))?;
        let expr = create_physical_expr(
            &expression.expr,
            &schema,
            &properties_of(task),
            &Default::default(),
        )?;
        Ok(Self { expr, arguments })
    }

    pub fn evaluate(&self, fetcher: &Fetcher, coded: &Coded) -> Result<ArrayRef> {
        self.expr
            .evaluate(&self.arguments.fetch(fetcher, coded)?)?
            .into_array(coded.len)
    }

    /// Appends the positions at which it is true.
    pub fn select(&self, fetcher: &Fetcher, coded: &Coded, kept: &mut Vec<u32>) -> Result<()> {
        let array = cast(&self.evaluate(fetcher, coded)?, &DataType::Boolean)?;
        let truths = array
            .as_boolean_opt()
            .ok_or_else(|| internal_datafusion_err!("a predicate is not a boolean"))?;
        let truths = if truths.null_count() > 0 {
            prep_null_mask_filter(truths)
        } else {
            truths.clone()
        };
        kept.extend(truths.values().set_indices_u32());
        Ok(())
    }
}

#[derive(Debug)]
struct Evaluation {
    fetcher: Arc<Fetcher>,
    /// Absent for the call of an aggregate.
    compiled: Vec<Option<Compiled>>,
    reads: Arc<[Vec<Var>]>,
}

pub fn compile(
    expressions: &[Expression],
    reads: &[Vec<Var>],
    fetcher: Arc<Fetcher>,
    task: &TaskContext,
) -> Result<Expressions> {
    let compiled = expressions
        .iter()
        .map(|expression| {
            (!expression.is_aggregate())
                .then(|| Compiled::new(expression, task))
                .transpose()
        })
        .collect::<Result<_>>()?;
    let reads: Arc<[Vec<Var>]> = reads.into();
    Ok(Expressions {
        evaluator: Arc::new(Evaluation {
            fetcher,
            compiled,
            reads: Arc::clone(&reads),
        }),
        reads,
    })
}

impl Evaluation {
    fn compiled(&self, expr: ExprId) -> &Compiled {
        self.compiled[expr]
            .as_ref()
            .expect("an aggregate is only accumulated")
    }
}

impl Evaluator for Evaluation {
    fn evaluate(&self, expr: ExprId, columns: &[&[u32]], len: usize) -> Outcome<Vector> {
        let coded = Coded::tuples(&self.reads[expr], columns.to_vec(), len);
        self.compiled(expr)
            .evaluate(&self.fetcher, &coded)
            .and_then(|array| vector_of(&array))
            .map_err(Halt::failed)
    }

    fn select(
        &self,
        expr: ExprId,
        columns: &[&[u32]],
        len: usize,
        kept: &mut Vec<u32>,
    ) -> Outcome<()> {
        self.compiled(expr)
            .select(
                &self.fetcher,
                &Coded::tuples(&self.reads[expr], columns.to_vec(), len),
                kept,
            )
            .map_err(Halt::failed)
    }
}

fn vector_of(array: &ArrayRef) -> Result<Vector> {
    let mut values = match array.data_type() {
        DataType::Decimal128(..) => {
            Numbers::Wide(array.as_primitive::<Decimal128Type>().values().to_vec())
        }
        DataType::UInt64 => Numbers::Wide(
            array
                .as_primitive::<UInt64Type>()
                .values()
                .iter()
                .map(|&value| value.into())
                .collect(),
        ),
        data_type if data_type.is_floating() => Numbers::Float(
            cast(array, &DataType::Float64)?
                .as_primitive::<Float64Type>()
                .values()
                .to_vec(),
        ),
        _ => Numbers::Int(integers(array)?),
    };
    let valid: Option<Vec<bool>> = array
        .nulls()
        .filter(|nulls| nulls.null_count() > 0)
        .map(|nulls| nulls.iter().collect());
    valid.iter().for_each(|valid| values.mask(valid, Fold::Sum));
    Ok(Vector { values, valid })
}
