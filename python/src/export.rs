//! Handing streams and tables to other libraries.

use std::sync::{Arc, LazyLock};

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::ffi_stream::FFI_ArrowArrayStream;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContextProvider};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use datafusion_ffi::table_provider::FFI_TableProvider;
use futures::TryStreamExt;
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::runner::{Activity, Runner};

pub fn stream(
    py: Python<'_>,
    reader: impl RecordBatchReader + Send + 'static,
) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(
        py,
        FFI_ArrowArrayStream::new(Box::new(reader)),
        c"arrow_array_stream",
    )
}

/// A running query, for a reader on any thread, with or without the GIL.
pub struct Reader {
    schema: SchemaRef,
    /// `None` after the end or an error.
    batches: Option<SendableRecordBatchStream>,
    runner: Arc<Runner>,
    activity: Arc<Activity>,
}

impl Reader {
    pub fn new(
        batches: SendableRecordBatchStream,
        runner: Arc<Runner>,
        activity: Arc<Activity>,
    ) -> Self {
        Self {
            schema: batches.schema(),
            batches: Some(batches),
            runner,
            activity,
        }
    }
}

impl Iterator for Reader {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut batches = self.batches.take()?;
        let work = async move { Ok(batches.try_next().await?.map(|batch| (batch, batches))) };
        let outcome = Python::try_attach(|py| {
            let outcome = py
                .check_signals()
                .and_then(|()| self.runner.run_as(py, &self.activity, work));
            outcome.map_err(|error| {
                // Only text crosses a stream, so the interrupt is raised anew for when Python next runs.
                let text = error.to_string();
                if error.is_instance_of::<PyKeyboardInterrupt>(py) {
                    let _ = py
                        .import("_thread")
                        .and_then(|thread| thread.call_method0("interrupt_main"));
                }
                text
            })
        });
        match outcome.unwrap_or_else(|| Err("Python is shutting down".to_owned())) {
            Ok(next) => next.map(|(batch, batches)| {
                self.batches = Some(batches);
                Ok(batch)
            }),
            // Arrow makes a C string of the message, and panics at a zero byte.
            Err(text) => Some(Err(ArrowError::ExternalError(
                text.replace('\0', "\\0").into(),
            ))),
        }
    }
}

impl RecordBatchReader for Reader {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let _entered = self.runner.runtime.enter();
        self.batches = None;
    }
}

/// Filters stay with the other library, as they may call functions that only it knows.
pub fn provider<'py>(
    py: Python<'py>,
    table: Arc<dyn TableProvider>,
    context: &SessionContext,
    runner: &Runner,
) -> PyResult<Bound<'py, PyCapsule>> {
    // The provider holds this weakly, and fails once it is gone.
    static TASKS: LazyLock<Arc<SessionContext>> = LazyLock::new(|| Arc::new(SessionContext::new()));
    let table = Arc::new(Exported {
        table,
        state: context.state(),
    });
    let tasks: Arc<dyn TaskContextProvider> = Arc::clone(&TASKS) as _;
    let provider = FFI_TableProvider::new(table, false, Some(runner.runtime.clone()), &tasks, None);
    PyCapsule::new_with_value(py, provider, c"datafusion_table_provider")
}

/// A table that is planned in its own session, whoever scans it.
#[derive(Debug)]
struct Exported {
    table: Arc<dyn TableProvider>,
    state: SessionState,
}

#[async_trait]
impl TableProvider for Exported {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.table.scan(&self.state, projection, &[], limit).await
    }
}
