//! Seeded graphs and edge lists, as sorted, distinct edges that each lead to a greater node.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::common::Result;
use rayon::prelude::*;

pub type Edges = Vec<(u32, u32)>;

fn simple(mut edges: Edges) -> Edges {
    edges
        .iter_mut()
        .for_each(|edge| *edge = (edge.0.min(edge.1), edge.0.max(edge.1)));
    edges.par_sort_unstable();
    edges.dedup();
    edges.retain(|(from, to)| from != to);
    edges
}

/// `count` draws with the Graph500 probabilities, about sixteen to a node. Repeats and loops are dropped.
pub fn rmat(count: usize) -> Edges {
    let levels = (count as f64 / 16.0).log2().round() as u32;
    let draw = |index: usize| {
        let mut rng = fastrand::Rng::with_seed(fastrand::Rng::with_seed(index as u64).u64(..));
        (0..levels).fold((0, 0), |(from, to), _| {
            let quadrant = rng.u32(..100);
            (
                from << 1 | u32::from(quadrant >= 76),
                to << 1 | u32::from((57..76).contains(&quadrant) | (quadrant >= 95)),
            )
        })
    };
    simple((0..count).into_par_iter().map(draw).collect())
}

fn uniform(count: usize, nodes: u32) -> Edges {
    let mut rng = fastrand::Rng::with_seed(1);
    simple(
        (0..count)
            .map(|_| (rng.u32(..nodes), rng.u32(..nodes)))
            .collect(),
    )
}

/// The named edge lists, or without any, the seeded graphs.
pub async fn load(files: &[&str]) -> Result<Vec<(String, Edges)>> {
    if files.is_empty() {
        return Ok(vec![
            ("rmat".to_owned(), rmat(1_000_000)),
            ("uniform".to_owned(), uniform(1 << 20, 1 << 18)),
        ]);
    }
    let mut graphs = Vec::new();
    for file in files {
        let context = crate::session()?;
        context
            .sql(&format!(
                "CREATE EXTERNAL TABLE f STORED AS QUADTREE LOCATION '{}'",
                file.replace('\'', "''")
            ))
            .await?;
        let mut edges = Vec::new();
        for batch in crate::query(
            &context,
            "SELECT src::INT UNSIGNED, dst::INT UNSIGNED FROM f",
        )
        .await?
        {
            let [from, to] = [0, 1].map(|column| {
                batch
                    .column(column)
                    .as_primitive::<UInt32Type>()
                    .values()
                    .iter()
                    .copied()
            });
            edges.extend(from.zip(to));
        }
        graphs.push((
            file.rsplit('/')
                .next()
                .and_then(|name| name.split('.').next())
                .unwrap_or(file)
                .to_owned(),
            simple(edges),
        ));
    }
    Ok(graphs)
}

pub fn batches(edges: &[(u32, u32)]) -> Result<Vec<RecordBatch>> {
    let batch = |edges: &[(u32, u32)]| {
        let column = |end: fn(&(u32, u32)) -> u32| {
            Arc::new(Int64Array::from_iter_values(
                edges.iter().map(|edge| end(edge).into()),
            )) as ArrayRef
        };
        Ok(RecordBatch::try_from_iter([
            ("src", column(|edge| edge.0)),
            ("dst", column(|edge| edge.1)),
        ])?)
    };
    edges.chunks(8192).map(batch).collect()
}

pub async fn save(edges: Edges, file: &str) -> Result<()> {
    let frame = crate::session()?.read_batches(batches(&edges)?)?;
    frame
        .write_parquet(file, Default::default(), None)
        .await
        .map(drop)
}
