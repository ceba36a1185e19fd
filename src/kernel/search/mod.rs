//! The row kernel's search: bind one variable at a time, intersecting the rows that hold it.
//!
//! Each intersection costs about as much as its shortest operand, which makes the search
//! worst-case optimal in any variable order. One traversal feeds every kind of [`sink`].

mod compile;
mod degrees;
mod level;
mod lists;
mod neighbourhood;
mod nesting;
mod order;
mod plan;
mod sink;
mod stable;
mod state;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use level::Bindings;
use neighbourhood::Matrices;
use plan::Morsel;
pub use plan::Plan;
pub(super) use sink::aggregate;
use sink::{Flow, Listing, Run, Sink};
use state::LevelState;

use super::{Collector, Context, Lease, Outcome};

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

/// One worker's position in a [`Plan`]. Workers that share a plan share its work.
pub struct Search {
    plan: Arc<Plan>,
    states: Vec<LevelState>,
    bindings: Bindings,
    matrices: Matrices,
    morsel: Morsel,
    /// How many levels have candidates in hand.
    open: usize,
    _lease: Lease,
}

impl Search {
    pub fn new(context: &Context, plan: Arc<Plan>) -> Outcome<Self> {
        Ok(Self {
            _lease: context.lease(plan.worker_bytes())?,
            states: plan.levels.iter().map(|level| LevelState::new(context, level)).collect::<Outcome<_>>()?,
            bindings: Bindings::new(context),
            matrices: Matrices::default(),
            morsel: Morsel::default(),
            open: 0,
            plan,
        })
    }

    /// Appends the next tuples to `out`.
    pub fn list(&mut self, context: &Context, out: &mut Collector) -> Progress {
        let plan = Arc::clone(&self.plan);
        self.slice(context, &mut Listing { depths: &plan.output, out })
    }

    /// Searches for one time slice.
    fn slice(&mut self, context: &Context, sink: &mut impl Sink) -> Progress {
        let progress = loop {
            if self.open == 0 {
                match self.plan.next_morsel() {
                    Some(morsel) => self.start(morsel),
                    None => break Progress::Done,
                }
            }
            if self.advance(sink) == Progress::Paused {
                break Progress::Paused;
            }
        };
        context.counters.row_steps.fetch_add(std::mem::take(&mut self.bindings.steps) as u64, Relaxed);
        progress
    }

    fn start(&mut self, morsel: Morsel) {
        state::open(&self.plan.levels, &mut self.states, &mut self.bindings, morsel.first.clone(), self.plan.scale);
        (self.morsel, self.open) = (morsel, 1);
    }

    /// Goes on with the current morsel.
    #[inline]
    fn advance(&mut self, sink: &mut impl Sink) -> Progress {
        let Self { plan, states, bindings, matrices, morsel, open, .. } = self;
        let (last, ends_plainly) = (plan.levels.len() - 1, plan.levels.last().is_some_and(level::Level::is_plain_row));
        while let Some(depth) = open.checked_sub(1) {
            if bindings.steps > STEPS_PER_SLICE {
                return Progress::Paused;
            }
            let [state, later @ ..] = &mut states[depth..] else { break };
            let flow = if state.next == state.values.len() {
                sink.leave(depth, &bindings.values);
                *open = depth;
                continue;
            } else if depth == last {
                let span = state.next..state.values.len().min(state.next + LONGEST_RUN);
                state.next = span.end;
                let (values, weights) = (&state.values[span.clone()], state.weights.get(span));
                sink.accept(&Run { bound: &bindings.values[..depth], scale: state.scale, values, weights })
            } else {
                let (index, value) = (state.next, state.values[state.next]);
                let scale = state.weights.get(index).map_or(state.scale, |weight| weight.saturating_mul(state.scale));
                let within = if depth == 0 { morsel.second.clone() } else { 0..u32::MAX };
                state.next += 1;
                bindings.bind(depth, value);
                let local = plan.neighbourhood.as_ref().filter(|_| depth == 0);
                let row = (ends_plainly && depth + 1 == last && within.len() == u32::MAX as usize).then(|| {
                    plan.levels[last].fresh.lists[0].trie.tiers[0].prefetch_row(&state.values, index);
                    later[0].plain_row(&plan.levels[last], bindings, value).filter(|row| row.len() <= LONGEST_RUN)
                });
                if let Some(values) = row.flatten() {
                    if values.is_empty() {
                        continue;
                    }
                    let flow = sink.accept(&Run { bound: &bindings.values[..last], scale, values, weights: None });
                    sink.leave(last, &bindings.values);
                    flow
                } else if let Some(count) = local.and_then(|local| matrices.count(local, bindings, &within)) {
                    if count == 0 {
                        continue;
                    }
                    sink.accept(&Run { bound: &[], scale, values: &[value], weights: Some(&[count]) })
                } else {
                    state::open(&plan.levels[*open..], later, bindings, within, scale);
                    *open += 1;
                    continue;
                }
            };
            match flow {
                Flow::Continue => {}
                Flow::Pause => return Progress::Paused,
                Flow::Abandon(from) => states[from..].iter_mut().for_each(|state| state.next = state.values.len()),
            }
        }
        Progress::Done
    }
}
