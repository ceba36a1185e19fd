//! Graph patterns, timed against other ways to count them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::Result;
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QuadtreeTable;
use futures::TryStreamExt;

use crate::adjacency::Adjacency;
use crate::graphs::{Edges, batches};
use crate::{median, query, session, time};

/// Each pattern's edges between named nodes, and any further condition.
const PATTERNS: &[(&str, &str, &str)] = &[
    ("triangle", "ab bc ac", ""),
    ("cycle4", "ab bc cd ad", ""),
    ("clique4", "ab bc ac cd bd ad", ""),
    ("diamond", "ab bc ac cd bd", ""),
    ("lollipop", "ab bc ac cd", ""),
    (
        "open wedge",
        "ab bc",
        "NOT EXISTS (SELECT 1 FROM TABLE n WHERE n.src = ab.src AND n.dst = bc.dst)",
    ),
    ("fixed vertex", "ab bc ac", "ab.src = (FIRST)"),
];

/// The count of a pattern in `table`.
fn sql((_, edges, condition): (&str, &str, &str), table: &str, first: &str) -> String {
    let ends: Vec<(char, String)> = edges
        .split(' ')
        .flat_map(|edge| {
            edge.chars()
                .zip(["src", "dst"].map(|end| format!("{edge}.{end}")))
        })
        .collect();
    let equalities = ends.iter().filter_map(|(node, column)| {
        ends.iter()
            .find(|(other, _)| other == node)
            .filter(|(_, first)| first != column)
            .map(|(_, first)| format!("{column} = {first}"))
    });
    let conditions: Vec<String> = equalities
        .chain(
            (!condition.is_empty())
                .then(|| condition.replace("TABLE", table).replace("FIRST", first)),
        )
        .collect();
    let tables: Vec<String> = edges
        .split(' ')
        .map(|edge| format!("{table} {edge}"))
        .collect();
    format!(
        "SELECT count(*) FROM {} WHERE {}",
        tables.join(", "),
        conditions.join(" AND ")
    )
}

async fn count(context: &SessionContext, sql: &str) -> Result<(f64, i64)> {
    time(async || {
        Ok(query(context, sql).await?[0]
            .column(0)
            .as_primitive::<Int64Type>()
            .value(0))
    })
    .await
}

/// A session with the graph as the quadtree table `e` and as the memory table `m`.
fn with_graph(edges: &Edges) -> Result<SessionContext> {
    let (context, batches) = (session()?, batches(edges)?);
    let Some(schema) = batches.first().map(|batch| batch.schema()) else {
        return datafusion::common::plan_err!("the graph has no edges");
    };
    let partitions = batches
        .chunks(
            batches
                .len()
                .div_ceil(context.copied_config().target_partitions()),
        )
        .map(<[_]>::to_vec);
    context.register_table(
        "m",
        Arc::new(MemTable::try_new(
            Arc::clone(&schema),
            partitions.collect(),
        )?),
    )?;
    context.register_table("e", Arc::new(QuadtreeTable::from_batches(schema, batches)?))?;
    Ok(context)
}

pub async fn beside_stock(graphs: Vec<(String, Edges)>) -> Result<()> {
    const CAP: Duration = Duration::from_secs(10);
    println!(
        "{:30}{:>12}{:>12}{:>12}{:>12}",
        "ms", "stock", "on memory", "on quadtree", "stock/quad"
    );
    for (graph, edges) in graphs {
        let (context, first) = (with_graph(&edges)?, edges[0].0.to_string());
        for &pattern in PATTERNS {
            let ((quadtree, answer), (plain, same)) = (
                count(&context, &sql(pattern, "e", &first)).await?,
                count(&context, &sql(pattern, "m", &first)).await?,
            );
            query(&context, "SET qdag.mode = 'off'").await?;
            let stock = tokio::time::timeout(CAP, count(&context, &sql(pattern, "m", &first)))
                .await
                .ok()
                .and_then(Result::ok);
            query(&context, "SET qdag.mode = 'auto'").await?;
            assert!(
                answer == same && stock.is_none_or(|(_, expected)| answer == expected),
                "the answers differ"
            );
            let (seconds, mark) = stock.map_or(
                (CAP.as_secs_f64(), " (stock ran out of time or memory)"),
                |(seconds, _)| (seconds, ""),
            );
            let name = format!("{}/{graph}", pattern.0);
            println!(
                "{name:30}{:12.1}{:12.1}{:12.1}{:12.1}{mark}",
                seconds * 1e3,
                plain * 1e3,
                quadtree * 1e3,
                seconds / quadtree
            );
        }
    }
    Ok(())
}

