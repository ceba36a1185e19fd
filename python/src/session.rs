//! A session: its tables and statements.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SQLOptions, SessionContext};
use datafusion_qdag::command::{
    Parsed, Setup, execute, interruptibly, is_definition, parse_size, split, table_name,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::catalog::{self, DefaultSchema};
use crate::errors::exception;
use crate::parameters::{self, Given};
use crate::query::{self, Query};
use crate::runner::{Activity, Runner};
use crate::{export, tables};

#[pyclass(frozen)]
pub struct Session {
    context: SessionContext,
    default_schema: DefaultSchema,
    runner: Arc<Runner>,
}

impl Session {
    fn register(&self, name: TableReference, table: Arc<dyn TableProvider>) -> PyResult<()> {
        catalog::replace(&self.context, &self.default_schema, name, table).map_err(exception)
    }
}

#[pymethods]
impl Session {
    #[new]
    fn new(
        py: Python,
        memory_limit: Option<&str>,
        threads: Option<NonZeroUsize>,
        workers: Vec<String>,
        tls_root: Option<PathBuf>,
        instance_credentials: bool,
        display: Py<PyAny>,
    ) -> PyResult<Self> {
        let memory_limit = memory_limit
            .map(parse_size)
            .transpose()
            .map_err(|cause| PyValueError::new_err(format!("memory_limit: {cause}")))?;
        let runner = Arc::new(Runner::new(threads, display)?);
        let setup = Setup {
            memory_limit,
            threads,
            workers,
            tls_root,
            instance_credentials,
            is_interruptible: true,
        };
        let loads = Arc::clone(&runner.loads);
        let context = runner.run(py, async move { setup.context(&loads) })?;
        Ok(Self {
            default_schema: DefaultSchema::install(&context).map_err(exception)?,
            context,
            runner: Arc::clone(&runner),
        })
    }

    fn register_frame(
        &self,
        py: Python,
        name: &str,
        frame: &Bound<PyAny>,
        is_quadtree: bool,
        keys: Option<Vec<String>>,
    ) -> PyResult<()> {
        let (context, rows) = (
            self.context.clone(),
            tables::read_frame(frame, &self.context)?,
        );
        let table = self.runner.run(py, async move {
            if is_quadtree {
                tables::build(&context, rows, keys).await
            } else {
                Ok(rows)
            }
        })?;
        self.register(TableReference::bare(table_name(name)), table)
    }

    fn register_path(
        &self,
        py: Python,
        name: &str,
        path: String,
        is_quadtree: bool,
        options: HashMap<String, String>,
    ) -> PyResult<()> {
        let table = self.runner.run(
            py,
            tables::load(self.context.clone(), path, is_quadtree, options),
        )?;
        self.register(TableReference::bare(table_name(name)), table)
    }

    /// Gives each table that the query `sql` names the rows of the frame that `find` returns for its quoted name.
    fn borrow_tables(&self, sql: &str, find: &Bound<PyAny>) -> PyResult<()> {
        let state = self.context.state();
        let sql = sql.to_owned();
        let names = self.runner.run(find.py(), async move {
            state.resolve_table_references(&Parsed::new(&state, &sql).await?.statement)
        })?;
        for name in names {
            let frame = find.call1((name.to_quoted_string(),))?;
            if !frame.is_none() {
                self.register(name, tables::read_frame(&frame, &self.context)?)?;
            }
        }
        Ok(())
    }

    fn sql(
        &self,
        py: Python,
        sql: String,
        parameters: HashMap<String, Option<Given>>,
        may_write: bool,
    ) -> PyResult<Query> {
        let activity = self.runner.activity();
        let work = run_script(
            self.context.clone(),
            sql,
            parameters,
            may_write,
            Arc::clone(&activity),
        );
        Ok(Query::new(
            self.runner.run_as(py, &activity, work)?,
            &self.runner,
        ))
    }

    fn table(&self, py: Python, name: &str) -> PyResult<Query> {
        let (context, name) = (self.context.clone(), TableReference::bare(table_name(name)));
        Ok(Query::new(
            self.runner
                .run(py, async move { context.table(name).await })?,
            &self.runner,
        ))
    }

    /// The table as a capsule for the stock `datafusion` package.
    fn provider<'py>(&self, py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyCapsule>> {
        let (context, name) = (self.context.clone(), TableReference::bare(table_name(name)));
        let table = self
            .runner
            .run(py, async move { context.table_provider(name).await })?;
        export::provider(py, table, &self.context, &self.runner)
    }
}

/// Runs each statement that changes something. Returns the result of the last statement.
async fn run_script(
    context: SessionContext,
    sql: String,
    parameters: HashMap<String, Option<Given>>,
    may_write: bool,
    activity: Arc<Activity>,
) -> Result<DataFrame> {
    let values = Arc::new(parameters::values(parameters)?);
    let statements = split(&sql).statements;
    let allowed = SQLOptions::new()
        .with_allow_ddl(may_write)
        .with_allow_dml(may_write)
        .with_allow_statements(may_write);
    let (mut last, mut used) = (None, HashSet::new());
    for statement in &statements {
        let statement = (*statement).to_owned();
        let given = Arc::clone(&values);
        let (plan, names) = interruptibly(&Arc::new(context.state()), |state| async move {
            parameters::plan(&state, &statement, &given).await
        })
        .await?;
        used.extend(names);
        // A value too many is a slip in the statement, so it must be told before anything changes.
        if let Some(name) = values
            .keys()
            .find(|name| statements.len() == 1 && !used.contains(*name))
        {
            return plan_err!(
                "a value was given for ${name}, but the statement has no such parameter"
            );
        }
        allowed.verify_plan(&plan)?;
        if !may_write && is_definition(&plan) {
            return plan_err!("DDL not supported: {}", plan.display());
        }
        let frame = execute(&context, plan).await?;
        last = Some(if writes(frame.logical_plan()) {
            context.read_batches(query::write(frame, &activity).await?)?
        } else {
            frame
        });
    }
    last.ok_or_else(|| plan_datafusion_err!("there is no statement in the SQL"))
}

fn writes(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Dml(_) | LogicalPlan::Copy(_) => true,
        LogicalPlan::Analyze(analyze) => writes(&analyze.input),
        _ => false,
    }
}
