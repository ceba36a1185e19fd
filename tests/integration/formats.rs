//! Data as it is published: its formats, its archives, and more of it than memory holds.

use std::io::{Cursor, Write};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, DictionaryArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::Int8Type;
use datafusion::arrow::ipc::CompressionType;
use datafusion::arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};

use crate::import::load_as;
use crate::support::*;

const EDGES: &str = "1 2\n2 3\n";
const TABLE: &str = "src Int64, dst Int64: 1 2 | 2 3";

async fn load(name: &str, bytes: impl AsRef<[u8]>, options: &str) -> Result<String, String> {
    load_as(&session(), name, bytes.as_ref(), "", options).await
}

#[tokio::test]
async fn a_format_is_known_by_its_content_or_its_name() {
    let weighted = "src Int64, dst Int64, weight Int64: 1 2 7 | 2 3 8";
    let triples =
        "<urn:a> <urn:p> _:b .\n# A remark\n<urn:a> <urn:q> \"x\\u0041 y\"@en . # and one more\n";
    for (name, text, expected) in [
        ("e", "c Roads\np sp 3 2\nc\na 1 2 7\na 2 3 8\n", weighted),
        ("e.col", "p edge 3 2\nn 1 9\ne 1 2\ne 2 3\n", TABLE),
        ("e.gr", "p tw 3 2\n1 2\n2 3\n", TABLE),
        (
            "e.gr",
            &format!("{}p edge 3 4\ne 1 2\ne 2 3\n", "c\n".repeat(300)),
            TABLE,
        ),
        (
            "e.co",
            "p aux sp co 1\nv 1 -73 41\n",
            "id Int64, x Int64, y Int64: 1 -73 41",
        ),
        ("e.gr", EDGES, TABLE),
        (
            "e",
            "c d 1\np q 2\n",
            "src text, dst text, weight Int64: c d 1 | p q 2",
        ),
        ("e.mtx", "3 3 2\n1 2\n2 3\n", TABLE),
        ("e.mtx", "% No banner\n3 3 2\n1 2 7\n2 3 8\n", weighted),
        ("e.mtx", "1 2 7\n2 3 8\n", weighted),
        ("e.graph", "1 2\n2 3\n", TABLE),
        ("e.graph", "3 1\n1 2\n", "src Int64, dst Int64: 1 2 | 3 1"),
        ("e.json", EDGES, TABLE),
        (
            "e",
            triples,
            "src text, predicate text, dst text: <urn:a> <urn:p> _:b | <urn:a> <urn:q> \"xA y\"@en",
        ),
        (
            "e",
            "<a> <p> <b> .\n<a> <p> \"7\" <g> .\n",
            "src text, predicate text, dst text, graph text: <a> <p> \"7\" <g> | <a> <p> <b> NULL",
        ),
        (
            "e",
            "{\"src\": 1, \"dst\": 2}\n\n{\"dst\":3,\"src\":2}",
            TABLE,
        ),
        (
            "e",
            "[\n  {\"src\": 1,\n   \"dst\": 2\n  }, {\"src\": 2, \"dst\": 3}\n]\n",
            TABLE,
        ),
        (
            "e",
            "{\"Id\": 18446744073709551615, \"a\": \"7\", \"at\": \"2026-01-02\"}\n{\"Id\": 1, \"a\": \"\", \"w\": 0.5, \"ok\": true, \"l\": [1, {}], \"at\": null}\n",
            "id UInt64, a text, at Date32, w Float64, ok Boolean, l text: 1  NULL 0.5 true [1, {}] | 18446744073709551615 7 2026-01-02 NULL NULL NULL",
        ),
        (
            "e",
            "{\"src\": 7, \"dst\": \"007\"}\n",
            "src text, dst text: 7 007",
        ),
        (
            "e",
            "src,dst,note\n1,2,\"a;b\"\n",
            "src Int64, dst Int64, note text: 1 2 a;b",
        ),
        (
            "e",
            "src;dst;note\n1;2;\"a|b|c\"\n2;3;\"d||e\"\n",
            "src Int64, dst Int64, note text: 1 2 a|b|c | 2 3 d||e",
        ),
    ] {
        assert_eq!(
            load(name, text, "").await.as_deref(),
            Ok(expected),
            "{text}"
        );
    }
}

