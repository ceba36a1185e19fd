//! The kernels that finish a cell of the output grid.
//!
//! - The row kernel works on decoded tuples ([`Rows`]). It splits a [`Problem`] into
//!   cores joined by a tree (`decompose`), sorts each core's relations into tries, and
//!   binds one variable at a time (`search`).
//! - The tile kernel ([`Cube`]) evaluates a formula on 8x8x8 points at once.
//!
//! Values are dense 32-bit codes. Weights are multiplicities, and saturate at `u64::MAX`.

mod bitset;
mod condition;
mod context;
mod decode;
mod decompose;
mod difference;
#[allow(unsafe_code)]
mod helpers;
mod marks;
mod problem;
mod rows;
mod search;
#[allow(unsafe_code)]
mod simd;
mod tile;
mod trie;
mod unary;
mod vars;

pub use bitset::BitSet;
pub use condition::Condition;
pub use context::{Context, Counters, Halt, Lease, MemoryPool, Outcome};
pub use decode::decode;
pub use decompose::Solver;
pub use problem::{Factor, Problem};
pub use rows::{CHUNK_ROWS, Chunk, Collector, Filter, Rows};
pub use search::{Plan, Progress, Search};
pub use simd::{Simd, SimdLevel};
pub use tile::Cube;
pub use vars::{MAX_VARS, Var, VarSet};
