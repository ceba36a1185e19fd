//! Taking over `DELETE` and `UPDATE` of quadtree and memory tables before DataFusion plans them.
//!
//! DataFusion gives a table no filter, or a wrong one, for many WHERE clauses. So the statement's
//! own input is run as a query, with the number of each row beside it.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, ScalarValue, not_impl_err};
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::logical_expr::{
    DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableScanBuilder, TableSource,
    WriteOp, col, lit,
};
use datafusion::optimizer::AnalyzerRule;

use super::edit::{Edit, Target};
use super::memory_edit::MemoryTarget;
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

/// Whether the rule takes over the changes of this table.
pub fn is_edited_by_query(source: &Arc<dyn TableSource>) -> bool {
    source_as_provider(source)
        .is_ok_and(|table| table.is::<QuadtreeTable>() || table.is::<MemTable>())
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
    if !is_edited_by_query(target) {
        return Ok(plan);
    }
    let table = source_as_provider(target)?;
    let (target, with_numbers): (_, Arc<dyn TableProvider>) =
        match table.downcast_ref::<QuadtreeTable>() {
            Some(table) => {
                table.state().check_writable()?;
                (
                    Target::Quadtree(Arc::clone(table.state())),
                    Arc::new(NumberedTable(table.clone())),
                )
            }
            None => {
                let target = MemoryTarget::new(Arc::clone(&table))?;
                let with_numbers = Arc::clone(&target.numbered);
                (Target::Memory(Arc::new(target)), with_numbers)
            }
        };
    let values = input
        .schema()
        .columns()
        .into_iter()
        .filter(|_| *op == WriteOp::Update)
        .map(Expr::Column);
    let numbered = numbered(LogicalPlan::clone(input), &table, &with_numbers)?;
    let columns = [row_number(&numbered)?].into_iter().chain(values).collect();
    let rows = Arc::new(LogicalPlan::Projection(Projection::try_new(
        columns,
        Arc::new(numbered),
    )?));
    let edit = provider_as_source(Arc::new(Edit { target, rows }));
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
/// its leftmost leaf. The plan may have been optimized.
fn numbered(
    plan: LogicalPlan,
    table: &Arc<dyn TableProvider>,
    with_numbers: &Arc<dyn TableProvider>,
) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::TableScan(scan)
            if source_as_provider(&scan.source).is_ok_and(|own| Arc::ptr_eq(&own, table)) =>
        {
            let last = table.schema().fields().len();
            let projection = scan.projection.map(|fields| [fields, vec![last]].concat());
            let builder = TableScanBuilder::new(
                scan.table_name,
                provider_as_source(Arc::clone(with_numbers)),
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
            let input = numbered(Arc::unwrap_or_clone(input), table, with_numbers)?;
            expr.push(row_number(&input)?);
            Projection::try_new(expr, Arc::new(input)).map(LogicalPlan::Projection)
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Join(_) => {
            let mut is_first = true;
            let first = |input| match std::mem::take(&mut is_first) {
                true => numbered(input, table, with_numbers).map(Transformed::yes),
                false => Ok(Transformed::no(input)),
            };
            plan.map_children(first)?.data.recompute_schema()
        }
        plan => not_impl_err!(
            "a DELETE or UPDATE cannot take its rows from {}",
            plan.display()
        ),
    }
}
