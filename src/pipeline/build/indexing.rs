//! Choosing how a table is sorted, so that its order answers as many conditions as it can.

use std::sync::Arc;

use itertools::Itertools;

use super::{Assembly, Builder, Pending};
use crate::formula::{Condition, Factor, Var};
use crate::pipeline::band::{Bands, Best, Inequality};
use crate::pipeline::boxes::Boxes;
use crate::pipeline::filter::CodeTest;
use crate::pipeline::probe::Probe;
use crate::pipeline::ranges::{End, Key, Limit};
use crate::quadtree::Comparison;
use crate::relation::{Annotated, Ascending, BandKeys, Index, NULL_KEY, Sorting};
use crate::runtime::Outcome;

/// Filling the entries of so many codes takes about as long as the searches for one row.
const CODES_PER_ROW: usize = 64;

impl Builder<'_> {
    /// Indexes a table by the variables that are bound, or by `scanned_by`. The conditions that
    /// its order can answer are taken from `pending`.
    pub(super) fn probe(
        &mut self,
        number: usize,
        scanned_by: Option<Var>,
        pending: &mut Pending,
    ) -> Outcome<Probe> {
        let (table, bands) = (self.feed.tables[number], pending.bands);
        let keys: Vec<Var> = self
            .bound
            .iter()
            .copied()
            .filter(|var| table.vars.contains(var))
            .chain(scanned_by)
            .collect();
        let narrowest = self.narrowest(number, &[], pending);
        let comparison = |test: &CodeTest| self.ordering(test, table);
        let ascending = match (narrowest, pending.tests.iter().find_map(comparison)) {
            (Some(column), _) => Ascending::Band(&bands.columns[column].keys),
            (None, Some((var, ..))) => Ascending::Var(var),
            (None, None) => self
                .by_rank(number, bands)
                .filter(|_| !self.bound.is_empty())
                .map_or(Ascending::Any, Ascending::Band),
        };
        let mut limits = Vec::new();
        pending
            .tests
            .retain(|test| match (comparison(test), ascending) {
                (Some((var, end, other, slack)), Ascending::Var(sorted)) if var == sorted => {
                    limits.push(Limit {
                        own: Key::Code(var),
                        end,
                        other: Key::Code(other),
                        slack,
                    });
                    false
                }
                _ => true,
            });

        let Assembly {
            context,
            sizes,
            semirings,
            ..
        } = *self.assembly;
        let sorting = Sorting {
            keys: keys.clone(),
            ascending,
            bands: self.band_columns(number),
        };
        // Where few rows are left of large tables, an array by code would cost more than all else.
        let most_rows = self
            .feed
            .tables
            .iter()
            .map(|own| own.rows.rows.len())
            .max()
            .unwrap_or(0);
        let pays = |&size: &u32| {
            size as usize <= CODES_PER_ROW * most_rows
                || scanned_by.is_some()
                || bands.best.is_some()
        };
        let size = keys
            .first()
            .map(|&var| sizes[var])
            .filter(pays)
            .unwrap_or(0);
        let index = Arc::new(Index::build(
            context, table, &sorting, size, semirings, self.cache,
        )?);
        self.indexes[number] = Some(Arc::clone(&index));

        // Another column may ascend too, as `t + 60` does with `t`.
        let boundaries = std::cell::LazyCell::new(|| index.changes(&keys));
        let taken = self.take_limits(number, pending, |column, limit| {
            let ascends = narrowest == Some(column)
                || matches!(limit.own, Key::Band(_, _, band) if index.ascends(band, &boundaries));
            limits.extend(ascends.then_some(limit));
            ascends
        });
        let boxes = match self.narrowest(number, &taken, pending) {
            Some(second) => self.boxes(second, &boundaries, &taken, pending)?,
            None => None,
        };
        drop(boundaries);
        let mut probe = Probe::new(context, index, keys, limits)?;
        probe.boxes = boxes;
        Ok(probe)
    }

    /// An inequality with a table that is indexed: as the column of `table`, the end that it limits, and the other column.
    fn facing(&self, table: usize, bands: &Bands, own: &Inequality) -> Option<(usize, End, usize)> {
        match bands.tables_of(own) {
            [low, high] if low == table && self.indexes[high].is_some() => {
                Some((own.low, End::Upper, own.high))
            }
            [low, high] if high == table && self.indexes[low].is_some() => {
                Some((own.high, End::Lower, own.low))
            }
            _ => None,
        }
    }

    /// The column of a table whose pending inequalities leave the fewest rows of those that the `taken` ones
    /// leave, alone and with one more column. Of an interval, each end leaves half, and both hardly any.
    fn narrowest(&self, table: usize, taken: &[Inequality], pending: &Pending) -> Option<usize> {
        let column_of = |own: &Inequality| Some(self.facing(table, pending.bands, own)?.0);
        let columns: Vec<usize> = pending
            .inequalities
            .iter()
            .filter_map(column_of)
            .unique()
            .collect();
        let share = |pair: [usize; 2]| {
            let on_them = pending
                .inequalities
                .iter()
                .filter(|own| column_of(own).is_some_and(|own| pair.contains(&own)));
            pending
                .bands
                .share(&on_them.chain(taken).copied().collect::<Vec<_>>())
        };
        let price = |&column: &usize| {
            let with_another = columns
                .iter()
                .filter(|_| columns.len() > 2)
                .map(|&other| share([column, other]));
            (
                share([column; 2]) * with_another.fold(1.0, f64::min),
                column,
            )
        };
        Some(
            columns
                .iter()
                .map(price)
                .min_by(|a, b| a.0.total_cmp(&b.0))?
                .1,
        )
    }

    /// The column that ranks the rows of a table within a partition, unless sorting by it would lose a NULL.
    fn by_rank<'b>(&self, table: usize, bands: &'b Bands) -> Option<&'b BandKeys> {
        let Some(Best::OfEach { column, .. }) = bands.best else {
            return None;
        };
        let column = &bands.columns[column];
        (column.table == table && !column.keys.values.contains(&NULL_KEY)).then_some(&column.keys)
    }

    /// Offers each pending inequality on a table to `take`, as its column and a limit. Returns those that it took.
    fn take_limits(
        &self,
        table: usize,
        pending: &mut Pending,
        mut take: impl FnMut(usize, Limit) -> bool,
    ) -> Vec<Inequality> {
        let bands = pending.bands;
        let mut offer = |inequality: &Inequality| {
            let (column, end, other) = self.facing(table, bands, inequality)?;
            let limit = Limit {
                own: self.key(bands, column)?,
                end,
                other: self.key(bands, other)?,
                slack: inequality.slack,
            };
            Some(take(column, limit))
        };
        pending
            .inequalities
            .extract_if(.., |own| offer(own) == Some(true))
            .collect()
    }

    /// Boxes for the inequalities on a `second` column, if the ranges that the `first` ones leave are long.
    /// `is_new` marks the first row of each key.
    fn boxes(
        &self,
        second: usize,
        is_new: &[bool],
        first: &[Inequality],
        pending: &mut Pending,
    ) -> Outcome<Option<Boxes>> {
        /// Testing this many rows costs about as much as finding a box, and as building one row's part of them.
        const LONG: f64 = 64.0;
        let bands = pending.bands;
        let (table, Some(Key::Band(_, index, band))) =
            (bands.columns[second].table, self.key(bands, second))
        else {
            return Ok(None);
        };
        let runs = || is_new.chunk_by(|_, &is_new| !is_new).map(<[bool]>::len);
        let rows = index.len().max(1) as f64;
        let range = bands.share(first) * runs().map(|run| (run * run) as f64).sum::<f64>() / rows;
        let others = first
            .iter()
            .flat_map(|own| bands.tables_of(own))
            .filter(|&other| other != table);
        let tuples = others
            .map(|other| self.feed.tables[other].rows.rows.len())
            .max()
            .unwrap_or(0);
        if range < LONG || range * (tuples as f64) < LONG * rows {
            return Ok(None);
        }
        let mut boxes = Boxes::new(
            self.assembly.context,
            &index,
            band,
            runs().max().unwrap_or(0),
        )?;
        if let Some(boxes) = &mut boxes {
            self.take_limits(table, pending, |_, limit| boxes.add(limit));
        }
        Ok(boxes)
    }

    /// A test that orders a new variable of `table` and a bound one: those two, the end that it
    /// limits, and the slack.
    fn ordering(&self, test: &CodeTest, table: &Factor<Annotated>) -> Option<(Var, End, Var, i64)> {
        let Condition::Compare(a, comparison, b) = *test else {
            return None;
        };
        let (own, comparison, other) = if self.bound.contains(&a) {
            (b, comparison.swapped(), a)
        } else {
            (a, comparison, b)
        };
        let (end, slack) = match comparison {
            Comparison::Less => (End::Upper, -1),
            Comparison::LessOrEqual => (End::Upper, 0),
            Comparison::GreaterOrEqual => (End::Lower, 0),
            Comparison::Greater => (End::Lower, -1),
            Comparison::Equal | Comparison::NotEqual => return None,
        };
        (table.vars.contains(&own) && !self.bound.contains(&own) && self.bound.contains(&other))
            .then_some((own, end, other, slack))
    }
}
