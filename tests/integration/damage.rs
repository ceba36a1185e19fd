//! Files of format version 2: the golden one, damage to it, and writers that stop halfway.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::datasource::TableProvider;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QuadtreeTable;

use crate::storage::open;
use crate::support::*;

/// The golden file was made by copying these rows and then running `GOLDEN_CHANGES`. It has two
/// segments, deleted rows, repeated points, and each kind of attribute.
const GOLDEN_ROWS: &str = "\
    SELECT i % 9 AS src, 'n' || (i % 4) AS dst, CASE WHEN i % 7 > 0 THEN i * 1000 END AS amount,
           i / 4.0 AS share, 'kind ' || (i % 2) AS kind, 'note ' || i AS note
    FROM (SELECT value AS i FROM range(40))";
const GOLDEN_CHANGES: &str =
    "DELETE FROM t WHERE src = 2; INSERT INTO t VALUES (-1, 'a', NULL, 0.1, 'kind 9', 'new')";

fn golden_file() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/version-2.qdag")
}

async fn all_rows(context: &SessionContext, table: QuadtreeTable) -> Result<Vec<String>> {
    Ok(sorted_lines(
        &context.read_table(Arc::new(table))?.collect().await?,
    ))
}

async fn rows_at(context: &SessionContext, path: &Path) -> Result<Vec<String>> {
    all_rows(context, QuadtreeTable::open(path)?).await
}

#[tokio::test]
async fn the_golden_file_of_version_2_opens_whole() {
    let context = session();
    rows(&context, &format!("CREATE TABLE t AS {GOLDEN_ROWS}")).await;
    let changed =
        "SELECT * FROM t WHERE src <> 2 UNION ALL VALUES (-1, 'a', NULL, 0.1, 'kind 9', 'new')";
    assert_eq!(
        rows_at(&context, &golden_file()).await.unwrap(),
        rows(&context, changed).await,
        "{GOLDEN_CHANGES}"
    );
}

#[tokio::test]
async fn no_cut_and_no_flipped_bit_changes_an_answer() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let (path, whole) = (
        folder.path().join("damaged.qdag"),
        std::fs::read(golden_file()).unwrap(),
    );
    let (expected, mut refused) = (rows_at(&context, &golden_file()).await.unwrap(), 0);
    for position in 0..whole.len() {
        std::fs::write(&path, &whole[..position]).unwrap();
        assert_has(
            &QuadtreeTable::open(&path).unwrap_err().to_string(),
            &["damaged.qdag", "cut short"],
        );
        for bit in 0..8 {
            let mut flipped = whole.clone();
            flipped[position] ^= 1 << bit;
            std::fs::write(&path, flipped).unwrap();
            // Statistics are given only for a sound file, and are quicker than a query.
            let is_sound =
                QuadtreeTable::open(&path).is_ok_and(|table| table.statistics().is_some());
            refused += usize::from(!is_sound);
            if bit == position % 8 || is_sound {
                match rows_at(&context, &path).await {
                    // Padding and earlier manifests are never read.
                    Ok(found) => assert!(is_sound && found == expected, "byte {position}"),
                    Err(error) => assert!(
                        !is_sound && error.to_string().contains("damaged.qdag"),
                        "byte {position}: {error}"
                    ),
                }
            }
        }
    }
    assert!(refused > 7 * whole.len(), "{refused}");
}

/// Each checksum of a sound file, innermost first: where it is, and the bytes that it covers.
fn checksums(file: &[u8]) -> Vec<(usize, std::ops::Range<usize>)> {
    let word = |at: usize| u64::from_le_bytes(*file[at..].first_chunk().unwrap()) as usize;
    let covered = |at: usize| {
        let spans = (0..at)
            .step_by(8)
            .filter_map(|start| Some(start..start.checked_add(word(at - 8))?));
        let mut spans = spans.filter(|span| !span.is_empty() && span.end <= at);
        Some((
            at,
            spans.find(|span| crc32fast::hash(&file[span.clone()]) as usize == word(at))?,
        ))
    };
    let manifest = file.len() - 8 - word(file.len() - 8)..file.len();
    (32..file.len())
        .step_by(8)
        .filter_map(covered)
        .chain([(12, manifest)])
        .collect()
}

#[tokio::test]
async fn damage_behind_valid_checksums_never_panics() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let (path, whole) = (
        folder.path().join("forged.qdag"),
        std::fs::read(golden_file()).unwrap(),
    );
    let (checksums, mut answered) = (checksums(&whole), 0);
    assert!(checksums.len() > 15);
    for position in 24..whole.len() {
        let mut forged = whole.clone();
        forged[position] ^= 1 << (position % 7);
        for (at, covered) in &checksums {
            let checksum = crc32fast::hash(&forged[covered.clone()]);
            forged[*at..at + 4].copy_from_slice(&checksum.to_le_bytes());
        }
        std::fs::write(&path, forged).unwrap();
        let Ok(table) = QuadtreeTable::open(&path) else {
            continue;
        };
        // A filter comes first, as it checks only a part of the tree.
        let few = context.read_table(Arc::new(table.clone())).and_then(|all| {
            all.filter(datafusion::prelude::col("src").eq(datafusion::prelude::lit(3i64)))
        });
        if let Ok(few) = few {
            let _ = few.collect().await;
        }
        if let Ok(found) = all_rows(&context, table.clone()).await {
            assert_eq!(found.len(), table.row_count());
            answered += 1;
        }
    }
    assert!(
        answered > 100 && answered < whole.len() * 3 / 4,
        "{answered}"
    );
}

