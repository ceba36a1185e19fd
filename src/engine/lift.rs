//! From a block to an lqdag.

use std::sync::Arc;

use super::Engine;
use super::cell::Cell;
use super::load::Loader;
use super::source::Source;
use crate::formula::{Atom, Block, Clause, Orders, Relation, Semantics, Var, VarSet};
use crate::lqdag::{Functor, Lqdag, Qdag, negate};
use crate::quadtree::{MAX_ROWS, Quadtree, RangeSet};
use crate::runtime::{Halt, Lease, Outcome};
use crate::search::Rows;

/// Inputs are walked in place where their coordinates are the query's codes. Any other
/// atom, and any projection, is first completed into a quadtree of its own.
pub fn lift(
    loader: Loader,
    block: &Block<RangeSet>,
    cell: &Cell,
    semantics: Semantics,
) -> Outcome<Lqdag> {
    let engine = loader.engine;
    let vars: Vec<(Var, u32)> = block
        .vars()
        .iter()
        .map(|var| (var, engine.sizes[var]))
        .collect();
    let mut lifter = Lifter {
        engine,
        loader,
        dimensions: vars.len(),
        axes: vec![0; engine.sizes.len()],
        qdags: Vec::new(),
        built: Vec::new(),
        leases: Vec::new(),
        scale: 1,
    };
    vars.iter()
        .enumerate()
        .for_each(|(axis, &(var, _))| lifter.axes[var] = axis);
    let narrowed = vars
        .iter()
        .filter(|&&(var, size)| !cell.ranges[var].covers(size));
    let mut parts: Vec<Functor> = narrowed
        .map(|&(var, _)| Functor::In(lifter.axes[var], cell.ranges[var].clone()))
        .collect();
    parts.extend(lifter.block(block, cell, semantics)?);
    Ok(Lqdag::new(
        Functor::And(parts),
        lifter.qdags,
        &vars,
        lifter.scale,
        lifter.leases,
    ))
}

struct Lifter<'a> {
    engine: &'a Engine,
    loader: Loader<'a>,
    dimensions: usize,
    /// By variable: its axis. An inlined branch's outputs take those of its atom.
    axes: Vec<usize>,
    qdags: Vec<Qdag>,
    built: Vec<(Rows, Arc<Quadtree>)>,
    leases: Vec<Lease>,
    scale: u64,
}

impl Lifter<'_> {
    /// The conjuncts of a block. Only the outermost may have atoms without variables.
    fn block(
        &mut self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
    ) -> Outcome<Vec<Functor>> {
        let cell = &cell.narrowed(block);
        let mut parts = Vec::new();
        for condition in &block.conditions {
            parts.push(self.clause(condition, cell)?);
        }
        for atom in &block.atoms {
            if atom.vars.is_empty() {
                let weight = self.load(atom, cell, semantics)?.0.total_weight();
                self.scale = self.scale.saturating_mul(semantics.apply(weight));
            } else {
                parts.push(self.atom(atom, cell, semantics)?);
            }
        }
        for atom in block.optional.iter().filter(|_| !semantics.is_set()) {
            // The two sides never overlap, so a weight is that of the one that holds.
            let sides = vec![
                self.atom(atom, cell, Semantics::Bag)?,
                negate(self.atom(atom, cell, Semantics::Set)?),
            ];
            parts.push(Functor::Or(sides, Semantics::Bag));
        }
        Ok(parts)
    }

    fn clause(&mut self, clause: &Clause<RangeSet>, cell: &Cell) -> Outcome<Functor> {
        let mut each = |parts: &[Clause<RangeSet>]| {
            parts
                .iter()
                .map(|part| self.clause(part, cell))
                .collect::<Outcome<_>>()
        };
        Ok(match clause {
            Clause::All(parts) => Functor::And(each(parts)?),
            Clause::Any(parts) => Functor::Or(each(parts)?, Semantics::Set),
            Clause::Compare(a, comparison, b) => {
                Functor::Compare(self.axes[*a], *comparison, self.axes[*b])
            }
            Clause::In(var, set) => Functor::In(self.axes[*var], set.clone()),
            Clause::Member(atom) => self.atom(atom, cell, Semantics::Set)?,
            Clause::Absent(atom) => negate(self.atom(atom, cell, Semantics::Set)?),
        })
    }

    fn atom(
        &mut self,
        atom: &Atom<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
    ) -> Outcome<Functor> {
        let axes: Vec<usize> = atom.vars.iter().map(|&var| self.axes[var]).collect();
        let no_repeats = VarSet::of(&axes).len() == axes.len();
        match &atom.relation {
            Relation::Input { index, columns } if no_repeats && !axes.is_empty() => {
                if let Source::Tree(source) = &self.engine.sources[*index]
                    && let Some(dims) = source.aligned_dims(columns)
                {
                    let mut by_dim = axes.clone();
                    dims.iter()
                        .zip(&axes)
                        .for_each(|(&dim, &axis)| by_dim[dim] = axis);
                    return Ok(self.push(Arc::clone(&source.tree), by_dim, semantics));
                }
            }
            Relation::Union(branches) if no_repeats && branches.iter().all(projects_nothing) => {
                let inline = |branch: &Block<RangeSet>| {
                    branch
                        .output
                        .iter()
                        .zip(&axes)
                        .for_each(|(&var, &axis)| self.axes[var] = axis);
                    self.block(
                        branch,
                        &cell.inside(atom, branch),
                        semantics.or(branch.semantics),
                    )
                    .map(Functor::And)
                };
                return Ok(Functor::Or(
                    branches.iter().map(inline).collect::<Outcome<_>>()?,
                    semantics,
                ));
            }
            _ => {}
        }
        let (rows, vars) = self.load(atom, cell, semantics)?;
        if vars.is_empty() {
            return Ok(if rows.is_empty() {
                Functor::Or(Vec::new(), Semantics::Set)
            } else {
                Functor::And(Vec::new())
            });
        }
        let tree = self.complete(rows)?;
        Ok(self.push(
            tree,
            vars.iter().map(|&var| self.axes[var]).collect(),
            semantics,
        ))
    }

    fn load(
        &mut self,
        atom: &Atom<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
    ) -> Outcome<(Rows, Vec<Var>)> {
        let factor = self
            .loader
            .atom(atom, cell, &Orders::default(), &[], semantics)?;
        Ok((factor.rows, factor.vars))
    }

    fn complete(&mut self, rows: Rows) -> Outcome<Arc<Quadtree>> {
        if let Some((_, tree)) = self.built.iter().find(|(built, _)| built.is_same(&rows)) {
            return Ok(Arc::clone(tree));
        }
        if rows.len() > MAX_ROWS || rows.total_weight() == u64::MAX {
            return Err(Halt::TooManyRows);
        }
        let mut lease = self
            .engine
            .context
            .lease(rows.len() * (4 * rows.arity + 32))?;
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

    fn push(&mut self, tree: Arc<Quadtree>, axes: Vec<usize>, semantics: Semantics) -> Functor {
        self.qdags
            .push(Qdag::extend(tree, axes, self.dimensions, semantics));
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
