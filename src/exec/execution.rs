//! One execution of the operator, shared by its partitions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Time;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, try_join_all};
use parking_lot::Mutex;

use super::bind::{Bound, bind};
use super::emit::Emitter;
use super::expression::compile;
use super::fetch::Fetcher;
use super::foreign;
use super::input::InputData;
use super::memory::Reservation;
use super::retain::{read_once, step_cache_of};
use super::sieve::sieve;
use super::{Definition, Input, Query};
use crate::aggregate::Stage;
use crate::engine::{BoundQuestion, Cell, Listing, ReadBudget, Strategy};
use crate::formula::{Block, Clause};
use crate::optimise::Method;
use crate::options::QdagOptions;
use crate::runtime::{Context, Counters, Outcome, StopOnDrop};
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
    _stop: StopOnDrop,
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
        let Observed {
            counters,
            last_method,
            elapsed,
        } = observed;
        let context = Context {
            counters,
            ..context_of(&task)
        };
        let _stop = context.stop_on_drop();
        let prepare = async move {
            let reads = inputs
                .iter()
                .enumerate()
                .map(|(index, input)| read_once(&definition, index, input, &task, &context));
            let mut inputs = try_join_all(reads).await?;
            let is_light =
                definition.strategy == Strategy::Adaptive && is_light(&definition.query, &inputs);
            let work = move || {
                let (_timer, query) = (elapsed.timer(), &definition.query);
                let rows: Vec<usize> = inputs.iter().map(InputData::rows_in_batches).collect();
                sieve(&context, query, &mut inputs)?;
                let is_steady = |index: usize| {
                    query.inputs[index].is_steady && inputs[index].rows_in_batches() == rows[index]
                };
                let steady = step_cache_of(&definition, &task)
                    .map(|step_cache| (step_cache, (0..rows.len()).map(is_steady).collect()));
                let mut bound = bind(context, definition.strategy, query, &inputs, steady)?;
                bound.engine.last_method = last_method;
                bound.engine.read_budget = ReadBudget::new(task.session_config().get_extension());
                Prepared::new(&definition, bound, inputs, schema, &task).map(Arc::new)
            };
            if is_light {
                work()
            } else {
                off_runtime(work).await
            }
        };
        Self {
            prepared: prepare
                .map(|result| result.map_err(Arc::new))
                .boxed()
                .shared(),
            _stop,
        }
    }

    pub async fn prepared(&self) -> Result<Arc<Prepared>> {
        self.prepared.clone().await.map_err(|error| match &*error {
            DataFusionError::ResourcesExhausted(message) => {
                DataFusionError::ResourcesExhausted(message.clone())
            }
            _ => DataFusionError::Shared(error),
        })
    }
}

