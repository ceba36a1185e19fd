//! `IN (subquery)` where its NULL matters.
//!
//! DataFusion's joins tell only whether there is a match. It knows SQL's rule for NULL in one form: a
//! whole conjunct `column NOT IN (uncorrelated subquery)`. The others are written with `EXISTS`.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::utils::{can_hash, conjunction, disjunction};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, lit, when,
};

use super::{Stock, columns_of, filter, is_correlated, is_one_row, project, subquery_of};

/// Where an expression stands in a filter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Position {
    Conjunct,
    /// Under AND and OR alone, where NULL is as good as false.
    Positive,
    Anywhere,
}

pub fn with_null_rules(predicate: Expr, outer: &DFSchema, stock: Stock) -> Result<Expr> {
    Rewriter { outer, stock }.rewrite(predicate, Position::Conjunct)
}

struct Rewriter<'a> {
    outer: &'a DFSchema,
    stock: Stock<'a>,
}

impl Rewriter<'_> {
    #[recursive::recursive]
    fn rewrite(&self, expr: Expr, position: Position) -> Result<Expr> {
        let below = match &expr {
            Expr::BinaryExpr(binary) if binary.op == Operator::And => position,
            Expr::BinaryExpr(binary) if binary.op == Operator::Or => {
                position.max(Position::Positive)
            }
            _ => Position::Anywhere,
        };
        let expr = expr.map_children(|part| self.rewrite(part, below).map(Transformed::yes))?;
        match expr.data {
            Expr::InSubquery(test) => self.membership(test, position),
            expr => Ok(expr),
        }
    }

    fn membership(&self, test: InSubquery, position: Position) -> Result<Expr> {
        let rows = &*test.subquery.subquery;
        if is_correlated(rows) && is_one_row(rows) {
            let op = if test.negated {
                Operator::NotEq
            } else {
                Operator::Eq
            };
            return Ok(binary_expr(
                *test.expr,
                op,
                Expr::ScalarSubquery(test.subquery),
            ));
        }
        if (!test.negated && position != Position::Anywhere)
            || (position == Position::Conjunct && self.is_null_aware_join(&test)?)
        {
            return Ok(Expr::InSubquery(test));
        }
        // A subquery within the value could not be moved into another.
        let is_test = |part: &Expr| Ok(matches!(part, Expr::Exists(_) | Expr::InSubquery(_)));
        if test.expr.exists(is_test)? && test.expr.get_type(self.outer)? == DataType::Boolean {
            let given = |value: Option<bool>| {
                let expr = Box::new(lit(ScalarValue::Boolean(value)));
                self.membership(
                    InSubquery {
                        expr,
                        ..test.clone()
                    },
                    Position::Anywhere,
                )
            };
            let value = Expr::clone(&test.expr);
            return when(value.clone(), given(Some(true))?)
                .when(!value, given(Some(false))?)
                .otherwise(given(None)?);
        }
        let name = self.stock.fresh_name();
        let item = Expr::Column(Column::new_unqualified(&name));
        let items = project(
            rows.clone(),
            columns_of(rows.schema()).map(|only| only.alias(&name)),
        )?;
        let has_match = exists(
            &items,
            Some(item.clone().eq(self.seen_from_inside(&test.expr)?)),
        )?;
        // Without a match, the result is NULL if one of these holds.
        let mut doubts = Vec::new();
        if rows.schema().field(0).is_nullable() {
            doubts.push(exists(&items, Some(item.is_null()))?);
        }
        if test.expr.nullable(self.outer)? {
            doubts.push(test.expr.is_null().and(exists(&items, None)?));
        }
        if position != Position::Anywhere {
            let reasons = [has_match].into_iter().chain(doubts);
            return Ok(conjunction(reasons.map(negation)).unwrap_or(lit(true)));
        }
        when(has_match, lit(!test.negated))
            .when(
                disjunction(doubts).unwrap_or(lit(false)),
                lit(ScalarValue::Boolean(None)),
            )
            .otherwise(lit(test.negated))
    }

    /// Whether DataFusion makes a hash join of a `NOT IN`, and sees that the value may be NULL.
    fn is_null_aware_join(&self, test: &InSubquery) -> Result<bool> {
        let value = &test.expr;
        let is_nullable = |column: &Column| {
            let field = self.outer.qualified_field_from_column(column);
            field.is_ok_and(|(_, field)| field.is_nullable())
        };
        Ok(!is_correlated(&test.subquery.subquery)
            && value.any_column_refs()
            && can_hash(&value.get_type(self.outer)?)
            && (!value.nullable(self.outer)? || value.column_refs().into_iter().any(is_nullable)))
    }

    /// `value` as a subquery names it.
    fn seen_from_inside(&self, value: &Expr) -> Result<Expr> {
        let outer = |part: Expr| match part {
            Expr::Column(column) => {
                let field = self.outer.qualified_field_from_column(&column)?.1.clone();
                Ok(Transformed::yes(Expr::OuterReferenceColumn(field, column)))
            }
            part => Ok(Transformed::no(part)),
        };
        Ok(value.clone().transform_up(outer)?.data)
    }
}

fn exists(items: &LogicalPlan, predicate: Option<Expr>) -> Result<Expr> {
    let mut rows = filter(items.clone(), predicate)?;
    // Such a join has no key, and would try every pair.
    if !is_correlated(&rows) {
        rows = LogicalPlanBuilder::from(rows).limit(0, Some(1))?.build()?;
    }
    Ok(Expr::Exists(Exists::new(subquery_of(rows), false)))
}

/// The negation of a condition that is never NULL, in the form that becomes an anti-join.
fn negation(condition: Expr) -> Expr {
    match condition {
        Expr::Exists(test) => Expr::Exists(Exists::new(test.subquery, !test.negated)),
        Expr::IsNull(value) => Expr::IsNotNull(value),
        Expr::BinaryExpr(both) if both.op == Operator::And => {
            negation(*both.left).or(negation(*both.right))
        }
        condition => !condition,
    }
}
