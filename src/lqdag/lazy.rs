//! Lazy qdags: a formula whose leaves are qdags, evaluated one cell at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::cells::Orders;
use super::load::Loader;
use super::qdag::Qdag;
use super::{Atom, Block, Cell, Clause, Engine, Relation, Source};
use crate::kernel::{Halt, Lease, MAX_VARS, Outcome, Rows, Var, VarSet};
use crate::quadtree::{Comparison, MAX_ROWS, Quadtree, RangeSet, bit_width};

/// The side of a tile is `2^TILE_LEVEL`.
pub const TILE_LEVEL: usize = 3;

/// A formula over the axes of the walk's grid.
pub enum Functor {
    /// QTREE under EXTEND: one of the lqdag's qdags.
    Qtree(usize),
    /// The complement of a qdag. NOT occurs only here, at the leaves.
    Not(usize),
    /// Weights multiply. True when empty.
    And(Vec<Functor>),
    /// Weights add if the flag is set; otherwise the result is a set. False when empty.
    Or(Vec<Functor>, bool),
    Compare(usize, Comparison, usize),
    In(usize, RangeSet),
}

/// A formula that is ready to be walked, once, by any number of workers.
pub struct Lqdag {
    pub(super) root: Functor,
    pub(super) qdags: Vec<Qdag>,
    /// The variable of each axis.
    pub(super) vars: Vec<Var>,
    pub(super) height: usize,
    /// A factor of every weight.
    pub(super) scale: u64,
    /// Whether weights differ from point to point.
    pub(super) weighted: bool,
    /// The number of the next cell that no worker has claimed.
    pub(super) next_task: AtomicU64,
    /// Set by the worker that counts the cells above the tasks.
    pub(super) has_leader: AtomicBool,
    _leases: Vec<Lease>,
}

impl Lqdag {
    /// Inputs are walked in place where their coordinates are the query's codes. Any other
    /// atom, and any projection, is first completed into a quadtree of its own.
    pub(super) fn lift(engine: &Engine, block: &Block<RangeSet>, cell: &Cell, is_set: bool) -> Outcome<Self> {
        let vars: Vec<Var> = block.vars().iter().collect();
        let mut lifter = Lifter {
            engine,
            loader: Loader::new(engine),
            dimensions: vars.len(),
            axes: [0; MAX_VARS],
            qdags: Vec::new(),
            built: Vec::new(),
            leases: Vec::new(),
            scale: 1,
            adds: false,
        };
        vars.iter().enumerate().for_each(|(axis, &var)| lifter.axes[var] = axis);
        let narrowed = vars.iter().filter(|&&var| !cell.ranges[var].covers(engine.sizes[var]));
        let mut parts: Vec<Functor> =
            narrowed.map(|&var| Functor::In(lifter.axes[var], cell.ranges[var].clone())).collect();
        parts.extend(lifter.block(block, cell, is_set, true)?);
        let widest = vars.iter().map(|&var| bit_width(engine.sizes[var].saturating_sub(1).into())).max();
        Ok(Self {
            root: Functor::And(parts),
            weighted: lifter.adds || lifter.qdags.iter().any(|qdag| qdag.counted),
            qdags: lifter.qdags,
            vars,
            height: widest.unwrap_or(0).max(TILE_LEVEL + 1),
            scale: lifter.scale,
            next_task: AtomicU64::new(0),
            has_leader: AtomicBool::new(false),
            _leases: lifter.leases,
        })
    }
}

struct Lifter<'a> {
    engine: &'a Engine,
    loader: Loader<'a>,
    dimensions: usize,
    /// By variable: its axis. An inlined branch's outputs take those of its atom.
    axes: [usize; MAX_VARS],
    qdags: Vec<Qdag>,
    built: Vec<(Rows, Arc<Quadtree>)>,
    leases: Vec<Lease>,
    scale: u64,
    adds: bool,
}

