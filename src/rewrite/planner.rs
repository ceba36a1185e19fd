//! Turning the rule's nodes into physical plans.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, TableScan, TableType, UserDefinedLogicalNode,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};

use super::late::{LateChoice, without_late_choice};
use super::leaves::{quadtree_of, reads_work_table};
use super::limit::note_limit;
use super::node::{Note, QdagJoin, Remark, Sealed, extension, is_own, node_of};
use super::recursion_node::QdagRecursion;
use super::rule::rewrite_with_files;
use super::sharing::with_shared_parts;
use super::with::{With, WithScan};
use crate::engine::Strategy;
use crate::exec::recursion::QdagRecursionExec;
use crate::exec::{
    Definition, Input, PhysicalPlan, QdagBarrierExec, QdagFallbackExec, QdagJoinExec, QdagWithExec,
    QdagWithScanExec, Query, StockPlan, Trigger, in_turns, with_safe_nested_loops,
};
use crate::options::{Mode, QdagOptions};
use crate::repair::without_piecewise_joins;
use crate::table::PinnedVersions;

/// Plans the nodes of [`QdagRule`](crate::QdagRule), for a query planner of your own.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::physical_planner::DefaultPhysicalPlanner;
/// use datafusion_qdag::QdagPlanner;
///
/// let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(QdagPlanner::new())]);
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct QdagPlanner {}

impl QdagPlanner {
    /// The planner. It follows the session's `qdag.*` settings.
    pub fn new() -> Self {
        Self::default()
    }
}

#[async_trait]
impl ExtensionPlanner for QdagPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        plan_node(node, inputs, session).await
    }
}

/// `None` for a node that is not the rule's.
async fn plan_node(
    node: &dyn UserDefinedLogicalNode,
    inputs: &[Arc<dyn ExecutionPlan>],
    session: &dyn Session,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    if let Some(sealed) = node.as_any().downcast_ref::<Sealed>() {
        let opened = open(extension(sealed.clone()), session)?;
        return match &opened {
            LogicalPlan::Extension(Extension { node }) if is_own(&opened) => {
                plan_with_inputs(&**node, session).await
            }
            plan => plan_apart(plan, session).await,
        }
        .map(Some);
    }
    if let Some(Note { remark, .. }) = node.as_any().downcast_ref() {
        return plan_note(remark, Arc::clone(&inputs[0]), session)
            .await
            .map(Some);
    }
    if node.as_any().is::<With>() {
        return Ok(Some(Arc::new(QdagWithExec::new(inputs.to_vec()))));
    }
    if let Some(WithScan { index, schema }) = node.as_any().downcast_ref() {
        let schema = Arc::clone(schema.inner());
        return Ok(Some(Arc::new(QdagWithScanExec::new(*index, schema))));
    }
    if let Some(QdagRecursion {
        program, schema, ..
    }) = node.as_any().downcast_ref()
    {
        let schema = Arc::clone(schema.inner());
        return Ok(Some(Arc::new(QdagRecursionExec::new(
            Arc::clone(program),
            inputs,
            schema,
        ))));
    }
    let Some(QdagJoin {
        query,
        wanted,
        rationale,
        ..
    }) = node.as_any().downcast_ref()
    else {
        return Ok(None);
    };
    let strategy = if QdagOptions::of(session.config_options()).mode == Mode::Paper {
        Strategy::Walk
    } else {
        Strategy::Adaptive
    };
    let inputs = inputs
        .iter()
        .enumerate()
        .map(|(index, plan)| Input::new(Arc::clone(plan), query, index))
        .collect();
    let definition = Definition {
        rationale: rationale.clone(),
        ..Definition::new(Query::clone(query), strategy)
    };
    let schema = Arc::clone(node.schema().inner());
    let partitions = session.config().target_partitions();
    let operator = QdagJoinExec::new(definition, inputs, schema, partitions);
    Ok(Some(Arc::new(match wanted {
        Some(rows) => operator.for_first(*rows),
        None => operator,
    })))
}

