//! Letting a plan be started again without having been reset.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};

use super::passing::passes_through;

/// Stands on the left of a nested-loop join, which runs that side twice when it is short of memory.
/// A repartition panics then, and the operator's partitions cannot tell which run they belong to.
/// So each later run is that of a fresh copy. Its input has one partition.
#[derive(Debug)]
pub struct QdagRestartExec {
    input: Arc<dyn ExecutionPlan>,
    has_run: AtomicBool,
}

impl QdagRestartExec {
    pub fn new(input: Arc<dyn ExecutionPlan>) -> Self {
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
