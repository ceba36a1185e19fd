//! Where a rule of DataFusion has nothing to do, but would take a while to find that out.
//!
//! The guards add to the time that planning takes. Sparing these calls pays for them.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::filter::FilterExec;

use super::{has_expr, has_node};
use crate::exec::{PhysicalPlan, QdagJoinExec};

/// Whether a rule could change what it is given: a node, or a whole plan if it walks that itself.
pub type HasWork = fn(&LogicalPlan) -> Result<bool>;

pub const RULES: [(&str, HasWork); 4] = [
    ("rewrite_set_comparison", |plan| {
        has_node(plan, |node| {
            has_expr(node, |expr| {
                expr.exists(|part| Ok(matches!(part, Expr::SetComparison(_))))
            })
        })
    }),
    ("simplify_expressions", |node| {
        has_expr(node, |expr| {
            Ok(!matches!(expr, Expr::Column(_) | Expr::Literal(..)))
        })
    }),
    ("eliminate_join", |plan| {
        has_node(plan, |node| {
            Ok(match node {
                // The rule also renews the schema of an alias.
                LogicalPlan::SubqueryAlias(alias) => {
                    let (own, input) = (&alias.schema, alias.input.schema());
                    own.fields() != input.fields()
                        || own.functional_dependencies() != input.functional_dependencies()
                }
                node => matches!(node, LogicalPlan::Join(_)),
            })
        })
    }),
    ("eliminate_duplicated_expr", |node| match node {
        // The rule also renews its schema, whose types can be stale above a union.
        LogicalPlan::Aggregate(own) if own.group_expr.is_empty() => {
            has_node(node, |under| Ok(matches!(under, LogicalPlan::Union(_))))
        }
        _ => Ok(true),
    }),
];

/// Whether `plan` has a node that could take a filter: any filter, and any leaf but the operator.
pub fn takes_filters(plan: &PhysicalPlan) -> Result<bool> {
    plan.exists(|node| {
        Ok(node.is::<FilterExec>() || (node.children().is_empty() && !node.is::<QdagJoinExec>()))
    })
}
