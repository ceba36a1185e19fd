//! The sorts of one cell, so that a self-join sorts its relation once for each column order.

use std::sync::Arc;

use super::annotated::{BandKeys, Held};
use super::rows::Rows;
use super::sort::sorted_positions;
use super::trie::Trie;
use crate::formula::Semantics;
use crate::runtime::{Context, Outcome};
use crate::simd::Tier;

#[derive(Clone)]
enum Sorted {
    Trie(Semantics, Arc<Trie>),
    /// The result of [`sorted_positions`] for so many keys and this band.
    Positions(usize, Option<BandKeys>, Arc<Held<Tier>>),
}

#[derive(Clone, Default)]
pub struct IndexCache(Vec<(Rows, Sorted)>);

impl IndexCache {
    /// The relations that have a trie.
    pub fn tries(&self) -> impl Iterator<Item = &Rows> {
        let tries = self
            .0
            .iter()
            .filter(|(_, sorted)| matches!(sorted, Sorted::Trie(..)));
        tries.map(|(rows, _)| rows)
    }

    /// The tries of the relations that are `wanted`.
    pub fn tries_of(&self, wanted: impl Fn(&Rows) -> bool) -> Self {
        let kept = self
            .0
            .iter()
            .filter(|(rows, sorted)| matches!(sorted, Sorted::Trie(..)) && wanted(rows));
        Self(kept.cloned().collect())
    }

    fn sorts_of<'a>(&'a self, rows: &'a Rows) -> impl Iterator<Item = &'a Sorted> {
        let same = self
            .0
            .iter()
            .filter(|(own, _)| own.is_same(rows) && own.len() == rows.len());
        same.map(|(_, sorted)| sorted)
    }

    /// The trie of `rows`, whose first column is below `size`.
    pub fn trie(
        &mut self,
        context: &Context,
        rows: Rows,
        size: u32,
        semantics: Semantics,
    ) -> Outcome<Arc<Trie>> {
        // A trie built from a bag without repeats serves as a set too.
        let has_weights_right = |built: Semantics, trie: &Trie| match semantics {
            Semantics::Set => trie.weights.is_none(),
            Semantics::Bag => !built.is_set() || rows.ordered,
        };
        for sorted in self.sorts_of(&rows) {
            if let Sorted::Trie(built, trie) = sorted
                && is_for(&trie.tiers[0], size)
                && has_weights_right(*built, trie)
            {
                return Ok(Arc::clone(trie));
            }
        }
        let trie = Arc::new(Trie::build(context, &rows, size, semantics)?);
        self.0
            .push((rows, Sorted::Trie(semantics, Arc::clone(&trie))));
        Ok(trie)
    }

    /// See [`sorted_positions`].
    pub(super) fn positions(
        &mut self,
        context: &Context,
        rows: Rows,
        keys: usize,
        band: Option<&BandKeys>,
        size: u32,
    ) -> Outcome<Arc<Held<Tier>>> {
        let values = band.map(|band| &band.values[..]);
        for sorted in self.sorts_of(&rows) {
            if let Sorted::Positions(own_keys, own_band, tier) = sorted
                && *own_keys == keys
                && (keys == 0 || is_for(&tier.values, size))
                && own_band.as_ref().map(|band| &band.values[..]) == values
            {
                return Ok(Arc::clone(tier));
            }
        }
        let scratch = context.lease(rows.len() * (4 * rows.arity + 8) + size as usize * 4)?;
        let tier = sorted_positions(context, &rows, keys, values, size)?;
        drop(scratch);
        let tier = Held::new(context, 4 * (tier.starts.len() + tier.values.len()), tier)?;
        self.0.push((
            rows,
            Sorted::Positions(keys, band.cloned(), Arc::clone(&tier)),
        ));
        Ok(tier)
    }
}

/// Whether a tier has a group for each of `size` codes. Empty relations are all the same, but the
/// domains of their keys are not.
fn is_for(tier: &Tier, size: u32) -> bool {
    tier.starts.len() == size as usize + 1
}
