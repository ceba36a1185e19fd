//! What the walk gains beyond counting: pruning, first rows and little memory.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QuadtreeTable;

use crate::graphs::{Edges, batches, rmat};
use crate::{limited_session, query, session, time};

const TRIANGLES: &str =
    "FROM e a JOIN e b ON a.dst = b.src JOIN e c ON c.src = a.src AND c.dst = b.dst";

fn table(edges: &Edges) -> Result<Arc<QuadtreeTable>> {
    let batches = batches(edges)?;
    QuadtreeTable::from_batches(batches[0].schema(), batches).map(Arc::new)
}

async fn seconds(context: &SessionContext, sql: &str) -> Result<f64> {
    Ok(time(async || query(context, sql).await).await?.0)
}

async fn scan(context: &SessionContext, table: &str) -> Result<f64> {
    seconds(context, &format!("SELECT sum(src), sum(dst) FROM {table}")).await
}

fn report(title: &str, seconds: f64, baseline: &str, of_baseline: f64) {
    let (ratio, own, other) = (seconds / of_baseline, seconds * 1e3, of_baseline * 1e3);
    println!("{title:44}{ratio:7.3} times {baseline} ({own:.1} and {other:.1} ms)");
}

pub async fn run(draws: usize) -> Result<()> {
    let (context, cells) = (session()?, || {
        (0..2048 * 2048).map(|cell| (cell / 2048, cell % 2048))
    });
    context.register_table(
        "t",
        table(&cells().filter(|&cell| cell != (1234, 567)).collect())?,
    )?;
    context.register_table(
        "r",
        table(
            &cells()
                .filter(|(src, dst)| (31 * src + 17 * dst) % 7 < 3)
                .collect(),
        )?,
    )?;
    let pruned = "SELECT count(*) FROM r x JOIN r y ON x.dst = y.src
        WHERE NOT EXISTS (SELECT 1 FROM t WHERE t.src = x.src AND t.dst = y.dst)";
    report(
        "Paths that a nearly full table lacks",
        seconds(&context, pruned).await?,
        "a scan",
        scan(&context, "r").await?,
    );

    let edges = rmat(draws);
    println!("R-MAT, {} edges", edges.len());
    let graph = table(&edges)?;
    context.register_table("e", Arc::clone(&graph) as _)?;
    let list = format!("SELECT a.src, a.dst, b.dst {TRIANGLES}");
    let first = seconds(&context, &format!("{list} LIMIT 1000")).await?;
    report(
        "The first 1,000 triangles",
        first,
        "a scan",
        scan(&context, "e").await?,
    );

    // Every edge leads to a greater node, so there is no directed cycle.
    let cycles = "SELECT a.src, a.dst, b.dst FROM e a JOIN e b ON a.dst = b.src JOIN e c ON c.src = b.dst AND c.dst = a.src";
    // Edges between the odd and the even nodes close no triangle.
    let odd_even: Edges = edges
        .into_iter()
        .filter(|(src, dst)| (src ^ dst) & 1 == 1)
        .collect();
    context.register_table("f", table(&odd_even)?)?;
    for (title, sql) in [
        ("A LIMIT on cycles, which are none", cycles),
        (
            "A LIMIT on triangles, which are none",
            &list.replace(" e ", " f "),
        ),
    ] {
        let limited = seconds(&context, &format!("{sql} LIMIT 1000")).await?;
        report(title, limited, "no LIMIT", seconds(&context, sql).await?);
    }

    let (count, small) = (
        format!("SELECT count(*) {TRIANGLES}"),
        limited_session(32 << 20)?,
    );
    small.register_table("e", graph)?;
    let (free, expected) = time(async || query(&context, &count).await).await?;
    let (limited, found) = time(async || query(&small, &count).await).await?;
    assert_eq!(found, expected);
    report("Counting triangles in 32 MiB", limited, "in 12 GiB", free);
    Ok(())
}
