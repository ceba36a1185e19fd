//! Nested searches. Once the first variable is bound, more of the join may hang on a single
//! variable. Summing such a part out for each value of the first lets a cycle of four cost
//! its wedges and not its result.

use super::order::{self, Goal, Order};
use super::shape::{Shape, Statistics};
use crate::formula::{Var, VarSet};
use crate::search::{Nest, Outline};

/// Every first variable is tried in joins of up to this many variables.
const FEW_VARS: usize = 5;

/// An outline with its estimates.
pub struct Nesting {
    pub order: Order,
    /// Parts, each with the variable where it ends, that are searched from the first variable.
    nested: Vec<(VarSet, Var, Nesting)>,
}

impl Nesting {
    pub fn flat(order: Order) -> Self {
        Self {
            order,
            nested: Vec::new(),
        }
    }

    /// The cheapest way found to sum `shape` by the goal's output.
    pub fn with_nesting(shape: &Shape, statistics: &dyn Statistics, goal: &Goal) -> Self {
        let flat = Self::flat(order::choose(shape, statistics, goal));
        let roots = match flat.order.vars[..] {
            [] => VarSet::EMPTY,
            _ if shape.vars().len() <= FEW_VARS && goal.beam > 1 => goal.first,
            [first, ..] => VarSet::single(first),
        };
        let mut best = flat;
        for root in roots.iter() {
            let goal = Goal {
                first: VarSet::single(root),
                ..goal.clone()
            };
            let tried = goal.beam.min(if roots == goal.first { 2 } else { 4 });
            for start in nestable_parts(shape, &goal).into_iter().take(tried) {
                let nesting = Self::nest(shape.clone(), start, statistics, goal.clone());
                best = if nesting.cost() < best.cost() {
                    nesting
                } else {
                    best
                };
            }
        }
        best
    }

    /// Nests `start`, and then the smallest part as long as there is one.
    fn nest(
        mut shape: Shape,
        start: (VarSet, Var),
        statistics: &dyn Statistics,
        mut goal: Goal,
    ) -> Self {
        let (mut nested, mut next) = (Vec::new(), Some(start));
        while let Some((part, end)) = next {
            let inner_goal = Goal {
                output: goal.first | VarSet::single(end),
                nested: Vec::new(),
                ..goal.clone()
            };
            let inner = Self::with_nesting(&shape.split_off(part), statistics, &inner_goal);
            let bindings = &inner.order.bindings;
            goal.nested.push((
                end,
                (bindings[bindings.len() - 1] / bindings[0]).min(f64::from(shape.sizes[end]) / 4.0),
            ));
            goal.tries.clone_from(&inner.order.tries);
            nested.push((part, end, inner));
            next = nestable_parts(&shape, &goal).into_iter().next();
        }
        Self {
            order: order::choose(&shape, statistics, &goal),
            nested,
        }
    }

    pub fn cost(&self) -> f64 {
        self.order.cost
            + self
                .nested
                .iter()
                .map(|(_, _, inner)| inner.cost())
                .sum::<f64>()
    }

    pub fn outline(self) -> Outline {
        let nest = |(part, end, inner): (VarSet, Var, Self)| Nest {
            part,
            end,
            outline: inner.outline(),
        };
        Outline {
            order: self.order.vars,
            nested: self.nested.into_iter().map(nest).collect(),
        }
    }
}

/// The sets of variables, smallest first, that meet the rest only in the first variable and
/// in one other, which no relation joins to the first.
fn nestable_parts(shape: &Shape, goal: &Goal) -> Vec<(VarSet, Var)> {
    /// A part nests within a part at most this deep, and each level tries several.
    const LARGEST: usize = 8;
    let (vars, edges) = (
        shape.vars() | goal.nested_vars() | goal.first,
        shape.edges(),
    );
    let factors = &edges[..shape.factors.len()];
    let mut parts = Vec::new();
    for end in (vars - goal.first - goal.first.neighbours(factors)).iter() {
        let separator = goal.first | VarSet::single(end);
        let is_nestable = |&part: &VarSet| {
            // A last part is faster in the main search, where it needs no table of sums.
            (part | separator) != vars
                && part.len() <= LARGEST
                && !part.meets(goal.output | goal.nested_vars())
                && part.neighbours(&edges) == separator
                && part.neighbours(factors) == separator
        };
        parts.extend(
            (vars - separator)
                .components(&edges)
                .into_iter()
                .filter(is_nestable)
                .map(|part| (part, end)),
        );
    }
    parts.sort_by_key(|(part, _)| part.len());
    parts
}
