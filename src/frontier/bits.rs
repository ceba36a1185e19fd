//! Searches from up to 512 sources at once. Each vertex has a bit for each source.
//!
//! See Then et al., *The More the Merrier: Efficient Multi-Source Graph Traversal*, VLDB 2014.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::components::Components;
use super::{Graph, Search, Sink, spans};
use crate::quadtree::ones;
use crate::runtime::{Lease, Outcome};
use crate::simd::Tier;

/// Some sources of a batch. The loops over its words become one vector instruction or a few.
#[derive(Clone, Copy)]
struct Sources<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> Sources<WORDS> {
    const NONE: Self = Self([0; WORDS]);

    #[inline(always)]
    fn add(&mut self, other: &Self) {
        *self = Self(std::array::from_fn(|at| self.0[at] | other.0[at]));
    }

    #[inline(always)]
    fn without(&self, other: &Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & !other.0[at]))
    }

    #[inline(always)]
    fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |all, word| all | word) == 0
    }

    fn insert(&mut self, source: u32) {
        self.0[source as usize / 64] |= 1 << (source % 64);
    }

    #[inline(always)]
    fn report(
        &self,
        first: u32,
        round: u32,
        vertices: &[u32],
        sink: &mut impl Sink,
    ) -> Outcome<()> {
        for (&word, base) in self.0.iter().zip((first..).step_by(64)) {
            for bit in ones(word) {
                sink.reached(base + bit, round, vertices)?;
            }
        }
        Ok(())
    }
}

/// Shared searches, with all their memory reserved.
pub(super) struct Shared<'a> {
    search: Search<'a>,
    seeds: &'a Tier,
    graph: Graph<'a>,
    components: Option<Components>,
    words: usize,
    _lease: Lease,
}

impl<'a> Shared<'a> {
    pub fn new(search: Search<'a>, seeds: &'a Tier) -> Outcome<Self> {
        /// What a vertex takes in the search for components, and of each word in a thread's searches.
        const FOR_COMPONENTS: usize = 40;
        const FOR_A_WORD: usize = 28;
        let (context, graph) = (search.context, search.edges.whole()?);
        let (sources, vertices) = (seeds.starts.len() - 1, graph.starts.len());
        let for_a_word = FOR_A_WORD * vertices * context.threads;
        let room = context
            .pool
            .available()
            .map_or(usize::MAX, |bytes| bytes / 2 / for_a_word);
        let wanted = sources.div_ceil(64 * context.threads).next_power_of_two();
        let words = wanted.min(8).min(1 << room.max(1).ilog2());
        let merges = !search.tells_rounds && search.last_round == u32::MAX;
        let for_components =
            usize::from(merges) * (FOR_COMPONENTS * vertices + 4 * graph.targets.len());
        Ok(Self {
            _lease: context.lease(words * for_a_word + for_components)?,
            components: merges
                .then(|| Components::new(context, graph, &seeds.values))
                .transpose()?,
            search,
            seeds,
            graph,
            words,
        })
    }

    pub fn run<S: Sink>(&self, sink: impl Fn() -> Outcome<S> + Sync) -> Outcome<Vec<S>> {
        match self.words {
            1 => self.in_batches::<1, S>(sink),
            2 => self.in_batches::<2, S>(sink),
            4 => self.in_batches::<4, S>(sink),
            _ => self.in_batches::<8, S>(sink),
        }
    }

    fn in_batches<const WORDS: usize, S: Sink>(
        &self,
        sink: impl Fn() -> Outcome<S> + Sync,
    ) -> Outcome<Vec<S>> {
        let context = self.search.context;
        let len = self
            .components
            .as_ref()
            .map_or(self.graph.starts.len() - 1, Components::len);
        let batches = spans(self.seeds.starts.len() - 1, 64 * WORDS);
        let start = || Ok((vec![Sources::<WORDS>::NONE; len], sink()?));
        let done = context.fold(
            context.threads,
            batches,
            start,
            |(arriving, sink), batch| {
                context.simd.run(
                    #[inline(always)]
                    || match &self.components {
                        Some(components) => self.by_components(components, batch, arriving, sink),
                        None => self.by_rounds(batch, arriving, sink),
                    },
                )
            },
        )?;
        Ok(done.into_iter().map(|(_, sink)| sink).collect())
    }

    /// One pass, in which every edge leads ahead. It leaves `arriving` empty.
    #[inline(always)]
    fn by_components<const WORDS: usize>(
        &self,
        components: &Components,
        batch: Range<u32>,
        arriving: &mut [Sources<WORDS>],
        sink: &mut impl Sink,
    ) -> Outcome<()> {
        let (mut last, mut steps) = (0, 0);
        for source in batch.clone() {
            for &seed in self.seeds.row(source) {
                let component = components.of[seed as usize];
                arriving[component as usize].insert(source - batch.start);
                last = last.max(component);
            }
        }
        for component in (0..=last).rev() {
            let sources = arriving[component as usize];
            if sources.is_empty() {
                continue;
            }
            arriving[component as usize] = Sources::NONE;
            for &target in components.targets.row(component) {
                arriving[target as usize].add(&sources);
            }
            steps += components.targets.row(component).len() as u64;
            sources.report(batch.start, 0, components.members.row(component), sink)?;
        }
        self.search
            .context
            .counters
            .row_steps
            .fetch_add(steps, Relaxed);
        Ok(())
    }

    /// It leaves `arriving` empty.
    #[inline(always)]
    fn by_rounds<const WORDS: usize>(
        &self,
        batch: Range<u32>,
        arriving: &mut [Sources<WORDS>],
        sink: &mut impl Sink,
    ) -> Outcome<()> {
        let context = self.search.context;
        let mut seen = vec![Sources::<WORDS>::NONE; arriving.len()];
        let (mut touched, mut frontier) = (Vec::new(), Vec::new());
        for source in batch.clone() {
            for &seed in self.seeds.row(source) {
                arriving[seed as usize].insert(source - batch.start);
                touched.push(seed);
            }
        }
        for round in 0..=self.search.last_round {
            for vertex in touched.drain(..) {
                let new = arriving[vertex as usize].without(&seen[vertex as usize]);
                arriving[vertex as usize] = Sources::NONE;
                if !new.is_empty() {
                    seen[vertex as usize].add(&new);
                    frontier.push((vertex, new));
                    new.report(batch.start, round, &[vertex], sink)?;
                }
            }
            if frontier.is_empty() || round == self.search.last_round {
                break;
            }
            let mut steps = 0;
            for (vertex, sources) in frontier.drain(..) {
                for &target in self.graph.row(vertex) {
                    let own = &mut arriving[target as usize];
                    if own.is_empty() {
                        touched.push(target);
                    }
                    own.add(&sources);
                }
                steps += self.graph.row(vertex).len() as u64;
            }
            context.counters.row_steps.fetch_add(steps, Relaxed);
            context
                .counters
                .rounds
                .fetch_max(u64::from(round) + 1, Relaxed);
            context.check_cancelled()?;
        }
        Ok(())
    }
}
