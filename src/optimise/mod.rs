//! From a formula and statistics to a plan, with an estimate for each step. Nothing here reads a tuple.

pub mod cost;
mod decompose;
mod demand;
mod difference;
mod forecast;
mod kernel;
mod nesting;
mod order;
mod plan;
mod planner;
mod rival;
mod route;
mod shape;
#[cfg(test)]
mod tests;
mod text;

pub use demand::{BandStatistics, Demand, leads};
pub use forecast::{Forecast, Form, InputSummary, Method, Wanted};
pub use kernel::{DENSE, crowding_for_tiles, is_mostly_full, splitting_pays, tiles_pay};
pub use plan::{Action, Plan, PlanStep, Reach, Task};
pub use planner::{Planner, Progression};
pub use rival::Costs;
pub use route::lead_of;
pub use shape::{ColumnId, ColumnSummary, Shape, Statistics, Summary};
