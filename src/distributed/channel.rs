//! What `datafusion-distributed` takes for a connection to one worker.
//!
//! It sends a task's plan and asks for its rows in two calls, in either order. Here they meet, and the
//! task runs on any worker; the one that was named is only preferred.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest,
    GetWorkerInfoResponse, SetPlanRequest, TaskKey, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{SetOnce, mpsc};
use tonic::codegen::http::HeaderMap;
use url::Url;

use super::link::{Failure, Link};
use super::seats::Seats;
use super::task::{Demand, Task};

#[derive(Clone)]
pub struct Dispatcher {
    links: Arc<[Arc<Link>]>,
    /// Those that are running, by the key of their first task.
    stages: Arc<Mutex<HashMap<TaskKey, Weak<Stage>>>>,
    preferred: usize,
}

struct Stage {
    seats: Seats,
    tasks: Mutex<HashMap<usize, Arc<SetOnce<Task>>>>,
}

impl Dispatcher {
    pub fn new(links: impl Iterator<Item = Link>) -> Self {
        Self {
            links: links.map(Arc::new).collect(),
            stages: Arc::default(),
            preferred: 0,
        }
    }

    fn find(&self, key: TaskKey) -> (Arc<Stage>, Arc<SetOnce<Task>>) {
        let (mut stages, first) = (
            self.stages.lock(),
            TaskKey {
                task_number: 0,
                ..key
            },
        );
        let stage = stages
            .get(&first)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                let stage = Arc::new(Stage {
                    seats: Seats::new(Arc::clone(&self.links)),
                    tasks: Mutex::default(),
                });
                stages.retain(|_, other| other.strong_count() > 0);
                stages.insert(first, Arc::downgrade(&stage));
                stage
            });
        let task = Arc::clone(stage.tasks.lock().entry(key.task_number).or_default());
        (stage, task)
    }
}

#[async_trait]
impl ChannelResolver for Dispatcher {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let preferred = self.links.iter().position(|link| link.url == *url);
        Ok(Box::new(Self {
            preferred: preferred
                .ok_or_else(|| exec_datafusion_err!("{url} is no worker of the cluster"))?,
            ..self.clone()
        }))
    }
}

#[async_trait]
impl WorkerChannel for Dispatcher {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        plan: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        plan_metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let (stage, task) = self.find(plan.task_key);
        task.set(Task {
            headers,
            plan,
            plan_metrics,
            context: Arc::clone(context),
            latest: Mutex::default(),
        })
        .map_err(|_| exec_datafusion_err!("a plan on workers cannot run twice at once"))?;
        let metrics = async move {
            // They end with the query.
            messages.count().await;
            drop(stage);
            WorkerToCoordinatorMsg::TaskMetrics(task.wait().await.metrics().await)
        };
        Ok(stream::iter([WorkerToCoordinatorMsg::LoadInfoEos])
            .chain(stream::once(metrics))
            .map(Ok)
            .boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        _: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let ((stage, task), preferred) = (self.find(request.task_key), self.preferred);
        let (partitions, receivers): (Vec<_>, Vec<_>) = (request.target_partition_start
            ..request.target_partition_end)
            .map(|_| mpsc::channel(1))
            .unzip();
        let demand = Demand {
            headers,
            request,
            metrics,
            partitions,
        };
        // It is cancelled when the last partition is dropped.
        let run = SpawnedTask::spawn(async move {
            task.wait()
                .await
                .run(&stage.seats, preferred, &demand)
                .await
        });
        let outcome = async {
            let joined = run.join().await;
            joined
                .unwrap_or_else(|error| Err(DataFusionError::ExecutionJoin(Box::new(error))))
                .map_err(Arc::new)
        };
        let outcome = outcome.boxed().shared();
        let rows_of = |mut batches: mpsc::Receiver<RecordBatch>| {
            let failure = stream::once(outcome.clone())
                .filter_map(|outcome| std::future::ready(outcome.err()));
            stream::poll_fn(move |context| batches.poll_recv(context))
                .map(Ok)
                .chain(failure.map(|error| Err(DataFusionError::Shared(error))))
                .boxed()
        };
        Ok(receivers.into_iter().map(rows_of).collect())
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> Result<GetWorkerInfoResponse> {
        let link = &self.links[self.preferred];
        let answer = async { link.ask(link.client()?.get_worker_info(request)).await };
        answer.await.map_err(|failure| match failure {
            Failure::Lost(cause) => exec_datafusion_err!("{cause}"),
            Failure::Final(error) => error,
        })
    }
}
