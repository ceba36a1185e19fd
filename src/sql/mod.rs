//! Statements that DataFusion lacks, and those that it plans wrongly, where the plan no longer shows what was written.
//!
//! A statement is parsed, its syntax tree is rewritten into forms that DataFusion knows, and what
//! needs names and types is mended in the plan, before any rule has changed it.

mod action;
mod asof;
mod bags;
mod chains;
mod create_table;
mod graph;
mod limits;
mod parse;
mod recursion;
mod sample;
mod syntax;
mod using;

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

use action::Action;
use create_table::Storage;
pub use graph::{CheckedCost, Graphs, ListGraphs};
use graph::{GraphChange, Misplaced, Patterns, Placer};
use syntax::Findings;

/// Runs SQL in a context that was built [`with_qdag`](crate::QdagExt::with_qdag).
pub trait QdagContextExt: crate::sealed::Sealed {
    /// Like [`SessionContext::sql`], but right for the forms that DataFusion plans wrongly or ignores,
    /// such as `EXCEPT ALL` and `TABLESAMPLE`. It also takes `CREATE PROPERTY GRAPH`, `GRAPH_TABLE`,
    /// `ASOF JOIN` and `CREATE TABLE ... STORED AS QUADTREE AS`. The `qdag` command and the Python package
    /// run statements this way.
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
        let plan = Parsed::new(&state, sql).await?.plan(&state).await?;
        execute(self, plan).await
    }
}

/// One statement, in forms that DataFusion knows.
pub struct Parsed {
    /// Its syntax tree.
    pub statement: Statement,
    findings: Findings,
    storage: Storage,
    /// It takes the place of the statement.
    change: Option<GraphChange>,
}

impl Parsed {
    /// Parses `sql` in the session's dialect.
    pub async fn new(state: &SessionState, sql: &str) -> Result<Self> {
        /// The query of a pattern is nested, and is copied.
        const STACK_BYTES_FOR_PATTERNS: usize = 4 << 20;
        let tokens = parse::tokens_of(state, sql)?;
        let patterns = Patterns::in_statement(state, &tokens).await?;
        let has_patterns = !patterns.is_empty();
        parse::on_ample_stack(
            tokens,
            usize::from(has_patterns) * STACK_BYTES_FOR_PATTERNS,
            |mut tokens| {
                let change = graph::change_in(state, &tokens)?;
                let storage = Storage::take_from(&mut tokens);
                let mut statement = if change.is_some() {
                    Statement::Statement(Box::new(ast::Statement::Query(parse::template(
                        "SELECT 1",
                    ))))
                } else {
                    let queries = if has_patterns {
                        patterns.take_out(state, &mut tokens)?
                    } else {
                        Vec::new()
                    };
                    let mut statement = parse::statement_of(state, tokens)?;
                    if has_patterns {
                        let _ = syntax::visit(&mut statement, &mut Placer(&queries));
                        syntax::visit(&mut statement, &mut Misplaced)
                            .break_value()
                            .map_or(Ok(()), Err)?;
                    }
                    statement
                };
                let findings = syntax::rewrite(&mut statement)?;
                Ok(Self {
                    statement,
                    findings,
                    storage,
                    change,
                })
            },
        )
    }

    /// Its logical plan. This changes nothing in the session.
    pub async fn plan(self, state: &SessionState) -> Result<LogicalPlan> {
        if let Some(change) = self.change {
            return Ok(Action::ChangeGraph(change).into_plan());
        }
        let mut state = Cow::Borrowed(state);
        if self.findings.has_marked_join {
            state
                .to_mut()
                .register_relation_planner(Arc::new(using::Merger::default()))?;
        }
        let mut plan = state.statement_to_plan(self.statement).await?;
        if self.findings.has_marked_join {
            plan = using::without_scaffolding(plan)?;
        }
        recursion::warn_of_truncation(&plan, &self.findings.recursive)?;
        if self.findings.has_bag_operation {
            plan = bags::with_multiplicities(plan)?;
        }
        Ok(match (plan, self.storage) {
            (LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)), Storage::Quadtree) => {
                Action::CreateQuadtree(table).into_plan()
            }
            (plan, _) => plan,
        })
    }
}

/// Whether [`execute`] carries out `plan` itself.
#[cfg(feature = "cli")]
pub fn is_definition(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Statement(_)) || Action::of(plan).is_some()
}

/// Carries out a definition or a setting. Any other plan runs when its frame is read.
pub async fn execute(context: &SessionContext, plan: LogicalPlan) -> Result<DataFrame> {
    match Action::of(&plan) {
        Some(Action::ChangeGraph(change)) => Graphs::change(&context.state(), change).await?,
        Some(Action::CreateQuadtree(table)) => create_table::as_quadtree(context, table).await?,
        None => {
            return match plan {
                LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)) => {
                    create_table::execute(context, table).await
                }
                plan => context.execute_logical_plan(plan).await,
            };
        }
    }
    context
        .execute_logical_plan(LogicalPlanBuilder::empty(false).build()?)
        .await
}
