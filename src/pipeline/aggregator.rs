//! Folding frames into groups. If tuples come in the order of a *lead* variable, a group is
//! complete once that moves on, and only the groups of one of its values are held.

use std::cell::RefCell;

use super::accumulator::{
    Accumulator, ExpressionFold, Grouped, LaneFold, PresentCount, Share, Tap,
};
use super::distinct::DistinctCount;
use super::numbering::Numbering;
use crate::formula::{Factor, Semantics, Var};
use crate::relation::{
    Annotated, CHUNK_ROWS, Chunk, Expressions, FRAME_ROWS, Frame, Numbers, Rows, Semiring, gather,
    take_front,
};
use crate::runtime::{Context, Halt, Lease, Outcome};

/// What is computed for each group.
#[derive(Clone)]
pub struct GroupSpec {
    pub groups: Vec<Var>,
    pub lead: Option<Var>,
    pub taps: Vec<Option<Tap>>,
    pub expressions: Expressions,
    /// By variable: its number of codes.
    pub sizes: std::sync::Arc<[u32]>,
    /// About how many tuples there are. It bounds the arrays that are worth setting up.
    pub tuples: usize,
}

/// Groups with their totals.
#[derive(Default)]
pub struct Groups {
    pub keys: Vec<Vec<u32>>,
    /// The rows of each group.
    pub counts: Vec<u64>,
    /// By tap.
    pub totals: Vec<Option<Numbers>>,
}

impl Groups {
    pub fn len(&self) -> usize {
        self.counts.len()
    }

    pub fn bytes(&self) -> usize {
        self.len() * (8 + 4 * self.keys.len())
            + self
                .totals
                .iter()
                .flatten()
                .map(Numbers::bytes)
                .sum::<usize>()
    }

    /// The groups at `positions`.
    pub fn select(&self, positions: &[u32]) -> Self {
        fn picked<T: Copy>(values: &[T], positions: &[u32]) -> Vec<T> {
            let mut picked = Vec::new();
            gather(values, positions, &mut picked);
            picked
        }
        Self {
            keys: self
                .keys
                .iter()
                .map(|keys| picked(keys, positions))
                .collect(),
            counts: picked(&self.counts, positions),
            totals: self
                .totals
                .iter()
                .map(|totals| totals.as_ref().map(|totals| totals.gather(positions)))
                .collect(),
        }
    }

    /// Adds groups that have the same taps.
    pub fn append(&mut self, other: Self) {
        if self.len() == 0 {
            *self = other;
            return;
        }
        self.keys
            .iter_mut()
            .zip(other.keys)
            .for_each(|(ours, theirs)| ours.extend(theirs));
        self.counts.extend(other.counts);
        self.totals
            .iter_mut()
            .flatten()
            .zip(other.totals.iter().flatten())
            .for_each(|(ours, theirs)| ours.append(theirs));
    }

    /// The groups as a table over `vars`, with an annotation for each tap.
    pub fn into_table(self, context: &Context, vars: Vec<Var>) -> Outcome<Factor<Annotated>> {
        let chunk = |start: usize| {
            let span = start..self.len().min(start + CHUNK_ROWS);
            let columns = self
                .keys
                .iter()
                .map(|keys| keys[span.clone()].to_vec())
                .collect();
            Chunk::new(
                context,
                columns,
                Some(self.counts[span.clone()].to_vec()),
                span.len(),
            )
        };
        let chunks = (0..self.len())
            .step_by(CHUNK_ROWS)
            .map(chunk)
            .collect::<Outcome<_>>()?;
        let mut table = Annotated::plain(Rows::bag(chunks, vars.len()));
        for (annotation, totals) in self.totals.into_iter().enumerate() {
            totals.map_or(Ok(()), |totals| table.annotate(context, annotation, totals))?;
        }
        Ok(Factor::new(table, vars, Semantics::Bag))
    }
}

struct Column {
    annotation: Semiring,
    accumulator: Box<dyn Accumulator>,
    totals: Numbers,
}

pub struct Aggregator {
    groups: Vec<Var>,
    lead: Option<Var>,
    /// The group variables other than the lead.
    others: Vec<Var>,
    numbering: Numbering,
    /// By group, like `counts` and the columns' totals.
    leads: Vec<u32>,
    counts: Vec<u64>,
    columns: Vec<Option<Column>>,
    numbers: Vec<u32>,
    lease: Lease,
    /// The pool has refused the memory for its latest groups.
    is_short: bool,
}

