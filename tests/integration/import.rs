//! Text files as people save them.

use std::io::Write;

use datafusion::prelude::SessionContext;

use crate::support::*;

/// The table as its columns and then its rows, or the error.
pub async fn load_with(bytes: &[u8], columns: &str, options: &str) -> Result<String, String> {
    load_as(&session(), "input.txt", bytes, columns, options).await
}

/// Likewise, from a file of this `name`.
pub async fn load_as(
    context: &SessionContext,
    name: &str,
    bytes: &[u8],
    columns: &str,
    options: &str,
) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    let options = if options.is_empty() {
        String::new()
    } else {
        format!("OPTIONS ({options})")
    };
    let sql = format!(
        "CREATE OR REPLACE EXTERNAL TABLE t {columns} STORED AS QUADTREE LOCATION '{}' {options}",
        path.display()
    );
    context.sql(&sql).await.map_err(|error| error.to_string())?;
    let table = context.table("t").await.unwrap();
    let fields: Vec<String> = table
        .schema()
        .fields()
        .iter()
        .map(|field| format!("{} {}", field.name(), field.data_type()))
        .collect();
    Ok(format!(
        "{}: {}",
        fields.join(", "),
        sorted_lines(&table.collect().await.unwrap()).join(" | ")
    )
    .replace("Utf8View", "text"))
}

pub async fn load(bytes: impl AsRef<[u8]>) -> Result<String, String> {
    load_with(bytes.as_ref(), "", "").await
}

/// The text with each line ending, in each encoding, and compressed.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{}", text.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(bytes)
            .collect::<Vec<u8>>()
    };
    let gzip = |bytes: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    };
    vec![
        text.into(),
        text.trim_end_matches('\n').into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        format!("\u{FEFF}{text}").into(),
        utf16("\u{FEFF}", u16::to_le_bytes),
        utf16("\u{FEFF}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(text).0.into(),
        [gzip(&text.as_bytes()[..3]), gzip(&text.as_bytes()[3..])].concat(),
        zstd::encode_all(&utf16("\u{FEFF}", u16::to_le_bytes)[..], 1).unwrap(),
    ]
}

#[tokio::test]
async fn every_form_of_an_edge_list_gives_the_same_table() {
    for text in [
        "1 2\n2 3\n10 1\n",
        "1\t2\n2\t3\n10\t1\n",
        "1,2\n2,3\n10,1\n",
        "1;2\n2;3\n10;1\n",
        "1|2\n2|3\n10|1\n",
        "  1   2 \n2\t3\n 10 \t 1\n",
        "1, 2\n2 ,3\n10,1\n",
        "1,2,\n2,3,\n10,1,\n",
        "# Directed graph, 3 edges\n# FromNodeId\tToNodeId\n1\t2\n% note\n2\t3\n#4\t5\n10\t1\n",
        "1 2 # first\n2 3\n10 1\n",
        "\n1,2\n\n,\n2,3\n   \n10,1\n\n",
        "src,dst\n1,2\n2,3\n10,1\n",
        "SRC, Dst\n1,2\n2,3\n10,1\n",
        "\"src\";\"dst\"\n\"1\";\"2\"\n\"2\";\"3\"\n\"10\";\"1\"\n",
        "src dst\n1 2\n2 3\n10 1\n",
        "src,dst,\n1,2,\n2,3,\n10,1\n",
        "Friends of the café\n\nsrc,dst\n1,2\n2,3\n10,1\n",
        "Friends,\n,\nsrc,dst\n1,2\n2,3\n10,1\n",
        "Friends, exported today\nsrc,dst\n1,2\n2,3\n10,1\n",
        "My friends\nsrc\tdst\n1\t2\n2\t3\n10\t1\n",
        "My friends\nsrc dst\n1 2\n2 3\n10 1\n",
        "sep=;\nsrc;dst\n1;2\n2;3\n10;1\n",
        ":START_ID(Person)|:END_ID(Person)\n1|2\n2|3\n10|1\n",
        "%%MatrixMarket matrix coordinate pattern general\n% a comment\n10 10 3\n1 2\n2 3\n10 1\n",
    ] {
        for (form, bytes) in saved_forms(text).into_iter().enumerate() {
            assert_eq!(
                load(bytes).await.as_deref(),
                Ok("src Int64, dst Int64: 1 2 | 10 1 | 2 3"),
                "form {form} of {text:?}"
            );
        }
    }
}

