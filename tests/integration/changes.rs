//! INSERT, DELETE and UPDATE.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::prelude::SessionContext;
use datafusion_qdag::{QdagRule, QuadtreeTable};
use fastrand::Rng;

use crate::support::*;

#[derive(Clone, Debug, PartialEq)]
struct Row {
    src: Option<i64>,
    dst: Option<i64>,
    amount: Option<i64>,
    tag: Option<String>,
    share: f64,
}

impl Row {
    /// `novelty` is the chance of a value far from all earlier ones.
    fn random(rng: &mut Rng, nodes: i64, novelty: f64) -> Self {
        let mut number = |most: i64| match rng.f64() {
            chance if chance < 0.03 => None,
            chance if chance < 0.03 + novelty => Some(rng.i64(-1 << 40..1 << 40)),
            _ => Some(rng.i64(0..most)),
        };
        Self {
            src: number(nodes),
            dst: number(nodes),
            amount: number(4),
            tag: number(3).map(|tag| format!("tag {tag}")),
            share: number(2).unwrap_or(0) as f64 / 4.0,
        }
    }
}

fn batch_of(rows: &[Row]) -> RecordBatch {
    let numbers = |of: fn(&Row) -> Option<i64>| {
        Arc::new(Int64Array::from_iter(rows.iter().map(of))) as ArrayRef
    };
    RecordBatch::try_from_iter_with_nullable([
        ("src", numbers(|row| row.src), true),
        ("dst", numbers(|row| row.dst), true),
        ("amount", numbers(|row| row.amount), true),
        (
            "tag",
            Arc::new(StringArray::from_iter(
                rows.iter().map(|row| row.tag.as_ref()),
            )),
            true,
        ),
        (
            "share",
            Arc::new(Float64Array::from_iter_values(
                rows.iter().map(|row| row.share),
            )),
            true,
        ),
    ])
    .unwrap()
}

fn replace_plain(context: &SessionContext, name: &str, rows: &[Row]) {
    context.deregister_table(name).unwrap();
    add_plain(context, name, batch_of(rows));
}

/// A WHERE clause on `t`, and whether it is true of each row of `model`.
fn condition(rng: &mut Rng, model: &[Row], nodes: i64) -> (String, Vec<bool>) {
    let (node, amount) = (rng.i64(0..nodes), rng.i64(0..4));
    let of = |holds: &dyn Fn(&Row) -> bool| model.iter().map(holds).collect();
    let reached: Vec<i64> = model
        .iter()
        .filter(|row| row.src == Some(node))
        .filter_map(|row| row.dst)
        .collect();
    match rng.u8(..10) {
        0 => (format!("src = {node}"), of(&|row| row.src == Some(node))),
        1 => (
            format!("dst BETWEEN {node} AND {node} + 3 AND amount = {amount}"),
            of(&|row| {
                row.dst.is_some_and(|dst| (node..node + 4).contains(&dst))
                    && row.amount == Some(amount)
            }),
        ),
        2 => (
            "src IS NULL OR amount > 100".to_owned(),
            of(&|row| row.src.is_none() || row.amount > Some(100)),
        ),
        3 => (
            format!("tag = 'tag {amount}' AND share > 0 AND src % 5 = 1"),
            of(&|row| {
                row.tag == Some(format!("tag {amount}"))
                    && row.share > 0.0
                    && row.src.is_some_and(|src| src % 5 == 1)
            }),
        ),
        4 => (
            format!("src IN (SELECT dst FROM t WHERE src = {node}) AND amount = 0"),
            of(&|row| row.src.is_some_and(|src| reached.contains(&src)) && row.amount == Some(0)),
        ),
        5 => (
            format!(
                "EXISTS (SELECT 1 FROM t u WHERE u.src = {node} AND u.dst = t.dst AND u.dst = t.src)"
            ),
            of(&|row| row.src == row.dst && row.src.is_some_and(|src| reached.contains(&src))),
        ),
        6 => {
            let greatest = model.iter().filter_map(|row| row.dst).max();
            (
                "dst = (SELECT max(dst) FROM t)".to_owned(),
                of(&|row| row.dst.is_some() && row.dst == greatest),
            )
        }
        7 => ("1 = 0".to_owned(), of(&|_| false)),
        8 => ("amount IS NULL".to_owned(), of(&|row| row.amount.is_none())),
        _ => (
            format!("src < {node} / 3"),
            of(&|row| row.src.is_some_and(|src| src < node / 3)),
        ),
    }
}

