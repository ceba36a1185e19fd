//! An external sort of rows by their points, in Morton order.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::datatypes::UInt32Type;
use datafusion::common::Result;

use super::resources::Resources;
use super::shelf::{Batch, Shelf};
use super::sizes::{RowSizes, blocks};
use crate::quadtree::{Grid, gallop, morton};
use crate::table::arrays::Picker;

/// The most runs that are merged at once.
const FAN_IN: usize = 24;
/// Smaller blocks take longer to frame than to copy, so a merge may exceed a tiny budget.
const LEAST_BLOCK_BYTES: usize = 1 << 14;
/// Each column of a block is framed by itself, and a plain one is stored so.
const LEAST_COLUMN_BYTES: usize = 1 << 11;

/// A batch starts with a `UInt32` column for each dimension.
pub struct Sorter<'a> {
    resources: &'a Resources,
    grid: &'a Grid,
    budget: usize,
    width: usize,
    /// The batches of the next run, and the memory that sorting them takes.
    open: Vec<Batch>,
    open_bytes: usize,
    shelf: Shelf,
    runs: Vec<Run>,
}

/// Sorted rows on the shelf.
struct Run {
    blocks: Range<usize>,
    /// The bytes of its longest row.
    longest: usize,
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
            shelf,
            runs: Vec::new(),
        }
    }

    /// What sorting takes for a row, beside copies of it.
    fn tracking_bytes(&self) -> usize {
        /// A row's key and position, and its place in the order.
        const TRACKING: usize = 24;
        let is_tracked = self.width > self.grid.arity() || self.grid.steps().len() > 64;
        if is_tracked { TRACKING } else { 1 }
    }

    /// The size of a run's blocks. A merge holds two blocks of each run, and copies what it sorts.
    fn block_bytes(&self) -> usize {
        (self.budget / (4 * FAN_IN))
            .max(LEAST_BLOCK_BYTES)
            .max(self.width * LEAST_COLUMN_BYTES)
    }

    pub fn push(&mut self, batch: Batch) -> Result<()> {
        self.width = batch.arrays.len();
        self.open_bytes += 2 * batch.bytes() + batch.len * self.tracking_bytes();
        self.open.push(batch);
        if self.open_bytes >= self.budget {
            self.close_run()
        } else {
            Ok(())
        }
    }

    fn close_run(&mut self) -> Result<()> {
        let batches = std::mem::take(&mut self.open);
        self.open_bytes = 0;
        let rows = batches.iter().map(|batch| batch.len).sum();
        let sorted = self.sort(batches)?;
        let first = self.shelf.len();
        sorted.emit(&mut |batch| self.shelf.push(&batch))?;
        self.runs.push(Run {
            blocks: first..self.shelf.len(),
            longest: sorted.longest,
        });
        self.resources.proceed(rows)
    }

    /// How many of the first `runs` one merge takes. They are fewer where a row is longer than a block.
    fn fan_in(&self, runs: &[Run]) -> usize {
        let block_bytes = self.block_bytes();
        let mut bytes = 0;
        let fitting = runs.iter().take_while(|run| {
            bytes += run.longest.max(block_bytes);
            bytes <= FAN_IN * block_bytes
        });
        fitting.count().max(2).min(runs.len())
    }

    /// Gives `emit` all rows in order.
    pub fn finish(mut self, emit: &mut dyn FnMut(Batch) -> Result<()>) -> Result<()> {
        if !self.open.is_empty() {
            self.close_run()?;
        }
        let mut runs = std::mem::take(&mut self.runs);
        while self.fan_in(&runs) < runs.len() {
            let mut shelf = Shelf::new(self.resources.spool());
            let mut longer = Vec::new();
            let mut rest = runs.as_slice();
            while !rest.is_empty() {
                let (merged, later) = rest.split_at(self.fan_in(rest));
                let first = shelf.len();
                self.merge(merged, &mut |batch| shelf.push(&batch))?;
                longer.push(Run {
                    blocks: first..shelf.len(),
                    longest: merged.iter().map(|run| run.longest).max().unwrap_or(0),
                });
                rest = later;
            }
            self.shelf = shelf;
            runs = longer;
        }
        self.merge(&runs, emit)
    }

    /// Again and again, sorts the rows of all runs up to the least of the last rows that have been read.
    fn merge(&mut self, runs: &[Run], emit: &mut dyn FnMut(Batch) -> Result<()>) -> Result<()> {
        let grid = self.grid;
        let arity = grid.arity();
        let compare = |a: &[u32], b: &[u32]| grid.compare(|dim| [a[dim], b[dim]]);
        let mut runs: Vec<Range<usize>> = runs.iter().map(|run| run.blocks.clone()).collect();
        let mut read = vec![Vec::<Batch>::new(); runs.len()];
        let point = |batch: &Batch, row: usize| {
            batch.arrays[..arity]
                .iter()
                .map(|array| coordinates(array)[row])
                .collect::<Vec<_>>()
        };
        loop {
            for (left, batches) in runs.iter_mut().zip(&mut read) {
                while batches.len() < 2
                    && let Some(index) = left.next()
                {
                    batches.push(self.shelf.read(index, 0..self.width)?);
                }
            }
            let unfinished = runs.iter().zip(&read).filter(|(left, _)| !left.is_empty());
            let lasts = unfinished
                .filter_map(|(_, batches)| batches.last().map(|last| point(last, last.len - 1)));
            let (bound, mut taken) = (lasts.min_by(|a, b| compare(a, b)), Vec::new());
            for batches in &mut read {
                batches.retain_mut(|batch| {
                    let is_taken = |row: usize| {
                        bound
                            .as_ref()
                            .is_none_or(|bound| compare(&point(batch, row), bound).is_le())
                    };
                    let count = gallop(0..batch.len, is_taken);
                    taken.extend((count > 0).then(|| batch.slice(0..count)));
                    *batch = batch.slice(count..batch.len);
                    batch.len > 0
                });
            }
            self.resources
                .proceed(taken.iter().map(|batch| batch.len).sum())?;
            self.sort(taken)?.emit(emit)?;
            if bound.is_none() {
                return Ok(());
            }
        }
    }

    fn sort(&self, batches: Vec<Batch>) -> Result<Sorted> {
        let arity = self.grid.arity();
        let len = batches.iter().map(|batch| batch.len).sum();
        let width = batches.first().map_or(0, |batch| batch.arrays.len());
        let column = |index: usize| batches.iter().map(move |batch| &batch.arrays[index]);
        let mut points: Vec<Vec<u32>> = (0..arity)
            .map(|dim| column(dim).map(coordinates).collect::<Vec<_>>().concat())
            .collect();
        let others = (arity..width).map(|index| Picker::new(column(index).cloned().collect()));
        let others: Vec<Picker> = others.collect::<Result<_>>()?;
        let sizes = RowSizes::of(&batches);
        drop(batches);
        let grid = self.grid;
        let is_needed = !others.is_empty();
        let order = self
            .resources
            .on_own_threads(|| morton::sort(grid, &mut points, len, is_needed))
            .unwrap_or_default();
        // The bytes of a block count twice in the budget, and tracking once.
        let tracking = self.tracking_bytes() / 2;
        let size = |at: usize| sizes.get(order.get(at).map_or(at, |&row| row as usize)) + tracking;
        let blocks = blocks((0..len).map(size), self.block_bytes());
        Ok(Sorted {
            points,
            others,
            order,
            blocks,
            longest: sizes.longest(),
        })
    }
}

