//! Builds the join operator by hand, between other physical operators.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, create_array};
use datafusion::arrow::util::pretty::print_batches;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion_qdag::{Formula, QdagJoinExec};

#[tokio::main]
async fn main() -> Result<()> {
    let edges = RecordBatch::try_from_iter([
        ("src", create_array!(Int32, [1, 2, 1, 3, 2]) as ArrayRef),
        ("dst", create_array!(Int32, [2, 3, 3, 4, 4])),
    ])?;
    let scan: Arc<dyn ExecutionPlan> =
        MemorySourceConfig::try_new_exec(&[vec![edges.clone()]], edges.schema(), None)?;

    let edge = |from, to| Formula::plan(Arc::clone(&scan), &[from, to]);
    let triangles = edge("a", "b")?.and(edge("b", "c")?).and(edge("a", "c")?);
    let join = Arc::new(QdagJoinExec::try_new(&triangles, 1)?);
    let plan = Arc::new(GlobalLimitExec::new(join, 0, Some(10)));

    println!("{}", displayable(plan.as_ref()).indent(false));
    Ok(print_batches(
        &collect(plan, Arc::new(TaskContext::default())).await?,
    )?)
}
