//! The plan of a whole formula from what its tables say of themselves, before anything is read.
//! It is what EXPLAIN shows and what planning decides by. The engine plans each cell again.

use std::sync::Arc;

use super::kernel::is_mostly_full;
use super::plan::{Plan, Task};
use super::planner::{Planner, Progression};
use super::route::Route;
use super::shape::{ColumnSummary, Shape, Statistics, Summary};
use crate::formula::{
    Atom, Block, Clause, Condition, Factor, Orders, Relation, Semantics, Var, VarSet,
};
use crate::quadtree::RangeSet;

/// What decoding or encoding a tuple costs, in values probed.
const LOAD_COST: f64 = 10.0;

/// What is known of one of an operator's inputs.
#[derive(Clone, Debug)]
pub struct InputSummary {
    pub tuples: f64,
    /// Those that lie in full leaves, if the input is a tree that can be walked as it is.
    pub full: f64,
    pub columns: Vec<ColumnSummary>,
}

#[derive(Clone, Debug)]
pub enum Method {
    /// The paper's walk, down to the tiles.
    Walk,
    /// Decoding, and these steps of the row kernel.
    Rows(Plan),
    /// Decoding, summing out these parts with their measures, and a pipeline through the rest.
    Frames {
        summed_out: Vec<VarSet>,
        route: Route,
    },
}

#[derive(Clone, Debug)]
pub struct Forecast {
    pub method: Method,
    /// The blocks within it that are joins themselves.
    pub inner: Vec<Forecast>,
    pub rows: f64,
    /// The cost of all that comes before the first row, and of the rest.
    pub setup_cost: f64,
    pub running_cost: f64,
}

impl Forecast {
    /// `share` says which part of a variable's values a set holds, given their number.
    pub fn new<S>(
        block: &Block<S>,
        task: &Task,
        inputs: &[InputSummary],
        share: &dyn Fn(&S, f64) -> f64,
    ) -> Self {
        let mut forecast = Forecaster::new(inputs, share);
        let mut plan = forecast.block(block, task, block.semantics);
        plan.setup_cost += LOAD_COST * inputs.iter().map(|input| input.tuples).sum::<f64>();
        plan
    }

    /// The tuples after each of a block's atoms is joined to those before it, as DataFusion would.
    pub fn pairwise<S>(
        block: &Block<S>,
        inputs: &[InputSummary],
        share: &dyn Fn(&S, f64) -> f64,
    ) -> Vec<f64> {
        let (mut forecast, orders) = (Forecaster::new(inputs, share), Orders::of(block));
        let (mut joined, mut sizes) = (Vec::<Factor<Summary>>::new(), Vec::new());
        let mut rows: f64 = 1.0;
        for (position, atom) in block.all_atoms().into_iter().enumerate() {
            let factor = forecast.factor(atom, &orders, Semantics::Bag, &mut Vec::new());
            let key_count = |(&var, &own): (&Var, &usize)| {
                let from = joined
                    .iter()
                    .find_map(|earlier| Some(earlier.rows.columns[earlier.column_of(var)?]))?;
                let (columns, spread) = (&forecast.columns, |column: usize| {
                    forecast.columns[column].tuples
                });
                Some(
                    (spread(own) / columns.fan_out(from, own))
                        .max(spread(from) / columns.fan_out(own, from)),
                )
            };
            let keys: Vec<f64> = factor
                .vars
                .iter()
                .zip(&factor.rows.columns)
                .filter_map(key_count)
                .collect();
            let matches = factor.rows.tuples / keys.iter().copied().fold(1.0, f64::max);
            let pairs = rows
                * if keys.len() > 1 {
                    matches.min(1.0)
                } else {
                    matches
                };
            // A semi-join looks at every pair, and passes on no more tuples than it got.
            sizes.push(pairs.max(if position < block.atoms.len() {
                0.0
            } else {
                rows
            }));
            if position < block.atoms.len() {
                rows = pairs;
                joined.push(factor);
            }
        }
        sizes
    }

    pub fn cost(&self) -> f64 {
        self.setup_cost + self.running_cost
    }

    /// The cost of the first `rows` rows.
    pub fn cost_of_first(&self, rows: usize) -> f64 {
        self.setup_cost + self.running_cost * (rows as f64 / self.rows).min(1.0)
    }
}

struct Forecaster<'a, S> {
    inputs: &'a [InputSummary],
    share: &'a dyn Fn(&S, f64) -> f64,
    /// Those of the inputs in turn, and then those of the inner blocks.
    columns: Vec<ColumnSummary>,
}

impl<'a, S> Forecaster<'a, S> {
    fn new(inputs: &'a [InputSummary], share: &'a dyn Fn(&S, f64) -> f64) -> Self {
        Self {
            inputs,
            share,
            columns: inputs
                .iter()
                .flat_map(|input| input.columns.iter().copied())
                .collect(),
        }
    }