#[tokio::test]
async fn what_is_not_read_is_named_and_a_fault_has_its_line() {
    for (name, text, cause) in [
        ("e", "*Vertices 2\n1 \"a\"\n2 \"b\"\n*Edges\n1 2\n", "Pajek"),
        ("e.txt", "4 4\n2 4\n1 3\n2 4\n1 3\n", "METIS"),
        ("e", "% A star\n4 3\n2 3 4\n1\n1\n1\n", "METIS"),
        (
            "e",
            "<?xml version=\"1.0\"?>\n<graphml>\n</graphml>\n",
            "GraphML",
        ),
        ("e", "graph [\n node [ id 1 ]\n]\n", "GML"),
        ("e", "digraph g {\n a -> b\n}\n", "DOT"),
        ("e", "@prefix a: <urn:a> .\n", "Turtle"),
        ("e", "<!DOCTYPE html>\n<p>Not found</p>\n", "web page"),
        (
            "e",
            "p sp 3 2\na 1 2 7\n",
            "line 1: the problem line promises 2 rows, but there are 1",
        ),
        (
            "e",
            "p sp 3 2\na 1 2 7\na 2 3\n",
            "line 3: expected 3 values",
        ),
        ("e.mtx", "3 3 5\n1 2\n", "promises 5 entries"),
        ("e.mtx", "3 3 1\n1 2 5\n2 3 1\n", "promises 1 entries"),
        ("e", "p ocr 2 2 2 1\n1\n2\n", "expected the problem line"),
        (
            "e",
            "<a> <p> <b> .\n<a> <p> .\n",
            "line 2: this is no statement",
        ),
        (
            "e",
            "{\"a\": 1}\n{\"a\": tru}\n",
            "line 2: this is not JSON",
        ),
        (
            "e",
            "{\"a\": 1}\n{\"a\": 1, \"a\": 2}\n",
            "line 2: the key \"a\" comes twice",
        ),
        (
            "e",
            "{\"a\": 1}\n{\"a\": [1,\n",
            "line 2: an object of JSON is opened and never closed",
        ),
        ("e", "[{\"a\": 1},\n", "never closed"),
    ] {
        assert_has(&load(name, text, "").await.unwrap_err(), &[cause]);
    }
    assert_eq!(
        load("e.metis", EDGES, "'delimiter' 'space'")
            .await
            .as_deref(),
        Ok(TABLE)
    );
}

