//! What the rule rewrites, what it leaves, and what it works beside.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use datafusion::prelude::{JoinType, SessionContext, col};
use datafusion_qdag::{QdagExt, QdagPlanner, QdagRule};

use crate::support::*;

fn edges() -> RecordBatch {
    random_edges(1, 40, 300)
}

#[tokio::test]
async fn auto_rewrites_hard_joins_over_any_source_and_leaves_ordinary_ones() {
    let (context, folder) = (session(), tempfile::tempdir().unwrap());
    add_plain(&context, "m", edges());
    add_quadtree(&context, "q", edges());
    for (name, format) in [("p", "PARQUET"), ("c", "CSV")] {
        let path = folder
            .path()
            .join(format!("{name}.{}", format.to_lowercase()));
        rows(&context, &format!("COPY m TO '{}'", path.display())).await;
        rows(
            &context,
            &format!(
                "CREATE EXTERNAL TABLE {name} STORED AS {format} LOCATION '{}'",
                path.display()
            ),
        )
        .await;
    }
    let outer = "(SELECT m.src, p.dst FROM m FULL JOIN p ON m.dst = p.src AND p.dst < 9)";
    let grouped = "(SELECT src, max(dst) dst FROM c GROUP BY src)";
    for [a, b, c] in [
        ["m", "m", "m"],
        ["p", "p", "p"],
        ["p", "q", "c"],
        [outer, "q", grouped],
    ] {
        let sql = format!(
            "SELECT a.src, b.dst FROM {a} a JOIN {b} b ON a.dst = b.src JOIN {c} c ON c.src = a.src AND c.dst = b.dst"
        );
        assert_has(
            &checked_plan(&context, "auto", &sql).await,
            &["QdagJoinExec"],
        );
    }
    let ordinary = "SELECT m.src, p.dst FROM m JOIN p ON m.dst = p.src";
    assert!(
        !checked_plan(&context, "auto", ordinary)
            .await
            .contains("Qdag")
    );
    assert_has(
        &checked_plan(&context, "always", ordinary).await,
        &["QdagJoinExec"],
    );

    // The large lookup stays a hash join above the cycle.
    let path = folder.path().join("large.parquet");
    let large = "SELECT value % 40 src, value dst FROM range(2000)";
    rows(&context, &format!("COPY ({large}) TO '{}'", path.display())).await;
    rows(
        &context,
        &format!(
            "CREATE EXTERNAL TABLE large STORED AS PARQUET LOCATION '{}'",
            path.display()
        ),
    )
    .await;
    let sql = "SELECT p.dst FROM m a JOIN m b ON a.dst = b.src JOIN m c ON c.src = a.src AND c.dst = b.dst JOIN large p ON p.src = a.src";
    assert_has(
        &checked_plan(&context, "auto", sql).await,
        &["QdagJoinExec", "HashJoinExec"],
    );

    set(&context, "qdag.explain", true);
    assert_has(
        &rows(&context, &format!("EXPLAIN {ordinary}"))
            .await
            .concat(),
        &["left to DataFusion, because it lists an acyclic join"],
    );
    assert_has(
        &rows(&context, &format!("EXPLAIN {sql}")).await.concat(),
        &["because the join is cyclic", "only its cyclic part gains"],
    );
    checked_plan(&context, "auto", sql).await;
}

#[derive(Debug)]
struct Counted {
    batch: RecordBatch,
    schema: SchemaRef,
    reads: AtomicUsize,
}

impl PartitionStream for Counted {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.reads.fetch_add(1, Relaxed);
        Box::pin(RecordBatchStreamAdapter::new(
            self.batch.schema(),
            futures::stream::iter([Ok(self.batch.clone())]),
        ))
    }
}

fn add_stream(context: &SessionContext, is_infinite: bool) -> Arc<Counted> {
    let source = Arc::new(Counted {
        batch: edges(),
        schema: edges().schema(),
        reads: AtomicUsize::new(0),
    });
    let table = StreamingTable::try_new(edges().schema(), vec![source.clone()])
        .unwrap()
        .with_infinite_table(is_infinite);
    context.register_table("e", Arc::new(table)).unwrap();
    source
}

