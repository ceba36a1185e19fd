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

impl Quadtree {
    /// Builds the tree of the `len` points in `columns`. Repeats become multiplicities.
    pub fn build(columns: Vec<Vec<u32>>, len: usize) -> Self {
        Self::build_with(columns, len, false, None).0
    }

    /// As `build`, and also returns the input position of each of the tree's rows.
    pub fn build_tracked(columns: Vec<Vec<u32>>, len: usize) -> (Self, Vec<u32>) {
        Self::build_with(columns, len, true, None)
    }

    /// As `build`, where each point stands for `weights[i]` rows. Their sum must fit.
    pub fn build_weighted(columns: Vec<Vec<u32>>, weights: &[u64]) -> Self {
        Self::build_with(columns, weights.len(), true, Some(weights)).0
    }

    fn build_with(
        mut columns: Vec<Vec<u32>>,
        len: usize,
        track: bool,
        weights: Option<&[u64]>,
    ) -> (Self, Vec<u32>) {
        let width =
            |column: &Vec<u32>| bit_width(column.iter().fold(0, |all, c| all | c).into()) as u8;
        let grid = Grid::new(&columns.iter().map(width).collect::<Vec<_>>());
        let order = morton::sort(&grid, &mut columns, len, track).filter(|_| track);
        let runs = remove_repeats(&mut columns, len);
        let points = runs.as_ref().map_or(len, |runs| runs.len() - 1);
        let run_start = |point: usize| runs.as_ref().map_or(point, |runs| runs[point] as usize);

        let mut shaper = Shaper {
            grid: &grid,
            columns: &columns,
            nodes: Vec::new(),
        };
        if points > 0 {
            shaper.shape(0, 0..points);
        }
        let mut nodes = shaper.nodes;
        nodes.sort_by_key(|node| node.depth);

        let (mut children, mut branches, mut data) =
            (BitVector::new(), BitVector::new(), BitVector::new());
        let (mut starts, mut offsets, mut rows) = (vec![0], Vec::new(), vec![0]);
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
        };
        (tree, tree_order)
    }
}

/// Keeps one of each run of equal points. If any repeat, returns where each run began,
/// and then `len`.
fn remove_repeats(columns: &mut [Vec<u32>], len: usize) -> Option<Vec<u32>> {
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

struct ShapedNode {
    depth: u16,
    /// Which halves hold points; zero for a leaf.
    halves: u8,
    start: u32,
    end: u32,
}

/// Chooses, bottom-up, between listing each cell's points and splitting it.
struct Shaper<'a> {
    grid: &'a Grid,
    columns: &'a [Vec<u32>],
    /// In preorder.
    nodes: Vec<ShapedNode>,
}

impl Shaper<'_> {
    /// Appends the cheapest subtree for `points` and returns its cost in bits.
    fn shape(&mut self, depth: usize, points: Range<usize>) -> usize {
        let index = self.nodes.len();
        self.nodes.push(ShapedNode {
            depth: depth as u16,
            halves: 0,
            start: points.start as u32,
            end: points.end as u32,
        });
        if self.grid.is_full(depth, points.len()) {
            return LEAF_COST;
        }
        let as_leaf = match points.len() {
            ..=MAX_LEAF_POINTS => {
                LEAF_COST + Layout::new(self.grid, depth, points.len()).total_bits
            }
            _ => usize::MAX,
        };
        if points.len() <= ALWAYS_LEAF {
            return as_leaf;
        }
        let step = self.grid.steps()[depth];
        let lower =
            self.columns[step.dim][points.clone()].partition_point(|c| c >> step.bit & 1 == 0);
        let (mut as_branch, mut halves) = (BRANCH_COST, 0);
        let middle = points.start + lower;
        for (side, half) in [points.start..middle, middle..points.end]
            .into_iter()
            .enumerate()
        {
            if !half.is_empty() {
                halves |= 1 << side;
                as_branch += self.shape(depth + 1, half);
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
