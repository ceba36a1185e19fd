//! Writes beside readers, other writers and changes to the file system.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, Expr, TableType, Volatility, create_udf};
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use datafusion_qdag::QuadtreeTable;

use crate::storage::open;
use crate::support::*;

/// A file of `count` rows that all have this `dst`.
async fn table_file(folder: &Path, name: &str, count: usize, dst: i64) -> PathBuf {
    let path = folder.join(name);
    let query = format!("SELECT value src, {dst} dst FROM range({count})");
    rows(
        &session(),
        &format!("COPY ({query}) TO '{}'", path.display()),
    )
    .await;
    path
}

/// Another name for a table, which is updated just before and just after each scan is planned.
#[derive(Debug)]
struct Busy(QuadtreeTable);

impl Busy {
    async fn update(&self) {
        let context = session();
        context
            .register_table("t", Arc::new(self.0.clone()))
            .unwrap();
        let update = async move { rows(&context, "UPDATE t SET dst = dst + 1").await };
        tokio::spawn(update).await.unwrap();
    }
}

#[async_trait]
impl TableProvider for Busy {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.update().await;
        let scan = self.0.scan(state, projection, filters, limit).await;
        self.update().await;
        scan
    }
}

/// Sessions in which `t`, `twin` and `busy` are one table of ten rows, in memory and in a file.
async fn busy_sessions(folder: &Path) -> [SessionContext; 2] {
    let batch = edge_batch((0..10).map(|src| (src, 0)));
    let in_memory = QuadtreeTable::from_batches(batch.schema(), vec![batch]).unwrap();
    let path = table_file(folder, "t.qdag", 10, 0).await;
    std::fs::create_dir(folder.join("below")).unwrap();
    let paths = [path.clone(), folder.join("below/../t.qdag"), path];
    let in_file = paths.map(|path| QuadtreeTable::open(path).unwrap());
    [[(); 3].map(|()| in_memory.clone()), in_file].map(|[table, twin, busy]| {
        let context = session();
        context.register_table("t", Arc::new(table)).unwrap();
        context.register_table("twin", Arc::new(twin)).unwrap();
        context
            .register_table("busy", Arc::new(Busy(busy)))
            .unwrap();
        context
    })
}

#[tokio::test]
async fn a_statement_sees_one_version_of_a_table() {
    let folder = tempfile::tempdir().unwrap();
    for context in busy_sessions(folder.path()).await {
        for mode in MODES {
            set(&context, "qdag.mode", mode);
            for (sql, expected) in [
                (
                    "SELECT count(*) FROM t WHERE dst = (SELECT max(dst) FROM busy)",
                    "10",
                ),
                (
                    "SELECT count(*) FROM busy WHERE dst = (SELECT max(dst) FROM twin)",
                    "10",
                ),
                (
                    "SELECT count(DISTINCT dst) FROM (SELECT dst FROM t UNION ALL SELECT dst FROM busy UNION ALL SELECT dst FROM twin)",
                    "1",
                ),
                (
                    "SELECT count(*) FROM t a JOIN busy b ON a.dst = b.dst JOIN twin c ON c.dst = b.dst",
                    "1000",
                ),
                (
                    "WITH RECURSIVE r AS (SELECT src, dst FROM busy WHERE src = 0 UNION ALL SELECT t.src, t.dst FROM r JOIN t ON t.src = r.src + 1 AND t.dst = r.dst) SELECT count(*) FROM r",
                    "10",
                ),
            ] {
                assert_eq!(rows(&context, sql).await, [expected], "{mode}: {sql}");
            }
        }
        let insert = "INSERT INTO t SELECT * FROM twin WHERE dst = (SELECT max(dst) FROM busy)";
        assert_eq!(rows(&context, insert).await, ["10"]);
    }
}

#[tokio::test]
async fn each_execution_sees_the_newest_version() {
    let folder = tempfile::tempdir().unwrap();
    for context in busy_sessions(folder.path()).await {
        let query = "SELECT min(dst) FROM t WHERE dst = (SELECT max(dst) FROM twin)";
        rows(&context, &format!("PREPARE p AS {query}")).await;
        rows(&context, &format!("CREATE VIEW v AS {query}")).await;
        let frame = context.sql(query).await.unwrap();
        for dst in ["1", "2"] {
            rows(&context, &format!("UPDATE twin SET dst = {dst}")).await;
            assert_eq!(rows(&context, "EXECUTE p").await, [dst]);
            assert_eq!(rows(&context, "SELECT * FROM v").await, [dst]);
            assert_eq!(sorted_lines(&frame.clone().collect().await.unwrap()), [dst]);
        }
    }
}

