//! Evaluating an operator into a table.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::try_join_all;

use super::QdagJoinExec;
use super::bind::{Bound, bind};
use super::execution::context_of;
use super::read::read;
use super::sieve::sieve;
use crate::table::{Snapshot, off_runtime};

impl QdagJoinExec {
    /// The rows of an operator that lists all its variables, as a table whose keys are all its
    /// columns. The query's codes become the table's coordinates, so no value is decoded.
    pub(crate) async fn complete(&self, task: &Arc<TaskContext>) -> Result<Snapshot> {
        let (context, definition, schema) =
            (context_of(task), self.definition.clone(), self.schema());
        let _stop = context.stop_on_drop();
        let mut inputs = try_join_all(
            self.inputs
                .iter()
                .enumerate()
                .map(|(index, input)| read(&definition.query, index, input, task, &context)),
        )
        .await?;
        off_runtime(move || {
            sieve(&context, &definition.query, &mut inputs)?;
            let Bound {
                engine,
                block,
                codes,
                ..
            } = &bind(
                context,
                definition.strategy,
                &definition.query,
                &inputs,
                None,
            )?;
            let values = block
                .output
                .iter()
                .map(|&var| Arc::clone(&codes[engine.domains[var]].values));
            Ok(Snapshot::of_tree(
                schema,
                engine.complete(block)?,
                values.collect(),
            ))
        })
        .await
    }
}
