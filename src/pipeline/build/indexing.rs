//! Choosing how a table is sorted, so that its order answers as many conditions as it can.

use std::sync::Arc;

use super::{Assembly, Builder, Pending};
use crate::formula::{Condition, Factor, Var};
use crate::pipeline::band::Inequality;
use crate::pipeline::filter::CodeTest;
use crate::pipeline::probe::{End, Key, Limit, Probe};
use crate::quadtree::Comparison;
use crate::relation::{Annotated, Ascending, Index, NULL_KEY, Sorting};
use crate::runtime::Outcome;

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
        // An inequality as this table's column, the end that it limits, and the other column.
        let facing = |own: &Inequality| match bands.tables_of(own) {
            [low, high] if low == number && self.indexes[high].is_some() => {
                Some((own.low, End::Upper, own.high))
            }
            [low, high] if high == number && self.indexes[low].is_some() => {
                Some((own.high, End::Lower, own.low))
            }
            _ => None,
        };
        let share_of = |column: usize| {
            let on_it = pending
                .inequalities
                .iter()
                .filter(|own| facing(own).is_some_and(|(own, ..)| own == column));
            bands.share(&on_it.copied().collect::<Vec<_>>())
        };
        let faced: Vec<_> = pending.inequalities.iter().map(facing).collect();
        let narrowest = faced
            .iter()
            .flatten()
            .map(|(column, ..)| (share_of(*column), *column))
            .min_by(|a, b| a.0.total_cmp(&b.0));
        let comparison = |test: &CodeTest| self.ordering(test, table);
        let ascending = match (narrowest, pending.tests.iter().find_map(comparison)) {
            (Some((_, column)), _) => Ascending::Band(&bands.columns[column].keys),
            (None, Some((var, ..))) => Ascending::Var(var),
            (None, None) => Ascending::Any,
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
        let index = Arc::new(Index::build(
            context,
            table,
            &sorting,
            keys.first().map_or(0, |&var| sizes[var]),
            semirings,
            self.cache,
        )?);
        self.indexes[number] = Some(Arc::clone(&index));

        // Another column may ascend too, as `t + 60` does with `t`.
        let boundaries = std::cell::LazyCell::new(|| index.changes(&keys));
        let ascends = |column: usize, key: &Key| {
            let Key::Band(_, _, band) = key else {
                return false;
            };
            let (values, is_sorted) = (
                &index.bands[*band],
                narrowest.is_some_and(|(_, sorted)| sorted == column),
            );
            let rises = |(pair, &is_new): (&[i64], &bool)| is_new | (pair[0] <= pair[1]);
            is_sorted
                || (!values.contains(&NULL_KEY)
                    && values.windows(2).zip(boundaries.iter().skip(1)).all(rises))
        };
        let mut faced = faced.into_iter();
        pending.inequalities.retain(|inequality| {
            let Some((column, end, other)) = faced.next().flatten() else {
                return true;
            };
            let sides = self
                .key(bands, column)
                .filter(|own| ascends(column, own))
                .zip(self.key(bands, other));
            let is_taken = sides.is_some();
            limits.extend(sides.map(|(own, other)| Limit {
                own,
                end,
                other,
                slack: inequality.slack,
            }));
            !is_taken
        });
        drop(boundaries);
        Probe::new(context, index, keys, limits)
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
