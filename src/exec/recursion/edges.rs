//! The step of a recursion, as the graph that the frontier kernel searches.

use std::sync::{Arc, OnceLock};

use arrow::array::{Int64Array, NullArray};
use datafusion::common::Result;
use parking_lot::Mutex;

use super::codes::Bound;
use super::frame::{Column, FRAME_ROWS};
use super::pass::Runner;
use super::program::Reach;
use super::table::{Index, Table};
use crate::exec::foreign::halt;
use crate::frontier::{Edges, Graph};
use crate::runtime::{Lease, Outcome};
use crate::simd::Tier;
use crate::table::encoding::strict_cast;

pub struct Adjacency<'a> {
    bound: &'a Bound<'a>,
    reach: &'a Reach,
    step: &'a Runner<'a>,
    table: &'a Table<'a>,
    /// The edges whose targets pass the gate, unless that is all of them.
    open: OnceLock<Option<(Tier, Lease)>>,
    testing: Mutex<()>,
}

fn targets_of(index: &Index) -> &[u32] {
    index.columns[0].as_ref().map_or(&[], Column::codes)
}

impl<'a> Adjacency<'a> {
    pub fn new(bound: &'a Bound<'a>, reach: &'a Reach, step: &'a Runner<'a>) -> Self {
        let table = step.tables().next().expect("a search follows a join");
        Self {
            bound,
            reach,
            step,
            table,
            open: OnceLock::new(),
            testing: Mutex::new(()),
        }
    }

    /// Those of `targets` that pass the gate, perhaps several times.
    fn passing(&self, targets: Vec<u32>) -> Result<Vec<u32>> {
        if !self.reach.has_gate || targets.is_empty() {
            return Ok(targets);
        }
        let (program, mut passing) = (self.bound.program, Vec::new());
        let mut frame = self.bound.frame(targets.len());
        program
            .columns
            .iter()
            .for_each(|&column| frame.set(column, Column::Same(Arc::new(NullArray::new(1)))));
        if let Some(counter) = &self.reach.counter {
            let first = strict_cast(
                &Int64Array::from(vec![counter.first]),
                &program.types[counter.register],
            )?;
            frame.set(counter.register, Column::Same(first));
        }
        frame.set(
            self.table.join.columns[0].register,
            Column::Codes(targets.into()),
        );
        let after_join = 1 + program
            .step
            .stages
            .iter()
            .take_while(|stage| stage.as_join().is_none())
            .count();
        self.step
            .tables()
            .skip(1)
            .try_for_each(|table| table.whole_for(frame.len).map(drop))?;
        for piece in frame.pieces(FRAME_ROWS) {
            self.step.push(after_join, piece, &mut |rows| {
                passing.extend_from_slice(rows.get(self.reach.vertex).codes());
                Ok(())
            })?;
        }
        Ok(passing)
    }

    fn open_edges(&self, all: Graph) -> Result<Option<(Tier, Lease)>> {
        let vertices = self.vertices();
        let mut lease = self.bound.context.lease(9 * vertices as usize)?;
        let has_null = self
            .bound
            .codes_of(self.reach.vertex)
            .is_some_and(|codes| codes.has_nulls);
        let mut is_open = vec![false; vertices as usize];
        let tried = vertices - u32::from(!has_null);
        self.passing((0..tried).collect())?
            .into_iter()
            .for_each(|vertex| is_open[vertex as usize] = true);
        if !is_open[..tried as usize].contains(&false)
            || all.targets.iter().all(|&target| is_open[target as usize])
        {
            return Ok(None);
        }
        lease.resize(5 * all.starts.len() + 4 * all.targets.len())?;
        let mut open = Tier {
            starts: vec![0],
            values: Vec::with_capacity(all.targets.len()),
        };
        for ends in all.starts.windows(2) {
            let targets = all.targets[ends[0] as usize..ends[1] as usize].iter();
            open.values
                .extend(targets.filter(|&&target| is_open[target as usize]));
            open.starts.push(open.values.len() as u32);
        }
        Ok(Some((open, lease)))
    }
}

impl Edges for Adjacency<'_> {
    fn vertices(&self) -> u32 {
        self.bound
            .codes_of(self.reach.vertex)
            .map_or(0, |codes| codes.values.len())
            + 1
    }

    fn edges(&self) -> usize {
        self.table.len()
    }

    fn near(&self, frontier: &[u32]) -> Outcome<Option<Vec<u32>>> {
        let targets = || match self.table.whole_for(frontier.len())? {
            Some(_) => Ok(None),
            None => self
                .passing(targets_of(&self.table.near(frontier)?).to_vec())
                .map(Some),
        };
        targets().map_err(halt)
    }

    fn whole(&self) -> Outcome<Graph<'_>> {
        let index = self.table.whole().map_err(halt)?;
        let all = Graph {
            starts: &index.starts,
            targets: targets_of(index),
        };
        let _testing = self.testing.lock();
        if self.reach.has_gate && self.open.get().is_none() {
            let _ = self.open.set(self.open_edges(all).map_err(halt)?);
        }
        Ok(self
            .open
            .get()
            .and_then(Option::as_ref)
            .map_or(all, |(open, _)| Graph {
                starts: &open.starts,
                targets: &open.values,
            }))
    }
}
