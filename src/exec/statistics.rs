//! What is known of a column before a join reads it: from a quadtree's profile, or from a sample.

use std::hash::BuildHasher;

use arrow::array::{ArrayRef, UInt32Array};
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};

use crate::optimise::{ColumnSummary, Form, InputSummary};
use crate::table::encoding::{ValueSet, fingerprints, without_dictionary};
use crate::table::{Scan, Snapshot};

/// What is assumed of an input that does not know its size.
pub const UNKNOWN_ROWS: f64 = 1e5;

/// A key column of a quadtree, as its build has measured it.
fn profiled(snapshot: &Snapshot, field: usize) -> Option<ColumnSummary> {
    let profile = snapshot.profile(field)?;
    Some(ColumnSummary {
        tuples: snapshot.row_numbers() as f64,
        distinct: profile.distinct.into(),
        heaviest: Some(profile.heaviest.into()),
    })
}

pub fn of_quadtree_column(snapshot: &Snapshot, field: usize) -> Option<ColumnSummary> {
    profiled(snapshot, field).or_else(|| {
        let rows: Vec<u32> = drawn_rows(snapshot.row_numbers())
            .map(|row| row as u32)
            .collect();
        Some(of_sample(
            fingerprints_of(&[snapshot.fetch(field, &rows).ok()?])?,
            snapshot.row_numbers() as f64,
        ))
    })
}

/// A column that is in memory.
pub fn of_arrays(arrays: &[&ArrayRef]) -> Option<ColumnSummary> {
    let tuples: usize = arrays.iter().map(|array| array.len()).sum();
    let mut drawn = drawn_rows(tuples).peekable();
    let mut before = 0;
    let mut sample = Vec::new();
    for array in arrays {
        let rows = std::iter::from_fn(|| drawn.next_if(|row| row - before < array.len()));
        let rows = UInt32Array::from_iter_values(rows.map(|row| (row - before) as u32));
        before += array.len();
        if !rows.is_empty() {
            sample.push(arrow::compute::take(array, &rows, None).ok()?);
        }
    }
    Some(of_sample(fingerprints_of(&sample)?, tuples as f64))
}

/// A column of so many `tuples`, from its first rows. Equal neighbours may be all rows of their
/// value, as in a sorted file, so each run of them counts as one draw.
pub fn of_first_rows(first: ArrayRef, tuples: f64) -> Option<ColumnSummary> {
    let mut runs = fingerprints_of(&[first])?;
    let rows = runs.len().max(1);
    runs.dedup();
    let all_runs = tuples * runs.len() as f64 / rows as f64;
    Some(ColumnSummary::even(
        tuples,
        of_sample(runs, all_runs).distinct,
    ))
}

/// About twice the square root of so many rows, in order. They are drawn at random: a table that
/// is sorted by a column would fool a regular stride.
fn drawn_rows(rows: usize) -> impl Iterator<Item = usize> {
    let (gap, mut state) = ((rows.isqrt() / 2) as f64, 1u64);
    let next = move |row: &usize| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        Some(row + 1 + (-(((state >> 11) + 1) as f64 / (1u64 << 53) as f64).ln() * gap) as usize)
    };
    std::iter::successors(Some(0), next).take_while(move |&row| row < rows)
}

fn fingerprints_of(arrays: &[ArrayRef]) -> Option<Vec<u64>> {
    let hasher = hashbrown::DefaultHashBuilder::default();
    let mut all = Vec::new();
    for array in arrays {
        all.extend(
            fingerprints(&without_dictionary(array).ok()?, |bytes| {
                hasher.hash_one(bytes)
            })
            .ok()?,
        );
    }
    Some(all)
}

fn of_sample(mut sample: Vec<u64>, tuples: f64) -> ColumnSummary {
    sample.sort_unstable();
    // How many rows share the value of a random one.
    let meetings: usize = sample
        .chunk_by(|a, b| a == b)
        .map(|run| run.len() * (run.len() - 1))
        .sum();
    let degree = 1.0 + meetings as f64 * tuples / (sample.len() * sample.len()).max(1) as f64;
    ColumnSummary::even(tuples, (tuples / degree).max(1.0))
}

/// A quadtree that is read in place. `keys` are positions in the scan's projection, or row numbers.
pub fn of_scan(scan: &Scan, keys: &[Option<usize>]) -> InputSummary {
    let snapshot = &scan.snapshot;
    let all = snapshot.points() as f64;
    let share = |(field, set): &(usize, ValueSet)| {
        set.share(profiled(snapshot, *field).map_or(all.sqrt(), |column| column.distinct))
    };
    let tuples = (all * scan.filters.iter().map(share).product::<f64>()).max(1.0);
    let column =
        |key: &Option<usize>| match key.and_then(|key| profiled(snapshot, scan.projection[key])) {
            Some(whole) => ColumnSummary {
                distinct: whole.distinct,
                ..whole.thinned(tuples)
            },
            None => ColumnSummary::even(tuples, tuples),
        };
    let is_whole = scan.filters.is_empty() && keys.len() == snapshot.columns.keys.len();
    let unchanged = snapshot.unchanged().filter(|_| is_whole);
    InputSummary {
        tuples,
        full: unchanged.map_or(0.0, |segment| segment.summary.full_points as f64),
        form: Form::Tree,
        columns: keys.iter().map(column).collect(),
    }
}

/// An input that no choice has estimated, from DataFusion's statistics.
pub fn of_plan(plan: &dyn ExecutionPlan, keys: &[Option<usize>]) -> InputSummary {
    let statistics = StatisticsContext::new()
        .compute(plan, &StatisticsArgs::new())
        .ok();
    let rows = statistics
        .as_ref()
        .and_then(|known| known.num_rows.get_value());
    let tuples = rows.map_or(UNKNOWN_ROWS, |&rows| rows as f64);
    let column = |key: &Option<usize>| {
        let known = statistics
            .as_ref()
            .zip(*key)
            .and_then(|(known, key)| known.column_statistics.get(key)?.distinct_count.get_value());
        let guess = if key.is_some() {
            tuples.powf(0.8)
        } else {
            tuples
        };
        ColumnSummary::even(tuples, known.map_or(guess, |&count| count as f64))
    };
    InputSummary {
        tuples,
        full: 0.0,
        form: Form::Batches { text_keys: 0 },
        columns: keys.iter().map(column).collect(),
    }
}
