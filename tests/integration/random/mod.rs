//! Random queries must have the answers of stock DataFusion on memory tables, however they are run.
//!
//! `QDAG_TEST_QUERIES` sets their number, and `QDAG_TEST_SEED` the first schema's seed.

mod queries;
mod questions;
mod tables;
mod ways;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::util::pretty::pretty_format_batches_with_schema;
use fastrand::Rng;
use parking_lot::Mutex;

use crate::support::*;
use queries::Generator;
use tables::{Family, Size};
use ways::{Answer, Sessions, Way};

const QUERIES_PER_SCHEMA: u64 = 15;

#[derive(Clone, Copy)]
enum Kind {
    Patterns,
    Questions,
}

#[derive(Debug, Default)]
struct Tally {
    compared: BTreeMap<Way, u64>,
    with_operator: u64,
    not_empty: u64,
    /// Aggregates over a join in mode `always`, and those of them that the operator computed.
    aggregates: u64,
    fused: u64,
    /// Those that stock DataFusion cannot run, or that are too large.
    refused: u64,
    /// Those that fit in mode `off`, and in which one of DataFusion's nodes does not otherwise.
    short_of_memory: u64,
    differences: Vec<String>,
}

async fn check_schema(seed: u64, kind: Kind, size: Size, tally: &Mutex<Tally>) {
    let (mut rng, family) = (Rng::with_seed(seed), Family::new(seed, size));
    let (way, tables) = (Way::pick(&mut rng), family.tables(&mut rng));
    let sessions = Sessions::new(way, size, &tables, &mut rng).await;
    let mut generator = Generator::new(rng, family);
    let view = format!("CREATE VIEW v0 AS {}", generator.pairs(0));
    if sessions.reference.sql(&view).await.is_ok() {
        sessions.subject.sql(&view).await.unwrap();
        generator.views = 1;
    }

    for _ in 0..QUERIES_PER_SCHEMA {
        let (sql, aggregates) = match kind {
            Kind::Patterns => (generator.query(), false),
            Kind::Questions => generator.question(),
        };
        // The paper's walk takes minutes on large, sparse tables.
        let modes = if size == Size::Large {
            &["always", "always", "always", "auto"][..]
        } else {
            &["always", "always", "always", "paper", "paper", "auto"]
        };
        let mode = generator.rng.choice(modes).unwrap();
        let Some(expected) = sessions.expected(&sql).await else {
            tally.lock().refused += 1;
            continue;
        };
        let outcome = sessions.attempt(mode, &sql).await;
        {
            let mut tally = tally.lock();
            *tally.compared.entry(way).or_default() += 1;
            tally.not_empty += u64::from(!expected.is_trivial());
            tally.with_operator += u64::from(
                outcome
                    .as_ref()
                    .is_ok_and(|(_, plan)| plan.contains("QdagJoinExec")),
            );
            if let Some((_, plan)) = outcome
                .as_ref()
                .ok()
                .filter(|_| aggregates && *mode == "always")
            {
                tally.aggregates += 1;
                tally.fused +=
                    u64::from(plan.contains("QdagJoinExec: COUNT") || plan.contains("measures=["));
            }
        }
        let found = outcome.map(|(answer, _)| answer);
        if found.as_ref() == Ok(&expected) {
            continue;
        }
        let plan = run(&sessions.subject, &format!("EXPLAIN {sql}"))
            .await
            .map(|(rows, _)| rows.concat())
            .unwrap_or_default();
        let off = sessions
            .attempt("off", &sql)
            .await
            .map(|(answer, _)| answer);
        // DataFusion's plan depends on the partitions and on the kind of table. One can fail, or
        // have another rule for NULL.
        let is_faulty =
            sql.contains("IS NOT DISTINCT FROM") || (found.is_err() && !plan.contains("QdagJoin"));
        if found == off && is_faulty {
            println!("seed {seed}: DataFusion alone gives {found:?}");
            continue;
        }
        if found.is_err()
            && found.as_ref().err() == sessions.error_in_any_input(&sql).await.as_ref()
        {
            println!("seed {seed}: a hash join skips an input that fails with {found:?}");
            continue;
        }
        // Its nested-loop join can repeat rows when it spills.
        if way == Way::Limited
            && plan.contains("NestedLoopJoin")
            && !plan.contains("Qdag")
            && found.is_ok()
        {
            println!("seed {seed}: DataFusion alone gives {found:?}");
            continue;
        }
        if way == Way::Limited && Answer::lacks_memory(&found) {
            // The limit is near the fixed needs of DataFusion's own nodes, which vary with the sizes
            // of their batches. Mode `paper` leaves more to those.
            let is_own = found
                .as_ref()
                .is_err_and(|error| error.contains("failed for QdagJoinExec"));
            if off.is_err() || !is_own || *mode == "paper" {
                tally.lock().short_of_memory += u64::from(off.is_ok());
                continue;
            }
        }
        let answers = format!("expected {expected:?}\n  found {found:?}\n  in mode off {off:?}");
        let mut difference =
            format!("seed {seed}, {way:?}, {mode}: {sql}\n  with {view}\n  {answers}\n{plan}");
        for table in tables.iter().filter(|_| size == Size::Small) {
            difference +=
                &pretty_format_batches_with_schema(table.schema(), std::slice::from_ref(table))
                    .unwrap()
                    .to_string();
            difference += &format!("\n{}\n", table.schema());
        }
        tally.lock().differences.push(difference);
    }
}

