//! What an operator is made of.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;

use super::query::{InputSpec, Query};
use crate::engine::Strategy;
use crate::formula::Var;
use crate::quadtree::RangeSet;
use crate::table::{QuadtreeScanExec, Scan};

/// Where an input's rows come from.
#[derive(Clone, Debug)]
pub enum Input {
    /// A quadtree table, read in place. It is no child of the operator.
    Tree(Scan),
    Plan(Arc<dyn ExecutionPlan>),
}

impl Input {
    pub fn new(plan: Arc<dyn ExecutionPlan>, spec: &InputSpec) -> Self {
        let in_place = |exec: &&QuadtreeScanExec| {
            let joinable = |key: &Option<usize>| {
                key.is_some_and(|key| exec.scan.snapshot.is_joinable_in_place(exec.scan.projection[key]))
            };
            exec.limit.is_none() && exec.task.1 == 1 && spec.keys.iter().all(joinable)
        };
        match plan.downcast_ref::<QuadtreeScanExec>().filter(in_place) {
            Some(exec) => Self::Tree(exec.scan.clone()),
            None => Self::Plan(plan),
        }
    }

    /// The scan, if the input is read in place.
    pub fn tree(&self) -> Option<&Scan> {
        if let Self::Tree(scan) = self { Some(scan) } else { None }
    }
}

/// Everything about an operator but its inputs.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Definition {
    pub query: Query,
    pub strategy: Strategy,
    /// The part of the output grid that is this process's, if the work is spread.
    pub share: Option<(Var, RangeSet)>,
    /// The most rows wanted from each partition.
    pub fetch: Option<usize>,
    pub streams: Streams,
}

/// Which partitions return rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Streams {
    All,
    First,
}

impl Definition {
    pub fn new(query: Query, strategy: Strategy) -> Self {
        Self { query, strategy, share: None, fetch: None, streams: Streams::All }
    }
}
