//! A pipeline that is ready to run, and one worker's position in it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::filter::{Filter, apply};
use super::probe::Probe;
use super::ranges::Ranges;
use crate::aggregate::{Aggregator, GroupSpec, Share};
use crate::formula::Var;
use crate::relation::{
    Collector, FRAME_ROWS, Frame, Index, Numbers, Slot, gather, gathered, positions_where,
};
use crate::runtime::{Context, Lease, Outcome};
use crate::search::{Program, Progress, Search};

/// The tuples between pauses: about a millisecond.
const TUPLES_PER_SLICE: usize = 1 << 17;

pub enum Supply {
    /// The tuples of a search, on these variables.
    Search(Arc<Program>, Vec<Var>),
    /// Ranges of the first visit's rows, and the next that no worker has taken.
    Rows(Vec<Range<u32>>, AtomicUsize),
}

/// What becomes of the rows that a tuple joins with.
pub enum Pairing {
    /// There is a tuple for each.
    Expand,
    /// The tuple takes their totals.
    Total(Totals),
}

/// The prefix sums of a table's weights, and its annotations as [`Numbers::for_ranges`] makes them.
pub struct Totals {
    pub sums: Option<Vec<u64>>,
    pub annotations: Vec<Option<Numbers>>,
    pub _lease: Lease,
}

/// Joins frames with one table.
pub struct Visit {
    pub probe: Probe,
    pub pairing: Pairing,
    /// Where the position of a row goes. The end of a range goes in the next slot.
    pub row: Slot,
    /// The slots that it passes on, and the variables that it adds. Later stages read them.
    pub carried: Vec<Slot>,
    pub added: Vec<Var>,
    pub filters: Vec<Box<dyn Filter>>,
}

impl Visit {
    /// Whether its table has a part in a tuple's weight or measures.
    pub fn has_share(&self) -> bool {
        let Index {
            weights,
            annotations,
            ..
        } = &*self.probe.index;
        weights.is_some()
            || annotations.iter().any(Option::is_some)
            || matches!(self.pairing, Pairing::Total(..))
    }

    fn share<'a>(&'a self, frame: &'a Frame) -> Share<'a> {
        let (index, rows, ends) = (
            &*self.probe.index,
            &frame.slots[self.row][..],
            &frame.slots[self.row + 1][..],
        );
        match &self.pairing {
            Pairing::Expand => {
                let weights = index
                    .weights
                    .as_ref()
                    .map(|weights| gathered(weights, rows));
                Share {
                    weights,
                    annotations: &index.annotations,
                    rows,
                    ends: None,
                }
            }
            Pairing::Total(Totals {
                sums, annotations, ..
            }) => {
                let before = |row: u32| sums.as_ref().map_or(row.into(), |sums| sums[row as usize]);
                Share {
                    weights: Some(
                        rows.iter()
                            .zip(ends)
                            .map(|(&start, &end)| before(end) - before(start))
                            .collect(),
                    ),
                    annotations,
                    rows,
                    ends: Some(ends),
                }
            }
        }
    }
}

/// It runs once, on any number of workers.
pub struct Pipeline {
    pub(super) source: Supply,
    /// Those that apply to the tuples of a search.
    pub(super) filters: Vec<Box<dyn Filter>>,
    pub(super) visits: Vec<Visit>,
    pub(super) slots: usize,
    /// The most tuples of each visit's first frame. Later ones double.
    pub(super) first_frame: usize,
}

impl Pipeline {
    /// Runs it to the end, and returns the groups of each thread.
    pub fn sum(self: Arc<Self>, context: &Context, spec: &GroupSpec) -> Outcome<Vec<Aggregator>> {
        context.share(context.threads_for(spec.tuples / 16), || {
            let mut cursor = PipelineCursor::new(context, Arc::clone(&self))?;
            let mut aggregator = Aggregator::new(context, spec)?;
            while cursor.sum(context, &mut aggregator, usize::MAX)? == Progress::Paused {
                context.check_cancelled()?;
            }
            Ok(aggregator)
        })
    }

    /// The memory that a worker reserves for its frames. Like a batch in flight, they are hardly
    /// charged for tiny tables, which any limit should leave room for.
    fn worker_bytes(&self) -> usize {
        let columns: usize = self
            .visits
            .iter()
            .map(|visit| visit.carried.len() + visit.added.len() + 4 * visit.probe.pieces())
            .sum();
        let rows: usize = self
            .visits
            .iter()
            .map(|visit| visit.probe.index.len())
            .sum();
        4 * columns * FRAME_ROWS.min(rows)
    }
}

pub struct PipelineCursor {
    pipeline: Arc<Pipeline>,
    search: Option<(Search, Collector)>,
    /// The source's, then that of each visit.
    frames: Vec<Frame>,
    /// By visit: what is left of the frame before it.
    ranges: Vec<Ranges>,
    /// By visit: the most tuples of its next frame.
    frame_rows: Vec<usize>,
    scratch: [Vec<u32>; 2],
    is_drained: bool,
    _lease: Lease,
}

impl PipelineCursor {
    pub fn new(context: &Context, pipeline: Arc<Pipeline>) -> Outcome<Self> {
        let search = match &pipeline.source {
            Supply::Search(program, vars) => Some((
                Search::new(context, Arc::clone(program))?,
                Collector::new(vars.len(), FRAME_ROWS),
            )),
            Supply::Rows(..) => None,
        };
        Ok(Self {
            search,
            frames: (0..=pipeline.visits.len())
                .map(|_| Frame::new(pipeline.slots))
                .collect(),
            ranges: pipeline.visits.iter().map(|_| Ranges::default()).collect(),
            frame_rows: vec![pipeline.first_frame; pipeline.visits.len()],
            scratch: Default::default(),
            is_drained: false,
            _lease: context.lease(pipeline.worker_bytes())?,
            pipeline,
        })
    }

