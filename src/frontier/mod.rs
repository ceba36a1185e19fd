//! The frontier kernel: what each of some sources reaches in a graph, and in how many rounds.
//!
//! Sources that reach little are searched one after another (`marks`). The others share their
//! searches, as the bits of a vector (`bits`), over strong `components` if rounds do not matter.

mod bits;
mod components;
mod marks;
#[cfg(test)]
mod tests;

use std::ops::Range;

use crate::runtime::{Context, Halt, Outcome};
use crate::simd::Tier;
use marks::Walker;

/// The targets of each vertex's edges.
#[derive(Clone, Copy)]
pub struct Graph<'a> {
    pub starts: &'a [u32],
    pub targets: &'a [u32],
}

impl<'a> Graph<'a> {
    #[inline(always)]
    fn row(self, vertex: u32) -> &'a [u32] {
        let ends = &self.starts[vertex as usize..vertex as usize + 2];
        &self.targets[ends[0] as usize..ends[1] as usize]
    }
}

/// A graph that is sorted only once searches have read a good part of it.
pub trait Edges: Sync {
    fn vertices(&self) -> u32;

    /// About how many edges it has.
    fn edges(&self) -> usize;

    /// The targets of `frontier`, unless it is time for [`Self::whole`].
    fn near(&self, frontier: &[u32]) -> Outcome<Option<Vec<u32>>>;

    fn whole(&self) -> Outcome<Graph<'_>>;
}

/// One thread's results.
pub trait Sink: Send {
    /// The source reaches `vertices` first in `round`. Without [`Search::tells_rounds`], that may be any.
    fn reached(&mut self, source: u32, round: u32, vertices: &[u32]) -> Outcome<()>;
}

#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub context: &'a Context,
    pub edges: &'a dyn Edges,
    /// The seeds are of round 0.
    pub last_round: u32,
    pub tells_rounds: bool,
}

impl Search<'_> {
    /// Searches from the `seeds` of each source. Returns the sinks of the threads.
    pub fn run<S: Sink>(
        self,
        seeds: &Tier,
        sink: impl Fn() -> Outcome<S> + Sync,
    ) -> Outcome<Vec<S>> {
        let sources = seeds.starts.len() - 1;
        let edges_of_each = self.sampled_edges(seeds)?;
        let edges = self.edges.edges();
        if edges_of_each * SHARED_FROM >= edges && edges_of_each * sources >= 2 * edges {
            match bits::Shared::new(self, seeds) {
                Err(Halt::OutOfMemory(_)) => {}
                shared => return shared?.run(sink),
            }
        }
        self.one_by_one(seeds, sources * (edges_of_each + 8), sink)
    }

    /// Searches from each of `seeds` in turn, and gives a vertex only to the first that reaches it.
    pub fn claim(self, seeds: &[u32], sink: &mut impl Sink) -> Outcome<()> {
        let mut walker = Walker::new(self)?;
        for (seed, source) in seeds.iter().zip(0..) {
            walker.search(source, std::slice::from_ref(seed), usize::MAX, sink)?;
        }
        Ok(())
    }

    fn one_by_one<S: Sink>(
        self,
        seeds: &Tier,
        work: usize,
        sink: impl Fn() -> Outcome<S> + Sync,
    ) -> Outcome<Vec<S>> {
        let threads = self.context.threads_for(work);
        let sources = seeds.starts.len() - 1;
        let tasks = spans(sources, (sources / (16 * threads)).clamp(1, 1024));
        let start = || Ok((Walker::new(self)?, sink()?));
        let done = self
            .context
            .fold(threads, tasks, start, |(walker, sink), sources| {
                for source in sources {
                    walker.search(source, seeds.row(source), usize::MAX, sink)?;
                    walker.forget();
                }
                Ok(())
            })?;
        Ok(done.into_iter().map(|(_, sink)| sink).collect())
    }

    /// About how many edges one source's search reads, up to what makes sharing pay.
    fn sampled_edges(self, seeds: &Tier) -> Outcome<usize> {
        const FEWEST_SOURCES: usize = 16;
        struct Unheard;
        impl Sink for Unheard {
            fn reached(&mut self, _: u32, _: u32, _: &[u32]) -> Outcome<()> {
                Ok(())
            }
        }
        let sources = seeds.starts.len() - 1;
        if sources < FEWEST_SOURCES {
            return Ok(0);
        }
        let drawn = (sources / 8).min(64);
        let enough = drawn * self.edges.edges() * 4 / sources.min(2 * SHARED_FROM);
        let mut walker = Walker::new(self)?;
        let mut read = 0;
        for source in (0..drawn).map(|at| ((2 * at + 1) * sources / (2 * drawn)) as u32) {
            read += walker.search(
                source,
                seeds.row(source),
                enough.saturating_sub(read),
                &mut Unheard,
            )?;
            walker.forget();
        }
        Ok(read / drawn)
    }
}

/// Searches are shared if each reads one of this many edges.
const SHARED_FROM: usize = 128;

fn spans(len: usize, each: usize) -> impl Iterator<Item = Range<u32>> + Send {
    (0..len)
        .step_by(each)
        .map(move |start| start as u32..len.min(start + each) as u32)
}
