//! A join over decoded tuples, as the row kernel takes it.

use std::sync::Arc;

use super::unary::Unary;
use super::{BitSet, Condition, Context, Filter, Outcome, Rows, Var, VarSet};
use crate::quadtree::RangeSet;

/// A relation applied to distinct variables, one for each column.
#[derive(Clone, Debug)]
pub struct Factor {
    pub rows: Rows,
    pub vars: Vec<Var>,
    /// Each tuple counts once, however often it is listed. The rows have no weights.
    pub is_set: bool,
}

impl Factor {
    pub fn var_set(&self) -> VarSet {
        VarSet::of(&self.vars)
    }

    pub fn column_of(&self, var: Var) -> Option<usize> {
        self.vars.iter().position(|&own| own == var)
    }

    pub fn into_set(self) -> Self {
        Self { rows: self.rows.without_weights(), vars: self.vars, is_set: true }
    }
}

pub type Test = Condition<RangeSet, Factor>;

pub fn test_vars(test: &Test) -> VarSet {
    test.vars(|factor| &factor.vars)
}

/// The weight of an assignment is the product of its weights in all factors, or zero
/// if it fails a test. Every variable is in a factor or has a unary.
#[derive(Clone, Debug)]
pub struct Problem {
    /// Each has two or more variables.
    pub(super) factors: Vec<Factor>,
    /// At most one for each variable.
    pub(super) unaries: Vec<(Var, Arc<Unary>)>,
    pub(super) tests: Vec<Test>,
    /// A constant factor.
    pub(super) scale: u64,
    /// By variable: the number of codes.
    pub(super) sizes: Arc<[u32]>,
    /// Only whether a weight is zero matters.
    pub(super) is_set: bool,
}

impl Problem {
    pub fn new(sizes: Arc<[u32]>, is_set: bool) -> Self {
        Self { factors: Vec::new(), unaries: Vec::new(), tests: Vec::new(), scale: 1, sizes, is_set }
    }

    /// Adds `factors`. Those of one variable are summed densely, which runs side by side.
    pub fn add_factors(&mut self, context: &Context, factors: Vec<Factor>) -> Outcome<()> {
        let (unary, others): (Vec<Factor>, Vec<Factor>) =
            factors.into_iter().partition(|factor| factor.vars.len() == 1);
        let threads = context.threads_for(unary.iter().map(|factor| factor.rows.len()).sum());
        let dense = context.map(threads, unary.iter(), |Factor { rows, vars, is_set }| {
            Ok((vars[0], Unary::from_rows(context, rows, self.sizes[vars[0]], *is_set || self.is_set)?))
        })?;
        dense.into_iter().try_for_each(|(var, unary)| self.add_unary(context, var, unary))?;
        others.into_iter().try_for_each(|factor| self.add_factor(context, factor))
    }

    pub fn add_factor(&mut self, context: &Context, factor: Factor) -> Outcome<()> {
        let factor = if self.is_set { factor.into_set() } else { factor };
        match factor.vars[..] {
            [] if factor.is_set => self.multiply(u64::from(!factor.rows.is_empty())),
            [] => self.multiply(factor.rows.total_weight()),
            [var] => {
                self.add_unary(context, var, Unary::from_rows(context, &factor.rows, self.sizes[var], factor.is_set)?)?
            }
            _ => self.factors.push(factor),
        }
        Ok(())
    }

    /// Multiplies by a factor of one variable, and by one where it has no tuple.
    pub fn add_optional(&mut self, context: &Context, factor: &Factor) -> Outcome<()> {
        let var = factor.vars[0];
        match &Unary::from_rows(context, &factor.rows, self.sizes[var], self.is_set)?.weights {
            Some(weights) => {
                self.add_unary(context, var, Unary::from_weights(context, weights.iter().map(|&w| w.max(1)).collect())?)
            }
            None => Ok(()),
        }
    }

    pub fn add_test(&mut self, context: &Context, test: Test) -> Outcome<()> {
        match test {
            Test::Absent(Factor { rows, vars, .. }) if vars.len() == 1 => {
                let mut rest = BitSet::full(self.sizes[vars[0]]);
                rest.subtract(&rows.value_set(context, 0, self.sizes[vars[0]])?);
                self.add_unary(context, vars[0], Unary::from_set(context, rest)?)?;
            }
            Test::Member(factor) => self.add_factor(context, factor.into_set())?,
            test => match test.as_constant() {
                Some(holds) => self.multiply(holds.into()),
                None => self.tests.push(test),
            },
        }
        Ok(())
    }

