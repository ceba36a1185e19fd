//! The sink behind COPY and INSERT.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};

use super::blocking::off_runtime;
use super::build::{Builder, Resources};
use super::columns::Columns;

/// The short last step of a write. Dropping it instead leaves everything as it was.
pub type Commit = Box<dyn FnOnce() -> Result<()> + Send>;

/// Where rows are written.
pub trait Target: fmt::Debug + Send + Sync {
    /// For EXPLAIN.
    fn describe(&self) -> String;

    /// Does all of a write that takes time, and changes nothing that a reader can see.
    fn stage(&self, rows: Builder) -> Result<Commit>;
}

/// A plan that writes all rows of `input`, or none.
pub fn plan(
    input: Arc<dyn ExecutionPlan>,
    columns: Arc<Columns>,
    target: Arc<dyn Target>,
) -> Arc<dyn ExecutionPlan> {
    Arc::new(DataSinkExec::new(
        input,
        Arc::new(QuadtreeSink { columns, target }),
        None,
    ))
}

#[derive(Debug)]
struct QuadtreeSink {
    columns: Arc<Columns>,
    target: Arc<dyn Target>,
}

impl DisplayAs for QuadtreeSink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "QuadtreeSink({})", self.target.describe())
    }
}

#[async_trait]
impl DataSink for QuadtreeSink {
    fn schema(&self) -> &SchemaRef {
        &self.columns.schema
    }

    async fn write_all(
        &self,
        data: SendableRecordBatchStream,
        task: &Arc<TaskContext>,
    ) -> Result<u64> {
        let resources = Resources::of(task);
        let _stop = resources.stop_on_drop();
        let rows = Builder::new(Arc::clone(&self.columns), resources)
            .with_stream(data)
            .await?;
        let (count, target) = (rows.rows() as u64, Arc::clone(&self.target));
        // Blocking work outlives a cancelled statement. So it only stages, and the statement itself
        // commits, in the same poll in which it returns.
        let commit = off_runtime(move || target.stage(rows)).await?;
        commit()?;
        Ok(count)
    }
}
