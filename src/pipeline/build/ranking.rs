//! Having a pipeline that is otherwise complete list only its best tuples.

use std::sync::Arc;

use super::Builder;
use crate::formula::VarSet;
use crate::pipeline::band::Best;
use crate::pipeline::bar::Bar;
use crate::pipeline::best::{Contending, Prospect};
use crate::pipeline::cursor::{Pipeline, Supply, Visit};
use crate::pipeline::probe::Nearest;
use crate::pipeline::ranges::{End, Key};
use crate::relation::Held;
use crate::runtime::Outcome;

impl Builder<'_> {
    pub(super) fn rank(&self, best: &Best, pipeline: &mut Pipeline) -> Outcome<()> {
        match *best {
            Best::Overall(ref columns, ref bar) => {
                return self.bound_scores(columns, bar, pipeline);
            }
            Best::OfEach {
                partition,
                column,
                end,
                count,
            } => {
                // A scan does not probe.
                let probed = usize::from(matches!(pipeline.source, Supply::Rows(..)));
                if let [.., last] = &mut pipeline.visits[probed..] {
                    last.probe.nearest = self.nearest(last, partition, column, end, count);
                }
            }
        }
        Ok(())
    }

    /// The rows of one range of the last visit are in one partition. If each of them is listed, the first few beat the rest.
    fn nearest(
        &self,
        last: &Visit,
        partition: VarSet,
        column: usize,
        end: End,
        count: u32,
    ) -> Option<Nearest> {
        let Key::Band(slot, index, band) = self.key(self.feed.bands, column)? else {
            return None;
        };
        let applies = slot == last.row
            && last.filters.is_empty()
            && !partition.meets(VarSet::of(&last.added))
            && index.ascends(band, &index.changes(last.probe.keys()));
        applies.then_some(Nearest { band, end, count })
    }

    /// Adds a filter after the source and each visit. From the last table back, each passes the most
    /// that it can add to the table that binds its first key.
    fn bound_scores(
        &self,
        columns: &[usize],
        bar: &Arc<Bar>,
        pipeline: &mut Pipeline,
    ) -> Outcome<()> {
        let parts = columns
            .iter()
            .map(|&column| self.key(self.feed.bands, column));
        let Some(mut parts) = parts.collect::<Option<Vec<Key>>>() else {
            return Ok(());
        };
        // The first tuples meet no bar, and all that they join with is made.
        pipeline.first_frame = 16;
        let mut prospects = Vec::<Prospect>::new();
        let filter = |parts: &[Key], prospects: &[Prospect]| {
            Box::new(Contending {
                parts: parts.to_vec(),
                prospects: prospects.to_vec(),
                bar: Arc::clone(bar),
            })
        };
        for (position, visit) in pipeline.visits.iter_mut().enumerate().rev() {
            visit.filters.push(filter(&parts, &prospects));
            let index = &visit.probe.index;
            let _lease = self.assembly.context.lease(8 * index.len())?;
            let mut most = vec![0.0; index.len()];
            for part in parts.extract_if(.., |part| part.slot() == visit.row) {
                let Key::Band(_, _, band) = part else {
                    continue;
                };
                for (most, &bits) in most.iter_mut().zip(&index.bands[band]) {
                    *most += f64::from_bits(bits as u64);
                }
            }
            let is_reached =
                |own: &mut Prospect| own.key.is_some_and(|key| visit.added.contains(&key));
            for Prospect { key, most: later } in prospects.extract_if(.., is_reached) {
                for (most, &code) in most
                    .iter_mut()
                    .zip(key.iter().flat_map(|&key| index.column(key)))
                {
                    *most += later.values[code as usize];
                }
            }
            let most_in = |start: u32, end: u32| {
                most[start as usize..end as usize]
                    .iter()
                    .copied()
                    .fold(f64::NEG_INFINITY, f64::max)
            };
            if let (0, Supply::Rows(morsels, _)) = (position, &mut pipeline.source) {
                // The bar rises soonest if the most promising rows come first.
                morsels.sort_by_cached_key(|rows| {
                    !crate::relation::float_rank(most_in(rows.start, rows.end))
                });
                return Ok(());
            }
            let by_code: Vec<f64> = index
                .starts
                .windows(2)
                .map(|run| most_in(run[0], run[1]))
                .collect();
            prospects.push(Prospect {
                key: visit.probe.keys().first().copied(),
                most: Held::new(self.assembly.context, 8 * by_code.len(), by_code)?,
            });
        }
        pipeline.filters.push(filter(&parts, &prospects));
        Ok(())
    }
}
