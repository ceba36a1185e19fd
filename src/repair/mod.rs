//! Repairs of the plans that DataFusion 55 answers wrongly. They apply in every mode.
//!
//! Each faulty optimizer rule keeps its name and place, behind a guard that sees a node first.
//! `PREPARE` runs the optimizer without the analyzer, so an analyzer rule would come too late.

mod casts;
mod changes;
mod filters;
mod namesakes;
mod null_safe;
mod padding;
mod simplify;
mod subquery;
mod unnest;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use crate::planning::check_awaited;
use changes::ChangeRule;
use namesakes::GatedPushdown;
use padding::PaddingRule;

pub use casts::rounds;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;
type PhysicalRule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;
type Rewritten = Result<Transformed<LogicalPlan>>;

/// Takes the place of one call of DataFusion's rule.
type Guard = fn(LogicalPlan, Stock) -> Rewritten;

const GUARDS: [(&str, Guard); 8] = [
    ("rewrite_set_comparison", unnest::guard),
    ("simplify_expressions", simplify::guard),
    ("decorrelate_predicate_subquery", subquery::guard_predicates),
    ("scalar_subquery_to_join", subquery::guard_scalars),
    ("decorrelate_lateral_join", subquery::guard_lateral_join),
    ("extract_equijoin_predicate", null_safe::guard_keys),
    ("eliminate_cross_join", null_safe::guard_chains),
    ("push_down_filter", filters::guard),
];

/// Adds the repairs to an optimizer's rules, unless they are there.
pub fn install(rules: &mut Vec<Rule>) {
    if rules.iter().any(|rule| rule.name() == ChangeRule.name()) {
        return;
    }
    for rule in rules.iter_mut() {
        if let Some(&(_, guard)) = GUARDS.iter().find(|(name, _)| *name == rule.name()) {
            let stock = Arc::clone(rule);
            *rule = Arc::new(Guarded { stock, guard });
        }
    }
    rules.push(Arc::new(ChangeRule));
}

/// Likewise, to those of a physical optimizer.
pub fn install_physical(rules: &mut Vec<PhysicalRule>) {
    if rules.iter().any(|rule| rule.name() == PaddingRule.name()) {
        return;
    }
    for rule in rules.iter_mut() {
        if matches!(rule.name(), "FilterPushdown" | "FilterPushdown(Post)") {
            *rule = Arc::new(GatedPushdown(Arc::clone(rule)));
        }
    }
    rules.insert(0, Arc::new(PaddingRule));
}

/// DataFusion's rule, ready to be called.
#[derive(Clone, Copy)]
struct Stock<'a> {
    rule: &'a dyn OptimizerRule,
    config: &'a dyn OptimizerConfig,
}

impl Stock<'_> {
    fn rewrite(self, plan: LogicalPlan) -> Rewritten {
        self.rule.rewrite(plan, self.config)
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
        let rule = &*self.stock;
        (self.guard)(plan, Stock { rule, config })
    }
}

#[cfg(test)]
mod tests {
    use datafusion::optimizer::Optimizer;

    #[test]
    fn every_guard_has_its_rule() {
        let rules = Optimizer::new().rules;
        for (name, _) in super::GUARDS {
            assert!(rules.iter().any(|rule| rule.name() == name), "{name}");
        }
    }
}
