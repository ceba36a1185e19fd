//! The `.qdag` file: round trips, damage and writers.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::RecordBatch;
use datafusion::physical_plan::{collect, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion_qdag::QuadtreeTable;
use futures::TryStreamExt;

use crate::support::*;

/// The rows of the golden file. They reach every part of the format: each kind of value
/// set and of leaf, NULLs, duplicates and payload.
const GOLDEN_ROWS: &str = "\
    SELECT CASE WHEN i < 256 THEN i % 16 WHEN i < 400 THEN 16 + i % 13 ELSE i * 37 % 300 END AS span,
           CASE WHEN i % 97 > 0 OR i < 256 THEN CASE WHEN i < 400 THEN i / 16 ELSE i * 11 % 200 END * 1000000000007 - 5 END AS sparse,
           CASE WHEN i < 480 THEN 'a' ELSE 'name ' || (i % 7) END AS text,
           CASE WHEN i % 50 = 0 THEN i / 4.0 END::FLOAT AS weight
    FROM (SELECT value AS i FROM range(500) UNION ALL SELECT 499)";

fn golden_file() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/version-1.qdag")
}

pub async fn open(path: &Path) -> SessionContext {
    let context = session();
    rows(
        &context,
        &format!(
            "CREATE EXTERNAL TABLE t STORED AS QUADTREE LOCATION '{}'",
            path.display()
        ),
    )
    .await;
    context
}

async fn copy(query: &str, path: &Path) {
    rows(
        &session(),
        &format!("COPY ({query}) TO '{}' STORED AS QUADTREE", path.display()),
    )
    .await;
}

#[tokio::test]
async fn the_golden_file_of_version_1_opens_whole() {
    let context = open(&golden_file()).await;
    assert_eq!(
        rows(&context, "SELECT * FROM t").await,
        rows(&context, GOLDEN_ROWS).await
    );
}

#[tokio::test]
async fn a_file_of_version_1_is_read_unchanged_and_takes_writes() {
    let (folder, whole) = (
        tempfile::tempdir().unwrap(),
        std::fs::read(golden_file()).unwrap(),
    );
    let path = folder.path().join("old.qdag");
    for (sql, expected) in [
        (
            "INSERT INTO t VALUES (-1, 2, 'new', 0.5)",
            "SELECT * FROM old UNION ALL VALUES (-1, 2, 'new', 0.5::FLOAT)",
        ),
        (
            "DELETE FROM t WHERE span = 3",
            "SELECT * FROM old WHERE span <> 3",
        ),
        (
            "UPDATE t SET text = 'b'",
            "SELECT span, sparse, 'b', weight FROM old",
        ),
    ] {
        std::fs::write(&path, &whole).unwrap();
        let context = open(&path).await;
        rows(&context, "CREATE TABLE old AS SELECT * FROM t").await;
        rows(&context, "DELETE FROM t WHERE span < 0").await;
        assert!(std::fs::read(&path).unwrap() == whole);
        rows(&context, sql).await;
        let reopened = open(&path).await;
        assert_eq!(
            rows(&reopened, "SELECT * FROM t").await,
            rows(&context, expected).await,
            "{sql}"
        );
        assert_eq!(
            rows(&reopened, "SELECT key_columns FROM qdag_tables()").await,
            ["span, sparse, text"]
        );
    }
}

#[tokio::test]
async fn every_type_survives_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let types = [
        "Int8",
        "UInt64",
        "Float16",
        "Float64",
        "Boolean",
        "Date32",
        "Decimal128(9, 2)",
        "Utf8View",
        "Binary",
        "Dictionary(Int16, Utf8)",
        "Timestamp(ms, \"UTC\")",
        "Duration(s)",
    ];
    let columns: Vec<String> = types
        .iter()
        .enumerate()
        .map(|(at, name)| format!("arrow_cast(v, '{name}') c{at}"))
        .collect();
    let source = "FROM (VALUES (1), (NULL), (0), (100), (100)) x(v)";
    let query = format!(
        "SELECT {}, interval '1 day' i, [v] l, named_struct('s', v) s, NULL n {source}",
        columns.join(", ")
    );
    for (index, keys) in [
        "",
        "OPTIONS ('keys' 'c0,c1,c2,c3,c4,c5,c6,c7,c8,c9,c10,c11')",
        "OPTIONS ('keys' 'c4')",
    ]
    .iter()
    .enumerate()
    {
        for (name, filter) in [("rows", ""), ("none", "WHERE v > 500")] {
            let path = folder.path().join(format!("{name}{index}.qdag"));
            rows(
                &session(),
                &format!("COPY ({query} {filter}) TO '{}' {keys}", path.display()),
            )
            .await;
            let context = open(&path).await;
            assert_eq!(
                rows(&context, "SELECT * FROM t").await,
                rows(&context, &format!("{query} {filter}")).await
            );
        }
    }
}

