//! The paper's algorithms: qdags, lazy qdags, and the walk that evaluates them.

mod cube;
mod lazy;
mod position;
mod qdag;
mod tile;
mod walk;

pub use lazy::{Functor, Lqdag, MAX_AXES, negate};
pub use qdag::Qdag;
pub use walk::Walk;
