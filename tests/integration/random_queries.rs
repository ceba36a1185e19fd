//! Random queries must have the answers of stock DataFusion on memory tables.
//!
//! `QDAG_TEST_QUERIES` sets their number, and `QDAG_TEST_SEED` the first schema's seed.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use futures::FutureExt;

use crate::generator::Generator;
use crate::support::*;

const QUERIES_PER_SCHEMA: u64 = 15;

#[derive(Debug, Default)]
struct Tally {
    compared: u64,
    with_operator: u64,
    not_empty: u64,
    /// Those that stock DataFusion cannot run, or that are too large.
    refused: u64,
    differences: Vec<String>,
}

/// The answer, unless DataFusion fails or handles too many rows on the way to it.
async fn within_reason(context: &SessionContext, sql: &str) -> Option<Vec<String>> {
    const MOST_ROWS: usize = 200_000;
    fn rows_so_far(plan: &Arc<dyn ExecutionPlan>) -> usize {
        plan.metrics().and_then(|metrics| metrics.output_rows()).unwrap_or(0)
            + plan.children().into_iter().map(rows_so_far).sum::<usize>()
    }
    let plan = context.sql(sql).await.ok()?.create_physical_plan().await.ok()?;
    let too_many = async {
        while rows_so_far(&plan) < MOST_ROWS {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let batches = tokio::select! {
        batches = collect(Arc::clone(&plan), context.task_ctx()) => batches.ok()?,
        () = too_many => return None,
    };
    (rows_so_far(&plan) < MOST_ROWS).then(|| sorted_lines(&batches))
}

/// Runs a query, and turns a panic or a run without end into an error, so that it is reported with its seed.
async fn attempt(context: &SessionContext, sql: &str) -> Result<(Vec<String>, Arc<dyn ExecutionPlan>), String> {
    match tokio::time::timeout(Duration::from_secs(30), AssertUnwindSafe(run(context, sql)).catch_unwind()).await {
        Ok(Ok(outcome)) => outcome.map_err(|error| error.to_string()),
        Ok(Err(panic)) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            Err(format!("panic: {:?}", text.or(panic.downcast_ref::<&str>().copied())))
        }
        Err(_) => Err("does not end".to_string()),
    }
}

async fn check_schema(seed: u64, tally: &mut Tally) {
    let mut generator = Generator::new(seed);
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(32 << 20, 1.0).build_arc().unwrap();
    let (reference, subject) = (SessionContext::from(builder().with_runtime_env(runtime).build()), session());
    generator.register_tables(&reference, &subject);
    set(&reference, "datafusion.execution.target_partitions", 1);
    set(&subject, "datafusion.execution.target_partitions", generator.rng.usize(1..4));
    set(&subject, "datafusion.execution.batch_size", generator.rng.choice([3, 8192, 8192]).unwrap());
    set(&subject, "qdag.simd", generator.rng.choice(["avx512", "avx2", "portable"]).unwrap());
    let view = format!("CREATE VIEW v0 AS {}", generator.pairs(0));
    if reference.sql(&view).await.is_ok() {
        subject.sql(&view).await.unwrap();
        generator.views = 1;
    }

    for _ in 0..QUERIES_PER_SCHEMA {
        let (sql, mode) = (
            generator.query(),
            generator.rng.choice(["always", "always", "always", "paper", "paper", "auto"]).unwrap(),
        );
        // Which zero stands for a group of floats is not defined.
        let merges = ["DISTINCT", "UNION", "INTERSECT", "EXCEPT", "GROUP", "v0"].iter().any(|word| sql.contains(word));
        let canonical = |rows: Vec<String>| {
            let mut rows: Vec<String> =
                rows.into_iter().map(|row| if merges { row.replace("-0.0", "0.0") } else { row }).collect();
            rows.sort();
            rows
        };
        let Ok(Some(expected)) = AssertUnwindSafe(within_reason(&reference, &sql)).catch_unwind().await else {
            tally.refused += 1;
            continue;
        };
        set(&subject, "qdag.mode", mode);
        let (expected, outcome) = (canonical(expected), attempt(&subject, &sql).await);
        tally.compared += 1;
        tally.not_empty += u64::from(!expected.is_empty() && expected != ["0"] && expected != ["NULL"]);
        tally.with_operator += u64::from(outcome.as_ref().is_ok_and(|(_, plan)| metric(plan, "cells_visited") > 0));
        let found = outcome.map(|(rows, _)| canonical(rows));
        if found.as_ref() != Ok(&expected) {
            let first = |rows: &[String]| format!("{} rows, {:?}", rows.len(), &rows[..rows.len().min(8)]);
            let found = found.map(|rows| first(&rows));
            let plan =
                run(&subject, &format!("EXPLAIN {sql}")).await.map(|(rows, _)| rows.concat()).unwrap_or_default();
            set(&subject, "qdag.mode", "off");
            let off = attempt(&subject, &sql).await.map(|(rows, _)| first(&canonical(rows)));
            // A faulty plan of DataFusion's can fail with several partitions and not with one.
            if found.is_err() && found == off && !plan.contains("QdagJoin") {
                println!("seed {seed}: DataFusion alone fails with {found:?}");
                continue;
            }
            let answers = format!("expected {}\n  found {found:?}\n  in mode off {off:?}", first(&expected));
            tally.differences.push(format!("seed {seed}, {mode}: {sql}\n  with {view}\n  {answers}\n{plan}"));
        }
    }
}

#[test]
fn random_queries_match_stock_datafusion() {
    let number = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, schemas) = (number("QDAG_TEST_SEED", 0), number("QDAG_TEST_QUERIES", 900).div_ceil(QUERIES_PER_SCHEMA));
    // In these, DataFusion declares stale types or changes the rule for NULL in a late pass.
    let traps = [355, 3424, 4180, 5556, 5841, 6117, 6536];
    // In these, it joins the operator's dictionaries, whose keys have eight bits.
    let seeds: Vec<u64> = (first..first + schemas).chain(traps).chain([1516, 5176]).collect();
    let seeds = &seeds;
    let check_half = |half: usize| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let mut tally = Tally::default();
        seeds.iter().skip(half).step_by(2).for_each(|&seed| runtime.block_on(check_schema(seed, &mut tally)));
        tally
    };
    let halves = std::thread::scope(|scope| {
        let spawn = |half| {
            std::thread::Builder::new().stack_size(64 << 20).spawn_scoped(scope, move || check_half(half)).unwrap()
        };
        [0, 1].map(spawn).map(|thread| thread.join().unwrap())
    });
    let total = |count: fn(&Tally) -> u64| halves.iter().map(count).sum::<u64>();
    let (compared, with_operator, not_empty) =
        (total(|t| t.compared), total(|t| t.with_operator), total(|t| t.not_empty));
    println!(
        "{compared} compared, {with_operator} ran the operator, {not_empty} not empty, {} refused by DataFusion",
        total(|t| t.refused)
    );
    let mut differences: Vec<&str> = halves.iter().flat_map(|tally| &tally.differences).map(String::as_str).collect();
    differences.sort_by_key(|text| text.len());
    assert!(
        differences.is_empty(),
        "{} differences:\n{}",
        differences.len(),
        differences[..differences.len().min(40)].join("\n")
    );
    assert!(
        compared * 10 > schemas * QUERIES_PER_SCHEMA * 8
            && with_operator * 10 > compared * 7
            && not_empty * 2 > compared
    );
}
