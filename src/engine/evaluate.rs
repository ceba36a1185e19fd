//! Evaluating a block: finishing its cells, and combining them.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::cell::Cell;
use super::cell_cache::CellCache;
use super::choose::Kernel;
use super::listing::{Listing, Producer};
use super::load::Loader;
use super::renumber::Renumbering;
use super::solve::{Solver, plan_for};
use super::source::Source;
use super::split::{Holding, next_cell};
use crate::aggregate::{GroupSpec, Merger};
use crate::formula::{Block, Semantics, Tuples, Var};
use crate::lqdag::{Count, Walk, Walks};
use crate::optimise::{Method, Progression, Task};
use crate::quadtree::RangeSet;
use crate::relation::{CHUNK_ROWS, Collector, Rows};
use crate::runtime::Outcome;
use crate::search::{Problem, Progress};

impl Engine {
    pub fn whole_grid(&self) -> Cell {
        Cell::whole(&self.sizes)
    }

    /// Each tuple of the block's output in `cell` once, with its weight unless the block is a set.
    pub fn groups_in(&self, block: &Block<RangeSet>, cell: Cell) -> Outcome<Rows> {
        self.groups(block, cell, block.semantics, None)
    }

    fn groups(
        &self,
        block: &Block<RangeSet>,
        cell: Cell,
        semantics: Semantics,
        outer: Option<&mut CellCache>,
    ) -> Outcome<Rows> {
        let output = block.distinct_output();
        // Under a memory limit, what one cell keeps must be gone before the next.
        let mut outer = outer.filter(|_| self.context.pool.available().is_none());
        let solve = |cell: &Cell, walks: Option<Arc<Walks>>, cache: &mut CellCache| match walks {
            Some(walks) => self.walk_groups(block, walks),
            None => self.solve_cell(block, cell, semantics, cache),
        };
        let mut stack = vec![cell];
        let mut groups = Merger::new(&self.context);
        while let Some(rows) = self.finish_next(
            block,
            semantics,
            &mut stack,
            Holding::Result,
            outer.as_deref_mut(),
            solve,
        )? {
            groups.add_distinct(&self.counting(&output), rows)?;
        }
        let columns: Vec<usize> = block
            .output
            .iter()
            .map(|var| output.partition_point(|own| own < var))
            .collect();
        let rows = groups.into_rows(output.len())?;
        Ok(if semantics.is_set() {
            rows.without_weights()
        } else {
            rows
        }
        .project(&columns))
    }

    /// Gives `finish` the next cell from `stack` that is not to be split, with its walk if it is to be tiled.
    fn finish_next<T>(
        &self,
        block: &Block<RangeSet>,
        semantics: Semantics,
        stack: &mut Vec<Cell>,
        holding: Holding,
        mut outer: Option<&mut CellCache>,
        finish: impl Fn(&Cell, Option<Arc<Walks>>, &mut CellCache) -> Outcome<T>,
    ) -> Outcome<Option<T>> {
        let mut finish_or_split = |cell: &Cell| {
            let mut own = None;
            let cache = outer
                .as_deref_mut()
                .unwrap_or_else(|| own.insert(CellCache::new(self, block, cell)));
            let walks = match self.choose(block, cell, semantics, cache)? {
                Kernel::Split(cells) => return Ok(ControlFlow::Continue(cells)),
                Kernel::Rows => None,
                Kernel::Tiles(lqdag) => {
                    *self.last_method.lock() = Some(Method::Walk);
                    Some(Walks::shared(&self.context, *lqdag))
                }
            };
            finish(cell, walks, cache).map(ControlFlow::Break)
        };
        while let Some(outcome) = next_cell(
            self,
            block,
            stack,
            block.vars(),
            holding,
            &mut finish_or_split,
        )? {
            match outcome {
                ControlFlow::Continue(cells) => stack.extend(cells),
                ControlFlow::Break(result) => return Ok(Some(result)),
            }
        }
        Ok(None)
    }

    fn solve_cell(
        &self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
        cache: &mut CellCache,
    ) -> Outcome<Rows> {
        let output = block.distinct_output();
        let Some((problem, renumbering)) = self.problem(block, cell, semantics, cache)? else {
            return Ok(Rows::empty(output.len()));
        };
        let mut plan = plan_for(&problem, &Task::Sum(output.clone()), Progression::AsLoaded);
        let groups = Solver::new(&self.context, &mut cache.tries).sum(problem, &mut plan)?;
        *self.last_method.lock() = Some(Method::Steps(plan));
        self.hand_on(&cache.tries);
        renumbering.restore_rows(&self.context, groups.into_rows(&self.context)?, &output)
    }

