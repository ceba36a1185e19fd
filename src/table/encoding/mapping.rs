//! Reconciling columns that were encoded apart.

use std::sync::Arc;

use arrow::array::Array;
use datafusion::common::Result;

use super::Values;
use super::values::seek_bytes;
use crate::engine::{CodeTable, Mapping};

impl Values {
    /// The values that are in any of `parts`, which are all of one kind.
    pub fn union(parts: &[&Self]) -> Result<Self> {
        // The stable sort finds the sorted runs and merges them.
        if matches!(parts.first(), Some(Self::Bytes(_))) {
            let keys = parts.iter().filter_map(|part| {
                if let Self::Bytes(keys) = part {
                    Some(keys)
                } else {
                    None
                }
            });
            let mut keys: Vec<&[u8]> = keys.flat_map(|keys| keys.iter().flatten()).collect();
            keys.sort();
            keys.dedup();
            return Self::of_bytes(&keys);
        }
        let mut words = parts
            .iter()
            .map(|part| part.to_words())
            .collect::<Vec<_>>()
            .concat();
        words.sort();
        words.dedup();
        Self::of_words(&words)
    }

    /// The mapping to `domain`, if it needs no table.
    pub fn shift_to(&self, domain: &Self, has_nulls: bool) -> Option<u32> {
        if std::ptr::eq(self, domain) {
            return Some(0);
        }
        let (
            Self::Span { first, len },
            Self::Span {
                first: start,
                len: size,
            },
        ) = (self, domain)
        else {
            return None;
        };
        let shift = u32::try_from(first.checked_sub(*start)?).ok()?;
        let end = shift.checked_add(*len)?;
        (end == *size || (end < *size && !has_nulls)).then_some(shift)
    }

    /// How this column's coordinates become the codes of `domain`.
    pub fn map_to(&self, domain: &Self, has_nulls: bool) -> Mapping {
        if let Some(shift) = self.shift_to(domain, has_nulls) {
            return Mapping::Shift(shift);
        }
        let mut table = CodeTable::new(self.len() as usize + 1);
        let mut push = |ours: usize, theirs: usize| table.push(ours as u32, theirs as u32);
        if self.len() <= domain.len() {
            common_values(self, domain, push);
        } else {
            common_values(domain, self, |theirs, ours| push(ours, theirs));
        }
        table.push(self.len(), domain.len());
        Mapping::Table(Arc::new(table))
    }
}

/// Gives the two positions of each value that both hold, in order, at about the cost of the `short` one.
fn common_values(short: &Values, long: &Values, mut visit: impl FnMut(usize, usize)) {
    match (short, long) {
        (Values::Bytes(short), Values::Bytes(long)) => {
            let mut position = 0;
            for (index, key) in short.iter().flatten().enumerate() {
                position = seek_bytes(long, position, key);
                if position < long.len() && long.value(position) == key {
                    visit(index, position);
                    position += 1;
                }
            }
        }
        (_, Values::Span { first, len }) => {
            let offsets = short
                .to_words()
                .into_iter()
                .map(|word| word.wrapping_sub(*first))
                .enumerate();
            offsets
                .filter(|(_, offset)| *offset < u64::from(*len))
                .for_each(|(index, offset)| visit(index, offset as usize));
        }
        (_, Values::Words(packed)) => packed.find_all(&short.to_words(), visit),
        // The columns of a domain are all of one kind.
        (_, Values::Bytes(_)) => {}
    }
}
