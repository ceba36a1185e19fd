//! The paper's algorithms: qdags, lazy qdags, and the walk that evaluates them.
//!
//! The walk differs from the paper's in width alone. A step fixes three bits of three axes,
//! so the values of a cell's children are a cube of 512 bits, and every procedure takes a
//! batch of cells. To read beside the paper: `qdag`, `functor`, `value` and `walk`.

mod cells;
mod compare;
mod descent;
mod face;
mod functor;
mod gather;
mod lazy;
mod qdag;
mod sample;
mod silhouette;
mod sink;
mod value;
mod walk;
mod words;

pub use descent::{DIGIT_BITS, Descent};
pub use functor::{Functor, negate};
pub use gather::QdagSource;
pub use lazy::{Lqdag, MAX_AXES, Operand, Yield};
pub use silhouette::Silhouette;
pub use sink::{Completion, Count, List, Shadows};
pub use walk::{Walk, Walks};
