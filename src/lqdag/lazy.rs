//! Lazy qdags: a formula whose leaves are qdags, evaluated one cell at a time.

use std::sync::atomic::{AtomicBool, AtomicU64};

use super::qdag::Qdag;
use crate::formula::{Semantics, Var};
use crate::quadtree::{Comparison, RangeSet, bit_width};
use crate::runtime::Lease;

/// The most variables of a walk: a child's number has a bit for each.
pub const MAX_AXES: usize = 64;

/// The side of a tile is `2^TILE_LEVEL`.
pub const TILE_LEVEL: usize = 3;

/// A formula over the axes of the walk's grid.
pub enum Functor {
    /// QTREE under EXTEND: one of the lqdag's qdags.
    Qtree(usize),
    /// The complement of a qdag. NOT occurs only here, at the leaves.
    Not(usize),
    /// Weights multiply. True when empty.
    And(Vec<Functor>),
    /// Weights add in a bag. False when empty.
    Or(Vec<Functor>, Semantics),
    Compare(usize, Comparison, usize),
    In(usize, RangeSet),
}

/// A formula that is ready to be walked, once, by any number of workers.
pub struct Lqdag {
    pub(super) root: Functor,
    pub(super) qdags: Vec<Qdag>,
    /// The variable of each axis.
    pub(super) vars: Vec<Var>,
    pub(super) height: usize,
    /// A factor of every weight.
    pub(super) scale: u64,
    /// Whether weights differ from point to point.
    pub(super) weighted: bool,
    /// The number of the next cell that no worker has claimed.
    pub(super) next_task: AtomicU64,
    /// Set by the worker that counts the cells above the tasks.
    pub(super) has_leader: AtomicBool,
    _leases: Vec<Lease>,
}

impl Lqdag {
    /// `axes` gives the variable of each axis and its number of codes. Every weight is `scale` times the formula's.
    pub fn new(
        root: Functor,
        qdags: Vec<Qdag>,
        axes: &[(Var, u32)],
        scale: u64,
        leases: Vec<Lease>,
    ) -> Self {
        let widest = axes
            .iter()
            .map(|(_, size)| bit_width(size.saturating_sub(1).into()))
            .max();
        Self {
            weighted: root.adds() || qdags.iter().any(|qdag| qdag.counted),
            root,
            qdags,
            vars: axes.iter().map(|(var, _)| *var).collect(),
            height: widest.unwrap_or(0).max(TILE_LEVEL + 1),
            scale,
            next_task: AtomicU64::new(0),
            has_leader: AtomicBool::new(false),
            _leases: leases,
        }
    }

    /// The points of all its trees.
    pub fn points(&self) -> usize {
        self.qdags.iter().map(|qdag| qdag.tree.points()).sum()
    }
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
}

/// NOT, pushed to the leaves by De Morgan's laws.
pub fn negate(functor: Functor) -> Functor {
    let each = |parts: Vec<Functor>| parts.into_iter().map(negate).collect();
    match functor {
        Functor::Qtree(qdag) => Functor::Not(qdag),
        Functor::Not(qdag) => Functor::Qtree(qdag),
        Functor::And(parts) => Functor::Or(each(parts), Semantics::Set),
        Functor::Or(parts, _) => Functor::And(each(parts)),
        Functor::Compare(a, comparison, b) => Functor::Compare(a, comparison.negated(), b),
        Functor::In(axis, set) => Functor::In(axis, set.complement()),
    }
}
