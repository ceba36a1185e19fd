//! Taking over `DELETE` and `UPDATE` before DataFusion plans them.
//!
//! DataFusion gives a table no filter, or a wrong one, for many WHERE clauses. So the statement's
//! own input is run as a query, with the number of each row beside it.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, ScalarValue, not_impl_err};
use datafusion::datasource::{DefaultTableSource, provider_as_source};
use datafusion::logical_expr::{
    DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableScanBuilder, TableSource,
    WriteOp, col, lit,
};
use datafusion::optimizer::AnalyzerRule;

use super::edit::Edit;
use super::provider::{NumberedTable, QuadtreeTable};
use super::scan::ROW_NUMBER_NAME;

#[derive(Debug)]
pub struct EditRule;

impl AnalyzerRule for EditRule {
    fn name(&self) -> &str {
        "qdag_edit"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        match plan {
            LogicalPlan::Dml(DmlStatement {
                op: WriteOp::Delete | WriteOp::Update,
                ..
            }) => take_over(plan),
            LogicalPlan::Analyze(_) => Ok(plan
                .map_children(|input| take_over(input).map(Transformed::yes))?
                .data),
            plan => Ok(plan),
        }
    }
}

fn table_of(source: &Arc<dyn TableSource>) -> Option<&QuadtreeTable> {
    source
        .downcast_ref::<DefaultTableSource>()?
        .table_provider
        .downcast_ref()
}

fn take_over(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Dml(DmlStatement {
        target,
        op: op @ (WriteOp::Delete | WriteOp::Update),
        input,
        table_name,
        ..
    }) = &plan
    else {
        return Ok(plan);
    };
    let Some(table) = table_of(target) else {
        return Ok(plan);
    };
    table.state().check_writable()?;
    let values = input
        .schema()
        .columns()
        .into_iter()
        .filter(|_| *op == WriteOp::Update)
        .map(Expr::Column);
    let numbered = numbered(LogicalPlan::clone(input), table)?;
    let columns = [row_number(&numbered)?].into_iter().chain(values).collect();
    let rows = Arc::new(LogicalPlan::Projection(Projection::try_new(
        columns,
        Arc::new(numbered),
    )?));
    let edit = provider_as_source(Arc::new(Edit {
        table: Arc::clone(table.state()),
        rows,
    }));
    LogicalPlanBuilder::scan(table_name.clone(), edit, None)?
        .project([col("count").alias("count")])?
        .build()
}

fn row_number(plan: &LogicalPlan) -> Result<Expr> {
    Ok(Expr::Column(Column::from(
        plan.schema()
            .qualified_field_with_unqualified_name(ROW_NUMBER_NAME)?,
    )))
}

/// `plan` with one more column: the number of the row of `table` that each row comes from. The table is
/// its leftmost leaf. After `PREPARE`, the plan has been optimized.
fn numbered(plan: LogicalPlan, table: &QuadtreeTable) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::TableScan(scan)
            if table_of(&scan.source)
                .is_some_and(|own| Arc::ptr_eq(own.state(), table.state())) =>
        {
            let last = table.state().columns.len();
            let projection = scan.projection.map(|fields| [fields, vec![last]].concat());
            let builder = TableScanBuilder::new(
                scan.table_name,
                provider_as_source(Arc::new(NumberedTable(table.clone()))),
            );
            builder
                .with_projection(projection)
                .with_filters(scan.filters)
                .with_fetch(scan.fetch)
                .build()
                .map(LogicalPlan::TableScan)
        }
        LogicalPlan::EmptyRelation(_) => {
            let columns = plan.schema().columns().into_iter().map(Expr::Column);
            let columns = columns
                .chain([lit(ScalarValue::UInt32(None)).alias(ROW_NUMBER_NAME)])
                .collect();
            Projection::try_new(columns, Arc::new(plan)).map(LogicalPlan::Projection)
        }
        LogicalPlan::Projection(Projection {
            mut expr, input, ..
        }) => {
            let input = numbered(Arc::unwrap_or_clone(input), table)?;
            expr.push(row_number(&input)?);
            Projection::try_new(expr, Arc::new(input)).map(LogicalPlan::Projection)
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Join(_) => {
            let mut is_first = true;
            let first = |input| match std::mem::take(&mut is_first) {
                true => numbered(input, table).map(Transformed::yes),
                false => Ok(Transformed::no(input)),
            };
            plan.map_children(first)?.data.recompute_schema()
        }
        plan => not_impl_err!(
            "a DELETE or UPDATE of a quadtree table cannot take its rows from {}",
            plan.display()
        ),
    }
}
