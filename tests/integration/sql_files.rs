//! Runs each file of `sql_tests/` in every mode.
//!
//! `__SCRATCH__` stands for an empty folder.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use datafusion::error::DataFusionError;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QdagContextExt;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::*;

struct Database {
    context: SessionContext,
    scratch: PathBuf,
    /// Whether a query that is marked `-- fused` must be one operator with no join beside it.
    fuses: bool,
    /// The other files must be right through DataFusion's own method too.
    uses_own_method: bool,
}

#[async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let text = sql.replace("__SCRATCH__", self.scratch.to_str().unwrap());
        let frame = match self.uses_own_method {
            true => self.context.qdag_sql(&text).await?,
            false => self.context.sql(&text).await?,
        };
        if self.fuses && sql.contains("-- fused") {
            let plan = text_of(&frame.clone().create_physical_plan().await?);
            assert!(
                plan.matches("JoinExec").count() == 1
                    && plan.contains("QdagJoinExec")
                    && !plan.contains("UnionExec"),
                "{sql}\n{plan}"
            );
        }
        let types = vec![DefaultColumnType::Any; frame.schema().fields().len()];
        let rows = cells(&frame.collect().await?);
        Ok(if types.is_empty() {
            DBOutput::StatementComplete(0)
        } else {
            DBOutput::Rows { types, rows }
        })
    }

    async fn shutdown(&mut self) {}
}

pub async fn run_file(name: &Path, mode: &str, context: SessionContext, scratch: &Path) {
    set(&context, "qdag.mode", mode);
    let fuses = ["always", "paper"].contains(&mode);
    let mut runner = Runner::new(|| async {
        Ok(Database {
            context: context.clone(),
            scratch: scratch.to_owned(),
            fuses,
            uses_own_method: name.ends_with("statements.slt"),
        })
    });
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("sql_tests")
        .join(name);
    runner
        .run_file_async(path)
        .await
        .unwrap_or_else(|error| panic!("in mode {mode}: {}", error.display(false)));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_file_passes_in_every_mode() {
    let files = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("sql_tests"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let files: Vec<PathBuf> = files
        .filter(|path| path.extension().is_some_and(|extension| extension == "slt"))
        .collect();
    assert!(files.len() >= 5);
    for (file, mode) in files.iter().flat_map(|file| MODES.map(|mode| (file, mode))) {
        run_file(file, mode, session(), tempfile::tempdir().unwrap().path()).await;
    }
}
