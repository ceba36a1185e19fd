//! Running statements and printing what they return.

use std::sync::Arc;
use std::time::Instant;

use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use datafusion_qdag::{LoadProgress, QdagExt};
use futures::TryStreamExt;

use crate::arguments::Arguments;
use crate::output::{self, Format, Printer};
use crate::progress::Progress;

pub struct Session {
    context: SessionContext,
    loads: Arc<LoadProgress>,
    pub format: Format,
    pub timing: bool,
}

impl Session {
    pub fn new(arguments: &Arguments) -> Result<Self> {
        let loads = Arc::new(LoadProgress::default());
        let config = SessionConfig::from_env()?
            .with_information_schema(true)
            .with_extension(Arc::clone(&loads));
        let runtime = arguments
            .memory_limit
            .map_or_else(RuntimeEnvBuilder::new, |bytes| {
                RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0)
            });
        let builder = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime.build_arc()?)
            .with_default_features();
        let builder = if arguments.workers.is_empty() {
            builder.with_qdag()
        } else {
            crate::cluster::connect(builder, &arguments.workers)?
        };
        let context = SessionContext::from(builder.build()).enable_url_table();
        Ok(Self {
            context,
            loads,
            format: arguments.format,
            timing: arguments.timing,
        })
    }

    /// Loads a table. A `name` that is a plain word follows SQL's rule for case.
    pub async fn load(&self, name: &str, location: &str) -> Result<()> {
        let is_word = name
            .chars()
            .all(|character| character.is_alphanumeric() || character == '_');
        let name = if is_word {
            name.to_lowercase()
        } else {
            name.replace('"', "\"\"")
        };
        let _progress = Progress::start(&self.loads);
        let location = location.replace('\'', "''");
        self.context
            .sql(&format!(
                "CREATE EXTERNAL TABLE \"{name}\" STORED AS QUADTREE LOCATION '{location}'"
            ))
            .await
            .map(drop)
    }

    pub async fn execute(&self, sql: &str) -> Result<()> {
        let (start, progress) = (Instant::now(), Progress::start(&self.loads));
        let state = self.context.state();
        let plan = state.create_logical_plan(sql).await?;
        let frame = match plan {
            LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) => {
                self.context.execute_logical_plan(plan).await?
            }
            plan => DataFrame::new(state, plan),
        };
        if !frame.schema().fields().is_empty() {
            self.print(frame, &progress).await?;
        }
        drop(progress);
        if self.timing {
            output::note(&format!("Elapsed {:.6} s\n", start.elapsed().as_secs_f64()));
        }
        Ok(())
    }

    async fn print(&self, frame: DataFrame, progress: &Progress) -> Result<()> {
        let (state, plan) = frame.into_parts();
        let is_write = matches!(plan, LogicalPlan::Dml(_) | LogicalPlan::Copy(_));
        let plan = state.create_physical_plan(&plan).await?;
        progress.watch(&plan);
        let mut printer = Printer::new(self.format, plan.schema());
        let mut batches = execute_stream(Arc::clone(&plan), state.task_ctx())?;
        let show = |text: Vec<u8>| {
            if !text.is_empty() {
                progress.before_output();
            }
            output::print(&text)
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
