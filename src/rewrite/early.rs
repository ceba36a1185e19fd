//! A shortcut ahead of DataFusion's own rules.
//!
//! On small tables, optimizing the joins takes longer than running them. Where the plan as
//! written is already one formula over plain scans, and nothing above it could be pushed
//! into it, it is replaced at once, and the other rules see a plan of a few nodes.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::catalog::Catalog;
use super::choice::{Decision, decide};
use super::finish::Fusion;
use super::properties::calls_a_function;
use super::readiness::is_ready;
use crate::formula::Clause;
use crate::options::{Mode, QdagOptions};
use crate::repair::is_analyzed;
use crate::table::encoding::ValueSet;

#[derive(Debug)]
pub struct EarlyRule;

impl OptimizerRule for EarlyRule {
    fn name(&self) -> &str {
        "qdag_join_early"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let is_on = QdagOptions::of(&config.options()).mode != Mode::Off && is_analyzed(config);
        if !is_on || !is_plain(&plan)? || !is_ready(&plan)? {
            return Ok(Transformed::no(plan));
        }
        rewrite(plan, &config.options(), &Catalog::new(true))
    }
}

/// Whether the joins are of kinds whose meaning no later rule changes.
fn is_plain(plan: &LogicalPlan) -> Result<bool> {
    let is_special = |node: &LogicalPlan| match node {
        LogicalPlan::Join(join) => Ok(join.join_type != JoinType::Inner),
        node => Ok(matches!(
            node,
            LogicalPlan::Extension(_) | LogicalPlan::Distinct(_)
        )),
    };
    Ok(!plan.exists(is_special)?)
}

/// Descends through the nodes that hand nothing down but a choice of columns.
fn rewrite(
    plan: LogicalPlan,
    config: &ConfigOptions,
    catalog: &Catalog,
) -> Result<Transformed<LogicalPlan>> {
    let is_root = matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_));
    if is_root && let Some(replacement) = replace(&plan, config, catalog)? {
        return Ok(Transformed::yes(replacement));
    }
    match plan {
        // What is under an aggregate that stays is narrowed, or rewritten with it, by later rules.
        LogicalPlan::Aggregate(aggregate) if !has_join_under(&aggregate.input) => {
            LogicalPlan::Aggregate(aggregate).map_children(|input| rewrite(input, config, catalog))
        }
        // It may get a limit, and then wants only the best rows.
        LogicalPlan::Sort(sort) if has_join_under(&sort.input) => {
            Ok(Transformed::no(LogicalPlan::Sort(sort)))
        }
        LogicalPlan::Projection(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Analyze(_) => plan.map_children(|input| rewrite(input, config, catalog)),
        plan => Ok(Transformed::no(plan)),
    }
}

fn replace(
    plan: &LogicalPlan,
    config: &ConfigOptions,
    catalog: &Catalog,
) -> Result<Option<LogicalPlan>> {
    match decide(plan, QdagOptions::of(config).mode, catalog) {
        Decision::Rewrite(replacement)
            if matches!(&replacement.branches[..], [only] if is_whole(only))
                && replacement.measured.is_empty()
                && replacement.fallback(config).is_none() =>
        {
            replacement.to_plan(config, Ok).map(Some)
        }
        _ => Ok(None),
    }
}

/// Whether the other rules could add nothing: no input has more to it than a scan, no function may
/// need simplifying, and no constant is left for a scan that is not a quadtree's to filter by.
fn is_whole(fusion: &Fusion) -> bool {
    let Fusion {
        query,
        columns,
        predicate,
        ..
    } = fusion;
    let mut computed = columns
        .iter()
        .flatten()
        .chain(query.expressions.iter().map(|expression| &expression.expr));
    let has_checks = predicate.is_some()
        || query
            .question
            .as_ref()
            .is_some_and(|question| !question.checks.is_empty());
    let is_constant = |clause: &Clause<ValueSet>| {
        !matches!(
            clause,
            Clause::In(_, ValueSet::NotNull) | Clause::Compare(..)
        )
    };
    let has_constants = fusion
        .query
        .block
        .all_blocks()
        .iter()
        .any(|block| block.conditions.iter().any(is_constant));
    // An expression that can fail may be one that nothing reads, and that the other rules drop.
    !has_checks
        && !fusion.may_fail
        && !computed.any(|expr| calls_a_function(expr) || compares_a_cast(expr))
        && fusion.inputs.iter().enumerate().all(|(index, input)| {
            let is_scan = matches!(input.plan, LogicalPlan::TableScan(_))
                && input
                    .columns
                    .iter()
                    .all(|column| column.try_as_col().is_some());
            is_scan && (!has_constants || fusion.is_read_in_place(index))
        })
}

/// DataFusion moves such a cast to the constant, even where that changes the result.
fn compares_a_cast(expr: &Expr) -> bool {
    let has =
        |expr: &Expr, is_it: fn(&Expr) -> bool| expr.exists(|part| Ok(is_it(part))).unwrap_or(true);
    let compares = |part: &Expr| match part {
        Expr::BinaryExpr(binary) => !binary.op.is_numerical_operators(),
        part => matches!(part, Expr::InList(_) | Expr::Between(_)),
    };
    has(expr, compares)
        && has(expr, |part| {
            matches!(part, Expr::Cast(_) | Expr::TryCast(_))
        })
}

/// Whether the rows of `plan` come from a join through nothing but filters and projections.
pub fn has_join_under(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            has_join_under(plan.inputs()[0])
        }
        plan => matches!(plan, LogicalPlan::Join(_) | LogicalPlan::Union(_)),
    }
}
