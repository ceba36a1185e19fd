//! Groups that are joined with sizes or norms: that join moves under their aggregate.
//!
//! The other side has one row for each key, so its columns split no group. The operator fetches them
//! for each group as it leaves, and can then prune by a score that reads them.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality};
use datafusion::logical_expr::{
    Aggregate, Expr, Filter, Join, JoinConstraint, LogicalPlan, Projection, build_join_schema, cast,
};
use datafusion::prelude::ident;

use super::{columns_of, named, projection};
use crate::rewrite::early::has_join_under;
use crate::rewrite::float_bits::{bits_of, float_of};
use crate::rewrite::leaves::{position_in, unique_column};
use crate::rewrite::properties::can_fail;
use crate::table::encoding::is_exact_key;

/// The side of a join that is unique on its key.
struct Beside<'a> {
    plan: &'a Arc<LogicalPlan>,
    key: &'a Expr,
    nulls: NullEquality,
    /// The names of its columns, on their way up from the aggregate.
    names: Vec<String>,
}

/// The same rows as `join` has, from a chain of projections and filters over an aggregate. `names` counts the names that are taken.
#[recursive::recursive]
pub fn moved_down(join: &Join, names: &mut usize) -> Option<LogicalPlan> {
    let [(left, right)] = &join.on[..] else {
        return None;
    };
    // A group has one match at most, so a semi-join of the groups is an inner join with fewer columns.
    let mut sides_with_groups = match join.join_type {
        JoinType::Inner => 0..2,
        JoinType::LeftSemi => 0..1,
        JoinType::RightSemi => 1..2,
        _ => return None,
    };
    let sides = [(&join.left, left), (&join.right, right)];
    sides_with_groups.find_map(|first| {
        let ((groups, group), (plan, key)) = (sides[first], sides[1 - first]);
        let unique =
            unique_column(plan).filter(|&unique| position_in(plan, key) == Some(unique))?;
        is_exact_key(plan.schema().field(unique).data_type()).then_some(())?;
        let width = plan.schema().fields().len();
        *names += width;
        let beside = Beside {
            plan,
            key,
            nulls: join.null_equality,
            names: (*names - width..*names)
                .map(|name| format!("__qdag_beside_{name}"))
                .collect(),
        };
        let widened = beside.added_to(groups, position_in(groups, group)?, names)?;
        // DataFusion would merge the filters, and one may guard the other.
        let has_filter = spine(&widened).any(|node| matches!(node, LogicalPlan::Filter(_)));
        let computes_fallibly = spine(&widened).any(|node| {
            matches!(node, LogicalPlan::Projection(own) if own.expr.iter().any(|expr| can_fail(&expr.clone().unalias(), own.input.schema())))
        });
        let both = build_join_schema(join.left.schema(), join.right.schema(), &JoinType::Inner).ok()?;
        let mut columns =
            Some(columns_of(&widened)).filter(|own| own.len() == both.fields().len())?;
        columns.rotate_right(first * width);
        let joined = projection(widened, named(columns, &both))?;
        let matches = match &join.filter {
            Some(filter) if has_filter && (computes_fallibly || can_fail(filter, &both)) => return None,
            Some(filter) => filtered(joined, filter)?,
            None => joined,
        };
        match join.join_type {
            JoinType::Inner => Some(matches),
            _ => projection(matches, columns_of(groups)),
        }
    })
}

/// The nodes from `plan` down to its aggregate.
pub fn spine(plan: &LogicalPlan) -> impl Iterator<Item = &LogicalPlan> {
    std::iter::successors(Some(plan), |node| match node {
        LogicalPlan::Projection(projection) => Some(&*projection.input),
        LogicalPlan::Filter(filter) => Some(&*filter.input),
        _ => None,
    })
}

fn filtered(input: LogicalPlan, predicate: &Expr) -> Option<LogicalPlan> {
    Filter::try_new(predicate.clone(), input.into())
        .ok()
        .map(LogicalPlan::Filter)
}

impl Beside<'_> {
    /// `plan` joined with it on the column `group`: the columns of `plan`, and then its own.
    #[recursive::recursive]
    fn added_to(&self, plan: &LogicalPlan, group: usize, names: &mut usize) -> Option<LogicalPlan> {
        match plan {
            LogicalPlan::Aggregate(aggregate) => self.added_under(aggregate, group),
            LogicalPlan::Join(join) => self.added_to(&moved_down(join, names)?, group, names),
            LogicalPlan::Filter(filter) => filtered(
                self.added_to(&filter.input, group, names)?,
                &filter.predicate,
            ),
            LogicalPlan::SubqueryAlias(alias) => {
                let input = self.added_to(&alias.input, group, names)?;
                let columns = named(columns_of(&input), &alias.schema);
                projection(input, columns)
            }
            LogicalPlan::Projection(Projection { expr, input, .. }) => {
                let input = self.added_to(input, position_in(input, &expr[group])?, names)?;
                projection(
                    input,
                    expr.iter().cloned().chain(self.names.iter().map(ident)),
                )
            }
            _ => None,
        }
    }

    fn added_under(&self, aggregate: &Aggregate, group: usize) -> Option<LogicalPlan> {
        let Aggregate {
            input,
            group_expr,
            aggr_expr,
            schema,
            ..
        } = aggregate;
        // Groups of one key are few, and joining them costs little.
        let gains = group_expr.len() > 1
            && !aggr_expr.is_empty()
            && group_expr.len() + aggr_expr.len() == schema.fields().len()
            && has_join_under(input);
        let key = columns_of(input).swap_remove(position_in(
            input,
            group_expr.get(group).filter(|_| gains)?,
        )?);
        let (left, right, on) = (
            Arc::clone(input),
            Arc::clone(self.plan),
            vec![(key, self.key.clone())],
        );
        let join = Join::try_new(
            left,
            right,
            on,
            None,
            JoinType::Inner,
            JoinConstraint::On,
            self.nulls,
            false,
        )
        .ok()?;
        let mut groups = group_expr.clone();
        let mut columns: Vec<Expr> = schema.columns().into_iter().map(Expr::Column).collect();
        for ((column, field), name) in columns_of(self.plan)
            .into_iter()
            .zip(self.plan.schema().fields())
            .zip(&self.names)
        {
            // Grouping by a float would make its two zeros one.
            let (group, value) = match field.data_type() {
                own if is_exact_key(own) => (column, ident(name)),
                _ if !field.metadata().is_empty() => return None,
                DataType::Float64 => (bits_of(column), float_of(ident(name)).alias(name)),
                DataType::Float32 => (
                    bits_of(cast(column, DataType::Float64)),
                    cast(float_of(ident(name)), DataType::Float32).alias(name),
                ),
                _ => return None,
            };
            groups.push(group.alias(name));
            columns.push(value);
        }
        let wider =
            Aggregate::try_new(LogicalPlan::Join(join).into(), groups, aggr_expr.clone()).ok()?;
        projection(LogicalPlan::Aggregate(wider), columns)
    }
}
