//! Running a `DELETE` or an `UPDATE` of one of DataFusion's memory tables.
//!
//! Its query may read the table, so no lock is held while that runs. The query sees one version,
//! and runs again if another statement has changed those rows by the time that it commits.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::interleave;
use arrow::datatypes::{SchemaRef, UInt32Type};
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, exec_datafusion_err, internal_datafusion_err};
use datafusion::datasource::MemTable;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::collect;

use super::encoding::strict_cast;
use super::memory_version::{Table, Version, table_of, version_of, with_tables_replaced};
use super::scan::numbered_schema;
use crate::planning::physical_plan;

/// Where the new values of a row are: a batch of the query's result, and a row of that.
type Change = (usize, usize);

#[derive(Debug)]
pub struct MemoryTarget {
    table: Table,
    /// Stands for the table with the number of each row, until the statement runs.
    pub numbered: Table,
}

impl MemoryTarget {
    pub fn new(table: Table) -> Result<Self> {
        let numbered = Arc::new(MemTable::try_new(
            numbered_schema(&table.schema()),
            vec![Vec::new()],
        )?);
        Ok(Self { table, numbered })
    }

    /// `rows` gives the number of each row that is touched, and its new values if it has any.
    pub async fn edit(
        &self,
        rows: &LogicalPlan,
        session: &Arc<SessionState>,
        task: &Arc<TaskContext>,
    ) -> Result<u64> {
        let table = self.table.downcast_ref::<MemTable>();
        let table = table.ok_or_else(|| internal_datafusion_err!("the table is not in memory"))?;
        loop {
            let version = version_of(table).await;
            let plan = physical_plan(session, self.reading(rows, &version)?).await?;
            let found = collect(plan, Arc::clone(task)).await?;
            let (edited, count) = edited(&version, &found, &table.schema())?;
            if count == 0 || commit(table, &version, edited).await {
                return Ok(count);
            }
        }
    }

    /// `rows`, with `version` in the place of the table.
    fn reading(&self, rows: &LogicalPlan, version: &Version) -> Result<LogicalPlan> {
        let plain = table_of(self.table.schema(), version)?;
        let numbered = with_row_numbers(version, self.numbered.schema())?;
        let replacements: [(Table, Table); 2] = [
            (Arc::clone(&self.table), Arc::new(plain)),
            (Arc::clone(&self.numbered), Arc::new(numbered)),
        ];
        with_tables_replaced(rows.clone(), &replacements)
    }
}

fn with_row_numbers(version: &Version, schema: SchemaRef) -> Result<MemTable> {
    let mut next = 0u32;
    let mut numbered = |batch: &RecordBatch| {
        let end = u32::try_from(next as usize + batch.num_rows()).map_err(|_| {
            exec_datafusion_err!("a table of more than {} rows cannot be changed", u32::MAX)
        })?;
        let numbers: ArrayRef = Arc::new(UInt32Array::from_iter_values(
            std::mem::replace(&mut next, end)..end,
        ));
        Ok(RecordBatch::try_new(
            Arc::clone(&schema),
            [batch.columns(), &[numbers]].concat(),
        )?)
    };
    let partitions = version
        .iter()
        .map(|batches| batches.iter().map(&mut numbered).collect());
    let partitions = partitions.collect::<Result<_>>()?;
    MemTable::try_new(schema, partitions)
}

/// `version` after the changes that were `found`, and their number.
fn edited(version: &Version, found: &[RecordBatch], schema: &SchemaRef) -> Result<(Version, u64)> {
    let mut changes: Vec<(u32, Change)> = Vec::new();
    for (index, batch) in found.iter().enumerate() {
        let numbers = batch
            .column(0)
            .as_primitive::<UInt32Type>()
            .iter()
            .enumerate();
        changes.extend(numbers.filter_map(|(row, number)| Some((number?, (index, row)))));
    }
    // A join may find a row twice.
    changes.sort_unstable();
    changes.dedup_by_key(|(number, _)| *number);
    let values = found
        .iter()
        .map(|batch| new_values(batch, schema))
        .collect::<Result<Vec<_>>>()?;
    let mut rest = &changes[..];
    let mut start = 0;
    let mut edit = |batch: &RecordBatch| {
        let end = start + batch.num_rows() as u32;
        let own;
        (own, rest) = rest.split_at(rest.partition_point(|(number, _)| *number < end));
        edited_batch(
            batch,
            std::mem::replace(&mut start, end),
            own,
            &values,
            schema,
        )
    };
    let partitions = version
        .iter()
        .map(|batches| batches.iter().map(&mut edit).collect());
    Ok((partitions.collect::<Result<_>>()?, changes.len() as u64))
}

/// The columns after the row number, in the table's types. A `DELETE` has none.
fn new_values(found: &RecordBatch, schema: &SchemaRef) -> Result<Vec<ArrayRef>> {
    let columns = found.columns()[1..].iter().zip(schema.fields());
    columns
        .map(|(values, field)| strict_cast(values, field.data_type()))
        .collect()
}

/// `batch`, whose first row has the number `start`, after its `changes`. The rows keep their order.
fn edited_batch(
    batch: &RecordBatch,
    start: u32,
    changes: &[(u32, Change)],
    values: &[Vec<ArrayRef>],
    schema: &SchemaRef,
) -> Result<RecordBatch> {
    if changes.is_empty() {
        return Ok(batch.clone());
    }
    // The batch itself is source 0, and those of the result that have its new values follow.
    let mut sources: Vec<&[ArrayRef]> = vec![batch.columns()];
    let mut source_of = std::collections::HashMap::new();
    let mut picks: Vec<Option<Change>> = (0..batch.num_rows()).map(|row| Some((0, row))).collect();
    for &(number, (index, row)) in changes {
        picks[(number - start) as usize] = (!values[index].is_empty()).then(|| {
            let source = source_of.entry(index).or_insert_with(|| {
                sources.push(&values[index]);
                sources.len() - 1
            });
            (*source, row)
        });
    }
    let picks: Vec<Change> = picks.into_iter().flatten().collect();
    let column = |field: usize| {
        let arrays: Vec<_> = sources.iter().map(|columns| &*columns[field]).collect();
        interleave(&arrays, &picks)
    };
    let columns = (0..batch.num_columns())
        .map(column)
        .collect::<Result<_, _>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(picks.len()));
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &options,
    )?)
}

/// Replaces the batches of `read`, if the table still has them. Rows that were inserted since stay.
async fn commit(table: &MemTable, read: &Version, edited: Version) -> bool {
    let mut locked = Vec::new();
    for partition in &table.batches {
        locked.push(partition.write().await);
    }
    let is_same = |(old, present): (&RecordBatch, &RecordBatch)| {
        let mut columns = old.columns().iter().zip(present.columns());
        old.num_rows() == present.num_rows()
            && columns.all(|(old, present)| Arc::ptr_eq(old, present))
    };
    let is_unchanged = read.iter().zip(&locked).all(|(old, present)| {
        old.len() <= present.len() && old.iter().zip(present.iter()).all(is_same)
    });
    if is_unchanged {
        table.sort_order.lock().clear();
        for ((present, old), new) in locked.iter_mut().zip(read).zip(edited) {
            present.splice(
                ..old.len(),
                new.into_iter().filter(|batch| batch.num_rows() > 0),
            );
        }
    }
    is_unchanged
}
