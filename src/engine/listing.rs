//! A cell that is ready to be listed, and the workers on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::renumber::Renumbering;
use crate::formula::Var;
use crate::lqdag::{Lqdag, Walk};
use crate::runtime::{Context, Outcome};
use crate::search::{Collector, Program, Progress, Rows, Search};

/// Tuples waiting to be listed. Producers made from one listing share its work.
pub enum Listing {
    Stored { rows: Rows, next: AtomicUsize },
    Search { program: Arc<Program>, output: Vec<Var>, renumbering: Renumbering },
    Walk { lqdag: Arc<Lqdag>, output: Vec<Var> },
}

impl Listing {
    pub fn stored(rows: Rows) -> Self {
        Self::Stored { rows, next: AtomicUsize::new(0) }
    }
}

/// One worker on a [`Listing`].
pub struct Producer {
    listing: Arc<Listing>,
    search: Option<Search>,
    walk: Option<Walk>,
}

impl Producer {
    pub fn new(context: &Context, listing: Arc<Listing>) -> Outcome<Self> {
        let (search, walk) = match &*listing {
            Listing::Stored { .. } => (None, None),
            Listing::Search { program, .. } => (Some(Search::new(context, Arc::clone(program))?), None),
            Listing::Walk { lqdag, .. } => (None, Some(Walk::new(context, Arc::clone(lqdag)))),
        };
        Ok(Self { listing, search, walk })
    }

    /// Appends tuples to `out` until it is full or a time slice has passed.
    pub fn list(&mut self, context: &Context, out: &mut Collector) -> Progress {
        match (&*self.listing, &mut self.search, &mut self.walk) {
            (Listing::Search { output, renumbering, .. }, Some(search), _) => {
                let before = out.len;
                let progress = search.list(context, out);
                output
                    .iter()
                    .zip(&mut out.columns)
                    .for_each(|(&var, column)| renumbering.restore(var, &mut column[before..]));
                progress
            }
            (Listing::Walk { output, .. }, _, Some(walk)) => walk.list(context, output, out),
            (Listing::Stored { rows, next }, ..) => {
                rows.chunks.get(next.fetch_add(1, Relaxed)).map_or(Progress::Done, |chunk| {
                    out.columns
                        .iter_mut()
                        .enumerate()
                        .for_each(|(index, column)| column.extend_from_slice(chunk.column(index)));
                    out.commit(chunk.len, 1, chunk.weights());
                    Progress::Paused
                })
            }
            _ => Progress::Done,
        }
    }
}
