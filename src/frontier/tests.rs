//! Every way of searching, at every vector level, against a naive search.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::*;
use crate::runtime::MemoryPool;
use crate::simd::Simd;

#[derive(Debug)]
struct Unlimited;

impl MemoryPool for Unlimited {
    fn grow(&self, _: usize) -> Result<(), String> {
        Ok(())
    }

    fn shrink(&self, _: usize) {}

    fn available(&self) -> Option<usize> {
        None
    }
}

impl Edges for Tier {
    fn vertices(&self) -> u32 {
        self.starts.len() as u32 - 1
    }

    fn edges(&self) -> usize {
        self.values.len()
    }

    fn near(&self, frontier: &[u32]) -> Outcome<Option<Vec<u32>>> {
        let targets = frontier.iter().flat_map(|&vertex| self.row(vertex));
        Ok((frontier.len() < 3).then(|| targets.copied().collect()))
    }

    fn whole(&self) -> Outcome<Graph<'_>> {
        Ok(Graph {
            starts: &self.starts,
            targets: &self.values,
        })
    }
}

impl Sink for Vec<[u32; 3]> {
    fn reached(&mut self, source: u32, round: u32, vertices: &[u32]) -> Outcome<()> {
        self.extend(vertices.iter().map(|&vertex| [source, vertex, round]));
        Ok(())
    }
}

fn random_rows(rng: &mut fastrand::Rng, rows: usize, lens: Range<usize>, vertices: u32) -> Tier {
    let mut tier = Tier {
        starts: vec![0],
        values: Vec::new(),
    };
    for _ in 0..rows {
        let len = rng.usize(lens.clone());
        tier.values.extend((0..len).map(|_| rng.u32(..vertices)));
        tier.starts.push(tier.values.len() as u32);
    }
    tier
}

fn naive(graph: &Tier, seeds: &Tier, last_round: u32) -> Vec<[u32; 3]> {
    let mut all = Vec::new();
    for source in 0..seeds.vertices() {
        let (mut rounds, mut frontier) = (BTreeMap::new(), seeds.row(source).to_vec());
        for round in 0..=last_round.min(graph.vertices()) {
            frontier.retain(|&vertex| {
                !rounds.contains_key(&vertex) && rounds.insert(vertex, round).is_none()
            });
            frontier = frontier
                .iter()
                .flat_map(|&vertex| graph.row(vertex))
                .copied()
                .collect();
        }
        all.extend(
            rounds
                .into_iter()
                .map(|(vertex, round)| [source, vertex, round]),
        );
    }
    all
}

#[test]
fn shared_searches_find_what_single_ones_do() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (case, sources) in [1, 70, 200, 400, 1100]
        .into_iter()
        .cycle()
        .take(15)
        .enumerate()
    {
        let graph = random_rows(&mut rng, 60, 0..3 + case % 2, 60);
        let seeds = random_rows(&mut rng, sources, 1..3, 60);
        let (last_round, tells_rounds) =
            [(u32::MAX, false), (u32::MAX, true), (2, false)][case % 3];
        let comparable = |mut rows: Vec<[u32; 3]>| {
            rows.iter_mut()
                .for_each(|row| row[2] *= u32::from(tells_rounds));
            rows.sort_unstable();
            rows
        };
        let expected = comparable(naive(&graph, &seeds, last_round));
        for simd in Simd::available() {
            let context = &Context {
                pool: Arc::new(Unlimited),
                cancelled: Arc::default(),
                counters: Arc::default(),
                threads: 2,
                simd,
            };
            let search = Search {
                context,
                edges: &graph,
                last_round,
                tells_rounds,
            };
            let sink = || Ok(Vec::new());
            let shared = bits::Shared::new(search, &seeds).unwrap().run(sink);
            for found in [
                shared,
                search.one_by_one(&seeds, 1 << 20, sink),
                search.run(&seeds, sink),
            ] {
                assert!(
                    comparable(found.unwrap().concat()) == expected,
                    "case {case}, {simd:?}"
                );
            }
        }
    }
}
