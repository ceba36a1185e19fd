//! Registers quadtree tables made from record batches and from a DataFrame.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, create_array};
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion_qdag::{QdagExt, QuadtreeTable};

#[tokio::main]
async fn main() -> Result<()> {
    let context = SessionContext::from(
        SessionStateBuilder::new()
            .with_default_features()
            .with_qdag()
            .build(),
    );

    let people = RecordBatch::try_from_iter([
        ("id", create_array!(Int64, [1, 2, 3]) as ArrayRef),
        ("name", create_array!(Utf8, ["Ada", "Bo", "Cy"])),
    ])?;
    let people = QuadtreeTable::from_batches_with_keys(people.schema(), vec![people], &["id"])?;
    context.register_table("people", Arc::new(people))?;

    let follows = context
        .sql("SELECT value / 100 AS src, value % 100 AS dst FROM range(10000) WHERE value % 7 < 3")
        .await?;
    context.register_table(
        "follows",
        Arc::new(QuadtreeTable::from_dataframe(follows).await?),
    )?;

    context
        .sql("SELECT * FROM qdag_tables()")
        .await?
        .show()
        .await?;
    let not_followed_back = "SELECT name, count(*) FROM people JOIN follows f ON f.src = id
        WHERE NOT EXISTS (SELECT 1 FROM follows b WHERE b.src = f.dst AND b.dst = f.src)
        GROUP BY name ORDER BY name";
    context.sql(not_followed_back).await?.show().await
}
