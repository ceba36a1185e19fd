//! Where a walk's results go.

use super::cells::Cells;
use super::descent::{DIGIT_BITS, Step};
use super::lazy::Lqdag;
use crate::quadtree::{FullCube, RangeSet, ones};
use crate::relation::Collector;
use crate::simd::{BitSet, Cube, Simd};

/// For each of some cells, a cube of the children that belong to the result whole.
pub struct Found<'a> {
    pub simd: Simd,
    pub lqdag: &'a Lqdag,
    pub step: &'a Step,
    pub cells: &'a Cells,
    pub cubes: &'a [Cube],
}

pub trait Sink {
    /// Whether it takes the children of `step` whole. Where it does not, the walk goes on to their points.
    fn takes_cells(&self, lqdag: &Lqdag, step: &Step) -> bool;

    fn cells(&mut self, _: &Found) {}

    fn points(&mut self, _: &Lqdag, _: &Cells) {}

    /// Whether the walk should pause.
    fn is_satisfied(&self) -> bool {
        false
    }
}

impl Lqdag {
    fn weights<'a>(&'a self, points: &'a Cells) -> impl Iterator<Item = u64> {
        (0..points.len).map(|at| self.weight(&self.root, points, at))
    }
}

/// Sums the weights.
#[derive(Default)]
pub struct Count(pub u64);

impl Sink for Count {
    fn takes_cells(&self, _: &Lqdag, _: &Step) -> bool {
        true
    }

    fn cells(
        &mut self,
        Found {
            simd,
            lqdag,
            step,
            cubes,
            ..
        }: &Found,
    ) {
        let axes = lqdag.descent.axes();
        let open_bits = DIGIT_BITS * (step.level * axes + axes - step.axes.end);
        let volume = 1u64.checked_shl(open_bits as u32).unwrap_or(u64::MAX);
        let weight = simd.count_cubes(cubes).saturating_mul(volume);
        self.0 = self.0.saturating_add(weight.saturating_mul(lqdag.scale));
    }

    fn points(&mut self, lqdag: &Lqdag, points: &Cells) {
        let weight = lqdag.weights(points).fold(0, u64::saturating_add);
        self.0 = self.0.saturating_add(weight.saturating_mul(lqdag.scale));
    }
}

/// Lists the points on some axes.
pub struct List<'a> {
    pub axes: &'a [usize],
    pub out: &'a mut Collector,
}

impl Sink for List<'_> {
    fn takes_cells(&self, _: &Lqdag, _: &Step) -> bool {
        false
    }

    fn points(&mut self, lqdag: &Lqdag, points: &Cells) {
        for (column, &axis) in self.out.columns.iter_mut().zip(self.axes) {
            column.extend_from_slice(&points.origins[axis]);
        }
        let weights: Option<Vec<u64>> = lqdag.is_weighted.then(|| lqdag.weights(points).collect());
        self.out.commit(points.len, lqdag.scale, weights.as_deref());
    }

    fn is_satisfied(&self) -> bool {
        self.out.is_full()
    }
}

/// Keeps what a quadtree of the result is built from: its points, and its full cells whole.
pub struct Completion<'a> {
    pub list: List<'a>,
    pub full: &'a mut Vec<FullCube>,
}

impl Sink for Completion<'_> {
    fn takes_cells(&self, lqdag: &Lqdag, step: &Step) -> bool {
        lqdag.scale == 1 && step.level > 0 && step.axes.end == lqdag.descent.axes()
    }

    fn cells(
        &mut self,
        Found {
            simd,
            step,
            cells,
            cubes,
            ..
        }: &Found,
    ) {
        let mut full = Cells::default();
        full.locate(step, cells, &simd.all_points(cubes));
        let origin = |at: usize| {
            self.list
                .axes
                .iter()
                .map(|&axis| full.origins[axis][at])
                .collect()
        };
        self.full.extend((0..full.len).map(|at| FullCube {
            origin: origin(at),
            side_bits: DIGIT_BITS * step.level,
        }));
    }

    fn points(&mut self, lqdag: &Lqdag, points: &Cells) {
        self.list.points(lqdag, points);
    }

    fn is_satisfied(&self) -> bool {
        self.list.is_satisfied()
    }
}

/// For a walk that ends at `level`: on each axis, the blocks of `8^level` codes that its cells lie in.
pub struct Shadows {
    level: usize,
    blocks: Vec<BitSet>,
}

impl Shadows {
    pub fn new(sizes: &[u32], level: usize) -> Self {
        let blocks = |size: &u32| BitSet::new((size >> (DIGIT_BITS * level)) + 1);
        Self {
            level,
            blocks: sizes.iter().map(blocks).collect(),
        }
    }

    pub fn codes(&self, axis: usize) -> RangeSet {
        let side = 1 << (DIGIT_BITS * self.level);
        let blocks = self.blocks[axis].to_vec().into_iter();
        blocks
            .map(|block| block * side..(block * side).saturating_add(side))
            .collect()
    }
}

impl Sink for Shadows {
    fn takes_cells(&self, lqdag: &Lqdag, step: &Step) -> bool {
        step.level == self.level && step.axes.end == lqdag.descent.axes()
    }

    fn cells(
        &mut self,
        Found {
            step, cells, cubes, ..
        }: &Found,
    ) {
        for (at, cube) in cubes
            .iter()
            .enumerate()
            .filter(|(_, cube)| **cube != Cube::EMPTY)
        {
            let shadows = cube.shadows();
            for (axis, blocks) in self.blocks.iter_mut().enumerate() {
                let first = cells.origins[axis][at] >> (DIGIT_BITS * self.level);
                let digits = if step.axes.contains(&axis) {
                    shadows[3 + axis - step.axes.end]
                } else {
                    1
                };
                ones(digits.into()).for_each(|digit| blocks.insert(first + digit));
            }
        }
    }
}
