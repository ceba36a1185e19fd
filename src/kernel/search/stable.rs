//! The constraints on a variable that outlast the innermost loop, marked in a bitmap.

use super::level::{Bindings, Constraints, Level};
use super::lists::{keep_listed, trim};
use crate::kernel::BitSet;
use crate::kernel::rows::retain;

/// Searching a list for a value costs about as much as marking this many.
const SEARCH_COST: usize = 8;

/// The values that a level's stable constraints allow. It is built only once the searches
/// that it would save have cost as much as building it, so a hub's row is never marked
/// for the sake of a few probes.
pub struct StableSet {
    pub marks: BitSet,
    /// The marked values if the level has a stable list; else the values unmarked.
    pub changed: Vec<u32>,
    /// The binding that `built` and `searched` are about.
    stamp: u64,
    built: bool,
    searched: usize,
}

impl StableSet {
    pub fn new(level: &Level) -> Self {
        let marks = match &level.allowed {
            _ if level.stable.is_empty() && level.allowed_list.is_none() => BitSet::new(0),
            _ if level.has_stable_list() => BitSet::new(level.size),
            Some(allowed) => allowed.clone(),
            None => BitSet::full(level.size),
        };
        Self { marks, changed: Vec::new(), stamp: u64::MAX, built: false, searched: 0 }
    }

    /// Whether the set is ready for the current bindings. Builds it if that pays, given
    /// that the caller would otherwise search for `demand(enough)` values; `demand` may
    /// stop counting at `enough`.
    #[inline(always)]
    pub fn prepare(&mut self, level: &Level, bindings: &mut Bindings, demand: impl FnOnce(usize) -> usize) -> bool {
        let stamp = level.stable_depth.map_or(0, |depth| bindings.stamps[depth]);
        if stamp != self.stamp {
            (self.stamp, self.built, self.searched) = (stamp, false, 0);
        }
        if !self.built {
            let shortest = level.stable.shortest(&bindings.values).map(|(_, list)| list);
            let driver = [shortest, level.allowed_list.as_deref()].into_iter().flatten().min_by_key(|list| list.len());
            let excluded = || level.stable.excluded.iter().map(|operand| operand.row(&bindings.values).len()).sum();
            let enough = driver.map_or_else(excluded, <[u32]>::len).saturating_sub(4 * SEARCH_COST) / SEARCH_COST;
            if enough > 0 {
                self.searched = self.searched.saturating_add(demand(enough));
            }
            if self.searched >= enough {
                self.build(level, bindings, driver);
            }
        }
        self.built
    }

    #[inline]
    fn build(&mut self, level: &Level, bindings: &mut Bindings, driver: Option<&[u32]>) {
        let Self { marks, changed, .. } = self;
        let Constraints { lists, excluded, unequal, .. } = &level.stable;
        let bound = &bindings.values;
        changed.iter().for_each(|&value| marks.toggle(value));
        changed.clear();
        if let Some(driver) = driver {
            changed.extend_from_slice(trim(driver, &level.stable.range(bound, 0..u32::MAX)));
            bindings.steps += changed.len();
            for list in lists.iter().map(|operand| operand.row(bound)).filter(|&list| !std::ptr::eq(list, driver)) {
                keep_listed(changed, list, true);
            }
            level.stable.remove_excluded(changed, bound);
        } else {
            excluded.iter().for_each(|operand| changed.extend_from_slice(operand.row(bound)));
            changed.extend(unequal.iter().map(|&depth| bound[depth]));
            bindings.steps += changed.len();
            if excluded.len() + unequal.len() > 1 {
                changed.sort_unstable();
                changed.dedup();
            }
        }
        if let Some(allowed) = &level.allowed {
            retain(changed, |value| allowed.contains(value));
        }
        changed.iter().for_each(|&value| marks.toggle(value));
        self.built = true;
    }
}