async fn plan_note(
    remark: &Remark,
    input: PhysicalPlan,
    session: &dyn Session,
) -> Result<PhysicalPlan> {
    let later_session = || {
        let mut session = session.as_any().downcast_ref::<SessionState>()?.clone();
        if let Some(pinned) = PinnedVersions::current() {
            session.config_mut().set_extension(pinned);
        }
        Some(session)
    };
    let (input, session, trigger) = match remark {
        Remark::Fallback { original, .. } if has_unbounded_join(&input) => {
            return plan_apart(original, session).await;
        }
        Remark::Fallback { .. } => return Ok(input),
        Remark::Barrier => return Ok(Arc::new(QdagBarrierExec { input, note: None })),
        Remark::Kept(reason) => {
            let note = Some(format!("left to DataFusion, because {reason}"));
            return Ok(Arc::new(QdagBarrierExec { input, note }));
        }
        Remark::Retry(original) => (
            in_turns(input)?,
            later_session(),
            Trigger::Shortage(Arc::clone(original)),
        ),
        Remark::Measure {
            original, inputs, ..
        } => {
            let choice = LateChoice {
                original: Arc::clone(original),
                inputs: inputs.clone(),
            };
            (input, later_session(), Trigger::Sizes(Box::new(choice)))
        }
    };
    Ok(match session {
        Some(session) => Arc::new(QdagFallbackExec::new(
            input,
            Arc::new(StockPlan::new(trigger, session)),
        )),
        None => input,
    })
}

/// Plans a node of the rule's whose inputs no planner has seen.
async fn plan_with_inputs(
    node: &dyn UserDefinedLogicalNode,
    session: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let mut inputs = Vec::new();
    for input in node.inputs() {
        inputs.push(plan_apart(input, session).await?);
    }
    let planned = Box::pin(plan_node(node, &inputs, session)).await?;
    planned.ok_or_else(|| internal_datafusion_err!("{} is no qdag node", node.name()))
}

/// Plans a subplan as a query of its own. A quadtree's scan stays bare, to be read in place.
async fn plan_apart(plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    match plan {
        LogicalPlan::TableScan(scan) if quadtree_of(scan).is_some() => {
            let filters = unnormalize_cols(scan.filters.iter().cloned());
            source_as_provider(&scan.source)?
                .scan(session, scan.projection.as_ref(), &filters, scan.fetch)
                .await
        }
        plan => {
            let planner = session.query_planner();
            IS_A_PART
                .scope((), planner.create_physical_plan(plan, session))
                .await
        }
    }
}

tokio::task_local! {
    /// Set while a part of a plan is planned, all of whose joins have been decided.
    static IS_A_PART: ();
}

fn is_limited(session: &dyn Session) -> bool {
    matches!(
        session.runtime_env().memory_pool.memory_limit(),
        MemoryLimit::Finite(_)
    )
}

/// Shows what sealed nodes hide, now that no logical rule will run.
fn open(plan: LogicalPlan, session: &dyn Session) -> Result<LogicalPlan> {
    let is_limited = is_limited(session);
    let inside = |plan: &LogicalPlan| match (node_of::<Sealed>(plan), node_of::<Note>(plan)) {
        (
            Some(Sealed {
                rewritten,
                original,
                ..
            }),
            _,
        ) => {
            let can_run_again = || {
                !matches!(
                    node_of(rewritten),
                    Some(Note {
                        remark: Remark::Fallback { .. },
                        ..
                    })
                ) && !reads_work_table(original)
            };
            let plan = LogicalPlan::clone(rewritten);
            Some(if is_limited && can_run_again() {
                Remark::Retry(Arc::clone(original)).on(plan)
            } else {
                plan
            })
        }
        (
            _,
            Some(Note {
                remark:
                    Remark::Fallback {
                        original,
                        spills: true,
                    },
                ..
            }),
        ) if is_limited => Some(LogicalPlan::clone(original)),
        // Rows that are read ahead cannot spill.
        _ if is_limited => node_of(plan).and_then(without_late_choice),
        _ => None,
    };
    let opened = plan.transform_down_with_subqueries(|plan| {
        let innermost = std::iter::successors(inside(&plan), inside).last();
        Ok(innermost.map_or_else(|| Transformed::no(plan), Transformed::yes))
    });
    Ok(opened?.data.transform_down(note_limit)?.data)
}

