//! An input once it has been read.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;

use crate::runtime::Lease;
use crate::table::Scan;
use crate::table::encoding::without_dictionary;

/// An input's rows.
#[derive(Clone)]
pub enum InputData {
    Tree(Scan),
    Batches {
        schema: SchemaRef,
        batches: Vec<RecordBatch>,
        _lease: Arc<Lease>,
    },
}

impl InputData {
    /// The record batches, of which a quadtree has none.
    pub fn batches(&self) -> &[RecordBatch] {
        if let Self::Batches { batches, .. } = self {
            batches
        } else {
            &[]
        }
    }

    pub fn rows_in_batches(&self) -> usize {
        self.batches().iter().map(RecordBatch::num_rows).sum()
    }
}

/// The form of a column that keys are read from.
pub fn key_array(array: &ArrayRef) -> Result<ArrayRef> {
    Ok(normalize_float_zero(&without_dictionary(array)?))
}