/// The seconds of each query, with its partitions and vector level, in each of several rounds.
/// They take turns, because a shared machine's speed drifts.
async fn in_turns(
    context: &SessionContext,
    variants: &[(&String, usize, &str)],
) -> Result<Vec<Vec<f64>>> {
    let (mut rounds, mut answers, start) = (Vec::new(), Vec::new(), Instant::now());
    while rounds.len() < 3 || (rounds.len() < 15 && start.elapsed() < Duration::from_secs(8)) {
        let mut round = Vec::new();
        for (sql, partitions, simd) in variants {
            query(
                context,
                &format!("SET datafusion.execution.target_partitions = {partitions}"),
            )
            .await?;
            query(context, &format!("SET qdag.simd = '{simd}'")).await?;
            let start = Instant::now();
            answers.push(query(context, sql).await?);
            round.push(start.elapsed().as_secs_f64());
        }
        rounds.push(round);
    }
    assert!(
        answers.iter().all(|answer| *answer == answers[0]),
        "the answers differ"
    );
    Ok(rounds)
}

pub async fn kernels(graphs: Vec<(String, Edges)>) -> Result<()> {
    for (graph, edges) in graphs {
        let (context, tuples) = (with_graph(&edges)?, edges.len() as f64);
        let source = batches(&edges)?;
        let (building, table) =
            time(async || QuadtreeTable::from_batches(source[0].schema(), source.clone())).await?;
        let (scanning, ()) = time(async || {
            context
                .table("e")
                .await?
                .execute_stream()
                .await?
                .try_for_each(async |_| Ok(()))
                .await
        })
        .await?;
        let bits = table.memory_bytes() as f64 * 8.0 / tuples;
        println!(
            "\n{graph}: {tuples} edges, {bits:.1} bits each; build {:.0} and scan {:.0} million a second",
            tuples / building / 1e6,
            tuples / scanning / 1e6
        );

        let (adjacency, (ours, answer)) = (
            Adjacency::new(&edges),
            count(&context, &sql(PATTERNS[0], "e", "")).await?,
        );
        let (merging, marking) = (
            time(async || Ok(adjacency.by_merging())).await?,
            time(async || Ok(adjacency.by_marking())).await?,
        );
        assert_eq!([merging.1, marking.1], [answer as u64; 2]);
        println!(
            "triangles: {:.1} ms; {:.2} times the merging counter's time, {:.2} times the marking counter's",
            ours * 1e3,
            ours / merging.0,
            ours / marking.0
        );

        // Multiplying by an odd number permutes the 64-bit integers.
        let ids = [
            ("hashed", "ID * 7046029254386353131"),
            ("named", "'node/' || (ID * 2654435761 % 4294967296)"),
        ];
        for (name, id) in ids {
            let frame = context
                .sql(&format!(
                    "SELECT {} AS src, {} AS dst FROM m",
                    id.replace("ID", "src"),
                    id.replace("ID", "dst")
                ))
                .await?;
            context.register_table(name, Arc::new(QuadtreeTable::from_dataframe(frame).await?))?;
        }
        println!(
            "{:16}{:>10}   time against that:{:>8}{:>8}{:>10}{:>8}{:>8}",
            "", "ms", "1 core", "AVX2", "portable", "hashed", "text"
        );
        for &pattern in PATTERNS {
            let first = edges[0].0.to_string();
            let dense = sql(pattern, "e", &first);
            let [hashed, named] =
                ids.map(|(name, id)| sql(pattern, name, &id.replace("ID", &first)));
            let variants = [
                (&dense, 0, "auto"),
                (&dense, 1, "auto"),
                (&dense, 0, "avx2"),
                (&dense, 0, "portable"),
                (&hashed, 0, "auto"),
                (&named, 0, "auto"),
            ];
            let rounds = in_turns(&context, &variants).await?;
            let base = median(rounds.iter().map(|round| round[0]).collect());
            let ratios = [1, 2, 3, 4, 5]
                .map(|at| median(rounds.iter().map(|round| round[at] / round[0]).collect()));
            println!(
                "{:16}{:10.1}{:29.2}{:8.2}{:10.2}{:8.2}{:8.2}",
                pattern.0,
                base * 1e3,
                ratios[0],
                ratios[1],
                ratios[2],
                ratios[3],
                ratios[4]
            );
        }
    }
    Ok(())
}
