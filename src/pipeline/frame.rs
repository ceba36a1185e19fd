//! Tuples on their way through a pipeline.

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
        Self { len: 0, slots: vec![Vec::new(); slots], weights: Vec::new() }
    }

    /// Becomes the tuples of `parent` at `positions`, with the `carried` slots.
    pub fn fill_from(&mut self, parent: &Self, positions: &[u32], carried: &[Slot]) {
        self.len = positions.len();
        self.slots.iter_mut().for_each(Vec::clear);
        carried.iter().for_each(|&slot| gather(&parent.slots[slot], positions, &mut self.slots[slot]));
        self.weights.clear();
        if !parent.weights.is_empty() {
            gather(&parent.weights, positions, &mut self.weights);
        }
    }

    /// Keeps the tuples at the ascending positions `kept`.
    pub fn retain(&mut self, kept: &[u32]) {
        fn compact<T: Copy>(values: &mut Vec<T>, kept: &[u32]) {
            if !values.is_empty() {
                kept.iter().enumerate().for_each(|(to, &from)| values[to] = values[from as usize]);
                values.truncate(kept.len());
            }
        }
        if kept.len() < self.len {
            self.slots.iter_mut().for_each(|slot| compact(slot, kept));
            compact(&mut self.weights, kept);
            self.len = kept.len();
        }
    }

    pub fn columns(&self, slots: &[Slot]) -> Vec<&[u32]> {
        slots.iter().map(|&slot| &self.slots[slot][..]).collect()
    }
}

/// Appends the `values` at `positions`.
#[inline]
pub fn gather<T: Copy>(values: &[T], positions: &[u32], out: &mut Vec<T>) {
    out.extend(positions.iter().map(|&position| values[position as usize]));
}

/// Appends the positions at which `passing` is true, without a branch.
#[inline]
pub fn positions_where(passing: impl ExactSizeIterator<Item = bool>, out: &mut Vec<u32>) {
    let mut kept = out.len();
    out.resize(kept + passing.len(), 0);
    for (passes, position) in passing.zip(0..) {
        out[kept] = position;
        kept += usize::from(passes);
    }
    out.truncate(kept);
}
