//! The ways in which a query is run, in a stock session and in one with the operator.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_qdag::{QdagContextExt, QdagExt, QdagJoinExec, QdagOptions, QuadtreeTable};
use fastrand::Rng;
use futures::FutureExt;
use parking_lot::Mutex;

use super::family::{Size, TABLES};
use super::sql::Query;
use crate::support::*;

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Direct,
    Prepared,
    /// The answer is that of a second run of one physical plan.
    Twice,
    /// In each step of a recursive CTE.
    Recursive,
    Limited,
    #[cfg(feature = "distributed")]
    OnWorkers,
}

impl Way {
    pub fn pick(rng: &mut Rng) -> Self {
        match rng.u8(..7) {
            0 => Self::Prepared,
            1 => Self::Twice,
            2 => Self::Recursive,
            3 => Self::Limited,
            #[cfg(feature = "distributed")]
            4 => Self::OnWorkers,
            _ => Self::Direct,
        }
    }

    async fn plan(self, context: &SessionContext, sql: &str) -> Result<Plan> {
        let frame = match self {
            Self::Prepared => {
                frame_of(context, &format!("PREPARE p AS {sql}")).await?;
                let frame = context.sql("EXECUTE p").await;
                context.sql("DEALLOCATE p").await?;
                frame
            }
            Self::Recursive => {
                let step = format!(
                    "SELECT s.i + 1, q.* FROM (SELECT DISTINCT i FROM r WHERE i < 2) s, ({sql}) q"
                );
                let start = format!("SELECT 0 i, q.* FROM ({sql}) q");
                let whole =
                    format!("WITH RECURSIVE r AS ({start} UNION ALL {step}) SELECT * FROM r");
                frame_of(context, &whole).await
            }
            _ => frame_of(context, sql).await,
        };
        frame?.create_physical_plan().await
    }
}

/// Runs `sql` by the crate's own method, unless the session is a stock one.
async fn frame_of(context: &SessionContext, sql: &str) -> Result<DataFrame> {
    match context
        .copied_config()
        .options()
        .extensions
        .get::<QdagOptions>()
    {
        Some(_) => context.qdag_sql(sql).await,
        None => context.sql(sql).await,
    }
}

/// A result's rows, sorted.
#[derive(PartialEq)]
pub struct Answer(Vec<String>);

impl Answer {
    fn new(sql: &str, batches: &[RecordBatch]) -> Self {
        // Which zero stands for a group of floats, or for their total, is not defined.
        let merges = [
            "DISTINCT",
            "UNION",
            "INTERSECT",
            "EXCEPT",
            "GROUP",
            "v0",
            " f0",
        ]
        .iter()
        .any(|word| sql.contains(word));
        let canonical = |cell: String| {
            if merges && cell == "-0.0" {
                "0.0".to_owned()
            } else {
                cell
            }
        };
        let lines = cells(batches)
            .into_iter()
            .map(|row| row.into_iter().map(canonical).collect::<Vec<_>>().join(" "));
        let mut lines: Vec<String> = lines.collect();
        lines.sort();
        Self(lines)
    }

    pub fn is_trivial(&self) -> bool {
        self.0.is_empty() || self.0 == ["0"] || self.0 == ["NULL"]
    }

    /// Short of memory, DataFusion's nested-loop join runs its left side again, and a repartition there panics.
    pub fn lacks_memory(outcome: &Result<Self, String>) -> bool {
        outcome.as_ref().is_err_and(|error| {
            error.contains("Resources exhausted") || error.contains("partition not used yet")
        })
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{} rows, {:?}",
            self.0.len(),
            &self.0[..self.0.len().min(8)]
        )
    }
}

/// Sessions with the same rows: as quadtrees, memory tables or a mix in `subject`, and as memory
/// tables in the others.
pub struct Sessions {
    pub way: Way,
    size: Size,
    stock: SessionContext,
    /// It has `with_qdag`, in mode `off`.
    corrected: SessionContext,
    pub subject: SessionContext,
    /// What the last expected answer took.
    stock_time: Mutex<Duration>,
    folder: tempfile::TempDir,
    _workers: tokio::task::JoinSet<Result<()>>,
}