#[tokio::test]
async fn a_plan_that_falls_back_keeps_its_version() {
    // The operator cannot hold the plain table, which a hash join streams.
    let context = limited_without_disk(1 << 20);
    set(&context, "qdag.mode", "always");
    set(&context, "datafusion.execution.target_partitions", 1);
    add_quadtree(&context, "t", edge_batch((0..10).map(|src| (src, 0))));
    add_plain(
        &context,
        "e",
        edge_batch((0..500_000).map(|dst| (dst % 10, dst))),
    );
    let sql = "SELECT count(*), max(t.dst + e.dst) FROM t JOIN e ON t.src = e.src";
    let frame = context.sql(sql).await.unwrap();
    let plan = frame.create_physical_plan().await.unwrap();
    assert_has(&text_of(&plan), &["QdagFallbackExec"]);
    rows(&context, "DELETE FROM t").await;
    let found = collect(Arc::clone(&plan), context.task_ctx())
        .await
        .unwrap();
    assert_eq!(sorted_lines(&found), ["500000 499999"]);
    assert_eq!(metric(&plan, "row_steps"), 0);
}

#[tokio::test]
async fn an_overwrite_rests_on_the_version_that_its_subquery_read() {
    let folder = tempfile::tempdir().unwrap();
    let query = "SELECT (SELECT max(dst) FROM busy) src, 0 dst";
    let [in_memory, in_file] = busy_sessions(folder.path()).await;
    let path = folder.path().join("t.qdag");
    for (context, sql) in [
        (&in_memory, format!("INSERT OVERWRITE t {query}")),
        (&in_file, format!("INSERT OVERWRITE t {query}")),
        (&in_file, format!("COPY ({query}) TO '{}'", path.display())),
    ] {
        assert_has(&error_of(context, &sql).await, &["another writer changed"]);
    }
    let count = rows(&open(&path).await, "SELECT count(*) FROM t").await;
    assert_eq!(count, ["10"]);
}

#[test]
fn writers_that_wait_hold_no_blocking_thread() {
    let folder = tempfile::tempdir().unwrap();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.max_blocking_threads(2).enable_all();
    runtime.build().unwrap().block_on(async {
        let in_memory = session();
        add_quadtree(&in_memory, "t", edge_batch([(0, 0)]));
        let path = table_file(folder.path(), "t.qdag", 1, 0).await;
        let mut in_file = Vec::new();
        for _ in 0..20 {
            in_file.push(open(&path).await);
        }
        for contexts in [vec![in_memory; 300], in_file] {
            let statements = [
                "UPDATE t SET dst = dst + 1 WHERE src = 0",
                "INSERT INTO t VALUES (1, 0)",
            ];
            let writers = contexts.iter().flat_map(|context| {
                statements.map(|sql| {
                    let context = context.clone();
                    tokio::spawn(async move { rows(&context, sql).await })
                })
            });
            futures::future::try_join_all(writers).await.unwrap();
            assert_eq!(
                rows(&contexts[0], "SELECT sum(src), sum(dst) FROM t").await,
                [format!("{0} {0}", contexts.len())]
            );
        }
    });
}

