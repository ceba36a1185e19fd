//! Counts that are easier as a difference. A negation or a `<>` ties variables together as a relation
//! does, but prunes little: the join without it falls apart, and the join with its opposite is small.

use super::decompose::smallest_part;
use super::shape::{Shape, Summary};
use crate::formula::{Factor, Join, Semantics, Test, Tuples, Var, VarSet};
use crate::quadtree::Comparison;

/// The condition that is left out of the wider join.
#[derive(Clone, Debug)]
pub enum Difference {
    /// The negated relation that is the test at this position.
    Present(usize),
    /// A variable's share of an all-different condition: that it differs from these others.
    Equal(Var, Vec<Var>),
}

impl Difference {
    /// The wider join, and then disjoint joins that make up its surplus. `add_unary` multiplies by a unary.
    pub fn terms<R: Tuples, U: Clone, E>(
        &self,
        join: &Join<R, U>,
        add_unary: impl Fn(&mut Join<R, U>, Var, U) -> Result<(), E>,
    ) -> Result<Vec<Join<R, U>>, E> {
        let mut terms = vec![join.clone()];
        match self {
            Self::Present(position) => {
                let test = terms[0].tests.remove(*position);
                terms.push(terms[0].clone());
                if let Test::Absent(factor) = test {
                    terms[1].factors.push(factor.under(Semantics::Set));
                }
            }
            Self::Equal(var, others) => {
                terms[0]
                    .tests
                    .retain(|test| test.differs_from(*var).is_none());
                for (position, &kept) in others.iter().enumerate() {
                    let mut equal = terms[0].clone();
                    equal
                        .merge(*var, kept)
                        .map_or(Ok(()), |unary| add_unary(&mut equal, kept, unary))?;
                    // Where the others need not differ, a result belongs to the first that it equals.
                    for &earlier in &others[..position] {
                        if equal
                            .tests
                            .iter()
                            .all(|test| test.differs_from(kept) != Some(earlier))
                        {
                            equal
                                .tests
                                .push(Test::Compare(kept, Comparison::NotEqual, earlier));
                        }
                    }
                    terms.push(equal);
                }
            }
        }
        Ok(terms)
    }

    /// A variable that only `<>` keeps from being split off, and that differs from the fewest.
    pub(super) fn of_unequal(shape: &Shape) -> Option<Self> {
        let unequal = |var: Var| {
            shape
                .tests
                .iter()
                .filter_map(|test| test.differs_from(var))
                .collect::<VarSet>()
        };
        let frees = |&(var, others): &(Var, VarSet)| {
            let mut wider = shape.clone();
            wider.tests.retain(|test| test.differs_from(var).is_none());
            let edges = wider.edges();
            let near = VarSet::single(var).neighbours(&edges);
            // With the two ends of a lone `<>` two steps apart, the search counts them about as fast.
            let is_close = shape.tests.len() == 1 && near.meets(others.neighbours(&edges));
            !near.meets(others) && !is_close && smallest_part(&wider, VarSet::EMPTY).is_some()
        };
        let mut tied: Vec<_> = shape
            .vars()
            .iter()
            .map(|var| (var, unequal(var)))
            .filter(|(_, others)| !others.is_empty())
            .collect();
        tied.sort_by_key(|(_, others)| others.len());
        tied.into_iter()
            .find(frees)
            .map(|(var, others)| Self::Equal(var, others.iter().collect()))
    }

    /// A missing edge of a pattern that has few.
    pub(super) fn of_negation(shape: &Shape) -> Option<Self> {
        /// Each one doubles the number of joins.
        const MOST_NEGATIONS: usize = 2;
        /// With fewer variables, the search's inner loop subtracts by itself, unless the edge's ends are ordered.
        const FEWEST_VARS: usize = 4;
        /// A denser relation is left to prune the search.
        const DENSEST: f64 = 0.125;
        let negated = shape
            .tests
            .iter()
            .enumerate()
            .filter_map(|(index, test)| match test {
                Test::Absent(factor) => Some((index, factor)),
                _ => None,
            });
        let edges = shape.edges();
        let prunes_little = |&(index, factor): &(usize, &Factor<Summary>)| {
            let volume: f64 = factor
                .vars
                .iter()
                .map(|&var| f64::from(shape.sizes[var]))
                .product();
            let is_implied = |(other, vars): (usize, &VarSet)| {
                other != shape.factors.len() + index
                    && factor.var_set().within(*vars)
                    && (other < shape.factors.len() || shape.vars().len() >= FEWEST_VARS)
            };
            factor.rows.tuples < volume * DENSEST && !edges.iter().enumerate().any(is_implied)
        };
        let candidates: Vec<_> = negated.filter(prunes_little).collect();
        let gains = |(_, factor): &&(usize, &Factor<Summary>)| {
            let orders_it = |test: &Test<Summary>| {
                matches!(test, Test::Compare(_, comparison, _) if *comparison != Comparison::NotEqual)
                    && test.var_set() == factor.var_set()
            };
            shape.vars().len() >= FEWEST_VARS || shape.tests.iter().any(orders_it)
        };
        candidates
            .first()
            .filter(gains)
            .filter(|_| candidates.len() <= MOST_NEGATIONS)
            .map(|&(index, _)| Self::Present(index))
    }
}