fn zipped(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in members {
        archive
            .start_file(name, zip::write::SimpleFileOptions::default())
            .unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn tarred(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in members {
        let mut header = tar::Header::new_old();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_size(bytes.len() as u64);
        header.set_cksum();
        archive.append(&header, *bytes).unwrap();
    }
    archive.into_inner().unwrap()
}

fn bzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn the_one_data_file_of_an_archive_is_read() {
    let (edges, xz) = (EDGES.as_bytes(), |bytes| {
        liblzma::encode_all(bytes, 1).unwrap()
    });
    let elsewhere = tempfile::tempdir().unwrap();
    let outside = format!("{}/e.txt", elsewhere.path().display());
    let konect = tarred(&[
        ("t/README.t", b"Hello"),
        ("t/meta.t", b"code: T"),
        ("t/out.t", edges),
        ("t/ent.t.name", b"a"),
    ]);
    for bytes in [
        [bzipped(&edges[..3]), bzipped(&edges[3..])].concat(),
        [xz(&edges[..3]), xz(&edges[3..])].concat(),
        bzipped(&konect),
        zipped(&[
            ("readme.html", b"<p>"),
            ("e.mtx.bz2", &bzipped(b"3 3 2\n1 2\n2 3\n")),
            ("__MACOSX/._e", b"\0"),
        ]),
        zipped(&[(&outside, edges)]),
        tarred(&[(&outside, edges)]),
    ] {
        assert_eq!(load("e", &bytes, "").await.as_deref(), Ok(TABLE));
        assert!(
            load("e", &bytes[..bytes.len().min(530) - 15], "")
                .await
                .is_err()
        );
    }
    assert_eq!(elsewhere.path().read_dir().unwrap().count(), 0);

    for pack in [zipped, tarred] {
        let two = pack(&[("a/nodes.csv", b"id\n1\n"), ("a/citation.txt", edges)]);
        assert_has(
            &load("e", &two, "").await.unwrap_err(),
            &["'member'", "'a/nodes.csv', 'a/citation.txt'"],
        );
        assert_eq!(
            load("e", &two, "'member' 'citation.txt'").await.as_deref(),
            Ok(TABLE)
        );
        assert_has(
            &load("e", &two, "'member' 'x'").await.unwrap_err(),
            &["has no file 'x'"],
        );
        assert_has(
            &load("e", pack(&[("x.txt", b"1 2\n2 3\n3\n")]), "")
                .await
                .unwrap_err(),
            &["(x.txt), line"],
        );
    }
    let nested = (0..5).fold(edges.to_vec(), |inner, _| bzipped(&inner));
    assert_has(&load("e", nested, "").await.unwrap_err(), &["layers"]);
    assert_has(
        &load("e", zipped(&[("[Content_Types].xml", b"<a/>")]), "")
            .await
            .unwrap_err(),
        &["Excel"],
    );
}

#[tokio::test]
async fn arrow_files_and_streams_are_read_and_damage_is_an_error() {
    let kinds: DictionaryArray<Int8Type> = ["a", "b"].into_iter().collect();
    let batch = RecordBatch::try_from_iter([
        ("n", Arc::new(Int64Array::from(vec![1, 2])) as ArrayRef),
        ("kind", Arc::new(kinds)),
    ])
    .unwrap();
    for compression in [
        None,
        Some(CompressionType::LZ4_FRAME),
        Some(CompressionType::ZSTD),
    ] {
        let options = IpcWriteOptions::default()
            .try_with_compression(compression)
            .unwrap();
        let mut file =
            FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options.clone()).unwrap();
        let mut stream =
            StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
        for _ in 0..2 {
            file.write(&batch)
                .and_then(|()| stream.write(&batch))
                .unwrap();
        }
        for bytes in [file.into_inner().unwrap(), stream.into_inner().unwrap()] {
            assert_eq!(
                load("e", &bytes, "").await.as_deref(),
                Ok("n Int64, kind Dictionary(Int8, Utf8): 1 a | 1 a | 2 b | 2 b")
            );
            assert_has(
                &load("e", &bytes[..bytes.len() - 20], "").await.unwrap_err(),
                &["damaged"],
            );
        }
    }
}

#[tokio::test]
async fn types_come_from_all_rows_also_under_a_memory_limit() {
    const ROWS: usize = 70_000;
    let text = |last: &str| {
        (0..ROWS).fold("x,n,day,w\n".to_owned(), |text, row| {
            text + &format!("{row}.5,{},03/04/2026,7\n", row % 9)
        }) + last
    };
    for context in [session(), limited(1 << 20)] {
        for (last, columns, expected) in [
            (
                "0.25,x,13/04/2026,0.5\n",
                "",
                Ok(
                    "x Float64, n text, day Date32, w Float64: 0.25 x 2026-04-13 0.5 | 0.5 0 2026-04-03 7.0",
                ),
            ),
            (
                "0.50,1,04/13/2026,NA\n",
                "",
                Ok(
                    "x text, n Int64, day Date32, w Int64: 0.5 0 2026-03-04 7 | 0.50 1 2026-04-13 NULL",
                ),
            ),
            (
                "1,x,04/13/2026,1\n",
                "(n INT, day DATE)",
                Err("line 70002: in the column 'n', \"x\" is not"),
            ),
        ] {
            match (
                load_as(&context, "e.csv", text(last).as_bytes(), columns, "").await,
                expected,
            ) {
                (Ok(found), Ok(start)) => assert!(
                    found.starts_with(start) && found.matches('|').count() == ROWS,
                    "{}",
                    &found[..150]
                ),
                (Err(error), Err(cause)) => assert_has(&error, &[cause]),
                (found, _) => panic!("{last}: {:?}", found.map(|found| found.len())),
            }
        }
    }
}
