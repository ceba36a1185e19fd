//! `count(DISTINCT x)`: a set inside a count. Its state is the list of a group's codes.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::datatypes::UInt32Type;

use super::aggregator::Layout;
use super::annotator::Annotator;
use super::groups::{as_lists, owners_of};
use super::input::Grouped;
use super::numbering::Numbering;
use super::{Accumulator, Aggregate};
use crate::formula::{Measure, Var, VarSet};
use crate::relation::{Numbers, take_front};
use crate::runtime::Outcome;

#[derive(Clone, Copy)]
struct CountDistinct {
    var: Var,
    null: Option<u32>,
}

pub fn prepare(measure: &Measure, annotator: &Annotator) -> Arc<dyn Aggregate> {
    let var = measure.keys[0];
    Arc::new(CountDistinct {
        var,
        null: annotator.nulls[var],
    })
}

impl Aggregate for CountDistinct {
    fn reads(&self) -> VarSet {
        VarSet::single(self.var)
    }

    fn accumulator(&self, layout: &Layout) -> Box<dyn Accumulator> {
        Box::new(DistinctCounter {
            of: *self,
            seen: layout.numbering_within_groups(&[self.var]),
            counts: Vec::new(),
        })
    }
}

struct DistinctCounter {
    of: CountDistinct,
    /// Its keys are a group's number within its round, unless a round has one group, and a value.
    seen: Numbering,
    counts: Vec<i64>,
}

impl DistinctCounter {
    /// Adds `values` to `groups`, all of a round that starts at `first_group`.
    fn add(&mut self, groups: &[u32], values: &[u32], first_group: u32) {
        let before = self.seen.len();
        let mut numbers = Vec::with_capacity(values.len());
        let null = self.of.null;
        if self.seen.keys.len() == 1 {
            self.seen.number(&[values], 0..values.len(), &mut numbers);
            let news = &self.seen.keys[0][before..];
            let has_null = null.is_some_and(|null| news.contains(&null));
            self.counts[first_group as usize] += (news.len() - usize::from(has_null)) as i64;
            return;
        }
        let within: Vec<u32> = groups.iter().map(|group| group - first_group).collect();
        self.seen
            .number(&[&within, values], 0..values.len(), &mut numbers);
        for (&group, &value) in self.seen.keys[0][before..]
            .iter()
            .zip(&self.seen.keys[1][before..])
        {
            self.counts[(first_group + group) as usize] += i64::from(Some(value) != null);
        }
    }
}

impl Accumulator for DistinctCounter {
    fn update(&mut self, input: &Grouped) -> Outcome<()> {
        self.counts.resize(input.len, 0);
        let values = &input.frame.slots[self.of.var];
        for round in input.rounds {
            if round.is_new {
                self.seen.next_round();
            }
            self.add(
                &input.groups[round.tuples.clone()],
                &values[round.tuples.clone()],
                round.first_group,
            );
        }
        if self.seen.settled() > self.seen.len() / 2 {
            self.seen.take_settled();
        }
        Ok(())
    }

    fn merge(&mut self, states: &[ArrayRef], groups: &[u32], len: usize) -> Outcome<()> {
        self.counts.resize(len, 0);
        let (owners, values) = owners_of(&states[0], groups);
        self.add(&owners, values.as_primitive::<UInt32Type>().values(), 0);
        Ok(())
    }

    /// Only groups without a lead are merged, so all are of one round.
    fn take_states(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        self.seen.next_round();
        let mut keys = self.seen.take_settled();
        let values = keys.pop().unwrap_or_default();
        let owners = keys.pop().unwrap_or_else(|| vec![0; values.len()]);
        self.counts.clear();
        as_lists(
            &[Arc::new(UInt32Array::from(values))],
            &owners,
            counts.len(),
        )
    }

    fn finish(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        Ok(vec![
            Numbers::Int(take_front(&mut self.counts, counts.len())).into_array(None),
        ])
    }

    fn bytes(&self) -> usize {
        self.seen.bytes() + 8 * self.counts.len()
    }
}
