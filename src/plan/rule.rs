//! The optimizer rule.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{Optimizer, OptimizerConfig, OptimizerRule};

use super::choice::{Choice, core_inputs};
use super::early::EarlyRule;
use super::finish::Region;
use super::node::{Note, QdagJoin, is_own};
use super::readiness::{has_null_safe_join, is_ready};
use super::recognise::recognise;
use crate::options::{Mode, QdagOptions};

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
pub struct QdagRule {}

impl QdagRule {
    /// The rule. It follows the session's `qdag.*` settings.
    pub fn new() -> Self {
        Self::default()
    }
}

/// Adds the rules to an optimizer's, unless they are there.
pub fn install_rules(rules: &mut Vec<Arc<dyn OptimizerRule + Send + Sync>>) {
    if rules.iter().all(|rule| rule.name() != QdagRule::new().name()) {
        rules.insert(0, Arc::new(EarlyRule));
        rules.push(Arc::new(QdagRule::new()));
    }
}

impl OptimizerRule for QdagRule {
    fn name(&self) -> &str {
        "qdag_join"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if QdagOptions::of(&config.options()).mode == Mode::Off || !is_ready(&plan)? {
            return Ok(Transformed::no(plan));
        }
        if !has_null_safe_join(&plan)? {
            return rewrite(plan, &config.options());
        }
        // DataFusion gives a chain of joins one rule for NULL, and may only find the chain in a
        // later pass. The answer must be that of its final plan.
        let rewritten = rewrite(Optimizer::new().optimize(plan.clone(), config, |_, _| {})?, &config.options())?;
        Ok(if rewritten.transformed { rewritten } else { Transformed::no(plan) })
    }
}

fn rewrite(plan: LogicalPlan, config: &ConfigOptions) -> Result<Transformed<LogicalPlan>> {
    let options = QdagOptions::of(config);
    plan.transform_down_with_subqueries(|plan| {
        if is_own(&plan) {
            return Ok(Transformed::new(plan, false, TreeNodeRecursion::Jump));
        }
        let refine = |input| rewrite(input, config).map(|rewritten| rewritten.data);
        let replacement = match decide(&plan, options.mode) {
            Ok((region, reason)) => match region.fallback(&plan, config) {
                Some(note) => note.on(region.into_plan(reason, refine)?),
                None => region.into_plan(reason, refine)?,
            },
            Err(reason) if options.explain && matches!(plan, LogicalPlan::Join(_)) => {
                Note::Kept(reason).on(plan.map_children(|input| rewrite(input, config))?.data)
            }
            Err(_) => return Ok(Transformed::no(plan)),
        };
        Ok(Transformed::new(replacement, true, TreeNodeRecursion::Jump))
    })
}

/// The formula to put in place of `plan` and why, or why there is none.
pub(super) fn decide(plan: &LogicalPlan, mode: Mode) -> Result<(Region<'_>, &'static str), &'static str> {
    let region = recognise(plan)?;
    if mode != Mode::Auto {
        return Ok((region, "qdag.mode demands it"));
    }
    match region.choose() {
        Choice::Keep(reason) => Err(reason),
        Choice::RewriteCore(_) if has_smaller_region(plan, core_inputs(&region.query).len()) => {
            Err("only its cyclic part gains")
        }
        Choice::Rewrite(reason) | Choice::RewriteCore(reason) => Ok((region, reason)),
    }
}

/// Whether an input of the topmost join has a cyclic core of `core` tables by itself.
fn has_smaller_region(mut plan: &LogicalPlan, core: usize) -> bool {
    while let [only] = plan.inputs()[..] {
        plan = only;
    }
    plan.inputs().into_iter().any(|input| {
        // An earlier pass may have replaced it already.
        let is_that_core =
            |node: &LogicalPlan| Ok(QdagJoin::of(node).is_some_and(|join| core_inputs(&join.query).len() == core));
        input.exists(is_that_core).unwrap_or(false)
            || recognise(input).is_ok_and(|region| core_inputs(&region.query).len() == core)
    })
}
