//! Reading files into tables.
//!
//! Text comes from a `source`, is unpacked and split into `lines`, and goes through the reader of its `syntax`
//! into a `table`, which keeps each value exactly, in `chunks`. Each column then gets the type that was
//! `declared`, or the one to `infer`, and the chunks are converted one by one.

mod arrow;
mod chunks;
mod column;
mod conversion;
mod declared;
mod delimiter;
mod dialect;
mod dimacs;
mod factory;
mod fault;
mod header;
mod infer;
mod integers;
mod json;
mod lines;
mod load;
mod matrix;
mod number;
mod opening;
mod parquet;
mod peek;
mod reading;
mod refusal;
mod settings;
mod source;
mod syntax;
mod table;
mod text;
mod time;
mod triples;
mod typed;
mod unpack;

pub use factory::TableFactory;
#[cfg(feature = "cli")]
pub use source::WholeRead;
pub use source::shown;
