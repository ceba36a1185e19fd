//! Opens any bytes as a `.qdag` file, with the length and checksum made right, and scans and joins what opens.

#![no_main]

mod harness;

use std::sync::Arc;

use datafusion::datasource::TableProvider;
use datafusion::prelude::ident;
use datafusion_qdag::QuadtreeTable;
use futures::{StreamExt, TryStreamExt};
use harness::HARNESS;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut bytes = input.to_vec();
    if let Some(body) = input.get(24..) {
        bytes[12..16].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        bytes[16..24].copy_from_slice(&(input.len() as u64).to_le_bytes());
    }
    let Ok(table) = QuadtreeTable::open(HARNESS.file_with(&bytes)) else {
        return;
    };
    assert!(table.statistics().is_some());
    HARNESS.runtime.block_on(async {
        let scan = table
            .scan(&HARNESS.context.state(), None, &[], None)
            .await
            .unwrap();
        // A few bytes can stand for billions of rows. A text key that is not UTF-8 is an error here.
        let batches = scan.execute(0, HARNESS.context.task_ctx()).unwrap().take(4);
        if let Ok(rows) = batches
            .try_fold(0, |rows, batch| async move { Ok(rows + batch.num_rows()) })
            .await
        {
            assert!(rows <= table.row_count() && (rows > 0) == (table.row_count() > 0));
            if table.row_count() < 1 << 12 {
                join(table).await;
            }
        }
    });
});

/// A self-join on the first column must count what stock DataFusion counts.
async fn join(table: QuadtreeTable) {
    let Some(column) = table
        .schema()
        .fields()
        .first()
        .map(|field| ident(field.name()))
    else {
        return;
    };
    let context = &HARNESS.context;
    let Ok(keys) = context
        .read_table(Arc::new(table))
        .and_then(|frame| frame.select([column.alias("k")]))
    else {
        return;
    };
    context.deregister_table("t").unwrap();
    context.register_table("t", keys.into_view()).unwrap();
    let mut answers = Vec::new();
    for mode in ["off", "always", "paper"] {
        context
            .state_ref()
            .write()
            .config_mut()
            .options_mut()
            .set("qdag.mode", mode)
            .unwrap();
        let Ok(pairs) = context
            .sql("SELECT count(*) FROM t a JOIN t b ON a.k = b.k")
            .await
        else {
            return;
        };
        answers.extend(pairs.collect().await);
    }
    assert!(
        answers.windows(2).all(|pair| pair[0] == pair[1]),
        "{answers:?}"
    );
}