impl Sessions {
    pub async fn new(way: Way, size: Size, tables: &[RecordBatch], rng: &mut Rng) -> Self {
        let (folder, mut workers) = (tempfile::tempdir().unwrap(), tokio::task::JoinSet::new());
        let subject = match way {
            Way::Limited => builder().with_runtime_env(runtime_with(if size == Size::Large {
                2 << 20
            } else {
                256 << 10
            })),
            _ => builder(),
        };
        let subject = connect(way, subject, folder.path(), &mut workers)
            .await
            .build()
            .into();
        let plain = || builder().with_runtime_env(runtime_with(128 << 20));
        let sessions = Self {
            way,
            size,
            stock: plain().build().into(),
            corrected: plain().with_qdag().build().into(),
            subject,
            stock_time: Mutex::default(),
            folder,
            _workers: workers,
        };
        let quadtrees = rng.choice([0, 2, TABLES, TABLES]).unwrap();
        for (number, batch) in tables.iter().enumerate() {
            let keys = [
                &["a", "b", "c", "n"][..],
                &["a", "b", "c"],
                &["c", "b", "a"],
                &["a", "b"],
                &["b"],
                &["a", "b", "m", "at"],
            ];
            let keys = rng.choice(keys);
            sessions
                .register(
                    &format!("t{number}"),
                    batch,
                    keys.filter(|_| number < quadtrees),
                )
                .await;
        }
        for reference in [&sessions.stock, &sessions.corrected] {
            set(reference, "datafusion.execution.target_partitions", 1);
        }
        set(&sessions.corrected, "qdag.mode", "off");
        if way == Way::Limited {
            // By default, every sort would ask for more than the whole limit.
            set(
                &sessions.subject,
                "datafusion.execution.sort_spill_reservation_bytes",
                4 << 10,
            );
        }
        set(
            &sessions.subject,
            "datafusion.execution.target_partitions",
            rng.usize(1..4),
        );
        let small_batch = if size == Size::Large { 500 } else { 3 };
        set(
            &sessions.subject,
            "datafusion.execution.batch_size",
            rng.choice([small_batch, 8192, 8192]).unwrap(),
        );
        set(
            &sessions.subject,
            "qdag.simd",
            rng.choice(["avx512", "avx2", "portable"]).unwrap(),
        );
        sessions
    }

    async fn register(&self, name: &str, batch: &RecordBatch, keys: Option<&[&str]>) {
        let (rows_in_all, subject) = (batch.num_rows(), &self.subject);
        let parts = vec![
            batch.slice(0, rows_in_all / 2),
            batch.slice(rows_in_all / 2, rows_in_all - rows_in_all / 2),
        ];
        let plain = Arc::new(
            MemTable::try_new(
                batch.schema(),
                parts.iter().map(|part| vec![part.clone()]).collect(),
            )
            .unwrap(),
        );
        for reference in [&self.stock, &self.corrected] {
            reference.register_table(name, plain.clone()).unwrap();
        }
        let Some(keys) = keys else {
            return drop(subject.register_table(name, plain));
        };
        let mut table = QuadtreeTable::from_batches_with_keys(batch.schema(), parts, keys).unwrap();
        if !self._workers.is_empty() {
            let (path, local) = (self.folder.path().join(format!("{name}.qdag")), session());
            local.register_table(name, plain).unwrap();
            rows(
                &local,
                &format!(
                    "COPY {name} TO '{}' OPTIONS ('keys' '{}')",
                    path.display(),
                    keys.join(",")
                ),
            )
            .await;
            table = QuadtreeTable::open(path).unwrap();
        }
        subject.register_table(name, Arc::new(table)).unwrap();
    }

    /// The session that has the right answer to a query.
    fn reference(&self, query: &Query) -> &SessionContext {
        if query.trips_stock {
            &self.corrected
        } else {
            &self.stock
        }
    }

    /// Creates the view `v0` in every session. Returns false if stock DataFusion refuses it.
    pub async fn create_view(&self, definition: &Query) -> bool {
        let statement = format!("CREATE VIEW v0 AS {}", definition.sql);
        if self.stock.sql(&statement).await.is_err() {
            return false;
        }
        for context in [&self.corrected, &self.subject] {
            context.qdag_sql(&statement).await.unwrap();
        }
        true
    }

    /// The reference's answer, unless it fails or handles too many rows on the way to it.
    pub async fn expected(&self, query: &Query) -> Option<Answer> {
        self.answer_in(self.reference(query), query).await
    }

    /// Likewise, with DataFusion's faults repaired.
    pub async fn corrected_answer(&self, query: &Query) -> Option<Answer> {
        self.answer_in(&self.corrected, query).await
    }

