//! Reconciling columns that were encoded apart.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::Array;
use datafusion::common::Result;

use super::Values;
use super::values::seek_bytes;
use crate::engine::{Alignment, CodeTable, Entries, Mapping};
use crate::runtime::Context;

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
        Mapping::Table(Arc::new(self.table_to(domain, Entries::All, None)))
    }

    pub fn lies_within(&self, other: &Self) -> bool {
        !matches!(self.map_to(other, false), Mapping::Table(table) if table.is_partial())
    }

    /// As [`Self::map_to`], for a query that may need only a few of the values.
    pub fn align_with(
        self: &Arc<Self>,
        domain: &Arc<Self>,
        has_nulls: bool,
        context: &Context,
    ) -> Mapping {
        if let Some(shift) = self.shift_to(domain, has_nulls) {
            return Mapping::Shift(shift);
        }
        let (own, domain, context) = (Arc::clone(self), Arc::clone(domain), context.clone());
        Mapping::Lazy(Arc::new(Alignment::new(
            own.len(),
            domain.len(),
            move |entries| Mapping::Table(Arc::new(own.table_to(&domain, entries, Some(&context)))),
        )))
    }

    /// With a `context`, its threads share the work.
    fn table_to(&self, domain: &Self, entries: Entries, context: Option<&Context>) -> CodeTable {
        const PIECE: usize = 1 << 13;
        let (is_ours, positions) = match entries {
            Entries::All => (self.len() <= domain.len(), None),
            Entries::OfCoordinates(coordinates) => (true, Some(coordinates)),
            Entries::OfCodes(codes) => (false, Some(codes)),
        };
        let search = match is_ours {
            true => Search::new(self, positions, domain),
            false => Search::new(domain, positions, self),
        };
        let mut table = CodeTable::new(self.len() as usize + 1);
        let mut push = |from: u32, to: u32| match is_ours {
            true => table.push(from, to),
            false => table.push(to, from),
        };
        // Finding a value takes about twice as long as the pass over a tuple.
        let threads = context.map_or(1, |context| context.threads_for(2 * search.len));
        let piece = |start: usize| {
            let mut found = Vec::new();
            search.run(start..search.len.min(start + PIECE), |from, to| {
                found.push((from, to))
            });
            Ok(found)
        };
        let in_pieces = context
            .filter(|_| threads > 1)
            .map(|context| context.map(threads, (0..search.len).step_by(PIECE), piece));
        match in_pieces {
            Some(Ok(found)) => (found.into_iter().flatten()).for_each(|(from, to)| push(from, to)),
            // Even a cancelled query gets a right table.
            _ => search.run(0..search.len, push),
        }
        table.push(self.len(), domain.len());
        table
    }
}

/// A search for the values of one dictionary in another, at about the cost of the values sought.
struct Search<'a> {
    from: &'a Values,
    /// The ascending positions of those values, unless it is all of them.
    positions: Option<&'a [u32]>,
    len: usize,
    /// The values, unless they are bytes.
    words: Vec<u64>,
    to: &'a Values,
}

impl<'a> Search<'a> {
    fn new(from: &'a Values, positions: Option<&'a [u32]>, to: &'a Values) -> Self {
        let words = match (from, positions) {
            (Values::Span { first, .. }, Some(positions)) => {
                positions.iter().map(|&at| first + u64::from(at)).collect()
            }
            (Values::Words(words), Some(positions)) => {
                positions.iter().map(|&at| words.get(at as usize)).collect()
            }
            _ => from.to_words(),
        };
        Self {
            from,
            positions,
            len: positions.map_or(from.len() as usize, <[u32]>::len),
            words,
            to,
        }
    }

    /// Gives the two positions of each value that is found, in order, for a `part` of those sought.
    fn run(&self, part: Range<usize>, mut visit: impl FnMut(u32, u32)) {
        let position = |index: usize| self.positions.map_or(index as u32, |all| all[index]);
        match (self.from, self.to) {
            (Values::Bytes(from), Values::Bytes(to)) => {
                let mut next = 0;
                for own in part.map(position) {
                    let key = from.value(own as usize);
                    next = seek_bytes(to, next, key);
                    if next < to.len() && to.value(next) == key {
                        visit(own, next as u32);
                        next += 1;
                    }
                }
            }
            // The columns of a domain are all of one kind.
            (Values::Bytes(_), _) | (_, Values::Bytes(_)) => {}
            (_, Values::Span { first, len }) => {
                for index in part {
                    let offset = self.words[index].wrapping_sub(*first);
                    if offset < u64::from(*len) {
                        visit(position(index), offset as u32);
                    }
                }
            }
            (_, Values::Words(to)) => to.find_all(&self.words[part.clone()], |index, at| {
                visit(position(part.start + index), at as u32)
            }),
        }
    }
}
