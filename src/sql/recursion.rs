//! What DataFusion silently drops from a recursive CTE: the clauses of its body, and digits of its values.

use std::ops::ControlFlow;

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, RecursiveQuery};
use datafusion::sql::sqlparser::ast::{
    self, Cte, ObjectName, SelectItem, SetExpr, SetOperator, TableFactor,
};
use itertools::Itertools;

use super::parse::{select_of, template};
use crate::repair::rounds;

/// The step of a CTE under `WITH RECURSIVE`, if its body is a union.
fn step_of(cte: &Cte) -> Option<&SetExpr> {
    match &*cte.query.body {
        SetExpr::SetOperation {
            op: SetOperator::Union,
            right,
            ..
        } => Some(right),
        _ => None,
    }
}

/// DataFusion reads nothing of such a body but the union. So `c AS (a UNION b LIMIT 3)` becomes
/// `c AS ((WITH RECURSIVE c AS (a UNION b) SELECT * FROM c) LIMIT 3)`.
pub fn keep_clauses(cte: &mut Cte) {
    let query = &cte.query;
    let has_clauses = query.with.is_some()
        || query.limit_clause.is_some()
        || query.fetch.is_some()
        || !query.pipe_operators.is_empty();
    if !has_clauses || step_of(cte).is_none() {
        return;
    }
    let is_own = |table: &ObjectName| {
        table
            .0
            .last()
            .and_then(|part| part.as_ident())
            .is_some_and(|name| name.value.eq_ignore_ascii_case(&cte.alias.name.value))
    };
    let stop_at_own = |table: &ObjectName| {
        if is_own(table) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    if step_of(cte).is_some_and(|step| ast::visit_relations(step, stop_at_own).is_continue()) {
        // It is not recursive, and parentheses are enough.
        let mut whole = template("SELECT 1");
        std::mem::swap(&mut whole, &mut cte.query);
        *cte.query.body = SetExpr::Query(whole);
        return;
    }
    let mut bare = template("WITH RECURSIVE c AS (SELECT 1) SELECT * FROM c");
    if let TableFactor::Table { name, .. } = &mut select_of(&mut bare).from[0].relation {
        *name = ObjectName::from(vec![cte.alias.name.clone()]);
    }
    for inner in bare.with.iter_mut().flat_map(|with| &mut with.cte_tables) {
        inner.alias = cte.alias.clone();
        std::mem::swap(&mut inner.query.body, &mut cte.query.body);
    }
    *cte.query.body = SetExpr::Query(bare);
}

/// A CTE of the statement that may be recursive.
pub struct RecursiveCte {
    name: String,
    /// By column: whether its step is written with a cast, which is then meant.
    is_cast: Vec<bool>,
}

impl RecursiveCte {
    pub fn of(cte: &Cte) -> Option<Self> {
        let mut step = step_of(cte)?;
        while let SetExpr::Query(query) = step {
            step = &query.body;
        }
        let is_cast = |item: &SelectItem| match item {
            SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => is_cast(expr),
            _ => false,
        };
        let items = step
            .as_select()
            .map_or(&[][..], |select| &select.projection);
        Some(Self {
            name: cte.alias.name.value.clone(),
            is_cast: items.iter().map(is_cast).collect(),
        })
    }
}

fn is_cast(expr: &ast::Expr) -> bool {
    match expr {
        ast::Expr::Nested(inner) => is_cast(inner),
        expr => matches!(expr, ast::Expr::Cast { .. }),
    }
}

/// Warns of each column whose step gives values that the type of its start cannot hold.
pub fn warn_of_truncation(plan: &LogicalPlan, written: &[RecursiveCte]) -> Result<()> {
    if written.is_empty() {
        return Ok(());
    }
    let mut warnings = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::RecursiveQuery(query) = node
            && let Some(cte) = written
                .iter()
                .find(|cte| cte.name.eq_ignore_ascii_case(&query.name))
        {
            warnings.extend(truncations(query, cte));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    // A CTE is in the plan once for each use.
    warnings
        .iter()
        .unique()
        .for_each(|warning| log::warn!("{warning}"));
    Ok(())
}

fn truncations(query: &RecursiveQuery, cte: &RecursiveCte) -> Vec<String> {
    let LogicalPlan::Projection(step) = &*query.recursive_term else {
        return Vec::new();
    };
    let truncation = |(position, expr): (usize, &Expr)| {
        let Expr::Cast(cast) = expr.clone().unalias() else {
            return None;
        };
        // A cast that is written may have the implied one around it.
        let is_meant =
            cte.is_cast.get(position) == Some(&true) && !matches!(*cast.expr, Expr::Cast(_));
        let from = cast.expr.get_type(step.input.schema()).ok()?;
        let to = cast.field.data_type();
        let column = query.static_term.schema().field(position).name();
        (!is_meant && truncates(&from, to)).then(|| {
            format!(
                "the column {column} of the recursive CTE {} has the type of its start, {to}, so the \
                 {from} values of its step are truncated; cast the start to the step's type",
                query.name
            )
        })
    };
    step.expr
        .iter()
        .enumerate()
        .filter_map(truncation)
        .collect()
}

fn truncates(from: &DataType, to: &DataType) -> bool {
    use DataType::{Boolean, Date32, Float32, Float64, Timestamp};
    match (from, to) {
        (Float64, Float32) | (Timestamp(..), Date32) => true,
        (from, Boolean) => from.is_numeric(),
        _ => rounds(from, to) || (from.is_floating() && (to.is_integer() || to.is_decimal())),
    }
}
