//! The `qdag` command, as a process.

use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::{TRIANGLES, assert_has};

pub const QDAG: &str = env!("CARGO_BIN_EXE_qdag");

pub fn qdag(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(QDAG);
    command
        .current_dir(folder)
        .args(arguments)
        .env_remove("QDAG_TOKEN")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// The exit status, standard output and standard error.
pub fn outcome(command: &mut Command) -> (Option<i32>, String, String) {
    let output = command.output().unwrap();
    (
        output.status.code(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

pub fn csv(folder: &Path, sql: &str) -> String {
    let (status, output, errors) = outcome(&mut qdag(folder, &["--format", "csv", "-c", sql]));
    assert_eq!(status, Some(0), "{errors}");
    output
}

const OPEN: &str = "CREATE EXTERNAL TABLE t STORED AS QUADTREE LOCATION 't.qdag'";

#[test]
fn each_query_has_its_own_time_and_the_latest_settings() {
    let folder = tempfile::tempdir().unwrap();
    let query =
        "SELECT now() t, value FROM information_schema.df_settings WHERE name = 'qdag.mode'";
    let output = csv(
        folder.path(),
        &format!("{query}; {query}; SET qdag.mode = 'off'; {query}"),
    );
    let rows = output.lines().skip(1).step_by(2);
    let (times, modes): (Vec<_>, Vec<_>) = rows.filter_map(|row| row.split_once(',')).unzip();
    assert_eq!(modes, ["auto", "auto", "off"]);
    assert!(times[0] != times[1] && times[1] != times[2], "{times:?}");
}

#[test]
fn it_loads_a_table_and_prints_each_format() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("it's.txt"), "1 2\n2 3\n1 3\n").unwrap();
    let sql = format!(
        "-- a comment;\nSET qdag.mode = 'auto'; SELECT count(*) n, 'a;b' s, NULL x {TRIANGLES};; SELECT src FROM e WHERE src > 5"
    );
    for (format, expected) in [
        ("csv", "n,s,x\n1,a;b,\nsrc\n"),
        ("json", "[\n{\"n\":1,\"s\":\"a;b\",\"x\":null}\n]\n[]\n"),
        (
            "table",
            "+---+-----+------+\n| n | s   | x    |\n+---+-----+------+\n| 1 | a;b | NULL |\n+---+-----+------+\n+-----+\n| src |\n+-----+\n+-----+\n",
        ),
    ] {
        let (status, output, errors) = outcome(&mut qdag(
            folder.path(),
            &[
                "--table",
                "E=it's.txt",
                "--timing",
                "--format",
                format,
                "-c",
                &sql,
            ],
        ));
        assert_eq!((status, output.as_str()), (Some(0), expected));
        assert_eq!(
            errors
                .lines()
                .filter(|line| line.starts_with("Elapsed ") && line.ends_with(" s"))
                .count(),
            3,
            "{errors}"
        );
    }
}

#[test]
fn the_first_error_ends_a_script() {
    let folder = tempfile::tempdir().unwrap();
    let script = "\u{FEFF}SELECT 1 a;\r\nSELEC 2;\r\nSELECT 3 c;";
    std::fs::write(folder.path().join("script.sql"), script).unwrap();
    let from_file = outcome(&mut qdag(
        folder.path(),
        &["--format", "csv", "-f", "script.sql"],
    ));
    let from_input = outcome(
        qdag(folder.path(), &["--format", "csv"])
            .stdin(std::fs::File::open(folder.path().join("script.sql")).unwrap()),
    );
    assert_eq!(from_file, from_input);
    assert_eq!((from_file.0, from_file.1.as_str()), (Some(1), "a\n1\n"));
    assert_has(&from_file.2, &["error: ", "SELEC"]);
    for (arguments, status, cause) in [
        (&["--table", "e=missing.txt"], 1, "missing.txt"),
        (&["-f", "missing.sql"], 1, "missing.sql"),
        (
            &["-c", "SET qdag.mode = 'fast'"],
            1,
            "auto, always, paper, off",
        ),
        (&["--table", "edges.txt"], 2, "NAME=PATH"),
        (&["--memory-limit", "lots"], 2, "512M"),
    ] {
        let (found, _, errors) = outcome(&mut qdag(folder.path(), arguments));
        assert!(
            found == Some(status) && errors.contains(cause),
            "{arguments:?}: {errors}"
        );
    }
}

#[test]
fn a_closed_pipe_ends_an_endless_result_quietly() {
    for format in ["csv", "json", "table"] {
        let mut child = qdag(
            Path::new("."),
            &[
                "--format",
                format,
                "-c",
                "SELECT * FROM range(1000000000000)",
            ],
        )
        .spawn()
        .unwrap();
        child
            .stdout
            .take()
            .unwrap()
            .read_exact(&mut [0; 100])
            .unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
    }
}

#[test]
fn processes_that_write_at_once_keep_all_rows() {
    let folder = tempfile::tempdir().unwrap();
    let writers: Vec<_> = (0..3)
        .map(|writer| {
            let mut child = qdag(folder.path(), &[])
                .stdin(Stdio::piped())
                .spawn()
                .unwrap();
            let inserts: String = (0..10)
                .map(|round| format!("INSERT INTO t VALUES ({writer}, {round});"))
                .collect();
            write!(
                child.stdin.take().unwrap(),
                "{};{inserts}",
                OPEN.replace(" t ", " t (a INT, b INT) ")
            )
            .unwrap();
            child
        })
        .collect();
    writers
        .into_iter()
        .for_each(|writer| assert!(writer.wait_with_output().unwrap().status.success()));
    assert_eq!(
        csv(
            folder.path(),
            &format!("{OPEN}; SELECT count(*) n FROM (SELECT DISTINCT * FROM t)")
        ),
        "n\n30\n"
    );
}

/// A limit on file size stops the writer at a chosen byte: by a fatal signal, or with that
/// signal ignored, by a failed write, as on a full disk.
#[cfg(unix)]
#[test]
fn a_killed_or_failed_write_leaves_the_old_table_whole() {
    let folder = tempfile::tempdir().unwrap();
    csv(folder.path(), "COPY (SELECT 1 a, 0.5 b) TO 't.qdag'");
    let rows = "SELECT value a, sqrt(value) b FROM range(100000)";
    for (blocks, statement) in [
        (1, format!("INSERT INTO t {rows}")),
        (300, format!("INSERT OVERWRITE t {rows}")),
        (700, format!("COPY ({rows}) TO 't.qdag'")),
    ] {
        for (trap, status) in [("trap '' XFSZ;", Some(1)), ("", None)] {
            let files = std::fs::read_dir(folder.path()).unwrap().count();
            let script = format!("{trap} ulimit -c 0; ulimit -f {blocks}; exec \"$0\" -c \"$1\"");
            let (found, _, errors) = outcome(Command::new("sh").current_dir(folder.path()).args([
                "-c",
                &script,
                QDAG,
                &format!("{OPEN}; {statement}"),
            ]));
            assert_eq!(found, status, "{errors}");
            if status.is_some() {
                assert_has(&errors, &["cannot write", "t.qdag", "too large"]);
            }
            if status.is_some() || cfg!(target_os = "linux") {
                assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), files);
            }
            assert_eq!(
                csv(folder.path(), &format!("{OPEN}; SELECT * FROM t")),
                "a,b\n1,0.5\n"
            );
        }
    }
    assert_eq!(
        csv(
            folder.path(),
            &format!("{OPEN}; INSERT INTO t VALUES (2, 1); SELECT sum(a) s FROM t")
        ),
        "count\n1\ns\n3\n"
    );
}

