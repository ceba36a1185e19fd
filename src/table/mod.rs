//! Quadtree tables: column encodings, the table provider, the file format and writes.

mod builder;
mod copy;
pub mod encoding;
pub mod file;
mod ipc;
mod ipc_check;
mod listing;
mod options;
mod profile;
mod provider;
mod reads;
mod scan;
mod sink;
mod snapshot;
mod version;
mod write;

pub use builder::Builder;
pub use copy::CopyFormat;
pub use listing::ListTables;
pub use options::Options;
pub use provider::{Home, QuadtreeTable};
pub use reads::Reads;
pub use scan::{Expansion, QuadtreeScanExec, Scan, rows_per_batch};
pub use snapshot::{MAX_KEYS, Snapshot};
pub use version::MAGIC;
pub use write::Staged;

#[cfg(feature = "distributed")]
pub use {file::file_error, file::open as open_file, version::FileVersion};

use datafusion::common::{DataFusionError, Result};

/// Runs `work` where it may block, and passes on its panic.
pub async fn off_runtime<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(error) => Err(DataFusionError::ExecutionJoin(Box::new(error))),
    }
}
