//! Keeping physical planning short for a query that reads only an operator's first rows.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{FetchType, Limit, LogicalPlan, SkipType};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;

use super::node::{QdagJoin, extension, node_of};
use crate::exec::{PhysicalPlan, QdagJoinExec};

/// Tells an operator of the LIMIT above it. If it then needs one partition only, DataFusion adds
/// no nodes to limit and merge several, each of which all its physical rules would have to visit.
pub fn note_limit(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if let LogicalPlan::Limit(limit) = &plan
        && let Some(join) = node_of::<QdagJoin>(&limit.input)
        && let Ok(SkipType::Literal(skip)) = limit.get_skip_type()
        && let Ok(FetchType::Literal(Some(fetch))) = limit.get_fetch_type()
    {
        let input = Arc::new(extension(QdagJoin {
            wanted: Some(skip.saturating_add(fetch)),
            ..join.clone()
        }));
        return Ok(Transformed::yes(LogicalPlan::Limit(Limit {
            input,
            ..limit.clone()
        })));
    }
    Ok(Transformed::no(plan))
}

/// Has DataFusion's rule that places repartitions know when it has only one batch to place.
pub fn install_one_batch_rule(rules: &mut [Arc<dyn PhysicalOptimizerRule + Send + Sync>]) {
    for rule in rules {
        if (&**rule as &dyn Any).is::<EnsureRequirements>() {
            *rule = Arc::new(OneBatchRule(EnsureRequirements::new()));
        }
    }
}

/// DataFusion takes a LIMIT for an estimate, and would spread its one batch over partitions unless it is
/// told to trust estimates.
#[derive(Debug)]
struct OneBatchRule(EnsureRequirements);

impl PhysicalOptimizerRule for OneBatchRule {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(&self, plan: PhysicalPlan, config: &ConfigOptions) -> Result<PhysicalPlan> {
        let mut config = Cow::Borrowed(config);
        if is_one_batch(&plan, config.execution.batch_size.get()) {
            let options = &mut config.to_mut().execution;
            options.use_row_number_estimates_to_optimize_partitioning = true;
        }
        self.0.optimize(plan, &config)
    }
}

/// Whether all that `plan` does is to project and aggregate one batch from an operator over scans.
#[recursive::recursive]
fn is_one_batch(plan: &PhysicalPlan, batch_size: usize) -> bool {
    let [input] = plan.children()[..] else {
        return false;
    };
    let passes = plan.is::<AggregateExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<OutputRequirementExec>()
        || plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>();
    let is_scan = |scan: &&PhysicalPlan| scan.children().is_empty();
    if passes && input.is::<QdagJoinExec>() {
        plan.fetch().is_some_and(|rows| rows <= batch_size) && input.children().iter().all(is_scan)
    } else {
        passes && is_one_batch(input, batch_size)
    }
}
