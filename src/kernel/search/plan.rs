//! A search that is ready to run, and its division into morsels.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::compile::compile;
use super::degrees::Degrees;
use super::level::Level;
use super::neighbourhood::Neighbourhood;
use super::nesting::Outline;
use super::order::{self, Goal};
use crate::kernel::trie::TrieCache;
use crate::kernel::{Context, Lease, Outcome, Problem, Var, VarSet};

/// A unit of parallel work: ranges of the first two variables.
#[derive(Clone, Default)]
pub struct Morsel {
    pub first: Range<u32>,
    pub second: Range<u32>,
}

impl Morsel {
    /// The most values of the first variable.
    pub const WIDEST: u32 = 2048;

    pub fn of_value(value: u32) -> Self {
        Self { first: value..value + 1, second: 0..u32::MAX }
    }
}

/// A search that is ready to run, once, on any number of workers.
pub struct Plan {
    pub(super) levels: Vec<Level>,
    /// The depth of each output variable.
    pub(super) output: Vec<usize>,
    pub(super) scale: u64,
    /// A faster way to count all levels after the first, where there is one.
    pub(super) neighbourhood: Option<Neighbourhood>,
    morsels: Vec<Morsel>,
    next: AtomicUsize,
    _lease: Lease,
}

impl Plan {
    pub(super) fn new(levels: Vec<Level>, output: Vec<usize>, scale: u64, _lease: Lease) -> Self {
        Self { levels, output, scale, neighbourhood: None, morsels: Vec::new(), next: AtomicUsize::new(0), _lease }
    }

    pub(in crate::kernel) fn for_listing(
        context: &Context,
        tries: &mut TrieCache,
        problem: Problem,
        output: &[Var],
        stages: &[VarSet],
    ) -> Outcome<Self> {
        let goal =
            Goal { output: VarSet::of(output), first: problem.vars(), stages, nested: Vec::new(), tries: Vec::new() };
        let outline =
            Outline { order: order::choose(&problem, tries, &Degrees::default(), &goal), problem, nested: Vec::new() };
        let mut plan = compile(context, tries, &outline, output)?;
        plan.cut_morsels(context.threads, true);
        Ok(plan)
    }

    /// With two or more outputs, the first level is one of them and no two morsels share
    /// a value of it, so that workers never hold parts of one group.
    pub(super) fn for_groups(
        context: &Context,
        tries: &mut TrieCache,
        problem: Problem,
        output: &[Var],
    ) -> Outcome<Self> {
        let first = if output.len() > 1 { VarSet::of(output) } else { problem.vars() };
        let goal = Goal { output: VarSet::of(output), first, stages: &[], nested: Vec::new(), tries: Vec::new() };
        let outline = Outline::choose(problem, tries, &Degrees::default(), &goal);
        let mut plan = compile(context, tries, &outline, output)?;
        plan.neighbourhood =
            plan.output.iter().all(|&depth| depth == 0).then(|| Neighbourhood::of(&plan.levels)).flatten();
        plan.cut_morsels(context.threads, output.len() < 2 || plan.lists_each_group_once());
        Ok(plan)
    }

    /// The memory that each worker reserves.
    pub fn worker_bytes(&self) -> usize {
        self.levels.iter().map(Level::state_bytes).sum::<usize>()
            + self.neighbourhood.as_ref().map_or(0, Neighbourhood::worker_bytes)
    }

    /// Whether every level is an output.
    pub(super) fn lists_each_group_once(&self) -> bool {
        (0..self.levels.len()).all(|depth| self.output.contains(&depth))
    }

    pub(super) fn next_morsel(&self) -> Option<Morsel> {
        self.morsels.get(self.next.fetch_add(1, Relaxed)).cloned()
    }

    /// Leaves no morsel for any worker.
    pub(super) fn finish(&self) {
        self.next.store(self.morsels.len(), Relaxed);
    }

    /// A measure of the search's size: the tuples of its largest trie, or its first level's values.
    pub(super) fn tuples(&self) -> usize {
        let levels = self.levels.iter().flat_map(|level| level.tails.iter().chain([level]));
        let sizes = levels.flat_map(|level| level.fresh.lists.iter().chain(&level.stable.lists));
        sizes.map(|operand| operand.trie.tiers[0].values.len()).max().unwrap_or(self.levels[0].size as usize)
    }

    /// Cuts the first variable into ranges with about equally many tuples. A hub, which
    /// outweighs a whole morsel, is cut along the second variable if `split_hubs`.
    fn cut_morsels(&mut self, threads: usize, split_hubs: bool) {
        const MORSELS_PER_THREAD: usize = 128;
        let size = self.levels[0].size;
        let second = self.levels.get(1).or(self.levels[0].tails.first());
        let tier = second.and_then(|level| level.fresh.lists.first()).map(|operand| &operand.trie.tiers[0]);
        let target = (tier.map_or(size as usize, |tier| tier.values.len()) / (threads * MORSELS_PER_THREAD)).max(4);
        let mut start = 0;
        while start < size {
            let widest = (size - start).min(Morsel::WIDEST) as usize;
            let width = match tier {
                Some(tier) => {
                    let starts = &tier.starts[start as usize..][..=widest];
                    starts.partition_point(|&position| (position - starts[0]) as usize <= target) - 1
                }
                None => widest.min(target),
            };
            let first = start..start + width.max(1) as u32;
            let mut cuts = vec![0];
            if let Some(tier) = tier.filter(|_| width == 0 && split_hubs && self.levels.len() > 1) {
                cuts.extend(tier.row(start).iter().step_by(target).skip(1));
            }
            cuts.push(u32::MAX);
            self.morsels.extend(cuts.windows(2).map(|cut| Morsel { first: first.clone(), second: cut[0]..cut[1] }));
            start = first.end;
        }
    }
}
