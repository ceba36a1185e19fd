//! Reading an operator's inputs.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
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
use crate::runtime::{Context, Lease};

pub async fn read(input: &Input, task: &Arc<TaskContext>, context: &Context) -> Result<InputData> {
    let plan = match input {
        Input::Tree(scan) => return Ok(InputData::Tree(scan.clone())),
        Input::Plan(plan) => plan,
    };
    let held = &Arc::new(Mutex::new(Held {
        buffers: RecordBatchMemoryCounter::new(),
        lease: context.lease(0)?,
    }));
    let partitions =
        (0..plan.output_partitioning().partition_count()).map(|partition| async move {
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
    let batches = try_join_all(partitions).await?.concat();
    let lease = std::mem::replace(&mut held.lock().lease, context.lease(0)?);
    Ok(InputData::Batches {
        schema: plan.schema(),
        batches,
        _lease: Arc::new(lease),
    })
}

/// The memory of an input's batches. They share dictionaries and the text of views, and are often
/// slices of one array, so each buffer is charged once.
struct Held {
    buffers: RecordBatchMemoryCounter,
    lease: Lease,
}

async fn read_partition(
    plan: Arc<dyn ExecutionPlan>,
    partition: usize,
    task: Arc<TaskContext>,
    held: Arc<Mutex<Held>>,
) -> Result<Vec<RecordBatch>> {
    let (mut stream, mut batches) = (plan.execute(partition, task)?, Vec::new());
    while let Some(batch) = stream.try_next().await? {
        if batch.num_rows() > 0 {
            let batch = without_slack(batch)?;
            let Held { buffers, lease } = &mut *held.lock();
            buffers.count_batch(&batch);
            lease.resize(buffers.memory_usage())?;
            batches.push(batch);
        }
    }
    Ok(batches)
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
