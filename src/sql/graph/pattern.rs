//! What stands in a `GRAPH_TABLE`, as it is written.

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Ident};
use datafusion::sql::sqlparser::tokenizer::{Location, Span, Token};

use super::cursor::Cursor;
use super::limits;
use super::name::{Name, error_at};

pub struct Pattern {
    pub paths: Vec<Path>,
    pub condition: Option<Expr>,
    pub columns: Option<Vec<Selection>>,
}

pub enum Selection {
    Value(Box<Expr>, Option<Name>),
    /// `variable.*`
    Properties(Name),
}

pub struct Path {
    pub place: Location,
    pub name: Option<Name>,
    pub search: Search,
    pub mode: Mode,
    pub sequence: Sequence,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Search {
    All,
    Any,
    AnyShortest,
    AllShortest,
    AnyCheapest,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Walk,
    Trail,
    Acyclic,
}

/// Each edge and each repetition has a vertex on either side. Two vertices in a row are the same.
#[derive(Default)]
pub struct Sequence {
    pub parts: Vec<Part>,
    pub conditions: Vec<Expr>,
}

pub enum Part {
    Vertex(Element),
    Edge(Element, Direction),
    Repeated(Sequence, Quantifier),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Right,
    Left,
    Either,
}

#[derive(Clone, Copy)]
pub struct Quantifier {
    /// Among those of the pattern.
    pub number: usize,
    pub place: Location,
    pub least: usize,
    pub most: Option<usize>,
}

#[derive(Default)]
pub struct Element {
    pub variable: Option<Name>,
    pub label: Option<Label>,
    pub cost: Option<Box<Expr>>,
}

pub enum Label {
    Named(Name),
    Any,
    Not(Box<Label>),
    All(Vec<Label>),
    OneOf(Vec<Label>),
}

impl Pattern {
    /// From `MATCH` to the closing parenthesis.
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        cursor.expect_words("MATCH")?;
        let mut reader = Reader {
            elements: 0,
            quantifiers: 0,
        };
        let paths = cursor.several(|cursor| reader.path(cursor))?;
        let condition = cursor.words("WHERE").then(|| cursor.expr()).transpose()?;
        let selection = |cursor: &mut Cursor| {
            if !(cursor.has_token(1, &Token::Period) && cursor.has_token(2, &Token::Mul)) {
                return cursor
                    .named_expr()
                    .map(|(expr, name)| Selection::Value(Box::new(expr), name));
            }
            let variable = cursor.name()?;
            cursor
                .expect('.')
                .and_then(|()| cursor.expect('*'))
                .map(|()| Selection::Properties(variable))
        };
        let has_columns = cursor.words("COLUMNS");
        let has_all = has_columns
            && cursor.has_token(1, &Token::Mul)
            && "(*)".chars().all(|symbol| cursor.symbol(symbol));
        let columns = (has_columns && !has_all)
            .then(|| cursor.list(selection))
            .transpose()?;
        cursor.expect(')').map(|()| Self {
            paths,
            condition,
            columns,
        })
    }
}

impl Sequence {
    fn push(&mut self, part: Part) {
        if !matches!(part, Part::Vertex(_)) {
            self.end_with_vertex();
        }
        self.parts.push(part);
    }

    fn end_with_vertex(&mut self) {
        if !matches!(self.parts.last(), Some(Part::Vertex(_))) {
            self.parts.push(Part::Vertex(Element::default()));
        }
    }
}

/// Counts what a pattern has so far.
struct Reader {
    elements: usize,
    quantifiers: usize,
}

impl Reader {
    fn path(&mut self, cursor: &mut Cursor) -> Result<Path> {
        let variable = |cursor: &mut Cursor| {
            let name = (cursor.has_name() && cursor.has_token(1, &Token::Eq))
                .then(|| cursor.name())
                .transpose()?;
            Result::<_>::Ok(name.filter(|_| cursor.symbol('=')))
        };
        let (place, name) = (cursor.place(), variable(cursor)?);
        let searches = [
            ("ANY SHORTEST", Search::AnyShortest),
            ("ALL SHORTEST", Search::AllShortest),
            ("ANY CHEAPEST", Search::AnyCheapest),
            ("ANY", Search::Any),
            ("ALL", Search::All),
        ];
        let search = searches
            .into_iter()
            .find(|(words, _)| cursor.words(words))
            .map_or(Search::All, |(_, search)| search);
        let modes = [
            ("WALK", Mode::Walk),
            ("TRAIL", Mode::Trail),
            ("ACYCLIC", Mode::Acyclic),
        ];
        let mode = modes
            .into_iter()
            .find(|(word, _)| cursor.words(word))
            .map_or(Mode::Walk, |(_, mode)| mode);
        if !cursor.has_token(1, &Token::Eq) {
            cursor.words("PATH|PATHS");
        }
        let name = if name.is_some() {
            name
        } else {
            variable(cursor)?
        };
        Ok(Path {
            place,
            name,
            search,
            mode,
            sequence: self.sequence(cursor)?,
        })
    }

