//! Turning the rows of a scan into record batches.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use super::attribute::Picks;
use super::expansion::{Expansion, rows_per_batch};
use super::scan::{LayerScan, Scan};
use super::snapshot::{Layer, Place, Snapshot};
use crate::quadtree::{FullCells, Subtree};
use crate::simd::{Simd, retain};

const ROWS_PER_UNIT: usize = 8192;

/// A part of a layer that is read at once.
enum Unit {
    /// Where no key is read or tested, the tree is not needed.
    Rows(Range<u32>),
    Points(Vec<Subtree>),
}

/// Reads a share of a scan. A batch that the filters empty is still given out, so that a long scan yields.
pub struct Reader {
    scan: Scan,
    schema: SchemaRef,
    simd: Simd,
    rows_per_batch: usize,
    layers: Vec<LayerScan>,
    /// Each with the position of its layer.
    units: std::vec::IntoIter<(usize, Unit)>,
    layer: usize,
    /// What is left of the unit: rows, or else points that passed the filters on keys, with their projected coordinates.
    rows: Range<u32>,
    points: Vec<u32>,
    columns: Vec<Vec<u32>>,
    position: Expansion,
    /// The points that have been decoded.
    pub decoded: usize,
}

/// Every row of a layer.
pub fn read_layer(layer: Layer) -> Result<Reader> {
    let scan = Scan::whole(Arc::new(Snapshot::new(vec![layer], Place::new_table())));
    Reader::new(scan, (0, 1), ROWS_PER_UNIT, Simd::best())
}

impl Reader {
    /// Of the `share.0`-th of `share.1` shares.
    pub fn new(scan: Scan, share: (usize, usize), batch_size: usize, simd: Simd) -> Result<Self> {
        let (schema, columns) = (scan.schema()?, &scan.snapshot.columns);
        let mut fields = scan
            .projection
            .iter()
            .chain(scan.filters.iter().map(|(field, _)| field));
        let reads_keys = fields.any(|&field| columns.dim_of(field).is_some());
        let (mut layers, mut units) = (Vec::new(), Vec::new());
        for (position, layer) in scan.snapshot.layers.iter().enumerate() {
            let own = LayerScan::new(&scan, layer, reads_keys)?;
            let rows = layer.segment.summary.rows;
            match &own.keys {
                Some((index, region)) => {
                    let batches = index.tree.batches(region, ROWS_PER_UNIT, FullCells::Split);
                    units.extend(
                        batches
                            .into_iter()
                            .map(|batch| (position, Unit::Points(batch))),
                    );
                }
                None => {
                    let spans = (0..rows)
                        .step_by(ROWS_PER_UNIT)
                        .map(|start| start as u32..rows.min(start + ROWS_PER_UNIT) as u32);
                    units.extend(spans.map(|span| (position, Unit::Rows(span))));
                }
            }
            layers.push(own);
        }
        Ok(Self {
            rows_per_batch: rows_per_batch(&schema, batch_size),
            units: units
                .into_iter()
                .skip(share.0)
                .step_by(share.1)
                .collect::<Vec<_>>()
                .into_iter(),
            scan,
            schema,
            simd,
            layers,
            layer: 0,
            rows: 0..0,
            points: Vec::new(),
            columns: Vec::new(),
            position: Expansion::default(),
            decoded: 0,
        })
    }

    fn decode(&mut self, batch: &[Subtree]) -> Result<()> {
        let (layer, columns) = (&self.layers[self.layer], &self.scan.snapshot.columns);
        let Some((index, region)) = &layer.keys else {
            return Ok(());
        };
        let mut dims: Vec<usize> = self
            .scan
            .projection
            .iter()
            .filter_map(|&field| columns.dim_of(field))
            .collect();
        let (projected, tree, may_pass) = (dims.len(), &index.tree, layer.by_bounds()?);
        dims.extend(region.sets.iter().map(|(dim, _)| dim));
        // The slack is for the last vector store.
        let capacity = batch.iter().map(|subtree| subtree.points).sum::<usize>() + 16;
        self.columns = dims.iter().map(|_| Vec::with_capacity(capacity)).collect();
        self.points.clear();
        for subtree in batch {
            tree.leaves(subtree, region, |leaf, origin| {
                let points = leaf.first..leaf.first + leaf.len as u32;
                if may_pass(&|| tree.rows_of(points.start).start..tree.rows_of(points.end - 1).end)
                {
                    self.simd
                        .decode_leaf(leaf, origin, &dims, &mut self.columns);
                    self.points.extend(points);
                }
            });
        }
        (self.decoded, self.position) = (self.decoded + self.points.len(), Expansion::default());
        let tested = self.columns.split_off(projected);
        if !tested.is_empty() {
            let mut kept: Vec<u32> = (0..self.points.len() as u32).collect();
            for (column, (_, set)) in tested.iter().zip(&region.sets) {
                match set.ranges() {
                    [only] => retain(&mut kept, |at| {
                        column[at as usize].wrapping_sub(only.start) < only.end - only.start
                    }),
                    _ => retain(&mut kept, |at| set.contains(column[at as usize])),
                }
            }
            self.columns
                .iter_mut()
                .chain([&mut self.points])
                .for_each(|column| *column = picked(column, &kept));
        }
        Ok(())
    }

