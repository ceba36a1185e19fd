//! From text to a syntax tree, however deep.

use datafusion::common::config::Dialect;
use datafusion::common::{Result, not_impl_err, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{Query, Select, SetExpr, TableAlias, TableFactor};
use datafusion::sql::sqlparser::dialect::{
    Dialect as ParserDialect, GenericDialect, dialect_from_str,
};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

/// Dropping a tree recurses. This is ample for one level, also in a debug build.
const STACK_BYTES_PER_LEVEL: usize = 512;

pub fn dialect_of(state: &SessionState) -> Result<Box<dyn ParserDialect>> {
    let name = state.config_options().sql_parser.dialect;
    dialect_from_str(name).ok_or_else(|| {
        plan_datafusion_err!("the SQL dialect {name} is none of {}", Dialect::available())
    })
}

pub fn tokens_of(state: &SessionState, sql: &str) -> Result<Vec<TokenWithSpan>> {
    Ok(Tokenizer::new(&*dialect_of(state)?, sql)
        .tokenize_with_location()
        .map_err(ParserError::from)?)
}

/// Those that are no white space, with their positions.
pub fn significant(tokens: &[TokenWithSpan]) -> impl Iterator<Item = (usize, &Token)> + Clone {
    tokens
        .iter()
        .map(|own| &own.token)
        .enumerate()
        .filter(|(_, token)| !matches!(token, Token::Whitespace(_)))
}

pub fn is_keyword(token: &Token, keyword: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(keyword))
}

/// Runs `parse` on a stack that is large enough to drop the tree of `tokens`, and has `more` bytes.
pub fn on_ample_stack<T>(
    tokens: Vec<TokenWithSpan>,
    more: usize,
    parse: impl FnOnce(Vec<TokenWithSpan>) -> T,
) -> T {
    let levels = tokens
        .iter()
        .filter(|token| may_add_a_level(&token.token))
        .count();
    let stack_bytes = levels * STACK_BYTES_PER_LEVEL + more;
    stacker::maybe_grow(stack_bytes, stack_bytes + (1 << 20), || parse(tokens))
}

pub fn statement_of(state: &SessionState, tokens: Vec<TokenWithSpan>) -> Result<Statement> {
    let mut statements = DFParserBuilder::new(tokens)
        .with_dialect(&*dialect_of(state)?)
        .with_recursion_limit(state.config_options().sql_parser.recursion_limit.get())
        .build()?
        .parse_statements()?;
    if statements.len() > 1 {
        return not_impl_err!("one call runs only a single SQL statement");
    }
    statements
        .pop_front()
        .ok_or_else(|| plan_datafusion_err!("there is no statement in the SQL"))
}

/// The parser limits the depth of parentheses, but not that of a chain of operators.
fn may_add_a_level(token: &Token) -> bool {
    use Token::{Comma, LParen, Number, RParen, SingleQuotedString, Whitespace};
    !matches!(
        token,
        Whitespace(_) | Comma | LParen | RParen | Number(..) | SingleQuotedString(_)
    )
}

/// A query of our own, whose parts are then replaced.
pub fn template(sql: &'static str) -> Box<Query> {
    let query = Parser::new(&GenericDialect)
        .try_with_sql(sql)
        .and_then(|mut parser| parser.parse_query());
    query.expect("a template is valid SQL")
}

/// The body of a template that is one SELECT.
pub fn select_of(template: &mut Query) -> &mut Select {
    match &mut *template.body {
        SetExpr::Select(select) => select,
        _ => unreachable!("the template is one SELECT"),
    }
}

/// The template `sql`, reading `table`.
pub fn reading(sql: &'static str, table: TableFactor) -> Box<Query> {
    let mut query = template(sql);
    select_of(&mut query).from[0].relation = table;
    query
}

pub fn derived(subquery: Box<Query>, alias: Option<TableAlias>) -> TableFactor {
    TableFactor::Derived {
        lateral: false,
        subquery,
        alias,
        sample: None,
    }
}
