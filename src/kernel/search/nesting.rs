//! Nested searches. Once the first variable is bound, more of the join may hang on a single
//! variable. Summing such a part out for each value of the first lets a cycle of four cost
//! its wedges and not its result.

use super::degrees::Degrees;
use super::order::{self, Goal, Order};
use crate::kernel::trie::TrieCache;
use crate::kernel::{Problem, Var, VarSet};

/// Every first variable is tried in joins of up to this many variables.
const FEW_VARS: usize = 5;

/// A search before any trie is built for it.
pub struct Outline {
    pub problem: Problem,
    pub order: Order,
    /// Searches from the first variable to these.
    pub nested: Vec<(Var, Outline)>,
}

impl Outline {
    /// The cheapest way found to sum `problem` by the goal's output.
    pub fn choose(problem: Problem, tries: &TrieCache, degrees: &Degrees, goal: &Goal) -> Self {
        let flat = Self { order: order::choose(&problem, tries, degrees, goal), problem, nested: Vec::new() };
        let roots = if flat.problem.vars().len() <= FEW_VARS { goal.first } else { VarSet::single(flat.order.vars[0]) };
        let mut nestings = Vec::new();
        for root in roots.iter() {
            let goal = Goal { first: VarSet::single(root), ..goal.clone() };
            let tried = if roots == goal.first { 2 } else { 4 };
            let starts = nestable_parts(&flat.problem, &goal).into_iter().take(tried);
            nestings.extend(starts.map(|start| Self::nest(flat.problem.clone(), start, tries, degrees, goal.clone())));
        }
        std::iter::once(flat)
            .chain(nestings)
            .reduce(|best, next| if next.cost() < best.cost() { next } else { best })
            .expect("the flat one is there")
    }

    /// Nests `start`, and then the smallest part as long as there is one.
    fn nest(mut problem: Problem, start: (VarSet, Var), tries: &TrieCache, degrees: &Degrees, mut goal: Goal) -> Self {
        let (mut nested, mut next) = (Vec::new(), Some(start));
        while let Some((part, end)) = next {
            let inner_goal = Goal { output: goal.first | VarSet::single(end), nested: Vec::new(), ..goal.clone() };
            let inner = Self::choose(problem.split_off(part), tries, degrees, &inner_goal);
            let bindings = &inner.order.bindings;
            goal.nested
                .push((end, (bindings[bindings.len() - 1] / bindings[0]).min(f64::from(problem.sizes[end]) / 4.0)));
            goal.tries.clone_from(&inner.order.tries);
            nested.push((end, inner));
            next = nestable_parts(&problem, &goal).into_iter().next();
        }
        Self { order: order::choose(&problem, tries, degrees, &goal), problem, nested }
    }

    fn cost(&self) -> f64 {
        self.order.cost + self.nested.iter().map(|(_, inner)| inner.cost()).sum::<f64>()
    }
}

/// The sets of variables, smallest first, that meet the rest only in the first variable and
/// in one other, which no relation joins to the first.
fn nestable_parts(problem: &Problem, goal: &Goal) -> Vec<(VarSet, Var)> {
    let (vars, edges) = (problem.vars() | goal.nested_vars() | goal.first, problem.edges());
    let factors = &edges[..problem.factors.len()];
    let mut parts = Vec::new();
    for end in (vars - goal.first - goal.first.neighbours(factors)).iter() {
        let separator = goal.first | VarSet::single(end);
        let is_nestable = |&part: &VarSet| {
            // A last part is faster in the main search, where it needs no table of sums.
            (part | separator) != vars
                && !part.meets(goal.output | goal.nested_vars())
                && part.neighbours(&edges) == separator
                && part.neighbours(factors) == separator
        };
        parts.extend((vars - separator).components(&edges).into_iter().filter(is_nestable).map(|part| (part, end)));
    }
    parts.sort_by_key(|(part, _)| part.len());
    parts
}
