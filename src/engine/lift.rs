//! From a block to an lqdag.

use std::sync::Arc;

use itertools::Itertools;

use super::Engine;
use super::cell::Cell;
use super::load::Loader;
use super::mapping::Mapping;
use super::source::ROW_NUMBER;
use super::source::TreeSource;
use crate::formula::{self, Atom, Block, Clause, Orders, Semantics, Var, VarSet, shared_vars};
use crate::lqdag::{Functor, Lqdag, Operand, QdagSource, Silhouette, Yield, negate};
use crate::quadtree::{Quadtree, RangeSet, Region};
use crate::runtime::{Context, Outcome};

/// The axis of a variable that is not walked.
const NO_AXIS: usize = usize::MAX;

/// A block as a formula for the walk, whose trees have not been read yet.
pub struct Lifted {
    root: Functor,
    pub operands: Vec<Operand>,
    /// The variable of each axis, and its number of codes.
    pub vars: Vec<Var>,
    pub sizes: Vec<u32>,
    scale: u64,
    /// False if a part of the block was left unknown.
    pub is_exact: bool,
}

impl Lifted {
    /// Inputs are walked in place where their coordinates are the query's codes. Any other atom,
    /// and any projection, is evaluated first by `loader`. If there is none, it is known only by its silhouette.
    pub fn new(
        engine: &Engine,
        loader: Option<Loader>,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
    ) -> Outcome<Self> {
        let walked = if loader.is_some() {
            block.vars()
        } else {
            surveyed_vars(engine, block)
        };
        let vars: Vec<Var> = walked.iter().collect();
        let mut axes = vec![NO_AXIS; engine.sizes.len()];
        vars.iter()
            .enumerate()
            .for_each(|(axis, &var)| axes[var] = axis);
        let mut lifter = Lifter {
            engine,
            loader,
            axes,
            operands: Vec::new(),
            scale: 1,
            is_exact: walked == block.vars(),
        };
        let mut parts = lifter.block(block, cell, semantics)?;
        for &var in &vars {
            // An unknown atom does not keep its variables within their codes.
            if !lifter.is_exact || !cell.ranges[var].covers(engine.sizes[var]) {
                parts.push(lifter.values(var, &cell.ranges[var]));
            }
        }
        Ok(Self {
            root: Functor::And(parts),
            operands: lifter.operands,
            sizes: vars.iter().map(|&var| engine.sizes[var]).collect(),
            vars,
            scale: lifter.scale,
            is_exact: lifter.is_exact,
        })
    }

    pub fn pack(self, context: &Context, wanted: Yield) -> Outcome<Lqdag> {
        Lqdag::new(
            context,
            self.root,
            &self.operands,
            &self.sizes,
            self.scale,
            wanted,
        )
    }

    /// The operands that are read in place, with their axes.
    pub fn trees(&self) -> impl Iterator<Item = (&Quadtree, &Region, &[usize])> {
        self.operands
            .iter()
            .filter_map(|operand| match &operand.relation {
                QdagSource::Tree(tree, region, _) => Some((&**tree, region, &operand.axes[..])),
                QdagSource::Silhouette(own) => Some((&*own.tree, &own.region, &operand.axes[..])),
                _ => None,
            })
    }

    /// Each part of a tree that is read, once.
    pub fn distinct_trees(&self) -> Vec<(&Quadtree, &Region)> {
        let mut distinct: Vec<(&Quadtree, &Region)> = Vec::new();
        for (tree, region, _) in self.trees() {
            if !distinct
                .iter()
                .any(|own| std::ptr::eq(own.0, tree) && own.1 == region)
            {
                distinct.push((tree, region));
            }
        }
        distinct
    }

    /// The tuples of those parts.
    pub fn tuples(&self) -> usize {
        self.distinct_trees()
            .iter()
            .map(|(tree, region)| tree.points_near(region))
            .sum()
    }
}

struct Lifter<'a, 'b> {
    engine: &'a Engine,
    loader: Option<Loader<'b>>,
    /// By variable: its axis. An inlined branch's outputs take those of its atom.
    axes: Vec<usize>,
    operands: Vec<Operand>,
    scale: u64,
    is_exact: bool,
}

/// What holds wherever a block does.
#[derive(Clone, Copy)]
struct Within<'a> {
    cell: &'a Cell,
    orders: &'a Orders,
}

