//! A planned query, and the ways of running it.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchIterator};
use arrow::datatypes::Schema;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::DataFrame;
use datafusion_qdag::command::{physical_plan, shown};
use futures::{StreamExt, TryStreamExt};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::export;
use crate::runner::{Activity, Runner};

#[pyclass(frozen)]
pub struct Query {
    /// A deep plan is copied only on the runtime's threads, whose stacks are large.
    frame: Arc<DataFrame>,
    runner: Arc<Runner>,
}

impl Query {
    pub fn new(frame: DataFrame, runner: &Arc<Runner>) -> Self {
        Self {
            frame: Arc::new(frame),
            runner: Arc::clone(runner),
        }
    }

    fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        py: Python,
        work: impl FnOnce(DataFrame, Arc<Activity>) -> F + Send + 'static,
    ) -> PyResult<T> {
        let activity = self.runner.activity();
        let frame = Arc::clone(&self.frame);
        let own = Arc::clone(&activity);
        self.runner.run_as(py, &activity, async move {
            work(DataFrame::clone(&frame), own).await
        })
    }
}

#[pymethods]
impl Query {
    fn columns(&self) -> Vec<String> {
        self.frame
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect()
    }

    /// A stream that runs the query as it is read.
    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let (batches, activity) = self.run(py, |frame, activity| async move {
            Ok((start(frame, &activity).await?, activity))
        })?;
        export::stream(
            py,
            export::Reader::new(batches, Arc::clone(&self.runner), activity),
        )
    }

    /// A stream of rows that are all there, so that errors keep their types.
    fn collect<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let (schema, batches): (_, Vec<_>) = self.run(py, |frame, activity| async move {
            let batches = start(frame, &activity).await?;
            Ok((batches.schema(), batches.try_collect().await?))
        })?;
        export::stream(
            py,
            RecordBatchIterator::new(batches.into_iter().map(Ok), schema),
        )
    }

    /// The first `count` rows as text.
    fn head(&self, py: Python, count: usize) -> PyResult<Vec<Vec<String>>> {
        self.run(py, move |frame, activity| async move {
            let frame = if matches!(
                frame.logical_plan(),
                LogicalPlan::Explain(_) | LogicalPlan::Analyze(_) | LogicalPlan::DescribeTable(_)
            ) {
                frame
            } else {
                frame.limit(0, Some(count))?
            };
            let (mut batches, mut rows, options) = (
                start(frame, &activity).await?,
                Vec::new(),
                FormatOptions::new().with_null("NULL"),
            );
            while let Some(batch) = batches.try_next().await? {
                let columns = batch
                    .columns()
                    .iter()
                    .map(|column| ArrayFormatter::try_new(column, &options))
                    .collect::<Result<Vec<_>, _>>()?;
                for row in 0..batch.num_rows().min(count - rows.len()) {
                    rows.push(
                        columns
                            .iter()
                            .map(|column| column.value(row).try_to_string())
                            .collect::<Result<_, _>>()?,
                    );
                }
            }
            Ok(rows)
        })
    }

    fn explain(&self, py: Python, analyze: bool) -> PyResult<String> {
        self.run(py, move |frame, activity| async move {
            let (plan, task) = planned(frame).await?;
            if !analyze {
                return Ok(text_of(&DisplayableExecutionPlan::new(plan.as_ref())));
            }
            activity.watch(&plan);
            execute_stream(Arc::clone(&plan), task)?
                .try_for_each(async |_| Ok(()))
                .await?;
            Ok(text_of(&DisplayableExecutionPlan::with_metrics(
                plan.as_ref(),
            )))
        })
    }
}

/// A table may be named by a signed URL.
fn text_of(plan: &DisplayableExecutionPlan) -> String {
    shown(&plan.indent(true).to_string())
}

async fn planned(frame: DataFrame) -> Result<(Arc<dyn ExecutionPlan>, Arc<TaskContext>)> {
    let (state, plan) = frame.into_parts();
    let task = state.task_ctx();
    Ok((physical_plan(&Arc::new(state), plan).await?, task))
}

async fn start(frame: DataFrame, activity: &Activity) -> Result<SendableRecordBatchStream> {
    let (plan, task) = planned(frame).await?;
    activity.watch(&plan);
    let batches = execute_stream(Arc::clone(&plan), task)?;
    let schema = plan.schema();
    // This also holds the plan, which the activity follows only weakly.
    let checked = batches.map(move |batch| of_its_types(batch?, &plan.schema()));
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, checked)))
}

/// A reader takes each batch's buffers to be of the stream's types, unchecked.
fn of_its_types(batch: RecordBatch, schema: &Schema) -> Result<RecordBatch> {
    let mut columns = batch.columns().iter().zip(schema.fields());
    match columns.find(|(column, field)| !column.data_type().equals_datatype(field.data_type())) {
        Some((column, field)) => internal_err!(
            "the column {field} has values of type {}",
            column.data_type()
        ),
        None => Ok(batch),
    }
}

/// Runs a statement that writes. Its one batch says that it is done, so nothing is awaited after that.
pub async fn write(frame: DataFrame, activity: &Activity) -> Result<Option<RecordBatch>> {
    start(frame, activity).await?.try_next().await
}
