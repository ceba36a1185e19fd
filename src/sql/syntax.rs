//! Rewriting or refusing the parts of a syntax tree that DataFusion would ignore.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, not_impl_err, plan_err};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    self, AssignmentTarget, Expr, GroupByExpr, GroupByWithModifier, Query, Select, SelectFlavor,
    SelectItem, SetExpr, SetOperator, SetQuantifier, TableFactor, Update, VisitMut, VisitorMut,
};

use super::limits::Limits;
use super::recursion::{self, RecursiveCte};
use super::{sample, using};
use crate::import::shown;
use crate::repair::parse_uuid;

/// What is left to do once the statement has a plan.
#[derive(Default)]
pub struct Findings {
    /// `EXCEPT ALL` or `INTERSECT ALL`.
    pub has_bag_operation: bool,
    /// An outer join with `USING` or `NATURAL`, or an `ASOF JOIN`.
    pub has_marked_join: bool,
    pub recursive: Vec<RecursiveCte>,
}

pub fn rewrite(statement: &mut Statement) -> Result<Findings> {
    let mut findings = Findings::default();
    let flow = match visit(statement, &mut Limits::default()) {
        ControlFlow::Continue(()) => visit(statement, &mut findings),
        refused => refused,
    };
    flow.break_value().map_or(Ok(findings), Err)
}

type Flow = ControlFlow<DataFusionError>;

pub fn flow(outcome: Result<()>) -> Flow {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

pub fn visit(
    statement: &mut Statement,
    visitor: &mut impl VisitorMut<Break = DataFusionError>,
) -> Flow {
    match statement {
        Statement::Statement(statement) => statement.visit(visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(_) => ControlFlow::Continue(()),
        },
        Statement::CreateExternalTable(table) => {
            table.columns.visit(visitor)?;
            table.order_exprs.visit(visitor)
        }
        Statement::Reset(_) => ControlFlow::Continue(()),
    }
}

#[recursive::recursive]
fn has_bag_operation(body: &SetExpr) -> bool {
    let SetExpr::SetOperation {
        op,
        set_quantifier,
        left,
        right,
    } = body
    else {
        return false;
    };
    (*op != SetOperator::Union && *set_quantifier == SetQuantifier::All)
        || has_bag_operation(left)
        || has_bag_operation(right)
}

impl VisitorMut for Findings {
    type Break = DataFusionError;

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
        match statement {
            ast::Statement::Update(update) => flow(check_update(update)),
            _ => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        using::without_piped_outer_join(query);
        if let Some(clause) = &query.for_clause {
            return flow(not_impl_err!(
                "{clause} is not supported; choose the format of the output instead"
            ));
        }
        for with in query.with.iter_mut().filter(|with| with.recursive) {
            with.cte_tables.iter_mut().for_each(recursion::keep_clauses);
            self.recursive
                .extend(with.cte_tables.iter().filter_map(RecursiveCte::of));
        }
        self.has_bag_operation |= has_bag_operation(&query.body);
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> Flow {
        let outcome = rewrite_select(select);
        let has_wildcard = select
            .projection
            .iter()
            .any(|item| matches!(item, SelectItem::Wildcard(_)));
        for tables in &mut select.from {
            self.has_marked_join |= using::mark(tables, has_wildcard);
        }
        flow(outcome)
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        flow(rewrite_uuid(expr))
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> Flow {
        hide_signature(table);
        flow(check_table(table).and_then(|()| sample::rewrite(table)))
    }
}

/// DataFusion has no type UUID. A literal becomes its text, which compares with text and with sixteen bytes.
fn rewrite_uuid(expr: &mut Expr) -> Result<()> {
    let value = match expr {
        Expr::TypedString(typed) if typed.data_type == ast::DataType::Uuid => &typed.value,
        Expr::Cast {
            data_type: ast::DataType::Uuid,
            expr: operand,
            ..
        } => match &**operand {
            Expr::Value(value) => value,
            _ => return not_impl_err!("only a literal or a parameter can be cast to UUID"),
        },
        _ => return Ok(()),
    };
    *expr = Expr::value(match value.value.clone() {
        ast::Value::SingleQuotedString(text) if parse_uuid(&text).is_some() => {
            ast::Value::SingleQuotedString(text.to_lowercase())
        }
        own @ (ast::Value::Null | ast::Value::Placeholder(_)) => own,
        other => return plan_err!("{other} is not a UUID"),
    });
    Ok(())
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

/// DataFusion takes the last name of a target for a column of the table, whatever stands before it.
fn check_update(update: &Update) -> Result<()> {
    let TableFactor::Table { name, alias, .. } = &update.table.relation else {
        return Ok(());
    };
    if !update.table.joins.is_empty() {
        return not_impl_err!(
            "UPDATE of a join is not supported; write WHERE EXISTS, and a subquery for each value"
        );
    } else if alias
        .as_ref()
        .is_some_and(|alias| !alias.columns.is_empty())
    {
        return not_impl_err!(
            "UPDATE cannot rename the columns of its table; write their own names"
        );
    }
    let own_names = name
        .0
        .last()
        .and_then(|part| part.as_ident())
        .into_iter()
        .chain(alias.iter().map(|alias| &alias.name));
    let is_the_table = |qualifier: &ast::Ident| {
        own_names
            .clone()
            .any(|own| own.value.eq_ignore_ascii_case(&qualifier.value))
    };
    for assignment in &update.assignments {
        if let AssignmentTarget::ColumnName(target) = &assignment.target
            && let [.., qualifier, _] = &target.0[..]
            && !qualifier.as_ident().is_some_and(is_the_table)
        {
            return not_impl_err!(
                "UPDATE cannot set {target}, which is no column of {name}; set a struct as a whole"
            );
        }
    }
    Ok(())
}

/// A table's name becomes part of the names of computed columns, and that of a URL may have a secret.
fn hide_signature(table: &mut TableFactor) {
    if let TableFactor::Table {
        name,
        alias: alias @ None,
        ..
    } = table
        && let Some(url) = name
            .0
            .last()
            .and_then(|part| part.as_ident())
            .filter(|own| own.quote_style.is_some())
        && shown(&url.value) != url.value
    {
        *alias = Some(ast::TableAlias {
            explicit: true,
            name: ast::Ident::with_quote('"', shown(&url.value)),
            columns: Vec::new(),
            at: None,
        });
    }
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
