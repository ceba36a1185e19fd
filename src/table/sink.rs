//! The sink behind COPY and INSERT.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};

use super::build::{Builder, Resources};
use super::columns::Columns;

/// Where rows are written.
#[async_trait]
pub trait Target: fmt::Debug + Send + Sync {
    /// For EXPLAIN.
    fn describe(&self) -> String;

    /// The rows become visible in the poll in which this returns, so a cancelled write changes nothing.
    async fn write(&self, rows: Builder) -> Result<()>;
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
        let count = rows.rows() as u64;
        self.target.write(rows).await?;
        Ok(count)
    }
}
