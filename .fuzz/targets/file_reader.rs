//! Opens any bytes as a `.qdag` file, with the length made right, and scans and joins what opens.
//! Under `cargo fuzz`, every checksum passes.

#![no_main]

mod harness;

use std::sync::Arc;

use datafusion::datasource::TableProvider;
use datafusion::prelude::{ident, lit};
use datafusion_qdag::QuadtreeTable;
use futures::{StreamExt, TryStreamExt};
use harness::HARNESS;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut bytes = input.to_vec();
    if input.len() >= 24 {
        bytes[16..24].copy_from_slice(&(input.len() as u64).to_le_bytes());
    }
    let Ok(table) = QuadtreeTable::open(HARNESS.file_with(&bytes)) else {
        return;
    };
    HARNESS.runtime.block_on(async {
        // A filter comes first, as it checks only a part of a tree.
        let first = table
            .schema()
            .fields()
            .first()
            .map(|field| ident(field.name()).eq(lit(3i64)));
        for filters in [Vec::from_iter(first), Vec::new()] {
            let Ok(scan) = table
                .scan(&HARNESS.context.state(), None, &filters, None)
                .await
            else {
                continue;
            };
            let Ok(batches) = scan.execute(0, HARNESS.context.task_ctx()) else {
                continue;
            };
            // A few bytes can stand for billions of rows. A text key that is not UTF-8 is an error here.
            let rows = batches
                .take(4)
                .try_fold(0, |rows, batch| async move { Ok(rows + batch.num_rows()) });
            assert!(rows.await.unwrap_or(0) <= table.row_count());
        }
        if table.statistics().is_some() && table.row_count() < 1 << 12 {
            join(table).await;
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
