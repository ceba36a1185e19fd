//! The physical operator.

use std::any::Any;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, Metric, MetricValue, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, ExecutionPlanProperties,
    Partitioning, PlanProperties, StatisticsArgs, coop,
};
use parking_lot::Mutex;

use super::definition::{Definition, Input};
use super::execution::{Execution, Observed};
use super::statistics;
use super::stream::Partition;
use crate::engine::Strategy;
use crate::optimise::{Forecast, cost};
use crate::table::{Reads, rows_per_batch};

/// Evaluates a whole formula of joins, anti-joins and unions in worst-case optimal time.
///
/// The optimizer rule plans it for SQL and DataFrames. To place one by hand, see
/// [`QdagJoinExec::try_new`].
///
/// Scans of quadtree tables are read in place. Other inputs are its children; it reads
/// them whole and indexes them for the one query. Its partitions take work from one
/// queue, so which of them returns a row varies, and all must run in the same process.
pub struct QdagJoinExec {
    pub(crate) definition: Definition,
    pub(crate) inputs: Vec<Input>,
    observed: Observed,
    /// Shared with the copies that have the same inputs.
    forecast: Arc<OnceLock<Forecast>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    /// Executions that some partitions have yet to join, and which those are.
    open_runs: Mutex<Vec<(Weak<Execution>, Vec<usize>)>>,
}

impl QdagJoinExec {
    pub(crate) fn new(
        definition: Definition,
        inputs: Vec<Input>,
        schema: SchemaRef,
        partitions: usize,
    ) -> Self {
        let partitioning = Partitioning::UnknownPartitioning(if definition.query.is_scalar() {
            1
        } else {
            partitions.max(1)
        });
        let emission = if definition.query.aggregates() {
            EmissionType::Final
        } else {
            EmissionType::Incremental
        };
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitioning,
            emission,
            Boundedness::Bounded,
        );
        Self {
            definition,
            inputs,
            observed: Observed::default(),
            forecast: Arc::default(),
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
            metrics: ExecutionPlanMetricsSet::new(),
            open_runs: Mutex::default(),
        }
    }

    fn forecast(&self) -> &Forecast {
        let Definition {
            query, rationale, ..
        } = &self.definition;
        let summary = |index: usize| match (&self.inputs[index], rationale.inputs.get(index)) {
            (Input::Tree(scan), _) => statistics::of_scan(scan, &query.inputs[index].keys),
            (Input::Plan(_), Some(estimated)) => estimated.clone(),
            (Input::Plan(plan), None) => {
                statistics::of_plan(plan.as_ref(), &query.inputs[index].keys)
            }
        };
        self.forecast.get_or_init(|| {
            let inputs: Vec<_> = (0..self.inputs.len()).map(summary).collect();
            // A question may have been narrowed since it was costed.
            match rationale.forecast.get() {
                Some(costed) if query.question.is_none() && inputs == rationale.inputs => {
                    costed.clone()
                }
                _ => query.forecast(&inputs),
            }
        })
    }

    /// How many partitions it pays to have, if only the `first` rows are read.
    fn partitions_for(&self, first: Option<usize>) -> usize {
        let reads_in_place = self.inputs.iter().all(|input| input.tree().is_some());

        let is_quick = reads_in_place
            && self.definition.query.question.is_none()
            && first.is_some_and(|rows| self.forecast().cost_of_first(rows) <= cost::QUICK_LISTING);
        if is_quick {
            1
        } else {
            self.properties.partitioning.partition_count()
        }
    }

    /// The same operator, with the partitions that suit a reader of its first `rows`.
    pub(crate) fn for_first(self, rows: usize) -> Self {
        let (partitions, schema) = (self.partitions_for(Some(rows)), self.schema());
        Self {
            forecast: self.forecast,
            ..Self::new(self.definition, self.inputs, schema, partitions)
        }
    }

    pub(crate) fn has_unbounded_input(&self) -> bool {
        self.children()
            .iter()
            .any(|child| child.boundedness().is_unbounded())
    }

    /// The execution that a partition belongs to: its n-th call joins the n-th. `None` if every
    /// stream of that one has ended or been dropped. Its rows were then theirs, so a partition
    /// that comes late has none, and neither has one that belongs to a later execution.
    fn join_run(
        &self,
        partition: usize,
        start: impl FnOnce() -> Execution,
    ) -> Option<Arc<Execution>> {
        let mut runs = self.open_runs.lock();
        let run = match runs
            .iter_mut()
            .find(|(_, awaited)| awaited.contains(&partition))
        {
            Some((run, awaited)) => {
                awaited.retain(|&own| own != partition);
                run.upgrade()
            }
            None => {
                let (run, all) = (
                    Arc::new(start()),
                    0..self.properties.partitioning.partition_count(),
                );
                runs.push((
                    Arc::downgrade(&run),
                    all.filter(|&other| other != partition).collect(),
                ));
                Some(run)
            }
        };
        runs.retain(|(_, awaited)| !awaited.is_empty());
        run
    }
}

