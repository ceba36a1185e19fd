//! A join as the optimiser sees it: sizes in the place of tuples.

use crate::formula::{Factor, Join, Tuples, Var, VarSet};

/// Equal for columns that are the same data.
pub type ColumnId = usize;

/// What is known of a relation.
#[derive(Clone, Debug)]
pub struct Summary {
    pub tuples: f64,
    pub columns: Vec<ColumnId>,
    /// Whether its tuples carry parts of measures.
    pub is_annotated: bool,
}

impl Summary {
    pub fn plain(tuples: f64, columns: Vec<ColumnId>) -> Self {
        Self {
            tuples,
            columns,
            is_annotated: false,
        }
    }
}

impl Tuples for Summary {
    fn project(&self, columns: &[usize]) -> Self {
        Self {
            tuples: self.tuples,
            columns: columns.iter().map(|&column| self.columns[column]).collect(),
            is_annotated: self.is_annotated,
        }
    }

    fn without_weights(self) -> Self {
        Self::plain(self.tuples, self.columns)
    }
}

/// A unary is the number of its values.
pub type Shape = Join<Summary, f64>;

impl Shape {
    /// How many values of `var` its unary lets through.
    pub fn candidates(&self, var: Var) -> f64 {
        self.unary(var)
            .copied()
            .unwrap_or(f64::from(self.sizes[var]))
    }

    pub fn tuples(&self) -> f64 {
        self.factors.iter().map(|factor| factor.rows.tuples).sum()
    }

    pub fn add_unary(&mut self, var: Var, values: f64) {
        match self.unaries.iter_mut().find(|(own, _)| *own == var) {
            Some((_, present)) => *present = present.min(values),
            None => self.unaries.push((var, values)),
        }
    }

    /// The same join as the row kernel takes it, in which a table of one variable is a unary.
    pub fn with_unaries(mut self) -> Self {
        for factor in std::mem::take(&mut self.factors) {
            self.add_factor(factor);
        }
        self
    }

    /// The most tuples that it can have on `output`.
    pub fn most_groups(&self, output: VarSet) -> f64 {
        let covers = self
            .factors
            .iter()
            .filter(|factor| output.within(factor.var_set()));
        let all = output.iter().map(|var| self.candidates(var)).product();
        covers.map(|factor| factor.rows.tuples).fold(all, f64::min)
    }

    pub fn add_factor(&mut self, factor: Factor<Summary>) {
        match factor.vars[..] {
            [] => {}
            [var] => self.add_unary(var, factor.rows.tuples.min(f64::from(self.sizes[var]))),
            _ => self.factors.push(factor),
        }
    }
}

/// How the values of columns are spread.
pub trait Statistics {
    fn distinct(&self, column: ColumnId) -> f64;

    /// How many tuples of the column `to` hold the value of a random tuple of `from`. Hubs
    /// raise it far above the mean degree, but only if they are hubs in both.
    fn fan_out(&self, from: ColumnId, to: ColumnId) -> f64;
}

/// What is known of a column without reading it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ColumnSummary {
    pub tuples: f64,
    pub distinct: f64,
    /// The tuples that hold its commonest value, if that is known.
    pub heaviest: Option<f64>,
}

impl ColumnSummary {
    pub fn even(tuples: f64, distinct: f64) -> Self {
        Self {
            tuples,
            distinct,
            heaviest: None,
        }
    }

    /// That of so many of its tuples, drawn at random.
    pub fn thinned(self, tuples: f64) -> Self {
        Self {
            tuples,
            distinct: self.distinct.min(tuples),
            heaviest: self
                .heaviest
                .map(|heaviest| heaviest * tuples / self.tuples.max(1.0)),
        }
    }

    fn mean_degree(&self) -> f64 {
        (self.tuples / self.distinct.max(1.0)).max(1.0)
    }

    /// How much more than the mean degree the value of a random tuple has. On skewed data, that
    /// degree is near the geometric mean of the mean and the greatest.
    fn skew(&self) -> f64 {
        self.heaviest.map_or(1.0, |heaviest| {
            (heaviest / self.mean_degree()).sqrt().max(1.0)
        })
    }
}

impl Statistics for Vec<ColumnSummary> {
    fn distinct(&self, column: ColumnId) -> f64 {
        self[column].distinct.min(self[column].tuples).max(1.0)
    }

    fn fan_out(&self, from: ColumnId, to: ColumnId) -> f64 {
        self[to].mean_degree() * self[from].skew().min(self[to].skew())
    }
}
