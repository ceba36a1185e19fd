//! Decoding a cell for the row kernel: the smallest relation first, then only what it reaches.

use std::sync::Arc;

use super::Engine;
use super::cell::Cell;
use super::cell_cache::CellCache;
use super::reduce::{Narrowing, Relations, Role, reduce};
use crate::formula::{
    Atom, Block, Clause, Factor, Orders, Relation, Semantics, Sign, Test, Tuples, Var, VarSet,
};
use crate::optimise::Reach;
use crate::quadtree::{RangeSet, Region};
use crate::relation::{Rows, Selection};
use crate::runtime::{Halt, Lease, Outcome};

/// Evaluates a block within another.
pub type SolveInner =
    fn(&Engine, &Block<RangeSet>, Cell, Semantics, &mut CellCache) -> Outcome<Rows>;

/// The relations of one block in one cell.
#[derive(Default)]
pub struct Loaded {
    pub factors: Vec<Factor<Rows>>,
    pub optional: Vec<Factor<Rows>>,
    pub tests: Vec<Test<Rows>>,
    pub lookups: Vec<Factor<Rows>>,
}

impl Loaded {
    /// Drops the variables that `block` holds to one value, such as a label, unless anything else reads them.
    pub fn drop_constant_columns(&mut self, block: &Block<RangeSet>) {
        let read = self
            .tests
            .iter()
            .map(Test::var_set)
            .chain(self.optional.iter().map(Factor::var_set));
        let constant = block.conditions.iter().filter_map(|clause| match clause {
            Clause::In(var, set) if set.hull().len() == 1 => Some(*var),
            _ => None,
        });
        let dropped = read.fold(
            constant.collect::<VarSet>() - VarSet::of(&block.output),
            |left, read| left - read,
        );
        for factor in self
            .factors
            .iter_mut()
            .filter(|factor| factor.var_set().meets(dropped))
        {
            let (columns, vars): (Vec<usize>, _) = factor
                .vars
                .iter()
                .copied()
                .enumerate()
                .filter(|(_, var)| !dropped.contains(*var))
                .unzip();
            (factor.rows, factor.vars) = (
                Rows {
                    ordered: factor.rows.ordered,
                    ..factor.rows.project(&columns)
                },
                vars,
            );
        }
    }
}

pub struct Loader<'a> {
    pub engine: &'a Engine,
    pub cache: &'a mut CellCache,
    pub solve_inner: SolveInner,
}

