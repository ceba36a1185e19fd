//! Joins of plain tables whose keys need codes: scattered ids and text.

use datafusion::prelude::SessionContext;

use crate::support::*;

/// `e` has several chunks of edges, `few` has some of its nodes and others, and `people` names all.
/// `id` turns the number `ID` into a key. Node 0 becomes NULL.
async fn tables(context: SessionContext, id: &str) -> SessionContext {
    add_plain(&context, "m", random_edges(5, 20_000, 40_000));
    let key = |number: &str| id.replace("ID", &format!("nullif({number}, 0)"));
    let [src, dst, value] = ["src", "dst", "value"].map(key);
    for sql in [
        format!("e AS SELECT {src} src, {dst} dst, dst % 7 w FROM m"),
        format!("few AS SELECT {value} id FROM range(0, 30000, 37)"),
        format!("people AS SELECT {value} id, 'p' || (value % 9000) AS name FROM range(20000)"),
    ] {
        rows(&context, &format!("CREATE TABLE {sql}")).await;
    }
    context
}

#[tokio::test(flavor = "multi_thread")]
async fn scattered_keys_keep_their_values_and_order_wherever_those_are_read() {
    // Neither sorts as the rows come.
    for (context, id) in [
        (session(), "(ID * 7919 % 30011 - 15000) * 1000000007"),
        (limited(16 << 20), "ID * 7919 % 30011 * -0.5e0"),
    ] {
        let context = tables(context, id).await;
        let path = "FROM e a JOIN e b ON a.dst = b.src";
        for sql in [
            format!("SELECT count(*) {path} WHERE a.src <> b.dst"),
            format!("SELECT count(*) {path} JOIN few ON id = b.dst WHERE a.src IS NOT NULL"),
            format!(
                "SELECT count(*) {path} WHERE b.dst NOT IN (SELECT id FROM few WHERE id IS NOT NULL)"
            ),
            format!("SELECT a.w, sum(b.w) {path} GROUP BY 1"),
            "SELECT count(*) FROM e JOIN few ON dst IS NOT DISTINCT FROM id".to_owned(),
            format!("SELECT count(*) {path} WHERE a.src < b.dst"),
            format!("SELECT count(*) {path} WHERE a.src < b.dst OR a.w = 3"),
            format!("SELECT count(*) {path} WHERE b.dst < -1000 OR a.src = b.dst"),
            format!("SELECT count(DISTINCT b.dst), min(b.src), max(a.src + b.dst) {path}"),
            format!("SELECT b.dst, count(*) {path} JOIN few ON id = a.src GROUP BY 1"),
            format!(
                "SELECT count(*) {path} WHERE EXISTS (SELECT 1 FROM e WHERE src = b.dst AND dst > a.src)"
            ),
        ] {
            assert_has(
                &checked_plan(&context, "always", &sql).await,
                &["QdagJoinExec"],
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_table_limits_the_text_beyond_a_large_one() {
    for id in ["ID", "ID * 1000000007"] {
        let context = tables(session(), id).await;
        let path = "FROM few JOIN e ON few.id = e.src JOIN people p ON p.id = e.dst";
        for sql in [
            format!("SELECT name, count(*) {path} GROUP BY 1"),
            format!("SELECT name, count(*) {path} JOIN e back ON back.dst = p.id GROUP BY 1"),
            format!(
                "SELECT name, count(*) {path} WHERE NOT EXISTS (SELECT 1 FROM e WHERE src = p.id AND w = 1) GROUP BY 1"
            ),
        ] {
            assert_has(
                &checked_plan(&context, "always", &sql).await,
                &["QdagJoinExec"],
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_that_repeat_late_fit_every_limit_above_one_that_they_fit() {
    let path = "FROM t a JOIN t b ON a.k = b.k JOIN t c ON c.k = a.k";
    let table = "SELECT value % 70000 * 1000000007 k FROM range(280000)";
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("t.parquet").display().to_string();
    rows(&session(), &format!("COPY ({table}) TO '{file}'")).await;
    for megabytes in 10..15 {
        let context = limited(megabytes << 20);
        let create = format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{file}'");
        rows(&context, &create).await;
        let count = rows(&context, &format!("SELECT count(*) {path}")).await;
        assert_eq!(count, [(70_000 * 4 * 4 * 4).to_string()]);
    }
}
