//! Where a pattern can stand, what its errors say, and the other statements of the same front end.

use datafusion::prelude::SessionContext;
use fastrand::Rng;
use itertools::Itertools;

use super::{script, try_script};
use crate::support::*;

async fn bank() -> SessionContext {
    let context = session();
    script(&context, "CREATE TABLE accounts(id BIGINT PRIMARY KEY, owner VARCHAR, \"isFlagged\" BOOLEAN) AS VALUES (1, 'ann', false), (2, 'bo', false), (3, 'cy', true);
CREATE TABLE payments(src INT, dst INT, sent INT, amount DOUBLE) AS VALUES (1, 2, 1, 5.5), (2, 3, 2, 1), (3, 1, 3, 2), (1, 3, 4, 9), (3, 8, 5, 1);
CREATE PROPERTY GRAPH bank NODE TABLES (accounts) RELATIONSHIP TABLES (payments AS paid
  SOURCE KEY (src) REFERENCES accounts DESTINATION KEY (dst) REFERENCES accounts PROPERTIES (sent, amount, amount * 100 AS cents))").await;
    context
}

fn matching(pattern: &str) -> String {
    format!("SELECT * FROM GRAPH_TABLE (bank MATCH {pattern})")
}

#[tokio::test]
async fn patterns_have_their_matches() {
    let context = bank().await;
    for (pattern, expected) in [
        (
            "(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.sent < y.sent AND y.sent < z.sent COLUMNS (a.owner)",
            &["ann"][..],
        ),
        (
            "p = ANY SHORTEST (a WHERE a.id = 2)->+(b WHERE NOT b.isFlagged) COLUMNS (b.id, path_length(p), vertices(p))",
            &["1 2 [2, 3, 1]", "2 3 [2, 3, 1, 2]"],
        ),
        (
            "ANY CHEAPEST (a {owner: 'ann'})-[e COST e.amount]->{1,3}(b {id: 3}) COLUMNS (sum(e.cents), avg(e.sent), listagg(e.sent, '>'), count(e))",
            &["650.0 1.5 1>2 2"],
        ),
        (
            "(a WHERE a.id = 1)-[first]->()-[e WHERE e.sent > first.sent]->{1,5}(b) COLUMNS (b.owner, e.sent)",
            &[
                "ann [2, 3, 4, 3]",
                "ann [2, 3]",
                "cy [2, 3, 4, 3, 4]",
                "cy [2, 3, 4]",
                "cy [2]",
            ],
        ),
        (
            "(a)<-[e:paid]-(b {id: 2})",
            &["3 cy true 2 1.0 100.0 2 bo false"],
        ),
        (
            "(a)-[x]-(b)-[y]-(c) WHERE x <> y AND a = c COLUMNS (a.id, x.*)",
            &[
                "1 3 2.0 200.0",
                "1 4 9.0 900.0",
                "3 3 2.0 200.0",
                "3 4 9.0 900.0",
            ],
        ),
        (
            "(a) WHERE EXISTS (SELECT 1 FROM payments b WHERE b.src = a.id AND b.dst = 8) COLUMNS (a.owner)",
            &["cy"],
        ),
        (
            "(a WHERE a.owner = 'x'') OR true --') COLUMNS (a.id AS \"x\"\"; --\")",
            &[],
        ),
    ] {
        assert_eq!(
            script(&context, &matching(pattern)).await,
            expected,
            "{pattern}"
        );
    }
    let frame = datafusion_qdag::QdagContextExt::qdag_sql(
        &context,
        &matching("(a)->(b) COLUMNS (a.id, b.id, b.*)"),
    )
    .await
    .unwrap();
    assert_eq!(
        frame
            .schema()
            .fields()
            .iter()
            .map(|field| field.name())
            .join(" "),
        "id id_1 id_2 owner isFlagged"
    );
}

#[tokio::test]
async fn a_pattern_stands_wherever_a_table_can() {
    let (context, folder) = (bank().await, tempfile::tempdir().unwrap());
    let table = "GRAPH_TABLE (bank MATCH (a)->{2}(b) WHERE a.id = 2 COLUMNS (b.id, b.owner))";
    let file = folder.path().join("out.parquet").display().to_string();
    for statements in [
        format!("CREATE VIEW v AS SELECT owner FROM {table} AS m;\nSELECT * FROM v"),
        format!("WITH accounts AS (SELECT 1), m AS (FROM {table}) SELECT owner FROM m"),
        format!("SELECT owner FROM accounts WHERE id IN (SELECT id FROM {table})"),
        format!("SELECT m.who FROM payments p JOIN {table} m(id, who) ON p.dst = m.id"),
        format!(
            "PREPARE q(BIGINT) AS SELECT owner FROM {};\nEXECUTE q(2)",
            table.replace("= 2", "= $1")
        ),
        format!(
            "COPY (SELECT owner FROM {table}) TO '{file}';\nCREATE EXTERNAL TABLE copied STORED AS PARQUET LOCATION '{file}';\nFROM copied"
        ),
        matching(&format!(
            "(x) WHERE x.id IN (SELECT id FROM {table}) COLUMNS (x.owner)"
        )),
    ] {
        assert_eq!(script(&context, &statements).await, ["ann"], "{statements}");
    }
    let plan = script(
        &context,
        &format!(
            "EXPLAIN {}",
            matching("ANY SHORTEST (a)->*(b WHERE b.id = 1) COLUMNS (a.id)")
        ),
    )
    .await;
    assert_has(&plan.concat(), &["QdagRecursionExec", "searches the graph"]);
    // It is a view.
    assert_eq!(
        script(
            &context,
            &format!("DELETE FROM accounts WHERE id = 3;\nFROM {table}")
        )
        .await,
        [""; 0]
    );
}

#[tokio::test]
async fn errors_say_what_is_wrong_and_where() {
    let context = bank().await;
    let edges = |ends: &str| {
        format!(
            "CREATE PROPERTY GRAPH h VERTEX TABLES (accounts) EDGE TABLES (payments {ends} DESTINATION KEY (dst) REFERENCES accounts)"
        )
    };
    for (sql, message) in [
        (
            "FROM GRAPH_TABLE (\n  banc MATCH (a))".to_owned(),
            "no property graph 'banc' (the nearest: 'bank') at Line: 2, Column: 3",
        ),
        (
            matching("(a:acounts)"),
            "no vertex label 'acounts' (the nearest: 'accounts') at Line: 1, Column: 42",
        ),
        (
            matching("(a) COLUMNS (a.ownr)"),
            "no property 'ownr' (the nearest: 'owner', ",
        ),
        (matching("(a) COLUMNS (b.id)"), "no variable 'b'"),
        (
            matching("(a) COLUMNS (owner)"),
            "write its variable before it",
        ),
        (
            matching("(a)->*(b)"),
            "needs a search such as ANY SHORTEST, or TRAIL or ACYCLIC at Line: 1, Column: 44",
        ),
        (
            matching("(a)-[a]->(b)"),
            "cannot be both a vertex and an edge",
        ),
        (matching("(a)-[e]->{2}(b)-[e]->(c)"), "cannot occur outside"),
        (
            matching("(a)-[e WHERE e.sent > b.id]->{1,2}(b)"),
            "not known here",
        ),
        (matching("(a)->{3,2}(b)"), "below its lower one"),
        (matching("(a)-[e->(b)"), "expected ], found ->"),
        (
            matching("ANY CHEAPEST (a)-[e COST e.sent - 2]->+(b)"),
            "is -1, but it must be 0 or more",
        ),
        (
            matching("ANY CHEAPEST (a)-[e COST nullif(e.sent, 2)]->+(b)"),
            "COST of an element on a path is NULL",
        ),
        (
            matching(&"(a)->".repeat(70)),
            "limit of 128 vertices and edges",
        ),
        (matching(&"(".repeat(5000)), "limit of 16 levels"),
        (
            matching(&format!("(a WHERE a.id{} > 0)", " + 1".repeat(5000))),
            "limit of 128 levels",
        ),
        (
            "DROP PROPERTY GRAPH none".to_owned(),
            "no property graph 'none'",
        ),
        (
            "CREATE PROPERTY GRAPH bank VERTEX TABLES (accounts)".to_owned(),
            "already exists",
        ),
        (
            "CREATE PROPERTY GRAPH h VERTEX TABLES (payments)".to_owned(),
            "'payments' needs a KEY",
        ),
        (
            "CREATE PROPERTY GRAPH h VERTEX TABLES (acounts)".to_owned(),
            "no table 'acounts' (the nearest: 'accounts'",
        ),
        (
            edges("SOURCE KEY (source) REFERENCES accounts"),
            "no column 'source'",
        ),
        (
            edges("SOURCE KEY (src, sent) REFERENCES accounts"),
            "a key of 2 columns references 1",
        ),
    ] {
        assert_has(
            &try_script(&context, &sql)
                .await
                .expect_err(&sql)
                .to_string(),
            &[message],
        );
    }
}

#[tokio::test]
async fn graphs_are_listed_replaced_and_dropped() {
    let context = bank().await;
    assert_eq!(
        script(&context, "FROM qdag_graphs()").await,
        [
            "bank edge paid payments  (src) REFERENCES accounts (id) (dst) REFERENCES accounts (id) paid sent, amount, cents",
            "bank vertex accounts accounts id NULL NULL accounts id, owner, isFlagged",
        ]
    );
    let changes = "CREATE OR REPLACE PROPERTY GRAPH bank VERTEX TABLES (accounts PROPERTIES ARE ALL COLUMNS EXCEPT (id));
CREATE PROPERTY GRAPH IF NOT EXISTS bank VERTEX TABLES (accounts NO PROPERTIES);
SELECT properties FROM qdag_graphs()";
    assert_eq!(script(&context, changes).await, ["owner, isFlagged"]);
    assert!(
        script(
            &context,
            "DROP PROPERTY GRAPH bank;\nDROP PROPERTY GRAPH IF EXISTS bank;\nFROM qdag_graphs()"
        )
        .await
        .is_empty()
    );
}

#[tokio::test]
async fn the_new_words_are_still_names() {
    let statements = "CREATE TABLE graph_table(graph INT, \"match\" INT, vertex INT, property INT) AS VALUES (1, 2, 3, 4);
CREATE VIEW property AS SELECT graph, \"match\" AS match, vertex stored, 'GRAPH_TABLE (g MATCH (a))' AS quadtree FROM graph_table;
CREATE TABLE graph AS SELECT stored AS quadtree, graph_table.match FROM property graph_table(graph, match, stored, quadtree);
SELECT * FROM graph";
    assert_eq!(script(&session(), statements).await, ["3 2"]);
}

#[tokio::test]
async fn an_answer_is_kept_as_a_quadtree() {
    let context = bank().await;
    script(&context, "CREATE TABLE t STORED AS QUADTREE AS SELECT src, dst FROM payments;\nCREATE TABLE IF NOT EXISTS t STORED AS QUADTREE AS SELECT 1 x").await;
    for (failing, message) in [
        (
            "CREATE OR REPLACE TABLE t STORED AS QUADTREE AS SELECT 1 / (src - 1) x FROM t",
            "Divide by zero",
        ),
        (
            "CREATE TABLE t STORED AS QUADTREE AS SELECT 1 x",
            "already exists",
        ),
    ] {
        assert_has(
            &try_script(&context, failing).await.unwrap_err().to_string(),
            &[message],
        );
    }
    let listed = "SELECT table_name, row_count, key_columns FROM qdag_tables()";
    assert_eq!(
        script(&context, &format!("INSERT INTO t VALUES (7, 7);\n{listed}")).await,
        ["t 6 src, dst"]
    );
    assert_eq!(script(&context, &format!("CREATE OR REPLACE TABLE t(a BIGINT) STORED AS QUADTREE AS SELECT DISTINCT src FROM t;\n{listed}")).await, ["t 4 a"]);
}

#[tokio::test]
async fn an_as_of_join_takes_the_nearest_row() {
    let (context, mut rng) = (session(), Rng::with_seed(3));
    let mut table = || {
        (0..40)
            .map(|_| [4, 12].map(|values| Some(rng.i64(0..values)).filter(|_| rng.u8(..9) > 0)))
            .collect_vec()
    };
    let (left, right) = (table(), table());
    let text = |value: Option<i64>| value.map_or("NULL".to_owned(), |value| value.to_string());
    for (name, time, rows) in [("l", "INT", &left), ("r", "BIGINT", &right)] {
        let rows = rows
            .iter()
            .map(|[key, time]| format!("({}, {})", text(*key), text(*time)))
            .join(", ");
        script(
            &context,
            &format!("CREATE TABLE {name}(k BIGINT, t {time}) AS VALUES {rows}"),
        )
        .await;
    }
    type Test = fn(&i64, &i64) -> bool;
    let conditions: [(&str, Test); 4] = [
        ("z.t >= a.t", i64::ge),
        ("a.t < z.t", i64::gt),
        ("z.t <= a.t", i64::le),
        ("z.t < a.t", i64::lt),
    ];
    for ((condition, holds), constraint) in
        conditions
            .into_iter()
            .cartesian_product(["ON a.k = z.k", "USING (k)", ""])
    {
        let nearest = |&[key, time]: &[Option<i64>; 2]| {
            let times = right
                .iter()
                .filter(|own| constraint.is_empty() || (key.is_some() && own[0] == key))
                .filter_map(|own| own[1]);
            let nearest = time.and_then(|time| {
                times
                    .filter(|own| holds(&time, own))
                    .min_by_key(|own| (own - time).abs())
            });
            [key, time, nearest].map(text).join(" ")
        };
        let columns = if constraint.starts_with("USING") {
            "*"
        } else {
            "z.*, a.t AS nearest"
        };
        let sql = format!(
            "SELECT {columns} FROM l z ASOF JOIN r a MATCH_CONDITION ({condition}) {constraint}"
        );
        assert_eq!(
            script(&context, &sql).await,
            left.iter().map(nearest).sorted().collect_vec(),
            "{sql}"
        );
    }
    for (rest, message) in [
        ("(l.t = r.t)", "must compare"),
        ("(l.t > r.t) ON l.k < r.k", "only equalities"),
    ] {
        let error = try_script(
            &context,
            &format!("FROM l ASOF JOIN r MATCH_CONDITION {rest}"),
        )
        .await
        .unwrap_err();
        assert_has(&error.to_string(), &[message]);
    }
}

#[tokio::test]
async fn an_as_of_join_of_tiny_tables_is_sorted() {
    let context = session();
    script(
        &context,
        "CREATE TABLE t(k INT, q INT) AS VALUES (0, 1), (0, 2)",
    )
    .await;
    for (partitions, constraint) in
        [1, 3]
            .into_iter()
            .cartesian_product(["", "ON a.k = b.k", "USING (k) WHERE a.k = 0"])
    {
        set(
            &context,
            "datafusion.execution.target_partitions",
            partitions,
        );
        let sql = format!(
            "SELECT a.q, b.q FROM t a ASOF JOIN t b MATCH_CONDITION (a.q > b.q) {constraint}"
        );
        assert_eq!(script(&context, &sql).await, ["1 NULL", "2 1"]);
    }
}

#[tokio::test]
async fn properties_of_unlike_types_keep_their_values() {
    let context = session();
    script(&context, "CREATE TABLE p(id INT, x DECIMAL(5, 2)) AS VALUES (1, 1.5);
CREATE TABLE c(id VARCHAR, x DOUBLE) AS VALUES ('007', 1e-20);
CREATE TABLE l(p INT, c VARCHAR) AS VALUES (1, '007');
CREATE PROPERTY GRAPH bank VERTEX TABLES (p, c) EDGE TABLES (l SOURCE KEY (p) REFERENCES p (id) DESTINATION KEY (c) REFERENCES c (id))").await;
    assert_eq!(
        script(&context, &matching("(a) WHERE a.x > 0 COLUMNS (*)")).await,
        ["007 1e-20", "1 1.5"]
    );
    assert_eq!(
        script(
            &context,
            &matching("(a)->(b) COLUMNS (a.id + 1, a.x, b.id)")
        )
        .await,
        ["2 1.50 007"]
    );
}

#[tokio::test]
async fn a_search_keeps_one_path_to_each_vertex() {
    let context = session();
    script(&context, "CREATE TABLE v AS SELECT value id, 0 part FROM range(60);
CREATE TABLE e AS SELECT a.value s, (a.value * 7 + b.value * 14) % 60 d, (b.value + 1)::DECIMAL(9, 2) m FROM range(60) a, range(4) b").await;
    for (key, search) in ["id", "id, part"].into_iter().cartesian_product([
        "ANY SHORTEST (a {id: 1})-[x]",
        "ANY CHEAPEST (a {id: 1})-[x COST x.m]",
    ]) {
        let ends = "SOURCE KEY (s) REFERENCES v (id) DESTINATION KEY (d) REFERENCES v (id)";
        script(&context, &format!("CREATE OR REPLACE PROPERTY GRAPH bank VERTEX TABLES (v KEY ({key})) EDGE TABLES (e {ends})")).await;
        let sql = matching(&format!(
            "p = {search}->+(b) COLUMNS (b.id, sum(x.m), max(x.m), vertices(p))"
        ));
        let frame = datafusion_qdag::QdagContextExt::qdag_sql(&context, &sql)
            .await
            .unwrap();
        let plan = frame.create_physical_plan().await.unwrap();
        let found = datafusion::physical_plan::collect(plan.clone(), context.task_ctx())
            .await
            .unwrap();
        assert!(
            cells(&found).len() == 30 && metric(&plan, "row_steps") < 5000,
            "{sql}"
        );
    }
}
