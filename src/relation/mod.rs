//! Decoded tuples, the sorted indexes over them, and the one cache of those.

mod annotated;
mod cache;
mod collector;
mod evaluator;
mod frame;
mod index;
mod moments;
mod number;
mod positions;
mod range_folds;
mod rows;
mod sort;
mod trie;

pub use annotated::BandKeys;
pub use annotated::{Annotated, Held};
pub use cache::IndexCache;
pub use collector::Collector;
pub use evaluator::{Evaluator, Expressions, Vector};
pub use frame::{FRAME_ROWS, Frame, Slot};
pub use index::{Ascending, Index, NULL_KEY, Sorting};
pub use moments::Moments;
pub use number::{Number, Numbers, Semiring, float_rank, take_front};
pub use positions::{gather, gathered, positions_where};
pub use rows::{CHUNK_ROWS, Chunk, Rows, Selection, saturating_sum};
pub use sort::{Payload, counting_sort, sorted_positions};
pub use trie::Trie;
