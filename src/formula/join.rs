//! A flat join of relations, whatever stands for their tuples.
//!
//! The optimiser works on one that holds estimates, and the engine on one that holds the tuples.
//! Both take it apart with the methods here, so the steps of a plan fit either.

use std::sync::Arc;

use super::vars::shared_vars;
use super::{Condition, Var, VarSet};
use crate::quadtree::{Comparison, RangeSet};

/// Whether a tuple's weight matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Semantics {
    /// Repeats add up.
    #[default]
    Bag,
    /// Each tuple counts once, however often it is listed.
    Set,
}

impl Semantics {
    pub fn is_set(self) -> bool {
        self == Self::Set
    }

    /// A set if either is.
    pub fn or(self, other: Self) -> Self {
        self.max(other)
    }

    /// What a weight counts as.
    pub fn apply(self, weight: u64) -> u64 {
        if self.is_set() { weight.min(1) } else { weight }
    }
}

/// The tuples of a relation, or what is known of them.
pub trait Tuples: Clone {
    fn project(&self, columns: &[usize]) -> Self;
    fn without_weights(self) -> Self;
}

/// A relation applied to distinct variables, one for each column. As a set, it has no weights.
#[derive(Clone, Debug)]
pub struct Factor<R> {
    pub rows: R,
    pub vars: Vec<Var>,
    pub semantics: Semantics,
}

impl<R: Tuples> Factor<R> {
    pub fn new(rows: R, vars: Vec<Var>, semantics: Semantics) -> Self {
        Self {
            rows: if semantics.is_set() {
                rows.without_weights()
            } else {
                rows
            },
            vars,
            semantics,
        }
    }

    pub fn var_set(&self) -> VarSet {
        VarSet::of(&self.vars)
    }

    pub fn column_of(&self, var: Var) -> Option<usize> {
        self.vars.iter().position(|&own| own == var)
    }

    /// The same factor, as a set if `semantics` is one.
    pub fn under(self, semantics: Semantics) -> Self {
        Self::new(self.rows, self.vars, self.semantics.or(semantics))
    }

    /// The set of its values of some of its variables.
    pub fn shadow(&self, vars: VarSet) -> Self {
        let columns: Vec<usize> = vars.iter().filter_map(|var| self.column_of(var)).collect();
        Self::new(
            self.rows.project(&columns),
            (vars & self.var_set()).iter().collect(),
            Semantics::Set,
        )
    }
}

pub type Test<R> = Condition<RangeSet, Factor<R>>;

impl<R> Test<R> {
    pub fn var_set(&self) -> VarSet {
        self.vars(|factor| &factor.vars)
    }

    /// The same test, on other relations.
    pub fn map_factors<S>(&self, mut factor: impl FnMut(&Factor<R>) -> Factor<S>) -> Test<S> {
        self.map(
            &|var| var,
            |var, set| Test::In(var, set.clone()),
            |own, sign| Test::membership(factor(own), sign),
        )
    }

    /// The other variable, if this says that `var` differs from one.
    pub fn differs_from(&self, var: Var) -> Option<Var> {
        match *self {
            Self::Compare(a, Comparison::NotEqual, b) if a == var || b == var => Some(a + b - var),
            _ => None,
        }
    }
}

/// Variables that meet the rest of a join only in a *separator*: nothing, one variable, or
/// variables that one relation covers. Summing them out leaves a relation that is no larger than an input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub vars: VarSet,
    pub separator: VarSet,
}

/// The weight of an assignment is the product of `scale` and its weights in all factors and
/// unaries, or zero if it fails a test. Every variable is in a factor or has a unary.
#[derive(Clone, Debug)]
pub struct Join<R, U> {
    /// Each has two or more variables.
    pub factors: Vec<Factor<R>>,
    /// Relations of one variable; at most one for each.
    pub unaries: Vec<(Var, U)>,
    pub tests: Vec<Test<R>>,
    pub scale: u64,
    /// By variable: the number of codes.
    pub sizes: Arc<[u32]>,
    pub semantics: Semantics,
}

impl<R: Tuples, U: Clone> Join<R, U> {
    pub fn new(sizes: Arc<[u32]>, semantics: Semantics) -> Self {
        Self {
            factors: Vec::new(),
            unaries: Vec::new(),
            tests: Vec::new(),
            scale: 1,
            sizes,
            semantics,
        }
    }

    pub fn unary(&self, var: Var) -> Option<&U> {
        self.unaries
            .iter()
            .find(|(own, _)| *own == var)
            .map(|(_, unary)| unary)
    }

    pub fn vars(&self) -> VarSet {
        let unary_vars = self.unaries.iter().map(|(var, _)| *var).collect();
        self.factors
            .iter()
            .fold(unary_vars, |vars, factor| vars | factor.var_set())
    }

