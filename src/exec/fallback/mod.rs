//! Running DataFusion's own plan where the operator turns out not to fit in memory, or not to pay.

mod states;

pub use states::{Judge, StockPlan, Trigger, is_out_of_memory};

use std::fmt;
use std::sync::Arc;

use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::limit::LimitStream;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, StatisticsArgs,
};
use futures::TryStreamExt;
use futures::stream;

use super::passing::passes_through;

/// Returns the rows of its input, or those of DataFusion's own plan. See [`states`] for when.
#[derive(Debug)]
pub struct QdagFallbackExec {
    input: Arc<dyn ExecutionPlan>,
    stock: Arc<StockPlan>,
    fetch: Option<usize>,
    properties: Arc<PlanProperties>,
}

impl QdagFallbackExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, stock: Arc<StockPlan>) -> Self {
        let (equivalences, partitioning) = (
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(1),
        );
        let properties = PlanProperties::new(
            equivalences,
            partitioning,
            EmissionType::Both,
            input.boundedness(),
        );
        Self {
            input,
            stock,
            fetch: None,
            properties: Arc::new(properties),
        }
    }
}

impl DisplayAs for QdagFallbackExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let when = match self.stock.trigger {
            Trigger::Shortage(_) => "this one does not fit in memory",
            Trigger::Sizes(_) => "the inputs turn out to multiply little",
        };
        write!(f, "QdagFallbackExec: DataFusion's own plan runs if {when}")
    }
}

impl ExecutionPlan for QdagFallbackExec {
    passes_through!("QdagFallbackExec", |this: &'_ Self| -> &_ {
        &this.properties
    });

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            fetch: self.fetch,
            ..Self::new(children.swap_remove(0), Arc::clone(&self.stock))
        }))
    }

    fn fetch(&self) -> Option<usize> {
        self.fetch
    }

    /// It limits the rows of either plan itself. The limit on its input lets the operator find few.
    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        let rows = fetch?;
        let input = match self.input.fetch().is_some_and(|own| own <= rows) {
            true => Arc::clone(&self.input),
            false => {
                Arc::new(CoalescePartitionsExec::new(Arc::clone(&self.input)).with_fetch(fetch))
            }
        };
        Some(Arc::new(Self {
            fetch,
            ..Self::new(input, Arc::clone(&self.stock))
        }))
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<datafusion::physical_plan::ChildStats> {
        vec![datafusion::physical_plan::ChildStats::At(None)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::new(
            Statistics::clone(&inputs[0]).with_fetch(self.fetch, 0, 1)?,
        ))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rows = states::run(Arc::clone(&self.input), Arc::clone(&self.stock), task);
        let rows = Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(rows).try_flatten(),
        ));
        let unseen = BaselineMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        Ok(Box::pin(LimitStream::new(rows, 0, self.fetch, unseen)))
    }
}
