//! Running a recursion in the frontier kernel.

use std::sync::Arc;

use arrow::array::Int64Array;
use datafusion::common::Result;

use super::codes::Bound;
use super::edges::Adjacency;
use super::frame::{Column, Frame};
use super::numbering::Numbering;
use super::output::Emitter;
use super::pass::Runner;
use super::program::{Measure, Reach, Register, Yields};
use super::store::{Rank, ranks_of};
use crate::frontier::{Edges, Search, Sink};
use crate::relation::{Chunk, Payload, Rows, counting_sort};
use crate::runtime::{Halt, Lease, Outcome};
use crate::simd::Tier;
use crate::table::encoding::strict_cast;

const LISTED_ROWS: usize = 8192;

pub fn run(
    bound: &Bound,
    reach: &Reach,
    start: &Runner,
    step: &Runner,
    output: &Emitter,
) -> Result<()> {
    let vertex = bound.codes_of(reach.vertex).expect("a vertex has codes");

    let edges = Adjacency::new(bound, reach, step);
    let search = Search {
        context: bound.context,
        edges: &edges,
        last_round: reach.last_round,
        tells_rounds: reach.tells_rounds,
    };
    let counter = reach.counter.as_ref().map(|counter| counter.register);
    let mut carried = bound.program.columns.clone();
    carried.retain(|&register| register != reach.vertex && Some(register) != counter);
    let mut starts = Starts {
        bound,
        reach,
        start,
        carried,
        lease: bound.context.lease(0)?,
    };

    if let Yields::Best(measure) = &reach.yields {
        let Some((sources, seeds)) = starts.best_first(measure, edges.vertices())? else {
            return Ok(());
        };
        let mut list = List::new(&starts, &sources, output);
        search.claim(&seeds, &mut list)?;
        return list.flush();
    }
    let Some((sources, seeds)) = starts.by_source()? else {
        return Ok(());
    };
    let Yields::Counts(weight) = reach.yields else {
        let lists = search.run(&seeds, || Ok(List::new(&starts, &sources, output)))?;
        return lists.into_iter().try_for_each(|mut list| list.flush());
    };
    let null = vertex.has_nulls.then(|| vertex.values.len());
    let new = || {
        Ok(Counts {
            _lease: bound.context.lease(4 * sources.len)?,
            counts: vec![0; sources.len],
            null,
            with_null: Vec::new(),
        })
    };
    let parts = search.run(&seeds, new)?;
    let emit = |rows: Vec<u32>, vertex: u32, counts: Vec<i64>| {
        let mut frame = sources.take(rows, &starts.carried)?;
        frame.set(reach.vertex, Column::Codes(vec![vertex; frame.len].into()));
        frame.set(weight, Column::Values(Arc::new(Int64Array::from(counts))));
        frame
            .pieces(LISTED_ROWS)
            .iter()
            .filter(|piece| piece.len > 0)
            .try_for_each(|piece| output.add(piece))
    };
    for part in parts {
        let (counts, rows) = part
            .counts
            .iter()
            .zip(0..)
            .filter(|(count, _)| **count > 0)
            .map(|(&count, row)| (i64::from(count), row))
            .unzip();
        emit(rows, 0, counts)?;
        let ones = vec![1; part.with_null.len()];
        emit(part.with_null, vertex.values.len(), ones)?;
    }
    Ok(())
}

/// The rows of the start, as sources and their seeds.
struct Starts<'a> {
    bound: &'a Bound<'a>,
    reach: &'a Reach,
    start: &'a Runner<'a>,
    /// The columns that a row has from its source.
    carried: Vec<Register>,
    lease: Lease,
}

