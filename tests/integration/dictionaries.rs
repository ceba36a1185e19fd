//! Joins of quadtree tables whose scattered ids have dictionaries of their own.

use datafusion::prelude::SessionContext;
use datafusion_qdag::QuadtreeTable;

use crate::support::*;

/// Tables from tiny to large enough for their dictionaries to be merged in parallel. `id` turns the
/// number `ID` into a key.
async fn tables(id: &str) -> SessionContext {
    let context = session();
    for (seed, (name, nodes, edges)) in (0..).zip([
        ("tiny", 200, 40),
        ("small", 3000, 4000),
        ("big", 30_000, 60_000),
        ("wide", 40_000, 50_000),
    ]) {
        let numbered = format!("{name}_numbers");
        add_plain(&context, &numbered, random_edges(seed, nodes, edges));
        // One node in fifty is NULL.
        let [src, dst] = ["src", "dst"].map(|end| {
            let key = id.replace("ID", end);
            format!("CASE WHEN {end} % 50 > 0 THEN {key} END")
        });
        let sql = format!("SELECT {src} src, {dst} dst FROM {numbered}");
        let frame = context.sql(&sql).await.unwrap();
        let table = QuadtreeTable::from_dataframe(frame).await.unwrap();
        context
            .register_table(name, std::sync::Arc::new(table))
            .unwrap();
    }
    context
}

#[tokio::test(flavor = "multi_thread")]
async fn few_values_or_all_of_them_are_matched_as_stock_does() {
    for id in ["ID * ID * 1009", "'node/' || ID"] {
        let (context, bound) = (tables(id).await, id.replace("ID", "CAST(29 AS BIGINT)"));
        let path = "big b JOIN wide w ON b.dst = w.src";
        for sql in [
            format!("SELECT count(*) FROM {path}"),
            format!("SELECT * FROM {path} JOIN tiny t ON t.dst = b.src"),
            format!("SELECT * FROM {path} JOIN tiny t ON t.src = w.dst WHERE b.src > {bound}"),
            format!("SELECT * FROM {path} JOIN small s ON s.dst = b.src WHERE s.src = {bound} OR s.src IS NULL"),
            format!("SELECT * FROM {path} JOIN tiny t ON t.dst = b.src WHERE b.src < b.dst"),
            format!("SELECT w.dst, count(*) FROM {path} JOIN tiny t ON t.src = b.dst GROUP BY 1"),
            "SELECT * FROM tiny t JOIN big b ON t.dst = b.src
             WHERE NOT EXISTS (SELECT 1 FROM wide WHERE src = b.dst)".to_owned(),
            "SELECT count(*), count(b.dst) FROM tiny t JOIN small s ON t.dst IS NOT DISTINCT FROM s.src
             JOIN big b ON s.dst IS NOT DISTINCT FROM b.src".to_owned(),
            "SELECT * FROM tiny t JOIN big b ON t.dst = b.src LEFT JOIN wide w ON b.dst = w.src".to_owned(),
        ] {
            assert_has(&checked_plan(&context, "always", &sql).await, &["QdagJoinExec"]);
        }
    }
}

#[tokio::test]
async fn a_dictionary_of_integers_joins_with_a_parquet_file() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let path = format!("{}/d.parquet", folder.path().display());
    rows(
        &context,
        "CREATE TABLE d AS SELECT arrow_cast(value, 'Dictionary(UInt16, Int64)') k FROM range(5)",
    )
    .await;
    rows(&context, &format!("COPY d TO '{path}'")).await;
    rows(
        &context,
        &format!("CREATE EXTERNAL TABLE p STORED AS PARQUET LOCATION '{path}'"),
    )
    .await;
    for mode in MODES {
        set(&context, "qdag.mode", mode);
        assert_eq!(
            rows(&context, "SELECT count(*) FROM d JOIN p ON d.k = p.k").await,
            ["5"]
        );
    }
}
