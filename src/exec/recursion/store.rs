//! What a recursion has seen: each key, with the best measure that it has had.

use arrow::array::{Array, AsArray};
use arrow::datatypes::Decimal128Type;
use datafusion::common::Result;
use itertools::Itertools;
use parking_lot::Mutex;

use super::codes::Bound;
use super::frame::{Column, Frame};
use super::numbering::Numbering;
use super::program::{Measure, Register};
use crate::relation::{gathered, positions_where};
use crate::runtime::Lease;
use crate::table::encoding::{without_dictionary, words};

/// The lower, the better.
pub type Rank = i128;

/// NULL is the worst, as `min` and `max` skip it.
pub fn ranks_of(bound: &Bound, measure: &Measure, frame: &Frame) -> Result<Vec<Rank>> {
    let rank = |value: i128| if measure.least_is_best { value } else { -value };
    let column = frame.get(measure.register);
    if let (Column::Codes(codes), Some(domain)) = (column, bound.codes_of(measure.register)) {
        let null = domain.values.len();
        return Ok(codes
            .iter()
            .map(|&code| {
                if code == null {
                    Rank::MAX
                } else {
                    rank(code.into())
                }
            })
            .collect());
    }
    let array = without_dictionary(&column.values(frame.len)?)?;
    let mut ranks: Vec<Rank> = match array.as_primitive_opt::<Decimal128Type>() {
        Some(decimals) => decimals
            .values()
            .iter()
            .map(|&value| rank(value.max(-i128::MAX)))
            .collect(),
        None => words(&array)?
            .into_iter()
            .map(|word| rank(word.into()))
            .collect(),
    };
    for nulls in array.nulls().iter() {
        (!nulls.inner())
            .set_indices()
            .for_each(|row| ranks[row] = Rank::MAX);
    }
    Ok(ranks)
}

/// Where keys are many, threads add to it side by side: it is in shards, by the code of one register.
pub struct Store<'a> {
    key: &'a [Register],
    columns: &'a [Register],
    shards: Vec<Mutex<Shard<'a>>>,
}

impl<'a> Store<'a> {
    /// It keeps these `columns` of each row.
    pub fn new(bound: &Bound<'a>, key: &'a [Register], columns: &'a [Register]) -> Result<Self> {
        const MANY: u64 = 1 << 24;
        let sizes = key.iter().map(|&register| {
            Some(u64::from(
                bound
                    .codes_of(register)
                    .filter(|_| !bound.program.types[register].is_nested())?
                    .values
                    .len(),
            ))
        });
        let keys = sizes
            .into_iter()
            .try_fold(1u64, |all, size| Some(all.saturating_mul(size?)));
        let is_split = key.len() > 1
            && keys >= Some(MANY)
            && bound.context.threads > 1
            && !bound.program.output.is_limited;
        let shards = (0..if is_split {
            (2 * bound.context.threads).next_power_of_two().min(16)
        } else {
            1
        })
            .map(|_| Shard::new(bound, key, columns).map(Mutex::new));
        Ok(Self {
            key,
            columns,
            shards: shards.collect::<Result<_>>()?,
        })
    }

    pub fn add(&self, frame: Frame, ranks: Option<Vec<Rank>>) -> Result<()> {
        if let [only] = &self.shards[..] {
            return only.lock().add(frame, ranks);
        }
        let mut parts = Vec::new();
        for (shard, number) in self.shards.iter().zip(0..) {
            let (codes, mut rows) = (frame.get(self.key[0]).codes().iter(), Vec::new());
            let mask = self.shards.len() as u32 - 1;
            positions_where(
                codes.map(|code| code.wrapping_mul(0x9E37_79B9) >> 28 & mask == number),
                &mut rows,
            );
            parts.extend((!rows.is_empty()).then_some((shard, rows)));
        }
        while !parts.is_empty() {
            let free = parts.iter().position(|(shard, _)| !shard.is_locked());
            let (shard, rows) = parts.swap_remove(free.unwrap_or(0));
            let ranks = ranks.as_ref().map(|ranks| gathered(ranks, &rows));
            let part = frame.take(rows, self.columns)?;
            shard.lock().add(part, ranks)?;
        }
        Ok(())
    }

    /// The rows since the last call that no other has bettered.
    pub fn take_news(&self) -> Result<Vec<Frame>> {
        self.shards
            .iter()
            .map(|shard| shard.lock().take_news())
            .flatten_ok()
            .collect()
    }
}

struct Shard<'a> {
    columns: &'a [Register],
    numbering: Numbering<'a>,
    numbers: Vec<usize>,
    /// By key.
    best: Vec<Rank>,
    /// The rows of this round that were news, with their keys and ranks if there is a measure.
    news: Vec<(Frame, Vec<usize>, Vec<Rank>)>,
    news_bytes: usize,
    lease: Lease,
}

impl<'a> Shard<'a> {
    fn new(bound: &Bound<'a>, key: &'a [Register], columns: &'a [Register]) -> Result<Self> {
        Ok(Self {
            columns,
            numbering: Numbering::new(bound, key, bound.program.merges_zeros)?,
            numbers: Vec::new(),
            best: Vec::new(),
            news: Vec::new(),
            news_bytes: 0,
            lease: bound.context.lease(0)?,
        })
    }

    fn add(&mut self, frame: Frame, ranks: Option<Vec<Rank>>) -> Result<()> {
        let mut rows = self.numbering.number(&frame, &mut self.numbers)?;
        let (mut keys, mut kept_ranks) = (Vec::new(), Vec::new());
        if let Some(ranks) = ranks {
            self.best.extend(gathered(&ranks, &rows));
            let best = &mut self.best[..];
            for ((&key, &rank), row) in self.numbers.iter().zip(&ranks).zip(0..) {
                if rank < best[key] {
                    best[key] = rank;
                    rows.push(row);
                }
            }
            rows.sort_unstable();
            (keys, kept_ranks) = (gathered(&self.numbers, &rows), gathered(&ranks, &rows));
        }
        if rows.is_empty() {
            return Ok(());
        }
        let news = frame.filter(rows, self.columns)?;
        self.news_bytes += news.bytes() + 24 * keys.len();
        self.news.push((news, keys, kept_ranks));
        Ok(self
            .lease
            .resize(self.numbering.bytes() + 16 * self.best.capacity() + self.news_bytes)?)
    }

    fn take_news(&mut self) -> Result<Vec<Frame>> {
        let mut frames = Vec::with_capacity(self.news.len());
        for (frame, keys, ranks) in self.news.drain(..) {
            if keys.is_empty() {
                frames.push(frame);
                continue;
            }
            let mut rows = Vec::new();
            positions_where(
                keys.iter()
                    .zip(&ranks)
                    .map(|(&key, &rank)| rank == self.best[key]),
                &mut rows,
            );
            if !rows.is_empty() {
                frames.push(frame.filter(rows, self.columns)?);
            }
        }
        let freed = std::mem::take(&mut self.news_bytes);
        self.lease
            .resize(self.lease.bytes().saturating_sub(freed))?;
        Ok(frames)
    }
}
