//! Counts that are easier as a difference. A negation ties variables together as a relation
//! does, but prunes little: the join without it falls apart, and the join with its opposite is small.

use std::sync::Arc;

use super::decompose::is_decomposable;
use super::problem::Test;
use super::{Context, Factor, Outcome, Problem, Var, VarSet};
use crate::quadtree::Comparison;

/// Two problems whose totals differ by that of `problem`, if they are likely to be faster.
pub fn of(context: &Context, problem: &Problem) -> Outcome<Option<[Problem; 2]>> {
    match problem.tests[..] {
        _ if problem.is_set => Ok(None),
        [Test::Compare(a, Comparison::NotEqual, b)] => all_and_equal(context, problem, a, b),
        _ => Ok(all_and_present(problem)),
    }
}

/// For a join that only `a != b` keeps from being split: all results, and those with `a = b`.
fn all_and_equal(context: &Context, problem: &Problem, a: Var, b: Var) -> Outcome<Option<[Problem; 2]>> {
    let all = Problem { tests: Vec::new(), ..problem.clone() };
    // With `a` and `b` two steps apart, the search counts them about as fast.
    let [near_a, near_b] = [a, b].map(|var| VarSet::single(var).neighbours(&all.edges()));
    if near_a.contains(b) || near_a.meets(near_b) || !is_decomposable(&all) {
        return Ok(None);
    }
    let mut equal = Problem { unaries: Vec::new(), ..all.clone() };
    let merged = |var: Var| if var == b { a } else { var };
    equal.factors.iter_mut().flat_map(|factor| &mut factor.vars).for_each(|var| *var = merged(*var));
    all.unaries.iter().try_for_each(|(var, unary)| equal.add_unary(context, merged(*var), Arc::clone(unary)))?;
    Ok(Some([all, equal]))
}

/// For a pattern with a missing edge: all results, and those that have the edge.
fn all_and_present(problem: &Problem) -> Option<[Problem; 2]> {
    /// Each one doubles the number of joins.
    const MOST_NEGATIONS: usize = 2;
    /// With fewer variables, the search's inner loop subtracts by itself.
    const FEWEST_VARS: usize = 4;
    /// A denser relation is left to prune the search.
    const DENSEST: f64 = 0.125;
    let negated = problem.tests.iter().enumerate().filter_map(|(index, test)| match test {
        Test::Absent(factor) => Some((index, factor)),
        _ => None,
    });
    let edges = problem.edges();
    let prunes_little = |&(index, factor): &(usize, &Factor)| {
        let volume: f64 = factor.vars.iter().map(|&var| f64::from(problem.sizes[var])).product();
        let is_implied =
            |(other, vars): (usize, &VarSet)| other != problem.factors.len() + index && factor.var_set().within(*vars);
        (factor.rows.len() as f64) < volume * DENSEST && !edges.iter().enumerate().any(is_implied)
    };
    let candidates: Vec<_> = negated.filter(prunes_little).collect();
    let &(index, factor) = candidates.first()?;
    if candidates.len() > MOST_NEGATIONS || problem.vars().len() < FEWEST_VARS {
        return None;
    }
    let mut all = problem.clone();
    all.tests.remove(index);
    let mut present = all.clone();
    present.factors.push(factor.clone().into_set());
    Some([all, present])
}
