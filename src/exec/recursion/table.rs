//! An input of a recursion, sorted by its keys.
//!
//! Of a quadtree, each lookup at first decodes only the leaves that its keys touch. Once that has
//! cost half as much as decoding the whole, the whole is sorted.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, UInt32Array, new_empty_array};
use arrow::buffer::ScalarBuffer;
use datafusion::common::Result;
use parking_lot::Mutex;

use super::codes::{Bound, Layout};
use super::frame::Column;
use super::program::{Join, Link};
use crate::engine::Source;
use crate::exec::input::InputData;
use crate::formula::Tuples;
use crate::quadtree::RangeSet;
use crate::relation::{Payload, Rows, Selection, counting_sort, gathered, sorted_positions};
use crate::runtime::Lease;
use crate::table::arrays::Picker;
use crate::table::encoding::{integers, strict_cast};

/// The rows of an input by its first key, then by the others, then by its band.
pub struct Index {
    /// The values of the first key that it has rows for, unless that is all.
    only: Option<Vec<u32>>,
    pub starts: Vec<u32>,
    pub later_keys: Vec<Vec<u32>>,
    pub band: Vec<i64>,
    /// By column of the join. One of variable width is fetched only for the rows that are reached.
    pub columns: Vec<Option<Column>>,
    row_numbers: ScalarBuffer<u32>,
    _lease: Lease,
}

impl Index {
    #[inline(always)]
    pub fn rows_with(&self, first_key: u32) -> Range<u32> {
        let at = match &self.only {
            Some(only) => only.binary_search(&first_key).unwrap_or(only.len()),
            None => first_key as usize,
        };
        self.starts
            .get(at..at + 2)
            .map_or(0..0, |ends| ends[0]..ends[1])
    }
}

pub struct Table<'a> {
    bound: &'a Bound<'a>,
    pub join: &'a Join,
    source: &'a Source,
    pub layout: &'a Layout,
    data: &'a InputData,
    /// By column of the join: its record batches, if it is fetched from those.
    pickers: Vec<Option<Picker>>,
    whole: OnceLock<Arc<Index>>,
    sorting: Mutex<()>,
    is_too_large: AtomicBool,
    /// About how many rows it has.
    len: usize,
    /// What lookups in the tree have cost, in rows of the whole, and their keys.
    spent: AtomicUsize,
    looked_up: AtomicUsize,
}

