//! Cutting SQL text into statements, so that each is parsed only when its turn comes.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};

pub struct Script<'a> {
    pub statements: Vec<&'a str>,
    /// Whether the last statement has its semicolon.
    pub is_complete: bool,
}

/// Cuts `sql` at its semicolons.
pub fn split(sql: &str) -> Script<'_> {
    // What precedes a lexical error, such as an open quote, is still cut into statements.
    let mut tokens = Vec::new();
    let is_lexed = Tokenizer::new(&GenericDialect, sql)
        .tokenize_with_location_into_buf(&mut tokens)
        .is_ok();
    let mut place = Location::new(1, 1);
    let mut offsets = sql.char_indices().map(|(offset, character)| {
        let next = if character == '\n' {
            Location::new(place.line + 1, 1)
        } else {
            Location::new(place.line, place.column + 1)
        };
        (std::mem::replace(&mut place, next), offset)
    });
    let (mut statements, mut start, mut has_words) = (Vec::new(), 0, false);
    for token in tokens {
        match token.token {
            Token::SemiColon => {
                let end = offsets
                    .find(|(place, _)| *place == token.span.start)
                    .map_or(sql.len(), |(_, offset)| offset);
                statements.extend(std::mem::take(&mut has_words).then(|| sql[start..end].trim()));
                start = sql.len().min(end + 1);
            }
            Token::Whitespace(_) => {}
            _ => has_words = true,
        }
    }
    let is_complete = is_lexed && !has_words;
    statements.extend((!is_complete).then(|| sql[start..].trim()));
    Script {
        statements,
        is_complete,
    }
}
