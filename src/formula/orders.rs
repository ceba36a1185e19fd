//! Comparisons between variables, closed under chaining.

use super::{Block, Clause, Var};
use crate::quadtree::Comparison;

/// The comparisons that hold between a block's variables: those written, and what follows
/// from chains of them.
#[derive(Default)]
pub struct Orders(Vec<(Var, Comparison, Var)>);

impl Orders {
    pub fn of<S>(block: &Block<S>) -> Self {
        use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
        let written = block
            .conditions
            .iter()
            .filter_map(|condition| match *condition {
                Clause::Compare(a, op @ (Greater | GreaterOrEqual), b) => {
                    Some((b, op.swapped(), a))
                }
                Clause::Compare(a, op, b) => Some((a, op, b)),
                _ => None,
            });
        let mut all: Vec<_> = written.collect();
        let mut next = 0;
        while let Some(&(a, first, b)) = all.get(next) {
            for index in 0..all.len() {
                let (from, second, c) = all[index];
                let chained = (a, first.min(second), c);
                if from == b
                    && a != c
                    && first <= LessOrEqual
                    && matches!(second, Less | LessOrEqual)
                    && !all.contains(&chained)
                {
                    all.push(chained);
                }
            }
            next += 1;
        }
        Self(all)
    }

    /// What holds between the positions of `vars`, repeats of a variable included.
    pub fn among(&self, vars: &[Var]) -> Vec<(usize, Comparison, usize)> {
        let position = |var: Var| vars.iter().position(|&own| own == var);
        let repeats = (0..vars.len()).filter_map(|at| {
            Some((
                position(vars[at]).filter(|&first| first < at)?,
                Comparison::Equal,
                at,
            ))
        });
        let mut found: Vec<_> = self
            .0
            .iter()
            .filter_map(|&(a, op, b)| Some((position(a)?, op, position(b)?)))
            .chain(repeats)
            .collect();
        found.sort_unstable();
        found
    }
}
