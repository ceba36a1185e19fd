//! Reading a table as record batches.

use std::any::Any;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs, coop,
};

use super::encoding::ValueSet;
use super::reads::Reads;
use super::snapshot::Snapshot;
use crate::options::QdagOptions;
use crate::quadtree::{FullCells, Region, Subtree};
use crate::simd::{Simd, decode};

const POINTS_PER_DECODE: usize = 8192;

/// Some columns of the rows of a table that pass some filters.
#[derive(Clone, Debug)]
pub struct Scan {
    pub snapshot: Arc<Snapshot>,
    pub projection: Vec<usize>,
    /// By position in the table's schema; all are key columns.
    pub filters: Vec<(usize, ValueSet)>,
}

impl Scan {
    pub fn schema(&self) -> Result<SchemaRef> {
        Ok(Arc::new(self.snapshot.schema.project(&self.projection)?))
    }

    /// The filters, in coordinates. Those that every row passes are left out.
    pub fn region(&self) -> Result<Region> {
        let mut region = Region::default();
        for (field, set) in &self.filters {
            let Some(dim) = self.snapshot.dim_of(*field) else {
                return datafusion::common::internal_err!("a filter on a payload column");
            };
            let (key, set) = (
                &self.snapshot.keys[dim],
                set.resolve(&self.snapshot.keys[dim].values)?,
            );
            match region.sets.iter_mut().find(|(own, _)| *own == dim) {
                Some((_, present)) => *present = present.intersect(&set),
                None if set.covers(key.size()) => {}
                None => region.sets.push((dim, set)),
            }
        }
        Ok(region)
    }

    /// The filters as text, each after a comma.
    pub fn describe_filters(&self) -> String {
        self.filters
            .iter()
            .map(|(field, set)| format!(", {} {set}", self.snapshot.schema.field(*field).name()))
            .collect()
    }
}

/// The most rows in a batch: small dictionary keys cannot number many.
pub fn rows_per_batch(schema: &Schema, batch_size: usize) -> usize {
    let limit = |data_type: &DataType| match data_type {
        DataType::Dictionary(key, _) => 1 << (8 * key.primitive_width().unwrap_or(4).min(4) - 1),
        _ => usize::MAX,
    };
    schema
        .fields()
        .iter()
        .map(|field| limit(field.data_type()))
        .fold(batch_size.max(1), usize::min)
}

/// A position in a list of tuples, each of which stands for some rows.
#[derive(Default)]
pub struct Expansion {
    pub tuple: usize,
    /// The rows of that tuple that have been given out.
    given: u64,
}

impl Expansion {
    /// Gives up to `limit` more rows, as tuples and which of their rows.
    pub fn advance(
        &mut self,
        tuples: usize,
        mut limit: usize,
        weight: impl Fn(usize) -> u64,
        mut give: impl FnMut(usize, Range<u64>),
    ) {
        while limit > 0 && self.tuple < tuples {
            let left = weight(self.tuple) - self.given;
            let count = left.min(limit as u64);
            give(self.tuple, self.given..self.given + count);
            limit -= count as usize;
            (self.tuple, self.given) = if count == left {
                (self.tuple + 1, 0)
            } else {
                (self.tuple, self.given + count)
            };
        }
    }
}

