//! Filters that can raise an error, as a cast or a division does.
//!
//! They run as early as they can, and so meet tuples that DataFusion's plan would have dropped first.
//! A tuple may fail the query only if it is in the join and no other filter rejects it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::filter::Filter;
use crate::relation::{Frame, Slot, gathered};
use crate::runtime::{Halt, Outcome};

/// Lets a frame through if its filter fails on it. A [`SecondTry`] must follow.
#[derive(Clone)]
pub struct FirstTry {
    filter: Arc<dyn Filter>,
    has_failed: Arc<AtomicBool>,
}

impl FirstTry {
    pub fn new(filter: impl Filter + 'static) -> Self {
        Self {
            filter: Arc::new(filter),
            has_failed: Arc::default(),
        }
    }
}

impl Filter for FirstTry {
    fn reads(&self) -> Vec<Slot> {
        self.filter.reads()
    }

    fn select(&self, frame: &Frame, kept: &mut Vec<u32>) -> Outcome<()> {
        match self.filter.select(frame, kept) {
            Err(Halt::Failed(_)) => {
                self.has_failed.store(true, Relaxed);
                kept.extend(0..frame.len as u32);
                Ok(())
            }
            outcome => outcome,
        }
    }
}

/// The last filter of a pipeline. It applies those that have failed again.
pub struct SecondTry(pub Vec<FirstTry>);

impl Filter for SecondTry {
    fn reads(&self) -> Vec<Slot> {
        self.0.iter().flat_map(Filter::reads).collect()
    }

    fn select(&self, frame: &Frame, kept: &mut Vec<u32>) -> Outcome<()> {
        let failed = self.0.iter().filter(|first| first.has_failed.load(Relaxed));
        let failed: Vec<&dyn Filter> = failed.map(|first| &*first.filter).collect();
        if failed.is_empty() {
            kept.extend(0..frame.len as u32);
            return Ok(());
        }
        select_among(&failed, frame, (0..frame.len as u32).collect(), kept)
    }
}

/// Appends those of the `tuples` that pass all `filters`. Where some fail, it halves the tuples until
/// each has been rejected by one filter or passed by all.
fn select_among(
    filters: &[&dyn Filter],
    frame: &Frame,
    mut tuples: Vec<u32>,
    kept: &mut Vec<u32>,
) -> Outcome<()> {
    let tried = tuples.len();
    let mut part = Frame::new(frame.slots.len());
    let mut failing = Vec::new();
    let mut first_error = None;
    for &filter in filters {
        let mut passed = Vec::new();
        part.fill_from(frame, &tuples, &filter.reads());
        match filter.select(&part, &mut passed) {
            Ok(()) => tuples = gathered(&tuples, &passed),
            Err(error @ Halt::Failed(_)) => {
                failing.push(filter);
                first_error.get_or_insert(error);
            }
            Err(halt) => return Err(halt),
        }
        if tuples.is_empty() {
            return Ok(());
        }
    }
    match first_error {
        None => kept.extend(tuples),
        Some(error) if tried == 1 => return Err(error),
        Some(_) => {
            for half in tuples.chunks(tried.div_ceil(2)) {
                select_among(&failing, frame, half.to_vec(), kept)?;
            }
        }
    }
    Ok(())
}