#[tokio::test]
async fn a_self_join_reads_its_source_once_unless_it_is_volatile() {
    let context = session();
    let source = add_stream(&context, false);
    for (prefix, reads) in [
        ("", 1),
        ("WITH f AS (SELECT * FROM e WHERE src % 7 > 0)", 1),
        ("WITH f AS (SELECT * FROM e WHERE random() < 2)", 3),
    ] {
        let from = if prefix.is_empty() {
            TRIANGLES.to_owned()
        } else {
            TRIANGLES.replace(" e ", " f ")
        };
        let (_, plan) = run(&context, &format!("{prefix} SELECT count(*) {from}"))
            .await
            .unwrap();
        assert_has(&text_of(&plan), &["QdagJoinExec"]);
        assert_eq!(source.reads.swap(0, Relaxed), reads, "{prefix}");
    }
}

#[tokio::test]
async fn tables_of_one_name_are_not_confused() {
    let context = session();
    let [a, b] = [[(1, 2), (2, 3)], [(2, 7), (3, 8)]]
        .map(|edges| context.read_batch(edge_batch(edges)).unwrap());
    set(&context, "qdag.mode", "always");
    let b = b.alias("b").unwrap();
    let joined = a
        .alias("a")
        .unwrap()
        .join_on(b, JoinType::Inner, [col("a.dst").eq(col("b.src"))])
        .unwrap();
    let plan = context
        .state()
        .create_physical_plan(joined.logical_plan())
        .await
        .unwrap();
    assert_has(&text_of(&plan), &["QdagJoinExec"]);
    assert_eq!(
        sorted_lines(
            &datafusion::physical_plan::collect(plan, context.task_ctx())
                .await
                .unwrap()
        ),
        ["1 2 2 7", "2 3 3 8"]
    );
}

#[tokio::test]
async fn unbounded_inputs_are_left_alone() {
    let context = session();
    add_stream(&context, true);
    add_quadtree(&context, "q", edges());
    let plan = checked_plan(
        &context,
        "always",
        "SELECT q.src, e.dst + 1 FROM q JOIN e ON q.dst = e.src",
    )
    .await;
    assert!(
        plan.contains("HashJoinExec") && !plan.contains("Qdag"),
        "{plan}"
    );
}

#[tokio::test]
async fn an_optimized_plan_can_be_optimized_again_and_built_on() {
    let context = session();
    add_quadtree(&context, "e", edges());
    let wedges = context
        .sql("SELECT a.src x, a.dst y, b.dst z FROM e a JOIN e b ON a.dst = b.src")
        .await
        .unwrap()
        .into_optimized_plan()
        .unwrap();
    assert_eq!(context.state().optimize(&wedges).unwrap(), wedges);

    let wedges = context.execute_logical_plan(wedges).await.unwrap();
    let triangles = wedges
        .join(
            context.table("e").await.unwrap(),
            JoinType::Inner,
            &["x", "z"],
            &["src", "dst"],
            None,
        )
        .unwrap();
    assert_eq!(
        text_of(&triangles.clone().create_physical_plan().await.unwrap())
            .matches("JoinExec")
            .count(),
        1
    );
    assert_eq!(
        [triangles.count().await.unwrap().to_string()],
        *rows(&context, &format!("SELECT count(*) {TRIANGLES}")).await
    );
}