    async fn answer_in(&self, reference: &SessionContext, query: &Query) -> Option<Answer> {
        let sql = query.sql.as_str();
        let most_rows = if self.size == Size::Large {
            1_000_000
        } else {
            200_000
        };
        fn rows_so_far(plan: &Plan) -> usize {
            plan.metrics()
                .and_then(|metrics| metrics.output_rows())
                .unwrap_or(0)
                + plan.children().into_iter().map(rows_so_far).sum::<usize>()
        }
        let within_reason = async |way: Way| {
            let plan = way.plan(reference, sql).await.ok()?;
            let too_many = async {
                while rows_so_far(&plan) < most_rows {
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
            };
            let batches = tokio::select! {
                batches = collect(Arc::clone(&plan), reference.task_ctx()) => batches.ok()?,
                () = too_many => return None,
            };
            (rows_so_far(&plan) < most_rows).then(|| Answer::new(sql, &batches))
        };
        let start = Instant::now();
        let answer = AssertUnwindSafe(within_reason(self.way))
            .catch_unwind()
            .await;
        *self.stock_time.lock() = start.elapsed();
        answer.ok().flatten()
    }

    /// The errors of the parts of the reference's plan, each run by itself. Its joins skip an input where another is
    /// empty, and its filters move ahead of a join's condition; so the plan in which they stay as written is tried too.
    pub async fn errors_in_any_input(&self, query: &Query) -> Vec<String> {
        let (reference, mut errors, mut waiting) = (self.reference(query), Vec::new(), Vec::new());
        let as_written = SessionContext::from(reference.state());
        as_written.remove_optimizer_rule("push_down_filter");
        as_written.remove_optimizer_rule("eliminate_outer_join");
        for context in [reference, &as_written] {
            waiting.extend(Way::Direct.plan(context, &query.sql).await);
        }
        while let Some(part) = waiting.pop() {
            waiting.extend(part.children().into_iter().cloned());
            let rows = async { collect(reset_plan_states(part)?, reference.task_ctx()).await };
            let outcome = AssertUnwindSafe(rows).catch_unwind().await;
            errors.extend(
                outcome
                    .ok()
                    .and_then(Result::err)
                    .map(|error| error.to_string()),
            );
        }
        errors
    }

    /// The answer in a mode, and the plan's text. A panic or a run without end is an error, so
    /// that it is reported with its seed.
    pub async fn attempt(&self, mode: &str, sql: &str) -> Result<(Answer, String), String> {
        set(&self.subject, "qdag.mode", mode);
        let answer = async {
            let mut plan = self.way.plan(&self.subject, sql).await?;
            let mut batches = collect(Arc::clone(&plan), self.subject.task_ctx()).await?;
            if self.way == Way::Twice {
                // DataFusion's own nodes must be reset for that. The operator need not be.
                if !plan.is::<QdagJoinExec>() || !plan.children().is_empty() {
                    plan = reset_plan_states(plan)?;
                }
                batches = collect(Arc::clone(&plan), self.subject.task_ctx()).await?;
            }
            Result::<_>::Ok((Answer::new(sql, &batches), text_of(&plan)))
        };
        // It only guards against a hang. A nested-loop join of DataFusion's is slow in any mode.
        let patience = Duration::from_secs(30) + 10 * *self.stock_time.lock();
        match tokio::time::timeout(patience, AssertUnwindSafe(answer).catch_unwind()).await {
            Ok(Ok(outcome)) => outcome.map_err(|error| error.to_string()),
            Ok(Err(panic)) => {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                Err(format!(
                    "panic: {:?}",
                    text.or(panic.downcast_ref::<&str>().copied())
                ))
            }
            Err(_) => Err("does not end".to_string()),
        }
    }
}

/// Turns the operator on, with two workers on loopback if the way asks for them.
#[cfg_attr(not(feature = "distributed"), allow(unused_variables))]
async fn connect(
    way: Way,
    builder: SessionStateBuilder,
    folder: &std::path::Path,
    workers: &mut tokio::task::JoinSet<Result<()>>,
) -> SessionStateBuilder {
    #[cfg(feature = "distributed")]
    if way == Way::OnWorkers {
        use datafusion_qdag::distributed::{Cluster, ClusterExt, Worker};
        let mut urls = Vec::new();
        for _ in 0..2 {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
            urls.push(format!("http://{}", listener.local_addr().unwrap()));
            workers.spawn(Worker::new(folder).unwrap().serve(listener));
        }
        return builder.with_qdag_cluster(Cluster::new(urls).unwrap());
    }
    builder.with_qdag()
}
