//! DataFusion's contracts that are easy to break.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, DictionaryArray, Int32Array, RecordBatch, StringArray, StringViewArray,
};
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use datafusion_qdag::{Formula, QdagExt, QdagJoinExec};
use futures::TryStreamExt;

use crate::support::*;

const CLOSED: &str = "JOIN e b ON a.dst = b.src JOIN e c ON c.src = a.src AND c.dst = b.dst";

async fn with_one_triangle(context: SessionContext) -> SessionContext {
    rows(
        &context,
        "CREATE TABLE e (src INT, dst INT) AS VALUES (1, 2), (2, 3), (1, 3), (3, 4)",
    )
    .await;
    context
}

#[tokio::test]
async fn a_prepared_statement_is_fused_only_once_its_types_are_coerced() {
    let context = with_one_triangle(session()).await;
    let mixed = |value| {
        format!(
            "(SELECT src, dst, CASE WHEN src > 1 THEN src ELSE {value} END w FROM e) a {CLOSED}"
        )
    };
    for (sql, expected) in [
        (
            format!(
                "SELECT count(*) FROM (SELECT CASE WHEN src > 0 THEN src ELSE 0.5 END src, dst FROM e) a {CLOSED}"
            ),
            "1",
        ),
        (
            format!(
                "SELECT a.w, count(*) FROM {} GROUP BY 1",
                mixed("5000000000")
            ),
            "5000000000 1",
        ),
        (format!("SELECT a.w FROM {}", mixed("0.5")), "0.5"),
    ] {
        rows(&context, &format!("PREPARE p AS {sql}")).await;
        assert_eq!(rows(&context, "EXECUTE p").await, [expected], "{sql}");
        rows(&context, "DEALLOCATE p").await;
    }
}

#[tokio::test]
async fn a_session_state_that_was_never_started_still_fuses() {
    let (context, state) = (session(), builder().with_qdag().build());
    add_quadtree(&context, "e", random_edges(1, 40, 300));
    let plan = context
        .state()
        .create_logical_plan(&format!("SELECT count(*) {TRIANGLES}"))
        .await
        .unwrap();
    assert_has(
        &text_of(&state.create_physical_plan(&plan).await.unwrap()),
        &["QdagJoinExec"],
    );
}

#[tokio::test]
async fn a_predicate_that_loses_its_columns_stays_above_the_operator() {
    let context = with_one_triangle(limited(100 << 20)).await;
    set(&context, "datafusion.optimizer.prefer_hash_join", false);
    let sql = format!(
        "SELECT count(x + y) FROM (SELECT a.src x, c.dst y, 0 AS flag FROM e a {CLOSED})
         WHERE CASE WHEN flag = 1 THEN x + y ELSE (SELECT max(src) FROM e) END > 100"
    );
    assert_eq!(rows(&context, &sql).await, ["0"]);

    // Under the negation, the predicate would let rows through.
    let context = session();
    for name in ["e", "f"] {
        add_quadtree(&context, name, random_edges(1, 100, 2000));
    }
    set(&context, "qdag.mode", "always");
    let sql = "SELECT count(x + y) FROM (SELECT a.src x, b.dst y, 0 AS flag FROM (SELECT * FROM e WHERE NOT EXISTS
        (SELECT 1 FROM f WHERE f.src = e.src AND f.dst = e.dst)) a JOIN e b ON a.dst = b.src)
        WHERE CASE WHEN flag = 1 THEN x + y ELSE random() END < 0.5";
    let (found, plan) = run(&context, sql).await.unwrap();
    assert!(
        found == ["0"] && text_of(&plan).contains("QdagJoinExec"),
        "{found:?}"
    );
}

#[tokio::test]
async fn each_buffer_of_an_input_is_charged_once() {
    let edges = random_edges(2, 5000, 20_000);
    let names = (0..edges.num_rows()).map(|row| format!("{row:0200}"));
    let keys = Int32Array::from_iter_values(0..edges.num_rows() as i32);
    let dictionary =
        DictionaryArray::new(keys, Arc::new(StringArray::from_iter_values(names.clone())));
    for notes in [
        Arc::new(dictionary) as ArrayRef,
        Arc::new(StringViewArray::from_iter_values(names)),
    ] {
        // The text is 4 MB, and all forty batches share it.
        let batch = RecordBatch::try_from_iter([
            ("src", edges.column(0).clone()),
            ("dst", edges.column(1).clone()),
            ("note", notes),
        ]);
        let batch = batch.unwrap();
        let slices = (0..40).map(|slice| batch.slice(slice * 490, 490)).collect();
        let context = limited_without_disk(12 << 20);
        context
            .register_table(
                "e",
                Arc::new(MemTable::try_new(batch.schema(), vec![slices]).unwrap()),
            )
            .unwrap();
        let sql = format!("SELECT a.note FROM e a {CLOSED}");
        let plan = context
            .sql(&sql)
            .await
            .unwrap()
            .create_physical_plan()
            .await
            .unwrap();
        let mut nodes = std::iter::successors(Some(&plan), |node| node.children().pop());
        let operator = nodes
            .find(|node| node.is::<datafusion_qdag::QdagJoinExec>())
            .unwrap();
        let mut stream = operator.execute(0, context.task_ctx()).unwrap();
        assert!(stream.try_next().await.unwrap().is_some());
        let reserved = context.runtime_env().memory_pool.reserved();
        assert!((3_900_000..9_000_000).contains(&reserved), "{reserved}");
    }
}

