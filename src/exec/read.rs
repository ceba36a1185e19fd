//! Reading an operator's inputs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::TryStreamExt;
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::definition::Input;
use super::input::InputData;
use super::query::Query;
use crate::engine::Alternative;
use crate::runtime::{Context, Lease};
use crate::table::encoding::is_exact_key;
use crate::table::{Builder, Columns, MAX_KEYS, Resources, Scan, Snapshot, Sparse, off_runtime};

/// Reads the input of `query` with this `index`. One that would take much of the memory becomes a
/// quadtree in a temporary file, unless another plan is still to be tried.
pub async fn read(
    query: &Query,
    index: usize,
    input: &Input,
    task: &Arc<TaskContext>,
    context: &Context,
) -> Result<InputData> {
    let as_table = |schema| as_table(query, index, schema);
    read_input(input, query.inputs.len(), as_table, task, context).await
}

/// Reads one of so many `inputs`. It can spill if `as_table` gives the columns for that.
pub async fn read_input(
    input: &Input,
    inputs: usize,
    as_table: impl FnOnce(SchemaRef) -> Option<Columns>,
    task: &Arc<TaskContext>,
    context: &Context,
) -> Result<InputData> {
    let plan = match input {
        Input::Tree(scan) => return Ok(InputData::Tree(scan.clone())),
        Input::Plan(plan) => plan,
    };
    let (resources, partitions) = (
        Resources::of(task),
        plan.output_partitioning().partition_count(),
    );
    let _stop = resources.stop_on_drop();
    let alternative = task.session_config().get_extension::<Alternative>();
    let may_spill =
        resources.can_spill() && alternative.is_none_or(|own| own.is_gone.load(Relaxed));
    let columns = may_spill.then(|| as_table(plan.schema())).flatten();
    let held = &Arc::new(Mutex::new(Buffered {
        batches: vec![Vec::new(); partitions],
        buffers: RecordBatchMemoryCounter::new(),
        lease: context.lease(0)?,
        // Codes and rows take several times as much again.
        most: context
            .pool
            .available()
            .map_or(usize::MAX, |bytes| bytes / (4 * inputs)),
        table: columns.map(|columns| {
            Builder::new(Arc::new(columns), resources).with_sparse(Sparse::AlwaysDense)
        }),
    }));
    let partitions = (0..partitions).map(|partition| async move {
        let reader = read_partition(
            Arc::clone(plan),
            partition,
            Arc::clone(task),
            Arc::clone(held),
        );
        SpawnedTask::spawn(reader)
            .join_unwind()
            .await
            .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    });
    try_join_all(partitions).await?;
    let table = held.lock().table.take().filter(|table| table.rows() > 0);
    if let Some(table) = table {
        let spool = table.resources().spool();
        let segment = off_runtime(move || table.finish_in(spool)).await?;
        return Ok(InputData::Tree(Scan::whole(Arc::new(Snapshot::of(
            segment,
        )))));
    }
    let Buffered { batches, lease, .. } = &mut *held.lock();
    Ok(InputData::Batches {
        schema: plan.schema(),
        batches: std::mem::take(batches).concat(),
        _lease: Arc::new(std::mem::replace(lease, context.lease(0)?)),
    })
}

/// The columns of a table from which `query` could read an input in place.
fn as_table(query: &Query, index: usize, schema: SchemaRef) -> Option<Columns> {
    let keys: Vec<usize> = query.inputs[index].keys.iter().flatten().copied().collect();
    let suits = |at: usize| {
        is_exact_key(schema.field(keys[at]).data_type()) && !keys[..at].contains(&keys[at])
    };
    let fits = keys.len() <= MAX_KEYS
        && query.fetched_by(index).is_none()
        && (0..keys.len()).all(suits)
        && query
            .payload_of(index)
            .all(|column| !keys.contains(&column));
    fits.then_some(Columns { schema, keys })
}

/// What has been read of an input.
struct Buffered {
    /// By partition.
    batches: Vec<Vec<RecordBatch>>,
    /// Batches share dictionaries and the text of views, and are often slices of one array, so each
    /// buffer is charged once.
    buffers: RecordBatchMemoryCounter,
    lease: Lease,
    /// Past so many bytes, all rows go to `table` instead, if there is one.
    most: usize,
    table: Option<Builder>,
}

impl Buffered {
    fn push(&mut self, partition: usize, batch: RecordBatch) -> Result<()> {
        if let Some(table) = self.table.as_mut().filter(|table| table.rows() > 0) {
            return table.push(&batch);
        }
        self.buffers.count_batch(&batch);
        self.batches[partition].push(batch);
        let bytes = self.buffers.memory_usage();
        let reserved = self.lease.resize(bytes);
        let Some(table) = self
            .table
            .as_mut()
            .filter(|_| reserved.is_err() || bytes > self.most)
        else {
            return Ok(reserved?);
        };
        table.spill()?;
        self.batches
            .iter_mut()
            .flat_map(std::mem::take)
            .try_for_each(|batch| table.push(&batch))?;
        Ok(self.lease.resize(0)?)
    }
}

async fn read_partition(
    plan: Arc<dyn ExecutionPlan>,
    partition: usize,
    task: Arc<TaskContext>,
    held: Arc<Mutex<Buffered>>,
) -> Result<()> {
    let mut stream = plan.execute(partition, task)?;
    while let Some(batch) = stream.try_next().await? {
        if batch.num_rows() > 0 {
            held.lock().push(partition, without_slack(batch)?)?;
        }
    }
    Ok(())
}

/// A filter returns even a few rows in buffers that have room for a full batch.
fn without_slack(batch: RecordBatch) -> Result<RecordBatch> {
    const FEW_ROWS: usize = 256;
    if batch.num_rows() > FEW_ROWS || batch.num_columns() == 0 {
        return Ok(batch);
    }
    let rows = UInt32Array::from_iter_values(0..batch.num_rows() as u32);
    Ok(take_record_batch(&batch, &rows)?)
}
