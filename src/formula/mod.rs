//! What an operator computes: variables, atoms and conditions, with no data.

mod block;
mod condition;
mod join;
mod orders;
mod question;
mod text;
mod vars;

pub use block::{Atom, Block, Clause, Lookup, Relation, cyclic_core};
pub use condition::{Condition, Connective, Sign};
pub use join::{Factor, Join, Part, Semantics, Test, Tuples};
pub use orders::Orders;
pub use question::{
    AggregateKind, Band, Check, Combine, ExprId, Fold, Grouping, Measure, Polynomial, Premise,
    Question, Ranking, Repr, Statistic, TermFactor,
};
pub use text::var_list;
pub use vars::{MAX_VARS, Var, VarSet, shared_vars};
