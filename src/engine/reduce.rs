//! Semi-join reduction: relations tell each other which values their variables can still take.
//!
//! It is the same for record batches before they are encoded, for trees before they are
//! decoded, and for decoded tuples. Each is a kind of [`Relations`].

use std::sync::Arc;

use crate::formula::{Factor, Semantics, Test, Var, VarSet};
use crate::optimise::Reach;
use crate::relation::{Rows, Selection};
use crate::runtime::{Context, Halt, Outcome};
use crate::search::{Problem, Unary};
use crate::simd::BitSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Every result has one of its tuples, so it limits its variables.
    Required,
    /// It is negated or optional. Others limit it, but it limits nothing.
    Follower,
}

/// What became of a relation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Narrowing {
    Unchanged,
    Shrunk,
    Emptied,
}

pub trait Relations {
    type Error;

    /// The variables and the role of each relation.
    fn layout(&self) -> Vec<(VarSet, Role)>;

    /// An estimate, if the relation has not been read yet.
    fn tuples(&self, relation: usize) -> usize;

    /// Drops the tuples that its variables' candidates rule out, if that is worth a pass.
    fn narrow(&mut self, relation: usize) -> Result<Narrowing, Self::Error>;

    /// Limits the candidates of `var` to its values in the relation. Returns whether they are fewer now.
    fn publish(&mut self, relation: usize, var: Var) -> Result<bool, Self::Error>;
}

/// Returns false if a required relation turns out to be empty.
pub fn reduce<R: Relations>(relations: &mut R, reach: Reach) -> Result<bool, R::Error> {
    /// A sweep tells a relation only of one that is this many times smaller.
    const MUCH_SMALLER: usize = 3;
    /// A chain can lose one value a round, so a fixed point is given up after this many passes.
    const MOST_PASSES: usize = 64;
    let layout = relations.layout();
    let mut pending: Vec<usize> = (0..layout.len()).collect();
    let mut budget = pending
        .iter()
        .map(|&relation| relations.tuples(relation) + 64)
        .sum::<usize>()
        * MOST_PASSES;
    let (mut reached, mut done) = (VarSet::EMPTY, Vec::new());
    loop {
        let urgency = |&at: &usize| {
            let (vars, role) = layout[pending[at]];
            (role, !reached.meets(vars), relations.tuples(pending[at]))
        };
        let Some(next) = (0..pending.len())
            .min_by_key(urgency)
            .map(|at| pending.remove(at))
        else {
            return Ok(true);
        };
        let (vars, role) = layout[next];
        if reach == Reach::Sweep {
            for var in vars.iter() {
                let holders = done
                    .iter()
                    .copied()
                    .filter(|&holder: &usize| layout[holder].0.contains(var));
                let smallest = holders.min_by_key(|&holder| relations.tuples(holder));
                if let Some(holder) = smallest.filter(|&holder| {
                    relations.tuples(holder) * MUCH_SMALLER < relations.tuples(next)
                }) {
                    relations.publish(holder, var)?;
                }
            }
        }
        budget = budget.saturating_sub(relations.tuples(next) + 64);
        let narrowing = relations.narrow(next)?;
        if role == Role::Follower {
            continue;
        }
        let has_news = match (reach, narrowing) {
            (_, Narrowing::Emptied) => return Ok(false),
            (Reach::Sweep, _) => false,
            (_, Narrowing::Shrunk) => budget > 0,
            (_, Narrowing::Unchanged) => reach == Reach::FixedPoint && !done.contains(&next),
        };
        for var in vars.iter().filter(|_| has_news) {
            let others: Vec<usize> = (0..layout.len())
                .filter(|&other| other != next && layout[other].0.contains(var))
                .collect();
            if (!others.is_empty() || reach == Reach::FixedPoint) && relations.publish(next, var)? {
                pending.extend(
                    others
                        .into_iter()
                        .filter(|other| !pending.contains(other))
                        .collect::<Vec<_>>(),
                );
            }
        }
        reached |= vars;
        done.extend(Some(next).filter(|next| !done.contains(next)));
    }
}

