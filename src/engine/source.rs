//! An operator's inputs, seen in the codes of the query.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::mapping::{ABSENT, Mapping};
use crate::quadtree::{FullCells, Overlap, Quadtree, RangeSet, Region, RowSet, Subtree};
use crate::relation::{CHUNK_ROWS, Chunk, Rows, Selection};
use crate::runtime::{Context, Outcome};
use crate::simd::{BitSet, decode, retain};

/// In the place of a dimension: the number of each row, by which its payload is fetched.
pub const ROW_NUMBER: usize = usize::MAX;

/// A quadtree, read in place.
#[derive(Clone, Debug)]
pub struct TreeSource {
    pub tree: Arc<Quadtree>,
    /// The points that take part, by dimension and coordinate.
    pub region: Region,
    /// The rows that take no part after all.
    pub skipped: RowSet,
    /// Each column's dimension, or [`ROW_NUMBER`].
    pub columns: Vec<(usize, Mapping)>,
}

#[derive(Clone, Debug)]
pub enum Source {
    /// The layers of a table, with the same columns. There is at least one.
    Trees(Vec<TreeSource>),
    /// Tuples that were encoded for this query.
    Rows(Rows),
}

impl Source {
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Trees(ours), Self::Trees(theirs)) => {
                ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| a.is_same(b))
            }
            (Self::Rows(ours), Self::Rows(theirs)) => ours.is_same(theirs),
            _ => false,
        }
    }

    pub fn trees(&self) -> &[TreeSource] {
        if let Self::Trees(trees) = self {
            trees
        } else {
            &[]
        }
    }

    /// Its tree and the dimension of each of `columns`, if it can be walked as it is.
    pub fn aligned(&self, columns: &[usize]) -> Option<(&TreeSource, Vec<usize>)> {
        let [only] = self.trees() else { return None };
        Some((only, only.aligned_dims(columns)?))
    }

    /// How many points loading with `filter` decodes.
    pub fn tuples_for(&self, filter: &Selection) -> usize {
        self.trees()
            .iter()
            .map(|own| {
                own.tree
                    .points_near(&own.search_region(&filter.region, &filter.live))
            })
            .sum()
    }

    /// Whether a column may hold [`ABSENT`].
    pub fn is_partial(&self, column: usize) -> bool {
        match self {
            Self::Trees(trees) => trees
                .iter()
                .any(|tree| !matches!(tree.columns[column].1, Mapping::Shift(_))),
            Self::Rows(rows) => rows
                .chunks
                .iter()
                .any(|chunk| chunk.columns[column].bounds[1] == ABSENT),
        }
    }

    pub fn arity(&self) -> usize {
        match self {
            Self::Trees(trees) => trees[0].columns.len(),
            Self::Rows(rows) => rows.arity,
        }
    }

    /// The number of tuples, whatever their weights.
    pub fn len(&self) -> usize {
        match self {
            Self::Trees(trees) => trees.iter().map(|own| own.tree.points()).sum(),
            Self::Rows(rows) => rows.len(),
        }
    }

    /// Its tuples, and those that a walk over `columns` finds in full cells.
    pub fn fullness(&self, columns: &[usize]) -> [f64; 2] {
        let full = self
            .aligned(columns)
            .map_or(0, |(own, _)| own.tree.full_points());
        [self.len() as f64, full as f64]
    }

    pub fn is_weighted(&self) -> bool {
        self.trees().iter().any(|own| own.tree.has_duplicates())
    }

    /// An upper bound on the tuples within `region`, which is in columns and codes.
    pub fn tuples_near(&self, region: &Region) -> usize {
        match self {
            Self::Trees(trees) => trees
                .iter()
                .map(|own| own.tree.points_near(&own.search_region(region, &[])))
                .sum(),
            Self::Rows(rows) => {
                let touches = |chunk: &&Chunk| {
                    let bounds = |column: usize| chunk.columns[column].bounds;
                    let outside = |(column, set): &(usize, RangeSet)| {
                        set.overlap(bounds(*column)[0], bounds(*column)[1])
                    };
                    region
                        .sets
                        .iter()
                        .map(outside)
                        .all(|overlap| overlap != Overlap::Outside)
                };
                rows.chunks
                    .iter()
                    .filter(touches)
                    .map(|chunk| chunk.len)
                    .sum()
            }
        }
    }

    /// The tuples that pass `filter`, with all columns.
    pub fn load(&self, context: &Context, filter: &Selection) -> Outcome<Rows> {
        match self {
            Self::Trees(trees) => {
                trees
                    .iter()
                    .try_fold(Rows::empty(self.arity()), |mut all, tree| {
                        all.append(tree.load(context, filter)?);
                        Ok(all)
                    })
            }
            Self::Rows(rows) => rows.filter(context, filter),
        }
    }
}

