//! The first rows of a listing, from a small cell.

use std::sync::Arc;

use super::Engine;
use super::cell::Cell;
use super::listing::{Listing, Producer};
use super::split::{footprint, halves};
use crate::formula::{Block, Relation, VarSet};
use crate::quadtree::RangeSet;
use crate::relation::{Collector, Rows, saturating_sum};
use crate::runtime::Outcome;
use crate::search::Progress;

/// With fewer tuples, the whole grid is as quick.
const FEWEST_TUPLES: usize = 1 << 19;
/// The part of a query's tuples that may be spent on trying, and what a time slice counts as.
const MOST_SPENT: usize = 16;
const TUPLES_PER_SLICE: usize = 1 << 16;

impl Engine {
    /// At least `wanted` rows of `block` in `whole`, if a small part of it has them. Ever larger
    /// cells are tried, and the rows of one that has too few are dropped. `next_listing` takes
    /// cells from a stack.
    pub fn first_rows(
        &self,
        block: &Block<RangeSet>,
        whole: &Cell,
        wanted: usize,
        next_listing: impl Fn(&mut Vec<Cell>) -> Outcome<Option<Listing>>,
    ) -> Outcome<Option<Rows>> {
        let at_most: usize = (block.all_blocks().into_iter())
            .flat_map(Block::all_atoms)
            .filter_map(|atom| match atom.relation {
                Relation::Input { index, .. } => Some(self.sources[index].len()),
                Relation::Union(_) => None,
            })
            .sum();
        let mut cells = if at_most < FEWEST_TUPLES {
            Vec::new()
        } else {
            self.ever_smaller(block, whole, wanted)
        };
        let (context, mut tried) = (&self.context, 0);
        let mut budget = cells.first().map_or(0, |(_, tuples)| tuples / MOST_SPENT);
        while let Some((cell, tuples)) = cells.pop().filter(|(_, tuples)| *tuples < budget) {
            if tuples < 4 * tried {
                continue;
            }
            (tried, budget) = (tuples, budget - tuples);
            let (mut stack, mut out) = (vec![cell], Collector::new(block.output.len(), wanted));
            while let Some(listing) = next_listing(&mut stack)? {
                let mut producer = Producer::new(context, Arc::new(listing))?;
                loop {
                    let progress = producer.list(context, &mut out)?;
                    if out.is_full() || saturating_sum(&out.weights) >= wanted as u64 {
                        return Ok(Some(Rows::bag(
                            vec![out.take_chunk(context)?],
                            block.output.len(),
                        )));
                    }
                    match (progress, budget.checked_sub(TUPLES_PER_SLICE)) {
                        (Progress::Done, _) => break,
                        (Progress::Paused, Some(left)) => budget = left,
                        (Progress::Paused, None) => return Ok(None),
                    }
                }
            }
        }
        Ok(None)
    }

    /// `whole`, and then again and again the half that promises more rows, each with its tuples.
    fn ever_smaller(
        &self,
        block: &Block<RangeSet>,
        whole: &Cell,
        wanted: usize,
    ) -> Vec<(Cell, usize)> {
        const MOST_HALVINGS: usize = 48;
        let (mut seen, mut joined) = (VarSet::EMPTY, VarSet::EMPTY);
        for vars in block.atoms.iter().map(|atom| VarSet::of(&atom.vars)) {
            (joined, seen) = (joined | (seen & vars), seen | vars);
        }
        let measured = |cell: Cell| Some((footprint(self, block, &cell)?, cell));
        let mut next =
            measured(whole.narrowed(block)).filter(|(all, _)| all.tuples >= FEWEST_TUPLES);
        let (smallest, mut cells) = (
            next.as_ref().map_or(0, |(all, _)| all.tuples / 1024),
            Vec::new(),
        );
        while let Some((own, cell)) = next.take() {
            let is_small = own.tuples / 4 <= wanted.max(smallest / 4).max(4096)
                || cells.len() == MOST_HALVINGS;
            if let Some(var) = own.heaviest(self, &cell, joined).filter(|_| !is_small) {
                let halves = halves(&cell, var).into_iter().filter_map(measured);
                next = halves.max_by(|a, b| a.0.promise.total_cmp(&b.0.promise));
            }
            cells.push((cell, own.tuples));
        }
        cells.retain(|(_, tuples)| *tuples >= wanted / 4);
        cells
    }
}
