//! The row kernel: bind one variable at a time, intersecting the rows that hold it.
//!
//! Each intersection costs about as much as its shortest operand, which makes the search
//! worst-case optimal in any variable order. One traversal feeds every kind of [`sink`].
//! Values are dense 32-bit codes. Weights are multiplicities, and saturate at `u64::MAX`.

mod aggregate;
mod candidates;
mod compile;
mod level;
mod lists;
mod morsel;
mod neighbourhood;
mod outline;
mod problem;
mod sink;
mod stable;
mod state;
mod unary;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::relation::Collector;
pub use aggregate::aggregate;
pub use candidates::count_by_candidates;
pub use compile::listing;
use level::{Bindings, Level};
pub use morsel::Hubs;
use morsel::{Morsel, Morsels};
use neighbourhood::{Matrices, Neighbourhood};
pub use outline::{Nest, Outline};
pub use problem::{Problem, Totals};
use sink::{Flow, Lister, Run, Sink};
use state::LevelState;
pub use unary::{Sums, Unary};

use crate::runtime::{Context, Lease, Outcome};

/// A search that is ready to run, once, on any number of workers.
pub struct Program {
    /// The variables that are bound, outermost first. There is at least one.
    levels: Vec<Level>,
    /// The depth of each output variable.
    output: Vec<usize>,
    /// The number of variables, tails included.
    depths: usize,
    scale: u64,
    /// A faster way to count all levels after the first, where there is one.
    neighbourhood: Option<Neighbourhood>,
    /// Empty in a nested search, which is given its one morsel.
    morsels: Morsels,
    _lease: Lease,
}

impl Program {
    /// The memory that each worker reserves.
    pub fn worker_bytes(&self) -> usize {
        self.levels.iter().map(Level::state_bytes).sum::<usize>()
            + self
                .neighbourhood
                .as_ref()
                .map_or(0, Neighbourhood::worker_bytes)
    }

    /// A measure of the search's size: the tuples of its largest trie, or its first level's values.
    fn tuples(&self) -> usize {
        let levels = self
            .levels
            .iter()
            .flat_map(|level| level.tails.iter().chain([level]));
        let sizes = levels.flat_map(|level| level.fresh.lists.iter().chain(&level.stable.lists));
        sizes
            .map(|operand| operand.trie.tiers[0].values.len())
            .max()
            .unwrap_or(self.levels[0].size as usize)
    }
}

/// Why a search returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Its output is full, or it has worked long enough to let others run.
    Paused,
    Done,
}

/// The steps between pauses: about a millisecond.
const STEPS_PER_SLICE: usize = 1 << 18;
/// The most tuples in one run given to a sink.
const LONGEST_RUN: usize = 4096;

/// One worker's position in a [`Program`]. Workers that share a program share its work.
pub struct Search {
    program: Arc<Program>,
    states: Vec<LevelState>,
    bindings: Bindings,
    matrices: Matrices,
    morsel: Morsel,
    /// How many levels have candidates in hand.
    open: usize,
    _lease: Lease,
}

impl Search {
    pub fn new(context: &Context, program: Arc<Program>) -> Outcome<Self> {
        Ok(Self {
            _lease: context.lease(program.worker_bytes())?,
            states: program
                .levels
                .iter()
                .map(|level| LevelState::new(context, level))
                .collect::<Outcome<_>>()?,
            bindings: Bindings::new(context, program.depths),
            matrices: Matrices::default(),
            morsel: Morsel::default(),
            open: 0,
            program,
        })
    }

    /// Appends the next tuples to `out`.
    pub fn list(&mut self, context: &Context, out: &mut Collector) -> Progress {
        let program = Arc::clone(&self.program);
        self.slice(
            context,
            &mut Lister {
                depths: &program.output,
                out,
            },
        )
    }

    /// Searches for one time slice.
    fn slice(&mut self, context: &Context, sink: &mut impl Sink) -> Progress {
        let progress = loop {
            if self.open == 0 {
                match self.program.morsels.take() {
                    Some(morsel) => self.start(morsel),
                    None => break Progress::Done,
                }
            }
            if self.advance(sink) == Progress::Paused {
                break Progress::Paused;
            }
        };
        context
            .counters
            .row_steps
            .fetch_add(std::mem::take(&mut self.bindings.steps) as u64, Relaxed);
        progress
    }

    fn start(&mut self, morsel: Morsel) {
        state::open(
            &self.program.levels,
            &mut self.states,
            &mut self.bindings,
            morsel.first.clone(),
            self.program.scale,
        );
        (self.morsel, self.open) = (morsel, 1);
    }

    /// Goes on with the current morsel.
    #[inline]
    fn advance(&mut self, sink: &mut impl Sink) -> Progress {
        let Self {
            program,
            states,
            bindings,
            matrices,
            morsel,
            open,
            ..
        } = self;
        let (last, ends_plainly) = (
            program.levels.len() - 1,
            program.levels.last().is_some_and(Level::is_plain_row),
        );
        while let Some(depth) = open.checked_sub(1) {
            if bindings.steps > STEPS_PER_SLICE {
                return Progress::Paused;
            }
            let [state, later @ ..] = &mut states[depth..] else {
                break;
            };
            let flow = if state.next == state.values.len() {
                sink.leave(depth, &bindings.values);
                *open = depth;
                continue;
            } else if depth == last {
                let span = state.next..state.values.len().min(state.next + LONGEST_RUN);
                state.next = span.end;
                let (values, weights) = (&state.values[span.clone()], state.weights.get(span));
                sink.accept(&Run {
                    bound: &bindings.values[..depth],
                    scale: state.scale,
                    values,
                    weights,
                })
            } else {
                let (index, value) = (state.next, state.values[state.next]);
                let scale = state
                    .weights
                    .get(index)
                    .map_or(state.scale, |weight| weight.saturating_mul(state.scale));
                let within = if depth == 0 {
                    morsel.second.clone()
                } else {
                    0..u32::MAX
                };
                state.next += 1;
                bindings.bind(depth, value);
                let local = program.neighbourhood.as_ref().filter(|_| depth == 0);
                let row = (ends_plainly && depth + 1 == last && within.len() == u32::MAX as usize)
                    .then(|| {
                        program.levels[last].fresh.lists[0].trie.tiers[0]
                            .prefetch_row(&state.values, index);
                        later[0]
                            .plain_row(&program.levels[last], bindings, value)
                            .filter(|row| row.len() <= LONGEST_RUN)
                    });
                if let Some(values) = row.flatten() {
                    if values.is_empty() {
                        continue;
                    }
                    let flow = sink.accept(&Run {
                        bound: &bindings.values[..last],
                        scale,
                        values,
                        weights: None,
                    });
                    sink.leave(last, &bindings.values);
                    flow
                } else if let Some(count) =
                    local.and_then(|local| matrices.count(local, bindings, &within))
                {
                    if count == 0 {
                        continue;
                    }
                    sink.accept(&Run {
                        bound: &[],
                        scale,
                        values: &[value],
                        weights: Some(&[count]),
                    })
                } else {
                    state::open(&program.levels[*open..], later, bindings, within, scale);
                    *open += 1;
                    continue;
                }
            };
            match flow {
                Flow::Continue => {}
                Flow::Pause => return Progress::Paused,
                Flow::Abandon(from) => states[from..]
                    .iter_mut()
                    .for_each(|state| state.next = state.values.len()),
            }
        }
        Progress::Done
    }
}
