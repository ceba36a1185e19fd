//! What a recursion computes, apart from its inputs' data.

use std::fmt;

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;
use datafusion::prelude::ident;
use itertools::Itertools;

use crate::exec::Expression;
use crate::quadtree::Comparison;

/// Derives what a part of a plan needs: comparisons, and a form on the wire.
macro_rules! plan_parts {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
        #[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
        $item
    )*};
}

/// The number of a column of a frame.
pub type Register = usize;

plan_parts! {
    /// An expression over registers.
    pub struct Term(#[cfg_attr(feature = "distributed", serde(with = "crate::exec::wire::expr"))] pub Expr);

    pub struct Program {
        /// The CTE's name, and the shortcuts that apply, for messages.
        pub name: String,
        pub shortcuts: Vec<String>,
        /// By register. That of a path is a list.
        #[cfg_attr(feature = "distributed", serde(with = "crate::exec::wire::types"))]
        pub types: Vec<DataType>,
        /// By register: the domain of its codes, if it holds codes or paths of them.
        pub domains: Vec<Option<usize>>,
        /// The registers in which the rows of one round come to the next.
        pub columns: Vec<Register>,
        /// It is given one row without columns.
        pub start: Pass,
        pub step: Pass,
        pub keep: Keep,
        /// What is kept instead, from the start again, once the data breaks a premise.
        pub plain: Option<Keep>,
        /// Whether the two zeros of a float are one key, as in a `UNION`. No shortcut may merge them.
        pub merges_zeros: bool,
        /// The most rounds that any plan of the query takes, if that is not limited by its rows.
        pub most_rounds: Option<u64>,
        /// It takes the place of the rounds.
        pub reach: Option<Reach>,
        pub goal: Option<Goal>,
        pub output: Output,
    }

    pub struct Pass {
        pub stages: Vec<Stage>,
        /// Where it leaves each of the program's columns.
        pub results: Vec<Register>,
    }

    pub enum Stage {
        Compute { into: Register, term: Term },
        /// A path with one more element, or with only that.
        Extend { into: Register, path: Option<Register>, element: Register },
        /// Whether a path has an element. The term says the same of the path as a list.
        Has { into: Register, path: Register, element: Register, term: Term },
        Filter(Term),
        /// Leaves one of so many `tasks` its part of the rows, by a code.
        #[cfg_attr(not(feature = "distributed"), expect(dead_code))]
        Share { register: Register, task: u32, tasks: u32 },
        Require(Premise),
        Join(Join),
        Group(Grouping),
    }

    /// What a shortcut assumes of some numbers. They are never NaN.
    pub struct Premise {
        pub term: Term,
        /// The bound on their magnitude, or on their sum over all rounds if they are added up.
        pub most: Option<u64>,
        pub is_added_up: bool,
        pub may_be_negative: bool,
        pub may_be_null: bool,
    }

    /// Looks up each row in an input that is the same in all rounds.
    pub struct Join {
        pub input: usize,
        pub kind: JoinKind,
        /// The columns that must equal a register,
        pub keys: Vec<Link>,
        pub matches_nulls: bool,
        /// and those that are read into one.
        pub columns: Vec<Link>,
        /// Rows that would bring NULL into these registers, which hold codes, are left out.
        pub not_null: Vec<Register>,
        /// That of an inner join is a later filter instead.
        pub condition: Option<Term>,
        pub band: Option<Band>,
        /// If it is set, pairs that agree in its one column may become one.
        pub sums: Option<Sums>,
    }

    /// Registers that nothing reads but to add them up. Integers wrap, and the weight saturates.
    pub struct Sums {
        pub totals: Vec<Register>,
        pub weight: Option<Register>,
    }

    pub struct Link {
        pub column: usize,
        pub register: Register,
    }

    pub enum JoinKind {
        Inner,
        Left,
        /// Each row goes on once, with whether it has a match.
        Mark(Register),
    }

    /// Limits on a register that a join reads, which a condition implies. That still decides.
    pub struct Band {
        pub register: Register,
        pub limits: Vec<(Comparison, Term)>,
    }

    /// Merges the rows of one round that agree in a key.
    pub struct Grouping {
        pub key: Vec<Register>,
        /// They are passed on, and are the same in all rows of a round.
        pub uniform: Vec<Register>,
        /// Calls of aggregates, each with its result's register.
        pub calls: Vec<(Term, Register)>,
        /// The number of rows that each stands for.
        pub weight: Option<Register>,
    }

    /// Which rows of a round are returned, and go on to the next.
    pub enum Keep {
        All,
        Merged(Grouping),
        /// The first with each key, and any later one that has a better measure.
        First { key: Vec<Register>, measure: Option<Measure>, is_per_round: bool },
    }

    pub struct Measure {
        pub register: Register,
        pub least_is_best: bool,
    }

    /// A recursion that follows the edges of the step's first join, and keeps each first arrival.
    pub struct Reach {
        pub vertex: Register,
        /// Whether later stages test the target of each edge, and nothing else.
        pub has_gate: bool,
        /// The columns that tell the sources apart. All others but the counter are constant.
        pub source: Vec<Register>,
        pub counter: Option<Counter>,
        /// Whether that is read.
        pub tells_rounds: bool,
        pub last_round: u32,
        pub yields: Yields,
    }

    /// Only the first arrivals at some vertices are read. The step's first join follows edges.
    pub struct Goal {
        /// Its one key is the vertex, and its input has those that are wanted.
        pub wanted: Join,
        /// The column of that first join that becomes the vertex.
        pub target: usize,
        /// The columns that tell the sources apart.
        pub source: Vec<Register>,
    }

    pub struct Counter {
        pub register: Register,
        pub first: i64,
        pub step: i64,
    }

    pub enum Yields {
        Rows,
        /// One row for all that a source reaches, with any of the vertices and their number in this
        /// register; and one for NULL.
        Counts(Register),
        /// Each vertex once, with the best of the sources that reach it.
        Best(Measure),
    }

    #[derive(Default)]
    pub struct Output {
        pub columns: Vec<Register>,
        /// Whether the last of those is the number of rows that each stands for.
        pub is_weighted: bool,
        /// What is emitted may be merged so.
        pub merging: Option<Grouping>,
        /// If it is set, only one best row for each of these keys is emitted.
        pub best: Option<(Vec<Register>, Measure)>,
        /// Whether the reader may stop early, and so gets each round at once.
        pub is_limited: bool,
        /// Whether rows must wait until no premise can break any more.
        pub is_held: bool,
    }
}

impl Term {
    pub fn column(register: Register) -> Expr {
        ident(Expression::column_name(register))
    }

    /// The register that `expr` is.
    pub fn register_of(expr: &Expr) -> Option<Register> {
        expr.try_as_col()?.name.strip_prefix('c')?.parse().ok()
    }

    /// Those that `expr` reads, in order.
    pub fn registers_of(expr: &Expr) -> Vec<Register> {
        let columns = expr.column_refs().into_iter();
        let registers = columns.filter_map(|column| column.name.strip_prefix('c')?.parse().ok());
        registers.sorted().collect()
    }

    pub fn registers(&self) -> Vec<Register> {
        Self::registers_of(&self.0)
    }
}

impl Stage {
    /// The registers that it reads. Those of a join's condition may be its own.
    pub fn reads(&self) -> Vec<Register> {
        match self {
            Self::Compute { term, .. }
            | Self::Filter(term)
            | Self::Require(Premise { term, .. }) => term.registers(),
            Self::Extend { path, element, .. } => path.iter().chain([element]).copied().collect(),
            Self::Share { register, .. } => vec![*register],
            Self::Has { path, element, .. } => vec![*path, *element],
            Self::Join(join) => {
                let limits = join
                    .band
                    .iter()
                    .flat_map(|band| &band.limits)
                    .map(|(_, limit)| limit);
                let terms = join
                    .condition
                    .iter()
                    .chain(limits)
                    .flat_map(Term::registers);
                join.keys
                    .iter()
                    .map(|key| key.register)
                    .chain(terms)
                    .collect()
            }
            Self::Group(grouping) => {
                let arguments = grouping.calls.iter().flat_map(|(call, _)| call.registers());
                grouping.kept().chain(arguments).collect()
            }
        }
    }

    pub fn writes(&self) -> Vec<Register> {
        match self {
            Self::Compute { into, .. } | Self::Extend { into, .. } | Self::Has { into, .. } => {
                vec![*into]
            }
            Self::Filter(_) | Self::Share { .. } | Self::Require(_) => Vec::new(),
            Self::Join(join) => {
                let mark = if let JoinKind::Mark(mark) = join.kind {
                    Some(mark)
                } else {
                    None
                };
                join.columns
                    .iter()
                    .map(|link| link.register)
                    .chain(mark)
                    .collect()
            }
            Self::Group(grouping) => grouping.calls.iter().map(|(_, into)| *into).collect(),
        }
    }

    pub fn as_join(&self) -> Option<&Join> {
        if let Self::Join(join) = self {
            Some(join)
        } else {
            None
        }
    }

    pub fn as_join_mut(&mut self) -> Option<&mut Join> {
        if let Self::Join(join) = self {
            Some(join)
        } else {
            None
        }
    }
}

impl Join {
    /// Pairs each row with every row of an input.
    pub fn with_all_rows(input: usize, columns: Vec<Link>) -> Self {
        Self {
            input,
            kind: JoinKind::Inner,
            keys: Vec::new(),
            matches_nulls: false,
            columns,
            not_null: Vec::new(),
            condition: None,
            band: None,
            sums: None,
        }
    }
}

impl Sums {
    pub fn registers(&self) -> impl Iterator<Item = Register> {
        self.totals.iter().copied().chain(self.weight)
    }
}

impl Grouping {
    /// The registers that a group has from its first row.
    pub fn kept(&self) -> impl Iterator<Item = Register> {
        self.key.iter().chain(&self.uniform).copied()
    }
}

impl Program {
    /// The part of it that one of so many `tasks` runs, if it has sources that never meet.
    #[cfg(feature = "distributed")]
    pub fn share(&self, task: u32, tasks: u32) -> Option<Self> {
        let is_source = |(at, column): &(usize, &Register)| {
            let is_told_apart = if let Keep::First { key, .. } = &self.keep {
                key.contains(column)
            } else {
                true
            };
            is_told_apart
                && self
                    .output
                    .best
                    .as_ref()
                    .is_none_or(|(key, _)| key.contains(column))
                && self.step.results[*at] == **column
                && self.domains[**column].is_some()
                && !self.types[**column].is_nested()
        };
        let (at, _) = self
            .columns
            .iter()
            .enumerate()
            .find(is_source)
            .filter(|_| !self.output.is_limited)?;
        let mut part = Self {
            goal: None,
            ..self.clone()
        };
        part.start.stages.push(Stage::Share {
            register: self.start.results[at],
            task,
            tasks,
        });
        Some(part)
    }

    /// The start's, the step's, and then the goal's.
    pub fn joins(&self) -> impl Iterator<Item = &Join> {
        self.start
            .stages
            .iter()
            .chain(&self.step.stages)
            .filter_map(Stage::as_join)
            .chain(self.goal.as_ref().map(|goal| &goal.wanted))
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let describe = |stage: &Stage| match stage {
            Stage::Join(join) if join.band.is_some() => {
                Some(format!("search input {}", join.input))
            }
            Stage::Join(join) => Some(format!("look up input {}", join.input)),
            Stage::Filter(_) => Some("filter".to_owned()),
            Stage::Group(_) => Some("group".to_owned()),
            _ => None,
        };
        let steps = self
            .step
            .stages
            .iter()
            .filter_map(describe)
            .dedup()
            .join(", ");
        write!(
            f,
            "{}, step=[{steps}], shortcuts=[{}]",
            self.name,
            self.shortcuts.join("; ")
        )
    }
}
