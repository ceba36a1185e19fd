//! Whether a subquery keeps its meaning when its correlated filters are pulled up to its top.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, ScalarValue};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, Operator, SkipType,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::domain::values_without_rows;
use super::{is_correlated, outer_columns};
use crate::repair::casts::is_one_to_one;

/// What is asked of a subquery.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Usage {
    Exists,
    In,
    Scalar,
    Lateral,
}

impl Usage {
    fn counts_repeats(self) -> bool {
        matches!(self, Self::Scalar | Self::Lateral)
    }
}

pub enum Verdict {
    Right,
    /// It would be right, but a pulled column is taken for another of the same name.
    NamesClash,
    /// It would change the answer, or DataFusion cannot do it.
    Wrong,
}

pub fn verdict(subquery: &LogicalPlan, usage: Usage) -> Verdict {
    let mut check = Check {
        usage,
        outer: outer_columns(subquery)
            .into_iter()
            .map(|(column, _)| column)
            .collect(),
        has_clash: false,
        passes_alias: false,
    };
    let Some(pulled) = check.pulled(subquery, Above::Projections) else {
        return Verdict::Wrong;
    };
    match (
        check.has_clash || clashes(&pulled, subquery.schema()),
        check.passes_alias,
    ) {
        (false, _) => Verdict::Right,
        (true, false) => Verdict::NamesClash,
        // DataFusion cannot pull a new column through an alias.
        (true, true) => Verdict::Wrong,
    }
}

/// Whether a pulled column has the name of another, or of another column of `schema`.
fn clashes(pulled: &[Column], schema: &DFSchema) -> bool {
    let shown = schema.columns();
    let is_namesake = |own: &Column, other: &Column| {
        // A cast of a column is named as the column is, with its table.
        own != other && (own.name == other.name || own.flat_name() == other.name)
    };
    pulled.iter().any(|own| {
        pulled
            .iter()
            .chain(&shown)
            .any(|other| is_namesake(own, other))
    })
}

/// The most that a filter has yet to be pulled through.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Above {
    Projections,
    /// Nodes that treat each row by itself.
    RowByRow,
    /// An aggregate, whose groups the pulled columns are added to.
    Groups,
}

struct Check {
    usage: Usage,
    outer: Vec<Column>,
    /// Whether a pulled column meets a namesake on its way, or an inner column has the full name of an
    /// outer one, as in `a > ANY (SELECT a FROM t)`.
    has_clash: bool,
    passes_alias: bool,
}

impl Check {
    /// The inner columns that are pulled out of `plan`, if that is right.
    #[recursive::recursive]
    fn pulled(&mut self, plan: &LogicalPlan, above: Above) -> Option<Vec<Column>> {
        if !is_correlated(plan) {
            return Some(Vec::new());
        }
        let row_by_row = above.max(Above::RowByRow);
        match plan {
            LogicalPlan::Filter(filter) => self.filter(filter, row_by_row),
            _ if plan.contains_outer_reference() => None,
            LogicalPlan::Projection(projection) => {
                // A constant beside an ungrouped aggregate would be NULL where no row matches.
                let has_constant = !projection.expr.iter().all(Expr::any_column_refs);
                let is_padded = has_constant && self.usage.counts_repeats();
                let pulled = self.pulled(
                    &projection.input,
                    if is_padded { row_by_row } else { above },
                )?;
                self.has_clash |= clashes(&pulled, &projection.schema);
                Some(pulled)
            }
            LogicalPlan::Aggregate(aggregate) => {
                let is_kept = match aggregate.group_expr[..] {
                    [] => self.usage.counts_repeats() && above == Above::Projections,
                    [Expr::GroupingSet(_)] => false,
                    _ => true,
                };
                let only_drops_repeats =
                    aggregate.aggr_expr.is_empty() && !self.usage.counts_repeats();
                let above = if only_drops_repeats {
                    row_by_row
                } else {
                    Above::Groups
                };
                let pulled = self.pulled(&aggregate.input, above).filter(|_| is_kept)?;
                self.has_clash |= clashes(&pulled, &aggregate.schema);
                Some(pulled)
            }
            // It is dropped.
            LogicalPlan::Limit(limit) => {
                let is_idle = self.usage == Usage::Exists
                    && above == Above::Projections
                    && matches!(limit.get_skip_type(), Ok(SkipType::Literal(0)))
                    && limit
                        .fetch
                        .as_deref()
                        .is_none_or(|rows| rows.as_literal().is_some());
                self.pulled(&limit.input, above).filter(|_| is_idle)
            }
            LogicalPlan::SubqueryAlias(alias) => {
                let pulled = self.pulled(&alias.input, row_by_row)?;
                self.passes_alias = true;
                let inner = alias.input.schema();
                let is_shown = pulled.iter().all(|column| inner.has_column(column));
                let outside = |column: &Column| column.with_relation(alias.alias.clone());
                (is_shown && !clashes(&pulled, inner)).then(|| pulled.iter().map(outside).collect())
            }
            LogicalPlan::Join(join) => self.join(join, row_by_row),
            _ => None,
        }
    }

