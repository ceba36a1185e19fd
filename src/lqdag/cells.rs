//! Cells of the output grid: pruning them, and splitting them until their tuples fit in memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Atom, Block, Clause, Engine, Relation};
use crate::kernel::{BitSet, Factor, Filter, Halt, Outcome, Var};
use crate::quadtree::{Comparison, RangeSet, Region};

/// A cell with no more tuples than this is not split, whatever the memory.
const SMALLEST_SPLIT: usize = 2048;

/// The values that each variable may take.
#[derive(Clone, Debug)]
pub struct Cell {
    pub(super) ranges: Vec<RangeSet>,
    /// From semi-joins. Unlike `ranges`, a hint: values outside it may be kept.
    pub(super) live: Vec<Option<Arc<BitSet>>>,
    /// A hint too: the tuples of an inner block's output that the block around it can ask for.
    pub(super) wanted: Option<Factor>,
}

impl Cell {
    pub(super) fn whole(sizes: &[u32]) -> Self {
        let ranges = sizes.iter().map(|&size| RangeSet::from(0..size)).collect();
        Self { ranges, live: vec![None; sizes.len()], wanted: None }
    }

    /// This cell, with one variable limited if `share` says so.
    pub fn within(mut self, share: Option<&(Var, RangeSet)>) -> Self {
        if let Some((var, set)) = share {
            self.ranges[*var] = self.ranges[*var].intersect(set);
        }
        self
    }

    /// The part of this cell that the block's own ranges allow.
    pub(super) fn narrowed(&self, block: &Block<RangeSet>) -> Self {
        let mut cell = self.clone();
        for condition in &block.conditions {
            if let Clause::In(var, set) = condition {
                cell.ranges[*var] = cell.ranges[*var].intersect(set);
            }
        }
        cell
    }

    /// The cell for a branch of `atom`, whose outputs take the limits of the atom's variables.
    pub(super) fn inside(&self, atom: &Atom<RangeSet>, branch: &Block<RangeSet>) -> Self {
        let mut cell = Self { wanted: None, ..self.clone() };
        for (&outer, &inner) in atom.vars.iter().zip(&branch.output) {
            cell.ranges[inner] = cell.ranges[inner].intersect(&self.ranges[outer]);
            cell.live[inner].clone_from(&self.live[outer]);
        }
        cell
    }
}

/// The comparisons that hold between a block's variables: those written, and what follows
/// from chains of them.
pub(super) struct Orders(Vec<(Var, Comparison, Var)>);

impl Orders {
    pub fn of(block: &Block<RangeSet>) -> Self {
        use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
        let written = block.conditions.iter().filter_map(|condition| match *condition {
            Clause::Compare(a, op @ (Greater | GreaterOrEqual), b) => Some((b, op.swapped(), a)),
            Clause::Compare(a, op, b) => Some((a, op, b)),
            _ => None,
        });
        let mut all: Vec<_> = written.collect();
        let mut next = 0;
        while let Some(&(a, first, b)) = all.get(next) {
            for index in 0..all.len() {
                let (from, second, c) = all[index];
                let chained = (a, first.min(second), c);
                if from == b
                    && a != c
                    && first <= LessOrEqual
                    && matches!(second, Less | LessOrEqual)
                    && !all.contains(&chained)
                {
                    all.push(chained);
                }
            }
            next += 1;
        }
        Self(all)
    }

    /// What holds between the positions of `vars`, repeats of a variable included.
    pub fn among(&self, vars: &[Var]) -> Vec<(usize, Comparison, usize)> {
        let position = |var: Var| vars.iter().position(|&own| own == var);
        let repeats = (0..vars.len())
            .filter_map(|at| Some((position(vars[at]).filter(|&first| first < at)?, Comparison::Equal, at)));
        let mut found: Vec<_> =
            self.0.iter().filter_map(|&(a, op, b)| Some((position(a)?, op, position(b)?))).chain(repeats).collect();
        found.sort_unstable();
        found
    }
}

/// What a cell would have to decode.
#[derive(Default)]
struct Footprint {
    loads: Vec<(usize, Region)>,
    tuples: usize,
    bytes: usize,
    /// By variable: the tuples of the atoms that hold it.
    mass: Vec<usize>,
}

