//! Faults of stock DataFusion that need more than SQL to show. `sql_tests/` has the others.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion_qdag::QdagContextExt;
use itertools::iproduct;

use crate::support::*;

/// A provider that the crate knows nothing of.
#[derive(Debug)]
struct Foreign(MemTable);

#[async_trait]
impl TableProvider for Foreign {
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
        self.0.scan(state, projection, filters, limit).await
    }

    async fn delete_from(
        &self,
        state: &dyn Session,
        filters: Vec<Expr>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.delete_from(state, filters).await
    }

    async fn update(
        &self,
        state: &dyn Session,
        values: Vec<(String, Expr)>,
        filters: Vec<Expr>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.update(state, values, filters).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn another_provider_gets_a_whole_change_or_none() {
    for mode in MODES {
        let context = session();
        set(&context, "qdag.mode", mode);
        let batch = edge_batch([(1, 2), (2, 3), (3, 4)]);
        let table = MemTable::try_new(batch.schema(), vec![vec![batch]]).unwrap();
        context
            .register_table("e", Arc::new(Foreign(table)))
            .unwrap();
        rows(
            &context,
            "PREPARE listed(BIGINT) AS DELETE FROM e WHERE src IN (SELECT $1)",
        )
        .await;
        for change in [
            "DELETE FROM e WHERE src IN (SELECT 2)",
            "DELETE FROM e WHERE src > 1 AND NOT EXISTS (SELECT 1 FROM e o WHERE o.src = e.dst)",
            "DELETE FROM e WHERE src > (SELECT min(src) FROM e)",
            "DELETE FROM e LIMIT 1",
            "EXPLAIN ANALYZE DELETE FROM e LIMIT 1",
            "UPDATE e SET dst = 0 WHERE src IN (SELECT dst FROM e)",
            "UPDATE e SET dst = (SELECT max(o.dst) FROM e o WHERE o.src = e.dst)",
            "EXECUTE listed(2)",
        ] {
            assert_has(
                &error_of(&context, change).await,
                &["cannot be passed to the table e"],
            );
        }
        rows(&context, "PREPARE maybe AS DELETE FROM e WHERE $1 = 1").await;
        for change in [
            "DELETE FROM e WHERE 1 = 0",
            "UPDATE e SET dst = 0 WHERE NULL",
            "DELETE FROM e WHERE src = 1 AND src = 2",
            "EXECUTE maybe(0)",
        ] {
            assert_eq!(rows(&context, change).await, ["0"], "{change}");
        }
        assert_eq!(
            rows(&context, "UPDATE e x SET dst = src WHERE x.src > 2").await,
            ["1"]
        );
        assert_eq!(rows(&context, "DELETE FROM e WHERE src = 1").await, ["1"]);
        assert_eq!(rows(&context, "SELECT * FROM e").await, ["2 3", "3 3"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn explaining_a_change_of_a_memory_table_does_not_make_it() {
    let context = session();
    add_plain(&context, "e", edge_batch([(1, 2)]));
    assert_has(
        &rows(&context, "EXPLAIN DELETE FROM e").await.concat(),
        &["MemorySink(delete"],
    );
    assert_eq!(rows(&context, "SELECT * FROM e").await, ["1 2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_of_a_memory_table_at_one_time_all_count() {
    let context = session();
    rows(&context, "CREATE TABLE t AS SELECT 0 id, 0 n").await;
    let writers = (1..=12).map(|id| {
        let context = context.clone();
        tokio::spawn(async move {
            rows(
                &context,
                "UPDATE t SET n = (SELECT max(n) FROM t) + 1 WHERE id = 0",
            )
            .await;
            rows(&context, &format!("INSERT INTO t VALUES ({id}, 0)")).await;
        })
    });
    futures::future::try_join_all(writers).await.unwrap();
    assert_eq!(
        rows(&context, "SELECT count(*), sum(n) FROM t").await,
        ["13 12"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_sees_one_version_of_a_memory_table() {
    let context = session();
    rows(&context, "CREATE TABLE t AS SELECT 0 v UNION ALL SELECT 0").await;
    let writer = context.clone();
    let writer = tokio::spawn(async move {
        for _ in 0..300 {
            rows(&writer, "UPDATE t SET v = v + 1").await;
        }
    });
    let spread = format!(
        "SELECT max(v) - min(v) FROM ({})",
        ["SELECT v FROM t"; 30].join(" UNION ALL ")
    );
    let mut is_last = false;
    while !is_last {
        is_last = writer.is_finished();
        assert_eq!(rows(&context, &spread).await, ["0"]);
    }
    assert_eq!(rows(&context, "SELECT sum(v) FROM t").await, ["600"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dynamic_filter_keeps_its_column_among_those_of_one_name() {
    let folder = tempfile::tempdir().unwrap();
    let context = session();
    set(&context, "qdag.mode", "off");
    let tables = [
        ("e", "SELECT value src, value + 1000 dst FROM range(3000)"),
        ("few", "SELECT 2005 id"),
    ];
    for (name, query) in tables {
        let path = folder.path().join(format!("{name}.parquet"));
        let path = path.display();
        rows(&context, &format!("COPY ({query}) TO '{path}'")).await;
        rows(
            &context,
            &format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{path}'"),
        )
        .await;
    }
    set(
        &context,
        "datafusion.execution.parquet.pushdown_filters",
        true,
    );
    let sql = "SELECT a.dst, b.dst FROM few JOIN (e a JOIN e b ON a.dst = b.src) ON few.id = b.dst";
    assert_eq!(rows(&context, sql).await, ["1005 2005"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nested_loop_join_that_spills_repeats_no_row() {
    let context = limited(64 << 10);
    set(&context, "qdag.mode", "off");
    set(&context, "datafusion.execution.batch_size", 512);
    let sql = "SELECT a.value x, b.value y FROM range(30000) a LEFT JOIN (SELECT value FROM range(3) UNION ALL SELECT 4) b ON a.value < b.value";
    set(&context, "datafusion.optimizer.join_reordering", false);
    let (found, plan) = run(&context, sql).await.unwrap();
    assert_eq!(found.len(), 30_003);
    let is_spilled = |node: &Arc<dyn ExecutionPlan>| {
        Ok(node.is::<NestedLoopJoinExec>()
            && node.metrics().and_then(|own| own.spill_count()) > Some(0))
    };
    assert!(plan.exists(is_spilled).unwrap(), "{}", text_of(&plan));
}

#[tokio::test]
async fn a_long_chain_of_ors_or_ands_is_answered() {
    let context = session();
    let chain = |test: &str, op: &str| {
        let terms: Vec<String> = (0..1500)
            .map(|at| format!("value {test} {}", 2 * at))
            .collect();
        terms.join(op)
    };
    let sql = format!(
        "SELECT value FROM range(5) WHERE {} AND value > 9000 OR value = 1",
        chain("=", " OR ")
    );
    let found = context
        .qdag_sql(&sql)
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert_eq!(sorted_lines(&found), ["0", "1", "2", "4"]);
    let sql = format!("SELECT {} FROM range(2)", chain("<>", " AND "));
    let found = context
        .qdag_sql(&sql)
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert_eq!(sorted_lines(&found), ["false", "true"]);
}

/// On a test's small stack, even dropping such a tree would overflow.
#[tokio::test]
async fn a_statement_that_is_too_deep_is_refused() {
    let context = session();
    for link in [
        "+ 1",
        "|| 'a'",
        "::INT",
        "IS NULL",
        "AND true",
        "OR true",
        "UNION ALL SELECT 1",
        "CROSS JOIN t",
    ] {
        let start = if link.contains("JOIN") {
            "SELECT 1 FROM t "
        } else {
            "SELECT 1 "
        };
        let sql = format!("{start}{}", format!("{link} ").repeat(50_000));
        let refusal = context.qdag_sql(&sql).await.unwrap_err();
        assert_has(&refusal.to_string(), &["over the limit"]);
        assert!(context.qdag_sql(&format!("{sql} )")).await.is_err());
    }
}

#[tokio::test]
async fn ctes_that_double_a_plan_again_and_again_are_refused() {
    let doubled = |at: usize| {
        format!(
            ", c{} AS (SELECT * FROM c{at} UNION ALL SELECT * FROM c{at})",
            at + 1
        )
    };
    let sql = format!(
        "WITH c0 AS (SELECT 1){} SELECT * FROM c40",
        String::from_iter((0..40).map(doubled))
    );
    assert_has(
        &session().qdag_sql(&sql).await.unwrap_err().to_string(),
        &["over the limit", "a CTE counts again"],
    );
}

#[cfg(feature = "cli")]
#[test]
fn a_recursive_step_that_is_truncated_gets_a_warning() {
    use crate::command::{outcome, qdag};
    let warnings = |start: &str, step: &str| {
        let sql = format!(
            "WITH RECURSIVE c(n, cost) AS (SELECT 0 n, {start} cost UNION ALL SELECT n + 1, {step} FROM c WHERE n < 2)
             SELECT max(cost) FROM c WHERE n IN (SELECT n FROM c)"
        );
        let (status, _, errors) = outcome(&mut qdag(&std::env::temp_dir(), &["-c", &sql]));
        assert_eq!(status, Some(0), "{errors}");
        errors
    };
    for (start, step) in [
        ("0", "cost + 1.5"),
        ("0::DECIMAL(9, 1)", "cost + 0.25::DECIMAL(3, 2)"),
        ("0", "(cost + 1.5)::DOUBLE + 1"),
    ] {
        let said = warnings(start, step);
        assert_has(&said, &["column cost", "CTE c", "truncated"]);
        assert_eq!(said.lines().count(), 1, "{said}");
    }
    for (start, step) in [
        ("0.0", "cost + 1"),
        ("0::INT", "cost + 1"),
        ("0", "CAST(cost + 1.5 AS BIGINT)"),
    ] {
        assert_eq!(warnings(start, step), "");
    }
}

#[tokio::test]
async fn an_outer_join_is_repaired_only_if_it_pads_a_constant_column() {
    let context = session();
    add_plain(&context, "e", random_edges(1, 20, 100));
    set(&context, "qdag.mode", "off");
    for (column, is_constant) in [("b.dst", true), ("b.src", false)] {
        let sql = format!("SELECT {column} FROM e a LEFT JOIN e b ON b.src = a.dst AND b.dst = 3");
        let plan = plan_of(&context, &sql).await;
        assert_eq!(plan.contains("QdagForgetExec"), is_constant, "{plan}");
    }
}

#[tokio::test]
async fn the_filter_of_a_sort_merge_join_reads_columns_that_are_not_selected() {
    let context = session();
    set(&context, "datafusion.optimizer.prefer_hash_join", false);
    set(&context, "datafusion.execution.target_partitions", 4);
    for table in [
        "l (k INT, v INT, w INT) AS VALUES (1, 1, 7), (1, 9, 8), (1, 2, 9)",
        "r (k INT, v INT, w INT) AS VALUES (1, 5, 0), (2, 5, 1)",
    ] {
        rows(&context, &format!("CREATE TABLE {table}")).await;
    }
    let pairs = ["1 7 1 0", "1 9 1 0"];
    let (left, right) = ("1 8 NULL NULL", "NULL NULL 2 1");
    for (kind, padded) in [
        ("INNER", vec![]),
        ("LEFT", vec![left]),
        ("RIGHT", vec![right]),
        ("FULL", vec![left, right]),
    ] {
        let join = format!("FROM l {kind} JOIN r ON l.k = r.k AND l.v < r.v");
        let sql = format!("SELECT l.k, l.w, r.k, r.w {join}");
        assert_has(&plan_of(&context, &sql).await, &["SortMergeJoin"]);
        let mut expected = [&pairs[..], &padded].concat();
        expected.sort_unstable();
        assert_eq!(rows(&context, &sql).await, expected);
        let keys = rows(&context, &format!("SELECT l.k, r.k {join}")).await;
        assert_eq!(keys.len(), expected.len());
    }
    // These put out the columns of one side.
    let matches = "EXISTS (SELECT 1 FROM r WHERE r.k = l.v)";
    for (condition, expected) in [
        (matches.to_owned(), &["7", "9"][..]),
        (format!("NOT {matches}"), &["8"]),
        (format!("{matches} OR l.w = 8"), &["7", "8", "9"]),
    ] {
        let sql = format!("SELECT l.w FROM l WHERE {condition}");
        assert_has(&plan_of(&context, &sql).await, &["SortMergeJoin"]);
        assert_eq!(rows(&context, &sql).await, expected);
    }
}

#[tokio::test]
async fn a_join_is_not_taken_to_be_sorted_by_both_sides() {
    let context = session();
    add_plain(&context, "e", random_edges(1, 8, 40));
    set(&context, "qdag.mode", "off");
    set(&context, "datafusion.execution.target_partitions", 4);
    set(&context, "datafusion.execution.batch_size", 16);
    let inputs = [
        "SELECT *, 0 AS n FROM e",
        "SELECT *, 0 AS n FROM e ORDER BY src LIMIT 99",
        "SELECT *, 0 AS n FROM e WHERE src > 2 ORDER BY src LIMIT 99",
        "SELECT *, 0 AS n FROM e ORDER BY src, dst LIMIT 99",
        "SELECT *, rank() OVER (ORDER BY dst) n FROM e",
    ];
    let joins = iproduct!(
        inputs,
        ["INNER", "LEFT", "RIGHT"],
        ["", "AND a.dst < b.dst"]
    );
    let orders = [
        ("a.src", "b.src"),
        ("b.src", "a.src"),
        ("a.src", "b.dst"),
        ("b.dst", "a.dst"),
    ];
    // A computed column keeps a sort above the join. Merge joins sort NULL first.
    let sorts = [
        (", a.n + b.n", "LAST", "NULL"),
        (", a.n + b.n", "FIRST", ""),
        ("", "FIRST", ""),
    ];
    let cases = iproduct!([true, false], joins, orders, sorts);
    for (hashes, (input, kind, filter), (first, second), (computed, nulls, null)) in cases {
        set(&context, "datafusion.optimizer.prefer_hash_join", hashes);
        let sql = format!(
            "SELECT {first}, {second}{computed} FROM ({input}) a {kind} JOIN ({input}) b
             ON a.src = b.src {filter} ORDER BY 1 NULLS {nulls}, 2 NULLS {nulls}"
        );
        let found = context.sql(&sql).await.unwrap().collect().await.unwrap();
        // The values have one digit, so they sort as their text does.
        let key = |row: &Vec<String>| [0, 1].map(|at| row[at].replace("NULL", null));
        assert!(cells(&found).iter().map(key).is_sorted(), "{sql}");
    }
}

#[tokio::test]
async fn a_join_keeps_the_order_of_a_stream() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    let file = folder.path().join("u.csv");
    std::fs::write(&file, "1,1\n2,2\n1,3\n").unwrap();
    let create = format!(
        "CREATE UNBOUNDED EXTERNAL TABLE u (k INT, v INT) STORED AS CSV WITH ORDER (v NULLS FIRST) LOCATION '{}'
         OPTIONS ('format.has_header' 'false')",
        file.display()
    );
    rows(&context, &create).await;
    let sql =
        "SELECT u.v FROM (SELECT * FROM (VALUES (1::INT, 1), (1, 2)) l (k, v) ORDER BY v LIMIT 2) a
               JOIN u ON a.k = u.k ORDER BY u.v NULLS FIRST";
    let found = context.sql(sql).await.unwrap().collect().await.unwrap();
    assert_eq!(cells(&found).concat(), ["1", "1", "3", "3"]);

    set(&context, "datafusion.optimizer.prefer_hash_join", false);
    set(&context, "datafusion.execution.target_partitions", 2);
    let sql = "SELECT a.v, b.k FROM u a LEFT JOIN u b ON a.v = b.v AND b.k = 1";
    assert_eq!(rows(&context, sql).await, ["1 1", "2 NULL", "3 1"]);
}
