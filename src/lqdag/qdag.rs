//! Qdags: a quadtree lifted to all the variables of a query, without a copy.

use std::sync::Arc;

use super::descent::{Descent, Step};
use super::face::Placement;
use super::words::{EMPTY, FULL, Layer, WordTree, present_child};
use crate::simd::Simd;

/// The paper's values are 0, ½ and 1. They are found as two sets of children.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    /// Not known to be 0.
    Possible,
    /// Known to be 1.
    Full,
}

impl Value {
    /// A complement has this value where the relation lacks the one returned.
    pub fn under_not(self) -> Self {
        if self == Self::Possible {
            Self::Full
        } else {
            Self::Possible
        }
    }
}

/// The paper's pair (Q, M).
pub struct Qdag {
    pub tree: Arc<WordTree>,
    /// M: for each group, the tree's axes in it.
    axes: Vec<Vec<usize>>,
    /// The root's level, and whether the last layer holds points.
    top: usize,
    is_exact: bool,
    /// Whether the walk enters only children among the tree's `some`.
    pub is_required: bool,
}

impl Qdag {
    /// EXTEND: lifts `tree`, whose columns lie along `axes`, to the grid of `descent`.
    pub fn extend(tree: Arc<WordTree>, axes: &[usize], descent: &Descent) -> Self {
        let within = |group: &std::ops::Range<usize>| {
            axes.iter()
                .copied()
                .filter(|axis| group.contains(axis))
                .collect()
        };
        Self {
            tree,
            axes: descent.groups.iter().map(within).collect(),
            top: descent.height - 1,
            is_exact: descent.floor == 0,
            is_required: false,
        }
    }

    pub fn has_part_in(&self, group: usize) -> bool {
        !self.axes[group].is_empty()
    }

    /// The layer that `step` reads, if it has any of the axes, and whether that leaves only points.
    fn layer(&self, step: &Step) -> (Option<&Layer>, bool) {
        let parts = |groups: &[Vec<usize>]| groups.iter().filter(|axes| !axes.is_empty()).count();
        let read = (self.top - step.level) * parts(&self.axes) + parts(&self.axes[..=step.group]);
        let layer = self
            .has_part_in(step.group)
            .then(|| &self.tree.layers[read - 1]);
        (layer, self.is_exact && read == self.tree.layers.len())
    }

    /// VALUE: for each of `nodes`, a word of the children that have `value`.
    pub fn value(
        &self,
        step: &Step,
        nodes: &[u32],
        value: Value,
        words: &mut Vec<u64>,
    ) -> Placement {
        let (layer, at_points) = self.layer(step);
        let takes_some = value == Value::Possible || at_points;
        let all = |holds: bool| u64::from(holds).wrapping_neg();
        match layer.map(|layer| (&layer.some[..], &layer.full[..])) {
            None if takes_some => for_each_node(nodes, words, |node| all(node != EMPTY as usize)),
            None => for_each_node(nodes, words, |node| all(node == FULL as usize)),
            Some((some, [])) if takes_some => for_each_node(nodes, words, |node| some[node]),
            Some((some, full)) if takes_some => {
                for_each_node(nodes, words, |node| some[node] | full[node])
            }
            Some((_, full)) => {
                for_each_node(nodes, words, |node| full.get(node).copied().unwrap_or(0))
            }
        }
        Placement::of(step, &self.axes[step.group])
    }

    /// CHILD-AT: the node in each of `children`, given as 512 times a position in `nodes` plus a child's number.
    pub fn child_at(
        &self,
        simd: Simd,
        step: &Step,
        nodes: &[u32],
        children: &[u32],
        out: &mut Vec<u32>,
    ) {
        out.resize(children.len(), 0);
        let (Some(layer), placement) = (
            self.layer(step).0,
            Placement::of(step, &self.axes[step.group]),
        ) else {
            return for_each_child(nodes, children, out, |node, _| node);
        };
        let (bit, some, first) = (
            placement.bit_of_child(),
            &layer.some[..],
            &layer.first[..layer.some.len()],
        );
        simd.run(
            #[inline(always)]
            move || {
                // Alone, this loop is vectorised.
                for (out, &child) in out.iter_mut().zip(children) {
                    *out = bit(child);
                }
                match self.is_required {
                    true => for_each_child(nodes, children, out, move |node, bit| {
                        present_child(some, first, node, bit)
                    }),
                    false => for_each_child(nodes, children, out, move |node, bit| {
                        layer.child(node, bit)
                    }),
                }
            },
        );
    }

    /// The multiplicity at the node of a point.
    pub fn weight(&self, node: u32) -> u64 {
        self.tree
            .weights
            .as_ref()
            .map_or(u64::from(node != EMPTY), |weights| weights[node as usize])
    }
}

#[inline(always)]
fn for_each_node(nodes: &[u32], words: &mut Vec<u64>, word: impl Fn(usize) -> u64) {
    words.resize(nodes.len(), 0);
    for (out, &node) in words.iter_mut().zip(nodes) {
        *out = word(node as usize);
    }
}

/// Replaces each of `out` by a function of its child's parent and of itself.
#[inline(always)]
fn for_each_child(
    nodes: &[u32],
    children: &[u32],
    out: &mut [u32],
    node: impl Fn(u32, u32) -> u32,
) {
    for (out, &child) in out.iter_mut().zip(children) {
        *out = node(nodes[child as usize / 512], *out);
    }
}
