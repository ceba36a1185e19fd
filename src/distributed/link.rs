//! The connection to one worker, and what is known of its health.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{DataFusionError, exec_datafusion_err};
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{GetWorkerInfoRequest, WorkerChannel};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::time::{Instant, timeout};
use tonic::transport::Channel;
use tonic::{Code, Status};
use url::Url;

use super::causes::{causes, root_cause};
use super::tls::TrustedRoot;

/// A worker that does not answer for this long is taken to be lost.
const PATIENCE: Duration = Duration::from_secs(10);

/// Why a request gave no answer.
pub enum Failure {
    /// Another worker may do better.
    Lost(String),
    /// The task or the set-up is at fault.
    Final(DataFusionError),
}

/// A look at whether a lost worker is back.
#[derive(Clone)]
pub struct Probe {
    pub began: Instant,
    pub done: Shared<BoxFuture<'static, ()>>,
}

struct Loss {
    cause: String,
    /// When it last failed to answer a new request. A connection that only broke may be made again at once.
    tried: Option<Instant>,
    probe: Option<Probe>,
}

pub struct Link {
    pub url: Url,
    root: Option<TrustedRoot>,
    /// It works only in the process and the runtime that made it.
    channel: Mutex<Option<(u32, runtime::Id, Channel)>>,
    loss: Mutex<Option<Loss>>,
}

impl Link {
    pub fn new(url: Url, root: Option<TrustedRoot>) -> Self {
        Self {
            url,
            root,
            channel: Mutex::default(),
            loss: Mutex::default(),
        }
    }

    /// A client on the one connection, which is made again when it has closed.
    pub fn client(&self) -> Result<Box<dyn WorkerChannel>, Failure> {
        let (process, runtime) = (std::process::id(), Handle::current().id());
        let mut known = self.channel.lock();
        let channel = match &*known {
            Some((own_process, own_runtime, channel))
                if (*own_process, *own_runtime) == (process, runtime) =>
            {
                channel
            }
            _ => {
                &known
                    .insert((process, runtime, self.connect().map_err(Failure::Final)?))
                    .2
            }
        };
        Ok(create_worker_client(BoxCloneSyncChannel::new(
            channel.clone(),
        )))
    }

    fn connect(&self) -> Result<Channel, DataFusionError> {
        /// A task that nobody reads fills its own window. That must not fill the connection's.
        const TASK_WINDOW: u32 = 4 << 20;
        const CONNECTION_WINDOW: u32 = i32::MAX as u32;
        let url = &self.url;
        let invalid = |error: &(dyn Error + 'static)| {
            exec_datafusion_err!(
                "cannot connect to the worker at {url}: {}",
                root_cause(error)
            )
        };
        let mut endpoint =
            Channel::from_shared(url.to_string()).map_err(|error| invalid(&error))?;
        if url.scheme() == "https" {
            let root = self.root.as_ref().ok_or_else(|| {
                exec_datafusion_err!(
                    "the worker at {url} needs a trusted root certificate, and none was given"
                )
            })?;
            endpoint = endpoint
                .tls_config(root.config_for(url))
                .map_err(|error| invalid(&error))?;
        }
        Ok(endpoint
            .http2_keep_alive_interval(PATIENCE / 5)
            .keep_alive_timeout(PATIENCE)
            .initial_stream_window_size(TASK_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .connect_lazy())
    }

    /// Awaits a request that a healthy worker answers at once.
    pub async fn ask<T>(
        &self,
        request: impl Future<Output = Result<T, DataFusionError>>,
    ) -> Result<T, Failure> {
        match timeout(PATIENCE, request).await {
            Ok(answer) => answer.map_err(|error| self.failure(error)),
            Err(_) => Err(Failure::Lost(format!(
                "lost the worker at {}: it was silent for {PATIENCE:?}",
                self.url
            ))),
        }
    }

    /// Names the worker in an error of the transport. The errors of its tasks pass as they are.
    pub fn failure(&self, error: DataFusionError) -> Failure {
        let Some(status) = causes(&error).find_map(|cause| cause.downcast_ref::<Status>()) else {
            return Failure::Final(error);
        };
        let (url, cause) = (&self.url, root_cause(status));
        if status.code() == Code::Unauthenticated {
            Failure::Final(exec_datafusion_err!("{url}: {cause}"))
        } else if cause.contains("CaUsedAsEndEntity") {
            Failure::Final(exec_datafusion_err!(
                "the certificate of the worker at {url} is that of an authority; make it with basicConstraints=critical,CA:FALSE"
            ))
        } else if cause.contains("invalid peer certificate") {
            Failure::Final(exec_datafusion_err!(
                "the certificate of the worker at {url} is not trusted, given that root: {cause}"
            ))
        } else if cause.contains("corrupt message") {
            Failure::Final(exec_datafusion_err!(
                "the worker at {url} does not speak TLS; give it a certificate, or use http://"
            ))
        } else if causes(status).any(|cause| cause.is::<tonic::ConnectError>()) {
            Failure::Lost(format!("cannot reach the worker at {url}: {cause}"))
        } else {
            let reason = if url.scheme() == "http" {
                "stopped or been silent, or may need https://"
            } else {
                "stopped or been silent"
            };
            Failure::Lost(format!(
                "lost the worker at {url}, which may have {reason}: {cause}"
            ))
        }
    }

    /// Why it is lost, if it is.
    pub fn loss(&self) -> Option<String> {
        self.loss.lock().as_ref().map(|loss| loss.cause.clone())
    }

    pub fn lose(&self, cause: String, tried: Option<Instant>) {
        *self.channel.lock() = None;
        *self.loss.lock() = Some(Loss {
            cause,
            tried,
            probe: None,
        });
    }

    /// The probe that is under way. One is begun if the worker is lost, and was last tried before `since`.
    pub fn probe(self: &Arc<Self>, since: Instant) -> Option<Probe> {
        let mut loss = self.loss.lock();
        let loss = loss.as_mut()?;
        // One that ended without a verdict had its runtime shut down.
        loss.probe.take_if(|probe| probe.done.peek().is_some());
        if loss.probe.is_none() && loss.tried < Some(since) {
            let done = tokio::spawn(Arc::clone(self).greet())
                .map(drop)
                .boxed()
                .shared();
            loss.probe = Some(Probe {
                began: Instant::now(),
                done,
            });
        }
        loss.probe.clone()
    }

    async fn greet(self: Arc<Self>) {
        let answer = async {
            self.ask(self.client()?.get_worker_info(GetWorkerInfoRequest {}))
                .await
        };
        match answer.await {
            Err(Failure::Lost(cause)) => self.lose(cause, Some(Instant::now())),
            // A refusal is an answer too, and the next task reports it.
            _ => *self.loss.lock() = None,
        }
    }
}
