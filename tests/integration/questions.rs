//! Aggregates, bands, outer joins and recursion in the operator: cases that random queries seldom meet.

use datafusion::prelude::SessionContext;

use crate::support::*;

/// A session with a graph as `e`, and with an amount and a time on each of its edges as `paid`.
async fn with_payments(context: SessionContext, edges: usize) -> SessionContext {
    add_quadtree(&context, "e", random_edges(3, edges as i64 / 20, edges));
    let paid = "SELECT src, dst, (src * 7 + dst) % 11 - 5 amount, (src * 31 + dst * 17) % 1000 at_time FROM e";
    rows(&context, &format!("CREATE TABLE paid AS {paid}")).await;
    context
}

#[tokio::test]
async fn mode_auto_answers_whole_questions_in_one_operator() {
    let context = with_payments(session(), 20_000).await;
    let steps = "FROM paid a JOIN paid b ON b.src = a.dst";
    let pairs =
        "SELECT a.src x, b.dst y, count(*) n FROM e a JOIN e b ON b.src = a.dst GROUP BY 1, 2";
    for (sql, parts) in [
        (format!("SELECT a.src, sum(a.amount * b.amount), min(a.amount + b.amount) {steps} GROUP BY 1"), "by table"),
        (format!("SELECT a.src, count(DISTINCT b.dst) {steps} GROUP BY 1"), "count(DISTINCT"),
        (format!("SELECT count(*) {steps} WHERE abs(b.at_time - a.at_time) <= 40"), "bands="),
        (format!("SELECT avg(a.amount) {steps} WHERE a.amount * b.amount > 3"), "checks="),
        (format!("{pairs} HAVING count(*) > 2"), "keeps="),
        (format!("{pairs} ORDER BY n DESC, x, y LIMIT 7"), "first 7"),
        (
            format!(
                "SELECT * FROM (SELECT *, row_number() OVER (PARTITION BY x ORDER BY n DESC, y) r FROM ({pairs})) WHERE r <= 3"
            ),
            "first 3 for each",
        ),
        (
            "SELECT count(*) FROM e a JOIN e b ON a.dst = b.src OR a.src = b.dst WHERE a.src < 30".to_owned(),
            "UnionExec",
        ),
        (
            "SELECT a.src, count(*), count(c.src) FROM e a JOIN e b ON a.src = b.src AND a.dst < b.dst
            LEFT JOIN e c ON c.src = a.dst AND c.dst = b.dst GROUP BY 1"
                .to_owned(),
            "UnionExec",
        ),
    ] {
        let plan = checked_plan(&context, "auto", &sql).await;
        assert_has(&plan, &["QdagJoinExec", parts]);
        assert!(!plan.contains("HashJoinExec") && !plan.contains("NestedLoopJoinExec"), "{plan}");
    }
}

#[tokio::test]
async fn only_rows_that_join_raise_errors() {
    let context = session();
    rows(&context, "CREATE TABLE t (src INT, dst INT, n INT) AS VALUES (1, 2, 2), (2, 3, 4), (3, 1, 1), (8, 9, 0)")
        .await;
    let steps = "FROM t a JOIN t b ON b.src = a.dst";
    for sql in [
        format!("SELECT sum(8 / a.n * b.n) {steps}"),
        format!("SELECT count(*) {steps} WHERE 8 / a.n > b.n"),
        // The first predicate keeps from the second the rows on which that fails.
        format!(
            "SELECT count(*) {steps} AND a.n * b.n <> 8 JOIN t c ON c.src = b.dst AND c.n < 9 / (a.n * b.n - 8) + 9"
        ),
    ] {
        assert_has(
            &checked_plan(&context, "always", &sql).await,
            &["QdagJoinExec"],
        );
    }
    assert_has(
        &error_of(
            &context,
            &format!("SELECT sum(8 / (a.n + b.n - 6)) {steps}"),
        )
        .await,
        &["Divide by zero"],
    );
}

