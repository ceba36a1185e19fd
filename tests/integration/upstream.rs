//! DataFusion's own join and set tests must give the same results in `always` as in `off`.
//!
//! They are in the `test_files` folder of the `datafusion-sqllogictest` crate. Name that
//! folder in `DATAFUSION_TEST_FILES`, and run this test with `--ignored`.

use std::path::{Path, PathBuf};

use sqllogictest::{DefaultColumnType, Record};

use crate::support::*;

/// Each statement with its rows, if it ran, and whether it used the operator.
async fn results(file: &Path, mode: &str) -> Vec<(String, Option<Vec<String>>, bool)> {
    let (context, scratch) = (session().enable_url_table(), tempfile::tempdir().unwrap());
    set(&context, "datafusion.execution.target_partitions", 4);
    set(&context, "qdag.mode", mode);
    let mut results = Vec::new();
    for record in sqllogictest::parse_file::<DefaultColumnType>(file).unwrap() {
        let (Record::Statement { sql, .. } | Record::Query { sql, .. }) = record else {
            continue;
        };
        let lowered = sql.trim_start().to_lowercase();
        if lowered.starts_with("explain") || lowered.contains("df_settings") {
            continue;
        }
        let outcome = run(
            &context,
            &sql.replace("test_files/scratch", scratch.path().to_str().unwrap()),
        )
        .await
        .ok();
        let is_fused = outcome
            .as_ref()
            .is_some_and(|(_, plan)| text_of(plan).contains("QdagJoinExec"));
        results.push((sql, outcome.map(|(rows, _)| rows), is_fused));
    }
    results
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the sources of datafusion-sqllogictest"]
async fn datafusions_own_tests_agree() {
    let folder =
        PathBuf::from(std::env::var("DATAFUSION_TEST_FILES").expect("DATAFUSION_TEST_FILES"));
    let (mut ran, mut fused, mut differences) = (0, 0, Vec::new());
    for file in std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = file.file_name().unwrap().to_string_lossy().into_owned();
        if !name.ends_with(".slt")
            || !["join", "subquery", "union", "intersect", "null_aware"]
                .iter()
                .any(|word| name.contains(word))
        {
            continue;
        }
        for ((sql, expected, _), (_, found, is_fused)) in results(&file, "off")
            .await
            .into_iter()
            .zip(results(&file, "always").await)
        {
            ran += usize::from(expected.is_some());
            fused += usize::from(is_fused);
            if expected != found {
                differences.push(format!(
                    "{name}: {sql}\n  off: {expected:.300?}\n  always: {found:.300?}"
                ));
            }
        }
    }
    println!("{ran} statements ran, {fused} with the operator");
    assert!(
        fused > 0 && differences.is_empty(),
        "{}",
        differences.join("\n")
    );
}