impl TreeSource {
    fn is_same(&self, other: &Self) -> bool {
        let is_same = |(ours, theirs): (&(usize, Mapping), &(usize, Mapping))| {
            ours.0 == theirs.0 && ours.1.is_same(&theirs.1)
        };
        Arc::ptr_eq(&self.tree, &other.tree)
            && self.region == other.region
            && self.skipped == other.skipped
            && self.columns.len() == other.columns.len()
            && self.columns.iter().zip(&other.columns).all(is_same)
    }

    /// The dimension of each column, if the tree can be walked as it is: its coordinates
    /// are the codes, and `columns` are its dimensions, each once.
    fn aligned_dims(&self, columns: &[usize]) -> Option<Vec<usize>> {
        let dims: Vec<usize> = columns
            .iter()
            .map(|&column| self.columns[column].0)
            .collect();
        let aligned = self.region.is_everywhere()
            && self.tree.grid().label().is_none()
            && self.skipped.is_empty()
            && columns
                .iter()
                .all(|&column| matches!(self.columns[column].1, Mapping::Shift(0)))
            && dims.len() == self.tree.grid().arity()
            && (0..dims.len()).all(|dim| dims.contains(&dim));
        aligned.then_some(dims)
    }

    /// A region of the tree that covers everything wanted.
    pub(super) fn search_region(&self, wanted: &Region, live: &[(usize, Arc<BitSet>)]) -> Region {
        let mut region = self.region.clone();
        for (column, (dim, mapping)) in self
            .columns
            .iter()
            .enumerate()
            .filter(|(_, (dim, _))| *dim != ROW_NUMBER)
        {
            let (set, live) = (wanted.set_of(column), live_of(live, column));
            if set.is_some() || live.is_some() {
                region
                    .sets
                    .push((*dim, mapping.outline(set.unwrap_or(&RangeSet::all()), live)));
            }
        }
        for &(left, comparison, right) in &wanted.comparisons {
            let (left, right) = (&self.columns[left], &self.columns[right]);
            if left.1.is_same(&right.1) && left.0 != ROW_NUMBER && right.0 != ROW_NUMBER {
                region.comparisons.push((left.0, comparison, right.0));
            }
        }
        region
    }

    /// Of dictionaries that have not been merged, it looks up only the values that `filter` wants,
    /// and in a column that `filter` leaves free, only those of the tuples that pass.
    fn load(&self, context: &Context, filter: &Selection) -> Outcome<Rows> {
        let (all, Region { sets, comparisons }) = (RangeSet::all(), &filter.region);
        let limits = |column: usize| {
            let set = filter.region.set_of(column).unwrap_or(&all);
            (set, live_of(&filter.live, column))
        };
        let is_free = |column: usize| match (&self.columns[column].1, limits(column)) {
            (Mapping::Lazy(lazy), (set, None)) => lazy.can_wait(set),
            _ => false,
        };
        let may_wait = comparisons.is_empty()
            && (!filter.live.is_empty()
                || !self.region.is_everywhere()
                || sets.iter().any(|(column, _)| !is_free(*column)));

        let (mut source, mut waiting) = (self.clone(), Vec::new());
        for (column, (_, mapping)) in self.columns.iter().enumerate() {
            let (Mapping::Lazy(lazy), (set, live)) = (mapping, limits(column)) else {
                continue;
            };
            source.columns[column].1 = if may_wait && is_free(column) {
                waiting.push((column, lazy));
                Mapping::Shift(0)
            } else if comparisons.is_empty() {
                lazy.onto(set, live)
            } else {
                lazy.whole().clone()
            };
        }
        if waiting.is_empty() {
            return source.load_mapped(context, filter);
        }
        let (mut now, mut later) = (filter.clone(), Selection::default());
        let waits = |(column, _): &(usize, RangeSet)| waiting.iter().any(|(own, _)| own == column);
        (later.region.sets, now.region.sets) = sets.iter().cloned().partition(waits);
        let rows = source.load_mapped(context, &now)?;
        let mut mappings = vec![Mapping::Shift(0); rows.arity];
        for (column, lazy) in waiting {
            mappings[column] = lazy.of_column(&rows, column);
        }
        let mapped = rows.recode(context, |column, values| {
            let mut values = values.to_vec();
            mappings[column].apply(&mut values);
            values
        })?;
        drop(rows);
        mapped.filter(context, &later)
    }

