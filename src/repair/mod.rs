//! Repairs of the plans that DataFusion 55 answers wrongly. They apply in every mode.
//!
//! Each optimizer rule keeps its name and place, behind a guard that sees a node first. None runs
//! during `PREPARE`, so a prepared statement gets the plan that its text would.

mod aggregates;
mod casts;
mod changes;
mod claims;
mod dictionary_keys;
mod distinct;
mod filters;
mod gates;
mod idle;
mod join_keys;
mod merge_joins;
mod namesakes;
mod operands;
mod piecewise;
mod schemas;
mod simplify;
mod subquery;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{AnalyzerRule, ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;

use crate::planning::check_awaited;
use changes::ChangeRule;
use claims::ClaimsRule;
use gates::GatedPushdown;
use idle::HasWork;
use operands::Operands;

pub use casts::rounds;
pub use operands::parse_uuid;
pub use piecewise::without_piecewise_joins;
pub use schemas::with_schemas_updated;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;
type PhysicalRule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;
type Rewritten = Result<Transformed<LogicalPlan>>;

/// Takes the place of one call of DataFusion's rule.
type Guard = fn(LogicalPlan, Stock) -> Rewritten;

const GUARDS: [(&str, Guard); 9] = [
    ("rewrite_set_comparison", schemas::guard),
    ("simplify_expressions", simplify::guard),
    ("decorrelate_predicate_subquery", subquery::guard_predicates),
    ("scalar_subquery_to_join", subquery::guard_scalars),
    ("decorrelate_lateral_join", subquery::guard_lateral_join),
    ("extract_equijoin_predicate", join_keys::guard_extraction),
    ("eliminate_duplicated_expr", aggregates::guard),
    ("eliminate_cross_join", join_keys::guard_reordering),
    ("push_down_filter", filters::guard),
];

/// Adds the repairs to an optimizer's rules, unless they are there.
pub fn install(rules: &mut Vec<Rule>) {
    if rules.iter().any(|rule| rule.name() == ChangeRule.name()) {
        return;
    }
    rules.push(Arc::new(ChangeRule));
    for rule in rules {
        let own = GUARDS.iter().find(|(name, _)| *name == rule.name());
        let plain: Guard = |plan, stock| stock.rewrite(plan);
        let idle = idle::RULES.iter().find(|(name, _)| *name == rule.name());
        *rule = Arc::new(Guarded {
            stock: Arc::clone(rule),
            guard: own.map_or(plain, |&(_, guard)| guard),
            has_work: idle.map_or(|_| Ok(true), |&(_, has_work)| has_work),
        });
    }
}

/// Adds the repair of operands to a session, unless it is there.
pub fn install_early(builder: &mut SessionStateBuilder) {
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    if rules
        .iter()
        .all(|rule| rule.name() != AnalyzerRule::name(&Operands))
    {
        rules.insert(0, Arc::new(Operands));
        builder
            .expr_planners()
            .get_or_insert_default()
            .push(Arc::new(Operands));
    }
}

/// Adds the repairs to a physical optimizer's rules, unless they are there.
pub fn install_physical(rules: &mut Vec<PhysicalRule>) {
    if rules.iter().any(|rule| rule.name() == ClaimsRule.name()) {
        return;
    }
    for rule in rules.iter_mut() {
        let stock = Arc::clone(rule);
        *rule = Arc::new(match stock.name() {
            "FilterPushdown" | "FilterPushdown(Post)" => GatedPushdown {
                stock,
                has_work: idle::takes_filters,
                open_columns: namesakes::safe_columns,
            },
            "ProjectionPushdown" => GatedPushdown {
                stock,
                has_work: |_| Ok(true),
                open_columns: merge_joins::open_columns,
            },
            _ => continue,
        });
    }
    let places_sorts = |rule: &PhysicalRule| rule.name() == EnsureRequirements::new().name();
    let before_sorts = rules.iter().position(places_sorts).unwrap_or(0);
    rules.insert(before_sorts, Arc::new(ClaimsRule));
    rules.insert(0, Arc::new(dictionary_keys::DictionaryKeysRule));
    rules.push(Arc::new(distinct::DistinctRule));
}

/// Whether types have been coerced. PREPARE optimizes without the analyzer, in a bare context that
/// has no start time; EXECUTE then does both. A session that was never started lacks only the time.
pub fn is_analyzed(config: &dyn OptimizerConfig) -> bool {
    config.query_execution_start_time().is_some() || config.function_registry().is_some()
}

/// Whether any node `is_it`, also within subqueries.
pub fn has_node(plan: &LogicalPlan, is_it: impl Fn(&LogicalPlan) -> Result<bool>) -> Result<bool> {
    let found = plan.apply_with_subqueries(|node| match is_it(node)? {
        true => Ok(TreeNodeRecursion::Stop),
        false => Ok(TreeNodeRecursion::Continue),
    })?;
    Ok(found == TreeNodeRecursion::Stop)
}

/// Whether any of a node's whole expressions `is_it`.
fn has_expr(node: &LogicalPlan, is_it: impl Fn(&Expr) -> Result<bool>) -> Result<bool> {
    let found = node.apply_expressions(|expr| match is_it(expr)? {
        true => Ok(TreeNodeRecursion::Stop),
        false => Ok(TreeNodeRecursion::Continue),
    })?;
    Ok(found == TreeNodeRecursion::Stop)
}

/// DataFusion's rule, ready to be called.
#[derive(Clone, Copy)]
struct Stock<'a> {
    rule: &'a dyn OptimizerRule,
    has_work: HasWork,
    config: &'a dyn OptimizerConfig,
}

impl Stock<'_> {
    fn rewrite(self, plan: LogicalPlan) -> Rewritten {
        match (self.has_work)(&plan)? {
            true => self.rule.rewrite(plan, self.config),
            false => Ok(Transformed::no(plan)),
        }
    }

    /// A column name that the plan does not have yet.
    fn fresh_name(self) -> String {
        self.config.alias_generator().next("__correlated_column")
    }
}

#[derive(Debug)]
struct Guarded {
    stock: Rule,
    guard: Guard,
    has_work: HasWork,
}

impl OptimizerRule for Guarded {
    fn name(&self) -> &str {
        self.stock.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.stock.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
        check_awaited()?;
        // EXECUTE optimizes again, and only then are the types and the parameters known.
        if !is_analyzed(config) {
            return Ok(Transformed::no(plan));
        }
        let stock = Stock {
            rule: &*self.stock,
            has_work: self.has_work,
            config,
        };
        (self.guard)(plan, stock)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::optimizer::Optimizer;

    #[test]
    fn every_guard_has_its_rule() {
        let rules = Optimizer::new().rules;
        let guarded = super::GUARDS.map(|(name, _)| name);
        for name in guarded
            .into_iter()
            .chain(super::idle::RULES.map(|(name, _)| name))
        {
            assert!(rules.iter().any(|rule| rule.name() == name), "{name}");
        }
    }
}
