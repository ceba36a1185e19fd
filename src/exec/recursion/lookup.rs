//! Joining a frame with a table.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{BooleanArray, UInt32Array, new_null_array};
use datafusion::common::Result;
use datafusion::logical_expr::execution_props::ExecutionProps;
use parking_lot::Mutex;

use super::codes::Bound;
use super::frame::{Column, FRAME_ROWS, Frame};
use super::program::{Join, JoinKind, Register, Stage};
use super::scatter::{Scattered, addends};
use super::table::{Index, Table};
use super::term::Compiled;
use crate::quadtree::Comparison;
use crate::relation::positions_where;
use crate::table::encoding::{Encoder, integers, without_dictionary};

pub type Emit<'e> = &'e mut dyn FnMut(Frame) -> Result<()>;

pub struct Lookup<'a> {
    bound: &'a Bound<'a>,
    pub table: Table<'a>,
    /// By key: what turns its values into the table's codes, unless it has those.
    encoders: Vec<Option<Encoder<'a>>>,
    condition: Option<Compiled>,
    limits: Vec<(Comparison, Compiled)>,
    /// The frame's registers that are read later, and those that its pairs need.
    passed_on: Vec<Register>,
    paired: Vec<Register>,
    /// The sums of this round that no thread is adding to, and the pairs so far.
    scattered: Mutex<(Vec<Scattered>, usize)>,
}

impl<'a> Lookup<'a> {
    /// `live` are the registers that later stages read.
    pub fn new(
        bound: &'a Bound<'a>,
        number: usize,
        join: &'a Join,
        live: &[Register],
        properties: &ExecutionProps,
    ) -> Result<Self> {
        let table = Table::new(bound, number, join)?;
        let encoders = join
            .keys
            .iter()
            .zip(&table.layout.domains)
            .map(|(key, &domain)| {
                bound
                    .codes_of(key.register)
                    .is_none()
                    .then(|| Encoder::new(&bound.codes[domain].values))
            });
        let limits = join.band.iter().flat_map(|band| &band.limits);
        let limits = limits
            .map(|(comparison, limit)| Ok((*comparison, Compiled::new(limit, bound, properties)?)));
        let own = Stage::Join(join.clone()).writes();
        let passed_on: Vec<Register> = live
            .iter()
            .copied()
            .filter(|register| !own.contains(register))
            .collect();
        let mut paired = if matches!(join.kind, JoinKind::Mark(_)) {
            Vec::new()
        } else {
            passed_on.clone()
        };
        let tested = join
            .condition
            .iter()
            .flat_map(|condition| condition.registers());
        paired.extend(tested.filter(|register| !own.contains(register)));
        Ok(Self {
            bound,
            encoders: encoders.collect(),
            condition: join
                .condition
                .as_ref()
                .map(|term| Compiled::new(term, bound, properties))
                .transpose()?,
            limits: limits.collect::<Result<_>>()?,
            table,
            passed_on,
            paired,
            scattered: Mutex::default(),
        })
    }

    pub fn run(&self, mut frame: Frame, live: &[Register], emit: Emit) -> Result<()> {
        let keys = self.keys(&frame)?;
        let near;
        let index = match self.table.whole_for(frame.len)? {
            Some(whole) => &**whole,
            None => {
                near = self.table.near(&keys[0])?;
                &near
            }
        };
        let ranges = self.ranges(index, &keys, &frame);
        drop(keys);
        let kind = &self.table.join.kind;
        if self.scatter(index, &frame, &ranges)? {
            return Ok(());
        } else if *kind == JoinKind::Inner {
            return self.for_each_pairs(index, &frame, &ranges, |pairs, _| emit(pairs));
        }
        let mut is_matched: Vec<bool> = ranges
            .iter()
            .map(|range| self.condition.is_none() && !range.is_empty())
            .collect();
        if *kind == JoinKind::Left || self.condition.is_some() {
            self.for_each_pairs(index, &frame, &ranges, |mut pairs, parents| {
                if let Some(condition) = &self.condition {
                    let passing = condition.select(self.bound, &pairs)?;
                    passing
                        .iter()
                        .for_each(|&pair| is_matched[parents[pair as usize] as usize] = true);
                    pairs =
                        pairs.filter(passing, if *kind == JoinKind::Left { live } else { &[] })?;
                }
                if *kind == JoinKind::Left && pairs.len > 0 {
                    emit(pairs)
                } else {
                    Ok(())
                }
            })?;
        }
        if let JoinKind::Mark(mark) = kind {
            frame.set(
                *mark,
                Column::Values(Arc::new(BooleanArray::from(is_matched))),
            );
            return emit(frame);
        }
        let mut unmatched = Vec::new();
        positions_where(
            is_matched.iter().map(|is_matched| !is_matched),
            &mut unmatched,
        );
        if unmatched.is_empty() {
            Ok(())
        } else {
            emit(self.padded(frame.filter(unmatched, &self.passed_on)?))
        }
    }

