//! The physical rule: fitting the plan around the operator.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};

use crate::exec::{PhysicalPlan, QdagJoinExec, QdagRetainExec, restartable};

/// Removes a round-robin repartition of an operator that returns one batch's worth of rows
/// at most. DataFusion adds it unless the number of rows is known exactly. It divides no
/// work, and waking its threads takes a fifth of a small query's time.
///
/// Also puts in the nodes that a nested-loop join and a recursive query need above an operator.
#[derive(Debug)]
pub struct GatherRule;

impl PhysicalOptimizerRule for GatherRule {
    fn name(&self) -> &str {
        "qdag_gather"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: PhysicalPlan, config: &ConfigOptions) -> Result<PhysicalPlan> {
        let batch_size = config.execution.batch_size.get();
        let remove = |plan: PhysicalPlan| {
            let has_operator =
                |plan: &PhysicalPlan| plan.exists(|node| Ok(node.is::<QdagJoinExec>()));
            if plan.is::<NestedLoopJoinExec>() && has_operator(plan.children()[0])? {
                let mut is_left = true;
                return plan.map_children(|side| {
                    Ok(match std::mem::take(&mut is_left) {
                        true => Transformed::yes(restartable(side)),
                        false => Transformed::no(side),
                    })
                });
            }
            if plan.is::<RecursiveQueryExec>() && has_operator(plan.children()[1])? {
                return Ok(Transformed::yes(
                    Arc::new(QdagRetainExec { input: plan }) as PhysicalPlan
                ));
            }
            let is_needless = |exec: &&RepartitionExec| {
                matches!(exec.partitioning(), Partitioning::RoundRobinBatch(_))
                    && exec.input().output_partitioning().partition_count() == 1
                    && most_rows(exec.input()).is_some_and(|rows| rows <= batch_size)
            };
            let input = plan
                .downcast_ref()
                .filter(is_needless)
                .map(|exec| Arc::clone(exec.input()));
            Ok(input.map_or_else(|| Transformed::no(plan), Transformed::yes))
        };
        Ok(plan.transform_up(remove)?.data)
    }
}

/// The most rows of each partition of the operator whose rows `plan` passes on.
fn most_rows(plan: &PhysicalPlan) -> Option<usize> {
    if plan.is::<ProjectionExec>() || plan.is::<CoalescePartitionsExec>() {
        return most_rows(plan.children()[0]);
    }
    let operator = plan.downcast_ref::<QdagJoinExec>()?;
    let is_scalar = operator.definition.query.is_scalar();
    is_scalar.then_some(1).or(operator.fetch())
}
