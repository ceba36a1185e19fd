//! Putting a pipeline together: an index for each table, and each condition at the first place
//! where its columns are there.

mod indexing;
mod ranking;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::band::{Bands, Inequality};
use super::cursor::{Pairing, Pipeline, Supply, Totals, Visit};
use super::fallible::{FirstTry, SecondTry};
use super::filter::{CodeTest, Filter, Predicate, WithinBand};
use super::lookup::Exists;
use super::probe::Probe;
use super::ranges::Key;
use crate::formula::{ExprId, Factor, Sign, Var, VarSet};
use crate::relation::{
    Annotated, BandKeys, Expressions, FRAME_ROWS, Index, IndexCache, Numbers, Semiring, Slot,
    gathered,
};
use crate::runtime::{Context, Outcome};
use crate::search::Program;

/// A table that a tuple must have a row in, or must not.
pub struct BoundLookup {
    /// Its number among the tables.
    pub table: usize,
    pub sign: Sign,
    /// What a row must pass, together with the tuple.
    pub tests: Vec<CodeTest>,
    pub bands: Bands,
}

/// Where a pipeline's first tuples come from.
pub enum Start {
    /// A search, which lists these variables.
    Search(Arc<Program>, Vec<Var>),
    /// The first table to be visited, in the order of a lead variable if there is one.
    Scan(Option<Var>),
}

/// The parts of a pipeline.
pub struct Feed<'a> {
    pub start: Start,
    /// All tables, and the numbers of those to be joined, in that order.
    pub tables: &'a [&'a Factor<Annotated>],
    pub visits: Vec<usize>,
    pub tests: Vec<CodeTest>,
    pub bands: &'a Bands,
    pub lookups: &'a [BoundLookup],
    /// The variables that a finished tuple must have.
    pub output: VarSet,
}

#[derive(Clone, Copy)]
pub struct Assembly<'a> {
    pub context: &'a Context,
    pub expressions: &'a Expressions,
    /// By variable: its number of codes.
    pub sizes: &'a [u32],
    /// By annotation.
    pub semirings: &'a [Semiring],
}

/// What must hold and has no place yet.
struct Pending<'a> {
    tests: Vec<CodeTest>,
    bands: &'a Bands,
    inequalities: Vec<Inequality>,
    predicates: Vec<ExprId>,
}

impl<'a> Pending<'a> {
    fn new(tests: Vec<CodeTest>, bands: &'a Bands) -> Self {
        Self {
            tests,
            bands,
            inequalities: bands.inequalities.clone(),
            predicates: bands.predicates.clone(),
        }
    }
}

/// A pipeline in the making.
struct Builder<'a> {
    assembly: &'a Assembly<'a>,
    feed: &'a Feed<'a>,
    cache: &'a mut IndexCache,
    /// The variables that are there so far, in the order in which they came.
    bound: Vec<Var>,
    /// By table, once it has been indexed.
    indexes: Vec<Option<Arc<Index>>>,
}

