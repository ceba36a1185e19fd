//! Each shortcut where it applies and where it must not, the work that it saves, and how a recursion ends.

use datafusion::prelude::SessionContext;
use datafusion_qdag::QdagContextExt;
use futures::StreamExt;

use crate::support::*;

const STEP: &str = "FROM r JOIN e ON e.src = r.id";

async fn with_fares(rows_of_e: &str) -> SessionContext {
    let context = session();
    rows(
        &context,
        &format!("CREATE TABLE e(src BIGINT, dst BIGINT, fare BIGINT) AS VALUES {rows_of_e}"),
    )
    .await;
    context
}

#[tokio::test]
async fn explain_names_the_shortcuts() {
    let context =
        with_fares("(1, 2, 5), (2, 3, 1), (1, 3, 9), (3, 1, 2), (3, 4, NULL), (4, NULL, 1)").await;
    let closure = format!("SELECT src origin, dst id FROM e UNION SELECT origin, dst {STEP}");
    let trips = format!(
        "SELECT 1 id, 0 cost, 0 legs UNION ALL SELECT dst, cost + fare, legs + 1 {STEP} WHERE legs < 4"
    );
    let paths = format!(
        "SELECT 1 id, [1] path UNION ALL SELECT dst, array_append(path, dst) {STEP} WHERE NOT array_has(path, dst)"
    );
    for (body, reader, shortcuts) in [
        (&closure, "* FROM r", "searches the graph"),
        (
            &closure,
            "id FROM r WHERE origin = 2",
            "starts from what is asked; searches the graph",
        ),
        (
            &closure,
            "origin FROM r WHERE id = 4",
            "follows its edges backwards; starts from what is asked; searches the graph",
        ),
        (
            &closure,
            "origin, count(id) FROM r GROUP BY 1",
            "searches the graph; counts rows without listing them",
        ),
        (
            &closure,
            "id, min(origin) FROM r GROUP BY 1",
            "keeps the least origin for each (id); searches the graph",
        ),
        (&trips, "* FROM r", ""),
        (
            &trips,
            "id, min(legs) FROM r GROUP BY 1",
            "keeps the first row for each (id); searches the graph",
        ),
        (
            &trips,
            "id, min(cost) FROM r GROUP BY 1",
            "keeps the least cost for each (id)",
        ),
        (
            &trips,
            "id, min(cost), max(cost) FROM r GROUP BY 1",
            "keeps the first row for each (id, cost)",
        ),
        (
            &trips,
            "legs, count(*), sum(cost) FROM r GROUP BY 1",
            "counts rows without listing them",
        ),
        (
            &paths,
            "DISTINCT id FROM r",
            "follows one of the paths in path; keeps the first row for each (id); searches the graph",
        ),
    ] {
        let plan = checked_plan(
            &context,
            "auto",
            &format!("WITH RECURSIVE r AS ({body}) SELECT {reader}"),
        )
        .await;
        assert_has(&plan, &[&format!("shortcuts=[{shortcuts}]")]);
    }
}

#[tokio::test]
async fn the_plain_loop_runs_where_the_data_breaks_a_premise() {
    // The dearer route to 2 wraps around on its way to 3.
    let context = with_fares(&format!("(1, 2, 1), (1, 2, 9), (2, 3, {})", i64::MAX - 5)).await;
    let sql = format!(
        "WITH RECURSIVE r AS (SELECT 1 id, 0 cost UNION SELECT dst, cost + fare {STEP}) SELECT min(cost) FROM r WHERE id = 3"
    );
    assert_eq!(rows(&context, &sql).await, [(i64::MIN + 3).to_string()]);
    // Only the detour, which costs less than nothing, leaves the budget for the way to 4.
    let context = with_fares("(1, 2, 1), (2, 3, -5), (3, 2, 1), (2, 4, 9), (1, 3, 0)").await;
    let step = format!(
        "SELECT dst, cost + fare, array_append(path, dst) {STEP} WHERE NOT array_has(path, dst)"
    );
    let sql = format!(
        "WITH RECURSIVE r AS (SELECT 1 id, 0 cost, [1] path UNION ALL {step}) SELECT id, min(cost) FROM r GROUP BY 1"
    );
    assert_has(
        &checked_plan(&context, "auto", &sql).await,
        &["keeps the least cost"],
    );
}

#[tokio::test]
async fn a_search_costs_what_it_reaches() {
    let context = session();
    add_quadtree(
        &context,
        "e",
        edge_batch(
            (0..400_000)
                .filter(|node| node % 20 > 0)
                .map(|node| (node, node + 1)),
        ),
    );
    for body in [
        format!("SELECT 41 id UNION SELECT dst {STEP}"),
        format!("SELECT 41 id UNION ALL SELECT dst {STEP}"),
    ] {
        let (found, plan) = run(
            &context,
            &format!("WITH RECURSIVE r AS ({body}) SELECT * FROM r"),
        )
        .await
        .unwrap();
        assert_eq!(found.len(), 20);
        assert!(
            (1..20_000).contains(&metric(&plan, "tuples_decoded")),
            "{body}"
        );
    }
}

