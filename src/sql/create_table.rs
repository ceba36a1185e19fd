//! `CREATE TABLE ... AS`, which must lose nothing if its query fails or is cancelled.

use std::sync::Arc;

use datafusion::common::{Result, exec_err, not_impl_err, plan_err};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{CreateMemoryTable, DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::collect_partitioned;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use itertools::Itertools;

use super::parse::{is_keyword, significant};
use crate::planning::{interruptibly, physical_plan};
use crate::table::QuadtreeTable;

#[derive(Clone, Copy)]
pub enum Storage {
    Batches,
    Quadtree,
}

impl Storage {
    /// Takes `STORED AS QUADTREE` out of a `CREATE TABLE`, whose parser does not know it.
    pub fn take_from(tokens: &mut Vec<TokenWithSpan>) -> Self {
        let words = significant(tokens).skip_while(|(_, token)| {
            ["CREATE", "OR", "REPLACE"]
                .iter()
                .any(|word| is_keyword(token, word))
        });
        let mut depth = 0;
        let mut outermost = words.filter(|(_, token)| {
            depth += i32::from(**token == Token::LParen) - i32::from(**token == Token::RParen);
            depth == 0
        });
        let creates_table = significant(tokens)
            .next()
            .is_some_and(|(_, first)| is_keyword(first, "CREATE"))
            && outermost
                .next()
                .is_some_and(|(_, token)| is_keyword(token, "TABLE"));
        let first_as = creates_table
            .then(|| {
                outermost
                    .tuple_windows()
                    .find(|(_, (_, middle), _)| is_keyword(middle, "AS"))
            })
            .flatten();
        match first_as {
            Some(((start, stored), _, (last, format)))
                if is_keyword(stored, "STORED") && is_keyword(format, "QUADTREE") =>
            {
                tokens.drain(start..=last);
                Self::Quadtree
            }
            _ => Self::Batches,
        }
    }
}

/// Keeps the rows of a query as a quadtree in memory.
pub async fn as_quadtree(context: &SessionContext, table: &CreateMemoryTable) -> Result<()> {
    let name = &table.name;
    let mut names = table
        .input
        .schema()
        .fields()
        .iter()
        .map(|field| field.name());
    if table.if_not_exists && table.or_replace {
        return plan_err!("IF NOT EXISTS cannot go with OR REPLACE");
    } else if !table.constraints.is_empty() || !table.column_defaults.is_empty() {
        return not_impl_err!("a quadtree table has no constraints and no defaults");
    } else if !names.all_unique() {
        return plan_err!("the columns of the table {name} need distinct names");
    } else if context.table_exist(name.clone())? && !table.or_replace {
        return if table.if_not_exists {
            Ok(())
        } else {
            exec_err!("Table '{name}' already exists")
        };
    }
    let state = Arc::new(context.state());
    let plan = physical_plan(&state, LogicalPlan::clone(&table.input)).await?;
    let rows = QuadtreeTable::of_plan(plan, state.task_ctx()).await?;
    if table.or_replace {
        context.deregister_table(name.clone())?;
    }
    context
        .register_table(name.clone(), Arc::new(rows))
        .map(drop)
}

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
