//! Opens any bytes as a `.qdag` file, with the length and checksum made right, and reads what opens.

#![no_main]

mod harness;

use datafusion::datasource::TableProvider;
use datafusion_qdag::QuadtreeTable;
use futures::{StreamExt, TryStreamExt};
use harness::HARNESS;

// The reader catches panics of Arrow's decoder. Any panic that gets out still ends the run.
libfuzzer_sys::fuzz_target!(init: std::panic::set_hook(Box::new(|panic| eprintln!("{panic}"))), |input: &[u8]| {
    let mut bytes = input.to_vec();
    if let Some(body) = input.get(24..) {
        bytes[12..16].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        bytes[16..24].copy_from_slice(&(input.len() as u64).to_le_bytes());
    }
    let Ok(table) = QuadtreeTable::open(HARNESS.file_with(&bytes)) else { return };
    assert!(table.statistics().is_some());
    HARNESS.runtime.block_on(async {
        let scan = table.scan(&HARNESS.context.state(), None, &[], None).await.unwrap();
        // A few bytes can stand for billions of rows. A text key that is not UTF-8 is an error here.
        let batches = scan.execute(0, HARNESS.context.task_ctx()).unwrap().take(4);
        if let Ok(rows) = batches.try_fold(0, |rows, batch| async move { Ok(rows + batch.num_rows()) }).await {
            assert!(rows <= table.row_count() && (rows > 0) == (table.row_count() > 0));
        }
    });
});
