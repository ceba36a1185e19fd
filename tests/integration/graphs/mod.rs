//! Property graphs and their patterns, `ASOF JOIN` and `STORED AS QUADTREE AS`.

mod model;
mod random;
mod statements;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QdagContextExt;

use crate::support::*;

/// The sorted rows of the last of some statements.
async fn try_script(context: &SessionContext, script: &str) -> Result<Vec<String>> {
    let mut rows = Vec::new();
    for statement in script.split(";\n") {
        rows = sorted_lines(&context.qdag_sql(statement).await?.collect().await?);
    }
    Ok(rows)
}

async fn script(context: &SessionContext, script: &str) -> Vec<String> {
    try_script(context, script)
        .await
        .unwrap_or_else(|error| panic!("{script}: {error}"))
}
