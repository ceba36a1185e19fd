//! Answers that the operator can get wrong in ways that random queries seldom show.

use datafusion::prelude::SessionContext;

use crate::support::*;

/// Checks the rows of `sql` in every mode, and that `always` runs the operator.
async fn assert_answer(context: &SessionContext, sql: &str, expected: &[&str]) {
    for mode in MODES {
        set(context, "qdag.mode", mode);
        let (found, plan) = run(context, sql)
            .await
            .unwrap_or_else(|error| panic!("{mode}, {sql}: {error}"));
        assert_eq!(found, expected, "{mode}, {sql}");
        assert!(
            mode != "always" || text_of(&plan).contains("QdagJoinExec"),
            "{sql}"
        );
    }
}

async fn session_with(statements: &[&str]) -> SessionContext {
    let context = session();
    for statement in statements {
        rows(&context, statement).await;
    }
    context
}

#[tokio::test(flavor = "multi_thread")]
async fn a_count_without_groups_that_is_rejected_leaves_no_row() {
    let context = session_with(&["CREATE TABLE t AS SELECT value % 2 room, value * 10 t0, value * 10 + 5000 t1 FROM range(200)"]).await;
    let overlaps =
        "SELECT count(*) n FROM t a JOIN t b ON a.room = b.room AND a.t0 < b.t0 AND b.t0 < a.t1";
    assert_answer(&context, &format!("{overlaps} HAVING count(*) < 5"), &[]).await;
    assert_answer(
        &context,
        &format!("SELECT * FROM ({overlaps}) WHERE n = 0"),
        &[],
    )
    .await;
    assert_answer(
        &context,
        &format!("{overlaps} HAVING count(*) > 5 ORDER BY 1 LIMIT 1"),
        &["9900"],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn distinct_changes_no_least_or_greatest_value() {
    let context = session_with(&[
        "CREATE TABLE e AS SELECT 1 src, 700 + 100 * value dst, value + 0.5 w FROM range(3)",
    ])
    .await;
    for (argument, ends) in [
        ("b.dst", "700 900"),
        ("b.w", "0.5 2.5"),
        ("a.dst + b.dst", "1400 1800"),
    ] {
        let sql = format!(
            "SELECT a.src, min(DISTINCT {argument}), max(DISTINCT {argument}), count(*) FROM e a JOIN e b ON a.src = b.src GROUP BY 1"
        );
        assert_answer(&context, &sql, &[&format!("1 {ends} 9")]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_average_of_a_wide_decimal_does_not_wrap() {
    for (amount, data_type, average) in [
        (
            "5000000000000",
            "DECIMAL(38, 18)",
            "5000000000000.0000000000000000000000",
        ),
        (
            "8507059173023461.6",
            "DECIMAL(38, 18)",
            "8507059173023461.6000000000000000000000",
        ),
        (
            "-99999999999999999999999.99",
            "DECIMAL(25, 2)",
            "-99999999999999999999999.990000",
        ),
    ] {
        let context = session_with(&[&format!("CREATE TABLE t AS SELECT 1 token, CAST('{amount}' AS {data_type}) amount FROM range(200)")]).await;
        assert_answer(
            &context,
            "SELECT avg(b.amount) FROM t a JOIN t b ON a.token = b.token GROUP BY a.token",
            &[average],
        )
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_row_that_nothing_rejects_raises_an_error() {
    let context = session_with(&[
        "CREATE TABLE orders (id INT, qty VARCHAR) AS VALUES (1, '10'), (2, 'n/a'), (3, '70')",
        "CREATE TABLE rejected (id INT, reason VARCHAR) AS VALUES (2, 'n/a')",
        "CREATE TABLE stock (onhand INT) AS VALUES (50)",
    ])
    .await;
    let in_stock = "EXISTS (SELECT 1 FROM stock s WHERE s.onhand >= CAST(o.qty AS INT))";
    for guard in [
        "NOT EXISTS (SELECT 1 FROM rejected r WHERE r.id = o.id)",
        "o.id NOT IN (SELECT id FROM rejected)",
        "NOT EXISTS (SELECT 1 FROM rejected r WHERE upper(r.reason) LIKE upper(o.qty))",
        "EXISTS (SELECT 1 FROM rejected r WHERE r.id <> o.id)",
    ] {
        assert_answer(
            &context,
            &format!("SELECT id FROM orders o WHERE {guard} AND {in_stock}"),
            &["1"],
        )
        .await;
        assert_answer(
            &context,
            &format!("SELECT id FROM orders o WHERE {guard} AND NOT {in_stock}"),
            &["3"],
        )
        .await;
    }
    set(&context, "qdag.mode", "always");
    let unguarded = format!(
        "SELECT id FROM orders o WHERE NOT EXISTS (SELECT 1 FROM rejected r WHERE r.id = o.id + 5) AND {in_stock}"
    );
    assert_has(&error_of(&context, &unguarded).await, &["n/a"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operators_of_a_union_see_the_same_rows_of_an_input() {
    let context = session_with(&[
        "CREATE TABLE pay AS SELECT value % 50 acct, sqrt(value) amount, value id FROM range(20000)",
        "CREATE TABLE tr AS SELECT value % 50 src, (value + 1) % 50 dst FROM range(100)",
    ])
    .await;
    for input in [
        "SELECT acct, sum(amount) v FROM pay GROUP BY 1",
        "SELECT DISTINCT ON (acct) acct, id v FROM pay",
        "SELECT src acct, random() v FROM (SELECT DISTINCT src FROM tr)",
    ] {
        let joined = "t JOIN tr ON tr.src = t.acct OR tr.dst = t.acct";
        let sql = format!(
            "WITH t AS ({input}) SELECT count(v + n) FROM (SELECT t.acct, t.v, count(*) n FROM {joined} GROUP BY 1, 2)"
        );
        assert_answer(&context, &sql, &["50"]).await;
        set(&context, "qdag.mode", "always");
        let plan = plan_of(
            &context,
            &format!("WITH t AS ({input}) SELECT t.v, tr.src FROM {joined}"),
        )
        .await;
        assert_eq!(plan.matches("QdagWithScanExec").count(), 2, "{plan}");
        assert_eq!(plan.matches("DataSourceExec").count(), 3, "{plan}");
    }
    // Each row is matched or padded, whichever way its key was drawn.
    let drawn = "SELECT id, CAST(random() * 100 AS BIGINT) k FROM pay";
    let sql = format!(
        "SELECT count(*), count(DISTINCT d.id), max(x.src) FROM ({drawn}) d LEFT JOIN (SELECT src FROM tr WHERE dst > 0 GROUP BY 1) x ON x.src = d.k"
    );
    assert_answer(&context, &sql, &["20000 20000 48"]).await;
}
