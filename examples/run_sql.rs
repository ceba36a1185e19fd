//! Turns the rule on for ordinary tables, and counts triangles in SQL.

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QdagExt;

#[tokio::main]
async fn main() -> Result<()> {
    let context = SessionContext::from(
        SessionStateBuilder::new()
            .with_default_features()
            .with_qdag()
            .build(),
    );
    context
        .sql("CREATE TABLE e (src INT, dst INT) AS VALUES (1, 2), (2, 3), (1, 3), (3, 4), (2, 4)")
        .await?;

    let triangles = "SELECT count(*) FROM e a JOIN e b ON a.dst = b.src JOIN e c ON c.src = a.src AND c.dst = b.dst";
    context.sql(triangles).await?.show().await?;
    context
        .sql(&format!("EXPLAIN {triangles}"))
        .await?
        .show()
        .await
}
