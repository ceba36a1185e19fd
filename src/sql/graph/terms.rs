//! The expressions of a pattern, and what they read of a match.

use std::collections::HashSet;
use std::ops::ControlFlow;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::Volatility;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::sql::sqlparser::ast::{
    self, AccessExpr, BinaryOperator, Expr, Ident, Query, TableFactor, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Location;

use super::cursor::{Name, error_at};
use super::steps::Variable;
use super::tables::{Graph, type_of};
use super::text::Marker;
use super::totals::Total;
use crate::table::encoding::{is_text, value_type};

/// An expression in which numbered references stand for what it reads.
#[derive(Clone)]
pub struct Term {
    pub expr: Expr,
    pub references: Vec<usize>,
    /// Whether it is volatile, or reads the query around the pattern.
    pub must_wait: bool,
}

pub struct Reference {
    pub target: Target,
    pub data_type: DataType,
    pub place: Location,
}

#[derive(Clone, PartialEq)]
pub enum Target {
    Property(usize, String),
    /// Whether two variables are one element.
    Same(usize, usize),
    Outcome(Outcome),
}

/// What is known only once a part of a path has been walked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Total(usize),
    Length(usize),
    Vertices(usize),
}

impl Target {
    pub fn variables(&self) -> Vec<usize> {
        match self {
            Self::Property(variable, _) => vec![*variable],
            Self::Same(a, b) => vec![*a, *b],
            Self::Outcome(_) => Vec::new(),
        }
    }
}

/// What the expressions of a pattern can see beside it.
pub struct Surroundings<'a> {
    pub state: &'a SessionState,
    /// The statement's words outside the pattern, in lower case. A subquery may read what they name.
    pub words: HashSet<String>,
    /// The statement's patterns that have been lowered, among them those within this one.
    pub patterns: &'a [Query],
}

pub struct Terms<'a> {
    pub graph: &'a Graph,
    pub around: &'a Surroundings<'a>,
    pub variables: Vec<Variable>,
    /// By path.
    pub path_names: Vec<Option<String>>,
    /// One for each use.
    pub references: Vec<Reference>,
    pub totals: Vec<Total>,
}

impl Terms<'_> {
    /// `inside` is the repetition that `expr` is evaluated in.
    pub fn read(&mut self, mut expr: Expr, inside: Option<usize>) -> Result<Term> {
        super::put_in(self.around.patterns, &mut expr);
        let mut reader = Reader {
            terms: self,
            inside,
            hidden: Vec::new(),
            references: Vec::new(),
            must_wait: false,
        };
        expr.visit(&mut reader).break_value().map_or(Ok(()), Err)?;
        Ok(Term {
            references: reader.references,
            must_wait: reader.must_wait,
            expr,
        })
    }

    /// The conjuncts of `exprs`.
    pub fn conditions(&mut self, mut exprs: Vec<Expr>, inside: Option<usize>) -> Result<Vec<Term>> {
        let mut conjuncts = Vec::new();
        exprs.reverse();
        while let Some(expr) = exprs.pop() {
            match expr {
                Expr::Nested(inner) => exprs.push(*inner),
                Expr::BinaryOp {
                    left,
                    op: BinaryOperator::And,
                    right,
                } => exprs.extend([*right, *left]),
                expr => conjuncts.push(self.read(expr, inside)?),
            }
        }
        Ok(conjuncts)
    }

    pub fn name(&self, ident: &Ident) -> Name {
        Name::of(
            ident,
            self.around
                .state
                .config_options()
                .sql_parser
                .enable_ident_normalization,
        )
    }

    pub fn find(&self, name: &Name) -> Option<usize> {
        self.variables
            .iter()
            .position(|own| own.name.as_ref() == Some(&name.text))
    }

    pub fn unknown_variable(&self, name: &Name) -> DataFusionError {
        name.unknown(
            "variable",
            self.variables.iter().filter_map(|own| own.name.as_deref()),
        )
    }

    /// Those of all tables of a variable. They may repeat.
    pub fn property_names(&self, variable: usize) -> Vec<&str> {
        let tables = self.variables[variable].tables(self.graph);
        tables
            .into_iter()
            .flat_map(|table| &self.graph.0[table].properties)
            .map(|own| own.name.as_str())
            .collect()
    }

    fn property_type(&self, variable: usize, name: &Name) -> Result<DataType> {
        let (own, property) = (&self.variables[variable], |table: &usize| {
            self.graph.0[*table].property(&name.text)
        });
        let labelled = own.tables(self.graph);
        let possible = Some(&labelled & &own.possible)
            .filter(|tables| tables.iter().any(|table| property(table).is_some()));
        let tables = possible.unwrap_or(labelled);
        let mut types = tables
            .iter()
            .filter_map(|table| Some(&property(table)?.data_type));
        types.try_fold(DataType::Null, |known, own| {
            let unlike = || {
                error_at(
                    name.place,
                    format_args!(
                        "the property '{}' is {known} in one table and {own} in another",
                        name.text
                    ),
                )
            };
            if known.is_null() || known == *own {
                Ok(own.clone())
            } else {
                common_type(&known, own).ok_or_else(unlike)
            }
        })
    }

    pub fn targets<'t>(&'t self, term: &'t Term) -> impl Iterator<Item = &'t Target> {
        term.references
            .iter()
            .map(|&reference| &self.references[reference].target)
    }

    /// That of a value that is added up along a path, and so needs one before any parameter is bound.
    pub fn type_of(&self, term: &Term, place: Location) -> Result<DataType> {
        let mut expr = term.expr.clone();
        let is_parameter = |expr: &Expr| matches!(expr, Expr::Value(own) if matches!(own.value, Value::Placeholder(_)));
        let mut untyped = 0;
        let _ = ast::visit_expressions_mut(&mut expr, |part| {
            untyped += i32::from(is_parameter(part))
                - i32::from(matches!(part, Expr::Cast { expr, .. } if is_parameter(expr)));
            ControlFlow::<()>::Continue(())
        });
        if untyped > 0 {
            return Err(error_at(
                place,
                "a parameter in a COST or in an aggregate along a path needs a CAST",
            ));
        }
        let field =
            |&at: &usize| Field::new(at.to_string(), self.references[at].data_type.clone(), true);
        let schema = DFSchema::from_unqualified_fields(
            term.references.iter().map(field).collect(),
            Default::default(),
        )?;
        type_of(&expr, &schema, self.around.state)
    }
}

