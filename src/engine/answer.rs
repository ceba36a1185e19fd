//! Answering a question: its cells, and the passes in which its groups are made.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Engine;
use super::cell::Cell;
use super::cell_cache::CellCache;
use super::listing::Listing;
use super::route::{BoundQuestion, Delivery, Routed, Routing};
use super::split::{Fit, Holding, fit, next_cell};
use crate::formula::{Block, Grouping, Measure, Var, VarSet};
use crate::pipeline::{Aggregator, GroupSpec, Groups, Tap};
use crate::quadtree::RangeSet;
use crate::relation::Rows;
use crate::runtime::{Halt, Lease, Outcome};

impl Engine {
    /// Prepares the answer to `asked` in the next cell from `stack`. No group is in two cells.
    pub fn next_answer(
        &self,
        block: &Block<RangeSet>,
        asked: &BoundQuestion,
        stack: &mut Vec<Cell>,
    ) -> Outcome<Option<Listing>> {
        let Some(grouping) = &asked.question.grouping else {
            return next_cell(
                self,
                block,
                stack,
                block.vars(),
                Holding::Stream,
                |cell| match self.route(block, asked, cell, &block.output, Delivery::Tuples)? {
                    Some(routed) => Listing::Frames {
                        pipeline: Arc::new(routed.pipeline),
                        output: block.output.clone(),
                        spare: Default::default(),
                    }
                    .with_cursors(&self.context),
                    None => Ok(Listing::stored(Rows::empty(block.output.len()))),
                },
            );
        };
        let among = VarSet::of(&block.output);
        let mut is_part = stack.len() > 1;
        next_cell(self, block, stack, among, Holding::Stream, |cell| {
            let leads = self.leads(block, asked, grouping);
            if leads.is_empty() {
                return self.sum_pass(block, asked, grouping, cell);
            }
            match fit(self, block, cell, among, is_part) {
                Fit::Whole => {}
                // The groups of its parts stream. A pass would hold them, and they may be far
                // more than the tuples.
                Fit::InParts => {
                    is_part = true;
                    return Err(Halt::TooManyRows);
                }
                Fit::No => return self.sum_pass(block, asked, grouping, cell),
            }
            let delivery = Delivery::Groups { leads };
            match self.route(block, asked, cell, &block.output, delivery)? {
                Some(Routed { pipeline, totals }) => Listing::Streaming {
                    pipeline: Arc::new(pipeline),
                    totals,
                    spare: Default::default(),
                }
                .with_cursors(&self.context),
                None => Ok(Listing::Finished(Mutex::new(None))),
            }
        })
    }

    /// The variables by which groups may stream. There are none if holding all groups is cheap.
    fn leads(&self, block: &Block<RangeSet>, asked: &BoundQuestion, grouping: &Grouping) -> VarSet {
        const FEW_GROUPS: f64 = 65_536.0;
        const FEW_FOR_EACH: f64 = 16.0;
        let size = |var: Var| f64::from(self.sizes[var]);
        let keys = VarSet::of(&block.output) - VarSet::of(&asked.question.attributes);
        let sizes = || block.output.iter().map(|&var| size(var));
        let is_few =
            sizes().product::<f64>() <= FEW_GROUPS.max(FEW_FOR_EACH * sizes().fold(1.0, f64::max));
        let has_sets = grouping
            .measures
            .iter()
            .any(|measure| matches!(measure, Measure::Distinct(_)));
        match grouping.lead.filter(|&lead| keys.contains(lead)) {
            _ if is_few && !has_sets => VarSet::EMPTY,
            Some(lead) => VarSet::single(lead),
            // With few values, it would leave threads idle and rounds long.
            None => keys
                .iter()
                .filter(|&var| keys.iter().all(|other| 8.0 * size(var) >= size(other)))
                .collect(),
        }
    }

    /// Sums all groups of a cell before it gives out any, in as many smaller cells as that takes.
    fn sum_pass(
        &self,
        block: &Block<RangeSet>,
        asked: &BoundQuestion,
        grouping: &Grouping,
        cell: &Cell,
    ) -> Outcome<Listing> {
        let context = &self.context;
        // Sets cannot be merged by their sizes, so the variables that they hold are groups until the end.
        let mut vars = block.output.clone();
        for measure in &grouping.measures {
            if let Measure::Distinct(var) = measure {
                vars.extend(Some(*var).filter(|var| !vars.contains(var)));
            }
        }
        let sum = |cell: &Cell| {
            let Some(Routed { pipeline, totals }) = self.route(
                block,
                asked,
                cell,
                &vars,
                Delivery::Groups {
                    leads: VarSet::EMPTY,
                },
            )?
            else {
                return Ok(None);
            };
            let without_sets = totals.taps.iter().map(|tap| {
                tap.clone()
                    .filter(|tap| !matches!(tap, Tap::Distinct { .. }))
            });
            let parts = Arc::new(pipeline).sum(
                context,
                &GroupSpec {
                    taps: without_sets.collect(),
                    ..totals.clone()
                },
            )?;
            let lease = context.lease(parts.iter().map(Groups::bytes).sum())?;
            Ok(Some((totals, parts, lease)))
        };
        let (mut stack, mut parts, mut leases, mut last) =
            (vec![cell.clone()], Vec::new(), Vec::<Lease>::new(), None);
        while let Some(summed) =
            next_cell(self, block, &mut stack, block.vars(), Holding::Result, sum)?
        {
            let Some((totals, more, lease)) = summed else {
                continue;
            };
            parts.extend(more);
            leases.push(lease);
            if leases.len() > 1 {
                let folds = totals.taps.iter().map(|tap| {
                    tap.clone()
                        .filter(|tap| !matches!(tap, Tap::Distinct { .. }))
                });
                parts = vec![Aggregator::merge(
                    context,
                    &GroupSpec {
                        taps: folds.collect(),
                        ..totals.clone()
                    },
                    &vars,
                    parts,
                )?];
                leases = vec![context.lease(parts[0].bytes())?];
            }
            last = Some(totals);
        }
        let Some(totals) = last else {
            return Ok(Listing::Finished(Mutex::new(None)));
        };
        let groups = match totals
            .taps
            .iter()
            .flatten()
            .any(|tap| matches!(tap, Tap::Distinct { .. }))
            || parts.len() > 1
        {
            true => Aggregator::merge(
                context,
                &GroupSpec {
                    groups: block.output.clone(),
                    ..totals
                },
                &vars,
                parts,
            )?,
            false => parts.remove(0),
        };
        drop(leases);
        let lease = context.lease(groups.bytes())?;
        Ok(Listing::Finished(Mutex::new(Some((groups, lease)))))
    }

    fn route(
        &self,
        block: &Block<RangeSet>,
        asked: &BoundQuestion,
        cell: &Cell,
        output: &[Var],
        delivery: Delivery,
    ) -> Outcome<Option<Routed>> {
        let mut cache = CellCache::new(self, block, cell);
        let Some(loaded) = self
            .loader(&mut cache)
            .block(block, cell, block.semantics)?
        else {
            return Ok(None);
        };
        let mut tries = cache.into_tries();
        let routed =
            Routing::new(self, asked, &mut tries).question(block, loaded, output, delivery)?;
        self.hand_on(&tries);
        Ok(routed)
    }
}
