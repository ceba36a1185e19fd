//! Making tables of frames and files.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, RecordBatchReader};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema};
use arrow::ffi_stream::ArrowArrayStreamReader;
use arrow_pyarrow::FromPyArrow;
use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, Result};
use datafusion::datasource::MemTable;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use datafusion_qdag::QuadtreeTable;
use pyo3::prelude::*;

use crate::errors::exception;

type Table = Arc<dyn TableProvider>;

/// The rows of an object with `__arrow_c_stream__`, in the memory that it hands over. They are read on
/// the caller's thread, which some sources insist on.
pub fn read_frame(frame: &Bound<PyAny>, context: &SessionContext) -> PyResult<Table> {
    let (py, config) = (frame.py(), context.copied_config());
    let mut reader = ArrowArrayStreamReader::from_pyarrow_bound(frame)?;
    // pandas exports an unnamed index as a column, once rows have been filtered or sorted.
    let given = reader.schema();
    let is_index = |field: &Field| {
        given.metadata().contains_key("pandas") && field.name().starts_with("__index_level_")
    };
    let kept: Vec<usize> = (0..given.fields().len())
        .filter(|&column| !is_index(given.field(column)))
        .collect();
    let schema = Arc::new(Schema::new(
        kept.iter()
            .map(|&column| with_wide_keys(given.field(column)))
            .collect::<Vec<_>>(),
    ));
    let mut batches = Vec::new();
    while let Some(batch) = py.detach(|| reader.next()) {
        py.check_signals()?;
        let own = batch.and_then(|batch| {
            let columns = kept
                .iter()
                .zip(schema.fields())
                .map(|(&column, field)| cast(batch.column(column), field.data_type()))
                .collect::<Result<_, _>>()?;
            RecordBatch::try_new_with_options(
                Arc::clone(&schema),
                columns,
                &RecordBatchOptions::new().with_row_count(Some(batch.num_rows())),
            )
        });
        let (batch, size) = (
            own.map_err(|error| exception(error.into()))?,
            config.batch_size(),
        );
        batches.extend(
            (0..batch.num_rows())
                .step_by(size)
                .map(|start| batch.slice(start, size.min(batch.num_rows() - start))),
        );
    }
    let mut partitions: Vec<_> = batches
        .chunks(batches.len().div_ceil(config.target_partitions()).max(1))
        .map(<[_]>::to_vec)
        .collect();
    partitions.resize(partitions.len().max(1), Vec::new());
    Ok(Arc::new(
        MemTable::try_new(schema, partitions).map_err(exception)?,
    ))
}

/// A category's keys are as narrow as its own values allow, and would overflow where two columns meet.
fn with_wide_keys(field: &Field) -> Field {
    match field.data_type() {
        DataType::Dictionary(keys, values) if keys.primitive_width() < Some(4) => {
            field.clone().with_data_type(DataType::Dictionary(
                Box::new(DataType::Int32),
                values.clone(),
            ))
        }
        _ => field.clone(),
    }
}

pub async fn build(
    context: &SessionContext,
    rows: Table,
    keys: Option<Vec<String>>,
) -> Result<Table> {
    let frame = context.read_table(rows)?;
    Ok(Arc::new(match keys {
        Some(keys) => {
            QuadtreeTable::from_dataframe_with_keys(
                frame,
                &Vec::from_iter(keys.iter().map(String::as_str)),
            )
            .await?
        }
        None => QuadtreeTable::from_dataframe(frame).await?,
    }))
}

pub async fn load(
    context: SessionContext,
    path: String,
    is_quadtree: bool,
    options: HashMap<String, String>,
) -> Result<Table> {
    if !is_quadtree && options.is_empty() && path.ends_with(".parquet") {
        return Ok(context
            .read_parquet(path, ParquetReadOptions::default())
            .await?
            .into_view());
    }
    let state = context.state();
    let command =
        CreateExternalTable::builder("loaded", path, "QUADTREE", Arc::new(DFSchema::empty()))
            .with_options(options)
            .build();
    let table = state.table_factories()["QUADTREE"]
        .create(&state, &command)
        .await?;
    Ok(if is_quadtree {
        table
    } else {
        Arc::new(MemTable::load(table, None, &state).await?)
    })
}
