//! What an operator computes, apart from its inputs' data.

use crate::formula::{Block, Clause, Var};
use crate::table::encoding::ValueSet;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Query {
    pub block: Block<ValueSet>,
    pub inputs: Vec<InputSpec>,
    /// One for each column of the result.
    pub outputs: Vec<Output>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct InputSpec {
    /// For EXPLAIN.
    pub name: String,
    /// The columns that atoms read. Each is a column of the input, or else its row number.
    pub keys: Vec<Option<usize>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Output {
    /// The value of the block's output at this position.
    Key(usize),
    /// A column of the input row whose number is the block's output at `position`.
    Payload { position: usize, input: usize, column: usize },
    /// The weight of a group, which is then one row.
    Count,
}

impl Query {
    pub fn counts(&self) -> bool {
        self.outputs.contains(&Output::Count)
    }

    /// Whether tuples must be merged before any is given out.
    pub fn aggregates(&self) -> bool {
        self.counts() || (self.block.semantics.is_set() && self.block.distinct_output().len() < self.block.vars().len())
    }

    /// Whether the result is always exactly one row.
    pub fn is_scalar(&self) -> bool {
        self.counts() && self.block.output.is_empty()
    }

    /// One more than the greatest variable.
    pub fn var_count(&self) -> usize {
        self.block.all_blocks().iter().flat_map(|block| block.vars().iter()).max().map_or(0, |var| var + 1)
    }

    /// Whether a column of the input is fetched by row number.
    pub fn has_payload(&self, input: usize) -> bool {
        self.inputs[input].keys.contains(&None)
    }

    /// The formula, with the variables that may not be NULL in one list at its end.
    pub fn describe(&self) -> String {
        let names: Vec<String> = self.inputs.iter().map(|input| input.name.clone()).collect();
        let mut block = self.block.clone();
        let not_null = |condition: &mut Clause<ValueSet>| matches!(condition, Clause::In(_, ValueSet::NotNull));
        let vars =
            block.conditions.extract_if(.., not_null).flat_map(|condition| condition.vars(|atom| &atom.vars).iter());
        let mut vars: Vec<Var> = vars.collect();
        vars.sort_unstable();
        let vars: Vec<String> = vars.iter().map(|var| format!("v{var}")).collect();
        let not_null = if vars.is_empty() { String::new() } else { format!(", not_null=[{}]", vars.join(", ")) };
        format!("{}{}{not_null}", if self.counts() { "COUNT " } else { "" }, block.describe(&names))
    }
}
