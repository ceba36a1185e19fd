//! The kernels in plain Rust.

use super::{BitSet, Leaf, Tier};

super::shared_loops!();

fn prefetch(_values: &[u32], _position: usize) {}

pub fn decode_leaf(leaf: &Leaf, origin: &[u32], dims: &[usize], columns: &mut [Vec<u32>]) {
    leaf.decode(origin, dims, columns);
}

#[inline]
pub fn count_marked(values: &[u32], marks: &BitSet) -> usize {
    values.iter().map(|&value| usize::from(marks.contains(value))).sum()
}

#[inline]
pub fn select_marked(values: &[u32], marks: &BitSet, positions: bool, out: &mut Vec<u32>) {
    let mut kept = out.len();
    out.resize(kept + values.len(), 0);
    for (&value, position) in values.iter().zip(0..) {
        out[kept] = if positions { position } else { value };
        kept += usize::from(marks.contains(value));
    }
    out.truncate(kept);
}