#[test]
fn every_cut_and_every_flipped_byte_is_an_error_that_names_the_file() {
    let (folder, whole) = (
        tempfile::tempdir().unwrap(),
        std::fs::read(golden_file()).unwrap(),
    );
    let path = folder.path().join("damaged.qdag");
    let refusal = |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        QuadtreeTable::open(&path).unwrap_err().to_string()
    };
    for position in 0..whole.len() {
        assert_has(&refusal(&whole[..position]), &["damaged.qdag", "cut short"]);
        let mut flipped = whole.clone();
        flipped[position] ^= 1 << (position % 8);
        assert_has(
            &refusal(&flipped),
            &[
                "damaged.qdag",
                if position >= 24 { "checksum" } else { "it" },
            ],
        );
    }
    assert_has(
        &refusal(&[&whole[..8], &[4], &whole[9..]].concat()),
        &["format version is 4, newer"],
    );
    assert_has(&refusal(b"src,dst\n1,2\n"), &["not a .qdag file"]);
}

#[tokio::test]
async fn damage_behind_a_valid_checksum_never_panics() {
    // The reader would catch a panic of Arrow's, but its message would still be printed.
    static PANICS: AtomicUsize = AtomicUsize::new(0);
    let (usual, thread) = (std::panic::take_hook(), std::thread::current().id());
    std::panic::set_hook(Box::new(move |panic| {
        PANICS.fetch_add(usize::from(std::thread::current().id() == thread), Relaxed);
        usual(panic);
    }));
    let (folder, whole) = (
        tempfile::tempdir().unwrap(),
        std::fs::read(golden_file()).unwrap(),
    );
    let (path, context, mut refused) = (folder.path().join("forged.qdag"), session(), 0);
    for position in 24..whole.len() {
        let mut forged = whole.clone();
        forged[position] ^= 1 << (position % 7);
        let checksum = crc32fast::hash(&forged[24..]);
        forged[12..16].copy_from_slice(&checksum.to_le_bytes());
        std::fs::write(&path, forged).unwrap();
        let Ok(table) = QuadtreeTable::open(&path) else {
            refused += 1;
            continue;
        };
        let scan =
            datafusion::datasource::TableProvider::scan(&table, &context.state(), None, &[], None)
                .await
                .unwrap();
        if let Ok(batches) = collect(scan, context.task_ctx()).await {
            assert_eq!(
                batches.iter().map(|batch| batch.num_rows()).sum::<usize>(),
                table.row_count()
            );
            check_statistics(&table, &batches);
        }
    }
    assert!(refused > whole.len() / 5);
    assert_eq!(PANICS.load(Relaxed), 0);
}

