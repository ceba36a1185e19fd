use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_qdag::{QdagExt, QuadtreeTable};
use parking_lot::Mutex;

pub const MODES: [&str; 4] = ["off", "auto", "always", "paper"];

pub const TRIANGLES: &str =
    "FROM e a JOIN e b ON a.dst = b.src JOIN e c ON c.src = a.src AND c.dst = b.dst";

pub fn builder() -> SessionStateBuilder {
    let config = SessionConfig::new()
        .with_target_partitions(3)
        .with_information_schema(true);
    SessionStateBuilder::new()
        .with_config(config)
        .with_default_features()
}

pub fn session() -> SessionContext {
    builder().with_qdag().build().into()
}

pub fn runtime_with(memory_limit: usize) -> Arc<RuntimeEnv> {
    RuntimeEnvBuilder::new()
        .with_memory_limit(memory_limit, 1.0)
        .build_arc()
        .unwrap()
}

pub fn limited(bytes: usize) -> SessionContext {
    builder()
        .with_runtime_env(runtime_with(bytes))
        .with_qdag()
        .build()
        .into()
}

/// As [`limited`], where nothing can spill.
pub fn limited_without_disk(bytes: usize) -> SessionContext {
    use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
    let disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_limit(bytes, 1.0)
        .with_disk_manager_builder(disk);
    builder()
        .with_runtime_env(runtime.build_arc().unwrap())
        .with_qdag()
        .build()
        .into()
}

/// Waits for the query's memory to come back; fails if it never does.
pub async fn until_released(context: &SessionContext) {
    for _ in 0..3000 {
        if context.runtime_env().memory_pool.reserved() == 0 {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!(
        "{} bytes are still reserved",
        context.runtime_env().memory_pool.reserved()
    );
}

pub fn set(context: &SessionContext, key: &str, value: impl ToString) {
    context
        .state_ref()
        .write()
        .config_mut()
        .options_mut()
        .set(key, &value.to_string())
        .unwrap();
}

pub fn cells(batches: &[RecordBatch]) -> Vec<Vec<String>> {
    let options = FormatOptions::new().with_null("NULL");
    let mut rows = Vec::new();
    for batch in batches {
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|column| ArrayFormatter::try_new(column, &options).unwrap())
            .collect();
        rows.extend((0..batch.num_rows()).map(|row| {
            columns
                .iter()
                .map(|column| column.value(row).to_string())
                .collect::<Vec<_>>()
        }));
    }
    rows
}

pub fn sorted_lines(batches: &[RecordBatch]) -> Vec<String> {
    let mut lines: Vec<String> = cells(batches).iter().map(|row| row.join(" ")).collect();
    lines.sort();
    lines
}

/// A statement's rows, sorted, and the plan that made them.
pub async fn run(
    context: &SessionContext,
    sql: &str,
) -> Result<(Vec<String>, Arc<dyn ExecutionPlan>)> {
    let plan = context.sql(sql).await?.create_physical_plan().await?;
    Ok((
        sorted_lines(&collect(Arc::clone(&plan), context.task_ctx()).await?),
        plan,
    ))
}

pub async fn rows(context: &SessionContext, sql: &str) -> Vec<String> {
    run(context, sql)
        .await
        .unwrap_or_else(|error| panic!("{sql}: {error}"))
        .0
}

pub async fn error_of(context: &SessionContext, sql: &str) -> String {
    run(context, sql)
        .await
        .map(|(rows, _)| rows)
        .expect_err(sql)
        .to_string()
}

pub fn text_of(plan: &Arc<dyn ExecutionPlan>) -> String {
    displayable(plan.as_ref()).indent(false).to_string()
}

pub async fn plan_of(context: &SessionContext, sql: &str) -> String {
    text_of(
        &context
            .sql(sql)
            .await
            .unwrap()
            .create_physical_plan()
            .await
            .unwrap(),
    )
}

/// Checks that `sql` has its stock answer, and returns its plan.
pub async fn checked_plan(context: &SessionContext, mode: &str, sql: &str) -> String {
    set(context, "qdag.mode", "off");
    let expected = rows(context, sql).await;
    set(context, "qdag.mode", mode);
    let (found, plan) = run(context, sql).await.unwrap();
    assert!(!expected.is_empty() && found == expected, "{sql}");
    text_of(&plan)
}

/// A metric, summed over a plan.
pub fn metric(plan: &Arc<dyn ExecutionPlan>, name: &str) -> usize {
    let own = plan
        .metrics()
        .and_then(|metrics| metrics.sum_by_name(name))
        .map_or(0, |value| value.as_usize());
    own + plan
        .children()
        .into_iter()
        .map(|child| metric(child, name))
        .sum::<usize>()
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

pub fn edge_batch(edges: impl IntoIterator<Item = (i64, i64)>) -> RecordBatch {
    let (src, dst): (Vec<i64>, Vec<i64>) = edges.into_iter().unzip();
    RecordBatch::try_from_iter([
        ("src", Arc::new(Int64Array::from(src)) as ArrayRef),
        ("dst", Arc::new(Int64Array::from(dst))),
    ])
    .unwrap()
}

pub fn random_edges(seed: u64, nodes: i64, count: usize) -> RecordBatch {
    let mut rng = fastrand::Rng::with_seed(seed);
    let edges: std::collections::BTreeSet<_> = (0..count)
        .map(|_| (rng.i64(0..nodes), rng.i64(0..nodes)))
        .collect();
    edge_batch(edges)
}

pub fn add_quadtree(context: &SessionContext, name: &str, batch: RecordBatch) -> QuadtreeTable {
    let table = QuadtreeTable::from_batches(batch.schema(), vec![batch]).unwrap();
    context
        .register_table(name, Arc::new(table.clone()))
        .unwrap();
    table
}

pub fn add_plain(context: &SessionContext, name: &str, batch: RecordBatch) {
    context
        .register_table(
            name,
            Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]]).unwrap()),
        )
        .unwrap();
}

