//! The operator's cost beside that of DataFusion's hash joins, from the same summaries.

use super::cost;
use super::forecast::{Forecast, Form, InputSummary};
use crate::formula::{Atom, Block};

/// The costs of one formula.
#[derive(Clone, Copy, Debug, Default)]
pub struct Costs {
    pub operator: f64,
    pub hash_joins: f64,
    /// The rows of the largest hash join, over those of the largest input.
    pub growth: f64,
}

impl Costs {
    /// `lists_rows` says that the result is rows of the join with more than the keys of quadtrees.
    pub fn new<S>(
        block: &Block<S>,
        forecast: &Forecast,
        inputs: &[InputSummary],
        share: &dyn Fn(&S, f64) -> f64,
        lists_rows: bool,
    ) -> Self {
        let joins = block
            .all_blocks()
            .into_iter()
            .filter(|block| block.all_atoms().len() > 1);
        let pairs: Vec<f64> = joins
            .flat_map(|block| Forecast::pairwise(block, inputs, share).split_off(1))
            .collect();
        let paired: f64 = pairs.iter().sum();
        let most = pairs.iter().copied().fold(0.0, f64::max);
        let occurrences: Vec<&InputSummary> = block
            .all_atoms()
            .into_iter()
            .flat_map(Atom::inputs)
            .map(|input| &inputs[input])
            .collect();
        let largest = occurrences
            .iter()
            .map(|input| input.tuples)
            .fold(1.0, f64::max);

        // A search's cost ranks orders, and overstates. It does no worse than going row by row.
        let indexed: f64 = occurrences
            .iter()
            .map(|input| input.tuples.min(most.max(occurrences[0].tuples)))
            .sum();
        let row_by_row = cost::INDEX * indexed + cost::PAIR * paired;
        let listed = if lists_rows {
            forecast.rows.min(most)
        } else {
            0.0
        };
        let encoded: f64 = inputs
            .iter()
            .map(|input| input.tuples * encoding(input))
            .sum();
        let scanned: f64 = occurrences
            .iter()
            .map(|input| input.tuples * (cost::HASH_ROW + scanning(input)))
            .sum();
        Self {
            operator: encoded + forecast.cost().min(row_by_row) + cost::ARROW_ROW * listed,
            hash_joins: scanned + cost::ARROW_ROW * paired,
            growth: most / largest,
        }
    }

    /// Those of a union of operators. Hash joins make the rows of the others while they make those of the first.
    pub fn with_branch(self, other: Self) -> Self {
        Self {
            operator: self.operator + other.operator,
            ..self
        }
    }

    pub fn favour_the_operator(self) -> bool {
        cost::MARGIN * self.operator < self.hash_joins
    }
}

fn encoding(input: &InputSummary) -> f64 {
    match input.form {
        Form::Tree => 0.0,
        Form::Batches { text_keys } => {
            cost::ENCODE_TEXT * text_keys as f64
                + cost::ENCODE_NUMBER * (input.columns.len() - text_keys) as f64
        }
    }
}

fn scanning(input: &InputSummary) -> f64 {
    match input.form {
        Form::Tree => cost::SCAN_VALUE * input.columns.len() as f64,
        Form::Batches { .. } => 0.0,
    }
}
