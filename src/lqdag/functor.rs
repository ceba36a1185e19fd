//! The functors that a lazy qdag is made of.

use crate::formula::Semantics;
use crate::quadtree::Comparison;

/// A formula over the axes of the walk's grid.
pub enum Functor {
    /// QTREE under EXTEND: one of the operands.
    Qtree(usize),
    /// The complement of an operand. NOT occurs only here, at the leaves.
    Not(usize),
    /// Weights multiply. True when empty.
    And(Vec<Functor>),
    /// Weights add in a bag. False when empty.
    Or(Vec<Functor>, Semantics),
    /// Of two different axes.
    Compare(usize, Comparison, usize),
    /// Has the value ½ everywhere. Only a walk that ends above the points may have it.
    Unknown,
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
        Functor::Unknown => Functor::Unknown,
    }
}