    fn sequence(&mut self, cursor: &mut Cursor) -> Result<Sequence> {
        let mut whole = Sequence::default();
        loop {
            let (place, mut next) = (cursor.place(), Sequence::default());
            if let Some((_, close)) = [('(', ')'), ('[', ']')]
                .into_iter()
                .find(|(open, _)| cursor.symbol(*open))
            {
                if close == ')'
                    && (cursor.has_name()
                        || [Token::RParen, Token::Colon, Token::LBrace]
                            .iter()
                            .any(|token| cursor.has_token(0, token)))
                {
                    let vertex = self.element(cursor, &mut whole.conditions)?;
                    whole.push(Part::Vertex(vertex));
                    cursor.expect(')')?;
                    continue;
                }
                next = cursor.nested(|cursor| self.sequence(cursor))?;
                next.conditions
                    .extend(cursor.words("WHERE").then(|| cursor.expr()).transpose()?);
                cursor.expect(close)?;
            } else if let Some(edge) = self.edge(cursor, &mut next.conditions)? {
                next.parts.push(edge);
            } else if whole.parts.is_empty() {
                return cursor.expected("a vertex or an edge");
            } else {
                whole.end_with_vertex();
                return Ok(whole);
            }
            let Some(quantifier) = self.quantifier(cursor)? else {
                next.parts.into_iter().for_each(|part| whole.push(part));
                whole.conditions.extend(next.conditions);
                continue;
            };
            if next
                .parts
                .iter()
                .any(|part| matches!(part, Part::Repeated(..)))
            {
                return Err(error_at(
                    quantifier.place,
                    "a part with a quantifier cannot be repeated again",
                ));
            } else if !next.parts.iter().any(|part| matches!(part, Part::Edge(..))) {
                return Err(error_at(place, "a part that is repeated needs an edge"));
            }
            let mut repeated = Sequence {
                parts: Vec::new(),
                conditions: next.conditions,
            };
            next.parts.into_iter().for_each(|part| repeated.push(part));
            repeated.end_with_vertex();
            whole.push(Part::Repeated(repeated, quantifier));
        }
    }

    fn edge(&mut self, cursor: &mut Cursor, conditions: &mut Vec<Expr>) -> Result<Option<Part>> {
        let points_left = cursor.symbol('<');
        if !cursor.symbol('-') {
            return if points_left {
                cursor.expected('-')
            } else {
                Ok(None)
            };
        }
        let element = if cursor.symbol('[') {
            let element = self.element(cursor, conditions)?;
            cursor
                .expect(']')
                .and_then(|()| cursor.expect('-'))
                .map(|()| element)?
        } else {
            self.count_element(cursor).map(|()| Element::default())?
        };
        let direction = match (points_left, cursor.symbol('>')) {
            (false, true) => Direction::Right,
            (true, false) => Direction::Left,
            _ => Direction::Either,
        };
        Ok(Some(Part::Edge(element, direction)))
    }

    fn count_element(&mut self, cursor: &Cursor) -> Result<()> {
        self.elements += 1;
        limits::ELEMENTS.check(self.elements, cursor.place())
    }

