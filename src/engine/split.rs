//! Pruning cells, and splitting them until their tuples fit in memory.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::cell::Cell;
use super::survey::survey;
use crate::formula::{Block, Orders, Relation, Var, VarSet};
use crate::quadtree::{RangeSet, Region};
use crate::runtime::{Halt, Outcome};

/// A cell with no more tuples than this is not split, whatever the memory.
const SMALLEST_SPLIT: usize = 2048;

/// What a cell would have to decode.
#[derive(Default)]
pub struct Footprint {
    loads: Vec<(usize, Region)>,
    pub tuples: usize,
    /// The logarithm of the product of the atoms' tuples, which rises with the rows to expect.
    pub promise: f64,
    bytes: usize,
    /// By variable: the tuples of the atoms that hold it.
    mass: Vec<usize>,
}

/// Adds the needs of `block` to `footprint`. Returns false if it is empty in `cell`.
fn measure(
    engine: &Engine,
    block: &Block<RangeSet>,
    cell: &Cell,
    footprint: &mut Footprint,
) -> bool {
    let (cell, orders) = (cell.narrowed(block), Orders::of(block));
    for (position, atom) in block.all_atoms().into_iter().enumerate() {
        let before = footprint.tuples;
        let occupied = match &atom.relation {
            Relation::Input { index, columns } => {
                let (source, region) = (
                    &engine.sources[*index],
                    cell.filter(engine, *index, columns, &atom.vars, &orders)
                        .region,
                );
                let tuples = source.tuples_near(&region);
                footprint.tuples += tuples;
                let load = (*index, region);
                if !footprint.loads.contains(&load) {
                    footprint.loads.push(load);
                    let sorting = if columns.len() > 2 || source.is_weighted() {
                        12 * columns.len() + 24
                    } else {
                        4
                    };
                    let codes = atom
                        .vars
                        .iter()
                        .map(|&var| cell.ranges[var].hull().len())
                        .max()
                        .unwrap_or(0);
                    // Where full cells are decoded after all, the cell is split when memory runs out.
                    let [all, full] = source.fullness(columns);
                    let listed = (tuples as f64 * (1.0 - full / all.max(1.0))) as usize;
                    footprint.bytes +=
                        listed * (4 * source.arity() + sorting) + 8 * codes.min(8 * listed);
                }
                tuples > 0
            }
            Relation::Union(branches) => {
                branches
                    .iter()
                    .filter(|branch| measure(engine, branch, &cell.inside(atom, branch), footprint))
                    .count()
                    > 0
            }
        };
        if !occupied && position < block.atoms.len() {
            return false;
        }
        if position < block.atoms.len() {
            footprint.promise += ((footprint.tuples - before) as f64).ln_1p();
        }
        atom.vars
            .iter()
            .for_each(|&var| footprint.mass[var] += footprint.tuples - before);
    }
    true
}

/// The needs of `block` in `cell`, unless it is empty there.
pub fn footprint(engine: &Engine, block: &Block<RangeSet>, cell: &Cell) -> Option<Footprint> {
    let mut footprint = Footprint {
        mass: vec![0; engine.sizes.len()],
        ..Footprint::default()
    };
    measure(engine, block, cell, &mut footprint).then_some(footprint)
}

impl Footprint {
    /// The rest is left for the workers' buffers and for other operators.
    fn fits(&self, available: usize) -> bool {
        self.bytes <= available / 4 * 3 || self.tuples <= SMALLEST_SPLIT
    }

    /// The one of `vars` that the most tuples hang on, weighed by how little it has been split.
    pub fn heaviest(&self, engine: &Engine, cell: &Cell, vars: VarSet) -> Option<Var> {
        let width = |var: Var| cell.ranges[var].hull().len();
        let score =
            |var: Var| self.mass[var] as f64 * width(var) as f64 / f64::from(engine.sizes[var]);
        vars.iter()
            .filter(|&var| width(var) > 1)
            .max_by(|&a, &b| score(a).total_cmp(&score(b)))
    }
}

/// How a cell's tuples compare with the free memory.
pub enum Fit {
    Whole,
    /// [`next_cell`] can halve it along some variables, and a few halvings are enough.
    InParts,
    /// Halving it along those variables would not help, or would read its inputs too often.
    No,
}

/// Whether a cell can be decoded whole, or in a few parts that are cut along `among`. A cell that
/// `is_part` already is held to less memory, since the allocator does not at once reuse or return
/// what the part before it has freed.
pub fn fit(
    engine: &Engine,
    block: &Block<RangeSet>,
    cell: &Cell,
    among: VarSet,
    is_part: bool,
) -> Fit {
    /// Cut along two variables, each input is then read about eight times.
    const MOST_HALVINGS: usize = 6;
    let Some(available) = engine.context.pool.available() else {
        return Fit::Whole;
    };
    let for_a_part = available / 3 * 2;
    let room = if is_part { for_a_part } else { available };
    let measured = |cell: Cell| Some((footprint(engine, block, &cell)?, cell));
    let Some(whole) = measured(cell.clone()).filter(|(own, _)| !own.fits(room)) else {
        return Fit::Whole;
    };
    let larger_half = |(own, cell): &(Footprint, Cell)| {
        let var = own.heaviest(engine, cell, among)?;
        let halves = even_halves(engine, block, cell, var, own.mass[var]);
        let halves = halves.into_iter().filter_map(measured);
        halves.max_by_key(|(half, _)| half.bytes)
    };
    let mut parts = std::iter::successors(larger_half(&whole), larger_half).take(MOST_HALVINGS);
    if parts.any(|(own, _)| own.fits(for_a_part)) {
        Fit::InParts
    } else if whole.0.fits(available) {
        Fit::Whole
    } else {
        Fit::No
    }
}

