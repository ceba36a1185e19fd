//! Turning tuples and groups into record batches.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use super::fetch::{Coded, Fetcher};
use super::query::Output;
use crate::aggregate::Groups;
use crate::formula::Var;
use crate::relation::Collector;
use crate::table::Expansion;

pub struct Emitter {
    pub schema: SchemaRef,
    pub outputs: Vec<Output>,
    /// The block's output.
    pub vars: Vec<Var>,
    pub fetcher: Arc<Fetcher>,
}

impl Emitter {
    /// Up to `limit` rows of `tuples` from `position` on. Without a count, a tuple is repeated by its weight.
    pub fn tuples(
        &self,
        tuples: &Collector,
        position: &mut Expansion,
        limit: usize,
    ) -> Result<RecordBatch> {
        if tuples.weights.is_empty() || self.outputs.contains(&Output::Count) {
            let span = position.tuple..tuples.len.min(position.tuple + limit);
            position.tuple = span.end;
            let columns = tuples
                .columns
                .iter()
                .map(|column| &column[span.clone()])
                .collect();
            return self.batch(&Coded {
                counts: tuples.weights.get(span.clone()),
                ..Coded::tuples(&self.vars, columns, span.len())
            });
        }
        let (mut repeated, mut rows) = (vec![Vec::new(); tuples.columns.len()], 0);
        position.advance(
            tuples.len,
            limit,
            |tuple| tuples.weights[tuple],
            |tuple, copies| {
                rows += (copies.end - copies.start) as usize;
                repeated
                    .iter_mut()
                    .zip(&tuples.columns)
                    .for_each(|(out, column)| out.resize(rows, column[tuple]));
            },
        );
        self.batch(&Coded::tuples(
            &self.vars,
            repeated.iter().map(Vec::as_slice).collect(),
            rows,
        ))
    }

    /// Up to `limit` of `groups` from `position` on.
    pub fn groups(
        &self,
        groups: &Groups,
        position: &mut Expansion,
        limit: usize,
    ) -> Result<RecordBatch> {
        let span = position.tuple..groups.len().min(position.tuple + limit);
        position.tuple = span.end;
        self.batch(&Coded::groups(&self.vars, groups, span))
    }

    /// The row of an aggregate without groups, over no rows.
    pub fn nothing(&self) -> Result<RecordBatch> {
        self.batch(&Coded {
            counts: Some(&[0]),
            ..Coded::tuples(&[], Vec::new(), 1)
        })
    }

    fn batch(&self, coded: &Coded) -> Result<RecordBatch> {
        let arrays = self
            .outputs
            .iter()
            .zip(self.schema.fields())
            .map(|(&output, field)| self.fetcher.array(output, field.data_type(), coded));
        let options = RecordBatchOptions::new().with_row_count(Some(coded.len));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays.collect::<Result<_>>()?,
            &options,
        )?)
    }
}
