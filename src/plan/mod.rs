//! From logical plans to formulas: recognise a subplan, decide whether it gains, replace it.

mod choice;
mod draft;
mod early;
mod finish;
mod gather;
mod joins;
mod leaves;
mod node;
mod planner;
mod predicates;
mod readiness;
mod recognise;
mod rule;

pub use gather::GatherRule;
pub use planner::{QdagPlanner, query_planner};
pub use rule::{QdagRule, install_rules};
