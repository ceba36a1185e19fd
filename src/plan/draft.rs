//! A formula in the making.
//!
//! Every column of every table occurrence starts as a *term* of its own, and equalities
//! merge terms. A column of the plan is an expression over terms.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, NullEquality};
use datafusion::logical_expr::{Expr, LogicalPlan, Operator};

use crate::formula::{Atom, Block, Clause, Relation};
use crate::table::encoding::ValueSet;
use crate::union_find::UnionFind;

pub type TermId = usize;

pub struct Term<'a> {
    pub field: FieldRef,
    pub origin: Origin<'a>,
}

pub enum Origin<'a> {
    /// A column of a leaf.
    Leaf { leaf: usize, column: usize },
    /// An output of a union or a DISTINCT.
    Derived,
    /// Whether this mark join finds a match. It can be tested, but has no value.
    Mark(Atom<ValueSet>, &'a LogicalPlan),
    /// A right column of this left join, which is fused only while none is used.
    Unused(&'a LogicalPlan),
}

/// A subplan that DataFusion runs, and some expressions over its columns.
pub struct Leaf<'a> {
    pub plan: &'a LogicalPlan,
    pub columns: Vec<Expr>,
    /// The term of each column.
    pub terms: Vec<TermId>,
}

/// A subplan as a block whose variables are terms.
#[derive(Default)]
pub struct Draft {
    pub block: Block<ValueSet>,
    /// The subplan's columns.
    pub columns: Vec<Expr>,
    /// Predicates that stay above the operator.
    pub residuals: Vec<Expr>,
}

/// Why a node cannot be part of a formula. The search starts again with it as a leaf.
pub struct Refusal<'a> {
    pub node: &'a LogicalPlan,
    pub reason: &'static str,
}

pub type Fused<'a, T> = Result<T, Refusal<'a>>;

pub trait OrRefuse<T> {
    fn or_refuse<'a>(self, node: &'a LogicalPlan, reason: &'static str) -> Fused<'a, T>;
}

impl<T> OrRefuse<T> for Option<T> {
    fn or_refuse<'a>(self, node: &'a LogicalPlan, reason: &'static str) -> Fused<'a, T> {
        self.ok_or(Refusal { node, reason })
    }
}

#[derive(Default)]
pub struct Terms<'a> {
    pub terms: Vec<Term<'a>>,
    pub classes: UnionFind,
    pub leaves: Vec<Leaf<'a>>,
}

/// The expression that stands for a term.
pub fn term_expr(term: TermId) -> Expr {
    Expr::Column(Column::new_unqualified(term_name(term)))
}

pub fn term_name(term: TermId) -> String {
    format!("__qdag_{term}")
}

pub fn term_of(column: &Column) -> Option<TermId> {
    column.name.strip_prefix("__qdag_")?.parse().ok()
}

/// The terms that `expr` reads, in order.
pub fn terms_in(expr: &Expr) -> Vec<TermId> {
    let mut terms: Vec<TermId> = expr.column_refs().into_iter().filter_map(term_of).collect();
    terms.sort_unstable();
    terms
}

impl<'a> Terms<'a> {
    pub fn add(&mut self, field: FieldRef, origin: Origin<'a>) -> TermId {
        self.terms.push(Term { field, origin });
        self.classes.push()
    }

    /// A draft that just reads `plan`.
    pub fn leaf(&mut self, plan: &'a LogicalPlan) -> Draft {
        let leaf = self.leaves.len();
        self.leaves.push(Leaf { plan, columns: Vec::new(), terms: Vec::new() });
        let columns = plan
            .schema()
            .iter()
            .map(|(table, field)| (Expr::Column(Column::new(table.cloned(), field.name())), Arc::clone(field)));
        let columns = columns.map(|(expr, field)| term_expr(self.add_column(leaf, expr, field))).collect();
        Draft { block: Block { atoms: vec![leaf_atom(leaf)], ..Block::default() }, columns, residuals: Vec::new() }
    }

    pub fn add_column(&mut self, leaf: usize, expr: Expr, field: FieldRef) -> TermId {
        let term = self.add(field, Origin::Leaf { leaf, column: self.leaves[leaf].columns.len() });
        self.leaves[leaf].columns.push(expr);
        self.leaves[leaf].terms.push(term);
        term
    }

    pub fn data_type(&self, term: TermId) -> &DataType {
        self.terms[term].field.data_type()
    }

