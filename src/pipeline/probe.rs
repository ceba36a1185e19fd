//! Finding the range of an index's rows that each tuple of a frame joins with.

use std::sync::Arc;

use crate::formula::Var;
use crate::relation::{FRAME_ROWS, Frame, Index, NULL_KEY, Slot, gather, gathered};
use crate::runtime::{Context, Lease, Outcome};
use crate::simd::{Searchable, Searches, Simd};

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

pub struct Probe {
    pub index: Arc<Index>,
    /// The variables that the index is sorted by, all of which the frame has.
    keys: Vec<Var>,
    /// For each key after the first, by row: where the rows that equal it up to that key end.
    run_ends: Vec<Vec<u32>>,
    limits: Vec<Limit>,
    simd: Simd,
    _lease: Lease,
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
    pub fn new(
        context: &Context,
        index: Arc<Index>,
        keys: Vec<Var>,
        limits: Vec<Limit>,
    ) -> Outcome<Self> {
        let _lease = context.lease(4 * index.len() * keys.len().saturating_sub(1))?;
        let run_ends = |columns: usize| {
            let (is_new, mut ends, mut end) = (
                index.changes(&keys[..columns]),
                vec![0; index.len()],
                index.len() as u32,
            );
            for (row, (own, is_new)) in ends.iter_mut().zip(is_new).enumerate().rev() {
                *own = end;
                end = if is_new { row as u32 } else { end };
            }
            ends
        };
        Ok(Self {
            run_ends: (2..=keys.len()).map(run_ends).collect(),
            index,
            keys,
            limits,
            simd: context.simd,
            _lease,
        })
    }

    pub fn reads(&self) -> impl Iterator<Item = Slot> {
        self.keys
            .iter()
            .copied()
            .chain(self.limits.iter().map(|limit| limit.other.slot()))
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
        let mut found = Vec::new();
        for (&key, run_ends) in self
            .keys
            .iter()
            .skip(1)
            .zip(&self.run_ends)
            .filter(|_| index.len() > 0)
        {
            let (values, keys) = (index.column(key), &frame.slots[key][..]);
            found.clear();
            u32::lower_bounds(
                self.simd,
                &Searches {
                    values,
                    keys,
                    starts,
                    ends,
                },
                &mut found,
            );
            std::mem::swap(starts, &mut found);
            for ((&start, end), &code) in starts.iter().zip(&mut *ends).zip(keys) {
                let row = (start as usize).min(values.len() - 1);
                *end = std::hint::select_unpredictable(
                    (start < *end) & (values[row] == code),
                    run_ends[row],
                    start,
                );
            }
        }
        for limit in &self.limits {
            let keys = limit.first_keys_beyond(frame);
            found.clear();
            match &limit.own {
                Key::Code(var) => {
                    let keys: Vec<u32> = keys
                        .iter()
                        .map(|&key| key.clamp(0, u32::MAX.into()) as u32)
                        .collect();
                    let searches = Searches {
                        values: index.column(*var),
                        keys: &keys,
                        starts,
                        ends,
                    };
                    u32::lower_bounds(self.simd, &searches, &mut found);
                }
                Key::Band(_, _, band) => {
                    let searches = Searches {
                        values: &index.bands[*band],
                        keys: &keys,
                        starts,
                        ends,
                    };
                    i64::lower_bounds(self.simd, &searches, &mut found);
                }
            }
            std::mem::swap(
                if limit.end == End::Lower {
                    starts
                } else {
                    ends
                },
                &mut found,
            );
        }
    }
}

impl Limit {
    /// For each tuple: the least key that is not before its end of the range. A NULL leaves no range.
    fn first_keys_beyond(&self, frame: &Frame) -> Vec<i64> {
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

impl Ranges {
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

    /// Takes a frame's worth of pairs: the position of each one's tuple, and of its row.
    pub fn take_pairs(&mut self, tuples: &mut Vec<u32>, rows: &mut Vec<u32>) {
        /// Short ranges are written as whole vectors, without a loop that would be mispredicted.
        const WIDTH: usize = 8;
        tuples.resize(FRAME_ROWS + WIDTH, 0);
        rows.resize(FRAME_ROWS + WIDTH, 0);
        let (mut len, mut next) = (0, self.next);
        while len < FRAME_ROWS && next < self.starts.len() {
            let (start, left) = (
                self.starts[next],
                (self.ends[next] - self.starts[next]) as usize,
            );
            let taken = left.min(FRAME_ROWS - len);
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