impl Loader<'_> {
    /// The relations of `block` in `cell`, unless one that it needs is empty there.
    pub fn block(
        &mut self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
    ) -> Outcome<Option<Loaded>> {
        if block.is_false() {
            return Ok(None);
        }
        let (engine, cell) = (self.engine, cell.narrowed(block));
        let members = block.conditions.iter().filter_map(|clause| {
            if let Clause::Member(atom) = clause {
                Some(atom)
            } else {
                None
            }
        });
        let optional = &block.optional[..if semantics.is_set() {
            0
        } else {
            block.optional.len()
        }];
        let mut atoms: Vec<_> = block
            .atoms
            .iter()
            .map(|atom| (atom, Role::Required, semantics))
            .collect();
        atoms.extend(members.map(|atom| (atom, Role::Required, Semantics::Set)));
        let required = atoms.len();
        atoms.extend(
            optional
                .iter()
                .map(|atom| (atom, Role::Follower, Semantics::Bag)),
        );
        atoms.extend(
            block
                .lookups
                .iter()
                .map(|lookup| (&lookup.atom, Role::Follower, Semantics::Set)),
        );
        let tests: Vec<_> = block
            .conditions
            .iter()
            .filter(|clause| !matches!(clause, Clause::In(..) | Clause::Member(_)))
            .collect();
        atoms.extend(
            tests
                .iter()
                .flat_map(|test| test.atoms())
                .map(|atom| (atom, Role::Follower, Semantics::Set)),
        );
        let slot = |(atom, role, semantics)| Slot {
            atom,
            role,
            semantics,
            tuples: estimate(engine, atom, &cell),
            factor: None,
        };
        let slots = atoms.into_iter().map(slot).collect();
        let live_from = vec![usize::MAX; engine.sizes.len()];
        let mut sweep = Sweep {
            loader: self,
            orders: Orders::of(block),
            cell,
            slots,
            order: Vec::new(),
            live_from,
            leases: Vec::new(),
        };
        if !reduce(&mut sweep, Reach::Sweep)? {
            return Ok(None);
        }

        let Sweep {
            mut slots,
            order,
            cell,
            ..
        } = sweep;
        let mut take = |at: usize| {
            slots[at]
                .factor
                .take()
                .expect("a sweep reads every relation once")
        };
        let factors: Vec<_> = order
            .into_iter()
            .filter(|&at| at < required)
            .map(&mut take)
            .collect();
        let mut followers = (required..).map(take);
        let optional = followers.by_ref().take(optional.len()).collect();
        let lookups = followers.by_ref().take(block.lookups.len()).collect();
        let mut loaded = Loaded {
            factors,
            optional,
            tests: Vec::new(),
            lookups,
        };
        let within_a_factor = |a: Var, b: Var| {
            loaded
                .factors
                .iter()
                .any(|factor| VarSet::of(&[a, b]).within(factor.var_set()))
        };
        for clause in tests
            .into_iter()
            .filter(|clause| !matches!(clause, Clause::Compare(a, _, b) if within_a_factor(*a, *b)))
        {
            let membership = |_: &Atom<RangeSet>, sign: Sign| match followers.next() {
                Some(factor) if !factor.rows.is_empty() && !factor.vars.is_empty() => {
                    Test::membership(factor, sign)
                }
                factor => Test::constant(
                    factor.is_none_or(|factor| factor.rows.is_empty()) == (sign == Sign::Absent),
                ),
            };
            loaded.tests.extend(
                clause
                    .map(
                        &|var| var,
                        |var, set| Test::In(var, set.clone()),
                        membership,
                    )
                    .into_conjuncts(),
            );
        }
        if let Some(Factor { rows, vars, .. }) = cell.wanted {
            let sets = vars
                .iter()
                .enumerate()
                .map(|(column, &var)| (column, cell.ranges[var].clone()))
                .collect();
            let filter = Selection {
                region: Region {
                    sets,
                    comparisons: Vec::new(),
                },
                live: Vec::new(),
            };
            loaded.tests.push(Test::Member(Factor::new(
                rows.filter(&engine.context, &filter)?,
                vars,
                Semantics::Set,
            )));
        }
        Ok(Some(loaded))
    }

    /// The tuples of `atom` that `cell` and `orders` allow, with one column for each variable.
    /// Those that do not join with the factors `beside` it may be left out.
    pub fn atom(
        &mut self,
        atom: &Atom<RangeSet>,
        cell: &Cell,
        orders: &Orders,
        beside: &[&Factor<Rows>],
        semantics: Semantics,
    ) -> Outcome<Factor<Rows>> {
        let engine = self.engine;
        let rows = match &atom.relation {
            Relation::Input { index, columns } => self
                .cache
                .load(
                    engine,
                    *index,
                    cell.filter(engine, *index, columns, &atom.vars, orders),
                )?
                .project(columns),
            Relation::Union(branches) => {
                let mut rows = Rows::empty(atom.vars.len());
                for branch in branches {
                    let cell = Cell {
                        wanted: wanted_of(branch, atom, beside),
                        ..cell.inside(atom, branch)
                    };
                    rows.append(self.branch(branch, &cell, semantics)?);
                }
                let region = Region {
                    sets: Vec::new(),
                    comparisons: orders.among(&atom.vars),
                };
                rows.filter(
                    &engine.context,
                    &Selection {
                        region,
                        live: Vec::new(),
                    },
                )?
            }
        };
        let firsts = atom.first_positions();
        Ok(Factor::new(
            rows.project(&firsts),
            firsts.iter().map(|&at| atom.vars[at]).collect(),
            semantics,
        ))
    }

    /// A block's output as a bag, whose weights matter only if `semantics` says so.
    fn branch(
        &mut self,
        block: &Block<RangeSet>,
        cell: &Cell,
        semantics: Semantics,
    ) -> Outcome<Rows> {
        let only_filters = block
            .conditions
            .iter()
            .all(|clause| matches!(clause, Clause::In(..) | Clause::Compare(..)));
        match &block.atoms[..] {
            [atom] if only_filters && block.optional.is_empty() && semantics >= block.semantics => {
                let factor = self.atom(
                    atom,
                    &cell.narrowed(block),
                    &Orders::of(block),
                    &[],
                    semantics,
                )?;
                let columns: Vec<usize> = block
                    .output
                    .iter()
                    .filter_map(|&var| factor.column_of(var))
                    .collect();
                Ok(factor.rows.project(&columns))
            }
            _ => {
                let (engine, solve, semantics) =
                    (self.engine, self.solve_inner, semantics.or(block.semantics));
                self.cache.subquery(block, cell, semantics, |cache, cell| {
                    solve(engine, block, cell, semantics, cache)
                })
            }
        }
    }
}

/// An atom on its way to being a factor.
struct Slot<'b> {
    atom: &'b Atom<RangeSet>,
    role: Role,
    semantics: Semantics,
    tuples: usize,
    factor: Option<Factor<Rows>>,
}

