//! How large a pattern may be.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{Expr, Query, SetExpr, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::tokenizer::Location;

use super::name::error_at;
use crate::sql::{chains, limits::depth_of, syntax::flow};

pub struct Limit(usize, &'static str);

pub const ELEMENTS: Limit = Limit(128, "vertices and edges in a pattern");
pub const QUANTIFIERS: Limit = Limit(8, "quantifiers in a pattern");
pub const REPEATS: Limit = Limit(1_000_000, "for a bound of a quantifier");
pub const NESTING: Limit = Limit(16, "levels of parentheses in a pattern");
pub const PATTERNS: Limit = Limit(64, "patterns");
const EXPRESSION: Limit = Limit(128, "levels of an expression in a graph statement");

impl Limit {
    pub fn check(&self, amount: usize, place: Location) -> Result<()> {
        let Self(most, what) = self;
        if amount <= *most {
            Ok(())
        } else {
            Err(error_at(
                place,
                format_args!("the statement is over the limit of {most} {what}"),
            ))
        }
    }
}

/// An expression is copied for each use, which recurses.
pub fn check_depth(expr: &mut Expr, place: Location) -> Result<()> {
    struct Depth(usize, Location);
    impl VisitorMut for Depth {
        type Break = DataFusionError;

        fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
            let body: &SetExpr = &query.body;
            flow(EXPRESSION.check(self.0 + depth_of(body), self.1))
        }

        fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
            self.0 += 1;
            flow(chains::regroup(expr).and_then(|()| EXPRESSION.check(self.0, self.1)))
        }

        fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<DataFusionError> {
            self.0 -= 1;
            ControlFlow::Continue(())
        }
    }
    expr.visit(&mut Depth(0, place))
        .break_value()
        .map_or(Ok(()), Err)
}
