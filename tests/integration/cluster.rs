//! Real worker processes on loopback.

use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStderr};
use std::sync::Arc;

use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use datafusion_distributed::{DistributedExec, NetworkCoalesceExec};
use datafusion_qdag::distributed::{Cluster, ClusterExt};

use crate::command::{outcome, qdag};
use crate::sql_files::run_file;
use crate::support::*;

pub struct Worker {
    pub process: Child,
    log: Lines<BufReader<ChildStderr>>,
    pub url: String,
}

impl Worker {
    fn start(folder: &Path, token: Option<&str>) -> Self {
        Self::start_with(folder, token, &["--listen", "127.0.0.1:0"])
    }

    pub fn start_with(folder: &Path, token: Option<&str>, flags: &[&str]) -> Self {
        let mut command = qdag(folder, &[&["worker", "--data-dir", "."], flags].concat());
        let mut process = command
            .envs(token.map(|token| ("QDAG_TOKEN", token)))
            .spawn()
            .unwrap();
        let mut log = BufReader::new(process.stderr.take().unwrap()).lines();
        let first = log.next().unwrap().unwrap();
        let url = first
            .strip_prefix("listening on ")
            .expect(&first)
            .to_owned();
        Self { process, log, url }
    }

    pub fn wait_for(&mut self, word: &str) -> String {
        self.log
            .by_ref()
            .map(Result::unwrap)
            .find(|line| line.contains(word))
            .unwrap()
    }

