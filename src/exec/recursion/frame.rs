//! Some rows on their way through a round.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::{concat, take};
use datafusion::common::{Result, internal_err};

use super::program::Register;
use crate::relation::gathered;

/// The rows that a frame aims for.
pub const FRAME_ROWS: usize = 4096;

#[derive(Clone, Debug)]
pub enum Column {
    Codes(ScalarBuffer<u32>),
    /// So many codes for each row, one row after another.
    Paths {
        width: usize,
        codes: ScalarBuffer<u32>,
    },
    Values(ArrayRef),
    /// One value, for every row.
    Same(ArrayRef),
}

impl Column {
    pub fn take(&self, rows: &UInt32Array) -> Result<Self> {
        Ok(match self {
            Self::Codes(codes) => Self::Codes(gathered(codes, rows.values()).into()),
            Self::Paths { width, codes } => {
                let mut taken = vec![0; rows.len() * width];
                for (path, &row) in taken.chunks_exact_mut(*width).zip(rows.values()) {
                    copy_path(path, &codes[row as usize * width..]);
                }
                Self::Paths {
                    width: *width,
                    codes: taken.into(),
                }
            }
            Self::Values(values) => Self::Values(take(values, rows, None)?),
            Self::Same(_) => self.clone(),
        })
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        match self {
            Self::Codes(codes) => Self::Codes(codes.slice(rows.start, rows.len())),
            Self::Paths { width, codes } => Self::Paths {
                width: *width,
                codes: codes.slice(rows.start * width, rows.len() * width),
            },
            Self::Values(values) => Self::Values(values.slice(rows.start, rows.len())),
            Self::Same(_) => self.clone(),
        }
    }

    /// Its codes, of which values have none.
    pub fn codes(&self) -> &[u32] {
        match self {
            Self::Codes(codes) | Self::Paths { codes, .. } => codes,
            Self::Values(_) | Self::Same(_) => &[],
        }
    }

    /// Its values in `len` rows, unless it has codes.
    pub fn values(&self, len: usize) -> Result<ArrayRef> {
        match self {
            Self::Same(value) if len != 1 => {
                Ok(take(value, &UInt32Array::from_value(0, len), None)?)
            }
            Self::Values(values) | Self::Same(values) => Ok(values.clone()),
            Self::Codes(_) | Self::Paths { .. } => internal_err!("codes were taken for values"),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            // The text of views belongs to an input or to a few frames.
            Self::Values(values) if values.as_string_view_opt().is_some() => 32 * values.len(),
            Self::Values(values) => match values.data_type().primitive_width() {
                Some(width) => width * values.len(),
                None => values.to_data().get_slice_memory_size().unwrap_or(0),
            },
            _ => 4 * self.codes().len(),
        }
    }

    /// Each part comes with its number of rows. Paths are all of one width.
    fn concat(parts: &[(&Self, usize)]) -> Result<Self> {
        let codes = || {
            parts
                .iter()
                .map(|(part, _)| part.codes())
                .collect::<Vec<_>>()
                .concat()
                .into()
        };
        let is_same = |own: &ArrayRef| {
            parts
                .iter()
                .all(|(part, _)| matches!(part, Self::Same(other) if other == own))
        };
        Ok(match parts[0].0 {
            Self::Codes(_) => Self::Codes(codes()),
            Self::Paths { width, .. } => Self::Paths {
                width: *width,
                codes: codes(),
            },
            Self::Same(own) if is_same(own) => parts[0].0.clone(),
            Self::Values(_) | Self::Same(_) => {
                let arrays: Vec<ArrayRef> = parts
                    .iter()
                    .map(|(part, len)| part.values(*len))
                    .collect::<Result<_>>()?;
                Self::Values(concat(
                    &arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
                )?)
            }
        })
    }
}

