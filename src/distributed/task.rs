//! Running one task to its end, on whichever workers last.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{Result, exec_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion_distributed::{
    CoordinatorToWorkerMsg, ExecuteTaskRequest, MaybeEncoded, SetPlanRequest, TaskKey, TaskMetrics,
    WorkerToCoordinatorMsg,
};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tonic::codegen::http::HeaderMap;

use super::link::{Failure, Link};
use super::seats::Seats;
use super::stage::QdagTaskExec;

/// A task may be what ends its workers, so it is given up after it has lost this many.
const MOST_LOST_RUNS: usize = 3;
/// The most of a task's rows that are held back so that it can be run again.
const MOST_HELD_BYTES: usize = 64 << 20;

/// Those of all tasks so far.
static ATTEMPTS: AtomicUsize = AtomicUsize::new(0);

/// A task's plan, as `datafusion-distributed` would have sent it to one worker.
pub struct Task {
    pub headers: HeaderMap,
    pub plan: SetPlanRequest,
    pub plan_metrics: ExecutionPlanMetricsSet,
    pub context: Arc<TaskContext>,
    pub latest: Mutex<Option<Conversation>>,
}

/// A worker keeps a plan until this is closed, and then replies with its metrics.
pub struct Conversation {
    open: Option<oneshot::Sender<()>>,
    replies: BoxStream<'static, Result<WorkerToCoordinatorMsg>>,
}

/// What is asked of a task, and where its rows go.
pub struct Demand {
    pub headers: HeaderMap,
    pub request: ExecuteTaskRequest,
    pub metrics: ExecutionPlanMetricsSet,
    pub partitions: Vec<mpsc::Sender<RecordBatch>>,
}

impl Task {
    /// Sends each row once, or fails.
    pub async fn run(&self, seats: &Seats, preferred: usize, demand: &Demand) -> Result<()> {
        let (mut attempts, mut lost_runs) = (0, 0);
        loop {
            let seat = seats.take(preferred).await?;
            let (link, mut rows) = (seat.link(), Rows::new(self, seats.workers(), demand));
            // A worker may still have the plan of an earlier attempt, under that one's key.
            let key = TaskKey {
                stage_id: ATTEMPTS.fetch_add(1, Relaxed),
                ..self.plan.task_key
            };
            let sent = self.send_plan(link, key).await;
            let has_begun = sent.is_ok();
            let cause = match async {
                self.receive(sent.map(|()| link)?, key, demand, &mut rows)
                    .await
            }
            .await
            {
                Ok(()) => {
                    self.latest
                        .lock()
                        .iter_mut()
                        .for_each(|latest| latest.open = None);
                    // The worker gets its next task only once these rows have been read.
                    rows.release().await;
                    return Ok(());
                }
                Err(Failure::Final(error)) => return Err(error),
                Err(Failure::Lost(cause)) => cause,
            };
            link.lose(cause.clone(), (!has_begun).then(Instant::now));
            *self.latest.lock() = None;
            attempts += 1;
            lost_runs += usize::from(has_begun);
            if rows.have_left {
                return exec_err!(
                    "{cause}; some rows of its task had been passed on, so the task cannot be run again"
                );
            }
            if lost_runs == MOST_LOST_RUNS || attempts == seats.workers() + MOST_LOST_RUNS {
                return exec_err!("{cause}; its task was given up after {attempts} attempts");
            }
        }
    }

    async fn send_plan(&self, link: &Link, task_key: TaskKey) -> Result<(), Failure> {
        let plan = SetPlanRequest {
            task_key,
            plan: self.plan.plan.clone(),
            // A worker admits no node that is fed.
            work_unit_feed_declarations: Vec::new(),
            target_worker_url: link.url.clone(),
            ..self.plan
        };
        let (open, closed) = oneshot::channel::<()>();
        let messages = closed
            .map(|_| CoordinatorToWorkerMsg::WorkUnitEos)
            .into_stream();
        let mut client = link.client()?;
        let replies = client.coordinator_channel(
            self.headers.clone(),
            plan,
            messages.boxed(),
            self.plan_metrics.clone(),
            &self.context,
        );
        let replies = link.ask(replies).await?;
        *self.latest.lock() = Some(Conversation {
            open: Some(open),
            replies,
        });
        Ok(())
    }

