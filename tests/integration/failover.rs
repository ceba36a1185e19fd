//! Workers on loopback that die, freeze and come back; TLS; and many tasks.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::cluster::{Worker, cluster_of, coordinator, save, with_table};
use crate::command::{outcome, qdag};
use crate::support::*;

const ANY_PORT: [&str; 2] = ["--listen", "127.0.0.1:0"];

fn start(folder: &Path) -> Worker {
    Worker::start_with(folder, None, &ANY_PORT)
}

fn signal(worker: &Worker, name: &str) {
    let kill = format!("kill -{name} {}", worker.process.id());
    assert!(
        Command::new("sh")
            .args(["-c", &kill])
            .status()
            .unwrap()
            .success()
    );
}

/// The command, running `sql` on `e.qdag`.
fn query(folder: &Path, workers: &[&str], sql: &str) -> Command {
    let mut command = qdag(
        folder,
        &["--table", "e=e.qdag", "--format", "csv", "-c", sql],
    );
    command.args(workers.iter().flat_map(|url| ["--workers", url]));
    command
}

/// Relays a worker's connections until it has sent `bytes` of the reply to a task, and then signals the worker.
/// So the task is cut off at a known point, however fast it is. Returns the URL to use.
fn cut_off(worker: &Worker, bytes: usize, signal: &'static str) -> String {
    use std::io::{Read, Write};
    use std::net::{Shutdown, TcpListener, TcpStream};
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (address, kill) = (
        worker.url.replace("http://", ""),
        format!("kill -{signal} {}", worker.process.id()),
    );
    std::thread::spawn(move || {
        let (mut near, _) = listener.accept().unwrap();
        let mut far = TcpStream::connect(address).unwrap();
        let (mut requests, mut onward) = (near.try_clone().unwrap(), far.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut requests, &mut onward));
        // In HTTP/2, stream 1 is the plan's and stream 3 the rows'. Frames of the types 0 and 1 are data and headers.
        let (mut head, mut sent) = ([0; 9], 0);
        while far.read_exact(&mut head).is_ok() {
            let mut body = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            far.read_exact(&mut body).unwrap();
            if head[8] == 3 && head[3] <= 1 {
                sent += body.len() * usize::from(head[3] == 0);
                let is_last = head[4] & 1 == 1;
                if sent >= bytes || is_last {
                    break;
                }
            }
            near.write_all(&[&head[..], &body].concat()).unwrap();
        }
        Command::new("sh").args(["-c", &kill]).status().unwrap();
        let listener = Some(listener).filter(|_| signal == "CONT");
        if signal != "STOP" {
            near.shutdown(Shutdown::Both).unwrap();
        }
        if let Some(listener) = listener {
            // Only the connection is lost, and the worker does not learn of that.
            let (mut near, _) = listener.accept().unwrap();
            let mut again = TcpStream::connect(far.peer_addr().unwrap()).unwrap();
            let (mut requests, mut onward) =
                (near.try_clone().unwrap(), again.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut requests, &mut onward));
            let _ = std::io::copy(&mut again, &mut near);
        }
    });
    url
}

