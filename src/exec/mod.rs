//! `QdagJoinExec`: inputs, domains, memory, streams and metrics around the engine.

mod barrier;
mod bind;
mod codes;
mod complete;
mod definition;
mod domain;
mod emit;
mod execution;
mod expression;
mod fallback;
mod fetch;
mod forecast;
mod input;
mod memory;
mod operator;
mod passing;
mod prune;
mod query;
mod read;
mod restart;
mod retain;
mod sequence;
#[cfg(feature = "distributed")]
mod shares;
mod sieve;
mod stream;
#[cfg(feature = "distributed")]
mod wire;
mod with;

pub use barrier::QdagBarrierExec;
pub use definition::{Definition, Input};
pub use fallback::{QdagFallbackExec, StockPlan};
pub use operator::QdagJoinExec;
pub use passing::PhysicalPlan;
pub(crate) use passing::passes_through;
pub use query::{Best, Expression, InputSpec, OrderKey, Output, Pruning, Query};
pub use restart::{restartable, with_safe_nested_loops};
pub use retain::QdagRetainExec;
pub use sequence::in_turns;
pub use with::{QdagWithExec, QdagWithScanExec};