    async fn receive(
        &self,
        link: &Link,
        task_key: TaskKey,
        demand: &Demand,
        rows: &mut Rows<'_>,
    ) -> Result<(), Failure> {
        let request = ExecuteTaskRequest {
            task_key,
            producer_head: demand.request.producer_head.clone(),
            ..demand.request
        };
        let mut client = link.client()?;
        let partitions = client.execute_task(
            demand.headers.clone(),
            request,
            demand.metrics.clone(),
            &self.context,
        );
        let numbered = |(partition, batches): (usize, BoxStream<'static, Result<RecordBatch>>)| {
            batches.map_ok(move |batch| (partition, batch))
        };
        let mut batches = stream::select_all(
            link.ask(partitions)
                .await?
                .into_iter()
                .enumerate()
                .map(numbered),
        );
        while let Some((partition, batch)) = batches
            .try_next()
            .await
            .map_err(|error| link.failure(error))?
        {
            rows.add(partition, batch).await;
        }
        Ok(())
    }

    /// Those of its last run. `EXPLAIN ANALYZE` waits for every task's, so they are blank if there are none.
    pub async fn metrics(&self) -> TaskMetrics {
        let replies = self.latest.lock().take().map(|latest| latest.replies);
        let mut replies = replies.unwrap_or_else(|| stream::empty().boxed());
        while let Some(Ok(reply)) = replies.next().await {
            if let WorkerToCoordinatorMsg::TaskMetrics(metrics) = reply {
                return metrics;
            }
        }
        // The coordinator's copy has one more node, above the leaf.
        let mut nodes = vec![MetricsSet::new()];
        if let MaybeEncoded::Decoded(plan) = &self.plan.plan {
            let _ = plan.apply(|_| {
                nodes.push(MetricsSet::new());
                Ok(TreeNodeRecursion::Continue)
            });
        }
        TaskMetrics {
            pre_order_plan_metrics: nodes,
            task_metrics: MetricsSet::new(),
        }
    }

    fn may_be_cut_short(&self) -> bool {
        matches!(&self.plan.plan, MaybeEncoded::Decoded(plan) if plan.downcast_ref().is_some_and(|root: &QdagTaskExec| root.may_be_cut_short))
    }
}

/// The rows of one run. They are held back until it ends, or until they are too many.
struct Rows<'a> {
    partitions: &'a [mpsc::Sender<RecordBatch>],
    held: Vec<(usize, RecordBatch)>,
    held_bytes: RecordBatchMemoryCounter,
    most_bytes: usize,
    reservation: MemoryReservation,
    have_left: bool,
}

impl<'a> Rows<'a> {
    fn new(task: &Task, workers: usize, demand: &'a Demand) -> Self {
        let pool = task.context.memory_pool();
        Self {
            partitions: &demand.partitions,
            held: Vec::new(),
            held_bytes: RecordBatchMemoryCounter::new(),
            most_bytes: match pool.memory_limit() {
                _ if task.may_be_cut_short() => 0,
                MemoryLimit::Finite(limit) => MOST_HELD_BYTES.min(limit / (8 * workers)),
                _ => MOST_HELD_BYTES,
            },
            reservation: MemoryConsumer::new("QdagTaskRows").register(pool),
            have_left: false,
        }
    }

    async fn add(&mut self, partition: usize, batch: RecordBatch) {
        if batch.num_rows() == 0 {
            return;
        }
        self.held_bytes.count_batch(&batch);
        self.held.push((partition, batch));
        let bytes = self.held_bytes.memory_usage();
        if self.have_left || bytes >= self.most_bytes || self.reservation.try_resize(bytes).is_err()
        {
            self.release().await;
        }
    }

    async fn release(&mut self) {
        self.have_left = true;
        self.held_bytes = RecordBatchMemoryCounter::new();
        for (partition, batch) in self.held.drain(..) {
            // A partition that is no longer read wants no rows.
            let _ = self.partitions[partition].send(batch).await;
        }
        self.reservation.free();
    }
}
