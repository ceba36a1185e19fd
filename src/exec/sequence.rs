//! A union whose operators take turns, so that each has all the memory.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, execute_stream,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::operator::QdagJoinExec;
use super::passing::{PhysicalPlan, with_schema};

/// `plan`, in which the operators of a union run one after another. Side by side, each would size its
/// cells by memory that the others are about to take.
pub fn in_turns(plan: PhysicalPlan) -> Result<PhysicalPlan> {
    let has_operator = |input: &&PhysicalPlan| {
        input
            .exists(|node| Ok(node.is::<QdagJoinExec>()))
            .unwrap_or(false)
    };
    let replace = |plan: PhysicalPlan| match plan.is::<UnionExec>()
        && plan.children().iter().all(has_operator)
    {
        true => Ok(Transformed::yes(
            Arc::new(QdagSequenceExec::of(plan)) as PhysicalPlan
        )),
        false => Ok(Transformed::no(plan)),
    };
    Ok(plan.transform_up(replace)?.data)
}

#[derive(Debug)]
struct QdagSequenceExec {
    inputs: Vec<PhysicalPlan>,
    properties: Arc<PlanProperties>,
}

impl QdagSequenceExec {
    fn of(union: PhysicalPlan) -> Self {
        Self {
            inputs: union.children().into_iter().cloned().collect(),
            properties: Arc::new(PlanProperties::new(
                EquivalenceProperties::new(union.schema()),
                Partitioning::UnknownPartitioning(1),
                EmissionType::Both,
                union.boundedness(),
            )),
        }
    }
}

impl DisplayAs for QdagSequenceExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagSequenceExec: its inputs run one after another")
    }
}

impl ExecutionPlan for QdagSequenceExec {
    fn name(&self) -> &str {
        "QdagSequenceExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        self.inputs.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        let properties = Arc::clone(&self.properties);
        Ok(Arc::new(Self { inputs, properties }))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let schema = self.schema();
        let rows = stream::iter(self.inputs.clone())
            .map(move |input| execute_stream(input, Arc::clone(&task)))
            .try_flatten()
            .map(move |batch| with_schema(&batch?, &schema));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