#[tokio::test]
async fn prepared_statements_see_their_parameters_and_new_rows() {
    let context = session();
    add_quadtree(&context, "e", edge_batch([(1, 2), (2, 3), (1, 3)]));
    rows(
        &context,
        &format!("PREPARE at(BIGINT) AS SELECT count(*) {TRIANGLES} WHERE a.src = $1"),
    )
    .await;
    rows(
        &context,
        &format!("PREPARE every AS SELECT count(*) {TRIANGLES}"),
    )
    .await;
    rows(&context, "INSERT INTO e VALUES (0, 1), (0, 2), (0, 3)").await;
    for (sql, count) in [
        ("EXECUTE at(1)", "1"),
        ("EXECUTE at(0)", "3"),
        ("EXECUTE every", "4"),
    ] {
        let (found, plan) = run(&context, sql).await.unwrap();
        assert_eq!(found, [count]);
        assert_has(&text_of(&plan), &["QdagJoinExec"]);
    }
}

/// Another extension's query planner.
#[derive(Debug, Default)]
struct OtherPlanner {
    knows_qdag: bool,
    calls: AtomicUsize,
}

#[async_trait]
impl QueryPlanner for OtherPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.calls.fetch_add(1, Relaxed);
        let planners = self
            .knows_qdag
            .then(|| Arc::new(QdagPlanner::new()) as Arc<dyn ExtensionPlanner + Send + Sync>);
        DefaultPhysicalPlanner::with_extension_planners(planners.into_iter().collect())
            .create_physical_plan(plan, session)
            .await
    }
}

#[tokio::test]
async fn it_works_beside_another_query_planner() {
    let sql =
        format!("SELECT a.src, b.src, c.dst {TRIANGLES} WHERE a.src % 2 = b.dst % 2 ORDER BY 1");
    let stock = SessionContext::new();
    add_plain(&stock, "e", edges());
    for knows_qdag in [false, true] {
        let planner = Arc::new(OtherPlanner {
            knows_qdag,
            ..OtherPlanner::default()
        });
        let with_planner = builder().with_query_planner(planner.clone());
        let state = if knows_qdag {
            with_planner.with_optimizer_rule(Arc::new(QdagRule::new()))
        } else {
            with_planner.with_qdag()
        };
        let context = SessionContext::from(state.build());
        add_plain(&context, "e", edges());
        let (found, plan) = run(&context, &sql).await.unwrap();
        assert_eq!(found, rows(&stock, &sql).await);
        assert!(text_of(&plan).contains("QdagJoinExec") && planner.calls.load(Relaxed) > 0);
    }
    let upgraded = SessionContext::from(
        SessionStateBuilder::new_from_existing(stock.state())
            .with_qdag()
            .with_qdag()
            .build(),
    );
    assert_has(
        &checked_plan(&upgraded, "auto", &sql).await,
        &["QdagJoinExec"],
    );
}

#[test]
fn wide_joins_are_fused_up_to_the_limit_and_right_beyond_it() {
    let check = async {
        let context = session();
        add_quadtree(
            &context,
            "e",
            edge_batch((0..10).map(|node| (node, (node + 1) % 10))),
        );
        let joins = |tables: usize| {
            (1..tables)
                .map(|at| format!("JOIN e e{at} ON e{}.dst = e{at}.src", at - 1))
                .collect::<Vec<_>>()
                .join(" ")
        };
        for (mode, tables) in [
            ("auto", 30),
            ("paper", 20),
            ("auto", 70),
            ("paper", 70),
            ("auto", 250),
            ("auto", 260),
        ] {
            set(&context, "qdag.mode", mode);
            let sql = format!(
                "SELECT e0.src FROM e e0 {} WHERE e{}.dst = e0.src",
                joins(tables),
                tables - 1
            );
            let (found, plan) = run(&context, &sql).await.unwrap();
            assert_eq!(
                found,
                (0..10).map(|node| node.to_string()).collect::<Vec<_>>()
            );
            assert_eq!(text_of(&plan).contains("HashJoinExec"), tables > 256);
        }
    };
    // DataFusion's own planning of 260 joins needs more stack than a test thread has.
    let run_check = || {
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(check)
    };
    std::thread::Builder::new()
        .stack_size(256 << 20)
        .spawn(run_check)
        .unwrap()
        .join()
        .unwrap();
}
