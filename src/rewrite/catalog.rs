//! The sizes of tables and the spread of their columns, gathered once for a pass of the rule.
//!
//! Those of files take I/O, which an optimizer rule cannot do. The rule notes what it misses and
//! leaves the join as it is. Physical planning fetches that, and applies the rule again.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{ColumnStatistics, ScalarValue};
use datafusion::datasource::MemTable;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::memory::PartitionData;
use datafusion::logical_expr::TableScan;
use futures::TryStreamExt;
use futures::future::join_all;
use parking_lot::Mutex;

use super::leaves::{provider_of, quadtree_of};
use crate::exec::statistics;
use crate::optimise::ColumnSummary;

/// How much it is worth to know a column.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interest {
    /// What a file's footer says will do.
    Slight,
    /// It is a key of a join, for which some rows may be read.
    JoinKey,
}

struct Entry {
    table: Arc<dyn TableProvider>,
    footer: Option<Footer>,
    /// By field, as far as it has been looked at.
    columns: HashMap<usize, Option<ColumnSummary>>,
    /// The fields of a file that are to be sampled.
    wanted: Vec<usize>,
}

/// What some files say of themselves. Nothing, if they could not be listed.
#[derive(Default)]
struct Footer {
    rows: Option<f64>,
    columns: Vec<ColumnStatistics>,
}

pub struct Catalog {
    entries: Mutex<Vec<Entry>>,
    can_fetch: bool,
    /// How often something has been asked for that is yet to be fetched.
    misses: AtomicUsize,
}

impl Catalog {
    /// Unless it `can_fetch`, nothing is known of files.
    pub fn new(can_fetch: bool) -> Self {
        Self {
            entries: Mutex::default(),
            can_fetch,
            misses: AtomicUsize::new(0),
        }
    }

    pub fn misses(&self) -> usize {
        self.misses.load(Relaxed)
    }

    fn with_entry<T>(
        &self,
        table: &Arc<dyn TableProvider>,
        read: impl FnOnce(&mut Entry) -> T,
    ) -> T {
        let mut entries = self.entries.lock();
        let known = entries
            .iter()
            .position(|entry| Arc::ptr_eq(&entry.table, table));
        let position = known.unwrap_or_else(|| {
            entries.push(Entry {
                table: Arc::clone(table),
                footer: None,
                columns: HashMap::new(),
                wanted: Vec::new(),
            });
            entries.len() - 1
        });
        read(&mut entries[position])
    }

    fn miss<T>(&self) -> Option<T> {
        self.misses.fetch_add(self.can_fetch.into(), Relaxed);
        None
    }

    pub fn rows(&self, scan: &TableScan) -> Option<f64> {
        let table = provider_of(scan)?;
        if let Some(quadtree) = quadtree_of(scan) {
            Some(quadtree.row_count() as f64)
        } else if let Some(memory) = table.downcast_ref::<MemTable>() {
            let rows = |partition: &PartitionData| {
                Some(
                    partition
                        .try_read()
                        .ok()?
                        .iter()
                        .map(RecordBatch::num_rows)
                        .sum::<usize>() as f64,
                )
            };
            memory.batches.iter().map(rows).sum()
        } else if table.is::<ListingTable>() {
            self.with_entry(table, |entry| {
                entry
                    .footer
                    .as_ref()
                    .map_or_else(|| self.miss(), |footer| footer.rows)
            })
        } else {
            table
                .statistics()?
                .num_rows
                .get_value()
                .map(|&rows| rows as f64)
        }
    }

    pub fn column(
        &self,
        scan: &TableScan,
        field: usize,
        interest: Interest,
    ) -> Option<ColumnSummary> {
        let table = provider_of(scan)?;
        self.with_entry(table, |entry| {
            if let Some(&known) = entry.columns.get(&field) {
                return known;
            } else if !table.is::<ListingTable>() {
                return *entry.columns.entry(field).or_insert(in_memory(scan, field));
            }
            match entry.footer.as_ref().map(|footer| footer.column(field)) {
                Some(Some((summary, is_sure))) if is_sure || interest == Interest::Slight => {
                    Some(summary)
                }
                Some(None) if interest == Interest::Slight => None,
                _ => {
                    if interest == Interest::JoinKey && !entry.wanted.contains(&field) {
                        entry.wanted.push(field);
                    }
                    self.miss()
                }
            }
        })
    }

