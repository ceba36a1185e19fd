//! Reading a file of version 1: one segment, under one checksum.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use bytes::Bytes;

use crate::quadtree::{Corrupt, Quadtree};
use crate::table::attribute::Attribute;
use crate::table::columns::{Columns, MAX_KEYS};
use crate::table::fields::{read_blob, read_number, read_profile, read_values};
use crate::table::ipc;
use crate::table::part::has_checksum;
use crate::table::segment::{Index, Segment, key_values};

/// Checks all of `body`, the bytes after the header.
pub fn read(mut body: Bytes, checksum: u32) -> Result<Segment, Corrupt> {
    Corrupt::unless(has_checksum(&body, checksum), "its checksum does not match")?;
    let bytes = &mut body;
    let schema = ipc::read(read_blob(bytes)?)?.0;
    let dictionaries = (0..read_number(bytes, MAX_KEYS)?).map(|_| read_values(bytes).map(Arc::new));
    let dictionaries: Vec<_> = dictionaries.collect::<Result<_, _>>()?;
    let (mut keys, mut numbers, mut profiles) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..read_number(bytes, MAX_KEYS)? {
        keys.push(read_number(bytes, u32::MAX as usize)?);
        numbers.push(read_number(bytes, MAX_KEYS)?);
        profiles.push(read_profile(bytes)?);
    }
    let columns = Columns::stored(schema, keys)?;
    let values = key_values(&columns, &dictionaries, numbers.into_iter())?;
    let sizes = values
        .iter()
        .zip(&profiles)
        .map(|(values, profile)| values.len() + u32::from(profile.nulls > 0));
    let index = Index {
        tree: Arc::new(Quadtree::read(bytes, &sizes.collect::<Vec<_>>())?),
        values,
    };
    Corrupt::unless(
        profiles == index.profiles(),
        "a column's statistics do not match its rows",
    )?;

    let schema = Arc::new(
        columns
            .schema
            .project(&columns.attributes().collect::<Vec<_>>())?,
    );
    let arrays = if schema.fields().is_empty() {
        Vec::new()
    } else {
        ipc::read(read_blob(bytes)?)?.1
    };
    let options = RecordBatchOptions::new().with_row_count(Some(index.tree.row_count()));
    let payload = RecordBatch::try_new_with_options(schema, arrays, &options)?;
    Corrupt::unless(bytes.is_empty(), "there are bytes after the table")?;
    let attributes = payload.columns().iter().map(|array| {
        Attribute::plain(
            array.data_type(),
            Some(Arc::clone(array))
                .filter(|array| !array.is_empty())
                .into_iter()
                .collect(),
        )
    });
    Ok(Segment::new(
        Arc::new(columns),
        index,
        profiles,
        attributes.collect(),
    ))
}
