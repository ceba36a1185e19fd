//! Versions of DataFusion's memory tables, whose scans would each see the rows of their own moment.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::logical_expr::LogicalPlan;

pub type Table = Arc<dyn TableProvider>;

/// A table's batches, by partition.
pub type Version = Vec<Vec<RecordBatch>>;

pub async fn version_of(table: &MemTable) -> Version {
    let mut locked = Vec::new();
    for partition in &table.batches {
        locked.push(partition.read().await);
    }
    locked.iter().map(|batches| batches.to_vec()).collect()
}

/// An `INSERT` leaves batches with the schema of their source, which a new table would refuse.
pub fn table_of(schema: SchemaRef, version: &Version) -> Result<MemTable> {
    let conformed = |batch: &RecordBatch| {
        let options = RecordBatchOptions::new()
            .with_row_count(Some(batch.num_rows()))
            .with_match_field_names(false);
        RecordBatch::try_new_with_options(Arc::clone(&schema), batch.columns().to_vec(), &options)
    };
    let partitions = version
        .iter()
        .map(|batches| batches.iter().map(conformed).collect());
    let partitions = partitions.collect::<Result<_, _>>()?;
    MemTable::try_new(schema, partitions)
}

/// A table that keeps the rows that `table` has now.
pub async fn copy_of(table: &MemTable) -> Result<Table> {
    let copy = table_of(table.schema(), &version_of(table).await)?;
    // A write clears the order first, so it is read last.
    let order = table.sort_order.lock().clone();
    Ok(Arc::new(copy.with_sort_order(order)))
}

/// The memory tables that `plan` scans, each once.
pub fn memory_tables(plan: &LogicalPlan) -> Result<Vec<Table>> {
    let mut tables: Vec<Table> = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(table) = source_as_provider(&scan.source)
            && table.is::<MemTable>()
            && !tables.iter().any(|known| Arc::ptr_eq(known, &table))
        {
            tables.push(table);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(tables)
}

/// `plan`, scanning the second table of each pair in place of the first.
pub fn with_tables_replaced(
    plan: LogicalPlan,
    replacements: &[(Table, Table)],
) -> Result<LogicalPlan> {
    let replace = |mut node: LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = &mut node
            && let Ok(own) = source_as_provider(&scan.source)
            && let Some((_, new)) = replacements.iter().find(|(old, _)| Arc::ptr_eq(old, &own))
        {
            scan.source = provider_as_source(Arc::clone(new));
            return Ok(Transformed::yes(node));
        }
        Ok(Transformed::no(node))
    };
    Ok(plan.transform_up_with_subqueries(replace)?.data)
}
