//! Tuples on their way through a pipeline.

use std::ops::Range;

use super::collector::Collector;
use super::positions::gather;
use crate::formula::Var;

/// The most tuples of a frame, unless a search hands over a longer run.
pub const FRAME_ROWS: usize = 4096;

/// A column of a frame: first one for each variable, then two for each table. Those hold the
/// position of a tuple's row in the table's index, and the end if it has a range of them.
pub type Slot = usize;

#[derive(Default)]
pub struct Frame {
    pub len: usize,
    /// Each is as long as the frame, or is empty because nothing later reads it.
    pub slots: Vec<Vec<u32>>,
    /// From the search at the source. Empty while all are one.
    pub weights: Vec<u64>,
}

impl Frame {
    pub fn new(slots: usize) -> Self {
        Self {
            len: 0,
            slots: vec![Vec::new(); slots],
            weights: Vec::new(),
        }
    }

    /// Becomes the tuples of `parent` at `positions`, with the `carried` slots.
    pub fn fill_from(&mut self, parent: &Self, positions: &[u32], carried: &[Slot]) {
        self.len = positions.len();
        self.slots.iter_mut().for_each(Vec::clear);
        carried
            .iter()
            .for_each(|&slot| gather(&parent.slots[slot], positions, &mut self.slots[slot]));
        self.weights.clear();
        if !parent.weights.is_empty() {
            gather(&parent.weights, positions, &mut self.weights);
        }
    }

    /// Likewise for ascending positions, when `parent` is not needed any more.
    pub fn take_from(&mut self, parent: &mut Self, positions: &[u32], carried: &[Slot]) {
        if positions.len() < parent.len {
            return self.fill_from(parent, positions, carried);
        }
        self.len = positions.len();
        self.slots.iter_mut().for_each(Vec::clear);
        carried
            .iter()
            .for_each(|&slot| std::mem::swap(&mut self.slots[slot], &mut parent.slots[slot]));
        self.weights.clone_from(&parent.weights);
    }

    /// Becomes the tuples of `out`, whose columns are `vars`, and leaves that empty.
    pub fn take_collected(&mut self, out: &mut Collector, vars: &[Var]) {
        for (&var, column) in vars.iter().zip(&mut out.columns) {
            std::mem::swap(&mut self.slots[var], column);
        }
        std::mem::swap(&mut self.weights, &mut out.weights);
        self.len = out.len;
        out.clear();
    }

    /// Keeps the tuples at the ascending positions `kept`.
    pub fn retain(&mut self, kept: &[u32]) {
        /// With fewer tuples dropped than one in this many, the others are moved in runs.
        const RARE: usize = 24;
        if kept.len() == self.len {
            return;
        }
        let runs = ((self.len - kept.len()) * RARE < self.len).then(|| runs_of(kept));
        self.slots
            .iter_mut()
            .for_each(|slot| compact(slot, kept, runs.as_deref()));
        compact(&mut self.weights, kept, runs.as_deref());
        self.len = kept.len();
    }

    pub fn columns(&self, slots: &[Slot]) -> Vec<&[u32]> {
        slots.iter().map(|&slot| &self.slots[slot][..]).collect()
    }
}

/// The stretches of `positions` that have no gap.
fn runs_of(positions: &[u32]) -> Vec<Range<usize>> {
    let (mut runs, mut start) = (Vec::new(), 0);
    while start < positions.len() {
        let has_no_gap = |at: usize| (positions[start + at] - positions[start]) as usize == at;
        runs.push(start..start + crate::quadtree::gallop(0..positions.len() - start, has_no_gap));
        start = runs[runs.len() - 1].end;
    }
    runs
}

fn compact<T: Copy>(values: &mut Vec<T>, kept: &[u32], runs: Option<&[Range<usize>]>) {
    match runs {
        _ if values.is_empty() => {}
        Some(runs) => {
            for run in runs {
                let from = kept[run.start] as usize;
                values.copy_within(from..from + run.len(), run.start);
            }
        }
        None => kept
            .iter()
            .enumerate()
            .for_each(|(to, &from)| values[to] = values[from as usize]),
    }
    values.truncate(kept.len());
}
