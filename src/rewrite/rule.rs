//! The optimizer rule.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, RecursiveQuery};
use datafusion::optimizer::{Optimizer, OptimizerConfig, OptimizerRule};

use super::choice::decide;
use super::early::EarlyRule;
use super::node::{Remark, is_own};
use super::pruning::add_pruning;
use super::readiness::is_ready;
use crate::options::{Mode, QdagOptions};
use crate::repair::{has_node, is_analyzed, with_schemas_updated};

/// Replaces join, anti-join and set subplans with one worst-case optimal operator.
///
/// [`with_qdag`](crate::QdagExt::with_qdag) installs it. To do that by hand, add it after
/// DataFusion's own rules, and give your physical planner a [`QdagPlanner`](crate::QdagPlanner).
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::execution::SessionStateBuilder;
/// use datafusion_qdag::QdagRule;
///
/// let builder = SessionStateBuilder::new().with_default_features().with_optimizer_rule(Arc::new(QdagRule::new()));
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct QdagRule {
    /// The session's other rules, if they are not DataFusion's default ones.
    others: Option<Optimizer>,
}

impl QdagRule {
    /// The rule. It follows the session's `qdag.*` settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// `plan` as the other rules leave it after their last pass.
    fn settled(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<LogicalPlan> {
        let others = self.others.clone().unwrap_or_else(|| {
            let mut optimizer = Optimizer::new();
            crate::repair::install(&mut optimizer.rules);
            optimizer
        });
        others.optimize(plan, config, |_, _| {})
    }

    fn replace(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let settings = config.options();
        let options = QdagOptions::of(&settings);
        // No later pass reaches an input, and one with a join may gain from another.
        let refine = |input: LogicalPlan| {
            let input = if input.exists(|node| Ok(matches!(node, LogicalPlan::Join(_))))? {
                self.settled(input, config)?
            } else {
                input
            };
            Ok(add_pruning(self.replace(input, config)?.data)?.data)
        };
        plan.transform_down_with_subqueries(|plan| {
            if is_own(&plan) {
                return Ok(Transformed::new(plan, false, TreeNodeRecursion::Jump));
            }
            if let LogicalPlan::RecursiveQuery(
                query @ RecursiveQuery {
                    is_distinct: true, ..
                },
            ) = &plan
            {
                // The query drops repeats anyway, so a step need not make them.
                let columns = query
                    .recursive_term
                    .schema()
                    .columns()
                    .into_iter()
                    .map(Expr::Column)
                    .collect();
                let distinct =
                    Aggregate::try_new(Arc::clone(&query.recursive_term), columns, Vec::new())
                        .map(LogicalPlan::Aggregate);
                let is_new = |step: &&LogicalPlan| {
                    !is_own(&query.recursive_term)
                        && step.schema().fields().len()
                            == query.recursive_term.schema().fields().len()
                };
                if let Some(Ok((step, reason))) = distinct
                    .as_ref()
                    .ok()
                    .filter(is_new)
                    .map(|step| decide(step, options.mode))
                {
                    let recursive_term = Arc::new(step.to_plan(reason, &settings, refine)?);
                    return Ok(Transformed::yes(LogicalPlan::RecursiveQuery(
                        RecursiveQuery {
                            recursive_term,
                            ..query.clone()
                        },
                    )));
                }
            }
            let replacement = match decide(&plan, options.mode) {
                Ok((replacement, reason)) => replacement.to_plan(reason, &settings, refine)?,
                Err(reason) if options.explain && matches!(plan, LogicalPlan::Join(_)) => {
                    Remark::Kept(reason)
                        .on(plan.map_children(|input| self.replace(input, config))?.data)
                }
                Err(_) => return Ok(Transformed::no(plan)),
            };
            Ok(Transformed::new(replacement, true, TreeNodeRecursion::Jump))
        })
    }
}

/// Adds the rules to an optimizer's, unless they are there.
pub fn install_rules(rules: &mut Vec<Arc<dyn OptimizerRule + Send + Sync>>) {
    if rules
        .iter()
        .all(|rule| rule.name() != QdagRule::new().name())
    {
        let others = Some(Optimizer::with_rules(rules.clone()));
        rules.insert(0, Arc::new(EarlyRule));
        rules.push(Arc::new(QdagRule { others }));
    }
}

impl OptimizerRule for QdagRule {
    fn name(&self) -> &str {
        "qdag_join"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if QdagOptions::of(&config.options()).mode == Mode::Off || !is_analyzed(config) {
            return Ok(Transformed::no(plan));
        }
        let fused = if is_ready(&plan)? {
            self.replace(plan, config)?
        } else {
            Transformed::no(plan)
        };
        if !fused.data.exists(|node| Ok(is_own(node)))? {
            return Ok(fused);
        }
        // A recursive query insists on the schema that it has derived from its terms.
        let is_recursive = |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::RecursiveQuery(_)));
        let fused = match fused.transformed && has_node(&fused.data, is_recursive)? {
            true => fused.map_data(with_schemas_updated)?,
            false => fused,
        };
        let pruned = add_pruning(fused.data)?;
        Ok(Transformed::new_transformed(
            pruned.data,
            pruned.transformed || fused.transformed,
        ))
    }
}
