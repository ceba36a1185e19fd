//! The plan that takes the place of a subplan: one operator, or a union of several.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Operator, Projection, Union};
use itertools::Itertools;

use super::draft::{Merge, merged_name, part_column, part_name};
use super::finish::Fusion;
use super::leaves::{SharedInputs, is_plain_scan, is_surely_bounded, reads_work_table};
use super::node::{Remark, Sealed, extension};
use super::with::With;

pub struct Replacement<'a> {
    /// An OR of equalities is a union of disjoint joins, and an outer join is one of its matched
    /// and its unmatched rows. There is at least one.
    pub branches: Vec<Fusion<'a>>,
    pub root: &'a LogicalPlan,
    /// Whether a join that has only an OR for its condition was taken apart.
    pub splits_a_loop: bool,
    /// The inputs whose rows decide, when the query runs, whether it is used.
    pub measured: Vec<&'a LogicalPlan>,
}

impl Replacement<'_> {
    /// What to do if physical planning shows that the original must be kept, unless it cannot.
    pub fn fallback(&self, config: &ConfigOptions) -> Option<Remark> {
        let inputs = || self.branches.iter().flat_map(|branch| &branch.inputs);
        // Sort-merge and nested-loop joins spill to disk, and a recursive step streams. Hash joins do neither.
        let is_lean = |branch: &Fusion| {
            !config.optimizer.prefer_hash_join
                || branch.has_product()
                || inputs().any(|input| reads_work_table(input.plan))
        };
        let holds_rows = |branch: &Fusion| {
            (0..branch.inputs.len()).any(|input| {
                !branch.is_read_in_place(input) && !reads_work_table(branch.inputs[input].plan)
            })
        };
        let spills = self
            .branches
            .iter()
            .any(|branch| holds_rows(branch) && is_lean(branch));
        let is_bounded = inputs().all(|input| is_surely_bounded(input.plan));
        // Otherwise the original can still be run once the operator has run out of memory.
        let is_step = inputs().any(|input| reads_work_table(input.plan));
        ((spills && is_step) || !is_bounded).then(|| Remark::Fallback {
            original: Arc::new(self.root.clone()),
            spills,
        })
    }

    /// `refine` rewrites each input.
    pub fn to_plan(
        &self,

        config: &ConfigOptions,
        mut refine: impl FnMut(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<LogicalPlan> {
        let first = &self.branches[0];
        let inputs = self.branches.iter().flat_map(|branch| &branch.inputs);
        let are_shared = self.branches.len() > 1;
        // A plain scan costs little, and may be read in place.
        let repeated = inputs
            .map(|input| input.plan)
            .filter(|plan| are_shared && !is_plain_scan(plan));
        let shared = SharedInputs::among(self.measured.iter().copied().chain(repeated));
        let plan = match (&self.branches[..], &first.merge) {
            ([only], None) => match (only.to_plan(&shared, &mut refine)?, &only.columns) {
                (plan, Some(columns)) => self.as_root(plan, columns.clone())?,
                (plan, None) => plan,
            },
            (branches, merge) => {
                let part = |branch: &Fusion| {
                    let columns = branch
                        .columns
                        .iter()
                        .flatten()
                        .enumerate()
                        .map(|(at, column)| column.clone().alias(part_name(at)));
                    let input = Arc::new(branch.to_plan(&shared, &mut refine)?);
                    let part = with_nullable_cases(Projection::try_new(columns.collect(), input)?)?;
                    Ok(Arc::new(LogicalPlan::Projection(part)))
                };
                let mut parts: Vec<_> = branches.iter().map(part).collect::<Result<_>>()?;
                let parts = if parts.len() == 1 {
                    parts.remove(0)
                } else {
                    let union = LogicalPlan::Union(Union::try_new_with_loose_types(parts)?);
                    let below = if self.measured.is_empty() {
                        &shared.0[..]
                    } else {
                        &[]
                    };
                    Arc::new(with_inputs(union, below, &mut refine)?)
                };
                match merge {
                    Some(Merge {
                        groups,
                        calls,
                        columns,
                    }) => {
                        let calls = calls
                            .iter()
                            .enumerate()
                            .map(|(at, call)| call.clone().alias(merged_name(at)));
                        let merged = Aggregate::try_new(parts, groups.clone(), calls.collect())?;
                        self.as_root(LogicalPlan::Aggregate(merged), columns.clone())?
                    }
                    None => self.as_root(
                        Arc::unwrap_or_clone(parts),
                        (0..self.root.schema().fields().len())
                            .map(part_column)
                            .collect(),
                    )?,
                }
            }
        };
        let plan = match self.measured.is_empty() {
            true => plan,
            false => {
                let inputs = shared.0.iter().copied().cloned().collect();
                let remark = Remark::Measure {
                    original: Arc::new(self.root.clone()),
                    inputs,
                    are_shared,
                };
                with_inputs(remark.on(plan), &shared.0, &mut refine)?
            }
        };
        let rewritten = Arc::new(match self.fallback(config) {
            Some(remark) => remark.on(plan),
            None => plan,
        });
        let lists = self.branches.iter().all(|branch| {
            !branch.query.has_totals() && branch.merge.is_none() && !branch.is_ranked()
        });
        Ok(extension(Sealed {
            rewritten,
            original: Arc::new(self.root.clone()),
            lists,
        }))
    }

    /// `columns` of `plan`, under the names of the root's.
    fn as_root(&self, plan: LogicalPlan, columns: Vec<Expr>) -> Result<LogicalPlan> {
        as_columns_of(self.root.schema(), plan, columns)
    }
}

/// `columns` of `plan`, with the names that `schema` has.
pub fn as_columns_of(
    schema: &DFSchema,
    plan: LogicalPlan,
    columns: Vec<Expr>,
) -> Result<LogicalPlan> {
    let named = columns
        .into_iter()
        .zip(schema.iter())
        .map(|(expr, (table, field))| expr.alias_qualified(table.cloned(), field.name()));
    let mut projection = Projection::try_new(named.collect(), Arc::new(plan))?;
    // DataFusion may not have updated the root's schema, which can then rule NULL out too soon.
    let fields = schema
        .iter()
        .zip(projection.schema.fields())
        .map(|((table, field), own)| {
            let field = field
                .as_ref()
                .clone()
                .with_nullable(field.is_nullable() || own.is_nullable());
            (table.cloned(), Arc::new(field))
        });
    let honest = DFSchema::new_with_metadata(fields.collect(), schema.metadata().clone())?;
    let dependencies = schema.functional_dependencies().clone();
    projection.schema = Arc::new(honest.with_functional_dependencies(dependencies)?);
    let names: HashSet<&String> = schema.fields().iter().map(|field| field.name()).collect();
    Ok(match names.len() < schema.fields().len() {
        true => Remark::Barrier.on(LogicalPlan::Projection(projection)),
        false => LogicalPlan::Projection(projection),
    })
}

/// DataFusion may prove a CASE or an `IS TRUE` free of NULLs in the logical plan but not in the physical one, and then rejects an aggregate over it.
fn with_nullable_cases(mut projection: Projection) -> Result<Projection> {
    let is_doubted = |part: &Expr| match part {
        Expr::BinaryExpr(binary) => matches!(
            binary.op,
            Operator::IsDistinctFrom | Operator::IsNotDistinctFrom
        ),
        part => matches!(
            part,
            Expr::Case(_)
                | Expr::IsTrue(_)
                | Expr::IsNotTrue(_)
                | Expr::IsFalse(_)
                | Expr::IsNotFalse(_)
        ),
    };
    let mut fields = Vec::new();
    for (expr, (table, field)) in projection.expr.iter().zip(projection.schema.iter()) {
        let is_nullable = field.is_nullable() || expr.exists(|part| Ok(is_doubted(part)))?;
        fields.push((
            table.cloned(),
            Arc::new(field.as_ref().clone().with_nullable(is_nullable)),
        ));
    }
    projection.schema = Arc::new(DFSchema::new_with_metadata(
        fields,
        projection.schema.metadata().clone(),
    )?);
    Ok(projection)
}

/// `body`, with the inputs that its operators share.
fn with_inputs(
    body: LogicalPlan,
    shared: &[&LogicalPlan],
    refine: impl FnMut(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    // DataFusion pushes a sort into a union's branches, and then rejects its own plan if they repeat
    // a column. No sort is pushed through this node.
    let repeats_a_column = |branch: &LogicalPlan| {
        !branch
            .expressions()
            .into_iter()
            .map(Expr::unalias)
            .all_unique()
    };
    if shared.is_empty() && !body.inputs().into_iter().any(repeats_a_column) {
        return Ok(body);
    }
    let inputs = shared.iter().copied().cloned().map(refine);
    let children = [Ok(body)].into_iter().chain(inputs);
    Ok(extension(With(children.collect::<Result<_>>()?)))
}
