//! Decoding a cell for the row kernel: the smallest relation first, then only what it reaches.

use std::sync::Arc;

use super::cells::Orders;
use super::renumber::Renumbering;
use super::{Atom, Block, Cell, Clause, Engine, Relation};
use crate::kernel::{Condition, Factor, Filter, Lease, Outcome, Problem, Rows, Var, VarSet};
use crate::quadtree::{RangeSet, Region};

/// The relations of one block in one cell.
#[derive(Default)]
pub(super) struct Loaded {
    pub factors: Vec<Factor>,
    pub optional: Vec<Factor>,
    pub tests: Vec<Condition<RangeSet, Factor>>,
}

/// Loads atoms. Those that ask the same of an input share its decoded tuples.
pub(super) struct Loader<'a> {
    engine: &'a Engine,
    loads: Vec<(usize, Filter, Rows)>,
    leases: Vec<Lease>,
}

impl<'a> Loader<'a> {
    pub fn new(engine: &'a Engine) -> Self {
        Self { engine, loads: Vec::new(), leases: Vec::new() }
    }

    /// The problem that `block` poses in `cell`, unless an input is empty there.
    pub fn problem(
        mut self,
        block: &Block<RangeSet>,
        cell: &Cell,
        is_set: bool,
    ) -> Outcome<Option<(Problem, Renumbering)>> {
        let (engine, context) = (self.engine, &self.engine.context);
        let Some(loaded) = self.block(block, cell, is_set)? else { return Ok(None) };
        drop(self);
        let (loaded, renumbering) = Renumbering::apply(engine, loaded)?;
        let mut problem = Problem::new(renumbering.sizes(engine), is_set);
        problem.add_factors(context, loaded.factors)?;
        loaded.optional.iter().try_for_each(|factor| problem.add_optional(context, factor))?;
        loaded.tests.into_iter().try_for_each(|test| problem.add_test(context, test))?;
        Ok(Some((problem, renumbering)))
    }

    fn block(&mut self, block: &Block<RangeSet>, cell: &Cell, is_set: bool) -> Outcome<Option<Loaded>> {
        let (mut cell, orders) = (cell.narrowed(block), Orders::of(block));
        let members = block
            .conditions
            .iter()
            .filter_map(|c| if let Clause::Member(atom) = c { Some((atom, true)) } else { None });
        let required = block.atoms.iter().map(|atom| (atom, is_set)).chain(members);
        let mut pending: Vec<_> = required.map(|(atom, is_set)| (self.estimate(atom, &cell), atom, is_set)).collect();
        if block.conditions.iter().any(|condition| condition.as_constant() == Some(false)) {
            return Ok(None);
        }

        let (mut loaded, mut live_from) = (Loaded::default(), vec![usize::MAX; self.engine.sizes.len()]);
        let mut reached = VarSet::EMPTY;
        while let Some(next) =
            (0..pending.len()).min_by_key(|&i| (!reached.meets(VarSet::of(&pending[i].1.vars)), pending[i].0))
        {
            let (estimate, atom, is_set) = pending.remove(next);
            self.note_live_values(&loaded.factors, atom, estimate, &mut cell, &mut live_from)?;
            let factor = self.atom(atom, &cell, &orders, &loaded.factors, is_set)?;
            if factor.rows.is_empty() {
                return Ok(None);
            }
            reached |= factor.var_set();
            loaded.factors.push(factor);
        }

        let mut side_atom = |atom: &Atom<RangeSet>, is_set: bool| {
            self.note_live_values(&loaded.factors, atom, self.estimate(atom, &cell), &mut cell, &mut live_from)?;
            self.atom(atom, &cell, &orders, &loaded.factors, is_set)
        };
        for atom in block.optional.iter().filter(|_| !is_set) {
            loaded.optional.push(side_atom(atom, false)?);
        }
        let within_a_factor =
            |a: Var, b: Var| loaded.factors.iter().any(|factor| VarSet::of(&[a, b]).within(factor.var_set()));
        for condition in &block.conditions {
            match condition {
                Clause::In(..) | Clause::Member(_) => {}
                Clause::Compare(a, _, b) if within_a_factor(*a, *b) => {}
                _ => {
                    let mut membership = |atom: &Atom<RangeSet>, member: bool| {
                        let factor = side_atom(atom, true)?;
                        Ok(match factor.rows.is_empty() || factor.vars.is_empty() {
                            true => Condition::constant(factor.rows.is_empty() != member),
                            false => Condition::membership(factor, member),
                        })
                    };
                    let test = condition.try_map(
                        &|var| var,
                        &mut |var, set| Ok(Condition::In(var, set.clone())),
                        &mut membership,
                    )?;
                    loaded.tests.extend(test.into_conjuncts());
                }
            }
        }
        if let Some(Factor { rows, vars, .. }) = cell.wanted {
            let sets = vars.iter().enumerate().map(|(column, &var)| (column, cell.ranges[var].clone())).collect();
            let filter = Filter { region: Region { sets, comparisons: Vec::new() }, live: Vec::new() };
            let rows = rows.filter(&self.engine.context, &filter)?;
            loaded.tests.push(Condition::Member(Factor { rows, vars, is_set: true }));
        }
        Ok(Some(loaded))
    }

