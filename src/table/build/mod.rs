//! Building a segment from record batches: in memory if they fit, and else by an external sort.

mod design;
mod external;
mod in_memory;
mod input;
mod resources;
mod shelf;
mod sizes;
mod sorter;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::Int32Type;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use futures::{Stream, TryStreamExt};

use crate::relation::CHUNK_ROWS;
use design::Design;
pub use design::Sparse;
use external::External;
use input::{Input, Rows};
pub use resources::Resources;
pub use shelf::{Batch, Shelf};
use sizes::{RowSizes, blocks};

use super::columns::Columns;
use super::encoding::without_dictionary;
use super::segment::Segment;
use super::spool::Spool;
use super::stored::{Extent, SectionWriter, read_segment, write_segment};
use crate::quadtree::MAX_ROWS;

/// The rows of a segment to be.
pub struct Builder {
    columns: Arc<Columns>,
    resources: Resources,
    sparse: Sparse,
    /// In batches of at most a chunk, whose arrays are of their stored types or narrower.
    rows: Rows,
    len: usize,
    /// The buffers of the batches that are held.
    held: RecordBatchMemoryCounter,
    /// The bytes of their rows as stored, which are more where views or a dictionary repeat a value.
    stored_bytes: usize,
}

/// Whose batches a builder is given.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Batches {
    Shared,
    /// Nobody else holds them, so it pays to keep their keys in less space.
    Own,
}

enum Built {
    InMemory(Box<Segment>),
    /// Where its directory is.
    Written(Extent),
}

impl Builder {
    pub fn new(columns: Arc<Columns>, resources: Resources) -> Self {
        Self {
            columns,
            resources,
            sparse: Sparse::AsSpaceAllows,
            rows: Rows::Held(Vec::new()),
            len: 0,
            held: RecordBatchMemoryCounter::new(),
            stored_bytes: 0,
        }
    }

    pub fn rows(&self) -> usize {
        self.len
    }

    pub fn columns(&self) -> &Arc<Columns> {
        &self.columns
    }

    pub fn resources(&self) -> &Resources {
        &self.resources
    }

    pub fn with_sparse(self, sparse: Sparse) -> Self {
        Self { sparse, ..self }
    }

    pub fn with_batches(mut self, batches: Vec<RecordBatch>) -> Result<Self> {
        batches
            .into_iter()
            .try_for_each(|batch| self.add(&batch, Batches::Shared))?;
        Ok(self)
    }

    pub async fn with_stream(
        mut self,
        mut batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
    ) -> Result<Self> {
        while let Some(batch) = batches.try_next().await? {
            self.push(&batch)?;
        }
        Ok(self)
    }

