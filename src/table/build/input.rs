//! The rows of a build, in memory or spilled, and the values of their columns.

use std::io::Write;

use arrow::array::{ArrayRef, LargeBinaryArray};
use arrow::buffer::{Buffer, OffsetBuffer, ScalarBuffer};
use datafusion::common::{Result, exec_datafusion_err};
use itertools::Itertools;

use super::resources::Resources;
use super::shelf::{Batch, Shelf};
use crate::quadtree::{PackedInts, PackedWriter, Scratch};
use crate::table::encoding::{Key, KeyKind, Values, distinct_values};

pub enum Rows {
    Held(Vec<Batch>),
    Spilled(Shelf),
}

pub struct Input<'a> {
    pub rows: Rows,
    pub len: usize,
    pub resources: &'a Resources,
    /// The working memory, in bytes.
    pub budget: usize,
}

impl Input<'_> {
    /// Gives `visit` a column, as many arrays at a time as a dictionary can be made of, until it returns false.
    pub fn for_each_group(
        &mut self,
        field: usize,
        mut visit: impl FnMut(&[ArrayRef]) -> Result<bool>,
    ) -> Result<()> {
        /// What finding a value's equals takes, beyond three times the value.
        const ENTRY_BYTES: usize = 32;
        let shelf = match &mut self.rows {
            Rows::Held(batches) => {
                self.resources.proceed(0)?;
                return visit(
                    &batches
                        .iter()
                        .map(|batch| batch.arrays[field].clone())
                        .collect::<Vec<_>>(),
                )
                .map(drop);
            }
            Rows::Spilled(shelf) => shelf,
        };
        let (mut group, mut bytes) = (Vec::new(), 0);
        for index in 0..shelf.len() {
            let batch = shelf.read(index, std::iter::once(field))?;
            self.resources.proceed(batch.len)?;
            bytes += 3 * batch.bytes() + ENTRY_BYTES * batch.len;
            group.extend(batch.arrays);
            if bytes >= self.budget || index + 1 == shelf.len() {
                if !visit(&std::mem::take(&mut group))? {
                    break;
                }
                bytes = 0;
            }
        }
        Ok(())
    }

    /// The values that occur in a column.
    pub fn dictionary(&mut self, field: usize, kind: KeyKind) -> Result<Values> {
        let (resources, is_held, mut runs) = (
            self.resources,
            matches!(self.rows, Rows::Held(_)),
            Vec::new(),
        );
        self.for_each_group(field, |arrays| {
            let values = distinct_values(kind, arrays, |_| resources.proceed(0))?;
            runs.push(if is_held {
                values
            } else {
                spooled_union(resources, kind, &[&values])?
            });
            Ok(true)
        })?;
        if runs.len() == 1 {
            Ok(runs.remove(0))
        } else {
            spooled_union(resources, kind, &runs.iter().collect::<Vec<_>>())
        }
    }

    /// The values that are in any of `parts`.
    pub fn union(&self, kind: KeyKind, parts: &[&Values]) -> Result<Values> {
        match self.rows {
            Rows::Held(_) => Values::union(parts),
            Rows::Spilled(_) => spooled_union(self.resources, kind, parts),
        }
    }
}

/// As [`Values::union`], but the result is mapped from temporary files if it is large.
fn spooled_union(resources: &Resources, kind: KeyKind, parts: &[&Values]) -> Result<Values> {
    let (mut data, mut offsets) = (resources.spool(), resources.spool());
    let mut words = PackedWriter::new(&data);
    offsets.write_all(&0u64.to_le_bytes())?;
    for (index, key) in parts
        .iter()
        .map(|part| part.keys())
        .kmerge()
        .dedup()
        .enumerate()
    {
        if index % (1 << 16) == 0 {
            resources.proceed(index.min(1 << 16))?;
        }
        match key {
            Key::Word(word) => words.push(word)?,
            Key::Bytes(bytes) => data
                .write_all(bytes)
                .and_then(|()| offsets.write_all(&data.len().to_le_bytes()))?,
        }
    }
    if kind == KeyKind::Word {
        words.finish(&mut data)?;
        let words = PackedInts::open(&mut data.into_bytes()?);
        return words
            .map(Values::Words)
            .map_err(|cause| exec_datafusion_err!("a temporary file is damaged: {}", cause.0));
    }
    let offsets = Buffer::from(offsets.into_bytes()?);
    let offsets = if offsets.as_ptr().cast::<i64>().is_aligned() {
        offsets
    } else {
        Buffer::from_slice_ref(&offsets[..])
    };
    let offsets = OffsetBuffer::new(ScalarBuffer::from(offsets));
    Ok(Values::Bytes(LargeBinaryArray::try_new(
        offsets,
        Buffer::from(data.into_bytes()?),
        None,
    )?))
}
