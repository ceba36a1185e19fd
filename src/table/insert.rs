//! `INSERT INTO` and `INSERT OVERWRITE`.

use std::sync::Arc;

use datafusion::common::Result;

use super::build::Builder;
use super::sink::{Commit, Target};
use super::snapshot::Snapshot;
use super::state::State;

#[derive(Debug)]
pub enum Insert {
    Append(Arc<State>),
    /// The rows were computed from these versions of the table, so they may replace no other.
    Overwrite(Arc<State>, Vec<Arc<Snapshot>>),
}

impl Target for Insert {
    fn describe(&self) -> String {
        format!("overwrite={}", matches!(self, Self::Overwrite(..)))
    }

    fn stage(&self, rows: Builder) -> Result<Commit> {
        match self {
            Self::Append(_) if rows.rows() == 0 => Ok(Box::new(|| Ok(()))),
            Self::Append(table) => {
                let mut writer = Arc::clone(table).writer()?;
                let layers = writer.version()?.layers.clone();
                writer.stage(layers, rows)
            }
            Self::Overwrite(table, read) => {
                let writer = Arc::clone(table).writer()?;
                writer.require(read)?;
                writer.stage(Vec::new(), rows)
            }
        }
    }
}
