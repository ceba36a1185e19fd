#![doc = include_str!("../README.md")]
#![deny(missing_docs, unsafe_code, clippy::undocumented_unsafe_blocks)]

#[cfg(target_endian = "big")]
compile_error!("quadtrees are read in place as little-endian words");

mod aggregate;
mod algebra;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod command;
#[cfg(feature = "distributed")]
pub mod distributed;
mod engine;
mod exec;
mod formula;
mod frontier;
mod import;
mod lqdag;
mod optimise;
mod options;
mod pipeline;
mod planning;
mod quadtree;
mod relation;
mod repair;
mod rewrite;
mod runtime;
mod search;
#[allow(unsafe_code)]
mod simd;
mod sql;
mod table;
mod union_find;

use std::sync::Arc;

use datafusion::catalog::TableFunction;
use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::{AnalyzerRule, Optimizer};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;

pub use algebra::Formula;
pub use exec::QdagJoinExec;
pub use options::QdagOptions;
pub use rewrite::{QdagPlanner, QdagRule};
pub use sql::QdagContextExt;
pub use table::{LoadProgress, QuadtreeTable};

/// Sets up a session in one call.
pub trait QdagExt: sealed::Sealed {
    /// Adds the optimizer rule and its planner, the `qdag.*` settings, `STORED AS QUADTREE`,
    /// `DELETE` and `UPDATE` for quadtree tables, `qdag_tables()` and `qdag_graphs()`. It also repairs the plans
    /// that DataFusion is known to answer wrongly; [`QdagContextExt::qdag_sql`] repairs more.
    ///
    /// Call it after `with_config` and `with_query_planner`, which replace what they set.
    /// A query planner that is already there keeps working.
    ///
    /// ```
    /// use datafusion::execution::SessionStateBuilder;
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_qdag::QdagExt;
    ///
    /// let state = SessionStateBuilder::new().with_default_features().with_qdag().build();
    /// let context = SessionContext::from(state);
    /// ```
    #[must_use]
    fn with_qdag(self) -> Self;
}

impl QdagExt for SessionStateBuilder {
    fn with_qdag(mut self) -> Self {
        let config = self.config().get_or_insert_default();
        if config.get_extension::<sql::Graphs>().is_none() {
            config.set_extension(Arc::<sql::Graphs>::default());
        }
        let extensions = &mut config.options_mut().extensions;
        if extensions.get::<QdagOptions>().is_none() {
            extensions.insert(QdagOptions::default());
        }
        repair::install_early(&mut self);
        let planner = rewrite::query_planner(self.query_planner().take());
        let rules = &mut self.optimizer().get_or_insert_with(Optimizer::new).rules;
        repair::install(rules);
        rewrite::install_rules(rules);
        let physical = self
            .physical_optimizers()
            .get_or_insert_with(PhysicalOptimizer::new);
        repair::install_physical(&mut physical.rules);
        rewrite::install_one_batch_rule(&mut physical.rules);
        let is_gather = |rule: &Arc<dyn PhysicalOptimizerRule + Send + Sync>| {
            rule.name() == rewrite::GatherRule.name()
        };
        let has_gather = self
            .physical_optimizers()
            .iter()
            .flat_map(|optimizer| &optimizer.rules)
            .any(is_gather);
        let added_rules = self.physical_optimizer_rules().get_or_insert_default();
        if !has_gather && !added_rules.iter().any(is_gather) {
            added_rules.push(Arc::new(rewrite::GatherRule));
        }
        let is_edit =
            |rule: &Arc<dyn AnalyzerRule + Send + Sync>| rule.name() == table::EditRule.name();
        let has_edit = self
            .analyzer()
            .iter()
            .flat_map(|analyzer| &analyzer.rules)
            .any(is_edit);
        let added_rules = self.analyzer_rules().get_or_insert_default();
        if !has_edit && !added_rules.iter().any(is_edit) {
            added_rules.push(Arc::new(table::EditRule));
        }
        let formats = self.file_formats().get_or_insert_default();
        for name in ["quadtree", "qdag"] {
            if formats.iter().all(|format| format.get_ext() != name) {
                formats.push(Arc::new(table::CopyFormat::named(name)));
            }
        }
        let tables = TableFunction::new("qdag_tables".to_owned(), Arc::new(table::ListTables));
        let graphs = TableFunction::new("qdag_graphs".to_owned(), Arc::new(sql::ListGraphs));
        let functions = self.table_functions().get_or_insert_default();
        functions.extend([tables, graphs].map(|own| (own.name().to_owned(), Arc::new(own))));
        self.scalar_functions()
            .get_or_insert_default()
            .push(sql::CheckedCost::function());
        self.with_query_planner(planner)
            .with_table_factory("QUADTREE".to_owned(), Arc::new(import::TableFactory))
    }
}

mod sealed {
    pub trait Sealed {}

    impl Sealed for datafusion::execution::SessionStateBuilder {}
    impl Sealed for datafusion::prelude::SessionContext {}
}
