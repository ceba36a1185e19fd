//! Deciding again when a query runs, from the rows of the inputs that nothing was known of.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, Projection};
use datafusion::prelude::ident;

use super::catalog::Catalog;
use super::choice::{Decision, decide};
use super::leaves::read_same_tables;
use super::node::{Note, Remark, Sealed, extension, node_of};
use super::with::{With, WithScan};
use crate::exec::{Judge, with_schema};
use crate::options::Mode;

/// A subplan, and those of its inputs that are read ahead.
#[derive(Debug)]
pub struct LateChoice {
    pub original: Arc<LogicalPlan>,
    pub inputs: Vec<LogicalPlan>,
}

impl Judge for LateChoice {
    fn better_plan(&self, rows: &[&[RecordBatch]]) -> Result<Option<LogicalPlan>> {
        let tables = self
            .inputs
            .iter()
            .zip(rows)
            .map(|(input, rows)| as_table(input, rows));
        let tables: Vec<LogicalPlan> = tables.collect::<Result<_>>()?;
        let replace = |mut node: LogicalPlan| loop {
            if let Some(index) = self
                .inputs
                .iter()
                .position(|input| *input == node && read_same_tables(input, &node))
            {
                return Ok(Transformed::new(
                    tables[index].clone(),
                    true,
                    TreeNodeRecursion::Jump,
                ));
            }
            match node_of(&node).and_then(Sealed::absorbable) {
                Some(original) => node = original.clone(),
                None => return Ok(Transformed::yes(node)),
            }
        };
        let plan = LogicalPlan::clone(&self.original)
            .transform_down(replace)?
            .data;
        let is_kept = matches!(
            decide(&plan, Mode::Auto, &Catalog::new(false)),
            Decision::Keep(_)
        );
        Ok(is_kept.then_some(plan))
    }
}

/// A plan with the columns of `input` that returns `rows`.
pub fn as_table(input: &LogicalPlan, rows: &[RecordBatch]) -> Result<LogicalPlan> {
    let name = |position: usize| format!("__qdag_row_{position}");
    let field = |(position, field): (usize, &Arc<Field>)| {
        let has_nulls = rows
            .iter()
            .any(|batch| batch.column(position).logical_null_count() > 0);
        Field::clone(field)
            .with_name(name(position))
            .with_nullable(field.is_nullable() || has_nulls)
    };
    let schema = Arc::new(Schema::new(
        input
            .schema()
            .fields()
            .iter()
            .enumerate()
            .map(field)
            .collect::<Vec<_>>(),
    ));
    let batches = rows
        .iter()
        .map(|batch| with_schema(batch, &schema))
        .collect::<Result<_>>()?;
    let table = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
    let columns = input
        .schema()
        .iter()
        .enumerate()
        .map(|(position, (table, field))| {
            ident(name(position)).alias_qualified(table.cloned(), field.name())
        });
    let scan = LogicalPlanBuilder::scan("subquery", table, None)?.build()?;
    Ok(LogicalPlan::Projection(Projection::try_new(
        columns.collect(),
        Arc::new(scan),
    )?))
}

/// The plan under a `with` that only serves a late choice, reading its inputs as they come.
pub fn without_late_choice(with: &With) -> Option<LogicalPlan> {
    let Note {
        input,
        remark: Remark::Measure { are_shared, .. },
    } = node_of(&with.0[0])?
    else {
        return None;
    };
    let inputs = &with.0[1..];
    if *are_shared {
        return Some(extension(With(
            [input].into_iter().chain(inputs).cloned().collect(),
        )));
    }
    let inline = |node: LogicalPlan| {
        Ok(match node_of::<WithScan>(&node) {
            Some(scan) => Transformed::yes(inputs[scan.index].clone()),
            None => Transformed::no(node),
        })
    };
    Some(input.clone().transform_up(inline).ok()?.data)
}
