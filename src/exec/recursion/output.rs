//! Handing a recursion's rows to its stream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::concat_batches;
use arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::common::{Result, exec_err};
use parking_lot::Mutex;

use super::codes::Bound;
use super::frame::{Column, Frame};
use super::groups::{Grouper, Groups};
use super::store::{Store, ranks_of};
use crate::runtime::Lease;

/// Fewer rows than this wait for those of later rounds.
const FEW: usize = 256;

pub struct Emitter<'a> {
    bound: &'a Bound<'a>,
    schema: SchemaRef,
    batch_size: usize,
    /// It waits until the stream has room.
    send: &'a (dyn Fn(RecordBatch) -> Result<()> + Sync),
    grouper: Option<&'a Grouper<'a>>,
    /// The groups of this round that no thread is adding to.
    groups: Mutex<Vec<Groups<'a>>>,
    /// The best row of each key so far, if only those leave.
    best: Option<Store<'a>>,
    waiting: Mutex<Waiting>,
}

struct Waiting {
    frames: Vec<Frame>,
    rows: usize,
    since: Instant,
    /// Present while nothing may leave.
    held: Option<Lease>,
}

impl<'a> Emitter<'a> {
    pub fn new(
        bound: &'a Bound<'a>,
        grouper: Option<&'a Grouper<'a>>,
        schema: SchemaRef,
        batch_size: usize,
        send: &'a (dyn Fn(RecordBatch) -> Result<()> + Sync),
    ) -> Result<Self> {
        let held = bound
            .program
            .output
            .is_held
            .then(|| bound.context.lease(0))
            .transpose()?;
        let output = &bound.program.output;
        let best = output
            .best
            .as_ref()
            .map(|(key, _)| Store::new(bound, key, &output.columns));
        let waiting = Waiting {
            frames: Vec::new(),
            rows: 0,
            since: Instant::now(),
            held,
        };
        Ok(Self {
            bound,
            schema,
            batch_size,
            send,
            grouper,
            groups: Mutex::default(),
            best: best.transpose()?,
            waiting: Mutex::new(waiting),
        })
    }

    pub fn add(&self, frame: &Frame) -> Result<()> {
        if let Some((store, (_, measure))) = self
            .best
            .as_ref()
            .zip(self.bound.program.output.best.as_ref())
        {
            let ranks = ranks_of(self.bound, measure, frame)?;
            return store.add(frame.clone(), Some(ranks));
        }
        let Some(grouper) = self.grouper.filter(|_| frame.len >= FEW) else {
            return self.pass_on(frame);
        };
        let idle = self.groups.lock().pop();
        let mut groups = idle.map_or_else(|| grouper.start(), Ok)?;
        groups.add(frame)?;
        self.groups.lock().push(groups);
        Ok(())
    }

    fn pass_on(&self, frame: &Frame) -> Result<()> {
        let columns = &self.bound.program.output.columns;
        let (frame, mut waiting) = (frame.moved(columns, columns), self.waiting.lock());
        if let Some(held) = &mut waiting.held {
            held.resize(held.bytes() + frame.bytes())?;
        } else if frame.len >= FEW {
            self.flush(&mut waiting)?;
            drop(waiting);
            return self.emit(self.batch(&frame)?);
        }
        waiting.rows += frame.len;
        waiting.frames.push(frame);
        if waiting.rows >= 4 * FEW && waiting.held.is_none() {
            self.flush(&mut waiting)
        } else {
            Ok(())
        }
    }

    pub fn end_round(&self) -> Result<()> {
        const PATIENCE: Duration = Duration::from_millis(2);
        let groups = std::mem::take(&mut *self.groups.lock());
        Groups::finish(groups)?
            .iter()
            .try_for_each(|frame| self.pass_on(frame))?;
        let mut waiting = self.waiting.lock();
        let is_due = self.bound.program.output.is_limited || waiting.since.elapsed() > PATIENCE;
        if is_due && waiting.held.is_none() {
            self.flush(&mut waiting)
        } else {
            Ok(())
        }
    }

    /// Forgets what has not left yet. Any reader of the rest ignores repeats.
    pub fn start_again(&self) {
        let mut waiting = self.waiting.lock();
        (waiting.frames, waiting.rows, waiting.held) = Default::default();
        self.groups.lock().clear();
    }

    pub fn finish(&self) -> Result<()> {
        if let Some(store) = &self.best {
            store
                .take_news()?
                .iter()
                .try_for_each(|frame| self.pass_on(frame))?;
        }
        self.end_round()?;
        let mut waiting = self.waiting.lock();
        if waiting.held.is_some() {
            return waiting
                .frames
                .iter()
                .try_for_each(|frame| self.emit(self.batch(frame)?));
        }
        self.flush(&mut waiting)
    }

    fn flush(&self, waiting: &mut Waiting) -> Result<()> {
        let frames = std::mem::take(&mut waiting.frames);
        let Some(first) = frames.first() else {
            return Ok(());
        };
        (waiting.rows, waiting.since) = (0, Instant::now());
        // The paths of different rounds differ in width.
        let columns = &self.bound.program.output.columns;
        if columns
            .iter()
            .any(|&register| matches!(first.get(register), Column::Paths { .. }))
        {
            let batches: Vec<RecordBatch> = frames
                .iter()
                .map(|frame| self.batch(frame))
                .collect::<Result<_>>()?;
            return self.emit(concat_batches(&self.schema, &batches)?);
        }
        self.emit(self.batch(&Frame::concat(frames)?)?)
    }

    fn batch(&self, frame: &Frame) -> Result<RecordBatch> {
        let program = self.bound.program;
        let arrays = program
            .output
            .columns
            .iter()
            .map(|&register| self.bound.array(register, frame.get(register), frame.len));
        let arrays: Vec<ArrayRef> = arrays.collect::<Result<_>>()?;
        if program.output.is_weighted
            && arrays[arrays.len() - 1]
                .as_primitive::<Int64Type>()
                .values()
                .contains(&i64::MAX)
        {
            return exec_err!(
                "the number of rows of the recursive CTE {} overflows a 64-bit integer",
                program.name
            );
        }
        let options = RecordBatchOptions::new().with_row_count(Some(frame.len));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays,
            &options,
        )?)
    }

    fn emit(&self, batch: RecordBatch) -> Result<()> {
        let mut starts = (0..batch.num_rows()).step_by(self.batch_size);
        starts.try_for_each(|start| {
            (self.send)(batch.slice(start, self.batch_size.min(batch.num_rows() - start)))
        })
    }
}
