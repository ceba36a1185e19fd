//! From logical plans to formulas: recognise a subplan, decide whether it gains, replace it.

mod aggregate;
mod bands;
mod calls;
mod carriers;
mod catalog;
mod choice;
mod distances;
mod draft;
mod early;
mod estimate;
mod exists;
mod finish;
mod float_bits;
mod gather;
mod group_keys;
mod joins;
mod late;
mod leaves;
mod limit;
mod measures;
mod merging;
mod node;
mod numbering;
mod planner;
mod polynomial;
mod predicates;
mod pruning;
mod readiness;
mod recognise;
mod replacement;
mod rule;
mod wish;
mod with;

pub use gather::GatherRule;
pub use planner::{QdagPlanner, query_planner};
pub use rule::{QdagRule, install_rules};
