//! `QdagJoinExec`: inputs, domains, memory, streams and metrics around the engine.

mod barrier;
mod bind;
mod codes;
mod complete;
mod definition;
mod describe;
mod domain;
mod emit;
mod execution;
mod expression;
mod fallback;
mod fetch;
mod foreign;
mod input;
mod memory;
mod operator;
mod passing;
mod prune;
mod query;
mod read;
pub mod recursion;
mod restart;
mod retain;
mod sequence;
#[cfg(feature = "distributed")]
mod shares;
mod sieve;
pub mod statistics;
mod stream;
#[cfg(feature = "distributed")]
mod wire;
mod with;

pub use barrier::QdagBarrierExec;
pub use definition::{Definition, Input, Rationale};
pub use fallback::{Judge, QdagFallbackExec, StockPlan, Trigger};
pub use operator::QdagJoinExec;
pub(crate) use passing::passes_through;
pub use passing::{PhysicalPlan, with_extension, with_schema};
pub use query::{Best, Expression, InputSpec, OrderKey, Output, Pruning, Query};
pub use restart::{restartable, with_safe_nested_loops};
pub use retain::QdagRetainExec;
pub use sequence::in_turns;
pub use with::{QdagWithExec, QdagWithScanExec};
