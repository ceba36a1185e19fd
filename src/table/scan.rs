//! Some columns of the rows of a table that pass some filters.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;

use super::attribute::{BLOCK_ROWS, Picks, WordSet};
use super::encoding::ValueSet;
use super::segment::Index;
use super::snapshot::{Layer, Snapshot};
use crate::quadtree::{Region, RowSet};
use crate::simd::retain;

/// No query is likely to have a column of this name.
pub const ROW_NUMBER_NAME: &str = "qdag row number";

#[derive(Clone, Debug)]
pub struct Scan {
    pub snapshot: Arc<Snapshot>,
    /// Positions in the table's schema. The one after the last stands for the row number.
    pub projection: Vec<usize>,
    /// By position in the table's schema. Each is a key, or an attribute whose keys are words.
    pub filters: Vec<(usize, ValueSet)>,
}

/// `schema` and then the row number.
pub fn numbered_schema(schema: &Schema) -> SchemaRef {
    let number = Arc::new(Field::new(ROW_NUMBER_NAME, DataType::UInt32, false));
    let fields: Vec<_> = schema.fields().iter().cloned().chain([number]).collect();
    Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
}

impl Scan {
    pub fn whole(snapshot: Arc<Snapshot>) -> Self {
        Self {
            projection: (0..snapshot.columns.len()).collect(),
            filters: Vec::new(),
            snapshot,
        }
    }

    pub fn schema(&self) -> Result<SchemaRef> {
        Ok(Arc::new(
            numbered_schema(&self.snapshot.columns.schema).project(&self.projection)?,
        ))
    }

    pub fn filters_keys(&self) -> bool {
        self.filters
            .iter()
            .any(|(field, _)| self.snapshot.columns.dim_of(*field).is_some())
    }

    /// The filters as text, each after a comma.
    pub fn describe_filters(&self) -> String {
        let schema = &self.snapshot.columns.schema;
        self.filters
            .iter()
            .map(|(field, set)| format!(", {} {set}", schema.field(*field).name()))
            .collect()
    }
}

/// What a scan's filters mean in one layer.
pub struct LayerScan {
    pub layer: Layer,
    /// If its tree is read: that, and the filters on keys without those that every row passes.
    pub keys: Option<(Index, Region)>,
    /// The filters on attributes, each with the attribute's number.
    tests: Vec<(usize, WordSet)>,
}

impl LayerScan {
    /// Checks what will be read of the tree, if the scan `reads_keys`.
    pub fn new(scan: &Scan, layer: &Layer, reads_keys: bool) -> Result<Self> {
        let (columns, segment) = (&scan.snapshot.columns, &layer.segment);
        let region = |index: &Index| {
            let mut region = Region::default();
            for (dim, set) in scan
                .filters
                .iter()
                .filter_map(|(field, set)| Some((columns.dim_of(*field)?, set)))
            {
                let set = set.resolve(&index.values[dim])?;
                match region.sets.iter_mut().find(|(own, _)| *own == dim) {
                    Some((_, present)) => *present = present.intersect(&set),
                    None if set.covers(segment.summary.keys[dim].size()) => {}
                    None => region.sets.push((dim, set)),
                }
            }
            Ok(region)
        };
        let keys = reads_keys
            .then(|| segment.index_within(region))
            .transpose()?;
        let tested = scan
            .filters
            .iter()
            .filter(|(field, _)| columns.dim_of(*field).is_none());
        let tests = tested.map(|(field, set)| {
            let (ranges, has_null) = set.words()?;
            Ok((columns.attribute_of(*field), WordSet { ranges, has_null }))
        });
        Ok(Self {
            layer: layer.clone(),
            keys: keys.map(|(index, region)| (index.clone(), region)),
            tests: tests.collect::<Result<_>>()?,
        })
    }

    /// A quick test of whether some rows may pass the filters on attributes.
    pub fn by_bounds(&self) -> Result<impl Fn(&dyn Fn() -> Range<u64>) -> bool> {
        let mut bounded = Vec::new();
        for (attribute, set) in &self.tests {
            bounded.extend(
                self.layer.segment.attributes[*attribute]
                    .packed()?
                    .map(|packed| (packed, set)),
            );
        }
        Ok(move |rows: &dyn Fn() -> Range<u64>| {
            bounded
                .iter()
                .all(|(packed, set)| packed.may_hold(rows(), set))
        })
    }

    /// The positions among `rows` of those that are not deleted and that pass the filters on
    /// attributes, unless that is plainly all.
    pub fn select(&self, rows: &Picks) -> Result<Option<Vec<u32>>> {
        let (Layer { segment, deleted }, mut kept) = (&self.layer, None::<Vec<u32>>);
        for (attribute, set) in &self.tests {
            let attribute = &segment.attributes[*attribute];
            kept = Some(match kept {
                None => attribute.select(rows, set)?,
                Some(kept) => Picks::Listed(&kept)
                    .at(&attribute.select(&Picks::Listed(&rows.at(&kept)), set)?),
            });
        }
        if !deleted.is_empty() {
            retain(
                kept.get_or_insert_with(|| (0..rows.len() as u32).collect()),
                |at| !deleted.contains(rows.get(at as usize)),
            );
        }
        Ok(kept.filter(|kept| kept.len() < rows.len()))
    }

    /// All rows that [`Self::select`] leaves out.
    pub fn skipped(&self) -> Result<RowSet> {
        let (mut skipped, rows) = (self.layer.deleted.clone(), self.layer.segment.summary.rows);
        for start in (0..rows)
            .step_by(BLOCK_ROWS)
            .filter(|_| !self.tests.is_empty())
        {
            let len = BLOCK_ROWS.min(rows - start);
            let Some(kept) = self.select(&Picks::Span(start as u32..(start + len) as u32))? else {
                continue;
            };
            let mut words: Vec<u64> = (0..len)
                .step_by(64)
                .map(|first| !u64::MAX.unbounded_shl((len - first) as u32))
                .collect();
            kept.into_iter()
                .for_each(|at| words[at as usize / 64] ^= 1 << (at % 64));
            words
                .into_iter()
                .zip(start / 64..)
                .for_each(|(word, index)| skipped.insert_word(index, word));
        }
        Ok(skipped)
    }
}
