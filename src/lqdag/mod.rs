//! Formulas over quadtrees, and their evaluation.
//!
//! A formula is a [`Block`]. The [`Engine`] cuts its output grid into cells that fit in
//! memory, drops those that an input rules out, and finishes each by the paper's walk
//! (`walk`) or by the row kernel (`load`).

mod cells;
mod engine;
mod formula;
mod lazy;
mod load;
mod qdag;
mod renumber;
#[cfg(feature = "distributed")]
mod shares;
mod source;
#[cfg(test)]
mod tests;
mod tile;
mod walk;

pub use cells::Cell;
pub use engine::{Engine, Listing, Producer, Strategy};
pub use formula::{Atom, Block, Clause, Relation};
pub use source::{ABSENT, Mapping, Source, TreeSource};
