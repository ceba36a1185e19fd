//! Turning subtrees into columns.

use super::Simd;
use crate::quadtree::{Quadtree, Region, Subtree};

/// The points of `batch` in the leaves that touch `region`, as one column for each of `dims`.
/// Each point's number goes to `numbers`, if given.
pub fn decode(
    simd: Simd,
    tree: &Quadtree,
    batch: &[Subtree],
    region: &Region,
    dims: &[usize],
    mut numbers: Option<&mut Vec<u32>>,
) -> Vec<Vec<u32>> {
    // The slack is for the last vector store.
    let capacity = batch.iter().map(|subtree| subtree.points).sum::<usize>() + 16;
    let mut columns: Vec<Vec<u32>> = dims.iter().map(|_| Vec::with_capacity(capacity)).collect();
    for subtree in batch {
        tree.leaves(subtree, region, |leaf, origin| {
            simd.decode_leaf(leaf, origin, dims, &mut columns);
            if let Some(numbers) = &mut numbers {
                numbers.extend(leaf.first..leaf.first + leaf.len as u32);
            }
        });
    }
    columns
}
