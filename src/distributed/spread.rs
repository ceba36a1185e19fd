//! Making a stage of each join, recursion or scan of `.qdag` files.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion_distributed::{
    DistributedConfig, DistributedExec, DistributedLeafExec, NetworkBoundaryExt,
    NetworkCoalesceExec,
};

use super::codec::can_carry;
use super::stage::{QdagTaskExec, Reporter, SumCountsExec};
use crate::exec::recursion::QdagRecursionExec;
use crate::exec::{PhysicalPlan, QdagJoinExec};
use crate::table::QuadtreeScanExec;

#[derive(Debug)]
pub struct SpreadRule {
    pub workers: usize,
}

impl PhysicalOptimizerRule for SpreadRule {
    fn name(&self) -> &str {
        "qdag_spread"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: PhysicalPlan, config: &ConfigOptions) -> Result<PhysicalPlan> {
        if plan.is::<AnalyzeExec>() {
            return Ok(plan
                .map_children(|input| self.optimize(input, config).map(Transformed::yes))?
                .data);
        }
        // A stage of one task would be run here, so a lone worker gets two.
        let tasks = match DistributedConfig::from_config_options(config)?.max_tasks_per_stage {
            0 => self.workers.max(2),
            tasks => tasks,
        };
        if plan.exists(|plan| Ok(plan.boundedness().is_unbounded()))? {
            return Ok(plan);
        }
        let spread = spread(plan, tasks, false)?;
        let is_scattered =
            spread.transformed && spread.data.output_partitioning().partition_count() > 1;
        Ok(if is_scattered {
            Arc::new(CoalescePartitionsExec::new(spread.data))
        } else {
            spread.data
        })
    }
}

/// A stage runs once. So nothing is spread in a recursive query, nor on the left of a nested-loop
/// join, which runs again if it is short of memory.
#[recursive::recursive]
fn spread(
    plan: PhysicalPlan,
    tasks: usize,
    may_be_cut_short: bool,
) -> Result<Transformed<PhysicalPlan>> {
    if plan.is_network_boundary() || plan.is::<DistributedExec>() || plan.is::<RecursiveQueryExec>()
    {
        return Ok(Transformed::no(plan));
    }
    let may_be_cut_short = plan.pipeline_behavior() != EmissionType::Final
        && (may_be_cut_short || plan.fetch().is_some());
    let Some(stage) = divide(&plan, tasks)? else {
        let mut is_run_again = plan.is::<NestedLoopJoinExec>();
        return plan.map_children(|child| match std::mem::take(&mut is_run_again) {
            true => Ok(Transformed::no(child)),
            false => spread(child, tasks, may_be_cut_short),
        });
    };
    let stage = QdagTaskExec::new(stage, Reporter::default()).cut_short(may_be_cut_short);
    let gathered = NetworkCoalesceExec::try_new(Arc::new(stage), tasks, 1)?;
    let gathered: PhysicalPlan = Arc::new(CoalescePartitionsExec::new(Arc::new(gathered)));
    Ok(Transformed::yes(if is_whole_count(&plan) {
        Arc::new(SumCountsExec { input: gathered })
    } else {
        gathered
    }))
}

