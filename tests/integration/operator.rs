//! How the operator runs: streaming, memory, cancellation and the work that it counts.

use std::sync::Arc;
use std::time::Duration;

use datafusion::physical_plan::{ExecutionPlan, collect, execute_stream};
use datafusion_qdag::{Formula, QdagJoinExec};
use futures::{StreamExt, TryStreamExt};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn graph_queries_match_stock_on_every_vector_level() {
    let context = session();
    add_quadtree(&context, "e", random_edges(1, 250, 3000));
    let queries = [
        format!("SELECT count(*) {TRIANGLES}"),
        format!("SELECT a.src, a.dst, b.dst {TRIANGLES} WHERE a.src < a.dst AND b.dst <> a.src"),
        format!("SELECT a.dst, count(*) {TRIANGLES} GROUP BY 1"),
        "SELECT count(*) FROM e a JOIN e b ON a.dst = b.src WHERE NOT EXISTS (SELECT 1 FROM e WHERE src = a.src AND dst = b.dst)".to_owned(),
        "SELECT count(*) FROM e a JOIN e b ON a.dst = b.src WHERE a.src <> b.dst".to_owned(),
        format!("SELECT count(*) {}", cliques(4)),
    ];
    for sql in queries {
        set(&context, "qdag.mode", "off");
        let expected = rows(&context, &sql).await;
        for (mode, simd) in ["auto", "paper"]
            .into_iter()
            .flat_map(|mode| ["portable", "avx2", "avx512"].map(|simd| (mode, simd)))
        {
            set(&context, "qdag.mode", mode);
            set(&context, "qdag.simd", simd);
            assert!(
                rows(&context, &sql).await == expected,
                "{mode}, {simd}: {sql}"
            );
        }
    }
}

