//! The physical rule: where the operator's rows should come in one stream.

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

use crate::exec::{QdagJoinExec, QdagRetainExec};

type Plan = Arc<dyn ExecutionPlan>;

/// Removes a round-robin repartition of an operator that returns one batch's worth of rows
/// at most. DataFusion adds it unless the number of rows is known exactly. It divides no
/// work, and waking its threads takes a fifth of a small query's time.
///
/// Also keeps the operators on the left of a nested-loop join to one stream. Short of memory,
/// that join starts them again at once, and a partition cannot tell which start it belongs to.
/// And it gives a recursive query a place to keep what its steps share.
#[derive(Debug)]
pub struct GatherRule;

impl PhysicalOptimizerRule for GatherRule {
    fn name(&self) -> &str {
        "qdag_gather"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let batch_size = config.execution.batch_size.get();
        let remove = |plan: Plan| {
            if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
                let mut sides = [Some(in_one_stream(Arc::clone(join.left()))?), None].into_iter();
                return plan.map_children(|side| Ok(sides.next().flatten().unwrap_or_else(|| Transformed::no(side))));
            }
            let has_operator = |plan: &Plan| plan.exists(|node| Ok(node.is::<QdagJoinExec>()));
            if plan.is::<RecursiveQueryExec>() && has_operator(plan.children()[1])? {
                return Ok(Transformed::yes(Arc::new(QdagRetainExec { input: plan }) as Plan));
            }
            let is_needless = |exec: &&RepartitionExec| {
                matches!(exec.partitioning(), Partitioning::RoundRobinBatch(_))
                    && exec.input().output_partitioning().partition_count() == 1
                    && operator_fetch(exec.input()).is_some_and(|rows| rows <= batch_size)
            };
            let input = plan.downcast_ref().filter(is_needless).map(|exec| Arc::clone(exec.input()));
            Ok(input.map_or_else(|| Transformed::no(plan), Transformed::yes))
        };
        Ok(plan.transform_up(remove)?.data)
    }
}

fn in_one_stream(plan: Plan) -> Result<Transformed<Plan>> {
    plan.transform_up(|plan| {
        let alone = plan.downcast_ref().map(|join: &QdagJoinExec| Arc::new(join.in_one_stream()) as Plan);
        Ok(alone.map_or_else(|| Transformed::no(plan), Transformed::yes))
    })
}

/// The most rows wanted from each partition of the operator whose rows `plan` passes on.
fn operator_fetch(plan: &Plan) -> Option<usize> {
    if plan.is::<ProjectionExec>() || plan.is::<CoalescePartitionsExec>() {
        return operator_fetch(plan.children()[0]);
    }
    plan.downcast_ref::<QdagJoinExec>()?.fetch()
}
