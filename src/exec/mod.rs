//! `QdagJoinExec`: inputs, domains, memory, streams and metrics around the engine.

mod bind;
mod definition;
mod domain;
mod emit;
mod execution;
mod forecast;
mod memory;
mod operator;
mod query;
#[cfg(feature = "distributed")]
mod shares;
mod sieve;
mod stream;

pub use definition::{Definition, Input};
pub use operator::QdagJoinExec;
pub use query::{InputSpec, Output, Query};
