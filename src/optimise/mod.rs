//! From a formula and statistics to a plan, with an estimate for each step. Nothing here reads a tuple.

mod decompose;
mod difference;
mod forecast;
mod kernel;
mod nesting;
mod order;
mod plan;
mod planner;
mod route;
mod shape;
#[cfg(test)]
mod tests;
mod text;

pub use decompose::smallest_part;
pub use forecast::{Forecast, InputSummary, Method};
pub use kernel::{DENSE, crowding_for_tiles, is_mostly_full, splitting_pays, tiles_pay};
pub use plan::{Action, Plan, Reach, Task};
pub use planner::{Planner, Progression};
pub use route::{Route, Router};
pub use shape::{ColumnId, ColumnSummary, Shape, Statistics, Summary};
