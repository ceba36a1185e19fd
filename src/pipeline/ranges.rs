//! The ranges of an index's rows that tuples join with, and what limits them.

use std::sync::Arc;

use crate::formula::Var;
use crate::relation::{Frame, Index, NULL_KEY, Slot, gathered};

/// A column of integers, as a frame's tuples or an index's rows have it.
#[derive(Clone)]
pub enum Key {
    Code(Var),
    /// A band of the index whose rows' positions are in the slot.
    Band(Slot, Arc<Index>, usize),
}

impl Key {
    pub fn slot(&self) -> Slot {
        let (Self::Code(slot) | Self::Band(slot, ..)) = self;
        *slot
    }

    pub fn of_frame(&self, frame: &Frame) -> Vec<i64> {
        match self {
            Self::Code(var) => frame.slots[*var].iter().map(|&code| code.into()).collect(),
            Self::Band(slot, index, band) => gathered(&index.bands[*band], &frame.slots[*slot]),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Lower,
    Upper,
}

/// Limits a column that ascends in each range: at that `end`, it is within `slack` of the tuple's key.
pub struct Limit {
    pub own: Key,
    pub end: End,
    pub other: Key,
    pub slack: i64,
}

impl Limit {
    /// For each tuple: the least key that is not before its end of the range. A NULL leaves no range.
    pub fn first_keys_beyond(&self, frame: &Frame) -> Vec<i64> {
        let (mut keys, slack) = (self.other.of_frame(frame), self.slack);
        let (shift, of_null) = if self.end == End::Lower {
            (-slack, i64::MAX)
        } else {
            (slack + 1, i64::MIN)
        };
        keys.iter_mut().for_each(|key| {
            *key = if *key == NULL_KEY {
                of_null
            } else {
                key.saturating_add(shift)
            }
        });
        keys
    }
}

/// The rows that are still to be paired with each tuple of a frame.
#[derive(Default)]
pub struct Ranges {
    pub starts: Vec<u32>,
    pub ends: Vec<u32>,
    /// The tuple of each range, where boxes have cut them into pieces.
    pub tuples: Vec<u32>,
    /// The first range that is not used up.
    pub next: usize,
}

impl Ranges {
    pub fn new(starts: Vec<u32>, ends: Vec<u32>) -> Self {
        Self {
            starts,
            ends,
            ..Self::default()
        }
    }

    pub fn tuple_of(&self, range: u32) -> u32 {
        self.tuples.get(range as usize).copied().unwrap_or(range)
    }

    /// Turns the positions of ranges into those of their tuples. Returns whether these may differ.
    pub fn to_tuples(&self, positions: &mut [u32]) -> bool {
        if !self.tuples.is_empty() {
            positions
                .iter_mut()
                .for_each(|own| *own = self.tuples[*own as usize]);
        }
        !self.tuples.is_empty()
    }

    /// Whether none has been taken from, and each has at most one row.
    pub fn are_single(&self) -> bool {
        self.next == 0
            && self
                .starts
                .iter()
                .zip(&self.ends)
                .fold(0, |all, (start, end)| all | (end - start))
                <= 1
    }

    pub fn is_done(&self) -> bool {
        self.next == self.starts.len()
    }

    /// Takes up to `most` pairs: the position of each one's range, and a position in that.
    pub fn take_pairs(&mut self, most: usize, tuples: &mut Vec<u32>, rows: &mut Vec<u32>) {
        /// Short ranges are written as whole vectors, without a loop that would be mispredicted.
        const WIDTH: usize = 8;
        tuples.resize(most + WIDTH, 0);
        rows.resize(most + WIDTH, 0);
        let (mut len, mut next) = (0, self.next);
        while len < most && next < self.starts.len() {
            let (start, left) = (
                self.starts[next],
                (self.ends[next] - self.starts[next]) as usize,
            );
            let taken = left.min(most - len);
            let mut written = 0;
            loop {
                let first = start.wrapping_add(written as u32);
                tuples[len + written..][..WIDTH].fill(next as u32);
                rows[len + written..][..WIDTH].copy_from_slice(
                    &std::array::from_fn::<_, WIDTH, _>(|at| first.wrapping_add(at as u32)),
                );
                written += WIDTH;
                if written >= taken {
                    break;
                }
            }
            self.starts[next] += taken as u32;
            (len, next) = (len + taken, next + usize::from(taken == left));
        }
        self.next = next;
        tuples.truncate(len);
        rows.truncate(len);
    }
}
