//! Groups on their way out of an aggregator.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, LargeListArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{concat, take};
use arrow::datatypes::Field;

use crate::relation::{CHUNK_ROWS, Chunk, Rows, gathered};
use crate::runtime::{Context, Halt, Outcome};

#[derive(Default)]
pub struct Groups {
    pub keys: Vec<Vec<u32>>,
    /// The rows of each group.
    pub counts: Vec<u64>,
    /// By measure: the columns of its state or of its result.
    pub measures: Vec<Vec<ArrayRef>>,
}

impl Groups {
    pub fn len(&self) -> usize {
        self.counts.len()
    }

    pub fn bytes(&self) -> usize {
        let arrays = self.measures.iter().flatten();
        self.len() * (8 + 4 * self.keys.len())
            + arrays
                .map(|array| array.to_data().get_slice_memory_size().unwrap_or(0))
                .sum::<usize>()
    }

    /// The groups at `positions`.
    pub fn select(&self, positions: &[u32]) -> Outcome<Self> {
        Ok(Self {
            keys: self
                .keys
                .iter()
                .map(|keys| gathered(keys, positions))
                .collect(),
            counts: gathered(&self.counts, positions),
            measures: self
                .measures
                .iter()
                .map(|columns| rows_at(columns, positions))
                .collect::<Outcome<_>>()?,
        })
    }

    /// The groups of all `parts`, which have the same columns unless they are empty.
    pub fn concat(mut parts: Vec<Self>) -> Outcome<Self> {
        parts.retain(|part| part.len() > 0);
        let [first, _, ..] = &parts[..] else {
            return Ok(parts.pop().unwrap_or_default());
        };
        let key = |key: usize| {
            parts
                .iter()
                .flat_map(|part| &part.keys[key])
                .copied()
                .collect()
        };
        let measure = |measure: usize| {
            let column = |column: usize| {
                let arrays: Vec<&dyn Array> = parts
                    .iter()
                    .map(|part| &*part.measures[measure][column])
                    .collect();
                concat(&arrays).map_err(Halt::failed)
            };
            (0..first.measures[measure].len()).map(column).collect()
        };
        Ok(Self {
            keys: (0..first.keys.len()).map(key).collect(),
            counts: parts
                .iter()
                .flat_map(|part| &part.counts)
                .copied()
                .collect(),
            measures: (0..first.measures.len())
                .map(measure)
                .collect::<Outcome<_>>()?,
        })
    }

    /// The keys, with the counts as weights.
    pub fn to_rows(&self, context: &Context) -> Outcome<Rows> {
        let chunk = |start: usize| {
            let span = start..self.len().min(start + CHUNK_ROWS);
            let columns = self
                .keys
                .iter()
                .map(|keys| keys[span.clone()].to_vec())
                .collect();
            Chunk::new(
                context,
                columns,
                Some(self.counts[span.clone()].to_vec()),
                span.len(),
            )
        };
        let chunks = (0..self.len())
            .step_by(CHUNK_ROWS)
            .map(chunk)
            .collect::<Outcome<_>>()?;
        Ok(Rows::bag(chunks, self.keys.len()))
    }
}

pub fn rows_at(columns: &[ArrayRef], positions: &[u32]) -> Outcome<Vec<ArrayRef>> {
    let positions = UInt32Array::from(positions.to_vec());
    columns
        .iter()
        .map(|column| take(column, &positions, None).map_err(Halt::failed))
        .collect()
}

/// Each of `columns` as a list for each of `len` groups. `owners` has the group of each row.
pub fn as_lists(columns: &[ArrayRef], owners: &[u32], len: usize) -> Outcome<Vec<ArrayRef>> {
    let (order, lengths) = by_group(owners, len);
    let offsets = OffsetBuffer::from_lengths(lengths);
    let list = |values: ArrayRef| {
        let item = Arc::new(Field::new_list_field(values.data_type().clone(), false));
        Arc::new(LargeListArray::new(item, offsets.clone(), values, None)) as ArrayRef
    };
    Ok(rows_at(columns, &order)?.into_iter().map(list).collect())
}

/// The inverse of [`as_lists`], for lists that belong to `groups`: the group of each value, and the values.
pub fn owners_of(lists: &ArrayRef, groups: &[u32]) -> (Vec<u32>, ArrayRef) {
    let lists = lists.as_list::<i64>();
    let lengths = groups.iter().zip(lists.offsets().lengths());
    let owners: Vec<u32> = lengths
        .flat_map(|(&group, length)| std::iter::repeat_n(group, length))
        .collect();
    let values = lists
        .values()
        .slice(lists.offsets()[0] as usize, owners.len());
    (owners, values)
}

/// The positions of `owners` in the order of their groups, of which there are `len`, and how many each group has.
fn by_group(owners: &[u32], len: usize) -> (Vec<u32>, Vec<usize>) {
    let mut lengths = vec![0; len];
    for &group in owners {
        lengths[group as usize] += 1;
    }
    let starts = lengths
        .iter()
        .scan(0, |sum, length| Some(std::mem::replace(sum, *sum + length)));
    let mut next: Vec<usize> = starts.collect();
    let mut order = vec![0; owners.len()];
    for (&group, position) in owners.iter().zip(0..) {
        order[next[group as usize]] = position;
        next[group as usize] += 1;
    }
    (order, lengths)
}