/// Loses one of two workers before and during each kind of query, all at once, as each freeze takes ten seconds.
async fn assert_outlived(how: &'static str) {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    save(random_edges(4, 300, 2500), folder).await;
    let queries = [
        format!("SELECT count(*) {TRIANGLES}"),
        "SELECT a.src, b.dst, count(*), sum(a.dst) FROM e a JOIN e b ON a.dst = b.src GROUP BY 1, 2 ORDER BY 1, 2".to_owned(),
        "WITH RECURSIVE r AS (SELECT src origin, dst id FROM e UNION SELECT origin, dst FROM r JOIN e ON e.src = r.id) \
         SELECT * FROM r ORDER BY 1, 2".to_owned(),
    ];
    let check = |sql: &str, is_during: bool| {
        let workers = [start(folder), start(folder)];
        let lost = if is_during {
            // All its rows arrive, but not their end.
            cut_off(&workers[1], usize::MAX, how)
        } else {
            signal(&workers[1], how);
            workers[1].url.clone()
        };
        let (status, found, errors) = outcome(&mut query(folder, &[&workers[0].url, &lost], sql));
        let expected = outcome(&mut query(
            folder,
            &[],
            &format!("SET qdag.mode = 'off'; {sql}"),
        ))
        .1;
        assert!(status == Some(0) && found == expected, "{sql}: {errors}");
        assert_has(&errors, &["warning", &lost, "goes to the other workers"]);
        assert_eq!(errors.lines().count(), 1, "{errors}");
    };
    std::thread::scope(|scope| {
        for (sql, is_during) in queries.iter().flat_map(|sql| [(sql, false), (sql, true)]) {
            scope.spawn(move || check(sql, is_during));
        }
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn the_work_of_a_killed_worker_goes_to_another() {
    assert_outlived("KILL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_work_of_a_frozen_worker_goes_to_another() {
    assert_outlived("STOP").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_task_whose_rows_have_left_is_not_run_again() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(4, 300, 20_000), folder.path()).await;
    let workers = [start(folder.path()), start(folder.path())];
    let lost = cut_off(&workers[1], 1 << 20, "KILL");
    let sql = format!("SELECT a.src, a.dst, b.dst, c.dst {TRIANGLES}");
    let (status, _, errors) = outcome(
        query(folder.path(), &[&workers[0].url, &lost], &sql).args(["--memory-limit", "8M"]),
    );
    assert_eq!(status, Some(1));
    assert_has(&errors, &[&lost, "cannot be run again"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_broken_connection_to_the_only_worker_is_made_again() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(4, 300, 2500), folder.path()).await;
    let (worker, sql) = (start(folder.path()), format!("SELECT count(*) {TRIANGLES}"));
    let url = cut_off(&worker, 0, "CONT");
    assert_eq!(
        outcome(&mut query(folder.path(), &[&url], &sql)),
        outcome(&mut query(folder.path(), &[], &sql))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn attempts_are_bounded() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(4, 300, 2500), folder.path()).await;
    let workers = [(); 6].map(|()| start(folder.path()));
    let urls = workers.each_ref().map(|worker| cut_off(worker, 0, "KILL"));
    let sql = format!("SET distributed.max_tasks_per_stage = 2; SELECT count(*) {TRIANGLES}");
    let (status, _, errors) = outcome(&mut query(
        folder.path(),
        &urls.each_ref().map(String::as_str),
        &sql,
    ));
    assert_eq!(status, Some(1));
    assert_has(&errors, &["given up after 3 attempts"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn losing_all_workers_is_an_error_and_those_that_come_back_are_used() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(4, 300, 2500), folder.path()).await;
    let workers = [start(folder.path()), start(folder.path())];
    let context = with_table(coordinator(cluster_of(&workers)), folder.path()).await;
    let sql = format!("SELECT count(*) {TRIANGLES}");
    let expected = rows(&context, &sql).await;
    let urls = workers.map(|worker| worker.url.clone());
    assert_has(
        &error_of(&context, &sql).await,
        &["no worker is left", &urls[0], &urls[1]],
    );

    let mut back = Vec::new();
    for url in &urls {
        let worker = Worker::start_with(
            folder.path(),
            None,
            &["--listen", &url.replace("http://", "")],
        );
        for _ in 0..5 {
            assert_eq!(rows(&context, &sql).await, expected);
        }
        back.push(worker);
    }
    assert_has(
        &rows(&context, &format!("EXPLAIN ANALYZE {sql}"))
            .await
            .concat(),
        &["row_steps"],
    );
    assert!(
        back.into_iter()
            .all(|worker| worker.stop().concat().contains("started"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn many_tasks_share_a_connection() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(4, 3000, 30_000), folder.path()).await;
    let worker = start(folder.path());
    let (url, sql) = (worker.url.clone(), format!("SELECT count(*) {TRIANGLES}"));
    let mut process = worker;
    let log = std::thread::spawn(move || {
        (0..600).for_each(|_| _ = process.wait_for("of 600 done"));
        process
    });
    let spread = query(
        folder.path(),
        &[&url],
        &format!("SET distributed.max_tasks_per_stage = 600; {sql}"),
    );
    let mut limited = Command::new("sh");
    limited
        .args(["-c", r#"ulimit -n 256 && exec "$@""#, "sh"])
        .arg(spread.get_program())
        .args(spread.get_args());
    assert_eq!(
        outcome(limited.current_dir(folder.path())),
        outcome(&mut query(folder.path(), &[], &sql))
    );
    log.join().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_does_not_wait_for_another_on_one_thread() {
    /// Only a hang reaches it.
    const EVER: Duration = Duration::from_secs(300);
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(4, 400, 150_000), folder.path()).await;
    let mut workers = [Worker::start_with(
        folder.path(),
        None,
        &[ANY_PORT, ["--threads", "1"]].concat(),
    )];
    let context = with_table(coordinator(cluster_of(&workers)), folder.path()).await;
    let begin = async |sql: &str| {
        let plan = context
            .sql(sql)
            .await
            .unwrap()
            .create_physical_plan()
            .await
            .unwrap();
        execute_stream(plan, context.task_ctx()).unwrap()
    };
    let endless = tokio::spawn(
        begin(&format!("SELECT count(*) {}", cliques(8)))
            .await
            .try_collect::<Vec<_>>(),
    );
    tokio::task::block_in_place(|| workers[0].wait_for("started"));
    // Nor for one that is not being read.
    let mut unread = begin(&format!("SELECT a.src, a.dst, b.dst {TRIANGLES}")).await;
    unread.next().await.unwrap().unwrap();
    let short = format!("SELECT count(*) {TRIANGLES} WHERE a.src = 1");
    let found = tokio::time::timeout(EVER, rows(&context, &short))
        .await
        .unwrap();
    assert_eq!(
        found,
        rows(&with_table(session(), folder.path()).await, &short).await
    );
    assert!(!endless.is_finished());
}

/// Writes `NAME.root`, and a certificate for `host` from it as `NAME.pem` and `NAME.key`.
fn issue(folder: &Path, name: &str, host: &str) {
    let mut root = CertificateParams::new([]).unwrap();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    root.distinguished_name
        .push(rcgen::DnType::CommonName, name);
    let root = CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let own = CertificateParams::new([host.to_owned()])
        .unwrap()
        .signed_by(&key, &root)
        .unwrap();
    for (extension, pem) in [
        ("root", root.pem()),
        ("pem", own.pem()),
        ("key", key.serialize_pem()),
    ] {
        std::fs::write(folder.join(name).with_extension(extension), pem).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tls_needs_the_right_root_and_name() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    save(edge_batch([(1, 2), (2, 3), (1, 3)]), folder).await;
    issue(folder, "ours", "127.0.0.1");
    issue(folder, "theirs", "elsewhere.example");
    let tls =
        |certificate, key| [ANY_PORT, ["--tls-cert", certificate], ["--tls-key", key]].concat();
    let secure = Worker::start_with(folder, Some("secret"), &tls("ours.pem", "ours.key"));
    let misnamed = Worker::start_with(folder, None, &tls("theirs.pem", "theirs.key"));
    let plain = start(folder);
    let run = |url: &str, root: Option<&str>| {
        let mut command = query(folder, &[url], &format!("SELECT count(*) n {TRIANGLES}"));
        outcome(
            command
                .env("QDAG_TOKEN", "secret")
                .args(root.iter().flat_map(|root| ["--tls-root", root])),
        )
    };
    assert_eq!(
        run(&secure.url, Some("ours.root")),
        (Some(0), "n\n1\n".into(), String::new())
    );
    for (url, root, cause) in [
        (&secure.url, Some("theirs.root"), "is not trusted"),
        (&misnamed.url, Some("theirs.root"), "not valid for name"),
        (&secure.url, None, "needs a trusted root"),
        (&secure.url, Some("ours.key"), "not a certificate"),
        (&secure.url, Some("missing.root"), "missing.root"),
        (&secure.url.replace("https", "http"), None, "https://"),
        (
            &plain.url.replace("http", "https"),
            Some("ours.root"),
            "does not speak TLS",
        ),
        (&plain.url, Some("ours.root"), "starts with https://"),
    ] {
        let (status, _, errors) = run(url, root);
        assert_eq!(status, Some(1), "{cause}");
        assert_has(&errors, &[cause]);
    }
    let mismatched = [
        &["worker", "--data-dir", "."],
        &tls("ours.pem", "theirs.key")[..],
    ]
    .concat();
    assert_has(
        &outcome(&mut qdag(folder, &mismatched)).2,
        &["key must be that of its certificate"],
    );
}
