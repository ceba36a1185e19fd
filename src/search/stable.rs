//! The constraints on a variable that outlast the innermost loop, as one set.

use super::level::{Bindings, Constraints, Level};
use super::lists::{keep_listed, trim};
use crate::formula::Sign;
use crate::simd::{Marks, retain};

/// Searching a list for a value costs about as much as marking this many.
const SEARCH_COST: usize = 8;

/// What a level's stable constraints come to. It is built only once the searches that it
/// would save have cost as much as building it, so a hub's row is never marked for the
/// sake of a few probes.
pub struct StableSet {
    /// The values allowed, if the level has a stable list. Otherwise, the values ruled out.
    pub marks: Marks,
    /// The binding that `built` and `searched` are about.
    stamp: u64,
    built: bool,
    searched: usize,
}

impl StableSet {
    pub fn new(level: &Level) -> Self {
        let marks = Marks::new(if level.has_stable_set() {
            level.size
        } else {
            0
        });
        Self {
            marks,
            stamp: u64::MAX,
            built: false,
            searched: 0,
        }
    }

    /// Whether the set is ready for the current bindings. Builds it if that pays, given
    /// that the caller would otherwise search for `demand(enough)` values; `demand` may
    /// stop counting at `enough`.
    #[inline(always)]
    pub fn prepare(
        &mut self,
        level: &Level,
        bindings: &mut Bindings,
        demand: impl FnOnce(usize) -> usize,
    ) -> bool {
        let stamp = level.stable_depth.map_or(0, |depth| bindings.stamps[depth]);
        if stamp != self.stamp {
            (self.stamp, self.built, self.searched) = (stamp, false, 0);
        }
        if !self.built {
            let driver = match (
                level.stable.shortest(&bindings.values),
                level.allowed_list.as_deref(),
            ) {
                (Some((_, row)), Some(list)) if list.len() < row.len() => Some(list),
                (row, list) => row.map(|(_, row)| row).or(list),
            };
            let excluded = || {
                level
                    .stable
                    .excluded
                    .iter()
                    .map(|operand| operand.row(&bindings.values).len())
                    .sum()
            };
            let enough = driver
                .map_or_else(excluded, <[u32]>::len)
                .saturating_sub(4 * SEARCH_COST)
                / SEARCH_COST;
            if enough > 0 {
                self.searched = self.searched.saturating_add(demand(enough));
            }
            if self.searched >= enough {
                self.build(level, bindings, driver);
            }
        }
        self.built
    }

    fn build(&mut self, level: &Level, bindings: &mut Bindings, driver: Option<&[u32]>) {
        let Constraints {
            lists,
            excluded,
            unequal,
            ..
        } = &level.stable;
        let (bound, steps) = (&bindings.values, &mut bindings.steps);
        self.marks.replace(|members| {
            if let Some(driver) = driver {
                members.extend_from_slice(trim(driver, &level.stable.range(bound, 0..u32::MAX)));
                *steps += members.len();
                if lists.len() + usize::from(level.allowed_list.is_some()) > 1 {
                    let others = lists
                        .iter()
                        .map(|operand| operand.row(bound))
                        .filter(|&row| !std::ptr::eq(row, driver));
                    others.for_each(|row| keep_listed(members, row, Sign::Member));
                }
                level.stable.remove_excluded(members, bound);
            } else {
                excluded
                    .iter()
                    .for_each(|operand| members.extend_from_slice(operand.row(bound)));
                members.extend(unequal.iter().map(|&depth| bound[depth]));
                *steps += members.len();
                if excluded.len() + unequal.len() > 1 {
                    members.sort_unstable();
                    members.dedup();
                }
            }
            if let Some(allowed) = &level.allowed {
                retain(members, |value| allowed.contains(value));
            }
        });
        self.built = true;
    }
}