#[tokio::test]
async fn a_second_run_does_not_get_the_leftovers_of_the_first() {
    let context = session();
    set(&context, "datafusion.execution.batch_size", 10);
    let table = add_quadtree(&context, "e", random_edges(3, 200, 4000));
    let edge = |from, to| Formula::table(&table, &[from, to]).unwrap();
    let operator =
        QdagJoinExec::try_new(&edge("a", "b").and(edge("b", "c")).and(edge("a", "c")), 3).unwrap();
    let expected = rows(&context, &format!("SELECT a.src, a.dst, b.dst {TRIANGLES}")).await;
    for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2]] {
        // One partition starts, and is dropped after a batch.
        assert!(
            operator
                .execute(0, context.task_ctx())
                .unwrap()
                .try_next()
                .await
                .unwrap()
                .is_some()
        );
        let streams =
            order.map(|partition| operator.execute(partition, context.task_ctx()).unwrap());
        let batches: Vec<_> = futures::stream::select_all(streams)
            .try_collect()
            .await
            .unwrap();
        assert!(sorted_lines(&batches) == expected, "{order:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nested_loop_join_may_run_the_operator_again() {
    let (free, tight) = (session(), limited(2 << 20));
    let sql = "SELECT count(*), sum(p.x) FROM (SELECT DISTINCT a.src x, a.dst y, b.dst z FROM e a JOIN e b ON a.dst = b.src) p
        JOIN m ON p.x + p.y + p.z > m.dst + floor(random())";
    for context in [&free, &tight] {
        add_quadtree(context, "e", random_edges(4, 300, 9000));
        add_plain(context, "m", edge_batch([(0, -1)]));
        set(context, "qdag.mode", "always");
        set(context, "datafusion.optimizer.join_reordering", false);
    }
    let (found, plan) = run(&tight, sql).await.unwrap();
    assert_eq!(found, rows(&free, sql).await);
    assert_has(&text_of(&plan), &["NestedLoopJoinExec", "QdagJoinExec"]);
    fn spills(plan: &Arc<dyn ExecutionPlan>) -> usize {
        plan.metrics()
            .and_then(|metrics| metrics.spill_count())
            .unwrap_or(0)
            + plan.children().into_iter().map(spills).sum::<usize>()
    }
    assert!(spills(&plan) > 0);
}

#[test]
fn turning_it_on_twice_adds_nothing() {
    let once = builder().with_qdag().build();
    for twice in [
        builder().with_qdag().with_qdag().build(),
        SessionStateBuilder::new_from_existing(once.clone())
            .with_qdag()
            .build(),
    ] {
        assert_eq!(twice.optimizers().len(), once.optimizers().len());
        assert_eq!(
            twice.physical_optimizers().len(),
            once.physical_optimizers().len()
        );
    }
}

#[tokio::test]
async fn types_and_null_rules_that_datafusion_settles_late_are_its_own() {
    let context = with_one_triangle(session()).await;
    rows(&context, "CREATE TABLE w (src BIGINT, dst BIGINT) AS VALUES (2, 3), (NULL, 3), (3, NULL), (5000000000, 1)")
        .await;
    let tags = "SELECT arrow_cast(value::VARCHAR, 'Dictionary(Int8, Utf8)') tag, value % 3 + 1 id FROM range(100)";
    rows(&context, &format!("CREATE TABLE tags AS {tags}")).await;
    let both = "(SELECT src, dst FROM e UNION ALL SELECT src, dst FROM w)";
    for sql in [
        // The nodes above a union keep the types that it had before coercion.
        format!(
            "SELECT a.src, b.dst FROM (SELECT src, dst FROM {both}) a JOIN {both} b ON a.dst = b.src"
        ),
        // A later pass gives the whole chain one rule for NULL.
        "SELECT count(*) FROM (SELECT a.src x, b.src y FROM w a JOIN w b ON a.dst = b.src) p
        JOIN w c ON (c.src IS NOT DISTINCT FROM p.x)"
            .to_owned(),
        // The operator's batches must fit a dictionary with keys of eight bits.
        "SELECT p.tag, count(*) FROM (SELECT a.tag FROM tags a JOIN tags b ON a.id = b.id) p
        FULL JOIN tags c ON c.tag = p.tag GROUP BY 1"
            .to_owned(),
    ] {
        assert_has(
            &checked_plan(&context, "always", &sql).await,
            &["QdagJoinExec"],
        );
    }
}

#[tokio::test]
async fn a_filter_above_the_operator_tells_columns_of_one_name_apart() {
    let context = with_one_triangle(session()).await;
    let sql = "SELECT a.src FROM e a LEFT JOIN e b ON b.src = a.dst WHERE coalesce(b.dst, a.dst) IS DISTINCT FROM a.dst";
    assert_has(
        &checked_plan(&context, "always", sql).await,
        &["QdagJoinExec"],
    );
}

#[tokio::test]
async fn an_input_is_simplified_as_far_as_in_datafusion() {
    let context = with_one_triangle(session()).await;
    let sql = "SELECT count(*) FROM e WHERE src IN (SELECT x FROM (SELECT src x FROM e WHERE src IN (1, 2, 3, 4)
        UNION ALL SELECT dst FROM e) WHERE x NOT IN (3, 7, 8, NULL))";
    checked_plan(&context, "always", sql).await;
}
