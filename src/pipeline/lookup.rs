//! EXISTS and NOT EXISTS: whether a table has a row for a tuple.

use super::filter::{Filter, apply};
use super::frame::{Frame, Slot, gather, positions_where};
use super::probe::{Probe, Ranges};
use crate::formula::{Sign, Var};
use crate::runtime::{Context, Outcome};

pub struct Exists {
    pub context: Context,
    pub sign: Sign,
    /// What the tuple alone must pass to have a match.
    pub gates: Vec<Box<dyn Filter>>,
    pub probe: Probe,
    /// The slot for the position of a row, and the variables that only the table has.
    pub row: Slot,
    pub own: Vec<Var>,
    /// What the tuple and a row must pass together.
    pub filters: Vec<Box<dyn Filter>>,
}

impl Exists {
    /// Tries the rows of each tuple in rounds of growing length, so that an early match saves the rest.
    fn search(&self, frame: &Frame, ranges: &Ranges) -> Outcome<Vec<bool>> {
        let (carried, origin) = (self.reads(), self.row + 1);
        let (mut found, mut pairs) = (vec![false; frame.len], Frame::new(frame.slots.len()));
        let (mut tuples, mut rows, mut kept) = (Vec::new(), Vec::new(), Vec::new());
        let mut round = Ranges {
            starts: ranges.starts.clone(),
            ends: ranges.starts.clone(),
            next: 0,
        };
        for length in (0..32).map(|doublings| 1u32 << doublings) {
            for ((end, &last), &found) in round.ends.iter_mut().zip(&ranges.ends).zip(&found) {
                *end = if found {
                    *end
                } else {
                    last.min(end.saturating_add(length))
                };
            }
            if round.starts == round.ends {
                break;
            }
            round.next = 0;
            while !round.is_done() {
                self.context.check_cancelled()?;
                round.take_pairs(&mut tuples, &mut rows);
                pairs.fill_from(frame, &tuples, &carried);
                self.own.iter().for_each(|&var| {
                    gather(self.probe.index.column(var), &rows, &mut pairs.slots[var])
                });
                pairs.slots[self.row].clone_from(&rows);
                pairs.slots[origin].clone_from(&tuples);
                apply(&self.filters, &mut pairs, &mut kept)?;
                pairs.slots[origin]
                    .iter()
                    .for_each(|&tuple| found[tuple as usize] = true);
            }
        }
        Ok(found)
    }
}

impl Filter for Exists {
    fn reads(&self) -> Vec<Slot> {
        let tested = self
            .gates
            .iter()
            .chain(&self.filters)
            .flat_map(|filter| filter.reads());
        let mut slots: Vec<Slot> = self
            .probe
            .reads()
            .chain(tested)
            .filter(|slot| *slot != self.row && !self.own.contains(slot))
            .collect();
        slots.sort_unstable();
        slots.dedup();
        slots
    }

    fn select(&self, frame: &Frame, kept: &mut Vec<u32>) -> Outcome<()> {
        let mut ranges = Ranges::default();
        self.probe.find(frame, &mut ranges);
        for gate in &self.gates {
            let mut open = Vec::new();
            gate.select(frame, &mut open)?;
            let ends = std::mem::replace(&mut ranges.ends, ranges.starts.clone());
            open.into_iter()
                .for_each(|tuple| ranges.ends[tuple as usize] = ends[tuple as usize]);
        }
        let found = match self.filters[..] {
            [] => ranges
                .starts
                .iter()
                .zip(&ranges.ends)
                .map(|(start, end)| start < end)
                .collect(),
            _ => self.search(frame, &ranges)?,
        };
        positions_where(
            found
                .into_iter()
                .map(|found| found == (self.sign == Sign::Member)),
            kept,
        );
        Ok(())
    }
}