    fn filter(&mut self, filter: &Filter, above: Above) -> Option<Vec<Column>> {
        let mut pulled = match &*filter.input {
            // The row that a missing group stands for would not have passed.
            LogicalPlan::Aggregate(total)
                if self.usage != Usage::Lateral
                    && rejects_no_rows(&filter.predicate, total)
                    && !filter.input.contains_outer_reference() =>
            {
                self.pulled(&total.input, Above::Groups)?
            }
            input => self.pulled(input, above)?,
        };
        let schema = filter.input.schema();
        for conjunct in split_conjunction(&filter.predicate) {
            if !conjunct.contains_outer() {
                continue;
            } else if above == Above::Groups && !fixes_a_column(conjunct, schema) {
                return None;
            }
            pulled.extend(conjunct.column_refs().into_iter().cloned());
            self.has_clash |= self.outer.iter().any(|column| schema.has_column(column));
        }
        Some(pulled)
    }

    fn join(&mut self, join: &Join, above: Above) -> Option<Vec<Column>> {
        use JoinType::*;
        let is_right = match join.join_type {
            Inner => true,
            Left | LeftSemi | LeftAnti | LeftMark => !is_correlated(&join.right),
            Right | RightSemi | RightAnti | RightMark => !is_correlated(&join.left),
            Full => false,
        };
        // Once it has pulled a filter out of an EXISTS, DataFusion drops every limit that it meets.
        let is_limit = |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::Limit(_)));
        let drops_limit = self.usage == Usage::Exists
            && is_correlated(&join.left)
            && join.right.exists(is_limit).ok()?;
        let pulled = [
            self.pulled(&join.left, above)?,
            self.pulled(&join.right, above)?,
        ];
        (is_right && !drops_limit).then(|| pulled.concat())
    }
}

/// Whether `conjunct` leaves an inner column one value for each outer row.
fn fixes_a_column(conjunct: &Expr, schema: &DFSchema) -> bool {
    let Expr::BinaryExpr(BinaryExpr {
        left,
        op: Operator::Eq,
        right,
    }) = conjunct
    else {
        return false;
    };
    let is_column = |side: &Expr| match side {
        Expr::Cast(cast) => {
            let is_exact = |from| is_one_to_one(&from, cast.field.data_type());
            cast.expr.try_as_col().is_some() && cast.expr.get_type(schema).is_ok_and(is_exact)
        }
        side => side.try_as_col().is_some(),
    };
    (is_column(left) && !right.any_column_refs()) || (is_column(right) && !left.any_column_refs())
}

/// Whether `total` is an aggregate without groups, and `having` rejects its row for an empty input.
fn rejects_no_rows(having: &Expr, total: &Aggregate) -> bool {
    let folded = || {
        let values = values_without_rows(total)?;
        let fill = |part: Expr| match part.try_as_col() {
            Some(column) => Ok(Transformed::yes(
                values[total.schema.index_of_column(column)?].clone(),
            )),
            None => Ok(Transformed::no(part)),
        };
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(&total.schema))
            .build();
        ExprSimplifier::new(context).simplify(having.clone().transform_up(fill)?.data)
    };
    let is_not_true = |value: &ScalarValue| *value != ScalarValue::Boolean(Some(true));
    total.group_expr.is_empty()
        && folded().is_ok_and(|expr| expr.as_literal().is_some_and(is_not_true))
}