/// What is kept of a cell once it is finished.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holding {
    /// Its part of a result, which smaller cells would add up to.
    Result,
    /// What its rows stream from. The operators that read them need memory meanwhile.
    Stream,
}

/// Takes cells from `stack` until `finish` succeeds on one. A cell is dropped if the walk rules it
/// out. It is halved, along one of `among`, if it needs most of the free memory or if `finish` runs out.
pub fn next_cell<T>(
    engine: &Engine,
    block: &Block<RangeSet>,
    stack: &mut Vec<Cell>,
    among: VarSet,
    holding: Holding,
    mut finish: impl FnMut(&Cell) -> Outcome<T>,
) -> Outcome<Option<T>> {
    let counters = &engine.context.counters;
    while let Some(cell) = stack.pop() {
        engine.context.check_cancelled()?;
        counters.cells_visited.fetch_add(1, Relaxed);
        let Some(cell) = survey(engine, block, cell)? else {
            counters.cells_pruned.fetch_add(1, Relaxed);
            continue;
        };
        let Some(available) = engine.context.pool.available() else {
            return finish(&cell).map(Some);
        };
        let cell = cell.narrowed(block);
        let Some(footprint) = footprint(engine, block, &cell) else {
            counters.cells_pruned.fetch_add(1, Relaxed);
            continue;
        };
        engine.read_budget.spend(footprint.tuples)?;
        let var = footprint
            .heaviest(engine, &cell, among)
            .filter(|_| footprint.tuples > SMALLEST_SPLIT);
        // Where halving a variable outside `among` would help more, `finish` does that itself.
        let is_best = var.is_some() && var == footprint.heaviest(engine, &cell, block.vars());
        // A footprint that is mostly slack would not fit however often the cell was halved.
        let is_tight = |var: Var| slack(engine, block, &cell, var, footprint.mass[var]).is_some();
        let outcome = if is_best && !footprint.fits(available) && var.is_some_and(is_tight) {
            Err(Halt::TooManyRows)
        } else {
            finish(&cell)
        };
        let is_too_large = match &outcome {
            Ok(_) => {
                holding == Holding::Stream && engine.context.pool.available() < Some(available / 8)
            }
            Err(halt) => matches!(halt, Halt::OutOfMemory(_) | Halt::TooManyRows),
        };
        let Some(var) = var.filter(|_| is_too_large) else {
            return outcome.map(Some);
        };
        drop(outcome);
        stack.extend(even_halves(engine, block, &cell, var, footprint.mass[var]));
    }
    Ok(None)
}

/// The upper and the lower half of `cell` along `var`, which has two values or more. The cut is
/// at a round code, so that few of a tree's nodes straddle it.
pub fn halves(cell: &Cell, var: Var) -> [Cell; 2] {
    let hull = cell.ranges[var].hull();
    let round = 1 << (hull.len() / 8).max(1).ilog2();
    let middle = hull.start.midpoint(hull.end) / round * round;
    cut(cell, var, middle)
}

fn cut(cell: &Cell, var: Var, middle: u32) -> [Cell; 2] {
    [middle..u32::MAX, 0..middle].map(|half| cell.clone().within(Some(&(var, half.into()))))
}

/// How much of the `mass` of `var` counts in both [`halves`] of `cell`, unless that is most of it.
/// A footprint counts every leaf and chunk that a cell touches, and a chunk of unsorted rows touches all.
fn slack(
    engine: &Engine,
    block: &Block<RangeSet>,
    cell: &Cell,
    var: Var,
    mass: usize,
) -> Option<usize> {
    let apart: usize = halves(cell, var)
        .iter()
        .filter_map(|half| footprint(engine, block, half))
        .map(|half| half.mass[var])
        .sum();
    Some(apart.saturating_sub(mass)).filter(|slack| 2 * slack < mass)
}

/// As [`halves`], with about half of the `mass` of `var` in each, if footprints tell where it lies.
fn even_halves(
    engine: &Engine,
    block: &Block<RangeSet>,
    cell: &Cell,
    var: Var,
    mass: usize,
) -> [Cell; 2] {
    let Some(slack) = slack(engine, block, cell, var, mass) else {
        return halves(cell, var);
    };
    let hull = cell.ranges[var].hull();
    let round = 1 << (hull.len() / 32).max(1).ilog2();
    let middles: Vec<u32> = ((hull.start / round + 1) * round..hull.end)
        .step_by(round as usize)
        .collect();
    let is_light = |&middle: &u32| {
        footprint(engine, block, &cut(cell, var, middle)[1])
            .is_none_or(|lower| 2 * lower.mass[var] < mass + slack)
    };
    cut(
        cell,
        var,
        middles[middles.partition_point(is_light).min(middles.len() - 1)],
    )
}
