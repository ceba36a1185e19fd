//! Planning that Ctrl-C can interrupt.
//!
//! DataFusion plans without yielding, and a huge statement can take minutes. So a session that a
//! person waits on plans on another thread, which the statement can walk away from.

use std::sync::{Arc, LazyLock, Weak};

use datafusion::common::runtime::trace_block;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use tokio::runtime::{Builder, Handle, Runtime};

/// DataFusion recurses once for each level of a plan or an expression.
pub const STACK_BYTES: usize = 64 << 20;

/// The extension of a session that plans on another thread.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub struct Interruptible;

/// Only its blocking threads are used. In the session's own pool, planners could take all threads,
/// and then wait for one to list their files.
static PLANNERS: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_current_thread()
        .thread_stack_size(STACK_BYTES)
        .build()
});

tokio::task_local! {
    /// It lives as long as the statement waits for its plan.
    static WAITER: Weak<()>;
}

/// Runs `work`, which may go on after the statement has been dropped, and so must change nothing.
pub async fn interruptibly<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    state: &Arc<SessionState>,
    work: impl FnOnce(Arc<SessionState>) -> F,
) -> Result<T> {
    let work = work(Arc::clone(state));
    if state.config().get_extension::<Interruptible>().is_none() {
        return work.await;
    }
    let planners = PLANNERS
        .as_ref()
        .map_err(|error| exec_datafusion_err!("cannot start planning: {error}"))?;
    let waiter = Arc::new(());
    let work = WAITER.scope(Arc::downgrade(&waiter), work);
    let runtime = Handle::current();
    match planners
        .spawn_blocking(trace_block(move || runtime.block_on(work)))
        .await
    {
        Ok(planned) => planned,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(error) => Err(DataFusionError::ExecutionJoin(Box::new(error))),
    }
}

/// Fails if nothing waits for the plan in hand any more.
pub fn check_awaited() -> Result<()> {
    match WAITER.try_with(Weak::strong_count) {
        Ok(0) => exec_err!("the statement was cancelled"),
        _ => Ok(()),
    }
}

/// Optimizes `plan`, and makes a physical plan of it.
pub async fn physical_plan(
    state: &Arc<SessionState>,
    plan: LogicalPlan,
) -> Result<Arc<dyn ExecutionPlan>> {
    interruptibly(state, |state| async move {
        state.create_physical_plan(&plan).await
    })
    .await
}