    fn element(&mut self, cursor: &mut Cursor, conditions: &mut Vec<Expr>) -> Result<Element> {
        self.count_element(cursor)?;
        let ends_name = [Token::Colon, Token::RBracket, Token::RParen]
            .iter()
            .any(|token| cursor.has_token(1, token))
            || cursor.has_word(1, &["IS", "WHERE"]);
        let has_variable = cursor.has_name()
            && !cursor.has_word(0, &["IS", "WHERE"])
            && (ends_name || !cursor.has_word(0, &["COST"]));
        let mut variable = has_variable.then(|| cursor.name()).transpose()?;
        let label = (cursor.symbol(':') || cursor.words("IS"))
            .then(|| Label::parse(cursor))
            .transpose()?;
        let place = cursor.place();
        if cursor.symbol('{') {
            let owner = variable.get_or_insert(Name {
                text: format!("{UNNAMED}{}", self.elements),
                place,
            });
            conditions.extend(cursor.several(|cursor| {
                let property = cursor.name()?;
                let names = [&*owner, &property].map(|name| {
                    Ident::with_quote_and_span('"', Span::new(name.place, name.place), &name.text)
                });
                cursor.expect(':')?;
                let right = Box::new(Expr::Nested(Box::new(cursor.expr()?)));
                Ok(Expr::BinaryOp {
                    left: Box::new(Expr::CompoundIdentifier(names.into())),
                    op: BinaryOperator::Eq,
                    right,
                })
            })?);
            cursor.expect('}')?;
        }
        conditions.extend(cursor.words("WHERE").then(|| cursor.expr()).transpose()?);
        let cost = cursor
            .words("COST")
            .then(|| cursor.expr().map(Box::new))
            .transpose()?;
        Ok(Element {
            variable,
            label,
            cost,
        })
    }

    fn quantifier(&mut self, cursor: &mut Cursor) -> Result<Option<Quantifier>> {
        let place = cursor.place();
        let bound = |cursor: &mut Cursor| {
            let bound = cursor
                .number()?
                .map(|bound| usize::try_from(bound).unwrap_or(usize::MAX));
            limits::REPEATS
                .check(bound.unwrap_or(0), place)
                .map(|()| bound)
        };
        let (least, most) = match () {
            () if cursor.symbol('*') => (0, None),
            () if cursor.symbol('+') => (1, None),
            () if cursor.symbol('{') => {
                let least = bound(cursor)?;
                let most = match least {
                    _ if cursor.symbol(',') => bound(cursor)?,
                    None => return cursor.expected("a number"),
                    exact => exact,
                };
                cursor.expect('}').map(|()| (least.unwrap_or(0), most))?
            }
            () => return Ok(None),
        };
        self.quantifiers += 1;
        limits::QUANTIFIERS.check(self.quantifiers, place)?;
        match most {
            Some(most) if most < least => Err(error_at(
                place,
                "the upper bound of a quantifier is below its lower one",
            )),
            _ => Ok(Some(Quantifier {
                number: self.quantifiers,
                place,
                least,
                most,
            })),
        }
    }
}

/// The start of the name of an element that has none, but has a condition.
pub const UNNAMED: &str = "#element ";

impl Label {
    fn parse(cursor: &mut Cursor) -> Result<Self> {
        let mut alternatives = vec![vec![Self::factor(cursor)?]];
        loop {
            if cursor.symbol('|') {
                alternatives.push(Vec::new());
            } else if !cursor.symbol('&') {
                return Ok(Self::OneOf(
                    alternatives.into_iter().map(Self::All).collect(),
                ));
            }
            let last = alternatives.len() - 1;
            alternatives[last].push(Self::factor(cursor)?);
        }
    }

    fn factor(cursor: &mut Cursor) -> Result<Self> {
        Ok(match () {
            () if cursor.symbol('%') => Self::Any,
            () if cursor.symbol('!') => Self::Not(Box::new(cursor.nested(Self::factor)?)),
            () if cursor.symbol('(') => cursor
                .nested(Self::parse)
                .and_then(|label| cursor.expect(')').map(|()| label))?,
            () => Self::Named(cursor.name()?),
        })
    }

    /// Whether it holds of an element with the labels `own`, of all that are `known`.
    pub fn holds(&self, own: &[String], known: &[&str], kind: &str) -> Result<bool> {
        let each = |labels: &[Self]| {
            labels
                .iter()
                .map(|label| label.holds(own, known, kind))
                .collect::<Result<Vec<bool>>>()
        };
        Ok(match self {
            Self::Named(name) => {
                let label = known[name.among(kind, known.iter().copied())?];
                own.iter().any(|own| own == label)
            }
            Self::Any => true,
            Self::Not(label) => !label.holds(own, known, kind)?,
            Self::All(labels) => !each(labels)?.contains(&false),
            Self::OneOf(labels) => each(labels)?.contains(&true),
        })
    }
}
