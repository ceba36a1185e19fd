//! A pattern's variables, and what an expression reads of them.

use arrow::datatypes::DataType;
use datafusion::sql::sqlparser::ast::Expr;
use datafusion::sql::sqlparser::tokenizer::Location;

use super::identity::Tables;
use super::tables::Graph;

pub struct Variable {
    pub name: Option<String>,
    pub is_edge: bool,
    /// The repetition that it is part of.
    pub group: Option<usize>,
    /// Those that its labels allow, unless it has none. They decide its properties.
    pub labelled: Option<Tables>,
    /// Those that also fit its neighbours. They decide the types of its properties.
    pub possible: Tables,
    /// The path of each of its occurrences.
    pub paths: Vec<usize>,
}

impl Variable {
    pub fn tables(&self, graph: &Graph) -> Tables {
        self.labelled
            .clone()
            .unwrap_or_else(|| graph.of_kind(self.is_edge))
    }
}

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