    /// Fetches what has been missed. A file that cannot be read stays unknown, and fails the query later.
    pub async fn fetch(&mut self, session: &dyn Session) {
        let files = self
            .entries
            .get_mut()
            .iter_mut()
            .filter(|entry| entry.table.is::<ListingTable>());
        join_all(files.map(|entry| entry.fetch(session))).await;
    }
}

impl Entry {
    async fn fetch(&mut self, session: &dyn Session) {
        let footer = match &mut self.footer {
            Some(footer) => footer,
            none => none.insert(Footer::read(&self.table, session).await.unwrap_or_default()),
        };
        let footer = &*footer;
        let table = &self.table;
        let summary = |field: usize| async move {
            let summary = match (footer.column(field), footer.rows) {
                (Some((summary, true)), _) => Some(summary),
                (_, Some(rows)) if rows > 0.0 => sampled(table, field, rows, session).await,
                _ => None,
            };
            (field, summary)
        };
        self.columns
            .extend(join_all(std::mem::take(&mut self.wanted).into_iter().map(summary)).await);
    }
}

impl Footer {
    async fn read(table: &Arc<dyn TableProvider>, session: &dyn Session) -> Option<Self> {
        /// What a value is taken to need in a file that does not count its rows.
        const BYTES_PER_VALUE: f64 = 8.0;
        let listed = table
            .downcast_ref::<ListingTable>()?
            .list_files_for_scan(session, &[], None)
            .await
            .ok()?;
        let files = listed.file_groups.iter().flat_map(|group| group.iter());
        let bytes: u64 = files.map(|file| file.object_meta.size).sum();
        let guess = bytes as f64 / BYTES_PER_VALUE / table.schema().fields().len().max(1) as f64;
        Some(Self {
            rows: Some(
                listed
                    .statistics
                    .num_rows
                    .get_value()
                    .map_or(guess, |&rows| rows as f64),
            ),
            columns: listed.statistics.column_statistics,
        })
    }

    /// A column, and whether that is more than a guess. A range that is no wider than the rows
    /// bounds their values. A wider one leaves open whether they repeat.
    fn column(&self, field: usize) -> Option<(ColumnSummary, bool)> {
        let rows = self.rows?;
        let column = self.columns.get(field)?;
        if let Some(&distinct) = column.distinct_count.get_value() {
            return Some((ColumnSummary::even(rows, distinct as f64), true));
        }
        let is_whole = |value: &&ScalarValue| {
            value.data_type().is_integer() || value.data_type() == DataType::Date32
        };
        let least = column.min_value.get_value().filter(is_whole)?;
        let range = column.max_value.get_value()?.distance(least)? as f64 + 1.0;
        Some((ColumnSummary::even(rows, range.min(rows)), range <= rows))
    }
}

/// A column of a file of so many `rows`, from its first batch. Decompressing that takes a while, so it has a task of its own.
async fn sampled(
    table: &Arc<dyn TableProvider>,
    field: usize,
    rows: f64,
    session: &dyn Session,
) -> Option<ColumnSummary> {
    const FIRST_ROWS: usize = 8192;
    let scan = table
        .scan(session, Some(&vec![field]), &[], Some(FIRST_ROWS))
        .await
        .ok()?;
    let mut batches = scan.execute(0, session.task_ctx()).ok()?;
    let sample = async move {
        let first = batches.try_next().await.ok()??;
        statistics::of_first_rows(Arc::clone(first.column(0)), rows)
    };
    SpawnedTask::spawn(sample).join_unwind().await.ok()?
}

fn in_memory(scan: &TableScan, field: usize) -> Option<ColumnSummary> {
    if let Some(table) = quadtree_of(scan) {
        return statistics::of_quadtree_column(&table.loaded(), field);
    }
    let partitions = provider_of(scan)?
        .downcast_ref::<MemTable>()?
        .batches
        .iter();
    let partitions: Vec<_> = partitions
        .map(|partition| partition.try_read().ok())
        .collect::<Option<_>>()?;
    let batches = partitions.iter().flat_map(|batches| batches.iter());
    statistics::of_arrays(&batches.map(|batch| batch.column(field)).collect::<Vec<_>>())
}
