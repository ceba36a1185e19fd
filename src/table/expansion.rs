//! Cutting tuples that stand for many rows into batches.

use std::ops::Range;

use arrow::datatypes::{DataType, Schema};

/// The most rows in a batch: small dictionary keys cannot number many.
pub fn rows_per_batch(schema: &Schema, batch_size: usize) -> usize {
    let limit = |data_type: &DataType| match data_type {
        DataType::Dictionary(key, _) => 1 << (8 * key.primitive_width().unwrap_or(4).min(4) - 1),
        _ => usize::MAX,
    };
    schema
        .fields()
        .iter()
        .map(|field| limit(field.data_type()))
        .fold(batch_size.max(1), usize::min)
}

/// A position in a list of tuples, each of which stands for some rows.
#[derive(Default)]
pub struct Expansion {
    pub tuple: usize,
    /// The rows of that tuple that have been given out.
    given: u64,
}

impl Expansion {
    /// Gives up to `limit` more rows, as tuples and which of their rows.
    pub fn advance(
        &mut self,
        tuples: usize,
        mut limit: usize,
        weight: impl Fn(usize) -> u64,
        mut give: impl FnMut(usize, Range<u64>),
    ) {
        while limit > 0 && self.tuple < tuples {
            let left = weight(self.tuple) - self.given;
            let count = left.min(limit as u64);
            give(self.tuple, self.given..self.given + count);
            limit -= count as usize;
            (self.tuple, self.given) = if count == left {
                (self.tuple + 1, 0)
            } else {
                (self.tuple, self.given + count)
            };
        }
    }
}