impl Starts<'_> {
    /// A row for each source, and its seeds; unless there is none.
    fn by_source(&mut self) -> Result<Option<(Frame, Tier)>> {
        let context = self.bound.context;
        let mut numbering = Numbering::new(self.bound, &self.reach.source, false)?;
        let (mut numbers, mut sources, mut chunks) = (Vec::new(), Vec::new(), Vec::new());
        let mut bytes = 0;
        self.start.push(0, self.bound.frame(1), &mut |frame| {
            let firsts = numbering.number(&frame, &mut numbers)?;
            let columns = vec![
                numbers.iter().map(|&number| number as u32).collect(),
                frame.get(self.reach.vertex).codes().to_vec(),
            ];
            chunks.push(Chunk::new(context, columns, None, frame.len)?);
            let new = frame.take(firsts, &self.carried)?;
            bytes += new.bytes() + 4 * (new.len + frame.len);
            sources.push(new);
            Ok(self.lease.resize(bytes + numbering.bytes())?)
        })?;
        if sources.is_empty() {
            return Ok(None);
        }
        let rows = Rows::bag(chunks, 2);
        let seeds = counting_sort(context, &rows, numbering.len() as u32, |chunk, _| {
            Payload::Values(chunk.column(1))
        })?;
        Ok(Some((Frame::concat(sources)?, seeds)))
    }

    /// Each vertex of the start with its best row, the best first; unless there is none.
    fn best_first(
        &mut self,
        measure: &Measure,
        vertices: u32,
    ) -> Result<Option<(Frame, Vec<u32>)>> {
        const UNSEEN: u32 = u32::MAX;
        self.lease.resize(28 * vertices as usize)?;
        let mut places = vec![UNSEEN; vertices as usize];
        // The rank, the measure's code and the vertex.
        let (mut best, mut any) = (Vec::<(i64, u32, u32)>::new(), None);
        self.start.push(0, self.bound.frame(1), &mut |frame| {
            let [codes, seeds] =
                [measure.register, self.reach.vertex].map(|register| frame.get(register).codes());
            for (rank, &code, &seed) in
                itertools::izip!(ranks_of(self.bound, measure, &frame)?, codes, seeds)
            {
                let own = (rank.min(Rank::from(i64::MAX)) as i64, code, seed);
                match best.get_mut(places[seed as usize] as usize) {
                    Some(known) if own.0 < known.0 => *known = own,
                    Some(_) => {}
                    None => {
                        places[seed as usize] = best.len() as u32;
                        best.push(own);
                    }
                }
            }
            any = Some(frame);
            Ok(())
        })?;
        let Some(any) = any else { return Ok(None) };
        best.sort_unstable_by_key(|own| own.0);
        let mut sources = any.take(vec![0; best.len()], &self.carried)?;
        sources.set(
            measure.register,
            Column::Codes(best.iter().map(|own| own.1).collect()),
        );
        Ok(Some((sources, best.iter().map(|own| own.2).collect())))
    }
}

/// Turns what is reached into rows.
struct List<'a, 'e> {
    bound: &'a Bound<'a>,
    reach: &'a Reach,
    carried: &'a [Register],
    sources: &'a Frame,
    output: &'a Emitter<'e>,
    rows: Vec<u32>,
    vertices: Vec<u32>,
    counters: Vec<i64>,
}

impl<'a, 'e> List<'a, 'e> {
    fn new(starts: &'a Starts<'a>, sources: &'a Frame, output: &'a Emitter<'e>) -> Self {
        let Starts {
            bound,
            reach,
            carried,
            ..
        } = starts;
        Self {
            bound,
            reach,
            carried,
            sources,
            output,
            rows: Vec::new(),
            vertices: Vec::new(),
            counters: Vec::new(),
        }
    }

    #[inline(never)]
    fn flush(&mut self) -> Result<()> {
        if self.rows.is_empty() {
            return Ok(());
        }
        fn next<T>(list: &mut Vec<T>) -> Vec<T> {
            let len = list.len();
            std::mem::replace(list, Vec::with_capacity(len))
        }
        let mut frame = self.sources.take(next(&mut self.rows), self.carried)?;
        frame.set(
            self.reach.vertex,
            Column::Codes(next(&mut self.vertices).into()),
        );
        if let Some(counter) = self
            .reach
            .counter
            .as_ref()
            .filter(|_| self.reach.tells_rounds)
        {
            let counters = strict_cast(
                &Int64Array::from(next(&mut self.counters)),
                &self.bound.program.types[counter.register],
            )?;
            frame.set(counter.register, Column::Values(counters));
        }
        self.output.add(&frame)
    }
}

impl Sink for List<'_, '_> {
    #[inline]
    fn reached(&mut self, source: u32, round: u32, mut vertices: &[u32]) -> Outcome<()> {
        while !vertices.is_empty() {
            let (now, later) = vertices.split_at(vertices.len().min(LISTED_ROWS - self.rows.len()));
            match now {
                [only] => self.vertices.push(*only),
                _ => self.vertices.extend_from_slice(now),
            }
            self.rows.resize(self.vertices.len(), source);
            if let Some(counter) = self
                .reach
                .counter
                .as_ref()
                .filter(|_| self.reach.tells_rounds)
            {
                self.counters.resize(
                    self.vertices.len(),
                    counter.first + counter.step * i64::from(round),
                );
            }
            if self.rows.len() == LISTED_ROWS {
                self.flush().map_err(Halt::failed)?;
            }
            vertices = later;
        }
        Ok(())
    }
}

struct Counts {
    /// By source: the vertices that it reaches, but for NULL.
    counts: Vec<u32>,
    null: Option<u32>,
    with_null: Vec<u32>,
    _lease: Lease,
}

impl Sink for Counts {
    #[inline(always)]
    fn reached(&mut self, source: u32, _: u32, vertices: &[u32]) -> Outcome<()> {
        self.counts[source as usize] += vertices.len() as u32;
        if self.null.is_some_and(|null| vertices.contains(&null)) {
            self.counts[source as usize] -= 1;
            self.with_null.push(source);
        }
        Ok(())
    }
}
