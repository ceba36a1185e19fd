//! Running statements and printing what they return.

use std::sync::Arc;
use std::time::Instant;

use datafusion::common::Result;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

use super::arguments::Arguments;
use super::context::{Setup, table_name};
use super::output::{self, Format, Printer};
use super::progress::Progress;
use super::script;
use crate::LoadProgress;
use crate::import;
use crate::planning::{interruptibly, physical_plan};
use crate::sql::{self, Parsed};

pub struct Session {
    context: SessionContext,
    /// Copies of the context's state, which take a few per cent of a small query's time to make.
    /// Only a statement that the context runs itself can outdate them.
    copies: Option<(Arc<SessionState>, Arc<TaskContext>)>,
    loads: Arc<LoadProgress>,
    pub format: Format,
    pub timing: bool,
    /// A table of more rows than this is shortened.
    pub most_rows: Option<usize>,
}

/// How much of their results statements print.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shown {
    Whole,
    Shortened,
    /// No count of written rows, and no time.
    OnlyQueries,
}

impl Session {
    pub fn new(arguments: &Arguments, is_interruptible: bool) -> Result<Self> {
        let loads = Arc::new(LoadProgress::default());
        let setup = Setup {
            memory_limit: arguments.memory_limit,
            threads: None,
            workers: arguments.workers.clone(),
            tls_root: arguments.tls_root.clone(),
            instance_credentials: arguments.instance_credentials,
            is_interruptible,
        };
        let context = setup.context(&loads)?;
        Ok(Self {
            context,
            copies: None,
            loads,
            format: arguments.format,
            timing: arguments.timing,
            most_rows: None,
        })
    }

    pub async fn load(&mut self, name: &str, location: &str) -> Result<()> {
        let name = table_name(name).replace('"', "\"\"");
        let _progress = Progress::start(&self.loads);
        self.copies = None;
        let location = location.replace('\'', "''");
        self.context
            .sql(&format!(
                "CREATE EXTERNAL TABLE \"{name}\" STORED AS QUADTREE LOCATION '{location}'"
            ))
            .await
            .map(drop)
    }

    pub fn context(&self) -> &SessionContext {
        &self.context
    }

    /// Runs statements until one fails.
    pub async fn run(&mut self, script: &str, shown: Shown) -> Result<()> {
        for statement in script::split(script).statements {
            self.execute(statement, shown).await?;
        }
        Ok(())
    }

    async fn execute(&mut self, sql: &str, shown: Shown) -> Result<()> {
        let (start, progress) = (Instant::now(), Progress::start(&self.loads));
        let copy = || (Arc::new(self.context.state()), self.context.task_ctx());
        let (mut state, task) = self.copies.take().unwrap_or_else(copy);
        Arc::make_mut(&mut state).mark_start_execution();
        let sql = sql.to_owned();
        let planning = interruptibly(&state, |state| async move {
            Parsed::new(&state, &sql).await?.plan(&state).await
        });
        match planning.await? {
            plan if sql::is_definition(&plan) => {
                let (state, plan) = sql::execute(&self.context, plan).await?.into_parts();
                let task = state.task_ctx();
                self.print(plan, &Arc::new(state), task, &progress, shown)
                    .await?;
            }
            plan => {
                self.print(plan, &state, Arc::clone(&task), &progress, shown)
                    .await?;
                self.copies = Some((state, task));
            }
        }
        drop(progress);
        if self.timing && shown != Shown::OnlyQueries {
            output::note(&format!("Elapsed {:.6} s\n", start.elapsed().as_secs_f64()));
        }
        Ok(())
    }

    async fn print(
        &self,
        plan: LogicalPlan,
        state: &Arc<SessionState>,
        task: Arc<TaskContext>,
        progress: &Progress,
        shown: Shown,
    ) -> Result<()> {
        if plan.schema().fields().is_empty() {
            return Ok(());
        }
        let is_write = matches!(plan, LogicalPlan::Dml(_) | LogicalPlan::Copy(_));
        let is_plan = matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_));
        let plan = physical_plan(state, plan).await?;
        progress.watch(&plan);
        let mut printer = Printer::new(self.format, plan.schema())
            .shortened_to(self.most_rows.filter(|_| shown == Shown::Shortened));
        let mut batches = execute_stream(Arc::clone(&plan), task)?;
        let show = |text: Vec<u8>| {
            if is_write && shown == Shown::OnlyQueries {
                return Ok(());
            } else if !text.is_empty() {
                progress.before_output();
            }
            match is_plan {
                true => output::print(import::shown(&String::from_utf8_lossy(&text)).as_bytes()),
                false => output::print(&text),
            }
        };
        while let Some(batch) = batches.try_next().await? {
            show(printer.add(batch)?)?;
            // Its one row says that it is done, so it must not be cancelled from here on.
            if is_write {
                break;
            }
        }
        show(printer.finish()?)
    }
}
