//! Searching a tree for the leaves that touch a region of its grid.

use std::fmt;

use super::{Leaf, Node, Quadtree, RangeSet};

/// How a cell lies against a set. These are also the paper's values 0, ½ and 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Overlap {
    Outside,
    Partial,
    Inside,
}

/// A comparison between two coordinates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Comparison {
    Less,
    LessOrEqual,
    Equal,
    NotEqual,
    GreaterOrEqual,
    Greater,
}

impl Comparison {
    #[inline]
    pub fn holds(self, left: u32, right: u32) -> bool {
        match self {
            Self::Less => left < right,
            Self::LessOrEqual => left <= right,
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::GreaterOrEqual => left >= right,
            Self::Greater => left > right,
        }
    }

    /// The same comparison with its sides exchanged.
    pub fn swapped(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Greater => Self::Less,
            Self::Equal | Self::NotEqual => self,
        }
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::GreaterOrEqual => Self::Less,
            Self::Greater => Self::LessOrEqual,
        }
    }

    /// Whether it holds for none, some or all pairs from two inclusive intervals.
    #[inline]
    pub fn overlap(self, left: [u32; 2], right: [u32; 2]) -> Overlap {
        let possible = |comparison: Self| match comparison {
            Self::Less | Self::LessOrEqual => comparison.holds(left[0], right[1]),
            Self::Greater | Self::GreaterOrEqual => comparison.holds(left[1], right[0]),
            Self::Equal => left[0] <= right[1] && right[0] <= left[1],
            Self::NotEqual => left[0] != right[1] || left[1] != right[0],
        };
        match (possible(self), possible(self.negated())) {
            (false, _) => Overlap::Outside,
            (true, true) => Overlap::Partial,
            (true, false) => Overlap::Inside,
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Equal => "=",
            Self::NotEqual => "!=",
            Self::GreaterOrEqual => ">=",
            Self::Greater => ">",
        })
    }
}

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

    #[inline]
    fn overlap(&self, origin: &[u32], open_bits: &[u8]) -> Overlap {
        let side = |dim: usize| [origin[dim], origin[dim] | ((1u64 << open_bits[dim]) - 1) as u32];
        let sets = self.sets.iter().map(|(dim, set)| set.overlap(side(*dim)[0], side(*dim)[1]));
        let comparisons = self.comparisons.iter().map(|&(a, op, b)| op.overlap(side(a), side(b)));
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

impl Quadtree {
    /// Cuts the part of the tree that touches `region` into batches of about
    /// `batch_points` points, in Morton order.
    pub fn batches(&self, region: &Region, batch_points: usize) -> Vec<Vec<Subtree>> {
        let mut batches: Vec<Vec<Subtree>> = Vec::new();
        let mut room = 0;
        self.descend_from_root(region, &mut |node, depth, origin, _| {
            let points = self.points_under(node, depth);
            if points > batch_points && self.leaf(node, depth).is_none() {
                return true;
            }
            let subtree = Subtree { node, depth, origin: origin.to_vec(), points };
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

    /// The number of points in the leaves that touch `region`: an upper bound on its own.
    pub fn points_near(&self, region: &Region) -> usize {
        let mut points = 0;
        self.descend_from_root(region, &mut |node, depth, _, overlap| {
            let straddles = overlap == Overlap::Partial && self.leaf(node, depth).is_none();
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
        let mut origin = subtree.origin.clone();
        let region = Some(region).filter(|region| !region.is_everywhere());
        self.descend(subtree.node, subtree.depth, &mut origin, region, &mut |node, depth, origin, _| {
            self.leaf(node, depth).inspect(|leaf| visit(leaf, origin)).is_none()
        });
    }

    /// Calls `enter` on each node that touches `region`, with its depth and origin, and goes below those it accepts.
    pub fn descend_from_root(&self, region: &Region, enter: &mut impl FnMut(Node, usize, &[u32], Overlap) -> bool) {
        if let Some(root) = self.root() {
            self.descend(root, 0, &mut vec![0; self.grid.arity()], Some(region), enter);
        }
    }

    /// Calls `enter` on each node that touches `region`, and goes below those it accepts.
    fn descend(
        &self,
        node: Node,
        depth: usize,
        origin: &mut [u32],
        region: Option<&Region>,
        enter: &mut impl FnMut(Node, usize, &[u32], Overlap) -> bool,
    ) {
        let overlap = region.map_or(Overlap::Inside, |region| region.overlap(origin, self.grid.open_bits(depth)));
        if overlap == Overlap::Outside || !enter(node, depth, origin, overlap) {
            return;
        }
        let region = region.filter(|_| overlap == Overlap::Partial);
        let step = self.grid.steps()[depth];
        let [lower, upper] = self.halves(node, depth);
        if let Some(lower) = lower {
            self.descend(lower, depth + 1, origin, region, enter);
        }
        if let Some(upper) = upper {
            origin[step.dim] ^= 1 << step.bit;
            self.descend(upper, depth + 1, origin, region, enter);
            origin[step.dim] ^= 1 << step.bit;
        }
    }
}