/// A random statement and its row count. It is applied to `model`.
fn statement(
    rng: &mut Rng,
    context: &SessionContext,
    model: &mut Vec<Row>,
    nodes: i64,
) -> (String, usize) {
    let (condition, holds) = condition(rng, model, nodes);
    let count = holds.iter().filter(|&&holds| holds).count();
    match rng.u8(..5) {
        0 => {
            let mut holds = holds.into_iter();
            model.retain(|_| holds.next() == Some(false));
            (format!("DELETE FROM t WHERE {condition}"), count)
        }
        1 => {
            for (row, _) in model.iter_mut().zip(holds).filter(|(_, holds)| *holds) {
                (row.src, row.dst, row.tag) = (
                    row.dst,
                    row.src.map(|src| src + 1),
                    Some("changed".to_owned()),
                );
            }
            (
                format!("UPDATE t SET src = dst, dst = src + 1, tag = 'changed' WHERE {condition}"),
                count,
            )
        }
        _ => {
            let (len, novelty) = (
                rng.choice([0, 1, 1, 3, 20, model.len() / 9]).unwrap(),
                rng.choice([0.0, 0.0, 0.3]).unwrap(),
            );
            let mut added: Vec<Row> = (0..len)
                .map(|_| Row::random(rng, nodes + 5, novelty))
                .collect();
            added.extend(rng.choice(&model[..]).cloned().filter(|_| len > 1));
            replace_plain(context, "added", &added);
            model.extend_from_slice(&added);
            ("INSERT INTO t SELECT * FROM added".to_owned(), added.len())
        }
    }
}