/// Rows that have been sorted in memory.
struct Sorted {
    /// By dimension, in order.
    points: Vec<Vec<u32>>,
    /// The other columns as they came, and the order of their rows.
    others: Vec<Picker>,
    order: Vec<u32>,
    blocks: Vec<Range<usize>>,
    /// The bytes of the longest row.
    longest: usize,
}

impl Sorted {
    fn emit(&self, emit: &mut dyn FnMut(Batch) -> Result<()>) -> Result<()> {
        for rows in &self.blocks {
            let points = self
                .points
                .iter()
                .map(|column| Ok(array_of(column[rows.clone()].to_vec())));
            let others = self
                .others
                .iter()
                .map(|column| column.pick(&self.order[rows.clone()]));
            emit(Batch {
                arrays: points.chain(others).collect::<Result<_>>()?,
                len: rows.len(),
            })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::StringArray;

    use super::*;

    const BUDGET: usize = 1 << 21;

    /// A sorter that has been given `rows` rows in a scattered order, with text of each one's `length`.
    fn filled<'a>(
        resources: &'a Resources,
        grid: &'a Grid,
        rows: u32,
        length: impl Fn(u32) -> usize,
    ) -> Sorter<'a> {
        let mut sorter = Sorter::new(resources, grid, BUDGET);
        let keys: Vec<u32> = (0..rows).map(|row| row * 101 % rows).collect();
        for keys in keys.chunks(4) {
            let text = keys.iter().map(|&key| "x".repeat(length(key)));
            let batch = Batch {
                arrays: vec![
                    array_of(keys.to_vec()),
                    Arc::new(StringArray::from_iter_values(text)),
                ],
                len: keys.len(),
            };
            sorter.push(batch).unwrap();
        }
        sorter
    }

    /// Checks the order of its `rows` rows. Returns the most bytes of text in a block.
    fn largest_block(sorter: Sorter, rows: u32) -> usize {
        let mut keys: Vec<u32> = Vec::new();
        let mut largest = 0;
        let mut note = |batch: Batch| -> Result<()> {
            keys.extend_from_slice(coordinates(&batch.arrays[0]));
            largest = largest.max(batch.arrays[1].as_string::<i32>().value_data().len());
            Ok(())
        };
        sorter.finish(&mut note).unwrap();
        assert!(keys.into_iter().eq(0..rows));
        largest
    }

    #[test]
    fn blocks_stay_small_where_long_rows_sort_together() {
        let resources = Resources::default();
        let grid = Grid::new(&[13]);
        let length = |key: u32| if key < 500 { 10_000 } else { 1 };
        let sorter = filled(&resources, &grid, 8000, length);
        assert!(sorter.runs.len() > 2);
        assert!(largest_block(sorter, 8000) <= BUDGET / (4 * FAN_IN));
    }

    #[test]
    fn a_merge_of_very_long_rows_takes_fewer_runs() {
        const LENGTH: usize = 150_000;
        let resources = Resources::default();
        let grid = Grid::new(&[7]);
        let sorter = filled(&resources, &grid, 128, |_| LENGTH);
        assert!(sorter.runs.len() > 9);
        assert!(4 * sorter.fan_in(&sorter.runs) * LENGTH <= BUDGET);
        assert_eq!(largest_block(sorter, 128), LENGTH);
    }
}
