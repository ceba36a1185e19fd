//! The column that an outer join with `USING` or `NATURAL` shares between its sides.
//!
//! SQL merges the two. DataFusion takes the left one for the bare name, and for `*` the one whose table
//! sorts first, although either may be padded with NULL. So the join gets a third column of that
//! name, which comes first in both orders.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema, JoinType, NullEquality, Result, TableReference};
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, JoinConstraint, LogicalPlan, LogicalPlanBuilder, Projection, when,
};
use datafusion::sql::sqlparser::ast::{
    self, JoinOperator, TableAlias, TableFactor, TableWithJoins,
};

use super::parse::{derived, reading, select_of};

/// The alias that marks a join for [`Merger`], and the start of the table name of a merged column.
const MERGED: &str = "#using";

/// Marks each `ASOF JOIN` of `tables`, and each join whose shared columns may need merging. Returns whether there was one.
pub fn mark(tables: &mut TableWithJoins, has_wildcard: bool) -> bool {
    let mut is_marked = mark_nested(&mut tables.relation, has_wildcard);
    for mut join in std::mem::take(&mut tables.joins) {
        is_marked |= mark_nested(&mut join.relation, has_wildcard);
        let (constraint, may_be_padded) = match &join.join_operator {
            JoinOperator::Right(own)
            | JoinOperator::RightOuter(own)
            | JoinOperator::FullOuter(own) => (own, true),
            JoinOperator::Left(own) | JoinOperator::LeftOuter(own) => (own, has_wildcard),
            JoinOperator::Join(own) | JoinOperator::Inner(own) => (own, false),
            _ => (&ast::JoinConstraint::None, false),
        };
        let shares = matches!(
            constraint,
            ast::JoinConstraint::Using(_) | ast::JoinConstraint::Natural
        );
        let is_as_of = matches!(join.join_operator, JoinOperator::AsOf { .. });
        tables.joins.push(join);
        if is_as_of || (shares && (may_be_padded || is_marked)) {
            is_marked = true;
            let alias = TableAlias {
                explicit: true,
                name: MERGED.into(),
                columns: Vec::new(),
                at: None,
            };
            let so_far = TableWithJoins {
                relation: tables.relation.clone(),
                joins: std::mem::take(&mut tables.joins),
            };
            tables.relation = TableFactor::NestedJoin {
                table_with_joins: Box::new(so_far),
                alias: Some(alias),
            };
        }
    }
    is_marked
}

/// Writes the last `|> RIGHT JOIN` or `|> FULL JOIN` that shares columns as a plain join of all that comes before it.
pub fn without_piped_outer_join(query: &mut ast::Query) {
    let shares = |operator: &ast::PipeOperator| {
        use JoinOperator::{FullOuter, Right, RightOuter};
        use ast::JoinConstraint::{Natural, Using};
        matches!(operator, ast::PipeOperator::Join(join) if matches!(&join.join_operator, Right(own) | RightOuter(own) | FullOuter(own) if matches!(own, Using(_) | Natural)))
    };
    let Some(position) = query.pipe_operators.iter().rposition(shares) else {
        return;
    };
    let later = query.pipe_operators.split_off(position + 1);
    let Some(ast::PipeOperator::Join(join)) = query.pipe_operators.pop() else {
        unreachable!("it was found above")
    };
    let with = query.with.take();
    let mut joined = reading("SELECT * FROM t", derived(Box::new(query.clone()), None));
    select_of(&mut joined).from[0].joins.push(join);
    *query = ast::Query {
        with,
        pipe_operators: later,
        ..*joined
    };
}

fn mark_nested(table: &mut TableFactor, has_wildcard: bool) -> bool {
    let TableFactor::NestedJoin {
        table_with_joins,
        alias,
    } = table
    else {
        return false;
    };
    let is_marked = mark(table_with_joins, has_wildcard);
    // Under an alias, only the merged column is left.
    if let Some(alias) = alias.take_if(|_| is_marked) {
        *table = derived(reading("SELECT * FROM t", table.clone()), Some(alias));
    }
    is_marked
}

/// Plans a marked join.
#[derive(Debug, Default)]
pub struct Merger {
    /// The merged columns of each have a table of their own.
    joins: AtomicUsize,
}

