//! The session that the command and the Python package run statements in.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};

use super::cluster;
use super::paths::context_with_paths;
use super::stores::Stores;
use crate::planning::Interruptible;
use crate::{LoadProgress, QdagExt};

/// What a user chooses about a session.
pub struct Setup {
    /// In bytes.
    pub memory_limit: Option<usize>,
    /// One for each core, if not given.
    pub threads: Option<NonZeroUsize>,
    /// Their URLs.
    pub workers: Vec<String>,
    /// The file of the certificate that theirs must come from.
    pub tls_root: Option<PathBuf>,
    /// Whether a metadata service may be asked for credentials.
    pub instance_credentials: bool,
    /// Whether Ctrl-C cancels a statement, and does not end the process.
    pub is_interruptible: bool,
}

impl Setup {
    /// A session that counts its loads in `loads`.
    pub fn context(&self, loads: &Arc<LoadProgress>) -> Result<SessionContext> {
        let mut config = SessionConfig::from_env()?
            .with_information_schema(true)
            .with_extension(Arc::clone(loads));
        if let Some(threads) = self.threads {
            config = config.with_target_partitions(threads.get());
        }
        if self.is_interruptible {
            config.set_extension(Arc::new(Interruptible));
        }
        let mut runtime = RuntimeEnvBuilder::new()
            .with_object_store_registry(Arc::new(Stores::new(self.instance_credentials)));
        if let Some(bytes) = self.memory_limit {
            runtime = runtime.with_memory_limit(bytes, 1.0);
        }
        let builder = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime.build_arc()?)
            .with_default_features();
        let builder = if self.workers.is_empty() && self.tls_root.is_none() {
            builder.with_qdag()
        } else {
            cluster::connect(builder, &self.workers, self.tls_root.as_deref())?
        };
        Ok(context_with_paths(builder.build()))
    }
}

/// The name that a table is kept under. A plain word follows SQL's rule for case.
pub fn table_name(given: &str) -> String {
    let is_word = given
        .chars()
        .all(|character| character.is_alphanumeric() || character == '_');
    if is_word {
        given.to_lowercase()
    } else {
        given.to_owned()
    }
}
