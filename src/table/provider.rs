//! The table that SQL sees.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, Result, Statistics, not_impl_err};
use datafusion::dataframe::DataFrame;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::filter::FilterExecBuilder;

use super::blocking::off_runtime;
use super::build::{Builder, Resources};
use super::columns::Columns;
use super::encoding::{KeyKind, ValueSet, is_exact_key};
use super::insert::Insert;
use super::pinned::PinnedVersions;
use super::reads::Reads;
use super::scan::{Scan, numbered_schema};
use super::scan_exec::QuadtreeScanExec;
use super::sink;
use super::snapshot::Snapshot;
use super::state::{Home, State};

/// A table stored as a compact quadtree.
///
/// Its *key* columns are the dimensions of the tree, which is their only copy. Filters on
/// them prune the tree, and joins on them read it in place. The other columns are
/// *attributes*, packed beside it. Rows have no order, and may repeat. A clone is another
/// handle to the same table.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::arrow::array::{ArrayRef, RecordBatch, create_array};
/// use datafusion::prelude::SessionContext;
/// use datafusion_qdag::QuadtreeTable;
///
/// let edges = RecordBatch::try_from_iter([
///     ("src", create_array!(Int64, [1, 2, 1]) as ArrayRef),
///     ("dst", create_array!(Int64, [2, 3, 3])),
/// ])?;
/// let table = QuadtreeTable::from_batches(edges.schema(), vec![edges])?;
/// assert_eq!(table.row_count(), 3);
/// SessionContext::new().register_table("e", Arc::new(table))?;
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
#[derive(Clone, Debug)]
pub struct QuadtreeTable(Arc<State>);

impl QuadtreeTable {
    /// Builds a table in memory, on all cores.
    ///
    /// In a table of up to four columns, every column that can be a key is one, except
    /// floats. In a wider one, the first two columns of integers or text are.
    pub fn from_batches(schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<Self> {
        Self::in_memory(Columns::new(schema, None)?, batches)
    }

    /// As [`Self::from_batches`], with the named columns as keys.
    pub fn from_batches_with_keys(
        schema: SchemaRef,
        batches: Vec<RecordBatch>,
        keys: &[&str],
    ) -> Result<Self> {
        Self::in_memory(Columns::new(schema, Some(keys))?, batches)
    }

    fn in_memory(columns: Columns, batches: Vec<RecordBatch>) -> Result<Self> {
        let rows = Builder::new(Arc::new(columns), Resources::default()).with_batches(batches)?;
        Ok(Self::new(Snapshot::of(rows.finish()?), Home::Memory))
    }

    /// Runs `frame` and builds a table of its rows, as [`Self::from_batches`] does. The build stays
    /// within the memory limit of the frame's session.
    pub async fn from_dataframe(frame: DataFrame) -> Result<Self> {
        Self::of_frame(
            Columns::new(Arc::clone(frame.schema().inner()), None)?,
            frame,
        )
        .await
    }

    /// As [`Self::from_dataframe`], with the named columns as keys.
    pub async fn from_dataframe_with_keys(frame: DataFrame, keys: &[&str]) -> Result<Self> {
        Self::of_frame(
            Columns::new(Arc::clone(frame.schema().inner()), Some(keys))?,
            frame,
        )
        .await
    }

    async fn of_frame(columns: Columns, frame: DataFrame) -> Result<Self> {
        let task = frame.task_ctx();
        Self::of_stream(columns, frame.execute_stream().await?, &task).await
    }

    pub(crate) async fn of_plan(
        plan: Arc<dyn ExecutionPlan>,
        task: Arc<TaskContext>,
    ) -> Result<Self> {
        let columns = Columns::new(plan.schema(), None)?;
        Self::of_stream(columns, execute_stream(plan, Arc::clone(&task))?, &task).await
    }

    async fn of_stream(
        columns: Columns,
        batches: SendableRecordBatchStream,
        task: &TaskContext,
    ) -> Result<Self> {
        let resources = Resources::of(task);
        let _stop = resources.stop_on_drop();
        let rows = Builder::new(Arc::new(columns), resources)
            .with_stream(batches)
            .await?;
        Ok(Self::new(
            Snapshot::of(off_runtime(move || rows.finish()).await?),
            Home::Memory,
        ))
    }

    /// Maps a `.qdag` file into memory. Each part of it is checked when it is first used.
    /// Changes are written back to it.
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        Ok(Self(Arc::new(State::open(path.as_ref())?)))
    }

    /// The number of rows, duplicates included.
    pub fn row_count(&self) -> usize {
        self.loaded().row_count()
    }

    /// The bytes that the table takes, in memory or mapped from its file.
    pub fn memory_bytes(&self) -> usize {
        self.loaded().size_in_bytes()
    }

    pub(crate) fn new(snapshot: Snapshot, home: Home) -> Self {
        Self(Arc::new(State::new(snapshot, home)))
    }

    pub(super) fn state(&self) -> &Arc<State> {
        &self.0
    }

