//! A hash join on a dictionary of integers fails once it has made a filter for its other side.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::expressions::cast;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::HashJoinExec;

use crate::exec::PhysicalPlan;

/// Has such a join compare the values. It must run before the inputs are partitioned by their keys.
#[derive(Debug)]
pub struct DictionaryKeysRule;

impl PhysicalOptimizerRule for DictionaryKeysRule {
    fn name(&self) -> &str {
        "qdag_dictionary_keys"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: PhysicalPlan, _: &ConfigOptions) -> Result<PhysicalPlan> {
        let mended = plan.transform_up(|plan| {
            let Some(join) = plan.downcast_ref::<HashJoinExec>() else {
                return Ok(Transformed::no(plan));
            };
            let (left_schema, right_schema) = (join.left().schema(), join.right().schema());
            if let [(left, right)] = join.on()
                && let DataType::Dictionary(_, values) = left.data_type(&left_schema)?
                && values.is_integer()
            {
                let keys = (
                    cast(Arc::clone(left), &left_schema, (*values).clone())?,
                    cast(Arc::clone(right), &right_schema, *values)?,
                );
                return Ok(Transformed::yes(
                    join.builder().with_on(vec![keys]).build_exec()?,
                ));
            }
            Ok(Transformed::no(plan))
        });
        Ok(mended?.data)
    }
}
