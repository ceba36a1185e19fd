//! Folding frames into groups. If tuples come in the order of a *lead* variable, a group is
//! complete once that moves on, and only the groups of one of its values are held.

use std::sync::Arc;

use arrow::array::ArrayRef;

use super::groups::Groups;
use super::input::{Grouped, Round, Share};
use super::numbering::Numbering;
use super::{Accumulator, Aggregate};
use crate::formula::Var;
use crate::quadtree::gallop;
use crate::relation::{FRAME_ROWS, Frame, take_front};
use crate::runtime::{Context, Halt, Lease, Outcome};

/// What is computed for each group.
#[derive(Clone)]
pub struct GroupSpec {
    pub groups: Vec<Var>,
    pub lead: Option<Var>,
    pub aggregates: Vec<Arc<dyn Aggregate>>,
    /// By variable: its number of codes.
    pub sizes: Arc<[u32]>,
    /// About how many tuples there are. It bounds the arrays that are worth setting up.
    pub tuples: usize,
}

impl GroupSpec {
    /// One that only counts.
    pub fn counting(groups: &[Var], sizes: Arc<[u32]>, tuples: usize) -> Self {
        Self {
            groups: groups.to_vec(),
            lead: None,
            aggregates: Vec::new(),
            sizes,
            tuples,
        }
    }
}

/// How far an aggregator takes its measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Stage {
    Final,
    /// To their states, which something else merges, so a group may come in several parts.
    Partial,
}

/// From groups to the ascending positions of those that are wanted, unless all are.
pub type Prune<'a> = dyn FnMut(&Groups) -> Option<Vec<u32>> + 'a;

/// What an accumulator needs in order to number values.
pub struct Layout<'a> {
    sizes: &'a [u32],
    /// The group variables other than the lead.
    others: &'a [Var],
    most_entries: usize,
    pub has_lead: bool,
}

impl Layout<'_> {
    fn sizes_of(&self, vars: &[Var]) -> Vec<u32> {
        vars.iter().map(|&var| self.sizes[var]).collect()
    }

    /// For keys that are a group's number within its round, unless a round has one group, and then `vars`.
    pub fn numbering_within_groups(&self, vars: &[Var]) -> Numbering {
        let groups = self
            .sizes_of(self.others)
            .into_iter()
            .reduce(u32::saturating_mul);
        let sizes: Vec<u32> = groups.into_iter().chain(self.sizes_of(vars)).collect();
        Numbering::new(&sizes, self.most_entries)
    }
}

pub struct Aggregator {
    groups: Vec<Var>,
    lead: Option<Var>,
    /// The group variables other than the lead.
    others: Vec<Var>,
    numbering: Numbering,
    /// By group, like `counts`.
    leads: Vec<u32>,
    counts: Vec<u64>,
    accumulators: Vec<Box<dyn Accumulator>>,
    /// The group of each tuple of the frame in hand.
    numbers: Vec<u32>,
    lease: Lease,
    /// The pool has refused the memory for its latest groups.
    is_short: bool,
}

impl Aggregator {
    pub fn new(context: &Context, spec: &GroupSpec) -> Outcome<Self> {
        let others: Vec<Var> = spec
            .groups
            .iter()
            .copied()
            .filter(|&var| Some(var) != spec.lead)
            .collect();
        let room = context
            .pool
            .available()
            .map_or(usize::MAX, |bytes| bytes / 32 / context.threads);
        let layout = Layout {
            has_lead: spec.lead.is_some(),
            sizes: &spec.sizes,
            others: &others,
            most_entries: spec
                .tuples
                .saturating_mul(16)
                .saturating_add(4096)
                .min(room),
        };
        let mut aggregator = Self {
            groups: spec.groups.clone(),
            lead: spec.lead,
            numbering: Numbering::new(&layout.sizes_of(&others), layout.most_entries),
            accumulators: spec
                .aggregates
                .iter()
                .map(|aggregate| aggregate.accumulator(&layout))
                .collect(),
            others,
            leads: Vec::new(),
            counts: Vec::new(),
            numbers: Vec::new(),
            lease: context.lease(0)?,
            is_short: false,
        };
        aggregator.lease.resize(aggregator.bytes())?;
        Ok(aggregator)
    }

    fn bytes(&self) -> usize {
        let states: usize = self
            .accumulators
            .iter()
            .map(|accumulator| accumulator.bytes())
            .sum();
        self.numbering.bytes() + 4 * self.leads.len() + 8 * self.counts.len() + states
    }

    /// Groups that stream go on without memory of their own while they are no more than a batch in
    /// flight. Their cell can no longer be split, and they are about to be handed over.
    fn reserve(&mut self) -> Outcome<()> {
        const IN_FLIGHT: usize = 128 * FRAME_ROWS;
        let bytes = self.bytes();
        let reserved = self.lease.resize(bytes);
        self.is_short = reserved.is_err();
        match self.lead.is_some() && bytes <= self.lease.bytes() + IN_FLIGHT {
            true => Ok(()),
            false => reserved,
        }
    }

    /// Whether it is time to take the complete groups: there are `enough`, or memory is short.
    pub fn is_due(&self, enough: usize) -> bool {
        self.is_short || self.complete() >= enough
    }

