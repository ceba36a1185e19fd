//! Functions of a path, and aggregates that run along one.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::sql::sqlparser::ast::{
    self, DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments,
    Spanned, Value,
};
use datafusion::sql::sqlparser::tokenizer::Location;

use super::cursor::error_at;
use super::identity::empty_list;
use super::terms::{Outcome, Reader, Target, Term};
use super::text::{Marker, Sql, Writer};

/// A value that each round of a repetition adds to.
pub struct Total {
    pub group: usize,
    pub fold: Fold,
    pub argument: Term,
    /// That in which the argument is added.
    pub data_type: DataType,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fold {
    Sum,
    Count,
    Least,
    Greatest,
    List,
}

impl Total {
    pub fn first(&self, writer: &mut Writer) -> Sql {
        match self.fold {
            Fold::Sum => writer.cast("0", &self.data_type),
            Fold::Count => "0".to_owned(),
            Fold::Least | Fold::Greatest => writer.cast("NULL", &self.data_type),
            Fold::List => empty_list(&self.data_type, writer),
        }
    }

    pub fn next(&self, total: &str, argument: &str, writer: &mut Writer) -> Sql {
        let value = writer.cast(argument, &self.data_type);
        match self.fold {
            Fold::Sum => format!("{total} + coalesce({value}, {})", self.first(writer)),
            Fold::Count => format!("{total} + CAST({argument} IS NOT NULL AS BIGINT)"),
            Fold::Least => format!("least({total}, {value})"),
            Fold::Greatest => format!("greatest({total}, {value})"),
            Fold::List => format!("array_append({total}, {value})"),
        }
    }
}

/// The type in which values of these types are added up.
pub fn sum_type(types: &[DataType], place: Location) -> Result<DataType> {
    let scale = |own: &DataType| {
        if let DataType::Decimal32(_, scale)
        | DataType::Decimal64(_, scale)
        | DataType::Decimal128(_, scale) = own
        {
            Some(*scale)
        } else {
            None
        }
    };
    match types.iter().find(|own| {
        !own.is_integer() && !own.is_floating() && !own.is_null() && scale(own).is_none()
    }) {
        Some(other) => Err(error_at(
            place,
            format_args!("values of the type {other} cannot be added up along a path"),
        )),
        None if types.iter().any(DataType::is_floating) => Ok(DataType::Float64),
        None => Ok(types
            .iter()
            .filter_map(scale)
            .max()
            .map_or(DataType::Int64, |scale| DataType::Decimal128(38, scale))),
    }
}

impl Reader<'_, '_> {
    /// What stands for a call of `name`, if it reads a path, or `may_aggregate` and does so along one.
    pub fn along_path(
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
            ("sum", false, 1) => ("CASE WHEN $1 > 0 THEN $0 END", &[Fold::Sum, Fold::Count]),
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
    pub fn list(&mut self, group: usize, argument: Expr, place: Location) -> Result<Expr> {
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
            Fold::Count => DataType::Int64,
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

/// Passes the cost of an element on, or fails if it is negative or NULL.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct CheckedCost(Signature);

impl CheckedCost {
    pub const NAME: &str = "qdag_cost";

    pub fn function() -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::new_from_impl(Self(Signature::any(
            1,
            Volatility::Immutable,
        ))))
    }
}

impl ScalarUDFImpl for CheckedCost {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn invoke_with_args(&self, mut arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let costs = arrow::compute::cast(
            &arguments.args[0].to_array(arguments.number_rows)?,
            &DataType::Float64,
        )?;
        if costs.null_count() > 0 {
            return exec_err!("the COST of an element on a path is NULL");
        }
        match costs
            .as_primitive::<Float64Type>()
            .values()
            .iter()
            .find(|cost| !(0.0..).contains(*cost))
        {
            Some(cost) => {
                exec_err!("the COST of an element on a path is {cost}, but it must be 0 or more")
            }
            None => Ok(arguments.args.swap_remove(0)),
        }
    }
}
