//! The paper's walk: AND for a join, and super-completion for any formula.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::cells::Cells;
use super::descent::Step;
use super::lazy::Lqdag;
use super::qdag::Value;
use super::sink::{Found, Sink};
use super::value::Evaluator;
use crate::runtime::Context;
use crate::search::Progress;
use crate::simd::{Cube, Points, Simd};

/// The cells between pauses: about a millisecond.
const CELLS_PER_SLICE: u64 = 1 << 17;

/// One evaluation of an lqdag, which any number of [`Walk`]s share.
pub struct Walks {
    lqdag: Lqdag,
    /// All cells at one depth that may hold points, and the first that no walk has taken.
    tasks: Cells,
    depth: usize,
    next: AtomicUsize,
}

/// One worker's position.
pub struct Walk {
    shared: Arc<Walks>,
    simd: Simd,
    evaluator: Evaluator,
    /// By depth: a batch of cells, and those of their children that are still to be visited.
    path: Vec<(Cells, Points)>,
    /// The deepest batch that may have such children.
    deepest: Option<usize>,
    /// Buffers.
    possible: Vec<Cube>,
    full: Vec<Cube>,
    children: Vec<u32>,
}

impl Walk {
    pub fn new(context: &Context, shared: Arc<Walks>) -> Self {
        Self {
            path: (0..=shared.lqdag.descent.steps())
                .map(|_| Default::default())
                .collect(),
            shared,
            simd: context.simd,
            evaluator: Evaluator::new(context.simd),
            deepest: None,
            possible: Vec::new(),
            full: Vec::new(),
            children: Vec::new(),
        }
    }

    /// Gives `sink` what it finds in one time slice.
    pub fn run(&mut self, context: &Context, sink: &mut dyn Sink) -> Progress {
        let (mut work, counters) = (0, &context.counters);
        let (mut visited, mut pruned, mut tiles) = (0, 0, 0);
        let progress = loop {
            if work > CELLS_PER_SLICE || sink.is_satisfied() {
                break Progress::Paused;
            }
            let Some(depth) = self.next_cells() else {
                break Progress::Done;
            };
            self.full.clear();
            self.super_completion(depth, sink);
            let (len, descent) = (self.path[depth].0.len as u64, &self.shared.lqdag.descent);
            work += len * (1 + self.shared.lqdag.qdags.len() as u64 / 4) + 16;
            if depth + 1 == descent.steps() && descent.floor == 0 {
                tiles += len;
            } else if depth < descent.steps() {
                let left =
                    self.simd.count_cubes(&self.possible) + self.simd.count_cubes(&self.full);
                (visited, pruned) = (
                    visited + len,
                    pruned + (len << (3 * descent.step(depth).axes.len())) - left,
                );
            }
        };
        counters.cells_visited.fetch_add(visited, Relaxed);
        counters.cells_pruned.fetch_add(pruned, Relaxed);
        counters.tile_cubes.fetch_add(tiles, Relaxed);
        progress
    }

    /// One call of the paper's recursion, on the cells at `depth`. A child of value 0 is dropped,
    /// one of value 1 is a result, and the others are left to be visited.
    fn super_completion(&mut self, depth: usize, sink: &mut dyn Sink) {
        let Self {
            evaluator,
            possible,
            full,
            simd,
            ..
        } = self;
        let (lqdag, (cells, children)) = (&self.shared.lqdag, &mut self.path[depth]);
        if depth == lqdag.descent.steps() {
            return sink.points(lqdag, cells);
        }
        let step = &lqdag.descent.step(depth);
        let found = |cubes| Found {
            simd: *simd,
            lqdag,
            step,
            cells,
            cubes,
        };
        lqdag.possible(evaluator, step, cells, possible);
        if !lqdag.is_weighted && sink.takes_cells(lqdag, step) {
            if depth + 1 == lqdag.descent.steps() {
                return sink.cells(&found(possible));
            }
            if lqdag.has_full_cells {
                evaluator.and(&lqdag.whole, &lqdag.qdags, (step, cells), Value::Full, full);
                sink.cells(&found(full));
                simd.combine_cubes(possible, full, |possible, full| possible & !full);
            }
        }
        simd.find_points(possible, children);
        self.deepest = Some(depth);
    }

