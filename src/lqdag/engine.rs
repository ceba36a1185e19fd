//! Evaluating a block: choosing its method, and combining its cells.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::lazy::Lqdag;
use super::load::Loader;
use super::renumber::Renumbering;
use super::walk::{self, Walk};
use super::{Block, Cell, Relation, Source};
use crate::kernel::{Collector, Context, Factor, Outcome, Plan, Problem, Progress, Rows, Search, Solver, Var};
use crate::quadtree::RangeSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Strategy {
    /// Whichever of the walk and the row kernel suits the data.
    Adaptive,
    /// The paper's walk, down to the tiles.
    Walk,
}

/// A query's inputs and resources.
#[derive(Debug)]
pub struct Engine {
    pub context: Context,
    pub sources: Vec<Source>,
    /// By variable: its domain. Variables that are compared or that read the same column share one.
    pub domains: Vec<usize>,
    /// By variable: the number of codes in its domain.
    pub sizes: Arc<[u32]>,
    pub strategy: Strategy,
}

/// Tuples waiting to be listed. Producers made from one listing share its work.
pub enum Listing {
    Stored { rows: Rows, next: AtomicUsize },
    Search { plan: Arc<Plan>, output: Vec<Var>, renumbering: Renumbering },
    Walk { lqdag: Arc<Lqdag>, output: Vec<Var> },
}

impl Listing {
    pub fn stored(rows: Rows) -> Self {
        Self::Stored { rows, next: AtomicUsize::new(0) }
    }
}

impl Engine {
    pub fn whole_grid(&self) -> Cell {
        Cell::whole(&self.sizes)
    }

    /// Each tuple of the block's output in `cell` once, with its weight unless `is_set`.
    pub fn groups_in(&self, block: &Block<RangeSet>, cell: Cell, is_set: bool) -> Outcome<Rows> {
        let output = block.distinct_output();
        let rows = if self.walks(block) {
            walk::aggregate(self, Arc::new(Lqdag::lift(self, block, &cell, is_set)?), &output, is_set)?
        } else {
            self.groups_by_cells(block, cell, &output, is_set)?
        };
        let columns: Vec<usize> = block.output.iter().map(|var| output.partition_point(|own| own < var)).collect();
        Ok(rows.project(&columns))
    }

    fn groups_by_cells(&self, block: &Block<RangeSet>, cell: Cell, output: &[Var], is_set: bool) -> Outcome<Rows> {
        let solve = |cell: &Cell| {
            let Some((problem, renumbering)) = Loader::new(self).problem(block, cell, is_set)? else {
                self.context.counters.cells_pruned.fetch_add(1, Relaxed);
                return Ok(Rows::empty(output.len()));
            };
            let rows = Solver::new(&self.context).aggregate(problem, output)?;
            if !renumbering.touches(output) {
                return Ok(rows);
            }
            rows.recode(&self.context, |column, codes| {
                let mut codes = codes.to_vec();
                renumbering.restore(output[column], &mut codes);
                codes
            })
        };
        let (mut stack, mut groups) = (vec![cell], Partials::new(self, output, is_set));
        while let Some(rows) = self.next_cell(block, &mut stack, solve)? {
            groups.add(rows, true)?;
        }
        groups.finish()
    }

    /// Prepares the listing of the next cell from `stack`. It may list a tuple several
    /// times, so a distinct block must output all its variables.
    pub fn next_listing(&self, block: &Block<RangeSet>, stack: &mut Vec<Cell>) -> Outcome<Option<Listing>> {
        let output = block.output.clone();
        if self.walks(block) {
            let lift =
                |cell| Ok(Listing::Walk { lqdag: Arc::new(Lqdag::lift(self, block, &cell, block.distinct)?), output });
            return stack.pop().map(lift).transpose();
        }
        self.next_cell(block, stack, |cell| {
            let planned = match Loader::new(self).problem(block, cell, block.distinct)? {
                Some((problem, renumbering)) => {
                    Solver::new(&self.context).enumerate(problem, &output)?.zip(Some(renumbering))
                }
                None => None,
            };
            Ok(match planned {
                Some((plan, renumbering)) => {
                    // Fail now, while the cell can still be split, if its workers would not fit.
                    self.context.lease(plan.worker_bytes() * self.context.threads)?;
                    Listing::Search { plan, output: output.clone(), renumbering }
                }
                None => Listing::stored(Rows::empty(output.len())),
            })
        })
    }