impl Aggregator {
    pub fn new(context: &Context, totals: &GroupSpec) -> Outcome<Self> {
        let others: Vec<Var> = totals
            .groups
            .iter()
            .copied()
            .filter(|&var| Some(var) != totals.lead)
            .collect();
        let most_entries = (totals.tuples.saturating_mul(16) + 4096).min(
            context
                .pool
                .available()
                .map_or(usize::MAX, |bytes| bytes / 32 / context.threads),
        );
        let numbering = |vars: &[Var]| {
            Numbering::new(
                &vars
                    .iter()
                    .map(|&var| totals.sizes[var])
                    .collect::<Vec<_>>(),
                most_entries,
            )
        };
        let column = |tap: &Tap| {
            let accumulator: Box<dyn Accumulator> = match tap.clone() {
                Tap::Lanes(annotation, numbers) => Box::new(LaneFold(annotation, numbers)),
                Tap::Evaluated { expr, .. } => Box::new(ExpressionFold {
                    expressions: totals.expressions.clone(),
                    expr,
                    annotation: tap.annotation(),
                }),
                Tap::Present => Box::new(PresentCount),
                Tap::Distinct { var, null } => {
                    let vars = [&others[..], &[var]].concat();
                    Box::new(DistinctCount {
                        seen: numbering(&vars),
                        vars,
                        null,
                    })
                }
            };
            Column {
                annotation: tap.annotation(),
                accumulator,
                totals: Numbers::empty(tap.annotation().repr),
            }
        };
        let mut aggregator = Self {
            groups: totals.groups.clone(),
            lead: totals.lead,
            numbering: numbering(&others),
            columns: totals
                .taps
                .iter()
                .map(|tap| tap.as_ref().map(column))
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
        let columns: usize = self
            .columns
            .iter()
            .flatten()
            .map(|column| column.totals.bytes() + column.accumulator.bytes())
            .sum();
        self.numbering.bytes() + 4 * self.leads.len() + 8 * self.counts.len() + columns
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

    pub(super) fn add(&mut self, frame: &Frame, shares: &[Share]) -> Outcome<()> {
        if frame.len == 0 {
            return Ok(());
        } else if self.counts.len() > 1 << 30 {
            return Err(Halt::TooManyRows);
        }
        let (keys, mut rounds) = (frame.columns(&self.others), Vec::new());
        self.numbers.clear();
        while let Some(start) = Some(self.numbers.len()).filter(|&start| start < frame.len) {
            let leads = self.lead.map(|lead| &frame.slots[lead][start..]);
            // The tuples of one value come together, so this finds their end.
            let end = leads.map_or(frame.len, |leads| {
                start + crate::quadtree::gallop(0..leads.len(), |at| leads[at] == leads[0])
            });
            let is_new = leads.is_some_and(|leads| self.leads.last() != Some(&leads[0]));
            if is_new {
                self.numbering.next_round();
            }
            self.numbering.number(&keys, start..end, &mut self.numbers);
            leads
                .iter()
                .for_each(|leads| self.leads.resize(self.numbering.len(), leads[0]));
            rounds.push((start..end, is_new));
        }

        let weights = Share::weights(frame, shares);
        self.counts.resize(self.numbering.len(), 0);
        match (&mut self.counts[..], &weights) {
            (counts, None) if self.others.is_empty() => {
                rounds.iter().for_each(|(span, _)| {
                    counts[self.numbers[span.start] as usize] += span.len() as u64
                });
            }
            (counts, None) => self
                .numbers
                .iter()
                .for_each(|&group| counts[group as usize] += 1),
            (counts, Some(weights)) => {
                self.numbers
                    .iter()
                    .zip(weights)
                    .for_each(|(&group, &weight)| {
                        counts[group as usize] = counts[group as usize].saturating_add(weight)
                    });
            }
        }
        let input = Grouped {
            frame,
            groups: &self.numbers,
            rounds: &rounds,
            shares,
            weights: weights.as_deref(),
            last_valid: RefCell::default(),
        };
        for Column {
            annotation,
            accumulator,
            totals,
        } in self.columns.iter_mut().flatten()
        {
            totals.grow(self.counts.len(), annotation.fold);
            accumulator.add(&input, totals)?;
        }
        self.reserve()
    }

    pub fn take_complete(&mut self) -> Groups {
        let len = self.complete();
        let (mut others, mut leads) = (
            self.numbering.take_settled().into_iter(),
            self.lead.map(|_| take_front(&mut self.leads, len)),
        );
        let key = |&var: &Var| {
            if Some(var) == self.lead {
                leads.take()
            } else {
                others.next()
            }
            .unwrap_or_default()
        };
        Groups {
            keys: self.groups.iter().map(key).collect(),
            counts: take_front(&mut self.counts, len),
            totals: self
                .columns
                .iter_mut()
                .map(|column| column.as_mut().map(|column| column.totals.take_front(len)))
                .collect(),
        }
    }

    pub fn take_all(&mut self) -> Groups {
        self.numbering.next_round();
        self.take_complete()
    }

    /// Merges groups that were summed apart, over `vars`, by `totals.groups`. Those are all of
    /// `vars` but the ones that a tap counts the values of.
    pub fn merge(
        context: &Context,
        totals: &GroupSpec,
        vars: &[Var],
        parts: Vec<Groups>,
    ) -> Outcome<Groups> {
        let merging = |(number, tap): (usize, &Option<Tap>)| match tap {
            Some(Tap::Distinct { .. }) => tap.clone(),
            _ if parts
                .iter()
                .all(|part| part.totals.get(number).is_none_or(Option::is_none)) =>
            {
                None
            }
            // A count of the rows that have a value is absent where all do.
            tap => Some(Tap::Lanes(
                tap.as_ref().map_or(Semiring::COUNT, Tap::annotation),
                vec![number],
            )),
        };
        let tuples = parts.iter().map(Groups::len).sum();
        let totals = GroupSpec {
            lead: None,
            taps: totals.taps.iter().enumerate().map(merging).collect(),
            tuples,
            ..totals.clone()
        };
        let (mut merged, mut frame) =
            (Self::new(context, &totals)?, Frame::new(totals.sizes.len()));
        for part in parts {
            for start in (0..part.len()).step_by(FRAME_ROWS) {
                context.check_cancelled()?;
                let span = start..part.len().min(start + FRAME_ROWS);
                vars.iter()
                    .zip(&part.keys)
                    .for_each(|(&var, keys)| frame.slots[var] = keys[span.clone()].to_vec());
                frame.len = span.len();
                let rows: Vec<u32> = (span.start as u32..span.end as u32).collect();
                merged.add(
                    &frame,
                    &[Share {
                        weights: Some(part.counts[span].to_vec()),
                        annotations: &part.totals,
                        rows: &rows,
                        ends: None,
                    }],
                )?;
            }
        }
        Ok(merged.take_all())
    }
}
