//! `CREATE TABLE ... AS`, which must lose nothing if its query fails or is cancelled.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{CreateMemoryTable, DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::collect_partitioned;
use datafusion::prelude::{DataFrame, SessionContext};
use itertools::Itertools;

use crate::planning::interruptibly;

/// DataFusion drops the table that is to be replaced before it runs the query. So it is given the rows.
pub async fn execute(context: &SessionContext, mut table: CreateMemoryTable) -> Result<DataFrame> {
    let has_names = table
        .input
        .schema()
        .fields()
        .iter()
        .map(|field| field.name())
        .all_unique();
    let is_free = (table.or_replace && !table.if_not_exists)
        || !context.table_exist(table.name.clone()).unwrap_or(true);
    if has_names && is_free && !table.temporary {
        let rows = provider_as_source(Arc::new(rows_of(context, table.input).await?));
        table.input = Arc::new(LogicalPlanBuilder::scan(table.name.clone(), rows, None)?.build()?);
    }
    context
        .execute_logical_plan(LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)))
        .await
}

async fn rows_of(context: &SessionContext, query: Arc<LogicalPlan>) -> Result<MemTable> {
    let state = Arc::new(context.state());
    let (schema, plan) = interruptibly(&state, |state| async move {
        let query = state.optimize(&query)?;
        let plan = state
            .query_planner()
            .create_physical_plan(&query, &*state)
            .await?;
        Ok((Arc::clone(query.schema().inner()), plan))
    })
    .await?;
    MemTable::try_new(schema, collect_partitioned(plan, state.task_ctx()).await?)
}
