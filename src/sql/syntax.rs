//! One pass over a syntax tree, which rewrites or refuses what DataFusion would ignore.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, not_impl_err, plan_err};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    Expr, GroupByExpr, GroupByWithModifier, Query, Select, SelectFlavor, SelectItem, SetExpr,
    SetOperator, SetQuantifier, TableFactor, VisitMut, VisitorMut,
};

use super::recursion::{self, RecursiveCte};
use super::{chains, sample, using};

/// How deep operators, set operations, joins and CTEs may nest. DataFusion recurses on each level,
/// and takes time in the square of their number or worse.
const MOST_LEVELS: usize = 4096;

/// What is left to do once the statement has a plan.
#[derive(Default)]
pub struct Findings {
    /// `EXCEPT ALL` or `INTERSECT ALL`.
    pub has_bag_operation: bool,
    /// An outer join with `USING` or `NATURAL`.
    pub has_outer_using: bool,
    pub recursive: Vec<RecursiveCte>,
}

pub fn rewrite(statement: &mut Statement) -> Result<Findings> {
    let mut rewriter = Rewriter::default();
    let flow = match statement {
        Statement::Statement(statement) => statement.visit(&mut rewriter),
        Statement::Explain(explain) => return rewrite(&mut explain.statement),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(&mut rewriter),
            CopyToSource::Relation(_) => ControlFlow::Continue(()),
        },
        Statement::CreateExternalTable(table) => match table.columns.visit(&mut rewriter) {
            ControlFlow::Continue(()) => table.order_exprs.visit(&mut rewriter),
            failed => failed,
        },
        Statement::Reset(_) => ControlFlow::Continue(()),
    };
    flow.break_value().map_or(Ok(rewriter.findings), Err)
}

#[derive(Default)]
struct Rewriter {
    findings: Findings,
    /// The depth of each node on the way to the one in hand.
    depths: Vec<usize>,
}

type Flow = ControlFlow<DataFusionError>;

fn flow(outcome: Result<()>) -> Flow {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl Rewriter {
    fn descend(&mut self, levels: usize) -> Result<()> {
        let depth = self.depths.last().unwrap_or(&0) + levels;
        self.depths.push(depth);
        if depth <= MOST_LEVELS {
            return Ok(());
        }
        plan_err!(
            "the statement is over the limit of {MOST_LEVELS} levels of operators, set operations, \
             joins and CTEs. Group a long chain with parentheses, or put its values in a table"
        )
    }

    fn ascend(&mut self) -> Flow {
        self.depths.pop();
        ControlFlow::Continue(())
    }

    /// Notes the set operations of a query's body, and returns how deep they nest.
    #[recursive::recursive]
    fn set_operations(&mut self, body: &SetExpr) -> usize {
        let SetExpr::SetOperation {
            op,
            set_quantifier,
            left,
            right,
        } = body
        else {
            return 0;
        };
        self.findings.has_bag_operation |=
            *op != SetOperator::Union && *set_quantifier == SetQuantifier::All;
        1 + self.set_operations(left).max(self.set_operations(right))
    }
}

impl VisitorMut for Rewriter {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        if let Some(clause) = &query.for_clause {
            return flow(not_impl_err!(
                "{clause} is not supported; choose the format of the output instead"
            ));
        }
        for with in query.with.iter_mut().filter(|with| with.recursive) {
            with.cte_tables.iter_mut().for_each(recursion::keep_clauses);
            self.findings
                .recursive
                .extend(with.cte_tables.iter().filter_map(RecursiveCte::of));
        }
        let ctes = query.with.as_ref().map_or(0, |with| with.cte_tables.len());
        let levels = ctes + self.set_operations(&query.body);
        flow(self.descend(levels))
    }

    fn post_visit_query(&mut self, _: &mut Query) -> Flow {
        self.ascend()
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        let joins = select.from.iter().map(|table| 1 + table.joins.len()).sum();
        flow(self.descend(joins).and_then(|()| rewrite_select(select)))
    }

    fn post_visit_select(&mut self, select: &mut Select) -> Flow {
        let has_wildcard = select
            .projection
            .iter()
            .any(|item| matches!(item, SelectItem::Wildcard(_)));
        for tables in &mut select.from {
            self.findings.has_outer_using |= using::mark(tables, has_wildcard);
        }
        self.ascend()
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> Flow {
        flow(check_table(table).and_then(|()| sample::rewrite(table)))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        chains::regroup(expr);
        flow(self.descend(1))
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> Flow {
        self.ascend()
    }
}

fn rewrite_select(select: &mut Select) -> Result<()> {
    if select.flavor == SelectFlavor::FromFirstNoSelect {
        select.flavor = SelectFlavor::Standard;
        select.projection = vec![SelectItem::Wildcard(Default::default())];
    }
    if select.prewhere.is_some() {
        return not_impl_err!("PREWHERE is not supported; write WHERE");
    } else if !select.connect_by.is_empty() {
        return not_impl_err!("CONNECT BY is not supported; write WITH RECURSIVE");
    } else if select.exclude.is_some() {
        return not_impl_err!("EXCLUDE is supported only right after *");
    }
    let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) =
        &mut select.group_by;
    let modifiers = std::mem::take(modifiers);
    let grouping_sets: fn(Vec<Vec<Expr>>) -> Expr = match modifiers[..] {
        [] => return Ok(()),
        [GroupByWithModifier::Rollup] => Expr::Rollup,
        [GroupByWithModifier::Cube] => Expr::Cube,
        _ => {
            return not_impl_err!(
                "GROUP BY ... {} is not supported; write GROUP BY GROUPING SETS",
                modifiers[0]
            );
        }
    };
    let GroupByExpr::Expressions(groups, _) = &mut select.group_by else {
        return not_impl_err!(
            "GROUP BY ALL {} is not supported; name the columns",
            modifiers[0]
        );
    };
    if groups.iter().any(|group| matches!(group, Expr::Value(_))) {
        return not_impl_err!(
            "GROUP BY ... {} takes no positions; name the columns",
            modifiers[0]
        );
    }
    *groups = vec![grouping_sets(
        groups.drain(..).map(|group| vec![group]).collect(),
    )];
    Ok(())
}

fn check_table(table: &TableFactor) -> Result<()> {
    match table {
        TableFactor::Table {
            version: Some(version),
            ..
        } => {
            not_impl_err!("{version} is not supported, as a table has only its newest version")
        }
        TableFactor::Table { partitions, .. } if !partitions.is_empty() => {
            not_impl_err!(
                "PARTITION after a table is not supported; filter on the partition's column"
            )
        }
        TableFactor::Table {
            with_ordinality: true,
            ..
        } => {
            not_impl_err!("WITH ORDINALITY is not supported; write row_number() OVER ()")
        }
        _ => Ok(()),
    }
}
