//! What an aggregate keeps for each group.

use std::cell::RefCell;
use std::ops::Range;

use crate::formula::{ExprId, Fold, Repr, Var};
use crate::relation::{Expressions, Frame, Numbers, Semiring, Slot, Vector};
use crate::runtime::Outcome;

/// Where one column of totals comes from.
#[derive(Clone, Debug)]
pub enum Tap {
    /// The fold of some annotations of the tables, all of this kind.
    Lanes(Semiring, Vec<usize>),
    /// The fold of an expression on joined tuples.
    Evaluated {
        expr: ExprId,
        fold: Fold,
        repr: Repr,
    },
    /// The rows on which the tap before it was not NULL.
    Present,
    /// The number of values of a variable.
    Distinct { var: Var, null: Option<u32> },
}

impl Tap {
    /// How its totals for parts of a group are merged.
    pub fn annotation(&self) -> Semiring {
        match *self {
            Self::Lanes(annotation, _) => annotation,
            Self::Evaluated { fold, repr, .. } => Semiring {
                fold,
                repr,
                ..Semiring::COUNT
            },
            Self::Present | Self::Distinct { .. } => Semiring::COUNT,
        }
    }
}

/// One table's share in the tuples of a frame.
pub struct Share<'a> {
    /// Absent if all are one.
    pub weights: Option<Vec<u64>>,
    pub annotations: &'a [Option<Numbers>],
    /// Each tuple's row. With `ends`, it has a range of rows, and the annotations are prefix sums.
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

/// A frame with the group of each tuple.
pub struct Grouped<'a> {
    pub frame: &'a Frame,
    pub groups: &'a [u32],
    /// The stretches of tuples that have one value of the lead, each with whether that is a new one.
    pub rounds: &'a [(Range<usize>, bool)],
    pub shares: &'a [Share<'a>],
    /// The product of all weights. Absent if all are one.
    pub weights: Option<&'a [u64]>,
    /// Which tuples had a value in the expression that was evaluated last.
    pub last_valid: RefCell<Option<Vec<bool>>>,
}

pub trait Accumulator: Send {
    /// Folds a frame into `totals`, which has a value for each of its groups.
    fn add(&mut self, input: &Grouped, totals: &mut Numbers) -> Outcome<()>;

    /// The memory that it holds beside the totals.
    fn bytes(&self) -> usize {
        0
    }
}

pub struct LaneFold(pub Semiring, pub Vec<usize>);

impl Accumulator for LaneFold {
    fn add(&mut self, input: &Grouped, totals: &mut Numbers) -> Outcome<()> {
        let Semiring {
            repr,
            fold,
            combine,
        } = self.0;
        for &annotation in &self.1 {
            let own = |share: &Share| {
                let values = share.annotations.get(annotation)?.as_ref()?;
                Some(share.ends.map_or_else(
                    || values.gather(share.rows),
                    |ends| values.range_sums(share.rows, ends),
                ))
            };
            let combined = input.shares.iter().filter_map(own).reduce(|mut all, next| {
                all.combine(&next, combine);
                all
            });
            let mut values = combined.unwrap_or_else(|| {
                Numbers::of_weights(repr, std::iter::repeat_n(1, input.frame.len))
            });
            if fold == Fold::Sum {
                let others = input
                    .shares
                    .iter()
                    .filter(|share| !matches!(share.annotations.get(annotation), Some(Some(_))));
                others
                    .filter_map(|share| share.weights.as_ref())
                    .chain([&input.frame.weights])
                    .for_each(|weights| values.scale(weights));
            }
            totals.fold_in(input.groups, &values, fold);
        }
        Ok(())
    }
}

pub struct ExpressionFold {
    pub expressions: Expressions,
    pub expr: ExprId,
    pub annotation: Semiring,
}

impl Accumulator for ExpressionFold {
    fn add(&mut self, input: &Grouped, totals: &mut Numbers) -> Outcome<()> {
        let slots: &[Slot] = &self.expressions.reads[self.expr];
        let Vector { values, valid } = self.expressions.evaluator.evaluate(
            self.expr,
            &input.frame.columns(slots),
            input.frame.len,
        )?;
        let mut values = values.into_repr(self.annotation.repr);
        valid
            .iter()
            .for_each(|valid| values.mask(valid, self.annotation.fold));
        input
            .weights
            .iter()
            .filter(|_| self.annotation.fold == Fold::Sum)
            .for_each(|weights| values.scale(weights));
        totals.fold_in(input.groups, &values, self.annotation.fold);
        input.last_valid.replace(valid);
        Ok(())
    }
}

pub struct PresentCount;

impl Accumulator for PresentCount {
    fn add(&mut self, input: &Grouped, totals: &mut Numbers) -> Outcome<()> {
        let mut counts = match input.weights {
            Some(weights) => Numbers::of_weights(Repr::Int, weights.iter().copied()),
            None => Numbers::Int(vec![1; input.frame.len]),
        };
        input
            .last_valid
            .borrow()
            .iter()
            .for_each(|valid| counts.mask(valid, Fold::Sum));
        totals.fold_in(input.groups, &counts, Fold::Sum);
        Ok(())
    }
}