impl Lifter<'_> {
    /// The conjuncts of a block. Only the `outermost` may have atoms without variables.
    fn block(&mut self, block: &Block<RangeSet>, cell: &Cell, is_set: bool, outermost: bool) -> Outcome<Vec<Functor>> {
        let cell = &cell.narrowed(block);
        let mut parts = Vec::new();
        for condition in &block.conditions {
            parts.push(self.clause(condition, cell)?);
        }
        for atom in &block.atoms {
            if outermost && atom.vars.is_empty() {
                let weight = self.load(atom, cell, is_set)?.0.total_weight();
                self.scale = self.scale.saturating_mul(if is_set { weight.min(1) } else { weight });
            } else {
                parts.push(self.atom(atom, cell, is_set)?);
            }
        }
        for atom in block.optional.iter().filter(|_| !is_set) {
            // The two sides never overlap, so their weights add to the right one.
            let sides = vec![self.atom(atom, cell, false)?, negate(self.atom(atom, cell, true)?)];
            parts.push(Functor::Or(sides, true));
        }
        Ok(parts)
    }

    fn clause(&mut self, clause: &Clause<RangeSet>, cell: &Cell) -> Outcome<Functor> {
        let mut each =
            |parts: &[Clause<RangeSet>]| parts.iter().map(|part| self.clause(part, cell)).collect::<Outcome<_>>();
        Ok(match clause {
            Clause::All(parts) => Functor::And(each(parts)?),
            Clause::Any(parts) => Functor::Or(each(parts)?, false),
            Clause::Compare(a, comparison, b) => Functor::Compare(self.axes[*a], *comparison, self.axes[*b]),
            Clause::In(var, set) => Functor::In(self.axes[*var], set.clone()),
            Clause::Member(atom) => self.atom(atom, cell, true)?,
            Clause::Absent(atom) => negate(self.atom(atom, cell, true)?),
        })
    }

    fn atom(&mut self, atom: &Atom<RangeSet>, cell: &Cell, is_set: bool) -> Outcome<Functor> {
        let axes: Vec<usize> = atom.vars.iter().map(|&var| self.axes[var]).collect();
        let no_repeats = VarSet::of(&axes).len() == axes.len();
        match &atom.relation {
            Relation::Input { index, columns } if no_repeats && !axes.is_empty() => {
                if let Source::Tree(source) = &self.engine.sources[*index]
                    && let Some(dims) = source.aligned_dims(columns)
                {
                    let mut by_dim = axes.clone();
                    dims.iter().zip(&axes).for_each(|(&dim, &axis)| by_dim[dim] = axis);
                    return Ok(self.push(Arc::clone(&source.tree), by_dim, is_set));
                }
            }
            Relation::Union(branches) if no_repeats && branches.iter().all(projects_nothing) => {
                self.adds |= !is_set && branches.len() > 1;
                let inline = |branch: &Block<RangeSet>| {
                    branch.output.iter().zip(&axes).for_each(|(&var, &axis)| self.axes[var] = axis);
                    self.block(branch, &cell.inside(atom, branch), is_set || branch.distinct, false).map(Functor::And)
                };
                return Ok(Functor::Or(branches.iter().map(inline).collect::<Outcome<_>>()?, !is_set));
            }
            _ => {}
        }
        let (rows, vars) = self.load(atom, cell, is_set)?;
        if vars.is_empty() {
            return Ok(if rows.is_empty() { Functor::Or(Vec::new(), false) } else { Functor::And(Vec::new()) });
        }
        let tree = self.complete(rows)?;
        Ok(self.push(tree, vars.iter().map(|&var| self.axes[var]).collect(), is_set))
    }

    fn load(&mut self, atom: &Atom<RangeSet>, cell: &Cell, is_set: bool) -> Outcome<(Rows, Vec<Var>)> {
        let factor = self.loader.atom(atom, cell, &Orders::of(&Block::default()), &[], is_set)?;
        Ok((factor.rows, factor.vars))
    }

    fn complete(&mut self, rows: Rows) -> Outcome<Arc<Quadtree>> {
        if let Some((_, tree)) = self.built.iter().find(|(built, _)| built.is_same(&rows)) {
            return Ok(Arc::clone(tree));
        }
        if rows.len() > MAX_ROWS || rows.total_weight() == u64::MAX {
            return Err(Halt::TooManyRows);
        }
        let mut lease = self.engine.context.lease(rows.len() * (4 * rows.arity + 32))?;
        let columns = (0..rows.arity).map(|column| rows.column(column)).collect();
        let tree = Arc::new(match rows.is_weighted() {
            true => Quadtree::build_weighted(columns, &rows.weights()),
            false => Quadtree::build(columns, rows.len()),
        });
        lease.resize(tree.size_in_bytes())?;
        self.leases.push(lease);
        self.built.push((rows, Arc::clone(&tree)));
        Ok(tree)
    }

    fn push(&mut self, tree: Arc<Quadtree>, axes: Vec<usize>, is_set: bool) -> Functor {
        self.qdags.push(Qdag::extend(tree, axes, self.dimensions, is_set));
        Functor::Qtree(self.qdags.len() - 1)
    }
}

/// Whether a branch's variables are exactly its outputs, so that it can be walked in place.
fn projects_nothing(branch: &Block<RangeSet>) -> bool {
    let output = VarSet::of(&branch.output);
    output == branch.vars()
        && output.len() == branch.output.len()
        && branch.atoms.iter().all(|atom| !atom.vars.is_empty())
}

/// NOT, pushed to the leaves by De Morgan's laws.
fn negate(functor: Functor) -> Functor {
    let each = |parts: Vec<Functor>| parts.into_iter().map(negate).collect();
    match functor {
        Functor::Qtree(qdag) => Functor::Not(qdag),
        Functor::Not(qdag) => Functor::Qtree(qdag),
        Functor::And(parts) => Functor::Or(each(parts), false),
        Functor::Or(parts, _) => Functor::And(each(parts)),
        Functor::Compare(a, comparison, b) => Functor::Compare(a, comparison.negated(), b),
        Functor::In(axis, set) => Functor::In(axis, set.complement()),
    }
}