    /// The variables of each factor, then of each test.
    pub fn edges(&self) -> Vec<VarSet> {
        self.factors
            .iter()
            .map(Factor::var_set)
            .chain(self.tests.iter().map(Test::var_set))
            .collect()
    }

    /// The variables that two or more factors have.
    pub fn shared_vars(&self) -> VarSet {
        shared_vars(self.factors.iter().map(Factor::var_set))
    }

    /// Drops the columns that neither `keep`, a test nor another factor has, so that rows which differ only in them merge.
    pub fn drop_unread_columns(&mut self, keep: VarSet) {
        let read = self
            .tests
            .iter()
            .fold(keep | self.shared_vars(), |vars, test| {
                vars | test.var_set()
            });
        for factor in self
            .factors
            .iter_mut()
            .filter(|factor| !factor.var_set().within(read))
        {
            let columns: Vec<usize> = (0..factor.vars.len())
                .filter(|&column| read.contains(factor.vars[column]))
                .collect();
            factor.rows = factor.rows.project(&columns);
            factor.vars.retain(|&var| read.contains(var));
        }
    }

    /// Its part on the variables `searched`. The `visited` factors only say which values they have.
    pub fn keys_to_search(&self, searched: VarSet, visited: &[usize]) -> Self {
        let whole = (0..self.factors.len())
            .filter(|table| !visited.contains(table))
            .map(|table| self.factors[table].clone());
        let shadows = visited
            .iter()
            .map(|&table| self.factors[table].shadow(searched));
        Self {
            factors: whole.chain(shadows).collect(),
            tests: self
                .tests
                .iter()
                .filter(|test| test.var_set().within(searched))
                .cloned()
                .collect(),
            ..Self::new(Arc::clone(&self.sizes), self.semantics)
        }
    }

    /// Moves out everything that mentions one of `vars`.
    pub fn split_off(&mut self, vars: VarSet) -> Self {
        Self {
            factors: self
                .factors
                .extract_if(.., |factor| factor.var_set().meets(vars))
                .collect(),
            unaries: self
                .unaries
                .extract_if(.., |(var, _)| vars.contains(*var))
                .collect(),
            tests: self
                .tests
                .extract_if(.., |test| test.var_set().meets(vars))
                .collect(),
            ..Self::new(Arc::clone(&self.sizes), self.semantics)
        }
    }

    /// Moves out `part`, with the relations that lie within its separator.
    pub fn take_part(&mut self, part: &Part) -> Self {
        let mut inner = self.split_off(part.vars);
        inner.unaries.extend(
            self.unaries
                .extract_if(.., |(var, _)| part.separator.contains(*var)),
        );
        inner.factors.extend(
            self.factors
                .extract_if(.., |factor| factor.var_set().within(part.separator)),
        );
        let covers = |factor: &&Factor<R>| part.separator.within(factor.var_set());
        // A wider relation that covers the separator stays, and bounds the result.
        if part.separator.len() > 1 && !inner.factors.iter().any(|factor| covers(&factor)) {
            inner.factors.extend(
                self.factors
                    .iter()
                    .find(covers)
                    .map(|cover| cover.shadow(part.separator)),
            );
        }
        inner
    }

    /// The same join without its weights. `unweighted` takes them from a unary.
    pub fn support<E>(&self, unweighted: impl Fn(&U) -> Result<U, E>) -> Result<Self, E> {
        Ok(Self {
            factors: self
                .factors
                .iter()
                .map(|factor| factor.clone().under(Semantics::Set))
                .collect(),
            unaries: self
                .unaries
                .iter()
                .map(|(var, unary)| Ok((*var, unweighted(unary)?)))
                .collect::<Result<_, E>>()?,
            tests: self.tests.clone(),
            ..Self::new(Arc::clone(&self.sizes), Semantics::Set)
        })
    }

    /// Puts `kept` in the place of `var`, with which it shares no relation and no test. Returns
    /// the unary of `var`, which the caller must apply to `kept`.
    pub fn merge(&mut self, var: Var, kept: Var) -> Option<U> {
        let rename = |own: Var| if own == var { kept } else { own };
        let renamed = |factor: &Factor<R>| Factor {
            vars: factor.vars.iter().copied().map(rename).collect(),
            ..factor.clone()
        };
        self.factors = self.factors.iter().map(renamed).collect();
        for test in &mut self.tests {
            *test = test.map(
                &rename,
                |var, set| Test::In(var, set.clone()),
                |factor, sign| Test::membership(renamed(factor), sign),
            );
        }
        self.unaries
            .extract_if(.., |(own, _)| *own == var)
            .next()
            .map(|(_, unary)| unary)
    }
}