#[tokio::test]
async fn walks_are_counted_and_not_listed() {
    let context = session();
    add_quadtree(
        &context,
        "e",
        edge_batch((0..100).map(|edge| (edge / 10, edge % 10))),
    );
    let walks = |hops| {
        format!(
            "WITH RECURSIVE r AS (SELECT 1 id, 0 hops UNION ALL SELECT dst, hops + 1 {STEP} WHERE hops < {hops}) SELECT count(*) FROM r"
        )
    };
    let (found, plan) = run(&context, &walks(17)).await.unwrap();
    assert_eq!(found, ["1".repeat(18)]);
    assert!(metric(&plan, "row_steps") < 5000 && metric(&plan, "rounds") == 18);
    assert_has(
        &error_of(&context, &walks(25)).await,
        &["recursive CTE r overflows"],
    );
}

#[tokio::test]
async fn a_long_chain_is_followed_to_its_end() {
    let context = session();
    add_quadtree(
        &context,
        "e",
        edge_batch((0..100_000).map(|node| (node, node + 1))),
    );
    let sql = format!(
        "WITH RECURSIVE r AS (SELECT 0 id, 0 hops UNION SELECT dst, hops + 1 {STEP}) SELECT count(*), sum(id - hops), max(hops) FROM r"
    );
    assert_eq!(rows(&context, &sql).await, ["100001 0 100000"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_endless_recursion_stops_at_a_limit_or_when_it_is_dropped() {
    let context = limited(1 << 20);
    add_quadtree(&context, "e", edge_batch([(1, 2), (2, 1), (1, 1)]));
    let endless = |union| {
        format!(
            "WITH RECURSIVE r AS (SELECT 1 id, 1 x {union} SELECT dst, 3 * x + dst {STEP}) SELECT * FROM r"
        )
    };
    assert_eq!(
        rows(&context, &format!("{} LIMIT 3", endless("UNION ALL"))).await,
        ["1 1", "1 4", "2 5"]
    );
    for union in ["UNION", "UNION ALL"] {
        let stream = context
            .sql(&endless(union))
            .await
            .unwrap()
            .execute_stream()
            .await
            .unwrap();
        let failures = stream.filter_map(async |batch| batch.err());
        let error = std::pin::pin!(failures).next().await.unwrap().to_string();
        assert_has(
            &error,
            &[
                "Resources exhausted",
                "the recursive CTE r ran out of memory in round",
            ],
        );
    }
    let counting = "WITH RECURSIVE r AS (SELECT 1 x UNION SELECT x + 1 FROM r) SELECT * FROM r";
    let mut stream = context
        .sql(counting)
        .await
        .unwrap()
        .execute_stream()
        .await
        .unwrap();
    stream.next().await.unwrap().unwrap();
    drop(stream);
    until_released(&context).await;
}

#[tokio::test]
async fn an_input_of_the_step_fails_only_if_there_is_a_start() {
    let context = with_fares("(1, 2, 0)").await;
    let sql = |start| {
        format!(
            "WITH RECURSIVE r AS (SELECT src id FROM e WHERE src = {start} UNION SELECT dst FROM r JOIN (SELECT * FROM e WHERE 1 / fare > 0) e ON src = id) SELECT * FROM r"
        )
    };
    assert!(rows(&context, &sql(7)).await.is_empty());
    assert_has(&error_of(&context, &sql(1)).await, &["Divide by zero"]);
}

#[tokio::test]
async fn explain_says_why_a_recursion_is_left_to_datafusion() {
    let context = with_fares("(1, 2, 0), (1, 3, 0)").await;
    set(&context, "qdag.explain", true);
    let sql = format!(
        "WITH RECURSIVE r AS (SELECT 1 id, 1 place UNION ALL SELECT dst, rank() OVER (ORDER BY dst) {STEP}) SELECT * FROM r"
    );
    assert_has(
        &checked_plan(&context, "auto", &sql).await,
        &[
            "RecursiveQueryExec",
            "because its step has a window function",
        ],
    );
}

/// Each block of SQL is followed by one with its rows, or by none if it has none.
#[tokio::test]
async fn the_recipes_of_the_manual_give_the_rows_that_it_shows() {
    let (context, mut checked) = (session(), 0);
    let pages = concat!(
        include_str!("../../../docs/recipes.md"),
        include_str!("../../../docs/graphs.md")
    );
    let mut blocks = pages.split("```").skip(1).step_by(2).peekable();
    while let Some(block) = blocks.next() {
        let shown = blocks.next_if(|next| next.starts_with("text\n"));
        let shown: Vec<String> = shown
            .iter()
            .flat_map(|text| text.lines().skip(1))
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect();
        for mode in if shown.is_empty() {
            &["auto"][..]
        } else {
            &MODES
        } {
            set(&context, "qdag.mode", mode);
            let mut found = Vec::new();
            for statement in block.strip_prefix("sql\n").unwrap().split_terminator(";\n") {
                found = cells(
                    &context
                        .qdag_sql(statement)
                        .await
                        .unwrap()
                        .collect()
                        .await
                        .unwrap(),
                );
            }
            assert_eq!(
                found.iter().map(|row| row.join(" ")).collect::<Vec<_>>(),
                shown,
                "{mode}: {block}"
            );
        }
        checked += usize::from(!shown.is_empty());
    }
    assert!(checked >= 8);
}

#[tokio::test]
async fn usual_spellings_of_a_route_follow_one_path() {
    let context = session();
    rows(&context, "CREATE TABLE e(a INT, b INT, w INT) AS VALUES (1, 2, 5), (2, 3, 1), (3, 2, 1), (1, 3, 9), (3, 1, 2)").await;
    rows(&context, "CREATE VIEW named AS SELECT arrow_cast(a, 'Utf8View') a, arrow_cast(b, 'Utf8View') b, w FROM e").await;
    for (start, next, join) in [
        ("1, 0, [1]", "b", "e ON a = v"),
        ("'1', 0, ['1']", "b", "named ON a = v"),
        ("b, w, [a, b] FROM e WHERE a = 1", "b", "e ON a = v"),
        (
            "a, 0, [a] FROM e",
            "CASE WHEN a = v THEN b ELSE a END",
            "e ON a = v OR b = v",
        ),
    ] {
        let step = format!(
            "SELECT {next} n, c + w, array_append(p, {next}) FROM r JOIN {join} WHERE NOT array_has(p, {next})"
        );
        let sql = format!(
            "WITH RECURSIVE r(v, c, p) AS (SELECT {start} UNION ALL {step}) SELECT DISTINCT ON (v) v, c, p[-1] FROM r ORDER BY v, c"
        );
        assert_has(
            &checked_plan(&context, "auto", &sql).await,
            &["follows one of the paths in p; keeps the least c for each (v)"],
        );
    }
}

#[tokio::test]
async fn no_shortcut_minds_nulls_zeros_filters_or_rounding() {
    let context = session();
    rows(&context, "CREATE TABLE e(a BIGINT, b BIGINT, w DECIMAL(10, 1)) AS VALUES (1, 2, 1.9), (2, 3, 0), (3, 2, 0), (1, 4, 0), (4, 3, 1.5)").await;
    let zeros = "r(v, s) AS (VALUES (1, 0e0), (1, -0e0), (4, -0e0) UNION ALL SELECT v + 1, s FROM r WHERE v < 2)";
    for query in [
        "r(v, s) AS (VALUES (1, NULL), (2, 5) UNION SELECT b, s FROM r JOIN e ON v = a) SELECT s FROM r ORDER BY s DESC LIMIT 1",
        "r(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM r WHERE n < 2) SELECT count(20 / n) FILTER (WHERE n <> 0), avg(10 / n) FILTER (WHERE n <> 0) FROM r",
        &format!("{zeros} SELECT s::TEXT, count(*) FROM r GROUP BY 1"),
        &format!("{zeros} SELECT DISTINCT 1 / s FROM r"),
        &format!("{zeros} SELECT DISTINCT v, s FROM r"),
        "r(v, s) AS (VALUES (2, 0e0), (1, -0e0) UNION SELECT b, s FROM r JOIN e ON v = a) SELECT * FROM r WHERE v = 4",
        "r(v, c, p) AS (SELECT 1, 0::DECIMAL(10, 1), [1] UNION ALL SELECT b, c::BIGINT + w, p || b FROM r JOIN e ON v = a WHERE NOT array_has(p, b)) SELECT v, min(c) FROM r GROUP BY v",
    ] {
        assert_has(
            &checked_plan(&context, "auto", &format!("WITH RECURSIVE {query}")).await,
            &["QdagRecursionExec"],
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_pairs_are_kept_by_several_threads() {
    let context = session();
    add_quadtree(&context, "e", random_edges(4, 6000, 5400));
    let pairs = format!(
        "SELECT src origin, dst id, 1 cost FROM e UNION SELECT origin, dst, greatest(cost, dst % 5) {STEP} WHERE dst <> origin"
    );
    for reader in [
        "DISTINCT origin, id FROM r",
        "origin, id, min(cost) FROM r GROUP BY 1, 2",
    ] {
        assert_has(
            &checked_plan(
                &context,
                "auto",
                &format!("WITH RECURSIVE r AS ({pairs}) SELECT {reader}"),
            )
            .await,
            &["for each (origin, id)]"],
        );
    }
}
