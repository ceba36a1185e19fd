//! The subplans under a formula: what is known of them, and which are the same.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, Result};
use datafusion::datasource::{DefaultTableSource, MemTable};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, TableScan, TableScanBuilder};

use datafusion::datasource::listing::ListingTable;

use super::node::{Sealed, node_of};
use super::with::WithScan;
use crate::table::QuadtreeTable;

pub fn provider_of(scan: &TableScan) -> Option<&Arc<dyn TableProvider>> {
    scan.source
        .downcast_ref::<DefaultTableSource>()
        .map(|source| &source.table_provider)
}

pub fn quadtree_of(scan: &TableScan) -> Option<&QuadtreeTable> {
    provider_of(scan)?.downcast_ref()
}

/// The position in its table of a column that `plan` scans.
fn table_field(scan: &TableScan, expr: &Expr) -> Option<usize> {
    let index = scan
        .projected_schema
        .maybe_index_of_column(expr.try_as_col()?)?;
    Some(
        scan.projection
            .as_ref()
            .map_or(index, |projection| projection[index]),
    )
}

/// Whether `plan` is a scan whose column `expr` a join can read straight from a quadtree.
pub fn is_in_place(plan: &LogicalPlan, expr: &Expr) -> bool {
    let LogicalPlan::TableScan(scan @ TableScan { fetch: None, .. }) = plan else {
        return false;
    };
    quadtree_of(scan)
        .zip(table_field(scan, expr))
        .is_some_and(|(table, field)| table.loaded().is_joinable_in_place(field))
}

/// Whether `plan` is a scan whose column `expr` is an exact dimension of a quadtree, dense or not.
pub fn is_exact_dim(plan: &LogicalPlan, expr: &Expr) -> bool {
    let LogicalPlan::TableScan(scan @ TableScan { fetch: None, .. }) = plan else {
        return false;
    };
    quadtree_of(scan)
        .zip(table_field(scan, expr))
        .is_some_and(|(table, field)| table.loaded().is_exact_dim(field))
}

/// Whether `plan` is a scan whose column `expr` is payload of a quadtree.
pub fn is_payload(plan: &LogicalPlan, expr: &Expr) -> bool {
    let LogicalPlan::TableScan(scan @ TableScan { fetch: None, .. }) = plan else {
        return false;
    };
    quadtree_of(scan)
        .zip(table_field(scan, expr))
        .is_some_and(|(table, field)| table.loaded().columns.dim_of(field).is_none())
}

/// Whether `plan` reads the rows that the last step of a recursive query around it found.
pub fn reads_work_table(plan: &LogicalPlan) -> bool {
    let mut own = Vec::new();
    for_each_node(plan, &mut |node| {
        own.extend(if let LogicalPlan::RecursiveQuery(query) = node {
            Some(query.name.clone())
        } else {
            None
        })
    });
    let is_outer = |table: &CteWorkTable| own.iter().all(|name| name != table.name());
    scans(plan).iter().any(|scan| {
        provider_of(scan)
            .and_then(|provider| provider.downcast_ref())
            .is_some_and(is_outer)
    })
}

/// Calls `visit` on every node, also within subqueries and sealed nodes.
fn for_each_node(plan: &LogicalPlan, visit: &mut dyn FnMut(&LogicalPlan)) {
    let _ = plan.apply_with_subqueries(|node| {
        match node_of::<Sealed>(node) {
            Some(sealed) => for_each_node(&sealed.rewritten, visit),
            None => visit(node),
        }
        Ok(TreeNodeRecursion::Continue)
    });
}

pub fn scans(plan: &LogicalPlan) -> Vec<TableScan> {
    let mut scans = Vec::new();
    for_each_node(plan, &mut |node| {
        if let LogicalPlan::TableScan(scan) = node {
            scans.push(scan.clone());
        }
    });
    scans
}

/// The name of the one table that `plan` reads.
pub fn table_name(plan: &LogicalPlan) -> Option<String> {
    if let [scan] = &scans(plan)[..] {
        Some(scan.table_name.table().to_owned())
    } else {
        None
    }
}

fn is_same_table(a: &TableScan, b: &TableScan) -> bool {
    Arc::ptr_eq(&a.source, &b.source)
        || provider_of(a)
            .zip(provider_of(b))
            .is_some_and(|(a, b)| Arc::ptr_eq(a, b))
}

/// Whether both read the same tables, in the same order.
pub fn read_same_tables(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    let (a, b) = (scans(a), scans(b));
    a.len() == b.len() && a.iter().zip(&b).all(|(a, b)| is_same_table(a, b))
}

/// Whether one reading of `plan` can serve for several: it has nothing that is meant to differ.
pub fn is_repeatable(plan: &LogicalPlan) -> bool {
    let mut repeatable = !reads_work_table(plan) && !is_volatile(plan);
    for_each_node(plan, &mut |node| {
        repeatable &= node.fetch().is_ok_and(|fetch| fetch.is_none())
            && !matches!(node, LogicalPlan::Limit(_) | LogicalPlan::Window(_));
    });
    repeatable
}

pub fn is_volatile(plan: &LogicalPlan) -> bool {
    let mut is_volatile = false;
    for_each_node(plan, &mut |node| {
        let _ = node.apply_expressions(|expr| {
            is_volatile |= expr.is_volatile();
            Ok(TreeNodeRecursion::Continue)
        });
    });
    is_volatile
}

