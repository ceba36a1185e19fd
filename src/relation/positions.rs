//! Lists of row positions.

/// Appends the `values` at `positions`.
#[inline]
pub fn gather<T: Copy>(values: &[T], positions: &[u32], out: &mut Vec<T>) {
    // With `move`, the loop keeps the slice in registers even where it is not inlined.
    out.extend(
        positions
            .iter()
            .map(move |&position| values[position as usize]),
    );
}

/// The `values` at `positions`.
#[inline]
pub fn gathered<T: Copy>(values: &[T], positions: &[u32]) -> Vec<T> {
    let mut out = Vec::new();
    gather(values, positions, &mut out);
    out
}

/// Appends the positions at which `passing` is true, without a branch.
#[inline]
pub fn positions_where(passing: impl ExactSizeIterator<Item = bool>, out: &mut Vec<u32>) {
    let before = out.len();
    out.resize(before + passing.len(), 0);
    let (places, mut kept) = (&mut out[..], before);
    for (passes, position) in passing.zip(0..) {
        places[kept] = position;
        kept += usize::from(passes);
    }
    out.truncate(kept);
}