impl Lifter<'_, '_> {
    /// The conjuncts of a block. Only the outermost may have atoms without variables.
    fn block(
        &mut self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
    ) -> Outcome<Vec<Functor>> {
        let within = Within {
            cell: &cell.narrowed(block),
            orders: &Orders::of(block),
        };
        let mut parts = Vec::new();
        for condition in &block.conditions {
            parts.push(self.clause(condition, within)?);
        }
        for atom in &block.atoms {
            match &mut self.loader {
                Some(loader) if atom.vars.is_empty() => {
                    let factor =
                        loader.atom(atom, within.cell, &Orders::default(), &[], semantics)?;
                    self.scale = self
                        .scale
                        .saturating_mul(semantics.apply(factor.rows.total_weight()));
                }
                _ => parts.push(self.atom(atom, within, semantics)?),
            }
        }
        for atom in block.optional.iter().filter(|_| !semantics.is_set()) {
            // The two sides never overlap, so a weight is that of the one that holds.
            let sides = vec![
                self.atom(atom, within, Semantics::Bag)?,
                negate(self.atom(atom, within, Semantics::Set)?),
            ];
            parts.push(Functor::Or(sides, Semantics::Bag));
        }
        Ok(parts)
    }

    fn clause(&mut self, clause: &Clause<RangeSet>, within: Within) -> Outcome<Functor> {
        let mut each = |parts: &[Clause<RangeSet>]| {
            parts
                .iter()
                .map(|part| self.clause(part, within))
                .collect::<Outcome<_>>()
        };
        Ok(match clause {
            Clause::All(parts) => Functor::And(each(parts)?),
            Clause::Any(parts) => Functor::Or(each(parts)?, Semantics::Set),
            Clause::Compare(a, _, b) if [self.axes[*a], self.axes[*b]].contains(&NO_AXIS) => {
                Functor::Unknown
            }
            Clause::In(var, _) if self.axes[*var] == NO_AXIS => Functor::Unknown,
            Clause::Compare(a, comparison, b) if self.axes[*a] == self.axes[*b] => {
                constant(comparison.holds(0, 0))
            }
            Clause::Compare(a, comparison, b) => {
                Functor::Compare(self.axes[*a], *comparison, self.axes[*b])
            }
            Clause::In(var, set) => self.values(*var, set),
            Clause::Member(atom) => self.atom(atom, within, Semantics::Set)?,
            Clause::Absent(atom) => negate(self.atom(atom, within, Semantics::Set)?),
        })
    }

    fn atom(
        &mut self,
        atom: &Atom<RangeSet>,
        within: Within,
        semantics: Semantics,
    ) -> Outcome<Functor> {
        let axes: Vec<usize> = atom.vars.iter().map(|&var| self.axes[var]).collect();
        let is_plain =
            !axes.is_empty() && axes.iter().filter(|&&axis| axis != NO_AXIS).all_unique();
        match &atom.relation {
            formula::Relation::Input { index, columns } if is_plain && !axes.contains(&NO_AXIS) => {
                if let Some((source, dims)) = self.engine.sources[*index].aligned(columns) {
                    let mut by_dim = axes.clone();
                    dims.iter()
                        .zip(&axes)
                        .for_each(|(&dim, &axis)| by_dim[dim] = axis);
                    let filter =
                        within
                            .cell
                            .filter(self.engine, *index, columns, &atom.vars, within.orders);
                    let region = source.search_region(&filter.region, &[]);
                    return Ok(self.push(
                        QdagSource::Tree(Arc::clone(&source.tree), region, semantics),
                        by_dim,
                    ));
                }
            }
            formula::Relation::Union(branches)
                if is_plain && branches.iter().all(projects_nothing) =>
            {
                let inline = |branch: &Block<RangeSet>| {
                    branch
                        .output
                        .iter()
                        .zip(&axes)
                        .for_each(|(&var, &axis)| self.axes[var] = axis);
                    let parts = self.block(
                        branch,
                        &within.cell.inside(atom, branch),
                        semantics.or(branch.semantics),
                    );
                    parts.map(Functor::And)
                };
                return Ok(Functor::Or(
                    branches.iter().map(inline).collect::<Outcome<_>>()?,
                    semantics,
                ));
            }
            _ => {}
        }
        let Some(loader) = &mut self.loader else {
            self.is_exact = false;
            return Ok(self.silhouette(atom, within));
        };
        let factor = loader.atom(atom, within.cell, &Orders::default(), &[], semantics)?;
        if factor.vars.is_empty() {
            return Ok(constant(!factor.rows.is_empty()));
        }
        let axes = factor.vars.iter().map(|&var| self.axes[var]).collect();
        Ok(self.push(QdagSource::Rows(factor.rows, semantics), axes))
    }

