//! Sizes of inputs that are in memory, from a table's statistics or from a sample of its rows.

use std::hash::BuildHasher;

use arrow::array::{ArrayRef, UInt32Array};
use datafusion::datasource::MemTable;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, TableScan};

use super::leaves::{provider_of, quadtree_of, rows_in_memory};
use super::numbering::FusionInput;
use crate::exec::InputSpec;
use crate::optimise::{ColumnSummary, Form, InputSummary};
use crate::table::encoding::{fingerprints, without_dictionary};

/// The share of rows that pass a predicate of which nothing is known.
const SHARE: f64 = 0.4;

pub fn summary(input: &FusionInput, spec: &InputSpec) -> Option<InputSummary> {
    let tuples = rows(input.plan)?.max(1.0);
    let column = |key: &Option<usize>| {
        let unique = ColumnSummary {
            tuples,
            distinct: tuples,
            heaviest: None,
        };
        let Some(whole) = key.and_then(|key| column(input.plan, &input.columns[key])) else {
            return unique;
        };
        ColumnSummary {
            tuples,
            distinct: whole.distinct.min(tuples),
            heaviest: whole
                .heaviest
                .map(|heaviest| heaviest * tuples / whole.tuples),
        }
    };
    Some(InputSummary {
        tuples,
        full: 0.0,
        form: Form::Tree,
        columns: spec.keys.iter().map(column).collect(),
    })
}

fn rows(plan: &LogicalPlan) -> Option<f64> {
    let share = |predicate: &Expr, source: &LogicalPlan| {
        let of_conjunct = |conjunct: &Expr| match conjunct {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::Eq,
                right,
            }) if right.as_literal().is_some() => {
                column(source, left).map_or(SHARE, |column| 1.0 / column.distinct.max(1.0))
            }
            _ => SHARE,
        };
        split_conjunction(predicate)
            .into_iter()
            .map(of_conjunct)
            .product::<f64>()
    };
    match plan {
        LogicalPlan::TableScan(scan) => Some(
            rows_in_memory(plan)? as f64
                * scan
                    .filters
                    .iter()
                    .map(|filter| share(filter, plan))
                    .product::<f64>(),
        ),
        LogicalPlan::Filter(filter) => {
            Some(rows(&filter.input)? * share(&filter.predicate, &filter.input))
        }
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => rows(plan.inputs()[0]),
        LogicalPlan::Aggregate(aggregate) => {
            let all = rows(&aggregate.input)?;
            Some(
                aggregate
                    .group_expr
                    .iter()
                    .map(|group| column(&aggregate.input, group).map_or(all, |own| own.distinct))
                    .product::<f64>()
                    .min(all),
            )
        }
        _ => None,
    }
}

/// What is known of the table's column that `expr` comes from, before any filter.
fn column(plan: &LogicalPlan, expr: &Expr) -> Option<ColumnSummary> {
    let name = match expr {
        Expr::Alias(alias) => return column(plan, &alias.expr),
        Expr::Cast(cast) => return column(plan, &cast.expr),
        expr => expr.try_as_col()?,
    };
    let position = || plan.schema().maybe_index_of_column(name);
    match plan {
        LogicalPlan::TableScan(scan) => {
            of_table(scan, scan.source.schema().index_of(&name.name).ok()?)
        }
        LogicalPlan::Filter(filter) => column(&filter.input, expr),
        LogicalPlan::Projection(projection) => {
            column(&projection.input, &projection.expr[position()?])
        }
        LogicalPlan::SubqueryAlias(alias) => column(
            &alias.input,
            &Expr::Column(alias.input.schema().columns().swap_remove(position()?)),
        ),
        LogicalPlan::Aggregate(aggregate) => {
            column(&aggregate.input, aggregate.group_expr.get(position()?)?).map(|own| {
                ColumnSummary {
                    heaviest: None,
                    ..own
                }
            })
        }
        _ => None,
    }
}

fn of_table(scan: &TableScan, field: usize) -> Option<ColumnSummary> {
    if let Some(table) = quadtree_of(scan) {
        let (snapshot, tuples) = (table.loaded(), table.row_count());
        let Some(profile) = snapshot.profile(field) else {
            let rows: Vec<u32> = drawn_rows(snapshot.row_numbers())
                .map(|row| row as u32)
                .collect();
            return of_sample(&[snapshot.fetch(field, &rows).ok()?], tuples);
        };
        return Some(ColumnSummary {
            tuples: tuples as f64,
            distinct: profile.distinct.into(),
            heaviest: Some(profile.heaviest.into()),
        });
    }
    let partitions = provider_of(scan)?
        .downcast_ref::<MemTable>()?
        .batches
        .iter()
        .map(|partition| partition.try_read().ok());
    let partitions: Vec<_> = partitions.collect::<Option<_>>()?;
    let arrays = || {
        partitions
            .iter()
            .flat_map(|batches| batches.iter())
            .map(|batch| batch.column(field))
    };
    let tuples = arrays().map(|array| array.len()).sum::<usize>();
    let (mut drawn, mut before, mut sample) = (drawn_rows(tuples).peekable(), 0, Vec::new());
    for array in arrays() {
        let rows = std::iter::from_fn(|| drawn.next_if(|row| row - before < array.len()));
        let rows = UInt32Array::from_iter_values(rows.map(|row| (row - before) as u32));
        before += array.len();
        if !rows.is_empty() {
            sample.push(arrow::compute::take(array, &rows, None).ok()?);
        }
    }
    of_sample(&sample, tuples)
}

/// About twice the square root of so many rows, in order. They are drawn at random: a table that
/// is sorted by a column would fool a regular stride.
fn drawn_rows(rows: usize) -> impl Iterator<Item = usize> {
    let (gap, mut state) = ((rows.isqrt() / 2) as f64, 1u64);
    let next = move |row: &usize| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        Some(row + 1 + (-(((state >> 11) + 1) as f64 / (1u64 << 53) as f64).ln() * gap) as usize)
    };
    std::iter::successors(Some(0), next).take_while(move |&row| row < rows)
}

fn of_sample(arrays: &[ArrayRef], tuples: usize) -> Option<ColumnSummary> {
    let (hasher, mut sample) = (hashbrown::DefaultHashBuilder::default(), Vec::new());
    for array in arrays {
        sample.extend(
            fingerprints(&without_dictionary(array).ok()?, |bytes| {
                hasher.hash_one(bytes)
            })
            .ok()?,
        );
    }
    sample.sort_unstable();
    // How many rows share the value of a random one.
    let meetings: usize = sample
        .chunk_by(|a, b| a == b)
        .map(|run| run.len() * (run.len() - 1))
        .sum();
    let degree =
        1.0 + meetings as f64 * tuples as f64 / (sample.len() * sample.len()).max(1) as f64;
    Some(ColumnSummary {
        tuples: tuples as f64,
        distinct: (tuples as f64 / degree).max(1.0),
        heaviest: None,
    })
}