#[tokio::test]
async fn a_group_exists_if_it_has_rows_whatever_their_sum() {
    let context = session();
    rows(
        &context,
        "CREATE TABLE t (src INT, dst INT, n INT) AS VALUES (1, 2, 1), (2, 1, 3), (2, 2, -3)",
    )
    .await;
    set(&context, "qdag.mode", "always");
    let sums =
        "SELECT a.src, sum(b.n) FROM t a JOIN t b ON b.src = a.dst WHERE a.src = 1 GROUP BY 1";
    assert_eq!(rows(&context, sums).await, ["1 0"]);
    // Every row has a match, so there is no group of NULLs.
    let outer = "SELECT b.dst, count(*) FROM t a LEFT JOIN t b ON b.src = a.dst AND b.n < a.n + 9 GROUP BY 1";
    assert_eq!(rows(&context, outer).await, ["1 2", "2 3"]);
}

#[tokio::test]
async fn nan_is_the_greatest_float_wherever_it_comes() {
    let context = session();
    let values = "(1, 1, 2.0), (1, 1, 'NaN'::DOUBLE), (1, 1, -1.0), (1, 1, 0.5)";
    rows(
        &context,
        &format!("CREATE TABLE t (src INT, dst INT, x DOUBLE) AS VALUES {values}"),
    )
    .await;
    set(&context, "qdag.mode", "always");
    let sql = "SELECT a.src, min(b.x), max(b.x) FROM t a JOIN t b ON b.src = a.dst GROUP BY 1";
    assert_eq!(rows(&context, sql).await, ["1 -1.0 NaN"]);
}

#[tokio::test]
async fn a_step_in_the_loop_of_datafusion_reads_only_what_it_reaches() {
    let context = session();
    let path = edge_batch((0..100_000).map(|node| (node, node + 1)));
    add_quadtree(&context, "tree", path.clone());
    add_plain(&context, "plain", path);
    add_quadtree(&context, "wide", random_edges(5, 3000, 20_000));
    for table in ["tree", "plain", "wide"] {
        let sql = format!(
            "WITH RECURSIVE near AS (SELECT 5::BIGINT id, 0 hops UNION
            SELECT dst, max(hops) OVER () + 1 FROM near JOIN {table} e ON e.src = near.id WHERE hops < 12) SELECT * FROM near"
        );
        assert_has(
            &checked_plan(&context, "auto", &sql).await,
            &["QdagRetainExec", "QdagJoinExec"],
        );
    }
    // One step alone shows its work.
    add_plain(&context, "frontier", edge_batch([(5, 0), (70_000, 0)]));
    set(&context, "qdag.mode", "always");
    let (found, plan) = run(
        &context,
        "SELECT DISTINCT e.dst FROM frontier f JOIN tree e ON e.src = f.src",
    )
    .await
    .unwrap();
    assert_eq!(found, ["6", "70001"]);
    assert!(metric(&plan, "tuples_decoded") < 10_000);
}

#[tokio::test]
async fn groups_that_exceed_the_memory_limit_stream() {
    let (free, tight) = (
        with_payments(session(), 60_000).await,
        with_payments(limited(4 << 20), 60_000).await,
    );
    set(&free, "qdag.mode", "off");
    let pairs =
        "SELECT a.src x, b.dst y, count(*) n FROM e a JOIN e b ON b.src = a.dst GROUP BY 1, 2";
    let sql = format!("SELECT count(*), sum(x * n + y) FROM ({pairs})");
    let (found, plan) = run(&tight, &sql).await.unwrap();
    assert_eq!(found, rows(&free, &sql).await);
    assert!(metric(&plan, "row_steps") > 1_000_000, "{}", text_of(&plan));
}

