//! One immutable version of a table, and how it is built from record batches.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics, exec_err, plan_datafusion_err, plan_err};
use rayon::prelude::*;

use super::encoding::{
    Encoder, KeyKind, KeyRange, Values, distinct_values, is_exact_key, is_float, without_dictionary,
};
use super::file::FileVersion;
use crate::kernel::CHUNK_ROWS;
use crate::quadtree::{MAX_ROWS, Quadtree, bit_width};

/// The most key columns of a table.
pub const MAX_KEYS: usize = 32;

/// A column that is a dimension of the tree.
#[derive(Debug)]
pub struct KeyColumn {
    /// Its position in the schema.
    pub field: usize,
    /// Columns with many values in common share them, which makes self-joins free.
    pub values: Arc<Values>,
    pub profile: Profile,
}

/// Exact statistics of a key column.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profile {
    pub nulls: u32,
    pub distinct: u32,
    /// The rows that hold its most frequent value.
    pub heaviest: u32,
    /// The least and greatest coordinate of a value, if `distinct` is not zero.
    pub bounds: [u32; 2],
}

#[derive(Debug)]
pub struct Snapshot {
    pub schema: SchemaRef,
    pub tree: Arc<Quadtree>,
    /// One for each dimension.
    pub keys: Vec<KeyColumn>,
    /// The other columns, in the order of the tree's rows.
    pub payload: RecordBatch,
    /// The file that it was opened from.
    pub file: Option<FileVersion>,
}

impl KeyColumn {
    /// The number of coordinates.
    pub fn size(&self) -> u32 {
        self.values.len() + u32::from(self.profile.nulls > 0)
    }
}

impl Snapshot {
    /// Builds a table whose dimensions are the columns `key_fields`.
    pub fn build(schema: SchemaRef, batches: Vec<RecordBatch>, key_fields: &[usize]) -> Result<Self> {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        if rows > MAX_ROWS {
            return exec_err!("a quadtree table holds at most {MAX_ROWS} rows, not {rows}");
        }
        check_batches(&schema, &batches)?;
        let pieces = |field: &usize| {
            let starts = batches
                .iter()
                .flat_map(|batch| (0..batch.num_rows()).step_by(CHUNK_ROWS).map(move |start| (batch, start)));
            starts
                .map(|(batch, start)| {
                    without_dictionary(&batch.column(*field).slice(start, CHUNK_ROWS.min(batch.num_rows() - start)))
                })
                .collect()
        };
        let arrays: Vec<Vec<ArrayRef>> = key_fields.iter().map(pieces).collect::<Result<_>>()?;
        let payload_fields = payload_fields(&schema, key_fields);
        let payload: Vec<Vec<ArrayRef>> = payload_fields
            .iter()
            .map(|&field| batches.iter().map(|batch| Arc::clone(batch.column(field))).collect())
            .collect();
        drop(batches);

        let types: Vec<&DataType> = key_fields.iter().map(|&field| schema.field(field).data_type()).collect();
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
        let keys = (key_fields, values, &columns).into_par_iter();
        let keys = keys
            .map(|(&field, values, column)| KeyColumn { field, profile: Profile::of(column, values.len()), values })
            .collect();

        let (tree, order) = match payload.is_empty() {
            true => (Quadtree::build(columns, rows), Vec::new()),
            false => Quadtree::build_tracked(columns, rows),
        };
        let (order, payload_schema) = (UInt32Array::from(order), Arc::new(schema.project(&payload_fields)?));
        let payload = payload
            .into_par_iter()
            .zip(&payload_schema.fields()[..])
            .map(|(arrays, field)| reorder(&arrays, field.data_type(), &order));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let payload =
            RecordBatch::try_new_with_options(Arc::clone(&payload_schema), payload.collect::<Result<_>>()?, &options)?;
        Ok(Self { schema, tree: Arc::new(tree), keys, payload, file: None })
    }

    pub fn key_fields(&self) -> Vec<usize> {
        self.keys.iter().map(|key| key.field).collect()
    }

    /// The dimension of a key column.
    pub fn dim_of(&self, field: usize) -> Option<usize> {
        self.keys.iter().position(|key| key.field == field)
    }

