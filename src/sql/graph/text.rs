//! Writing a query whose text is all our own. What the user wrote stands in it as numbered holes,
//! which are filled in the syntax tree, so that no name or literal is ever read as SQL.

use std::ops::ControlFlow;

use arrow::datatypes::DataType;
use datafusion::common::{Result, TableReference};
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, ObjectName, Query, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer};

/// A piece of such a text.
pub type Sql = String;

/// What a numbered name stands for. The user cannot write one: it is told by its impossible place.
#[derive(Clone, Copy)]
pub enum Marker {
    Hole = 1,
    Reference,
    Pattern,
}

impl Marker {
    fn span(self) -> Span {
        Span::new(Location::new(0, self as u64), Location::new(0, 0))
    }

    pub fn token(self, number: usize) -> TokenWithSpan {
        TokenWithSpan::new(
            Token::make_word(&number.to_string(), Some('"')),
            self.span(),
        )
    }

    pub fn expr(self, number: usize) -> Expr {
        Expr::Identifier(Ident::with_quote_and_span(
            '"',
            self.span(),
            number.to_string(),
        ))
    }

    pub fn number_of(self, ident: &Ident) -> Option<usize> {
        ident
            .value
            .parse()
            .ok()
            .filter(|_| ident.span == self.span())
    }

    pub fn in_expr(self, expr: &Expr) -> Option<usize> {
        if let Expr::Identifier(ident) = expr {
            self.number_of(ident)
        } else {
            None
        }
    }

    pub fn in_name(self, name: &ObjectName) -> Option<usize> {
        if let [only] = &name.0[..] {
            self.number_of(only.as_ident()?)
        } else {
            None
        }
    }
}

pub fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

#[derive(Default)]
pub struct Writer {
    /// Tells its names from those of the statement's other patterns.
    serial: usize,
    names: usize,
    exprs: Vec<Expr>,
    tables: Vec<ObjectName>,
}

impl Writer {
    pub fn new(serial: usize) -> Self {
        Self {
            serial,
            ..Self::default()
        }
    }

    /// A name that is used nowhere else. It has the letters and digits of `hint`, for those who read a plan.
    pub fn name(&mut self, hint: &str) -> Sql {
        let plain = hint.chars().map(|own| {
            if own.is_ascii_alphanumeric() {
                own.to_ascii_lowercase()
            } else {
                '_'
            }
        });
        self.names += 1;
        format!(
            "_{}_{}_{}",
            plain.take(30).collect::<String>(),
            self.serial,
            self.names
        )
    }

    /// Puts a new name in the place of each value, and returns the select list that gives them.
    pub fn named<'v>(&mut self, values: impl Iterator<Item = &'v mut Sql>) -> Sql {
        let item = |value: &mut Sql| {
            let name = self.name("value");
            format!("{} AS {name}", std::mem::replace(value, name.clone()))
        };
        values.map(item).collect::<Vec<_>>().join(", ")
    }

    pub fn expr(&mut self, expr: Expr) -> Sql {
        self.exprs.push(expr);
        format!("(${})", self.exprs.len() - 1)
    }

    pub fn column(&mut self, name: &str) -> Sql {
        self.expr(Expr::Identifier(quoted(name)))
    }

    pub fn table(&mut self, reference: &TableReference) -> Sql {
        self.tables.push(
            reference
                .to_vec()
                .iter()
                .map(|part| quoted(part))
                .collect::<Vec<_>>()
                .into(),
        );
        format!("${}", self.tables.len() - 1)
    }

    pub fn cast(&mut self, value: &str, to: &DataType) -> Sql {
        format!(
            "arrow_cast({value}, {})",
            self.expr(Expr::value(Value::SingleQuotedString(to.to_string())))
        )
    }

    pub fn converted(&mut self, value: &str, from: &DataType, to: &DataType) -> Sql {
        if from == to {
            value.to_owned()
        } else {
            self.cast(value, to)
        }
    }

    fn parser(text: &str) -> Result<Parser<'static>> {
        let hole = |token: Token| match &token {
            Token::Placeholder(hole) => {
                Marker::Hole.token(hole[1..].parse().expect("a hole has a number"))
            }
            _ => TokenWithSpan::wrap(token),
        };
        let tokens = Tokenizer::new(&GenericDialect, text)
            .tokenize()
            .map_err(ParserError::from)?;
        Ok(Parser::new(&GenericDialect)
            .with_recursion_limit(1000)
            .with_tokens_with_locations(tokens.into_iter().map(hole).collect()))
    }

    /// Its holes are filled with those of the query that it ends up in.
    pub fn parse_expr(text: &str) -> Result<Expr> {
        Ok(Expr::Nested(Box::new(Self::parser(text)?.parse_expr()?)))
    }

    pub fn finish(mut self, text: &str) -> Result<Box<Query>> {
        let mut query = Self::parser(text)?.parse_query()?;
        let _ = query.visit(&mut self);
        Ok(query)
    }
}

impl VisitorMut for Writer {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Some(hole) = Marker::Hole.in_expr(expr) {
            *expr = self.exprs[hole].clone();
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> ControlFlow<()> {
        if let Some(hole) = Marker::Hole.in_name(name) {
            *name = self.tables[hole].clone();
        }
        ControlFlow::Continue(())
    }
}
