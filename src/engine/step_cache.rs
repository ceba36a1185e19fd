//! What the steps of a recursive query hand on: the tables that they read much of, in codes and sorted.

use std::fmt;

use parking_lot::Mutex;

use super::source::Source;
use crate::quadtree::Region;
use crate::relation::{IndexCache, Rows, Selection};
use crate::runtime::{Context, Outcome};

/// It is used only without a memory limit.
#[derive(Default)]
pub struct StepCache {
    /// By input that is no quadtree: what tells its codes from any others, and its tuples in them.
    encoded: Mutex<Vec<(usize, Vec<u64>, Rows)>>,
    /// By input.
    loads: Mutex<Vec<(usize, Source, Region, Rows)>>,
    tries: Mutex<IndexCache>,
}

impl fmt::Debug for StepCache {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("StepCache")
    }
}

impl StepCache {
    /// The tuples of an input that is the same in every step. They are encoded again if the `codes` have changed.
    pub fn encoded<E>(
        &self,
        input: usize,
        codes: Vec<u64>,
        encode: impl FnOnce() -> Result<Rows, E>,
    ) -> Result<Rows, E> {
        let mut encoded = self.encoded.lock();
        if let Some((.., rows)) = encoded
            .iter()
            .find(|(own, own_codes, _)| *own == input && *own_codes == codes)
        {
            return Ok(rows.clone());
        }
        let rows = encode()?;
        encoded.retain(|(own, ..)| *own != input);
        encoded.push((input, codes, rows.clone()));
        Ok(rows)
    }

    /// The tuples of an unchanging input in the filter's region, whatever its hints, unless those
    /// spare most of the decoding.
    pub(super) fn load(
        &self,
        context: &Context,
        input: usize,
        source: &Source,
        filter: &Selection,
    ) -> Outcome<Option<Rows>> {
        /// A frontier that reaches this share of the leaves is likely to be followed by another.
        const SHARE: usize = 4;
        const MOST_LOADS: usize = 16;
        let is_worth_keeping = match source {
            Source::Trees(_) => {
                source.tuples_for(filter) * SHARE >= source.tuples_near(&filter.region)
            }
            Source::Rows(rows) => self
                .encoded
                .lock()
                .iter()
                .any(|(own, _, kept)| *own == input && kept.is_same(rows)),
        };
        if !is_worth_keeping {
            return Ok(None);
        }
        let mut loads = self.loads.lock();
        loads.retain(|(own, earlier, ..)| *own != input || earlier.is_same(source));
        if let Some((.., rows)) = loads
            .iter()
            .find(|(own, _, region, _)| *own == input && *region == filter.region)
        {
            return Ok(Some(rows.clone()));
        }
        let rows = source.load(
            context,
            &Selection {
                region: filter.region.clone(),
                live: Vec::new(),
            },
        )?;
        loads.truncate(MOST_LOADS);
        loads.push((input, source.clone(), filter.region.clone(), rows.clone()));
        Ok(Some(rows))
    }

    /// The tries of earlier steps.
    pub(super) fn tries(&self) -> IndexCache {
        self.tries.lock().clone()
    }

    /// Keeps those of a step's tries that are of tuples kept here.
    pub(super) fn keep(&self, tries: &IndexCache) {
        let loads = self.loads.lock();
        let is_kept = |sorted: &Rows| {
            loads.iter().any(|(.., rows)| {
                (0..rows.arity).any(|column| sorted.shares_column(0, rows, column))
            })
        };
        *self.tries.lock() = tries.tries_of(is_kept);
    }
}