/// Reduces decoded tuples. The candidates of a variable are its unary.
pub fn reduce_problem(context: &Context, problem: &mut Problem, reach: Reach) -> Outcome<()> {
    reduce(
        &mut Decoded {
            context,
            problem,
            reach,
        },
        reach,
    )?;
    if reach == Reach::FixedPoint {
        // Variables with no candidate in common differ anyway.
        let candidates: Vec<Option<Arc<BitSet>>> = (0..problem.sizes.len())
            .map(|var| problem.unary(var).map(|unary| Arc::clone(&unary.set)))
            .collect();
        problem.tests.retain(|test| match test {
            Test::Compare(a, _, b) if test.differs_from(*a).is_some() => candidates[*a]
                .as_ref()
                .zip(candidates[*b].as_ref())
                .is_none_or(|(a, b)| a.meets(b)),
            _ => true,
        });
    }
    Ok(())
}

struct Decoded<'a> {
    context: &'a Context,
    problem: &'a mut Problem,
    reach: Reach,
}

impl Relations for Decoded<'_> {
    type Error = Halt;

    fn layout(&self) -> Vec<(VarSet, Role)> {
        self.problem
            .factors
            .iter()
            .map(|factor| (factor.var_set(), Role::Required))
            .collect()
    }

    fn tuples(&self, relation: usize) -> usize {
        self.problem.factors[relation].rows.len()
    }

    fn narrow(&mut self, relation: usize) -> Outcome<Narrowing> {
        const SAMPLE: usize = 64;
        let factor = &self.problem.factors[relation];
        let candidates = |(column, &var): (usize, &Var)| {
            Some((column, Arc::clone(&self.problem.unary(var)?.set)))
        };
        let filter = Selection {
            live: factor
                .vars
                .iter()
                .enumerate()
                .filter_map(candidates)
                .collect(),
            ..Selection::default()
        };
        if self.reach != Reach::FixedPoint {
            let passing = |(column, live): &(usize, Arc<BitSet>)| {
                let sample = factor.rows.sample(*column, SAMPLE);
                sample.iter().filter(|&&value| live.contains(value)).count() as f64
                    / sample.len().max(1) as f64
            };
            // Filtering one side of a self-join costs it a trie of its own.
            let twins = self
                .problem
                .factors
                .iter()
                .filter(|other| other.rows.is_same(&factor.rows))
                .count();
            if filter.live.iter().map(passing).product::<f64>()
                >= if twins > 1 { 0.15 } else { 0.5 }
            {
                return Ok(Narrowing::Unchanged);
            }
        }
        let rows = factor.rows.filter(self.context, &filter)?;
        let narrowing = match rows.len() {
            0 => Narrowing::Emptied,
            len if len < factor.rows.len() => Narrowing::Shrunk,
            _ => Narrowing::Unchanged,
        };
        self.problem.factors[relation].rows = rows;
        Ok(narrowing)
    }

    fn publish(&mut self, relation: usize, var: Var) -> Outcome<bool> {
        let factor = &self.problem.factors[relation];
        let Some(column) = factor.column_of(var) else {
            return Ok(false);
        };
        let values = factor
            .rows
            .value_set(self.context, column, self.problem.sizes[var])?;
        if self
            .problem
            .unary(var)
            .is_some_and(|unary| unary.set.within(&values))
        {
            return Ok(false);
        }
        self.problem
            .add_unary(self.context, var, Unary::from_set(self.context, values)?)?;
        Ok(true)
    }
}

/// Reduces relations of any number of variables, of which the `shared` ones join them.
pub fn reduce_factors(
    context: &Context,
    factors: Vec<Factor<Rows>>,
    shared: VarSet,
    sizes: Arc<[u32]>,
) -> Outcome<Vec<Factor<Rows>>> {
    let mut problem = Problem {
        factors,
        ..Problem::new(sizes, Semantics::Bag)
    };
    let mut decoded = Decoded {
        context,
        problem: &mut problem,
        reach: Reach::WhileItPays,
    };
    for (relation, (vars, _)) in decoded.layout().into_iter().enumerate() {
        (vars & shared)
            .iter()
            .try_for_each(|var| decoded.publish(relation, var).map(drop))?;
    }
    reduce(&mut decoded, Reach::WhileItPays)?;
    Ok(problem.factors)
}
