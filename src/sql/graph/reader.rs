//! Reading an expression of a pattern: its properties, its functions of a path, and its aggregates along one.

use std::ops::ControlFlow;

use arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::Volatility;
use datafusion::sql::sqlparser::ast::{
    self, AccessExpr, BinaryOperator, DuplicateTreatment, Expr, Function, FunctionArg,
    FunctionArgExpr, FunctionArguments, Ident, Query, Spanned, TableFactor, Value, VisitMut,
    VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Location;

use super::name::error_at;
use super::placing::Placer;
use super::term::{Outcome, Reference, Target, Term};
use super::terms::Terms;
use super::text::{Marker, Writer};
use super::totals::{Fold, Total, sum_type};

impl Terms<'_> {
    /// `inside` is the repetition that `expr` is evaluated in.
    pub fn read(&mut self, mut expr: Expr, inside: Option<usize>) -> Result<Term> {
        let _ = expr.visit(&mut Placer(self.around.patterns));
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
}

fn unnested(expr: &Expr) -> &Expr {
    if let Expr::Nested(inner) = expr {
        unnested(inner)
    } else {
        expr
    }
}

struct Reader<'r, 'a> {
    terms: &'r mut Terms<'a>,
    inside: Option<usize>,
    /// By subquery around the place in hand: the names of its tables, which hide variables.
    hidden: Vec<Vec<String>>,
    references: Vec<usize>,
    must_wait: bool,
}

impl Reader<'_, '_> {
    fn refer(&mut self, target: Target, data_type: DataType, place: Location) -> Expr {
        self.references.push(self.terms.references.len());
        self.terms.references.push(Reference {
            target,
            data_type,
            place,
        });
        Marker::Reference.expr(self.terms.references.len() - 1)
    }

    fn variable(&self, ident: &Ident) -> Option<usize> {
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

impl Reader<'_, '_> {
    /// What stands for a call of `name`, if it reads a path, or `may_aggregate` and does so along one.
    fn along_path(
        &mut self,
        name: &str,
        call: &Function,
        may_aggregate: bool,
    ) -> Result<Option<Expr>> {
        let FunctionArguments::List(list) = &call.args else {
            return Ok(None);
        };
        let plain = |argument: &FunctionArg| {
            if let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = argument {
                Some(expr.clone())
            } else {
                None
            }
        };
        let (arguments, place): (Vec<Expr>, _) = (
            list.args.iter().filter_map(plain).collect(),
            call.name.span().start,
        );
        if let ("path_length" | "vertices", [Expr::Identifier(path)]) = (name, &arguments[..]) {
            let (path, known) = (self.terms.name(path), &self.terms.path_names);
            let number = known
                .iter()
                .position(|own| own.as_ref() == Some(&path.text));
            let number = number.ok_or_else(|| {
                path.unknown("path variable", known.iter().flatten().map(String::as_str))
            })?;
            let outcome = if name == "vertices" {
                Outcome::Vertices(number)
            } else {
                Outcome::Length(number)
            };
            return Ok(Some(self.refer(
                Target::Outcome(outcome),
                DataType::Int64,
                place,
            )));
        } else if !may_aggregate
            || !(name == "listagg"
                || self
                    .terms
                    .around
                    .state
                    .aggregate_functions()
                    .contains_key(name))
        {
            return Ok(None);
        }
        let Some(group) = arguments
            .first()
            .and_then(|first| self.repetition_in(first))
        else {
            return Err(error_at(
                place,
                format_args!(
                    "{name} in a pattern runs along one path, so it must read a variable that is repeated"
                ),
            ));
        };
        let is_distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
        let is_plain = call.filter.is_none()
            && call.over.is_none()
            && call.within_group.is_empty()
            && list.clauses.is_empty();
        let argument = match &arguments[0] {
            Expr::Identifier(_) if name == "count" && !is_distinct => {
                Expr::value(Value::Boolean(true))
            }
            argument => argument.clone(),
        };
        let (text, folds): (_, &[Fold]) = match (name, is_distinct, arguments.len()) {
            ("sum", false, 1) => ("CASE WHEN $1 > 0 THEN $0 END", &[Fold::Sum, Fold::Presence]),
            ("avg", false, 1) => (
                "CASE WHEN $1 > 0 THEN CAST($0 AS DOUBLE) / $1 END",
                &[Fold::Sum, Fold::Count],
            ),
            ("count", false, 1) => ("$0", &[Fold::Count]),
            ("count", true, 1) => (
                "CAST(array_length(array_distinct(array_append($0, NULL))) AS BIGINT) - 1",
                &[Fold::List],
            ),
            ("min", _, 1) => ("$0", &[Fold::Least]),
            ("max", _, 1) => ("$0", &[Fold::Greatest]),
            ("array_agg", false, 1) => ("$0", &[Fold::List]),
            ("array_agg", true, 1) => ("array_distinct($0)", &[Fold::List]),
            ("string_agg" | "listagg", false, 1) => ("array_to_string($0, '')", &[Fold::List]),
            ("string_agg" | "listagg", false, 2) => ("array_to_string($0, $1)", &[Fold::List]),
            _ => ("", &[]),
        };
        if folds.is_empty() || !is_plain {
            return Err(error_at(
                place,
                format_args!(
                    "this call of {name} cannot run along a path; a plain sum, count, avg, min, max, array_agg or string_agg can"
                ),
            ));
        }
        let mut parts: Vec<Expr> = folds
            .iter()
            .map(|&fold| self.total(group, fold, argument.clone(), place))
            .collect::<Result<_>>()?;
        parts.extend_from_slice(&arguments[1..]);
        let mut whole = Writer::parse_expr(text)?;
        let _ = ast::visit_expressions_mut(&mut whole, |part| {
            Marker::Hole
                .in_expr(part)
                .into_iter()
                .for_each(|hole| *part = parts[hole].clone());
            ControlFlow::<()>::Continue(())
        });
        Ok(Some(whole))
    }

    /// The values of `argument` in each round.
    fn list(&mut self, group: usize, argument: Expr, place: Location) -> Result<Expr> {
        self.total(group, Fold::List, argument, place)
    }

    fn total(&mut self, group: usize, fold: Fold, argument: Expr, place: Location) -> Result<Expr> {
        let argument = self.terms.read(argument, Some(group))?;
        let own = self.terms.type_of(&argument, place)?;
        let data_type = if fold == Fold::Sum {
            sum_type(&[own], place)?
        } else {
            crate::table::encoding::value_type(&own).clone()
        };
        let result = match fold {
            Fold::Count | Fold::Presence => DataType::Int64,
            Fold::List => DataType::new_list(data_type.clone(), true),
            _ => data_type.clone(),
        };
        self.terms.totals.push(Total {
            group,
            fold,
            argument,
            data_type,
        });
        Ok(self.refer(
            Target::Outcome(Outcome::Total(self.terms.totals.len() - 1)),
            result,
            place,
        ))
    }

    /// The repetition of the first variable that `expr` reads from outside it.
    fn repetition_in(&self, expr: &Expr) -> Option<usize> {
        let found = ast::visit_expressions(expr, |part| {
            let owner = match part {
                Expr::Identifier(owner) => Some(owner),
                Expr::CompoundIdentifier(names) => names.first(),
                _ => None,
            };
            let group = owner.and_then(|owner| self.terms.variables[self.variable(owner)?].group);
            group
                .filter(|&group| Some(group) != self.inside)
                .map_or(ControlFlow::Continue(()), ControlFlow::Break)
        });
        found.break_value()
    }
}
