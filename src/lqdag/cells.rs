//! A batch of cells at one depth of the walk.

use std::ops::Range;

use super::descent::{DIGIT_BITS, Step};
use super::qdag::Qdag;
use crate::simd::Simd;

#[derive(Clone, Debug, Default)]
pub struct Cells {
    pub len: usize,
    /// By qdag: its node in each cell.
    pub nodes: Vec<Vec<u32>>,
    /// By axis: the lowest coordinate of each cell. Empty for an axis that is not tracked.
    pub origins: Vec<Vec<u32>>,
}

impl Cells {
    /// Becomes a part of `other`.
    pub fn copy_from(&mut self, other: &Self, part: Range<usize>) {
        self.len = part.len();
        for (ours, theirs) in [
            (&mut self.nodes, &other.nodes),
            (&mut self.origins, &other.origins),
        ] {
            ours.resize(theirs.len(), Vec::new());
            for (own, source) in ours.iter_mut().zip(theirs) {
                own.clear();
                own.extend_from_slice(source.get(part.clone()).unwrap_or_default());
            }
        }
    }

    /// CHILD-AT of an lqdag: becomes the `children` of `parents`, each given as 512 times its
    /// parent's position plus its number.
    pub fn child_at(
        &mut self,
        simd: Simd,
        qdags: &[Qdag],
        step: &Step,
        parents: &Self,
        children: &[u32],
    ) {
        self.nodes.resize(parents.nodes.len(), Vec::new());
        for ((qdag, nodes), out) in qdags.iter().zip(&parents.nodes).zip(&mut self.nodes) {
            qdag.child_at(simd, step, nodes, children, out);
        }
        self.locate(step, parents, children);
    }

    /// The part of [`Self::child_at`] that finds coordinates.
    pub fn locate(&mut self, step: &Step, parents: &Self, children: &[u32]) {
        self.len = children.len();
        self.origins.resize(parents.origins.len(), Vec::new());
        for (axis, (origins, out)) in parents.origins.iter().zip(&mut self.origins).enumerate() {
            let (shift, mask) = if step.axes.contains(&axis) {
                (step.shift(axis), 7)
            } else {
                (0, 0)
            };
            let origin = |&child: &u32| {
                origins[child as usize / 512] | (child >> shift & mask) << (DIGIT_BITS * step.level)
            };
            out.clear();
            if !origins.is_empty() {
                out.extend(children.iter().map(origin));
            }
        }
    }
}