    fn load_mapped(&self, context: &Context, filter: &Selection) -> Outcome<Rows> {
        let region = self.search_region(&filter.region, &filter.live);
        // The source's own region is tested on extra columns, which stay coordinates.
        let (mut dims, mut filter): (Vec<usize>, _) = (
            self.columns.iter().map(|(dim, _)| *dim).collect(),
            filter.clone(),
        );
        let ordered = dims.contains(&ROW_NUMBER)
            || (0..self.tree.grid().arity()).all(|dim| dims.contains(&dim));
        for (dim, set) in &self.region.sets {
            filter.region.sets.push((dims.len(), set.clone()));
            dims.push(*dim);
        }
        let batches = self.tree.batches(&region, CHUNK_ROWS, FullCells::Split);
        let points: usize = batches.iter().flatten().map(|subtree| subtree.points).sum();
        // Of a batch, a semi-join tends to reach only some leaves.
        let work = if filter.live.is_empty() {
            points
        } else {
            points / 4
        };
        let chunks = context.map(context.threads_for(work), batches.iter(), |batch| {
            let mut chunk = self
                .decode(context, batch, &region, &dims)?
                .filter(context, &filter)?;
            chunk.columns.truncate(self.columns.len());
            Ok(chunk)
        })?;
        Ok(Rows {
            ordered,
            ..Rows::bag(chunks, self.columns.len())
        })
    }

    fn decode(
        &self,
        context: &Context,
        batch: &[Subtree],
        region: &Region,
        dims: &[usize],
    ) -> Outcome<Chunk> {
        let row_column = dims.iter().position(|&dim| dim == ROW_NUMBER);
        let stored: Vec<usize> = dims
            .iter()
            .copied()
            .filter(|&dim| dim != ROW_NUMBER)
            .collect();
        let mut numbers = (self.tree.has_duplicates()
            || stored.is_empty()
            || row_column.is_some()
            || !self.skipped.is_empty())
        .then(Vec::new);
        let mut columns = decode(
            context.simd,
            &self.tree,
            batch,
            region,
            &stored,
            numbers.as_mut(),
        );
        let multiplicity = |point: u32| match self.tree.rows_of(point) {
            rows if self.skipped.is_empty() => rows.end - rows.start,
            rows => self.skipped.count_absent(rows),
        };
        let mut len = columns.first().or(numbers.as_ref()).map_or(0, Vec::len);
        context
            .counters
            .tuples_decoded
            .fetch_add(len as u64, Relaxed);
        if let Some((position, mut rows)) =
            row_column.and_then(|position| Some((position, numbers.take()?)))
        {
            if self.tree.has_duplicates() {
                let copies = |&point: &u32| self.tree.rows_of(point).map(|row| row as u32);
                for column in &mut columns {
                    *column = column
                        .iter()
                        .zip(&rows)
                        .flat_map(|(&code, point)| copies(point).map(move |_| code))
                        .collect();
                }
                rows = rows.iter().flat_map(copies).collect();
            }
            columns.insert(position, rows);
            len = self.keep(&mut columns, position, |row| !self.skipped.contains(row));
        } else if let Some(points) = numbers.take_if(|_| !self.skipped.is_empty()) {
            columns.push(points);
            len = match self.tree.has_duplicates() {
                true => self.keep(&mut columns, stored.len(), |point| multiplicity(point) > 0),
                false => self.keep(&mut columns, stored.len(), |row| {
                    !self.skipped.contains(row)
                }),
            };
            numbers = columns.pop();
        }
        for (column, (_, mapping)) in columns.iter_mut().zip(&self.columns) {
            mapping.apply(column);
            if column.capacity() > 2 * len + 64 {
                column.shrink_to_fit();
            }
        }
        let weights = numbers
            .filter(|_| self.tree.has_duplicates())
            .map(|numbers| match self.skipped.is_empty() {
                true => self.tree.multiplicities(&numbers),
                false => numbers.into_iter().map(multiplicity).collect(),
            });
        Chunk::new(context, columns, weights, len)
    }

    /// If any row is skipped, keeps the tuples whose value in the column `tested` passes. Returns how many are left.
    fn keep(&self, columns: &mut [Vec<u32>], tested: usize, passes: impl Fn(u32) -> bool) -> usize {
        if !self.skipped.is_empty() {
            let mut kept: Vec<u32> = (0..columns[tested].len() as u32).collect();
            retain(&mut kept, |at| passes(columns[tested][at as usize]));
            columns
                .iter_mut()
                .for_each(|column| *column = kept.iter().map(|&at| column[at as usize]).collect());
        }
        columns[tested].len()
    }
}

fn live_of(live: &[(usize, Arc<BitSet>)], column: usize) -> Option<&BitSet> {
    live.iter()
        .find(|(own, _)| *own == column)
        .map(|(_, live)| &**live)
}
