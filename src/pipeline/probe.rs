//! Finding the range of an index's rows that each tuple of a frame joins with.

use std::sync::Arc;

use super::band::NULL_KEY;
use super::frame::{FRAME_ROWS, Frame, Slot, gather};
use super::index::Index;
use crate::formula::Var;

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
            Self::Band(slot, index, band) => {
                frame.slots[*slot].iter().map(|&row| index.bands[*band][row as usize]).collect()
            }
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

pub struct Probe {
    pub index: Arc<Index>,
    /// The variables that the index is sorted by, all of which the frame has.
    pub keys: Vec<Var>,
    pub limits: Vec<Limit>,
}

/// The rows that are still to be paired with each tuple of a frame.
#[derive(Default)]
pub struct Ranges {
    pub starts: Vec<u32>,
    pub ends: Vec<u32>,
    /// The first tuple that has any.
    pub next: usize,
}

impl Probe {
    pub fn reads(&self) -> impl Iterator<Item = Slot> {
        self.keys.iter().copied().chain(self.limits.iter().map(|limit| limit.other.slot()))
    }

    pub fn find(&self, frame: &Frame, ranges: &mut Ranges) {
        let (index, Ranges { starts, ends, next }) = (&*self.index, ranges);
        *next = 0;
        starts.clear();
        ends.clear();
        match self.keys.first() {
            Some(&first) => {
                gather(&index.starts, &frame.slots[first], starts);
                gather(&index.starts[1..], &frame.slots[first], ends);
            }
            None => {
                starts.resize(frame.len, 0);
                ends.resize(frame.len, index.len() as u32);
            }
        }
        for &key in self.keys.iter().skip(1) {
            let column = index.column(key);
            for ((start, end), &code) in starts.iter_mut().zip(&mut *ends).zip(&frame.slots[key]) {
                let range = &column[*start as usize..*end as usize];
                let before = range.partition_point(|&own| own < code);
                *start += before as u32;
                *end = *start + run_length(&range[before..], code) as u32;
            }
        }
        for limit in &self.limits {
            match &limit.own {
                Key::Code(var) => limit.apply(index.column(*var), frame, starts, ends),
                Key::Band(_, _, band) => limit.apply(&index.bands[*band], frame, starts, ends),
            }
        }
    }
}

/// How many of the ascending `codes` at the front are `code`.
#[inline]
fn run_length(codes: &[u32], code: u32) -> usize {
    const FEW: usize = 4;
    match codes.iter().take(FEW).take_while(|&&own| own == code).count() {
        FEW => codes.partition_point(|&own| own == code),
        few => few,
    }
}

impl Limit {
    fn apply<T: Copy + Into<i64>>(&self, column: &[T], frame: &Frame, starts: &mut [u32], ends: &mut [u32]) {
        for ((start, end), key) in starts.iter_mut().zip(ends).zip(self.other.of_frame(frame)) {
            let range = &column[*start as usize..*end as usize];
            match self.end {
                _ if key == NULL_KEY => *end = *start,
                End::Lower => {
                    *start += range.partition_point(|&own| own.into() < key.saturating_sub(self.slack)) as u32
                }
                End::Upper => {
                    *end = *start + range.partition_point(|&own| own.into() <= key.saturating_add(self.slack)) as u32
                }
            }
        }
    }
}

impl Ranges {
    pub fn is_done(&self) -> bool {
        self.next == self.starts.len()
    }

    /// Takes a frame's worth of pairs: the position of each one's tuple, and of its row.
    pub fn take_pairs(&mut self, tuples: &mut Vec<u32>, rows: &mut Vec<u32>) {
        /// Short ranges are written as whole vectors, without a loop that would be mispredicted.
        const WIDTH: usize = 8;
        tuples.resize(FRAME_ROWS + WIDTH, 0);
        rows.resize(FRAME_ROWS + WIDTH, 0);
        let (mut len, mut next) = (0, self.next);
        while len < FRAME_ROWS && next < self.starts.len() {
            let (start, left) = (self.starts[next], (self.ends[next] - self.starts[next]) as usize);
            let taken = left.min(FRAME_ROWS - len);
            let mut written = 0;
            loop {
                let first = start.wrapping_add(written as u32);
                tuples[len + written..][..WIDTH].fill(next as u32);
                rows[len + written..][..WIDTH]
                    .copy_from_slice(&std::array::from_fn::<_, WIDTH, _>(|at| first.wrapping_add(at as u32)));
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