#[tokio::test]
async fn a_part_is_checked_when_it_is_first_used() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut bytes) = (
        folder.path().join("t.qdag"),
        std::fs::read(golden_file()).unwrap(),
    );
    let note = bytes
        .windows(7)
        .position(|text| text == b"note 17")
        .unwrap();
    bytes[note] = b'v';
    std::fs::write(&path, bytes).unwrap();
    let context = open(&path).await;
    assert_eq!(
        rows(&context, "SELECT count(*), max(dst), min(amount) FROM t").await,
        ["36 n3 1000"]
    );
    for sql in ["SELECT max(note) FROM t", "DELETE FROM t WHERE src < 6"] {
        assert_has(
            &error_of(&context, sql).await,
            &["t.qdag", "corrupt", "checksum"],
        );
    }
}

/// A writer appends, syncs, and then writes the header. It may be killed after any byte.
#[tokio::test]
async fn an_append_that_stops_at_any_byte_is_no_write() {
    let folder = tempfile::tempdir().unwrap();
    let (path, old) = (
        folder.path().join("t.qdag"),
        std::fs::read(golden_file()).unwrap(),
    );
    std::fs::write(&path, &old).unwrap();
    let (context, reader) = (open(&path).await, session());
    // This deletes a row, and merges its new form with the last segment.
    let (before, update) = (
        rows(&context, "SELECT * FROM t").await,
        "UPDATE t SET amount = 1 WHERE note = 'note 3'",
    );
    rows(&context, update).await;
    let (after, new) = (
        rows(&context, "SELECT * FROM t").await,
        std::fs::read(&path).unwrap(),
    );
    assert!(before != after && new[24..old.len()] == old[24..]);
    let killed = folder.path().join("killed.qdag");
    for len in old.len()..=new.len() {
        std::fs::write(&killed, [&old[..24], &new[24..len]].concat()).unwrap();
        assert_eq!(rows_at(&reader, &killed).await.unwrap(), before);
        if len % 64 == 0 || len == new.len() {
            rows(&open(&killed).await, update).await;
            assert_eq!(std::fs::read(&killed).unwrap(), new);
        }
    }
}

#[cfg(all(unix, feature = "cli"))]
mod command {
    use std::process::{Command, Stdio};
    use std::time::Instant;

    use super::*;

    /// An append, a merge of everything, and a merge that spills.
    const WRITES: [(&str, &str); 3] = [
        ("UPDATE t SET b = b + 1 WHERE a < 3000", "1G"),
        ("UPDATE t SET b = b + 1", "1G"),
        ("UPDATE t SET b = b + 1", "1M"),
    ];

    /// A writer of a fresh table, which is started by a shell after its `prelude`.
    async fn writer(path: &Path, prelude: &str, (sql, memory): (&str, &str)) -> Command {
        rows(
            &session(),
            &format!(
                "COPY (SELECT value a, value * 7919 % 1000 b FROM range(40000)) TO '{}'",
                path.display()
            ),
        )
        .await;
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("{prelude} exec \"$@\""),
            "sh",
            env!("CARGO_BIN_EXE_qdag"),
        ]);
        command.args([
            "--memory-limit",
            memory,
            "--table",
            &format!("t={}", path.display()),
            "-c",
            sql,
        ]);
        command
            .env("TMPDIR", path.parent().unwrap())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        command
    }

    async fn total(path: &Path) -> Vec<String> {
        rows(
            &open(path).await,
            "SELECT count(*), sum(b) - 19980000 FROM t",
        )
        .await
    }

    #[tokio::test]
    async fn a_killed_writer_leaves_the_old_table_or_the_new() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("t.qdag");
        for write in WRITES {
            let (mut whole, start) = (writer(&path, "", write).await, Instant::now());
            assert!(whole.status().unwrap().success());
            let (time, new) = (start.elapsed(), total(&path).await);
            assert_ne!(new, ["40000 0"]);
            for step in 1..=12 {
                let mut process = writer(&path, "", write).await.spawn().unwrap();
                std::thread::sleep(time * step / 12);
                process.kill().and_then(|()| process.wait()).unwrap();
                let found = total(&path).await;
                assert!(found == ["40000 0"] || found == new, "{write:?}: {found:?}");
                assert_eq!(
                    rows(&open(&path).await, "INSERT INTO t VALUES (1, 1)").await,
                    ["1"]
                );
            }
        }
    }

    #[tokio::test]
    async fn a_full_disk_at_any_stage_is_an_error_that_leaves_the_old_table() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("t.qdag");
        for write in WRITES {
            // No file may grow past so many blocks of 512 bytes.
            let limits = std::iter::successors(Some(1), |blocks| Some(blocks + 1 + blocks / 4));
            for (round, blocks) in limits.enumerate() {
                let mut command =
                    writer(&path, &format!("trap '' XFSZ; ulimit -f {blocks};"), write).await;
                let (before, output) = (std::fs::read(&path).unwrap(), command.output().unwrap());
                if output.status.success() {
                    assert!(round > 5 && total(&path).await != ["40000 0"]);
                    break;
                }
                assert_has(
                    &String::from_utf8_lossy(&output.stderr),
                    &["File too large"],
                );
                assert!(
                    std::fs::read(&path).unwrap() == before,
                    "{write:?}: {blocks}"
                );
            }
        }
    }
}
