//! A cell that is ready to be listed, and the workers on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::renumber::Renumbering;
use crate::aggregate::{Aggregator, GroupSpec, Groups, Prune, Stage};
use crate::formula::Var;
use crate::lqdag::{Completion, List, Walk, Walks};
use crate::pipeline::{Pipeline, PipelineCursor};
use crate::quadtree::FullCube;
use crate::relation::{Collector, Rows};
use crate::runtime::{Context, Lease, Outcome};
use crate::search::{Program, Progress, Search};

/// Tuples or groups waiting to be listed. Producers made from one listing share its work.
pub enum Listing {
    Stored {
        rows: Rows,
        next: AtomicUsize,
    },
    Search {
        program: Arc<Program>,
        output: Vec<Var>,
        renumbering: Renumbering,
        spare: SpareCursors,
    },
    Walk {
        walks: Arc<Walks>,
        axes: Vec<usize>,
    },
    Frames {
        pipeline: Arc<Pipeline>,
        output: Vec<Var>,
        spare: SpareCursors,
    },
    /// Groups that stream.
    Streaming {
        pipeline: Arc<Pipeline>,
        spec: GroupSpec,
        spare: SpareCursors,
    },
    /// Groups that are finished. The first producer takes them.
    Finished(Mutex<Option<(Groups, Lease)>>),
}

impl Listing {
    pub fn stored(rows: Rows) -> Self {
        Self::Stored {
            rows,
            next: AtomicUsize::new(0),
        }
    }

    /// Under a memory limit, gives it a cursor for each thread. If those do not fit, the cell can
    /// still be split now, and once they are made, no other operator can take their memory.
    pub(super) fn with_cursors(self, context: &Context) -> Outcome<Self> {
        if let Some(spare) = self.spare().filter(|_| context.pool.available().is_some()) {
            let cursors = (0..context.threads).map(|_| self.cursor(context));
            *spare.0.lock() = cursors.collect::<Outcome<_>>()?;
        }
        Ok(self)
    }

    fn spare(&self) -> Option<&SpareCursors> {
        match self {
            Self::Search { spare, .. }
            | Self::Frames { spare, .. }
            | Self::Streaming { spare, .. } => Some(spare),
            Self::Stored { .. } | Self::Walk { .. } | Self::Finished(_) => None,
        }
    }

    fn cursor(&self, context: &Context) -> Outcome<Cursor> {
        Ok(match self {
            Self::Stored { .. } | Self::Finished(_) => Cursor::None,
            Self::Search { program, .. } => {
                Cursor::Search(Search::new(context, Arc::clone(program))?)
            }
            Self::Walk { walks, .. } => {
                Cursor::Walk(Box::new(Walk::new(context, Arc::clone(walks))))
            }
            Self::Frames { pipeline, .. } => {
                Cursor::Frames(PipelineCursor::new(context, Arc::clone(pipeline))?)
            }
            Self::Streaming { pipeline, spec, .. } => Cursor::Groups(
                PipelineCursor::new(context, Arc::clone(pipeline))?,
                Box::new(Aggregator::new(context, spec)?),
            ),
        })
    }
}

/// A producer's position in its listing.
enum Cursor {
    None,
    Search(Search),
    Walk(Box<Walk>),
    Frames(PipelineCursor),
    Groups(PipelineCursor, Box<Aggregator>),
}

/// Those that no producer has taken yet.
#[derive(Default)]
pub struct SpareCursors(Mutex<Vec<Cursor>>);

/// One worker on a [`Listing`].
pub struct Producer {
    listing: Arc<Listing>,
    cursor: Cursor,
}

impl Producer {
    pub fn new(context: &Context, listing: Arc<Listing>) -> Outcome<Self> {
        let spare = listing.spare().and_then(|spare| spare.0.lock().pop());
        let cursor = spare.map_or_else(|| listing.cursor(context), Ok)?;
        Ok(Self { listing, cursor })
    }

    /// Appends tuples to `out` until it is full or a time slice has passed.
    pub fn list(&mut self, context: &Context, out: &mut Collector) -> Outcome<Progress> {
        Ok(match (&*self.listing, &mut self.cursor) {
            (
                Listing::Search {
                    output,
                    renumbering,
                    ..
                },
                Cursor::Search(search),
            ) => {
                let before = out.len;
                let progress = search.list(context, out);
                output
                    .iter()
                    .zip(&mut out.columns)
                    .for_each(|(&var, column)| renumbering.restore(var, &mut column[before..]));
                progress
            }
            (Listing::Walk { axes, .. }, Cursor::Walk(walk)) => {
                walk.run(context, &mut List { axes, out })
            }
            (Listing::Frames { output, .. }, Cursor::Frames(worker)) => {
                worker.list(context, output, out)?
            }
            (Listing::Stored { rows, next }, _) => rows
                .chunks
                .get(next.fetch_add(1, Relaxed))
                .map_or(Progress::Done, |chunk| {
                    out.columns
                        .iter_mut()
                        .enumerate()
                        .for_each(|(index, column)| column.extend_from_slice(chunk.column(index)));
                    out.commit(chunk.len, 1, chunk.weights());
                    Progress::Paused
                }),
            _ => Progress::Done,
        })
    }

    /// As [`Self::list`], but the cells that a walk finds full go to `full`.
    pub fn complete(
        &mut self,
        context: &Context,
        out: &mut Collector,
        full: &mut Vec<FullCube>,
    ) -> Outcome<Progress> {
        match (&*self.listing, &mut self.cursor) {
            (Listing::Walk { axes, .. }, Cursor::Walk(walk)) => Ok(walk.run(
                context,
                &mut Completion {
                    list: List { axes, out },
                    full,
                },
            )),
            _ => self.list(context, out),
        }
    }

    /// The groups that one time slice completes, and that `prune` leaves.
    pub fn sum(
        &mut self,
        context: &Context,
        stage: Stage,
        prune: &mut Prune,
    ) -> Outcome<(Groups, Progress)> {
        /// Few enough to be still in the cache when they are pruned and emitted.
        const ENOUGH: usize = 8192;
        Ok(match (&*self.listing, &mut self.cursor) {
            (_, Cursor::Groups(worker, aggregator)) => {
                let progress = worker.sum(context, aggregator, ENOUGH)?;
                if progress == Progress::Done {
                    aggregator.complete_all();
                }
                match aggregator.complete() {
                    0 => (Groups::default(), progress),
                    _ => (aggregator.take_pruned(stage, prune)?, progress),
                }
            }
            (Listing::Finished(groups), _) => {
                let all = groups
                    .lock()
                    .take()
                    .map(|(groups, _)| groups)
                    .unwrap_or_default();
                match Some(&all).filter(|all| all.len() > 0).and_then(prune) {
                    Some(kept) => (all.select(&kept)?, Progress::Done),
                    None => (all, Progress::Done),
                }
            }
            _ => (Groups::default(), Progress::Done),
        })
    }
}
