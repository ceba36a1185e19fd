//! A status line for long statements, shown only on a terminal.

use std::io::IsTerminal;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use datafusion::physical_plan::ExecutionPlan;
use datafusion_qdag::LoadProgress;

use crate::output::note;

const FIRST_SHOWN_AFTER: Duration = Duration::from_millis(600);
const REFRESH: Duration = Duration::from_millis(150);
const ERASE_LINE: &str = "\r\x1b[K";

#[derive(Default)]
struct Status {
    plan: Option<Weak<dyn ExecutionPlan>>,
    is_shown: bool,
    is_over: bool,
}

/// Shows the status of one statement until it is dropped.
pub struct Progress(Arc<Mutex<Status>>);

fn lock(status: &Mutex<Status>) -> MutexGuard<'_, Status> {
    status.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Progress {
    pub fn start(loads: &Arc<LoadProgress>) -> Self {
        let status = Arc::new(Mutex::new(Status::default()));
        if std::io::stderr().is_terminal() {
            let (status, loads, rows_before, start) = (
                Arc::clone(&status),
                Arc::clone(loads),
                loads.rows_read(),
                Instant::now(),
            );
            tokio::spawn(async move {
                tokio::time::sleep(FIRST_SHOWN_AFTER).await;
                while lock(&status).show(start.elapsed(), loads.rows_read() - rows_before) {
                    tokio::time::sleep(REFRESH).await;
                }
            });
        }
        Self(status)
    }

    pub fn watch(&self, plan: &Arc<dyn ExecutionPlan>) {
        lock(&self.0).plan = Some(Arc::downgrade(plan));
    }

    /// Makes way for results. If they go to the terminal, they are the progress from now on.
    pub fn before_output(&self) {
        if std::io::stdout().is_terminal() {
            lock(&self.0).end();
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        lock(&self.0).end();
    }
}

impl Status {
    /// Returns whether to go on.
    fn show(&mut self, elapsed: Duration, rows_read: u64) -> bool {
        if !self.is_over {
            let steps = self
                .plan
                .as_ref()
                .and_then(Weak::upgrade)
                .map_or(0, |plan| join_steps(&plan));
            let detail = match (rows_read, steps) {
                (0, 0) => "running".to_owned(),
                (rows, 0) => format!("loading, {:.1} million rows read", rows as f64 / 1e6),
                (_, steps) => format!("joining, {:.1} million steps", steps as f64 / 1e6),
            };
            note(&format!(
                "{ERASE_LINE}{:.1} s: {detail}",
                elapsed.as_secs_f64()
            ));
            self.is_shown = true;
        }
        !self.is_over
    }

    fn end(&mut self) {
        self.is_over = true;
        if std::mem::take(&mut self.is_shown) {
            note(ERASE_LINE);
        }
    }
}

fn join_steps(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let metrics = plan.metrics().unwrap_or_default();
    let own = ["row_steps", "cells_visited"]
        .into_iter()
        .filter_map(|name| metrics.sum_by_name(name))
        .map(|value| value.as_usize());
    own.chain(plan.children().into_iter().map(join_steps)).sum()
}