/// Reduces atoms as they are decoded. The candidates of a variable are its `live` hint in the cell.
struct Sweep<'a, 'b, 'c> {
    loader: &'c mut Loader<'a>,
    orders: Orders,
    cell: Cell,
    slots: Vec<Slot<'b>>,
    /// The slots that have been read, in that order.
    order: Vec<usize>,
    /// By variable: the size of the relation that its candidates are from.
    live_from: Vec<usize>,
    leases: Vec<Lease>,
}

impl Relations for Sweep<'_, '_, '_> {
    type Error = Halt;

    fn layout(&self) -> Vec<(VarSet, Role)> {
        self.slots
            .iter()
            .map(|slot| (VarSet::of(&slot.atom.vars), slot.role))
            .collect()
    }

    fn tuples(&self, relation: usize) -> usize {
        self.slots[relation].tuples
    }

    fn narrow(&mut self, relation: usize) -> Outcome<Narrowing> {
        let required = self.slots.iter().filter(|slot| slot.role == Role::Required);
        let beside: Vec<&Factor<Rows>> = required.filter_map(|slot| slot.factor.as_ref()).collect();
        let Slot {
            atom, semantics, ..
        } = self.slots[relation];
        let factor = self
            .loader
            .atom(atom, &self.cell, &self.orders, &beside, semantics)?;
        let narrowing = if factor.rows.is_empty() {
            Narrowing::Emptied
        } else {
            Narrowing::Shrunk
        };
        (self.slots[relation].tuples, self.slots[relation].factor) =
            (factor.rows.len(), Some(factor));
        self.order.push(relation);
        Ok(narrowing)
    }

    fn publish(&mut self, relation: usize, var: Var) -> Outcome<bool> {
        let (engine, Slot { factor, tuples, .. }) = (self.loader.engine, &self.slots[relation]);
        let source = factor
            .as_ref()
            .and_then(|factor| Some((&factor.rows, factor.column_of(var)?)));
        let Some((rows, column)) = source.filter(|_| *tuples < self.live_from[var]) else {
            return Ok(false);
        };
        self.live_from[var] = *tuples;
        let live = rows.value_set(&engine.context, column, engine.sizes[var])?;
        let is_selective = live.len() * 2 < engine.sizes[var] as usize;
        if is_selective {
            self.leases
                .push(engine.context.lease(size_of_val(live.words()))?);
            self.cell.live[var] = Some(Arc::new(live));
        }
        Ok(is_selective)
    }
}

/// Roughly how many tuples loading `atom` reads.
fn estimate(engine: &Engine, atom: &Atom<RangeSet>, cell: &Cell) -> usize {
    match &atom.relation {
        Relation::Input { index, columns } => {
            let narrowed = columns
                .iter()
                .zip(&atom.vars)
                .filter(|&(_, &var)| !cell.ranges[var].covers(engine.sizes[var]));
            let sets = narrowed
                .map(|(&column, &var)| (column, cell.ranges[var].clone()))
                .collect();
            engine.sources[*index].tuples_near(&Region {
                sets,
                comparisons: Vec::new(),
            })
        }
        Relation::Union(branches) => branches
            .iter()
            .flat_map(|branch| &branch.atoms)
            .map(|atom| estimate(engine, atom, cell))
            .sum(),
    }
}

/// The smallest of the factors `beside` an atom that ties together outputs which no atom of
/// its `branch` does, in the branch's variables. Joining the branch with it closes a cycle:
/// "edges with no path of two between their ends" then costs the triangles, not all the paths.
fn wanted_of(
    branch: &Block<RangeSet>,
    atom: &Atom<RangeSet>,
    beside: &[&Factor<Rows>],
) -> Option<Factor<Rows>> {
    let in_branch = |factor: &&Factor<Rows>| {
        let inner = |var: &Var| Some(branch.output[atom.vars.iter().position(|own| own == var)?]);
        let (columns, vars): (Vec<usize>, Vec<Var>) = factor
            .vars
            .iter()
            .enumerate()
            .filter_map(|(column, var)| Some((column, inner(var)?)))
            .unzip();
        let tied = VarSet::of(&vars);
        let is_new = tied.len() == vars.len()
            && !branch
                .atoms
                .iter()
                .any(|own| tied.within(VarSet::of(&own.vars)));
        (is_new && vars.len() > 1)
            .then(|| Factor::new(factor.rows.project(&columns), vars, Semantics::Set))
    };
    beside
        .iter()
        .filter_map(in_branch)
        .min_by_key(|factor| factor.rows.len())
}