fn unnested(expr: &Expr) -> &Expr {
    if let Expr::Nested(inner) = expr {
        unnested(inner)
    } else {
        expr
    }
}

/// One that holds the values of both. For a comparison, DataFusion would make numbers of text, and decimals of floats.
fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    let both = [value_type(a), value_type(b)];
    match both.into_iter().find(|own| is_text(own)) {
        Some(text) => both
            .iter()
            .all(|own| !own.is_nested())
            .then(|| text.clone()),
        None if both.iter().all(|own| own.is_numeric())
            && both.iter().any(|own| own.is_floating()) =>
        {
            Some(DataType::Float64)
        }
        None => comparison_coercion(a, b),
    }
}

pub struct Reader<'r, 'a> {
    pub terms: &'r mut Terms<'a>,
    pub inside: Option<usize>,
    /// By subquery around the place in hand: the names of its tables, which hide variables.
    hidden: Vec<Vec<String>>,
    references: Vec<usize>,
    must_wait: bool,
}

impl Reader<'_, '_> {
    pub fn refer(&mut self, target: Target, data_type: DataType, place: Location) -> Expr {
        self.references.push(self.terms.references.len());
        self.terms.references.push(Reference {
            target,
            data_type,
            place,
        });
        Marker::Reference.expr(self.terms.references.len() - 1)
    }

    pub fn variable(&self, ident: &Ident) -> Option<usize> {
        let name = self.terms.name(ident);
        self.terms
            .find(&name)
            .filter(|_| !self.hidden.iter().flatten().any(|own| *own == name.text))
    }

    /// Whether a name that is no variable could mean something else.
    fn may_be_foreign(&self, ident: &Ident) -> bool {
        !self.hidden.is_empty()
            || self
                .terms
                .around
                .words
                .contains(&ident.value.to_lowercase())
    }

    fn property(&mut self, owner: &Ident, property: &Ident) -> Result<Option<Expr>> {
        let Some(variable) = self.variable(owner) else {
            // No recursion can read a column of the query around the pattern.
            self.must_wait |= self.hidden.is_empty();
            return if self.may_be_foreign(owner) {
                Ok(None)
            } else {
                Err(self.terms.unknown_variable(&self.terms.name(owner)))
            };
        };
        let (mut name, known) = (
            self.terms.name(property),
            self.terms.property_names(variable),
        );
        name.text = known[name.among("property", known.iter().copied())?].to_owned();
        if let Some(group) = self.terms.variables[variable]
            .group
            .filter(|&group| Some(group) != self.inside)
        {
            return self
                .list(
                    group,
                    Expr::CompoundIdentifier(vec![owner.clone(), property.clone()]),
                    name.place,
                )
                .map(Some);
        }
        let data_type = self.terms.property_type(variable, &name)?;
        Ok(Some(self.refer(
            Target::Property(variable, name.text),
            data_type,
            name.place,
        )))
    }