    /// Prepares the listing of the next cell from `stack`. It may list a tuple several
    /// times, so a distinct block must output all its variables.
    pub fn next_listing(
        &self,
        block: &Block<RangeSet>,
        stack: &mut Vec<Cell>,
    ) -> Outcome<Option<Listing>> {
        self.finish_next(
            block,
            block.semantics,
            stack,
            Holding::Stream,
            None,
            |cell, walks, cache| match walks {
                Some(walks) => Ok(Listing::Walk {
                    walks,
                    axes: axes_of(block, &block.output),
                }),
                None => self.search_listing(block, cell, cache),
            },
        )
    }

    fn search_listing(
        &self,
        block: &Block<RangeSet>,
        cell: &Cell,
        cache: &mut CellCache,
    ) -> Outcome<Listing> {
        let (output, nothing) = (
            block.output.clone(),
            Listing::stored(Rows::empty(block.output.len())),
        );
        let Some((problem, renumbering)) = self.problem(block, cell, block.semantics, cache)?
        else {
            return Ok(nothing);
        };
        let mut plan = plan_for(&problem, &Task::List(output.clone()), Progression::AsLoaded);
        let program = Solver::new(&self.context, &mut cache.tries).list(problem, &mut plan)?;
        *self.last_method.lock() = Some(Method::Steps(plan));
        self.hand_on(&cache.tries);
        let Some(program) = program else {
            return Ok(nothing);
        };
        cache.clear();
        Listing::Search {
            program,
            output,
            renumbering,
            spare: Default::default(),
        }
        .with_cursors(&self.context)
    }

    pub(super) fn loader<'a>(&'a self, cache: &'a mut CellCache) -> Loader<'a> {
        Loader {
            engine: self,
            cache,
            solve_inner: |engine, block, cell, semantics, cache| {
                engine.groups(block, cell, semantics, Some(cache))
            },
        }
    }

    /// The problem that `block` poses in `cell`, unless an input is empty there.
    fn problem(
        &self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
        cache: &mut CellCache,
    ) -> Outcome<Option<(Problem, Renumbering)>> {
        let context = &self.context;
        let Some(mut loaded) = self.loader(cache).block(block, cell, semantics)? else {
            context.counters.cells_pruned.fetch_add(1, Relaxed);
            return Ok(None);
        };
        loaded.drop_constant_columns(block);
        let renumbering = Renumbering::new(self, cell, &loaded)?;
        if !renumbering.changes_nothing() {
            // Under a limit, no other block shares what is kept.
            if context.pool.available().is_some() {
                cache.clear();
            }
            loaded = renumbering.recode(context, loaded)?;
        }
        let mut problem = Problem::new(renumbering.sizes(self), semantics);
        problem.add_factors(context, loaded.factors)?;
        loaded
            .optional
            .iter()
            .try_for_each(|factor| problem.add_optional(context, factor))?;
        loaded
            .tests
            .into_iter()
            .try_for_each(|test| problem.add_test(context, test))?;
        Ok(Some((problem, renumbering)))
    }

    /// Walks on all threads, and sums the weights by the block's output.
    fn walk_groups(&self, block: &Block<RangeSet>, walks: Arc<Walks>) -> Outcome<Rows> {
        let context = &self.context;
        let output = &block.distinct_output();
        let spec = self.counting(output);
        let threads = walks.threads(context);
        if output.is_empty() {
            let counts = context.share(threads, || {
                let (mut walk, mut count) =
                    (Walk::new(context, Arc::clone(&walks)), Count::default());
                while walk.run(context, &mut count) == Progress::Paused {
                    context.check_cancelled()?;
                }
                Ok(count.0)
            })?;
            return Rows::scalar(context, counts.into_iter().fold(0, u64::saturating_add));
        }
        let listing = Arc::new(Listing::Walk {
            walks,
            axes: axes_of(block, output),
        });
        let parts = context.share(threads, || {
            let mut producer = Producer::new(context, Arc::clone(&listing))?;
            let mut groups = Merger::new(context);
            let mut out = Collector::new(output.len(), CHUNK_ROWS);
            loop {
                context.check_cancelled()?;
                let progress = producer.list(context, &mut out)?;
                if out.is_full() || progress == Progress::Done {
                    groups.add_tuples(
                        &spec,
                        &Rows::bag(vec![out.take_chunk(context)?], output.len()),
                    )?;
                }
                if progress == Progress::Done {
                    return groups.into_rows(output.len());
                }
            }
        })?;
        let mut groups = Merger::new(context);
        for rows in parts {
            groups.add_distinct(&spec, rows)?;
        }
        groups.into_rows(output.len())
    }

    fn counting(&self, groups: &[Var]) -> GroupSpec {
        let tuples = self.sources.iter().map(Source::len).sum();
        GroupSpec::counting(groups, Arc::clone(&self.sizes), tuples)
    }
}

/// The axis that each of `vars` has in a walk of `block`.
fn axes_of(block: &Block<RangeSet>, vars: &[Var]) -> Vec<usize> {
    vars.iter()
        .map(|&var| block.vars().iter().take_while(|&own| own < var).count())
        .collect()
}
