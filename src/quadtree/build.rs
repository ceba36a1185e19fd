//! Building a tree: sort, choose the cheapest leaves, write them in level order.

use std::ops::Range;

use sucds::bit_vectors::BitVector;

use super::leaf::{self, Layout, MAX_LEAF_POINTS, PADDING_BYTES};
use super::{Grid, PackedInts, Quadtree, RankedBits, bit_width, morton, push_bits};

/// What a leaf is charged, in bits, beyond its points. About 30 are its directory
/// entries; the rest is a bias toward long leaves, which decode faster.
const LEAF_COST: usize = 48;
/// What a branch is charged, in bits.
const BRANCH_COST: usize = 6;
/// A run this short is listed without trying to split it.
const ALWAYS_LEAF: usize = 6;

/// A cell that holds all its points, and whose sides are all the same power of two.
#[derive(Clone, Debug)]
pub struct FullCube {
    pub origin: Vec<u32>,
    pub side_bits: usize,
}

impl FullCube {
    pub fn volume(&self) -> u64 {
        1u64.checked_shl((self.side_bits * self.origin.len()) as u32)
            .unwrap_or(u64::MAX)
    }
}

impl Quadtree {
    /// Builds the tree of the `len` points in `columns`. Repeats become multiplicities.
    pub fn build(columns: Vec<Vec<u32>>, len: usize, label: Option<usize>) -> Self {
        Self::build_with(columns, len, label, false, None, Vec::new()).0
    }

    /// As `build`, and also returns the input position of each of the tree's rows.
    pub fn build_tracked(
        columns: Vec<Vec<u32>>,
        len: usize,
        label: Option<usize>,
    ) -> (Self, Vec<u32>) {
        Self::build_with(columns, len, label, true, None, Vec::new())
    }

    /// As `build`, where each point stands for `weights[i]` rows, and with the points of `cubes`,
    /// which hold no other. There is at least one column, and all rows together must fit.
    pub fn build_completed(
        columns: Vec<Vec<u32>>,
        weights: Option<&[u64]>,
        cubes: Vec<FullCube>,
    ) -> Self {
        let len = columns[0].len();
        Self::build_with(columns, len, None, weights.is_some(), weights, cubes).0
    }

    fn build_with(
        mut columns: Vec<Vec<u32>>,
        len: usize,
        label: Option<usize>,
        track: bool,
        weights: Option<&[u64]>,
        mut cubes: Vec<FullCube>,
    ) -> (Self, Vec<u32>) {
        let width = |(dim, column): (usize, &Vec<u32>)| {
            let corners = cubes
                .iter()
                .map(|cube| cube.origin[dim] | ((1 << cube.side_bits) - 1));
            bit_width(
                column
                    .iter()
                    .copied()
                    .chain(corners)
                    .fold(0, |all, c| all | c)
                    .into(),
            ) as u8
        };
        let grid = Grid::with_label(
            &columns.iter().enumerate().map(width).collect::<Vec<_>>(),
            label,
        );
        let order = morton::sort(&grid, &mut columns, len, track).filter(|_| track);
        let runs = remove_repeats(&mut columns, len);
        let points = runs.as_ref().map_or(len, |runs| runs.len() - 1);
        let run_start = |point: usize| runs.as_ref().map_or(point, |runs| runs[point] as usize);

        let mut nodes = shape(&grid, &columns, 0, 0..points, &mut cubes);
        nodes.sort_by_key(|node| node.depth);

        let (mut children, mut branches, mut data) =
            (BitVector::new(), BitVector::new(), BitVector::new());
        let (mut starts, mut offsets, mut rows) = (vec![0u64], Vec::new(), vec![0u64]);
        let (mut tree_order, mut full_points) = (Vec::new(), 0);
        let weighted = runs.is_some() || weights.is_some();
        for node in nodes {
            branches.push_bit(node.halves != 0);
            if node.halves != 0 {
                push_bits(&mut children, node.halves.into(), 2);
                continue;
            }
            let (depth, points) = (
                usize::from(node.depth),
                node.start as usize..node.end as usize,
            );
            offsets.push(data.len() as u64);
            if points.is_empty() {
                let volume = 1 << grid.free_bits(depth);
                starts.push(starts[starts.len() - 1] + volume);
                full_points += volume as usize;
                let first_row = rows[rows.len() - 1];
                rows.extend((first_row + 1..).take(if weighted { volume as usize } else { 0 }));
                continue;
            }
            starts.push(starts[starts.len() - 1] + points.len() as u64);
            full_points += if grid.is_full(depth, points.len()) {
                points.len()
            } else {
                0
            };
            leaf::encode(&grid, depth, &columns, points.clone(), &mut data);
            if let Some(order) = &order {
                tree_order
                    .extend_from_slice(&order[run_start(points.start)..run_start(points.end)]);
            }
            for point in points.filter(|_| weighted) {
                let run = run_start(point)..run_start(point + 1);
                let multiplicity = match weights.zip(order.as_ref()) {
                    Some((weights, order)) => {
                        order[run].iter().map(|&row| weights[row as usize]).sum()
                    }
                    None => run.len() as u64,
                };
                rows.push(rows[rows.len() - 1] + multiplicity);
            }
        }
        (0..PADDING_BYTES).for_each(|_| push_bits(&mut data, 0, 8));
        [&mut children, &mut branches, &mut data]
            .into_iter()
            .for_each(BitVector::shrink_to_fit);
        let tree = Self {
            grid,
            children: RankedBits::new(children),
            branches: RankedBits::new(branches),
            starts: PackedInts::new(&starts),
            offsets: PackedInts::new(&offsets),
            data,
            rows: weighted.then(|| PackedInts::new(&rows)),
            full_points,
            samples: Default::default(),
        };
        (tree, tree_order)
    }
}