#[tokio::test]
async fn every_form_of_a_table_with_text_gives_the_same_table() {
    for text in [
        "Id,Full Name,Score\n1,\"Müller, Zoë\",1.5\n2,\"say \"\"hi\"\"\nthere\",\n3,€ 5,-2\n",
        "ID;full name;score\n1;Müller, Zoë;1,5\n2;\"say \"\"hi\"\"\nthere\";\n3;€ 5;-2\n",
        "Scores\t\t\nid\tfull_name\tscore\n1\tMüller, Zoë\t1.5\n2\t\"say \"\"hi\"\"\nthere\"\t\n\t\t\n3\t€ 5\t-2.0\n",
    ] {
        for (form, bytes) in saved_forms(text).into_iter().enumerate() {
            let expected = "id Int64, full_name text, score Float64: 1 Müller, Zoë 1.5 | 2 say \"hi\"\nthere NULL | 3 € 5 -2.0";
            // A line break within quotes is kept as it was saved.
            let line_break = match form {
                2 | 5..=7 | 10 => "\r\n",
                3 => "\r",
                _ => "\n",
            };
            assert_eq!(
                load(bytes).await,
                Ok(expected.replace('\n', line_break)),
                "form {form} of {text:?}"
            );
        }
    }
}

#[tokio::test]
async fn ids_are_never_altered_and_other_columns_get_types() {
    for (text, expected) in [
        ("007 7\n7 8\n", "src text, dst text: 007 7 | 7 8"),
        ("+1 2\n-0 3\n", "src text, dst text: +1 2 | -0 3"),
        ("1.10 1.1\n1e3 2\n", "src text, dst text: 1.10 1.1 | 1e3 2"),
        (
            "9007199254740993 -9223372036854775808\n",
            "src Int64, dst Int64: 9007199254740993 -9223372036854775808",
        ),
        (
            "18446744073709551615 1\n",
            "src UInt64, dst UInt64: 18446744073709551615 1",
        ),
        (
            "123456789012345678901234 1\n",
            "src text, dst text: 123456789012345678901234 1",
        ),
        (
            "alice bob\ncarol dave\n",
            "src text, dst text: alice bob | carol dave",
        ),
        (
            "alice,bob\nbob,carol\n",
            "src text, dst text: alice bob | bob carol",
        ),
        ("n1,n2\nn3,n4\n", "src text, dst text: n1 n2 | n3 n4"),
        (
            "source,target\nalice,7\n",
            "source text, target text: alice 7",
        ),
        (
            "1 2 0.5\n2 3 1\n",
            "src Int64, dst Int64, weight Float64: 1 2 0.5 | 2 3 1.0",
        ),
        (
            "x,y,z\n1,2,9007199254740993\n2,3,0.5\n",
            "x Int64, y Int64, z text: 1 2 9007199254740993 | 2 3 0.5",
        ),
        (
            "id,day,ok,id\n1,2024-02-29,TRUE,\n",
            "id Int64, day Date32, ok Boolean, id_2 Int64: 1 2024-02-29 true NULL",
        ),
        ("id:ID(City)\n5\n6\n", "id Int64: 5 | 6"),
        ("src,dst\n", "src Int64, dst Int64: "),
        ("# nothing yet\n", "src Int64, dst Int64: "),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 0.5\n3 3 2\n",
            "src Int64, dst Int64, weight Float64: 1 2 0.5 | 2 1 0.5 | 3 3 2.0",
        ),
    ] {
        assert_eq!(load(text).await.as_deref(), Ok(expected), "{text:?}");
    }
}

#[tokio::test]
async fn a_text_id_on_the_millionth_line_retypes_the_column() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let path = folder.path().join("late.txt");
    std::fs::write(&path, "7 8\n".repeat(999_999) + "007 7\n").unwrap();
    rows(
        &context,
        &format!(
            "CREATE EXTERNAL TABLE t STORED AS QUADTREE LOCATION '{}'",
            path.display()
        ),
    )
    .await;
    assert_eq!(
        rows(
            &context,
            "SELECT a.src, b.dst, count(*) FROM t a JOIN t b ON a.dst = b.src GROUP BY 1, 2"
        )
        .await,
        ["007 8 999999"]
    );
}

