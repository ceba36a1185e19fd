//! Running DataFusion's own plan where the operator does not fit in memory.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties, StatisticsArgs,
    execute_stream,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::passing::passes_through;

/// The plan that a rewritten one replaced, and a session that will leave it as it is.
#[derive(Debug)]
pub struct Stock {
    pub plan: Arc<LogicalPlan>,
    pub session: SessionState,
}

/// Returns the rows of its input. If that runs out of memory before its first row, which is when
/// the operator holds its inputs, it returns those of the stock plan instead.
#[derive(Debug)]
pub struct QdagFallbackExec {
    input: Arc<dyn ExecutionPlan>,
    stock: Arc<Stock>,
    properties: Arc<PlanProperties>,
}

impl QdagFallbackExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, stock: Arc<Stock>) -> Self {
        let (equivalences, partitioning) =
            (EquivalenceProperties::new(input.schema()), Partitioning::UnknownPartitioning(1));
        let properties = PlanProperties::new(equivalences, partitioning, EmissionType::Both, input.boundedness());
        Self { input, stock, properties: Arc::new(properties) }
    }
}

fn is_out_of_memory(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
}

impl DisplayAs for QdagFallbackExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagFallbackExec: DataFusion's own plan runs if this one does not fit in memory")
    }
}

impl ExecutionPlan for QdagFallbackExec {
    passes_through!("QdagFallbackExec", |this: &'_ Self| -> &_ { &this.properties });

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(children.swap_remove(0), Arc::clone(&self.stock))))
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<datafusion::physical_plan::ChildStats> {
        vec![datafusion::physical_plan::ChildStats::At(None)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, stock, schema) = (Arc::clone(&self.input), Arc::clone(&self.stock), self.schema());
        let choose = async move {
            let reserved = task.memory_pool().reserved();
            let mut rows = execute_stream(Arc::clone(&input), Arc::clone(&task))?;
            let shortage = match rows.next().await {
                Some(Err(error)) if is_out_of_memory(&error) => error,
                first => return Result::<BoxStream<_>>::Ok(stream::iter(first).chain(rows.fuse()).boxed()),
            };
            drop(rows);
            // Its tasks end, and return their memory, a moment after their stream.
            for _ in (0..200).take_while(|_| task.memory_pool().reserved() > reserved) {
                let pause = || {
                    std::thread::sleep(Duration::from_millis(1));
                    Ok(())
                };
                crate::table::off_runtime(pause).await?;
            }
            let rows = execute_stream(stock.session.create_physical_plan(&stock.plan).await?, task)?;
            let (schema, mut shortage) = (input.schema(), Some(shortage));
            let conform = move |batch: Result<arrow::array::RecordBatch>| match batch {
                Ok(batch) => {
                    let options = arrow::array::RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
                    Ok(arrow::array::RecordBatch::try_new_with_options(
                        Arc::clone(&schema),
                        batch.columns().to_vec(),
                        &options,
                    )?)
                }
                Err(error) => Err(shortage.take().filter(|_| is_out_of_memory(&error)).unwrap_or(error)),
            };
            Ok(rows.map(conform).boxed())
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(choose).try_flatten())))
    }
}
