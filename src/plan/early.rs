//! A shortcut ahead of DataFusion's own rules.
//!
//! On small tables, optimizing the joins takes longer than running them. Where the plan as
//! written is already one formula over plain scans, and nothing above it could be pushed
//! into it, it is replaced at once, and the other rules see a plan of a few nodes.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Projection};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::choice::decide;
use super::finish::Fusion;
use super::readiness::{has_null_safe_join, is_analyzed, is_ready};
use crate::formula::Clause;
use crate::options::{Mode, QdagOptions};
use crate::table::encoding::ValueSet;

#[derive(Debug)]
pub struct EarlyRule;

impl OptimizerRule for EarlyRule {
    fn name(&self) -> &str {
        "qdag_join_early"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let is_on = QdagOptions::of(&config.options()).mode != Mode::Off && is_analyzed(config);
        if !is_on || !is_plain(&plan)? || !is_ready(&plan)? {
            return Ok(Transformed::no(plan));
        }
        rewrite(plan, &config.options())
    }
}

/// Whether the joins are of kinds whose meaning no later rule changes.
fn is_plain(plan: &LogicalPlan) -> Result<bool> {
    let is_special = |node: &LogicalPlan| match node {
        LogicalPlan::Join(join) => Ok(join.join_type != JoinType::Inner),
        node => Ok(matches!(node, LogicalPlan::Extension(_) | LogicalPlan::Distinct(_))),
    };
    Ok(!plan.exists(is_special)? && !has_null_safe_join(plan)?)
}

/// Descends through the nodes that hand nothing down but a choice of columns.
fn rewrite(plan: LogicalPlan, config: &ConfigOptions) -> Result<Transformed<LogicalPlan>> {
    let is_root = matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_));
    if is_root && let Some(replacement) = replace(&plan, config)? {
        return Ok(Transformed::yes(replacement));
    }
    match plan {
        LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.is_empty() || has_distinct(&aggregate)? => {
            Ok(Transformed::no(LogicalPlan::Aggregate(aggregate)))
        }
        LogicalPlan::Aggregate(mut aggregate) => {
            let exprs = aggregate.group_expr.iter().chain(&aggregate.aggr_expr);
            let read: Vec<_> = exprs.flat_map(Expr::column_refs).collect();
            let columns = aggregate.input.schema().columns().into_iter().filter(|column| read.contains(&column));
            let narrowed = LogicalPlan::Projection(Projection::try_new(
                columns.map(Expr::Column).collect(),
                Arc::clone(&aggregate.input),
            )?);
            let input = rewrite(narrowed, config)?;
            if input.transformed {
                aggregate.input = Arc::new(input.data);
            }
            Ok(Transformed::new_transformed(LogicalPlan::Aggregate(aggregate), input.transformed))
        }
        LogicalPlan::Projection(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Analyze(_) => plan.map_children(|input| rewrite(input, config)),
        plan => Ok(Transformed::no(plan)),
    }
}

fn has_distinct(aggregate: &Aggregate) -> Result<bool> {
    let is_distinct = |expr: &Expr| Ok(matches!(expr, Expr::AggregateFunction(call) if call.params.distinct));
    aggregate.aggr_expr.iter().try_fold(false, |found, expr| Ok(found || expr.exists(is_distinct)?))
}

fn replace(plan: &LogicalPlan, config: &ConfigOptions) -> Result<Option<LogicalPlan>> {
    match decide(plan, QdagOptions::of(config).mode) {
        Ok((fusion, reason)) if is_whole(&fusion) && fusion.fallback(plan, config).is_none() => {
            fusion.into_plan(reason, Ok).map(Some)
        }
        _ => Ok(None),
    }
}

/// Whether the other rules could add nothing: no input has more to it than a scan, and
/// no constant is left for a scan that is not a quadtree's to filter by.
fn is_whole(fusion: &Fusion) -> bool {
    let is_constant =
        |clause: &Clause<ValueSet>| !matches!(clause, Clause::In(_, ValueSet::NotNull) | Clause::Compare(..));
    let has_constants = fusion.query.block.all_blocks().iter().any(|block| block.conditions.iter().any(is_constant));
    fusion.has_no_residual()
        && fusion.inputs.iter().enumerate().all(|(index, input)| {
            let is_scan = matches!(input.plan, LogicalPlan::TableScan(_))
                && input.columns.iter().all(|column| column.try_as_col().is_some());
            is_scan && (!has_constants || fusion.is_read_in_place(index))
        })
}
