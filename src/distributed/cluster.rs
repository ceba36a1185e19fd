//! The coordinator's side: its workers, and the set-up of its session.

use std::sync::Arc;

use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt, SessionStateBuilderExt,
    WorkerResolver,
};
use tonic::codegen::http::{HeaderMap, HeaderName};
use url::Url;

use super::QdagCodec;
use super::channel::Dispatcher;
use super::link::Link;
use super::spread::SpreadRule;
use super::tls::{TrustedRoot, is_in_the_clear};
use super::token::{HEADER, Token};
use crate::QdagExt;

/// The workers of a session.
#[derive(Clone, Debug)]
pub struct Cluster {
    workers: Vec<Url>,
    token: Option<Token>,
    root: Option<TrustedRoot>,
}

impl Cluster {
    /// Takes each worker's address as `http://HOST:PORT`, or with `https://` for TLS.
    pub fn new(workers: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let parse = |text: &str| {
            let url = Url::parse(text).ok().filter(|url| {
                matches!(url.scheme(), "http" | "https")
                    && url.path() == "/"
                    && url.username().is_empty()
                    && url.password().is_none()
            });
            url.ok_or_else(|| {
                config_datafusion_err!(
                    "a worker's address must be http://HOST:PORT or https://HOST:PORT, not '{text}'"
                )
            })
        };
        let workers: Vec<Url> = workers
            .into_iter()
            .map(|text| parse(text.as_ref()))
            .collect::<Result<_>>()?;
        if workers.is_empty() {
            config_err!("a cluster needs at least one worker")
        } else {
            Ok(Self {
                workers,
                token: None,
                root: None,
            })
        }
    }

    /// Accepts an `https://` worker only if its certificate is for its host, and comes from one of the
    /// certificates in `pem`. No other root is trusted.
    pub fn with_trusted_root(self, pem: impl AsRef<[u8]>) -> Result<Self> {
        if self.workers.iter().all(|url| url.scheme() != "https") {
            return config_err!(
                "a trusted root is given, but no worker's address starts with https://"
            );
        }
        Ok(Self {
            root: Some(TrustedRoot::new(pem.as_ref())?),
            ..self
        })
    }

    /// Sends this token to the workers with every request.
    pub fn with_token(self, token: &str) -> Result<Self> {
        Ok(Self {
            token: Some(Token::new(token)?),
            ..self
        })
    }
}

/// Sets up a session on a cluster in one call.
pub trait ClusterExt: QdagExt {
    /// As [`with_qdag`](QdagExt::with_qdag), and runs joins and scans of `.qdag` files on the
    /// `cluster`. All else, including every other kind of table, stays in this process.
    #[must_use]
    fn with_qdag_cluster(self, cluster: Cluster) -> Self;
}

impl ClusterExt for SessionStateBuilder {
    fn with_qdag_cluster(mut self, cluster: Cluster) -> Self {
        fn stay_here(_: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
            Some(Ok(DesiredTaskCountEventResponse::maximum(1)))
        }
        for url in cluster
            .workers
            .iter()
            .filter(|url| cluster.token.is_some() && is_in_the_clear(url))
        {
            log::warn!(
                "the token goes to {url} unencrypted; give the worker a certificate, and use https://"
            );
        }
        let links = cluster
            .workers
            .iter()
            .map(|url| Link::new(url.clone(), cluster.root.clone()));
        let dispatcher = Dispatcher::new(links);
        let headers: HeaderMap = cluster
            .token
            .iter()
            .map(|token| (HeaderName::from_static(HEADER), token.header_value()))
            .collect();
        let optimizer = self
            .config()
            .get_or_insert_default()
            .options()
            .optimizer
            .clone();
        let mut builder = self
            .with_qdag()
            .with_physical_optimizer_rule(Arc::new(SpreadRule {
                workers: cluster.workers.len(),
            }))
            .with_distributed_planner()
            .with_distributed_worker_resolver(Addresses(cluster.workers))
            .with_distributed_channel_resolver(dispatcher)
            .with_distributed_user_codec(QdagCodec::new())
            .with_distributed_desired_task_count_handler(stay_here)
            .with_distributed_passthrough_headers(headers)
            .expect("the header's name is not a reserved one")
            // It would send the branches of a union to workers, whatever their tables.
            .with_distributed_children_isolator_unions(false)
            .expect("the distributed planner has its settings");
        // The distributed planner has scalar subqueries turned into joins, which do not check for one
        // row. That is for workers' sake, and ours never get one.
        builder
            .config()
            .get_or_insert_default()
            .options_mut()
            .optimizer = optimizer;
        builder
    }
}

struct Addresses(Vec<Url>);

impl WorkerResolver for Addresses {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}
