//! Benchmarks that need no other program. `docs/performance.md` says how to read them.
//!
//! ```text
//! cargo bench -- stock [EDGE_LIST]...     each pattern, beside stock DataFusion
//! cargo bench -- kernels [EDGE_LIST]...   beside a hand-written counter; cores, vectors, kinds of id
//! cargo bench -- tpch [SCALE [QUERY]...]  TPC-H on Parquet, in each mode
//! cargo bench -- walk [DRAWS]             pruning, first rows and little memory, on an R-MAT graph
//! cargo bench -- rmat DRAWS FILE          writes an R-MAT graph as Parquet
//! ```
//!
//! Without edge lists, seeded graphs are used.

mod adjacency;
mod graphs;
mod patterns;
mod tpch;
mod walk;

use std::time::Instant;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QdagExt;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let number = |text: &str| {
        text.parse::<f64>()
            .map_err(|_| plan_datafusion_err!("'{text}' is not a number"))
    };
    match arguments[..] {
        [] => patterns::beside_stock(graphs::load(&[]).await?).await,
        ["stock", ref files @ ..] => patterns::beside_stock(graphs::load(files).await?).await,
        ["kernels", ref files @ ..] => patterns::kernels(graphs::load(files).await?).await,
        ["tpch"] => tpch::run(1.0, &[]).await,
        ["tpch", scale, ref queries @ ..] => tpch::run(number(scale)?, queries).await,
        ["walk"] => walk::run(21_000_000).await,
        ["walk", draws] => walk::run(number(draws)? as usize).await,
        ["rmat", edges, file] => graphs::save(graphs::rmat(number(edges)? as usize), file).await,
        _ => plan_err!("expected stock, kernels, tpch, walk or rmat; see benches/engine/main.rs"),
    }
}

/// A session whose memory limit stops a runaway hash join.
fn session() -> Result<SessionContext> {
    limited_session(12 << 30)
}

fn limited_session(bytes: usize) -> Result<SessionContext> {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_limit(bytes, 1.0)
        .build_arc()?;
    Ok(SessionStateBuilder::new()
        .with_default_features()
        .with_runtime_env(runtime)
        .with_qdag()
        .build()
        .into())
}

async fn query(context: &SessionContext, sql: &str) -> Result<Vec<RecordBatch>> {
    context.sql(sql).await?.collect().await
}

fn median(mut seconds: Vec<f64>) -> f64 {
    seconds.sort_by(f64::total_cmp);
    seconds[seconds.len() / 2]
}

/// The median seconds of nine runs, or of as many as start within a second, and the last result.
async fn time<T>(mut work: impl AsyncFnMut() -> Result<T>) -> Result<(f64, T)> {
    let mut seconds = Vec::new();
    loop {
        let start = Instant::now();
        let result = work().await?;
        seconds.push(start.elapsed().as_secs_f64());
        if seconds.len() == 9 || seconds.iter().sum::<f64>() > 1.0 {
            return Ok((median(seconds), result));
        }
    }
}
