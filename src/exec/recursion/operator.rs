//! The physical operator.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::{
    RecordBatchReceiverStreamBuilder, RecordBatchStreamAdapter,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::codes::{Bound, is_read_in_place};
use super::groups::Grouper;
use super::output::Emitter;
use super::program::Program;
use super::rounds;
use crate::exec::execution::context_of;
use crate::exec::expression::properties_of;
use crate::exec::fallback::is_out_of_memory;
use crate::exec::input::InputData;
use crate::exec::operator::with_counters;
use crate::exec::read::read_input;
use crate::exec::{Input, PhysicalPlan};
use crate::runtime::{Context, Counters, Halt};
use crate::table::{Reads, Scan};

/// Evaluates a recursive CTE. Scans of quadtree tables are read in place, and other inputs are its children.
#[derive(Debug)]
pub struct QdagRecursionExec {
    pub program: Arc<Program>,
    pub inputs: Vec<Input>,
    properties: Arc<PlanProperties>,
    counters: Arc<Counters>,
    metrics: ExecutionPlanMetricsSet,
}

impl QdagRecursionExec {
    pub fn new(program: Arc<Program>, plans: &[PhysicalPlan], schema: SchemaRef) -> Self {
        let input = |(index, plan): (usize, &PhysicalPlan)| {
            let mut joins = program.joins().filter(|join| join.input == index);
            Input::in_place_if(Arc::clone(plan), |scan: &Scan| {
                joins.all(|join| is_read_in_place(&program, join, scan))
            })
        };
        let inputs = plans.iter().enumerate().map(input).collect();
        Self::with_inputs(program, inputs, schema)
    }

    pub fn with_inputs(program: Arc<Program>, inputs: Vec<Input>, schema: SchemaRef) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self {
            program,
            inputs,
            properties: Arc::new(properties),
            counters: Arc::default(),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    pub fn has_unbounded_input(&self) -> bool {
        self.children()
            .iter()
            .any(|child| child.boundedness().is_unbounded())
    }
}

impl DisplayAs for QdagRecursionExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let title = if format == DisplayFormatType::TreeRender {
            "recursion="
        } else {
            "QdagRecursionExec: "
        };
        let tree = |(index, input): (usize, &Input)| {
            let scan = input.tree()?;
            let schema = scan.schema().ok()?;
            let names = schema.fields().iter().map(|field| field.name()).join(", ");
            Some(format!("input {index}({names}{})", scan.describe_filters()))
        };
        write!(
            f,
            "{title}{}, quadtrees=[{}]",
            self.program,
            self.inputs.iter().enumerate().filter_map(tree).join(", ")
        )
    }
}

impl ExecutionPlan for QdagRecursionExec {
    fn name(&self) -> &str {
        "QdagRecursionExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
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

    fn with_new_children(self: Arc<Self>, children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        let inputs = Input::with_plans(&self.inputs, children)?;
        Ok(Arc::new(Self::with_inputs(
            Arc::clone(&self.program),
            inputs,
            self.schema(),
        )))
    }

    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<PhysicalPlan> {
        let reads = state.downcast_ref::<Reads>()?;
        self.inputs
            .iter()
            .filter_map(Input::tree)
            .for_each(|scan| reads.note(&scan.snapshot));
        None
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if partition != 0 {
            return internal_err!("QdagRecursionExec has no partition {partition}");
        }
        let context = Context {
            counters: Arc::clone(&self.counters),
            ..context_of(&task)
        };
        let stop = context.stop_on_drop();
        let metrics = BaselineMetrics::new(&self.metrics, 0);
        let execution = Execution {
            program: Arc::clone(&self.program),
            schema: self.schema(),
            context,
            task,
        };
        let (program, counters) = (Arc::clone(&self.program), Arc::clone(&self.counters));
        let batches = stream::once(execution.start(self.inputs.clone(), metrics.clone()))
            .try_flatten()
            .map(move |batch| {
                let _lasts_as_long_as_the_stream = &stop;
                let batch = batch.map_err(|error| named(error, &program, &counters))?;
                metrics.record_output(batch.num_rows());
                Ok(batch)
            });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let counters = &*self.counters;
        let counts = [
            ("rounds", &counters.rounds),
            ("tuples_decoded", &counters.tuples_decoded),
            ("row_steps", &counters.row_steps),
        ];
        Some(with_counters(self.metrics.clone_inner(), counts))
    }
}

/// Says which recursion has run out of memory.
fn named(error: DataFusionError, program: &Program, counters: &Counters) -> DataFusionError {
    match error.find_root() {
        DataFusionError::ResourcesExhausted(cause) => DataFusionError::ResourcesExhausted(format!(
            "the recursive CTE {} ran out of memory in round {}: {cause}",
            program.name,
            counters.rounds.load(Relaxed)
        )),
        _ => error,
    }
}

struct Execution {
    program: Arc<Program>,
    schema: SchemaRef,
    context: Context,
    task: Arc<TaskContext>,
}

impl Execution {
    /// Reads the inputs. The loop then has a thread of its own, which is at most a few batches ahead.
    async fn start(
        self,
        inputs: Vec<Input>,
        metrics: BaselineMetrics,
    ) -> Result<SendableRecordBatchStream> {
        let reads = inputs
            .iter()
            .map(|input| read_input(input, inputs.len(), |_| None, &self.task, &self.context));
        let (mut read, mut failure) = (Vec::new(), None);
        for (index, outcome) in join_all(reads).await.into_iter().enumerate() {
            read.push(match (outcome, inputs[index].plan()) {
                // DataFusion reads the inputs of the step only if the start has a row.
                (Err(error), Some(plan)) if index > 0 && !is_out_of_memory(&error) => {
                    failure.get_or_insert(error);
                    InputData::Batches {
                        schema: plan.schema(),
                        batches: Vec::new(),
                        _lease: Arc::new(self.context.lease(0)?),
                    }
                }
                (outcome, _) => outcome?,
            });
        }
        let inputs = read;
        let mut stream = RecordBatchReceiverStreamBuilder::new(Arc::clone(&self.schema), 8);
        let sender = stream.tx();
        stream.spawn_blocking(move || {
            let send = |batch: RecordBatch| {
                sender
                    .blocking_send(Ok(batch))
                    .map_err(|_| Halt::Cancelled.into())
            };
            let timer = metrics.elapsed_compute().timer();
            let outcome = self.run(&inputs, failure, &send);
            drop((timer, inputs));
            // The error follows the rows before it, as a LIMIT may be content with those.
            outcome.unwrap_or_else(|error| _ = sender.blocking_send(Err(error)));
            Ok(())
        });
        Ok(stream.build())
    }

    fn run(
        &self,
        inputs: &[InputData],
        failure: Option<DataFusionError>,
        send: &(dyn Fn(RecordBatch) -> Result<()> + Sync),
    ) -> Result<()> {
        let (bound, properties) = (
            &Bound::new(&self.program, &self.context, inputs)?,
            &properties_of(&self.task),
        );
        let merging = self.program.output.merging.as_ref();
        let grouper = merging
            .map(|grouping| Grouper::new(bound, grouping, properties))
            .transpose()?;
        let batch_size = self.task.session_config().batch_size();
        let output = Emitter::new(
            bound,
            grouper.as_ref(),
            Arc::clone(&self.schema),
            batch_size,
            send,
        )?;
        let outcome = rounds::run(bound, properties, failure, &output);
        if outcome.is_ok() || self.program.output.is_limited {
            output.finish()?;
        }
        outcome
    }
}
