//! What users of other tools expect of the command.

use crate::command::{csv, outcome, qdag};
use crate::support::assert_has;

#[test]
fn a_path_is_a_table_as_it_was_or_as_it_would_be_loaded() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("e.tsv", "Src\tDst\n1\t2\n"),
        ("e.csv", "Src,Dst\n1,2\n"),
        ("e", "1 2\n"),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let sql = "FROM 'e.tsv'; FROM 'e.csv'; CREATE TABLE e AS SELECT 5 n; FROM e";
    assert_eq!(
        csv(folder.path(), sql),
        "src,dst\n1,2\nSrc,Dst\n1,2\nn\n5\n"
    );
    assert_has(
        &outcome(&mut qdag(folder.path(), &["-c", "FROM 'missing.tsv'"])).2,
        &["missing.tsv", "not found"],
    );
}

#[test]
fn csv_tells_null_from_empty_text() {
    let sql =
        r#"SELECT NULL a, '' b, 'x,"y"' c, [1, NULL] d; SELECT * FROM (VALUES (''), (NULL)) t(s)"#;
    assert_eq!(
        csv(".".as_ref(), sql),
        "a,b,c,d\n,\"\",\"x,\"\"y\"\"\",\"[1, NULL]\"\ns\n\"\"\n\n"
    );
}

#[test]
fn a_script_sets_up_the_session_and_a_column_of_names_gets_no_warning() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("p.dat"),
        "1,\"Goroka\",5\n2,\"Madang\",6\n3,\"Nadzab\",7\n",
    )
    .unwrap();
    std::fs::write(
        folder.path().join("init.sql"),
        "CREATE TABLE t(n BIGINT); INSERT INTO t SELECT weight FROM p;",
    )
    .unwrap();
    let arguments = [
        "--init",
        "init.sql",
        "--format",
        "csv",
        "-c",
        "SELECT sum(n) s FROM t",
    ];
    assert_eq!(
        outcome(qdag(folder.path(), &arguments).args(["--table", "p=p.dat"])),
        (Some(0), "s\n18\n".into(), String::new())
    );
    assert_has(
        &outcome(&mut qdag(folder.path(), &arguments)).2,
        &["init.sql", "not found"],
    );
}

#[test]
fn a_refusal_is_a_sentence() {
    for (sql, sentence) in [
        (
            "SELECT arg_max(1, 2)",
            "write first_value(x ORDER BY y DESC",
        ),
        ("FROM read_csv('e.csv')", "FROM 'path'"),
        ("SELECT 1 +", "SQL error: Expected"),
        (
            "FROM range(3) PIVOT (sum(value) FOR value IN (1))",
            "does not support PIVOT",
        ),
        (
            "SELECT 'a' COLLATE nocase",
            "does not support this form here: collate",
        ),
        (
            "SELECT value IN (SELECT value FROM range(2)) FROM range(3)",
            "does not support IN (subquery)",
        ),
        ("SELECT UUID 'x'", "'x' is not a UUID"),
    ] {
        let errors = outcome(&mut qdag(".".as_ref(), &["-c", sql])).2;
        assert!(
            errors.contains(sentence) && !errors.contains(['{', '"']),
            "{sql}: {errors}"
        );
    }
}

#[test]
fn uuids_and_times_of_unlike_kinds_meet() {
    const ID: &str = "0123abcd-0000-4000-8000-00000000000f";
    let table = format!(
        "CREATE TABLE t AS SELECT arrow_cast(decode(replace('{ID}', '-', ''), 'hex'), 'FixedSizeBinary(16)') id, '{ID}' s"
    );
    let upper = ID.to_uppercase();
    let sql = format!(
        "{table}; SELECT id = '{ID}' AND s = UUID '{upper}' ok FROM t WHERE id IN ('{upper}'::UUID, '{ID}', NULL, NULL)"
    );
    assert_eq!(csv(".".as_ref(), &sql), "ok\ntrue\n");
    let sql = r#"SELECT arrow_cast(3600000000001, 'Timestamp(ns, "Europe/Berlin")') - arrow_cast(0, 'Timestamp(s, "UTC")') d"#;
    assert_eq!(csv(".".as_ref(), sql), "d\nPT3600.000000001S\n");
}
