//! Select first, then fill in: an aggregate that keeps its tuples, as codes, until their groups are
//! complete. It is then computed only for the groups that pruning has left.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array, UInt64Array};
use arrow::datatypes::{UInt32Type, UInt64Type};

use super::aggregator::Layout;
use super::groups::{as_lists, owners_of, rows_at};
use super::input::Grouped;
use super::{Accumulator, Aggregate};
use crate::formula::{Var, VarSet};
use crate::relation::{FRAME_ROWS, Frame, gathered, positions_where, take_front};
use crate::runtime::Outcome;

/// Past so many tuples, as under a hub, they are aggregated for all groups after all.
const MOST_TUPLES: usize = 1 << 18;

/// `aggregate`, which reads no annotation, in that form if it `is_deferred` or needs whole groups.
pub fn if_needed(aggregate: Arc<dyn Aggregate>, is_deferred: bool) -> Arc<dyn Aggregate> {
    match is_deferred || aggregate.needs_whole_groups() {
        true => Arc::new(Deferred {
            inner: aggregate,
            is_deferred,
        }),
        false => aggregate,
    }
}

struct Deferred {
    inner: Arc<dyn Aggregate>,
    is_deferred: bool,
}

impl Aggregate for Deferred {
    fn reads(&self) -> VarSet {
        self.inner.reads()
    }

    fn accumulator(&self, layout: &Layout) -> Box<dyn Accumulator> {
        let needs_whole_groups = self.inner.needs_whole_groups();
        if !layout.has_lead && !needs_whole_groups {
            return self.inner.accumulator(layout);
        }
        let vars: Vec<Var> = self.reads().iter().collect();
        Box::new(Buffer {
            is_deferred: self.is_deferred,
            tuples: Tuples {
                columns: vec![Vec::new(); vars.len()],
                ..Tuples::default()
            },
            vars,
            late: self.inner.accumulator(layout),
            early: (!needs_whole_groups).then(|| self.inner.accumulator(layout)),
            early_groups: 0,
        })
    }
}

/// Those of one round come before those of the next.
#[derive(Default)]
struct Tuples {
    groups: Vec<u32>,
    columns: Vec<Vec<u32>>,
    /// Empty while all are one.
    weights: Vec<u64>,
}

impl Tuples {
    fn push<'a>(
        &mut self,
        groups: &[u32],
        columns: impl Iterator<Item = &'a [u32]>,
        weights: Option<&[u64]>,
    ) {
        if let Some(weights) = weights {
            self.weights.resize(self.groups.len(), 1);
            self.weights.extend_from_slice(weights);
        }
        self.groups.extend_from_slice(groups);
        if !self.weights.is_empty() {
            self.weights.resize(self.groups.len(), 1);
        }
        for (own, more) in self.columns.iter_mut().zip(columns) {
            own.extend_from_slice(more);
        }
    }

    /// Removes those of the first `groups` groups, which end a round.
    fn take_groups(&mut self, groups: usize) -> Self {
        let len = self
            .groups
            .partition_point(|&group| (group as usize) < groups);
        let weights = len.min(self.weights.len());
        let taken = Self {
            groups: take_front(&mut self.groups, len),
            columns: self
                .columns
                .iter_mut()
                .map(|column| take_front(column, len))
                .collect(),
            weights: take_front(&mut self.weights, weights),
        };
        self.groups
            .iter_mut()
            .for_each(|group| *group -= groups as u32);
        taken
    }

    /// Those of the groups `kept` among so many, which are numbered by their positions there.
    fn of_groups(&self, kept: &[u32], groups: usize) -> Self {
        let mut numbers = vec![u32::MAX; groups];
        for (&group, number) in kept.iter().zip(0..) {
            numbers[group as usize] = number;
        }
        let mut positions = Vec::new();
        positions_where(
            self.groups
                .iter()
                .map(|&group| numbers[group as usize] != u32::MAX),
            &mut positions,
        );
        Self {
            groups: gathered(&numbers, &gathered(&self.groups, &positions)),
            columns: self
                .columns
                .iter()
                .map(|column| gathered(column, &positions))
                .collect(),
            weights: if self.weights.is_empty() {
                Vec::new()
            } else {
                gathered(&self.weights, &positions)
            },
        }
    }

    /// Updates `accumulator`, which has `len` groups, in frames of up to `frame_rows`.
    fn replay(
        &self,
        vars: &[Var],
        accumulator: &mut dyn Accumulator,
        len: usize,
        frame_rows: usize,
    ) -> Outcome<()> {
        let mut frame = Frame::new(vars.last().map_or(0, |last| last + 1));
        for start in (0..self.groups.len()).step_by(frame_rows) {
            let span = start..self.groups.len().min(start.saturating_add(frame_rows));
            frame.len = span.len();
            for (&var, column) in vars.iter().zip(&self.columns) {
                frame.slots[var] = column[span.clone()].to_vec();
            }
            let weights = self.weights.get(span.clone());
            accumulator.update(&Grouped {
                frame: &frame,
                groups: &self.groups[span],
                len,
                rounds: &[],
                shares: &[],
                weights,
            })?;
        }
        Ok(())
    }
}

