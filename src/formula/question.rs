//! What is asked of a join beyond its tuples: predicates, and aggregates by group.
//!
//! Both are made of expressions that the engine does not look into. Each has a general form,
//! evaluated on joined tuples, and may have a faster one, made of expressions that each read one
//! atom. The engine takes the faster one where the data shows that it gives the same answer.

use super::Var;

/// The number of an expression among those of the query.
pub type ExprId = usize;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Question {
    /// By expression: the variables that it reads.
    pub reads: Vec<Vec<Var>>,
    /// Variables that stand for an amount, a time or a row of one atom. They are carried beside
    /// its tuples, and never searched.
    pub attributes: Vec<Var>,
    pub checks: Vec<Check>,
    /// By lookup of the block: what one of its tuples must pass, to be a match.
    pub lookup_checks: Vec<Vec<Check>>,
    /// Present if the block's output variables are groups.
    pub grouping: Option<Grouping>,
    /// Present if the tuples are listed, and only the best are wanted.
    pub ranking: Option<Ranking>,
}

/// The plan above keeps the first `count` tuples of each partition, by a key. It still decides, so more may be listed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Ranking {
    pub count: usize,
    pub partition: Vec<ExprId>,
    /// The key is their sum or their product, and is NULL if any is. Each reads one atom.
    pub factors: Vec<TermFactor>,
    pub combine: Combine,
    /// No partial result may have more bits than this, as its type would overflow.
    pub bits: Option<u32>,
    pub is_descending: bool,
    pub nulls_first: bool,
    /// Whether it matters which of the tuples with equal keys are listed.
    pub keeps_ties: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Grouping {
    pub measures: Vec<Measure>,
    /// The group variable whose groups should come together, if it matters.
    pub lead: Option<Var>,
}

/// A predicate that a result must pass.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Check {
    pub predicate: ExprId,
    /// It implies each of these.
    pub bands: Vec<Band>,
}

/// `low - high <= slack`, on integers or on the ranks of floats. Neither side is NULL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Band {
    pub low: ExprId,
    pub high: ExprId,
    pub slack: i64,
    pub premise: Premise,
}

/// When a band may be trusted, and how far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Premise {
    /// It is as good as its part of the predicate.
    None,
    /// Likewise, if no difference of its sides has more than this many bits.
    DifferenceFits(u32),
    /// It follows from the predicate if both sides are finite, but lets more through.
    Finite,
    /// Likewise, if no difference of its sides has more than this many bits.
    DifferenceIsSmall(u32),
}

impl Premise {
    /// Whether the predicate must still be evaluated. The band then needs the premises of all the predicate's bands.
    pub fn is_loose(self) -> bool {
        matches!(self, Self::Finite | Self::DifferenceIsSmall(_))
    }
}

/// An aggregate. The count of a group's rows is always there beside these.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Measure {
    pub kind: AggregateKind,
    /// The expressions that it evaluates, and the variables whose codes it reads.
    pub arguments: Vec<ExprId>,
    pub keys: Vec<Var>,
    pub split: Option<Polynomial>,
    /// Whether it is computed only for the groups that survive pruning, where groups stream.
    pub is_deferred: bool,
}

impl Measure {
    pub fn new(kind: AggregateKind, arguments: Vec<ExprId>, split: Option<Polynomial>) -> Self {
        Self {
            kind,
            arguments,
            keys: Vec::new(),
            split,
            is_deferred: false,
        }
    }
}

/// Each has a file in `aggregate/`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum AggregateKind {
    /// The sum of an argument that is one or zero.
    Count,
    Sum(Repr),
    /// `min` or `max`. `is_float32` tells a narrow float from a wide one.
    Extreme {
        fold: Fold,
        repr: Repr,
        is_float32: bool,
    },
    /// The number of values of a variable, other than NULL.
    CountDistinct,
    /// Of two float arguments, or of one that is both.
    Moments(Statistic),
    /// One of DataFusion's, or the user's own. Its argument is the whole call.
    Foreign,
}

/// What is computed from the moments of pairs `(x, y)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Statistic {
    VarPop,
    VarSamp,
    StddevPop,
    StddevSamp,
    CovarPop,
    CovarSamp,
    Corr,
    RegrSlope,
    RegrIntercept,
    RegrCount,
    RegrR2,
    RegrAvgx,
    RegrAvgy,
    RegrSxx,
    RegrSyy,
    RegrSxy,
}

impl Statistic {
    /// Each with its name in SQL.
    pub const ALL: [(Self, &str); 16] = [
        (Self::VarPop, "var_pop"),
        (Self::VarSamp, "var"),
        (Self::StddevPop, "stddev_pop"),
        (Self::StddevSamp, "stddev"),
        (Self::CovarPop, "covar_pop"),
        (Self::CovarSamp, "covar_samp"),
        (Self::Corr, "corr"),
        (Self::RegrSlope, "regr_slope"),
        (Self::RegrIntercept, "regr_intercept"),
        (Self::RegrCount, "regr_count"),
        (Self::RegrR2, "regr_r2"),
        (Self::RegrAvgx, "regr_avgx"),
        (Self::RegrAvgy, "regr_avgy"),
        (Self::RegrSxx, "regr_sxx"),
        (Self::RegrSyy, "regr_syy"),
        (Self::RegrSxy, "regr_sxy"),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

impl AggregateKind {
    /// Whether its state may grow with the rows of its group.
    pub fn grows(self) -> bool {
        matches!(self, Self::CountDistinct | Self::Foreign)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Count | Self::CountDistinct => "count",
            Self::Sum(_) => "sum",
            Self::Moments(statistic) => statistic.name(),
            Self::Foreign => "",
            Self::Extreme {
                fold: Fold::Min, ..
            } => "min",
            Self::Extreme { .. } => "max",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Fold {
    Sum,
    Min,
    Max,
}

/// How a measure's values are held. Integers wrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Repr {
    Int,
    Wide,
    Float,
    Moments,
}

/// The operation that a fold distributes over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Combine {
    Times,
    Plus,
    Least,
    Greatest,
}

/// An argument as terms that are folded together, each made of operands that read one atom.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Polynomial {
    /// The argument is NULL unless all of these are true.
    pub guards: Vec<ExprId>,
    pub terms: Vec<Vec<TermFactor>>,
    pub combine: Combine,
    /// Whether a NULL operand makes the argument NULL. If not, there must be none.
    pub is_strict: bool,
    /// No partial result may have more bits than this, as its type would overflow.
    pub bits: Option<u32>,
}

impl Polynomial {
    pub fn empty() -> Self {
        Self {
            guards: Vec::new(),
            terms: Vec::new(),
            combine: Combine::Times,
            is_strict: true,
            bits: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct TermFactor {
    pub expr: ExprId,
    pub is_negated: bool,
}
