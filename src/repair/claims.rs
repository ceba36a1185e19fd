//! Making DataFusion forget the constants and the orders that it wrongly claims for a node's rows.
//!
//! It takes a constant to stay constant where `ROLLUP` or an outer join pads it with NULLs. And it takes a
//! join to be sorted by its streamed side and within ties by the other, whose order in fact starts again
//! with each streamed row. So it splits groups, and drops an `ORDER BY`.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::joins::{
    HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec, SymmetricHashJoinExec,
};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, StatisticsArgs,
};

use crate::exec::{PhysicalPlan, passes_through};

/// It must run once joins have their sides, and before sorts and repartitions are placed.
#[derive(Debug)]
pub struct ClaimsRule;

impl PhysicalOptimizerRule for ClaimsRule {
    fn name(&self) -> &str {
        "qdag_claims"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: PhysicalPlan, _: &ConfigOptions) -> Result<PhysicalPlan> {
        let repair = |plan| forget_below(plan)?.transform_data(forget_above);
        Ok(plan.transform_up(repair)?.data)
    }
}

/// Hides from a join what its sides claim and its rows do not keep.
fn forget_below(plan: PhysicalPlan) -> Result<Transformed<PhysicalPlan>> {
    // By side: whether it is padded, and whether a hash join appends its order to the other's.
    let (padded, appended) = match join_type(&plan) {
        Some(JoinType::Inner) => ([false, false], [true, false]),
        Some(JoinType::Left) => ([false, true], [false, false]),
        Some(JoinType::Right) => ([true, false], [true, false]),
        Some(JoinType::Full) => ([true, true], [false, false]),
        _ => return Ok(Transformed::no(plan)),
    };
    let is_hash_join = plan.is::<HashJoinExec>();
    let mut side = 0;
    plan.map_children(|input| {
        let (is_padded, is_appended) = (padded[side], is_hash_join && appended[side]);
        side += 1;
        let kept = if is_appended && may_be_sorted(&input) {
            Kept::Nothing
        } else if is_padded && claims_a_value(&input) {
            Kept::Order
        } else {
            return Ok(Transformed::no(input));
        };
        QdagForgetExec::over(input, kept).map(Transformed::yes)
    })
}

/// The rest are claims that a node comes to make once its inputs are sorted as it needs them.
fn forget_above(plan: PhysicalPlan) -> Result<Transformed<PhysicalPlan>> {
    let pads = |aggregate: &AggregateExec| {
        let sets = aggregate.group_expr().groups();
        sets.iter().flatten().any(|&is_null| is_null)
    };
    let kept = if let Some(join) = plan.downcast_ref::<SortMergeJoinExec>() {
        let left = join.left().schema().fields().len();
        match join.join_type() {
            JoinType::Inner | JoinType::Left => Kept::OrderOf(0..left),
            JoinType::Right => Kept::OrderOf(left..plan.schema().fields().len()),
            _ => return Ok(Transformed::no(plan)),
        }
    } else if plan.downcast_ref().is_some_and(pads) {
        Kept::Nothing
    } else if kept_by(&plan).is_some_and(|own| kept_by(plan.children()[0]) == Some(own)) {
        // A subplan that was planned apart has one already.
        return Ok(Transformed::yes(Arc::clone(plan.children()[0])));
    } else {
        return Ok(Transformed::no(plan));
    };
    QdagForgetExec::over(plan, kept).map(Transformed::yes)
}

/// Whether a column is known to be constant, or equal to an expression, which NULLs need not make NULL.
fn claims_a_value(plan: &PhysicalPlan) -> bool {
    let known = plan.equivalence_properties();
    // The literal of a filter stays among the constants when its column is dropped, and no NULL changes it.
    let reads_a_column = |expr: &Arc<dyn PhysicalExpr>| !collect_columns(expr).is_empty();
    let mut equals = known.eq_group().iter().flat_map(|class| class.iter());
    equals.any(|expr| !expr.is::<Column>() && reads_a_column(expr))
        || (known.constants().iter()).any(|own| reads_a_column(&own.expr))
}

/// The sorts that windows, aggregates and merge joins need are not in the plan yet.
#[recursive::recursive]
fn may_be_sorted(plan: &PhysicalPlan) -> bool {
    kept_by(plan) != Some(&Kept::Nothing)
        && (plan.output_ordering().is_some()
            || plan.required_input_ordering().iter().any(Option::is_some)
            || plan.children().into_iter().any(may_be_sorted))
}

fn join_type(plan: &PhysicalPlan) -> Option<JoinType> {
    None.or_else(|| Some(*plan.downcast_ref::<HashJoinExec>()?.join_type()))
        .or_else(|| Some(*plan.downcast_ref::<NestedLoopJoinExec>()?.join_type()))
        .or_else(|| Some(plan.downcast_ref::<SortMergeJoinExec>()?.join_type()))
        .or_else(|| Some(*plan.downcast_ref::<SymmetricHashJoinExec>()?.join_type()))
}

/// Which of a node's claims are passed on.
#[derive(Clone, Debug, PartialEq)]
enum Kept {
    Nothing,
    /// Its order and its partitioning.
    Order,
    /// All, but an order only as far as it reads these columns.
    OrderOf(Range<usize>),
}

fn kept_by(plan: &PhysicalPlan) -> Option<&Kept> {
    Some(&plan.downcast_ref::<QdagForgetExec>()?.kept)
}

/// Passes its input on with fewer claims. No sort is pushed through it, to rely on the others.
#[derive(Debug)]
struct QdagForgetExec {
    input: PhysicalPlan,
    kept: Kept,
    properties: Arc<PlanProperties>,
}

impl QdagForgetExec {
    fn over(input: PhysicalPlan, kept: Kept) -> Result<PhysicalPlan> {
        let claimed = input.equivalence_properties();
        let mut known = EquivalenceProperties::new(input.schema());
        let mut partitioning = input.output_partitioning().clone();
        match &kept {
            Kept::Nothing => {
                partitioning = Partitioning::UnknownPartitioning(partitioning.partition_count());
            }
            Kept::Order => known.add_orderings(claimed.oeq_class().iter().cloned()),
            Kept::OrderOf(columns) => {
                let holds = |key: &&PhysicalSortExpr| {
                    let read = collect_columns(&key.expr);
                    read.iter().all(|own| columns.contains(&own.index()))
                };
                known.add_equivalence_group(claimed.eq_group().clone())?;
                let orders = claimed.oeq_class().iter();
                known.add_orderings(orders.map(|order| order.iter().take_while(holds).cloned()));
            }
        }
        let (emission, boundedness) = (input.pipeline_behavior(), input.boundedness());
        let properties = PlanProperties::new(known, partitioning, emission, boundedness);
        Ok(Arc::new(Self {
            input,
            kept,
            properties: Arc::new(properties),
        }))
    }
}

impl DisplayAs for QdagForgetExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for QdagForgetExec {
    passes_through!("QdagForgetExec", |this: &'_ Self| -> &_ {
        &this.properties
    });

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Self::over(children.swap_remove(0), self.kept.clone())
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
