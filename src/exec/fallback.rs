//! Running DataFusion's own plan where the operator does not fit in memory.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{EmissionType, reset_plan_states};
use datafusion::physical_plan::limit::LimitStream;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, StatisticsArgs, execute_stream,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::passing::{passes_through, with_extension, with_schema};
use super::restart::with_safe_nested_loops;
use crate::engine::Alternative;
use crate::table::off_runtime;

/// The plan that a rewritten one replaced, and a session that will leave it as it is.
#[derive(Debug)]
pub struct StockPlan {
    pub plan: Arc<LogicalPlan>,
    pub session: SessionState,
}

impl StockPlan {
    async fn physical_plan(&self) -> Result<Arc<dyn ExecutionPlan>> {
        with_safe_nested_loops(self.session.create_physical_plan(&self.plan).await?)
    }
}

/// Returns the rows of its input. If that runs out of memory before its first row, which is when
/// the operator holds its inputs, it returns those of the stock plan instead. Likewise if the
/// operator gives up. If the stock plan does not fit, the operator runs again, spills its inputs
/// and does not give up.
#[derive(Debug)]
pub struct QdagFallbackExec {
    input: Arc<dyn ExecutionPlan>,
    stock: Arc<StockPlan>,
    fetch: Option<usize>,
    properties: Arc<PlanProperties>,
}

impl QdagFallbackExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, stock: Arc<StockPlan>) -> Self {
        let (equivalences, partitioning) = (
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(1),
        );
        let properties = PlanProperties::new(
            equivalences,
            partitioning,
            EmissionType::Both,
            input.boundedness(),
        );
        Self {
            input,
            stock,
            fetch: None,
            properties: Arc::new(properties),
        }
    }
}

fn is_out_of_memory(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
}

impl DisplayAs for QdagFallbackExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(
            "QdagFallbackExec: DataFusion's own plan runs if this one does not fit in memory",
        )
    }
}

impl ExecutionPlan for QdagFallbackExec {
    passes_through!("QdagFallbackExec", |this: &'_ Self| -> &_ {
        &this.properties
    });

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            fetch: self.fetch,
            ..Self::new(children.swap_remove(0), Arc::clone(&self.stock))
        }))
    }

    fn fetch(&self) -> Option<usize> {
        self.fetch
    }

    /// It limits the rows of either plan itself. The limit on its input lets the operator find few.
    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        let rows = fetch?;
        let input = match self.input.fetch().is_some_and(|own| own <= rows) {
            true => Arc::clone(&self.input),
            false => {
                Arc::new(CoalescePartitionsExec::new(Arc::clone(&self.input)).with_fetch(fetch))
            }
        };
        Some(Arc::new(Self {
            fetch,
            ..Self::new(input, Arc::clone(&self.stock))
        }))
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<datafusion::physical_plan::ChildStats> {
        vec![datafusion::physical_plan::ChildStats::At(None)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::new(
            Statistics::clone(&inputs[0]).with_fetch(self.fetch, 0, 1)?,
        ))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rows = first_that_fits(Arc::clone(&self.input), Arc::clone(&self.stock), task);
        let rows = Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(rows).try_flatten(),
        ));
        let unseen = BaselineMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        Ok(Box::pin(LimitStream::new(rows, 0, self.fetch, unseen)))
    }
}

type Batches = BoxStream<'static, Result<RecordBatch>>;

async fn first_that_fits(
    input: Arc<dyn ExecutionPlan>,
    stock: Arc<StockPlan>,
    task: Arc<TaskContext>,
) -> Result<Batches> {
    let alternative = Arc::new(Alternative::default());
    let own_task = with_extension(&task, Arc::clone(&alternative));
    let own = attempt(Arc::clone(&input), Arc::clone(&own_task)).await;
    alternative.is_gone.store(true, Relaxed);
    let shortage = match own {
        Err(error) if is_out_of_memory(&error) => error,
        own => return own,
    };
    let schema = input.schema();
    let conform = move |batch: Result<RecordBatch>| with_schema(&batch?, &schema);
    match attempt(stock.physical_plan().await?, task).await {
        Ok(rows) => Ok(rows.map(conform).boxed()),
        Err(error) if !is_out_of_memory(&error) => Err(error),
        Err(_) if alternative.may_go_on.load(Relaxed) => {
            attempt(reset_plan_states(input)?, own_task).await
        }
        Err(error) => Err(DataFusionError::ResourcesExhausted(format!(
            "{}\nDataFusion's own plan did not fit either: {}",
            shortage.find_root().message(),
            error.find_root().message()
        ))),
    }
}

/// A plan's rows, once it has given the first. After a failure, its memory is free again.
async fn attempt(plan: Arc<dyn ExecutionPlan>, task: Arc<TaskContext>) -> Result<Batches> {
    const MOST_PAUSES: usize = 200;
    let reserved = task.memory_pool().reserved();
    let mut rows = execute_stream(Arc::clone(&plan), Arc::clone(&task))?;
    let error = match rows.next().await {
        Some(Err(error)) => error,
        Some(first) => return Ok(stream::iter([first]).chain(rows).boxed()),
        None => return Ok(stream::empty().boxed()),
    };
    drop((rows, plan));
    // Its tasks end, and return their memory, a moment after their stream.
    for _ in (0..MOST_PAUSES).take_while(|_| task.memory_pool().reserved() > reserved) {
        let pause = || {
            std::thread::sleep(Duration::from_millis(1));
            Ok(())
        };
        off_runtime(pause).await?;
    }
    Err(error)
}
