//! A search before any trie is built for it.

use crate::formula::{Var, VarSet};

#[derive(Clone, Debug, Default)]
pub struct Outline {
    /// The variables that are in no nested part, outermost first.
    pub order: Vec<Var>,
    /// In the order in which they are split off the join.
    pub nested: Vec<Nest>,
}

/// A search that sums out `part` for each value of the first variable, by the value of `end`.
#[derive(Clone, Debug)]
pub struct Nest {
    pub part: VarSet,
    pub end: Var,
    pub outline: Outline,
}