    /// Whether a join can read a column straight from the tree.
    pub fn is_joinable_in_place(&self, field: usize) -> bool {
        self.dim_of(field).is_some_and(|dim| {
            let dense = match *self.keys[dim].values {
                Values::Span { len, .. } => KeyRange::is_dense(len, self.tree.row_count()),
                _ => true,
            };
            dense && is_exact_key(self.schema.field(field).data_type())
        })
    }

    /// Each set of values once, in the order of first use.
    pub fn dictionaries(&self) -> Vec<&Arc<Values>> {
        let is_first =
            |dim: &usize| !self.keys[..*dim].iter().any(|key| Arc::ptr_eq(&key.values, &self.keys[*dim].values));
        (0..self.keys.len()).filter(is_first).map(|dim| &self.keys[dim].values).collect()
    }

    pub fn size_in_bytes(&self) -> usize {
        let dictionaries: usize = self.dictionaries().iter().map(|values| values.size_in_bytes()).sum();
        let payload = datafusion::common::utils::memory::get_record_batch_memory_size(&self.payload);
        // A mapped payload's buffers are slices of the whole file, so its size is the bound.
        (self.tree.size_in_bytes() + dictionaries + payload)
            .min(self.file.as_ref().map_or(usize::MAX, |file| file.bytes as usize))
    }

    pub fn statistics(&self) -> Statistics {
        let mut payload = self.payload.columns().iter();
        let column = |field: usize| {
            let Some(KeyColumn { values, profile, .. }) = self.dim_of(field).map(|dim| &self.keys[dim]) else {
                let nulls =
                    payload.next().map_or(Precision::Absent, |array| Precision::Exact(array.logical_null_count()));
                return ColumnStatistics::new_unknown().with_null_count(nulls);
            };
            let (data_type, counted) = (self.schema.field(field).data_type(), Precision::Exact(profile.nulls as usize));
            // DataFusion answers aggregates from these, and has rules of its own for floats and dictionaries.
            if is_float(data_type) || matches!(data_type, DataType::Dictionary(..)) {
                return ColumnStatistics::new_unknown().with_null_count(counted);
            }
            let ends =
                (profile.distinct > 0).then(|| values.to_array(&profile.bounds, data_type, false).ok()).flatten();
            let end = |at| {
                ends.as_ref()
                    .and_then(|ends| ScalarValue::try_from_array(ends, at).ok())
                    .map_or(Precision::Absent, Precision::Exact)
            };
            let distinct = Precision::Exact(profile.distinct as usize);
            ColumnStatistics::new_unknown()
                .with_null_count(counted)
                .with_min_value(end(0))
                .with_max_value(end(1))
                .with_distinct_count(distinct)
        };
        let mut statistics = Statistics::default().with_num_rows(Precision::Exact(self.tree.row_count()));
        statistics.column_statistics = (0..self.schema.fields().len()).map(column).collect();
        statistics
    }
}

pub fn payload_fields(schema: &Schema, key_fields: &[usize]) -> Vec<usize> {
    (0..schema.fields().len()).filter(|field| !key_fields.contains(field)).collect()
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
        let mut keys: Vec<usize> = (0..fields.len()).filter(|&field| is_exact_key(fields[field].data_type())).collect();
        if fields.len() > NARROW {
            keys.sort_by_key(|&field| !fields[field].data_type().is_integer());
            keys.truncate(IDS_OF_A_WIDE_TABLE);
            keys.sort_unstable();
        }
        return Ok(keys);
    };
    if names.len() > MAX_KEYS {
        return plan_err!("a quadtree table has at most {MAX_KEYS} key columns, not {}", names.len());
    }
    let mut keys = Vec::new();
    for name in names {
        let found = fields.find(name).or_else(|| fields.find(&name.to_lowercase()));
        let (position, field) = found.ok_or_else(|| {
            let known: Vec<&str> = fields.iter().map(|field| field.name().as_str()).collect();
            plan_datafusion_err!("the key column '{name}' is not among the table's columns: {}", known.join(", "))
        })?;
        if KeyKind::of(field.data_type()).is_none() {
            return plan_err!("the column '{name}' cannot be a key, because its type is {}", field.data_type());
        }
        if keys.contains(&position) {
            return plan_err!("the key column '{name}' is named twice");
        }
        keys.push(position);
    }
    Ok(keys)
}

