//! A breadth-first search from one source. It costs what it reaches.

use std::sync::atomic::Ordering::Relaxed;

use super::{Graph, Search, Sink};
use crate::runtime::{Lease, Outcome};
use crate::simd::prefetch;

pub(super) struct Walker<'a> {
    search: Search<'a>,
    graph: Option<Graph<'a>>,
    /// A bit for each vertex that is in `queue`.
    marks: Vec<u64>,
    queue: Vec<u32>,
    lease: Lease,
    /// What the context's counters have yet to hear.
    steps: usize,
    deepest: u32,
}

impl<'a> Walker<'a> {
    pub fn new(search: Search<'a>) -> Outcome<Self> {
        let words = (search.edges.vertices() as usize).div_ceil(64);
        Ok(Self {
            search,
            graph: None,
            lease: search.context.lease(8 * words)?,
            marks: vec![0; words],
            queue: Vec::new(),
            steps: 0,
            deepest: 0,
        })
    }

    /// Gives `sink` what `seeds` reach and is not marked yet. Returns the number of edges read. It
    /// stops after the round in which those are `enough`.
    #[inline]
    pub fn search(
        &mut self,
        source: u32,
        seeds: &[u32],
        enough: usize,
        sink: &mut impl Sink,
    ) -> Outcome<usize> {
        let (mut from, mut round, mut read) = (self.queue.len(), 0, 0);
        self.visit(seeds);
        while from < self.queue.len() {
            sink.reached(source, round, &self.queue[from..])?;
            if round == self.search.last_round || read >= enough {
                break;
            }
            let end = self.queue.len();
            let edges = self.expand(from)?;
            (from, round, read) = (end, round + 1, read + edges);
            self.deepest = self.deepest.max(round);
            self.steps += edges + 1;
            if self.steps > 1 << 14 {
                self.report();
                self.search.context.check_cancelled()?;
                self.lease
                    .resize(8 * self.marks.len() + 4 * self.queue.capacity())?;
            }
        }
        Ok(read)
    }

    /// Clears the marks.
    #[inline]
    pub fn forget(&mut self) {
        for vertex in self.queue.drain(..) {
            self.marks[vertex as usize / 64] = 0;
        }
    }

    /// Visits the targets of the queue from `from` on, and returns their number.
    #[inline]
    fn expand(&mut self, from: usize) -> Outcome<usize> {
        const AHEAD: usize = 8;
        let graph = match self.graph {
            Some(graph) => graph,
            None => match self.search.edges.near(&self.queue[from..])? {
                Some(targets) => {
                    self.visit(&targets);
                    return Ok(targets.len());
                }
                None => *self.graph.insert(self.search.edges.whole()?),
            },
        };
        let mut read = 0;
        for at in from..self.queue.len() {
            if let Some(&later) = self.queue.get(at + 2 * AHEAD) {
                prefetch(graph.starts, later as usize);
                prefetch(
                    graph.targets,
                    graph.starts[self.queue[at + AHEAD] as usize] as usize,
                );
            }
            let row = graph.row(self.queue[at]);
            self.visit(row);
            read += row.len();
        }
        Ok(read)
    }

    #[inline(always)]
    fn visit(&mut self, vertices: &[u32]) {
        let marks = &mut self.marks[..];
        for &vertex in vertices {
            let (word, bit) = (&mut marks[vertex as usize / 64], 1 << (vertex % 64));
            if *word & bit == 0 {
                *word |= bit;
                self.queue.push(vertex);
            }
        }
    }

    fn report(&mut self) {
        let counters = &self.search.context.counters;
        counters
            .row_steps
            .fetch_add(std::mem::take(&mut self.steps) as u64, Relaxed);
        counters.rounds.fetch_max(self.deepest.into(), Relaxed);
    }
}

impl Drop for Walker<'_> {
    fn drop(&mut self) {
        self.report();
    }
}
