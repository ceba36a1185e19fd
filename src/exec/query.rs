//! What an operator computes, apart from its inputs' data.

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;

use crate::aggregate::Stage;
use crate::formula::{Block, Clause, Grouping, Question, Relation, Var, VarSet, shared_vars};
use crate::optimise::{Forecast, InputSummary, Task, Wanted};
use crate::quadtree::Comparison;
use crate::table::encoding::ValueSet;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Query {
    pub block: Block<ValueSet>,
    pub inputs: Vec<InputSpec>,
    /// One for each column of the result.
    pub outputs: Vec<Output>,
    /// Absent if the block says it all.
    pub question: Option<Question>,
    /// The question's. Their columns refer to the variables that it says they read.
    pub expressions: Vec<Expression>,
    pub stage: Stage,
    pub pruning: Pruning,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct InputSpec {
    /// For EXPLAIN.
    pub name: String,
    /// The columns that atoms read. Each is a column of the input, or else its row number.
    pub keys: Vec<Option<usize>>,
    /// Whether the operator is a step of a recursive query, and this input is the same in every step.
    pub is_steady: bool,
}

/// A column, given tuples of codes: those of the block's output, or those that an expression reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Output {
    /// The value of the variable at this position.
    Key(usize),
    /// A column of the input row whose number is at `position`, or whose unique `key` is.
    Payload {
        position: usize,
        input: usize,
        column: usize,
        key: Option<usize>,
    },
    /// The weight of a group, which is then one row.
    Count,
    /// A column of a measure's result, or of its state if the groups are partial.
    Measure { measure: usize, column: usize },
}

/// An expression of DataFusion's over columns named `c0`, `c1` and so on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Expression {
    #[cfg_attr(feature = "distributed", serde(with = "super::wire::expr"))]
    pub expr: Expr,
    pub columns: Vec<Output>,
    #[cfg_attr(feature = "distributed", serde(with = "super::wire::types"))]
    pub types: Vec<DataType>,
}

impl Expression {
    pub fn is_aggregate(&self) -> bool {
        matches!(self.expr, Expr::AggregateFunction(_))
    }

    pub fn column_name(position: usize) -> String {
        format!("c{position}")
    }
}

