//! EXISTS and NOT EXISTS: whether a table has a row for a tuple.

use super::filter::{Filter, apply};
use super::probe::Probe;
use super::ranges::Ranges;
use crate::formula::{Sign, Var};
use crate::relation::{FRAME_ROWS, Frame, Slot, gather, positions_where};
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
        let (mut pairs, mut kept) = (Frame::new(frame.slots.len()), Vec::new());
        let mut try_pairs =
            |tuples: &mut [u32], rows: &mut [u32], found: &mut [bool]| -> Outcome<()> {
                self.context.check_cancelled()?;
                ranges.to_tuples(tuples);
                self.probe.to_rows(rows);
                pairs.fill_from(frame, tuples, &carried);
                for &var in &self.own {
                    gather(self.probe.index.column(var), rows, &mut pairs.slots[var]);
                }
                pairs.slots[self.row].extend_from_slice(rows);
                pairs.slots[origin].extend_from_slice(tuples);
                apply(&self.filters, &mut pairs, &mut kept)?;
                for &tuple in &pairs.slots[origin] {
                    found[tuple as usize] = true;
                }
                Ok(())
            };
        let Ranges { starts, ends, .. } = ranges;
        let (mut found, mut open, mut rows) = (vec![false; frame.len], Vec::new(), Vec::new());
        positions_where(starts.iter().zip(ends).map(|(a, b)| a < b), &mut open);
        gather(starts, &open, &mut rows);
        let mut tuples = open.clone();
        try_pairs(&mut tuples, &mut rows, &mut found)?;

        for length in (1..32).map(|doublings| 1u32 << doublings) {
            let start = |range: u32| starts[range as usize].saturating_add(length - 1);
            let end = |range: u32| ends[range as usize].min(start(range).saturating_add(length));
            open.retain(|&range| {
                !found[ranges.tuple_of(range) as usize] && start(range) < end(range)
            });
            if open.is_empty() {
                break;
            }
            let mut round = Ranges::new(
                open.iter().map(|&range| start(range)).collect(),
                open.iter().map(|&range| end(range)).collect(),
            );
            while !round.is_done() {
                round.take_pairs(FRAME_ROWS, &mut tuples, &mut rows);
                for place in &mut tuples {
                    *place = open[*place as usize];
                }
                try_pairs(&mut tuples, &mut rows, &mut found)?;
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
        self.probe.find_whole(frame, &mut ranges);
        for gate in &self.gates {
            let mut open = Vec::new();
            gate.select(frame, &mut open)?;
            let ends = std::mem::replace(&mut ranges.ends, ranges.starts.clone());
            open.into_iter()
                .for_each(|tuple| ranges.ends[tuple as usize] = ends[tuple as usize]);
        }
        self.probe.narrow(frame, &mut ranges);
        let found = match self.filters[..] {
            [] => {
                let mut found = vec![false; frame.len];
                for ((start, end), range) in ranges.starts.iter().zip(&ranges.ends).zip(0..) {
                    found[ranges.tuple_of(range) as usize] |= start < end;
                }
                found
            }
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
