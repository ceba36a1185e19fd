//! The work that the walk saves, by the operator's own counts.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_qdag::{Formula, QuadtreeTable};

use crate::support::*;

fn tuples_read(plan: &Arc<dyn ExecutionPlan>) -> usize {
    metric(plan, "tuples_decoded") + metric(plan, "tuples_packed")
}

fn square(side: i64, holds: impl Fn(i64, i64) -> bool) -> RecordBatch {
    let cells = (0..side * side).map(|cell| (cell / side, cell % side));
    edge_batch(cells.filter(|&(src, dst)| holds(src, dst)))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nearly_full_table_under_not_prunes_before_anything_is_decoded() {
    const SIDE: i64 = 1024;
    let in_r = |src: i64, dst: i64| (31 * src + 17 * dst) % 7 < 3;
    let sql = "SELECT count(*) FROM r x JOIN r y ON x.dst = y.src
        WHERE NOT EXISTS (SELECT 1 FROM t WHERE t.src = x.src AND t.dst = y.dst)";
    for missing in [&[(700, 333)][..], &[(3, 1000), (1023, 2)], &[]] {
        let context = session();
        let tuples = add_quadtree(&context, "r", square(SIDE, in_r)).row_count();
        add_quadtree(
            &context,
            "t",
            square(SIDE, |src, dst| !missing.contains(&(src, dst))),
        );
        let paths = |&(src, dst): &(i64, i64)| {
            (0..SIDE)
                .filter(|&via| in_r(src, via) && in_r(via, dst))
                .count()
        };
        let (found, plan) = run(&context, sql).await.unwrap();
        assert_eq!(
            found,
            [missing.iter().map(paths).sum::<usize>().to_string()]
        );
        assert!(metric(&plan, "cells_pruned") > 0);
        assert!(
            tuples_read(&plan) <= missing.len() * tuples / 5,
            "{missing:?}: {}",
            metric(&plan, "tuples_decoded")
        );
    }
}

/// Edges to greater nodes, of which the low ones have most.
fn skewed_edges(seed: u64, keeps: impl Fn(i64, i64) -> bool) -> RecordBatch {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut node = || (0..16).fold(0, |id, _| id << 1 | i64::from(rng.u8(..4) == 0));
    let pairs = (0..600_000)
        .map(|_| (node(), node()))
        .filter(|&(a, b)| a != b && keeps(a, b));
    edge_batch(
        pairs
            .map(|(a, b)| (a.min(b), a.max(b)))
            .collect::<std::collections::BTreeSet<_>>(),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_rows_come_from_a_small_cell() {
    // Under a memory limit, the LIMIT must also pass the node that falls back to DataFusion's plan.
    let context = limited(1 << 30);
    let tuples = add_quadtree(&context, "e", skewed_edges(1, |_, _| true)).row_count();
    for condition in ["", "WHERE (a.src + a.dst + b.dst) % 3 = 0"] {
        let sql = format!("SELECT a.src x, a.dst y, b.dst z {TRIANGLES} {condition} LIMIT 100");
        let (found, plan) = run(&context, &sql).await.unwrap();
        assert!(found.len() == 100 && found.windows(2).all(|pair| pair[0] != pair[1]));
        assert!(
            tuples_read(&plan) < tuples / 10,
            "{}",
            metric(&plan, "tuples_decoded")
        );

        let values: Vec<String> = found
            .iter()
            .map(|row| format!("({})", row.replace(' ', ", ")))
            .collect();
        let are_triangles = format!(
            "SELECT count(*) FROM (VALUES {}) f(x, y, z) JOIN e a ON a.src = x AND a.dst = y
             JOIN e b ON b.src = y AND b.dst = z JOIN e c ON c.src = x AND c.dst = z {condition}",
            values.join(", ")
        );
        set(&context, "qdag.mode", "off");
        assert_eq!(rows(&context, &are_triangles).await, ["100"]);
        set(&context, "qdag.mode", "auto");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_that_finds_few_rows_costs_little_more_and_finds_them_all() {
    let context = session();
    // Only the last edge closes a triangle.
    let far = edge_batch([(70_000, 70_001), (70_001, 70_002), (70_000, 70_002)]);
    let batches = vec![skewed_edges(2, |a, b| (a ^ b) & 1 == 1), far];
    context
        .register_table(
            "e",
            Arc::new(QuadtreeTable::from_batches(batches[0].schema(), batches).unwrap()),
        )
        .unwrap();
    let mut work = Vec::new();
    for limit in ["", "LIMIT 10"] {
        let (found, plan) = run(
            &context,
            &format!("SELECT a.src, a.dst, b.dst {TRIANGLES} {limit}"),
        )
        .await
        .unwrap();
        assert_eq!(found, ["70000 70001 70002"]);
        work.push(["tuples_decoded", "row_steps"].map(|name| metric(&plan, name)));
    }
    assert!(
        work[1][0] > work[0][0] && (0..2).all(|at| 2 * work[1][at] <= 3 * work[0][at]),
        "{work:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn clustered_cells_are_tiled_and_sparse_ones_decoded() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut pairs = |count: usize, nodes: i64| {
        (0..count)
            .map(|_| (rng.i64(0..nodes), rng.i64(0..nodes)))
            .collect::<Vec<_>>()
    };
    let bands: Vec<_> = pairs(60_000, 4000)
        .into_iter()
        .map(|(src, dst)| (src, src + dst % 40))
        .collect();
    let (sparse, dense) = (pairs(30_000, 10_000), pairs(1_500_000, 1024));
    let mixed = [pairs(100_000, 30_000), dense].concat();
    for (edges, uses) in [
        (bands, [true, false]),
        (sparse, [false, true]),
        (mixed, [true, true]),
    ] {
        let (context, batch) = (
            session(),
            edge_batch(edges.into_iter().collect::<std::collections::BTreeSet<_>>()),
        );
        add_quadtree(&context, "e", batch.clone());
        add_plain(&context, "m", batch);
        let sql = format!("SELECT count(*) {TRIANGLES}");
        let (found, plan) = run(&context, &sql).await.unwrap();
        assert_eq!(found, rows(&context, &sql.replace(" e ", " m ")).await);
        assert_eq!(
            ["tile_cubes", "row_steps"].map(|name| metric(&plan, name) > 0),
            uses
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tiles_are_not_packed_where_the_walk_would_visit_too_many_cells() {
    // Four points a tile, and nearly every tile taken.
    let (context, mut rng) = (session(), fastrand::Rng::with_seed(5));
    let pairs = (0..260_000).map(|_| (rng.i64(0..2048), rng.i64(0..2048)));
    let edges = pairs.collect::<std::collections::BTreeSet<_>>();
    let tuples = add_quadtree(&context, "e", edge_batch(edges)).row_count();
    let (_, plan) = run(&context, &format!("SELECT count(*) {TRIANGLES}"))
        .await
        .unwrap();
    assert_eq!(
        ["tuples_packed", "tuples_decoded"].map(|name| metric(&plan, name)),
        [0, tuples]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn completion_keeps_full_cells_full() {
    let table =
        |batch: RecordBatch| QuadtreeTable::from_batches(batch.schema(), vec![batch]).unwrap();
    let (all, holes) = (
        table(square(1024, |_, _| true)),
        table(edge_batch([(5, 900), (1000, 17), (1023, 1023)])),
    );
    let atom = |table, from, to| Formula::table(table, &[from, to]).unwrap();
    let context = session();
    // Listing these would take twelve gigabytes.
    let paths = atom(&all, "a", "b")
        .and(atom(&all, "b", "c"))
        .and(!atom(&holes, "a", "c"));
    let completed = paths.complete(context.task_ctx()).await.unwrap();
    assert_eq!(completed.row_count(), (1024 * 1024 - 3) * 1024);
    assert!(
        completed.memory_bytes() < 1 << 20,
        "{}",
        completed.memory_bytes()
    );
    context
        .register_table("paths", Arc::new(completed))
        .unwrap();
    let around_a_hole = "SELECT c FROM paths WHERE a = 5 AND b = 77 AND c BETWEEN 899 AND 901";
    assert_eq!(rows(&context, around_a_hole).await, ["899", "901"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_walk_prunes_for_questions_and_for_changed_tables() {
    // Each table has all ids in each column, so no semi-join drops a row. But r and s lie along the
    // diagonal of a grid of 8 by 8 blocks, and t beside it, so the three meet in one block only.
    const ROWS: usize = 400_000;
    let blocks = |shift: &str| {
        format!(
            "SELECT value % 8 * 512 + value / 8 % 512 src, (value + {shift}) % 8 * 512 + value * 7919 % 509 dst, value % 3 w
            FROM range({ROWS})"
        )
    };
    let context = session();
    for (name, shift) in [
        ("r", "0"),
        ("s", "0"),
        (
            "t",
            "CASE WHEN value % 8 = 0 THEN 0 WHEN value % 8 = 7 THEN 2 ELSE 1 END",
        ),
    ] {
        let frame = context.sql(&blocks(shift)).await.unwrap();
        let table = QuadtreeTable::from_dataframe_with_keys(frame, &["src", "dst", "w"])
            .await
            .unwrap();
        context.register_table(name, Arc::new(table)).unwrap();
    }
    let join = "FROM r JOIN s ON r.dst = s.src JOIN t ON t.src = r.src AND t.dst = s.dst";
    for (change, result) in [
        ("SELECT 1", "sum(r.w * t.w)"),
        ("INSERT INTO r VALUES (5, 7, 1)", "count(*)"),
        ("DELETE FROM t WHERE src = 9", "max(s.w)"),
    ] {
        rows(&context, change).await;
        let (_, plan) = run(&context, &format!("SELECT {result} {join}"))
            .await
            .unwrap();
        assert!(
            (1..ROWS).contains(&tuples_read(&plan)),
            "{change}: {}",
            tuples_read(&plan)
        );
    }
    checked_plan(
        &context,
        "auto",
        &format!("SELECT sum(r.w * t.w), count(*) {join} WHERE r.src % 64 = 5"),
    )
    .await;
}