    /// The next batch, of at most `limit` rows.
    pub fn next_batch(&mut self, limit: usize) -> Result<Option<RecordBatch>> {
        let limit = limit.min(self.rows_per_batch);
        if self.rows.is_empty() && self.position.tuple == self.points.len() {
            let Some((layer, unit)) = self.units.next() else {
                return Ok(None);
            };
            self.layer = layer;
            match unit {
                Unit::Rows(rows) => self.rows = rows,
                Unit::Points(batch) => self.decode(&batch)?,
            }
        }
        let tree = self.layers[self.layer]
            .keys
            .as_ref()
            .map(|(index, _)| &index.tree);
        let Some(tree) = tree.filter(|tree| tree.has_duplicates()) else {
            if tree.is_none() {
                let start = self.rows.start;
                self.rows.start += limit.min(self.rows.len()) as u32;
                return self
                    .batch(Picks::Span(start..self.rows.start), Vec::new())
                    .map(Some);
            }
            let span = self.position.tuple..self.points.len().min(self.position.tuple + limit);
            self.position.tuple = span.end;
            let columns = self
                .columns
                .iter()
                .map(|column| &column[span.clone()])
                .collect();
            return self
                .batch(Picks::Listed(&self.points[span.clone()]), columns)
                .map(Some);
        };
        let (mut repeated, mut rows) = (vec![Vec::new(); self.columns.len()], Vec::new());
        let rows_of = |tuple: usize| tree.rows_of(self.points[tuple]);
        let weight = |tuple: usize| rows_of(tuple).end - rows_of(tuple).start;
        self.position
            .advance(self.points.len(), limit, weight, |tuple, copies| {
                let first = rows_of(tuple).start;
                rows.extend(copies.map(|copy| (first + copy) as u32));
                repeated
                    .iter_mut()
                    .zip(&self.columns)
                    .for_each(|(out, column)| out.resize(rows.len(), column[tuple]));
            });
        self.batch(
            Picks::Listed(&rows),
            repeated.iter().map(Vec::as_slice).collect(),
        )
        .map(Some)
    }

    /// Those of `rows` that pass, given the coordinates of their projected keys.
    fn batch(&self, rows: Picks, keys: Vec<&[u32]>) -> Result<RecordBatch> {
        let Some(kept) = self.layers[self.layer].select(&rows)? else {
            return self.arrays(&rows, keys);
        };
        let keys: Vec<Vec<u32>> = keys
            .into_iter()
            .map(|column| picked(column, &kept))
            .collect();
        self.arrays(
            &Picks::Listed(&rows.at(&kept)),
            keys.iter().map(Vec::as_slice).collect(),
        )
    }

    fn arrays(&self, rows: &Picks, keys: Vec<&[u32]>) -> Result<RecordBatch> {
        let (
            Snapshot {
                columns, starts, ..
            },
            layer,
        ) = (&*self.scan.snapshot, &self.layers[self.layer]);
        let (segment, mut keys) = (&layer.layer.segment, keys.into_iter());
        let array = |&field: &usize| match columns.dim_of(field).zip(layer.keys.as_ref()) {
            Some((dim, (index, _))) => {
                let coordinates = keys.next().unwrap_or_default();
                index.values[dim].to_array(
                    coordinates,
                    columns.data_type(field),
                    segment.summary.keys[dim].has_nulls(),
                )
            }
            None if field == columns.len() => {
                let numbers = (0..rows.len()).map(|at| starts[self.layer] + rows.get(at));
                Ok(Arc::new(UInt32Array::from_iter_values(numbers)) as ArrayRef)
            }
            None => segment.attributes[columns.attribute_of(field)].fetch(rows),
        };
        let arrays = self
            .scan
            .projection
            .iter()
            .map(array)
            .collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays,
            &options,
        )?)
    }
}

fn picked(values: &[u32], positions: &[u32]) -> Vec<u32> {
    positions.iter().map(|&at| values[at as usize]).collect()
}

impl Iterator for Reader {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_batch(usize::MAX).transpose()
    }
}
