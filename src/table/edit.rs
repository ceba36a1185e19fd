//! Running a `DELETE` or an `UPDATE`.

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, execute_stream};
use futures::TryStreamExt;

use super::arrays::starts_of;
use super::blocking::off_runtime;
use super::build::{Builder, Resources};
use super::encoding::strict_cast;
use super::memory_edit::MemoryTarget;
use super::pinned::PinnedVersions;
use super::snapshot::Layer;
use super::state::State;
use crate::planning::interruptibly;

#[derive(Clone, Debug)]
pub enum Target {
    Quadtree(Arc<State>),
    Memory(Arc<MemoryTarget>),
}

/// A statement, as a table whose scan carries it out and returns its row count.
#[derive(Clone, Debug)]
pub struct Edit {
    pub target: Target,
    /// For each row that it touches, the row's number. For an `UPDATE`, the row's new values follow.
    pub rows: Arc<LogicalPlan>,
}

#[async_trait]
impl TableProvider for Edit {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new(
            "count",
            DataType::UInt64,
            false,
        )]))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let session = session.as_any().downcast_ref::<SessionState>();
        let session = session
            .ok_or_else(|| internal_datafusion_err!("the session is not a SessionState"))?
            .clone();
        let nothing = Arc::new(Schema::empty());
        let sink = EditSink {
            edit: self.clone(),
            session: Arc::new(session),
            nothing: Arc::clone(&nothing),
        };
        Ok(Arc::new(DataSinkExec::new(
            Arc::new(EmptyExec::new(nothing)),
            Arc::new(sink),
            None,
        )))
    }
}

/// It has no input: row numbers hold for one version, so the rows are planned once the table is locked.
#[derive(Debug)]
struct EditSink {
    edit: Edit,
    session: Arc<SessionState>,
    nothing: SchemaRef,
}

impl Edit {
    fn is_update(&self) -> bool {
        self.rows.schema().fields().len() > 1
    }

    /// Deletes the rows of `batch` from `layers`, and adds what they become. Returns how many are new.
    fn apply(
        &self,
        batch: &RecordBatch,
        layers: &mut [Layer],
        added: &mut Builder,
    ) -> Result<usize> {
        let numbers = batch.column(0).as_primitive::<UInt32Type>();
        let starts = starts_of(layers.iter().map(|layer| layer.segment.summary.rows));
        // A join may find a row twice, or pad one that the table lacks.
        let delete = |number: Option<u32>| {
            number.is_some_and(|number| {
                let layer = starts.partition_point(|&start| start <= number) - 1;
                layers[layer].deleted.insert(number - starts[layer])
            })
        };
        let is_new = BooleanArray::from(numbers.iter().map(delete).collect::<Vec<_>>());
        if self.is_update() {
            let schema = &added.columns().schema.clone();
            let values = batch.columns()[1..].iter().zip(schema.fields());
            let values = values
                .map(|(array, field)| strict_cast(&filter(array, &is_new)?, field.data_type()));
            // The builder names a column that must not be NULL.
            let named = schema
                .fields()
                .iter()
                .map(|field| field.name())
                .zip(values.collect::<Result<Vec<_>>>()?);
            added.push(&RecordBatch::try_from_iter(named)?)?;
        }
        Ok(is_new.true_count())
    }
}

impl DisplayAs for EditSink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let rows = self.edit.rows.display_indent().to_string();
        let (verb, rows) = (
            if self.edit.is_update() {
                "update"
            } else {
                "delete"
            },
            rows.lines().map(str::trim),
        );
        let sink = match self.edit.target {
            Target::Quadtree(_) => "QuadtreeSink",
            Target::Memory(_) => "MemorySink",
        };
        write!(
            f,
            "{sink}({verb}=[{}])",
            rows.collect::<Vec<_>>().join("; ")
        )
    }
}

#[async_trait]
impl DataSink for EditSink {
    fn schema(&self) -> &SchemaRef {
        &self.nothing
    }

    async fn write_all(
        &self,
        _: SendableRecordBatchStream,
        task: &Arc<TaskContext>,
    ) -> Result<u64> {
        match &self.edit.target {
            Target::Quadtree(table) => self.edit_quadtree(table, task).await,
            Target::Memory(table) => table.edit(&self.edit.rows, &self.session, task).await,
        }
    }
}

impl EditSink {
    async fn edit_quadtree(&self, table: &Arc<State>, task: &Arc<TaskContext>) -> Result<u64> {
        let resources = Resources::of(task);
        let _stop = resources.stop_on_drop();
        let mut added = Builder::new(Arc::clone(&table.columns), resources);
        let mut writer = Arc::clone(table).writer().await?;
        let (version, writer) = off_runtime(move || Ok((writer.version()?, writer))).await?;
        let mut layers = version.layers.clone();
        let pinned = PinnedVersions::with(table, version);
        let query = Arc::clone(&self.edit.rows);
        let plan = interruptibly(&self.session, |session| {
            pinned.scope(async move { session.create_physical_plan(&query).await })
        })
        .await?;
        let mut rows = execute_stream(plan, Arc::clone(task))?;
        let mut count = 0;
        while let Some(batch) = rows.try_next().await? {
            count += self.edit.apply(&batch, &mut layers, &mut added)?;
        }
        drop(rows);
        if count > 0 {
            off_runtime(move || writer.stage(layers, added)).await?()?;
        }
        Ok(count as u64)
    }
}
