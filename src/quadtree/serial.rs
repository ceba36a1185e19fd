//! Writing a tree, and opening one in place and checking it.

use std::io::Write;

use bytes::Bytes;
use rayon::prelude::*;
use sucds::Serializable;
use sucds::bit_vectors::BitVector;

use super::grid::LABEL_FLAG;
use super::leaf::{Layout, MAX_LEAF_POINTS, PADDING_BYTES};
use super::{Corrupt, FullCells, Grid, MAX_ROWS, Node, PackedInts, Quadtree, RankedBits, Region};

impl Quadtree {
    /// Writes a whole number of 64-bit words.
    pub fn write(&self, out: &mut impl Write) -> sucds::Result<()> {
        for width in self.grid.stored_widths() {
            width.serialize_into(&mut *out)?;
        }
        self.children.bits().serialize_into(&mut *out)?;
        self.branches.bits().serialize_into(&mut *out)?;
        self.starts.write(out)?;
        self.offsets.write(out)?;
        self.data.serialize_into(&mut *out)?;
        u64::from(self.rows.is_some()).serialize_into(&mut *out)?;
        self.rows.as_ref().map_or(Ok(()), |rows| rows.write(out))
    }

    /// Opens and checks a tree that shares `bytes`. Its coordinates must lie below `sizes`.
    pub fn read(bytes: &mut Bytes, sizes: &[u32]) -> Result<Self, Corrupt> {
        let mut tree = Self::open(bytes, sizes.len(), 0)?;
        tree.full_points = tree.check_levels()?;
        tree.check_leaves(sizes).map(|()| tree)
    }

    /// Opens a tree that is said to have `full_points`. Only its size may be asked before it is checked.
    pub fn open(bytes: &mut Bytes, arity: usize, full_points: usize) -> Result<Self, Corrupt> {
        let mut widths = Vec::new();
        let mut label = None;
        for dim in 0..arity {
            let mut width = u64::deserialize_from_bytes(bytes)?;
            if width & LABEL_FLAG != 0 && label.is_none() {
                (label, width) = (Some(dim), width - LABEL_FLAG);
            }
            Corrupt::unless(width <= 32, "a dimension is wider than 32 bits")?;
            widths.push(width as u8);
        }
        let tree = Self {
            grid: Grid::with_label(&widths, label),
            children: RankedBits::new(BitVector::deserialize_from_bytes(bytes)?),
            branches: RankedBits::new(BitVector::deserialize_from_bytes(bytes)?),
            starts: PackedInts::read(bytes, 1)?,
            offsets: PackedInts::open(bytes)?,
            data: BitVector::deserialize_from_bytes(bytes)?,
            rows: match u64::deserialize_from_bytes(bytes)? {
                0 => None,
                _ => Some(PackedInts::open(bytes)?),
            },
            full_points,
            samples: Default::default(),
        };
        tree.check_lengths()?;
        Ok(tree)
    }

    /// Checks all of an opened tree.
    pub fn check(&self, sizes: &[u32]) -> Result<(), Corrupt> {
        Corrupt::unless(
            self.check_levels()? == self.full_points,
            "the full cells are miscounted",
        )?;
        self.check_leaves(sizes)
    }

    /// Checks the nodes of an opened tree that touch `region`, which makes it safe to read there.
    /// Returns the number of points checked, or `None` if it gave up at more than `most`.
    pub fn check_region(
        &self,
        region: &Region,
        sizes: &[u32],
        most: usize,
    ) -> Result<Option<usize>, Corrupt> {
        let mut checker = Checker::new(self, sizes);
        self.descend_from_root(region, &mut |node, depth, origin, _| {
            checker.points <= most && checker.enter(node, depth, origin)
        });
        checker
            .verdict()
            .map(|points| Some(points).filter(|&points| points <= most))
    }

    fn check_lengths(&self) -> Result<(), Corrupt> {
        let counts_from_zero = |sums: &PackedInts, len: usize| {
            sums.len() == len + 1 && sums.get(0) == 0 && sums.get(len) <= MAX_ROWS as u64
        };
        let (nodes, leaves) = (
            self.branches.len(),
            self.branches.len() - self.branches.ones(),
        );
        let sound = self.children.len() == 2 * self.branches.ones()
            && (nodes == 0 || nodes == self.children.ones() + 1)
            && self.offsets.len() == leaves
            && counts_from_zero(&self.starts, leaves)
            && self
                .rows
                .as_ref()
                .is_none_or(|rows| counts_from_zero(rows, self.points()));
        Corrupt::unless(sound, "the parts of the tree disagree in length")
    }

