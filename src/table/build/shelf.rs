//! Batches that wait in a spool. Each of their columns can be read back alone.

use std::io::Write;
use std::ops::Range;

use arrow::array::ArrayRef;
use arrow::compute::interleave;
use datafusion::common::{Result, exec_datafusion_err};

use crate::quadtree::Scratch;
use crate::table::arrays::compact;
use crate::table::ipc;
use crate::table::spool::Spool;

/// Some columns and their length, of which there may be none.
#[derive(Clone, Debug)]
pub struct Batch {
    pub arrays: Vec<ArrayRef>,
    pub len: usize,
}

impl Batch {
    pub fn slice(&self, rows: Range<usize>) -> Self {
        Self {
            arrays: self
                .arrays
                .iter()
                .map(|array| array.slice(rows.start, rows.len()))
                .collect(),
            len: rows.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.arrays
            .iter()
            .map(|array| array.get_buffer_memory_size())
            .sum()
    }
}

pub struct Shelf {
    spool: Spool,
    /// By batch: its length, where it starts, and where each of its columns ends.
    batches: Vec<(usize, Vec<u64>)>,
}

impl Shelf {
    pub fn new(spool: Spool) -> Self {
        Self {
            spool,
            batches: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.batches.len()
    }

    pub fn push(&mut self, batch: &Batch) -> Result<()> {
        let mut ends = vec![self.spool.len()];
        for array in &batch.arrays {
            self.spool.write_all(&ipc::write_array(&trimmed(array)?)?)?;
            ends.push(self.spool.len());
        }
        self.batches.push((batch.len, ends));
        Ok(())
    }

    /// Some `columns` of the batch numbered `index`.
    pub fn read(&mut self, index: usize, columns: impl Iterator<Item = usize>) -> Result<Batch> {
        let (len, ends) = &self.batches[index];
        let read = |column: usize| {
            let read = ipc::read(self.spool.read(ends[column]..ends[column + 1])?.into());
            read.ok()
                .and_then(|(_, mut arrays)| arrays.pop())
                .ok_or_else(|| exec_datafusion_err!("a temporary file is damaged"))
        };
        Ok(Batch {
            arrays: columns.map(read).collect::<Result<_>>()?,
            len: *len,
        })
    }
}

/// The array without the contents of other rows, which a slice of lists still has in its children.
fn trimmed(array: &ArrayRef) -> Result<ArrayRef> {
    if !array.data_type().is_nested() {
        return compact(array);
    }
    let places: Vec<(usize, usize)> = (0..array.len()).map(|row| (0, row)).collect();
    compact(&interleave(&[array.as_ref()], &places)?)
}
