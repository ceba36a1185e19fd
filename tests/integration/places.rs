//! Folders, patterns, object stores and URLs.

use std::sync::Arc;

use datafusion::prelude::SessionContext;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::support::*;

/// A path of three edges: in parts with markers between them, and as a `.qdag` file.
async fn files() -> Vec<(&'static str, Vec<u8>)> {
    let folder = tempfile::tempdir().unwrap();
    let saved = async |name: &str| {
        let path = folder.path().join(name);
        rows(
            &session(),
            &format!(
                "COPY (SELECT value src, value + 1 dst FROM range(1, 4)) TO '{}'",
                path.display()
            ),
        )
        .await;
        std::fs::read(path).unwrap()
    };
    let parquet = saved("e.parquet").await;
    vec![
        ("e.qdag", saved("e.qdag").await),
        ("e.txt", "1 2\n2 3\n3 4\n".into()),
        ("parts/0.csv", "src,dst\n1,2\n2,3\n".into()),
        ("parts/1.csv", "src,dst\n3,4\n".into()),
        ("parts/_SUCCESS", Vec::new()),
        ("e.parquet", parquet.clone()),
        ("hive/_SUCCESS", Vec::new()),
        ("hive/k=a/0.parquet", parquet),
        ("parts/.0.csv.crc", vec![0; 9]),
    ]
}

async fn assert_all_load(context: &SessionContext, root: &str) {
    let create = |name: &str| {
        format!("CREATE OR REPLACE EXTERNAL TABLE t STORED AS QUADTREE LOCATION '{root}/{name}'")
    };
    for name in [
        "e.qdag",
        "e.txt",
        "parts",
        "parts/",
        "parts/*.csv",
        "parts/?.csv",
        "e.parquet",
        "hive/",
        "hive/*/*.parquet",
    ] {
        rows(context, &create(name)).await;
        assert_eq!(
            rows(context, "SELECT src, dst FROM t").await,
            ["1 2", "2 3", "3 4"],
            "{name}"
        );
    }
    assert_has(
        &error_of(context, &create("missing.csv")).await,
        &["missing.csv"],
    );
}

#[tokio::test]
async fn a_folder_or_pattern_of_text_files_is_one_table() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["parts", "hive/k=a"] {
        std::fs::create_dir_all(folder.path().join(name)).unwrap();
    }
    for (name, bytes) in files().await {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    assert_all_load(&session(), folder.path().to_str().unwrap()).await;
}

#[tokio::test]
async fn files_load_through_a_registered_store() {
    let (context, store) = (session(), InMemory::new());
    for (name, bytes) in files().await {
        store.put(&name.into(), bytes.into()).await.unwrap();
    }
    for marker in ["hive/k=a", "parts", "parts/sub_$folder$"] {
        store.put(&marker.into(), Vec::new().into()).await.unwrap();
    }
    context.register_object_store(&"memory://bucket".parse().unwrap(), Arc::new(store));
    assert_all_load(&context, "memory://bucket").await;
    rows(
        &context,
        "CREATE EXTERNAL TABLE q STORED AS QUADTREE LOCATION 'memory://bucket/e.qdag'",
    )
    .await;
    assert_has(
        &error_of(&context, "INSERT INTO q VALUES (5, 6)").await,
        &["memory://bucket/e.qdag"],
    );
}

#[cfg(feature = "cli")]
mod served {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;
    use std::sync::mpsc::{Receiver, channel};

    use super::*;
    use crate::command::{outcome, qdag};

