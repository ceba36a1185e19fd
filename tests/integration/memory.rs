//! The operator under a memory limit.

use std::sync::Arc;

use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion_qdag::QdagJoinExec;
use futures::TryStreamExt;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_memory_limit_means_smaller_cells() {
    let (free, tight, edges) = (session(), limited(1 << 20), random_edges(5, 6000, 200_000));
    add_quadtree(&free, "e", edges.clone());
    add_quadtree(&tight, "e", edges);
    for sql in [
        format!("SELECT count(*) {TRIANGLES}"),
        format!("SELECT a.src, a.dst, b.dst {TRIANGLES}"),
        format!("SELECT b.dst, count(*) {TRIANGLES} GROUP BY 1"),
    ] {
        let (found, plan) = run(&tight, &sql).await.unwrap();
        assert!(found == rows(&free, &sql).await, "{sql}");
        assert!(metric(&plan, "cells_visited") > 3);
        until_released(&tight).await;
    }
}

#[tokio::test]
async fn what_cannot_fit_is_a_resources_exhausted_error() {
    let context = limited_without_disk(1 << 20);
    add_plain(&context, "e", random_edges(6, 6000, 200_000));
    let error = run(&context, &format!("SELECT count(*) {TRIANGLES}"))
        .await
        .unwrap_err();
    assert!(
        matches!(error.find_root(), DataFusionError::ResourcesExhausted(message) if message.contains("QdagJoinExec")),
        "{error}"
    );
    until_released(&context).await;
}

#[tokio::test]
async fn a_join_that_can_spill_takes_over_when_the_operator_does_not_fit() {
    let (free, tight) = (session(), limited(3 << 20));
    let sql = "SELECT count(*), max(a.dst + b.dst) FROM e a JOIN e b ON a.src = b.dst";
    for context in [&free, &tight] {
        add_plain(context, "e", random_edges(6, 400_000, 300_000));
        set(context, "qdag.mode", "always");
        set(context, "datafusion.optimizer.prefer_hash_join", false);
        set(context, "datafusion.execution.target_partitions", 2);
        set(context, "datafusion.execution.batch_size", 512);
        set(
            context,
            "datafusion.execution.sort_spill_reservation_bytes",
            200_000,
        );
    }
    let (found, plan) = run(&tight, sql).await.unwrap();
    assert_eq!(found, rows(&free, sql).await);
    assert_has(&text_of(&plan), &["QdagFallbackExec", "QdagJoinExec"]);
    assert_eq!(metric(&plan, "row_steps"), 0);
}

/// A listing by the row kernel, one by a pipeline, and groups that stream.
const STREAMS: [&str; 3] = [
    "SELECT a.src x, a.dst y, b.dst z FROM e a JOIN e b ON a.dst = b.src",
    "SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src AND (a.src + b.dst) % 3 > 0",
    "SELECT a.src, b.dst, sum(a.dst) FROM e a JOIN e b ON a.dst = b.src GROUP BY 1, 2",
];

fn with_edges(context: SessionContext) -> SessionContext {
    add_quadtree(&context, "e", random_edges(7, 20_000, 60_000));
    set(&context, "qdag.mode", "always");
    context
}

async fn operator_of(context: &SessionContext, sql: &str) -> Arc<dyn ExecutionPlan> {
    let frame = context.sql(sql).await.unwrap();
    let mut plan = frame.create_physical_plan().await.unwrap();
    while !plan.is::<QdagJoinExec>() {
        plan = Arc::clone(plan.children()[0]);
    }
    plan
}

#[tokio::test]
async fn a_cell_that_streams_needs_no_more_memory() {
    const LIMIT: usize = 64 << 20;
    let context = with_edges(limited(LIMIT));
    for sql in STREAMS {
        let operator = operator_of(&context, sql).await;
        let mut streams: Vec<_> = (0..operator.output_partitioning().partition_count())
            .map(|partition| operator.execute(partition, context.task_ctx()).unwrap())
            .collect();
        let mut found = streams[0].try_next().await.unwrap().unwrap().num_rows();
        // Another operator takes whatever is free, before the other partitions have begun.
        let pool = &context.runtime_env().memory_pool;
        let rival = MemoryConsumer::new("rival").register(pool);
        for stream in streams.iter_mut().rev() {
            rival.grow(LIMIT - pool.reserved());
            while let Some(batch) = stream.try_next().await.unwrap() {
                found += batch.num_rows();
                rival.grow(LIMIT - pool.reserved());
            }
        }
        drop((rival, streams));
        let stock = with_edges(session());
        set(&stock, "qdag.mode", "off");
        let expected = rows(&stock, &format!("SELECT count(*) FROM ({sql})")).await;
        assert_eq!([found.to_string()], *expected, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_still_stream_when_the_input_does_not_fit() {
    let sql = "SELECT count(*), max(n), sum(n * (x - z)) FROM
        (SELECT a.src x, b.dst z, count(*) n FROM e a JOIN e b ON a.dst = b.src GROUP BY 1, 2)";
    let mut rng = fastrand::Rng::with_seed(8);
    let edges = edge_batch((0..50_000).map(|_| (rng.i64(0..2000), rng.i64(0..2000))));
    let free = session();
    let tight = limited(3 << 20);
    for context in [&free, &tight] {
        add_quadtree(context, "e", edges.clone());
        set(context, "qdag.mode", "always");
    }
    let (expected, whole) = run(&free, sql).await.unwrap();
    let (found, parts) = run(&tight, sql).await.unwrap();
    assert_eq!(found, expected);
    assert!(metric(&parts, "tuples_decoded") > metric(&whole, "tuples_decoded"));
    // Passes that held their groups would run out of memory, and join the same tuples again.
    let steps = [&whole, &parts].map(|plan| metric(plan, "row_steps"));
    assert!(steps[1] < 2 * steps[0], "{steps:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listing_of_unsorted_rows_is_cut_no_finer_than_memory_demands() {
    const ROWS: usize = 20_000;
    let context = limited(2 << 20);
    let table = format!(
        "CREATE TABLE t AS SELECT (value * 7919 % 5003)::INT x, (value * 104729 % 4999)::INT y,
            (value * 31 % 4993)::INT z FROM range({ROWS})"
    );
    rows(&context, &table).await;
    set(&context, "qdag.mode", "always");
    let sql = "SELECT a.x, a.y, a.z FROM t a JOIN t b ON a.x = b.x AND a.y = b.y AND a.z = b.z";
    let operator = operator_of(&context, sql).await;
    let mut batches = execute_stream(Arc::clone(&operator), context.task_ctx()).unwrap();
    let mut found = 0;
    while let Some(batch) = batches.try_next().await.unwrap() {
        found += batch.num_rows();
    }
    assert_eq!(found, ROWS);
    let cells = metric(&operator, "cells_visited");
    assert!(cells < 100, "{cells} cells");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operators_of_a_union_take_turns_under_a_limit() {
    let sql = "SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src OR a.src = b.dst";
    let free = session();
    let tight = limited(16 << 20);
    for context in [&free, &tight] {
        add_quadtree(context, "e", random_edges(1, 2000, 4000));
    }
    let (expected, plan) = run(&free, sql).await.unwrap();
    assert_has(&text_of(&plan), &["UnionExec"]);
    let (found, plan) = run(&tight, sql).await.unwrap();
    assert_has(&text_of(&plan), &["QdagSequenceExec"]);
    assert!(!text_of(&plan).contains("UnionExec") && found == expected);
}
