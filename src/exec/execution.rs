//! One execution of the operator, shared by its partitions.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;

use super::bind::{Bound, InputData, bind};
use super::emit::Emitter;
use super::memory::Reservation;
use super::sieve::sieve;
use super::{Definition, Input, Query};
use crate::engine::{Cell, Listing, Strategy};
use crate::formula::{Block, Clause};
use crate::optimise::Method;
use crate::options::QdagOptions;
use crate::runtime::{Context, Counters, Lease};
use crate::table::encoding::ValueSet;
use crate::table::off_runtime;

/// What executions tell their operator.
#[derive(Clone, Default)]
pub struct Observed {
    pub counters: Arc<Counters>,
    pub last_method: Arc<Mutex<Option<Method>>>,
    pub elapsed: Time,
}

/// Dropping the last handle stops all work on it.
pub struct Execution {
    prepared: Shared<BoxFuture<'static, Result<Arc<Prepared>, Arc<DataFusionError>>>>,
    cancelled: Arc<AtomicBool>,
}

impl Drop for Execution {
    fn drop(&mut self) {
        self.cancelled.store(true, Relaxed);
    }
}

impl Execution {
    /// Nothing happens until a partition asks for [`Self::prepared`].
    pub fn new(
        definition: Definition,
        inputs: Vec<Input>,
        schema: SchemaRef,
        task: Arc<TaskContext>,
        observed: Observed,
    ) -> Self {
        let Observed { counters, last_method, elapsed } = observed;
        let context = Context { counters, ..context_of(&task) };
        let cancelled = Arc::clone(&context.cancelled);
        let prepare = async move {
            let mut inputs = try_join_all(inputs.iter().map(|input| read(input, &task, &context))).await?;
            let is_light = definition.strategy == Strategy::Adaptive && is_light(&definition.query, &inputs);
            let work = move || {
                let (_timer, query) = (elapsed.timer(), &definition.query);
                sieve(&context, query, &mut inputs)?;
                let mut bound = bind(context, definition.strategy, query, &inputs)?;
                bound.engine.last_method = last_method;
                let emitter = Emitter::new(schema, query, &bound, inputs);
                let (engine, block) = (&bound.engine, &mut bound.block);
                let mut stack = vec![engine.whole_grid().within(definition.share.as_ref())];
                // Rows without columns are still listed, so that a LIMIT stops them early.
                if !query.aggregates() && block.output.is_empty() {
                    block.output.extend(block.vars().iter().next());
                }
                let first = match query.aggregates() || block.output.is_empty() {
                    true => Some(Listing::stored(engine.groups_in(block, stack.remove(0))?)),
                    false => engine.next_listing(block, &mut stack)?,
                };
                let cells = Mutex::new(Cells { current: first.map(Arc::new), number: 1, stack });
                Ok(Arc::new(Prepared { bound, emitter, cells }))
            };
            if is_light { work() } else { off_runtime(work).await }
        };
        Self { prepared: prepare.map(|result| result.map_err(Arc::new)).boxed().shared(), cancelled }
    }

    pub async fn prepared(&self) -> Result<Arc<Prepared>> {
        self.prepared.clone().await.map_err(|error| match &*error {
            DataFusionError::ResourcesExhausted(message) => DataFusionError::ResourcesExhausted(message.clone()),
            _ => DataFusionError::Shared(error),
        })
    }
}