/// Fills `path` from the front of `codes`. For a short one, a call of `memcpy` would take longer.
#[inline(always)]
pub fn copy_path(path: &mut [u32], codes: &[u32]) {
    match path.len() {
        1 => path[..1].copy_from_slice(&codes[..1]),
        2 => path[..2].copy_from_slice(&codes[..2]),
        3 => path[..3].copy_from_slice(&codes[..3]),
        4 => path[..4].copy_from_slice(&codes[..4]),
        len => path.copy_from_slice(&codes[..len]),
    }
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub len: usize,
    /// By register.
    columns: Vec<Option<Column>>,
}

impl Frame {
    pub fn new(len: usize, registers: usize) -> Self {
        Self {
            len,
            columns: vec![None; registers],
        }
    }

    pub fn get(&self, register: Register) -> &Column {
        self.columns[register]
            .as_ref()
            .expect("a register is written before it is read")
    }

    pub fn set(&mut self, register: Register, column: Column) {
        self.columns[register] = Some(column);
    }

    /// Some of its rows, with only these registers.
    pub fn take(&self, rows: Vec<u32>, registers: &[Register]) -> Result<Self> {
        let mut taken = Self::new(rows.len(), self.columns.len());
        let rows = UInt32Array::from(rows);
        for &register in registers {
            taken.set(register, self.get(register).take(&rows)?);
        }
        Ok(taken)
    }

    /// As [`Self::take`], for ascending `rows`. It may leave other registers.
    pub fn filter(self, rows: Vec<u32>, registers: &[Register]) -> Result<Self> {
        if rows.len() == self.len {
            Ok(self)
        } else {
            self.take(rows, registers)
        }
    }

    /// Its registers `from`, as the registers `to`.
    pub fn moved(&self, from: &[Register], to: &[Register]) -> Self {
        let mut moved = Self::new(self.len, self.columns.len());
        from.iter()
            .zip(to)
            .for_each(|(&from, &to)| moved.set(to, self.get(from).clone()));
        moved
    }

    /// Its rows in frames of at most `rows`.
    pub fn pieces(self, rows: usize) -> Vec<Self> {
        if self.len <= rows {
            return vec![self];
        }
        let piece = |start: usize| {
            let rows = start..self.len.min(start + rows);
            let columns = self
                .columns
                .iter()
                .map(|column| Some(column.as_ref()?.slice(rows.clone())));
            Self {
                len: rows.len(),
                columns: columns.collect(),
            }
        };
        (0..self.len).step_by(rows).map(piece).collect()
    }

    /// The rows of one or more frames that have the registers of the first.
    pub fn concat(mut frames: Vec<Self>) -> Result<Self> {
        if frames.len() == 1 {
            return Ok(frames.remove(0));
        }
        let mut all = Self::new(
            frames.iter().map(|frame| frame.len).sum(),
            frames[0].columns.len(),
        );
        for register in
            (0..all.columns.len()).filter(|&register| frames[0].columns[register].is_some())
        {
            let parts: Vec<_> = frames
                .iter()
                .map(|frame| (frame.get(register), frame.len))
                .collect();
            all.set(register, Column::concat(&parts)?);
        }
        Ok(all)
    }

    /// The same rows, of which few are left in small frames.
    pub fn coalesce(frames: Vec<Self>) -> Result<Vec<Self>> {
        if frames.len() <= 1 {
            return Ok(frames);
        }
        let (mut done, mut small, mut rows) = (Vec::new(), Vec::new(), 0);
        for frame in frames {
            if frame.len >= FRAME_ROWS / 8 {
                done.push(frame);
                continue;
            }
            rows += frame.len;
            small.push(frame);
            if rows >= FRAME_ROWS {
                done.push(Self::concat(std::mem::take(&mut small))?);
                rows = 0;
            }
        }
        if !small.is_empty() {
            done.push(Self::concat(small)?);
        }
        Ok(done)
    }

    pub fn bytes(&self) -> usize {
        self.columns.iter().flatten().map(Column::bytes).sum()
    }
}
