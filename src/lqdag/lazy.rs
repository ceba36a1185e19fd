//! Lazy qdags: a formula whose leaves are qdags.

use std::sync::Arc;

use super::cells::Cells;
use super::descent::Descent;
use super::functor::Functor;
use super::gather::QdagSource;
use super::qdag::Qdag;
use super::value::{Conjunction, Literal};
use super::words::{ROOT, WordTree};
use crate::formula::Semantics;
use crate::runtime::{Context, Outcome};

/// The most variables of a walk.
pub const MAX_AXES: usize = 64;

/// A relation, and a different axis for each of its columns.
pub struct Operand {
    pub relation: QdagSource,
    pub axes: Vec<usize>,
}

/// What is wanted of a walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Yield {
    Count,
    Points,
    /// The cells of side `8^level` that may hold points. The level is above zero and below the root's.
    Cells {
        level: usize,
    },
}

/// A formula that is ready to be walked. Every axis is in an operand that must hold.
pub struct Lqdag {
    pub(super) root: Functor,
    pub(super) qdags: Vec<Qdag>,
    pub(super) descent: Descent,
    /// The formula, and for each group the part of it whose value a step there can change.
    pub(super) whole: Conjunction,
    pub(super) by_group: Vec<Conjunction>,
    /// By axis: whether the walk keeps its coordinates.
    pub(super) tracked: Vec<bool>,
    /// A factor of every weight.
    pub(super) scale: u64,
    /// Whether weights differ from point to point.
    pub(super) is_weighted: bool,
    pub(super) has_full_cells: bool,
}

impl Lqdag {
    /// `sizes` has the number of codes of each axis. Every weight is `scale` times the formula's.
    pub fn new(
        context: &Context,
        root: Functor,
        operands: &[Operand],
        sizes: &[u32],
        scale: u64,
        wanted: Yield,
    ) -> Outcome<Self> {
        let floor = if let Yield::Cells { level } = wanted {
            level
        } else {
            0
        };
        let axes: Vec<&[usize]> = operands.iter().map(|operand| &operand.axes[..]).collect();
        let descent = Descent::new(sizes, floor, &axes);
        let mut qdags = extend_all(context, operands, &descent)?;
        let whole = Conjunction::of(&root);
        for literal in &whole.literals {
            if let &Literal::Qtree(index) = literal {
                qdags[index].is_required = !qdags[index].tree.has_full_cells;
            }
        }
        let is_weighted = root.adds() || qdags.iter().any(|qdag| qdag.tree.weights.is_some());
        let groups = descent.groups.iter().enumerate();
        Ok(Self {
            by_group: groups
                .map(|(group, axes)| whole.changing_in(&qdags, group, axes))
                .collect(),
            tracked: (0..sizes.len())
                .map(|axis| wanted != Yield::Count || root.compares(axis))
                .collect(),
            has_full_cells: !is_weighted && whole.can_be_full(&qdags),
            root,
            qdags,
            descent,
            whole,
            scale,
            is_weighted,
        })
    }

    /// The cell that is the whole grid, unless nothing can hold.
    pub(super) fn root_cell(&self) -> Cells {
        let len = usize::from(self.scale > 0);
        let origin = |&is_tracked: &bool| vec![0; if is_tracked { len } else { 0 }];
        Cells {
            len,
            nodes: vec![vec![ROOT; len]; self.qdags.len()],
            origins: self.tracked.iter().map(origin).collect(),
        }
    }

    /// The weight of `functor` at one of some `points`.
    pub(super) fn weight(&self, functor: &Functor, points: &Cells, at: usize) -> u64 {
        let of = |part| self.weight(part, points, at);
        let of_qdag = |index: usize| self.qdags[index].weight(points.nodes[index][at]);
        match functor {
            Functor::Qtree(index) => of_qdag(*index),
            Functor::Not(index) => u64::from(of_qdag(*index) == 0),
            Functor::And(parts) => parts.iter().map(of).fold(1, u64::saturating_mul),
            Functor::Or(parts, Semantics::Bag) => parts.iter().map(of).fold(0, u64::saturating_add),
            Functor::Or(parts, Semantics::Set) => parts.iter().any(|part| of(part) > 0).into(),
            Functor::Compare(a, comparison, b) => comparison
                .holds(points.origins[*a][at], points.origins[*b][at])
                .into(),
            Functor::Unknown => 1,
        }
    }
}

/// A qdag for each operand. Those of one relation share a tree if their axes are grouped alike.
fn extend_all(context: &Context, operands: &[Operand], descent: &Descent) -> Outcome<Vec<Qdag>> {
    let parts_of = |Operand { axes, .. }: &Operand| -> Vec<Vec<usize>> {
        let columns = |group: &std::ops::Range<usize>| {
            (0..axes.len())
                .filter(|&at| group.contains(&axes[at]))
                .collect::<Vec<_>>()
        };
        descent
            .groups
            .iter()
            .map(columns)
            .filter(|part| !part.is_empty())
            .collect()
    };
    let mut qdags: Vec<Qdag> = Vec::new();
    for operand in operands {
        let parts = parts_of(operand);
        let mut earlier = operands.iter().zip(&qdags);
        let tree = match earlier
            .find(|(own, _)| own.relation.is_same(&operand.relation) && parts_of(own) == parts)
        {
            Some((_, qdag)) => Arc::clone(&qdag.tree),
            None => {
                let entries = operand.relation.entries(context, descent, parts.len())?;
                Arc::new(WordTree::pack(context, descent, &parts, &entries)?)
            }
        };
        qdags.push(Qdag::extend(tree, &operand.axes, descent));
    }
    Ok(qdags)
}

impl Functor {
    /// Whether it sums the weights of several operands.
    fn adds(&self) -> bool {
        match self {
            Self::Or(parts, Semantics::Bag) if parts.len() > 1 => true,
            Self::And(parts) | Self::Or(parts, _) => parts.iter().any(Self::adds),
            _ => false,
        }
    }

    fn compares(&self, axis: usize) -> bool {
        match self {
            Self::Compare(a, _, b) => axis == *a || axis == *b,
            Self::And(parts) | Self::Or(parts, _) => parts.iter().any(|part| part.compares(axis)),
            _ => false,
        }
    }
}
