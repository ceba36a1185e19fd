//! Statements that DataFusion plans wrongly, where the plan no longer shows what was written.
//!
//! A statement is parsed, its syntax tree is rewritten into forms that DataFusion knows, and what
//! needs names and types is mended in the plan, before any rule has changed it.

mod bags;
mod chains;
mod create_table;
mod limits;
mod parse;
mod recursion;
mod sample;
mod syntax;
mod using;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;

use syntax::Findings;

/// Runs SQL in a context that was built [`with_qdag`](crate::QdagExt::with_qdag).
pub trait QdagContextExt: crate::sealed::Sealed {
    /// Like [`SessionContext::sql`], but right for the forms that DataFusion plans wrongly or ignores,
    /// such as `EXCEPT ALL` and `TABLESAMPLE`. The `qdag` command and the Python package run
    /// statements this way.
    ///
    /// ```
    /// use datafusion::execution::SessionStateBuilder;
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_qdag::{QdagContextExt, QdagExt};
    ///
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// let state = SessionStateBuilder::new().with_default_features().with_qdag().build();
    /// let context = SessionContext::from(state);
    /// let rest = context.qdag_sql("VALUES (1), (1), (1) EXCEPT ALL VALUES (1)").await?;
    /// assert_eq!(rest.count().await?, 2);
    /// # Ok(())
    /// # }
    /// ```
    fn qdag_sql(&self, sql: &str) -> impl Future<Output = Result<DataFrame>> + Send;
}

impl QdagContextExt for SessionContext {
    async fn qdag_sql(&self, sql: &str) -> Result<DataFrame> {
        let state = self.state();
        let plan = Parsed::new(&state, sql)?.plan(&state).await?;
        execute(self, plan).await
    }
}

/// One statement, in forms that DataFusion knows.
pub struct Parsed {
    /// Its syntax tree.
    pub statement: Statement,
    findings: Findings,
}

impl Parsed {
    /// Parses `sql` in the session's dialect.
    pub fn new(state: &SessionState, sql: &str) -> Result<Self> {
        parse::with_statement(state, sql, |mut statement| {
            let findings = syntax::rewrite(&mut statement)?;
            Ok(Self {
                statement,
                findings,
            })
        })
    }

    /// Its logical plan. This changes nothing in the session.
    pub async fn plan(self, state: &SessionState) -> Result<LogicalPlan> {
        let plan = if self.findings.has_outer_using {
            let mut state = state.clone();
            state.register_relation_planner(Arc::new(using::Merger::default()))?;
            using::without_scaffolding(state.statement_to_plan(self.statement).await?)?
        } else {
            state.statement_to_plan(self.statement).await?
        };
        recursion::warn_of_truncation(&plan, &self.findings.recursive)?;
        match self.findings.has_bag_operation {
            true => bags::with_multiplicities(plan),
            false => Ok(plan),
        }
    }
}

/// Carries out a definition or a setting. Any other plan runs when its frame is read.
pub async fn execute(context: &SessionContext, plan: LogicalPlan) -> Result<DataFrame> {
    match plan {
        LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)) => {
            create_table::execute(context, table).await
        }
        plan => context.execute_logical_plan(plan).await,
    }
}
