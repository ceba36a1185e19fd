//! One immutable version of a table: a few segments, less the rows that have been deleted from them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, UInt32Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use super::arrays::{gather, starts_of};
use super::attribute::Picks;
use super::columns::Columns;
use super::common::CommonKey;
use super::encoding::{KeyRange, Values, is_exact_key};
use super::profile::Profile;
use super::segment::{Index, Segment};
use super::version::FileVersion;
use crate::quadtree::{Quadtree, RowSet};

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

/// A segment, and those of its rows that are gone.
#[derive(Clone, Debug)]
pub struct Layer {
    pub segment: Arc<Segment>,
    pub deleted: RowSet,
}

impl Layer {
    pub fn new(segment: Segment) -> Self {
        Self {
            segment: Arc::new(segment),
            deleted: RowSet::default(),
        }
    }

    pub fn row_count(&self) -> usize {
        self.segment.summary.rows - self.deleted.len()
    }
}

/// A row's *number* counts the rows before it in all layers, deleted ones too. It fits 32 bits.
#[derive(Debug)]
pub struct Snapshot {
    pub columns: Arc<Columns>,
    /// There is at least one. Each was several times as large as the later ones when they were made.
    pub layers: Vec<Layer>,
    pub place: Place,
    /// By layer: the number of its first row.
    pub starts: Vec<u32>,
    common: OnceLock<Vec<CommonKey>>,
}

impl Snapshot {
    pub fn new(layers: Vec<Layer>, place: Place) -> Self {
        Self {
            columns: Arc::clone(&layers[0].segment.columns),
            starts: starts_of(layers.iter().map(|layer| layer.segment.summary.rows)),
            layers,
            place,
            common: OnceLock::new(),
        }
    }

    /// A new table in memory.
    pub fn of(segment: Segment) -> Self {
        Self::new(vec![Layer::new(segment)], Place::new_table())
    }

    /// One whose columns are the dimensions of `tree`, with these `values`.
    pub fn of_tree(schema: SchemaRef, tree: Quadtree, values: Vec<Arc<Values>>) -> Self {
        let (columns, index) = (
            Columns {
                schema,
                keys: (0..values.len()).collect(),
            },
            Index {
                tree: Arc::new(tree),
                values,
            },
        );
        let profiles = index.profiles();
        Self::of(Segment::new(Arc::new(columns), index, profiles, Vec::new()))
    }

    /// The file that it was opened from.
    pub fn file(&self) -> Option<&FileVersion> {
        if let Place::File(version) = &self.place {
            Some(version)
        } else {
            None
        }
    }

    pub fn row_count(&self) -> usize {
        self.layers.iter().map(Layer::row_count).sum()
    }

    /// One more than the greatest row number.
    pub fn row_numbers(&self) -> usize {
        self.layers
            .iter()
            .map(|layer| layer.segment.summary.rows)
            .sum()
    }

    /// The points of all its trees.
    pub fn points(&self) -> usize {
        self.layers
            .iter()
            .map(|layer| layer.segment.summary.points)
            .sum()
    }

    /// Its one segment, if it is all of that.
    pub fn unchanged(&self) -> Option<&Segment> {
        match &self.layers[..] {
            [Layer { segment, deleted }] if deleted.is_empty() => Some(segment),
            _ => None,
        }
    }

    /// An estimate for a key: that of the first layer.
    pub fn profile(&self, field: usize) -> Option<Profile> {
        Some(self.layers[0].segment.summary.keys[self.columns.dim_of(field)?].profile)
    }

    /// Whether a column's coordinates stand for its values exactly, however sparse they are.
    pub fn is_exact_dim(&self, field: usize) -> bool {
        let is_key =
            self.columns.dim_of(field).is_some() && is_exact_key(self.columns.data_type(field));
        // Sparse spans cannot be united.
        is_key && (self.layers.len() == 1 || self.is_dense(field))
    }

    /// Whether a join can read a column straight from the trees.
    pub fn is_joinable_in_place(&self, field: usize) -> bool {
        self.is_exact_dim(field) && self.is_dense(field)
    }

    fn is_dense(&self, field: usize) -> bool {
        let mut summaries = self.layers.iter().map(|layer| &layer.segment.summary);
        let is_dense = |dim: usize| {
            summaries.all(|own| {
                !own.keys[dim].is_span || KeyRange::is_dense(own.keys[dim].len, own.rows)
            })
        };
        self.columns.dim_of(field).is_some_and(is_dense)
    }

    /// The values of an exact dimension in all layers.
    pub fn common_key(&self, dim: usize) -> Result<&CommonKey> {
        if let Some(keys) = self.common.get() {
            return Ok(&keys[dim]);
        }
        let segments: Vec<&Segment> = self.layers.iter().map(|layer| &*layer.segment).collect();
        let keys = CommonKey::of(&segments, |dim| self.is_dense(self.columns.keys[dim]))?;
        Ok(&self.common.get_or_init(|| keys)[dim])
    }

    /// An attribute of the rows with these numbers. The column after the last holds the numbers themselves.
    pub fn fetch(&self, field: usize, rows: &[u32]) -> Result<ArrayRef> {
        if field == self.columns.len() {
            return Ok(Arc::new(UInt32Array::from(rows.to_vec())));
        }
        let attribute =
            |layer: usize| &self.layers[layer].segment.attributes[self.columns.attribute_of(field)];
        match self.layers.len() {
            1 => attribute(0).fetch(&Picks::Listed(rows)),
            _ => gather(
                &self.starts,
                rows,
                self.columns.data_type(field),
                |layer, rows| attribute(layer).fetch(&Picks::Listed(&rows)),
            ),
        }
    }

    pub fn size_in_bytes(&self) -> usize {
        let all = self
            .layers
            .iter()
            .map(|layer| layer.segment.size_in_bytes() + layer.deleted.size_in_bytes());
        // The arrays of a file of version 1 are slices of the whole file, so its size is the bound.
        all.sum::<usize>()
            .min(self.file().map_or(usize::MAX, |file| file.bytes as usize))
    }
}
