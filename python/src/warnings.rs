//! Routing each warning that the library logs to the statement that caused it.

use std::any::Any;
use std::io::Write;
use std::sync::Arc;

use datafusion::common::runtime::{JoinSetTracer, set_join_set_tracer};
use datafusion_qdag::command::on_warning;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::futures::TaskLocalFuture;

tokio::task_local! {
    static CURRENT: Warnings;
}

/// The warnings of one statement that have not been shown. A clone is another handle to them.
#[derive(Clone, Default)]
pub struct Warnings(Arc<Mutex<Vec<String>>>);

impl Warnings {
    /// Collects those of `work`, and of the tasks and the blocking work that it starts.
    pub fn collect_from<F: Future>(self, work: F) -> TaskLocalFuture<Self, F> {
        CURRENT.scope(self, work)
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut *self.0.lock())
    }
}

/// Only the first call in a process counts.
pub fn install() {
    on_warning(|text| match CURRENT.try_get() {
        Ok(warnings) => warnings.0.lock().push(text),
        // No call of ours caused it. Another library may be scanning one of our tables.
        Err(_) => _ = writeln!(std::io::stderr(), "warning: {text}"),
    });
    let _ = set_join_set_tracer(&Inherit);
}

/// DataFusion and the library show this all work that they spawn, from the task that spawns it.
struct Inherit;

type Output = Box<dyn Any + Send>;

impl JoinSetTracer for Inherit {
    fn trace_future(&self, work: BoxFuture<'static, Output>) -> BoxFuture<'static, Output> {
        match CURRENT.try_get() {
            Ok(warnings) => Box::pin(warnings.collect_from(work)),
            Err(_) => work,
        }
    }

    fn trace_block(
        &self,
        work: Box<dyn FnOnce() -> Output + Send>,
    ) -> Box<dyn FnOnce() -> Output + Send> {
        match CURRENT.try_get() {
            Ok(warnings) => Box::new(move || CURRENT.sync_scope(warnings, work)),
            Err(_) => work,
        }
    }
}
