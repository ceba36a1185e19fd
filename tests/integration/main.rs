//! All integration tests, in one binary: linking DataFusion is slow.

mod aggregates;
mod algebra;
mod analyses;
mod answers;
mod builds;
mod changes;
mod choice;
#[cfg(all(feature = "cli", feature = "distributed"))]
mod cluster;
#[cfg(feature = "cli")]
mod command;
mod contracts;
#[cfg(feature = "cli")]
mod conveniences;
mod damage;
mod dictionaries;
mod encoding;
#[cfg(all(unix, feature = "cli", feature = "distributed"))]
mod failover;
mod formats;
mod graphs;
mod import;
mod memory;
mod operator;
mod places;
mod planning;
mod questions;
mod random;
mod recursion;
mod repairs;
mod spellings;
mod sql_files;
mod storage;
mod support;
mod tables;
mod upstream;
mod walk;
mod writes;