    /// The walk beats the row kernel where most points lie in full cells, which it never
    /// decodes, and the variables are few enough for one tile.
    fn walks(&self, block: &Block<RangeSet>) -> bool {
        const FEWEST_FULL_POINTS: usize = 4096;
        let vars = block.vars().len();
        if vars == 0 || self.strategy == Strategy::Walk {
            return vars > 0;
        }
        let (mut skipped, mut read) = (0, 0);
        for atom in block.all_blocks().into_iter().flat_map(Block::all_atoms) {
            let Relation::Input { index, columns } = &atom.relation else { continue };
            match &self.sources[*index] {
                Source::Tree(source) if columns.len() > 1 && source.aligned_dims(columns).is_some() => {
                    skipped += source.tree.full_points();
                    read += source.tree.points() - source.tree.full_points();
                }
                Source::Tree(source) => read += source.tree.points(),
                Source::Rows(rows) => read += rows.len(),
            }
        }
        let projects = !block.output.is_empty() && block.distinct_output().len() < vars;
        vars <= 3 && !projects && skipped >= FEWEST_FULL_POINTS.max(4 * read)
    }
}

/// Partial results on their way to being one tuple for each group.
pub(super) struct Partials<'a> {
    engine: &'a Engine,
    output: &'a [Var],
    is_set: bool,
    rows: Rows,
    /// The length of `rows` when it was last free of repeats.
    merged: usize,
}

impl<'a> Partials<'a> {
    pub fn new(engine: &'a Engine, output: &'a [Var], is_set: bool) -> Self {
        Self { engine, output, is_set, rows: Rows::empty(output.len()), merged: 0 }
    }

    pub fn add(&mut self, rows: Rows, free_of_repeats: bool) -> Outcome<()> {
        if self.rows.is_empty() && free_of_repeats {
            self.merged = rows.len();
        }
        self.rows.append(rows);
        if self.rows.len() > 2 * self.merged + (1 << 14) { self.merge() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Outcome<Rows> {
        if self.rows.len() > self.merged {
            self.merge()?;
        }
        Ok(if self.is_set { self.rows.without_weights() } else { self.rows })
    }

    fn merge(&mut self) -> Outcome<()> {
        let context = &self.engine.context;
        let mut problem = Problem::new(Arc::clone(&self.engine.sizes), self.is_set);
        let rows = std::mem::replace(&mut self.rows, Rows::empty(0));
        problem.add_factor(context, Factor { rows, vars: self.output.to_vec(), is_set: false })?;
        self.rows = Solver::new(context).aggregate(problem, self.output)?;
        self.merged = self.rows.len();
        Ok(())
    }
}

/// One worker on a [`Listing`].
pub struct Producer {
    listing: Arc<Listing>,
    search: Option<Search>,
    walk: Option<Walk>,
}

impl Producer {
    pub fn new(context: &Context, listing: Arc<Listing>) -> Outcome<Self> {
        let (search, walk) = match &*listing {
            Listing::Stored { .. } => (None, None),
            Listing::Search { plan, .. } => (Some(Search::new(context, Arc::clone(plan))?), None),
            Listing::Walk { lqdag, .. } => (None, Some(Walk::new(context, Arc::clone(lqdag)))),
        };
        Ok(Self { listing, search, walk })
    }

    /// Appends tuples to `out` until it is full or a time slice has passed.
    pub fn list(&mut self, context: &Context, out: &mut Collector) -> Progress {
        match (&*self.listing, &mut self.search, &mut self.walk) {
            (Listing::Search { output, renumbering, .. }, Some(search), _) => {
                let before = out.len;
                let progress = search.list(context, out);
                output
                    .iter()
                    .zip(&mut out.columns)
                    .for_each(|(&var, column)| renumbering.restore(var, &mut column[before..]));
                progress
            }
            (Listing::Walk { output, .. }, _, Some(walk)) => walk.list(context, output, out),
            (Listing::Stored { rows, next }, ..) => {
                rows.chunks.get(next.fetch_add(1, Relaxed)).map_or(Progress::Done, |chunk| {
                    out.columns
                        .iter_mut()
                        .enumerate()
                        .for_each(|(index, column)| column.extend_from_slice(chunk.column(index)));
                    out.commit(chunk.len, 1, chunk.weights());
                    Progress::Paused
                })
            }
            _ => Progress::Done,
        }
    }
}
