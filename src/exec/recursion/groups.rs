//! Merging the rows of a round that agree in a key.

use std::sync::Arc;

use arrow::array::{AsArray, Int64Array};
use arrow::datatypes::Int64Type;
use datafusion::common::Result;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};

use super::codes::Bound;
use super::frame::{Column, FRAME_ROWS, Frame};
use super::numbering::Numbering;
use super::program::{Grouping, Register};
use super::term::Call;
use crate::runtime::Lease;

/// A grouping that is ready to be used.
pub struct Grouper<'a> {
    bound: &'a Bound<'a>,
    grouping: &'a Grouping,
    kept: Vec<Register>,
    calls: Vec<Call>,
}

impl<'a> Grouper<'a> {
    pub fn new(
        bound: &'a Bound<'a>,
        grouping: &'a Grouping,
        properties: &ExecutionProps,
    ) -> Result<Self> {
        let calls = grouping
            .calls
            .iter()
            .map(|(call, _)| Call::new(call, bound, properties));
        Ok(Self {
            bound,
            grouping,
            kept: grouping.kept().collect(),
            calls: calls.collect::<Result<_>>()?,
        })
    }

    pub fn start(&self) -> Result<Groups<'_>> {
        Ok(Groups {
            grouper: self,
            numbering: Numbering::new(self.bound, &self.grouping.key, false)?,
            numbers: Vec::new(),
            keys: Vec::new(),
            key_bytes: 0,
            accumulators: self
                .calls
                .iter()
                .map(Call::accumulator)
                .collect::<Result<_>>()?,
            weights: Vec::new(),
            lease: self.bound.context.lease(0)?,
        })
    }
}

/// One thread's groups.
pub struct Groups<'a> {
    grouper: &'a Grouper<'a>,
    numbering: Numbering<'a>,
    /// The groups of the last frame's rows.
    numbers: Vec<usize>,
    /// The first row of each group.
    keys: Vec<Frame>,
    key_bytes: usize,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    /// They saturate.
    weights: Vec<i64>,
    lease: Lease,
}

impl Groups<'_> {
    pub fn add(&mut self, frame: &Frame) -> Result<()> {
        self.number(frame)?;
        let Grouper {
            bound,
            grouping,
            calls,
            ..
        } = self.grouper;
        for (call, accumulator) in calls.iter().zip(&mut self.accumulators) {
            let (arrays, filter) = call.inputs(bound, frame)?;
            accumulator.update_batch(
                &arrays,
                &self.numbers,
                filter.as_ref(),
                self.numbering.len(),
            )?;
        }
        if let Some(weight) = grouping.weight {
            self.add_weights(
                frame
                    .get(weight)
                    .values(frame.len)?
                    .as_primitive::<Int64Type>()
                    .values(),
            );
        }
        let states: usize = self.accumulators.iter().map(|own| own.size()).sum();
        Ok(self
            .lease
            .resize(self.numbering.bytes() + self.key_bytes + states + 8 * self.weights.len())?)
    }

    fn number(&mut self, frame: &Frame) -> Result<()> {
        let firsts = self.numbering.number(frame, &mut self.numbers)?;
        if !firsts.is_empty() {
            let keys = frame.take(firsts, &self.grouper.kept)?;
            self.key_bytes += keys.bytes();
            self.keys.push(keys);
        }
        Ok(())
    }

    fn add_weights(&mut self, weights: &[i64]) {
        self.weights.resize(self.numbering.len(), 0);
        let totals = &mut self.weights[..];
        for (&group, &weight) in self.numbers.iter().zip(weights) {
            totals[group] = totals[group].saturating_add(weight);
        }
    }

    fn absorb(&mut self, mut other: Self) -> Result<()> {
        self.number(&Frame::concat(std::mem::take(&mut other.keys))?)?;
        for (ours, theirs) in self.accumulators.iter_mut().zip(&mut other.accumulators) {
            ours.merge_batch(
                &theirs.state(EmitTo::All)?,
                &self.numbers,
                self.numbering.len(),
            )?;
        }
        if self.grouper.grouping.weight.is_some() {
            self.add_weights(&other.weights);
        }
        Ok(())
    }

    /// A row for each group of any of `parts`.
    pub fn finish(parts: Vec<Self>) -> Result<Vec<Frame>> {
        let mut parts = parts.into_iter().filter(|part| !part.keys.is_empty());
        let Some(mut all) = parts.next() else {
            return Ok(Vec::new());
        };
        parts.try_for_each(|part| all.absorb(part))?;
        let (grouping, mut rows) = (all.grouper.grouping, Frame::concat(all.keys)?);
        for ((_, into), accumulator) in grouping.calls.iter().zip(&mut all.accumulators) {
            rows.set(*into, Column::Values(accumulator.evaluate(EmitTo::All)?));
        }
        if let Some(weight) = grouping.weight {
            rows.set(
                weight,
                Column::Values(Arc::new(Int64Array::from(all.weights))),
            );
        }
        Ok(rows.pieces(FRAME_ROWS))
    }
}