    /// What stands for `expr`, if it reads the match.
    fn replacement(&mut self, expr: &Expr) -> Result<Option<Expr>> {
        let accessed = |root: Expr, access_chain: Vec<AccessExpr>| {
            if access_chain.is_empty() {
                root
            } else {
                Expr::CompoundFieldAccess {
                    root: Box::new(root),
                    access_chain,
                }
            }
        };
        Ok(match expr {
            Expr::CompoundIdentifier(names) if names.len() >= 2 => {
                let fields = names[2..]
                    .iter()
                    .map(|field| AccessExpr::Dot(Expr::Identifier(field.clone())));
                self.property(&names[0], &names[1])?
                    .map(|value| accessed(value, fields.collect()))
            }
            Expr::CompoundFieldAccess { root, access_chain } => {
                match (&**root, &access_chain[..]) {
                    (
                        Expr::Identifier(owner),
                        [AccessExpr::Dot(Expr::Identifier(property)), rest @ ..],
                    ) => self
                        .property(owner, property)?
                        .map(|value| accessed(value, rest.to_vec())),
                    _ => None,
                }
            }
            Expr::BinaryOp {
                left,
                op: op @ (BinaryOperator::Eq | BinaryOperator::NotEq),
                right,
            } => {
                let (Expr::Identifier(left), Expr::Identifier(right)) =
                    (unnested(left), unnested(right))
                else {
                    return Ok(None);
                };
                let Some((a, b)) = self.variable(left).zip(self.variable(right)) else {
                    return Ok(None);
                };
                let same = self.refer(Target::Same(a, b), DataType::Boolean, left.span.start);
                Some(if *op == BinaryOperator::Eq {
                    same
                } else {
                    Expr::UnaryOp {
                        op: ast::UnaryOperator::Not,
                        expr: Box::new(same),
                    }
                })
            }
            Expr::Identifier(ident)
                if self.hidden.is_empty() && Marker::Reference.number_of(ident).is_none() =>
            {
                let name = self.terms.name(ident);
                let is_property = self
                    .terms
                    .graph
                    .0
                    .iter()
                    .any(|table| table.property(&name.text).is_some());
                let advice = match () {
                    () if self.variable(ident).is_some() => {
                        "is a whole element; name one of its properties"
                    }
                    () if self
                        .terms
                        .path_names
                        .iter()
                        .flatten()
                        .any(|own| *own == name.text) =>
                    {
                        "is a whole path; pass it to path_length or vertices"
                    }
                    () if is_property && !self.may_be_foreign(ident) => {
                        "is a property; write its variable before it"
                    }
                    () => return Ok(None),
                };
                return Err(error_at(
                    name.place,
                    format_args!("'{}' {advice}", name.text),
                ));
            }
            Expr::Function(call) => {
                let name = call.name.to_string().to_lowercase();
                let function = self.terms.around.state.scalar_functions().get(&name);
                self.must_wait |=
                    function.is_some_and(|own| own.signature().volatility == Volatility::Volatile);
                self.along_path(&name, call, self.hidden.is_empty())?
            }
            _ => None,
        })
    }
}

impl VisitorMut for Reader<'_, '_> {
    type Break = DataFusionError;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        match self.replacement(expr) {
            Ok(new) => new.into_iter().for_each(|new| *expr = new),
            Err(error) => return ControlFlow::Break(error),
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        /// Those of the outermost query, and the depth in hand.
        struct Names(Vec<Ident>, usize);
        impl VisitorMut for Names {
            type Break = ();

            fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
                self.1 += 1;
                ControlFlow::Continue(())
            }

            fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
                self.1 -= 1;
                ControlFlow::Continue(())
            }

            fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
                use TableFactor::{Derived, Function, NestedJoin, Table, UNNEST};
                match table {
                    _ if self.1 > 1 => {}
                    Table {
                        alias: Some(alias), ..
                    }
                    | Derived {
                        alias: Some(alias), ..
                    }
                    | Function {
                        alias: Some(alias), ..
                    }
                    | UNNEST {
                        alias: Some(alias), ..
                    }
                    | NestedJoin {
                        alias: Some(alias), ..
                    } => self.0.push(alias.name.clone()),
                    Table { name, .. } => self
                        .0
                        .extend(name.0.last().and_then(|part| part.as_ident()).cloned()),
                    _ => {}
                }
                ControlFlow::Continue(())
            }
        }
        let mut names = Names(Vec::new(), 0);
        let _ = query.visit(&mut names);
        self.hidden.push(
            names
                .0
                .iter()
                .map(|ident| self.terms.name(ident).text)
                .collect(),
        );
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<DataFusionError> {
        self.hidden.pop();
        ControlFlow::Continue(())
    }
}
