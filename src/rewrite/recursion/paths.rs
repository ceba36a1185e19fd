//! Lists that gain one vertex in each round.

use arrow::array::Array;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ExprSchemable, lit};

use super::counter::constant_of;
use super::draft::Draft;
use crate::exec::recursion::program::{Register, Stage, Term};
use crate::table::encoding::{is_exact_key, keeps_keys};

pub struct Path {
    pub column: usize,
    /// Those of the start, over its input.
    pub first: Vec<Expr>,
    pub appended: Register,
}

impl Path {
    pub fn in_column(draft: &Draft, column: usize) -> Option<Self> {
        let DataType::List(item) = &draft.types[column] else {
            return None;
        };
        let (list, element) = match (
            arguments_of(&draft.results[column], "ArrayAppend"),
            arguments_of(&draft.results[column], "ArrayConcat"),
        ) {
            (Some([list, element]), _) => (list, element),
            (_, Some([list, last])) => (
                list,
                arguments_of(last, "MakeArray")
                    .filter(|elements| elements.len() == 1)?
                    .first()?,
            ),
            _ => return None,
        };
        let first: Vec<Expr> = match &draft.starts[column] {
            Expr::Literal(ScalarValue::List(list), _) if list.is_valid(0) => {
                let elements = list.value(0);
                (0..elements.len())
                    .map(|at| ScalarValue::try_from_array(&elements, at).ok().map(lit))
                    .collect::<Option<_>>()?
            }
            start => arguments_of(start, "MakeArray")?.to_vec(),
        };
        let appended = Term::register_of(element)
            .filter(|&register| draft.types[register] == *item.data_type())?;
        let is_path = Term::register_of(list) == Some(column)
            && is_exact_key(item.data_type())
            && !first.is_empty();
        is_path.then_some(Self {
            column,
            first,
            appended,
        })
    }
}

impl Draft {
    /// `expr` with its element cast rather than its list, if it reads a list in another form of the same type.
    pub fn without_list_casts(&mut self, expr: &Expr) -> Option<Expr> {
        let schema =
            matches!(expr, Expr::Cast(_) | Expr::ScalarFunction(_)).then(|| self.schema())?;
        // What a cast converts, and the type of its items, if both hold the same values.
        let converted = |expr: &Expr| {
            let Expr::Cast(cast) = expr else { return None };
            let (DataType::List(from), DataType::List(to)) =
                (cast.expr.get_type(&schema).ok()?, cast.field.data_type())
            else {
                return None;
            };
            keeps_keys(from.data_type(), to.data_type())
                .then(|| (Expr::clone(&cast.expr), from.data_type().clone()))
        };
        match expr {
            Expr::Cast(outer) => converted(&outer.expr).map(|(list, _)| list).filter(|list| {
                list.get_type(&schema)
                    .is_ok_and(|own| own == *outer.field.data_type())
            }),
            Expr::ScalarFunction(call) => {
                let [list, element] =
                    arguments_of(expr, "ArrayHas").or(arguments_of(expr, "ArrayAppend"))?
                else {
                    return None;
                };
                let (list, item) = converted(list)?;
                let element = self.read_as(Term::register_of(element)?, &item)?;
                call.func
                    .call(vec![list, Term::column(element)])
                    .cast_to(&expr.get_type(&schema).ok()?, &self.schema())
                    .ok()
            }
            _ => None,
        }
    }
}

/// A filter that keeps a path from coming to a vertex twice.
pub struct Guard {
    pub path: Path,
    pub stage: usize,
    /// The column of the path's last vertex.
    pub vertex: usize,
    /// The other vertices that it starts with: constants, and columns that are carried.
    pub forbidden: Vec<Expr>,
}

impl Guard {
    pub fn of(draft: &Draft) -> Option<Self> {
        let mut paths = (0..draft.width()).filter_map(|column| Path::in_column(draft, column));
        paths.find_map(|path| {
            let is_guard = |stage: &Stage| matches!(stage, Stage::Filter(Term(condition)) if lacking(condition) == Some((path.column, path.appended)));
            let stage = draft.stages.iter().position(is_guard)?;
            let vertex = draft.results.iter().position(|result| Term::register_of(result) == Some(path.appended))?;
            let forbidden = path.first.iter().filter(|&element| *element != draft.starts[vertex]).map(|element| {
                let carried = (0..draft.width()).find(|&column| draft.is_carried(column) && draft.starts[column] == *element);
                constant_of(&draft.inputs[0], element).map(lit).or(carried.map(Term::column))
            });
            Some(Self { forbidden: forbidden.collect::<Option<_>>()?, path, stage, vertex })
        })
    }
}

/// The list and the element of a condition that the one lacks the other.
fn lacking(condition: &Expr) -> Option<(Register, Register)> {
    if let Expr::Not(inner) = condition {
        membership(inner)
    } else {
        None
    }
}

/// The registers of `array_has(list, element)`.
pub fn membership(expr: &Expr) -> Option<(Register, Register)> {
    let [list, element] = arguments_of(expr, "ArrayHas")? else {
        return None;
    };
    Term::register_of(list).zip(Term::register_of(element))
}

/// The arguments of a call of one of DataFusion's functions, by the name of its type. Those on
/// lists are a feature that this crate does not need.
pub fn arguments_of<'a>(expr: &'a Expr, function: &str) -> Option<&'a [Expr]> {
    let Expr::ScalarFunction(call) = expr else {
        return None;
    };
    let described = format!("{:?}", call.func.inner());
    described
        .strip_prefix(function)?
        .starts_with(" { signature: ")
        .then_some(&call.args)
}
