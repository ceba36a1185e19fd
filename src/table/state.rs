//! A table's present version, and how a writer makes the next.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{Result, exec_err, plan_err};
use parking_lot::RwLock;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::build::{Builder, Sparse};
use super::columns::Columns;
use super::file::{Contents, Lock, OpenFile, Staged, changed_meanwhile};
use super::reader::read_layer;
use super::snapshot::{Layer, Snapshot};
use crate::quadtree::MAX_ROWS;

/// Where a table's rows last.
#[derive(Debug)]
pub enum Home {
    Memory,
    File(PathBuf),
    /// Read from this location, which is never written to.
    Imported(String),
}

#[derive(Debug)]
pub struct State {
    pub columns: Arc<Columns>,
    home: Home,
    /// The version that was last seen, and its file.
    current: RwLock<(Arc<Snapshot>, Option<Arc<OpenFile>>)>,
    writing: Arc<Mutex<()>>,
}

impl State {
    pub fn new(snapshot: Snapshot, home: Home) -> Self {
        Self {
            columns: Arc::clone(&snapshot.columns),
            home,
            current: RwLock::new((Arc::new(snapshot), None)),
            writing: Arc::default(),
        }
    }

    pub fn open(path: &Path) -> Result<Self> {
        let file = OpenFile::open(path, None)?;
        Ok(Self {
            columns: Arc::clone(&file.snapshot.columns),
            home: Home::File(std::path::absolute(path)?),
            current: RwLock::new((Arc::clone(&file.snapshot), Some(Arc::new(file)))),
            writing: Arc::default(),
        })
    }

    /// That of its file.
    pub fn path(&self) -> Option<&Path> {
        match &self.home {
            Home::File(path) => Some(path),
            Home::Memory | Home::Imported(_) => None,
        }
    }

    /// The version that was last seen.
    pub fn loaded(&self) -> Arc<Snapshot> {
        Arc::clone(&self.current.read().0)
    }

    /// The newest version. A file is opened again if another writer has changed it.
    pub fn snapshot(&self) -> Result<Arc<Snapshot>> {
        let loaded = self.loaded();
        match (&self.home, loaded.file()) {
            (Home::File(path), Some(version)) if version.is_replaced(path) => Ok(Arc::clone(
                &self
                    .reopen(path, |earlier| OpenFile::open(path, earlier))?
                    .snapshot,
            )),
            _ => Ok(loaded),
        }
    }

    fn reopen(
        &self,
        path: &Path,
        open: impl FnOnce(Option<&OpenFile>) -> Result<OpenFile>,
    ) -> Result<Arc<OpenFile>> {
        let earlier = self.current.read().1.clone();
        let file = Arc::new(open(earlier.as_deref())?);
        if file.snapshot.columns != self.columns {
            return exec_err!(
                "{} now has other columns or keys; create the table again",
                path.display()
            );
        }
        *self.current.write() = (Arc::clone(&file.snapshot), Some(Arc::clone(&file)));
        Ok(file)
    }

    pub fn check_writable(&self) -> Result<()> {
        let Home::Imported(location) = &self.home else {
            return Ok(());
        };
        plan_err!(
            "this table was read from '{location}', which is never written to. For a writable table, run \
             COPY <table> TO 'name.qdag' STORED AS QUADTREE, then \
             CREATE EXTERNAL TABLE <name> STORED AS QUADTREE LOCATION 'name.qdag'"
        )
    }

    /// Waits until no other thread or process writes to the table.
    pub async fn writer(self: Arc<Self>) -> Result<Writer> {
        let _writing = Arc::clone(&self.writing).lock_owned().await;
        let lock = match self.path() {
            Some(path) => Some(Lock::acquire(path).await?),
            None => None,
        };
        Ok(Writer {
            table: self,
            lock,
            present: None,
            _writing,
        })
    }
}