    /// What is known of an atom that cannot be walked as it is: it holds only where a layer of its table has branches.
    fn silhouette(&mut self, atom: &Atom<RangeSet>, within: Within) -> Functor {
        let formula::Relation::Input { index, columns } = &atom.relation else {
            return Functor::Unknown;
        };
        let layers = self.engine.sources[*index].trees();
        let is_seen = |&(&column, &var): &(&usize, &Var)| {
            self.axes[var] != NO_AXIS && has_silhouette(layers, column)
        };
        let seen = columns
            .iter()
            .zip(&atom.vars)
            .filter(is_seen)
            .unique_by(|(_, var)| self.axes[**var]);
        let (seen, vars): (Vec<usize>, Vec<Var>) = seen.unzip();
        // A filter on another column may prune only deep in the tree, where a survey would no longer be cheap.
        let is_unseen_dim = |layer: &TreeSource, dim: usize| {
            seen.iter().all(|&column| layer.columns[column].0 != dim)
        };
        let is_filtered = |layer: &TreeSource| {
            layer
                .region
                .sets
                .iter()
                .any(|(dim, _)| is_unseen_dim(layer, *dim))
        };
        let is_narrowed = |(column, &var): (&usize, &Var)| {
            !seen.contains(column) && !within.cell.ranges[var].covers(self.engine.sizes[var])
        };
        if seen.is_empty()
            || layers.iter().any(is_filtered)
            || columns.iter().zip(&atom.vars).any(is_narrowed)
        {
            return Functor::Unknown;
        }
        let mut wanted = within
            .cell
            .filter(self.engine, *index, columns, &atom.vars, within.orders)
            .region;
        wanted.sets.retain(|(column, _)| seen.contains(column));
        let axes: Vec<usize> = vars.iter().map(|&var| self.axes[var]).collect();
        let hulls: Vec<_> = vars
            .iter()
            .map(|&var| within.cell.ranges[var].hull())
            .collect();
        let of_layer = |layer: &TreeSource| {
            let (dims, mappings): (Vec<usize>, Vec<Mapping>) = seen
                .iter()
                .map(|&column| layer.columns[column].clone())
                .unzip();
            let hulls = hulls.clone();
            let codes = move |column: usize, ends: [u32; 2]| {
                let [low, high] = mappings[column].code_ends(ends)?;
                let ends = [
                    low.max(hulls[column].start),
                    high.min(hulls[column].end.checked_sub(1)?),
                ];
                (ends[0] <= ends[1]).then_some(ends)
            };
            let silhouette = Silhouette {
                tree: Arc::clone(&layer.tree),
                region: layer.search_region(&wanted, &[]),
                dims,
                codes: Arc::new(codes),
            };
            self.push(QdagSource::Silhouette(silhouette), axes.clone())
        };
        Functor::And(vec![
            Functor::Or(layers.iter().map(of_layer).collect(), Semantics::Set),
            Functor::Unknown,
        ])
    }

    fn values(&mut self, var: Var, set: &RangeSet) -> Functor {
        self.push(QdagSource::Values(set.clone()), vec![self.axes[var]])
    }

    fn push(&mut self, relation: QdagSource, axes: Vec<usize>) -> Functor {
        self.operands.push(Operand { relation, axes });
        Functor::Qtree(self.operands.len() - 1)
    }
}

fn has_silhouette(layers: &[TreeSource], column: usize) -> bool {
    let is_coded = |layer: &TreeSource| {
        !matches!(
            layer.columns[column],
            (ROW_NUMBER, _) | (_, Mapping::Lazy(_))
        )
    };
    !layers.is_empty() && layers.iter().all(is_coded)
}

/// The variables of a walk that loads nothing. One that only a silhouette has would rule nothing out.
pub fn surveyed_vars(engine: &Engine, block: &Block<RangeSet>) -> VarSet {
    let atoms = block.all_atoms();
    let is_walked = |atom: &&&Atom<RangeSet>| match &atom.relation {
        formula::Relation::Input { index, columns } => {
            engine.sources[*index].aligned(columns).is_some()
        }
        formula::Relation::Union(_) => true,
    };
    let walked: VarSet = atoms
        .iter()
        .filter(is_walked)
        .flat_map(|atom| &atom.vars)
        .copied()
        .collect();
    block.vars() & (walked | shared_vars(atoms.iter().map(|atom| VarSet::of(&atom.vars))))
}

fn constant(holds: bool) -> Functor {
    if holds {
        Functor::And(Vec::new())
    } else {
        Functor::Or(Vec::new(), Semantics::Set)
    }
}

/// Whether a branch's variables are exactly its outputs, so that it can be walked in place.
fn projects_nothing(branch: &Block<RangeSet>) -> bool {
    let output = VarSet::of(&branch.output);
    output == branch.vars()
        && output.len() == branch.output.len()
        && branch.atoms.iter().all(|atom| !atom.vars.is_empty())
}