/// Whether preparing the query is sure to take no more than a few milliseconds. It is then
/// done on the runtime, since handing it to another thread would be a good part of its time.
fn is_light(query: &Query, inputs: &[InputData]) -> bool {
    const MOST_TUPLES: usize = 1 << 19;
    let rows = |input: &InputData| match input {
        InputData::Tree(scan) => scan.snapshot.points(),
        // Encoding costs more than decoding.
        InputData::Batches { .. } => 8 * input.rows_in_batches(),
    };
    let (block, blocks) = (&query.block, query.block.all_blocks());
    let is_tree = |block: &Block<ValueSet>| {
        block.cyclic_core().is_empty()
            && block
                .conditions
                .iter()
                .all(|test| matches!(test, Clause::In(..)))
    };
    // Listing every variable of a small cycle leaves all the searching to the streams.
    let only_sorts = !query.aggregates()
        && block.vars().len() <= 4
        && block.distinct_output().len() == block.vars().len();
    let is_linear = is_tree(block) && (!query.aggregates() || block.output.len() <= 1);
    inputs.iter().map(rows).sum::<usize>() <= MOST_TUPLES
        && query.question.is_none()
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

/// A query with its inputs read, and its first cell ready to be listed.
pub struct Prepared {
    pub bound: Bound,
    pub emitter: Emitter,
    pub stage: Stage,
    asked: Option<BoundQuestion>,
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
    fn new(
        definition: &Definition,
        mut bound: Bound,
        inputs: Vec<InputData>,
        schema: SchemaRef,
        task: &TaskContext,
    ) -> Result<Self> {
        let query = &definition.query;
        let fetcher = Arc::new(Fetcher::new(query, &bound, inputs)?);
        let ask = |question: &crate::formula::Question| {
            let expressions = compile(
                &query.expressions,
                &question.reads,
                Arc::clone(&fetcher),
                task,
            )?;
            let foreign = query
                .expressions
                .iter()
                .zip(&question.reads)
                .map(|(call, reads)| {
                    let aggregate =
                        || foreign::compile(call, reads, &fetcher, &bound.engine.context, task);
                    call.is_aggregate().then(aggregate).transpose()
                });
            let nulls = (0..bound.engine.sizes.len())
                .map(|var| fetcher.null_of(var))
                .collect();
            Result::<_>::Ok(BoundQuestion {
                question: question.clone(),
                expressions,
                foreign: foreign.collect::<Result<_>>()?,
                nulls,
                stage: query.stage,
            })
        };
        let asked = query.question.as_ref().map(ask).transpose()?;
        // Rows without columns are still listed, so that a LIMIT stops them early.
        if !query.aggregates() && asked.is_none() && bound.block.output.is_empty() {
            bound.block.output.extend(bound.block.vars().iter().next());
        }
        let emitter = Emitter {
            schema,
            outputs: query.outputs.clone(),
            vars: bound.block.output.clone(),
            fetcher,
        };
        let mut stack = vec![bound.engine.whole_grid().within(definition.share.as_ref())];
        let mut prepared = Self {
            bound,
            emitter,
            stage: query.stage,
            asked,
            cells: Mutex::new(Cells {
                current: None,
                number: 1,
                stack: Vec::new(),
            }),
        };
        let Bound { engine, block, .. } = &prepared.bound;
        let first =
            match prepared.asked.is_none() && (query.aggregates() || block.output.is_empty()) {
                true => Some(Listing::stored(engine.groups_in(block, stack.remove(0))?)),
                false => prepared.first_listing(definition, &mut stack)?,
            };
        *prepared.cells.get_mut() = Cells {
            current: first.map(Arc::new),
            number: 1,
            stack,
        };
        Ok(prepared)
    }

    /// Under a LIMIT, rows from a small cell may be all that is needed.
    fn first_listing(
        &self,
        definition: &Definition,
        stack: &mut Vec<Cell>,
    ) -> Outcome<Option<Listing>> {
        let Bound { engine, block, .. } = &self.bound;
        if let Some(wanted) = definition.fetch.filter(|_| !definition.query.aggregates())
            && let Some(rows) =
                engine.first_rows(block, &stack[0], wanted, |stack| self.next_listing(stack))?
        {
            stack.clear();
            return Ok(Some(Listing::stored(rows)));
        }
        self.next_listing(stack)
    }

    fn next_listing(&self, stack: &mut Vec<Cell>) -> Outcome<Option<Listing>> {
        let Bound { engine, block, .. } = &self.bound;
        match &self.asked {
            Some(asked) => engine.next_answer(block, asked, stack),
            None => engine.next_listing(block, stack),
        }
    }

    /// The next listing for a partition that has finished the one numbered `finished`.
    pub async fn listing_after(
        self: &Arc<Self>,
        finished: usize,
    ) -> Result<Option<(usize, Arc<Listing>)>> {
        if let Some(mut cells) = self
            .cells
            .try_lock()
            .filter(|cells| cells.number > finished || cells.stack.is_empty())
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
            let (previous, since) = (
                cells
                    .current
                    .take()
                    .as_ref()
                    .map(Arc::downgrade)
                    .unwrap_or_default(),
                Instant::now(),
            );
            while !cells.stack.is_empty()
                && previous.strong_count() > 0
                && since.elapsed() < PATIENCE
            {
                self.bound.engine.context.check_cancelled()?;
                std::thread::sleep(Duration::from_micros(200));
            }
            cells.current = self.next_listing(&mut cells.stack)?.map(Arc::new);
            cells.number += 1;
        }
        Ok(cells.current.clone().map(|listing| (cells.number, listing)))
    }
}