    /// Adds up the pairs of `frame`, if they may be and the round has enough to pay for an array of all codes.
    fn scatter(&self, index: &Index, frame: &Frame, ranges: &[Range<u32>]) -> Result<bool> {
        let join = self.table.join;
        let Some(sums) = &join.sums else {
            return Ok(false);
        };
        let codes = self
            .bound
            .codes_of(join.columns[0].register)
            .map_or(0, |codes| codes.values.len() as usize + 1);
        let pairs: usize = ranges.iter().map(|range| range.len()).sum();
        let (idle, is_worth_it) = {
            let (idle, so_far) = &mut *self.scattered.lock();
            *so_far += pairs;
            (idle.pop(), *so_far >= 64 + codes / 8)
        };
        let Some(addends) = is_worth_it
            .then(|| addends(sums, frame, &self.passed_on))
            .transpose()?
            .flatten()
        else {
            self.scattered.lock().0.extend(idle);
            return Ok(false);
        };
        let new = || {
            Scattered::new(
                self.bound,
                sums,
                codes,
                frame.take(vec![0], &self.passed_on)?,
            )
        };
        let Ok(mut scattered) = idle.map_or_else(new, Ok) else {
            return Ok(false);
        };
        scattered.add(
            &addends,
            ranges,
            index.columns[0].as_ref().map_or(&[], Column::codes),
        );
        self.scattered.lock().0.push(scattered);
        self.bound
            .context
            .counters
            .row_steps
            .fetch_add((pairs + frame.len) as u64, Relaxed);
        self.bound.context.check_cancelled()?;
        Ok(true)
    }

    /// Ends a round, and returns the pairs that it has added up.
    pub fn take_sums(&self) -> Option<Frame> {
        self.table.join.sums.as_ref()?;
        let (parts, _) = std::mem::take(&mut *self.scattered.lock());
        let rows = parts
            .into_iter()
            .reduce(Scattered::absorb)?
            .into_rows(self.table.join.columns[0].register);
        (rows.len > 0).then_some(rows)
    }

