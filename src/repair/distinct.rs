//! A recursive `UNION` of several columns loses rows. It takes new rows to be numbered in their order, but one
//! whose hash collides is numbered last, as `(0, NULL, 1)` is after `(0, 1, NULL)`. So the repeats are dropped here.

use std::fmt;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::StreamExt;
use parking_lot::Mutex;

use crate::exec::{PhysicalPlan, passes_through, with_extension};

#[derive(Debug)]
pub struct DistinctRule;

impl PhysicalOptimizerRule for DistinctRule {
    fn name(&self) -> &str {
        "qdag_distinct"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: PhysicalPlan, _: &ConfigOptions) -> Result<PhysicalPlan> {
        let repair = |plan: PhysicalPlan| {
            let is_at_risk = |query: &&RecursiveQueryExec| {
                query.is_distinct() && query.schema().fields().len() > 1
            };
            let Some(query) = plan.downcast_ref().filter(is_at_risk) else {
                return Ok(Transformed::no(plan));
            };
            let new = |input: &PhysicalPlan| {
                Arc::new(QdagDistinctExec {
                    input: Arc::clone(input),
                    is_term: true,
                })
            };
            let all = RecursiveQueryExec::try_new(
                query.name().to_owned(),
                query.schema(),
                new(query.static_term()),
                new(query.recursive_term()),
                false,
            )?;
            Ok(Transformed::yes(Arc::new(QdagDistinctExec {
                input: Arc::new(all),
                is_term: false,
            }) as PhysicalPlan))
        };
        Ok(plan.transform_up(repair)?.data)
    }
}

/// Above a recursive query, it holds the rows that have come. Above each of its terms, it passes on only new ones.
#[derive(Debug)]
struct QdagDistinctExec {
    input: PhysicalPlan,
    is_term: bool,
}

struct Seen {
    rows: Mutex<Box<dyn GroupValues>>,
    reservation: MemoryReservation,
}

impl Seen {
    fn new_rows(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let (mut rows, mut numbers) = (self.rows.lock(), Vec::new());
        let known = rows.len();
        rows.intern(batch.columns(), &mut numbers)?;
        self.reservation.try_resize(rows.size())?;
        let mut is_awaited = vec![true; rows.len() - known];
        let is_new = numbers.iter().map(|number| {
            number
                .checked_sub(known)
                .is_some_and(|new| std::mem::take(&mut is_awaited[new]))
        });
        Ok(filter_record_batch(
            batch,
            &BooleanArray::from(is_new.collect::<Vec<_>>()),
        )?)
    }
}

impl DisplayAs for QdagDistinctExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for QdagDistinctExec {
    passes_through!("QdagDistinctExec");

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Arc::new(Self {
            input: children.swap_remove(0),
            is_term: self.is_term,
        }))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if !self.is_term {
            let rows = Mutex::new(new_group_values(self.schema(), &GroupOrdering::None)?);
            let reservation =
                MemoryConsumer::new("RecursiveQueryHashTable").register(task.memory_pool());
            return self.input.execute(
                partition,
                with_extension(&task, Arc::new(Seen { rows, reservation })),
            );
        }
        let seen: Arc<Seen> = task
            .session_config()
            .get_extension()
            .ok_or_else(|| internal_datafusion_err!("no QdagDistinctExec is above"))?;
        let batches = self
            .input
            .execute(partition, task)?
            .map(move |batch| seen.new_rows(&batch?));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
