//! Refusing a `DELETE` or an `UPDATE` that another table provider would be given only in part.
//!
//! DataFusion passes a provider the predicates of the filters that are left in the optimized plan.
//! A subquery, a limit or a constant is no filter by then, and no filter means every row.

use datafusion::common::not_impl_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, WriteOp, lit};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::{Rewritten, has_node};
use crate::table::is_edited_by_query;

/// It must run after DataFusion's rules.
#[derive(Debug)]
pub struct ChangeRule;

impl OptimizerRule for ChangeRule {
    fn name(&self) -> &str {
        "qdag_check_change"
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Rewritten {
        match plan {
            LogicalPlan::Analyze(_) => plan.map_children(check),
            plan => check(plan),
        }
    }
}

fn check(plan: LogicalPlan) -> Rewritten {
    let LogicalPlan::Dml(DmlStatement {
        table_name,
        target,
        op: op @ (WriteOp::Delete | WriteOp::Update),
        input,
        ..
    }) = &plan
    else {
        return Ok(Transformed::no(plan));
    };
    if is_edited_by_query(target) {
        return Ok(Transformed::no(plan));
    }
    let rows = match &**input {
        LogicalPlan::Projection(values) if *op == WriteOp::Update => &values.input,
        _ => input,
    };
    if matches!(**rows, LogicalPlan::EmptyRelation(_)) {
        let nothing = LogicalPlanBuilder::empty(true).project([lit(0u64).alias("count")])?;
        return nothing.build().map(Transformed::yes);
    }
    if is_filtered_scan(rows)
        && !has_node(input, |node| Ok(matches!(node, LogicalPlan::Subquery(_))))?
    {
        return Ok(Transformed::no(plan));
    }
    not_impl_err!(
        "this {} cannot be passed to the table {table_name}: DataFusion gives its provider only a \
         plain WHERE clause, and would change the wrong rows. Write it with no subquery, join or \
         LIMIT, and name the rows by their values",
        op.name().to_uppercase()
    )
}

fn is_filtered_scan(plan: &LogicalPlan) -> bool {
    let is_column = |expr: &Expr| matches!(expr, Expr::Column(_));
    match plan {
        LogicalPlan::TableScan(scan) => scan.fetch.is_none(),
        LogicalPlan::Filter(filter) => is_filtered_scan(&filter.input),
        LogicalPlan::SubqueryAlias(alias) => is_filtered_scan(&alias.input),
        LogicalPlan::Projection(projection) => {
            projection.expr.iter().all(is_column) && is_filtered_scan(&projection.input)
        }
        _ => false,
    }
}