    /// Aggregates for one time slice, or until `enough` groups are complete.
    pub fn sum(
        &mut self,
        context: &Context,
        aggregator: &mut Aggregator,
        enough: usize,
    ) -> Outcome<Progress> {
        self.run(context, |frame, shares| {
            aggregator
                .add(frame, shares)
                .map(|()| aggregator.is_due(enough))
        })
    }

    /// Appends tuples on `output` to `out`, until it is full or a time slice has passed.
    pub fn list(
        &mut self,
        context: &Context,
        output: &[Var],
        out: &mut Collector,
    ) -> Outcome<Progress> {
        self.run(context, |frame, shares| {
            out.columns
                .iter_mut()
                .zip(output)
                .for_each(|(column, &var)| column.extend_from_slice(&frame.slots[var]));
            out.commit(frame.len, 1, Share::weights(frame, shares).as_deref());
            Ok(out.is_full())
        })
    }

    /// Gives `sink` finished frames, until it has had enough or a time slice has passed.
    fn run(
        &mut self,
        context: &Context,
        mut sink: impl FnMut(&Frame, &[Share]) -> Outcome<bool>,
    ) -> Outcome<Progress> {
        let (pipeline, mut work) = (Arc::clone(&self.pipeline), 0);
        let progress = loop {
            let depth = match self.ranges.iter().rposition(|ranges| !ranges.is_done()) {
                _ if work >= TUPLES_PER_SLICE => break Progress::Paused,
                Some(visit) => self.pair(&pipeline.visits[visit], visit),
                None if self.is_drained => break Progress::Done,
                None => match self.pull(context) {
                    Some(paused) => {
                        work += paused;
                        0
                    }
                    None => continue,
                },
            };
            let frame = &mut self.frames[depth];
            work += frame.len + 64;
            apply(
                depth
                    .checked_sub(1)
                    .map_or(&pipeline.filters, |visit| &pipeline.visits[visit].filters),
                frame,
                &mut self.scratch[0],
            )?;
            if frame.len == 0 {
                continue;
            } else if let Some(next) = pipeline.visits.get(depth) {
                next.probe.find(frame, &mut self.ranges[depth]);
                continue;
            }
            let shares: Vec<Share> = pipeline
                .visits
                .iter()
                .filter(|visit| visit.has_share())
                .map(|visit| visit.share(frame))
                .collect();
            if sink(frame, &shares)? {
                break Progress::Paused;
            }
        };
        context.counters.row_steps.fetch_add(work as u64, Relaxed);
        Ok(progress)
    }

    /// Takes more from the source. If that fills the first frame, returns the work that it stands for.
    fn pull(&mut self, context: &Context) -> Option<usize> {
        let frame = &mut self.frames[0];
        match (&self.pipeline.source, &mut self.search) {
            (Supply::Search(_, vars), Some((search, out))) => {
                self.is_drained = search.list(context, out) == Progress::Done;
                let has_worked_long = !out.is_full() && !self.is_drained;
                frame.take_collected(out, vars);
                Some(if has_worked_long { TUPLES_PER_SLICE } else { 0 })
            }
            (Supply::Rows(morsels, next), _) => {
                match morsels.get(next.fetch_add(1, Relaxed)) {
                    Some(morsel) => {
                        self.ranges[0] = Ranges::new(vec![morsel.start], vec![morsel.end])
                    }
                    None => self.is_drained = true,
                }
                None
            }
            (Supply::Search(..), None) => unreachable!("a worker of a search has one"),
        }
    }

    /// Fills the frame of the visit at `position`, and returns that frame's depth.
    fn pair(&mut self, visit: &Visit, position: usize) -> usize {
        let ([.., parent], [frame, ..]) = self.frames.split_at_mut(position + 1) else {
            unreachable!("each visit has a frame")
        };
        let (ranges, [tuples, rows]) = (&mut self.ranges[position], &mut self.scratch);
        let is_total = matches!(visit.pairing, Pairing::Total(..));
        if is_total || ranges.are_single() {
            tuples.clear();
            rows.clear();
            positions_where(
                ranges
                    .starts
                    .iter()
                    .zip(&ranges.ends)
                    .map(|(start, end)| start < end),
                tuples,
            );
            gather(&ranges.starts, tuples, rows);
            let mut ends = std::mem::take(&mut frame.slots[visit.row + 1]);
            ends.clear();
            if is_total {
                gather(&ranges.ends, tuples, &mut ends);
            }
            match ranges.to_tuples(tuples) {
                true => frame.fill_from(parent, tuples, &visit.carried),
                false => frame.take_from(parent, tuples, &visit.carried),
            }
            frame.slots[visit.row + 1] = ends;
            ranges.next = ranges.starts.len();
        } else {
            let most = &mut self.frame_rows[position];
            ranges.take_pairs(*most, tuples, rows);
            *most = FRAME_ROWS.min(2 * *most);
            ranges.to_tuples(tuples);
            frame.fill_from(parent, tuples, &visit.carried);
        }
        if !is_total {
            visit.probe.to_rows(rows);
        }
        visit
            .added
            .iter()
            .for_each(|&var| gather(visit.probe.index.column(var), rows, &mut frame.slots[var]));
        std::mem::swap(&mut frame.slots[visit.row], rows);
        position + 1
    }
}