    fn keys<'f>(&self, frame: &'f Frame) -> Result<Vec<Cow<'f, [u32]>>> {
        let keys = self
            .table
            .join
            .keys
            .iter()
            .map(|key| frame.get(key.register));
        let codes = |(key, encoder): (&'f Column, &Option<Encoder>)| match encoder {
            Some(encoder) => Ok(encoder
                .encode(&without_dictionary(&key.values(frame.len)?)?)?
                .into()),
            None => Ok(key.codes().into()),
        };
        keys.zip(&self.encoders).map(codes).collect()
    }

    /// The positions that each row may match.
    fn ranges(&self, index: &Index, keys: &[Cow<[u32]>], frame: &Frame) -> Vec<Range<u32>> {
        /// Leaves the positions from the first that is not `before` up to the first that is not `within`.
        fn narrow<T>(
            range: &mut Range<u32>,
            sorted: &[T],
            before: impl Fn(&T) -> bool,
            within: impl Fn(&T) -> bool,
        ) {
            let own = &sorted[range.start as usize..range.end as usize];
            *range = range.start + own.partition_point(before) as u32
                ..range.start + own.partition_point(within) as u32;
        }
        let mut ranges: Vec<Range<u32>> = match keys.first() {
            Some(first) => first.iter().map(|&key| index.rows_with(key)).collect(),
            None => vec![index.rows_with(0); frame.len],
        };
        for (wanted, sorted) in keys.iter().skip(1).zip(&index.later_keys) {
            for (range, key) in ranges.iter_mut().zip(wanted.iter()) {
                narrow(range, sorted, |own| own < key, |own| own <= key);
            }
        }
        for (comparison, limit) in &self.limits {
            // If a limit fails for a row, the condition says so, unless the row has no match.
            let limits = limit
                .evaluate(self.bound, frame)
                .and_then(|limits| integers(&limits.values(frame.len)?));
            for (range, limit) in ranges.iter_mut().zip(limits.iter().flatten()) {
                let own = &index.band[range.start as usize..range.end as usize];
                let below = match comparison {
                    Comparison::Less | Comparison::GreaterOrEqual => {
                        own.partition_point(|own| own < limit)
                    }
                    _ => own.partition_point(|own| own <= limit),
                };
                match comparison {
                    Comparison::Less | Comparison::LessOrEqual => {
                        range.end = range.start + below as u32
                    }
                    _ => range.start += below as u32,
                }
            }
        }
        ranges
    }

    /// Gives frames of each row beside each position in its range, with the row of each pair.
    fn for_each_pairs(
        &self,
        index: &Index,
        frame: &Frame,
        ranges: &[Range<u32>],
        mut visit: impl FnMut(Frame, &[u32]) -> Result<()>,
    ) -> Result<()> {
        /// A range is written in steps of this many, whatever its length, as most are shorter.
        const STEP: usize = 8;
        let mut left: usize = ranges.iter().map(|range| range.len()).sum();
        let (context, join) = (self.bound.context, self.table.join);
        context
            .counters
            .row_steps
            .fetch_add((left + frame.len) as u64, Relaxed);
        let (mut row, mut done) = (0, 0);
        while left > 0 {
            context.check_cancelled()?;
            let (len, mut filled) = (left.min(FRAME_ROWS), 0);
            let (mut parents, mut positions) = (vec![0u32; len + STEP], vec![0u32; len + STEP]);
            while filled < len {
                let (start, count) = (
                    ranges[row].start + done as u32,
                    (ranges[row].len() - done).min(len - filled),
                );
                for offset in (0..count).step_by(STEP) {
                    let first = start + offset as u32;
                    parents[filled + offset..][..STEP].fill(row as u32);
                    let steps: [u32; STEP] =
                        std::array::from_fn(|at| first.wrapping_add(at as u32));
                    positions[filled + offset..][..STEP].copy_from_slice(&steps);
                }
                (filled, done) = (filled + count, done + count);
                if done == ranges[row].len() {
                    (row, done) = (row + 1, 0);
                }
            }
            let [parents, positions] = [parents, positions].map(|mut list| {
                list.truncate(len);
                UInt32Array::from(list)
            });
            let mut pairs = self.bound.frame(len);
            for &register in &self.paired {
                pairs.set(register, frame.get(register).take(&parents)?);
            }
            for (at, link) in join.columns.iter().enumerate() {
                pairs.set(link.register, self.table.fetch(index, at, &positions)?);
            }
            visit(pairs, parents.values())?;
            left -= len;
        }
        Ok(())
    }

    fn padded(&self, mut frame: Frame) -> Frame {
        for register in self.table.join.columns.iter().map(|link| link.register) {
            let nulls = match self.bound.codes_of(register) {
                Some(codes) => Column::Codes(vec![codes.values.len(); frame.len].into()),
                None => Column::Same(new_null_array(&self.bound.program.types[register], 1)),
            };
            frame.set(register, nulls);
        }
        frame
    }
}