    /// The schema of `terms`.
    pub fn schema_of(&self, terms: &[TermId]) -> Option<DFSchema> {
        let field = |&term: &TermId| self.terms[term].field.as_ref().clone().with_name(term_name(term));
        DFSchema::from_unqualified_fields(terms.iter().map(field).collect(), Default::default()).ok()
    }

    /// Refuses the join that a term comes from, if the term has no value.
    pub fn require_value(&self, term: TermId) -> Fused<'a, TermId> {
        match self.terms[term].origin {
            Origin::Mark(_, node) => Err(Refusal { node, reason: "the result of an EXISTS or IN is used as a value" }),
            Origin::Unused(node) => Err(Refusal { node, reason: "the right columns of an outer join are used" }),
            Origin::Leaf { .. } | Origin::Derived => Ok(term),
        }
    }

    /// The term whose keys are those of `expr`.
    pub fn key_term(&self, expr: &Expr) -> Option<TermId> {
        let term = match expr {
            Expr::Column(column) => {
                term_of(column).filter(|&term| crate::table::encoding::KeyKind::of(self.data_type(term)).is_some())
            }
            _ => term_of(ValueSet::key_column(expr, &self.schema_of(&terms_in(expr))?)?),
        };
        term.filter(|&term| self.require_value(term).is_ok())
    }

    /// Makes two terms one variable.
    pub fn equate(&mut self, draft: &mut Draft, a: TermId, b: TermId, nulls: NullEquality) {
        self.classes.unite(a, b);
        if nulls == NullEquality::NullEqualsNothing {
            draft.block.conditions.push(Clause::In(a, ValueSet::NotNull));
        }
    }
}

/// An atom over all columns of a leaf. Its variables are filled in at the end, as a leaf
/// may gain columns until then.
pub fn leaf_atom(leaf: usize) -> Atom<ValueSet> {
    Atom { relation: Relation::Input { index: leaf, columns: Vec::new() }, vars: Vec::new() }
}

/// `expr` over terms, where `column` gives the meaning of each of its columns. `None` if it
/// must be evaluated where it stands.
pub fn substitute(expr: &Expr, column: impl Fn(&Column) -> Option<Expr>) -> Option<Expr> {
    let mut movable = true;
    let substituted = expr.clone().transform_up(|expr| match expr {
        Expr::Alias(alias) if alias.metadata.is_none() => Ok(Transformed::yes(*alias.expr)),
        Expr::Column(own) => Ok(Transformed::yes(column(&own).unwrap_or_else(|| {
            movable = false;
            Expr::Column(own)
        }))),
        other => {
            movable &= !other.is_volatile_node() && !matches!(other, Expr::ScalarSubquery(_) | Expr::Alias(_));
            Ok(Transformed::no(other))
        }
    });
    substituted.ok().filter(|_| movable).map(|substituted| substituted.data)
}

/// Whether evaluating `expr` on more rows than the plan did could raise an error.
pub fn can_fail(expr: &Expr, schema: &DFSchema) -> bool {
    use datafusion::logical_expr::ExprSchemable;
    let fails = |expr: &Expr| match expr {
        Expr::Column(_)
        | Expr::Literal(..)
        | Expr::Not(_)
        | Expr::IsNull(_)
        | Expr::IsNotNull(_)
        | Expr::InList(_)
        | Expr::TryCast(_) => false,
        Expr::BinaryExpr(binary) => {
            use Operator::*;
            !matches!(binary.op, Eq | NotEq | Lt | LtEq | Gt | GtEq | And | Or | IsDistinctFrom | IsNotDistinctFrom)
        }
        Expr::Cast(cast) => !cast.expr.get_type(schema).is_ok_and(|from| always_casts(&from, cast.field.data_type())),
        _ => true,
    };
    expr.exists(|expr| Ok(fails(expr))).unwrap_or(true)
}

fn always_casts(from: &DataType, to: &DataType) -> bool {
    crate::table::encoding::keeps_keys(from, to)
        || match to {
            DataType::Float32 | DataType::Float64 => from.is_integer() || from.is_floating(),
            DataType::UInt64 => from.is_unsigned_integer(),
            DataType::Decimal128(precision, scale) => {
                from.is_integer() && i16::from(*precision) - i16::from(*scale) >= 20 && *scale >= 0
            }
            _ => false,
        }
}