/// Groups that the plan above will drop, and so need not be emitted. The plan above still decides.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Pruning {
    /// Only the groups that pass this are wanted,
    pub having: Option<Expression>,
    /// and of those only the first few.
    pub best: Option<Best>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Best {
    pub count: usize,
    /// That many for each value of these positions of the block's output.
    pub partition: Vec<usize>,
    /// The first keys of the order.
    pub order: Vec<OrderKey>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct OrderKey {
    pub value: Expression,
    pub ascending: bool,
    pub nulls_first: bool,
}

impl Query {
    /// One that only lists or counts a block.
    pub fn plain(block: Block<ValueSet>, inputs: Vec<InputSpec>, outputs: Vec<Output>) -> Self {
        let (stage, pruning) = (Stage::Final, Pruning::default());
        Self {
            block,
            inputs,
            outputs,
            question: None,
            expressions: Vec::new(),
            stage,
            pruning,
        }
    }

    /// Its plan, given what is known of its inputs.
    pub fn forecast(&self, inputs: &[InputSummary]) -> Forecast {
        let wanted = match &self.question {
            Some(question) => Wanted::Answer(question),
            None if self.aggregates() => Wanted::Tuples(Task::Sum(self.block.distinct_output())),
            None => Wanted::Tuples(Task::List(self.block.distinct_output())),
        };
        Forecast::new(&self.block, wanted, inputs, &ValueSet::share)
    }

    /// Whether the key of an input at `position` meets a column of another atom.
    pub fn is_joined(&self, input: usize, position: usize) -> bool {
        let joins_it = |block: &Block<ValueSet>| {
            let atoms = block.all_atoms();
            let mut shared = shared_vars(atoms.iter().map(|atom| VarSet::of(&atom.vars)));
            if !std::ptr::eq(block, &self.block) {
                shared |= VarSet::of(&block.output);
            }
            atoms.iter().any(|atom| match &atom.relation {
                Relation::Input { index, columns } if *index == input => columns
                    .iter()
                    .zip(&atom.vars)
                    .any(|(&column, &var)| column == position && shared.contains(var)),
                _ => false,
            })
        };
        self.block.all_blocks().into_iter().any(joins_it)
    }

    /// The variables whose values or order matter. The others are only matched, or tested for NULL.
    pub fn valued_vars(&self) -> Vec<Var> {
        let mut vars = self.block.output.clone();
        if let Some(question) = &self.question {
            vars.extend(question.reads.iter().flatten().chain(&question.attributes));
        }
        let measures = self.grouping().into_iter().flat_map(|own| &own.measures);
        vars.extend(measures.flat_map(|measure| &measure.keys));
        for block in self.block.all_blocks() {
            let of_lookups = block.lookups.iter().flat_map(|lookup| &lookup.conditions);
            for condition in block.conditions.iter().chain(of_lookups) {
                condition.for_each_leaf(&mut |leaf| match leaf {
                    Clause::Compare(_, Comparison::Equal | Comparison::NotEqual, _)
                    | Clause::In(_, ValueSet::Null | ValueSet::NotNull) => {}
                    Clause::Compare(a, _, b) => vars.extend([a, b]),
                    Clause::In(var, _) => vars.push(*var),
                    _ => {}
                });
            }
        }
        vars
    }

    pub fn grouping(&self) -> Option<&Grouping> {
        self.question.as_ref()?.grouping.as_ref()
    }

    /// Whether it has a column that is not a group's.
    pub fn has_totals(&self) -> bool {
        self.outputs
            .iter()
            .any(|output| !matches!(output, Output::Key(_) | Output::Payload { .. }))
    }

    /// Whether tuples must be merged before they are given out.
    pub fn aggregates(&self) -> bool {
        let projects = self.block.semantics.is_set()
            && self.block.distinct_output().len() < self.block.vars().len();
        self.has_totals() || projects || self.grouping().is_some()
    }

    /// Whether the result is always exactly one row. A part of a group is no row if the join is empty.
    pub fn is_scalar(&self) -> bool {
        self.has_totals() && self.block.output.is_empty() && self.stage == Stage::Final
    }

    /// One more than the greatest variable.
    pub fn var_count(&self) -> usize {
        let atoms = self
            .block
            .all_blocks()
            .into_iter()
            .flat_map(Block::all_atoms);
        atoms
            .flat_map(|atom| &atom.vars)
            .max()
            .map_or(0, |var| var + 1)
    }

    /// Whether a column of the input is fetched by row number.
    pub fn has_payload(&self, input: usize) -> bool {
        self.inputs[input].keys.contains(&None)
    }

    /// The key of an input by which its rows are fetched, if any, and a variable that reads it.
    pub fn fetched_by(&self, index: usize) -> Option<(usize, Var)> {
        self.outputs.iter().find_map(|output| match *output {
            Output::Payload {
                input,
                position,
                key,
                ..
            } if input == index => Some((key?, self.block.output[position])),
            _ => None,
        })
    }

    /// Every column of the result and of an expression.
    pub fn columns_mut(&mut self) -> impl Iterator<Item = &mut Output> {
        self.outputs.iter_mut().chain(
            self.expressions
                .iter_mut()
                .flat_map(|expression| &mut expression.columns),
        )
    }

    /// The columns of an input that are fetched by row number.
    pub fn payload_of(&self, index: usize) -> impl Iterator<Item = usize> {
        let all = self.outputs.iter().chain(
            self.expressions
                .iter()
                .flat_map(|expression| &expression.columns),
        );
        all.filter_map(move |output| match *output {
            Output::Payload { input, column, .. } if input == index => Some(column),
            _ => None,
        })
    }

    pub fn attributes(&self) -> &[Var] {
        self.question
            .as_ref()
            .map_or(&[], |question| &question.attributes)
    }

    /// Whether only attributes read the key of an input at `position`, so that its codes need not be dense.
    pub fn is_carried(&self, input: usize, position: usize) -> bool {
        let atoms = self
            .block
            .all_blocks()
            .into_iter()
            .flat_map(Block::all_atoms);
        let mut readers = atoms.flat_map(|atom| match &atom.relation {
            Relation::Input { index, columns } if *index == input => {
                columns.iter().zip(&atom.vars[..])
            }
            _ => [].iter().zip(&[][..]),
        });
        readers.all(|(&column, var)| column != position || self.attributes().contains(var))
    }
}
