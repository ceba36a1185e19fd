//! One partition's stream of batches.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::BaselineMetrics;
use futures::Stream;

use super::definition::Definition;
use super::execution::{Execution, Prepared};
use super::prune::Pruner;
use crate::aggregate::Groups;
use crate::engine::Producer;
use crate::relation::Collector;
use crate::runtime::Lease;
use crate::search::Progress;
use crate::table::Expansion;

/// A search that finds little still hands it over after this many time slices.
const SLICES_PER_BATCH: usize = 8;

enum Phase {
    /// Between cells.
    Waiting,
    Listing(Box<Producer>),
    Finished,
}

/// What is waiting to be emitted.
enum Pending {
    Tuples(Collector),
    /// They are all from one cell.
    Groups(Groups, Box<Pruner>),
}

impl Pending {
    fn len(&self) -> usize {
        match self {
            Self::Tuples(tuples) => tuples.len,
            Self::Groups(groups, _) => groups.len(),
        }
    }
}

pub struct Partition {
    execution: Arc<Execution>,
    phase: Phase,
    /// The number of the last cell taken.
    cell: usize,
    pending: Pending,
    /// How far emitting those has got.
    position: Expansion,
    batch_size: usize,
    /// The rows still wanted.
    remaining: usize,
    /// An aggregate with no groups has a row even when the join is empty.
    owes_a_row: bool,
    metrics: BaselineMetrics,
    lease: Option<Lease>,
}

impl Partition {
    pub fn stream(
        execution: Arc<Execution>,
        batch_size: usize,
        definition: &Definition,
        task: &TaskContext,
        metrics: BaselineMetrics,
    ) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
        let (query, remaining) = (&definition.query, definition.fetch.unwrap_or(usize::MAX));
        let batch_size = batch_size.min(remaining);
        let pending = match query.grouping() {
            Some(_) => Pending::Groups(
                Groups::default(),
                Box::new(Pruner::new(&query.pruning, task)?),
            ),
            None => Pending::Tuples(Collector::new(0, batch_size)),
        };
        let (phase, position, owes_a_row) =
            (Phase::Waiting, Expansion::default(), query.is_scalar());
        let partition = Self {
            execution,
            phase,
            cell: 0,
            pending,
            position,
            batch_size,
            remaining,
            owes_a_row,
            metrics,
            lease: None,
        };
        Ok(futures::stream::try_unfold(
            partition,
            |mut partition| async move {
                let batch = partition.next_batch().await?;
                let Some(batch) = batch else { return Ok(None) };
                partition.metrics.record_output(batch.num_rows());
                partition.remaining -= batch.num_rows();
                Ok(Some((batch, partition)))
            },
        ))
    }

    async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        if self.remaining == 0 {
            return Ok(None);
        }
        let prepared = self.execution.prepared().await?;
        if self.position.tuple == self.pending.len() {
            self.refill(&prepared).await?;
        }
        let (_timer, limit) = (
            self.metrics.elapsed_compute().timer(),
            self.batch_size.min(self.remaining),
        );
        match (&self.pending, std::mem::take(&mut self.owes_a_row)) {
            (pending, false) if pending.len() == 0 => Ok(None),
            (pending, true) if pending.len() == 0 => prepared.emitter.nothing().map(Some),
            (Pending::Tuples(tuples), _) => prepared
                .emitter
                .tuples(tuples, &mut self.position, limit)
                .map(Some),
            (Pending::Groups(groups, _), _) => prepared
                .emitter
                .groups(groups, &mut self.position, limit)
                .map(Some),
        }
    }

    /// Collects the next tuples or groups. There are none only at the end.
    async fn refill(&mut self, prepared: &Arc<Prepared>) -> Result<()> {
        let (context, emitter) = (&prepared.bound.engine.context, &prepared.emitter);
        match &mut self.pending {
            Pending::Tuples(tuples) => {
                tuples
                    .columns
                    .resize(prepared.bound.block.output.len(), Vec::new());
                tuples.clear();
            }
            Pending::Groups(groups, _) => *groups = Groups::default(),
        }
        self.position = Expansion::default();
        let mut slices = 0;
        while self.pending.len() < self.batch_size
            && (self.pending.len() == 0 || slices < SLICES_PER_BATCH)
        {
            match &mut self.phase {
                Phase::Finished => break,
                Phase::Waiting if matches!(&self.pending, Pending::Groups(groups, _) if groups.len() > 0) =>
                {
                    break;
                }
                Phase::Waiting => match prepared.listing_after(self.cell).await? {
                    Some((number, listing)) => {
                        (self.cell, self.phase) = (
                            number,
                            Phase::Listing(Box::new(Producer::new(context, listing)?)),
                        )
                    }
                    None => self.phase = Phase::Finished,
                },
                Phase::Listing(producer) => {
                    let timer = self.metrics.elapsed_compute().timer();
                    let progress = match &mut self.pending {
                        Pending::Tuples(tuples) => producer.list(context, tuples)?,
                        Pending::Groups(groups, pruner) => {
                            sum_for_a_slice(producer, prepared, pruner, groups, self.batch_size)?
                        }
                    };
                    timer.done();
                    slices += 1;
                    if progress == Progress::Done {
                        self.phase = Phase::Waiting;
                    } else if self.pending.len() < self.batch_size {
                        tokio::task::yield_now().await;
                    }
                }
            }
        }
        let bytes = match &self.pending {
            Pending::Tuples(tuples) => {
                tuples.len * 4 * emitter.vars.len() + tuples.weights.len() * 8
            }
            Pending::Groups(groups, _) => groups.bytes(),
        };
        let lease = match &mut self.lease {
            Some(lease) => lease,
            none => none.insert(context.lease(0)?),
        };
        // These rows exist already, and emitting them is the quickest way to free their memory.
        // So they are charged where there is room, and otherwise count as a batch in flight.
        Ok(lease.resize(bytes).or_else(|_| lease.resize(0))?)
    }
}

/// Adds groups that survive pruning to `groups`, until it has `wanted` or some milliseconds have passed.
fn sum_for_a_slice(
    producer: &mut Producer,
    prepared: &Prepared,
    pruner: &mut Pruner,
    groups: &mut Groups,
    wanted: usize,
) -> Result<Progress> {
    const SLICE: std::time::Duration = std::time::Duration::from_millis(2);
    let start = std::time::Instant::now();
    let emitter = &prepared.emitter;
    let mut len = groups.len();
    let mut parts = vec![std::mem::take(groups)];
    loop {
        let mut prune = |groups: &Groups| pruner.survivors(&emitter.fetcher, &emitter.vars, groups);
        let (more, progress) =
            producer.sum(&prepared.bound.engine.context, prepared.stage, &mut prune)?;
        len += more.len();
        parts.push(more);
        if progress == Progress::Done || len >= wanted || start.elapsed() > SLICE {
            *groups = Groups::concat(parts)?;
            return Ok(progress);
        }
    }
}
