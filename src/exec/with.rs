//! Reading an input once for several operators, as a materialized `WITH` does.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, execute_stream,
};
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::{FutureExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::passing::{PhysicalPlan, with_extension};

pub struct Collected {
    pub batches: Vec<RecordBatch>,
    _reservation: MemoryReservation,
}

/// The rows of each input, in one execution. The first scan that wants them reads them.
struct Materialized(Vec<Shared<Reading>>);

type Reading = BoxFuture<'static, Result<Arc<Collected>, Arc<DataFusionError>>>;

fn materialized(task: &TaskContext) -> Result<Arc<Materialized>> {
    let inputs = task.session_config().get_extension();
    inputs.ok_or_else(|| internal_datafusion_err!("no QdagWithExec is above"))
}

/// The rows of all inputs of the [`QdagWithExec`] that `task` runs under.
pub async fn materialized_rows(task: &TaskContext) -> Result<Vec<Arc<Collected>>> {
    let inputs = materialized(task)?;
    try_join_all(inputs.0.iter().cloned())
        .await
        .map_err(DataFusionError::Shared)
}

async fn read(input: PhysicalPlan, task: Arc<TaskContext>) -> Result<Arc<Collected>> {
    let reservation = MemoryConsumer::new("QdagWithExec").register(task.memory_pool());
    let mut stream = execute_stream(input, task)?;
    let mut batches = Vec::new();
    let mut buffers = RecordBatchMemoryCounter::default();
    while let Some(batch) = stream.try_next().await? {
        buffers.count_batch(&batch);
        reservation.try_resize(buffers.memory_usage())?;
        batches.push(batch);
    }
    Ok(Arc::new(Collected {
        batches,
        _reservation: reservation,
    }))
}

/// Returns the rows of its first child, in which a [`QdagWithScanExec`] stands for each of the others.
pub struct QdagWithExec {
    body: PhysicalPlan,
    inputs: Vec<PhysicalPlan>,
    /// The executions that some partitions have yet to join, each with those partitions.
    open_runs: Mutex<Vec<(Arc<TaskContext>, Vec<usize>)>>,
}

impl QdagWithExec {
    pub fn new(mut children: Vec<PhysicalPlan>) -> Self {
        Self {
            body: children.remove(0),
            inputs: children,
            open_runs: Mutex::default(),
        }
    }

    /// The task that the body runs with. A partition's n-th call joins the n-th execution.
    fn join_run(&self, partition: usize, task: &Arc<TaskContext>) -> Arc<TaskContext> {
        // One that only stops a sort must not hide the inputs of another.
        if self.inputs.is_empty() {
            return Arc::clone(task);
        }
        let mut runs = self.open_runs.lock();
        let open = runs
            .iter()
            .position(|(_, awaited)| awaited.contains(&partition));
        let position = open.unwrap_or_else(|| {
            let rows = |input: &PhysicalPlan| {
                let rows = read(Arc::clone(input), Arc::clone(task));
                rows.map(|rows| rows.map_err(Arc::new)).boxed().shared()
            };
            let inputs = Arc::new(Materialized(self.inputs.iter().map(rows).collect()));
            let partitions = self.body.output_partitioning().partition_count();
            runs.push((with_extension(task, inputs), (0..partitions).collect()));
            runs.len() - 1
        });
        let (run, awaited) = &mut runs[position];
        awaited.retain(|&own| own != partition);
        let run = Arc::clone(run);
        runs.retain(|(_, awaited)| !awaited.is_empty());
        run
    }
}

impl fmt::Debug for QdagWithExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for QdagWithExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagWithExec: its later inputs are read once, for the first")
    }
}

impl ExecutionPlan for QdagWithExec {
    fn name(&self) -> &str {
        "QdagWithExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.body.properties()
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        [&self.body].into_iter().chain(&self.inputs).collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 1 + self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Arc::new(Self::new(children)))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.body
            .execute(partition, self.join_run(partition, &task))
    }
}

/// Returns the rows of an input of the [`QdagWithExec`] above it.
#[derive(Debug)]
pub struct QdagWithScanExec {
    index: usize,
    properties: Arc<PlanProperties>,
}

impl QdagWithScanExec {
    pub fn new(index: usize, schema: SchemaRef) -> Self {
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        ));
        Self { index, properties }
    }
}

impl DisplayAs for QdagWithScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "QdagWithScanExec: input={}", self.index + 1)
    }
}

impl ExecutionPlan for QdagWithScanExec {
    fn name(&self) -> &str {
        "QdagWithScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(self)
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let inputs = materialized(&task)?;
        let batches = inputs.0[self.index].clone().map(|rows| {
            let rows = rows.map_err(DataFusionError::Shared)?;
            let batches = (0..rows.batches.len()).map(move |at| Ok(rows.batches[at].clone()));
            Ok::<_, DataFusionError>(stream::iter(batches))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(batches).try_flatten(),
        )))
    }
}
