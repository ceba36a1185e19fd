//! Boxes, best rows and what follows groups: DataFusion's answers, without the pairs of the join.

use datafusion::prelude::SessionContext;

use crate::support::*;

const ROWS: usize = 1500;

/// `t` has scattered points with a few NULLs, in three rooms. `x` has many ties.
async fn with_points() -> SessionContext {
    let context = session();
    let sql = format!(
        "CREATE TABLE t AS SELECT value id, value % 3 room, value * 7 % 40 src, value * value % 41 dst, \
         nullif(value * 7919 % 211, 5) x, nullif(value * value * 31 % 1009, 31) y, value * 104729 % 997 / 8e0 z FROM range({ROWS})"
    );
    rows(&context, &sql).await;
    context
}

/// Checks the answer, and that the operator took no more than `steps` for each row. Returns the plan.
async fn check(context: &SessionContext, sql: &str, steps: usize) -> String {
    let text = checked_plan(context, "auto", sql).await;
    let taken = metric(&run(context, sql).await.unwrap().1, "row_steps");
    assert!(
        (1..=steps * ROWS).contains(&taken),
        "{taken} steps for {sql}:\n{text}"
    );
    text
}

#[tokio::test]
async fn totals_over_a_box_do_not_visit_its_pairs() {
    let context = with_points().await;
    for on in [
        "b.x < a.x AND b.y < a.y",
        "b.x >= a.x AND b.y <= a.y + 3 AND b.room = a.room",
        "b.x BETWEEN a.x - 60 AND a.x + 60 AND b.z BETWEEN a.z - 30 AND a.z + 30.5",
    ] {
        for total in ["count(*)", "sum(b.id)", "min(b.z), max(b.id), sum(b.z)"] {
            check(
                &context,
                &format!("SELECT a.id, {total} FROM t a JOIN t b ON {on} GROUP BY 1"),
                25,
            )
            .await;
        }
    }
}

#[tokio::test]
async fn a_box_lists_only_what_it_holds() {
    let context = with_points().await;
    for on in [
        "a.id < b.id + b.room AND b.id < a.id + a.room + 2 AND a.x + 1 > b.x AND a.id <> b.id",
        "b.x < a.x + 2 AND b.x + b.room > a.x",
        "sqrt(power(a.z - b.z, 2) + power(a.x / 2e0 - b.x / 2e0, 2)) < 4",
        "(a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y) <= 900",
        "abs(a.x - b.x) + abs(a.y - b.y) < 30",
    ] {
        check(
            &context,
            &format!("SELECT a.id, b.id FROM t a JOIN t b ON {on}"),
            50,
        )
        .await;
    }
}

#[tokio::test]
async fn boxes_serve_subqueries_and_left_joins() {
    let context = with_points().await;
    for on in [
        "b.x < a.x AND b.y < a.y",
        "b.x < a.x AND b.y > a.y AND b.z + a.z > 200",
    ] {
        for sql in [
            format!("SELECT id FROM t a WHERE NOT EXISTS (SELECT 1 FROM t b WHERE {on})"),
            format!("SELECT id FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE {on})"),
            format!("SELECT a.id, count(b.id) FROM t a LEFT JOIN t b ON {on} GROUP BY 1"),
        ] {
            assert_has(
                &checked_plan(&context, "auto", &sql).await,
                &["QdagJoinExec", "bands=["],
            );
        }
    }
}

#[tokio::test]
async fn a_distance_is_no_box_where_it_wraps_or_is_not_a_number() {
    let context = session();
    let sql = "CREATE TABLE t AS SELECT value id, value * 3037000500 x, value * 9e0 f, \
               CASE WHEN value = 2 THEN -CAST('NaN' AS DOUBLE) ELSE 0 END g FROM range(4)";
    rows(&context, sql).await;
    for on in [
        "(a.x - b.x) * (a.x - b.x) + (a.id - b.id) * (a.id - b.id) < 1",
        "(a.f - b.f) * (a.f - b.f) + (a.g - b.g) * (a.g - b.g) < 1",
    ] {
        checked_plan(
            &context,
            "always",
            &format!("SELECT a.id, b.id FROM t a JOIN t b ON {on}"),
        )
        .await;
    }
}

