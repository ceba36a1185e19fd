//! Which plan runs. The choice stands once a plan has given its first row.
//!
//! ```text
//! Sizes:     Measuring ──they multiply──> the operator's rows
//!                └──they do not─────────> the stock plan's rows
//!
//! Shortage:  Operator ──is short of memory, or gives up──> Stock ──is short too──> Spilling
//! ```

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::StreamExt;
use futures::stream::{self, BoxStream};

use crate::engine::Alternative;
use crate::exec::passing::{PhysicalPlan, with_extension, with_schema};
use crate::exec::with::materialized_rows;
use crate::options::QdagOptions;
use crate::table::off_runtime;

/// Chooses a plan from the rows of the inputs of the `QdagWithExec` above.
pub trait Judge: std::fmt::Debug + Send + Sync {
    /// The plan to run, unless that is the operator.
    fn better_plan(&self, rows: &[&[RecordBatch]]) -> Result<Option<LogicalPlan>>;
}

#[derive(Debug)]
pub enum Trigger {
    /// This plan runs if the operator is short of memory.
    Shortage(Arc<LogicalPlan>),
    Sizes(Box<dyn Judge>),
}

/// What may run in the operator's place, and the session that plans it.
#[derive(Debug)]
pub struct StockPlan {
    pub(super) trigger: Trigger,
    session: SessionState,
}

impl StockPlan {
    pub fn new(trigger: Trigger, mut session: SessionState) -> Self {
        if let Trigger::Shortage(_) = trigger {
            let options = QdagOptions::of(session.config_options()).turned_off();
            session
                .config_mut()
                .options_mut()
                .extensions
                .insert(options);
        }
        Self { trigger, session }
    }

    /// The rows of `plan`, under the names of `schema`.
    async fn rows(
        &self,
        plan: &LogicalPlan,
        schema: SchemaRef,
        task: &Arc<TaskContext>,
    ) -> Result<Batches> {
        let rows = attempt(
            self.session.create_physical_plan(plan).await?,
            Arc::clone(task),
        )
        .await?;
        Ok(rows.map(move |batch| with_schema(&batch?, &schema)).boxed())
    }
}

enum State<'a> {
    Measuring(&'a dyn Judge),
    /// The operator holds its inputs in memory, and gives up where its cells would read them over and over.
    Operator(&'a LogicalPlan),
    Stock(&'a LogicalPlan),
    /// The operator spills its inputs, and goes on however long it takes. It has the stock plan's error.
    Spilling(DataFusionError),
}

type Batches = BoxStream<'static, Result<RecordBatch>>;

pub async fn run(
    input: PhysicalPlan,
    stock: Arc<StockPlan>,
    task: Arc<TaskContext>,
) -> Result<Batches> {
    let alternative = Arc::new(Alternative::default());
    let own_task = || with_extension(&task, Arc::clone(&alternative));
    let mut state = match &stock.trigger {
        Trigger::Sizes(judge) => State::Measuring(&**judge),
        Trigger::Shortage(plan) => State::Operator(plan),
    };
    loop {
        state = match state {
            State::Measuring(judge) => {
                let inputs = materialized_rows(&task).await?;
                let rows: Vec<&[RecordBatch]> =
                    inputs.iter().map(|input| &input.batches[..]).collect();
                return match judge.better_plan(&rows)? {
                    Some(plan) => stock.rows(&plan, input.schema(), &task).await,
                    None => attempt(input, task).await,
                };
            }
            State::Operator(plan) => {
                let outcome = attempt(Arc::clone(&input), own_task()).await;
                alternative.is_gone.store(true, Relaxed);
                match outcome {
                    Err(error) if is_out_of_memory(&error) => State::Stock(plan),
                    outcome => return outcome,
                }
            }
            State::Stock(plan) => match stock.rows(plan, input.schema(), &task).await {
                Err(error) if is_out_of_memory(&error) => State::Spilling(error),
                outcome => return outcome,
            },
            State::Spilling(of_stock) => {
                return match attempt(reset_plan_states(input)?, own_task()).await {
                    Err(error) if is_out_of_memory(&error) => {
                        Err(DataFusionError::ResourcesExhausted(format!(
                            "{}\nDataFusion's own plan did not fit either: {}",
                            error.find_root().message(),
                            of_stock.find_root().message()
                        )))
                    }
                    outcome => outcome,
                };
            }
        };
    }
}

pub fn is_out_of_memory(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
}

/// A plan's rows, once it has given the first. After a failure, its memory is free again.
async fn attempt(plan: Arc<dyn ExecutionPlan>, task: Arc<TaskContext>) -> Result<Batches> {
    const MOST_PAUSES: usize = 200;
    let reserved = task.memory_pool().reserved();
    let mut rows = execute_stream(Arc::clone(&plan), Arc::clone(&task))?;
    let error = match rows.next().await {
        Some(Err(error)) => error,
        Some(first) => return Ok(stream::iter([first]).chain(rows).boxed()),
        None => return Ok(stream::empty().boxed()),
    };
    drop((rows, plan));
    // Its tasks end, and return their memory, a moment after their stream.
    for _ in (0..MOST_PAUSES).take_while(|_| task.memory_pool().reserved() > reserved) {
        let pause = || {
            std::thread::sleep(Duration::from_millis(1));
            Ok(())
        };
        off_runtime(pause).await?;
    }
    Err(error)
}
