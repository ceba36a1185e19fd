//! Collecting the rows of a text, a chunk at a time.

use super::chunks::{Chunks, Jump};
use super::column::ColumnBuilder;
use super::fault::Fault;
use super::source::Source;
use crate::table::Resources;

const MOST_CHUNK_ROWS: usize = 1 << 16;

pub struct Table {
    /// The header's, if there is one.
    pub names: Option<Vec<String>>,
    /// Those of the fields, and then those of the folders that the files are in.
    pub columns: Vec<ColumnBuilder>,
    pub partitions: Vec<String>,
    pub rows: usize,
    pub chunks: Chunks,
    pub warnings: Vec<Fault>,
    /// The one that is being read, and the names and values of its partitions.
    file: (usize, Vec<(String, String)>),
    /// Those of the next chunk.
    jumps: Vec<Jump>,
    /// The rows at which the next chunk is looked at.
    next_look: usize,
}

impl Table {
    pub fn new(resources: Resources) -> Self {
        Self {
            names: None,
            columns: Vec::new(),
            partitions: Vec::new(),
            rows: 0,
            chunks: Chunks::new(resources),
            warnings: Vec::new(),
            file: (0, Vec::new()),
            jumps: Vec::new(),
            next_look: 0,
        }
    }

    pub fn begin_file(&mut self, index: usize, file: &Source) {
        self.file = (index, file.partitions.clone());
    }

    /// Sets the columns, or checks that they are those of the files before.
    pub fn lay_out(&mut self, width: usize, names: Option<Vec<String>>) -> Result<(), Fault> {
        if self.columns.is_empty() {
            self.partitions = self.file.1.iter().map(|(name, _)| name.clone()).collect();
            self.columns
                .resize_with(width + self.partitions.len(), ColumnBuilder::new);
            self.names = names;
        }
        if self.width() == width
            && self
                .partitions
                .iter()
                .eq(self.file.1.iter().map(|(name, _)| name))
        {
            Ok(())
        } else {
            Err(Fault::of_file(
                "its columns, or the partitions in its path, are not those of the first file",
            ))
        }
    }

    /// Adds a field, which is NULL in the rows so far.
    pub fn add_column(&mut self, name: String) -> Result<(), Fault> {
        if self.rows > self.chunks.rows() {
            self.end_chunk()?;
        }
        self.columns.insert(self.width(), ColumnBuilder::new());
        self.names.get_or_insert_default().push(name);
        Ok(())
    }

    /// The number of fields of a row.
    pub fn width(&self) -> usize {
        self.columns.len() - self.partitions.len()
    }

    pub fn warn(&mut self, warning: Fault) {
        self.warnings.push(warning.in_file(self.file.0));
    }

    /// `push` appends the value of each field.
    #[inline]
    pub fn push(
        &mut self,
        line: u64,
        push: impl Fn(usize, &mut ColumnBuilder),
    ) -> Result<(), Fault> {
        self.begin_row(line);
        let width = self.width();
        let (fields, partitions) = self.columns.split_at_mut(width);
        fields
            .iter_mut()
            .enumerate()
            .for_each(|(index, column)| push(index, column));
        for (column, (_, value)) in partitions.iter_mut().zip(&self.file.1) {
            column.push(value.as_bytes());
        }
        if self.rows >= self.next_look {
            self.look()
        } else {
            Ok(())
        }
    }

    /// The chunk does not end here, but at some later `push`.
    #[inline]
    pub fn push_integers(&mut self, line: u64, values: &[i64]) {
        self.begin_row(line);
        for (column, &value) in self.columns.iter_mut().zip(values) {
            column.push_integer(value);
        }
    }

    #[inline]
    fn begin_row(&mut self, line: u64) {
        let (row, file) = (self.rows as u64, self.file.0 as u64);
        if self
            .jumps
            .last()
            .is_none_or(|&[first, own, start]| own != file || start + (row - first) != line)
        {
            self.jumps.push([row, file, line]);
        }
        self.rows += 1;
    }

    /// Ends the chunk if it is full.
    fn look(&mut self) -> Result<(), Fault> {
        const ROWS_PER_LOOK: usize = 8;
        const VIEW_BYTES: usize = 16;
        self.next_look = self.rows + ROWS_PER_LOOK;
        let rows = self.rows - self.chunks.rows();
        let bytes: usize = self
            .columns
            .iter()
            .map(|column| column.text_bytes + VIEW_BYTES * rows)
            .sum();
        if rows >= MOST_CHUNK_ROWS || bytes >= self.chunks.resources.block_bytes() {
            self.end_chunk()
        } else {
            Ok(())
        }
    }

    pub fn end_chunk(&mut self) -> Result<(), Fault> {
        let arrays = self
            .columns
            .iter_mut()
            .map(ColumnBuilder::take_chunk)
            .collect();
        let (width, rows) = (self.width(), self.rows - self.chunks.rows());
        Ok(self
            .chunks
            .push(arrays, width, rows, std::mem::take(&mut self.jumps))?)
    }
}