impl fmt::Debug for QdagJoinExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for QdagJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let query = &self.definition.query;
        let title = if format == DisplayFormatType::TreeRender {
            "formula="
        } else {
            "QdagJoinExec: "
        };
        let trees = self
            .inputs
            .iter()
            .zip(&query.inputs)
            .filter_map(|(input, spec)| {
                let scan = input.tree()?;
                let names = spec.keys.iter().flatten().map(|&key| {
                    scan.snapshot
                        .columns
                        .schema
                        .field(scan.projection[key])
                        .name()
                        .as_str()
                });
                Some(format!(
                    "{}({}{})",
                    spec.name,
                    names.collect::<Vec<_>>().join(", "),
                    scan.describe_filters()
                ))
            });
        write!(
            f,
            "{title}{}, quadtrees=[{}]",
            query.describe(),
            trees.collect::<Vec<_>>().join(", ")
        )?;
        self.definition
            .fetch
            .map_or(Ok(()), |fetch| write!(f, ", fetch={fetch}"))?;
        if let Some(reason) = self
            .definition
            .rationale
            .reason
            .filter(|_| format != DisplayFormatType::TreeRender)
        {
            write!(f, ", because {reason}")?;
        }
        let separator = if format == DisplayFormatType::TreeRender {
            "\n"
        } else {
            ", "
        };
        match (self.definition.strategy, &*self.observed.last_method.lock()) {
            (Strategy::Walk, _) => f.write_str(", mode=paper"),
            (_, Some(ran)) => write!(f, "{separator}steps=[{ran}]"),
            (_, None) => write!(f, "{separator}steps=[{}]", self.forecast()),
        }
    }
}

impl ExecutionPlan for QdagJoinExec {
    fn name(&self) -> &str {
        "QdagJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().filter_map(Input::plan).collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children().len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let inputs = Input::with_plans(&self.inputs, children)?;
        let mut copy = Self::new(
            self.definition.clone(),
            inputs,
            self.schema(),
            self.properties.partitioning.partition_count(),
        );
        if self.children().is_empty() {
            copy.forecast = Arc::clone(&self.forecast);
        }
        Ok(Arc::new(copy))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if partition >= self.properties.partitioning.partition_count() {
            return internal_err!("QdagJoinExec has no partition {partition}");
        }
        if self.has_unbounded_input() {
            return plan_err!("QdagJoinExec cannot read an unbounded input");
        }
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let batch_size = rows_per_batch(&self.schema(), context.session_config().batch_size());
        let observed = Observed {
            elapsed: metrics.elapsed_compute().clone(),
            ..self.observed.clone()
        };
        let start = || {
            Execution::new(
                self.definition.clone(),
                self.inputs.clone(),
                self.schema(),
                Arc::clone(&context),
                observed,
            )
        };
        let Some(run) = self.join_run(partition, start) else {
            return Ok(Box::pin(EmptyRecordBatchStream::new(self.schema())));
        };
        let stream = Partition::stream(run, batch_size, &self.definition, &context, metrics)?;
        Ok(Box::pin(coop::cooperative(RecordBatchStreamAdapter::new(
            self.schema(),
            Box::pin(stream),
        ))))
    }

    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<Arc<dyn ExecutionPlan>> {
        let reads = state.downcast_ref::<Reads>()?;
        self.inputs
            .iter()
            .filter_map(Input::tree)
            .for_each(|scan| reads.note(&scan.snapshot));
        None
    }

    fn fetch(&self) -> Option<usize> {
        self.definition.fetch
    }

    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        let partitions = self.partitions_for(fetch);
        let definition = Definition {
            fetch,
            ..self.definition.clone()
        };
        Some(Arc::new(Self {
            forecast: Arc::clone(&self.forecast),
            ..Self::new(definition, self.inputs.clone(), self.schema(), partitions)
        }))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let counters = &*self.observed.counters;
        let counts = [
            ("cells_visited", &counters.cells_visited),
            ("cells_pruned", &counters.cells_pruned),
            ("tile_cubes", &counters.tile_cubes),
            ("tuples_decoded", &counters.tuples_decoded),
            ("tuples_packed", &counters.tuples_packed),
            ("row_steps", &counters.row_steps),
        ];
        Some(with_counters(self.metrics.clone_inner(), counts))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        // DataFusion multiplies estimates, so one must leave room for that.
        const MOST_ROWS: f64 = 1e12;
        let Definition { query, fetch, .. } = &self.definition;
        let rows = if query.is_scalar() {
            1
        } else {
            self.forecast().rows.clamp(1.0, MOST_ROWS) as usize
        };
        let best = query
            .pruning
            .best
            .as_ref()
            .filter(|best| best.partition.is_empty())
            .map(|best| best.count);
        let rows = fetch
            .iter()
            .chain(&best)
            .fold(rows, |rows, &most| rows.min(most));
        Ok(Arc::new(
            Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(rows)),
        ))
    }
}

/// `metrics`, and the present value of each counter.
pub(super) fn with_counters<const N: usize>(
    mut metrics: MetricsSet,
    counters: [(&'static str, &AtomicU64); N],
) -> MetricsSet {
    for (name, counter) in counters {
        let count = Count::new();
        count.add(counter.load(Relaxed) as usize);
        metrics.push(Arc::new(Metric::new(
            MetricValue::Count {
                name: name.into(),
                count,
            },
            None,
        )));
    }
    metrics
}