/// `plan` with a variant of its leaf for each task, if it is a join or scan of files under
/// any nodes that work row by row.
fn divide(plan: &PhysicalPlan, tasks: usize) -> Result<Option<PhysicalPlan>> {
    let leaf = |variants: Vec<PhysicalPlan>| {
        Ok(Arc::new(DistributedLeafExec::try_new(Arc::clone(plan), variants)?) as PhysicalPlan)
    };
    if let Some(join) = plan.downcast_ref::<QdagJoinExec>() {
        let in_files = join.inputs.iter().all(|input| {
            input
                .tree()
                .is_some_and(|scan| scan.snapshot.file().is_some())
        });
        let parts = if in_files && can_carry(plan) {
            join.divide(tasks)?
        } else {
            None
        };
        return parts
            .map(|parts| {
                leaf(
                    parts
                        .into_iter()
                        .map(|part| Arc::new(part) as PhysicalPlan)
                        .collect(),
                )
            })
            .transpose();
    }
    if let Some(recursion) = plan.downcast_ref::<QdagRecursionExec>() {
        // A goal only saves work, and its input, the last, is no file.
        let inputs = &recursion.inputs
            [..recursion.inputs.len() - usize::from(recursion.program.goal.is_some())];
        let part = |task| {
            let program = Arc::new(recursion.program.share(task as u32, tasks as u32)?);
            Some(Arc::new(QdagRecursionExec::with_inputs(
                program,
                inputs.to_vec(),
                plan.schema(),
            )) as PhysicalPlan)
        };
        let parts: Option<Vec<PhysicalPlan>> = (0..tasks).map(part).collect();
        return parts
            .filter(|parts| can_carry(&parts[0]))
            .map(leaf)
            .transpose();
    }
    if let Some(exec) = plan.downcast_ref::<QuadtreeScanExec>().filter(|exec| {
        exec.scan.snapshot.file().is_some() && exec.limit.is_none() && can_carry(plan)
    }) {
        let partitions = plan.output_partitioning().partition_count();
        let part = |task| {
            Ok(Arc::new(QuadtreeScanExec::try_new(
                exec.scan.clone(),
                None,
                partitions,
                (task, tasks),
            )?) as PhysicalPlan)
        };
        return leaf((0..tasks).map(part).collect::<Result<_>>()?).map(Some);
    }
    let is_divisible = can_run_on_parts(plan)? && !is_whole_count(plan.children()[0]);
    let input = if is_divisible {
        divide(plan.children()[0], tasks)?
    } else {
        None
    };
    input
        .map(|input| {
            Ok(Arc::clone(plan)
                .map_children(|_| Ok(Transformed::yes(Arc::clone(&input))))?
                .data)
        })
        .transpose()
}

/// Whether a node gives the same result on parts of its input, and needs no function that
/// a worker could lack or define otherwise.
fn can_run_on_parts(plan: &PhysicalPlan) -> Result<bool> {
    /// A worker decodes messages that nest 100 deep, and each level of an expression takes up to three.
    const DEEPEST: usize = 24;
    const AGGREGATES: [&str; 5] = ["count", "sum", "min", "max", "avg"];
    let is_partial = |aggregate: &AggregateExec| {
        *aggregate.mode() == AggregateMode::Partial
            && aggregate
                .aggr_expr()
                .iter()
                .all(|call| AGGREGATES.contains(&call.fun().name()))
    };
    let is_row_wise = plan.is::<ProjectionExec>()
        || plan.is::<FilterExec>()
        || plan.downcast_ref().is_some_and(is_partial);
    let is_local = |expr: &Arc<dyn PhysicalExpr>| {
        let is_call = expr.is::<ScalarFunctionExpr>() || expr.is::<ScalarSubqueryExpr>();
        // It would arrive as a wider float.
        let is_half = expr
            .downcast_ref()
            .is_some_and(|own: &Literal| matches!(own.value(), ScalarValue::Float16(_)));
        Ok(is_call || is_half || expr.snapshot_generation() != 0 || expr.is_volatile_node())
    };
    let mut is_portable = is_row_wise && plan.fetch().is_none();
    plan.apply_expressions(&mut |expr| {
        is_portable &= depth(expr) <= DEEPEST && !expr.exists(is_local)?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(is_portable)
}

fn depth(expr: &Arc<dyn PhysicalExpr>) -> usize {
    1 + expr.children().into_iter().map(depth).max().unwrap_or(0)
}

/// Whether it is one count, whose parts must be added up before anything reads it.
fn is_whole_count(plan: &PhysicalPlan) -> bool {
    plan.downcast_ref::<QdagJoinExec>()
        .is_some_and(|join| join.definition.query.is_scalar())
}