/// Scans a quadtree table, decoding only the leaves that its filters touch.
#[derive(Debug)]
pub struct QuadtreeScanExec {
    pub scan: Scan,
    pub limit: Option<usize>,
    /// This process reads the `task.0`-th of `task.1` shares.
    pub task: (usize, usize),
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl QuadtreeScanExec {
    pub fn try_new(
        scan: Scan,
        limit: Option<usize>,
        partitions: usize,
        task: (usize, usize),
    ) -> Result<Self> {
        let equivalences = EquivalenceProperties::new(scan.schema()?);
        let properties = PlanProperties::new(
            equivalences,
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        Ok(Self {
            scan,
            limit,
            task,
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    /// Every row of a table.
    pub(super) fn read_all(snapshot: Arc<Snapshot>) -> Result<Vec<RecordBatch>> {
        let scan = Scan {
            projection: (0..snapshot.schema.fields().len()).collect(),
            filters: Vec::new(),
            snapshot,
        };
        Self::try_new(scan, None, 1, (0, 1))?
            .reader(0, POINTS_PER_DECODE, Simd::best())?
            .collect()
    }

    fn reader(&self, partition: usize, batch_size: usize, simd: Simd) -> Result<Reader> {
        let (region, partitions) = (
            self.scan.region()?,
            self.properties.partitioning.partition_count(),
        );
        let batches = self
            .scan
            .snapshot
            .tree
            .batches(&region, POINTS_PER_DECODE, FullCells::Split)
            .into_iter();
        Ok(Reader {
            batches: batches
                .skip(partition * self.task.1 + self.task.0)
                .step_by(partitions * self.task.1)
                .collect::<Vec<_>>()
                .into_iter(),
            rows_per_batch: rows_per_batch(&self.schema(), batch_size),
            simd,
            remaining: self.limit.unwrap_or(usize::MAX),
            scan: self.scan.clone(),
            schema: self.schema(),
            region,
            columns: Vec::new(),
            points: Vec::new(),
            position: Expansion::default(),
            baseline: BaselineMetrics::new(&self.metrics, partition),
            decoded: MetricBuilder::new(&self.metrics).counter("tuples_decoded", partition),
        })
    }
}

impl DisplayAs for QuadtreeScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let schema = self.schema();
        let names: Vec<&str> = schema
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        let title = if format == DisplayFormatType::TreeRender {
            ""
        } else {
            "QuadtreeScanExec: "
        };
        write!(
            f,
            "{title}projection=[{}]{}",
            names.join(", "),
            self.scan.describe_filters()
        )?;
        self.limit
            .map_or(Ok(()), |limit| write!(f, ", limit={limit}"))
    }
}

impl ExecutionPlan for QuadtreeScanExec {
    fn name(&self) -> &str {
        "QuadtreeScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let simd = QdagOptions::of(context.session_config().options()).simd();
        let reader = self.reader(partition, context.session_config().batch_size(), simd)?;
        Ok(Box::pin(coop::cooperative(RecordBatchStreamAdapter::new(
            self.schema(),
            futures::stream::iter(reader),
        ))))
    }

    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<Arc<dyn ExecutionPlan>> {
        state.downcast_ref::<Reads>()?.note(&self.scan.snapshot);
        None
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let (snapshot, region) = (&self.scan.snapshot, self.scan.region()?);
        let mut statistics = snapshot.statistics().project(Some(&self.scan.projection));
        let shares = self.task.1
            * args
                .partition()
                .map_or(1, |_| self.properties.partitioning.partition_count());
        if shares > 1
            || !region.is_everywhere()
            || self
                .limit
                .is_some_and(|limit| limit < snapshot.tree.row_count())
        {
            let rows = snapshot.tree.points_near(&region) * snapshot.tree.row_count()
                / snapshot.tree.points().max(1)
                / shares;
            statistics = statistics
                .to_inexact()
                .with_num_rows(Precision::Inexact(rows.min(self.limit.unwrap_or(rows))));
        }
        // A join passes this count on as it is, and DataFusion would answer `count(DISTINCT x)` from it.
        statistics
            .column_statistics
            .iter_mut()
            .for_each(|column| column.distinct_count = column.distinct_count.to_inexact());
        statistics.calculate_total_byte_size(&self.schema());
        Ok(Arc::new(statistics))
    }
}

/// One partition of a scan.
struct Reader {
    scan: Scan,
    schema: SchemaRef,
    region: Region,
    simd: Simd,
    rows_per_batch: usize,
    remaining: usize,
    batches: std::vec::IntoIter<Vec<Subtree>>,
    /// The decoded points that passed the filters: their projected coordinates, and their numbers.
    columns: Vec<Vec<u32>>,
    points: Vec<u32>,
    position: Expansion,
    baseline: BaselineMetrics,
    decoded: Count,
}

impl Reader {
    fn decode(&mut self, batch: &[Subtree]) {
        let snapshot = &self.scan.snapshot;
        let mut dims: Vec<usize> = self
            .scan
            .projection
            .iter()
            .filter_map(|&field| snapshot.dim_of(field))
            .collect();
        let projected = dims.len();
        dims.extend(self.region.sets.iter().map(|(dim, _)| dim));
        self.points.clear();
        self.columns = decode(
            self.simd,
            &snapshot.tree,
            batch,
            &self.region,
            &dims,
            Some(&mut self.points),
        );
        self.decoded.add(self.points.len());
        self.position = Expansion::default();
        let tested = self.columns.split_off(projected);
        if !tested.is_empty() {
            let passes = |row: &usize| {
                tested
                    .iter()
                    .zip(&self.region.sets)
                    .all(|(column, (_, set))| set.contains(column[*row]))
            };
            let kept: Vec<usize> = (0..self.points.len()).filter(passes).collect();
            for column in self.columns.iter_mut().chain([&mut self.points]) {
                *column = kept.iter().map(|&row| column[row]).collect();
            }
        }
    }

    fn emit(&mut self) -> Result<RecordBatch> {
        let (snapshot, limit) = (
            &*self.scan.snapshot,
            self.rows_per_batch.min(self.remaining),
        );
        let (mut repeated, mut rows): (Vec<Vec<u32>>, Vec<u32>) =
            (vec![Vec::new(); self.columns.len()], Vec::new());
        let (columns, rows): (Vec<&[u32]>, &[u32]) = if snapshot.tree.has_duplicates() {
            let rows_of = |tuple: usize| snapshot.tree.rows_of(self.points[tuple]);
            self.position.advance(
                self.points.len(),
                limit,
                |tuple| rows_of(tuple).end - rows_of(tuple).start,
                |tuple, copies| {
                    let first = rows_of(tuple).start;
                    rows.extend(copies.map(|copy| (first + copy) as u32));
                    repeated
                        .iter_mut()
                        .zip(&self.columns)
                        .for_each(|(out, column)| out.resize(rows.len(), column[tuple]));
                },
            );
            (repeated.iter().map(Vec::as_slice).collect(), &rows)
        } else {
            let span = self.position.tuple..self.points.len().min(self.position.tuple + limit);
            self.position.tuple = span.end;
            (
                self.columns
                    .iter()
                    .map(|column| &column[span.clone()])
                    .collect(),
                &self.points[span],
            )
        };
        self.remaining -= rows.len();

        let mut columns = columns.into_iter();
        let arrays = self.scan.projection.iter().map(|&field| {
            match snapshot
                .dim_of(field)
                .and_then(|dim| Some((dim, columns.next()?)))
            {
                Some((dim, column)) => {
                    let key = &snapshot.keys[dim];
                    key.values.to_array(
                        column,
                        snapshot.schema.field(field).data_type(),
                        key.profile.nulls > 0,
                    )
                }
                None => Ok(arrow::compute::take(
                    snapshot.payload_column(field),
                    &UInt32Array::from(rows.to_vec()),
                    None,
                )?),
            }
        });
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        self.baseline.record_output(rows.len());
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays.collect::<Result<_>>()?,
            &options,
        )?)
    }
}

impl Iterator for Reader {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let elapsed = self.baseline.elapsed_compute().clone();
        let _timer = elapsed.timer();
        if self.remaining == 0 {
            return None;
        }
        // A batch that the filters empty is still given out, so that a long scan yields.
        if self.position.tuple == self.points.len() {
            let batch = self.batches.next()?;
            self.decode(&batch);
        }
        Some(self.emit())
    }
}
