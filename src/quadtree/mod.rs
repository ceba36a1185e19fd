//! The compact quadtree: a bag of points in a d-dimensional grid.
//!
//! A quadtree level halves every dimension. It is stored as d binary splits, one
//! dimension after another, so no node needs 2^d bits. A branch ends in a leaf as soon
//! as listing its points is cheaper than splitting again, or when its cell is full.
//!
//! ```text
//! children   two bits a branch: which halves hold points      ┐
//! branches   one bit a node: branch or leaf                   │ all in
//! starts     for each leaf, the number of its first point     │ level
//! offsets    for each leaf, where its bits begin in `data`    │ order
//! data       the leaves' points; see `leaf`                   ┘
//! rows       for each point, its first row; absent without duplicates
//! ```

mod bits;
mod build;
mod comparison;
mod corrupt;
mod grid;
mod leaf;
pub mod morton;
mod packed;
mod ranges;
mod ranked;
mod region;
mod row_set;
mod sample;
mod scratch;
mod serial;
mod stream;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::OnceLock;

use sucds::Serializable;
use sucds::bit_vectors::BitVector;

pub use bits::ones;
pub use build::FullCube;
pub use comparison::{Comparison, Overlap};
pub use corrupt::Corrupt;
pub use grid::Grid;
pub use leaf::{Leaf, MAX_LEAF_POINTS};
pub use packed::{PackedInts, gallop};
pub use ranges::RangeSet;
use ranked::RankedBits;
pub use region::{FullCells, Region, Subtree};
pub use row_set::RowSet;
pub use sample::Sample;
pub use scratch::{PackedWriter, Scratch};
pub use stream::{TreeWriter, Written};

/// The most rows that a tree holds.
pub const MAX_ROWS: usize = u32::MAX as usize - 1;

/// A non-empty cell of the tree.
#[derive(Clone, Copy, Debug)]
pub enum Node {
    /// A cell that is split in two, by its number among the branches.
    Branch(u32),
    /// A cell that lists its points.
    Leaf { first: u32, len: u32, index: u32 },
    /// A cell that holds every one of its points, numbered from `first` in Morton order.
    Full { first: u32 },
}

/// An immutable bag of points with 32-bit coordinates.
#[derive(Debug)]
pub struct Quadtree {
    grid: Grid,
    children: RankedBits,
    branches: RankedBits,
    starts: PackedInts,
    offsets: PackedInts,
    data: BitVector,
    rows: Option<PackedInts>,
    /// How many points lie in full leaves.
    full_points: usize,
    samples: OnceLock<Vec<Sample>>,
}

impl Quadtree {
    pub fn grid(&self) -> &Grid {
        &self.grid
    }

    /// The number of distinct points.
    pub fn points(&self) -> usize {
        self.starts.get(self.starts.len() - 1) as usize
    }

    /// The number of points that take no space because their cell is full.
    pub fn full_points(&self) -> usize {
        self.full_points
    }

    /// The number of points, each counted as often as it occurs.
    pub fn row_count(&self) -> usize {
        match &self.rows {
            Some(rows) => rows.get(rows.len() - 1) as usize,
            None => self.points(),
        }
    }

    pub fn has_duplicates(&self) -> bool {
        self.rows.is_some()
    }

    /// The rows that a point stands for. Their number is its multiplicity.
    #[inline]
    pub fn rows_of(&self, point: u32) -> Range<u64> {
        match &self.rows {
            Some(rows) => rows.get(point as usize)..rows.get(point as usize + 1),
            None => u64::from(point)..u64::from(point) + 1,
        }
    }

    /// The number of rows of each of `points`.
    pub fn multiplicities(&self, points: &[u32]) -> Vec<u64> {
        let ones = || vec![1; points.len()];
        self.rows
            .as_ref()
            .map_or_else(ones, |rows| rows.gaps(points))
    }