#[tokio::test]
async fn the_best_rows_are_found_without_listing_the_join() {
    let context = with_points().await;
    let chain = "FROM t a JOIN t b ON b.src = a.dst JOIN t c ON c.src = b.dst WHERE a.room = 0";
    for (columns, order) in [
        ("a.id + b.id + c.id", "1 DESC"),
        ("a.z - b.z + c.id", "1"),
        ("floor((a.id + b.id + c.id) / 3e0)", "1 DESC"),
        (
            "a.x + b.y - c.y, a.id, b.id, c.id",
            "1 DESC NULLS LAST, 2, 3, 4",
        ),
        ("a.x + b.y - c.y", "1 DESC"),
        ("(a.id + 1) * (b.z + 0.5) * (c.id + 1)", "1 DESC"),
    ] {
        // The join has about 400 rows for each of the table's.
        let plan = check(
            &context,
            &format!("SELECT {columns} {chain} ORDER BY {order} LIMIT 5"),
            80,
        )
        .await;
        assert_has(&plan, &["keeps=[first 5 by"]);
    }
}

#[tokio::test]
async fn the_nearest_row_is_found_in_each_spelling() {
    let context = with_points().await;
    let ranked = |function: &str, order: &str, on: &str| {
        format!(
            "SELECT * FROM (SELECT a.id, b.id other, {function}() OVER (PARTITION BY a.id, a.z ORDER BY {order}) place \
             FROM t a JOIN t b ON b.room = a.room{on}) WHERE place <= 2"
        )
    };
    for sql in [
        ranked("row_number", "b.x DESC, b.id", " AND b.x < a.x"),
        ranked("rank", "b.x", " AND b.x >= a.x"),
        ranked("row_number", "b.z, b.id", ""),
        "SELECT a.id, max(b.x) FROM t a JOIN t b ON b.room = a.room AND b.x < a.x GROUP BY 1"
            .to_owned(),
        "SELECT id, (SELECT min(b.x) FROM t b WHERE b.room = a.room AND b.x > a.x) FROM t a"
            .to_owned(),
    ] {
        check(&context, &sql, 12).await;
    }
}

#[tokio::test]
async fn groups_are_pruned_by_the_sizes_that_they_are_joined_with() {
    let context = with_points().await;
    let pairs = "WITH sizes AS (SELECT y, count(*) n, sqrt(sum(id)) norm FROM t GROUP BY 1), \
                 pairs AS (SELECT a.y a, b.y b, count(*) n FROM t a JOIN t b ON a.src = b.src GROUP BY 1, 2) \
                 SELECT a, b, p.norm FROM pairs c JOIN sizes p ON p.y = a JOIN sizes q ON q.y = b";
    for (rest, part) in [
        ("WHERE c.n >= 0.8 * (p.n + q.n - c.n)", "keeps=["),
        (
            "QUALIFY row_number() OVER (PARTITION BY a ORDER BY c.n / (p.norm * q.norm + 1) DESC, b) <= 3",
            "keeps=[first 3 for each",
        ),
    ] {
        let plan = checked_plan(&context, "auto", &format!("{pairs} {rest}")).await;
        assert_has(&plan, &[part]);
        assert!(!plan.contains("HashJoinExec"), "{plan}");
    }
}

/// DataFusion makes such semi-joins of inner joins, before the sizes of files are known.
#[tokio::test]
async fn groups_are_pruned_by_sizes_that_only_a_semi_join_reads() {
    let context = with_points().await;
    let with = "WITH sizes AS (SELECT y, count(*) n FROM t GROUP BY 1), \
                pairs AS (SELECT a.y a, b.y b, count(*) n FROM t a JOIN t b ON a.src = b.src GROUP BY 1, 2)";
    let on = "q.y = b AND c.n >= 0.5 * q.n";
    for from in [
        format!("pairs c LEFT SEMI JOIN sizes q ON {on}"),
        format!("sizes q RIGHT SEMI JOIN pairs c ON {on}"),
        format!("pairs c WHERE EXISTS (SELECT 1 FROM sizes q WHERE {on})"),
    ] {
        let plan = checked_plan(&context, "auto", &format!("{with} SELECT * FROM {from}")).await;
        assert_has(&plan, &["keeps=["]);
        assert!(!plan.contains("HashJoinExec"), "{plan}");
    }
    // A size has many groups, and comes once.
    let sizes = format!("{with} SELECT * FROM sizes q LEFT SEMI JOIN pairs c ON {on}");
    checked_plan(&context, "auto", &sizes).await;
}

