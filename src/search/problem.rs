//! A join over decoded tuples, as the row kernel takes it.

use std::sync::Arc;

use super::unary::Unary;
use crate::formula::{Factor, Join, Semantics, Test, Var};
use crate::relation::Rows;
use crate::runtime::{Context, Outcome};
use crate::simd::BitSet;

pub type Problem = Join<Rows, Arc<Unary>>;

/// The weights of a problem, summed for each value of its output variables.
#[derive(Clone)]
pub enum Totals {
    Total(u64),
    ByValue(Arc<Unary>),
    ByTuple(Rows),
}

impl Totals {
    pub fn none(arity: usize) -> Self {
        if arity == 0 {
            Self::Total(0)
        } else {
            Self::ByTuple(Rows::empty(arity))
        }
    }

    pub fn into_rows(self, context: &Context) -> Outcome<Rows> {
        match self {
            Self::Total(weight) => Rows::scalar(context, weight),
            Self::ByValue(unary) => unary.to_rows(context),
            Self::ByTuple(rows) => Ok(rows),
        }
    }
}

impl Problem {
    /// Adds `factors`. Those of one variable are summed densely, which runs side by side.
    pub fn add_factors(&mut self, context: &Context, factors: Vec<Factor<Rows>>) -> Outcome<()> {
        let (unary, others): (Vec<_>, Vec<_>) = factors
            .into_iter()
            .partition(|factor| factor.vars.len() == 1);
        let threads = context.threads_for(unary.iter().map(|factor| factor.rows.len()).sum());
        let dense = context.map(
            threads,
            unary.iter(),
            |Factor {
                 rows,
                 vars,
                 semantics,
             }| {
                Ok((
                    vars[0],
                    Unary::from_rows(
                        context,
                        rows,
                        self.sizes[vars[0]],
                        semantics.or(self.semantics),
                    )?,
                ))
            },
        )?;
        dense
            .into_iter()
            .try_for_each(|(var, unary)| self.add_unary(context, var, unary))?;
        others
            .into_iter()
            .try_for_each(|factor| self.add_factor(context, factor))
    }

    pub fn add_factor(&mut self, context: &Context, factor: Factor<Rows>) -> Outcome<()> {
        let factor = factor.under(self.semantics);
        match factor.vars[..] {
            [] => self.multiply(factor.semantics.apply(factor.rows.total_weight())),
            [var] => self.add_unary(
                context,
                var,
                Unary::from_rows(context, &factor.rows, self.sizes[var], factor.semantics)?,
            )?,
            _ => self.factors.push(factor),
        }
        Ok(())
    }

    /// Multiplies by the weights of a part on `vars`, its separator.
    pub fn add_totals(
        &mut self,
        context: &Context,
        vars: &[Var],
        groups: Totals,
        semantics: Semantics,
    ) -> Outcome<()> {
        match groups {
            Totals::Total(weight) => self.multiply(semantics.apply(weight)),
            Totals::ByValue(unary) => self.add_unary(context, vars[0], unary)?,
            Totals::ByTuple(rows) => {
                self.add_factor(context, Factor::new(rows, vars.to_vec(), semantics))?
            }
        }
        Ok(())
    }

    /// Multiplies by a factor of one variable, and by one where it has no tuple.
    pub fn add_optional(&mut self, context: &Context, factor: &Factor<Rows>) -> Outcome<()> {
        let var = factor.vars[0];
        match &Unary::from_rows(context, &factor.rows, self.sizes[var], self.semantics)?.weights {
            Some(weights) => self.add_unary(
                context,
                var,
                Unary::from_weights(context, weights.iter().map(|&w| w.max(1)).collect())?,
            ),
            None => Ok(()),
        }
    }

    pub fn add_test(&mut self, context: &Context, test: Test<Rows>) -> Outcome<()> {
        match test {
            Test::Absent(Factor { rows, vars, .. }) if vars.len() == 1 => {
                let mut rest = BitSet::full(self.sizes[vars[0]]);
                rest.subtract(&rows.value_set(context, 0, self.sizes[vars[0]])?);
                self.add_unary(context, vars[0], Unary::from_set(context, rest)?)?;
            }
            Test::Member(factor) => self.add_factor(context, factor.under(Semantics::Set))?,
            test => match test.as_constant() {
                Some(holds) => self.multiply(holds.into()),
                None => self.tests.push(test),
            },
        }
        Ok(())
    }

    fn multiply(&mut self, weight: u64) {
        self.scale = self.scale.saturating_mul(weight);
    }

    pub fn add_unary(&mut self, context: &Context, var: Var, unary: Arc<Unary>) -> Outcome<()> {
        match self.unaries.iter_mut().find(|(own, _)| *own == var) {
            Some((_, present)) => *present = present.product(&unary, context)?,
            None => self.unaries.push((var, unary)),
        }
        Ok(())
    }

    pub fn is_trivially_empty(&self) -> bool {
        self.scale == 0
            || self.factors.iter().any(|factor| factor.rows.is_empty())
            || self.unaries.iter().any(|(_, unary)| unary.set.is_empty())
    }
}