    pub(super) fn multiply(&mut self, weight: u64) {
        self.scale = self.scale.saturating_mul(weight);
    }

    pub(super) fn add_unary(&mut self, context: &Context, var: Var, unary: Arc<Unary>) -> Outcome<()> {
        match self.unaries.iter_mut().find(|(own, _)| *own == var) {
            Some((_, present)) => *present = present.product(&unary, context)?,
            None => self.unaries.push((var, unary)),
        }
        Ok(())
    }

    pub(super) fn unary(&self, var: Var) -> Option<&Arc<Unary>> {
        self.unaries.iter().find(|(own, _)| *own == var).map(|(_, unary)| unary)
    }

    pub(super) fn vars(&self) -> VarSet {
        let unary_vars = self.unaries.iter().map(|(var, _)| *var).collect();
        self.factors.iter().fold(unary_vars, |vars, factor| vars | factor.var_set())
    }

    /// The variables of each factor, then of each test.
    pub(super) fn edges(&self) -> Vec<VarSet> {
        self.factors.iter().map(Factor::var_set).chain(self.tests.iter().map(test_vars)).collect()
    }

    pub(super) fn is_trivially_empty(&self) -> bool {
        self.scale == 0
            || self.factors.iter().any(|factor| factor.rows.is_empty())
            || self.unaries.iter().any(|(_, unary)| unary.set.words().iter().all(|&word| word == 0))
    }

    /// Moves out everything that mentions a variable of `part`.
    pub(super) fn split_off(&mut self, part: VarSet) -> Self {
        Self {
            factors: self.factors.extract_if(.., |factor| factor.var_set().meets(part)).collect(),
            unaries: self.unaries.extract_if(.., |(var, _)| part.contains(*var)).collect(),
            tests: self.tests.extract_if(.., |test| test_vars(test).meets(part)).collect(),
            ..Self::new(Arc::clone(&self.sizes), self.is_set)
        }
    }

    /// The same problem without its weights.
    pub(super) fn support(&self, context: &Context) -> Outcome<Self> {
        let unweighted =
            |(var, unary): &(Var, Arc<Unary>)| Ok((*var, Unary::from_set(context, BitSet::clone(&unary.set))?));
        Ok(Self {
            factors: self.factors.iter().cloned().map(Factor::into_set).collect(),
            unaries: self.unaries.iter().map(unweighted).collect::<Outcome<_>>()?,
            tests: self.tests.clone(),
            ..Self::new(Arc::clone(&self.sizes), true)
        })
    }

    /// Semi-joins: drops the tuples that the unaries rule out, wherever a sample shows
    /// that most would go, and passes what is left on to the neighbours.
    pub(super) fn reduce(&mut self, context: &Context) -> Outcome<()> {
        while let Some((index, filter)) = self.most_selective_filter() {
            let Factor { rows, vars, .. } = &mut self.factors[index];
            *rows = rows.filter(context, &filter)?;
            let (rows, vars) = (rows.clone(), vars.clone());
            for (column, var) in vars.into_iter().enumerate() {
                if self.factors.iter().filter(|factor| factor.vars.contains(&var)).count() > 1 {
                    let live = Unary::from_set(context, rows.value_set(context, column, self.sizes[var])?)?;
                    self.add_unary(context, var, live)?;
                }
            }
        }
        Ok(())
    }

    fn most_selective_filter(&self) -> Option<(usize, Filter)> {
        const SAMPLE: usize = 64;
        let candidates = self.factors.iter().enumerate().filter_map(|(index, factor)| {
            let live = factor
                .vars
                .iter()
                .enumerate()
                .filter_map(|(column, &var)| Some((column, Arc::clone(&self.unary(var)?.set))));
            let filter = Filter { live: live.collect(), ..Filter::default() };
            let passing = |(column, live): &(usize, Arc<BitSet>)| {
                let sample = factor.rows.sample(*column, SAMPLE);
                sample.iter().filter(|&&value| live.contains(value)).count() as f64 / sample.len() as f64
            };
            let share: f64 = filter.live.iter().map(passing).product();
            // Filtering one side of a self-join costs it a trie of its own.
            let twins = self.factors.iter().filter(|other| other.rows.is_same(&factor.rows)).count();
            (share < if twins > 1 { 0.15 } else { 0.5 }).then_some((share * factor.rows.len() as f64, index, filter))
        });
        candidates.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, index, filter)| (index, filter))
    }
}