#[tokio::test]
async fn a_file_that_is_renamed_over_a_write_stays() {
    let folder = tempfile::tempdir().unwrap();
    for sql in [
        "DELETE FROM t WHERE renaming(src) = 10",
        "DELETE FROM t WHERE renaming(src) > 10",
        "UPDATE t SET dst = renaming(dst) WHERE src = 10",
        "UPDATE t SET dst = renaming(dst)",
    ] {
        let path = table_file(folder.path(), "t.qdag", 1000, 0).await;
        let new = table_file(folder.path(), "new.qdag", 500, 7).await;
        let context = open(&path).await;
        let renaming = move |arguments: &[ColumnarValue]| -> Result<ColumnarValue> {
            if new.exists() {
                std::fs::rename(&new, &path)?;
            }
            Ok(arguments[0].clone())
        };
        context.register_udf(create_udf(
            "renaming",
            vec![DataType::Int64],
            DataType::Int64,
            Volatility::Volatile,
            Arc::new(renaming),
        ));
        assert_has(
            &error_of(&context, sql).await,
            &["t.qdag", "nothing was written"],
        );
        assert_eq!(
            rows(&context, "SELECT count(*), min(dst) FROM t").await,
            ["500 7"],
            "{sql}"
        );
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_rewrite_keeps_the_owner_the_group_and_the_mode() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

    let folder = tempfile::tempdir().unwrap();
    let path = table_file(folder.path(), "t.qdag", 100, 0).await;
    let access = |path: &Path| {
        let file = path.metadata().unwrap();
        (file.uid(), file.gid(), file.mode())
    };
    let plain = folder.path().join("plain");
    std::fs::write(&plain, "").unwrap();
    assert_eq!(access(&path), access(&plain));

    if path.metadata().unwrap().uid() == 0 {
        chown(&path, Some(65534), Some(65533)).unwrap();
    }
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o640)).unwrap();
    let before = access(&path);
    let context = open(&path).await;
    let copy = format!("COPY t TO '{}'", path.display());
    for sql in [
        "INSERT INTO t SELECT * FROM t",
        "INSERT OVERWRITE t VALUES (1, 1)",
        &copy,
    ] {
        let inode = path.metadata().unwrap().ino();
        rows(&context, sql).await;
        assert_ne!(path.metadata().unwrap().ino(), inode, "{sql}");
        assert_eq!(access(&path), before, "{sql}");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_rewrite_keeps_the_access_list_and_inherits_none() {
    use rustix::fs::{XattrFlags, getxattr, setxattr};

    const OWN: &str = "system.posix_acl_access";
    // user::rw-, user:65534:r--, group::---, mask::r--, other::---
    let entries: [[u32; 2]; 5] = [
        [0x6_0001, u32::MAX],
        [0x4_0002, 65534],
        [0x0_0004, u32::MAX],
        [0x4_0010, u32::MAX],
        [0x0_0020, u32::MAX],
    ];
    let words = std::iter::once(2).chain(entries.into_iter().flatten());
    let list: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
    let list_of = |path: &Path| {
        let mut found = [0_u8; 100];
        let len = getxattr(path, OWN, &mut found[..]).ok()?;
        Some(found[..len].to_vec())
    };
    let folder = tempfile::tempdir().unwrap();
    let shared = table_file(folder.path(), "shared.qdag", 1, 0).await;
    let plain = table_file(folder.path(), "plain.qdag", 1, 0).await;
    // Some file systems have no lists.
    let has_lists = setxattr(&shared, OWN, &list, XattrFlags::empty()).is_ok();
    table_file(folder.path(), "shared.qdag", 2, 0).await;
    assert_eq!(list_of(&shared).as_ref(), has_lists.then_some(&list));

    let inherited = "system.posix_acl_default";
    let has_default = setxattr(folder.path(), inherited, &list, XattrFlags::empty()).is_ok();
    assert_eq!(has_default, has_lists);
    table_file(folder.path(), "plain.qdag", 2, 0).await;
    assert_eq!(list_of(&plain), None);
}

#[cfg(unix)]
#[tokio::test]
async fn a_hard_link_stays_a_backup() {
    let folder = tempfile::tempdir().unwrap();
    let path = table_file(folder.path(), "t.qdag", 100, 0).await;
    let backup = folder.path().join("backup.qdag");
    let context = open(&path).await;
    for (sql, expected) in [
        ("INSERT INTO t VALUES (-1, 5)", "101 5"),
        ("DELETE FROM t WHERE src = 3", "100 5"),
        ("UPDATE t SET dst = 1 WHERE src = 4", "100 6"),
    ] {
        std::fs::hard_link(&path, &backup).unwrap();
        let before = std::fs::read(&backup).unwrap();
        rows(&context, sql).await;
        assert!(std::fs::read(&backup).unwrap() == before, "{sql}");
        assert_eq!(
            rows(&context, "SELECT count(*), sum(dst) FROM t").await,
            [expected]
        );
        std::fs::remove_file(&backup).unwrap();
    }
}