/// Its state is the lists of a group's weights and codes.
struct Buffer {
    is_deferred: bool,
    vars: Vec<Var>,
    tuples: Tuples,
    /// It is empty between calls.
    late: Box<dyn Accumulator>,
    /// It takes the tuples that are too many to keep, and then has this many groups.
    early: Option<Box<dyn Accumulator>>,
    early_groups: usize,
}

impl Accumulator for Buffer {
    fn update(&mut self, input: &Grouped) -> Outcome<()> {
        let columns = input.frame.columns(&self.vars);
        self.tuples
            .push(input.groups, columns.into_iter(), input.weights);
        if let Some(early) = self
            .early
            .as_mut()
            .filter(|_| self.tuples.groups.len() > MOST_TUPLES)
        {
            self.tuples.take_groups(input.len).replay(
                &self.vars,
                &mut **early,
                input.len,
                FRAME_ROWS,
            )?;
            self.early_groups = input.len;
        }
        Ok(())
    }

    fn merge(&mut self, states: &[ArrayRef], groups: &[u32], _: usize) -> Outcome<()> {
        let (owners, weights) = owners_of(&states[0], groups);
        let columns: Vec<ArrayRef> = states[1..]
            .iter()
            .map(|lists| owners_of(lists, groups).1)
            .collect();
        let columns = columns
            .iter()
            .map(|codes| &codes.as_primitive::<UInt32Type>().values()[..]);
        self.tuples.push(
            &owners,
            columns,
            Some(weights.as_primitive::<UInt64Type>().values()),
        );
        Ok(())
    }

    fn take_states(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        let Tuples {
            groups,
            columns,
            mut weights,
        } = self.tuples.take_groups(counts.len());
        weights.resize(groups.len(), 1);
        let codes = columns
            .into_iter()
            .map(|codes| Arc::new(UInt32Array::from(codes)) as ArrayRef);
        let columns: Vec<ArrayRef> = [Arc::new(UInt64Array::from(weights)) as ArrayRef]
            .into_iter()
            .chain(codes)
            .collect();
        as_lists(&columns, &groups, counts.len())
    }

    fn finish(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        self.finish_some(counts, &(0..counts.len() as u32).collect::<Vec<_>>())
    }

    fn is_deferred(&self) -> bool {
        self.is_deferred
    }

    fn finish_some(&mut self, counts: &[u64], kept: &[u32]) -> Outcome<Vec<ArrayRef>> {
        let tuples = self.tuples.take_groups(counts.len());
        if let Some(early) = self.early.as_mut().filter(|_| self.early_groups > 0) {
            tuples.replay(
                &self.vars,
                &mut **early,
                counts.len().max(self.early_groups),
                FRAME_ROWS,
            )?;
            self.early_groups = self.early_groups.saturating_sub(counts.len());
            return rows_at(&early.finish(counts)?, kept);
        } else if kept.is_empty() {
            return Ok(Vec::new());
        }
        let frame_rows = if self.early.is_some() {
            FRAME_ROWS
        } else {
            usize::MAX
        };
        tuples.of_groups(kept, counts.len()).replay(
            &self.vars,
            &mut *self.late,
            kept.len(),
            frame_rows,
        )?;
        self.late.finish(&gathered(counts, kept))
    }

    fn bytes(&self) -> usize {
        let Tuples {
            groups,
            columns,
            weights,
        } = &self.tuples;
        4 * groups.len() * (1 + columns.len())
            + 8 * weights.len()
            + self.early.as_ref().map_or(0, |early| early.bytes())
    }
}
