//! `qdag worker` and `--workers`.

use std::path::Path;

use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;

use super::arguments::WorkerArguments;

#[cfg(feature = "distributed")]
mod enabled {
    use crate::distributed::{Cluster, ClusterExt, Worker};
    use datafusion::common::{config_datafusion_err, exec_datafusion_err};

    use super::{Path, Result, SessionStateBuilder, WorkerArguments};
    use crate::command::output::note;
    use crate::table::file_error;

    /// A token is never an argument, as other users can see those.
    fn token() -> Result<Option<String>> {
        let text = |value: std::ffi::OsString| {
            value
                .into_string()
                .map_err(|_| config_datafusion_err!("QDAG_TOKEN is not text"))
        };
        std::env::var_os("QDAG_TOKEN")
            .filter(|value| !value.is_empty())
            .map(text)
            .transpose()
    }

    fn read(path: &Path) -> Result<Vec<u8>> {
        std::fs::read(path).map_err(|error| file_error("read", path, error))
    }

    pub fn connect(
        builder: SessionStateBuilder,
        workers: &[String],
        tls_root: Option<&Path>,
    ) -> Result<SessionStateBuilder> {
        let mut cluster = Cluster::new(workers)?;
        if let Some(token) = token()? {
            cluster = cluster.with_token(&token)?;
        }
        if let Some(path) = tls_root {
            cluster = cluster.with_trusted_root(read(path)?)?;
        }
        Ok(builder.with_qdag_cluster(cluster))
    }

    pub async fn serve(arguments: &WorkerArguments) -> Result<()> {
        let mut worker =
            Worker::new(&arguments.data_dir)?.with_log(|line| note(&format!("{line}\n")));
        worker = token()?
            .iter()
            .try_fold(worker, |worker, token| worker.with_token(token))?;
        worker = arguments
            .threads
            .into_iter()
            .fold(worker, Worker::with_threads);
        worker = arguments
            .memory_limit
            .into_iter()
            .fold(worker, Worker::with_memory_limit);
        if let (Some(certificate), Some(key)) = (&arguments.tls_cert, &arguments.tls_key) {
            worker = worker.with_tls(read(certificate)?, read(key)?)?;
        }
        let address = arguments.listen;
        worker
            .check_address(address)
            .map_err(|error| exec_datafusion_err!("{}; set QDAG_TOKEN", error.message()))?;
        let listener = tokio::net::TcpListener::bind(address).await;
        worker
            .serve(
                listener
                    .map_err(|error| exec_datafusion_err!("cannot listen on {address}: {error}"))?,
            )
            .await
    }
}

#[cfg(not(feature = "distributed"))]
mod enabled {
    use super::{Path, Result, SessionStateBuilder, WorkerArguments};

    fn missing<T>() -> Result<T> {
        datafusion::common::not_impl_err!(
            "this qdag was built without workers; install it with --features distributed"
        )
    }

    pub fn connect(
        _: SessionStateBuilder,
        _: &[String],
        _: Option<&Path>,
    ) -> Result<SessionStateBuilder> {
        missing()
    }

    pub async fn serve(_: &WorkerArguments) -> Result<()> {
        missing()
    }
}

pub use enabled::{connect, serve};
