//! One partition's stream of batches.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::physical_plan::metrics::BaselineMetrics;
use futures::Stream;

use super::Definition;
use super::execution::{Execution, Prepared};
use crate::engine::Producer;
use crate::runtime::Lease;
use crate::search::{Collector, Progress};
use crate::table::Expansion;

/// A search that finds little still hands it over after this many time slices.
const SLICES_PER_BATCH: usize = 8;

enum Phase {
    /// Between cells.
    Waiting,
    Listing(Box<Producer>),
    Finished,
}

pub struct Partition {
    run: Arc<Execution>,
    phase: Phase,
    /// The number of the last cell taken.
    cell: usize,
    /// Tuples that are waiting to be emitted, and how far that has got.
    tuples: Collector,
    position: Expansion,
    /// The rows still wanted.
    remaining: usize,
    /// A count with no groups has a row even when the join is empty.
    owes_a_row: bool,
    metrics: BaselineMetrics,
    lease: Option<Lease>,
}

impl Partition {
    pub fn stream(
        run: Arc<Execution>,
        batch_size: usize,
        definition: &Definition,
        metrics: BaselineMetrics,
    ) -> impl Stream<Item = Result<RecordBatch>> + use<> {
        let remaining = definition.fetch.unwrap_or(usize::MAX);
        let (tuples, position) = (Collector::new(0, batch_size.min(remaining)), Expansion::default());
        let partition = Self {
            run,
            phase: Phase::Waiting,
            cell: 0,
            tuples,
            position,
            remaining,
            owes_a_row: definition.query.is_scalar(),
            metrics,
            lease: None,
        };
        futures::stream::try_unfold(partition, |mut partition| async move {
            let batch = partition.next_batch().await?;
            let Some(batch) = batch else { return Ok(None) };
            partition.metrics.record_output(batch.num_rows());
            partition.remaining -= batch.num_rows();
            Ok(Some((batch, partition)))
        })
    }

    async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        if self.remaining == 0 {
            return Ok(None);
        }
        let prepared = self.run.prepared().await?;
        if self.position.tuple == self.tuples.len {
            self.refill(&prepared).await?;
        }
        let _timer = self.metrics.elapsed_compute().timer();
        match (self.tuples.len, std::mem::take(&mut self.owes_a_row)) {
            (0, false) => Ok(None),
            (0, true) => prepared.emitter.batch(&[], Some(&[0]), 1).map(Some),
            _ => prepared
                .emitter
                .emit(&self.tuples, &mut self.position, self.tuples.capacity.min(self.remaining))
                .map(Some),
        }
    }

    /// Collects the next tuples. There are none only at the end.
    async fn refill(&mut self, prepared: &Arc<Prepared>) -> Result<()> {
        let (context, arity) = (&prepared.bound.engine.context, prepared.bound.block.output.len());
        self.tuples.columns.resize(arity, Vec::new());
        self.tuples.clear();
        self.position = Expansion::default();
        let mut slices = 0;
        while !self.tuples.is_full() && (self.tuples.len == 0 || slices < SLICES_PER_BATCH) {
            match &mut self.phase {
                Phase::Finished => break,
                Phase::Waiting => match prepared.listing_after(self.cell).await? {
                    Some((number, listing)) => {
                        (self.cell, self.phase) = (number, Phase::Listing(Box::new(Producer::new(context, listing)?)))
                    }
                    None => self.phase = Phase::Finished,
                },
                Phase::Listing(producer) => {
                    let timer = self.metrics.elapsed_compute().timer();
                    let progress = producer.list(context, &mut self.tuples);
                    timer.done();
                    slices += 1;
                    if progress == Progress::Done {
                        self.phase = Phase::Waiting;
                    } else if !self.tuples.is_full() {
                        tokio::task::yield_now().await;
                    }
                }
            }
        }
        let lease = match &mut self.lease {
            Some(lease) => lease,
            none => none.insert(context.lease(0)?),
        };
        Ok(lease.resize(self.tuples.len * 4 * arity + self.tuples.weights.len() * 8)?)
    }
}
