//! Keeping physical filters out of a projection whose columns have equal names.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, StatisticsArgs,
};

use super::passing::passes_through;

/// DataFusion pushes a physical filter through a projection by the names of its columns, without
/// their tables, and so takes `a.x` for `b.x`. No filter is pushed through this node.
#[derive(Debug)]
pub struct QdagBarrierExec {
    pub input: Arc<dyn ExecutionPlan>,
    /// What `qdag.explain` has it say.
    pub note: Option<String>,
}

impl DisplayAs for QdagBarrierExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagBarrierExec")?;
        self.note.iter().try_for_each(|note| write!(f, ": {note}"))
    }
}

impl ExecutionPlan for QdagBarrierExec {
    passes_through!("QdagBarrierExec");

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            input: children.swap_remove(0),
            note: self.note.clone(),
        }))
    }

    fn supports_limit_pushdown(&self) -> bool {
        true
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