/// Whether preparing the query is sure to take no more than a few milliseconds. It is then
/// done on the runtime, since handing it to another thread would be a good part of its time.
fn is_light(query: &Query, inputs: &[InputData]) -> bool {
    const MOST_TUPLES: usize = 1 << 19;
    let rows = |input: &InputData| match input {
        InputData::Tree(scan) => scan.snapshot.tree.points(),
        // Encoding costs more than decoding.
        InputData::Batches { .. } => 8 * input.rows_in_batches(),
    };
    let (block, blocks) = (&query.block, query.block.all_blocks());
    let is_tree = |block: &Block<ValueSet>| {
        block.cyclic_core().is_empty() && block.conditions.iter().all(|test| matches!(test, Clause::In(..)))
    };
    // Listing every variable of a small cycle leaves all the searching to the streams.
    let only_sorts =
        !query.aggregates() && block.vars().len() <= 4 && block.distinct_output().len() == block.vars().len();
    let is_linear = is_tree(block) && (!query.aggregates() || block.output.len() <= 1);
    inputs.iter().map(rows).sum::<usize>() <= MOST_TUPLES
        && blocks[1..].iter().all(|inner| inner.all_atoms().len() == 1)
        && (is_linear || (only_sorts && block.cyclic_core().len() == block.atoms.len()))
}

pub fn context_of(task: &TaskContext) -> Context {
    let config = task.session_config();
    Context {
        pool: Arc::new(Reservation::register(task.memory_pool())),
        cancelled: Arc::default(),
        counters: Arc::default(),
        threads: config.target_partitions().max(1),
        simd: QdagOptions::of(config.options()).simd(),
    }
}

async fn read(input: &Input, task: &Arc<TaskContext>, context: &Context) -> Result<InputData> {
    let plan = match input {
        Input::Tree(scan) => return Ok(InputData::Tree(scan.clone())),
        Input::Plan(plan) => plan,
    };
    let held = &Arc::new(Mutex::new(Held { buffers: RecordBatchMemoryCounter::new(), lease: context.lease(0)? }));
    let partitions = (0..plan.output_partitioning().partition_count()).map(|partition| async move {
        let reader = read_partition(Arc::clone(plan), partition, Arc::clone(task), Arc::clone(held));
        SpawnedTask::spawn(reader)
            .join_unwind()
            .await
            .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    });
    let batches = try_join_all(partitions).await?.concat();
    let lease = std::mem::replace(&mut held.lock().lease, context.lease(0)?);
    Ok(InputData::Batches { schema: plan.schema(), batches, _lease: lease })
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
            let Held { buffers, lease } = &mut *held.lock();
            buffers.count_batch(&batch);
            lease.resize(buffers.memory_usage())?;
            batches.push(batch);
        }
    }
    Ok(batches)
}

/// A query with its inputs read, and its first cell ready to be listed.
pub struct Prepared {
    pub bound: Bound,
    pub emitter: Emitter,
    cells: Mutex<Cells>,
}

/// All partitions work on one cell at a time.
struct Cells {
    current: Option<Arc<Listing>>,
    /// The number of the current cell, from one.
    number: usize,
    stack: Vec<Cell>,
}

impl Prepared {
    /// The next listing for a partition that has finished the one numbered `finished`.
    pub async fn listing_after(self: &Arc<Self>, finished: usize) -> Result<Option<(usize, Arc<Listing>)>> {
        if let Some(mut cells) = self.cells.try_lock().filter(|cells| cells.number > finished || cells.stack.is_empty())
        {
            return self.advance(&mut cells, finished);
        }
        let prepared = Arc::clone(self);
        off_runtime(move || prepared.advance(&mut prepared.cells.lock(), finished)).await
    }

    fn advance(&self, cells: &mut Cells, finished: usize) -> Result<Option<(usize, Arc<Listing>)>> {
        /// How long other partitions get to let go of a cell. One that nobody polls never will.
        const PATIENCE: Duration = Duration::from_millis(250);
        if cells.number == finished {
            let (previous, since) =
                (cells.current.take().as_ref().map(Arc::downgrade).unwrap_or_default(), Instant::now());
            while !cells.stack.is_empty() && previous.strong_count() > 0 && since.elapsed() < PATIENCE {
                self.bound.engine.context.check_cancelled()?;
                std::thread::sleep(Duration::from_micros(200));
            }
            cells.current = self.bound.engine.next_listing(&self.bound.block, &mut cells.stack)?.map(Arc::new);
            cells.number += 1;
        }
        Ok(cells.current.clone().map(|listing| (cells.number, listing)))
    }
}
