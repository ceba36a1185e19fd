//! The first levels of the walk, with which every cell starts. They read the trees' branches and
//! decode nothing.

use super::Engine;
use super::cell::Cell;
use super::lift::{Lifted, surveyed_vars};
use super::source::Source;
use crate::formula::{Block, Semantics};
use crate::lqdag::{DIGIT_BITS, Descent, MAX_AXES, Shadows, Walk, Walks, Yield};
use crate::quadtree::RangeSet;
use crate::runtime::Outcome;
use crate::search::Progress;

/// A survey goes no deeper than to one cell for this many tuples, which keeps it at about a
/// hundredth of the cost of reading them.
const TUPLES_PER_CELL: usize = 512;

/// Semi-joins from a small table are taken to leave no more than this many tuples to read for each of its own.
const REACH: usize = 16;

/// An acyclic join costs little more than reading its tuples, and so many repay the start of a survey.
/// The engine's tests survey small joins too, as those are the ones that a naive model can check.
const FEWEST_ACYCLIC_TUPLES: usize = if cfg!(test) { 1 } else { 1 << 18 };

/// The part of `cell` in which `block` may have tuples, unless there is none.
pub fn survey(engine: &Engine, block: &Block<RangeSet>, mut cell: Cell) -> Outcome<Option<Cell>> {
    let is_large =
        |source: &Source| !source.trees().is_empty() && source.len() >= 8 * TUPLES_PER_CELL;
    let sizes = || engine.sources.iter().map(Source::len);
    let reachable = REACH * sizes().min().unwrap_or(0);
    let is_slight = || {
        sizes().sum::<usize>().min(reachable) < FEWEST_ACYCLIC_TUPLES
            && block.cyclic_core().is_empty()
    };
    if !engine.sources.iter().any(is_large)
        || is_slight()
        || !(1..=MAX_AXES).contains(&surveyed_vars(engine, block).len())
    {
        return Ok(Some(cell));
    }
    let (context, outline) = (&engine.context, |cell: &Cell| {
        Lifted::new(engine, None, block, cell, Semantics::Set)
    });
    let mut lifted = outline(&cell)?;
    // A relation alone has tuples wherever it has branches, so it rules none of them out.
    if lifted.trees().count() <= 1 && block.all_atoms().len() == block.atoms.len() {
        return Ok(Some(cell));
    }
    let (vars, sizes, mut tuples) = (lifted.vars.clone(), lifted.sizes.clone(), lifted.tuples());
    let mut reached = Descent::height_for(sizes.iter().copied().max().unwrap_or(0));
    while let Some(level) =
        (1..reached).find(|&level| is_cheap(&lifted, &cell, level, tuples.min(reachable)))
    {
        let mut walk = Walk::new(
            context,
            Walks::alone(lifted.pack(context, Yield::Cells { level })?),
        );
        let mut shadows = Shadows::new(&sizes, level);
        while walk.run(context, &mut shadows) == Progress::Paused {
            context.check_cancelled()?;
        }
        let mut narrowed = cell.clone();
        for (axis, &var) in vars.iter().enumerate() {
            narrowed.ranges[var] = narrowed.ranges[var].intersect(&shadows.codes(axis));
        }
        if vars.iter().any(|&var| narrowed.ranges[var].is_empty()) {
            return Ok(None);
        }
        // Atoms over one table share their work only while their ranges are the same.
        lifted = outline(&narrowed)?;
        let left = lifted.tuples();
        if 2 * left > tuples {
            break;
        }
        (cell, tuples, reached) = (narrowed, left, level);
    }
    Ok(Some(cell))
}

/// Whether walking down to `level` is cheap beside reading so many tuples.
fn is_cheap(lifted: &Lifted, cell: &Cell, level: usize, tuples: usize) -> bool {
    let blocks = |axis: usize| {
        let (ranges, shift) = (cell.ranges[lifted.vars[axis]].ranges(), DIGIT_BITS * level);
        ranges
            .iter()
            .map(|range| f64::from(((range.end - 1) >> shift) - (range.start >> shift) + 1))
            .sum::<f64>()
    };
    let (budget, all) = (
        (tuples / TUPLES_PER_CELL) as f64,
        (0..lifted.vars.len()).map(blocks),
    );
    // A cube has 512 cells, and meeting three relations in it costs less than a branch.
    let meetings = (lifted.trees().count() as f64 / 3.0).max(1.0);
    budget > 0.0
        && all.product::<f64>() * meetings <= 512.0 * budget
        && lifted
            .trees()
            .all(|(.., axes)| axes.iter().map(|&axis| blocks(axis)).product::<f64>() <= budget)
}
