//! Joins that carry attributes: rows pass in frames through lookups and predicates into aggregates.
//!
//! ```text
//! source ──frame──> visit ──frame──> visit ──frame──> aggregator, or the listing
//!   a search of the keys,    finds a table's rows for each tuple, by key and band,
//!   or one table's rows      then applies the filters whose columns are there
//! ```
//!
//! A new kind of condition is a [`Filter`](filter::Filter). A new kind of aggregate is an
//! [`Accumulator`](accumulator::Accumulator).

mod accumulator;
mod aggregator;
mod band;
mod build;
mod cursor;
mod distinct;
mod fallible;
mod filter;
mod lookup;
mod measure;
mod numbering;
mod probe;

pub use accumulator::Tap;
pub use aggregator::{Aggregator, GroupSpec, Groups};
pub use band::Bands;
pub use build::{Assembly, BoundLookup, Feed, Start};
pub use cursor::{Pipeline, PipelineCursor};
pub use filter::CodeTest;
pub use measure::Measures;
