//! Refusing a statement that DataFusion would overflow its stack on, or plan for hours.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, plan_datafusion_err};
use datafusion::sql::sqlparser::ast::{Expr, Query, Select, SetExpr, TableFactor, VisitorMut};

/// How deep operators, set operations, joins and CTEs may nest. DataFusion recurses on each level,
/// and takes time in the square of their number or worse.
const MOST_LEVELS: usize = 4096;

/// DataFusion plans a CTE again for each use, so a few of them can double a plan many times.
const MOST_TABLES: usize = 1 << 16;

#[derive(Default)]
pub struct Limits {
    /// The depth of each node on the way to the one in hand.
    depths: Vec<usize>,
    /// The tables so far of each query on that way.
    tables: Vec<usize>,
    /// The names of the CTEs that have yet to be visited, by the address of their query.
    awaited: HashMap<*const Query, String>,
    tables_of_ctes: HashMap<String, usize>,
}

type Flow = ControlFlow<DataFusionError>;

impl Limits {
    fn descend(&mut self, levels: usize) -> Flow {
        let depth = self.depths.last().unwrap_or(&0) + levels;
        self.depths.push(depth);
        if depth <= MOST_LEVELS {
            return ControlFlow::Continue(());
        }
        ControlFlow::Break(plan_datafusion_err!(
            "the statement is over the limit of {MOST_LEVELS} levels of operators, set operations, \
             joins and CTEs. Group a long chain with parentheses, or put its values in a table"
        ))
    }

    fn ascend(&mut self) -> Flow {
        self.depths.pop();
        ControlFlow::Continue(())
    }

    fn add_tables(&mut self, more: usize) -> Flow {
        let total = self.tables.last_mut().map(|tables| {
            *tables += more;
            *tables
        });
        if total <= Some(MOST_TABLES) {
            return ControlFlow::Continue(());
        }
        ControlFlow::Break(plan_datafusion_err!(
            "the statement is over the limit of {MOST_TABLES} tables, as a CTE counts again for each \
             use. Store one that is used several times with CREATE TABLE"
        ))
    }
}

#[recursive::recursive]
pub fn depth_of(body: &SetExpr) -> usize {
    match body {
        SetExpr::SetOperation { left, right, .. } => 1 + depth_of(left).max(depth_of(right)),
        _ => 0,
    }
}

impl VisitorMut for Limits {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        let ctes = query.with.as_ref().map_or(&[][..], |with| &with.cte_tables);
        let named = ctes
            .iter()
            .map(|cte| (&raw const *cte.query, cte.alias.name.value.to_lowercase()));
        self.awaited.extend(named);
        self.tables.push(0);
        self.descend(ctes.len() + depth_of(&query.body))
    }

    fn post_visit_query(&mut self, query: &mut Query) -> Flow {
        let tables = self.tables.pop().unwrap_or(0);
        match self.awaited.remove(&&raw const *query) {
            Some(name) => _ = self.tables_of_ctes.insert(name, tables.max(1)),
            None => self.add_tables(tables)?,
        }
        self.ascend()
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> Flow {
        let TableFactor::Table { name, .. } = table else {
            return ControlFlow::Continue(());
        };
        let name = name.0.last().and_then(|part| part.as_ident());
        let cte = name.and_then(|name| self.tables_of_ctes.get(&name.value.to_lowercase()));
        self.add_tables(cte.copied().unwrap_or(1))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        self.descend(select.from.iter().map(|table| 1 + table.joins.len()).sum())
    }

    fn post_visit_select(&mut self, _: &mut Select) -> Flow {
        self.ascend()
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        // This is what keeps a long chain of ANDs or ORs within the limit.
        if let Err(refusal) = super::chains::regroup(expr) {
            return ControlFlow::Break(refusal);
        }
        self.descend(1)
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> Flow {
        self.ascend()
    }
}