    /// The version that was last seen.
    pub(crate) fn loaded(&self) -> Arc<Snapshot> {
        self.0.loaded()
    }

    /// The version of the statement that is being planned, or else the newest.
    pub(crate) fn snapshot(&self) -> Result<Arc<Snapshot>> {
        match PinnedVersions::current() {
            Some(pinned) => pinned.version_of(&self.0),
            None => self.0.snapshot(),
        }
    }

    /// The column that a filter tests and the values that pass, if a scan can test them without decoding them.
    fn prunable(&self, filter: &Expr) -> Option<(usize, ValueSet)> {
        let (columns, filter) = (&self.0.columns, unnormalize_col(filter.clone()));
        let (column, set) = ValueSet::of(&filter, true, &DFSchema::try_from(self.schema()).ok()?)?;
        let field = columns.schema.index_of(&column.name).ok()?;
        let data_type = columns.data_type(field);
        let is_packed = is_exact_key(data_type) && KeyKind::of(data_type) == Some(KeyKind::Word);
        (is_packed || columns.dim_of(field).is_some()).then_some((field, set))
    }

    /// A scan of the table with the columns of `schema`, which may end with the row number.
    fn plan_scan(
        &self,
        schema: SchemaRef,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        const ROWS_PER_PARTITION: usize = 1 << 14;
        let (snapshot, all) = (self.snapshot()?, || (0..schema.fields().len()).collect());
        let scan = |projection, filters, limit: Option<usize>| {
            let rows = snapshot.row_count().min(limit.unwrap_or(usize::MAX));
            let partitions =
                (rows / ROWS_PER_PARTITION).clamp(1, state.config().target_partitions());
            let scan = Scan {
                snapshot: Arc::clone(&snapshot),
                projection,
                filters,
            };
            QuadtreeScanExec::try_new(scan, limit, partitions, (0, 1)).map(Arc::new)
        };
        // DataFusion may simplify a filter after it was accepted, into a form that cannot prune.
        let (mut pruning, mut others) = (Vec::new(), Vec::new());
        for filter in filters.iter().filter(|filter| **filter != lit(true)) {
            match self.prunable(filter) {
                Some(set) => pruning.push(set),
                None => others.push(unnormalize_col(filter.clone())),
            }
        }
        let Some(predicate) = conjunction(others) else {
            return Ok(scan(
                projection.cloned().unwrap_or_else(all),
                pruning,
                limit,
            )?);
        };
        let predicate =
            state.create_physical_expr(predicate, &DFSchema::try_from(Arc::clone(&schema))?)?;
        let filter = FilterExecBuilder::new(predicate, scan(all(), pruning, None)?)
            .apply_projection(projection.cloned())?;
        Ok(Arc::new(filter.with_fetch(limit).build()?))
    }
}

#[async_trait]
impl TableProvider for QuadtreeTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0.columns.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Reads and checks all of a file.
    fn statistics(&self) -> Option<Statistics> {
        let snapshot = self
            .snapshot()
            .ok()
            .filter(|snapshot| snapshot.check().is_ok())?;
        Some(snapshot.statistics(0..snapshot.columns.len()))
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        Ok(filters
            .iter()
            .map(|filter| self.prunable(filter).map_or(Unsupported, |_| Exact))
            .collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.plan_scan(self.schema(), state, projection, filters, limit)
    }

    async fn insert_into(
        &self,
        _: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.check_writable()?;
        let table = Arc::clone(&self.0);
        let insert = match operation {
            InsertOp::Append => Insert::Append(table),
            InsertOp::Overwrite => {
                Insert::Overwrite(table, Reads::of(&input)?.versions_of(&self.loaded()))
            }
            InsertOp::Replace => {
                return not_impl_err!(
                    "a quadtree table has no unique key to replace rows by; use INSERT INTO or INSERT OVERWRITE"
                );
            }
        };
        Ok(sink::plan(
            input,
            Arc::clone(&self.0.columns),
            Arc::new(insert),
        ))
    }

    async fn delete_from(&self, _: &dyn Session, _: Vec<Expr>) -> Result<Arc<dyn ExecutionPlan>> {
        refuse("DELETE")
    }

    async fn update(
        &self,
        _: &dyn Session,
        _: Vec<(String, Expr)>,
        _: Vec<Expr>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        refuse("UPDATE")
    }
}

fn refuse(statement: &str) -> Result<Arc<dyn ExecutionPlan>> {
    not_impl_err!(
        "{statement} on a quadtree table needs a session that was built with with_qdag(). By itself, DataFusion does \
         not pass every WHERE clause to a table, and rows would be lost"
    )
}

/// A table with the number of each row as its last column.
#[derive(Debug)]
pub struct NumberedTable(pub QuadtreeTable);

#[async_trait]
impl TableProvider for NumberedTable {
    fn schema(&self) -> SchemaRef {
        numbered_schema(&self.0.schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.0.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0
            .plan_scan(self.schema(), state, projection, filters, limit)
    }
}