impl RelationPlanner for Merger {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let mut table_with_joins = match relation {
            TableFactor::NestedJoin {
                table_with_joins,
                alias: Some(alias),
            } if alias.name.value == MERGED => table_with_joins,
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        let mut match_condition = None;
        if let Some(last) = table_with_joins.joins.last_mut()
            && let JoinOperator::AsOf {
                match_condition: condition,
                constraint,
            } = last.join_operator.clone()
        {
            let constraint = match constraint {
                ast::JoinConstraint::None => {
                    ast::JoinConstraint::On(ast::Expr::value(ast::Value::Boolean(true)))
                }
                constraint => constraint,
            };
            (match_condition, last.join_operator) =
                (Some(condition), JoinOperator::Left(constraint));
        }
        let plan = match context.plan(TableFactor::NestedJoin {
            table_with_joins,
            alias: None,
        })? {
            LogicalPlan::Join(join) => {
                let table = format!("{MERGED}{}", self.joins.fetch_add(1, Relaxed) + 1);
                let condition = match_condition
                    .map(|condition| context.sql_to_expr(condition, &join.schema))
                    .transpose()?;
                let nearest = condition
                    .map(|condition| super::asof::nearest(&join, &condition))
                    .transpose()?;
                with_merged_columns(join, nearest, &TableReference::bare(table))?
            }
            plan => plan,
        };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
            plan, None,
        ))))
    }
}

fn is_merged(column: &Column) -> bool {
    column
        .relation
        .as_ref()
        .is_some_and(|table| table.table().starts_with(MERGED))
}

/// Of the `rows` that take the place of `join`, or else of its own.
fn with_merged_columns(
    join: Join,
    rows: Option<LogicalPlan>,
    table: &TableReference,
) -> Result<LogicalPlan> {
    let pair = |(left, right): &(Expr, Expr)| {
        Some([left.try_as_col()?.clone(), right.try_as_col()?.clone()])
    };
    let is_wrong = |[left, right]: &[Column; 2]| match join.join_type {
        _ if rows.is_some() || is_merged(left) || is_merged(right) => true,
        JoinType::Inner => false,
        JoinType::Left => right < left,
        _ => true,
    };
    let shared: Vec<[Column; 2]> = join.on.iter().filter_map(pair).filter(is_wrong).collect();
    if shared.is_empty() {
        return Ok(rows.unwrap_or(LogicalPlan::Join(join)));
    }
    let mut exprs = Vec::new();
    let mut namesakes = Vec::new();
    for column in join.schema.columns() {
        if let Some(pair) = shared.iter().find(|[left, _]| left.name == column.name) {
            let merged = Column::new(Some(table.clone()), &column.name);
            if pair[0] == column {
                let value = merged_value(pair, join.join_type, &join.schema)?;
                exprs.push(value.alias_qualified(merged.relation.clone(), &merged.name));
            }
            // A column that an earlier join has merged is merged again, and has no name of its own.
            if is_merged(&column) {
                continue;
            }
            namesakes.push((Expr::Column(merged), Expr::Column(column.clone())));
        }
        exprs.push(Expr::Column(column));
    }
    let rows = Projection::try_new(exprs, Arc::new(rows.unwrap_or(LogicalPlan::Join(join))))?;
    // DataFusion takes columns for one only if a USING names them. `without_scaffolding` removes this join.
    Ok(LogicalPlan::Join(Join {
        schema: Arc::clone(&rows.schema),
        left: Arc::new(LogicalPlan::Projection(rows)),
        right: Arc::new(LogicalPlanBuilder::empty(true).build()?),
        on: namesakes,
        filter: None,
        join_type: JoinType::Inner,
        join_constraint: JoinConstraint::Using,
        null_equality: NullEquality::NullEqualsNothing,
        null_aware: false,
    }))
}

fn merged_value(pair: &[Column; 2], join_type: JoinType, schema: &DFSchema) -> Result<Expr> {
    let [left, right] = pair.clone().map(Expr::Column);
    match join_type {
        JoinType::Right => Ok(right),
        JoinType::Full => {
            let own = left.get_type(schema)?;
            let common = comparison_coercion(&own, &right.get_type(schema)?).unwrap_or(own);
            when(left.clone().is_not_null(), left.cast_to(&common, schema)?)
                .otherwise(right.cast_to(&common, schema)?)
        }
        _ => Ok(left),
    }
}

/// `plan` without the joins that only served to resolve names.
pub fn without_scaffolding(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|plan| match plan {
        LogicalPlan::Join(join)
            if join.join_constraint == JoinConstraint::Using
                && join.right.schema().fields().is_empty() =>
        {
            Ok(Transformed::yes(Arc::unwrap_or_clone(join.left)))
        }
        plan => Ok(Transformed::no(plan)),
    });
    Ok(rewritten?.data)
}
