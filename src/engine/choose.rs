//! Choosing how a cell is finished: with tiles, by the row kernel, or in parts.

use super::cell::Cell;
use super::cell_cache::CellCache;
use super::lift::Lifted;
use super::{Engine, Strategy};
use crate::formula::{Block, Semantics};
use crate::lqdag::{Lqdag, MAX_AXES, QdagSource, Yield};
use crate::optimise::{DENSE, crowding_for_tiles, is_mostly_full, splitting_pays, tiles_pay};
use crate::quadtree::{Quadtree, RangeSet, Region, Sample};
use crate::runtime::Outcome;

pub enum Kernel {
    Tiles(Box<Lqdag>),
    Rows,
    /// A dense box, and the cells around it.
    Split(Vec<Cell>),
}

impl Engine {
    pub(super) fn choose(
        &self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
        cache: &mut CellCache,
    ) -> Outcome<Kernel> {
        /// With fewer tuples, either kernel is done before the choice would pay.
        const FEWEST_TUPLES: usize = 1 << 13;
        let context = &self.context;
        let wanted = if block.output.is_empty() {
            Yield::Count
        } else {
            Yield::Points
        };
        let must_walk = match self.strategy {
            Strategy::Walk => (1..=MAX_AXES).contains(&block.vars().len()),
            Strategy::Adaptive => is_mostly_full(block, |index, columns| {
                self.sources[index].fullness(columns)
            }),
        };
        if must_walk {
            let lifted = Lifted::new(self, Some(self.loader(cache)), block, cell, semantics)?;
            return Ok(Kernel::Tiles(Box::new(lifted.pack(context, wanted)?)));
        }
        let has_tree = self.sources.iter().any(|source| !source.trees().is_empty());
        let Some(least) = crowding_for_tiles(block).filter(|_| has_tree) else {
            return Ok(Kernel::Rows);
        };
        let lifted = Lifted::new(self, None, block, cell, semantics)?;
        let mut relations = lifted.operands.iter().map(|operand| &operand.relation);
        if !lifted.is_exact
            || relations.any(QdagSource::is_weighted)
            || lifted.tuples() < FEWEST_TUPLES
        {
            return Ok(Kernel::Rows);
        }
        let tuples = lifted.tuples() as f64;
        let crowding = mean_of(&lifted, |sample| sample.crowding.recip()).recip();
        if crowding < DENSE
            && let Some(cells) = around_dense_box(&lifted, cell)
        {
            return Ok(Kernel::Split(cells));
        }
        // The guess saves packing tiles that the sample of the walk would turn down.
        let guessed_cells = tuples * mean_of(&lifted, |sample| sample.triangles);
        if crowding < least || !tiles_pay(tuples, crowding, guessed_cells) {
            return Ok(Kernel::Rows);
        }
        let lqdag = lifted.pack(context, wanted)?;
        Ok(
            match tiles_pay(tuples, crowding, lqdag.cells_to_visit(context.simd)) {
                true => Kernel::Tiles(Box::new(lqdag)),
                false => Kernel::Rows,
            },
        )
    }
}

fn samples_in<'a>(tree: &'a Quadtree, region: &'a Region) -> impl Iterator<Item = &'a Sample> {
    tree.samples()
        .iter()
        .filter(|sample| region.contains(&sample.point))
}

/// The mean of `measure` over the points of all relations that are read. It is one where there is no sample.
fn mean_of(lifted: &Lifted, measure: impl Fn(&Sample) -> f32) -> f64 {
    let (mut points, mut sum) = (0.0, 0.0);
    for (tree, region) in lifted.distinct_trees() {
        let values: Vec<f32> = samples_in(tree, region).map(&measure).collect();
        let mean = match values.len() {
            0 => 1.0,
            len => values.iter().sum::<f32>() / len as f32,
        };
        let own = tree.points_near(region) as f64;
        (points, sum) = (points + own, sum + own * f64::from(mean));
    }
    sum / points
}

/// The box in which every relation is dense, and the cells that make up the rest of `cell`, if
/// it pays to finish them apart.
fn around_dense_box(lifted: &Lifted, cell: &Cell) -> Option<Vec<Cell>> {
    const BLOCKS: u32 = 32;
    let (mut inside, mut fewest) = (cell.clone(), f64::INFINITY);
    for (tree, region, axes) in lifted.trees().filter(|(.., axes)| axes.len() > 1) {
        let dense: Vec<&Sample> = samples_in(tree, region)
            .filter(|sample| f64::from(sample.crowding) >= DENSE)
            .collect();
        fewest =
            fewest.min((dense.len() * tree.points()) as f64 / tree.samples().len().max(1) as f64);
        for (dim, &axis) in axes.iter().enumerate() {
            let side = (lifted.sizes[axis] / BLOCKS).next_power_of_two();
            let starts = dense.iter().map(|sample| sample.point[dim] / side * side);
            let ranges = &mut inside.ranges[lifted.vars[axis]];
            *ranges = ranges.intersect(
                &starts
                    .map(|start| start..start.saturating_add(side))
                    .collect(),
            );
        }
    }
    let is_empty = lifted.vars.iter().any(|&var| inside.ranges[var].is_empty());
    if is_empty || inside.ranges == cell.ranges || !splitting_pays(lifted.tuples() as f64, fewest) {
        return None;
    }
    let (mut cells, mut rest) = (Vec::new(), cell.clone());
    for &var in lifted
        .vars
        .iter()
        .filter(|&&var| inside.ranges[var] != cell.ranges[var])
    {
        cells.push(
            rest.clone()
                .within(Some(&(var, inside.ranges[var].complement()))),
        );
        rest.ranges[var] = inside.ranges[var].clone();
    }
    cells.push(rest);
    Some(cells)
}
