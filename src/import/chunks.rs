//! The values of a text as they were written, until their types are known. Under a memory limit they wait in a file.

use std::cell::RefCell;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringViewArray, UInt64Array};
use arrow::datatypes::UInt64Type;
use datafusion::common::Result;

use super::column::{as_text, without_escaped_nulls};
use super::fault::{BadValue, Cell, Place};
use crate::table::{Batch, Resources, Shelf};

/// A row whose line does not follow that of the row before, its file and its line.
pub type Jump = [u64; 3];

struct Chunk {
    rows: Range<usize>,
    /// The fields that the table had by then.
    width: usize,
    /// Its jumps, its fields and its partitions. Empty if they are on the shelf.
    arrays: Vec<ArrayRef>,
}

pub struct Chunks {
    chunks: Vec<Chunk>,
    shelf: RefCell<Shelf>,
    pub resources: Resources,
}

impl Chunks {
    pub fn new(resources: Resources) -> Self {
        Self {
            chunks: Vec::new(),
            shelf: RefCell::new(Shelf::new(resources.spool())),
            resources,
        }
    }

    pub fn len(&self) -> usize {
        self.chunks.len()
    }

    pub fn rows_of(&self, chunk: usize) -> Range<usize> {
        self.chunks[chunk].rows.clone()
    }

    pub fn rows(&self) -> usize {
        self.chunks.last().map_or(0, |last| last.rows.end)
    }

    /// The last one stays in memory, so a small file needs no other.
    pub fn push(
        &mut self,
        mut arrays: Vec<ArrayRef>,
        width: usize,
        len: usize,
        jumps: Vec<Jump>,
    ) -> Result<()> {
        if let Some(last) = self
            .chunks
            .last_mut()
            .filter(|_| self.resources.can_spill())
        {
            self.shelf.get_mut().push(&Batch {
                arrays: std::mem::take(&mut last.arrays),
                len: last.rows.len(),
            })?;
        }
        arrays.insert(0, Arc::new(UInt64Array::from(jumps.into_flattened())));
        self.chunks.push(Chunk {
            rows: self.rows()..self.rows() + len,
            width,
            arrays,
        });
        self.resources.proceed_reading(len)
    }

    fn stored(&self, chunk: usize, index: usize) -> Result<ArrayRef> {
        match self.chunks[chunk].arrays.get(index) {
            Some(array) => Ok(Arc::clone(array)),
            None => Ok(self
                .shelf
                .borrow_mut()
                .read(chunk, std::iter::once(index))?
                .arrays
                .remove(0)),
        }
    }

    /// Integers or text.
    pub fn read(&self, chunk: usize, column: usize) -> Result<ArrayRef> {
        self.resources.proceed(0)?;
        let (own, last) = (&self.chunks[chunk], &self.chunks[self.len() - 1]);
        match column.checked_sub(last.width) {
            Some(partition) => self.stored(chunk, 1 + own.width + partition),
            None if column < own.width => self.stored(chunk, 1 + column),
            None => Ok(Arc::new(Int64Array::new_null(own.rows.len()))),
        }
    }

    /// Frees the memory of one that will not be read again.
    pub fn forget(&mut self, chunk: usize) {
        self.chunks[chunk].arrays.truncate(1);
    }

    /// The file and the line of a row.
    pub fn locate(&self, row: usize) -> Option<(usize, u64)> {
        let jumps = self
            .stored(
                self.chunks.iter().position(|own| own.rows.contains(&row))?,
                0,
            )
            .ok()?;
        let (jumps, _) = jumps.as_primitive::<UInt64Type>().values().as_chunks();
        let &[first, file, line] = jumps
            .iter()
            .rfind(|[first, ..]: &&Jump| *first <= row as u64)?;
        Some((file as usize, line + row as u64 - first))
    }
}

/// The values of one column, or of several that get one type.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    pub chunks: &'a Chunks,
    pub columns: &'a [usize],
    /// Whether `\N` is NULL.
    pub has_escapes: bool,
}

impl Text<'_> {
    /// Gives `visit` some values at a time, with the place of the first, until it breaks.
    pub fn visit_parts<T>(
        self,
        mut visit: impl FnMut(Place, &StringViewArray) -> Result<ControlFlow<T>, BadValue>,
    ) -> Result<Option<T>, BadValue> {
        /// Most visits end early, and integers must be printed first.
        const PART: usize = 1024;
        for (&column, chunk) in itertools::iproduct!(self.columns, 0..self.chunks.len()) {
            let (array, first) = (
                self.chunks.read(chunk, column)?,
                self.chunks.rows_of(chunk).start,
            );
            for start in (0..array.len()).step_by(PART) {
                let part = array.slice(start, PART.min(array.len() - start));
                let part = if self.has_escapes {
                    without_escaped_nulls(part)
                } else {
                    part
                };
                if let ControlFlow::Break(found) = visit(
                    Place {
                        column,
                        row: first + start,
                    },
                    &as_text(&part)?,
                )? {
                    return Ok(Some(found));
                }
            }
        }
        Ok(None)
    }

    /// The first value that `is_it`. NULLs are left out.
    pub fn find(
        self,
        mut is_it: impl FnMut(Place, &str) -> bool,
    ) -> Result<Option<Cell>, BadValue> {
        self.visit_parts(|first, part| {
            for (row, value) in (first.row..).zip(part) {
                let place = Place { row, ..first };
                if let Some(value) = value.filter(|value| is_it(place, value)) {
                    return Ok(ControlFlow::Break(Cell::new(place, value)));
                }
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    pub fn any(self, mut is_it: impl FnMut(&str) -> bool) -> Result<bool, BadValue> {
        Ok(self.find(|_, value| is_it(value))?.is_some())
    }
}
