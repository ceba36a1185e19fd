//! Building a table from record batches.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array,
};
use arrow::datatypes::{DataType, Int32Type, Schema, SchemaRef};
use datafusion::common::{Result, exec_err, plan_datafusion_err, plan_err};
use futures::{Stream, TryStreamExt};
use rayon::prelude::*;

use super::encoding::{
    Encoder, KeyKind, KeyRange, Values, distinct_values, is_exact_key, without_dictionary,
};
use super::profile::Profile;
use super::snapshot::{KeyColumn, MAX_KEYS, Place, Snapshot, payload_fields};
use crate::quadtree::{MAX_ROWS, Quadtree, bit_width};
use crate::search::CHUNK_ROWS;

/// The rows of a table to be, by column.
pub struct Builder {
    schema: SchemaRef,
    key_fields: Vec<usize>,
    /// By field. A key's arrays are chunks, and have no dictionary.
    columns: Vec<Vec<ArrayRef>>,
    rows: usize,
}

impl Builder {
    /// For a table whose dimensions are the columns `key_fields`.
    pub fn new(schema: SchemaRef, key_fields: Vec<usize>) -> Self {
        Self {
            columns: vec![Vec::new(); schema.fields().len()],
            schema,
            key_fields,
            rows: 0,
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn with_batches(mut self, batches: Vec<RecordBatch>) -> Result<Self> {
        batches
            .iter()
            .try_for_each(|batch| self.push(batch, std::convert::identity))?;
        Ok(self)
    }

    /// Adds batches that nobody else holds, so it pays to keep their keys in less space.
    pub async fn with_stream(
        mut self,
        mut batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
    ) -> Result<Self> {
        while let Some(batch) = batches.try_next().await? {
            self.push(&batch, narrowed)?;
        }
        Ok(self)
    }

    fn push(&mut self, batch: &RecordBatch, store: fn(ArrayRef) -> ArrayRef) -> Result<()> {
        let rows = batch.num_rows();
        self.rows += rows;
        if self.rows > MAX_ROWS {
            return exec_err!("a quadtree table holds at most {MAX_ROWS} rows");
        }
        if batch.num_columns() != self.columns.len() {
            return exec_err!(
                "a batch has {} columns, but the table has {}",
                batch.num_columns(),
                self.columns.len()
            );
        }
        for (index, (field, array)) in self.schema.fields().iter().zip(batch.columns()).enumerate()
        {
            if field.data_type() != array.data_type() {
                return exec_err!(
                    "the column '{}' is {}, but a batch has {}",
                    field.name(),
                    field.data_type(),
                    array.data_type()
                );
            }
            if !field.is_nullable() && array.null_count() > 0 {
                return exec_err!(
                    "the column '{}' is NOT NULL, but a row has NULL",
                    field.name()
                );
            }
            if !self.key_fields.contains(&index) {
                self.columns[index].push(Arc::clone(array));
                continue;
            }
            for start in (0..rows).step_by(CHUNK_ROWS) {
                self.columns[index].push(store(without_dictionary(
                    &array.slice(start, CHUNK_ROWS.min(rows - start)),
                )?));
            }
        }
        Ok(())
    }

    /// Builds the table on all cores.
    pub fn finish(self) -> Result<Snapshot> {
        let Self {
            schema,
            key_fields,
            mut columns,
            rows,
        } = self;
        let payload_fields = payload_fields(&schema, &key_fields);
        let mut take = |fields: &[usize]| {
            fields
                .iter()
                .map(|&field| std::mem::take(&mut columns[field]))
                .collect::<Vec<_>>()
        };
        let (arrays, payload) = (take(&key_fields), take(&payload_fields));
        let types: Vec<&DataType> = key_fields
            .iter()
            .map(|&field| schema.field(field).data_type())
            .collect();
        let own_values = arrays
            .par_iter()
            .zip(&types)
            .map(|(arrays, data_type)| choose_values(arrays, data_type, rows, types.len()));
        let values = share_values(own_values.collect::<Result<_>>()?, &types)?;
        let columns: Vec<Vec<u32>> = arrays
            .into_iter()
            .zip(&values)
            .map(|(arrays, values)| encode(arrays, values, rows))
            .collect::<Result<_>>()?;
        let keys = (&key_fields, values, &columns).into_par_iter();
        let keys = keys
            .map(|(&field, values, column)| KeyColumn {
                field,
                profile: Profile::of_column(column, values.len()),
                values,
            })
            .collect();

        let (tree, order) = match payload.is_empty() {
            true => (Quadtree::build(columns, rows), Vec::new()),
            false => Quadtree::build_tracked(columns, rows),
        };
        let (order, payload_schema) = (
            UInt32Array::from(order),
            Arc::new(schema.project(&payload_fields)?),
        );
        let payload = payload
            .into_par_iter()
            .zip(&payload_schema.fields()[..])
            .map(|(arrays, field)| reorder(&arrays, field.data_type(), &order));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let payload = RecordBatch::try_new_with_options(
            Arc::clone(&payload_schema),
            payload.collect::<Result<_>>()?,
            &options,
        )?;
        Ok(Snapshot {
            schema,
            tree: Arc::new(tree),
            keys,
            payload,
            place: Place::new_table(),
        })
    }
}

/// The positions of the key columns: those named, or else a default.
///
/// A narrow table is taken to be a relation among its columns. A wide one is taken to be
/// a few ids with attributes. Floats are measurements in either.
pub fn choose_keys(schema: &Schema, names: Option<&[&str]>) -> Result<Vec<usize>> {
    const NARROW: usize = 8;
    const IDS_OF_A_WIDE_TABLE: usize = 4;
    let fields = schema.fields();
    let Some(names) = names else {
        let mut keys: Vec<usize> = (0..fields.len())
            .filter(|&field| is_exact_key(fields[field].data_type()))
            .collect();
        if fields.len() > NARROW {
            keys.sort_by_key(|&field| !fields[field].data_type().is_integer());
            keys.truncate(IDS_OF_A_WIDE_TABLE);
            keys.sort_unstable();
        }
        return Ok(keys);
    };
    if names.len() > MAX_KEYS {
        return plan_err!(
            "a quadtree table has at most {MAX_KEYS} key columns, not {}",
            names.len()
        );
    }
    let mut keys = Vec::new();
    for name in names {
        let found = fields
            .find(name)
            .or_else(|| fields.find(&name.to_lowercase()));
        let (position, field) = found.ok_or_else(|| {
            let known: Vec<&str> = fields.iter().map(|field| field.name().as_str()).collect();
            plan_datafusion_err!(
                "the key column '{name}' is not among the table's columns: {}",
                known.join(", ")
            )
        })?;
        if KeyKind::of(field.data_type()).is_none() {
            return plan_err!(
                "the column '{name}' cannot be a key, because its type is {}",
                field.data_type()
            );
        }
        if keys.contains(&position) {
            return plan_err!("the key column '{name}' is named twice");
        }
        keys.push(position);
    }
    Ok(keys)
}

/// An array of 64-bit integers as one of 32-bit integers, which have the same keys, if they fit.
fn narrowed(array: ArrayRef) -> ArrayRef {
    let fits = |wide: &&Int64Array| {
        wide.values()
            .iter()
            .fold(true, |fits, &value| fits & i32::try_from(value).is_ok())
    };
    match array.as_primitive_opt().filter(fits) {
        Some(wide) => Arc::new(wide.unary::<_, Int32Type>(|value| value as i32)),
        None => array,
    }
}

/// A span where the keys are dense. Sparse ones get a dictionary, which makes them dense
/// for joins, unless it would cost too much space.
fn choose_values(
    arrays: &[ArrayRef],
    data_type: &DataType,
    rows: usize,
    arity: usize,
) -> Result<Values> {
    /// What a dictionary entry takes, in bits, beyond the gap to the next.
    const ENTRY_OVERHEAD: usize = 9;
    if KeyKind::of(data_type) == Some(KeyKind::Bytes) {
        return distinct_values(KeyKind::Bytes, arrays, |_| Ok(()));
    }
    let ranges = arrays.par_iter().map(|array| KeyRange::of_array(array));
    let span = match ranges
        .try_reduce(|| KeyRange::EMPTY, |a, b| Ok(a.with(b)))?
        .span()
    {
        Some(span) if KeyRange::is_dense(span.len(), rows) => return Ok(span),
        span => span,
    };
    let len = span.as_ref().map_or(u32::MAX, Values::len);
    let dictionary = distinct_values(KeyKind::Word, arrays, |_| Ok(()))?;
    let distinct = dictionary.len() as usize;
    let gap = bit_width((len as usize / distinct.max(1)) as u64);
    // The paper's bound leaves 2 log l bits a tuple beyond the coordinates; spend at most 1.5.
    let affordable = distinct * (gap + ENTRY_OVERHEAD)
        <= rows * gap + rows * bit_width(len.into()) * 3 / (2 * arity);
    Ok(span.filter(|_| !affordable).unwrap_or(dictionary))
}

/// Lets columns of one type share a dictionary if a quarter of the smaller one is common.
fn share_values(own: Vec<Values>, types: &[&DataType]) -> Result<Vec<Arc<Values>>> {
    let mut shared: Vec<Arc<Values>> = Vec::new();
    for (column, values) in own.into_iter().enumerate() {
        let mut values = Arc::new(values);
        for earlier in 0..column {
            let other = Arc::clone(&shared[earlier]);
            if types[earlier] != types[column]
                || [&values, &other]
                    .iter()
                    .any(|values| matches!(***values, Values::Span { .. }))
            {
                continue;
            }
            let union = Values::union(&[&values, &other])?;
            let [a, b, both] = [&*values, &*other, &union].map(|values| values.len() as usize);
            if (a + b - both) * 4 >= a.min(b) {
                values = Arc::new(union);
                shared
                    .iter_mut()
                    .filter(|own| Arc::ptr_eq(own, &other))
                    .for_each(|own| *own = Arc::clone(&values));
                break;
            }
        }
        shared.push(values);
    }
    Ok(shared)
}

fn encode(arrays: Vec<ArrayRef>, values: &Values, rows: usize) -> Result<Vec<u32>> {
    let (encoder, mut column) = (Encoder::new(values), vec![0; rows]);
    let mut rest = column.as_mut_slice();
    let targets: Vec<&mut [u32]> = arrays
        .iter()
        .filter_map(|array| rest.split_off_mut(..array.len()))
        .collect();
    arrays
        .into_par_iter()
        .zip(targets)
        .try_for_each(|(array, target)| {
            encoder
                .encode(&array)
                .map(|codes| target.copy_from_slice(&codes))
        })?;
    Ok(column)
}

/// Joins `arrays` and permutes them, keeping nothing of their buffers.
fn reorder(arrays: &[ArrayRef], data_type: &DataType, order: &UInt32Array) -> Result<ArrayRef> {
    if order.is_empty() {
        return Ok(arrow::array::new_empty_array(data_type));
    }
    let whole = arrow::compute::concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
    let ordered = arrow::compute::take(&whole, order, None)?;
    Ok(match data_type {
        DataType::Utf8View => Arc::new(ordered.as_string_view().gc()),
        DataType::BinaryView => Arc::new(ordered.as_binary_view().gc()),
        _ => ordered,
    })
}
