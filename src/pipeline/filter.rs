//! Conditions on the tuples of a frame.

use super::band::holds;
use super::ranges::Key;
use crate::formula::{Condition, ExprId};
use crate::quadtree::RangeSet;
use crate::relation::{Expressions, Frame, Slot, positions_where};
use crate::runtime::Outcome;

pub trait Filter: Send + Sync {
    fn reads(&self) -> Vec<Slot>;

    /// Appends the positions of the tuples that pass.
    fn select(&self, frame: &Frame, kept: &mut Vec<u32>) -> Outcome<()>;
}

/// Drops the tuples that fail any of `filters`.
pub fn apply(filters: &[Box<dyn Filter>], frame: &mut Frame, kept: &mut Vec<u32>) -> Outcome<()> {
    for filter in filters {
        if frame.len > 0 {
            kept.clear();
            filter.select(frame, kept)?;
            frame.retain(kept);
        }
    }
    Ok(())
}

/// A condition on codes that looks into no relation.
pub type CodeTest = Condition<RangeSet, std::convert::Infallible>;

impl Filter for CodeTest {
    fn reads(&self) -> Vec<Slot> {
        self.vars(|never| match *never {}).iter().collect()
    }

    fn select(&self, frame: &Frame, kept: &mut Vec<u32>) -> Outcome<()> {
        fn passes(test: &CodeTest, frame: &Frame, tuple: usize) -> bool {
            match test {
                Condition::Compare(a, comparison, b) => {
                    comparison.holds(frame.slots[*a][tuple], frame.slots[*b][tuple])
                }
                Condition::In(var, set) => set.contains(frame.slots[*var][tuple]),
                Condition::All(parts) => parts.iter().all(|part| passes(part, frame, tuple)),
                Condition::Any(parts) => parts.iter().any(|part| passes(part, frame, tuple)),
                Condition::Member(never) | Condition::Absent(never) => match *never {},
            }
        }
        match *self {
            Self::Compare(a, comparison, b) => {
                let [below, equal, above] =
                    [(0, 1), (0, 0), (1, 0)].map(|(a, b)| comparison.holds(a, b));
                let pairs = frame.slots[a].iter().zip(&frame.slots[b]);
                positions_where(
                    pairs.map(|(a, b)| (below & (a < b)) | (equal & (a == b)) | (above & (a > b))),
                    kept,
                );
            }
            _ => positions_where((0..frame.len).map(|tuple| passes(self, frame, tuple)), kept),
        }
        Ok(())
    }
}

/// `low - high <= slack`.
pub struct WithinBand {
    pub low: Key,
    pub high: Key,
    pub slack: i64,
}

impl Filter for WithinBand {
    fn reads(&self) -> Vec<Slot> {
        vec![self.low.slot(), self.high.slot()]
    }

    fn select(&self, frame: &Frame, kept: &mut Vec<u32>) -> Outcome<()> {
        let pairs = self
            .low
            .of_frame(frame)
            .into_iter()
            .zip(self.high.of_frame(frame));
        positions_where(pairs.map(|(low, high)| holds(low, high, self.slack)), kept);
        Ok(())
    }
}

pub struct Predicate {
    pub expressions: Expressions,
    pub expr: ExprId,
}

impl Filter for Predicate {
    fn reads(&self) -> Vec<Slot> {
        self.expressions.reads[self.expr].clone()
    }

    fn select(&self, frame: &Frame, kept: &mut Vec<u32>) -> Outcome<()> {
        let columns = frame.columns(&self.expressions.reads[self.expr]);
        let evaluator = &self.expressions.evaluator;
        evaluator.select(self.expr, &columns, frame.len, kept)
    }
}