/// Checks what a table publishes about its first column, of integers, against its rows.
fn check_statistics(table: &QuadtreeTable, batches: &[RecordBatch]) {
    let values: Vec<i64> = cells(batches)
        .iter()
        .filter_map(|row| row[0].parse().ok())
        .collect();
    let statistics = datafusion::datasource::TableProvider::statistics(table).unwrap();
    let column = &statistics.column_statistics[0];
    if let (Some(least), Some(greatest)) = (values.iter().min(), values.iter().max()) {
        let ends = [&column.min_value, &column.max_value]
            .map(|end| end.get_value().map(ToString::to_string));
        assert_eq!(ends, [least, greatest].map(|end| Some(end.to_string())));
        assert_eq!(
            column.distinct_count.get_value(),
            Some(&values.iter().collect::<BTreeSet<_>>().len())
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_never_lose_each_others_rows_and_readers_see_whole_versions() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.qdag");
    copy("SELECT 0 a, 0 b", &path).await;
    let (shared, mut tasks) = (open(&path).await, Vec::new());
    for writer in 1..=4 {
        let context = if writer <= 2 {
            shared.clone()
        } else {
            open(&path).await
        };
        tasks.push(tokio::spawn(async move {
            for round in 1..=8 {
                rows(
                    &context,
                    &format!("INSERT INTO t VALUES ({writer}, {round}000000000), ({writer}, -{round}000000000)"),
                )
                .await;
                assert_eq!(rows(&context, "SELECT sum(b), count(*) % 2 FROM t").await, ["0 1"]);
            }
        }));
    }
    futures::future::try_join_all(tasks).await.unwrap();
    for context in [shared, open(&path).await] {
        assert_eq!(
            rows(&context, "SELECT a, count(DISTINCT b) FROM t GROUP BY a").await,
            ["0 1", "1 16", "2 16", "3 16", "4 16"]
        );
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[tokio::test]
async fn a_running_query_keeps_its_snapshot() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.qdag");
    copy("SELECT value a, value + 1 b FROM range(50000)", &path).await;
    let context = open(&path).await;
    for sql in [
        "SELECT * FROM t",
        "SELECT x.a, y.b FROM t x JOIN t y ON x.b = y.b",
    ] {
        let mut stream = execute_stream(
            context
                .sql(sql)
                .await
                .unwrap()
                .create_physical_plan()
                .await
                .unwrap(),
            context.task_ctx(),
        )
        .unwrap();
        let first = stream.try_next().await.unwrap().unwrap().num_rows();
        rows(&context, "INSERT OVERWRITE t VALUES (1, 1)").await;
        assert_eq!(
            first
                + stream
                    .try_fold(0, |sum, batch| async move { Ok(sum + batch.num_rows()) })
                    .await
                    .unwrap(),
            50_000
        );
        assert_eq!(rows(&context, sql).await, ["1 1"]);
        copy("SELECT value a, value + 1 b FROM range(50000)", &path).await;
    }
}

#[tokio::test]
async fn a_failed_write_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.qdag");
    copy("SELECT 1 a", &path).await;
    let (context, before) = (open(&path).await, std::fs::read(&path).unwrap());
    assert_has(
        &error_of(
            &context,
            "INSERT INTO t SELECT 10 / (20000 - value) FROM range(30000)",
        )
        .await,
        &["Divide by zero"],
    );
    assert_has(
        &error_of(&context, "INSERT OVERWRITE t VALUES (2), (NULL)")
            .await
            .to_lowercase(),
        &["null"],
    );
    assert_eq!(rows(&context, "SELECT * FROM t").await, ["1"]);
    assert_eq!(std::fs::read(&path).unwrap(), before);

    copy("SELECT 'text' a", &path).await;
    assert_has(
        &error_of(&context, "INSERT INTO t VALUES (2)").await,
        &["t.qdag now has other columns"],
    );

    let source = folder.path().join("edges.txt");
    std::fs::write(&source, "1 2\n").unwrap();
    let context = open(&source).await;
    assert_has(
        &error_of(&context, "INSERT INTO t VALUES (3, 4)").await,
        &["never written to", "COPY"],
    );
    assert_has(
        &error_of(
            &context,
            &format!("COPY t TO '{}' STORED AS QUADTREE", source.display()),
        )
        .await,
        &["not a .qdag file"],
    );
    assert_eq!(std::fs::read(&source).unwrap(), b"1 2\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_write_never_commits() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.qdag");
    copy("SELECT 1 a", &path).await;
    let context = open(&path).await;
    let to_file = format!("COPY (SELECT 99 a) TO '{}'", path.display());
    for (round, sql) in [
        "INSERT OVERWRITE t VALUES (99)",
        "INSERT INTO t VALUES (99)",
        "UPDATE t SET a = 99",
        "DELETE FROM t",
        &to_file,
    ]
    .iter()
    .enumerate()
    {
        // The lock stands for a long build.
        let held = std::fs::File::open(&path).unwrap();
        held.lock().unwrap();
        assert!(
            tokio::time::timeout(std::time::Duration::from_millis(300), run(&context, sql))
                .await
                .is_err()
        );
        drop(held);
        // This waits for the same lock.
        rows(&context, "INSERT INTO t VALUES (1)").await;
        assert_eq!(
            rows(&context, "SELECT sum(a) FROM t").await,
            [(round + 2).to_string()],
            "{sql}"
        );
    }
}

#[tokio::test]
async fn a_statement_replaces_only_the_rows_that_it_read() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.qdag");
    copy("SELECT 1 src, 1 dst", &path).await;
    let (on_file, in_memory) = (open(&path).await, session());
    rows(
        &on_file,
        &format!(
            "CREATE EXTERNAL TABLE twin STORED AS QUADTREE LOCATION '{}'",
            path.display()
        ),
    )
    .await;
    let table = add_quadtree(&in_memory, "t", edge_batch([(1, 1)]));
    in_memory
        .register_table("twin", std::sync::Arc::new(table))
        .unwrap();
    let queries = [
        "SELECT * FROM t",
        "SELECT * FROM twin",
        "SELECT a.src, count(*) dst FROM t a JOIN t b ON a.dst = b.src GROUP BY 1",
        "SELECT count(*) src, 1 dst FROM t",
        "SELECT (SELECT max(src) FROM t) src, 1 dst",
    ];
    let overwrites =
        [&on_file, &in_memory].map(|context| (context, "INSERT OVERWRITE t (QUERY)".to_owned()));
    for (context, statement) in overwrites
        .into_iter()
        .chain([(&on_file, format!("COPY (QUERY) TO '{}'", path.display()))])
    {
        for (query, reads) in queries
            .map(|query| (query, true))
            .into_iter()
            .chain([("SELECT 1 src, 1 dst", false)])
        {
            let sql = statement.replace("QUERY", query);
            let plan = context
                .sql(&sql)
                .await
                .unwrap()
                .create_physical_plan()
                .await
                .unwrap();
            rows(context, "INSERT INTO t VALUES (30, 30)").await;
            let outcome = collect(plan, context.task_ctx()).await;
            assert_eq!(
                outcome.is_err_and(|error| error.to_string().contains("another writer changed")),
                reads,
                "{sql}"
            );
            assert_eq!(
                rows(context, "SELECT src FROM t WHERE src = 30")
                    .await
                    .len(),
                usize::from(reads),
                "{sql}"
            );
            // With no writer beside it, it goes through.
            rows(context, &sql).await;
            rows(context, "INSERT OVERWRITE t VALUES (1, 1)").await;
        }
    }
}

/// The golden file of version 3 is a `COPY` of these rows. Its tree splits by `p` first.
const TRIPLES: &str =
    "SELECT value * 7 % 500 AS s, 'p' || (value % 3) AS p, value * 13 % 499 AS o FROM range(1200)";

#[tokio::test]
async fn the_golden_file_of_version_3_opens_whole() {
    let context = open(&golden_file().with_file_name("version-3.qdag")).await;
    for condition in ["true", "p = 'p1'", "s = 7", "o < 9 AND p <> 'p0'"] {
        let expected = rows(
            &context,
            &format!("SELECT * FROM ({TRIPLES}) WHERE {condition}"),
        )
        .await;
        assert!(
            !expected.is_empty()
                && rows(&context, &format!("SELECT * FROM t WHERE {condition}")).await == expected
        );
    }
}

#[tokio::test]
async fn a_constant_predicate_prunes_a_table_of_triples_to_its_slice() {
    let folder = tempfile::tempdir().unwrap();
    let triples = "SELECT value * 7919 % 50021 AS s, 'p' || (value % 40) AS p, value * 13 % 49999 AS o FROM range(400000)";
    // The second is sorted outside memory.
    for (name, writer) in [("free.qdag", session()), ("limited.qdag", limited(8 << 20))] {
        let path = folder.path().join(name);
        rows(
            &writer,
            &format!("COPY ({triples}) TO '{}'", path.display()),
        )
        .await;
        let (found, plan) = run(
            &open(&path).await,
            "SELECT count(o) FROM t WHERE p = 'p7' AND s + o >= 0",
        )
        .await
        .unwrap();
        assert_eq!(found, ["10000"]);
        assert!(
            (10_000..15_000).contains(&metric(&plan, "tuples_decoded")),
            "{name}"
        );
    }
}
