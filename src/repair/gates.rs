//! Keeping a physical rule from pushing something into a node that would take it wrongly.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, FilterDescription, FilterPushdownPhase,
};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};

use super::PhysicalRule;
use crate::exec::{PhysicalPlan, passes_through};

/// A rule of DataFusion that pushes filters or projections down. While it runs, gates stand in the plan.
#[derive(Debug)]
pub struct GatedPushdown {
    pub stock: PhysicalRule,
    pub has_work: fn(&PhysicalPlan) -> Result<bool>,
    /// If a node needs a gate above it, the columns that a filter may read and still pass.
    pub open_columns: fn(&PhysicalPlan) -> Option<HashSet<usize>>,
}

impl PhysicalOptimizerRule for GatedPushdown {
    fn name(&self) -> &str {
        self.stock.name()
    }

    fn schema_check(&self) -> bool {
        self.stock.schema_check()
    }

    fn optimize(&self, plan: PhysicalPlan, config: &ConfigOptions) -> Result<PhysicalPlan> {
        if !(self.has_work)(&plan)? {
            return Ok(plan);
        }
        let gated = plan.transform_up(|input| {
            Ok(match (self.open_columns)(&input) {
                Some(open) => Transformed::yes(Arc::new(Gate { input, open }) as PhysicalPlan),
                None => Transformed::no(input),
            })
        })?;
        let pushed = self.stock.optimize(gated.data, config)?;
        if !gated.transformed {
            return Ok(pushed);
        }
        let ungated = pushed.transform_up(|plan| {
            let input = plan
                .downcast_ref::<Gate>()
                .map(|gate| Arc::clone(&gate.input));
            Ok(input.map_or_else(|| Transformed::no(plan), Transformed::yes))
        });
        Ok(ungated?.data)
    }
}

/// Lets through no projection, and only the filters whose columns are all `open`.
#[derive(Debug)]
struct Gate {
    input: PhysicalPlan,
    open: HashSet<usize>,
}

impl DisplayAs for Gate {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Gate {
    passes_through!("Gate");

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Arc::new(Self {
            input: children.swap_remove(0),
            open: self.open.clone(),
        }))
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let passed = ChildFilterDescription::from_child_with_allowed_indices(
            &filters,
            self.open.clone(),
            &self.input,
        )?;
        Ok(FilterDescription::new().with_child(passed))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.input.execute(partition, task)
    }
}