/// Whether one reading can serve both. Scans may differ in their columns.
pub fn can_share(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    let same = match (a, b) {
        (LogicalPlan::TableScan(a), LogicalPlan::TableScan(b)) => {
            is_same_table(a, b)
                && a.table_name == b.table_name
                && a.filters == b.filters
                && a.fetch == b.fetch
        }
        _ => a == b && read_same_tables(a, b),
    };
    same && is_repeatable(a)
}

/// Whether `plan` gives some rows and columns of one table, and the same ones each time.
pub fn is_plain_scan(plan: &LogicalPlan) -> bool {
    let mut is_plain = is_repeatable(plan);
    for_each_node(plan, &mut |node| {
        use LogicalPlan::{Filter, Projection, SubqueryAlias, TableScan};
        is_plain &= matches!(
            node,
            TableScan(_) | Filter(_) | Projection(_) | SubqueryAlias(_)
        );
    });
    is_plain
}

/// A column of `plan` in which no two rows agree, because it is all that an aggregate groups by.
pub fn unique_column(plan: &LogicalPlan) -> Option<usize> {
    match plan {
        LogicalPlan::Aggregate(aggregate) => {
            matches!(&aggregate.group_expr[..], [only] if !matches!(only, Expr::GroupingSet(_)))
                .then_some(0)
        }
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => unique_column(plan.inputs()[0]),
        LogicalPlan::Projection(Projection { expr, input, .. }) => {
            let unique = unique_column(input)?;
            expr.iter()
                .position(|own| position_in(input, own) == Some(unique))
        }
        _ => unique_column(&node_of::<Sealed>(plan)?.original),
    }
}

pub fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema()
        .columns()
        .into_iter()
        .map(Expr::Column)
        .collect()
}

/// The position among the columns of `plan` of an expression that is one of them.
pub fn position_in(plan: &LogicalPlan, expr: &Expr) -> Option<usize> {
    match expr {
        Expr::Alias(alias) => position_in(plan, &alias.expr),
        expr => plan.schema().maybe_index_of_column(expr.try_as_col()?),
    }
}

/// The inputs of a union's operators that are read once for all.
#[derive(Default)]
pub struct SharedInputs<'a>(pub Vec<&'a LogicalPlan>);

impl<'a> SharedInputs<'a> {
    pub fn among(inputs: impl Iterator<Item = &'a LogicalPlan>) -> Self {
        let mut shared = Self::default();
        for input in inputs {
            if shared.scan_of(input).is_none() {
                shared.0.push(input);
            }
        }
        shared
    }

    /// What stands for `input`, if it is one of them.
    pub fn scan_of(&self, input: &LogicalPlan) -> Option<WithScan> {
        let is_it = |own: &&LogicalPlan| std::ptr::eq(*own, input) || can_share(own, input);
        Some(WithScan {
            index: self.0.iter().position(is_it)?,
            schema: Arc::clone(input.schema()),
        })
    }
}

/// A plan that has `columns`, which are expressions over `plan` or over a scan that it can
/// share with, and the position of each.
pub fn with_columns(plan: &LogicalPlan, columns: &[Expr]) -> Result<(LogicalPlan, Vec<usize>)> {
    let mut plan = plan.clone();
    if let LogicalPlan::TableScan(scan) = &plan {
        let read: Vec<&Column> = columns.iter().flat_map(Expr::column_refs).collect();
        let schema = scan.source.schema();
        let fields = (0..schema.fields().len()).filter(|&field| {
            read.iter()
                .any(|column| column.name == *schema.field(field).name())
        });
        let builder = TableScanBuilder::new(scan.table_name.clone(), Arc::clone(&scan.source))
            .with_projection(Some(fields.collect()));
        plan = LogicalPlan::TableScan(
            builder
                .with_filters(scan.filters.clone())
                .with_fetch(scan.fetch)
                .build()?,
        );
    }
    let positions: Option<Vec<usize>> = columns
        .iter()
        .map(|expr| plan.schema().maybe_index_of_column(expr.try_as_col()?))
        .collect();
    if let Some(positions) =
        positions.filter(|positions| positions.len() == plan.schema().fields().len())
    {
        return Ok((plan, positions));
    }
    let named = columns.iter().enumerate().map(|(at, expr)| {
        if expr.try_as_col().is_some() {
            expr.clone()
        } else {
            expr.clone().alias(format!("__qdag_key_{at}"))
        }
    });
    Ok((
        LogicalPlan::Projection(Projection::try_new(named.collect(), Arc::new(plan))?),
        (0..columns.len()).collect(),
    ))
}

/// Whether `plan` is known to end. Other providers say so only through their physical plans.
pub fn is_surely_bounded(plan: &LogicalPlan) -> bool {
    let is_known = |provider: &Arc<dyn TableProvider>| {
        provider.is::<QuadtreeTable>()
            || provider.is::<MemTable>()
            || provider.is::<ListingTable>()
            || provider.is::<CteWorkTable>()
    };
    scans(plan)
        .iter()
        .all(|scan| provider_of(scan).is_some_and(is_known))
}
