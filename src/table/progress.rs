//! Counts for a progress display.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Counts the work of loading and building quadtree tables, for a progress display.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::prelude::SessionConfig;
/// use datafusion_qdag::LoadProgress;
///
/// let progress = Arc::new(LoadProgress::default());
/// let config = SessionConfig::new().with_extension(Arc::clone(&progress));
/// assert_eq!(progress.rows_read(), 0);
/// ```
#[derive(Debug, Default)]
pub struct LoadProgress {
    read: AtomicU64,
    built: AtomicU64,
}

impl LoadProgress {
    /// The rows that `CREATE EXTERNAL TABLE ... STORED AS QUADTREE` has read so far, in all loads of the session.
    pub fn rows_read(&self) -> u64 {
        self.read.load(Relaxed)
    }

    /// The rows that loads, `COPY` and changes have handled so far, once for each pass over them.
    pub fn build_steps(&self) -> u64 {
        self.built.load(Relaxed)
    }

    pub(crate) fn add_read(&self, rows: usize) {
        self.read.fetch_add(rows as u64, Relaxed);
    }

    pub(crate) fn add_built(&self, rows: usize) {
        self.built.fetch_add(rows as u64, Relaxed);
    }
}
