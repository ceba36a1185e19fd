//! Partial results on their way to being one tuple for each group.

use std::sync::Arc;

use super::Engine;
use super::solve::{Solver, plan_for};
use crate::formula::{Factor, Semantics, Var};
use crate::optimise::{Progression, Task};
use crate::relation::{IndexCache, Rows};
use crate::runtime::Outcome;
use crate::search::Problem;

pub struct Partials<'a> {
    engine: &'a Engine,
    output: &'a [Var],
    semantics: Semantics,
    rows: Rows,
    /// The length of `rows` when it was last free of repeats.
    merged: usize,
}

impl<'a> Partials<'a> {
    pub fn new(engine: &'a Engine, output: &'a [Var], semantics: Semantics) -> Self {
        Self {
            engine,
            output,
            semantics,
            rows: Rows::empty(output.len()),
            merged: 0,
        }
    }

    /// Adds tuples of which no two are equal.
    pub fn add_groups(&mut self, rows: Rows) -> Outcome<()> {
        if self.rows.is_empty() {
            self.merged = rows.len();
        }
        self.add_tuples(rows)
    }

    pub fn add_tuples(&mut self, rows: Rows) -> Outcome<()> {
        self.rows.append(rows);
        if self.rows.len() > 2 * self.merged + (1 << 14) {
            self.merge()
        } else {
            Ok(())
        }
    }

    pub fn finish(mut self) -> Outcome<Rows> {
        if self.rows.len() > self.merged {
            self.merge()?;
        }
        Ok(self.rows)
    }

    fn merge(&mut self) -> Outcome<()> {
        let context = &self.engine.context;
        let mut problem = Problem::new(Arc::clone(&self.engine.sizes), self.semantics);
        let rows = std::mem::replace(&mut self.rows, Rows::empty(0));
        problem.add_factor(
            context,
            Factor::new(rows, self.output.to_vec(), Semantics::Bag),
        )?;
        let mut plan = plan_for(
            &problem,
            &Task::Sum(self.output.to_vec()),
            Progression::AsLoaded,
        );
        self.rows = Solver::new(context, &mut IndexCache::default())
            .sum(problem, &mut plan)?
            .into_rows(context)?;
        self.merged = self.rows.len();
        Ok(())
    }
}
