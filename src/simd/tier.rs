//! Sorted rows, one after another.

use std::ops::Range;

use super::prefetch;

/// The values of one column, grouped by the columns before it, ascending in each group.
#[derive(Debug, Default)]
pub struct Tier {
    /// Where each parent's values start. A parent of the first tier is a code of the
    /// first column; otherwise it is a position in the tier before.
    pub starts: Vec<u32>,
    pub values: Vec<u32>,
}

impl Tier {
    #[inline(always)]
    pub fn span(&self, parent: usize) -> Range<usize> {
        self.starts[parent] as usize..self.starts[parent + 1] as usize
    }

    #[inline(always)]
    pub fn row(&self, parent: u32) -> &[u32] {
        &self.values[self.span(parent as usize)]
    }

    /// Asks for the rows that a loop over `keys`, now at `index`, will soon read.
    #[inline(always)]
    pub fn prefetch_row(&self, keys: &[u32], index: usize) {
        const AHEAD: usize = 4;
        let key = keys[(index + AHEAD).min(keys.len() - 1)];
        prefetch(&self.values, self.starts[key as usize] as usize);
    }
}