/// Keeps one of each run of equal points. If any repeat, returns where each run began,
/// and then `len`.
pub(super) fn remove_repeats(columns: &mut [Vec<u32>], len: usize) -> Option<Vec<u32>> {
    let is_new =
        |row: usize| row == 0 || columns.iter().any(|column| column[row] != column[row - 1]);
    if (0..len).all(is_new) {
        return None;
    }
    let mut runs: Vec<u32> = (0..len)
        .filter(|&row| is_new(row))
        .map(|row| row as u32)
        .collect();
    for column in columns {
        for (point, &row) in runs.iter().enumerate() {
            column[point] = column[row as usize];
        }
        column.truncate(runs.len());
    }
    runs.push(len as u32);
    Some(runs)
}

pub(super) struct ShapedNode {
    pub depth: u16,
    /// Which halves hold points; zero for a leaf. A leaf without points is made of full cubes.
    pub halves: u8,
    pub start: u32,
    pub end: u32,
}

/// The nodes, in preorder, of the cell at `depth` that holds `points` of the sorted `columns`, and `cubes`.
pub(super) fn shape(
    grid: &Grid,
    columns: &[Vec<u32>],
    depth: usize,
    points: Range<usize>,
    cubes: &mut [FullCube],
) -> Vec<ShapedNode> {
    let mut shaper = Shaper {
        grid,
        columns,
        nodes: Vec::new(),
    };
    if !points.is_empty() || !cubes.is_empty() {
        shaper.shape(depth, points, cubes);
    }
    shaper.nodes
}

/// Chooses, bottom-up, between listing each cell's points and splitting it.
struct Shaper<'a> {
    grid: &'a Grid,
    columns: &'a [Vec<u32>],
    /// In preorder.
    nodes: Vec<ShapedNode>,
}

impl Shaper<'_> {
    /// Appends the cheapest subtree for `points` and `cubes`, and returns its cost in bits.
    fn shape(&mut self, depth: usize, points: Range<usize>, cubes: &mut [FullCube]) -> usize {
        let index = self.nodes.len();
        self.nodes.push(ShapedNode {
            depth: depth as u16,
            halves: 0,
            start: points.start as u32,
            end: points.end as u32,
        });
        let volume: u64 = cubes.iter().map(FullCube::volume).sum();
        if self.grid.is_full(depth, points.len()) || self.grid.is_full(depth, volume as usize) {
            return LEAF_COST;
        }
        let as_leaf = match points.len() {
            ..=MAX_LEAF_POINTS if cubes.is_empty() => {
                LEAF_COST + Layout::new(self.grid, depth, points.len()).total_bits
            }
            _ => usize::MAX,
        };
        if points.len() <= ALWAYS_LEAF && cubes.is_empty() {
            return as_leaf;
        }
        let step = self.grid.steps()[depth];
        let lower =
            self.columns[step.dim][points.clone()].partition_point(|c| c >> step.bit & 1 == 0);
        let (mut as_branch, mut halves) = (BRANCH_COST, 0);
        let middle = points.start + lower;
        let is_upper = |cube: &FullCube| cube.origin[step.dim] >> step.bit & 1 == 1;
        cubes.sort_unstable_by_key(is_upper);
        let (lower_cubes, upper_cubes) =
            cubes.split_at_mut(cubes.partition_point(|cube| !is_upper(cube)));
        for (side, (half, cubes)) in [
            (points.start..middle, lower_cubes),
            (middle..points.end, upper_cubes),
        ]
        .into_iter()
        .enumerate()
        {
            if !half.is_empty() || !cubes.is_empty() {
                halves |= 1 << side;
                as_branch += self.shape(depth + 1, half, cubes);
            }
        }
        if as_leaf <= as_branch {
            self.nodes.truncate(index + 1);
        } else {
            self.nodes[index].halves = halves;
        }
        as_leaf.min(as_branch)
    }
}
