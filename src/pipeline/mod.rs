//! Joins that carry attributes: rows pass in frames through lookups and predicates into aggregates.
//!
//! ```text
//! source ──frame──> visit ──frame──> visit ──frame──> aggregator, or the listing
//!   a search of the keys,    finds a table's rows for each tuple, by key and band,
//!   or one table's rows      then applies the filters whose columns are there
//! ```
//!
//! A new kind of condition is a [`Filter`](filter::Filter).

mod band;
mod bar;
mod best;
mod boxes;
mod build;
mod cursor;
mod fallible;
mod filter;
mod lookup;
mod probe;
mod ranges;

pub use band::Bands;
pub use build::{Assembly, BoundLookup, Feed, Start};
pub use cursor::{Pipeline, PipelineCursor};
pub use filter::CodeTest;