#[tokio::test]
async fn what_is_malformed_or_ambiguous_is_refused_with_file_line_and_cause() {
    let long_line = format!("1 2\n{}", "9".repeat(5 << 20));
    let cut_gzip = &saved_forms(&"1 2\n".repeat(100))[9][..40];
    for (bytes, line, cause) in [
        (
            &b"1 2\n3\n4 5\n"[..],
            2,
            "expected 2 fields separated by blanks, but found 1",
        ),
        (b"3\n1 2\n4 5\n", 1, "expected 2 fields"),
        (b"alice\n1 2\n4 5\n", 1, "expected 2 fields"),
        (
            b"a,b\n1,2\n\n3,4,5\n6,7\n",
            4,
            "expected 2 fields separated by ','",
        ),
        (b"a,b\n1,2\n3,\"open\n4,5\n", 3, "never closed"),
        (b"a,b\n1,2\n3,\"x\"y\n", 3, "text follows a closing quote"),
        (b"alice,bob\ncarol,dave\n", 1, "header or data"),
        (b"x y\n#rust #sql\n", 2, "comment or a row"),
        (b"src,dst\n1,2\nsrc,dst\n3,4\n", 3, "header is repeated"),
        (b"a;b\n1;1,234\n2;5\n", 2, "decimals or thousands"),
        (
            b"id,name\n1,\xC3\xA9\n2,\xE9\n",
            3,
            "line 2 are in different encodings",
        ),
        (b"id,name\n1,\xC3\xA9 and \xE9\n", 2, "neither UTF-8 nor"),
        (
            b"id,name\n1,\xCC\xEE\xF1\xEA\xE2\xE0\n",
            2,
            "set the option 'encoding'",
        ),
        (b"Report\t\n\t\n1\t2\n2\t3\n", 1, "a title or a row"),
        (b"1 2\n3 4\n5 6\n7 \x00\n", 4, "zero byte"),
        (
            b"%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 2\n",
            2,
            "promises 2 entries, but there are 1",
        ),
        (
            b"%%MatrixMarket matrix array real general\n1 1\n5\n",
            1,
            "coordinate form",
        ),
        (long_line.as_bytes(), 2, "longer than the limit"),
    ] {
        assert_has(
            &load(bytes).await.unwrap_err(),
            &[&format!("input.txt, line {line}: "), cause],
        );
    }
    assert_has(&load(cut_gzip).await.unwrap_err(), &["input.txt"]);
    assert_has(
        &load(b"PK\x03\x04 a workbook").await.unwrap_err(),
        &["input.txt", "Excel"],
    );
}

#[tokio::test]
async fn options_and_declared_columns_override_every_guess() {
    for (bytes, columns, options, expected) in [
        (
            &b"alice,bob\ncarol,dave\n"[..],
            "",
            "'has_header' 'true'",
            "alice text, bob text: carol dave",
        ),
        (
            b"src,dst\na,b\n",
            "",
            "'format.has_header' 'false'",
            "src text, dst text: a b | src dst",
        ),
        (
            b"1;2,3\n",
            "",
            "'delimiter' ','",
            "src text, dst text: 1;2 3",
        ),
        (
            b"x y\n#rust #sql\n",
            "",
            "'comment' ''",
            "src text, dst text: #rust #sql | x y",
        ),
        (
            b"5 5 2\n1 2\n3 4\n",
            "",
            "'skip_rows' '1'",
            "src Int64, dst Int64: 1 2 | 3 4",
        ),
        (b"1,\"x\n", "", "'quote' ''", "src text, dst text: 1 \"x"),
        (
            b"1,NA\n2,3\n",
            "",
            "'null_value' 'NA'",
            "src Int64, dst Int64: 1 NULL | 2 3",
        ),
        (
            b"a;b\n1;1,234\n",
            "",
            "'decimal_separator' ','",
            "a Int64, b Float64: 1 1.234",
        ),
        (
            b"id,name\n1,\xE6\n",
            "",
            "'encoding' 'windows-1251'",
            "id Int64, name text: 1 ж",
        ),
        (b"007 1\n", "(a INT, b VARCHAR)", "", "a Int32, b text: 7 1"),
        (
            b"w,dst,src\n0.5,2,1\n",
            "(src SMALLINT, dst DECIMAL(4, 1))",
            "",
            "src Int16, dst Decimal128(4, 1): 1 2.0",
        ),
    ] {
        assert_eq!(
            load_with(bytes, columns, options).await.as_deref(),
            Ok(expected),
            "{columns} {options}"
        );
    }
    for (columns, options, cause) in [
        (
            "(a TINYINT, b INT)",
            "",
            "line 3: in the column 'a', \"300\" is not a value of type Int8",
        ),
        (
            "(a INT, b INT NOT NULL)",
            "",
            "line 3: in the column 'b', which is NOT NULL",
        ),
        ("(a INT)", "", "1 columns are declared, but there are 2"),
        ("", "'delimeter' ','", "'delimeter' does not apply"),
        ("", "'has_header' 'maybe'", "must be true or false"),
    ] {
        assert_has(
            &load_with(b"1,2\n\n300,\n", columns, options)
                .await
                .unwrap_err(),
            &[cause],
        );
    }
}

