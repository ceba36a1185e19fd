//! The plan of a whole formula from what its tables say of themselves, before anything is read.
//! It is what EXPLAIN shows and what planning decides by. The engine plans each cell again.

use std::sync::Arc;

use super::cost;
use super::demand::{Demand, leads};
use super::kernel::is_mostly_full;
use super::plan::{Plan, Task};
use super::planner::{Planner, Progression};
use super::shape::{ColumnSummary, Shape, Statistics, Summary};
use crate::formula::{
    Atom, Block, Clause, Condition, ExprId, Factor, Lookup, Orders, Question, Relation, Semantics,
    Var, VarSet,
};
use crate::quadtree::RangeSet;

/// What is known of one of an operator's inputs.
#[derive(Clone, Debug, PartialEq)]
pub struct InputSummary {
    pub tuples: f64,
    /// Those that lie in full leaves, if the input is a tree that can be walked as it is.
    pub full: f64,
    pub columns: Vec<ColumnSummary>,
    pub form: Form,
}

/// How an operator gets an input's keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// From a quadtree, in place.
    Tree,
    /// By encoding them. So many are text.
    Batches { text_keys: usize },
}

#[derive(Clone, Debug)]
pub enum Method {
    /// The paper's walk, down to the tiles.
    Walk,
    /// Decoding, and these steps.
    Steps(Plan),
}

#[derive(Clone, Debug)]
pub struct Forecast {
    pub method: Method,
    /// The blocks within it that are joins themselves.
    pub inner: Vec<Forecast>,
    pub rows: f64,
    /// The cost of all that comes between loading and the first row, and of the rest.
    pub setup_cost: f64,
    pub running_cost: f64,
    /// The tuples of all inputs.
    loaded: f64,
}

/// What a forecast is for.
pub enum Wanted<'a> {
    Tuples(Task),
    Answer(&'a Question),
}

impl Forecast {
    /// `share` says which part of a variable's values a set holds, given their number.
    pub fn new<S>(
        block: &Block<S>,
        goal: Wanted,
        inputs: &[InputSummary],
        share: &dyn Fn(&S, f64) -> f64,
    ) -> Self {
        let mut forecaster = Forecaster::new(inputs, share);
        match goal {
            Wanted::Tuples(task) => forecaster.block(block, &task, block.semantics),
            Wanted::Answer(question) => forecaster.question(block, question),
        }
    }

    /// The tuples after each of a block's atoms is joined to those before it, as DataFusion would.
    pub fn pairwise<S>(
        block: &Block<S>,
        inputs: &[InputSummary],
        share: &dyn Fn(&S, f64) -> f64,
    ) -> Vec<f64> {
        let mut forecast = Forecaster::new(inputs, share);
        let orders = Orders::of(block);
        let mut joined = Vec::<Factor<Summary>>::new();
        let mut sizes = Vec::new();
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
            let is_inner = position < block.atoms.len();
            let is_left = !is_inner && position < block.atoms.len() + block.optional.len();
            let size = if is_inner { pairs } else { pairs.max(rows) };
            sizes.push(size);
            if is_inner || is_left {
                rows = size;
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
        cost::LOAD * self.loaded
            + self.setup_cost
            + self.running_cost * (rows as f64 / self.rows).min(1.0)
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

    fn loaded(&self) -> f64 {
        self.inputs.iter().map(|input| input.tuples).sum()
    }

    fn block(&mut self, block: &Block<S>, task: &Task, semantics: Semantics) -> Forecast {
        let mut inner = Vec::new();
        let shape = self.tables(block, semantics, &mut inner).with_unaries();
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
                Method::Steps(plan)
            },
            inner,
            rows,
            setup_cost,
            running_cost,
            loaded: self.loaded(),
        }
    }

    fn question(&mut self, block: &Block<S>, question: &Question) -> Forecast {
        let mut inner = Vec::new();
        let mut shape = self.tables(block, block.semantics, &mut inner);
        for (var, values) in std::mem::take(&mut shape.unaries) {
            for factor in shape
                .factors
                .iter_mut()
                .filter(|factor| factor.vars.contains(&var))
            {
                factor.rows.tuples *= (values / f64::from(shape.sizes[var])).min(1.0);
            }
        }
        let measured = annotate(&mut shape, question);
        let orders = Orders::default();
        let mut tuples = |lookup: &Lookup<S>| {
            self.factor(&lookup.atom, &orders, Semantics::Set, &mut inner)
                .rows
                .tuples
        };
        let lookups: Vec<f64> = block.lookups.iter().map(&mut tuples).collect();
        let leads = leads(&block.output, question, &shape.sizes);
        let demand = Demand::of(block, question, measured, lookups.into_iter(), leads);
        let plan = Planner::rough(&self.columns).answer(shape, &block.output, question, &demand);
        Forecast {
            rows: plan.rows(),
            setup_cost: plan.cost() + inner.iter().map(Forecast::cost).sum::<f64>(),
            running_cost: 0.0,
            loaded: self.loaded(),
            method: Method::Steps(plan),
            inner,
        }
    }

    /// A block's relations as factors, however few their variables. Its sets of values are unaries.
    fn tables(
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
                    shape
                        .factors
                        .push(self.factor(atom, &orders, Semantics::Set, inner))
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
        shape.factors.extend(factors);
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
                Summary::plain(
                    self.inputs[*index].tuples,
                    columns.iter().map(|column| before + column).collect(),
                )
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
            let shape = self
                .tables(branch, semantics, &mut Vec::new())
                .with_unaries();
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
        self.columns.extend(
            distinct
                .into_iter()
                .map(|distinct| ColumnSummary::even(tuples, distinct)),
        );
        Summary::plain(tuples, (first..first + arity).collect())
    }
}

/// Marks the tables that will be annotated, if the data allows every split. Returns the variables that the other measures read.
fn annotate(shape: &mut Shape, question: &Question) -> VarSet {
    let mut measured = VarSet::EMPTY;
    for measure in question
        .grouping
        .iter()
        .flat_map(|grouping| &grouping.measures)
    {
        let home = |expr: ExprId| {
            let vars = VarSet::of(&question.reads[expr]);
            shape
                .factors
                .iter()
                .position(|table| !table.semantics.is_set() && vars.within(table.var_set()))
        };
        let homes: Option<Vec<usize>> = measure.split.as_ref().and_then(|split| {
            let operands = split.terms.iter().flatten().map(|operand| operand.expr);
            split
                .guards
                .iter()
                .copied()
                .chain(operands)
                .map(home)
                .collect()
        });
        match homes {
            Some(homes) => homes
                .into_iter()
                .for_each(|table| shape.factors[table].rows.is_annotated = true),
            None => {
                let read = measure
                    .arguments
                    .iter()
                    .flat_map(|&expr| &question.reads[expr]);
                measured |= read.chain(&measure.keys).copied().collect();
            }
        }
    }
    measured
}