fn check_batches(schema: &Schema, batches: &[RecordBatch]) -> Result<()> {
    for batch in batches {
        if batch.num_columns() != schema.fields().len() {
            return exec_err!(
                "a batch has {} columns, but the table has {}",
                batch.num_columns(),
                schema.fields().len()
            );
        }
        for (field, array) in schema.fields().iter().zip(batch.columns()) {
            if field.data_type() != array.data_type() {
                return exec_err!(
                    "the column '{}' is {}, but a batch has {}",
                    field.name(),
                    field.data_type(),
                    array.data_type()
                );
            }
            if !field.is_nullable() && array.null_count() > 0 {
                return exec_err!("the column '{}' is NOT NULL, but a row has NULL", field.name());
            }
        }
    }
    Ok(())
}

/// A span where the keys are dense. Sparse ones get a dictionary, which makes them dense
/// for joins, unless it would cost too much space.
fn choose_values(arrays: &[ArrayRef], data_type: &DataType, rows: usize, arity: usize) -> Result<Values> {
    /// What a dictionary entry takes, in bits, beyond the gap to the next.
    const ENTRY_OVERHEAD: usize = 9;
    if KeyKind::of(data_type) == Some(KeyKind::Bytes) {
        return distinct_values(KeyKind::Bytes, arrays, |_| Ok(()));
    }
    let ranges = arrays.par_iter().map(|array| KeyRange::of_array(array));
    let span = match ranges.try_reduce(|| KeyRange::EMPTY, |a, b| Ok(a.with(b)))?.span() {
        Some(span) if KeyRange::is_dense(span.len(), rows) => return Ok(span),
        span => span,
    };
    let len = span.as_ref().map_or(u32::MAX, Values::len);
    let dictionary = distinct_values(KeyKind::Word, arrays, |_| Ok(()))?;
    let distinct = dictionary.len() as usize;
    let gap = bit_width((len as usize / distinct.max(1)) as u64);
    // The paper's bound leaves 2 log l bits a tuple beyond the coordinates; spend at most 1.5.
    let affordable = distinct * (gap + ENTRY_OVERHEAD) <= rows * gap + rows * bit_width(len.into()) * 3 / (2 * arity);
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
                || [&values, &other].iter().any(|values| matches!(***values, Values::Span { .. }))
            {
                continue;
            }
            let union = Values::union(&[&values, &other])?;
            let [a, b, both] = [&*values, &*other, &union].map(|values| values.len() as usize);
            if (a + b - both) * 4 >= a.min(b) {
                values = Arc::new(union);
                shared.iter_mut().filter(|own| Arc::ptr_eq(own, &other)).for_each(|own| *own = Arc::clone(&values));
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
    let targets: Vec<&mut [u32]> = arrays.iter().filter_map(|array| rest.split_off_mut(..array.len())).collect();
    arrays
        .into_par_iter()
        .zip(targets)
        .try_for_each(|(array, target)| encoder.encode(&array).map(|codes| target.copy_from_slice(&codes)))?;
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

impl Profile {
    fn of(column: &[u32], null: u32) -> Self {
        let mut profile = Self { bounds: [u32::MAX, 0], ..Self::default() };
        let mut note = |coordinate: u32, count: u32| {
            if coordinate == null {
                profile.nulls = count;
            } else if count > 0 {
                profile.distinct += 1;
                profile.heaviest = profile.heaviest.max(count);
                profile.bounds = [profile.bounds[0].min(coordinate), coordinate];
            }
        };
        if KeyRange::is_dense(null, column.len()) {
            let mut counts = vec![0; null as usize + 1];
            column.iter().for_each(|&coordinate| counts[coordinate as usize] += 1);
            counts.into_iter().zip(0..).for_each(|(count, coordinate)| note(coordinate, count));
        } else {
            let mut sorted = column.to_vec();
            sorted.sort_unstable();
            sorted.chunk_by(|a, b| a == b).for_each(|run| note(run[0], run.len() as u32));
        }
        profile
    }
}