    /// The groups that no later tuple can be in.
    pub fn complete(&self) -> usize {
        self.numbering.settled()
    }

    pub fn add(&mut self, frame: &Frame, shares: &[Share]) -> Outcome<()> {
        if frame.len == 0 {
            return Ok(());
        }
        let leads = self.lead.map(|lead| &frame.slots[lead][..]);
        let rounds = self.number(&frame.columns(&self.others), leads, frame.len)?;
        let weights = Share::weights(frame, shares);
        self.count(&rounds, weights.as_deref());
        let input = Grouped {
            frame,
            groups: &self.numbers,
            len: self.counts.len(),
            rounds: &rounds,
            shares,
            weights: weights.as_deref(),
        };
        for accumulator in &mut self.accumulators {
            accumulator.update(&input)?;
        }
        self.reserve()
    }

    /// Merges in `len` parts of groups. It must have no lead.
    pub(super) fn merge(
        &mut self,
        keys: &[&[u32]],
        counts: Option<&[u64]>,
        states: &[Vec<ArrayRef>],
        len: usize,
    ) -> Outcome<()> {
        let rounds = self.number(keys, None, len)?;
        self.count(&rounds, counts);
        for (accumulator, states) in self.accumulators.iter_mut().zip(states) {
            accumulator.merge(states, &self.numbers, self.counts.len())?;
        }
        self.reserve()
    }

    /// Finds the group of each of `len` tuples.
    fn number(
        &mut self,
        keys: &[&[u32]],
        leads: Option<&[u32]>,
        len: usize,
    ) -> Outcome<Vec<Round>> {
        if self.counts.len() > 1 << 30 {
            return Err(Halt::TooManyRows);
        }
        let mut rounds = Vec::new();
        self.numbers.clear();
        while self.numbers.len() < len {
            let start = self.numbers.len();
            let leads = leads.map(|leads| &leads[start..]);
            // The tuples of one value come together, so this finds their end.
            let end = leads.map_or(len, |leads| {
                start + gallop(0..leads.len(), |at| leads[at] == leads[0])
            });
            let is_new = leads.is_some_and(|leads| self.leads.last() != Some(&leads[0]));
            if is_new {
                self.numbering.next_round();
            }
            self.numbering.number(keys, start..end, &mut self.numbers);
            if let Some(leads) = leads {
                self.leads.resize(self.numbering.len(), leads[0]);
            }
            rounds.push(Round {
                tuples: start..end,
                is_new,
                first_group: self.complete() as u32,
            });
        }
        Ok(rounds)
    }

    fn count(&mut self, rounds: &[Round], weights: Option<&[u64]>) {
        self.counts.resize(self.numbering.len(), 0);
        let counts = &mut self.counts[..];
        match weights {
            None if self.others.is_empty() => {
                for round in rounds {
                    counts[round.first_group as usize] += round.tuples.len() as u64;
                }
            }
            None => self
                .numbers
                .iter()
                .for_each(|&group| counts[group as usize] += 1),
            Some(weights) => {
                for (&group, &weight) in self.numbers.iter().zip(weights) {
                    counts[group as usize] = counts[group as usize].saturating_add(weight);
                }
            }
        }
    }

    /// Says that no more tuples will come.
    pub fn complete_all(&mut self) {
        self.numbering.next_round();
    }

    /// Removes the complete groups.
    pub fn take(&mut self, stage: Stage) -> Outcome<Groups> {
        self.take_pruned(stage, &mut |_| None)
    }

    /// Likewise, but returns only those at the positions that `prune` gives, if it gives any. It sees no deferred measure.
    pub fn take_pruned(&mut self, stage: Stage, prune: &mut Prune) -> Outcome<Groups> {
        let len = self.complete();
        let mut others = self.numbering.take_settled().into_iter();
        let mut leads = self.lead.map(|_| take_front(&mut self.leads, len));
        let key = |&var: &Var| {
            if Some(var) == self.lead {
                leads.take()
            } else {
                others.next()
            }
        };
        let keys = self.groups.iter().filter_map(key).collect();
        let counts = take_front(&mut self.counts, len);
        let columns = |accumulator: &mut Box<dyn Accumulator>| match stage {
            _ if len == 0 => Ok(Vec::new()),
            Stage::Final if accumulator.is_deferred() => Ok(Vec::new()),
            Stage::Final => accumulator.finish(&counts),
            Stage::Partial => accumulator.take_states(&counts),
        };
        let measures = self
            .accumulators
            .iter_mut()
            .map(columns)
            .collect::<Outcome<_>>()?;
        let all = Groups {
            keys,
            counts,
            measures,
        };
        if len == 0 {
            return Ok(all);
        }
        let kept = prune(&all);
        let mut deferred = Vec::new();
        for (measure, accumulator) in self.accumulators.iter_mut().enumerate() {
            if stage == Stage::Final && accumulator.is_deferred() {
                deferred.push((
                    measure,
                    match &kept {
                        Some(kept) => accumulator.finish_some(&all.counts, kept)?,
                        None => accumulator.finish(&all.counts)?,
                    },
                ));
            }
        }
        let mut groups = match kept {
            Some(kept) => all.select(&kept)?,
            None => all,
        };
        for (measure, columns) in deferred {
            groups.measures[measure] = columns;
        }
        Ok(groups)
    }
}
