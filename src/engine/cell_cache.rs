//! What is kept while a cell is worked on, so that nothing is decoded, solved or sorted twice.

use super::Engine;
use super::cell::Cell;
use super::source::Source;
use crate::formula::{Block, Clause, Orders, Relation, Semantics, Var};
use crate::quadtree::{RangeSet, Region};
use crate::relation::{IndexCache, Rows, Selection};
use crate::runtime::Outcome;

/// An inner block without the names of its variables, the ranges that it is wanted in, and how.
type Subquery = (Block<RangeSet>, Vec<RangeSet>, Semantics);

/// Shared by a block and all blocks within it.
pub struct CellCache {
    pub tries: IndexCache,
    /// By input: the region that each atom over it reads.
    wanted: Vec<Vec<Region>>,
    loads: Vec<(usize, Selection, Rows)>,
    /// The inner blocks that occur more than once, as the uses of one CTE do.
    repeated: Vec<Block<RangeSet>>,
    solved: Vec<(Subquery, Rows)>,
}

impl CellCache {
    pub fn new(engine: &Engine, block: &Block<RangeSet>, cell: &Cell) -> Self {
        let inner: Vec<_> = block.all_blocks()[1..]
            .iter()
            .map(|inner| anonymous(inner).0)
            .collect();
        let repeated = inner
            .iter()
            .filter(|own| inner.iter().filter(|other| other == own).count() > 1)
            .cloned()
            .collect();
        let wanted = vec![Vec::new(); engine.sources.len()];
        let tries = engine
            .step_cache
            .as_ref()
            .map(|step_cache| step_cache.tries())
            .unwrap_or_default();
        let mut kept = Self {
            tries,
            wanted,
            loads: Vec::new(),
            repeated,
            solved: Vec::new(),
        };
        kept.note_regions(engine, block, cell);
        kept
    }

    /// Lets go of the tuples, now that all have been loaded.
    pub fn into_tries(self) -> IndexCache {
        self.tries
    }

    /// Lets go of everything.
    pub fn clear(&mut self) {
        (self.tries, self.loads, self.solved) = Default::default();
    }

    fn note_regions(&mut self, engine: &Engine, block: &Block<RangeSet>, cell: &Cell) {
        let (cell, orders) = (cell.narrowed(block), Orders::of(block));
        for atom in block.all_atoms() {
            if let Relation::Input { index, columns } = &atom.relation {
                self.wanted[*index].push(
                    cell.filter(engine, *index, columns, &atom.vars, &orders)
                        .region,
                );
            }
            atom.branches()
                .iter()
                .for_each(|branch| self.note_regions(engine, branch, &cell.inside(atom, branch)));
        }
    }

    /// The tuples of an input that pass `filter`.
    pub fn load(&mut self, engine: &Engine, input: usize, filter: Selection) -> Outcome<Rows> {
        let (source, context) = (&engine.sources[input], &engine.context);
        let earlier = || self.loads.iter().filter(|(own, ..)| *own == input);
        if let Some((.., rows)) = earlier().find(|(_, asked, _)| *asked == filter) {
            return Ok(rows.clone());
        }
        if let Some(rows) = engine.step_cache.as_ref().map_or(Ok(None), |step_cache| {
            step_cache.load(context, input, source, &filter)
        })? {
            return Ok(rows);
        }
        let wider = earlier()
            .find(|(_, asked, _)| asked.live.is_empty() && filter.region.within(&asked.region));
        let rows = match (wider, self.shared_region(source, input, &filter)) {
            (Some((_, asked, rows)), _) => rows.filter(context, &filter.beyond(&asked.region))?,
            (None, Some(region)) => {
                let (rest, shared) = (
                    filter.beyond(&region),
                    Selection {
                        region,
                        live: Vec::new(),
                    },
                );
                let rows = source.load(context, &shared)?;
                self.loads.push((input, shared, rows.clone()));
                rows.filter(context, &rest)?
            }
            (None, None) => source.load(context, &filter)?,
        };
        self.loads.push((input, filter, rows.clone()));
        Ok(rows)
    }

    /// The region that all atoms over a tree read, if it is cheaper to decode that once. It is
    /// not while each reaches few leaves, as around a fixed vertex.
    fn shared_region(&self, source: &Source, input: usize, filter: &Selection) -> Option<Region> {
        let (Source::Trees(_), [first, others @ ..]) = (source, &self.wanted[input][..]) else {
            return None;
        };
        let shared = others
            .iter()
            .fold(first.clone(), |shared, other| shared.hull(other));
        if others.is_empty()
            || (filter.live.is_empty() && filter.region == shared)
            || !filter.region.within(&shared)
        {
            return None;
        }
        let whole = source.tuples_near(&shared);
        (source.tuples_for(filter) * self.wanted[input].len().min(4) > whole + whole / 4)
            .then_some(shared)
    }

    /// The result of an inner block. `solve` gets a cell without hints if other atoms will want it too.
    pub fn subquery(
        &mut self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
        solve: impl FnOnce(&mut Self, Cell) -> Outcome<Rows>,
    ) -> Outcome<Rows> {
        let (anonymous, vars) = anonymous(block);
        if !self.repeated.contains(&anonymous) {
            return solve(self, cell.clone());
        }
        let key = (
            anonymous,
            vars.iter().map(|&var| cell.ranges[var].clone()).collect(),
            semantics,
        );
        if let Some((_, rows)) = self.solved.iter().find(|(own, _)| *own == key) {
            return Ok(rows.clone());
        }
        let rows = solve(self, cell.without_hints())?;
        self.solved.push((key, rows.clone()));
        Ok(rows)
    }
}

/// The block with its variables numbered by first use, and the variables in that order.
fn anonymous(block: &Block<RangeSet>) -> (Block<RangeSet>, Vec<Var>) {
    let mut vars: Vec<Var> = Vec::new();
    for &var in block
        .all_blocks()
        .into_iter()
        .flat_map(|block| &block.atoms)
        .flat_map(|atom| &atom.vars)
    {
        vars.extend(Some(var).filter(|var| !vars.contains(var)));
    }
    let number = |var: Var| vars.iter().take_while(|&&own| own != var).count();
    (
        block.translate(&number, &|var, set| Clause::In(var, set.clone())),
        vars,
    )
}
