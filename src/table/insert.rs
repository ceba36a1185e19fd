//! `INSERT INTO` and `INSERT OVERWRITE`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;

use super::blocking::off_runtime;
use super::build::Builder;
use super::sink::Target;
use super::snapshot::Snapshot;
use super::state::State;

#[derive(Debug)]
pub enum Insert {
    Append(Arc<State>),
    /// The rows were computed from these versions of the table, so they may replace no other.
    Overwrite(Arc<State>, Vec<Arc<Snapshot>>),
}

#[async_trait]
impl Target for Insert {
    fn describe(&self) -> String {
        format!("overwrite={}", matches!(self, Self::Overwrite(..)))
    }

    async fn write(&self, rows: Builder) -> Result<()> {
        let commit = match self {
            Self::Append(_) if rows.rows() == 0 => return Ok(()),
            Self::Append(table) => {
                let mut writer = Arc::clone(table).writer().await?;
                off_runtime(move || {
                    let layers = writer.version()?.layers.clone();
                    writer.stage(layers, rows)
                })
                .await?
            }
            Self::Overwrite(table, read) => {
                let writer = Arc::clone(table).writer().await?;
                writer.require(read)?;
                off_runtime(move || writer.stage(Vec::new(), rows)).await?
            }
        };
        commit()
    }
}
