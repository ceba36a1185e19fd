//! Property graphs. A `GRAPH_TABLE` is parsed apart, and a query of joins and recursive CTEs takes its place.
//!
//! A graph's `definition` is kept in the session's `catalog`, and checked against its `tables` at each use.
//! A `pattern` becomes `steps` and `terms`, and `query` has the `lowering` take a `walk` along each path.

mod catalog;
mod cursor;
mod definition;
mod identity;
mod limits;
mod lowering;
mod name;
mod pattern;
mod placing;
mod query;
mod reader;
mod relations;
mod repetition;
mod search;
mod steps;
mod tables;
mod term;
mod terms;
mod text;
mod totals;
mod walk;

use std::collections::HashMap;
use std::ops::Range;

use datafusion::common::{Result, TableReference};
use datafusion::execution::SessionState;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{ObjectName, Query};
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

pub use catalog::{Graphs, ListGraphs};
use cursor::Cursor;
pub use definition::GraphChange;
use pattern::Pattern;
pub use placing::{Misplaced, Placer};
use tables::Graph;
use terms::Surroundings;
use text::Marker;
pub use totals::CheckedCost;

use super::parse::{dialect_of, is_keyword, significant};

fn cursor<'a>(
    state: &SessionState,
    dialect: &'a dyn Dialect,
    tokens: &[TokenWithSpan],
) -> Cursor<'a> {
    let options = &state.config_options().sql_parser;
    let parser = Parser::new(dialect).with_recursion_limit(options.recursion_limit.get());
    Cursor::new(
        parser.with_tokens_with_locations(tokens.to_vec()),
        options.enable_ident_normalization,
    )
}

fn qualified(state: &SessionState, name: ObjectName) -> Result<TableReference> {
    let options = state.config_options();
    let written =
        object_name_to_table_reference(name, options.sql_parser.enable_ident_normalization)?;
    Ok(written
        .resolve(
            &options.catalog.default_catalog,
            &options.catalog.default_schema,
        )
        .into())
}

/// The change that a statement makes to the session's graphs, if it is such a one.
pub fn change_in(state: &SessionState, tokens: &[TokenWithSpan]) -> Result<Option<GraphChange>> {
    if !significant(tokens)
        .take(5)
        .any(|(_, token)| is_keyword(token, "PROPERTY"))
    {
        return Ok(None);
    }
    GraphChange::parse(&mut cursor(state, &*dialect_of(state)?, tokens), &|name| {
        qualified(state, name)
    })
}

/// The positions of the graph's name, if `GRAPH_TABLE (name MATCH` starts at `at`. Nothing else can mean that.
fn graph_name_at(tokens: &[TokenWithSpan], at: usize) -> Option<Range<usize>> {
    let mut next = significant(&tokens[at..]);
    (is_keyword(&tokens[at].token, "GRAPH_TABLE") && *next.nth(1)?.1 == Token::LParen)
        .then_some(())?;
    let start = next.clone().next()?.0;
    loop {
        matches!(next.next()?.1, Token::Word(_)).then_some(())?;
        match next.next()? {
            (_, Token::Period) => {}
            (end, token) => return is_keyword(token, "MATCH").then_some(at + start..at + end),
        }
    }
}

/// The graphs that a statement's patterns name.
#[derive(Default)]
pub struct Patterns(HashMap<TableReference, Graph>);

impl Patterns {
    pub async fn in_statement(state: &SessionState, tokens: &[TokenWithSpan]) -> Result<Self> {
        let mut graphs = HashMap::new();
        for written in (0..tokens.len())
            .filter_map(|at| graph_name_at(tokens, at))
            .collect::<Vec<_>>()
        {
            let name = qualified(
                state,
                cursor(state, &*dialect_of(state)?, &tokens[written.clone()]).object_name()?,
            )?;
            if !graphs.contains_key(&name) {
                graphs.insert(
                    name.clone(),
                    Graphs::find(state, &name, tokens[written.start].span.start).await?,
                );
            }
        }
        Ok(Self(graphs))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Puts a numbered name in the place of each pattern, and returns the queries that these stand for.
    pub fn take_out(
        &self,
        state: &SessionState,
        tokens: &mut Vec<TokenWithSpan>,
    ) -> Result<Vec<Query>> {
        let (dialect, mut queries) = (dialect_of(state)?, Vec::new());
        // One within another comes first.
        for at in (0..tokens.len()).rev() {
            let Some(name) = graph_name_at(tokens, at) else {
                continue;
            };
            limits::PATTERNS.check(queries.len() + 1, tokens[at].span.start)?;
            let mut depth = 1;
            let closes = |own: &TokenWithSpan| {
                depth +=
                    i32::from(own.token == Token::LParen) - i32::from(own.token == Token::RParen);
                depth == 0
            };
            let end = tokens[name.end..]
                .iter()
                .position(closes)
                .map_or(tokens.len(), |last| name.end + last + 1);
            let word = |own: &TokenWithSpan| {
                if let Token::Word(word) = &own.token {
                    Some(word.value.to_lowercase())
                } else {
                    None
                }
            };
            let words = tokens[..at]
                .iter()
                .chain(&tokens[end..])
                .filter_map(word)
                .collect();
            let mut cursor = cursor(state, &*dialect, &tokens[name.start..end]);
            let graph = &self.0[&qualified(state, cursor.object_name()?)?];
            let query = query::query_of(
                Pattern::parse(&mut cursor)?,
                graph,
                &Surroundings {
                    state,
                    words,
                    patterns: &queries,
                },
            )?;
            tokens.splice(at..end, [Marker::Pattern.token(queries.len())]);
            queries.push(query);
        }
        Ok(queries)
    }
}