/// The limit on file size kills it while it spills.
#[cfg(unix)]
#[test]
fn a_killed_write_leaves_no_spill_file() {
    let folder = tempfile::tempdir().unwrap();
    let sql = "COPY (SELECT value a, value * 7 b FROM range(1000000)) TO 't.qdag'";
    let script = "ulimit -c 0; ulimit -f 100; exec \"$0\" --memory-limit 2M -c \"$1\"";
    let mut command = Command::new("sh");
    command
        .current_dir(folder.path())
        .env("TMPDIR", folder.path());
    let (status, _, errors) = outcome(command.args(["-c", script, QDAG, sql]));
    assert_eq!(status, None, "{errors}");
    // DataFusion's own folder for spills is the only entry.
    let entries = |folder: &Path| -> Vec<_> {
        let entries = std::fs::read_dir(folder).unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    };
    let left = entries(folder.path());
    assert!(
        matches!(&left[..], [spills] if entries(spills).is_empty()),
        "{left:?}"
    );
}

#[cfg(unix)]
#[test]
fn a_write_in_an_unreadable_folder_fails_and_changes_nothing() {
    use std::fs::{Permissions, set_permissions};
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
    use std::os::unix::process::CommandExt;

    const NOBODY: u32 = 65534;
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    csv(folder, "COPY (SELECT 1 a) TO 't.qdag'");
    let sql = format!("{OPEN}; INSERT OVERWRITE t VALUES (2)");
    let mut command = qdag(folder, &["-c", &sql]);
    // Root may read any folder. Another user may not be able to reach the binary where it is.
    if folder.metadata().unwrap().uid() == 0 {
        let binary = folder.join("qdag");
        let copied = Command::new("cp").arg(QDAG).arg(&binary).status();
        assert!(copied.unwrap().success());
        for path in [folder, &folder.join("t.qdag"), &binary] {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        command = Command::new(binary);
        command.current_dir(folder).args(["-c", &sql]).uid(NOBODY);
    }
    set_permissions(folder, Permissions::from_mode(0o300)).unwrap();
    let (status, _, errors) = outcome(&mut command);
    set_permissions(folder, Permissions::from_mode(0o700)).unwrap();
    assert_eq!(status, Some(1), "{errors}");
    assert_has(&errors, &["t.qdag", "its folder cannot be read"]);
    assert_eq!(csv(folder, &format!("{OPEN}; SELECT * FROM t")), "a\n1\n");
}

#[test]
fn nested_values_are_text_in_csv() {
    let sql = "SELECT * FROM (VALUES ([1, NULL], {a: 'x'}, 1), (NULL, {a: 'y'}, 2)) t(l, s, n)";
    assert_eq!(
        csv(Path::new("."), sql),
        "l,s,n\n\"[1, NULL]\",{a: x},1\n,{a: y},2\n"
    );
}

#[test]
fn a_column_that_stays_text_gets_a_warning_with_its_cause_and_remedy() {
    let folder = tempfile::tempdir().unwrap();
    for (rows, words) in [
        (
            "1,2,3.5\n2,3,4\n3,4,about 4\n",
            ["line 4", "about 4", "null_value"],
        ),
        (
            "1,2,03/04/2026\n2,3,04/04/2026\n",
            ["line 2", "03/04/2026", "date_format"],
        ),
        (",,EUR\n1,2,3.5\n2,3,4\n", ["line 2", "EUR", "header_rows"]),
        ("1,2,3 kg\n2,3,4 kg\n", ["line 2", "3 kg", "'unit'"]),
    ] {
        std::fs::write(folder.path().join("e.csv"), format!("src,dst,odd\n{rows}")).unwrap();
        let arguments = [
            "--table",
            "e=e.csv",
            "-c",
            "SELECT arrow_typeof(max(odd)) FROM e",
        ];
        let (status, output, errors) = outcome(&mut qdag(folder.path(), &arguments));
        assert_eq!(status, Some(0), "{errors}");
        assert_has(&output, &["Utf8"]);
        assert_has(&errors, &["warning: e.csv", "'odd'"]);
        assert_has(&errors, &words);
    }
    std::fs::write(folder.path().join("e.csv"), "src,dst,odd\n").unwrap();
    let (_, _, errors) = outcome(&mut qdag(folder.path(), &["--table", "e=e.csv"]));
    assert_has(&errors, &["warning: e.csv: there are no rows"]);
}

#[cfg(target_os = "linux")]
#[test]
fn under_a_memory_limit_the_allocator_keeps_nothing_back() {
    let is_lean = |arguments: &[&str]| {
        let mut command = qdag(&std::env::temp_dir(), arguments);
        let mut process = command
            .env_remove("MIMALLOC_PURGE_DELAY")
            .env_remove("MIMALLOC_ALLOW_THP")
            .spawn()
            .unwrap();
        process
            .stdout
            .as_mut()
            .unwrap()
            .read_exact(&mut [0])
            .unwrap();
        let environment = std::fs::read(format!("/proc/{}/environ", process.id())).unwrap();
        process.kill().unwrap();
        process.wait().unwrap();
        String::from_utf8_lossy(&environment).contains("MIMALLOC_PURGE_DELAY=0")
    };
    let endless = [
        "--format",
        "csv",
        "-c",
        "SELECT * FROM range(1000000000000)",
    ];
    assert!(!is_lean(&endless));
    assert!(is_lean(&[&endless[..], &["--memory-limit", "1G"]].concat()));
}
