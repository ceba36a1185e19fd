//! The optimizer rule.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::listing::ListingTable;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, RecursiveQuery, TableScan};
use datafusion::optimizer::{Optimizer, OptimizerConfig, OptimizerRule};

use super::catalog::Catalog;
use super::choice::{Decision, decide, decide_for};
use super::early::{EarlyRule, has_join_under};
use super::leaves::{provider_of, scans};
use super::node::{Note, Remark, is_own, node_of};
use super::pruning::add_pruning;
use super::readiness::is_ready;
use super::recursion::replace_recursions;
use super::replacement::Replacement;
use super::reshape::reshape;
use super::wish::Wish;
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

    /// Applies it, given what `catalog` knows of the tables.
    fn apply(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
        catalog: &Catalog,
    ) -> Result<Transformed<LogicalPlan>> {
        if QdagOptions::of(&config.options()).mode == Mode::Off || !is_analyzed(config) {
            return Ok(Transformed::no(plan));
        }
        let pass = Pass {
            rule: self,
            config,
            catalog,
        };

        let fused = match is_ready(&plan)? {
            true => match pass.recursions(&plan)? {
                Some(plan) => plan
                    .transform_data(|plan| reshape(plan, config, catalog))?
                    .transform_data(|plan| pass.replace(plan, None))?,
                None => Transformed::no(plan),
            },
            false => Transformed::no(plan),
        };
        if !fused.data.exists(|node| Ok(is_own(node)))? {
            return Ok(fused);
        }
        // A recursive query insists on the schema that it has derived from its terms.

        let fused = match fused.transformed && has_node(&fused.data, is_recursive)? {
            true => fused.map_data(with_schemas_updated)?,
            false => fused,
        };
        fused.transform_data(add_pruning)
    }
}

/// Rewrites the joins that have waited for the statistics of files.
pub async fn rewrite_with_files(
    mut plan: LogicalPlan,
    session: &SessionState,
) -> Result<LogicalPlan> {
    let is_join = |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::Join(_)));
    let is_file =
        |scan: &TableScan| provider_of(scan).is_some_and(|table| table.is::<ListingTable>());
    if QdagOptions::of(session.config_options()).mode != Mode::Auto
        || !has_node(&plan, is_join)?
        || !scans(&plan).iter().any(is_file)
    {
        return Ok(plan);
    }
    let mut others = session.optimizers().to_vec();
    if others
        .extract_if(.., |rule| rule.name() == QdagRule::new().name())
        .count()
        == 0
    {
        return Ok(plan);
    }
    others.retain(|rule| rule.name() != EarlyRule.name());
    let rule = QdagRule {
        others: Some(Optimizer::with_rules(others)),
    };
    let mut catalog = Catalog::new(true);
    loop {
        let misses = catalog.misses();
        plan = rule.apply(plan, session, &catalog)?.data;
        if catalog.misses() == misses {
            return Ok(plan);
        }
        catalog.fetch(session).await;
    }
}

/// One application of the rule.
struct Pass<'a> {
    rule: &'a QdagRule,
    config: &'a dyn OptimizerConfig,
    catalog: &'a Catalog,
}

