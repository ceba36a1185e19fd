//! Quadtree tables.
//!
//! A `snapshot` is a few `segment`s less their deleted rows. A segment is a tree of the keys
//! (`encoding`) with its `attribute`s. It is made by `build`, `stored` in a `file`, and read by a
//! `scan`. A table's `state` is changed by an `insert` or an `edit`, and the `provider` is its face.

pub mod arrays;
mod attribute;
mod blocking;
mod build;
mod columns;
mod common;
mod copy;
mod edit;
mod edit_rule;
pub mod encoding;
mod expansion;
mod fields;
pub mod file;
mod insert;
mod ipc;
mod ipc_check;
mod listing;
mod mapping;
mod memory_edit;
mod memory_version;
mod options;
mod part;
mod pinned;
mod profile;
mod progress;
mod provider;
mod reader;
mod reads;
mod scan;
mod scan_exec;
mod segment;
mod sink;
mod snapshot;
mod spool;
mod state;
mod statistics;
mod stored;
mod version;

pub use blocking::off_runtime;
pub use build::{Batch, Builder, Resources, Shelf, Sparse};
pub use columns::{Columns, MAX_KEYS};
pub use copy::CopyFormat;
pub use edit_rule::{EditRule, is_edited_by_query};
pub use expansion::{Expansion, rows_per_batch};
pub use ipc_check::Checker;
pub use listing::ListTables;
pub use options::Options;
pub use part::file_error;
pub use pinned::PinnedVersions;
pub use progress::LoadProgress;
pub use provider::QuadtreeTable;
pub use reads::Reads;
pub use scan::{LayerScan, Scan};
pub use scan_exec::QuadtreeScanExec;
pub use snapshot::Snapshot;
pub use spool::{Spool, SpoolReader};
pub use state::Home;
#[cfg(feature = "distributed")]
pub use version::FileVersion;
pub use version::MAGIC;
