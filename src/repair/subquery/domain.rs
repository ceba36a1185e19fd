//! Answering a correlated subquery for all outer rows at once.
//!
//! The *domain* is the distinct values of the outer columns that the subquery names. It is joined in
//! below the correlated nodes, and each node above then works for each of its rows apart. See Neumann
//! and Kemper, *Unnesting Arbitrary Queries*, BTW 2015.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType, NullEquality, Result, not_impl_err};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprFunctionExt, ExprSchemable, FetchType, Join, JoinConstraint, Limit,
    LogicalPlan, LogicalPlanBuilder, Operator, SkipType, SortExpr, SubqueryAlias, Union, Window,
    binary_expr, lit, when,
};
use itertools::Itertools;

use super::superset::superset;
use super::{
    Stock, columns_of, filter, is_correlated, named, null_safe_join, outer_columns, project,
};

/// A subquery's rows for every row of the domain.
pub struct Answers {
    /// The subquery's columns, and then those of the domain.
    pub plan: LogicalPlan,
    /// The outer columns, each with a reference to it.
    outer: Vec<(Column, Expr)>,
}

pub fn answers(subquery: &LogicalPlan, outer_rows: &LogicalPlan, stock: Stock) -> Result<Answers> {
    let outer = outer_columns(subquery);
    let columns: Vec<Column> = outer.iter().map(|(column, _)| column.clone()).collect();
    let Some(values) = superset(outer_rows, &columns)? else {
        return not_impl_err!(
            "this subquery needs the values of {} twice, and they can be read only once. Put the \
             outer rows in a table first, or write the subquery as a join",
            columns.iter().join(", ")
        );
    };
    let groups = columns.into_iter().map(Expr::Column).collect();
    let values = Aggregate::try_new(Arc::new(values), groups, Vec::new())?;
    let domain = Domain {
        values: LogicalPlan::Aggregate(values),
        stock,
    };
    let plan = domain
        .push(subquery)?
        .in_order(columns_of(subquery.schema()))?
        .plan;
    Ok(Answers { plan, outer })
}

impl Answers {
    fn split_columns(&self) -> (Vec<Expr>, Vec<Expr>) {
        let mut own: Vec<Expr> = columns_of(self.plan.schema()).collect();
        let domain = own.split_off(own.len() - self.outer.len());
        (own, domain)
    }

    /// Each outer column, with the column of the domain that stands for it.
    pub fn keys(&self) -> Vec<(Expr, Expr)> {
        let outer = self
            .outer
            .iter()
            .map(|(column, _)| Expr::Column(column.clone()));
        outer.zip(self.split_columns().1).collect()
    }

    /// With other names for the subquery's columns.
    pub fn named(self, names: impl IntoIterator<Item = Column>) -> Result<Self> {
        let (own, domain) = self.split_columns();
        let own = own
            .into_iter()
            .zip(names)
            .map(|(column, name)| named(column, name));
        let plan = project(self.plan, own.chain(domain))?;
        Ok(Self { plan, ..self })
    }

    /// The subquery again, now correlated by one filter at its top.
    pub fn of_outer_row(self, stock: Stock) -> Result<LogicalPlan> {
        let fresh = || Column::new_unqualified(stock.fresh_name());
        let this = self.named(std::iter::repeat_with(fresh))?;
        let (own, domain) = this.split_columns();
        let is_same =
            |(column, (_, outer))| binary_expr(column, Operator::IsNotDistinctFrom, outer);
        let is_this_row = conjunction(domain.into_iter().zip(this.outer).map(is_same));
        project(filter(this.plan, is_this_row)?, own)
    }
}

/// What an aggregate without groups gives for an empty input.
pub fn values_without_rows(total: &Aggregate) -> Result<Vec<Expr>> {
    let value = |call: &Expr| match call.clone().unalias_nested().data {
        Expr::AggregateFunction(function) => {
            let data_type = call.get_type(total.input.schema())?;
            Ok(lit(function.func.default_value(&data_type)?))
        }
        other => not_impl_err!("{other} is no aggregate function"),
    };
    total.aggr_expr.iter().map(value).collect()
}

struct Domain<'a> {
    /// Its columns have the names of the outer ones.
    values: LogicalPlan,
    stock: Stock<'a>,
}

/// A plan that has the columns of another, under their names, and those of the domain.
struct Joined {
    plan: LogicalPlan,
    domain: Vec<Expr>,
}

impl Joined {
    /// With `columns`, and then those of the domain.
    fn in_order(self, columns: impl IntoIterator<Item = Expr>) -> Result<Self> {
        let plan = project(self.plan, columns.into_iter().chain(self.domain.clone()))?;
        Ok(Self { plan, ..self })
    }

    /// With its first columns under the names of those of `original`.
    fn named_like(
        self,
        original: &LogicalPlan,
        columns: impl Iterator<Item = Expr>,
    ) -> Result<Self> {
        let names = original.schema().columns();
        self.in_order(columns.zip(names).map(|(column, name)| named(column, name)))
    }
}

