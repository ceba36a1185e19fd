//! What an operator is made of.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use datafusion::common::{Result, internal_err};
use datafusion::physical_plan::ExecutionPlan;

use super::query::Query;
use crate::engine::Strategy;
use crate::formula::Var;
use crate::optimise::{Forecast, InputSummary};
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
    /// The input of `query` with this `index`.
    pub fn new(plan: Arc<dyn ExecutionPlan>, query: &Query, index: usize) -> Self {
        Self::in_place_if(plan, |scan| is_read_in_place(scan, query, index))
    }

    /// It is read in place if it is a whole scan that `suits`.
    pub fn in_place_if(plan: Arc<dyn ExecutionPlan>, suits: impl FnOnce(&Scan) -> bool) -> Self {
        let in_place = |exec: &&QuadtreeScanExec| {
            exec.limit.is_none() && exec.task.1 == 1 && suits(&exec.scan)
        };
        match plan.downcast_ref::<QuadtreeScanExec>().filter(in_place) {
            Some(exec) => Self::Tree(exec.scan.clone()),
            None => Self::Plan(plan),
        }
    }

    pub fn plan(&self) -> Option<&Arc<dyn ExecutionPlan>> {
        if let Self::Plan(plan) = self {
            Some(plan)
        } else {
            None
        }
    }

    /// `inputs`, with `plans` in the place of their own.
    pub fn with_plans(inputs: &[Self], plans: Vec<Arc<dyn ExecutionPlan>>) -> Result<Vec<Self>> {
        let own = inputs.iter().filter_map(Self::plan).count();
        if plans.len() != own {
            return internal_err!("an operator has {own} children, not {}", plans.len());
        }
        let mut inputs = inputs.to_vec();
        let places = inputs.iter_mut().filter(|input| input.plan().is_some());
        places
            .zip(plans)
            .for_each(|(input, plan)| *input = Self::Plan(plan));
        Ok(inputs)
    }

    /// The scan, if the input is read in place.
    pub fn tree(&self) -> Option<&Scan> {
        if let Self::Tree(scan) = self {
            Some(scan)
        } else {
            None
        }
    }
}

/// Whether a query can take all that it reads of an input straight from a quadtree.
pub fn is_read_in_place(scan: &Scan, query: &Query, index: usize) -> bool {
    let Scan {
        snapshot,
        projection,
        ..
    } = scan;
    let is_there = |(position, key): (usize, &Option<usize>)| {
        key.is_none_or(|key| {
            snapshot.is_joinable_in_place(projection[key])
                || (snapshot.is_exact_dim(projection[key]) && query.is_carried(index, position))
        })
    };
    query.inputs[index].keys.iter().enumerate().all(is_there)
        && query
            .payload_of(index)
            .all(|column| snapshot.columns.dim_of(projection[column]).is_none())
}

/// Everything about an operator but its inputs.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Definition {
    /// The same for all copies that DataFusion makes of one operator.
    pub id: u64,
    pub query: Query,
    pub strategy: Strategy,
    /// The part of the output grid that is this process's, if the work is spread.
    pub share: Option<(Var, RangeSet)>,
    /// The most rows wanted from each partition.
    pub fetch: Option<usize>,
    #[cfg_attr(feature = "distributed", serde(skip))]
    pub rationale: Rationale,
}

/// Why an operator was chosen. It has no part in the answer, so all are equal.
#[derive(Clone, Debug, Default)]
pub struct Rationale {
    pub reason: Option<&'static str>,
    /// What was estimated of its inputs, if anything.
    pub inputs: Vec<InputSummary>,
    /// The plan for those, once it has been costed.
    pub forecast: Arc<OnceLock<Forecast>>,
}

impl PartialEq for Rationale {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Rationale {}

impl std::hash::Hash for Rationale {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
}

impl Definition {
    pub fn new(query: Query, strategy: Strategy) -> Self {
        static OPERATORS: AtomicU64 = AtomicU64::new(0);
        Self {
            id: OPERATORS.fetch_add(1, Relaxed),
            query,
            strategy,
            share: None,
            fetch: None,
            rationale: Rationale::default(),
        }
    }
}
