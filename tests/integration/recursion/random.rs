//! Random recursive queries must have the answers of mode `off` on memory tables.
//!
//! `QDAG_TEST_QUERIES` sets their number, and `QDAG_TEST_SEED` the first graph's seed.

use std::collections::BTreeMap;
use std::time::Duration;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QuadtreeTable;
use fastrand::Rng;
use parking_lot::Mutex;

use super::graphs::{Graph, Shape};
use super::queries::Generator;
use crate::support::*;

const QUERIES_PER_GRAPH: u64 = 20;

/// What a plan may say, with the least share of the queries, in thousandths, that must.
const COVERED: [(&str, usize); 12] = [
    ("QdagRecursionExec", 950),
    ("searches the graph", 30),
    ("keeps the first", 100),
    ("keeps the least", 20),
    ("keeps the greatest", 10),
    ("counts rows", 20),
    ("starts from what is asked", 30),
    ("follows its edges backwards", 1),
    ("follows one of the paths", 5),
    ("meets in the middle", 5),
    ("search input", 10),
    ("group", 40),
];

#[derive(Default)]
struct Tally {
    compared: usize,
    skipped: usize,
    short_of_memory: usize,
    said: BTreeMap<&'static str, usize>,
    differences: Vec<String>,
}

async fn answer(
    context: &SessionContext,
    sql: &str,
    is_prepared: bool,
) -> Result<(Vec<String>, String)> {
    let outcome = if is_prepared {
        context
            .sql(&format!(
                "PREPARE p(BIGINT) AS {}",
                sql.replace("WHERE true", "WHERE $1 = 1")
                    .replace("AND true", "AND $1 = 1")
            ))
            .await?;
        let outcome = run(context, "EXECUTE p(1)").await;
        context.sql("DEALLOCATE p").await?;
        outcome
    } else {
        run(context, sql).await
    };
    // The sign of a zero depends on the order of the rows.
    outcome
        .map(|(rows, plan)| {
            (
                rows.iter()
                    .map(|row| format!("{row} ").replace("-0.0 ", "0.0 "))
                    .collect::<Vec<_>>(),
                text_of(&plan),
            )
        })
        .map(|(mut rows, plan)| {
            rows.sort();
            (rows, plan)
        })
}

/// The reference and the subject, with the same rows.
async fn sessions(graph: &Graph, rng: &mut Rng, is_limited: bool) -> [SessionContext; 2] {
    let limit = if graph.shape == Shape::Large {
        4 << 20
    } else {
        1 << 20
    };
    let (reference, subject) = (
        limited_without_disk(32 << 20),
        if is_limited {
            limited(limit)
        } else {
            session()
        },
    );
    let (edges, vertices) = (graph.edges(rng), graph.vertices(rng));
    add_plain(&reference, "e", edges.clone());
    add_plain(&reference, "n", vertices.clone());
    match rng
        .choice([
            &["s", "d"][..],
            &["s", "d"],
            &["k", "s", "d"],
            &["d", "s", "t"],
            &["s"],
            &[],
        ])
        .unwrap()
    {
        [] => add_plain(&subject, "e", edges),
        keys => {
            let table =
                QuadtreeTable::from_batches_with_keys(edges.schema(), vec![edges], keys).unwrap();
            subject
                .register_table("e", std::sync::Arc::new(table))
                .unwrap();
        }
    }
    if rng.bool() {
        add_plain(&subject, "n", vertices)
    } else {
        drop(add_quadtree(&subject, "n", vertices))
    }
    set(&reference, "qdag.mode", "off");
    set(&reference, "datafusion.execution.target_partitions", 1);
    set(
        &subject,
        "datafusion.execution.sort_spill_reservation_bytes",
        4 << 10,
    );
    set(
        &subject,
        "datafusion.execution.target_partitions",
        rng.usize(1..4),
    );
    set(
        &subject,
        "datafusion.execution.batch_size",
        rng.choice([50, 8192, 8192]).unwrap(),
    );
    set(
        &subject,
        "qdag.simd",
        rng.choice(["avx512", "avx2", "portable"]).unwrap(),
    );
    set(
        &subject,
        "qdag.mode",
        rng.choice(["auto", "always"]).unwrap(),
    );
    if rng.u8(..4) == 0 {
        for change in [
            "INSERT INTO e SELECT s, d, t, f, 3, 'b' FROM e WHERE t = 5",
            "DELETE FROM e WHERE t = 7",
        ] {
            rows(&reference, change).await;
            rows(&subject, change).await;
        }
        assert_eq!(
            rows(&subject, "SELECT * FROM e").await,
            rows(&reference, "SELECT * FROM e").await
        );
    }
    [reference, subject]
}

async fn check_graph(seed: u64, tally: &Mutex<Tally>) {
    let mut rng = Rng::with_seed(seed);
    let graph = Graph::new(&mut rng);
    let (is_limited, is_prepared) = (seed % 4 == 1, seed % 4 == 2);
    let [reference, subject] = sessions(&graph, &mut rng, is_limited).await;
    let mut generator = Generator { rng, graph: &graph };
    for _ in 0..QUERIES_PER_GRAPH {
        let sql = generator.query();
        let Ok(Ok((expected, _))) =
            tokio::time::timeout(Duration::from_secs(20), answer(&reference, &sql, false)).await
        else {
            tally.lock().skipped += 1;
            continue;
        };
        let found = answer(&subject, &sql, is_prepared && sql.contains(" true")).await;
        let mut tally = tally.lock();
        tally.compared += 1;
        match found {
            Ok((found, plan)) if found == expected => {
                for (words, _) in COVERED {
                    *tally.said.entry(words).or_default() += usize::from(plan.contains(words));
                }
            }
            Err(error) if is_limited && error.to_string().contains("Resources exhausted") => {
                tally.short_of_memory += 1
            }
            found => {
                let lacking = |a: &[String], b: &[String]| {
                    format!(
                        "{} rows, {:?}",
                        a.len(),
                        a.iter()
                            .filter(|row| !b.contains(row))
                            .take(5)
                            .collect::<Vec<_>>()
                    )
                };
                let found = found.map(|(found, plan)| {
                    format!(
                        "expected {}, found {}\n{plan}",
                        lacking(&expected, &found),
                        lacking(&found, &expected)
                    )
                });
                tally.differences.push(format!(
                    "seed {seed}, {graph:?}: {sql}\n{}",
                    found.unwrap_or_else(|error| error.strip_backtrace())
                ));
            }
        }
    }
}

#[test]
fn random_recursions_match_mode_off() {
    let tally = Mutex::new(Tally::default());
    for_each_seed(seeds(1200, QUERIES_PER_GRAPH), async |seed| {
        check_graph(seed, &tally).await
    });
    let Tally {
        compared,
        skipped,
        short_of_memory,
        said,
        differences,
    } = tally.into_inner();
    println!("{compared} compared, {skipped} skipped, {short_of_memory} short of memory, {said:?}");
    assert!(
        differences.is_empty(),
        "{} differences:\n{}",
        differences.len(),
        differences[..differences.len().min(25)].join("\n")
    );
    assert!(8 * skipped < compared && 50 * short_of_memory < compared);
    for (words, share) in COVERED {
        assert!(
            said[words] >= compared * share / 1000,
            "too few plans say {words:?}"
        );
    }
}
