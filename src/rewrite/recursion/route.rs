//! The way from the root of a plan down to one of its recursive queries.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, RecursiveQuery};

use crate::rewrite::leaves::position_in;

pub struct Route<'a> {
    /// From the root on: each node, with the number of its input that leads on.
    pub readers: Vec<(&'a LogicalPlan, usize)>,
    pub end: &'a LogicalPlan,
    pub query: &'a RecursiveQuery,
}

impl<'a> Route<'a> {
    /// The route to the first recursive query after `skipped` others, from the top down.
    pub fn within(plan: &'a LogicalPlan, skipped: usize) -> Option<Self> {
        let (mut readers, mut left) = (Vec::new(), skipped);
        let mut waiting = vec![(plan, 0, 0)];
        while let Some((node, depth, side)) = waiting.pop() {
            readers.truncate(depth);
            readers
                .last_mut()
                .into_iter()
                .for_each(|(_, own)| *own = side);
            if let LogicalPlan::RecursiveQuery(query) = node {
                match left.checked_sub(1) {
                    Some(fewer) => left = fewer,
                    None => {
                        return Some(Self {
                            readers,
                            end: node,
                            query,
                        });
                    }
                }
            }
            readers.push((node, 0));
            waiting.extend(
                node.inputs()
                    .into_iter()
                    .enumerate()
                    .map(|(side, input)| (input, depth + 1, side)),
            );
        }
        None
    }

    /// The level of the recursive query. The root's is 0.
    pub fn depth(&self) -> usize {
        self.readers.len()
    }

    pub fn node(&self, level: usize) -> &'a LogicalPlan {
        self.readers.get(level).map_or(self.end, |(node, _)| node)
    }

    /// The column of the node at level `to` that `expr`, over the node at level `from`, is.
    pub fn column_at(&self, from: usize, expr: &Expr, to: usize) -> Option<usize> {
        let first = position_in(self.node(from), expr)?;
        self.readers[from..to]
            .iter()
            .try_fold(first, |position, &(node, side)| {
                passed_on(node, side, position)
            })
    }

    /// The root, with `new` in the place of the node at `level`, whose schema it has.
    pub fn with_node(&self, level: usize, new: LogicalPlan) -> Result<LogicalPlan> {
        self.readers[..level]
            .iter()
            .try_rfold(new, |input, &(node, side)| with_input(node, side, input))
    }
}

/// The column of its input `side` that a node passes on at `position`.
pub fn passed_on(node: &LogicalPlan, side: usize, position: usize) -> Option<usize> {
    match node {
        LogicalPlan::Projection(projection) => {
            position_in(&projection.input, &projection.expr[position])
        }
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => Some(position),
        LogicalPlan::Join(join) => {
            let is_listed = match join.join_type {
                JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => side == 0,
                JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => side == 1,
                _ => true,
            };
            let has_both = join.join_type == JoinType::Inner || join.join_type.is_outer();
            let before = if has_both && side == 1 {
                join.left.schema().fields().len()
            } else {
                0
            };
            let width = node.inputs()[side].schema().fields().len();
            position
                .checked_sub(before)
                .filter(|&own| is_listed && own < width)
        }
        _ => None,
    }
}

/// Whether each row of a join is made of a row of its input `side`, and of no other row of that.
pub fn goes_by_rows_of(join_type: JoinType, side: usize) -> bool {
    use JoinType::*;
    match side {
        0 => matches!(join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark),
        _ => matches!(join_type, Inner | Right | RightSemi | RightAnti | RightMark),
    }
}

/// It keeps its schema.
pub fn with_input(node: &LogicalPlan, side: usize, input: LogicalPlan) -> Result<LogicalPlan> {
    let mut inputs = std::iter::repeat_n(None, side).chain([Some(input)]);
    let replace = |old| {
        Ok(inputs
            .next()
            .flatten()
            .map_or(Transformed::no(old), Transformed::yes))
    };
    Ok(node.clone().map_children(replace)?.data)
}
