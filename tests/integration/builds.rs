//! Attributes, and builds that do not fit in memory.

use std::sync::Arc;

use datafusion::datasource::TableProvider;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion_qdag::{LoadProgress, QdagExt, QuadtreeTable};

use crate::support::*;

/// Columns that reach each encoding, with NULLs, repeats, extremes and full cells.
fn mixed_rows(count: usize) -> String {
    format!(
        "SELECT i % 128 AS dense, i / 128 % 256 AS denser, CASE WHEN i % 11 > 0 THEN h % 9000 * 1000000007 END AS sparse,
            h % 9001 * 1000000007 AS sparser, h % 70001 * 3000 AS scattered, 'user ' || (h % 20000) AS name, i % 2 = 0 AS flag,
            CASE i % 5 WHEN 0 THEN -9223372036854775808 WHEN 1 THEN 9223372036854775807 ELSE h END AS extreme,
            to_timestamp_seconds(1700000000 + i) AS at, CASE WHEN i > 9000 THEN h % 10000 / 100.0 END AS price,
            CASE i % 9000 WHEN 0 THEN 'NaN'::DOUBLE WHEN 5 THEN -0.0 ELSE sqrt(i) END AS root, (i / 8.0)::FLOAT AS single,
            (h % 999 / 100.0)::DECIMAL(30, 2) AS small, h::DECIMAL(38, 0) * 99999999999999 AS huge,
            CASE WHEN i % 3 > 0 THEN 'a long kind of row ' || (i % 5) END AS kind, 'a note that no other row has ' || i AS note,
            arrow_cast('colour ' || (i % 3), 'Dictionary(Int8, Utf8)') AS colour, [arrow_cast('listed text of row ' || i, 'Utf8View')] AS list
        FROM (SELECT value AS i, value * 2654435761 % 4294967291 AS h FROM range({count}))"
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_build_that_spills_has_the_same_rows_and_statistics() {
    let (stock, folder) = (session(), tempfile::tempdir().unwrap());
    rows(&stock, &format!("CREATE TABLE m AS {}", mixed_rows(40_000))).await;
    for (round, (columns, keys)) in [
        ("dense, denser", "dense, denser"),
        ("sparse, sparser", "sparse, sparser"),
        ("scattered, name, at", "scattered, name, at"),
        ("flag, kind, note, list", "flag"),
        ("*", "dense, sparse, name, colour"),
        ("price, root", ""),
    ]
    .into_iter()
    .enumerate()
    {
        let options = if keys.is_empty() {
            String::new()
        } else {
            format!("OPTIONS ('keys' '{keys}')")
        };
        let (expected, mut statistics) = (
            rows(&stock, &format!("SELECT {columns} FROM m")).await,
            Vec::new(),
        );
        for limit in [1 << 30, 1 << 18] {
            let (progress, path) = (
                Arc::new(LoadProgress::default()),
                folder.path().join(format!("{round}-{limit}.qdag")),
            );
            let config = session()
                .copied_config()
                .with_extension(Arc::clone(&progress));
            let builder = SessionStateBuilder::new()
                .with_default_features()
                .with_config(config)
                .with_runtime_env(runtime_with(limit));
            let context: SessionContext = builder.with_qdag().build().into();
            context
                .register_table("m", stock.table_provider("m").await.unwrap())
                .unwrap();
            rows(
                &context,
                &format!(
                    "COPY (SELECT {columns} FROM m) TO '{}' {options}",
                    path.display()
                ),
            )
            .await;
            let runtime = context.runtime_env();
            assert_eq!(
                (
                    runtime.memory_pool.reserved(),
                    runtime.disk_manager.used_disk_space()
                ),
                (0, 0)
            );
            assert_eq!(
                runtime.disk_manager.temp_dir_paths().is_empty(),
                limit == 1 << 30,
                "{columns}"
            );
            assert!(progress.build_steps() >= 40_000);

            let table = QuadtreeTable::open(&path).unwrap();
            statistics.push(table.statistics().expect(columns));
            let found = stock
                .read_table(Arc::new(table))
                .unwrap()
                .collect()
                .await
                .unwrap();
            assert!(
                sorted_lines(&found) == expected,
                "{columns} in {limit} bytes"
            );
        }
        assert_eq!(statistics[0], statistics[1]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_on_attributes_run_in_the_scan_and_in_a_join() {
    let context = session();
    rows(
        &context,
        &format!("CREATE TABLE m AS {}", mixed_rows(20_000)),
    )
    .await;
    context
        .register_table(
            "q",
            Arc::new(
                QuadtreeTable::from_dataframe(context.table("m").await.unwrap())
                    .await
                    .unwrap(),
            ),
        )
        .unwrap();
    assert_eq!(
        rows(&context, "SELECT key_columns FROM qdag_tables()").await,
        ["dense, denser"]
    );
    for filter in [
        "sparse IS NULL",
        "sparse > 8000000000000 AND flag",
        "scattered IN (3000, 6001, 9000, 12000, 15000) OR scattered > 209000000",
        "extreme = 9223372036854775807",
        "extreme <= -9223372036854775808 AND dense = 5",
        "extreme <> 9223372036854775807 AND sparse <> 0 AND denser < 2",
        "at BETWEEN '2023-11-14T23:00:00' AND '2023-11-14T23:01:00'",
    ] {
        for sql in [
            "SELECT * FROM T a WHERE FILTER",
            "SELECT count(*), min(a.note), sum(b.small) FROM (SELECT * FROM T WHERE FILTER) a JOIN T b ON a.dense = b.denser AND a.denser = b.dense",
        ] {
            set(&context, "qdag.mode", "off");
            let expected = rows(
                &context,
                &sql.replace("FILTER", filter).replace(" T ", " m "),
            )
            .await;
            set(&context, "qdag.mode", "always");
            let (found, plan) = run(
                &context,
                &sql.replace("FILTER", filter).replace(" T ", " q "),
            )
            .await
            .unwrap();
            assert!(
                !found.is_empty() && found == expected && !text_of(&plan).contains("FilterExec"),
                "{filter}: {}",
                text_of(&plan)
            );
        }
    }
    // Attributes are read without the tree, and the bounds of their blocks spare its leaves.
    for (sql, most) in [
        ("SELECT sum(price), max(kind) FROM q WHERE flag", 0),
        ("SELECT dense FROM q WHERE at > '2030-01-01'", 0),
    ] {
        assert_eq!(
            metric(&run(&context, sql).await.unwrap().1, "tuples_decoded"),
            most,
            "{sql}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wide_table_is_smaller_than_its_parquet_file() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let query = format!(
        "SELECT dense, denser, scattered, flag, at, price, small, kind, colour FROM ({})",
        mixed_rows(50_000)
    );
    let mut sizes = Vec::new();
    for name in ["t.qdag", "t.parquet"] {
        let path = folder.path().join(name);
        rows(&context, &format!("COPY ({query}) TO '{}'", path.display())).await;
        sizes.push(std::fs::metadata(path).unwrap().len());
    }
    assert!(sizes[0] < sizes[1], "{sizes:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn inputs_that_do_not_fit_are_spilled() {
    let (free, small) = (session(), limited(1 << 20));
    for context in [&free, &small] {
        add_plain(context, "e", random_edges(1, 3000, 150_000));
    }
    for select in ["count(*)", "sum(a.src * b.dst)"] {
        let sql = format!("SELECT {select} {TRIANGLES}");
        assert_eq!(rows(&small, &sql).await, rows(&free, &sql).await);
        set(&small, "qdag.mode", "off");
        assert_has(&error_of(&small, &sql).await, &["Resources exhausted"]);
        set(&small, "qdag.mode", "auto");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn long_rows_of_very_different_sizes_survive_a_spill() {
    let query = "SELECT k, s, arrow_cast(s, 'Utf8View') AS v, [arrow_cast(s, 'Utf8View'), NULL] AS l,
            named_struct('text', s, 'numbers', range(k % 50)) AS r
        FROM (SELECT k, CASE WHEN k % 7 > 0 THEN repeat(k || ' ', CASE WHEN k < 10 THEN 40000 ELSE k % 300 END) END AS s
            FROM (SELECT value * 101 % 2000 AS k FROM range(2000)))";
    let context = limited(1 << 20);
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.qdag");
    let copy = format!(
        "COPY ({query}) TO '{}' OPTIONS ('keys' 'k')",
        path.display()
    );
    rows(&context, &copy).await;
    let free = session();
    let table = QuadtreeTable::open(&path).unwrap();
    free.register_table("t", Arc::new(table)).unwrap();
    assert!(rows(&free, "SELECT * FROM t").await == rows(&free, query).await);
}

/// The size of the file that `context` writes for `query`, and its rows as they are read back.
async fn copied(context: &SessionContext, query: &str) -> (u64, Vec<String>) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.qdag");
    rows(
        context,
        &format!(
            "COPY ({query}) TO '{}' OPTIONS ('keys' 'id')",
            path.display()
        ),
    )
    .await;
    let reader = session();
    reader
        .register_table("t", Arc::new(QuadtreeTable::open(&path).unwrap()))
        .unwrap();
    (
        path.metadata().unwrap().len(),
        rows(&reader, "SELECT * FROM t").await,
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wide_table_is_not_stored_in_tiny_blocks_under_a_limit() {
    let columns = (0..60).map(|at| format!(", lpad((value * 61 + {at})::VARCHAR, 32, 'x') c{at}"));
    let query = format!(
        "SELECT value id{} FROM range(1000)",
        String::from_iter(columns)
    );
    let (free_bytes, expected) = copied(&session(), &query).await;
    let (bytes, found) = copied(&limited(1 << 20), &query).await;
    assert!(found == expected);
    assert!(2 * bytes < 3 * free_bytes, "{bytes} against {free_bytes}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_narrow_dictionary_within_a_struct_is_read_across_blocks() {
    let query = "SELECT value * 7 % 6000 id, named_struct('kind', arrow_cast('kind ' || (value % 100), 'Dictionary(Int8, Utf8)'),
        'note', lpad(value::VARCHAR, 200, 'x')) c FROM range(6000)";
    let expected = rows(&session(), query).await;
    for limit in [1 << 20, 8 << 20] {
        assert!(copied(&limited(limit), query).await.1 == expected);
    }
}
