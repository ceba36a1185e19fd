//! Turning tuples of codes into record batches.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_datafusion_err};

use super::bind::{Bound, Codes, InputData};
use super::{Output, Query};
use crate::search::Collector;
use crate::table::Expansion;

pub struct Emitter {
    schema: SchemaRef,
    outputs: Vec<Output>,
    /// By position in the block's output.
    codes: Vec<Codes>,
    /// By input: its rows, if results fetch from them.
    payloads: Vec<Option<Payload>>,
    counts: bool,
}

struct Payload {
    data: InputData,
    /// The number of each batch's first row.
    starts: Vec<u32>,
}

impl Emitter {
    pub fn new(schema: SchemaRef, query: &Query, bound: &Bound, inputs: Vec<InputData>) -> Self {
        let payload = |(index, data): (usize, InputData)| {
            let InputData::Batches { batches, .. } = &data else { return None };
            let starts = batches.iter().scan(0, |next: &mut u32, batch| {
                Some(std::mem::replace(next, next.wrapping_add(batch.num_rows() as u32)))
            });
            let starts = starts.collect();
            query.has_payload(index).then_some(Payload { data, starts })
        };
        Self {
            schema,
            outputs: query.outputs.clone(),
            codes: bound.block.output.iter().map(|&var| bound.codes[bound.engine.domains[var]].clone()).collect(),
            payloads: inputs.into_iter().enumerate().map(payload).collect(),
            counts: query.counts(),
        }
    }

    /// Up to `limit` rows of `tuples` from `position` on. Without a count, a tuple is repeated by its weight.
    pub fn emit(&self, tuples: &Collector, position: &mut Expansion, limit: usize) -> Result<RecordBatch> {
        if self.counts || tuples.weights.is_empty() {
            let span = position.tuple..tuples.len.min(position.tuple + limit);
            position.tuple = span.end;
            let columns: Vec<&[u32]> = tuples.columns.iter().map(|column| &column[span.clone()]).collect();
            return self.batch(&columns, tuples.weights.get(span.clone()), span.len());
        }
        let (mut repeated, mut rows) = (vec![Vec::new(); tuples.columns.len()], 0);
        position.advance(
            tuples.len,
            limit,
            |tuple| tuples.weights[tuple],
            |tuple, copies| {
                rows += (copies.end - copies.start) as usize;
                repeated.iter_mut().zip(&tuples.columns).for_each(|(out, column)| out.resize(rows, column[tuple]));
            },
        );
        self.batch(&repeated.iter().map(Vec::as_slice).collect::<Vec<_>>(), None, rows)
    }

    /// The batch of `rows` tuples. Their `weights` are one if absent.
    pub fn batch(&self, columns: &[&[u32]], weights: Option<&[u64]>, rows: usize) -> Result<RecordBatch> {
        // The places of the rows last fetched, which the next payload column likely shares.
        let mut places: (usize, Vec<(usize, usize)>) = (usize::MAX, Vec::new());
        let array = |(output, field): (&Output, &arrow::datatypes::FieldRef)| -> Result<ArrayRef> {
            match *output {
                Output::Key(position) => self.codes[position].values.to_array(
                    columns[position],
                    field.data_type(),
                    self.codes[position].has_nulls,
                ),
                Output::Count => {
                    let count = |row| i64::try_from(weights.map_or(1, |weights| weights[row]));
                    let counts = (0..rows).map(count).collect::<Result<Vec<_>, _>>();
                    Ok(Arc::new(Int64Array::from(
                        counts.map_err(|_| exec_datafusion_err!("count(*) overflows a 64-bit integer"))?,
                    )))
                }
                Output::Payload { position, input, column } => {
                    let Some(Payload { data: InputData::Batches { batches, .. }, starts }) = &self.payloads[input]
                    else {
                        return datafusion::common::internal_err!("the rows of an input were not kept");
                    };
                    if places.0 != position {
                        places = (position, locate(starts, columns[position]));
                    }
                    let arrays: Vec<&dyn Array> = batches.iter().map(|batch| batch.column(column).as_ref()).collect();
                    Ok(arrow::compute::interleave(&arrays, &places.1)?)
                }
            }
        };
        let arrays = self.outputs.iter().zip(self.schema.fields()).map(array).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?)
    }
}

/// The batch of each row number, and the row within it.
fn locate(starts: &[u32], rows: &[u32]) -> Vec<(usize, usize)> {
    let mut batch = 0;
    let place = |&row: &u32| {
        if row < starts[batch] || starts.get(batch + 1).is_some_and(|&next| next <= row) {
            batch = starts.partition_point(|&start| start <= row) - 1;
        }
        (batch, (row - starts[batch]) as usize)
    };
    rows.iter().map(place).collect()
}