#[tokio::test]
async fn explain_shows_the_formula_and_each_kernels_work() {
    let context = session();
    add_quadtree(&context, "e", random_edges(2, 300, 3000));
    let sql = format!("SELECT count(*) {TRIANGLES}");
    let (_, plan) = run(&context, &sql).await.unwrap();
    assert_has(
        &text_of(&plan),
        &["QdagJoinExec: COUNT [] <- AND(e(v0, v1), e(v1, v2), e(v0, v2))"],
    );
    assert_has(
        &plan_of(&context, &sql).await,
        &["steps=[bind v0 then v1 then v2: ~1 rows, cost "],
    );
    assert!(
        metric(&plan, "row_steps") > 0
            && metric(&plan, "tuples_decoded") <= 3000
            && metric(&plan, "tile_cubes") == 0
    );

    set(&context, "qdag.mode", "paper");
    let (_, plan) = run(&context, &sql).await.unwrap();
    assert!(
        ["cells_visited", "cells_pruned", "tile_cubes"]
            .iter()
            .all(|name| metric(&plan, name) > 0)
    );
    assert_eq!(metric(&plan, "tuples_decoded"), 0);
    let analysis = rows(&context, &format!("EXPLAIN ANALYZE {sql}"))
        .await
        .concat();
    assert_has(
        &analysis,
        &[
            "cells_visited=",
            "cells_pruned=",
            "tile_cubes=",
            "row_steps=",
            "tuples_decoded=",
        ],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_anti_join_skips_the_full_regions_of_a_dense_table() {
    let context = session();
    let all_but_one = (0..2048 * 2048)
        .map(|cell| (cell / 2048, cell % 2048))
        .filter(|&cell| cell != (1234, 77));
    assert!(add_quadtree(&context, "dense", edge_batch(all_but_one)).memory_bytes() < 16 * 1024);
    let mut rng = fastrand::Rng::with_seed(3);
    add_quadtree(
        &context,
        "e",
        edge_batch(
            (0..100_000)
                .map(|_| (rng.i64(0..1234), rng.i64(0..2048)))
                .chain([(1234, 77)]),
        ),
    );
    for mode in ["auto", "always", "paper"] {
        set(&context, "qdag.mode", mode);
        let (found, plan) = run(
            &context,
            "SELECT * FROM e WHERE NOT EXISTS (SELECT 1 FROM dense d WHERE d.src = e.src AND d.dst = e.dst)",
        )
        .await
        .unwrap();
        assert_eq!(found, ["1234 77"]);
        let work: usize = ["cells_visited", "tile_cubes", "tuples_decoded", "row_steps"]
            .iter()
            .map(|name| metric(&plan, name))
            .sum();
        assert!(work < 50, "{mode}: {work}");
        assert!(metric(&plan, "tuples_packed") < 10_000, "{mode}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_stops_the_search() {
    let context = session();
    add_quadtree(&context, "e", random_edges(4, 300, 40_000));
    for (mode, columns) in [("auto", "*"), ("auto", "1"), ("paper", "*")] {
        set(&context, "qdag.mode", mode);
        // There are about 10^8 results.
        let (found, plan) = run(
            &context,
            &format!("SELECT {columns} {} LIMIT 5", cliques(5)),
        )
        .await
        .unwrap();
        assert_eq!(found.len(), 5);
        assert!(
            metric(&plan, "row_steps") + metric(&plan, "cells_visited") < 20_000_000,
            "{mode} {columns}"
        );
    }
}

#[tokio::test]
async fn the_few_rows_under_a_limit_are_not_repartitioned() {
    let context = session();
    add_quadtree(&context, "e", random_edges(4, 300, 40_000));
    for limit in [1000, 100_000] {
        let sql =
            format!("SELECT count(x + y) FROM (SELECT a.src x, b.dst y {TRIANGLES} LIMIT {limit})");
        let (found, plan) = run(&context, &sql).await.unwrap();
        assert_eq!(found, [limit.to_string()]);
        assert_eq!(text_of(&plan).contains("RepartitionExec"), limit > 8192);
    }
    for (skip, expected) in [(0, 10), (995, 10), (1_u64 << 40, 0)] {
        let sql = format!("SELECT a.src, b.dst {TRIANGLES} LIMIT 10 OFFSET {skip}");
        assert_eq!(rows(&context, &sql).await.len(), expected);
    }
    let of_a_count = format!("SELECT sum(n) FROM (SELECT count(*) n {TRIANGLES})");
    let (_, plan) = run(&context, &of_a_count).await.unwrap();
    assert!(!text_of(&plan).contains("RepartitionExec"));
}

#[tokio::test]
async fn a_fixed_vertex_in_plain_tables_of_scattered_ids_matches_stock() {
    let context = session();
    add_plain(&context, "m", random_edges(5, 300, 2400));
    // Node 0 becomes NULL.
    for id in [
        "'node/' || nullif(ID, 0)",
        "nullif(ID, 0) * 1000000007",
        "nullif(ID, 0) * 0.5",
    ] {
        let [src, dst, fixed] = ["src", "dst", "7"].map(|node| id.replace("ID", node));
        let table = format!("SELECT {src} src, {dst} dst, [src] note FROM m");
        context
            .sql(&format!("CREATE OR REPLACE TABLE e AS {table}"))
            .await
            .unwrap();
        let path = format!(
            "FROM e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src WHERE a.src = {fixed}"
        );
        for sql in [
            format!("SELECT a.dst, c.dst, b.note {path}"),
            format!(
                "SELECT c.dst {path} AND NOT EXISTS (SELECT 1 FROM e WHERE src = c.dst AND dst > a.dst)"
            ),
            format!("SELECT c.dst {path} AND c.dst NOT IN (SELECT dst FROM e WHERE dst > src)"),
            format!(
                "SELECT c.dst {path} AND b.dst IN (SELECT x.src FROM e x JOIN e y ON x.dst = y.dst AND x.src < y.src)"
            ),
            format!(
                "SELECT b.src FROM e a JOIN e b ON a.dst IS NOT DISTINCT FROM b.dst WHERE a.src <= {fixed}"
            ),
        ] {
            set(&context, "qdag.mode", "off");
            let expected = rows(&context, &sql).await;
            set(&context, "qdag.mode", "always");
            assert!(
                !expected.is_empty() && rows(&context, &sql).await == expected,
                "{sql}"
            );
        }
    }
}

#[tokio::test]
async fn a_search_that_finds_nothing_yields_and_can_be_cancelled() {
    // Nodes of one class out of seven are never linked, so there are many 7-cliques and no 8-clique.
    let edges = (0..420).flat_map(|a| {
        (a..420)
            .filter(move |b| (b - a) % 7 != 0)
            .map(move |b| (a, b))
    });
    let context = session();
    add_quadtree(&context, "e", edge_batch(edges));
    for (mode, columns) in [
        ("auto", "count(*)"),
        ("auto", "*"),
        ("paper", "count(*)"),
        ("paper", "*"),
    ] {
        set(&context, "qdag.mode", mode);
        let plan = context
            .sql(&format!("SELECT {columns} {}", cliques(8)))
            .await
            .unwrap()
            .create_physical_plan()
            .await
            .unwrap();
        let mut stream = execute_stream(Arc::clone(&plan), context.task_ctx()).unwrap();
        let work = || {
            metric(&plan, "row_steps")
                + metric(&plan, "cells_visited")
                + context.runtime_env().memory_pool.reserved()
        };
        // On this one-threaded runtime, the timer fires only if the search lets it.
        while work() == 0 {
            assert!(
                tokio::time::timeout(Duration::from_millis(100), stream.next())
                    .await
                    .is_err()
            );
        }
        drop(stream);
        until_released(&context).await;
    }
}

#[tokio::test]
async fn counts_are_exact_up_to_the_64_bit_limit() {
    let context = session();
    add_quadtree(&context, "e", edge_batch((0..512).map(|leaf| (0, leaf))));
    let star = |arms: usize| {
        format!(
            "FROM e e0 {}",
            (1..arms)
                .map(|arm| format!("JOIN e e{arm} ON e{arm}.src = e0.src"))
                .collect::<Vec<_>>()
                .join(" ")
        )
    };
    for mode in ["auto", "paper"] {
        set(&context, "qdag.mode", mode);
        assert_eq!(
            rows(&context, &format!("SELECT count(*) {}", star(6))).await,
            [(1u64 << 54).to_string()]
        );
        // 2^63 fits an unsigned word, and 2^72 wraps to zero.
        for sql in [
            format!("SELECT count(*) {}", star(7)),
            format!("SELECT e0.src, count(*) {} GROUP BY 1", star(8)),
        ] {
            assert_has(
                &error_of(&context, &sql).await,
                &["overflows a 64-bit integer"],
            );
        }
        assert_eq!(
            rows(
                &context,
                &format!(
                    "SELECT count(*) {} JOIN e z ON z.src = e0.src AND z.dst < 0",
                    star(8)
                )
            )
            .await,
            ["0"]
        );
    }
}

#[tokio::test]
async fn counts_and_distinct_do_not_enumerate_the_join() {
    let context = session();
    add_quadtree(&context, "e", random_edges(7, 500, 20_000));
    let path =
        "FROM e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src JOIN e d ON c.dst = d.src";
    for sql in [
        format!("SELECT count(*) {path}"),
        format!("SELECT b.src, count(*) {path} GROUP BY 1"),
        format!("SELECT DISTINCT a.src, a.dst {path}"),
    ] {
        // The join has about 10^9 rows.
        let (found, plan) = run(&context, &sql).await.unwrap();
        assert!(
            !found.is_empty() && metric(&plan, "row_steps") < 200_000,
            "{sql}: {}",
            metric(&plan, "row_steps")
        );
    }
}

#[tokio::test]
async fn a_hand_built_operator_runs_again_and_in_any_partition_order() {
    let (context, edges) = (session(), random_edges(8, 200, 4000));
    add_plain(&context, "e", edges);
    let input = context
        .table("e")
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    let edge = |from, to| Formula::plan(Arc::clone(&input), &[from, to]).unwrap();
    let operator = Arc::new(
        QdagJoinExec::try_new(&edge("a", "b").and(edge("b", "c")).and(edge("a", "c")), 3).unwrap(),
    );
    assert_eq!(operator.children().len(), 1);

    set(&context, "qdag.mode", "off");
    let expected = rows(&context, &format!("SELECT a.src, a.dst, b.dst {TRIANGLES}")).await;
    assert_eq!(
        sorted_lines(&collect(operator.clone(), context.task_ctx()).await.unwrap()),
        expected
    );
    let mut batches = Vec::new();
    for partition in [2, 0, 1] {
        batches.extend(
            operator
                .execute(partition, context.task_ctx())
                .unwrap()
                .try_collect::<Vec<_>>()
                .await
                .unwrap(),
        );
    }
    assert_eq!(sorted_lines(&batches), expected);
}
