//! Making DataFusion forget what it knows of columns that are then padded with NULLs.
//!
//! It takes a constant to stay constant through `ROLLUP` and outer joins. So it splits the groups of
//! the one, and drops an `ORDER BY` above the other.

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
            } else if has_false_properties(&plan) {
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

fn has_false_properties(plan: &PhysicalPlan) -> bool {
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
