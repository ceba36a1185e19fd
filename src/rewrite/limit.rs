//! Keeping physical planning short for a query that reads only an operator's first rows.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{FetchType, Limit, LogicalPlan, SkipType};

use super::node::{QdagJoin, extension, node_of};

/// Tells an operator of the LIMIT above it. If it then needs one partition only, DataFusion adds
/// no nodes to limit and merge several, each of which all its physical rules would have to visit.
pub fn note_limit(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if let LogicalPlan::Limit(limit) = &plan
        && let Some(join) = node_of::<QdagJoin>(&limit.input)
        && let Ok(SkipType::Literal(skip)) = limit.get_skip_type()
        && let Ok(FetchType::Literal(Some(fetch))) = limit.get_fetch_type()
    {
        let input = Arc::new(extension(QdagJoin {
            wanted: Some(skip.saturating_add(fetch)),
            ..join.clone()
        }));
        return Ok(Transformed::yes(LogicalPlan::Limit(Limit {
            input,
            ..limit.clone()
        })));
    }
    Ok(Transformed::no(plan))
}

/// The session to plan with, if all that `plan` does is to aggregate one batch from an operator.
/// DataFusion takes a LIMIT for an estimate, and would spread that batch over partitions unless
/// it is told to trust estimates.
pub fn session_for_one_batch(plan: &LogicalPlan, session: &dyn Session) -> Option<SessionState> {
    let is_one_batch = |join: &QdagJoin| {
        let is_scan = |input: &LogicalPlan| matches!(input, LogicalPlan::TableScan(_));
        let batch_size = session.config().batch_size();
        join.wanted.is_some_and(|rows| rows <= batch_size) && join.inputs.iter().all(is_scan)
    };
    let mut aggregates = false;
    let visit = plan.apply_with_subqueries(|node| {
        aggregates |= matches!(node, LogicalPlan::Aggregate(_));
        Ok(match node {
            LogicalPlan::Aggregate(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::Projection(_)
            | LogicalPlan::SubqueryAlias(_) => TreeNodeRecursion::Continue,
            node if node_of(node).is_some_and(is_one_batch) => TreeNodeRecursion::Jump,
            _ => TreeNodeRecursion::Stop,
        })
    });
    if !aggregates || visit.ok()? == TreeNodeRecursion::Stop {
        return None;
    }
    let mut session = session.as_any().downcast_ref::<SessionState>()?.clone();
    let options = &mut session.config_mut().options_mut().execution;
    options.use_row_number_estimates_to_optimize_partitioning = true;
    Some(session)
}
