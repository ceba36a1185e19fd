//! The bytes that rows take, and cutting rows into blocks by them.

use std::ops::Range;

use arrow::array::{Array, AsArray, GenericListArray, GenericListViewArray, OffsetSizeTrait};
use arrow::datatypes::DataType;

use super::shelf::Batch;
use crate::table::encoding::KeyKind;

/// The most rows of a block, however short they are.
pub const MOST_BLOCK_ROWS: usize = 1 << 16;

/// The size of each row of some batches, as it is stored: without a dictionary that keys do without.
pub struct RowSizes {
    len: usize,
    /// Of the columns whose values all have one size.
    fixed: usize,
    /// By row: of the other columns. Empty if there are none.
    varying: Vec<usize>,
}

impl RowSizes {
    /// The batches have the same columns, and their rows are numbered through.
    pub fn of(batches: &[Batch]) -> Self {
        let mut sizes = Self {
            len: batches.iter().map(|batch| batch.len).sum(),
            fixed: 0,
            varying: Vec::new(),
        };
        let Some(first) = batches.first() else {
            return sizes;
        };
        for (column, array) in first.arrays.iter().enumerate() {
            if let Some(width) = fixed_width(array.data_type()) {
                sizes.fixed += width;
                continue;
            }
            sizes.varying.resize(sizes.len, 0);
            let mut start = 0;
            for batch in batches {
                let own = &mut sizes.varying[start..start + batch.len];
                add_sizes(batch.arrays[column].as_ref(), own);
                start += batch.len;
            }
        }
        sizes
    }

    pub fn get(&self, row: usize) -> usize {
        self.fixed + self.varying.get(row).unwrap_or(&0)
    }

    pub fn total(&self) -> usize {
        self.len * self.fixed + self.varying.iter().sum::<usize>()
    }

    pub fn longest(&self) -> usize {
        self.fixed + self.varying.iter().max().unwrap_or(&0)
    }
}

/// Cuts rows of these `sizes` into blocks of at most `most_bytes`. A longer row is a block by itself.
pub fn blocks(sizes: impl ExactSizeIterator<Item = usize>, most_bytes: usize) -> Vec<Range<usize>> {
    let len = sizes.len();
    let mut blocks = Vec::new();
    let mut start = 0;
    let mut bytes = 0;
    for (row, size) in sizes.enumerate() {
        if row > start && (bytes + size > most_bytes || row - start == MOST_BLOCK_ROWS) {
            blocks.push(start..row);
            start = row;
            bytes = 0;
        }
        bytes += size;
    }
    blocks.extend((start < len).then_some(start..len));
    blocks
}

fn add_sizes(array: &dyn Array, sizes: &mut [usize]) {
    let expanded = array.as_any_dictionary_opt().filter(|dictionary| {
        KeyKind::of(array.data_type()).is_some() && !dictionary.values().is_empty()
    });
    if let Some(dictionary) = expanded {
        for (size, key) in sizes.iter_mut().zip(dictionary.normalized_keys()) {
            *size += bytes_of(dictionary.values().as_ref(), key..key + 1);
        }
    } else {
        for (row, size) in sizes.iter_mut().enumerate() {
            *size += bytes_of(array, row..row + 1);
        }
    }
}

fn fixed_width(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::Null | DataType::Boolean => Some(1),
        DataType::FixedSizeBinary(width) => usize::try_from(*width).ok(),
        other => other.primitive_width(),
    }
}

/// About the bytes of a copy of some `rows`. Arrow's own measures count whole buffers, which slices
/// and views share with other rows. The values of a dictionary or of runs stay shared, and are left out.
pub fn bytes_of(array: &dyn Array, rows: Range<usize>) -> usize {
    /// A row's offset, or its key in a dictionary.
    const POSITION: usize = 4;
    let len = rows.len();
    if let Some(width) = fixed_width(array.data_type()) {
        return len * width;
    }
    let contents = match array.data_type() {
        DataType::Utf8 => span(array.as_string::<i32>().value_offsets(), rows).len(),
        DataType::LargeUtf8 => span(array.as_string::<i64>().value_offsets(), rows).len(),
        DataType::Binary => span(array.as_binary::<i32>().value_offsets(), rows).len(),
        DataType::LargeBinary => span(array.as_binary::<i64>().value_offsets(), rows).len(),
        DataType::Utf8View => return bytes_of_views(&array.as_string_view().views()[rows]),
        DataType::BinaryView => return bytes_of_views(&array.as_binary_view().views()[rows]),
        DataType::List(_) => bytes_of_lists(array.as_list::<i32>(), rows),
        DataType::LargeList(_) => bytes_of_lists(array.as_list::<i64>(), rows),
        DataType::ListView(_) => bytes_of_list_views(array.as_list_view::<i32>(), rows),
        DataType::LargeListView(_) => bytes_of_list_views(array.as_list_view::<i64>(), rows),
        DataType::FixedSizeList(..) => {
            let lists = array.as_fixed_size_list();
            let width = lists.value_length() as usize;
            bytes_of(
                lists.values().as_ref(),
                rows.start * width..rows.end * width,
            )
        }
        DataType::Map(..) => {
            let maps = array.as_map();
            bytes_of(maps.entries(), span(maps.value_offsets(), rows))
        }
        DataType::Struct(_) => {
            let fields = array.as_struct().columns().iter();
            fields
                .map(|field| bytes_of(field.as_ref(), rows.clone()))
                .sum()
        }
        DataType::Union(..) => {
            let variants = array.as_union();
            rows.map(|row| {
                let at = variants.value_offset(row);
                bytes_of(variants.child(variants.type_id(row)).as_ref(), at..at + 1)
            })
            .sum()
        }
        _ => 0,
    };
    len * POSITION + contents
}

fn span<O: OffsetSizeTrait>(offsets: &[O], rows: Range<usize>) -> Range<usize> {
    offsets[rows.start].as_usize()..offsets[rows.end].as_usize()
}

fn bytes_of_views(views: &[u128]) -> usize {
    /// A view begins with its value's length, and holds so many bytes itself.
    const INLINE: usize = 12;
    let lengths = views.iter().map(|&view| view as u32 as usize);
    size_of_val(views) + lengths.filter(|&length| length > INLINE).sum::<usize>()
}

fn bytes_of_lists<O: OffsetSizeTrait>(lists: &GenericListArray<O>, rows: Range<usize>) -> usize {
    bytes_of(lists.values().as_ref(), span(lists.value_offsets(), rows))
}

fn bytes_of_list_views<O: OffsetSizeTrait>(
    lists: &GenericListViewArray<O>,
    rows: Range<usize>,
) -> usize {
    rows.map(|row| {
        let start = lists.value_offsets()[row].as_usize();
        let end = start + lists.value_sizes()[row].as_usize();
        bytes_of(lists.values().as_ref(), start..end)
    })
    .sum()
}
