//! The row kernel's search: bind one variable at a time, intersecting the rows that hold it.
//!
//! Each intersection costs about as much as its shortest operand, which makes the search
//! worst-case optimal in any variable order. One traversal feeds every kind of [`sink`].

mod level;
mod lists;
mod order;
mod plan;
mod sink;
mod stable;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use level::{Bindings, LevelState};
use plan::Morsel;
pub use plan::Plan;
pub(super) use sink::aggregate;
use sink::{Flow, Listing, Run, Sink};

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
        level::open(&self.plan.levels, &mut self.states, &mut self.bindings, morsel.first.clone(), self.plan.scale);
        (self.morsel, self.open) = (morsel, 1);
    }

    /// Goes on with the current morsel.
    #[inline]
    fn advance(&mut self, sink: &mut impl Sink) -> Progress {
        let Self { plan, states, bindings, morsel, open, .. } = self;
        while let Some(depth) = open.checked_sub(1) {
            if bindings.steps > STEPS_PER_SLICE {
                return Progress::Paused;
            }
            let state = &mut states[depth];
            if state.next == state.values.len() {
                sink.leave(depth, &bindings.values);
                *open = depth;
            } else if depth + 1 < plan.levels.len() {
                bindings.bind(depth, state.values[state.next]);
                let weight =
                    state.weights.get(state.next).map_or(state.scale, |weight| weight.saturating_mul(state.scale));
                state.next += 1;
                let within = if depth == 0 { morsel.second.clone() } else { 0..u32::MAX };
                level::open(&plan.levels[*open..], &mut states[*open..], bindings, within, weight);
                *open += 1;
            } else {
                let span = state.next..state.values.len().min(state.next + LONGEST_RUN);
                state.next = span.end;
                let (values, weights) = (&state.values[span.clone()], state.weights.get(span));
                match sink.accept(&Run { bound: &bindings.values[..depth], scale: state.scale, values, weights }) {
                    Flow::Continue => {}
                    Flow::Pause => return Progress::Paused,
                    Flow::Abandon(from) => states[from..].iter_mut().for_each(|state| state.next = state.values.len()),
                }
            }
        }
        Progress::Done
    }
}