    /// Adds a batch that nobody else keeps.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        self.add(batch, Batches::Own)
    }

    fn add(&mut self, batch: &RecordBatch, owner: Batches) -> Result<()> {
        self.check(batch)?;
        self.len += batch.num_rows();
        self.resources.proceed(batch.num_rows())?;
        if self.may_yet_spill() {
            self.held.count_batch(batch);
        }
        // A spill must find each array in its column's type.
        let narrows = owner == Batches::Own && !self.resources.can_spill();
        let whole = Batch {
            arrays: batch.columns().to_vec(),
            len: batch.num_rows(),
        };
        for start in (0..whole.len).step_by(CHUNK_ROWS) {
            let chunk = whole.slice(start..whole.len.min(start + CHUNK_ROWS));
            if self.may_yet_spill() {
                self.stored_bytes += RowSizes::of(std::slice::from_ref(&chunk)).total();
                if !self.resources.try_hold(self.bytes_to_finish()) {
                    self.spill()?;
                }
            }
            match &mut self.rows {
                Rows::Held(batches) => {
                    let mut chunk = in_stored_types(&self.columns, chunk)?;
                    if narrows {
                        for &key in &self.columns.keys {
                            chunk.arrays[key] = narrowed(Arc::clone(&chunk.arrays[key]));
                        }
                    }
                    batches.push(chunk);
                }
                Rows::Spilled(shelf) => shelve(&self.columns, &self.resources, &chunk, shelf)?,
            }
        }
        Ok(())
    }

    fn may_yet_spill(&self) -> bool {
        self.resources.can_spill() && matches!(self.rows, Rows::Held(_))
    }

    fn check(&self, batch: &RecordBatch) -> Result<()> {
        if self.len + batch.num_rows() > MAX_ROWS {
            return exec_err!("a quadtree table holds at most {MAX_ROWS} rows");
        }
        if batch.num_columns() != self.columns.len() {
            return exec_err!(
                "a batch has {} columns, but the table has {}",
                batch.num_columns(),
                self.columns.len()
            );
        }
        for (field, array) in self.columns.schema.fields().iter().zip(batch.columns()) {
            if field.data_type() != array.data_type() {
                return exec_err!(
                    "the column '{}' is {}, but a batch has {}",
                    field.name(),
                    field.data_type(),
                    array.data_type()
                );
            }
            if !field.is_nullable() && array.null_count() > 0 {
                return exec_err!(
                    "the column '{}' is NOT NULL, but a row has NULL",
                    field.name()
                );
            }
        }
        Ok(())
    }

    /// About the most memory that finishing in memory takes: the rows, a dictionary or a copy of them, and the sort.
    fn bytes_to_finish(&self) -> usize {
        let keys = self.columns.keys.len();
        let rows = self.held.memory_usage().max(self.stored_bytes);
        2 * rows + self.len * (4 * keys + if keys < self.columns.len() { 32 } else { 8 })
    }

    /// Keeps no more rows in memory.
    pub fn spill(&mut self) -> Result<()> {
        let mut shelf = Shelf::new(self.resources.spool());
        if let Rows::Held(batches) = &self.rows {
            for batch in batches {
                shelve(&self.columns, &self.resources, batch, &mut shelf)?;
            }
            self.rows = Rows::Spilled(shelf);
            self.held = RecordBatchMemoryCounter::new();
            self.resources.try_hold(0);
        }
        Ok(())
    }

    /// Builds the segment in memory, whatever its size.
    pub fn finish(self) -> Result<Segment> {
        self.finish_in(Spool::default())
    }

    /// Builds the segment. If the rows have spilled, its bytes are kept in `spool`.
    pub fn finish_in(self, mut spool: Spool) -> Result<Segment> {
        let columns = Arc::clone(&self.columns);
        let directory = match self.build(&mut SectionWriter::new(&mut spool, 0))? {
            Built::InMemory(segment) => return Ok(*segment),
            Built::Written(directory) => directory,
        };
        let segment = read_segment(
            columns,
            &spool.into_bytes()?,
            directory,
            &std::path::Path::new("a table").into(),
        );
        segment
            .map(Segment::trusted)
            .map_err(|cause| exec_datafusion_err!("a temporary file is damaged: {}", cause.0))
    }

    /// Builds the segment and writes it. Returns where its directory is.
    pub fn write(self, out: &mut SectionWriter) -> Result<Extent> {
        match self.build(out)? {
            Built::InMemory(segment) => write_segment(&segment, out),
            Built::Written(directory) => Ok(directory),
        }
    }

    /// Uses `out` only if the rows have spilled.
    fn build(self, out: &mut SectionWriter) -> Result<Built> {
        let Self {
            columns,
            resources,
            sparse,
            rows,
            len,
            ..
        } = self;
        let budget = if matches!(rows, Rows::Held(_)) {
            usize::MAX
        } else {
            resources.claim()
        };
        let mut input = Input {
            rows,
            len,
            resources: &resources,
            budget,
        };
        let design = resources.on_own_threads(|| Design::new(&columns, sparse, &mut input))?;
        Ok(match input.rows {
            Rows::Held(batches) => {
                let build = || in_memory::build(columns, design, batches, &resources);
                Built::InMemory(Box::new(resources.on_own_threads(build)?))
            }
            Rows::Spilled(shelf) => {
                let external = External {
                    columns: &columns,
                    design: &design,
                    resources: &resources,
                    budget,
                    rows: len,
                };
                Built::Written(external.write(shelf, out)?.write(out)?)
            }
        })
    }
}

fn in_stored_types(columns: &Columns, mut batch: Batch) -> Result<Batch> {
    for (field, array) in batch.arrays.iter_mut().enumerate() {
        if columns.stored_type(field) != array.data_type() {
            *array = without_dictionary(array)?;
        }
    }
    Ok(batch)
}

/// Puts `batch` on `shelf` in blocks, since each later step reads one whole.
fn shelve(
    columns: &Columns,
    resources: &Resources,
    batch: &Batch,
    shelf: &mut Shelf,
) -> Result<()> {
    let sizes = RowSizes::of(std::slice::from_ref(batch));
    let sizes = (0..batch.len).map(|row| sizes.get(row));
    for rows in blocks(sizes, resources.block_bytes()) {
        shelf.push(&in_stored_types(columns, batch.slice(rows))?)?;
    }
    Ok(())
}

/// An array of 64-bit integers as one of 32-bit integers, which have the same keys, if they fit.
fn narrowed(array: ArrayRef) -> ArrayRef {
    let fits = |wide: &&Int64Array| {
        wide.values()
            .iter()
            .fold(true, |fits, &value| fits & i32::try_from(value).is_ok())
    };
    match array.as_primitive_opt().filter(fits) {
        Some(wide) => Arc::new(wide.unary::<_, Int32Type>(|value| value as i32)),
        None => array,
    }
}