impl Domain<'_> {
    /// `plan`, whose last columns are those of the domain, with new names for them.
    fn with_fresh_names(&self, plan: LogicalPlan) -> Result<Joined> {
        let mut columns: Vec<Expr> = columns_of(plan.schema()).collect();
        let first = columns.len() - self.values.schema().fields().len();
        let mut domain = Vec::new();
        for column in &mut columns[first..] {
            let name = Column::new_unqualified(self.stock.fresh_name());
            *column = named(column.clone(), name.clone());
            domain.push(Expr::Column(name));
        }
        let plan = project(plan, columns)?;
        Ok(Joined { plan, domain })
    }

    /// `expr`, with the columns of `domain` in place of the outer ones.
    fn bound(&self, expr: &Expr, domain: &[Expr]) -> Result<Expr> {
        let bind = |part: Expr| match &part {
            Expr::OuterReferenceColumn(_, column) => {
                let position = self.values.schema().index_of_column(column)?;
                Ok(Transformed::yes(domain[position].clone()))
            }
            _ => Ok(Transformed::no(part)),
        };
        Ok(expr.clone().transform_up(bind)?.data)
    }

    fn all_bound(&self, exprs: &[Expr], domain: &[Expr]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.bound(expr, domain)).collect()
    }

    #[recursive::recursive]
    fn push(&self, plan: &LogicalPlan) -> Result<Joined> {
        if !is_correlated(plan) {
            let values = self.with_fresh_names(self.values.clone())?;
            let plan = LogicalPlanBuilder::from(values.plan)
                .cross_join(plan.clone())?
                .build()?;
            return Ok(Joined { plan, ..values });
        }
        match plan {
            LogicalPlan::Filter(own) => {
                let input = self.push(&own.input)?;
                let predicate = self.bound(&own.predicate, &input.domain)?;
                let plan = filter(input.plan, Some(predicate))?;
                Ok(Joined { plan, ..input })
            }
            LogicalPlan::Projection(own) => {
                let input = self.push(&own.input)?;
                let exprs = self.all_bound(&own.expr, &input.domain)?;
                input.named_like(plan, exprs.into_iter().map(Expr::unalias))
            }
            LogicalPlan::SubqueryAlias(own) => {
                let input = self
                    .push(&own.input)?
                    .in_order(columns_of(own.input.schema()))?;
                let alias = SubqueryAlias::try_new(Arc::new(input.plan), own.alias.clone())?;
                self.with_fresh_names(LogicalPlan::SubqueryAlias(alias))
            }
            // Only a limit can see the order of a subquery's rows.
            LogicalPlan::Sort(own) if own.fetch.is_none() => self.push(&own.input),
            LogicalPlan::Limit(own) => self.limit(own, &own.input),
            LogicalPlan::Aggregate(own)
                if !matches!(own.group_expr[..], [Expr::GroupingSet(_)]) =>
            {
                self.aggregate(plan, own)
            }
            LogicalPlan::Window(own) => self.window(plan, own),
            LogicalPlan::Unnest(own) => {
                let input = self.push(&own.input)?;
                let rows = LogicalPlanBuilder::from(input.plan);
                let rows = rows
                    .unnest_columns_with_options(own.exec_columns.clone(), own.options.clone())?;
                Ok(Joined {
                    plan: rows.build()?,
                    domain: input.domain,
                })
            }
            LogicalPlan::Join(own) => self.join(own),
            LogicalPlan::Union(own) => self.union(plan, own),
            _ => not_impl_err!(
                "a subquery cannot name an outer column at or under {}. Write it as a join",
                plan.display()
            ),
        }
    }

    fn aggregate(&self, plan: &LogicalPlan, own: &Aggregate) -> Result<Joined> {
        let input = self.push(&own.input)?;
        let mut groups = self.all_bound(&own.group_expr, &input.domain)?;
        let mut calls = self.all_bound(&own.aggr_expr, &input.domain)?;
        let mut columns = Vec::new();
        for expr in groups.iter_mut().chain(&mut calls) {
            let name = Column::new_unqualified(self.stock.fresh_name());
            *expr = named(expr.clone().unalias(), name.clone());
            columns.push(Expr::Column(name));
        }
        groups.extend(input.domain.iter().cloned());
        let grouped =
            LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input.plan), groups, calls)?);
        if !own.group_expr.is_empty() {
            return Joined {
                plan: grouped,
                ..input
            }
            .named_like(plan, columns.into_iter());
        }
        // It has a row also for the values that no row matches.
        let mark = Column::new_unqualified(self.stock.fresh_name());
        let marked = columns_of(grouped.schema()).chain([named(lit(true), mark.clone())]);
        let marked = project(grouped, marked)?;
        let all = self.with_fresh_names(self.values.clone())?;
        let keys = all.domain.iter().cloned().zip(input.domain).collect();
        let padded = null_safe_join(all.plan, marked, keys, None, JoinType::Left)?;
        let or_else = |(column, empty): (Expr, Expr)| {
            when(Expr::Column(mark.clone()).is_null(), empty).otherwise(column)
        };
        let columns = columns
            .into_iter()
            .zip(values_without_rows(own)?)
            .map(or_else);
        let columns = columns.collect::<Result<Vec<_>>>()?;
        Joined {
            plan: padded,
            ..all
        }
        .named_like(plan, columns.into_iter())
    }

    fn window(&self, plan: &LogicalPlan, own: &Window) -> Result<Joined> {
        let input = self.push(&own.input)?;
        let mut columns: Vec<Expr> = columns_of(own.input.schema()).collect();
        let mut calls = Vec::new();
        for call in &own.window_expr {
            let Expr::WindowFunction(mut call) =
                self.bound(call, &input.domain)?.unalias_nested().data
            else {
                return not_impl_err!("{call} is no window function");
            };
            call.params
                .partition_by
                .extend(input.domain.iter().cloned());
            let name = Column::new_unqualified(self.stock.fresh_name());
            calls.push(named(Expr::WindowFunction(call), name.clone()));
            columns.push(Expr::Column(name));
        }
        let window = LogicalPlan::Window(Window::try_new(calls, Arc::new(input.plan))?);
        Joined {
            plan: window,
            ..input
        }
        .named_like(plan, columns.into_iter())
    }

    /// The rows of `input` that `limit` keeps.
    fn limit(&self, limit: &Limit, input: &LogicalPlan) -> Result<Joined> {
        let (rows, order): (&LogicalPlan, &[SortExpr]) = match input {
            // A query that is ordered by a column that it does not select.
            LogicalPlan::Projection(own) if matches!(*own.input, LogicalPlan::Sort(_)) => {
                let rows = self.limit(limit, &own.input)?;
                let exprs = self.all_bound(&own.expr, &rows.domain)?;
                return rows.named_like(input, exprs.into_iter().map(Expr::unalias));
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => (&sort.input, &sort.expr),
            input => (input, &[]),
        };
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
            (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return not_impl_err!("the LIMIT and OFFSET of a correlated subquery must be numbers");
        };
        let rows = self.push(rows)?;
        let bound = |key: &SortExpr| Ok(key.with_expr(self.bound(&key.expr, &rows.domain)?));
        let order = order.iter().map(bound).collect::<Result<Vec<_>>>()?;
        let place = Column::new_unqualified(self.stock.fresh_name());
        let number = row_number()
            .partition_by(rows.domain.clone())
            .order_by(order)
            .build()?;
        let numbered = Window::try_new(vec![named(number, place.clone())], Arc::new(rows.plan))?;
        let place = Expr::Column(place);
        let last = fetch.map(|fetch| place.clone().lt_eq(lit(skip.saturating_add(fetch) as u64)));
        let is_kept = conjunction([place.gt(lit(skip as u64))].into_iter().chain(last));
        let plan = filter(LogicalPlan::Window(numbered), is_kept)?;
        Ok(Joined { plan, ..rows })
    }

    fn join(&self, own: &Join) -> Result<Joined> {
        use JoinType::*;
        let keeps_left = match own.join_type {
            Inner => is_correlated(&own.left) || !is_correlated(&own.right),
            Left | LeftSemi | LeftAnti | LeftMark => true,
            Right | RightSemi | RightAnti | RightMark => false,
            Full => return not_impl_err!("a FULL JOIN in a subquery cannot name an outer column"),
        };
        let [kept, other] = if keeps_left {
            [&own.left, &own.right]
        } else {
            [&own.right, &own.left]
        };
        let kept = self.push(kept)?;
        let other = match is_correlated(other) {
            true => self.push(other)?,
            false => Joined {
                plan: LogicalPlan::clone(other),
                domain: Vec::new(),
            },
        };
        let op = match own.null_equality {
            NullEquality::NullEqualsNothing => Operator::Eq,
            NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
        };
        let keys = own
            .on
            .iter()
            .map(|(left, right)| binary_expr(left.clone(), op, right.clone()));
        let conditions: Vec<Expr> = keys.chain(own.filter.clone()).collect();
        let mut conditions = self.all_bound(&conditions, &kept.domain)?;
        let is_same = |(ours, theirs)| binary_expr(ours, Operator::IsNotDistinctFrom, theirs);
        conditions.extend(kept.domain.iter().cloned().zip(other.domain).map(is_same));
        let [left, right] = if keeps_left {
            [kept.plan, other.plan]
        } else {
            [other.plan, kept.plan]
        };
        let join = Join::try_new(
            Arc::new(left),
            Arc::new(right),
            Vec::new(),
            conjunction(conditions),
            own.join_type,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            own.null_aware,
        )?;
        let plan = LogicalPlan::Join(join);
        Ok(Joined {
            plan,
            domain: kept.domain,
        })
    }

    fn union(&self, plan: &LogicalPlan, own: &Union) -> Result<Joined> {
        let branch = |input: &Arc<LogicalPlan>| {
            Ok(Arc::new(
                self.push(input)?.in_order(columns_of(input.schema()))?.plan,
            ))
        };
        let branches = own.inputs.iter().map(branch).collect::<Result<_>>()?;
        let all = self.with_fresh_names(LogicalPlan::Union(Union::try_new_with_loose_types(
            branches,
        )?))?;
        let columns = columns_of(all.plan.schema());
        all.named_like(plan, columns)
    }
}