/// `PAIRS` has groups of one row and of two, and `f` a negative zero.
async fn with_baskets() -> SessionContext {
    let context = session();
    rows(&context, "CREATE TABLE t (u INT, i INT, f DOUBLE) AS VALUES (1, 1, -0.0), (1, 2, 1), (2, 1, 5), (2, 2, 1), (3, 3, 1), (3, 1, 2)").await;
    context
}

const PAIRS: &str =
    "SELECT a.i x, b.i y, count(*) n FROM t a LEFT JOIN t b ON a.u = b.u GROUP BY 1, 2";

#[tokio::test]
async fn a_float_beside_the_groups_keeps_its_sign() {
    let context = with_baskets().await;
    let least = "(SELECT i, min(f) m, CAST(min(f) AS REAL) r FROM t GROUP BY i) s";
    for sql in [
        format!("SELECT x, y, n, m, r FROM ({PAIRS}) p JOIN {least} ON x = s.i"),
        format!("SELECT s.i, m, count(*) FROM {least} JOIN t ON t.i = s.i GROUP BY 1, 2"),
    ] {
        assert_has(
            &checked_plan(&context, "always", &sql).await,
            &["QdagJoinExec"],
        );
    }
}

#[tokio::test]
async fn a_having_still_guards_what_a_join_of_its_groups_computes() {
    let context = with_baskets().await;
    for (share, is_moved) in [
        ("10 / (n - 1)", false),
        ("sqrt(n - 2) + 9", false),
        ("10e0 / (n - 1)", true),
    ] {
        let sql = format!(
            "SELECT * FROM (SELECT *, {share} share FROM ({PAIRS} HAVING count(*) > 1)) p \
             JOIN (SELECT i, count(*) m FROM t GROUP BY i) s ON x = s.i WHERE share > m"
        );
        let plan = checked_plan(&context, "always", &sql).await;
        assert_eq!(plan.contains("__qdag_beside"), is_moved, "{plan}");
    }
}

#[tokio::test]
async fn optional_matches_are_not_multiplied() {
    let context = with_points().await;
    let sql = "SELECT a.id, count(DISTINCT b.room), count(DISTINCT c.room), max(c.z) FROM t a \
               LEFT JOIN t b ON b.src = a.dst LEFT JOIN t c ON c.dst = a.src WHERE a.room = 0 GROUP BY 1";
    check(&context, sql, 80).await;
}

#[tokio::test]
async fn a_left_join_that_a_distinct_count_does_not_read_is_not_run() {
    let context = with_baskets().await;
    let sql = "SELECT a.u, count(DISTINCT b.i) FROM t a JOIN t b ON a.i = b.i LEFT JOIN t c ON c.u = b.u AND 1 / (c.i - a.i) > 0 GROUP BY 1";
    assert_has(
        &checked_plan(&context, "always", sql).await,
        &["QdagJoinExec"],
    );
}

#[tokio::test]
async fn floats_of_several_tables_are_groups_of_the_operator() {
    let context = with_points().await;
    let sql = "SELECT floor(a.z / 9) + 0e0, floor(b.z / 9) - floor(a.z / 9), count(*) FROM t a JOIN t b ON a.src = b.src GROUP BY 1, 2";
    assert_has(
        &checked_plan(&context, "auto", sql).await,
        &["float_to_bits", "QdagJoinExec: COUNT"],
    );
}

#[tokio::test]
async fn a_cte_that_is_read_twice_is_computed_once() {
    let context = session();
    add_quadtree(&context, "e", random_edges(1, 60, 900));
    let pairs = "c AS (SELECT a.src x, b.dst y, count(*) n FROM e a JOIN e b ON a.dst = b.src GROUP BY 1, 2)";
    let reached = "RECURSIVE c AS (SELECT src x, dst y, 1 n FROM e UNION SELECT x, dst, n FROM c JOIN e ON y = src)";
    for (cte, part) in [
        (pairs, "QdagJoinExec: COUNT"),
        (reached, "QdagRecursionExec"),
    ] {
        let sql = format!("WITH {cte} SELECT x, y, n FROM c UNION ALL SELECT y, x, n * 2 FROM c");
        let plan = checked_plan(&context, "auto", &sql).await;
        assert!(
            plan.matches(part).count() == 1 && plan.matches("QdagWithScanExec").count() == 2,
            "{plan}"
        );
    }
}