/// The short last step of a write. Dropping it instead leaves everything as it was.
///
/// Blocking work outlives a cancelled statement. So it only stages, and the statement itself
/// commits, in the same poll in which it returns.
pub type Commit = Box<dyn FnOnce() -> Result<()> + Send>;

/// While it lasts, the table does not change.
pub struct Writer {
    table: Arc<State>,
    lock: Option<Lock>,
    present: Option<Arc<OpenFile>>,
    _writing: OwnedMutexGuard<()>,
}

impl Writer {
    /// The version that this writer changes.
    pub fn version(&mut self) -> Result<Arc<Snapshot>> {
        let Some(lock) = &self.lock else {
            return Ok(self.table.loaded());
        };
        // Another writer's version is told from ours by a checksum; do not rest rows on that.
        let path = lock.path();
        let file = self
            .table
            .reopen(path, |earlier| OpenFile::open(path, earlier))?;
        // It was opened by its name, so it might not be the locked file.
        lock.require_in_place()?;
        Ok(Arc::clone(&self.present.insert(file).snapshot))
    }

    /// Fails unless the table is still each of the versions that were `read`.
    pub fn require(&self, read: &[Arc<Snapshot>]) -> Result<()> {
        match &self.lock {
            Some(lock) => lock.require(read.iter().filter_map(|read| read.file())),
            None if read
                .iter()
                .all(|read| Arc::ptr_eq(read, &self.table.loaded())) =>
            {
                Ok(())
            }
            None => Err(changed_meanwhile("the table")),
        }
    }

    /// Prepares a version of `layers` and the rows `added`. There are no layers, or they are those
    /// of [`Self::version`] with more rows deleted.
    pub fn stage(self, layers: Vec<Layer>, added: Builder) -> Result<Commit> {
        let (
            Self {
                table,
                lock,
                present,
                _writing,
            },
            contents,
        ) = (self, merged(layers, added)?);
        let Some(lock) = lock else {
            let (adds, Contents { mut kept, added }) = (contents.adds_a_layer(), contents);
            kept.extend(adds.then(|| added.finish()).transpose()?.map(Layer::new));
            let snapshot = Arc::new(Snapshot::new(kept, table.loaded().place.clone()));
            return Ok(Box::new(move || {
                *table.current.write() = (snapshot, None);
                drop(_writing);
                Ok(())
            }));
        };
        let path = lock.path().to_owned();
        let staged = Staged::next_version(lock, present.as_deref(), contents)?;
        Ok(Box::new(move || {
            let committed = staged.commit()?;
            // The statement has taken effect. If the file does not open now, the next query says why.
            let _ = table.reopen(&path, |earlier| committed.open(earlier));
            drop(_writing);
            Ok(())
        }))
    }
}

/// Moves into `added` the rows of the layers that are not much larger than all after them, or that
/// have lost many rows. So a row is rebuilt a logarithmic number of times, and the layers stay few.
fn merged(mut layers: Vec<Layer>, mut added: Builder) -> Result<Contents> {
    const FACTOR: usize = 4;
    let numbers = layers
        .iter()
        .map(|layer| layer.segment.summary.rows)
        .sum::<usize>()
        + added.rows();
    let is_worn = |layer: &Layer| {
        numbers > MAX_ROWS || layer.deleted.len() * FACTOR > layer.segment.summary.rows
    };
    let (mut kept, mut later) = (layers.len(), added.rows());
    for (index, layer) in layers.iter().enumerate().rev() {
        kept = if is_worn(layer) || later * FACTOR >= layer.row_count() {
            index
        } else {
            kept
        };
        later += layer.row_count();
    }
    for layer in layers.split_off(kept) {
        read_layer(layer)?.try_for_each(|batch| added.push(&batch?))?;
    }
    // A later layer's keys are united with those of the first, so they must not be sparse spans.
    let sparse = if layers.is_empty() {
        Sparse::AsSpaceAllows
    } else {
        Sparse::AlwaysDense
    };
    Ok(Contents {
        kept: layers,
        added: added.with_sparse(sparse),
    })
}