async fn open_in(context: &SessionContext, path: &Path) {
    rows(
        context,
        &format!(
            "CREATE OR REPLACE EXTERNAL TABLE t STORED AS QUADTREE LOCATION '{}'",
            path.display()
        ),
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn random_statements_match_a_model() {
    const QUERIES: [&str; 7] = [
        "SELECT * FROM T",
        "SELECT count(*), count(src), min(dst), max(src), sum(amount) FROM T",
        "SELECT tag, dst FROM T WHERE src < 9 AND amount <> 1",
        "SELECT count(*) FROM T a JOIN T b ON a.dst = b.src JOIN T c ON c.src = a.src AND c.dst = b.dst",
        "SELECT a.src, sum(b.amount), min(a.share) FROM T a JOIN T b ON a.dst = b.src WHERE b.amount > 0 GROUP BY 1",
        "SELECT a.tag, b.amount FROM T a JOIN T b ON a.dst = b.src AND a.src = b.dst",
        "SELECT src FROM T a WHERE NOT EXISTS (SELECT 1 FROM T b WHERE b.src = a.dst AND b.tag = a.tag)",
    ];
    let seeds = std::env::var("QDAG_TEST_ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
    for seed in 0..seeds {
        let (mut rng, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let (len, nodes, steps) = [
            (0, 6, 30),
            (300, 12, 30),
            (2000, 150, 25),
            (40_000, 9000, 8),
        ][seed as usize / 2 % 4];
        let (in_file, path) = (seed % 2 == 0, folder.path().join("t.qdag"));
        let keys = rng
            .choice([
                &["src", "dst"][..],
                &["src", "dst"],
                &["dst", "tag", "src"],
                &["amount"],
            ])
            .unwrap();
        let mut model: Vec<Row> = (0..len)
            .map(|_| Row::random(&mut rng, nodes, 0.0))
            .collect();
        let (context, batch) = (
            if rng.bool() {
                limited(64 << 20)
            } else {
                session()
            },
            batch_of(&model),
        );
        context
            .register_table(
                "t",
                Arc::new(
                    QuadtreeTable::from_batches_with_keys(batch.schema(), vec![batch], keys)
                        .unwrap(),
                ),
            )
            .unwrap();
        if in_file {
            rows(
                &context,
                &format!(
                    "COPY t TO '{}' OPTIONS ('keys' '{}')",
                    path.display(),
                    keys.join(",")
                ),
            )
            .await;
            open_in(&context, &path).await;
        }
        for _ in 0..steps {
            let (sql, count) = statement(&mut rng, &context, &mut model, nodes);
            set(&context, "qdag.mode", rng.choice(MODES).unwrap());
            let found = if rng.u8(..4) == 0 {
                rows(&context, &format!("PREPARE p AS {sql}")).await;
                let found = rows(&context, "EXECUTE p").await;
                rows(&context, "DEALLOCATE p").await;
                found
            } else {
                rows(&context, &sql).await
            };
            assert_eq!(found, [count.to_string()], "seed {seed}: {sql}");
            if in_file && rng.u8(..3) == 0 {
                open_in(&context, &path).await;
            }
            replace_plain(&context, "m", &model);
            for query in [
                QUERIES[0],
                rng.choice(&QUERIES[1..3]).unwrap(),
                rng.choice(&QUERIES[3..]).unwrap(),
            ] {
                set(&context, "qdag.mode", "off");
                let expected = rows(&context, &query.replace(" T", " m")).await;
                set(&context, "qdag.mode", rng.choice(&MODES[1..]).unwrap());
                assert!(
                    rows(&context, &query.replace(" T", " t")).await == expected,
                    "seed {seed}: {query} after {sql}"
                );
            }
        }
    }
}

#[tokio::test]
async fn every_form_of_statement_reports_its_rows() {
    let context = session();
    let table = add_quadtree(
        &context,
        "t",
        edge_batch((0..100).map(|row| (row / 2, row / 2))),
    );
    for (sql, count, left) in [
        ("DELETE FROM t WHERE src = 7 LIMIT 1", "1", 99),
        ("DELETE FROM t LIMIT 9", "9", 90),
        ("UPDATE t AS own SET dst = own.src + 100", "90", 90),
        (
            "DELETE FROM t WHERE NOT EXISTS (SELECT 1 FROM t u WHERE u.dst = t.src + 100)",
            "0",
            90,
        ),
        (
            "UPDATE t SET dst = (SELECT min(dst) FROM t) - 1 WHERE dst IN (SELECT dst FROM t)",
            "90",
            90,
        ),
        ("DELETE FROM t WHERE NULL", "0", 90),
    ] {
        assert_eq!(
            (rows(&context, sql).await, table.row_count()),
            (vec![count.to_owned()], left),
            "{sql}"
        );
    }
    assert_has(
        &rows(&context, "EXPLAIN DELETE FROM t").await.concat(),
        &["QuadtreeSink(delete="],
    );
    assert_has(
        &error_of(&context, "UPDATE t SET src = NULL").await,
        &["'src' is NOT NULL"],
    );
    assert_has(
        &error_of(&context, "UPDATE t SET src = 1 / (src - src)").await,
        &["Divide by zero"],
    );

    // Without the analyzer rule, DataFusion would pass no filter.
    let by_hand: SessionContext = builder()
        .with_optimizer_rule(Arc::new(QdagRule::new()))
        .build()
        .into();
    by_hand
        .register_table("t", Arc::new(table.clone()))
        .unwrap();
    assert_has(
        &error_of(&by_hand, "DELETE FROM t WHERE src IN (SELECT -1)").await,
        &["with_qdag()"],
    );
    assert_eq!(table.row_count(), 90);

    rows(
        &context,
        "PREPARE forget(BIGINT) AS DELETE FROM t WHERE src >= $1",
    )
    .await;
    assert_eq!(rows(&context, "EXECUTE forget(1000)").await, ["0"]);
    rows(&context, "EXPLAIN ANALYZE DELETE FROM t").await;
    assert_eq!(table.row_count(), 0);
    assert_eq!(rows(&context, "INSERT INTO t VALUES (1, 2)").await, ["1"]);
}

#[tokio::test]
async fn small_changes_are_appended_and_merge_by_themselves() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let path = folder.path().join("t.qdag");
    add_plain(&context, "m", random_edges(1, 5000, 60_000));
    rows(&context, &format!("COPY m TO '{}'", path.display())).await;
    open_in(&context, &path).await;
    let before = std::fs::read(&path).unwrap();
    for sql in [
        "INSERT INTO t VALUES (-5, 70000)",
        "DELETE FROM t WHERE src = 17",
        "UPDATE t SET dst = 0 WHERE src = 18",
    ] {
        rows(&context, sql).await;
    }
    let after = std::fs::read(&path).unwrap();
    assert!(
        after[24..before.len()] == before[24..] && after.len() < before.len() + 3000,
        "{}",
        after.len() - before.len()
    );

    for round in 0..300 {
        rows(
            &context,
            &format!("INSERT INTO t SELECT {round}, value FROM range(5000, 5020)"),
        )
        .await;
        assert!(std::fs::metadata(&path).unwrap().len() < 4 * before.len() as u64);
    }
    assert_eq!(
        rows(
            &context,
            "SELECT count(*) FROM t WHERE dst BETWEEN 5000 AND 5020"
        )
        .await,
        ["6000"]
    );
    rows(&context, "DELETE FROM t WHERE src > 1000").await;
    let fresh = folder.path().join("fresh.qdag");
    rows(&context, &format!("COPY t TO '{}'", fresh.display())).await;
    let [merged, fresh] = [path, fresh].map(|path| std::fs::metadata(path).unwrap().len());
    assert!(merged <= fresh * 11 / 10, "{merged} for {fresh}");
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_updates_lose_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (path, in_memory) = (folder.path().join("t.qdag"), session());
    add_quadtree(&in_memory, "t", edge_batch((0..500).map(|src| (src, 0))));
    rows(&in_memory, &format!("COPY t TO '{}'", path.display())).await;
    let on_file = [session(), session(), session()];
    for context in &on_file {
        open_in(context, &path).await;
    }
    for contexts in [on_file, [(); 3].map(|()| in_memory.clone())] {
        let writers = contexts
            .clone()
            .into_iter()
            .zip(1..)
            .map(|(context, writer)| {
                tokio::spawn(async move {
                    for round in 0..10 {
                        assert_eq!(
                            rows(&context, "UPDATE t SET dst = dst + 1 WHERE src IN (3, 4)").await,
                            ["2"]
                        );
                        rows(
                            &context,
                            &format!("INSERT INTO t VALUES (-{writer}, {round})"),
                        )
                        .await;
                        assert_eq!(
                            rows(
                                &context,
                                &format!("DELETE FROM t WHERE src = 100 * {writer} + {round}")
                            )
                            .await,
                            ["1"]
                        );
                        assert_eq!(
                            rows(
                                &context,
                                "SELECT count(*), count(DISTINCT dst) FROM t WHERE src IN (3, 4)"
                            )
                            .await,
                            ["2 1"]
                        );
                    }
                })
            });
        futures::future::try_join_all(writers).await.unwrap();
        assert_eq!(
            rows(
                &contexts[0],
                "SELECT count(*), max(dst), count(*) FILTER (WHERE src < 0) FROM t"
            )
            .await,
            ["500 30 30"]
        );
    }
}
