//! A mapping between two dictionaries that is worked out only as far as a query reaches.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::quadtree::RangeSet;
use crate::relation::Rows;
use crate::simd::BitSet;

/// The entries that a table from coordinates to codes must have. It may lack the others. Lists ascend.
#[derive(Clone, Copy)]
pub enum Entries<'a> {
    All,
    OfCodes(&'a [u32]),
    OfCoordinates(&'a [u32]),
}

/// Looks up the few values that semi-joins have left, until that has cost as much as merging the
/// dictionaries would. From then on it has the whole table.
pub struct Alignment<Table> {
    build: Box<dyn Fn(Entries) -> Table + Send + Sync>,
    /// The values in the column's dictionary and in the domain's.
    coordinates: u32,
    codes: u32,
    /// In steps of a merge.
    spent: AtomicUsize,
    whole: OnceLock<Table>,
}

impl<Table> fmt::Debug for Alignment<Table> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Alignment({} to {})", self.coordinates, self.codes)
    }
}

impl<Table: Clone> Alignment<Table> {
    pub fn new(
        coordinates: u32,
        codes: u32,
        build: impl Fn(Entries) -> Table + Send + Sync + 'static,
    ) -> Self {
        Self {
            build: Box::new(build),
            coordinates,
            codes,
            spent: AtomicUsize::new(0),
            whole: OnceLock::new(),
        }
    }

    pub(super) fn whole(&self) -> &Table {
        self.whole.get_or_init(|| (self.build)(Entries::All))
    }

    /// Whether it is best applied to the tuples that other columns let through, because the
    /// whole table has not been needed so far and `set` allows every value.
    pub(super) fn can_wait(&self, set: &RangeSet) -> bool {
        self.whole.get().is_none() && set.covers(self.codes)
    }

    /// A table that is right for the codes that are in `set` and in `live`.
    pub(super) fn onto(&self, set: &RangeSet, live: Option<&BitSet>) -> Table {
        // The code after the values is NULL's, which every table has.
        let set = set.intersect(&(0..self.codes).into());
        let in_set = set.ranges().iter().map(|range| range.len()).sum();
        if !self.spend(live.map_or(in_set, |live| live.len().min(in_set))) {
            return self.whole().clone();
        }
        let mut codes = Vec::new();
        for range in set.ranges().iter().cloned() {
            match live {
                Some(live) => live.append_range(range, &mut codes),
                None => codes.extend(range),
            }
        }
        (self.build)(Entries::OfCodes(&codes))
    }

    /// A table that is right for the coordinates in a column of `rows`.
    pub(super) fn of_column(&self, rows: &Rows, column: usize) -> Table {
        if !self.spend(rows.len()) {
            return self.whole().clone();
        }
        let all = rows.chunks.iter().flat_map(|chunk| chunk.column(column));
        let mut coordinates: Vec<u32> = all.copied().filter(|&at| at < self.coordinates).collect();
        coordinates.sort_unstable();
        coordinates.dedup();
        (self.build)(Entries::OfCoordinates(&coordinates))
    }

    /// Notes the cost of looking up so many values. Returns whether that still pays.
    fn spend(&self, values: usize) -> bool {
        /// A search for one value, and the entries that are cleared in the time of one step.
        const STEPS_PER_LOOKUP: usize = 4;
        const CLEARED_PER_STEP: usize = 64;
        let clearing = self.coordinates as usize / CLEARED_PER_STEP;
        let (cost, of_whole) = (
            STEPS_PER_LOOKUP * values + clearing + 1,
            self.coordinates.min(self.codes) as usize + clearing,
        );
        self.whole.get().is_none() && self.spent.fetch_add(cost, Relaxed) + cost <= of_whole
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_values_are_looked_up_until_the_whole_table_is_cheaper() {
        // A table is just the codes that it has.
        let alignment = Alignment::new(2000, 1000, |entries| match entries {
            Entries::All => (0..1000).collect(),
            Entries::OfCodes(some) | Entries::OfCoordinates(some) => some.to_vec(),
        });
        let mut live = BitSet::new(1000);
        (0..1000).step_by(50).for_each(|code| live.insert(code));
        let tables: Vec<Vec<u32>> = (0..100)
            .map(|_| alignment.onto(&(0..500).into(), Some(&live)))
            .collect();
        let wanted: Vec<u32> = (0..500).step_by(50).collect();
        let partial = tables.iter().take_while(|table| **table == wanted).count();
        assert!((2..25).contains(&partial), "{partial}");
        assert!(tables[partial..].iter().all(|table| table.len() == 1000));
    }
}
