//! What an accumulator is given.

use std::ops::Range;

use crate::formula::Fold;
use crate::relation::{Frame, Numbers, Semiring};

/// One table's share in the tuples of a frame.
pub struct Share<'a> {
    /// Absent if all are one.
    pub weights: Option<Vec<u64>>,
    pub annotations: &'a [Option<Numbers>],
    /// Each tuple's row. With `ends`, it has a range of rows, and the annotations are made for ranges.
    pub rows: &'a [u32],
    pub ends: Option<&'a [u32]>,
}

impl Share<'_> {
    /// The product of all weights of a frame's tuples, unless all are one.
    pub fn weights(frame: &Frame, shares: &[Self]) -> Option<Vec<u64>> {
        let own = Some(&frame.weights).filter(|own| !own.is_empty());
        let mut factors = shares
            .iter()
            .filter_map(|share| share.weights.as_ref())
            .chain(own);
        let mut all = factors.next()?.clone();
        factors.for_each(|next| {
            all.iter_mut()
                .zip(next)
                .for_each(|(all, next)| *all = all.saturating_mul(*next))
        });
        Some(all)
    }
}

/// A stretch of a frame's tuples that have one value of the lead.
pub struct Round {
    pub tuples: Range<usize>,
    /// Whether no earlier frame had that value.
    pub is_new: bool,
    /// The number of its first group.
    pub first_group: u32,
}

/// A frame with the group of each tuple.
pub struct Grouped<'a> {
    pub frame: &'a Frame,
    pub groups: &'a [u32],
    /// The number of groups so far.
    pub len: usize,
    pub rounds: &'a [Round],
    pub shares: &'a [Share<'a>],
    /// The product of all weights. Absent if all are one.
    pub weights: Option<&'a [u64]>,
}

impl Grouped<'_> {
    /// Each tuple's value of an annotation, from those of its tables.
    pub fn annotation(&self, number: usize, semiring: Semiring) -> Numbers {
        let own = |share: &Share| {
            let values = share.annotations.get(number)?.as_ref()?;
            Some(match share.ends {
                Some(ends) => values.fold_ranges(share.rows, ends, semiring),
                None => values.gather(share.rows),
            })
        };
        let combined = self.shares.iter().filter_map(own).reduce(|mut all, next| {
            all.combine(&next, semiring.combine);
            all
        });
        let mut values = combined.unwrap_or_else(|| {
            Numbers::of_weights(semiring.repr, std::iter::repeat_n(1, self.frame.len))
        });
        if semiring.fold == Fold::Sum {
            let is_plain = |share: &&Share| !matches!(share.annotations.get(number), Some(Some(_)));
            let weights = self
                .shares
                .iter()
                .filter(is_plain)
                .filter_map(|share| share.weights.as_ref());
            for weights in weights.chain([&self.frame.weights]) {
                values.scale(weights);
            }
        }
        values
    }
}
