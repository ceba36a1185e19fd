//! Exact statistics of key columns.

use std::ops::Range;

use super::encoding::KeyRange;
use crate::quadtree::{Node, Quadtree, Region};
use crate::simd::Simd;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    pub nulls: u32,
    pub distinct: u32,
    /// The rows that hold its most frequent value.
    pub heaviest: u32,
    /// The least and greatest coordinate of a value, if `distinct` is not zero.
    pub bounds: [u32; 2],
}

impl Profile {
    pub const EMPTY: Self = Self {
        nulls: 0,
        distinct: 0,
        heaviest: 0,
        bounds: [u32::MAX, 0],
    };

    /// Of coordinates among which `null` is that of NULL, and the greatest.
    pub fn of_column(column: &[u32], null: u32) -> Self {
        let mut tally = Tally::new(null, column.len());
        tally.add_each(column);
        tally.finish()
    }

    /// Of each dimension of a tree, given the coordinate of its NULL. A full cell is not listed,
    /// so the time is linear in the tree's size.
    pub fn of_tree(tree: &Quadtree, nulls: &[u32]) -> Vec<Self> {
        let listed = if tree.has_duplicates() {
            tree.points()
        } else {
            tree.points() - tree.full_points()
        };
        let mut tallies: Vec<Tally> = nulls.iter().map(|&null| Tally::new(null, listed)).collect();
        let (dims, simd): (Vec<usize>, _) = ((0..nulls.len()).collect(), Simd::best());
        let mut columns = vec![Vec::new(); nulls.len()];
        tree.descend_from_root(&Region::default(), &mut |node, depth, origin, _| {
            if matches!(node, Node::Full { .. }) && !tree.has_duplicates() {
                let (points, sides) = (
                    1u32 << tree.grid().free_bits(depth),
                    tree.grid().open_bits(depth),
                );
                for ((tally, &start), &bits) in tallies.iter_mut().zip(origin).zip(sides) {
                    tally.add_range(start..start + (1 << bits), points >> bits);
                }
                return false;
            }
            let Some(leaf) = tree.leaf(node, depth) else {
                return true;
            };
            columns.iter_mut().for_each(Vec::clear);
            simd.decode_leaf(&leaf, origin, &dims, &mut columns);
            for (tally, column) in tallies.iter_mut().zip(&columns) {
                if !tree.has_duplicates() {
                    tally.add_each(column);
                    continue;
                }
                for (&coordinate, rows) in column
                    .iter()
                    .zip((leaf.first..).map(|point| tree.rows_of(point)))
                {
                    tally.add(coordinate, (rows.end - rows.start) as u32);
                }
            }
            false
        });
        tallies.into_iter().map(Tally::finish).collect()
    }

    /// Takes in coordinates that have `rows` rows each, and are above all before.
    pub fn note(&mut self, coordinates: Range<u32>, rows: u32, null: u32) {
        if coordinates.contains(&null) {
            self.nulls = rows;
        }
        let values = coordinates.start..coordinates.end.min(null);
        if rows > 0 && !values.is_empty() {
            self.distinct += values.len() as u32;
            self.heaviest = self.heaviest.max(rows);
            self.bounds = [self.bounds[0].min(values.start), values.end - 1];
        }
    }
}

/// The rows of each coordinate of a column.
pub struct Tally {
    null: u32,
    /// By coordinate, unless they are too sparse for that. They are then `listed`, if with one row.
    dense: Vec<u32>,
    listed: Vec<u32>,
    /// Changes in the rows of every coordinate from one on.
    steps: Vec<(u32, i64)>,
}

impl Tally {
    /// The memory that one takes.
    pub fn bytes_for(null: u32, points: usize) -> usize {
        if KeyRange::is_dense(null, points) {
            4 * null as usize
        } else {
            8 * points
        }
    }

    pub fn new(null: u32, points: usize) -> Self {
        let len = if KeyRange::is_dense(null, points) {
            null as usize + 1
        } else {
            0
        };
        Self {
            null,
            dense: vec![0; len],
            listed: Vec::new(),
            steps: Vec::new(),
        }
    }

    pub fn add_each(&mut self, coordinates: &[u32]) {
        match &mut self.dense[..] {
            [] => self.listed.extend_from_slice(coordinates),
            dense => coordinates
                .iter()
                .for_each(|&coordinate| dense[coordinate as usize] += 1),
        }
    }

    fn add(&mut self, coordinate: u32, rows: u32) {
        match self.dense.get_mut(coordinate as usize) {
            Some(count) => *count += rows,
            None if rows == 1 => self.listed.push(coordinate),
            None => self.add_range(coordinate..coordinate + 1, rows),
        }
    }

    fn add_range(&mut self, coordinates: Range<u32>, rows: u32) {
        self.steps.extend([
            (coordinates.start, i64::from(rows)),
            (coordinates.end, -i64::from(rows)),
        ]);
    }

    pub fn finish(mut self) -> Profile {
        self.listed.sort_unstable();
        self.steps.sort_unstable();
        let dense = (0..).zip(self.dense).filter(|(_, rows)| *rows > 0);
        let listed = self
            .listed
            .chunk_by(|a, b| a == b)
            .map(|run| (run[0], run.len() as u32));
        let mut profile = Profile::EMPTY;
        let (mut steps, mut next, mut level) = (self.steps.into_iter().peekable(), 0, 0);
        for (coordinate, rows) in dense.chain(listed).chain([(u32::MAX - 1, 0)]) {
            while let Some((at, change)) = steps.next_if(|(at, _)| *at <= coordinate) {
                profile.note(next..at, level as u32, self.null);
                (next, level) = (next.max(at), level + change);
            }
            profile.note(next..coordinate, level as u32, self.null);
            profile.note(coordinate..coordinate + 1, level as u32 + rows, self.null);
            next = coordinate + 1;
        }
        profile
    }
}