    fn block(&mut self, block: &Block<S>, task: &Task, semantics: Semantics) -> Forecast {
        let mut inner = Vec::new();
        let shape = self.shape(block, semantics, &mut inner);
        let plan = Planner::rough(&self.columns).plan(&shape, task, Progression::AsLoaded);
        let running_cost = if matches!(task, Task::List(_)) {
            plan.steps.last().map_or(0.0, |step| step.cost)
        } else {
            0.0
        };
        let setup_cost = plan.cost() - running_cost + inner.iter().map(Forecast::cost).sum::<f64>();
        let (rows, sizes) = (plan.rows(), |index: usize, _: &[usize]| {
            [self.inputs[index].tuples, self.inputs[index].full]
        });
        Forecast {
            method: if is_mostly_full(block, sizes) {
                Method::Walk
            } else {
                Method::Rows(plan)
            },
            inner,
            rows,
            setup_cost,
            running_cost,
        }
    }

    fn shape(
        &mut self,
        block: &Block<S>,
        semantics: Semantics,
        inner: &mut Vec<Forecast>,
    ) -> Shape {
        let (orders, vars) = (Orders::of(block), block.vars());
        let factors: Vec<_> = block
            .atoms
            .iter()
            .map(|atom| self.factor(atom, &orders, semantics, inner))
            .collect();
        let mut sizes = vec![1; vars.iter().last().map_or(0, |last| last + 1)];
        for (&var, &column) in factors
            .iter()
            .flat_map(|factor| factor.vars.iter().zip(&factor.rows.columns))
        {
            sizes[var] = sizes[var].max(self.columns[column].distinct as u32);
        }
        let mut shape = Shape::new(Arc::from(sizes), semantics);
        let within_a_factor = |a: Var, b: Var| {
            factors
                .iter()
                .any(|factor| VarSet::of(&[a, b]).within(factor.var_set()))
        };
        for condition in &block.conditions {
            match condition {
                Clause::Compare(a, _, b) if within_a_factor(*a, *b) => {}
                Clause::In(var, set) => {
                    let size = f64::from(shape.sizes[*var]);
                    let share = (self.share)(set, size);
                    if share < 1.0 {
                        shape.add_unary(*var, size * share);
                    }
                }
                Clause::Member(atom) => {
                    shape.add_factor(self.factor(atom, &orders, Semantics::Set, inner))
                }
                _ => {
                    let in_set = |var, _: &S| Condition::In(var, RangeSet::all());
                    let test = condition.map(&|var| var, in_set, |atom, sign| {
                        Condition::membership(
                            self.factor(atom, &orders, Semantics::Set, inner),
                            sign,
                        )
                    });
                    shape
                        .tests
                        .extend(Some(test).filter(|test| test.var_set().len() > 1));
                }
            }
        }
        factors
            .into_iter()
            .for_each(|factor| shape.add_factor(factor));
        shape
    }

    fn factor(
        &mut self,
        atom: &Atom<S>,
        orders: &Orders,
        semantics: Semantics,
        inner: &mut Vec<Forecast>,
    ) -> Factor<Summary> {
        let mut rows = match &atom.relation {
            Relation::Input { index, columns } => {
                let before: usize = self.inputs[..*index]
                    .iter()
                    .map(|input| input.columns.len())
                    .sum();
                Summary {
                    tuples: self.inputs[*index].tuples,
                    columns: columns.iter().map(|column| before + column).collect(),
                }
            }
            Relation::Union(branches) => self.union(branches, atom.vars.len(), semantics, inner),
        };
        rows.tuples *= 0.5f64.powi(orders.among(&atom.vars).len() as i32);
        let firsts = atom.first_positions();
        let columns = firsts.iter().map(|&at| rows.columns[at]).collect();
        Factor::new(
            Summary { columns, ..rows },
            firsts.iter().map(|&at| atom.vars[at]).collect(),
            semantics,
        )
    }

    fn union(
        &mut self,
        branches: &[Block<S>],
        arity: usize,
        semantics: Semantics,
        inner: &mut Vec<Forecast>,
    ) -> Summary {
        let (mut tuples, mut distinct) = (0.0, vec![1.0f64; arity]);
        for branch in branches {
            let shape = self.shape(branch, semantics, &mut Vec::new());
            distinct
                .iter_mut()
                .zip(&branch.output)
                .for_each(|(most, &var)| *most = most.max(shape.candidates(var)));
            if let [factor] = &shape.factors[..]
                && branch.all_atoms().len() == 1
            {
                tuples += factor.rows.tuples;
                continue;
            }
            let plan = self.block(
                branch,
                &Task::Sum(branch.distinct_output()),
                semantics.or(branch.semantics),
            );
            tuples += plan.rows;
            inner.extend(Some(plan).filter(|_| branch.all_atoms().len() > 1));
        }
        let first = self.columns.len();
        self.columns
            .extend(distinct.into_iter().map(|distinct| ColumnSummary {
                tuples,
                distinct,
                heaviest: None,
            }));
        Summary {
            tuples,
            columns: (first..first + arity).collect(),
        }
    }
}