    /// Moves to the next batch in depth-first order, and returns its depth.
    fn next_cells(&mut self) -> Option<usize> {
        let Walks {
            lqdag,
            tasks,
            depth: top,
            next,
        } = &*self.shared;
        while let Some(depth) = self.deepest {
            let (above, below) = self.path.split_at_mut(depth + 1);
            let ((parents, left), (cells, _)) = (&mut above[depth], &mut below[0]);
            self.simd
                .take_points(left, lqdag.batch_size(), &mut self.children);
            if self.children.is_empty() {
                self.deepest = (depth > *top).then(|| depth - 1);
                continue;
            }
            let step = lqdag.descent.step(depth);
            if depth + 1 == lqdag.descent.steps() && !lqdag.is_weighted {
                cells.locate(&step, parents, &self.children);
            } else {
                cells.child_at(self.simd, &lqdag.qdags, &step, parents, &self.children);
            }
            return Some(depth + 1);
        }
        let count = (tasks.len / 512).clamp(1, lqdag.batch_size());
        let first = Some(next.fetch_add(count, Relaxed)).filter(|&first| first < tasks.len)?;
        self.path[*top]
            .0
            .copy_from(tasks, first..tasks.len.min(first + count));
        Some(*top)
    }
}

impl Walks {
    /// For one worker.
    pub fn alone(lqdag: Lqdag) -> Arc<Self> {
        Arc::new(Self {
            tasks: lqdag.root_cell(),
            lqdag,
            depth: 0,
            next: AtomicUsize::new(0),
        })
    }

    /// Descends breadth first until there are enough cells to share.
    pub fn shared(context: &Context, lqdag: Lqdag) -> Arc<Self> {
        const ENOUGH: usize = 1024;
        let (simd, mut tasks, mut depth) = (context.simd, lqdag.root_cell(), 0);
        let (mut evaluator, mut cubes) = (Evaluator::new(simd), Vec::new());
        while tasks.len < ENOUGH && depth + 1 < lqdag.descent.steps() && context.threads > 1 {
            let step = lqdag.descent.step(depth);
            lqdag.possible(&mut evaluator, &step, &tasks, &mut cubes);
            let (left, len) = (simd.count_cubes(&cubes), tasks.len as u64);
            if left as usize > 256 * lqdag.batch_size() {
                break;
            }
            context.counters.cells_visited.fetch_add(len, Relaxed);
            context
                .counters
                .cells_pruned
                .fetch_add((len << (3 * step.axes.len())) - left, Relaxed);
            let parents = std::mem::take(&mut tasks);
            tasks.child_at(
                simd,
                &lqdag.qdags,
                &step,
                &parents,
                &simd.all_points(&cubes),
            );
            depth += 1;
        }
        Arc::new(Self {
            lqdag,
            tasks,
            depth,
            next: AtomicUsize::new(0),
        })
    }

    /// How many threads it pays to give it.
    pub fn threads(&self, context: &Context) -> usize {
        (self.tasks.len / 32).clamp(1, context.threads)
    }
}

impl Lqdag {
    /// For each of `cells`, the children whose value is not known to be 0.
    pub(super) fn possible(
        &self,
        evaluator: &mut Evaluator,
        step: &Step,
        cells: &Cells,
        cubes: &mut Vec<Cube>,
    ) {
        evaluator.and(
            &self.by_group[step.group],
            &self.qdags,
            (step, cells),
            Value::Possible,
            cubes,
        );
    }

    /// Few enough cells for a batch to stay in the nearest cache.
    fn batch_size(&self) -> usize {
        (4096 / (self.qdags.len() + self.tracked.len())).clamp(16, 256)
    }
}