    /// Roughly how many tuples loading `atom` reads.
    fn estimate(&self, atom: &Atom<RangeSet>, cell: &Cell) -> usize {
        match &atom.relation {
            Relation::Input { index, columns } => {
                let narrowed = columns
                    .iter()
                    .zip(&atom.vars)
                    .filter(|&(_, &var)| !cell.ranges[var].covers(self.engine.sizes[var]));
                let sets = narrowed.map(|(&column, &var)| (column, cell.ranges[var].clone())).collect();
                self.engine.sources[*index].tuples_near(&Region { sets, comparisons: Vec::new() })
            }
            Relation::Union(branches) => {
                branches.iter().flat_map(|branch| &branch.atoms).map(|atom| self.estimate(atom, cell)).sum()
            }
        }
    }

    /// Limits the variables of `atom` to the values of much smaller loaded factors.
    fn note_live_values(
        &mut self,
        factors: &[Factor],
        atom: &Atom<RangeSet>,
        estimate: usize,
        cell: &mut Cell,
        live_from: &mut [usize],
    ) -> Outcome<()> {
        let context = &self.engine.context;
        for &var in &atom.vars {
            let holders =
                factors.iter().filter_map(|factor| Some((factor.rows.len(), &factor.rows, factor.column_of(var)?)));
            let Some((len, rows, column)) = holders.min_by_key(|holder| holder.0) else { continue };
            if len * 3 < estimate && len < live_from[var] {
                live_from[var] = len;
                let size = self.engine.sizes[var];
                let live = rows.value_set(context, column, size)?;
                if live.len() * 2 < size as usize {
                    self.leases.push(context.lease(size_of_val(live.words()))?);
                    cell.live[var] = Some(Arc::new(live));
                }
            }
        }
        Ok(())
    }

    /// The tuples of `atom` that `cell` and `orders` allow, with one column for each variable.
    /// Those that do not join with the factors `beside` it may be left out.
    pub fn atom(
        &mut self,
        atom: &Atom<RangeSet>,
        cell: &Cell,
        orders: &Orders,
        beside: &[Factor],
        is_set: bool,
    ) -> Outcome<Factor> {
        let (engine, context) = (self.engine, &self.engine.context);
        let rows = match &atom.relation {
            Relation::Input { index, columns } => {
                let filter = engine.input_filter(*index, columns, &atom.vars, cell, orders);
                let position = self.loads.iter().position(|(own, asked, _)| own == index && *asked == filter);
                if position.is_none() {
                    let rows = engine.sources[*index].load(context, &filter)?;
                    self.loads.push((*index, filter, rows));
                }
                self.loads[position.unwrap_or(self.loads.len() - 1)].2.project(columns)
            }
            Relation::Union(branches) => {
                let mut rows = Rows::empty(atom.vars.len());
                for branch in branches {
                    let cell = Cell { wanted: wanted_of(branch, atom, beside), ..cell.inside(atom, branch) };
                    rows.append(self.branch(branch, &cell, is_set)?);
                }
                let region = Region { sets: Vec::new(), comparisons: orders.among(&atom.vars) };
                rows.filter(context, &Filter { region, live: Vec::new() })?
            }
        };
        let firsts: Vec<usize> = (0..atom.vars.len()).filter(|&at| !atom.vars[..at].contains(&atom.vars[at])).collect();
        let factor = Factor {
            rows: rows.project(&firsts),
            vars: firsts.iter().map(|&at| atom.vars[at]).collect(),
            is_set: false,
        };
        Ok(if is_set { factor.into_set() } else { factor })
    }

    /// A block's output as a bag. With `is_set`, its weights do not matter.
    fn branch(&mut self, block: &Block<RangeSet>, cell: &Cell, is_set: bool) -> Outcome<Rows> {
        let only_filters =
            block.conditions.iter().all(|condition| matches!(condition, Clause::In(..) | Clause::Compare(..)));
        match &block.atoms[..] {
            [atom] if only_filters && block.optional.is_empty() && (is_set || !block.distinct) => {
                let factor = self.atom(atom, &cell.narrowed(block), &Orders::of(block), &[], is_set)?;
                let columns: Vec<usize> = block.output.iter().filter_map(|&var| factor.column_of(var)).collect();
                Ok(factor.rows.project(&columns))
            }
            _ => self.engine.groups_in(block, cell.clone(), is_set || block.distinct),
        }
    }
}

/// The smallest of the factors `beside` an atom that ties together outputs which no atom of
/// its `branch` does, in the branch's variables. Joining the branch with it closes a cycle:
/// "edges with no path of two between their ends" then costs the triangles, not all the paths.
fn wanted_of(branch: &Block<RangeSet>, atom: &Atom<RangeSet>, beside: &[Factor]) -> Option<Factor> {
    let in_branch = |factor: &Factor| {
        let inner = |var: &Var| Some(branch.output[atom.vars.iter().position(|own| own == var)?]);
        let (columns, vars): (Vec<usize>, Vec<Var>) =
            factor.vars.iter().enumerate().filter_map(|(column, var)| Some((column, inner(var)?))).unzip();
        let tied = VarSet::of(&vars);
        let is_new = tied.len() == vars.len() && !branch.atoms.iter().any(|own| tied.within(VarSet::of(&own.vars)));
        (is_new && vars.len() > 1)
            .then(|| Factor { rows: factor.rows.project(&columns), vars, is_set: true }.into_set())
    };
    beside.iter().filter_map(in_branch).min_by_key(|factor| factor.rows.len())
}
