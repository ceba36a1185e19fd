//! The physical node that scans a table.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs, coop,
};

use super::reader::Reader;
use super::reads::Reads;
use super::scan::{LayerScan, Scan};
use crate::options::QdagOptions;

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

    /// About how many rows pass the filters, unless that is plainly all.
    fn filtered_rows(&self) -> Result<Option<usize>> {
        let Scan {
            snapshot, filters, ..
        } = &self.scan;
        let on_attributes = filters
            .iter()
            .filter(|(field, _)| snapshot.columns.dim_of(*field).is_none());
        let share: Option<f64> = on_attributes
            .map(|(_, set)| set.share((snapshot.row_count() as f64).sqrt()))
            .reduce(|a, b| a * b);
        let (mut rows, mut is_filtered) = (0, share.is_some());
        for layer in &snapshot.layers {
            let keys = LayerScan::new(&self.scan, layer, self.scan.filters_keys())?.keys;
            let keys = keys.filter(|(_, region)| !region.is_everywhere());
            is_filtered |= keys.is_some();
            rows += keys.map_or(layer.row_count(), |(index, region)| {
                index.tree.points_near(&region) * layer.row_count() / index.tree.points().max(1)
            });
        }
        Ok(is_filtered.then(|| (rows as f64 * share.unwrap_or(1.0)).ceil() as usize))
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
        let (partitions, (task, tasks)) =
            (self.properties.partitioning.partition_count(), self.task);
        let share = (partition * tasks + task, partitions * tasks);
        let mut reader = Reader::new(
            self.scan.clone(),
            share,
            context.session_config().batch_size(),
            simd,
        )?;
        let (baseline, mut remaining) = (
            BaselineMetrics::new(&self.metrics, partition),
            self.limit.unwrap_or(usize::MAX),
        );
        let decoded = MetricBuilder::new(&self.metrics).counter("tuples_decoded", partition);
        let batches = std::iter::from_fn(move || {
            let _timer = baseline.elapsed_compute().timer();
            let batch = (remaining > 0)
                .then(|| reader.next_batch(remaining))?
                .transpose()?;
            let rows = batch.as_ref().map_or(0, |batch| batch.num_rows());
            baseline.record_output(rows);
            decoded.add(std::mem::take(&mut reader.decoded));
            remaining -= rows;
            Some(batch)
        });
        Ok(Box::pin(coop::cooperative(RecordBatchStreamAdapter::new(
            self.schema(),
            futures::stream::iter(batches),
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
        let (snapshot, filtered) = (&self.scan.snapshot, self.filtered_rows()?);
        let mut statistics = snapshot.statistics(self.scan.projection.iter().copied());
        let shares = self.task.1
            * args
                .partition()
                .map_or(1, |_| self.properties.partitioning.partition_count());
        if shares > 1
            || filtered.is_some()
            || self.limit.is_some_and(|limit| limit < snapshot.row_count())
        {
            let rows = filtered.unwrap_or(snapshot.row_count()) / shares;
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
