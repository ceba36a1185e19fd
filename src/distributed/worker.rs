//! A process that runs tasks for coordinators.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DataFusionError, Result, config_err, exec_datafusion_err, exec_err};
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion_distributed::{
    DistributedExt, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse, WorkerQueryContext,
};
use tokio::net::TcpListener;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Status};

use super::QdagCodec;
use super::stage::{QdagTaskExec, Reporter};
use super::tls::server_with;
use super::token::{HEADER, Token};
use crate::exec::QdagJoinExec;
use crate::exec::recursion::QdagRecursionExec;
use crate::table::QuadtreeScanExec;

/// A worker for sessions that have a [`Cluster`](super::Cluster).
///
/// It runs only joins and scans of the `.qdag` files in its data folder, with filters,
/// projections and aggregates over them. It opens no other file, writes none, and connects nowhere.
///
/// ```no_run
/// # async fn run() -> datafusion::error::Result<()> {
/// use datafusion_qdag::distributed::Worker;
///
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:7001").await?;
/// Worker::new("data")?.serve(listener).await
/// # }
/// ```
#[derive(Debug)]
pub struct Worker {
    codec: QdagCodec,
    token: Option<Token>,
    /// One that speaks TLS.
    secure: Option<Server>,
    threads: Option<usize>,
    memory_limit: Option<usize>,
}

impl Worker {
    /// A worker whose tables are in `data_dir`.
    pub fn new(data_dir: impl AsRef<Path>) -> Result<Self> {
        Ok(Self {
            codec: QdagCodec::with_data_dir(data_dir)?,
            token: None,
            secure: None,
            threads: None,
            memory_limit: None,
        })
    }

    /// Refuses requests that do not carry this token.
    pub fn with_token(self, token: &str) -> Result<Self> {
        Ok(Self {
            token: Some(Token::new(token)?),
            ..self
        })
    }

    /// Speaks only TLS, with this certificate chain and its private key, both in PEM form.
    pub fn with_tls(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Self> {
        Ok(Self {
            secure: Some(server_with(certificate.as_ref(), key.as_ref())?),
            ..self
        })
    }

    /// Limits the threads that a join's task uses. The default is one for each core.
    #[must_use]
    pub fn with_threads(self, threads: std::num::NonZeroUsize) -> Self {
        Self {
            threads: Some(threads.get()),
            ..self
        }
    }

    /// Limits the working memory of all tasks together.
    #[must_use]
    pub fn with_memory_limit(self, bytes: usize) -> Self {
        Self {
            memory_limit: Some(bytes),
            ..self
        }
    }

    /// Gives `log` a line when the worker is ready, and when each task starts and ends.
    #[must_use]
    pub fn with_log(mut self, log: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.codec.reporter = Reporter(Some(Arc::new(log)));
        self
    }

    /// Checks that the worker may listen on `address`: beyond loopback, it needs a token.
    pub fn check_address(&self, address: SocketAddr) -> Result<()> {
        if self.token.is_none() && !address.ip().to_canonical().is_loopback() {
            return config_err!("a worker on {address}, which is not loopback, needs a token");
        }
        Ok(())
    }

    /// Serves until the future is dropped.
    pub async fn serve(self, listener: TcpListener) -> Result<()> {
        let address = listener.local_addr()?;
        self.check_address(address)?;
        let Self {
            codec,
            token,
            secure,
            threads,
            memory_limit,
        } = self;
        let runtime = RuntimeEnvBuilder::new().with_disk_manager_builder(
            DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled),
        );
        let runtime = memory_limit
            .into_iter()
            .fold(runtime, |runtime, bytes| {
                runtime.with_memory_limit(bytes, 1.0)
            })
            .build_arc()?;
        runtime
            .object_store_registry
            .deregister_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let scheme = if secure.is_some() { "https" } else { "http" };
        codec
            .reporter
            .say(&format!("listening on {scheme}://{address}"));
        if secure.is_none() && !address.ip().to_canonical().is_loopback() {
            log::warn!(
                "the token and the rows cross the network unencrypted; give the worker a certificate"
            );
        }

        let session = move |query: WorkerQueryContext| {
            let mut builder = query
                .builder
                .with_distributed_user_codec(codec.clone())
                .with_distributed_worker_plan_rewrite_handler(admit);
            if let Some(threads) = threads {
                builder
                    .config()
                    .get_or_insert_default()
                    .options_mut()
                    .execution
                    .target_partitions = threads;
            }
            std::future::ready(Ok(builder.build()))
        };
        let authorize = move |request: Request<()>| {
            let given = request
                .metadata()
                .get(HEADER)
                .map_or(&[][..], |value| value.as_bytes());
            match token.as_ref().is_none_or(|token| token.matches(given)) {
                true => Ok(request),
                false => Err(Status::unauthenticated(
                    "the worker refused the request: its token is missing or wrong",
                )),
            }
        };
        let service = datafusion_distributed::Worker::from_session_builder(session)
            .with_runtime_env(runtime)
            .into_worker_server();
        // Pings end the tasks of a coordinator that has vanished.
        let mut server = secure
            .unwrap_or_else(Server::builder)
            .http2_keepalive_interval(Some(Duration::from_secs(20)));
        let served = server
            .add_service(InterceptedService::new(service, authorize))
            .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
        served.await.map_err(|error| -> DataFusionError {
            exec_datafusion_err!("the worker on {address} stopped: {error}")
        })
    }
}

/// Refuses any plan with a node that could reach a file or another host.
fn admit(event: WorkerPlanRewriteEvent) -> Result<WorkerPlanRewriteEventResponse> {
    let is_admitted = |node: &Arc<dyn ExecutionPlan>| {
        let is_own = node.is::<QdagTaskExec>()
            || node.is::<QdagJoinExec>()
            || node.is::<QdagRecursionExec>()
            || node.is::<QuadtreeScanExec>();
        is_own
            || node.is::<ProjectionExec>()
            || node.is::<FilterExec>()
            || node.is::<AggregateExec>()
    };
    event.plan.exists(|node| {
        if is_admitted(node) {
            Ok(false)
        } else {
            exec_err!("a qdag worker does not run {}", node.name())
        }
    })?;
    Ok(WorkerPlanRewriteEventResponse::new(event.plan))
}
