//! One version of each table for a whole statement.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use parking_lot::Mutex;
use tokio::task::futures::TaskLocalFuture;

use super::memory_version::{Table, copy_of, memory_tables, with_tables_replaced};
use super::snapshot::Snapshot;
use super::state::State;

tokio::task_local! {
    /// DataFusion plans a statement within one task. A copy of the session could carry this instead,
    /// but takes a few per cent of a small query's time to make.
    static PLANNING: Arc<PinnedVersions>;
}

/// The versions that a statement reads. The first scan of a table takes its newest, and all later
/// scans get the same.
#[derive(Debug, Default)]
pub struct PinnedVersions {
    quadtrees: Mutex<Vec<(Handle, Arc<Snapshot>)>>,
    /// Each memory table, with a copy that does not change.
    copies: Mutex<Vec<(Table, Table)>>,
}

impl PinnedVersions {
    /// For a statement that must read this version of `table`.
    pub(super) fn with(table: &Arc<State>, version: Arc<Snapshot>) -> Arc<Self> {
        Arc::new(Self {
            quadtrees: Mutex::new(vec![(Handle::new(table), version)]),
            ..Self::default()
        })
    }

    /// Those of the statement that is being planned.
    pub fn current() -> Option<Arc<Self>> {
        PLANNING.try_with(Arc::clone).ok()
    }

    /// Those to plan with. A part of a statement that is planned only once it runs has them as an
    /// extension of its `session`.
    pub fn of(session: &dyn Session) -> Arc<Self> {
        let own = session.config().get_extension::<Self>();
        own.or_else(Self::current).unwrap_or_default()
    }

    /// Makes them the current ones during `planning`.
    pub fn scope<F: Future>(self: Arc<Self>, planning: F) -> TaskLocalFuture<Arc<Self>, F> {
        PLANNING.scope(self, planning)
    }

    pub(super) fn version_of(&self, table: &Arc<State>) -> Result<Arc<Snapshot>> {
        let handle = Handle::new(table);
        let mut pinned = self.quadtrees.lock();
        if let Some((_, version)) = pinned.iter().find(|(own, _)| own.is_same_table(&handle)) {
            return Ok(Arc::clone(version));
        }
        let version = table.snapshot()?;
        pinned.push((handle, Arc::clone(&version)));
        Ok(version)
    }

    /// `plan`, with the pinned copy of each memory table in its place.
    pub async fn of_memory_tables(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let tables = memory_tables(&plan)?;
        if tables.is_empty() {
            return Ok(plan);
        }
        for table in tables {
            let is_it =
                |(old, new): &(Table, Table)| Arc::ptr_eq(old, &table) || Arc::ptr_eq(new, &table);
            let is_pinned = self.copies.lock().iter().any(is_it);
            if let Some(rows) = table.downcast_ref().filter(|_| !is_pinned) {
                let copy = copy_of(rows).await?;
                self.copies.lock().push((table, copy));
            }
        }
        with_tables_replaced(plan, &self.copies.lock())
    }

    pub(super) fn all(&self) -> Vec<Arc<Snapshot>> {
        let pinned = self.quadtrees.lock();
        pinned.iter().map(|(_, own)| Arc::clone(own)).collect()
    }
}

/// A table as it was opened. A file may have been opened several times, and by several names.
#[derive(Debug)]
struct Handle {
    table: Arc<State>,
    real_path: OnceLock<Option<PathBuf>>,
}

impl Handle {
    fn new(table: &Arc<State>) -> Self {
        Self {
            table: Arc::clone(table),
            real_path: OnceLock::new(),
        }
    }

    /// That of its file, without symbolic links.
    fn real_path(&self) -> Option<&PathBuf> {
        let resolve = || self.table.path()?.canonicalize().ok();
        self.real_path.get_or_init(resolve).as_ref()
    }

    fn is_same_table(&self, other: &Self) -> bool {
        let is_same_file = || {
            self.real_path()
                .is_some_and(|own| Some(own) == other.real_path())
        };
        Arc::ptr_eq(&self.table, &other.table)
            || (self.table.columns == other.table.columns && is_same_file())
    }
}
