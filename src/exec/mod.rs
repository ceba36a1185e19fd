//! `QdagJoinExec`: inputs, domains, memory, streams and metrics around the engine.

mod bind;
mod domain;
mod emit;
mod memory;
mod operator;
mod query;
mod run;
#[cfg(feature = "distributed")]
mod shares;
mod sieve;
mod stream;

pub use operator::{Definition, Input, QdagJoinExec};
pub use query::{InputSpec, Output, Query};
