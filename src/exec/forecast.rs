//! What an operator's inputs say of themselves before they are read.

use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};

use super::definition::Input;
use super::query::{InputSpec, Query};
use crate::optimise::{ColumnSummary, Forecast, Form, InputSummary, Task, Wanted};
use crate::table::Scan;
use crate::table::encoding::ValueSet;

/// What is assumed of an input that does not know its size.
const UNKNOWN_ROWS: f64 = 1e5;

pub fn forecast(query: &Query, inputs: &[Input]) -> Forecast {
    let summary = |(input, spec): (&Input, &InputSpec)| match input {
        Input::Tree(scan) => summary_of_tree(scan, &spec.keys),
        Input::Plan(plan) => of_plan(plan.as_ref(), spec),
    };
    let summaries: Vec<InputSummary> = inputs.iter().zip(&query.inputs).map(summary).collect();
    query.forecast(&summaries)
}

impl Query {
    pub fn forecast(&self, inputs: &[InputSummary]) -> Forecast {
        let wanted = match &self.question {
            Some(question) => Wanted::Answer(question),
            None if self.aggregates() => Wanted::Tuples(Task::Sum(self.block.distinct_output())),
            None => Wanted::Tuples(Task::List(self.block.distinct_output())),
        };
        Forecast::new(&self.block, wanted, inputs, &ValueSet::share)
    }
}

/// `keys` are positions in the scan's projection, or row numbers.
fn summary_of_tree(scan: &Scan, keys: &[Option<usize>]) -> InputSummary {
    let (snapshot, all) = (&scan.snapshot, scan.snapshot.points() as f64);
    let profile = |field: usize| snapshot.profile(field);
    let share = |(field, set): &(usize, ValueSet)| {
        set.share(profile(*field).map_or(all.sqrt(), |profile| profile.distinct.into()))
    };
    let tuples = (all * scan.filters.iter().map(share).product::<f64>()).max(1.0);
    let column = |key: &Option<usize>| match key.and_then(|key| profile(scan.projection[key])) {
        Some(profile) => ColumnSummary {
            tuples,
            distinct: profile.distinct.into(),
            heaviest: Some(f64::from(profile.heaviest) * tuples / all.max(1.0)),
        },
        None => ColumnSummary {
            tuples,
            distinct: tuples,
            heaviest: None,
        },
    };
    let is_whole = scan.filters.is_empty() && keys.len() == snapshot.columns.keys.len();
    let full = snapshot
        .unchanged()
        .filter(|_| is_whole)
        .map_or(0.0, |segment| segment.summary.full_points as f64);
    InputSummary {
        tuples,
        full,
        form: Form::Tree,
        columns: keys.iter().map(column).collect(),
    }
}

fn of_plan(plan: &dyn ExecutionPlan, spec: &InputSpec) -> InputSummary {
    let statistics = StatisticsContext::new()
        .compute(plan, &StatisticsArgs::new())
        .ok();
    let tuples = statistics
        .as_ref()
        .and_then(|known| known.num_rows.get_value())
        .map_or(UNKNOWN_ROWS, |&rows| rows as f64);
    let column = |key: &Option<usize>| {
        let known = statistics
            .as_ref()
            .zip(*key)
            .and_then(|(known, key)| known.column_statistics.get(key)?.distinct_count.get_value());
        let guess = if key.is_some() {
            tuples.powf(0.8)
        } else {
            tuples
        };
        ColumnSummary {
            tuples,
            distinct: known.map_or(guess, |&count| count as f64),
            heaviest: None,
        }
    };
    InputSummary {
        tuples,
        full: 0.0,
        form: Form::Batches { text_keys: 0 },
        columns: spec.keys.iter().map(column).collect(),
    }
}
