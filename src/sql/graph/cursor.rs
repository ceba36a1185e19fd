//! Reading the tokens of a graph statement.

use std::fmt::Display;

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{Expr, ObjectName};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Location, Token};
use itertools::Itertools;

use super::name::{Name, error_at};

pub struct Cursor<'a> {
    parser: Parser<'a>,
    folds_case: bool,
    /// The characters of the next token that have been taken. Dialects cut `]->+` into different tokens.
    taken: usize,
    depth: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(parser: Parser<'a>, folds_case: bool) -> Self {
        Self {
            parser,
            folds_case,
            taken: 0,
            depth: 0,
        }
    }

    pub fn place(&self) -> Location {
        self.parser.peek_token_ref().span.start
    }

    pub fn expected<T>(&self, what: impl Display) -> Result<T> {
        Err(error_at(
            self.place(),
            format_args!(
                "expected {what}, found {}",
                self.parser.peek_token_ref().token
            ),
        ))
    }

    /// Whether the token after `skipped` others is one of some keywords.
    pub fn has_word(&self, skipped: usize, words: &[&str]) -> bool {
        let is_it = |own: &str| words.iter().any(|word| own.eq_ignore_ascii_case(word));
        matches!(&self.parser.peek_nth_token_ref(skipped).token, Token::Word(own) if own.quote_style.is_none() && is_it(&own.value))
    }

    /// Whether the token after `skipped` others is `token`.
    pub fn has_token(&self, skipped: usize, token: &Token) -> bool {
        self.parser.peek_nth_token_ref(skipped).token == *token
    }

    /// Takes the keywords of `phrase` if they come next. Alternatives are written `A|B`.
    pub fn words(&mut self, phrase: &str) -> bool {
        let are_next = phrase
            .split(' ')
            .enumerate()
            .all(|(at, words)| self.has_word(at, &words.split('|').collect_vec()));
        phrase
            .split(' ')
            .filter(|_| are_next)
            .for_each(|_| self.parser.advance_token());
        are_next
    }

    pub fn expect_words(&mut self, phrase: &str) -> Result<()> {
        if self.words(phrase) {
            Ok(())
        } else {
            self.expected(phrase.replace('|', " or "))
        }
    }

    /// Takes a character of punctuation if it comes next.
    pub fn symbol(&mut self, symbol: char) -> bool {
        let text = match &self.parser.peek_token_ref().token {
            Token::Word(_) | Token::EOF => return false,
            token => token.to_string(),
        };
        let is_next = text.chars().nth(self.taken) == Some(symbol);
        self.taken += usize::from(is_next);
        if self.taken == text.chars().count() {
            self.parser.advance_token();
            self.taken = 0;
        }
        is_next
    }

    pub fn expect(&mut self, symbol: char) -> Result<()> {
        if self.symbol(symbol) {
            Ok(())
        } else {
            self.expected(symbol)
        }
    }

    pub fn expect_end(&mut self) -> Result<()> {
        while self.symbol(';') {}
        if self.has_token(0, &Token::EOF) {
            Ok(())
        } else {
            self.expected("the end")
        }
    }

    pub fn has_name(&self) -> bool {
        matches!(self.parser.peek_token_ref().token, Token::Word(_))
    }

    pub fn name(&mut self) -> Result<Name> {
        if self.has_name() {
            Ok(Name::of(&self.parser.parse_identifier()?, self.folds_case))
        } else {
            self.expected("a name")
        }
    }

    pub fn object_name(&mut self) -> Result<ObjectName> {
        Ok(self.parser.parse_object_name(false)?)
    }

    pub fn number(&mut self) -> Result<Option<u64>> {
        let is_number = matches!(self.parser.peek_token_ref().token, Token::Number(..));
        Ok(is_number
            .then(|| self.parser.parse_literal_uint())
            .transpose()?)
    }

    pub fn expr(&mut self) -> Result<Expr> {
        if self.taken > 0 {
            return self.expected("a space before the expression");
        }
        let place = self.place();
        let mut expr = self.parser.parse_expr()?;
        super::limits::check_depth(&mut expr, place)?;
        Ok(expr)
    }

    /// An expression, and any name that is given to it.
    pub fn named_expr(&mut self) -> Result<(Expr, Option<Name>)> {
        let expr = self.expr()?;
        Ok((
            expr,
            (self.words("AS") || self.has_name())
                .then(|| self.name())
                .transpose()?,
        ))
    }

    /// One or more, with commas between them.
    pub fn several<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.symbol(',') && !self.has_token(0, &Token::RParen) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// As [`Self::several`], in parentheses.
    pub fn list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect('(')?;
        let items = self.several(item)?;
        self.expect(')').map(|()| items)
    }

    /// Runs `read` one level deeper.
    pub fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        super::limits::NESTING.check(self.depth + 1, self.place())?;
        self.depth += 1;
        let outcome = read(self);
        self.depth -= 1;
        outcome
    }
}
