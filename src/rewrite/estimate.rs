//! The sizes of subplans, from those of their tables.

use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use itertools::Itertools;

use super::catalog::{Catalog, Interest};
use super::finish::Fusion;
use super::leaves::{quadtree_of, scans};
use super::node::{Sealed, node_of};
use super::numbering::FusionInput;
use crate::exec::statistics::UNKNOWN_ROWS;
use crate::optimise::{ColumnSummary, Form, InputSummary};
use crate::table::encoding::KeyKind;

/// The share of rows that pass a predicate of which nothing is known.
const SHARE: f64 = 0.4;

/// What to take a key for, if nothing is known of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Guess {
    /// Unique, without reading any rows of a file to find out.
    UniqueUnread,
    Unique,
    Repeated,
}

impl Fusion<'_> {
    pub fn summaries(&self, catalog: &Catalog, guess: Guess) -> Vec<InputSummary> {
        (0..self.inputs.len())
            .map(|index| self.summary(index, catalog, guess))
            .collect()
    }

    fn summary(&self, index: usize, catalog: &Catalog, guess: Guess) -> InputSummary {
        let FusionInput { plan, columns } = &self.inputs[index];
        let keys = &self.query.inputs[index].keys;
        let tuples = catalog.rows_of(plan).max(1.0);
        let column = |(position, key): (usize, &Option<usize>)| {
            let is_joined = key.is_some() && self.query.is_joined(index, position);
            let interest = if is_joined && guess != Guess::UniqueUnread {
                Interest::JoinKey
            } else {
                Interest::Slight
            };
            let known = |key: usize| {
                // A table is never read ahead. What is computed from one of its columns has no more values than that.
                let source = columns[key]
                    .column_refs()
                    .into_iter()
                    .exactly_one()
                    .ok()
                    .filter(|_| matches!(plan, LogicalPlan::TableScan(_)));
                catalog.column_of(
                    plan,
                    &source.map_or_else(|| columns[key].clone(), |own| Expr::Column(own.clone())),
                    interest,
                )
            };
            match key.and_then(known) {
                Some(whole) => whole.thinned(tuples),
                None if is_joined && guess == Guess::Repeated => {
                    ColumnSummary::even(tuples, tuples.sqrt())
                }
                None => ColumnSummary::even(tuples, tuples),
            }
        };
        let is_text = |&&key: &&usize| {
            columns[key]
                .get_type(plan.schema())
                .is_ok_and(|own| KeyKind::of(&own) == Some(KeyKind::Bytes))
        };
        let form = match self.is_read_in_place(index) {
            true => Form::Tree,
            false => Form::Batches {
                text_keys: keys.iter().flatten().filter(is_text).count(),
            },
        };
        InputSummary {
            tuples,
            full: 0.0,
            form,
            columns: keys.iter().enumerate().map(column).collect(),
        }
    }
}

impl Catalog {
    /// The rows of all tables that `plan` reads, if each knows.
    pub fn rows_read(&self, plan: &LogicalPlan) -> Option<f64> {
        let each: Vec<Option<f64>> = scans(plan).iter().map(|scan| self.rows(scan)).collect();
        each.into_iter().sum()
    }

    #[recursive::recursive]
    fn rows_of(&self, plan: &LogicalPlan) -> f64 {
        /// The elements of a list.
        const UNNESTED: f64 = 8.0;
        let inputs = || plan.inputs().into_iter().map(|input| self.rows_of(input));
        let rows = match plan {
            LogicalPlan::TableScan(scan) => {
                let shares = scan.filters.iter().map(|filter| self.share(filter, plan));
                self.rows(scan).unwrap_or(UNKNOWN_ROWS) * shares.product::<f64>()
            }
            // A scan that only prunes by a predicate has it too.
            LogicalPlan::Filter(filter) if matches!(&*filter.input, LogicalPlan::TableScan(scan) if !scan.filters.is_empty() && quadtree_of(scan).is_none()) => {
                self.rows_of(&filter.input)
            }
            LogicalPlan::Filter(filter) => {
                self.rows_of(&filter.input) * self.share(&filter.predicate, &filter.input)
            }
            LogicalPlan::Aggregate(aggregate) => {
                let all = self.rows_of(&aggregate.input);
                let values = |group| {
                    self.column_of(&aggregate.input, group, Interest::Slight)
                        .map_or(all, |own| own.distinct)
                };
                aggregate
                    .group_expr
                    .iter()
                    .map(values)
                    .product::<f64>()
                    .min(all)
            }
            LogicalPlan::Values(values) => values.values.len() as f64,
            LogicalPlan::EmptyRelation(_) => 1.0,
            LogicalPlan::Union(_) => inputs().sum(),
            LogicalPlan::Unnest(_) => UNNESTED * inputs().sum::<f64>(),
            LogicalPlan::RecursiveQuery(_) => UNKNOWN_ROWS,
            _ => match node_of::<Sealed>(plan) {
                Some(sealed) => self.rows_of(&sealed.original),
                None => inputs().reduce(f64::max).unwrap_or(UNKNOWN_ROWS),
            },
        };
        plan.fetch()
            .ok()
            .flatten()
            .map_or(rows, |fetch| rows.min(fetch as f64))
    }

    fn share(&self, predicate: &Expr, source: &LogicalPlan) -> f64 {
        let of_conjunct = |conjunct: &Expr| match conjunct {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::Eq,
                right,
            }) if right.as_literal().is_some() => self
                .column_of(source, left, Interest::Slight)
                .map_or(SHARE, |column| 1.0 / column.distinct.max(1.0)),
            Expr::IsNotNull(_) => 1.0,
            _ => SHARE,
        };
        split_conjunction(predicate)
            .into_iter()
            .map(of_conjunct)
            .product()
    }

    /// What is known of the column that `expr` comes from, before any filter.
    #[recursive::recursive]
    pub fn column_of(
        &self,
        plan: &LogicalPlan,
        expr: &Expr,
        interest: Interest,
    ) -> Option<ColumnSummary> {
        let name = match expr {
            Expr::Alias(alias) => return self.column_of(plan, &alias.expr, interest),
            Expr::Cast(cast) => return self.column_of(plan, &cast.expr, interest),
            expr => expr.try_as_col()?,
        };
        let position = || plan.schema().maybe_index_of_column(name);
        let same_position = |input: &LogicalPlan| {
            let column = input.schema().columns().into_iter().nth(position()?)?;
            self.column_of(input, &Expr::Column(column), interest)
        };
        match plan {
            LogicalPlan::TableScan(scan) => self.column(
                scan,
                scan.source.schema().index_of(&name.name).ok()?,
                interest,
            ),
            LogicalPlan::Projection(projection) => {
                self.column_of(&projection.input, &projection.expr[position()?], interest)
            }
            LogicalPlan::Filter(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::Window(_) => same_position(plan.inputs()[0]),
            LogicalPlan::Aggregate(aggregate) => match &aggregate.group_expr[..] {
                [_] if position()? == 0 => {
                    let rows = self.rows_of(plan);
                    Some(ColumnSummary::even(rows, rows))
                }
                groups => {
                    let whole =
                        self.column_of(&aggregate.input, groups.get(position()?)?, interest)?;
                    Some(ColumnSummary {
                        heaviest: None,
                        ..whole
                    })
                }
            },
            _ => same_position(&node_of::<Sealed>(plan)?.original),
        }
    }
}
