//! What a recursion has seen: each key, with the best measure that it has had.

use arrow::array::{Array, AsArray};
use arrow::datatypes::Decimal128Type;
use datafusion::common::Result;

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

pub struct Store<'a> {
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

impl<'a> Store<'a> {
    pub fn new(bound: &Bound<'a>, key: &'a [Register]) -> Result<Self> {
        Ok(Self {
            columns: &bound.program.columns,
            numbering: Numbering::new(bound, key)?,
            numbers: Vec::new(),
            best: Vec::new(),
            news: Vec::new(),
            news_bytes: 0,
            lease: bound.context.lease(0)?,
        })
    }

    pub fn add(&mut self, frame: Frame, ranks: Option<Vec<Rank>>) -> Result<()> {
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

    /// The rows since the last call that no other has bettered.
    pub fn take_news(&mut self) -> Result<Vec<Frame>> {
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