/// The SQL for cliques of `size` nodes in `e`, from FROM on.
pub fn cliques(size: usize) -> String {
    let pairs: Vec<(usize, usize)> = (1..size)
        .flat_map(|to| (0..to).map(move |from| (from, to)))
        .collect();
    let node = |node: usize| {
        if node == 0 {
            "e0_1.src".to_owned()
        } else {
            format!("e0_{node}.dst")
        }
    };
    let tables: Vec<String> = pairs
        .iter()
        .map(|(from, to)| format!("e e{from}_{to}"))
        .collect();
    let ends = pairs.iter().flat_map(|&(from, to)| {
        [
            (format!("e{from}_{to}.src"), node(from)),
            (format!("e{from}_{to}.dst"), node(to)),
        ]
    });
    let equalities: Vec<String> = ends
        .filter(|(a, b)| a != b)
        .map(|(a, b)| format!("{a} = {b}"))
        .collect();
    format!(
        "FROM {} WHERE {}",
        tables.join(", "),
        equalities.join(" AND ")
    )
}

/// The seeds for about `default` queries, `each` to a seed. `QDAG_TEST_QUERIES` sets another number, and
/// `QDAG_TEST_SEED` the first seed.
pub fn seeds(default: u64, each: u64) -> Range<u64> {
    let number = |name: &str, default: u64| {
        std::env::var(name).map_or(default, |text| text.parse().unwrap())
    };
    let first = number("QDAG_TEST_SEED", 0);
    first..first + number("QDAG_TEST_QUERIES", default).div_ceil(each)
}

/// Checks each seed on one of two threads with large stacks.
pub fn for_each_seed(seeds: Range<u64>, check: impl AsyncFn(u64) + Sync) {
    let seeds = Mutex::new(seeds);
    let work = || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        std::iter::from_fn(|| seeds.lock().next()).for_each(|seed| runtime.block_on(check(seed)));
    };
    std::thread::scope(|scope| {
        for _ in 0..2 {
            std::thread::Builder::new()
                .stack_size(64 << 20)
                .spawn_scoped(scope, work)
                .unwrap();
        }
    });
}
