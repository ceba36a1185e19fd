//! An external sort of rows by their points, in Morton order.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::datatypes::UInt32Type;
use datafusion::common::Result;

use super::resources::Resources;
use super::shelf::{Batch, Shelf};
use crate::quadtree::{Grid, gallop, morton};
use crate::table::arrays::Picker;

/// The most runs that are merged at once.
const FAN_IN: usize = 24;

/// A batch starts with a `UInt32` column for each dimension.
pub struct Sorter<'a> {
    resources: &'a Resources,
    grid: &'a Grid,
    budget: usize,
    width: usize,
    /// The batches of the next run, and the memory that sorting them takes.
    open: Vec<Batch>,
    open_bytes: usize,
    /// The rows of a batch of a run, such that a merge fits in the budget.
    block_rows: usize,
    shelf: Shelf,
    runs: Vec<Range<usize>>,
}

pub fn coordinates(array: &ArrayRef) -> &[u32] {
    array.as_primitive::<UInt32Type>().values()
}

pub fn array_of(coordinates: Vec<u32>) -> ArrayRef {
    Arc::new(UInt32Array::from(coordinates))
}

impl<'a> Sorter<'a> {
    pub fn new(resources: &'a Resources, grid: &'a Grid, budget: usize) -> Self {
        let shelf = Shelf::new(resources.spool());
        Self {
            resources,
            grid,
            budget,
            width: 0,
            open: Vec::new(),
            open_bytes: 0,
            block_rows: usize::MAX,
            shelf,
            runs: Vec::new(),
        }
    }

    pub fn push(&mut self, batch: Batch) -> Result<()> {
        /// A row's key and position, and its place in the order.
        const TRACKING: usize = 24;
        self.width = batch.arrays.len();
        let is_tracked = self.width > self.grid.arity() || self.grid.steps().len() > 64;
        self.open_bytes += 2 * batch.bytes() + batch.len * if is_tracked { TRACKING } else { 1 };
        self.open.push(batch);
        if self.open_bytes >= self.budget {
            self.close_run()
        } else {
            Ok(())
        }
    }

    fn close_run(&mut self) -> Result<()> {
        let rows: usize = self.open.iter().map(|batch| batch.len).sum();
        // A merge holds up to two blocks of each run.
        let block_rows = (rows as f64 * self.budget as f64
            / (2 * FAN_IN * self.open_bytes.max(1)) as f64) as usize;
        (self.block_rows, self.open_bytes) =
            (self.block_rows.min(block_rows.clamp(64, 1 << 16)), 0);
        let first = self.shelf.len();
        sort(
            self.grid,
            std::mem::take(&mut self.open),
            self.block_rows,
            &mut |batch| self.shelf.push(&batch),
        )?;
        self.runs.push(first..self.shelf.len());
        self.resources.proceed(rows)
    }

    /// Gives `emit` all rows in order.
    pub fn finish(mut self, emit: &mut dyn FnMut(Batch) -> Result<()>) -> Result<()> {
        if !self.open.is_empty() {
            self.close_run()?;
        }
        while self.runs.len() > FAN_IN {
            let (mut shelf, mut longer) = (Shelf::new(self.resources.spool()), Vec::new());
            for runs in std::mem::take(&mut self.runs).chunks(FAN_IN) {
                let first = shelf.len();
                self.merge(runs.to_vec(), &mut |batch| shelf.push(&batch))?;
                longer.push(first..shelf.len());
            }
            (self.shelf, self.runs) = (shelf, longer);
        }
        let runs = std::mem::take(&mut self.runs);
        self.merge(runs, emit)
    }

    /// Again and again, sorts the rows of all runs up to the least of the last rows that have been read.
    fn merge(
        &mut self,
        mut runs: Vec<Range<usize>>,
        emit: &mut dyn FnMut(Batch) -> Result<()>,
    ) -> Result<()> {
        let (arity, mut read) = (self.grid.arity(), vec![Vec::<Batch>::new(); runs.len()]);
        let point = |batch: &Batch, row: usize| {
            batch.arrays[..arity]
                .iter()
                .map(|array| coordinates(array)[row])
                .collect::<Vec<_>>()
        };
        loop {
            for (left, batches) in runs.iter_mut().zip(&mut read) {
                while batches.iter().map(|batch| batch.len).sum::<usize>() < self.block_rows
                    && let Some(index) = left.next()
                {
                    batches.push(self.shelf.read(index, 0..self.width)?);
                }
            }
            let unfinished = runs.iter().zip(&read).filter(|(left, _)| !left.is_empty());
            let lasts = unfinished
                .filter_map(|(_, batches)| batches.last().map(|last| point(last, last.len - 1)));
            let (bound, mut taken) = (
                lasts.min_by(|a, b| morton::compare_points(a, b)),
                Vec::new(),
            );
            for batches in &mut read {
                batches.retain_mut(|batch| {
                    let is_taken = |row: usize| {
                        bound.as_ref().is_none_or(|bound| {
                            morton::compare_points(&point(batch, row), bound).is_le()
                        })
                    };
                    let count = gallop(0..batch.len, is_taken);
                    taken.extend((count > 0).then(|| batch.slice(0..count)));
                    *batch = batch.slice(count..batch.len);
                    batch.len > 0
                });
            }
            self.resources
                .proceed(taken.iter().map(|batch| batch.len).sum())?;
            sort(self.grid, taken, self.block_rows, emit)?;
            if bound.is_none() {
                return Ok(());
            }
        }
    }
}

/// Sorts `batches` in memory, and gives them out in blocks.
fn sort(
    grid: &Grid,
    batches: Vec<Batch>,
    block_rows: usize,
    emit: &mut dyn FnMut(Batch) -> Result<()>,
) -> Result<()> {
    let (len, width) = (
        batches.iter().map(|batch| batch.len).sum(),
        batches.first().map_or(0, |batch| batch.arrays.len()),
    );
    let column = |index: usize| batches.iter().map(move |batch| &batch.arrays[index]);
    let mut points: Vec<Vec<u32>> = (0..grid.arity())
        .map(|dim| column(dim).map(coordinates).collect::<Vec<_>>().concat())
        .collect();
    let others = (grid.arity()..width).map(|index| Picker::new(column(index).cloned().collect()));
    let others: Vec<Picker> = others.collect::<Result<_>>()?;
    drop(batches);
    let order = morton::sort(grid, &mut points, len, !others.is_empty()).unwrap_or_default();
    for rows in (0..len)
        .step_by(block_rows)
        .map(|start| start..len.min(start + block_rows))
    {
        let points = points
            .iter()
            .map(|column| Ok(array_of(column[rows.clone()].to_vec())));
        let arrays = points.chain(
            others
                .iter()
                .map(|column| column.pick(&order[rows.clone()])),
        );
        emit(Batch {
            arrays: arrays.collect::<Result<_>>()?,
            len: rows.len(),
        })?;
    }
    Ok(())
}