    /// Serves `files` below `/bucket` on loopback, and below `/signed` only to a GET with the key, without a length.
    /// Returns its URL, and the head of each request.
    fn serve(files: Vec<(&'static str, Vec<u8>)>) -> (String, Receiver<String>) {
        let (listener, (sender, requests)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
        let url = format!("http://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head = lines
                    .take_while(|line| !line.is_empty())
                    .collect::<Vec<_>>()
                    .join("\n");
                let file = files.iter().find(|(name, _)| {
                    head.contains(&format!(" /bucket/{name} "))
                        || head.starts_with(&format!("GET /signed/{name}?key=se%2Fcret "))
                });
                let (status, body) =
                    file.map_or(("404 Not Found", &[][..]), |(_, bytes)| ("200 OK", bytes));
                let headers = "Connection: close\r\nETag: \"1\"\r\nLast-Modified: Thu, 01 Jan 2026 00:00:00 GMT";
                let length = if head.contains(" /signed/") {
                    String::new()
                } else {
                    format!("Content-Length: {}\r\n", body.len())
                };
                let mut reply =
                    format!("HTTP/1.1 {status}\r\n{length}{headers}\r\n\r\n").into_bytes();
                reply.extend(body.iter().filter(|_| head.starts_with("GET")));
                let _ = sender.send(head);
                let _ = stream.write_all(&reply);
            }
        });
        (url, requests)
    }

    #[tokio::test]
    async fn a_signature_is_sent_and_never_shown() {
        let (url, _requests) = serve(files().await);
        let run =
            |arguments: &[&str]| outcome(qdag(".".as_ref(), arguments).args(["--format", "csv"]));
        for name in ["e.txt", "e.parquet", "e.qdag"] {
            let location = format!("{url}/signed/{name}?key=se%2Fcret");
            let table = format!("e={location}");
            let sum = (Some(0), "s\n9\n".into(), String::new());
            assert_eq!(
                run(&["--table", &table, "-c", "SELECT sum(dst) s FROM e"]),
                sum
            );
            assert_eq!(
                run(&["-c", &format!("SELECT sum(dst) s FROM '{location}'")]),
                sum
            );
            let (status, output, _) = run(&[
                "-c",
                &format!("SELECT src + 1 FROM '{location}'; EXPLAIN FROM '{location}'"),
            ]);
            assert!(status == Some(0) && !output.contains("cret"), "{output}");
            for (status, _, errors) in [
                run(&["--table", &format!("{table}s"), "-c", "SELECT 1"]),
                run(&["--table", &table, "-c", "INSERT INTO e VALUES (1, 2)"]),
                run(&["-c", &format!("SELECT nothing FROM '{location}'")]),
            ] {
                assert!(status == Some(1) && !errors.contains("cret"), "{errors}");
            }
            for (status, _, errors) in [run(&["--table", &location]), run(&[&location])] {
                assert!(status == Some(2) && !errors.contains("cret"), "{errors}");
            }
        }
    }

    #[tokio::test]
    async fn the_command_reads_http_and_s3() {
        let (url, requests) = serve(files().await);
        let run = |location: &str, has_keys: bool| {
            let arguments = [
                "--table",
                &format!("e={location}"),
                "--format",
                "csv",
                "-c",
                "SELECT sum(dst) s FROM e",
            ];
            let mut command = qdag(".".as_ref(), &arguments);
            command
                .env_clear()
                .envs([("AWS_ENDPOINT_URL", &url), ("AWS_METADATA_ENDPOINT", &url)]);
            if has_keys {
                command.envs([
                    ("AWS_ACCESS_KEY_ID", "test-id"),
                    ("AWS_SECRET_ACCESS_KEY", "test-key"),
                ]);
            }
            outcome(&mut command)
        };
        for (root, has_keys) in [(url.as_str(), false), ("s3:/", true), ("s3:/", false)] {
            for name in ["e.txt", "e.qdag"] {
                assert_eq!(
                    run(&format!("{root}/bucket/{name}"), has_keys),
                    (Some(0), "s\n9\n".into(), String::new())
                );
                let heads: Vec<String> = requests.try_iter().collect();
                let is_expected = |head: &String| {
                    head.contains(" /bucket/e.") && head.contains("Credential=test-id/") == has_keys
                };
                assert!(
                    !heads.is_empty() && heads.iter().all(is_expected),
                    "{heads:?}"
                );
            }
        }
        let (status, _, errors) = run(&format!("{url}/bucket/missing.csv"), false);
        assert_eq!(status, Some(1));
        assert_has(&errors, &["missing.csv", "404"]);
    }
}