impl Assembly<'_> {
    pub fn pipeline(&self, feed: &Feed, cache: &mut IndexCache) -> Outcome<Pipeline> {
        let (bound, lead) = match &feed.start {
            Start::Search(_, vars) => (vars.clone(), None),
            Start::Scan(lead) => (Vec::new(), *lead),
        };
        let indexes = vec![None; feed.tables.len()];
        let mut builder = Builder {
            assembly: self,
            feed,
            cache,
            bound,
            indexes,
        };
        let (mut pending, mut lookups) = (
            Pending::new(feed.tests.clone(), feed.bands),
            feed.lookups.iter().collect(),
        );
        let mut fallible = Vec::new();
        let mut visits = Vec::<Visit>::new();
        let is_scan = matches!(feed.start, Start::Scan(_));
        let mut filters = if is_scan {
            Vec::new()
        } else {
            builder.place(&mut pending, &mut lookups, &mut fallible)?
        };
        for &table in &feed.visits {
            let first_key = lead.or(feed.tables[table]
                .vars
                .first()
                .copied()
                .filter(|_| !feed.tables[table].rows.rows.ordered));
            let probe = builder.probe(
                table,
                first_key.filter(|_| is_scan && visits.is_empty()),
                &mut pending,
            )?;
            let added: Vec<Var> = feed.tables[table]
                .vars
                .iter()
                .copied()
                .filter(|var| !builder.bound.contains(var))
                .collect();
            builder.bound.extend(&added);
            let filters = builder.place(&mut pending, &mut lookups, &mut fallible)?;
            visits.push(Visit {
                probe,
                pairing: Pairing::Expand,
                row: builder.row_slot(table),
                carried: Vec::new(),
                added,
                filters,
            });
        }
        let second_try = (!fallible.is_empty()).then(|| Box::new(SecondTry(fallible)) as _);
        visits
            .last_mut()
            .map_or(&mut filters, |last| &mut last.filters)
            .extend(second_try);

        let source = match &feed.start {
            Start::Search(program, vars) => Supply::Search(Arc::clone(program), vars.clone()),
            Start::Scan(_) => Supply::Rows(
                morsels(&visits[0].probe.index, lead, self.context.threads),
                AtomicUsize::new(0),
            ),
        };
        let mut pipeline = Pipeline {
            source,
            filters,
            visits,
            slots: builder.row_slot(feed.tables.len()),
            first_frame: FRAME_ROWS,
        };
        if let Some(best) = &feed.bands.best {
            builder.rank(best, &mut pipeline)?;
        }
        self.keep_what_is_read(&mut pipeline.visits, feed.output, usize::from(is_scan));
        Ok(pipeline)
    }

    /// Has each visit pass on only the slots that are read later. One from `first` on whose rows
    /// nothing reads takes their totals instead.
    fn keep_what_is_read(&self, visits: &mut [Visit], output: VarSet, first: usize) {
        let (mut read, mut shares): (Vec<Slot>, Vec<Slot>) = (output.iter().collect(), Vec::new());
        let mut passed_on = Vec::new();
        for (position, visit) in visits.iter_mut().enumerate().rev() {
            read.extend(visit.filters.iter().flat_map(|filter| filter.reads()));
            let has_rows = !visit.added.is_empty();
            visit.added.retain(|var| read.contains(var));
            if position >= first && has_rows && visit.added.is_empty() && !read.contains(&visit.row)
            {
                visit.pairing = self
                    .totals_of(&visit.probe)
                    .map_or(Pairing::Expand, Pairing::Total);
            }
            read.retain(|slot| *slot != visit.row && !visit.added.contains(slot));
            read.sort_unstable();
            read.dedup();
            passed_on.push(read.clone());
            read.extend(visit.probe.reads().filter(|_| position >= first));
        }
        for (visit, mut carried) in visits.iter_mut().zip(passed_on.into_iter().rev()) {
            carried.extend(
                shares
                    .iter()
                    .filter(|slot| !carried.contains(slot))
                    .collect::<Vec<_>>(),
            );
            visit.carried = carried;
            shares.extend(Some(visit.row).filter(|_| visit.has_share()));
            shares.extend(
                Some(visit.row + 1).filter(|_| matches!(visit.pairing, Pairing::Total(..))),
            );
        }
    }

    /// `None` if a sum of weights would overflow, or memory is short.
    fn totals_of(&self, probe: &Probe) -> Option<Totals> {
        let Index {
            weights,
            annotations,
            ..
        } = &*probe.index;
        let order = probe.boxes.as_ref().map(|boxes| &boxes.rows[..]);
        let own_bytes: usize = annotations
            .iter()
            .flatten()
            .map(|values| 2 * values.bytes())
            .sum();
        let own_bytes = own_bytes + 8 * weights.as_ref().map_or(0, Vec::len);
        let copies = order.map_or(1, |rows| rows.len() / probe.index.len().max(1));
        let _lease = self.context.lease(own_bytes * copies).ok()?;
        let mut sums = None;
        if let Some(weights) = weights {
            let ordered = order.map(|rows| gathered(weights, rows));
            let sums = sums.insert(vec![0u64]);
            for &weight in ordered.as_ref().unwrap_or(weights) {
                sums.push(sums[sums.len() - 1].checked_add(weight)?);
            }
        }
        let for_ranges = |(values, &semiring): (&Option<Numbers>, &Semiring)| {
            let values = values.as_ref()?;
            let ordered = order.map(|rows| values.gather(rows));
            Some(ordered.as_ref().unwrap_or(values).for_ranges(semiring))
        };
        let annotations = annotations
            .iter()
            .zip(self.semirings)
            .map(for_ranges)
            .collect();
        Some(Totals {
            sums,
            annotations,
            _lease,
        })
    }
}

/// Ranges of an index's rows. With a `lead`, which it is sorted by, each has all rows of its values.
fn morsels(index: &Index, lead: Option<Var>, threads: usize) -> Vec<std::ops::Range<u32>> {
    const MORSELS_PER_THREAD: usize = 64;
    let (len, mut morsels) = (index.len() as u32, Vec::new());
    let (width, mut start) = ((len / (threads * MORSELS_PER_THREAD) as u32).max(256), 0);
    while start < len {
        let last = len.min(start.saturating_add(width)) - 1;
        let end = lead.map_or(last + 1, |lead| {
            index.starts[index.column(lead)[last as usize] as usize + 1]
        });
        morsels.push(std::mem::replace(&mut start, end)..end);
    }
    morsels
}

impl<'a> Builder<'a> {
    fn row_slot(&self, table: usize) -> Slot {
        self.assembly.sizes.len() + 2 * table
    }

