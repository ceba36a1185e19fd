//! The table that SQL sees.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, Result, Statistics, exec_err, not_impl_err, plan_err};
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;
use parking_lot::RwLock;

use super::builder::{Builder, choose_keys};
use super::encoding::ValueSet;
use super::reads::Reads;
use super::sink::{self, Commit, Target};
use super::snapshot::Snapshot;
use super::write::{Lock, changed_meanwhile};
use super::{QuadtreeScanExec, Scan, file, off_runtime};

/// A table stored as a compact quadtree.
///
/// Its *key* columns are the dimensions of the tree, which is their only copy. Filters on
/// them prune the tree, and joins on them read it in place. The other columns ride along
/// as payload. Rows have no order, and may repeat. A clone is another handle to the same table.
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

#[derive(Debug)]
struct State {
    schema: SchemaRef,
    key_fields: Vec<usize>,
    home: Home,
    current: RwLock<Arc<Snapshot>>,
    /// Held while a new version is made from the current one.
    writing: Arc<tokio::sync::Mutex<()>>,
}

/// Where a table's rows last.
#[derive(Debug)]
pub enum Home {
    Memory,
    File(PathBuf),
    /// Read from this location, which is never written to.
    Imported(String),
}

impl QuadtreeTable {
    /// Builds a table in memory, on all cores.
    ///
    /// In a table of up to eight columns, every column that can be a key is one, except
    /// floats. In a wider one, four are, integers first.
    pub fn from_batches(schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<Self> {
        let keys = choose_keys(&schema, None)?;
        Ok(Self::new(
            Builder::new(schema, keys).with_batches(batches)?.finish()?,
            Home::Memory,
        ))
    }

    /// As [`Self::from_batches`], with the named columns as keys.
    pub fn from_batches_with_keys(
        schema: SchemaRef,
        batches: Vec<RecordBatch>,
        keys: &[&str],
    ) -> Result<Self> {
        let keys = choose_keys(&schema, Some(keys))?;
        Ok(Self::new(
            Builder::new(schema, keys).with_batches(batches)?.finish()?,
            Home::Memory,
        ))
    }

    /// Runs `frame` and builds a table of its rows, as [`Self::from_batches`] does.
    pub async fn from_dataframe(frame: DataFrame) -> Result<Self> {
        let schema = Arc::clone(frame.schema().inner());
        let keys = choose_keys(&schema, None)?;
        let rows = Builder::new(schema, keys)
            .with_stream(frame.execute_stream().await?)
            .await?;
        Ok(Self::new(
            off_runtime(move || rows.finish()).await?,
            Home::Memory,
        ))
    }

    /// Checks a `.qdag` file and maps it into memory. Inserts are written back to it.
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        let snapshot = file::open(path.as_ref())?;
        Ok(Self::new(snapshot, Home::File(std::path::absolute(path)?)))
    }

    /// The number of rows, duplicates included.
    pub fn row_count(&self) -> usize {
        self.loaded().tree.row_count()
    }

    /// The bytes that the table takes, in memory or mapped from its file.
    pub fn memory_bytes(&self) -> usize {
        self.loaded().size_in_bytes()
    }

    pub(crate) fn new(snapshot: Snapshot, home: Home) -> Self {
        let (schema, key_fields) = (Arc::clone(&snapshot.schema), snapshot.key_fields());
        Self(Arc::new(State {
            schema,
            key_fields,
            home,
            current: RwLock::new(Arc::new(snapshot)),
            writing: Arc::default(),
        }))
    }

    /// The version that was last seen.
    pub(crate) fn loaded(&self) -> Arc<Snapshot> {
        Arc::clone(&self.0.current.read())
    }

    /// The newest version. A file is opened again if another writer has replaced it.
    pub(crate) fn snapshot(&self) -> Result<Arc<Snapshot>> {
        let loaded = self.loaded();
        match (&self.0.home, loaded.file()) {
            (Home::File(path), Some(version)) if version.is_replaced(path) => self.reopen(path),
            _ => Ok(loaded),
        }
    }

    fn reopen(&self, path: &std::path::Path) -> Result<Arc<Snapshot>> {
        let snapshot = Arc::new(file::open(path)?);
        if snapshot.schema != self.0.schema || snapshot.key_fields() != self.0.key_fields {
            return exec_err!(
                "{} now has other columns or keys; create the table again",
                path.display()
            );
        }
        *self.0.current.write() = Arc::clone(&snapshot);
        Ok(snapshot)
    }

