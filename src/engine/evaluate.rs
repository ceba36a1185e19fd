//! Evaluating a block: choosing its method, and combining its cells.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cell::Cell;
use super::kept::Kept;
use super::lift::lift;
use super::listing::Listing;
use super::load::Loader;
use super::partials::Partials;
use super::renumber::Renumbering;
use super::solve::{Solver, plan_for};
use super::source::Source;
use super::split::next_cell;
use super::{Engine, Strategy};
use crate::formula::{Block, Semantics, Tuples, Var};
use crate::lqdag::{Lqdag, MAX_AXES, Walk};
use crate::optimise::{self, Method, Progression, Task};
use crate::quadtree::RangeSet;
use crate::runtime::Outcome;
use crate::search::{CHUNK_ROWS, Collector, Problem, Progress, Rows};

impl Engine {
    pub fn whole_grid(&self) -> Cell {
        Cell::whole(&self.sizes)
    }

    /// Each tuple of the block's output in `cell` once, with its weight unless the block is a set.
    pub fn groups_in(&self, block: &Block<RangeSet>, cell: Cell) -> Outcome<Rows> {
        let mut kept = Kept::new(self, block, &cell);
        self.groups(block, cell, block.semantics, &mut kept)
    }

    fn groups(
        &self,
        block: &Block<RangeSet>,
        cell: Cell,
        semantics: Semantics,
        kept: &mut Kept,
    ) -> Outcome<Rows> {
        let output = block.distinct_output();
        let rows = if self.walks(block) {
            self.walk_groups(
                self.lift(block, &cell, semantics, kept)?,
                &output,
                semantics,
            )?
        } else if self.context.pool.available().is_none() {
            self.context.counters.cells_visited.fetch_add(1, Relaxed);
            self.solve_cell(block, &cell, semantics, kept)?
        } else {
            // What one cell keeps must be gone before the next.
            let solve = |cell: &Cell| {
                self.solve_cell(block, cell, semantics, &mut Kept::new(self, block, cell))
            };
            let (mut stack, mut groups) = (vec![cell], Partials::new(self, &output, semantics));
            while let Some(rows) = next_cell(self, block, &mut stack, block.vars(), solve)? {
                groups.add_groups(rows)?;
            }
            groups.finish()?
        };
        let columns: Vec<usize> = block
            .output
            .iter()
            .map(|var| output.partition_point(|own| own < var))
            .collect();
        Ok(if semantics.is_set() {
            rows.without_weights()
        } else {
            rows
        }
        .project(&columns))
    }

    fn solve_cell(
        &self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
        kept: &mut Kept,
    ) -> Outcome<Rows> {
        let output = block.distinct_output();
        let Some((problem, renumbering)) = self.problem(block, cell, semantics, kept)? else {
            return Ok(Rows::empty(output.len()));
        };
        let mut plan = plan_for(&problem, &Task::Sum(output.clone()), Progression::AsLoaded);
        let groups = Solver {
            context: &self.context,
            tries: &mut kept.tries,
        }
        .sum(problem, &mut plan)?;
        *self.last_method.lock() = Some(Method::Rows(plan));
        self.hand_on(&kept.tries);
        renumbering.restore_rows(&self.context, groups.into_rows(&self.context)?, &output)
    }