    /// Checks every node against its depth. Returns the number of points in full leaves.
    fn check_levels(&self) -> Result<usize, Corrupt> {
        let (mut level, mut depth) = (0..self.branches.len().min(1), 0);
        let (mut branch, mut offset, mut full_points) = (0, 0, 0);
        while !level.is_empty() {
            let mut next_end = level.end;
            for id in level.clone() {
                if self.branches.get(id) {
                    let halves = (0..2)
                        .filter(|side| self.children.get(2 * branch + side))
                        .count();
                    Corrupt::unless(
                        halves > 0 && self.grid.free_bits(depth) > 0,
                        "a branch cannot be split",
                    )?;
                    next_end += halves;
                    branch += 1;
                    continue;
                }
                let len =
                    (self.starts.get(id - branch + 1) - self.starts.get(id - branch)) as usize;
                let full = self.grid.is_full(depth, len);
                let fits = len <= MAX_LEAF_POINTS && len <= 1 << self.grid.free_bits(depth).min(8);
                Corrupt::unless(full || fits, "a leaf has too many points")?;
                Corrupt::unless(
                    self.offsets.get(id - branch) == offset as u64,
                    "a leaf is misplaced",
                )?;
                offset += Layout::new(&self.grid, depth, len).total_bits;
                full_points += if full { len } else { 0 };
            }
            (level, depth) = (level.end..next_end, depth + 1);
        }
        Corrupt::unless(level.end == self.branches.len(), "a node has no parent")?;
        Corrupt::unless(
            self.data.len() == offset + 8 * PADDING_BYTES,
            "the leaves have the wrong length",
        )?;
        Ok(full_points)
    }

    /// Checks the leaves on all cores, once the levels have been checked.
    fn check_leaves(&self, sizes: &[u32]) -> Result<(), Corrupt> {
        let everywhere = Region::default();
        self.batches(&everywhere, 1 << 17, FullCells::Whole)
            .par_iter()
            .try_for_each(|batch| {
                let mut checker = Checker::new(self, sizes);
                for subtree in batch {
                    self.descend_from(subtree, &everywhere, &mut |node, depth, origin, _| {
                        checker.enter(node, depth, origin)
                    });
                }
                checker.verdict().map(drop)
            })
    }
}

/// Checks each node before anything else reads it.
struct Checker<'a> {
    tree: &'a Quadtree,
    sizes: &'a [u32],
    dims: Vec<usize>,
    columns: Vec<Vec<u32>>,
    points: usize,
    is_sound: bool,
}

impl<'a> Checker<'a> {
    fn new(tree: &'a Quadtree, sizes: &'a [u32]) -> Self {
        Self {
            tree,
            sizes,
            dims: (0..sizes.len()).collect(),
            columns: vec![Vec::new(); sizes.len()],
            points: 0,
            is_sound: true,
        }
    }

    fn verdict(self) -> Result<usize, Corrupt> {
        Corrupt::unless(
            self.is_sound,
            "a leaf's points are out of order or out of range",
        )
        .map(|()| self.points)
    }

    /// Returns whether to go below the node.
    fn enter(&mut self, node: Node, depth: usize, origin: &[u32]) -> bool {
        let Quadtree { grid, rows, .. } = self.tree;
        let (first, len) = match node {
            Node::Branch(_) => {
                self.is_sound &= grid.free_bits(depth) > 0;
                return self.is_sound;
            }
            Node::Full { first } => {
                let last =
                    |dim: usize| origin[dim] | ((1u64 << grid.open_bits(depth)[dim]) - 1) as u32;
                self.is_sound &= self.dims.iter().all(|&dim| last(dim) < self.sizes[dim]);
                (first as usize, 1 << grid.free_bits(depth))
            }
            Node::Leaf { first, len, .. } => {
                self.is_sound = self.is_sound && self.lists_its_points(node, depth, origin);
                (first as usize, len as usize)
            }
        };
        let rises = |rows: &PackedInts| {
            rows.rises(first..first + len, 1)
                && rows.get(first + len) <= self.tree.row_count() as u64
        };
        self.is_sound &= rows.as_ref().is_none_or(rises);
        self.points += len;
        false
    }

    /// Whether a leaf lists distinct points of its own cell, in order.
    fn lists_its_points(&mut self, node: Node, depth: usize, origin: &[u32]) -> bool {
        let (tree, Some(leaf)) = (self.tree, self.tree.leaf(node, depth)) else {
            return false;
        };
        if leaf.end().saturating_add(8 * PADDING_BYTES) > tree.data.len()
            || leaf.slot_words().map(u64::count_ones).sum::<u32>() as usize != leaf.len
        {
            return false;
        }
        self.columns.iter_mut().for_each(Vec::clear);
        leaf.decode(origin, &self.dims, &mut self.columns);
        self.columns
            .iter()
            .zip(self.sizes)
            .all(|(column, size)| column.iter().all(|c| c < size))
            && (1..leaf.len).all(|point| {
                tree.grid
                    .compare(|dim| [point - 1, point].map(|at| self.columns[dim][at]))
                    .is_lt()
            })
    }
}
