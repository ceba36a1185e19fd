//! Running work on Tokio while Python waits: without the GIL, and alert to Ctrl-C.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};

use datafusion::common::{Result, internal_err};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_qdag::LoadProgress;
use datafusion_qdag::command::{self, STACK_BYTES};
use futures::FutureExt;
use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::errors::{ExecutionError, exception};
use crate::warnings::{self, Warnings};

/// By number of threads. They are never dropped, as a table may outlive its session in another library.
static RUNTIMES: Mutex<BTreeMap<Option<NonZeroUsize>, Runtime>> = Mutex::new(BTreeMap::new());
/// The process whose threads those are.
static OWNER: Mutex<Option<u32>> = Mutex::new(None);

/// A forked process has none of its parent's threads, and would wait for them for ever.
fn check_not_forked() -> PyResult<()> {
    if *OWNER.lock().get_or_insert_with(std::process::id) == std::process::id() {
        return Ok(());
    }
    Err(ExecutionError::new_err(
        "a process that was forked after connect() cannot run queries; use the start method 'spawn'",
    ))
}

/// What one statement has to tell. A stream keeps it from batch to batch.
pub struct Activity {
    progress: command::Activity,
    warnings: Warnings,
}

impl Activity {
    /// Follows the joins of `plan`.
    pub fn watch(&self, plan: &Arc<dyn ExecutionPlan>) {
        self.progress.watch(plan);
    }
}

pub struct Runner {
    pub runtime: Handle,
    pub loads: Arc<LoadProgress>,
    /// A `Display` of the Python package.
    display: Py<PyAny>,
}

impl Runner {
    pub fn new(threads: Option<NonZeroUsize>, display: Py<PyAny>) -> PyResult<Self> {
        check_not_forked()?;
        let mut runtimes = RUNTIMES.lock();
        let runtime = match runtimes.get(&threads) {
            Some(runtime) => runtime,
            None => {
                warnings::install();
                let mut builder = Builder::new_multi_thread();
                if let Some(threads) = threads {
                    builder.worker_threads(threads.get());
                }
                runtimes.entry(threads).or_insert(
                    builder
                        .enable_all()
                        .thread_stack_size(STACK_BYTES)
                        .build()?,
                )
            }
        };
        Ok(Self {
            runtime: runtime.handle().clone(),
            loads: Arc::default(),
            display,
        })
    }

    pub fn activity(&self) -> Arc<Activity> {
        Arc::new(Activity {
            progress: command::Activity::start(&self.loads),
            warnings: Warnings::default(),
        })
    }

    pub fn run<T: Send + 'static>(
        &self,
        py: Python,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> PyResult<T> {
        self.run_as(py, &self.activity(), work)
    }

    /// Once this has returned, `work` has ended or been dropped, so nothing is written later.
    pub fn run_as<T: Send + 'static>(
        &self,
        py: Python,
        activity: &Activity,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> PyResult<T> {
        check_not_forked()?;
        let (sender, mut receiver) = channel();
        let work = activity.warnings.clone().collect_from(work);
        let task = self.runtime.spawn(async move {
            let outcome = AssertUnwindSafe(work).catch_unwind().await;
            let _ =
                sender.send(outcome.unwrap_or_else(|_| internal_err!("the statement panicked")));
        });
        let (display, mut is_shown) = (self.display.bind(py), false);
        let outcome = loop {
            let waiting = &mut receiver;
            match py.detach(move || waiting.recv_timeout(command::Activity::REFRESH)) {
                Ok(outcome) => break outcome.map_err(exception),
                Err(RecvTimeoutError::Disconnected) => {
                    break Err(ExecutionError::new_err("the statement was dropped"));
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
            let status = activity.progress.describe();
            is_shown |= status.is_some();
            let shown = py.check_signals().and_then(|()| {
                status
                    .map(|text| display.call_method1("show", (text,)))
                    .transpose()
            });
            if let Err(error) = shown {
                task.abort();
                py.detach(move || drop(receiver.recv()));
                break Err(error);
            }
        };
        if is_shown {
            display.call_method0("clear")?;
        }
        for text in activity.warnings.take() {
            display.call_method1("warn", (text,))?;
        }
        outcome
    }
}
