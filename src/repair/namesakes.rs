//! Keeping a physical filter from being pushed to another column of the same name.
//!
//! DataFusion finds a filter's columns in the node below by name, without their tables. After
//! `a RIGHT JOIN b`, it can test `b.id` for `a.id IS NULL`. The same holds for a join's dynamic filters.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, FilterDescription, FilterPushdownPhase,
};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use itertools::Itertools;

use super::PhysicalRule;
use crate::exec::{PhysicalPlan, passes_through};

/// One of DataFusion's two rules that push filters down. While it runs, gates stand in the plan.
#[derive(Debug)]
pub struct GatedPushdown(pub PhysicalRule);

impl PhysicalOptimizerRule for GatedPushdown {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(&self, plan: PhysicalPlan, config: &ConfigOptions) -> Result<PhysicalPlan> {
        let gated = plan.transform_up(|input| {
            Ok(match safe_columns(&input) {
                Some(open) => Transformed::yes(Arc::new(Gate { input, open }) as PhysicalPlan),
                None => Transformed::no(input),
            })
        })?;
        let pushed = self.0.optimize(gated.data, config)?;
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

/// The columns that `plan` hands a filter on rightly, unless it does so for all.
fn safe_columns(plan: &PhysicalPlan) -> Option<HashSet<usize>> {
    let schema = plan.schema();
    let children = plan.children();
    let is_projection = plan.is::<ProjectionExec>();
    let repeated: Vec<String> = match is_projection {
        true => repeated_names(&schema),
        false => children
            .iter()
            .flat_map(|child| repeated_names(&child.schema()))
            .collect(),
    };
    if repeated.is_empty() {
        return None;
    }
    // A name stands for its first column, which is the right one if the columns stay in place.
    let stay_in_place =
        !is_projection && matches!(children[..], [only] if Arc::ptr_eq(&only.schema(), &schema));
    let is_safe = |&column: &usize| {
        let name = schema.field(column).name();
        schema.index_of(name).is_ok_and(|first| first == column)
            && (stay_in_place || !repeated.contains(name))
    };
    Some((0..schema.fields().len()).filter(is_safe).collect())
}

fn repeated_names(schema: &Schema) -> Vec<String> {
    schema
        .fields()
        .iter()
        .map(|field| field.name())
        .duplicates()
        .cloned()
        .collect()
}

/// Lets through only the filters whose columns are all `open`.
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