#[tokio::test]
async fn a_labelled_pattern_of_distinct_nodes_is_counted_in_pieces() {
    let context = session();
    add_quadtree(&context, "e", random_edges(8, 120, 430));
    add_quadtree(
        &context,
        "kinds",
        edge_batch((0..120).map(|node| (node, node % 2))),
    );
    let links = [
        (0, 1),
        (1, 2),
        (0, 3),
        (3, 4),
        (4, 5),
        (1, 6),
        (6, 7),
        (2, 8),
        (8, 9),
        (9, 10),
        (3, 11),
        (0, 2),
    ];
    let mut sql = "SELECT count(*) FROM kinds v0".to_owned();
    for (at, (from, to)) in links.into_iter().enumerate() {
        sql += &format!(" JOIN e e{at} ON e{at}.src = v{from}.src");
        sql += &match to == at + 1 {
            true => format!(" JOIN kinds v{to} ON v{to}.src = e{at}.dst"),
            false => format!(" AND e{at}.dst = v{to}.src"),
        };
    }
    let kinds = (0..12).map(|node| format!("v{node}.dst = {}", node % 2));
    // The last node may repeat another, so it is summed out and leaves weights.
    let apart = (0..11).flat_map(|a| {
        (a + 2..11)
            .step_by(2)
            .map(move |b| format!("v{a}.src <> v{b}.src"))
    });
    sql += &format!(
        " WHERE {}",
        kinds.chain(apart).collect::<Vec<_>>().join(" AND ")
    );
    assert_has(
        &checked_plan(&context, "auto", &sql).await,
        &["fewest candidates"],
    );
    assert_ne!(rows(&context, &sql).await, ["0"]);
}

#[tokio::test]
async fn the_zeros_of_a_float_are_as_distinct_as_in_datafusion() {
    let context = session();
    rows(
        &context,
        "CREATE TABLE t (src INT, dst INT, x DOUBLE) AS VALUES (1, 1, 0.0), (1, 1, '-0.0'::DOUBLE)",
    )
    .await;
    for calls in [
        "count(DISTINCT b.x)",
        "count(DISTINCT b.x), count(DISTINCT a.x)",
        "count(DISTINCT b.x), max(a.dst)",
    ] {
        let sql = format!("SELECT a.src, {calls} FROM t a JOIN t b ON b.src = a.dst GROUP BY 1");
        assert_has(
            &checked_plan(&context, "always", &sql).await,
            &["QdagJoinExec"],
        );
    }
}

#[tokio::test]
async fn a_comparison_means_what_datafusion_simplifies_it_to() {
    let context = session();
    let values = "SELECT 1 src, 1 dst, arrow_cast(0.25, 'Decimal32(6, 2)') x";
    rows(&context, &format!("CREATE TABLE t AS {values}")).await;
    for list in [
        "a.x > 0, b.src",
        "a.src, sum(b.src) FILTER (WHERE a.x > 0 OR b.x > 0)",
    ] {
        let sql = format!("SELECT {list} FROM t a JOIN t b ON b.src = a.dst GROUP BY ALL");
        assert_has(
            &checked_plan(&context, "always", &sql).await,
            &["QdagJoinExec"],
        );
    }
}

#[tokio::test]
async fn an_aggregate_that_nothing_reads_raises_no_error() {
    let context = session();
    rows(
        &context,
        "CREATE TABLE t (src INT, dst INT, n INT) AS VALUES (1, 1, 0)",
    )
    .await;
    let sql = "SELECT max(k) FROM (SELECT a.src k, count(*), sum(4 / b.n) FROM t a JOIN t b ON b.src = a.dst GROUP BY 1)";
    assert_has(
        &checked_plan(&context, "always", sql).await,
        &["QdagJoinExec"],
    );
}

#[tokio::test]
async fn an_empty_table_can_be_looked_up_by_keys_of_several_domains() {
    let context = session();
    rows(
        &context,
        "CREATE TABLE t (src INT, dst INT, n INT) AS VALUES (0, 0, 1), (1, 9, 2), (1, 5, 3)",
    )
    .await;
    rows(&context, "CREATE TABLE none (src INT, dst INT, n INT)").await;
    for [a, b] in [["src", "dst"], ["dst", "src"]] {
        let sql = format!(
            "SELECT t.n FROM t LEFT JOIN none x ON (x.src = t.{a} OR x.dst = t.{b}) AND x.n >= t.n"
        );
        assert_has(
            &checked_plan(&context, "always", &sql).await,
            &["QdagJoinExec"],
        );
    }
}
