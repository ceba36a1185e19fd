//! Answering a question: its cells, and the passes in which its groups are made.

use parking_lot::Mutex;

use super::Engine;
use super::cell::Cell;
use super::cell_cache::CellCache;
use super::listing::Listing;
use super::question::{BoundQuestion, QuestionSolver, Routed};
use super::split::{Fit, Holding, fit, next_cell};
use crate::aggregate::Merger;
use crate::formula::{Block, VarSet};
use crate::optimise::leads;
use crate::quadtree::RangeSet;
use crate::relation::Rows;
use crate::runtime::{Halt, Outcome};

impl Engine {
    /// Prepares the answer to a question in the next cell from `stack`. No group is in two cells.
    pub fn next_answer(
        &self,
        block: &Block<RangeSet>,
        bound: &BoundQuestion,
        stack: &mut Vec<Cell>,
    ) -> Outcome<Option<Listing>> {
        if bound.question.grouping.is_none() {
            return next_cell(self, block, stack, block.vars(), Holding::Stream, |cell| {
                self.list_tuples(block, bound, cell)
            });
        }
        let among = VarSet::of(&block.output);
        let leads = leads(&block.output, &bound.question, &self.sizes);
        let mut is_part = stack.len() > 1;
        next_cell(self, block, stack, among, Holding::Stream, |cell| {
            if leads.is_empty() {
                return self.sum_pass(block, bound, cell);
            }
            match fit(self, block, cell, among, is_part) {
                Fit::Whole => self.stream_groups(block, bound, cell, leads),
                // The groups of its parts stream. A pass would hold them, and they may be far
                // more than the tuples.
                Fit::InParts => {
                    is_part = true;
                    Err(Halt::TooManyRows)
                }
                Fit::No => self.sum_pass(block, bound, cell),
            }
        })
    }

    fn list_tuples(
        &self,
        block: &Block<RangeSet>,
        bound: &BoundQuestion,
        cell: &Cell,
    ) -> Outcome<Listing> {
        let Some(Routed { pipeline, .. }) = self.route(block, bound, cell, VarSet::EMPTY)? else {
            return Ok(Listing::stored(Rows::empty(block.output.len())));
        };
        let listing = Listing::Frames {
            pipeline,
            output: block.output.clone(),
            spare: Default::default(),
        };
        listing.with_cursors(&self.context)
    }

    fn stream_groups(
        &self,
        block: &Block<RangeSet>,
        bound: &BoundQuestion,
        cell: &Cell,
        leads: VarSet,
    ) -> Outcome<Listing> {
        let Some(Routed { pipeline, spec }) = self.route(block, bound, cell, leads)? else {
            return Ok(Listing::Finished(Mutex::new(None)));
        };
        let listing = Listing::Streaming {
            pipeline,
            spec,
            spare: Default::default(),
        };
        listing.with_cursors(&self.context)
    }

    /// Sums all groups of a cell before it gives out any, in as many smaller cells as that takes.
    fn sum_pass(
        &self,
        block: &Block<RangeSet>,
        bound: &BoundQuestion,
        cell: &Cell,
    ) -> Outcome<Listing> {
        let context = &self.context;
        let sum = |cell: &Cell| match self.route(block, bound, cell, VarSet::EMPTY)? {
            Some(Routed { pipeline, spec }) => Ok(Some((pipeline.sum(context, &spec)?, spec))),
            None => Ok(None),
        };
        let mut stack = vec![cell.clone()];
        let mut merger = Merger::new(context);
        while let Some(found) =
            next_cell(self, block, &mut stack, block.vars(), Holding::Result, sum)?
        {
            let Some((parts, spec)) = found else { continue };
            for part in parts {
                merger.add_groups(&spec, part)?;
            }
        }
        let groups = merger.into_groups(bound.stage)?;
        let lease = context.lease(groups.bytes())?;
        Ok(Listing::Finished(Mutex::new(Some((groups, lease)))))
    }

    fn route(
        &self,
        block: &Block<RangeSet>,
        bound: &BoundQuestion,
        cell: &Cell,
        leads: VarSet,
    ) -> Outcome<Option<Routed>> {
        let mut cache = CellCache::new(self, block, cell);
        let Some(loaded) = self
            .loader(&mut cache)
            .block(block, cell, block.semantics)?
        else {
            return Ok(None);
        };
        let mut indexes = cache.into_tries();
        let routed = QuestionSolver::new(self, bound, &mut indexes).run(block, loaded, leads)?;
        self.hand_on(&indexes);
        Ok(routed)
    }
}
