//! The plans of questions, and the choice where sizes are not known beforehand.

use datafusion::prelude::SessionContext;

use crate::support::*;

/// The rows that the last step of an operator's plan expects.
fn estimated_rows(plan: &str) -> f64 {
    let steps = plan.lines().find(|line| line.contains("steps=[")).unwrap();
    let number = steps.rsplit_once('~').unwrap().1.split(' ').next().unwrap();
    let units = [('k', 1e3), ('M', 1e6), ('G', 1e9)];
    let scaled = units.into_iter().find_map(|(suffix, unit)| {
        Some(number.strip_suffix(suffix)?.parse::<f64>().unwrap() * unit)
    });
    scaled.unwrap_or_else(|| number.parse().unwrap())
}

async fn with_payments() -> SessionContext {
    let context = session();
    let sql = "CREATE TABLE pay AS SELECT value % 50 src, value * 7 % 47 dst, value * 13 % 1000 t FROM range(3000)";
    rows(&context, sql).await;
    context
}

#[tokio::test]
async fn a_sum_along_a_path_is_eliminated() {
    let context = with_payments().await;
    let sql =
        "SELECT a.src, sum(c.t) FROM pay a JOIN pay b ON a.dst = b.src JOIN pay c ON b.dst = c.src
        WHERE a.t < 20 GROUP BY 1";
    let forecast = plan_of(&context, sql).await;
    let ran = checked_plan(&context, "auto", sql).await;
    for plan in [forecast, ran] {
        assert_has(&plan, &["steps=[sum out", "; group"]);
        assert!(estimated_rows(&plan) <= 100.0, "{plan}");
    }
}

#[tokio::test]
async fn a_band_is_searched_and_shrinks_the_estimate() {
    let context = with_payments().await;
    set(&context, "qdag.mode", "always");
    let pairs = "SELECT a.t, b.t FROM pay a JOIN pay b ON a.dst = b.src";
    let near = format!("{pairs} AND b.t > a.t AND b.t < a.t + 10");
    let all = estimated_rows(&plan_of(&context, pairs).await);
    let forecast = plan_of(&context, &near).await;
    let ran = checked_plan(&context, "auto", &near).await;
    for plan in [forecast, ran] {
        assert_has(&plan, &["within a band"]);
        assert!(estimated_rows(&plan) < all / 10.0, "{all}: {plan}");
    }
}

#[tokio::test]
async fn a_band_join_starts_with_the_table_that_is_sorted_by_the_key() {
    let context = with_payments().await;
    for (tables, first) in [
        ("pay a JOIN pay b", "(v1, v3, v4)"),
        ("pay b JOIN pay a", "(v0, v1, v2)"),
    ] {
        let sql = format!(
            "SELECT count(*) FROM {tables} ON a.dst = b.src AND b.t > a.t AND b.t < a.t + 10 AND a.src <> b.dst"
        );
        let plan = checked_plan(&context, "always", &sql).await;
        assert_has(&plan, &[&format!("steps=[the rows of {first}")]);
    }
}

#[tokio::test]
async fn a_many_to_many_join_of_files_is_rewritten_and_a_foreign_key_is_not() {
    // Dense ids show in the footer. Sparse ones and text take a sample, and so does CSV.
    for (format, id) in [
        ("PARQUET", "{}"),
        ("PARQUET", "({}) * 1000003"),
        ("PARQUET", "'user ' || ({})"),
        ("CSV", "{}"),
    ] {
        let context = session();
        let folder = tempfile::tempdir().unwrap();
        for (name, who, len) in [
            ("clicks", "value % 300", 9000),
            ("orders", "value / 30", 9000),
            ("people", "value", 300),
        ] {
            let path = folder
                .path()
                .join(format!("{name}.{}", format.to_lowercase()));
            let who = id.replace("{}", who);
            rows(
                &context,
                &format!(
                    "COPY (SELECT {who} who, value % 7 kind FROM range({len})) TO '{}'",
                    path.display()
                ),
            )
            .await;
            rows(
                &context,
                &format!(
                    "CREATE EXTERNAL TABLE {name} STORED AS {format} LOCATION '{}'",
                    path.display()
                ),
            )
            .await;
        }
        for (other, is_rewritten) in [("orders", true), ("people", false)] {
            let sql = format!(
                "SELECT c.kind, sum(o.kind) FROM clicks c JOIN {other} o ON o.who = c.who GROUP BY 1"
            );
            let plan = checked_plan(&context, "auto", &sql).await;
            assert_eq!(
                plan.contains("QdagJoinExec"),
                is_rewritten,
                "{format} {id}: {plan}"
            );
        }
    }
}

#[tokio::test]
async fn the_rows_of_subqueries_decide_when_they_have_been_read() {
    let context = session();
    rows(
        &context,
        "CREATE TABLE n AS SELECT value v FROM range(6000)",
    )
    .await;
    for (keys, is_used) in [(20, true), (6000, false)] {
        let sql = format!(
            "SELECT a.kind, sum(b.v) FROM (SELECT v * 7 % {keys} k, v % 5 kind FROM n) a
            JOIN (SELECT row_number() OVER (ORDER BY v) % {keys} k, v FROM n) b ON a.k = CAST(b.k AS BIGINT) GROUP BY 1"
        );
        assert_has(
            &checked_plan(&context, "auto", &sql).await,
            &["QdagFallbackExec", "QdagJoinExec"],
        );
        let (_, plan) = run(&context, &sql).await.unwrap();
        assert_eq!(
            metric(&plan, "row_steps") > 0,
            is_used,
            "{}",
            text_of(&plan)
        );
    }
}

#[tokio::test]
async fn a_computed_key_of_a_table_that_is_scanned_twice_is_not_read_ahead() {
    let context = with_payments().await;
    let sql = "SELECT a.t, count(b.t) FROM pay a FULL JOIN pay b ON a.dst + 9 = b.src GROUP BY 1";
    assert!(
        !checked_plan(&context, "auto", sql)
            .await
            .contains("QdagFallbackExec")
    );
}

#[tokio::test]
async fn explain_names_the_aggregate_that_is_in_the_way() {
    let context = with_payments().await;
    set(&context, "qdag.explain", true);
    let sql = "SELECT approx_median(b.t * 0) FROM pay a JOIN pay b ON a.dst = b.src";
    let plan = checked_plan(&context, "auto", sql).await;
    assert_has(
        &plan,
        &[
            "left to DataFusion, because the operator cannot compute its aggregates for these groups: approx_median",
        ],
    );
    assert!(!plan.contains("it lists"), "{plan}");
}

#[tokio::test]
async fn a_union_of_operators_reads_a_measured_subquery() {
    let context = with_payments().await;
    let sql = "SELECT x.src, sum(q.src), sum(q.dst) FROM (SELECT src, t % 70 n FROM pay ORDER BY t, src LIMIT 2900) x
        LEFT JOIN pay q ON x.n = q.dst GROUP BY 1";
    assert_has(
        &checked_plan(&context, "auto", sql).await,
        &["QdagFallbackExec"],
    );
}
