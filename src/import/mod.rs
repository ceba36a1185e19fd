//! Reading Parquet and delimited text into tables.
//!
//! Text comes from a `source`, and goes through `lines` (decompress, decode, split) and `opening`
//! (guess the `dialect` and the `header`) into a `table`, which keeps each value exactly. A column
//! then gets the type that was `declared`, or the one to `infer`.

mod column;
mod declared;
mod delimiter;
mod dialect;
mod factory;
mod fault;
mod header;
mod infer;
mod integers;
mod lines;
mod matrix;
mod number;
mod opening;
mod parquet;
mod reading;
mod settings;
mod source;
mod table;
mod text;
mod time;

pub use factory::TableFactory;
