//! What a running query is given: memory, threads, a stop signal and counters.

mod context;
#[allow(unsafe_code)]
mod helpers;
mod pool;

pub use context::{Context, Counters, Halt, Lease, MemoryPool, Outcome, StopOnDrop};
pub use pool::within_threads;