    pub fn size_in_bytes(&self) -> usize {
        self.children.size_in_bytes()
            + self.branches.size_in_bytes()
            + self.starts.size_in_bytes()
            + self.offsets.size_in_bytes()
            + self.data.size_in_bytes()
            + self.rows.as_ref().map_or(0, PackedInts::size_in_bytes)
    }

    /// The whole grid's node, unless the tree is empty.
    pub fn root(&self) -> Option<Node> {
        (self.branches.len() > 0).then(|| self.node(0, 0, 0))
    }

    /// The lower and upper half of a branch or a full cell at `depth`.
    #[inline(always)]
    pub fn halves(&self, node: Node, depth: usize) -> [Option<Node>; 2] {
        match node {
            Node::Branch(branch) => {
                let position = 2 * branch as usize;
                let id = self.children.rank(position) + 1;
                let before = self.branches.rank(id);
                let lower = self
                    .children
                    .get(position)
                    .then(|| self.node(id, before, depth + 1));
                let upper = self.children.get(position + 1).then(|| {
                    let skipped = usize::from(matches!(lower, Some(Node::Branch(_))));
                    self.node(
                        id + usize::from(lower.is_some()),
                        before + skipped,
                        depth + 1,
                    )
                });
                [lower, upper]
            }
            Node::Full { first } => {
                let half = 1 << self.grid.free_bits(depth + 1);
                [
                    Some(node),
                    Some(Node::Full {
                        first: first + half,
                    }),
                ]
            }
            Node::Leaf { .. } => [None, None],
        }
    }

    /// The points of `node` at `depth`, if it lists them or is full and small.
    #[inline(always)]
    pub fn leaf(&self, node: Node, depth: usize) -> Option<Leaf<'_>> {
        let (first, len, offset) = match node {
            Node::Branch(_) => return None,
            Node::Leaf { first, len, index } => {
                (first, len as usize, self.offsets.get(index as usize))
            }
            Node::Full { first } => (first, 1 << self.grid.free_bits(depth), 0),
        };
        let bytes = bytemuck::cast_slice(self.data.words());
        (len <= MAX_LEAF_POINTS)
            .then(|| Leaf::new(&self.grid, bytes, depth, first, len, offset as usize))
    }

    /// The number of points under `node`, in time linear in the tree's height.
    pub fn points_under(&self, node: Node, depth: usize) -> usize {
        let mut branches = match node {
            Node::Branch(branch) => [branch as usize, branch as usize + 1],
            Node::Leaf { len, .. } => return len as usize,
            Node::Full { .. } => return 1 << self.grid.free_bits(depth),
        };
        // A subtree is contiguous in every level.
        let mut points = 0;
        while branches[0] < branches[1] {
            let ids = branches.map(|branch| self.children.rank(2 * branch) + 1);
            branches = ids.map(|id| self.branches.rank(id));
            points += self.starts.get(ids[1] - branches[1]) - self.starts.get(ids[0] - branches[0]);
        }
        points as usize
    }

    /// The node numbered `id` in level order, which follows `branches_before` branches.
    #[inline(always)]
    fn node(&self, id: usize, branches_before: usize, depth: usize) -> Node {
        if self.branches.get(id) {
            return Node::Branch(branches_before as u32);
        }
        let index = id - branches_before;
        let first = self.starts.get(index) as u32;
        let len = self.starts.get(index + 1) as u32 - first;
        if self.grid.is_full(depth, len as usize) {
            Node::Full { first }
        } else {
            Node::Leaf {
                first,
                len,
                index: index as u32,
            }
        }
    }
}

/// Appends the low `width` bits of `value`, for a width of at most 64.
#[inline]
fn push_bits(bits: &mut BitVector, value: u64, width: usize) {
    bits.push_bits(value, width)
        .expect("a field is at most one word wide");
}

/// The number of bits that `value` needs.
pub fn bit_width(value: u64) -> usize {
    (u64::BITS - value.leading_zeros()) as usize
}
