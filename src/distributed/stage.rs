//! The nodes at the two ends of a stage.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::Instant;

use arrow::array::{AsArray, Int64Array, RecordBatch};
use arrow::datatypes::Int64Type;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
};
use datafusion_distributed::DistributedTaskContext;
use futures::{StreamExt, TryStreamExt, stream};

use crate::exec::{PhysicalPlan, passes_through};

type Report = dyn Fn(&str) + Send + Sync;

/// Where a worker's log lines go.
#[derive(Clone, Default)]
pub struct Reporter(pub Option<Arc<Report>>);

impl Reporter {
    pub fn say(&self, line: &str) {
        self.0.iter().for_each(|report| report(line));
    }
}

impl fmt::Debug for Reporter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Reporter")
    }
}

/// The root of what a worker runs. It logs the task, and turns a panic into an error: the
/// transport would take it for the end of the rows.
#[derive(Debug)]
pub struct QdagTaskExec {
    input: PhysicalPlan,
    /// Whether a LIMIT may want only its first rows, which must then not be held back.
    pub may_be_cut_short: bool,
    reporter: Reporter,
    unfinished: Arc<AtomicUsize>,
}

impl QdagTaskExec {
    pub fn new(input: PhysicalPlan, reporter: Reporter) -> Self {
        Self {
            unfinished: Arc::new(input.output_partitioning().partition_count().into()),
            input,
            may_be_cut_short: false,
            reporter,
        }
    }

    pub fn cut_short(self, may_be_cut_short: bool) -> Self {
        Self {
            may_be_cut_short,
            ..self
        }
    }
}

impl DisplayAs for QdagTaskExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagTaskExec")
    }
}

impl ExecutionPlan for QdagTaskExec {
    passes_through!("QdagTaskExec");

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        let task = Self::new(children.swap_remove(0), self.reporter.clone());
        Ok(Arc::new(task.cut_short(self.may_be_cut_short)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let task = DistributedTaskContext::from_ctx(&context);
        let (name, start) = (
            format!("task {} of {}", task.task_index + 1, task.task_count),
            Instant::now(),
        );
        if partition == 0 {
            self.reporter.say(&format!("{name} started"));
        }
        let rows = AssertUnwindSafe(self.input.execute(partition, context)?).catch_unwind();
        let rows =
            rows.map(|batch| batch.unwrap_or_else(|_| exec_err!("a worker's task panicked")));
        let (input, reporter, unfinished) = (
            Arc::clone(&self.input),
            self.reporter.clone(),
            Arc::clone(&self.unfinished),
        );
        let report = stream::poll_fn(move |_| {
            if unfinished.fetch_sub(1, Relaxed) == 1 {
                let [decoded, steps] =
                    ["tuples_decoded", "row_steps"].map(|metric| total(&input, metric));
                reporter.say(&format!(
                    "{name} done in {:.3} s: {decoded} tuples decoded, {steps} row steps",
                    start.elapsed().as_secs_f64()
                ));
            }
            Poll::Ready(None)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            rows.chain(report).fuse(),
        )))
    }
}

fn total(plan: &PhysicalPlan, metric: &str) -> usize {
    let own = plan
        .metrics()
        .and_then(|metrics| metrics.sum_by_name(metric))
        .map_or(0, |value| value.as_usize());
    own + plan
        .children()
        .into_iter()
        .map(|child| total(child, metric))
        .sum::<usize>()
}

/// Adds up the tasks' counts, which come in one partition. DataFusion's `sum` would wrap.
#[derive(Debug)]
pub struct SumCountsExec {
    pub input: PhysicalPlan,
}

impl DisplayAs for SumCountsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("SumCountsExec")
    }
}

impl ExecutionPlan for SumCountsExec {
    passes_through!("SumCountsExec");

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Arc::new(Self {
            input: children.swap_remove(0),
        }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (parts, schema) = (self.input.execute(partition, context)?, self.schema());
        let sum = async move {
            let parts: Vec<RecordBatch> = parts.try_collect().await?;
            let mut counts = parts
                .iter()
                .flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values());
            let sum = counts.try_fold(0i64, |sum, &count| sum.checked_add(count));
            let sum = Arc::new(Int64Array::from(vec![sum.ok_or_else(|| {
                exec_datafusion_err!("count(*) overflows a 64-bit integer")
            })?]));
            Ok(RecordBatch::try_new(
                Arc::clone(&schema),
                vec![sum; schema.fields().len()],
            )?)
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(sum),
        )))
    }
}