impl Engine {
    /// What an atom over `columns` of an input demands of that input's tuples.
    pub(super) fn input_filter(
        &self,
        index: usize,
        columns: &[usize],
        vars: &[Var],
        cell: &Cell,
        orders: &Orders,
    ) -> Filter {
        let mut filter = Filter::default();
        for (&column, &var) in columns.iter().zip(vars) {
            if !cell.ranges[var].covers(self.sizes[var]) || self.sources[index].is_partial(column) {
                filter.region.sets.push((column, cell.ranges[var].clone()));
            }
            filter.live.extend(cell.live[var].clone().map(|live| (column, live)));
        }
        filter.region.comparisons =
            orders.among(vars).into_iter().map(|(a, op, b)| (columns[a], op, columns[b])).collect();
        filter
    }

    /// Adds the needs of `block` to `footprint`. Returns false if it is empty in `cell`.
    fn measure(&self, block: &Block<RangeSet>, cell: &Cell, footprint: &mut Footprint) -> bool {
        let (cell, orders) = (cell.narrowed(block), Orders::of(block));
        for (position, atom) in block.all_atoms().into_iter().enumerate() {
            let before = footprint.tuples;
            let occupied = match &atom.relation {
                Relation::Input { index, columns } => {
                    let (source, region) =
                        (&self.sources[*index], self.input_filter(*index, columns, &atom.vars, &cell, &orders).region);
                    let tuples = source.tuples_near(&region);
                    footprint.tuples += tuples;
                    let load = (*index, region);
                    if !footprint.loads.contains(&load) {
                        footprint.loads.push(load);
                        let sorting =
                            if columns.len() > 2 || source.is_weighted() { 12 * columns.len() + 24 } else { 4 };
                        let codes = atom.vars.iter().map(|&var| self.sizes[var] as usize).max().unwrap_or(0);
                        footprint.bytes += tuples * (4 * source.arity() + sorting) + 8 * codes.min(8 * tuples);
                    }
                    tuples > 0
                }
                Relation::Union(branches) => {
                    branches.iter().filter(|branch| self.measure(branch, &cell.inside(atom, branch), footprint)).count()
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
    fn halves(&self, block: &Block<RangeSet>, cell: &Cell, footprint: &Footprint) -> Option<[Cell; 2]> {
        let hull = |var: Var| cell.ranges[var].hull();
        let score = |var: Var| footprint.mass[var] as f64 * hull(var).len() as f64 / f64::from(self.sizes[var]);
        let splittable = block.vars().iter().filter(|&var| hull(var).len() > 1 && footprint.tuples > SMALLEST_SPLIT);
        let var = splittable.max_by(|&a, &b| score(a).total_cmp(&score(b)))?;
        let middle = hull(var).start.midpoint(hull(var).end);
        Some([middle..u32::MAX, 0..middle].map(|half| cell.clone().within(Some(&(var, half.into())))))
    }

    /// Takes cells from `stack` until `finish` succeeds on one. A cell is dropped if an input
    /// is empty there, and split if it needs most of the free memory or if
    /// `finish` runs out.
    pub(super) fn next_cell<T>(
        &self,
        block: &Block<RangeSet>,
        stack: &mut Vec<Cell>,
        mut finish: impl FnMut(&Cell) -> Outcome<T>,
    ) -> Outcome<Option<T>> {
        let counters = &self.context.counters;
        while let Some(cell) = stack.pop() {
            self.context.check_cancelled()?;
            counters.cells_visited.fetch_add(1, Relaxed);
            let Some(available) = self.context.pool.available() else { return finish(&cell).map(Some) };
            let cell = cell.narrowed(block);
            let mut footprint = Footprint { mass: vec![0; self.sizes.len()], ..Footprint::default() };
            if !self.measure(block, &cell, &mut footprint) {
                counters.cells_pruned.fetch_add(1, Relaxed);
                continue;
            }
            // The rest is left for the workers' buffers and for other operators.
            let fits = footprint.bytes <= available / 4 * 3;
            match self.halves(block, &cell, &footprint) {
                Some(halves) if !fits => stack.extend(halves),
                halves => match (finish(&cell), halves) {
                    (Err(Halt::OutOfMemory(_) | Halt::TooManyRows), Some(halves)) => stack.extend(halves),
                    (result, _) => return result.map(Some),
                },
            }
        }
        Ok(None)
    }
}