#[tokio::test]
async fn a_folder_of_parquet_files_is_one_table() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let create = format!(
        "CREATE EXTERNAL TABLE t STORED AS QUADTREE LOCATION '{}'",
        folder.path().display()
    );
    assert_has(
        &error_of(&context, &create).await,
        &[folder.path().to_str().unwrap()],
    );
    for part in [1, 2] {
        rows(
            &context,
            &format!(
                "COPY (SELECT {part} src, 9 dst) TO '{}/{part}.parquet'",
                folder.path().display()
            ),
        )
        .await;
    }
    std::fs::write(folder.path().join("_SUCCESS"), "").unwrap();
    rows(&context, &create).await;
    assert_eq!(rows(&context, "SELECT * FROM t").await, ["1 9", "2 9"]);
}

#[tokio::test]
async fn parquet_locations_are_listed_afresh_and_must_agree() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let root = folder.path().display();
    let write = async |columns: &str, name: &str| {
        rows(
            &context,
            &format!("COPY (SELECT {columns}) TO '{root}/{name}' STORED AS PARQUET"),
        )
        .await
    };
    let create = |columns: &str, names: &[&str]| {
        let locations: Vec<String> = names
            .iter()
            .map(|name| format!("'{root}/{name}'"))
            .collect();
        format!(
            "CREATE OR REPLACE EXTERNAL TABLE t {columns} STORED AS QUADTREE LOCATION ({})",
            locations.join(", ")
        )
    };
    let load = async |columns: &str, names: &[&str]| {
        rows(&context, &create(columns, names)).await;
        rows(&context, "SELECT * FROM t").await
    };
    write("1 src, 2 dst", "grows/a.parquet").await;
    assert_eq!(load("", &["grows/"]).await, ["1 2"]);
    write("3 src, 4 dst", "grows/b.parquet").await;
    assert_eq!(load("", &["grows"]).await, ["1 2", "3 4"]);

    write("1 src, 2 dst", "hive/rel=knows/a.parquet").await;
    write("3 src, 4 dst", "hive/rel=blocks/a.parquet").await;
    std::fs::write(folder.path().join("hive/_SUCCESS"), "done").unwrap();
    assert_eq!(load("", &["hive/"]).await, ["1 2 knows", "3 4 blocks"]);
    assert_eq!(load("(a INT, b INT)", &["hive/"]).await, ["1 2", "3 4"]);

    write("CAST(NULL AS BIGINT) dst, 5 src", "other.pq").await;
    assert_eq!(
        load("", &["grows/", "other.pq"]).await,
        ["1 2", "3 4", "5 NULL"]
    );
    assert_eq!(load("", &["*.pq"]).await, ["NULL 5"]);
    write("7 source, 8 target", "unlike.parquet").await;
    assert_has(
        &error_of(&context, &create("", &["grows/", "unlike.parquet"])).await,
        &["schema", "unlike.parquet"],
    );
}

/// Rows of whole numbers are read in bulk after the first few hundred, unless lines end in a lone `\r`.
#[tokio::test]
async fn an_odd_row_late_in_a_long_edge_list_is_read_as_an_early_one_is() {
    let rows = |rows: std::ops::Range<i64>| -> String {
        rows.map(|row| format!("{row},{}\n", row.pow(4))).collect()
    };
    let odd_rows = [
        ("7,8", ""),
        ("007,8", ""),
        ("-7,8", ""),
        ("7,", ""),
        ("7 ,8", ""),
        ("7,8.5", ""),
        ("7,8,9", ""),
        ("7", ""),
        ("# 7", ""),
        ("9223372036854775807,9223372036854775808", ""),
        ("7,8", "'null_value' '8'"),
        ("7,8", "'comment' '7'"),
    ];
    for (odd, options) in odd_rows {
        let text = format!("{}{odd}\n{}", rows(0..4000), rows(4000..5000));
        let mut results = Vec::new();
        for ending in ["\r", "\n", "\r\n"] {
            let result = load_with(text.replace('\n', ending).as_bytes(), "", options).await;
            // An error names the file, which is in a new folder each time, and then the line.
            results
                .push(result.map_err(|error| error.split_once("input.txt").unwrap().1.to_owned()));
        }
        assert!(results.iter().all(|own| *own == results[0]), "{odd}");
        match &results[0] {
            Ok(table) => assert!(table.contains("4999 624500149980001"), "{odd}"),
            Err(error) => assert!(error.contains("line 4001"), "{error}"),
        }
    }
}