fn has_unbounded_join(plan: &Arc<dyn ExecutionPlan>) -> bool {
    if let Some(recursion) = plan.downcast_ref::<QdagRecursionExec>() {
        return recursion.has_unbounded_input();
    }
    plan.downcast_ref::<QdagJoinExec>().map_or_else(
        || plan.children().into_iter().any(has_unbounded_join),
        QdagJoinExec::has_unbounded_input,
    )
}

type SharedPlanner = Arc<dyn QueryPlanner + Send + Sync>;

/// A query planner that knows the rule's nodes, and whatever `present` knows.
pub fn query_planner(present: Option<SharedPlanner>) -> SharedPlanner {
    // A builder made from an existing session holds DataFusion's planner, whose type is private.
    let is_stock = |planner: &SharedPlanner| format!("{planner:?}") == "DefaultQueryPlanner";
    match present.filter(|planner| !is_stock(planner)) {
        Some(planner) if (&*planner as &dyn std::any::Any).is::<QdagQueryPlanner>() => planner,
        other => Arc::new(QdagQueryPlanner { other }),
    }
}

#[derive(Debug)]
struct QdagQueryPlanner {
    other: Option<SharedPlanner>,
}

#[async_trait]
impl QueryPlanner for QdagQueryPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let repaired = without_piecewise_joins(session);
        let session = repaired.as_ref().map_or(session, |own| own);
        let planned = PinnedVersions::of(session)
            .scope(self.plan(plan, session))
            .await?;
        match is_limited(session) {
            true => with_safe_nested_loops(planned),
            false => Ok(planned),
        }
    }
}

impl QdagQueryPlanner {
    async fn plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut plan = plan.clone();
        if let Some(state) = session
            .as_any()
            .downcast_ref::<SessionState>()
            .filter(|_| IS_A_PART.try_get().is_err())
        {
            plan = rewrite_with_files(plan, state).await?;
        }
        let mut plan = open(plan, session)?;
        // Rows that are kept cannot spill.
        let mode = QdagOptions::of(session.config_options()).mode;
        if IS_A_PART.try_get().is_err() && mode != Mode::Off && !is_limited(session) {
            plan = with_shared_parts(plan)?;
        }
        let plan = PinnedVersions::of(session).of_memory_tables(plan).await?;
        match &self.other {
            Some(other) => other.create_physical_plan(&as_scans(plan)?, session).await,
            None => {
                DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(QdagPlanner::new())])
                    .create_physical_plan(&plan, session)
                    .await
            }
        }
    }
}

/// Another extension's planner does not know the rule's nodes, but it can plan a table scan.
fn as_scans(plan: LogicalPlan) -> Result<LogicalPlan> {
    let replace = |plan: LogicalPlan| match plan {
        LogicalPlan::Extension(Extension { ref node }) if is_own(&plan) => {
            let scan = TableScan {
                table_name: "qdag".into(),
                source: provider_as_source(Arc::new(NodeAsTable(Arc::clone(node)))),
                projection: None,
                projected_schema: Arc::clone(node.schema()),
                filters: Vec::new(),
                fetch: None,
                statistics_requests: Default::default(),
            };
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        }
        plan => Ok(Transformed::no(plan)),
    };
    Ok(plan.transform_down_with_subqueries(replace)?.data)
}

#[derive(Debug)]
struct NodeAsTable(Arc<dyn UserDefinedLogicalNode>);

#[async_trait]
impl TableProvider for NodeAsTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.0.schema().inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan_with_inputs(&*self.0, session).await
    }
}
