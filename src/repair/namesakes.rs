//! Keeping a physical filter from being pushed to another column of the same name.
//!
//! DataFusion finds a filter's columns in the node below by name, without their tables. After
//! `a RIGHT JOIN b`, it can test `b.id` for `a.id IS NULL`. The same holds for a join's dynamic filters.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::physical_plan::projection::ProjectionExec;
use itertools::Itertools;

use crate::exec::PhysicalPlan;

/// The columns that `plan` hands a filter on rightly, unless it does so for all.
pub fn safe_columns(plan: &PhysicalPlan) -> Option<HashSet<usize>> {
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
