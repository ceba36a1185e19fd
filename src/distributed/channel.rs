//! Connections to workers, whose errors say which worker failed.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest,
    GetWorkerInfoResponse, SetPlanRequest, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::codegen::http::HeaderMap;
use tonic::transport::Channel;
use tonic::{Code, Status};
use url::Url;

/// A worker that does not answer for this long is taken to be lost.
const PATIENCE: Duration = Duration::from_secs(10);

/// Connects anew each time, so that a restarted worker is found, and pings, so that a
/// frozen or unreachable one ends the query and does not hang it.
pub struct Connector;

#[async_trait]
impl ChannelResolver for Connector {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let unreachable = |error: &(dyn std::error::Error + 'static)| {
            exec_datafusion_err!(
                "cannot reach the worker at {url}: {}",
                causes(error).last().unwrap_or(error)
            )
        };
        let endpoint =
            Channel::from_shared(url.to_string()).map_err(|error| unreachable(&error))?;
        let endpoint = endpoint
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE / 5)
            .keep_alive_timeout(PATIENCE)
            .keep_alive_while_idle(true);
        let channel = endpoint
            .http2_adaptive_window(true)
            .connect()
            .await
            .map_err(|error| unreachable(&error))?;
        Ok(Box::new(Connection {
            client: create_worker_client(BoxCloneSyncChannel::new(channel)),
            url: url.clone(),
        }))
    }
}

/// An error and those behind it.
fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

/// Names the worker in an error of the transport. The errors of its tasks pass as they are.
fn explain(url: &Url, error: DataFusionError) -> DataFusionError {
    let status = causes(&error).find_map(|cause| cause.downcast_ref::<Status>());
    match status {
        Some(status) if status.code() == Code::Unauthenticated => {
            exec_datafusion_err!("{url}: {}", status.message())
        }
        Some(status) => exec_datafusion_err!(
            "lost the worker at {url}, which may have stopped or been silent for {PATIENCE:?}: {}",
            status.message()
        ),
        None => error,
    }
}

struct Connection {
    client: Box<dyn WorkerChannel>,
    url: Url,
}

impl Connection {
    fn explained<T: 'static>(
        &self,
        stream: BoxStream<'static, Result<T>>,
    ) -> BoxStream<'static, Result<T>> {
        let url = self.url.clone();
        stream.map_err(move |error| explain(&url, error)).boxed()
    }
}

#[async_trait]
impl WorkerChannel for Connection {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let replies = self
            .client
            .coordinator_channel(headers, request, messages, metrics, context)
            .await;
        Ok(self.explained(replies.map_err(|error| explain(&self.url, error))?))
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let partitions = self
            .client
            .execute_task(headers, request, metrics, context)
            .await;
        let partitions = partitions.map_err(|error| explain(&self.url, error))?;
        Ok(partitions
            .into_iter()
            .map(|batches| self.explained(batches))
            .collect())
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> Result<GetWorkerInfoResponse> {
        self.client
            .get_worker_info(request)
            .await
            .map_err(|error| explain(&self.url, error))
    }
}