    /// The key column that a filter tests, and the values that pass.
    fn prunable(&self, filter: &Expr) -> Option<(usize, ValueSet)> {
        let filter = unnormalize_col(filter.clone());
        let (column, set) = ValueSet::of(&filter, true, &DFSchema::try_from(self.schema()).ok()?)?;
        let field = self.0.schema.index_of(&column.name).ok()?;
        self.0.key_fields.contains(&field).then_some((field, set))
    }
}

#[async_trait]
impl TableProvider for QuadtreeTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        self.snapshot().ok().map(|snapshot| snapshot.statistics())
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
        const ROWS_PER_PARTITION: usize = 1 << 14;
        let (snapshot, all) = (self.snapshot()?, || {
            (0..self.0.schema.fields().len()).collect()
        });
        let scan = |projection, filters, limit: Option<usize>| {
            let rows = snapshot.tree.row_count().min(limit.unwrap_or(usize::MAX));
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
            state.create_physical_expr(predicate, &DFSchema::try_from(self.schema())?)?;
        let filter = FilterExecBuilder::new(predicate, scan(all(), pruning, None)?)
            .apply_projection(projection.cloned())?;
        Ok(Arc::new(filter.with_fetch(limit).build()?))
    }

    async fn insert_into(
        &self,
        _: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if let Home::Imported(location) = &self.0.home {
            return plan_err!(
                "this table was read from '{location}', which is never written to. For a writable table, run \
                 COPY <table> TO 'name.qdag' STORED AS QUADTREE, then \
                 CREATE EXTERNAL TABLE <name> STORED AS QUADTREE LOCATION 'name.qdag'"
            );
        }
        if operation == InsertOp::Replace {
            return not_impl_err!(
                "a quadtree table has no unique key to replace rows by; use INSERT INTO or INSERT OVERWRITE"
            );
        }
        let change = match operation {
            InsertOp::Overwrite => {
                let read = Reads::of(&input)?.versions_of(&self.loaded());
                Change::Overwrite { read }
            }
            _ => Change::Append,
        };
        Ok(sink::plan(
            input,
            self.schema(),
            self.0.key_fields.clone(),
            Arc::new(Insert {
                table: self.clone(),
                change,
            }),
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
        "{statement} is refused on quadtree tables, because DataFusion does not pass every WHERE clause to a table, \
         and rows would be lost. Use INSERT OVERWRITE <table> SELECT ... with the rows to keep"
    )
}

/// An INSERT into a table.
#[derive(Debug)]
struct Insert {
    table: QuadtreeTable,
    change: Change,
}

#[derive(Debug)]
enum Change {
    Append,
    /// The rows were computed from these versions of the table, so they may replace no other.
    Overwrite {
        read: Vec<Arc<Snapshot>>,
    },
}

impl Target for Insert {
    fn describe(&self) -> String {
        format!(
            "overwrite={}",
            matches!(self.change, Change::Overwrite { .. })
        )
    }

    fn stage(&self, mut rows: Builder) -> Result<Commit> {
        let table = self.table.clone();
        let writing = Arc::clone(&table.0.writing).blocking_lock_owned();
        let lock = if let Home::File(path) = &table.0.home {
            Some(Lock::acquire(path)?)
        } else {
            None
        };
        match (&self.change, &lock) {
            (Change::Append, _) => {
                // Another writer's version is told from ours by a checksum; do not rest rows on that.
                let current = lock
                    .as_ref()
                    .map_or_else(|| Ok(table.loaded()), |lock| table.reopen(lock.path()))?;
                rows = rows.with_batches(QuadtreeScanExec::read_all(current)?)?;
            }
            (Change::Overwrite { read }, Some(lock)) => {
                lock.require(read.iter().filter_map(|read| read.file()))?
            }
            (Change::Overwrite { read }, None) => {
                if read.iter().any(|read| !Arc::ptr_eq(read, &table.loaded())) {
                    return Err(changed_meanwhile("the table"));
                }
            }
        }
        let built = Snapshot {
            place: table.loaded().place.clone(),
            ..rows.finish()?
        };
        let staged = lock.map(|lock| lock.stage(&built)).transpose()?;
        let snapshot = staged.as_ref().map_or(Ok(built), |staged| staged.open())?;
        Ok(Box::new(move || {
            staged.map_or(Ok(()), |staged| staged.commit())?;
            *table.0.current.write() = Arc::new(snapshot);
            drop(writing);
            Ok(())
        }))
    }
}
