//! Finding the range of an index's rows that each tuple of a frame joins with.

use std::sync::Arc;

use super::boxes::Boxes;
use super::ranges::{End, Key, Limit, Ranges};
use crate::formula::Var;
use crate::relation::{Frame, Index, Slot, gather};
use crate::runtime::{Context, Lease, Outcome};
use crate::simd::{Searchable, Searches, Simd};

pub struct Probe {
    pub index: Arc<Index>,
    /// The variables that the index is sorted by, all of which the frame has.
    keys: Vec<Var>,
    /// For each key that is searched, by row: where the rows that equal it up to that key end.
    run_ends: Vec<Vec<u32>>,
    limits: Vec<Limit>,
    /// For the limits on a second column.
    pub boxes: Option<Boxes>,
    pub nearest: Option<Nearest>,
    simd: Simd,
    _lease: Lease,
}

/// Only the `count` rows at one `end` of a range are wanted, and those that tie with them in a band that ascends.
pub struct Nearest {
    pub band: usize,
    pub end: End,
    pub count: u32,
}

impl Probe {
    pub fn new(
        context: &Context,
        index: Arc<Index>,
        keys: Vec<Var>,
        limits: Vec<Limit>,
    ) -> Outcome<Self> {
        let _lease = context.lease(4 * index.len() * (keys.len() - index.looked_up))?;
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
            run_ends: (index.looked_up + 1..=keys.len()).map(run_ends).collect(),
            index,
            keys,
            limits,
            boxes: None,
            nearest: None,
            simd: context.simd,
            _lease,
        })
    }

    pub fn reads(&self) -> impl Iterator<Item = Slot> {
        let limits = self
            .limits
            .iter()
            .chain(self.boxes.iter().flat_map(Boxes::limits));
        self.keys
            .iter()
            .copied()
            .chain(limits.map(|limit| limit.other.slot()))
    }

    pub fn keys(&self) -> &[Var] {
        &self.keys
    }

    /// About how many ranges a tuple may get.
    pub fn pieces(&self) -> usize {
        self.boxes.as_ref().map_or(1, Boxes::pieces)
    }

    /// Turns positions in its ranges into the rows of the index.
    pub fn to_rows(&self, positions: &mut [u32]) {
        if let Some(Boxes { rows, .. }) = &self.boxes {
            positions
                .iter_mut()
                .for_each(|own| *own = rows[*own as usize]);
        }
    }

    pub fn find(&self, frame: &Frame, ranges: &mut Ranges) {
        self.find_whole(frame, ranges);
        self.narrow(frame, ranges);
    }

    /// The second half of [`Self::find`].
    pub fn narrow(&self, frame: &Frame, ranges: &mut Ranges) {
        match (&self.boxes, &self.nearest) {
            (Some(boxes), _) => boxes.cut(self.simd, frame, ranges),
            (None, Some(nearest)) if self.index.len() > 0 => {
                nearest.shorten(self.simd, &self.index.bands[nearest.band], ranges)
            }
            (None, _) => {}
        }
    }

    /// One range for each tuple, by the keys and the order of the index alone.
    pub fn find_whole(&self, frame: &Frame, ranges: &mut Ranges) {
        let (
            index,
            Ranges {
                starts,
                ends,
                tuples,
                next,
            },
        ) = (&*self.index, ranges);
        *next = 0;
        tuples.clear();
        starts.clear();
        ends.clear();
        match self.keys[..index.looked_up].first() {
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
            .skip(index.looked_up)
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

impl Nearest {
    fn shorten(&self, simd: Simd, values: &[i64], ranges: &mut Ranges) {
        let Ranges { starts, ends, .. } = ranges;
        let key = |(&start, &end): (&u32, &u32)| match (self.end, end - start > self.count) {
            (End::Lower, true) => values[(start + self.count - 1) as usize] + 1,
            (End::Lower, false) => i64::MAX,
            (End::Upper, true) => values[(end - self.count) as usize],
            (End::Upper, false) => i64::MIN,
        };
        let keys: Vec<i64> = starts.iter().zip(&*ends).map(key).collect();
        let mut found = Vec::new();
        i64::lower_bounds(
            simd,
            &Searches {
                values,
                keys: &keys,
                starts,
                ends,
            },
            &mut found,
        );
        *(if self.end == End::Lower { ends } else { starts }) = found;
    }
}
