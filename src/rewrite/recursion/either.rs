//! Steps along an edge in either direction: `JOIN e ON r.id = e.a OR r.id = e.b`.

use std::sync::Arc;

use datafusion::common::{JoinType, NullEquality};
use datafusion::logical_expr::utils::{conjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, Operator, Projection,
    Union, binary_expr,
};
use datafusion::prelude::ident;

use crate::rewrite::leaves::{columns_of, is_repeatable};
use crate::rewrite::properties::can_fail;
use crate::table::encoding::is_exact_key;

const END: &str = "__qdag_end";

/// The rows of a join without keys, from one with a key: its table lists each row once for each distinct end.
/// `side` is the input that reads the work table.
pub fn with_either_end(join: &Join, side: usize) -> Option<LogicalPlan> {
    let (work, table) = if side == 0 {
        (&join.left, &join.right)
    } else {
        (&join.right, &join.left)
    };
    if join.join_type != JoinType::Inner || !join.on.is_empty() || !is_repeatable(table) {
        return None;
    }
    let mut conditions = split_conjunction(join.filter.as_ref()?);
    let (at, (probe, ends)) = conditions
        .iter()
        .enumerate()
        .find_map(|(at, condition)| Some((at, ends_of(condition, work, table)?)))?;
    conditions.remove(at);

    // A union drops qualifiers.
    let names: Vec<String> = (0..table.schema().fields().len())
        .map(|at| format!("__qdag_column_{at}"))
        .collect();
    let branch = |(at, end): (usize, &Expr)| {
        let is_new = ends[..at]
            .iter()
            .map(|earlier| binary_expr(earlier.clone(), Operator::IsDistinctFrom, end.clone()));
        let is_listed = conjunction(is_new.chain([end.clone().is_not_null()]))?;
        let named = columns_of(table)
            .into_iter()
            .zip(&names)
            .map(|(column, name)| column.alias(name))
            .chain([end.clone().alias(END)]);
        let rows = LogicalPlanBuilder::from(Arc::clone(table))
            .filter(is_listed)
            .ok()?;
        rows.project(named).ok()?.build().ok().map(Arc::new)
    };
    let union = Union::try_new_with_loose_types(
        ends.iter().enumerate().map(branch).collect::<Option<_>>()?,
    )
    .ok()?;
    let renamed = names
        .iter()
        .zip(table.schema().iter())
        .map(|(name, (table, field))| ident(name).alias_qualified(table.cloned(), field.name()));
    let listed = Projection::try_new(
        renamed.chain([ident(END)]).collect(),
        Arc::new(LogicalPlan::Union(union)),
    )
    .ok()?;
    let keyed = Join::try_new(
        Arc::clone(work),
        Arc::new(LogicalPlan::Projection(listed)),
        vec![(probe, ident(END))],
        conjunction(conditions.into_iter().cloned()),
        JoinType::Inner,
        join.join_constraint,
        NullEquality::NullEqualsNothing,
        false,
    );
    let original = join
        .schema
        .columns()
        .into_iter()
        .map(Expr::Column)
        .collect();
    Projection::try_new(original, Arc::new(LogicalPlan::Join(keyed.ok()?)))
        .ok()
        .map(LogicalPlan::Projection)
}

/// Reads `condition` as saying that an expression over `work` equals one of several over `table`.
fn ends_of(condition: &Expr, work: &LogicalPlan, table: &LogicalPlan) -> Option<(Expr, Vec<Expr>)> {
    let is_over = |expr: &Expr, plan: &LogicalPlan| {
        let schema = plan.schema();
        expr.any_column_refs()
            && expr.get_type(schema).is_ok_and(|own| is_exact_key(&own))
            && !can_fail(expr, schema)
            && expr
                .column_refs()
                .iter()
                .all(|column| schema.has_column(column))
    };
    let equality = |part: &Expr| match part {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Eq,
            right,
        }) => {
            let mut sides = [(left, right), (right, left)].into_iter();
            sides
                .find(|(probe, end)| is_over(probe, work) && is_over(end, table))
                .map(|(probe, end)| (Expr::clone(probe), Expr::clone(end)))
        }
        _ => None,
    };
    let (probes, ends): (Vec<Expr>, Vec<Expr>) = split_binary(condition, Operator::Or)
        .into_iter()
        .map(equality)
        .collect::<Option<_>>()?;
    (ends.len() > 1 && probes.iter().all(|probe| *probe == probes[0]))
        .then(|| (probes[0].clone(), ends))
}