    /// The band columns of a table, of all conditions.
    fn band_columns(&self, table: usize) -> Vec<&'a BandKeys> {
        let all = std::iter::once(self.feed.bands)
            .chain(self.feed.lookups.iter().map(|lookups| &lookups.bands));
        all.flat_map(|bands| &bands.columns)
            .filter(|column| column.table == table)
            .map(|column| &column.keys)
            .collect()
    }

    /// A band column, if its table has been indexed.
    fn key(&self, bands: &Bands, column: usize) -> Option<Key> {
        let (table, keys) = (bands.columns[column].table, &bands.columns[column].keys);
        let position = self
            .band_columns(table)
            .into_iter()
            .position(|own| Arc::ptr_eq(own, keys))?;
        Some(Key::Band(
            self.row_slot(table),
            self.indexes[table].clone()?,
            position,
        ))
    }

    /// Takes from `pending` the tests and inequalities that `vars` and the indexed tables allow.
    fn native_filters(&self, pending: &mut Pending, vars: VarSet) -> Vec<Box<dyn Filter>> {
        let mut filters: Vec<Box<dyn Filter>> = Vec::new();
        pending.inequalities.retain(|own| {
            let Some((low, high)) = self
                .key(pending.bands, own.low)
                .zip(self.key(pending.bands, own.high))
            else {
                return true;
            };
            filters.extend((!own.is_implied).then(|| {
                Box::new(WithinBand {
                    low,
                    high,
                    slack: own.slack,
                }) as _
            }));
            false
        });
        filters.extend(
            pending
                .tests
                .extract_if(.., |test| VarSet::of(&test.reads()).within(vars))
                .map(|test| Box::new(test) as _),
        );
        filters
    }

    fn predicate(&self, expr: ExprId) -> Predicate {
        Predicate {
            expressions: self.assembly.expressions.clone(),
            expr,
        }
    }

    /// The filters that can be applied now. Those that can fail are also added to `fallible`.
    fn place(
        &mut self,
        pending: &mut Pending,
        lookups: &mut Vec<&BoundLookup>,
        fallible: &mut Vec<FirstTry>,
    ) -> Outcome<Vec<Box<dyn Filter>>> {
        let (bound, expressions) = (VarSet::of(&self.bound), self.assembly.expressions);
        let mut filters = self.native_filters(pending, bound);
        let mut first_try = |filter: FirstTry| {
            fallible.push(filter.clone());
            Box::new(filter)
        };
        for expr in pending
            .predicates
            .extract_if(.., |expr| expressions.vars(*expr).within(bound))
        {
            filters.push(first_try(FirstTry::new(self.predicate(expr))));
        }
        let joined = self.feed.visits.iter().fold(bound, |vars, &table| {
            vars | self.feed.tables[table].var_set()
        });
        let is_ready =
            |own: &mut &BoundLookup| {
                let tested = own.tests.iter().flat_map(Filter::reads).chain(
                    own.bands
                        .predicates
                        .iter()
                        .flat_map(|&expr| expressions.vars(expr).iter()),
                );
                let vars: VarSet = tested
                    .chain(self.feed.tables[own.table].vars.iter().copied())
                    .collect();
                // One with a predicate costs much for each tuple, so it waits for the whole join.
                let is_whole = own.bands.predicates.is_empty()
                    || self
                        .feed
                        .visits
                        .iter()
                        .all(|&table| self.indexes[table].is_some());
                is_whole
                    && (vars & joined).within(bound)
                    && own.bands.columns.iter().all(|column| {
                        column.table == own.table || self.indexes[column.table].is_some()
                    })
            };
        for ready in lookups.extract_if(.., is_ready).collect::<Vec<_>>() {
            let exists = self.exists(ready)?;
            filters.push(match ready.bands.predicates.is_empty() {
                true => Box::new(exists),
                false => first_try(FirstTry::new(exists)),
            });
        }
        Ok(filters)
    }

    fn exists(&mut self, lookups: &BoundLookup) -> Outcome<Exists> {
        let (bound, table) = (VarSet::of(&self.bound), self.feed.tables[lookups.table]);
        let mut pending = Pending::new(lookups.tests.clone(), &lookups.bands);
        let gates = self.native_filters(&mut pending, bound);
        let probe = self.probe(lookups.table, None, &mut pending)?;
        let mut filters = self.native_filters(&mut pending, bound | table.var_set());
        filters.extend(
            pending
                .predicates
                .into_iter()
                .map(|expr| Box::new(self.predicate(expr)) as _),
        );
        let own = (table.var_set() - bound).iter().collect();
        Ok(Exists {
            context: self.assembly.context.clone(),
            sign: lookups.sign,
            gates,
            probe,
            row: self.row_slot(lookups.table),
            own,
            filters,
        })
    }
}
