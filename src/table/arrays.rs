//! Picking rows from a column that is in several arrays.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array, make_array, new_empty_array};
use arrow::compute::{cast, concat, interleave, take};
use arrow::datatypes::{DataType, FieldRef};
use arrow::error::ArrowError;
use datafusion::common::Result;

/// The first row of each of some arrays, given their lengths.
pub fn starts_of(lens: impl Iterator<Item = usize>) -> Vec<u32> {
    lens.scan(0, |next: &mut u32, len| {
        Some(std::mem::replace(next, next.wrapping_add(len as u32)))
    })
    .collect()
}

/// The array of each row number, and the row within it.
pub fn locate(starts: &[u32], rows: &[u32]) -> Vec<(usize, usize)> {
    let mut array = 0;
    let place = |&row: &u32| {
        if row < starts[array] || starts.get(array + 1).is_some_and(|&next| next <= row) {
            array = starts.partition_point(|&start| start <= row) - 1;
        }
        (array, (row - starts[array]) as usize)
    };
    rows.iter().map(place).collect()
}

/// The `rows` of a column of arrays that begin at `starts`. `pick` gives some rows of one array.
pub fn gather(
    starts: &[u32],
    rows: &[u32],
    data_type: &DataType,
    pick: impl Fn(usize, Vec<u32>) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    let (mut places, mut wanted) = (locate(starts, rows), Vec::<(usize, Vec<u32>)>::new());
    // By array: its position in `wanted`.
    let mut positions = vec![usize::MAX; starts.len()];
    for (array, row) in &mut places {
        if positions[*array] == usize::MAX {
            positions[*array] = wanted.len();
            wanted.push((*array, Vec::new()));
        }
        let own = &mut wanted[positions[*array]].1;
        own.push(*row as u32);
        (*array, *row) = (positions[*array], own.len() - 1);
    }
    let mut parts: Vec<ArrayRef> = wanted
        .into_iter()
        .map(|(array, rows)| pick(array, rows))
        .collect::<Result<_>>()?;
    if parts.len() <= 1 {
        return Ok(parts.pop().unwrap_or_else(|| new_empty_array(data_type)));
    }
    interleaved(&parts, &places)
}

/// Arrow joins the dictionaries within nested arrays end to end, which a narrow key cannot number.
/// Those are encoded afresh.
fn interleaved(arrays: &[ArrayRef], places: &[(usize, usize)]) -> Result<ArrayRef> {
    let pick = |arrays: &[ArrayRef]| {
        interleave(
            &arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
            places,
        )
    };
    match pick(arrays) {
        Err(ArrowError::DictionaryKeyOverflowError) => {
            let data_type = arrays[0].data_type();
            let plain_type = with_dictionaries_applied(data_type);
            let plain = arrays.iter().map(|array| cast(array, &plain_type));
            Ok(cast(
                &pick(&plain.collect::<Result<Vec<_>, _>>()?)?,
                data_type,
            )?)
        }
        picked => Ok(picked?),
    }
}

fn with_dictionaries_applied(data_type: &DataType) -> DataType {
    let plain = |field: &FieldRef| {
        let data_type = with_dictionaries_applied(field.data_type());
        Arc::new(field.as_ref().clone().with_data_type(data_type))
    };
    match data_type {
        DataType::Dictionary(_, values) => with_dictionaries_applied(values),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(plain).collect()),
        DataType::List(item) => DataType::List(plain(item)),
        DataType::LargeList(item) => DataType::LargeList(plain(item)),
        DataType::FixedSizeList(item, len) => DataType::FixedSizeList(plain(item), *len),
        DataType::Map(entries, is_sorted) => DataType::Map(plain(entries), *is_sorted),
        other => other.clone(),
    }
}

/// A column in memory, from which many rows are about to be picked.
pub struct Picker {
    arrays: Vec<ArrayRef>,
    starts: Vec<u32>,
}

impl Picker {
    pub fn new(mut arrays: Vec<ArrayRef>) -> Result<Self> {
        // Other types may overflow their offsets when they are joined.
        if arrays.len() > 1 && arrays[0].data_type().is_primitive() {
            arrays = vec![concat(
                &arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
            )?];
        }
        Ok(Self {
            starts: starts_of(arrays.iter().map(|array| array.len())),
            arrays,
        })
    }

    pub fn pick(&self, rows: &[u32]) -> Result<ArrayRef> {
        Ok(match &self.arrays[..] {
            [only] => take(only, &UInt32Array::from(rows.to_vec()), None)?,
            all => interleaved(all, &locate(&self.starts, rows))?,
        })
    }
}

/// The array without the text of other rows, which arrays of views hold on to.
pub fn compact(array: &ArrayRef) -> Result<ArrayRef> {
    Ok(match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        own if !own.is_nested() => Arc::clone(array),
        _ => {
            let data = array.to_data();
            let children = data
                .child_data()
                .iter()
                .map(|child| Ok(compact(&make_array(child.clone()))?.to_data()));
            let children = children.collect::<Result<_>>()?;
            make_array(data.into_builder().child_data(children).build()?)
        }
    })
}
