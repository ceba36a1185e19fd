//! A table sorted so that the rows for some keys are a range, and those within a band a range of that.

use super::annotated::{Annotated, BandKeys};
use super::cache::IndexCache;
use super::number::{Numbers, Semiring};
use super::positions::gathered;
use crate::formula::{Factor, Tuples, Var};
use crate::runtime::{Context, Lease, Outcome};
use crate::simd::retain;

/// The key of a NULL. No other key is within `2^61` of the ends, unless it is a float's.
pub const NULL_KEY: i64 = i64::MIN;

/// How a table is to be sorted.
pub struct Sorting<'a> {
    /// The first may be looked up directly. The others are searched.
    pub keys: Vec<Var>,
    /// What the rows of equal keys ascend in.
    pub ascending: Ascending<'a>,
    /// Columns of the table to have in the index's order.
    pub bands: Vec<&'a BandKeys>,
}

#[derive(Clone, Copy)]
pub enum Ascending<'a> {
    Any,
    Var(Var),
    Band(&'a BandKeys),
}

/// Rows that are equal in all variables are one row, unless the table is known to have none.
/// Rows with NULL in the band that it ascends in are left out.
pub struct Index {
    pub vars: Vec<Var>,
    /// Where the rows of each code of the first key start. With no key, or if that is searched, all rows are one range.
    pub starts: Vec<u32>,
    /// How many keys `starts` answers: one or none.
    pub looked_up: usize,
    pub columns: Vec<Vec<u32>>,
    pub bands: Vec<Vec<i64>>,
    pub weights: Option<Vec<u64>>,
    pub annotations: Vec<Option<Numbers>>,
    _lease: Lease,
}

impl Index {
    /// `size` is the number of codes of the first key, or zero to have that searched too.
    pub fn build(
        context: &Context,
        table: &Factor<Annotated>,
        sorting: &Sorting,
        size: u32,
        semirings: &[Semiring],
        cache: &mut IndexCache,
    ) -> Outcome<Self> {
        let rows = &table.rows.rows;
        let (by_var, by_band) = match sorting.ascending {
            Ascending::Any => (None, None),
            Ascending::Var(var) => (Some(var), None),
            Ascending::Band(band) => (None, Some(band)),
        };
        let mut sorted_by: Vec<Var> = sorting.keys.iter().copied().chain(by_var).collect();
        if !rows.ordered {
            sorted_by.extend(
                table
                    .vars
                    .iter()
                    .copied()
                    .filter(|var| !sorted_by.contains(var))
                    .collect::<Vec<_>>(),
            );
        }
        let sort_columns: Vec<usize> = sorted_by
            .iter()
            .filter_map(|&var| table.column_of(var))
            .collect();
        let tier = cache.positions(
            context,
            rows.project(&sort_columns),
            sorting.keys.len(),
            by_band,
            size,
        )?;

        let tier = &tier.values;
        let annotation_bytes: usize = table
            .rows
            .annotations
            .iter()
            .flatten()
            .map(|annotation| annotation.values.bytes())
            .sum();
        let _lease = context.lease(
            rows.len() * (4 * rows.arity + 8 * sorting.bands.len() + 8)
                + annotation_bytes
                + tier.starts.len() * 4,
        )?;
        let mut starts = tier.starts.clone();
        let mut order = tier.values.clone();
        if let Some(band) = by_band.filter(|band| band.values.contains(&NULL_KEY)) {
            let is_kept = |position: u32| band.values[position as usize] != NULL_KEY;
            renumber(&mut starts, order.iter().map(|&position| is_kept(position)));
            retain(&mut order, is_kept);
        }
        let threads = context.threads_for(rows.len());
        let columns = context.map(threads, 0..rows.arity, |column| {
            Ok(gathered(&rows.column(column), &order))
        })?;
        let bands = context.map(threads, sorting.bands.iter(), |band| {
            Ok(gathered(&band.values, &order))
        })?;
        let values = context.map(threads, table.rows.annotations.iter(), |annotation| {
            Ok(annotation
                .as_ref()
                .map(|annotation| annotation.values.gather(&order)))
        })?;
        let weights = rows
            .is_weighted()
            .then(|| gathered(&rows.weights(), &order));
        let mut index = Self {
            vars: table.vars.clone(),
            starts,
            looked_up: usize::from(size > 0),
            columns,
            bands,
            weights,
            annotations: values,
            _lease,
        };
        if !rows.ordered {
            index.merge_repeats(semirings, table);
        }
        Ok(index)
    }

    pub fn len(&self) -> usize {
        self.starts[self.starts.len() - 1] as usize
    }

    pub fn column(&self, var: Var) -> &[u32] {
        &self.columns[self.vars.iter().take_while(|&&own| own != var).count()]
    }

    /// By row: whether it differs from the one before in any of `vars`.
    pub fn changes(&self, vars: &[Var]) -> Vec<bool> {
        let mut is_new = vec![false; self.len()];
        for column in vars.iter().map(|&var| self.column(var)) {
            is_new
                .iter_mut()
                .skip(1)
                .zip(column.windows(2))
                .for_each(|(is_new, pair)| *is_new |= pair[0] != pair[1]);
        }
        is_new.iter_mut().take(1).for_each(|first| *first = true);
        is_new
    }

    /// Whether a band has no NULL, and falls only at the rows that `is_new` marks.
    pub fn ascends(&self, band: usize, is_new: &[bool]) -> bool {
        let values = &self.bands[band];
        let rises = |(pair, &is_new): (&[i64], &bool)| is_new | (pair[0] <= pair[1]);
        !values.contains(&NULL_KEY) && values.windows(2).zip(is_new.iter().skip(1)).all(rises)
    }

    fn merge_repeats(&mut self, semirings: &[Semiring], table: &Factor<Annotated>) {
        let is_new = self.changes(&self.vars);
        if !is_new.contains(&false) {
            return;
        }
        let groups: Vec<u32> = is_new
            .iter()
            .scan(0, |seen: &mut u32, &is_new| {
                *seen += u32::from(is_new);
                Some(*seen - 1)
            })
            .collect();
        let firsts: Vec<u32> = (0..is_new.len() as u32)
            .filter(|&row| is_new[row as usize])
            .collect();
        renumber(&mut self.starts, is_new.into_iter());
        self.columns
            .iter_mut()
            .for_each(|column| *column = gathered(column, &firsts));
        self.bands
            .iter_mut()
            .for_each(|band| *band = gathered(band, &firsts));
        for (values, semiring) in self.annotations.iter_mut().zip(semirings) {
            let Some(values) = values else { continue };
            let mut merged = Numbers::empty(semiring.repr);
            merged.grow(firsts.len(), semiring.fold);
            merged.fold_in(&groups, values, semiring.fold);
            *values = merged;
        }
        if !table.semantics.is_set() {
            let mut merged = vec![0u64; firsts.len()];
            for (row, &group) in groups.iter().enumerate() {
                let sum = &mut merged[group as usize];
                *sum = sum.saturating_add(self.weights.as_ref().map_or(1, |weights| weights[row]));
            }
            self.weights = Some(merged);
        }
    }
}

/// Makes ascending positions count only the rows that are kept.
fn renumber(starts: &mut [u32], mut is_kept: impl Iterator<Item = bool>) {
    let (mut read, mut kept) = (0, 0);
    for start in starts {
        kept += is_kept
            .by_ref()
            .take((*start - read) as usize)
            .filter(|&is_kept| is_kept)
            .count() as u32;
        read = std::mem::replace(start, kept);
    }
}