    /// Prepares the listing of the next cell from `stack`. It may list a tuple several
    /// times, so a distinct block must output all its variables.
    pub fn next_listing(
        &self,
        block: &Block<RangeSet>,
        stack: &mut Vec<Cell>,
    ) -> Outcome<Option<Listing>> {
        let output = block.output.clone();
        if self.walks(block) {
            let lift = |cell| {
                self.lift(
                    block,
                    &cell,
                    block.semantics,
                    &mut Kept::new(self, block, &cell),
                )
            };
            return Ok(stack
                .pop()
                .map(lift)
                .transpose()?
                .map(|lqdag| Listing::Walk { lqdag, output }));
        }
        next_cell(self, block, stack, block.vars(), |cell| {
            let (mut kept, nothing) = (
                Kept::new(self, block, cell),
                Listing::stored(Rows::empty(output.len())),
            );
            let Some((problem, renumbering)) =
                self.problem(block, cell, block.semantics, &mut kept)?
            else {
                return Ok(nothing);
            };
            let mut plan = plan_for(&problem, &Task::List(output.clone()), Progression::AsLoaded);
            let program = Solver {
                context: &self.context,
                tries: &mut kept.tries,
            }
            .list(problem, &mut plan)?;
            *self.last_method.lock() = Some(Method::Rows(plan));
            self.hand_on(&kept.tries);
            let Some(program) = program else {
                return Ok(nothing);
            };
            drop(kept);
            // Fail now, while the cell can still be split, if its workers would not fit.
            self.context
                .lease(program.worker_bytes() * self.context.threads)?;
            Ok(Listing::Search {
                program,
                output: output.clone(),
                renumbering,
            })
        })
    }

    pub(super) fn loader<'a>(&'a self, kept: &'a mut Kept) -> Loader<'a> {
        Loader {
            engine: self,
            kept,
            solve_inner: Self::groups,
        }
    }

    /// The problem that `block` poses in `cell`, unless an input is empty there.
    fn problem(
        &self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
        kept: &mut Kept,
    ) -> Outcome<Option<(Problem, Renumbering)>> {
        let context = &self.context;
        let Some(mut loaded) = self.loader(kept).block(block, cell, semantics)? else {
            context.counters.cells_pruned.fetch_add(1, Relaxed);
            return Ok(None);
        };
        loaded.drop_constant_columns(block);
        let (loaded, renumbering) = Renumbering::apply(self, loaded)?;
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

    fn walks(&self, block: &Block<RangeSet>) -> bool {
        let sizes = |index: usize, columns: &[usize]| match &self.sources[index] {
            Source::Tree(source) => [
                source.tree.points(),
                source
                    .aligned_dims(columns)
                    .map_or(0, |_| source.tree.full_points()),
            ],
            Source::Rows(rows) => [rows.len(), 0],
        };
        match self.strategy {
            Strategy::Walk => (1..=MAX_AXES).contains(&block.vars().len()),
            Strategy::Adaptive => optimise::walks(block, |index, columns| {
                sizes(index, columns).map(|size| size as f64)
            }),
        }
    }

    fn lift(
        &self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
        kept: &mut Kept,
    ) -> Outcome<Arc<Lqdag>> {
        let lqdag = lift(self.loader(kept), block, cell, semantics)?;
        *self.last_method.lock() = Some(Method::Walk);
        Ok(Arc::new(lqdag))
    }

    /// Walks `lqdag` on all threads, and sums its weights by `output`.
    fn walk_groups(
        &self,
        lqdag: Arc<Lqdag>,
        output: &[Var],
        semantics: Semantics,
    ) -> Outcome<Rows> {
        let context = &self.context;
        let parts = context.share(context.threads_for(lqdag.points() * 16), || {
            let mut walk = Walk::new(context, Arc::clone(&lqdag));
            let (mut groups, mut out, mut count) = (
                Partials::new(self, output, semantics),
                Collector::new(output.len(), CHUNK_ROWS),
                0,
            );
            loop {
                context.check_cancelled()?;
                let progress = if output.is_empty() {
                    walk.count(context, &mut count)
                } else {
                    walk.list(context, output, &mut out)
                };
                if out.is_full() || progress == Progress::Done {
                    groups.add_tuples(Rows::bag(vec![out.take_chunk(context)?], output.len()))?;
                }
                if progress == Progress::Done {
                    return if output.is_empty() {
                        Rows::scalar(context, count)
                    } else {
                        groups.finish()
                    };
                }
            }
        })?;
        let mut groups = Partials::new(self, output, semantics);
        parts
            .into_iter()
            .try_for_each(|rows| groups.add_groups(rows))?;
        groups.finish()
    }
}
