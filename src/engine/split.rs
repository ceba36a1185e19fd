//! Pruning cells, and splitting them until their tuples fit in memory.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::cell::Cell;
use crate::formula::{Block, Orders, Relation, Var};
use crate::quadtree::{RangeSet, Region};
use crate::runtime::{Halt, Outcome};

/// A cell with no more tuples than this is not split, whatever the memory.
const SMALLEST_SPLIT: usize = 2048;

/// What a cell would have to decode.
#[derive(Default)]
struct Footprint {
    loads: Vec<(usize, Region)>,
    tuples: usize,
    bytes: usize,
    /// By variable: the tuples of the atoms that hold it.
    mass: Vec<usize>,
}

/// Adds the needs of `block` to `footprint`. Returns false if it is empty in `cell`.
fn measure(engine: &Engine, block: &Block<RangeSet>, cell: &Cell, footprint: &mut Footprint) -> bool {
    let (cell, orders) = (cell.narrowed(block), Orders::of(block));
    for (position, atom) in block.all_atoms().into_iter().enumerate() {
        let before = footprint.tuples;
        let occupied = match &atom.relation {
            Relation::Input { index, columns } => {
                let (source, region) =
                    (&engine.sources[*index], cell.filter(engine, *index, columns, &atom.vars, &orders).region);
                let tuples = source.tuples_near(&region);
                footprint.tuples += tuples;
                let load = (*index, region);
                if !footprint.loads.contains(&load) {
                    footprint.loads.push(load);
                    let sorting = if columns.len() > 2 || source.is_weighted() { 12 * columns.len() + 24 } else { 4 };
                    let codes = atom.vars.iter().map(|&var| engine.sizes[var] as usize).max().unwrap_or(0);
                    footprint.bytes += tuples * (4 * source.arity() + sorting) + 8 * codes.min(8 * tuples);
                }
                tuples > 0
            }
            Relation::Union(branches) => {
                branches.iter().filter(|branch| measure(engine, branch, &cell.inside(atom, branch), footprint)).count()
                    > 0
            }
        };
        if !occupied && position < block.atoms.len() {
            return false;
        }
        atom.vars.iter().for_each(|&var| footprint.mass[var] += footprint.tuples - before);
    }
    true
}

/// Halves the variable that the most tuples hang on, weighed by how little it has been split.
fn halves(engine: &Engine, block: &Block<RangeSet>, cell: &Cell, footprint: &Footprint) -> Option<[Cell; 2]> {
    let hull = |var: Var| cell.ranges[var].hull();
    let score = |var: Var| footprint.mass[var] as f64 * hull(var).len() as f64 / f64::from(engine.sizes[var]);
    let splittable = block.vars().iter().filter(|&var| hull(var).len() > 1 && footprint.tuples > SMALLEST_SPLIT);
    let var = splittable.max_by(|&a, &b| score(a).total_cmp(&score(b)))?;
    let middle = hull(var).start.midpoint(hull(var).end);
    Some([middle..u32::MAX, 0..middle].map(|half| cell.clone().within(Some(&(var, half.into())))))
}

/// Takes cells from `stack` until `finish` succeeds on one. A cell is dropped if an input
/// is empty there, and split if it needs most of the free memory or if
/// `finish` runs out.
pub fn next_cell<T>(
    engine: &Engine,
    block: &Block<RangeSet>,
    stack: &mut Vec<Cell>,
    mut finish: impl FnMut(&Cell) -> Outcome<T>,
) -> Outcome<Option<T>> {
    let counters = &engine.context.counters;
    while let Some(cell) = stack.pop() {
        engine.context.check_cancelled()?;
        counters.cells_visited.fetch_add(1, Relaxed);
        let Some(available) = engine.context.pool.available() else { return finish(&cell).map(Some) };
        let cell = cell.narrowed(block);
        let mut footprint = Footprint { mass: vec![0; engine.sizes.len()], ..Footprint::default() };
        if !measure(engine, block, &cell, &mut footprint) {
            counters.cells_pruned.fetch_add(1, Relaxed);
            continue;
        }
        // The rest is left for the workers' buffers and for other operators.
        let fits = footprint.bytes <= available / 4 * 3;
        match halves(engine, block, &cell, &footprint) {
            Some(halves) if !fits => stack.extend(halves),
            halves => match (finish(&cell), halves) {
                (Err(Halt::OutOfMemory(_) | Halt::TooManyRows), Some(halves)) => stack.extend(halves),
                (result, _) => return result.map(Some),
            },
        }
    }
    Ok(None)
}
