//! Writing a tree, and opening one in place with full validation.

use std::io::Write;

use bytes::Bytes;
use sucds::Serializable;
use sucds::bit_vectors::BitVector;

use super::leaf::{Layout, MAX_LEAF_POINTS, PADDING_BYTES};
use super::{Corrupt, Grid, MAX_ROWS, Node, PackedInts, Quadtree, RankedBits, Region, morton};

impl Quadtree {
    /// Writes a whole number of 64-bit words.
    pub fn write(&self, out: &mut impl Write) -> sucds::Result<()> {
        for &width in self.grid.open_bits(0) {
            u64::from(width).serialize_into(&mut *out)?;
        }
        self.children.bits().serialize_into(&mut *out)?;
        self.branches.bits().serialize_into(&mut *out)?;
        self.starts.write(out)?;
        self.offsets.write(out)?;
        self.data.serialize_into(&mut *out)?;
        u64::from(self.rows.is_some()).serialize_into(&mut *out)?;
        self.rows.as_ref().map_or(Ok(()), |rows| rows.write(out))
    }

    /// Opens a tree that shares `bytes`. Its coordinates must lie below `sizes`.
    pub fn read(bytes: &mut Bytes, sizes: &[u32]) -> Result<Self, Corrupt> {
        let mut widths = Vec::new();
        for _ in sizes {
            let width = u64::deserialize_from_bytes(bytes)?;
            Corrupt::unless(width <= 32, "a dimension is wider than 32 bits")?;
            widths.push(width as u8);
        }
        let mut tree = Self {
            grid: Grid::new(&widths),
            children: RankedBits::new(BitVector::deserialize_from_bytes(bytes)?),
            branches: RankedBits::new(BitVector::deserialize_from_bytes(bytes)?),
            starts: PackedInts::read(bytes, 1)?,
            offsets: PackedInts::read(bytes, 0)?,
            data: BitVector::deserialize_from_bytes(bytes)?,
            rows: match u64::deserialize_from_bytes(bytes)? {
                0 => None,
                _ => Some(PackedInts::read(bytes, 1)?),
            },
            full_points: 0,
            samples: Default::default(),
        };
        tree.check_lengths()?;
        tree.full_points = tree.check_levels()?;
        tree.check_points(sizes)?;
        Ok(tree)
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

    /// Checks that every leaf lists distinct points of its own cell, in order.
    fn check_points(&self, sizes: &[u32]) -> Result<(), Corrupt> {
        let dims: Vec<usize> = (0..sizes.len()).collect();
        let mut columns = vec![Vec::new(); sizes.len()];
        let mut sound = true;
        self.descend_from_root(&Region::default(), &mut |node, depth, origin, _| {
            let last =
                |dim: usize| origin[dim] | ((1u64 << self.grid.open_bits(depth)[dim]) - 1) as u32;
            if matches!(node, Node::Full { .. }) {
                sound &= dims.iter().all(|&dim| last(dim) < sizes[dim]);
                return false;
            }
            let Some(leaf) = self.leaf(node, depth) else {
                return true;
            };
            sound &= leaf.slot_words().map(u64::count_ones).sum::<u32>() as usize == leaf.len;
            if sound {
                columns.iter_mut().for_each(Vec::clear);
                leaf.decode(origin, &dims, &mut columns);
                sound = columns
                    .iter()
                    .zip(sizes)
                    .all(|(column, size)| column.iter().all(|c| c < size))
                    && (1..leaf.len)
                        .all(|point| morton::compare(&columns, point - 1, point).is_lt());
            }
            false
        });
        Corrupt::unless(sound, "a leaf's points are out of order or out of range")
    }
}