/// Checks about `default` queries.
fn check(kind: Kind, size: Size, default: u64) {
    let number = |name: &str, default: u64| {
        std::env::var(name).map_or(default, |text| text.parse().unwrap())
    };
    let (first, schemas) = (
        number("QDAG_TEST_SEED", 0),
        number("QDAG_TEST_QUERIES", default).div_ceil(QUERIES_PER_SCHEMA),
    );
    let seeds: Vec<u64> = (first..first + schemas).collect();
    let (next, tally) = (AtomicUsize::new(0), Mutex::default());
    let work = || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        while let Some(&seed) = seeds.get(next.fetch_add(1, Relaxed)) {
            runtime.block_on(check_schema(seed, kind, size, &tally));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..2 {
            std::thread::Builder::new()
                .stack_size(64 << 20)
                .spawn_scoped(scope, work)
                .unwrap();
        }
    });
    let Tally {
        compared: by_way,
        with_operator,
        not_empty,
        aggregates,
        fused,
        refused,
        short_of_memory,
        mut differences,
    } = tally.into_inner();
    let compared: u64 = by_way.values().sum();
    println!(
        "{compared} compared {by_way:?}, {with_operator} with the operator, {not_empty} not empty, \
         {fused} of {aggregates} aggregates fused, {refused} refused, {short_of_memory} short of memory"
    );
    differences.sort_by_key(String::len);
    let shown = differences[..differences.len().min(40)].join("\n");
    assert!(
        differences.is_empty(),
        "{} differences:\n{shown}",
        differences.len()
    );
    assert!(
        compared * 10 > schemas * QUERIES_PER_SCHEMA * 8
            && with_operator * 10 > compared * 7
            && not_empty * 2 > compared
    );
    assert!(short_of_memory <= 1 + compared / 1000);
    assert!(fused * 10 >= aggregates * 7);
}

#[test]
fn small_tables_match_stock_datafusion() {
    check(Kind::Patterns, Size::Small, 1050);
}

#[test]
fn large_tables_match_stock_datafusion() {
    check(Kind::Patterns, Size::Large, 150);
}

#[test]
fn small_questions_match_stock_datafusion() {
    check(Kind::Questions, Size::Small, 1050);
}

#[test]
fn large_questions_match_stock_datafusion() {
    check(Kind::Questions, Size::Large, 150);
}
