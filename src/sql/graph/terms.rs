//! All that the expressions of a pattern read, and the types of that.

use std::collections::HashSet;
use std::ops::ControlFlow;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::sql::sqlparser::ast::{self, Expr, Ident, Query, Value};
use datafusion::sql::sqlparser::tokenizer::Location;

use super::name::{Name, error_at};
use super::tables::{Graph, type_of};
use super::term::{Reference, Target, Term, Variable};
use super::text::Marker;
use super::totals::Total;
use crate::table::encoding::{is_text, value_type};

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

    pub fn property_type(&self, variable: usize, name: &Name) -> Result<DataType> {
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

    /// Whether two terms always have the same value.
    pub fn are_equal(&self, a: &Term, b: &Term) -> bool {
        let with_first_references = |term: &Term| {
            let mut expr = term.expr.clone();
            let _ = ast::visit_expressions_mut(&mut expr, |part| {
                let target = Marker::Reference
                    .in_expr(part)
                    .map(|at| &self.references[at].target);
                if let Some(first) = self
                    .references
                    .iter()
                    .position(|own| Some(&own.target) == target)
                {
                    *part = Marker::Reference.expr(first);
                }
                ControlFlow::<()>::Continue(())
            });
            expr
        };
        !a.must_wait
            && self.targets(a).eq(self.targets(b))
            && with_first_references(a) == with_first_references(b)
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
