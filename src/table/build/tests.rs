//! What a build takes of memory and of the temporary folder.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, DictionaryArray, Int32Array, ListArray, RecordBatch, StringArray, StructArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Field};
use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};

use super::input::Rows;
use super::{Builder, Resources};
use crate::table::columns::Columns;
use crate::table::ipc;

const ROWS: usize = 400;
const ROW_BYTES: usize = 10_000;

fn text() -> ArrayRef {
    let values = (0..ROWS).map(|row| format!("{row:010}").repeat(ROW_BYTES / 10));
    Arc::new(StringArray::from_iter_values(values))
}

fn views() -> ArrayRef {
    cast(&text(), &DataType::Utf8View).unwrap()
}

fn lists_of(values: ArrayRef) -> ArrayRef {
    let field = Field::new_list_field(values.data_type().clone(), true);
    let offsets = OffsetBuffer::from_lengths([values.len() / ROWS; ROWS]);
    Arc::new(ListArray::new(Arc::new(field), offsets, values, None))
}

/// Columns of long rows that are all different.
fn distinct_columns() -> Vec<ArrayRef> {
    let numbers = Int32Array::from_iter_values(0..(ROWS * ROW_BYTES / 4) as i32);
    let records = StructArray::try_from(vec![("notes", lists_of(views()))]).unwrap();
    vec![
        text(),
        views(),
        lists_of(views()),
        lists_of(Arc::new(numbers)),
        Arc::new(records),
    ]
}

/// Columns that are small until their one long value is written out for each row.
fn repeating_columns() -> Vec<ArrayRef> {
    let value: ArrayRef = Arc::new(StringArray::from(vec!["x".repeat(ROW_BYTES)]));
    let zeros = Int32Array::from(vec![0; ROWS]);
    vec![
        take(&cast(&value, &DataType::Utf8View).unwrap(), &zeros, None).unwrap(),
        Arc::new(DictionaryArray::new(zeros, value)),
    ]
}

/// A builder that has been given a key and `column`, in one batch.
fn builder_of(column: &ArrayRef, limit: usize) -> Builder {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(limit, 1.0);
    builder_in(runtime.build_arc().unwrap(), column)
}

fn builder_in(runtime: Arc<RuntimeEnv>, column: &ArrayRef) -> Builder {
    let task = TaskContext::default().with_runtime(runtime);
    let keys: ArrayRef = Arc::new(Int32Array::from_iter_values(0..ROWS as i32));
    let batch = RecordBatch::try_from_iter([("k", keys), ("v", Arc::clone(column))]).unwrap();
    let columns = Columns {
        schema: batch.schema(),
        keys: vec![0],
    };
    let mut builder = Builder::new(Arc::new(columns), Resources::of(&task));
    builder.push(&batch).unwrap();
    builder
}

#[track_caller]
fn assert_fits(block: &ArrayRef, most_bytes: usize) {
    // Arrow adds its messages, and a bit of validity for each value.
    let framing = most_bytes / 16;
    let bytes = ipc::write_array(block).unwrap().len();
    assert!(
        bytes <= most_bytes + framing,
        "{bytes} bytes of {}",
        block.data_type()
    );
}

#[test]
fn long_rows_spill_in_blocks_that_are_a_small_part_of_the_limit() {
    const LIMIT: usize = 8 << 20;
    for column in [distinct_columns(), repeating_columns()].concat() {
        let Rows::Spilled(mut shelf) = builder_of(&column, LIMIT).rows else {
            panic!("{} did not spill", column.data_type());
        };
        let mut rows = 0;
        for index in 0..shelf.len() {
            let block = shelf.read(index, 1..2).unwrap();
            assert_fits(&block.arrays[0], LIMIT / 32);
            rows += block.len;
        }
        assert_eq!(rows, ROWS);
    }
}

#[test]
fn long_rows_are_stored_in_small_blocks_whether_or_not_they_spill() {
    for limit in [8 << 20, 64 << 20] {
        for column in distinct_columns() {
            let builder = builder_of(&column, limit);
            assert_eq!(matches!(builder.rows, Rows::Held(_)), limit == 64 << 20);
            let segment = builder.finish().unwrap();
            let attribute = &segment.attributes[0];
            let mut rows = 0;
            for index in 0..attribute.blocks() {
                let block = attribute.block(index).unwrap();
                assert_fits(block, limit / 32);
                rows += block.len();
            }
            assert_eq!(rows, ROWS);
        }
    }
}

#[cfg(unix)]
#[test]
fn spilled_rows_count_as_disk_space_but_have_no_name_to_leave_behind() {
    let folder = tempfile::tempdir().unwrap();
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_limit(1 << 20, 1.0)
        .with_temp_file_path(folder.path())
        .build_arc()
        .unwrap();
    let builder = builder_in(Arc::clone(&runtime), &text());
    let disk = &runtime.disk_manager;
    assert!(disk.used_disk_space() > 1 << 20);
    let names = std::fs::read_dir(&disk.temp_dir_paths()[0]).unwrap();
    assert_eq!(names.count(), 0);
    assert_eq!(builder.finish().unwrap().summary.rows, ROWS);
    assert_eq!(disk.used_disk_space(), 0);
}