impl Pass<'_> {
    /// `obstacle` is why the aggregate above `plan` was left to DataFusion.
    fn replace(
        &self,
        plan: LogicalPlan,
        obstacle: Option<&str>,
    ) -> Result<Transformed<LogicalPlan>> {
        let options = QdagOptions::of(&self.config.options());
        plan.transform_down_with_subqueries(|plan| {
            if is_own(&plan)
                && !matches!(
                    node_of(&plan),
                    Some(Note {
                        remark: Remark::Barrier,
                        ..
                    })
                )
            {
                return Ok(Transformed::new(plan, false, TreeNodeRecursion::Jump));
            } else if let Some(query) = self.with_distinct_step(&plan, options.mode)? {
                return Ok(Transformed::yes(query));
            }
            let misses = self.catalog.misses();
            match self.with_best_rows(&plan, options.mode)? {
                _ if self.catalog.misses() > misses => {
                    return Ok(Transformed::new(plan, false, TreeNodeRecursion::Jump));
                }
                Some(ranked) => return Ok(Transformed::yes(ranked)),
                None => {}
            }
            let is_explained = options.explain
                && match &plan {
                    LogicalPlan::Aggregate(aggregate) => has_join_under(&aggregate.input),
                    plan => matches!(plan, LogicalPlan::Join(_)),
                };
            let new = match decide(&plan, options.mode, self.catalog) {
                Decision::Rewrite(replacement) => Some(self.plan_of(&replacement)?),
                Decision::Keep(reason) if is_explained => {
                    let is_join = matches!(plan, LogicalPlan::Join(_));
                    let reason = obstacle.filter(|_| is_join).map_or(reason, str::to_owned);
                    let below = plan
                        .clone()
                        .map_children(|input| self.replace(input, (!is_join).then_some(&reason)))?;
                    Some(Remark::Kept(reason).on(below.data))
                }
                Decision::Keep(_) => return Ok(Transformed::no(plan)),
                Decision::Wait => None,
            };
            // No later pass would reach what waits within it.
            Ok(match new.filter(|_| self.catalog.misses() == misses) {
                Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
                None => Transformed::new(plan, false, TreeNodeRecursion::Jump),
            })
        })
    }

    /// `plan` with its recursive queries replaced, unless an input of one waits for the statistics of files.
    fn recursions(&self, plan: &LogicalPlan) -> Result<Option<Transformed<LogicalPlan>>> {
        let (options, misses) = (
            QdagOptions::of(&self.config.options()),
            self.catalog.misses(),
        );
        if options.mode == Mode::Paper || !has_node(plan, is_recursive)? {
            return Ok(Some(Transformed::no(plan.clone())));
        }
        let refine = |input: LogicalPlan| {
            let is_bare = matches!(input, LogicalPlan::TableScan(_))
                || input
                    .inputs()
                    .iter()
                    .all(|under| matches!(under, LogicalPlan::EmptyRelation(_)));
            let input = if is_bare {
                input
            } else {
                self.rule.settled(input, self.config)?
            };
            let input = self.recursions(&input)?.map_or(input, |new| new.data);
            Ok(add_pruning(self.replace(input, None)?.data)?.data)
        };
        let new = replace_recursions(plan.clone(), &refine, options.explain)?;
        Ok(Some(new).filter(|_| self.catalog.misses() == misses))
    }

    fn plan_of(&self, replacement: &Replacement) -> Result<LogicalPlan> {
        // No later pass reaches an input, and one with a join may gain from another.
        let refine = |input: LogicalPlan| {
            let input = match input.exists(|node| Ok(matches!(node, LogicalPlan::Join(_))))? {
                true => self.rule.settled(input, self.config)?,
                false => input,
            };
            Ok(add_pruning(self.replace(input, None)?.data)?.data)
        };
        replacement.to_plan(&self.config.options(), refine)
    }

    /// A top-k or a ranking of a join's rows, over an operator that lists only those that can be among them.
    fn with_best_rows(&self, plan: &LogicalPlan, mode: Mode) -> Result<Option<LogicalPlan>> {
        let Some((wish, rows)) = Wish::of(plan).filter(|(_, rows)| has_join_under(rows)) else {
            return Ok(None);
        };
        let Decision::Rewrite(replacement) = decide_for(rows, Some(&wish), mode, self.catalog)
        else {
            return Ok(None);
        };
        with_replaced(plan, rows, &self.plan_of(&replacement)?).map(Some)
    }

    /// A recursive query that drops repeats anyway, with a step that does not make them.
    fn with_distinct_step(&self, plan: &LogicalPlan, mode: Mode) -> Result<Option<LogicalPlan>> {
        let LogicalPlan::RecursiveQuery(
            query @ RecursiveQuery {
                is_distinct: true,
                recursive_term: step,
                ..
            },
        ) = plan
        else {
            return Ok(None);
        };
        let columns = step
            .schema()
            .columns()
            .into_iter()
            .map(Expr::Column)
            .collect();
        let distinct = Aggregate::try_new(Arc::clone(step), columns, Vec::new())
            .map(LogicalPlan::Aggregate)
            .ok();
        let is_new = |distinct: &LogicalPlan| {
            !is_own(step) && distinct.schema().fields().len() == step.schema().fields().len()
        };
        let Some(distinct) = distinct.filter(is_new) else {
            return Ok(None);
        };
        let Decision::Rewrite(replacement) = decide(&distinct, mode, self.catalog) else {
            return Ok(None);
        };
        let recursive_term = Arc::new(self.plan_of(&replacement)?);
        Ok(Some(LogicalPlan::RecursiveQuery(RecursiveQuery {
            recursive_term,
            ..query.clone()
        })))
    }
}

fn is_recursive(node: &LogicalPlan) -> Result<bool> {
    Ok(matches!(node, LogicalPlan::RecursiveQuery(_)))
}

/// `plan` with `new` in the place of `old`, which a chain of nodes with one input leads to.
fn with_replaced(plan: &LogicalPlan, old: &LogicalPlan, new: &LogicalPlan) -> Result<LogicalPlan> {
    if std::ptr::eq(plan, old) {
        return Ok(new.clone());
    }
    let input = |_| with_replaced(plan.inputs()[0], old, new).map(Transformed::yes);
    Ok(plan.clone().map_children(input)?.data)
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
        // Only the planner that `with_qdag` installs comes back with the statistics of files.
        self.apply(plan, config, &Catalog::new(self.others.is_some()))
    }
}
