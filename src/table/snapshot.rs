//! One immutable version of a table.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, ScalarValue, Statistics};

use super::encoding::{KeyRange, Values, is_exact_key, is_float};
use super::profile::Profile;
use super::version::FileVersion;
use crate::quadtree::Quadtree;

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

/// Where a version of a table is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    /// In memory. All versions of one table have the same number.
    Memory(u64),
    File(FileVersion),
}

impl Place {
    /// That of a new table in memory.
    pub fn new_table() -> Self {
        static TABLES: AtomicU64 = AtomicU64::new(0);
        Self::Memory(TABLES.fetch_add(1, Relaxed))
    }
}

#[derive(Debug)]
pub struct Snapshot {
    pub schema: SchemaRef,
    pub tree: Arc<Quadtree>,
    /// One for each dimension.
    pub keys: Vec<KeyColumn>,
    /// The other columns, in the order of the tree's rows.
    pub payload: RecordBatch,
    pub place: Place,
}

impl KeyColumn {
    /// The number of coordinates.
    pub fn size(&self) -> u32 {
        self.values.len() + u32::from(self.profile.nulls > 0)
    }
}

impl Snapshot {
    /// A table in memory whose columns are the dimensions of `tree`, with these `values`.
    pub fn of_tree(schema: SchemaRef, tree: Quadtree, values: Vec<Arc<Values>>) -> Self {
        let nulls: Vec<u32> = values.iter().map(|values| values.len()).collect();
        let keys = values
            .into_iter()
            .zip(Profile::of_tree(&tree, &nulls))
            .enumerate();
        Self {
            schema,
            keys: keys
                .map(|(field, (values, profile))| KeyColumn {
                    field,
                    values,
                    profile,
                })
                .collect(),
            tree: Arc::new(tree),
            payload: RecordBatch::new_empty(Arc::new(Schema::empty())),
            place: Place::new_table(),
        }
    }

    /// The file that it was opened from.
    pub fn file(&self) -> Option<&FileVersion> {
        if let Place::File(version) = &self.place {
            Some(version)
        } else {
            None
        }
    }

    pub fn key_fields(&self) -> Vec<usize> {
        self.keys.iter().map(|key| key.field).collect()
    }

    /// The dimension of a key column.
    pub fn dim_of(&self, field: usize) -> Option<usize> {
        self.keys.iter().position(|key| key.field == field)
    }

    /// All rows of a column that is not a key.
    pub fn payload_column(&self, field: usize) -> &ArrayRef {
        self.payload
            .column(field - self.keys.iter().filter(|key| key.field < field).count())
    }

    /// Whether a column's coordinates stand for its values exactly, however sparse they are.
    pub fn is_exact_dim(&self, field: usize) -> bool {
        self.dim_of(field).is_some() && is_exact_key(self.schema.field(field).data_type())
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
        let is_first = |dim: &usize| {
            !self.keys[..*dim]
                .iter()
                .any(|key| Arc::ptr_eq(&key.values, &self.keys[*dim].values))
        };
        (0..self.keys.len())
            .filter(is_first)
            .map(|dim| &self.keys[dim].values)
            .collect()
    }

    pub fn size_in_bytes(&self) -> usize {
        let dictionaries: usize = self
            .dictionaries()
            .iter()
            .map(|values| values.size_in_bytes())
            .sum();
        let payload =
            datafusion::common::utils::memory::get_record_batch_memory_size(&self.payload);
        // A mapped payload's buffers are slices of the whole file, so its size is the bound.
        (self.tree.size_in_bytes() + dictionaries + payload)
            .min(self.file().map_or(usize::MAX, |file| file.bytes as usize))
    }

    pub fn statistics(&self) -> Statistics {
        let mut payload = self.payload.columns().iter();
        let column = |field: usize| {
            let Some(KeyColumn {
                values, profile, ..
            }) = self.dim_of(field).map(|dim| &self.keys[dim])
            else {
                let nulls = payload.next().map_or(Precision::Absent, |array| {
                    Precision::Exact(array.logical_null_count())
                });
                return ColumnStatistics::new_unknown().with_null_count(nulls);
            };
            let (data_type, counted) = (
                self.schema.field(field).data_type(),
                Precision::Exact(profile.nulls as usize),
            );
            // DataFusion answers aggregates from these, and has rules of its own for floats and dictionaries.
            if is_float(data_type) || matches!(data_type, DataType::Dictionary(..)) {
                return ColumnStatistics::new_unknown().with_null_count(counted);
            }
            let ends = (profile.distinct > 0)
                .then(|| values.to_array(&profile.bounds, data_type, false).ok())
                .flatten();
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
        let mut statistics =
            Statistics::default().with_num_rows(Precision::Exact(self.tree.row_count()));
        statistics.column_statistics = (0..self.schema.fields().len()).map(column).collect();
        statistics
    }
}

pub fn payload_fields(schema: &Schema, key_fields: &[usize]) -> Vec<usize> {
    (0..schema.fields().len())
        .filter(|field| !key_fields.contains(field))
        .collect()
}
