//! Which versions of which tables a plan reads.

use std::path::Path;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

use super::pinned::PinnedVersions;
use super::snapshot::{Place, Snapshot};
use super::version::FileVersion;

/// Each node of a plan is offered this through `with_new_state`, and notes what it reads.
#[derive(Debug, Default)]
pub struct Reads {
    snapshots: Mutex<Vec<Arc<Snapshot>>>,
    /// A scalar subquery was planned just before, and is not part of the plan. Unless the query
    /// planner pins versions, nothing tells which tables it reads.
    has_unseen_reads: bool,
}

impl Reads {
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Result<Self> {
        let (noted, mut has_subquery) = (Arc::new(Self::default()), false);
        plan.apply(|node| {
            node.with_new_state(Arc::clone(&noted) as _);
            node.apply_expressions(&mut |expr| {
                has_subquery |= expr.exists(|expr| Ok(expr.is::<ScalarSubqueryExpr>()))?;
                Ok(TreeNodeRecursion::Continue)
            })
        })?;
        let mut snapshots = std::mem::take(&mut *noted.snapshots.lock());
        let pinned = PinnedVersions::current();
        snapshots.extend(pinned.iter().flat_map(|pinned| pinned.all()));
        Ok(Self {
            snapshots: Mutex::new(snapshots),
            has_unseen_reads: has_subquery && pinned.is_none(),
        })
    }

    pub fn note(&self, snapshot: &Arc<Snapshot>) {
        self.snapshots.lock().push(Arc::clone(snapshot));
    }

    /// The versions that are read of the table whose version last seen is `latest`.
    pub(super) fn versions_of(&self, latest: &Arc<Snapshot>) -> Vec<Arc<Snapshot>> {
        let is_same_table = |read: &&Arc<Snapshot>| match (&read.place, &latest.place) {
            (Place::File(read), Place::File(latest)) => read.is_of(&latest.path),
            (read, latest) => read == latest,
        };
        let unseen = Some(latest).filter(|_| self.has_unseen_reads);
        self.snapshots
            .lock()
            .iter()
            .filter(is_same_table)
            .chain(unseen)
            .cloned()
            .collect()
    }

    /// The versions that are read of the file at `path`.
    pub(super) fn versions_at(&self, path: &Path) -> Vec<FileVersion> {
        let unseen = self
            .has_unseen_reads
            .then(|| FileVersion::at(path))
            .flatten();
        let snapshots = self.snapshots.lock();
        snapshots
            .iter()
            .filter_map(|read| read.file())
            .filter(|read| read.is_of(path))
            .cloned()
            .chain(unseen)
            .collect()
    }
}
