//! Searching a tree for the leaves that touch a region of its grid.

use super::{Comparison, Leaf, Node, Overlap, Quadtree, RangeSet, bit_width};

/// The points that meet some conditions on their dimensions. The default is everywhere.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Region {
    pub sets: Vec<(usize, RangeSet)>,
    pub comparisons: Vec<(usize, Comparison, usize)>,
}

impl Region {
    pub fn is_everywhere(&self) -> bool {
        self.sets.is_empty() && self.comparisons.is_empty()
    }

    pub fn contains(&self, point: &[u32]) -> bool {
        self.sets.iter().all(|(dim, set)| set.contains(point[*dim]))
            && self
                .comparisons
                .iter()
                .all(|&(a, op, b)| op.holds(point[a], point[b]))
    }

    pub fn set_of(&self, dim: usize) -> Option<&RangeSet> {
        self.sets
            .iter()
            .find(|(own, _)| *own == dim)
            .map(|(_, set)| set)
    }

    #[inline]
    fn constrains(&self, dim: usize) -> bool {
        self.sets.iter().any(|(own, _)| *own == dim)
            || self
                .comparisons
                .iter()
                .any(|&(a, _, b)| a == dim || b == dim)
    }

    /// Whether it repeats or tightens each condition of `other`.
    pub fn within(&self, other: &Self) -> bool {
        other.sets.iter().all(|(dim, wider)| {
            self.set_of(*dim)
                .is_some_and(|set| set.intersect(wider) == *set)
        }) && other
            .comparisons
            .iter()
            .all(|comparison| self.comparisons.contains(comparison))
    }

    /// A region that both lie within.
    pub fn hull(mut self, other: &Self) -> Self {
        let widen = |(dim, set): &(usize, RangeSet)| {
            Some((
                *dim,
                set.ranges()
                    .iter()
                    .chain(other.set_of(*dim)?.ranges())
                    .cloned()
                    .collect(),
            ))
        };
        self.comparisons
            .retain(|comparison| other.comparisons.contains(comparison));
        Self {
            sets: self.sets.iter().filter_map(widen).collect(),
            ..self
        }
    }

    #[inline]
    fn overlap(&self, origin: &[u32], open_bits: &[u8]) -> Overlap {
        let side = |dim: usize| {
            [
                origin[dim],
                origin[dim] | ((1u64 << open_bits[dim]) - 1) as u32,
            ]
        };
        let sets = self
            .sets
            .iter()
            .map(|(dim, set)| set.overlap(side(*dim)[0], side(*dim)[1]));
        let comparisons = self
            .comparisons
            .iter()
            .map(|&(a, op, b)| op.overlap(side(a), side(b)));
        sets.chain(comparisons).min().unwrap_or(Overlap::Inside)
    }
}

/// A node, its place in the grid and its size.
#[derive(Clone, Debug)]
pub struct Subtree {
    node: Node,
    depth: usize,
    origin: Vec<u32>,
    pub points: usize,
}

/// Whether a full cell is cut into batches like any other, or counts as one point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FullCells {
    Split,
    Whole,
}

impl Quadtree {
    /// Cuts the part of the tree that touches `region` into batches of about
    /// `batch_points` points, in Morton order.
    pub fn batches(
        &self,
        region: &Region,
        batch_points: usize,
        full_cells: FullCells,
    ) -> Vec<Vec<Subtree>> {
        let mut batches: Vec<Vec<Subtree>> = Vec::new();
        let mut room = 0;
        self.descend_from_root(region, &mut |node, depth, origin, _| {
            let points = match node {
                Node::Full { .. } if full_cells == FullCells::Whole => 1,
                _ => self.points_under(node, depth),
            };
            if points > batch_points && self.leaf(node, depth).is_none() {
                return true;
            }
            let subtree = Subtree {
                node,
                depth,
                origin: origin.to_vec(),
                points,
            };
            match batches.last_mut() {
                Some(batch) if points <= room => batch.push(subtree),
                _ => {
                    batches.push(vec![subtree]);
                    room = batch_points;
                }
            }
            room = room.saturating_sub(points);
            false
        });
        batches
    }

    /// An upper bound on the points in `region`: those of the leaves that touch it, or else all.
    pub fn points_near(&self, region: &Region) -> usize {
        // A narrow dimension is split so late that the search would visit every node, and rule out few.
        let first_split = self
            .grid
            .steps()
            .iter()
            .position(|step| region.constrains(step.dim));
        let is_futile = first_split.is_some_and(|depth| depth >= bit_width(self.points() as u64));
        let mut points = 0;
        self.descend_from_root(region, &mut |node, depth, _, overlap| {
            let straddles =
                !is_futile && overlap == Overlap::Partial && self.leaf(node, depth).is_none();
            if !straddles {
                points += self.points_under(node, depth);
            }
            straddles
        });
        points
    }

    /// Gives each leaf of `subtree` that touches `region`, with its origin, in Morton order.
    #[inline]
    pub fn leaves(&self, subtree: &Subtree, region: &Region, mut visit: impl FnMut(&Leaf, &[u32])) {
        self.descend_from(subtree, region, &mut |node, depth, origin, _| {
            self.leaf(node, depth)
                .inspect(|leaf| visit(leaf, origin))
                .is_none()
        });
    }

    /// As [`Self::descend_from_root`], within `subtree`.
    #[inline]
    pub fn descend_from(
        &self,
        subtree: &Subtree,
        region: &Region,
        enter: &mut impl FnMut(Node, usize, &[u32], Overlap) -> bool,
    ) {
        let region = Some(region).filter(|region| !region.is_everywhere());
        self.descend(
            subtree.node,
            subtree.depth,
            &mut subtree.origin.clone(),
            region,
            true,
            enter,
        );
    }

    /// Calls `enter` on each node that touches `region`, with its depth and origin, and goes below those it accepts.
    pub fn descend_from_root(
        &self,
        region: &Region,
        enter: &mut impl FnMut(Node, usize, &[u32], Overlap) -> bool,
    ) {
        if let Some(root) = self.root() {
            self.descend(
                root,
                0,
                &mut vec![0; self.grid.arity()],
                Some(region),
                true,
                enter,
            );
        }
    }

    /// Calls `enter` on each node that touches `region`, and goes below those it accepts. Unless it
    /// `may_differ`, the node overlaps the region as its parent does.
    fn descend(
        &self,
        node: Node,
        depth: usize,
        origin: &mut [u32],
        region: Option<&Region>,
        may_differ: bool,
        enter: &mut impl FnMut(Node, usize, &[u32], Overlap) -> bool,
    ) {
        let overlap = match region {
            Some(region) if may_differ => region.overlap(origin, self.grid.open_bits(depth)),
            Some(_) => Overlap::Partial,
            None => Overlap::Inside,
        };
        if overlap == Overlap::Outside || !enter(node, depth, origin, overlap) {
            return;
        }
        let region = region.filter(|_| overlap == Overlap::Partial);
        let step = self.grid.steps()[depth];
        let may_differ = region.is_some_and(|region| region.constrains(step.dim));
        let [lower, upper] = self.halves(node, depth);
        if let Some(lower) = lower {
            self.descend(lower, depth + 1, origin, region, may_differ, enter);
        }
        if let Some(upper) = upper {
            origin[step.dim] ^= 1 << step.bit;
            self.descend(upper, depth + 1, origin, region, may_differ, enter);
            origin[step.dim] ^= 1 << step.bit;
        }
    }
}
