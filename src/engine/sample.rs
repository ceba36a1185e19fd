//! Statistics of decoded tuples, from samples.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;

use crate::formula::{Factor, Join, Tuples};
use crate::optimise::{ColumnId, ColumnSummary, Shape, Statistics, Summary};
use crate::relation::{Annotated, Rows};
use crate::search::Problem;

struct Sampled {
    rows: Rows,
    /// The width of the range of its values.
    width: f64,
    /// Ascending. It is drawn when it is first needed.
    sample: OnceCell<Vec<u32>>,
}

impl Sampled {
    fn sample(&self) -> &[u32] {
        self.sample.get_or_init(|| {
            // Two samples of this size meet about four times for each unit of fan-out.
            let mut sample = self.rows.sample(0, 2 * self.rows.len().isqrt() + 8);
            sample.sort_unstable();
            sample
        })
    }
}

/// The columns of some relations.
#[derive(Default)]
pub struct Sampler {
    columns: Vec<Sampled>,
    fan_outs: RefCell<hashbrown::HashMap<[ColumnId; 2], f64>>,
}

impl Sampler {
    /// The columns of a problem, and its shape in terms of them.
    pub fn of(problem: &Problem) -> (Self, Shape) {
        let (sampler, mut shape) = Self::of_join(problem, Self::summary);
        shape.unaries = problem
            .unaries
            .iter()
            .map(|(var, unary)| (*var, unary.len() as f64))
            .collect();
        (sampler, shape)
    }

    /// Likewise, for the tables of a question.
    pub fn of_tables(tables: &Join<Annotated, ()>) -> (Self, Shape) {
        Self::of_join(tables, |sampler, table| Summary {
            is_annotated: table.is_annotated(),
            ..sampler.summary(&table.rows)
        })
    }

    fn of_join<R, U>(
        join: &Join<R, U>,
        summary: impl Fn(&mut Self, &R) -> Summary,
    ) -> (Self, Shape) {
        let mut sampler = Self::default();
        let mut summarise = |factor: &Factor<R>| {
            Factor::new(
                summary(&mut sampler, &factor.rows),
                factor.vars.clone(),
                factor.semantics,
            )
        };
        let shape = Shape {
            factors: join.factors.iter().map(&mut summarise).collect(),
            tests: join
                .tests
                .iter()
                .map(|test| test.map_factors(&mut summarise))
                .collect(),
            ..Shape::new(Arc::clone(&join.sizes), join.semantics)
        };
        (sampler, shape)
    }

    fn summary(&mut self, rows: &Rows) -> Summary {
        let mut add = |column: usize| {
            self.find(rows, column).unwrap_or_else(|| {
                let bounds = rows.chunks.iter().map(|chunk| chunk.columns[column].bounds);
                let [low, high] = bounds
                    .reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])])
                    .unwrap_or([0, 0]);
                self.columns.push(Sampled {
                    rows: rows.project(&[column]),
                    width: f64::from(high - low) + 1.0,
                    sample: OnceCell::new(),
                });
                self.columns.len() - 1
            })
        };
        Summary::plain(rows.len() as f64, (0..rows.arity).map(&mut add).collect())
    }

    fn find(&self, rows: &Rows, column: usize) -> Option<ColumnId> {
        self.columns
            .iter()
            .position(|known| known.rows.shares_column(0, rows, column))
    }

    pub fn known_columns(&self, rows: &Rows) -> Option<Vec<ColumnId>> {
        (0..rows.arity)
            .map(|column| self.find(rows, column))
            .collect()
    }

    /// What is known without a sample.
    pub fn summaries(&self) -> Vec<ColumnSummary> {
        let summary = |column: &Sampled| ColumnSummary {
            tuples: column.rows.len() as f64,
            distinct: column.width,
            heaviest: None,
        };
        self.columns.iter().map(summary).collect()
    }
}

impl Statistics for Sampler {
    fn distinct(&self, column: ColumnId) -> f64 {
        let Sampled { rows, width, .. } = &self.columns[column];
        (rows.len() as f64 / self.fan_out(column, column).sqrt())
            .min(*width)
            .max(1.0)
    }

    fn fan_out(&self, from: ColumnId, to: ColumnId) -> f64 {
        /// Fewer meetings than this are noise.
        const SIGNIFICANT: usize = 12;
        *self
            .fan_outs
            .borrow_mut()
            .entry([from, to])
            .or_insert_with(|| {
                let (ours, theirs, mut position) =
                    (self.columns[from].sample(), self.columns[to].sample(), 0);
                let meetings = ours.chunk_by(|a, b| a == b).map(|run| {
                    position += theirs[position..]
                        .iter()
                        .take_while(|&&value| value < run[0])
                        .count();
                    run.len()
                        * (theirs[position..]
                            .iter()
                            .take_while(|&&value| value == run[0])
                            .count()
                            - usize::from(from == to))
                });
                let (meetings, len) = (meetings.sum::<usize>(), self.columns[to].rows.len() as f64);
                let per_meeting = len / (ours.len() * theirs.len()).max(1) as f64;
                let even = (len / self.columns[to].width).min(SIGNIFICANT as f64 * per_meeting);
                if meetings < SIGNIFICANT {
                    even
                } else {
                    meetings as f64 * per_meeting
                }
                .max(1.0)
            })
    }
}
