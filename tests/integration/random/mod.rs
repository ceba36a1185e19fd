//! Random queries must have the answers of stock DataFusion on memory tables, however they are run.
//! Where stock DataFusion is wrong, they must have those of mode `off`.
//!
//! `QDAG_TEST_QUERIES` sets their number, and `QDAG_TEST_SEED` the first schema's seed.

mod excuses;
mod family;
mod sql;
mod tables;
mod tally;
mod ways;

use datafusion::arrow::util::pretty::pretty_format_batches_with_schema;
use fastrand::Rng;
use parking_lot::Mutex;

use crate::support::*;
use excuses::Mismatch;
use family::{Family, Size};
use sql::{Generator, Kind};
use tally::Tally;
use ways::{Sessions, Way};

const QUERIES_PER_SCHEMA: u64 = 15;

async fn check_schema(seed: u64, kind: Kind, size: Size, tally: &Mutex<Tally>) {
    let (mut rng, family) = (Rng::with_seed(seed), Family::new(seed, size));
    let (way, tables) = (Way::pick(&mut rng), family.tables(&mut rng));
    let sessions = Sessions::new(way, size, &tables, &mut rng).await;
    let mut generator = Generator::new(rng, family);
    let definition = generator.view_definition();
    let view = format!("v0 AS {}", definition.sql);
    if sessions.create_view(&definition).await {
        generator.view = Some(definition);
    }

    for _ in 0..QUERIES_PER_SCHEMA {
        let query = generator.query(kind);
        let sql = query.sql.as_str();
        // The paper's walk takes minutes on large, sparse tables.
        let modes = if size == Size::Large {
            &["always", "always", "always", "auto"][..]
        } else {
            &["always", "always", "always", "paper", "paper", "auto"]
        };
        let mode = generator.rng.choice(modes).unwrap();
        let Some(expected) = sessions.expected(&query).await else {
            tally.lock().refused += 1;
            continue;
        };
        let outcome = sessions.attempt(mode, sql).await;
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
                .filter(|_| query.aggregates && *mode == "always")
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
        let in_mode_off = sessions.attempt("off", sql).await;
        let errors_in_any_input = match found {
            Ok(_) => Vec::new(),
            Err(_) => sessions.errors_in_any_input(&query).await,
        };
        let mismatch = Mismatch {
            way,
            mode,
            plan,
            found,
            in_mode_off: in_mode_off.map(|(answer, _)| answer),
            corrected: sessions.corrected_answer(&query).await,
            errors_in_any_input,
        };
        if let Some(excuse) = mismatch.excuse() {
            println!(
                "seed {seed}, {mode}: {excuse:?} excuses {:?} for {sql}",
                mismatch.found
            );
            *tally.lock().excused.entry(excuse).or_default() += 1;
            continue;
        }
        let mut difference = format!(
            "seed {seed}, {way:?}, {mode}: {sql}\n  with {view}\n  expected {expected:?}\n  found {:?}\n  in mode off {:?}\n{}",
            mismatch.found, mismatch.in_mode_off, mismatch.plan
        );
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
    let tally = Mutex::new(Tally::default());
    for_each_seed(seeds(default, QUERIES_PER_SCHEMA), async |seed| {
        check_schema(seed, kind, size, &tally).await
    });
    tally.into_inner().judge();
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

#[test]
fn small_corners_match_stock_datafusion() {
    check(Kind::Corners, Size::Small, 750);
}
