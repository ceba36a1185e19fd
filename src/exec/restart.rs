//! Making DataFusion's nested-loop join right when it runs short of memory.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
};

use super::passing::{PhysicalPlan, passes_through};

/// `plan`, which has been optimized, with nested-loop joins that can spill. Each partition of one that
/// has spilled decides by itself which left rows have a match, so a join that asks that gets only one.
pub fn with_safe_nested_loops(plan: PhysicalPlan) -> Result<PhysicalPlan> {
    let repair = |plan: PhysicalPlan| {
        let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() else {
            return Ok(Transformed::no(plan));
        };
        let left = restartable(Arc::clone(join.left()));
        let right = Arc::clone(join.right());
        let decides_left_rows = matches!(
            join.join_type(),
            JoinType::Left
                | JoinType::LeftSemi
                | JoinType::LeftAnti
                | JoinType::LeftMark
                | JoinType::Full
        );
        let partitioning = match plan.output_partitioning().clone() {
            any if any.partition_count() == 1 || !decides_left_rows => {
                return with_children(plan, [left, right]).map(Transformed::yes);
            }
            Partitioning::UnknownPartitioning(count) => Partitioning::RoundRobinBatch(count),
            known => known,
        };
        let join = with_children(plan, [left, Arc::new(CoalescePartitionsExec::new(right))])?;
        Ok(Transformed::yes(
            Arc::new(RepartitionExec::try_new(join, partitioning)?) as PhysicalPlan,
        ))
    };
    Ok(plan.transform_up(repair)?.data)
}

fn with_children(join: PhysicalPlan, sides: [PhysicalPlan; 2]) -> Result<PhysicalPlan> {
    let mut sides = sides.into_iter();
    Ok(join
        .map_children(|old| Ok(Transformed::yes(sides.next().unwrap_or(old))))?
        .data)
}

/// The left side of a nested-loop join, so that it can be run twice.
pub fn restartable(side: PhysicalPlan) -> PhysicalPlan {
    match side.is::<QdagRestartExec>() {
        true => side,
        false => Arc::new(QdagRestartExec::new(side)),
    }
}

/// Stands on the left of a nested-loop join, which runs that side twice when it is short of memory.
/// A repartition panics then, and the operator's partitions cannot tell which run they belong to.
/// So each later run is that of a fresh copy. Its input has one partition.
#[derive(Debug)]
struct QdagRestartExec {
    input: Arc<dyn ExecutionPlan>,
    has_run: AtomicBool,
}

impl QdagRestartExec {
    fn new(input: Arc<dyn ExecutionPlan>) -> Self {
        Self {
            input,
            has_run: AtomicBool::new(false),
        }
    }
}

impl DisplayAs for QdagRestartExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagRestartExec")
    }
}

impl ExecutionPlan for QdagRestartExec {
    passes_through!("QdagRestartExec");

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(children.swap_remove(0))))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        match self.has_run.swap(true, Relaxed) {
            true => reset_plan_states(Arc::clone(&self.input))?.execute(partition, task),
            false => self.input.execute(partition, task),
        }
    }
}
