//! Work that may block.

use datafusion::common::runtime::trace_block;
use datafusion::common::{DataFusionError, Result};

/// Runs `work` where it may block, and passes on its panic. A `JoinSetTracer` sees it, as it does
/// DataFusion's own tasks.
pub async fn off_runtime<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(trace_block(work)).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(error) => Err(DataFusionError::ExecutionJoin(Box::new(error))),
    }
}
