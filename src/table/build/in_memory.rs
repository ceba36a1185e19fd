//! Building a segment from rows that are in memory, on all cores.

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::Result;
use rayon::prelude::*;

use super::design::Design;
use super::resources::Resources;
use super::shelf::Batch;
use super::sizes::{MOST_BLOCK_ROWS, bytes_of};
use crate::quadtree::Quadtree;
use crate::table::arrays::Picker;
use crate::table::attribute::Attribute;
use crate::table::columns::Columns;
use crate::table::encoding::{Encoder, Values};
use crate::table::profile::Profile;
use crate::table::segment::{Index, Segment};

pub fn build(
    columns: Arc<Columns>,
    design: Design,
    batches: Vec<Batch>,
    resources: &Resources,
) -> Result<Segment> {
    let (rows, mut arrays) = (
        batches.iter().map(|batch| batch.len).sum(),
        vec![Vec::new(); columns.len()],
    );
    for batch in batches {
        arrays
            .iter_mut()
            .zip(batch.arrays)
            .for_each(|(column, array)| column.push(array));
    }
    let encode = |(&field, values): (&usize, &Arc<Values>)| {
        resources.proceed(rows)?;
        encode(std::mem::take(&mut arrays[field]), values, rows)
    };
    let points: Vec<Vec<u32>> = columns
        .keys
        .iter()
        .zip(&design.values)
        .map(encode)
        .collect::<Result<_>>()?;
    let profiles: Vec<Profile> = (&points, &design.values)
        .into_par_iter()
        .map(|(column, values)| Profile::of_column(column, values.len()))
        .collect();
    let label = design.label(&profiles);
    let (tree, order) = match design.encodings.is_empty() {
        true => (Quadtree::build(points, rows, label), Vec::new()),
        false => Quadtree::build_tracked(points, rows, label),
    };
    resources.proceed(rows)?;

    let attributes: Vec<_> = columns
        .attributes()
        .map(|field| (field, std::mem::take(&mut arrays[field])))
        .collect();
    let attributes =
        (attributes, &design.encodings)
            .into_par_iter()
            .map(|((field, arrays), encoding)| {
                let block_rows = block_rows(&arrays, resources.block_bytes());
                let column = Picker::new(arrays)?;
                let blocks = order
                    .chunks(block_rows)
                    .map(|rows| resources.proceed(0).and_then(|()| column.pick(rows)));
                Attribute::encode(encoding, columns.data_type(field), blocks)
            });
    let (attributes, index) = (
        attributes.collect::<Result<_>>()?,
        Index {
            tree: Arc::new(tree),
            values: design.values,
        },
    );
    Ok(Segment::new(columns, index, profiles, attributes))
}

/// How many rows of a column take `block_bytes`, on average.
fn block_rows(arrays: &[ArrayRef], block_bytes: usize) -> usize {
    let rows: usize = arrays.iter().map(|array| array.len()).sum();
    let bytes: usize = arrays
        .iter()
        .map(|array| bytes_of(array.as_ref(), 0..array.len()))
        .sum();
    let mean = bytes / rows.max(1);
    (block_bytes / mean.max(1)).clamp(1, MOST_BLOCK_ROWS)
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
