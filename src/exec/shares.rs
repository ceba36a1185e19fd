//! Copies of an operator that each compute a part of its result.

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;

use super::bind::bind;
use super::execution::context_of;
use super::input::InputData;
use super::{Definition, Input, QdagJoinExec};
use crate::aggregate::Stage;
use crate::formula::{Var, VarSet};

impl QdagJoinExec {
    /// `tasks` operators whose results together are this one's, except that a count without
    /// groups must be summed. `None` under a LIMIT, and unless all inputs are quadtrees and there is a variable to divide by.
    pub(crate) fn divide(&self, tasks: usize) -> Result<Option<Vec<Self>>> {
        if self.definition.fetch.is_some() {
            return Ok(None);
        }
        let query = &self.definition.query;
        let tree = |input: &Input| input.tree().cloned().map(InputData::Tree);
        // A group must not be split between tasks.
        let is_grouped = query.aggregates() && !query.is_scalar() && query.stage == Stage::Final;
        let among = if is_grouped {
            VarSet::of(&query.block.output)
        } else {
            query.block.vars()
        };
        let among: Vec<Var> = (among - VarSet::of(query.attributes())).iter().collect();
        let (Some(inputs), Some(var)) = (
            self.inputs.iter().map(tree).collect::<Option<Vec<_>>>(),
            query.block.dividing_var(&among),
        ) else {
            return Ok(None);
        };
        let context = context_of(&TaskContext::default());
        let bound = bind(context, self.definition.strategy, query, &inputs, None)?;
        let partitions = self.properties().partitioning.partition_count();
        let part = |share| {
            Self::new(
                Definition {
                    share: Some((var, share)),
                    ..self.definition.clone()
                },
                self.inputs.clone(),
                self.schema(),
                partitions,
            )
        };
        Ok(Some(
            bound
                .engine
                .shares(&bound.block, var, tasks)?
                .into_iter()
                .map(part)
                .collect(),
        ))
    }
}
