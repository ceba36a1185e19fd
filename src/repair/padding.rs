//! Making DataFusion forget the constants and the orders that it wrongly claims for a node's rows.
//!
//! It takes a constant to stay constant where `ROLLUP` or an outer join pads it with NULLs, and a join of
//! two sorted inputs to be sorted by both. So it splits groups, and drops an `ORDER BY`.

use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::joins::{
    HashJoinExec, NestedLoopJoinExec, PiecewiseMergeJoinExec, SortMergeJoinExec,
};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, StatisticsArgs,
};

use crate::exec::{PhysicalPlan, passes_through};

/// It must run before the rules that place sorts and repartitions.
#[derive(Debug)]
pub struct PaddingRule;

impl PhysicalOptimizerRule for PaddingRule {
    fn name(&self) -> &str {
        "qdag_padding"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: PhysicalPlan, _: &ConfigOptions) -> Result<PhysicalPlan> {
        let forget = |plan: PhysicalPlan| {
            if plan.is::<QdagPaddedExec>() && plan.children()[0].is::<QdagPaddedExec>() {
                // A subplan that was planned apart has one already.
                Ok(Transformed::yes(Arc::clone(plan.children()[0])))
            } else if pads_a_constant(&plan) || claims_both_orders(&plan)? {
                Ok(Transformed::yes(
                    Arc::new(QdagPaddedExec::new(plan)) as PhysicalPlan
                ))
            } else {
                Ok(Transformed::no(plan))
            }
        };
        Ok(plan.transform_up(forget)?.data)
    }
}

fn pads_a_constant(plan: &PhysicalPlan) -> bool {
    if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        let known = plan.equivalence_properties();
        let pads = aggregate
            .group_expr()
            .groups()
            .iter()
            .flatten()
            .any(|&null| null);
        return pads && !(known.eq_group().is_empty() && known.oeq_class().is_empty());
    }
    let padded: &[usize] = match join_type(plan) {
        Some(JoinType::Left) => &[1],
        Some(JoinType::Right) => &[0],
        Some(JoinType::Full) => &[0, 1],
        _ => &[],
    };
    // The literal of a filter stays among the constants when its column is dropped, and no NULL changes it.
    let has_constants = |side: &PhysicalPlan| {
        let constants = side.equivalence_properties().constants();
        constants
            .iter()
            .any(|own| !collect_columns(&own.expr).is_empty())
    };
    padded
        .iter()
        .any(|&side| has_constants(plan.children()[side]))
}

/// Whether DataFusion may take a join to be sorted by its streamed side, and within ties by the other.
/// But the other side's order starts again with each streamed row.
fn claims_both_orders(plan: &PhysicalPlan) -> Result<bool> {
    let Some(kind @ (JoinType::Inner | JoinType::Left | JoinType::Right)) = join_type(plan) else {
        return Ok(false);
    };
    let sides = plan.children();
    let Some(merge) = plan.downcast_ref::<SortMergeJoinExec>() else {
        return Ok(may_be_sorted(sides[0])? && may_be_sorted(sides[1])?);
    };
    // Both sides are sorted by the key. That is harmless unless a filter mixes NULLs among equal keys.
    let other = sides[usize::from(kind != JoinType::Right)];
    Ok((kind != JoinType::Inner && merge.filter().is_some()) || may_be_sorted(other)?)
}

/// The sorts that windows and merge joins need are not in the plan yet.
fn may_be_sorted(plan: &PhysicalPlan) -> Result<bool> {
    plan.exists(|node| {
        Ok(node.output_ordering().is_some()
            || node.required_input_ordering().iter().any(Option::is_some))
    })
}

fn join_type(plan: &PhysicalPlan) -> Option<JoinType> {
    None.or_else(|| Some(*plan.downcast_ref::<HashJoinExec>()?.join_type()))
        .or_else(|| Some(*plan.downcast_ref::<NestedLoopJoinExec>()?.join_type()))
        .or_else(|| Some(plan.downcast_ref::<SortMergeJoinExec>()?.join_type()))
        .or_else(|| Some(plan.downcast_ref::<PiecewiseMergeJoinExec>()?.join_type()))
}

/// Passes its input on, with no claim about constants, equal columns, order or partitioning.
#[derive(Debug)]
struct QdagPaddedExec {
    input: PhysicalPlan,
    properties: Arc<PlanProperties>,
}

impl QdagPaddedExec {
    fn new(input: PhysicalPlan) -> Self {
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            input.pipeline_behavior(),
            input.boundedness(),
        ));
        Self { input, properties }
    }
}

impl DisplayAs for QdagPaddedExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagPaddedExec")
    }
}

impl ExecutionPlan for QdagPaddedExec {
    passes_through!("QdagPaddedExec", |this: &'_ Self| -> &_ {
        &this.properties
    });

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Arc::new(Self::new(children.swap_remove(0))))
    }

    fn supports_limit_pushdown(&self) -> bool {
        true
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        FilterDescription::from_children(filters, &self.children())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.input.execute(partition, task)
    }
}
