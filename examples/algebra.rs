//! Completes a formula with a union, a projection and a negation into a table, and queries that.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, create_array};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_qdag::{Formula, QuadtreeTable};

#[tokio::main]
async fn main() -> Result<()> {
    let edges = RecordBatch::try_from_iter([
        (
            "src",
            create_array!(Utf8, ["ann", "bob", "cy", "bob"]) as ArrayRef,
        ),
        ("dst", create_array!(Utf8, ["bob", "cy", "di", "di"])),
    ])?;
    let edges = QuadtreeTable::from_batches(edges.schema(), vec![edges])?;
    let knows = |a, b| -> Result<Formula> {
        Ok(Formula::table(&edges, &[a, b])?.or(Formula::table(&edges, &[b, a])?))
    };

    let share_a_friend = knows("a", "friend")?
        .and(knows("friend", "b")?)
        .project(&["a", "b"]);
    let to_introduce = share_a_friend
        .and(!knows("a", "b")?)
        .and(Formula::less("a", "b"));

    let context = SessionContext::new();
    context.register_table(
        "to_introduce",
        Arc::new(to_introduce.complete(context.task_ctx()).await?),
    )?;
    context
        .sql("SELECT * FROM to_introduce ORDER BY a, b")
        .await?
        .show()
        .await
}
