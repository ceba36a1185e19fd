//! Searches between two given vertices.

use datafusion_qdag::QdagContextExt;
use fastrand::Rng;

use crate::support::*;

#[tokio::test]
async fn a_way_between_two_vertices_is_as_short_as_in_a_search_of_all() {
    let mut rng = Rng::with_seed(1);
    for (seed, (vertices, edges)) in (0..).zip([(20, 30), (20, 30), (300, 600), (40_000, 100_000)])
    {
        let context = session();
        match seed % 2 {
            0 => add_plain(&context, "e", random_edges(seed, vertices, edges)),
            _ => drop(add_quadtree(
                &context,
                "e",
                random_edges(seed, vertices, edges),
            )),
        }
        // Some vertices are missing, so that some ways are barred.
        rows(&context, &format!("CREATE TABLE v AS SELECT value id, 'v' || value label FROM range({vertices}) WHERE value % 11 <> 3")).await;
        let graph = "CREATE PROPERTY GRAPH g VERTEX TABLES (v KEY (id)) EDGE TABLES (e SOURCE KEY (src) REFERENCES v DESTINATION KEY (dst) REFERENCES v)";
        context.qdag_sql(graph).await.unwrap();
        for _ in 0..12 {
            let (from, to) = (rng.i64(0..vertices), rng.i64(0..vertices));
            let edge = rng.choice(["->+", "->*", "<-{1,5}", "-+"]).unwrap();
            let columns = rng
                .choice([
                    "",
                    ", cardinality(vertices(p)), vertices(p)[1], vertices(p)[-1]",
                ])
                .unwrap();
            let answer = async |goal: &str| {
                let sql = format!(
                    "SELECT * FROM GRAPH_TABLE (g MATCH p = ANY SHORTEST (a WHERE a.id = {from}){edge}(b WHERE {goal}) COLUMNS (b.id, path_length(p){columns}))"
                );
                let plan = context
                    .qdag_sql(&sql)
                    .await
                    .unwrap()
                    .create_physical_plan()
                    .await
                    .unwrap();
                let found = datafusion::physical_plan::collect(plan.clone(), context.task_ctx())
                    .await
                    .unwrap();
                (sorted_lines(&found), text_of(&plan))
            };
            let mut expected = answer("true").await.0;
            expected.retain(|row| row.starts_with(&format!("{to} ")));
            let (found, plan) = answer(
                &rng.choice([format!("b.id = {to}"), format!("b.label = 'v{to}'")])
                    .unwrap(),
            )
            .await;
            assert_eq!(found, expected, "{from} {edge} {to}");
            assert_has(&plan, &["meets in the middle"]);
        }
    }
}

#[tokio::test]
async fn two_ends_decode_a_small_part_of_a_large_graph() {
    const VERTICES: i64 = 1 << 19;
    let context = session();
    // A binary tree, with the goal under one leaf. A search from the root alone reads all of it.
    let down = (2..VERTICES / 2).map(|vertex| (vertex / 2, vertex));
    add_quadtree(
        &context,
        "e",
        edge_batch(down.chain([(VERTICES / 2 - 7, 0)])),
    );
    let sql = "WITH RECURSIVE r AS (SELECT 1 id, 0 hops UNION ALL SELECT dst, hops + 1 FROM r JOIN e ON src = id) SELECT min(hops) FROM r WHERE id = 0";
    let (found, plan) = run(&context, sql).await.unwrap();
    assert_eq!(found, ["18"]);
    assert!(
        metric(&plan, "tuples_decoded") < VERTICES as usize / 20,
        "{}",
        metric(&plan, "tuples_decoded")
    );
}
