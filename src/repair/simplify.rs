//! Hiding from DataFusion's simplifier the expressions whose value it would change.
//!
//! It simplifies what is inside an alias, but matches no pattern across one.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};

use super::casts::rounds;
use super::{Rewritten, Stock};

const HIDDEN: &str = "__qdag_hidden ";

pub fn guard(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let hazards = hazards(&plan)?;
    if hazards.is_empty() {
        return stock.rewrite(plan);
    }
    rewrite_exprs(plan, &|expr| hide(expr, &hazards))?
        .transform_data(|plan| stock.rewrite(plan))?
        .transform_data(|plan| rewrite_exprs(plan, &|expr| expr.transform_up(reveal)))
}

#[recursive::recursive]
fn hide(expr: Expr, hazards: &[Expr]) -> Result<Transformed<Expr>> {
    let name = hazards.contains(&expr).then(|| format!("{HIDDEN}{expr}"));
    let inside = expr.map_children(|part| hide(part, hazards))?;
    Ok(match name {
        Some(name) => Transformed::yes(inside.data.alias(name)),
        None => inside,
    })
}

fn reveal(part: Expr) -> Result<Transformed<Expr>> {
    match part {
        Expr::Alias(alias) if alias.name.starts_with(HIDDEN) => Ok(Transformed::yes(*alias.expr)),
        part => Ok(Transformed::no(part)),
    }
}

/// Rewrites a node's expressions, and keeps the names of its columns.
pub fn rewrite_exprs(
    plan: LogicalPlan,
    rewrite: &dyn Fn(Expr) -> Result<Transformed<Expr>>,
) -> Rewritten {
    let names = NamePreserver::new(&plan);
    let whole = |expr: Expr| {
        let name = names.save(&expr);
        Ok(rewrite(expr)?.update_data(|expr| name.restore(expr)))
    };
    plan.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(whole),
        expr => whole(expr),
    })
}

/// The parts of a node's expressions that must be hidden.
fn hazards(plan: &LogicalPlan) -> Result<Vec<Expr>> {
    let mut hazards = Vec::new();
    let mut schema = None;
    plan.apply_expressions(|whole| {
        hazards.extend(lists_of_one_value(whole)?.into_iter().cloned());
        whole.apply(|part| {
            let hazard = match part {
                // It drops a cast that is compared with a constant, and casts the constant instead.
                Expr::Cast(_) | Expr::TryCast(_) if part.any_column_refs() => {
                    let schema = schema.get_or_insert_with(|| merge_schema(&plan.inputs()));
                    loses_values(part, schema).then_some(part)
                }
                // It takes `-` for a bitwise NOT.
                Expr::Negative(operand) => is_bitwise(operand).then_some(&**operand),
                _ => None,
            };
            hazards.extend(hazard.cloned());
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    Ok(hazards)
}

fn is_bitwise(expr: &Expr) -> bool {
    matches!(expr, Expr::BinaryExpr(binary) if matches!(binary.op, Operator::BitwiseAnd | Operator::BitwiseOr))
}

/// Whether a cast that the user wrote rounds, or makes NULL of the numbers that do not fit.
fn loses_values(cast: &Expr, schema: &DFSchema) -> bool {
    let (operand, to) = match cast {
        Expr::Cast(cast) => (&cast.expr, cast.field.data_type()),
        Expr::TryCast(cast) => (&cast.expr, cast.field.data_type()),
        _ => return false,
    };
    let Ok(from) = operand.get_type(schema) else {
        return false;
    };
    // Coercion itself casts a narrower decimal to the integer that it is compared with, and only
    // dropping that cast makes the comparison right.
    let is_wide = matches!(from, DataType::Decimal128(..) | DataType::Decimal256(..));
    (is_wide && rounds(&from, to))
        || (matches!(cast, Expr::TryCast(_)) && from.is_numeric() && to.is_numeric())
}

/// The `IN` lists that test the same value as another. The simplifier would merge them as sets of
/// distinct constants, although an item may be a column or NULL, and so may the value.
fn lists_of_one_value(whole: &Expr) -> Result<Vec<&Expr>> {
    let mut lists = Vec::new();
    whole.apply(|part| {
        let value = match part {
            Expr::InList(list) => Some(without_casts(&list.expr)),
            Expr::BinaryExpr(binary) if binary.op == Operator::Or => listed_value(part),
            _ => None,
        };
        lists.extend(value.map(|value| (value, part)));
        Ok(value.map_or(TreeNodeRecursion::Continue, |_| TreeNodeRecursion::Jump))
    })?;
    let is_repeated = |value: &Expr| {
        lists
            .iter()
            .filter(|(own, _)| *own == value)
            .nth(1)
            .is_some()
    };
    let repeated = lists.iter().filter(|(value, _)| is_repeated(value));
    Ok(repeated.map(|&(_, list)| list).collect())
}

/// `x`, if the simplifier makes `x IN (...)` of `test`.
#[recursive::recursive]
fn listed_value(test: &Expr) -> Option<&Expr> {
    match test {
        Expr::InList(list) if !list.negated => Some(without_casts(&list.expr)),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Or => listed_value(right).filter(|&value| listed_value(left) == Some(value)),
            Operator::Eq if !right.any_column_refs() => Some(without_casts(left)),
            Operator::Eq if !left.any_column_refs() => Some(without_casts(right)),
            _ => None,
        },
        _ => None,
    }
}

fn without_casts(expr: &Expr) -> &Expr {
    match expr {
        Expr::Cast(cast) => without_casts(&cast.expr),
        Expr::TryCast(cast) => without_casts(&cast.expr),
        expr => expr,
    }
}
