//! What the steps of a recursive query hand on: the quadtrees that they read much of, decoded and sorted.

use std::sync::Arc;

use parking_lot::Mutex;

use super::source::{Source, TreeSource};
use crate::quadtree::Region;
use crate::runtime::{Context, Outcome};
use crate::search::{Filter, Rows, TrieCache};

#[derive(Default)]
pub struct Lasting {
    loads: Mutex<Vec<(TreeSource, Region, Rows)>>,
    tries: Mutex<TrieCache>,
}

impl std::fmt::Debug for Lasting {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Lasting")
    }
}

impl Lasting {
    /// The tuples of a tree in the filter's region, whatever its hints, unless those spare most of the decoding.
    pub fn load(&self, context: &Context, source: &Source, filter: &Filter) -> Outcome<Option<Rows>> {
        /// A frontier that reaches this share of the leaves is likely to be followed by another.
        const SHARE: usize = 4;
        let Source::Tree(tree) = source else { return Ok(None) };
        if context.pool.available().is_some() || tree.tuples_for(filter) * SHARE < source.tuples_near(&filter.region) {
            return Ok(None);
        }
        let mut loads = self.loads.lock();
        if let Some((.., rows)) = loads.iter().find(|(own, region, _)| own.is_same(tree) && *region == filter.region) {
            return Ok(Some(rows.clone()));
        }
        // Codes can change from step to step, and then nothing is of use again.
        loads.retain(|(own, ..)| !Arc::ptr_eq(&own.tree, &tree.tree) || own.is_same(tree));
        loads.truncate(8);
        let rows = source.load(context, &Filter { region: filter.region.clone(), live: Vec::new() })?;
        loads.push((tree.clone(), filter.region.clone(), rows.clone()));
        Ok(Some(rows))
    }

    /// The tries of earlier steps.
    pub fn tries(&self) -> TrieCache {
        self.tries.lock().clone()
    }

    /// Keeps those of a step's tries that are of tuples kept here.
    pub fn keep(&self, tries: &TrieCache) {
        let loads = self.loads.lock();
        let is_kept = |sorted: &Rows| {
            loads.iter().any(|(.., rows)| (0..rows.arity).any(|column| sorted.shares_column(0, rows, column)))
        };
        *self.tries.lock() = tries.only(is_kept);
    }
}