impl<'a> Table<'a> {
    /// For the join with this number among the program's.
    pub fn new(bound: &'a Bound<'a>, number: usize, join: &'a Join) -> Result<Self> {
        let (source, layout, data) = &bound.sources[number];
        let picker = |(link, position): (&Link, &Option<usize>)| {
            let arrays = data
                .batches()
                .iter()
                .map(|batch| Arc::clone(batch.column(link.column)));
            (position.is_none() && !data.batches().is_empty())
                .then(|| Picker::new(arrays.collect()))
                .transpose()
        };
        // Other filters take long to count.
        let has_label = source
            .trees()
            .iter()
            .any(|own| own.tree.grid().label().is_some());
        Ok(Self {
            bound,
            join,
            source,
            layout,
            data,
            pickers: join
                .columns
                .iter()
                .zip(&layout.positions)
                .map(picker)
                .collect::<Result<_>>()?,
            whole: OnceLock::new(),
            sorting: Mutex::new(()),
            is_too_large: AtomicBool::new(false),
            len: if has_label {
                source.tuples_for(&Selection::default())
            } else {
                source.len()
            },
            spent: AtomicUsize::new(0),
            looked_up: AtomicUsize::new(0),
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The index of all rows, unless it is better to look up so many `keys` in the tree.
    pub fn whole_for(&self, keys: usize) -> Result<Option<&Arc<Index>>> {
        if let Some(whole) = self.whole.get() {
            return Ok(Some(whole));
        } else if self.source.trees().is_empty() || self.join.keys.is_empty() {
            return self.whole().map(Some);
        }
        // A row of an even grid crosses the square root of its leaves.
        let (guess, spent) = ((64 * self.len()).isqrt(), self.spent.load(Relaxed));
        let for_a_key = (spent + guess) / (self.looked_up.load(Relaxed) + 1);
        if spent + keys * for_a_key < self.len() / 2 || self.is_too_large.load(Relaxed) {
            return Ok(None);
        }
        match self.whole() {
            Err(error) if crate::exec::fallback::is_out_of_memory(&error) => {
                self.is_too_large.store(true, Relaxed);
                Ok(None)
            }
            whole => whole.map(Some),
        }
    }

    pub fn whole(&self) -> Result<&Arc<Index>> {
        let _sorting = self.sorting.lock();
        if let Some(whole) = self.whole.get() {
            return Ok(whole);
        }
        let rows = self
            .source
            .load(self.bound.context, &self.selection(None))?;
        let size = self
            .layout
            .domains
            .first()
            .map_or(0, |&domain| self.bound.codes[domain].values.len() + 1);
        let index = Arc::new(self.sort(rows, size, None)?);
        Ok(self.whole.get_or_init(|| index))
    }

    /// The rows that have one of `keys` at a `position` of the layout, and those keys in order.
    pub fn rows_near(&self, position: usize, keys: &[u32]) -> Result<(Rows, Vec<u32>)> {
        /// What a lookup costs beside the tuples that it decodes: in all, for each key, and for each row that it finds.
        const OVERHEADS: [usize; 3] = [2048, 32, 12];
        let context = self.bound.context;
        let mut only: Vec<u32> = keys.iter().copied().filter(|&key| key < u32::MAX).collect();
        only.sort_unstable();
        only.dedup();
        let wanted = only.iter().map(|&key| key..key + 1).collect();
        let before = context.counters.tuples_decoded.load(Relaxed);
        let rows = self
            .source
            .load(context, &self.selection(Some((position, wanted))))?;
        let decoded = context.counters.tuples_decoded.load(Relaxed) - before;
        let overhead = OVERHEADS[0] + OVERHEADS[1] * only.len() + OVERHEADS[2] * rows.len();
        self.spent.fetch_add(decoded as usize + overhead, Relaxed);
        self.looked_up.fetch_add(keys.len(), Relaxed);
        Ok((rows, only))
    }

    /// An index of the rows that have one of `first_keys`.
    pub fn near(&self, first_keys: &[u32]) -> Result<Index> {
        let (context, (rows, only)) = (self.bound.context, self.rows_near(0, first_keys)?);
        let rows = rows.recode(context, |column, codes| match column {
            0 => codes
                .iter()
                .map(|code| only.partition_point(|own| own < code) as u32)
                .collect(),
            _ => codes.to_vec(),
        })?;
        self.sort(rows, only.len() as u32, Some(only))
    }

    /// The rows that can match at all, and have a `wanted` code at one position.
    fn selection(&self, mut wanted: Option<(usize, RangeSet)>) -> Selection {
        let (join, mut selection) = (self.join, Selection::default());
        let is_required = |position: usize| {
            let mut links = join.columns.iter().zip(&self.layout.positions);
            links
                .any(|(link, own)| *own == Some(position) && join.not_null.contains(&link.register))
        };
        for (position, &domain) in self.layout.domains.iter().enumerate() {
            let (codes, is_key) = (&self.bound.codes[domain], position < join.keys.len());
            let skips_nulls = (is_key && !join.matches_nulls) || is_required(position);
            let allowed = RangeSet::from(0..codes.values.len() + u32::from(!skips_nulls));
            if let Some((_, wanted)) = wanted.take_if(|(own, _)| *own == position) {
                selection
                    .region
                    .sets
                    .push((position, allowed.intersect(&wanted)));
            } else if (skips_nulls && codes.has_nulls)
                || (is_key && self.source.is_partial(position))
            {
                selection.region.sets.push((position, allowed));
            }
        }
        selection
    }

    /// The first key of `rows` is below `size`.
    fn sort(&self, rows: Rows, size: u32, only: Option<Vec<u32>>) -> Result<Index> {
        let (context, keys) = (self.bound.context, self.join.keys.len());
        let (len, arity) = (rows.len(), rows.arity);
        let mut lease =
            context.lease(4 * size as usize + len * (4 * arity + 8 * self.join.columns.len()))?;
        let banded = self.join.band.as_ref().and_then(|band| {
            self.join
                .columns
                .iter()
                .position(|link| link.register == band.register)
        });
        let (starts, codes, band): (_, Vec<Vec<u32>>, _) = if keys == 0 && banded.is_none() {
            (
                vec![0, len as u32],
                (0..arity).map(|column| rows.column(column)).collect(),
                Vec::new(),
            )
        } else if keys == 1 && arity == 2 && banded.is_none() {
            let tier = counting_sort(context, &rows, size, |chunk, _| {
                Payload::Values(chunk.column(1))
            })?;
            (tier.starts, vec![Vec::new(), tier.values], Vec::new())
        } else {
            let band = banded.map(|at| {
                let position = self.layout.positions[at].unwrap_or(arity - 1);
                let column = self.column_of(at, rows.column(position).into())?;
                integers(
                    &self
                        .bound
                        .array(self.join.columns[at].register, &column, len)?,
                )
            });
            let band = band.transpose()?;
            let by_keys = rows.project(&(0..keys).collect::<Vec<_>>());
            let tier = sorted_positions(context, &by_keys, keys, band.as_deref(), size)?;
            let sorted = |column: usize| match column == 0 && keys > 0 {
                true => Vec::new(),
                false => gathered(&rows.column(column), &tier.values),
            };
            let band = band
                .map(|band| gathered(&band, &tier.values))
                .unwrap_or_default();
            let codes = (0..arity).map(sorted).collect();
            (tier.starts, codes, band)
        };
        drop(rows);
        let mut codes = codes.into_iter();
        let later_keys: Vec<Vec<u32>> = codes.by_ref().take(keys).skip(1).collect();
        let codes: Vec<ScalarBuffer<u32>> = codes.map(ScalarBuffer::from).collect();
        let is_deferred =
            |at: usize| !self.bound.program.types[self.join.columns[at].register].is_primitive();
        let column = |(at, position): (usize, &Option<usize>)| match position {
            Some(position) => self.column_of(at, codes[position - keys].clone()).map(Some),
            None if is_deferred(at) => Ok(None),
            None => self
                .column_of(at, codes[arity - 1 - keys].clone())
                .map(Some),
        };
        let columns: Vec<Option<Column>> = self
            .layout
            .positions
            .iter()
            .enumerate()
            .map(column)
            .collect::<Result<_>>()?;
        let row_numbers = match columns.iter().any(Option::is_none) {
            true => codes[arity - 1 - keys].clone(),
            false => Vec::new().into(),
        };
        let words = starts.len() + len * later_keys.len() + 2 * band.len() + row_numbers.len();
        lease.resize(4 * words + columns.iter().flatten().map(Column::bytes).sum::<usize>())?;
        Ok(Index {
            only,
            starts,
            later_keys,
            band,
            columns,
            row_numbers,
            _lease: lease,
        })
    }

    /// A column of the join at some `positions` of an index.
    pub fn fetch(&self, index: &Index, at: usize, positions: &UInt32Array) -> Result<Column> {
        match &index.columns[at] {
            Some(column) => column.take(positions),
            None => self.column_of(at, gathered(&index.row_numbers, positions.values()).into()),
        }
    }

    /// A column of the join as its register holds it, from its codes or else from the row numbers.
    fn column_of(&self, at: usize, codes: ScalarBuffer<u32>) -> Result<Column> {
        let (Link { column, register }, program) = (&self.join.columns[at], self.bound.program);
        let data_type = &program.types[*register];
        let array: ArrayRef = match (self.layout.positions[at], self.data, &self.pickers[at]) {
            _ if program.domains[*register].is_some() => return Ok(Column::Codes(codes)),
            (Some(position), ..) => {
                let own = &self.bound.codes[self.layout.domains[position]];
                own.values.to_array(&codes, data_type, own.has_nulls)?
            }
            _ if codes.is_empty() => new_empty_array(data_type),
            (None, InputData::Tree(scan), _) => {
                scan.snapshot.fetch(scan.projection[*column], &codes)?
            }
            (None, _, picker) => picker
                .as_ref()
                .expect("rows come from batches")
                .pick(&codes)?,
        };
        Ok(Column::Values(if array.data_type() == data_type {
            array
        } else {
            strict_cast(&array, data_type)?
        }))
    }
}