    /// Stops the worker, and returns the rest of its log.
    pub fn stop(mut self) -> Vec<String> {
        self.process.kill().unwrap();
        self.log.by_ref().map(Result::unwrap).collect()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

pub fn cluster_of(workers: &[Worker]) -> Cluster {
    Cluster::new(workers.iter().map(|worker| &worker.url)).unwrap()
}

pub fn coordinator(cluster: Cluster) -> SessionContext {
    builder().with_qdag_cluster(cluster).build().into()
}

/// Saves `edges` as `e.qdag` in `folder`.
pub async fn save(edges: datafusion::arrow::array::RecordBatch, folder: &Path) {
    let context = session();
    add_plain(&context, "m", edges);
    rows(
        &context,
        &format!("COPY m TO '{}/e.qdag'", folder.display()),
    )
    .await;
}

pub async fn with_table(context: SessionContext, folder: &Path) -> SessionContext {
    rows(
        &context,
        &format!(
            "CREATE EXTERNAL TABLE e STORED AS QUADTREE LOCATION '{}/e.qdag'",
            folder.display()
        ),
    )
    .await;
    context
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sql_tests_pass_on_workers() {
    for (file, mode) in ["joins.slt", "anti_joins.slt", "sets.slt", "aggregates.slt"]
        .into_iter()
        .flat_map(|file| ["auto", "paper", "off"].map(|mode| (file, mode)))
    {
        let folder = tempfile::tempdir().unwrap();
        let workers = [(); 2].map(|()| Worker::start(folder.path(), None));
        run_file(
            Path::new(file),
            mode,
            coordinator(cluster_of(&workers)),
            folder.path(),
        )
        .await;
        for worker in workers {
            assert!(
                worker
                    .stop()
                    .iter()
                    .filter(|line| line.contains(" done in "))
                    .count()
                    > 5,
                "{file} in {mode}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sources_of_a_recursion_are_shared_among_the_workers() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(1, 300, 500), folder.path()).await;
    let mut workers = [(); 2].map(|()| Worker::start(folder.path(), None));
    let spread = with_table(coordinator(cluster_of(&workers)), folder.path()).await;
    let alone = with_table(session(), folder.path()).await;
    set(&alone, "qdag.mode", "off");
    let step = "FROM r JOIN e ON e.src = r.id";
    let closure = format!("SELECT src origin, dst id FROM e UNION SELECT origin, dst {step}");
    let barred = format!("{closure} WHERE origin <> dst");
    let walks = format!(
        "SELECT src origin, dst id, 1 hops FROM e UNION ALL SELECT origin, dst, hops + 1 {step} WHERE hops < 4"
    );
    for (body, reader) in [
        (&closure, "* FROM r"),
        (&closure, "count(*) FROM r"),
        (&barred, "origin FROM r WHERE id = 5"),
        (&walks, "origin, id, min(hops) FROM r GROUP BY 1, 2"),
        (&walks, "origin, count(*), sum(id) FROM r GROUP BY 1"),
    ] {
        let sql = format!("WITH RECURSIVE r AS ({body}) SELECT {reader}");
        assert_has(&plan_of(&spread, &sql).await, &["DistributedExec"]);
        assert!(
            rows(&spread, &sql).await == rows(&alone, &sql).await,
            "{sql}"
        );
        for worker in &mut workers {
            assert!(
                !worker.wait_for(" done in ").contains(" 0 row steps"),
                "{sql}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_worker_does_a_part_of_the_work() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(1, 1500, 60_000), folder.path()).await;
    let mut workers = [(); 3].map(|()| Worker::start(folder.path(), None));
    let (spread, alone) = (
        with_table(coordinator(cluster_of(&workers)), folder.path()).await,
        with_table(session(), folder.path()).await,
    );
    for select in ["count(*)", "a.src, a.dst, b.dst", "sum(a.src * b.dst)"] {
        let sql = format!("SELECT {select} {TRIANGLES}");
        assert!(
            rows(&spread, &sql).await == rows(&alone, &sql).await,
            "{sql}"
        );
        let steps = workers.each_mut().map(|worker| {
            worker
                .wait_for(" done in ")
                .split(' ')
                .nth_back(2)
                .unwrap()
                .parse::<usize>()
                .unwrap()
        });
        assert!(
            steps.iter().all(|&own| own * 5 > steps.iter().sum()),
            "{steps:?}"
        );
    }
    // Tables that are not files stay with the coordinator.
    for context in [&spread, &alone] {
        add_plain(context, "m", random_edges(2, 1500, 20_000));
        add_quadtree(context, "q", random_edges(3, 1500, 20_000));
    }
    for sql in [
        format!("SELECT b.dst, count(*) {TRIANGLES} GROUP BY 1"),
        format!("SELECT DISTINCT a.src, b.dst {TRIANGLES} WHERE a.src < 50"),
        "SELECT count(*) FROM e a JOIN m b ON a.dst = b.src JOIN q c ON c.src = a.src AND c.dst = b.dst".to_owned(),
        "SELECT src, abs(dst) FROM e WHERE dst IN (3, 1400) ORDER BY 1, 2 LIMIT 20".to_owned(),
    ] {
        assert!(rows(&spread, &sql).await == rows(&alone, &sql).await, "{sql}");
    }
    assert_has(
        &rows(
            &spread,
            &format!("EXPLAIN ANALYZE SELECT count(*) {TRIANGLES}"),
        )
        .await
        .concat(),
        &["QdagJoinExec", "row_steps"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_see_each_change() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(9, 400, 9000), folder.path()).await;
    let mut workers = [(); 2].map(|()| Worker::start(folder.path(), None));
    let context = with_table(coordinator(cluster_of(&workers)), folder.path()).await;
    let stock = with_table(session(), folder.path()).await;
    set(&stock, "qdag.mode", "off");
    let sql = format!("SELECT a.src, count(*) {TRIANGLES} GROUP BY 1");
    for change in [
        "INSERT INTO e VALUES (-1, 5), (-1, 6), (5, 6)",
        "DELETE FROM e WHERE src % 17 = 3",
        "UPDATE e SET dst = dst + 1 WHERE src = 8",
    ] {
        let before = rows(&context, &sql).await;
        rows(&context, change).await;
        let after = rows(&context, &sql).await;
        assert!(
            after != before && after == rows(&stock, &sql).await,
            "{change}"
        );
    }
    tokio::task::block_in_place(|| workers[1].wait_for("started"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stale_file_and_a_path_outside_the_data_folder_are_refused() {
    let [home, mirror] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    save(edge_batch([(1, 2), (2, 3), (1, 3)]), home.path()).await;
    let workers = [
        Worker::start(home.path(), None),
        Worker::start(mirror.path(), None),
    ];
    let context = with_table(coordinator(cluster_of(&workers)), home.path()).await;
    let (sql, copy) = (
        format!("SELECT a.src {TRIANGLES}"),
        mirror.path().join("e.qdag"),
    );
    assert_has(
        &error_of(&context, &sql).await,
        &["e.qdag is outside the worker's data folder"],
    );
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(home.path().join("e.qdag"), &copy).unwrap();
        assert_has(
            &error_of(&context, &sql).await,
            &["outside the worker's data folder"],
        );
        std::fs::remove_file(&copy).unwrap();
    }
    std::fs::copy(home.path().join("e.qdag"), &copy).unwrap();
    assert_eq!(rows(&context, &sql).await, ["1"]);
    rows(&context, "INSERT INTO e VALUES (0, 1), (0, 2)").await;
    assert_has(
        &error_of(&context, &sql).await,
        &["e.qdag is a different version"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_runs_no_plan_that_touches_other_files() {
    let [folder, elsewhere] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let workers = [Worker::start(folder.path(), None)];
    let (context, local) = (coordinator(cluster_of(&workers)), session());
    std::fs::write(elsewhere.path().join("in.csv"), "a\n1\n").unwrap();
    rows(
        &local,
        &format!(
            "CREATE EXTERNAL TABLE c STORED AS CSV LOCATION '{}/in.csv'",
            elsewhere.path().display()
        ),
    )
    .await;
    for sql in [
        "SELECT * FROM c".to_owned(),
        format!(
            "COPY (SELECT 1) TO '{}/out.csv'",
            elsewhere.path().display()
        ),
    ] {
        let stage = local
            .sql(&sql)
            .await
            .unwrap()
            .create_physical_plan()
            .await
            .unwrap();
        let gathered = CoalescePartitionsExec::new(Arc::new(
            NetworkCoalesceExec::try_new(stage, 2, 1).unwrap(),
        ));
        let plan: Arc<dyn ExecutionPlan> = Arc::new(DistributedExec::new(Arc::new(gathered)));
        assert_has(
            &collect(plan, context.task_ctx())
                .await
                .unwrap_err()
                .to_string(),
            &["does not run Data"],
        );
    }
    assert!(!elsewhere.path().join("out.csv").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_is_required_checked_and_never_shown() {
    let folder = tempfile::tempdir().unwrap();
    save(edge_batch([(1, 2), (2, 3), (1, 3)]), folder.path()).await;
    let (worker, sql) = (
        Worker::start(folder.path(), Some("right-secret")),
        format!("SELECT count(*) n {TRIANGLES}"),
    );
    for (token, status, expected) in [
        ("right-secret", 0, "n\n1\n"),
        ("wrong-secret", 1, ""),
        ("", 1, ""),
    ] {
        let arguments = [
            "--workers",
            &worker.url,
            "--table",
            "e=e.qdag",
            "--format",
            "csv",
            "-c",
            &sql,
        ];
        let (found, output, errors) =
            outcome(qdag(folder.path(), &arguments).env("QDAG_TOKEN", token));
        assert_eq!(
            (found, output.as_str()),
            (Some(status), expected),
            "{errors}"
        );
        assert!(
            (status == 0 || errors.contains("token is missing or wrong"))
                && !errors.contains("secret"),
            "{errors}"
        );
    }
    assert!(
        !format!(
            "{:?}",
            Cluster::new([&worker.url])
                .unwrap()
                .with_token("secret")
                .unwrap()
        )
        .contains("secret")
    );
    assert!(!worker.stop().concat().contains("secret"));

    // The check comes before any socket is opened.
    let tokenless = datafusion_qdag::distributed::Worker::new(folder.path()).unwrap();
    assert_has(
        &tokenless
            .check_address(([0, 0, 0, 0], 1).into())
            .unwrap_err()
            .to_string(),
        &["needs a token"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_worker_cannot_run_stays_with_the_coordinator() {
    let folder = tempfile::tempdir().unwrap();
    save(random_edges(5, 300, 12_000), folder.path()).await;
    let workers = [Worker::start(folder.path(), None)];
    let limited = builder()
        .with_runtime_env(runtime_with(4 << 20))
        .with_qdag_cluster(cluster_of(&workers));
    let spread = with_table(limited.build().into(), folder.path()).await;
    let alone = with_table(session(), folder.path()).await;
    for context in [&spread, &alone] {
        add_plain(context, "m", edge_batch([(2, -1)]));
        set(context, "datafusion.sql_parser.recursion_limit", 500);
    }
    let ranges: Vec<String> = (0..71)
        .map(|at| format!("src BETWEEN {} AND {}", 4 * at, 4 * at + 1))
        .collect();
    let nested = (0..35).fold("dst > 9".to_owned(), |inner, at| {
        format!("(({inner} AND dst <> {at}) OR dst = 2{at})")
    });
    let deep = (0..35).fold("src".to_owned(), |inner, at| {
        format!("({inner} + {at}) % 1000")
    });
    for (sql, is_spread) in [
        (format!("SELECT count(*) FROM e WHERE {}", ranges.join(" OR ")), true),
        (format!("SELECT count(*) FROM e WHERE {nested}"), false),
        (format!("SELECT sum({deep}) FROM e"), true),
        ("SELECT src FROM m UNION ALL SELECT a.dst FROM m a JOIN m b ON a.src = b.src".to_owned(), false),
        ("SELECT count(*) FROM e WHERE src + dst >= (SELECT avg(src) FROM e)".to_owned(), true),
        ("SELECT count(*) FROM e a, e b, m WHERE a.dst = b.src AND a.src < m.src".to_owned(), false),
        (
            "SELECT count(*) FROM (SELECT a.src x, b.dst y FROM e a JOIN e b ON a.dst = b.src) p JOIN m ON p.x + p.y > m.dst"
                .to_owned(),
            false,
        ),
    ] {
        let (found, plan) = run(&spread, &sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
        assert_eq!(found, rows(&alone, &sql).await, "{sql}");
        assert!(!is_spread || text_of(&plan).contains("QdagTaskExec"), "{sql}");
    }
    let two_rows =
        "SELECT count(*) FROM e WHERE src >= (SELECT src FROM e WHERE src < 2 GROUP BY src)";
    assert_has(&error_of(&spread, two_rows).await, &["more than one row"]);
}
