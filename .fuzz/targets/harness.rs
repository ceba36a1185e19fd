//! What both targets share.

use std::path::PathBuf;
use std::sync::LazyLock;

use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_qdag::QdagExt;

pub struct Harness {
    pub runtime: tokio::runtime::Runtime,
    pub context: SessionContext,
    folder: tempfile::TempDir,
}

pub static HARNESS: LazyLock<Harness> = LazyLock::new(|| Harness {
    runtime: tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap(),
    context: SessionStateBuilder::new()
        .with_config(SessionConfig::new().with_target_partitions(1))
        .with_default_features()
        .with_qdag()
        .build()
        .into(),
    folder: tempfile::tempdir().unwrap(),
});

impl Harness {
    pub fn file_with(&self, bytes: &[u8]) -> PathBuf {
        let path = self.folder.path().join("input");
        std::fs::write(&path, bytes).unwrap();
        path
    }
}
