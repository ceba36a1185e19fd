//! Putting the query of each pattern where the pattern stood.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, plan_datafusion_err};
use datafusion::sql::sqlparser::ast::{
    Expr, ObjectName, Query, TableAlias, TableFactor, VisitorMut,
};

use super::text::Marker;

/// Puts each of the queries in the place of its numbered name.
pub struct Placer<'a>(pub &'a [Query]);

impl VisitorMut for Placer<'_> {
    type Break = DataFusionError;

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
        if let TableFactor::Table {
            name,
            alias,
            sample,
            ..
        } = table
            && let Some(number) = Marker::Pattern.in_name(name)
        {
            *table = TableFactor::Derived {
                lateral: false,
                subquery: Box::new(self.0[number].clone()),
                alias: alias.take().or_else(|| {
                    (self.0.len() == 1).then(|| TableAlias {
                        explicit: true,
                        name: "graph_table".into(),
                        columns: Vec::new(),
                        at: None,
                    })
                }),
                sample: sample.take(),
            };
        }
        ControlFlow::Continue(())
    }
}

/// Refuses a pattern that stands anywhere but for a table that is read.
pub struct Misplaced;

impl VisitorMut for Misplaced {
    type Break = DataFusionError;

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> ControlFlow<Self::Break> {
        Self::unless(Marker::Pattern.in_name(name).is_none())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        Self::unless(Marker::Pattern.in_expr(expr).is_none())
    }
}

impl Misplaced {
    fn unless(is_fine: bool) -> ControlFlow<DataFusionError> {
        if is_fine {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(plan_datafusion_err!(
                "GRAPH_TABLE can stand only in a FROM clause"
            ))
        }
    }
}
