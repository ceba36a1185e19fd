//! What a build may use: memory from DataFusion's pool, and files from its disk manager.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::common::Result;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion::execution::{DiskManager, TaskContext};

use crate::runtime::{Halt, StopOnDrop, within_threads};
use crate::table::progress::LoadProgress;
use crate::table::spool::Spool;

/// The default has no limit, and never spills.
#[derive(Clone, Debug, Default)]
pub struct Resources {
    limit: Option<Arc<Limit>>,
    /// Absent if there are no temporary files.
    disk: Option<Arc<DiskManager>>,
    /// Absent for all cores.
    threads: Option<usize>,
    cancelled: Arc<AtomicBool>,
    progress: Arc<LoadProgress>,
}

#[derive(Debug)]
struct Limit {
    pool: Arc<dyn MemoryPool>,
    reservation: MemoryReservation,
}

impl Resources {
    /// Without a memory limit, or without temporary files, a build is done in memory.
    pub fn of(task: &TaskContext) -> Self {
        let (pool, disk) = (
            Arc::clone(task.memory_pool()),
            Arc::clone(&task.runtime_env().disk_manager),
        );
        let can_spill =
            matches!(pool.memory_limit(), MemoryLimit::Finite(_)) && disk.tmp_files_enabled();
        let limit = || {
            let reservation = MemoryConsumer::new("QuadtreeBuilder")
                .with_can_spill(true)
                .register(&pool);
            Arc::new(Limit { pool, reservation })
        };
        Self {
            limit: can_spill.then(limit),
            disk: Some(disk).filter(|disk| disk.tmp_files_enabled()),
            threads: Some(task.session_config().target_partitions().max(1)),
            cancelled: Arc::default(),
            progress: task.session_config().get_extension().unwrap_or_default(),
        }
    }

    /// Runs `work`, whose parallel parts then keep to the session's threads.
    pub fn on_own_threads<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        within_threads(self.threads.unwrap_or(usize::MAX), work)
    }

    pub fn can_spill(&self) -> bool {
        self.limit.is_some()
    }

    pub fn stop_on_drop(&self) -> StopOnDrop {
        StopOnDrop::new(&self.cancelled)
    }

    /// Notes that `rows` have been handled, and fails if the build has been cancelled.
    pub fn proceed(&self, rows: usize) -> Result<()> {
        self.progress.add_built(rows);
        if self.cancelled.load(Relaxed) {
            Err(Halt::Cancelled.into())
        } else {
            Ok(())
        }
    }

    /// Tries to have `bytes` reserved in all. It leaves half of the memory to the plan that supplies the rows.
    pub(super) fn try_hold(&self, bytes: usize) -> bool {
        self.limit.as_ref().is_none_or(|limit| {
            bytes <= limit.available() / 2 && limit.reservation.try_resize(bytes).is_ok()
        })
    }

    /// Reserves most of the memory that is left, and returns the bytes to work with.
    pub(super) fn claim(&self) -> usize {
        /// A build takes this much even if the pool does not have it.
        const LEAST: usize = 1 << 18;
        self.limit.as_ref().map_or(usize::MAX, |limit| {
            let mut halved = std::iter::successors(Some(limit.available() / 5 * 3), |bytes| {
                (*bytes > 0).then_some(bytes / 2)
            });
            halved
                .find(|&bytes| limit.reservation.try_resize(bytes).is_ok())
                .unwrap_or(0)
                .max(LEAST)
        })
    }

    /// The bytes of the rows that are copied, written or read at a time.
    pub fn block_bytes(&self) -> usize {
        const LEAST: usize = 1 << 18;
        const MOST: usize = 1 << 26;
        match self.limit.as_ref().map(|limit| limit.pool.memory_limit()) {
            Some(MemoryLimit::Finite(bytes)) => (bytes / 32).clamp(LEAST, MOST),
            _ => MOST,
        }
    }

    pub fn spool(&self) -> Spool {
        Spool::new(self.disk.clone().filter(|_| self.can_spill()))
    }

    /// One that moves to a file also without a memory limit.
    pub fn spool_on_disk(&self) -> Spool {
        Spool::new(self.disk.clone())
    }

    /// Notes that `rows` have been read from a file, and fails if the build has been cancelled.
    pub fn proceed_reading(&self, rows: usize) -> Result<()> {
        self.progress.add_read(rows);
        self.proceed(0)
    }
}

impl Limit {
    /// The memory that nobody else has.
    fn available(&self) -> usize {
        let MemoryLimit::Finite(limit) = self.pool.memory_limit() else {
            return usize::MAX;
        };
        (limit + self.reservation.size()).saturating_sub(self.pool.reserved())
    }
}
