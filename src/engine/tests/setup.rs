//! An engine over small tables, and the ways to run it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::model::{Bag, Table};
use crate::engine::*;
use crate::formula::Block;
use crate::quadtree::{Quadtree, RangeSet, Region};
use crate::relation::{Chunk, Collector, Rows};
use crate::runtime::{Context, MemoryPool};
use crate::search::Progress;
use crate::simd::{Simd, SimdLevel};

#[derive(Debug)]
struct Pool {
    limit: Option<usize>,
    used: AtomicUsize,
}

impl MemoryPool for Pool {
    fn grow(&self, bytes: usize) -> Result<(), String> {
        let fits = |used: usize| {
            Some(used + bytes).filter(|&total| total <= self.limit.unwrap_or(usize::MAX))
        };
        self.used
            .fetch_update(Relaxed, Relaxed, fits)
            .map(drop)
            .map_err(|_| "full".to_owned())
    }

    fn shrink(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    fn available(&self) -> Option<usize> {
        self.limit.map(|limit| limit - self.used.load(Relaxed))
    }
}

pub struct Setup {
    pub strategy: Strategy,
    pub simd: Simd,
    pub as_trees: bool,
    pub limit: Option<usize>,
}

impl Setup {
    pub fn of(strategy: Strategy) -> Self {
        Self {
            strategy,
            simd: Simd::up_to(SimdLevel::Avx512),
            as_trees: true,
            limit: None,
        }
    }

    pub fn engine(&self, tables: &[(usize, Table)], size: u32) -> Engine {
        let pool = Arc::new(Pool {
            limit: self.limit,
            used: AtomicUsize::new(0),
        });
        let context = Context {
            pool,
            cancelled: Arc::default(),
            counters: Arc::default(),
            threads: 3,
            simd: self.simd,
        };
        let source = |(arity, table): &(usize, Table)| {
            let columns = |rows: &[Vec<u32>]| {
                (0..*arity)
                    .map(|dim| rows.iter().map(|row| row[dim]).collect())
                    .collect()
            };
            if self.as_trees {
                let tree = Arc::new(Quadtree::build(
                    columns(table),
                    table.len(),
                    (table.len() % 4 == 3 && !columns(table).is_empty()).then_some(0),
                ));
                let columns = (0..*arity).map(|dim| (dim, Mapping::Shift(0))).collect();
                return Source::Trees(vec![TreeSource {
                    tree,
                    region: Region::default(),
                    skipped: Default::default(),
                    columns,
                }]);
            }
            let chunks = table
                .chunks(50)
                .map(|rows| Chunk::new(&context, columns(rows), None, rows.len()).unwrap());
            Source::Rows(Rows::bag(chunks.collect(), *arity))
        };
        let sources = tables.iter().map(source).collect();
        Engine {
            step_cache: None,
            read_budget: Default::default(),
            context,
            sources,
            domains: vec![0; 64],
            sizes: vec![size; 64].into(),
            strategy: self.strategy,
            last_method: Arc::default(),
        }
    }
}

fn add_to(bag: &mut Bag, columns: &[&[u32]], weights: Option<&[u64]>, len: usize) {
    for row in 0..len {
        *bag.entry(columns.iter().map(|column| column[row]).collect())
            .or_default() += weights.map_or(1, |weights| weights[row]);
    }
}

pub fn grouped(engine: &Engine, block: &Block<RangeSet>) -> Bag {
    let (rows, mut bag) = (
        engine.groups_in(block, engine.whole_grid()).unwrap(),
        Bag::new(),
    );
    for chunk in &rows.chunks {
        add_to(
            &mut bag,
            &(0..rows.arity)
                .map(|column| chunk.column(column))
                .collect::<Vec<_>>(),
            chunk.weights(),
            chunk.len,
        );
    }
    assert_eq!(rows.len(), bag.len(), "a group is listed twice");
    bag
}

/// Lists with two producers that take turns, a few tuples at a time.
pub fn listed(engine: &Engine, block: &Block<RangeSet>) -> Bag {
    let (mut stack, mut bag) = (vec![engine.whole_grid()], Bag::new());
    while let Some(listing) = engine.next_listing(block, &mut stack).unwrap() {
        let listing = Arc::new(listing);
        let mut producers: Vec<_> = (0..2)
            .map(|_| Producer::new(&engine.context, Arc::clone(&listing)).unwrap())
            .collect();
        while !producers.is_empty() {
            producers.retain_mut(|producer| {
                let mut out = Collector::new(block.output.len(), 7);
                let progress = producer.list(&engine.context, &mut out).unwrap();
                let columns: Vec<&[u32]> = out.columns.iter().map(Vec::as_slice).collect();
                add_to(
                    &mut bag,
                    &columns,
                    Some(&out.weights[..]).filter(|weights| !weights.is_empty()),
                    out.len,
                );
                progress == Progress::Paused
            });
        }
    }
    bag
}

pub fn work(engine: &Engine) -> f64 {
    let counters = &engine.context.counters;
    [
        &counters.cells_visited,
        &counters.tile_cubes,
        &counters.tuples_decoded,
        &counters.tuples_packed,
        &counters.row_steps,
    ]
    .map(|c| c.load(Relaxed) as f64)
    .iter()
    .sum()
}
