//! A status line for long statements, shown only on a terminal.

use std::io::IsTerminal;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

use super::output::{ERASE_LINE, note};
use crate::LoadProgress;

/// What one statement has done so far.
pub struct Activity {
    start: Instant,
    loads: Arc<LoadProgress>,
    before: [u64; 2],
    plan: Mutex<Option<Weak<dyn ExecutionPlan>>>,
}

impl Activity {
    /// How often a status line is renewed.
    pub const REFRESH: Duration = Duration::from_millis(150);

    /// Starts the clock.
    pub fn start(loads: &Arc<LoadProgress>) -> Self {
        Self {
            start: Instant::now(),
            loads: Arc::clone(loads),
            before: [loads.rows_read(), loads.build_steps()],
            plan: Mutex::new(None),
        }
    }

    /// Follows the joins of `plan`.
    pub fn watch(&self, plan: &Arc<dyn ExecutionPlan>) {
        *self.plan.lock() = Some(Arc::downgrade(plan));
    }

    /// The status line, once the statement has run long enough to need one.
    pub fn describe(&self) -> Option<String> {
        const FIRST_SHOWN_AFTER: Duration = Duration::from_millis(600);
        let elapsed = Some(self.start.elapsed()).filter(|&elapsed| elapsed >= FIRST_SHOWN_AFTER)?;
        let (read, built) = (
            self.loads.rows_read() - self.before[0],
            self.loads.build_steps() - self.before[1],
        );
        let plan = self.plan.lock().as_ref().and_then(Weak::upgrade);
        let round = plan.as_ref().map_or(0, |plan| total(plan, &["rounds"]));
        let detail = match (
            read,
            plan.map_or(0, |plan| total(&plan, &["row_steps", "cells_visited"])),
        ) {
            _ if built > read + (1 << 20) => {
                format!("building, {:.1} million steps", built as f64 / 1e6)
            }
            _ if round > 0 => format!("recursing, round {round}"),
            (0, 0) => "running".to_owned(),
            (rows, 0) => format!("loading, {:.1} million rows read", rows as f64 / 1e6),
            (_, steps) => format!("joining, {:.1} million steps", steps as f64 / 1e6),
        };
        Some(format!("{:.1} s: {detail}", elapsed.as_secs_f64()))
    }
}

/// The sum of some metrics over a plan.
fn total(plan: &Arc<dyn ExecutionPlan>, names: &[&str]) -> usize {
    let metrics = plan.metrics().unwrap_or_default();
    let own = names
        .iter()
        .filter_map(|name| metrics.sum_by_name(name))
        .map(|value| value.as_usize());
    own.chain(plan.children().into_iter().map(|child| total(child, names)))
        .sum()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Line {
    Hidden,
    Shown,
    Over,
}

/// Shows the status of one statement until it is dropped.
pub struct Progress {
    activity: Arc<Activity>,
    line: Arc<Mutex<Line>>,
}

impl Progress {
    pub fn start(loads: &Arc<LoadProgress>) -> Self {
        let (activity, line) = (
            Arc::new(Activity::start(loads)),
            Arc::new(Mutex::new(Line::Hidden)),
        );
        if std::io::stderr().is_terminal() {
            let (activity, line) = (Arc::clone(&activity), Arc::clone(&line));
            tokio::spawn(async move {
                loop {
                    tokio::time::sleep(Activity::REFRESH).await;
                    let mut line = line.lock();
                    if *line == Line::Over {
                        break;
                    }
                    if let Some(text) = activity.describe() {
                        note(&format!("{ERASE_LINE}{text}"));
                        *line = Line::Shown;
                    }
                }
            });
        }
        Self { activity, line }
    }

    pub fn watch(&self, plan: &Arc<dyn ExecutionPlan>) {
        self.activity.watch(plan);
    }

    /// Makes way for results. If they go to the terminal, they are the progress from now on.
    pub fn before_output(&self) {
        if std::io::stdout().is_terminal() {
            self.end();
        }
    }

    fn end(&self) {
        if std::mem::replace(&mut *self.line.lock(), Line::Over) == Line::Shown {
            note(ERASE_LINE);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.end();
    }
}
