//! Plans graph statements. Each byte of the input from 128 on stands for one of their words.

#![no_main]

#[expect(dead_code)]
mod harness;

use std::sync::Once;

use datafusion_qdag::QdagContextExt;
use harness::HARNESS;

const SETUP: [&str; 4] = [
    "CREATE TABLE v(id INT, x DOUBLE)",
    "CREATE TABLE u(id VARCHAR, n INT)",
    "CREATE TABLE e(s INT, d INT, w BIGINT)",
    "CREATE PROPERTY GRAPH g VERTEX TABLES (v KEY (id), u KEY (id, n)) EDGE TABLES (
        e SOURCE KEY (s) REFERENCES v DESTINATION KEY (d) REFERENCES v,
        e f KEY (w) SOURCE KEY (s) REFERENCES v DESTINATION KEY (d) REFERENCES u (n))",
];
const STARTS: [&str; 3] = [
    "SELECT * FROM GRAPH_TABLE (g MATCH ",
    "CREATE OR REPLACE PROPERTY GRAPH h VERTEX TABLES (",
    "",
];
const WORDS: &str = "(a) (b) () (c:u) -> <- - -[y]-> -[z:f]- -[y ]-> ( ) , * + {2} {1,3} {0,} p= ANY ALL SHORTEST CHEAPEST \
    TRAIL ACYCLIC WHERE COST COLUMNS( IS AS a.id b.x y.w a.* sum(y.w) count(DISTINCT path_length(p) vertices(p) a=b AND =1 \
    v u e KEY(id) EDGE TABLES( SOURCE DESTINATION KEY(s) REFERENCES LABEL DEFAULT PROPERTIES NO EXCEPT GRAPH_TABLE(g MATCH \
    EXISTS(SELECT FROM ASOF JOIN MATCH_CONDITION(v.id>e.s)";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static READY: Once = Once::new();
    let plan = |sql: &str| HARNESS.runtime.block_on(HARNESS.context.qdag_sql(sql));
    READY.call_once(|| SETUP.iter().for_each(|sql| drop(plan(sql).unwrap())));
    let [choice, bytes @ ..] = input else { return };
    let words: Vec<&str> = WORDS.split_whitespace().collect();
    let mut sql = STARTS[usize::from(*choice) % STARTS.len()].to_owned();
    for &byte in bytes {
        match byte.checked_sub(128) {
            Some(word) => sql.extend([words[usize::from(word) % words.len()], " "]),
            None => sql.push(byte.into()),
        }
    }
    // The statement may not write a file, nor drop the graph.
    let is_query = sql.starts_with("SELECT") || sql.starts_with("CREATE OR REPLACE PROPERTY");
    let sql = if is_query {
        sql + ")"
    } else {
        format!("SELECT * FROM {sql}")
    };
    if let Err(error) = plan(&sql) {
        let message = error.to_string();
        assert!(!message.contains("Internal error"), "{sql}: {message}");
    }
});
