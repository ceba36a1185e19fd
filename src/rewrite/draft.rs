//! A formula in the making.
//!
//! Every column of every table occurrence starts as a *term* of its own, and equalities
//! merge terms. A column of the plan is an expression over terms.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, NullEquality};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

use super::properties::{calls_a_function, is_self_contained};
use crate::exec::Output;
use crate::formula::{Atom, Block, Clause, ExprId, Measure, Ranking, Relation};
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
    /// A total of the operator's groups.
    Result(Output),
    /// Whether this mark join finds a match. It can be tested, but has no value.
    Mark(Clause<ValueSet>, &'a LogicalPlan),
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
    /// Predicates that are no conditions of the block.
    pub residuals: Vec<Expr>,
    /// Likewise, for each of the block's lookups.
    pub lookup_checks: Vec<Vec<Expr>>,
    /// The conditions that put two terms in order, as they were written.
    pub orderings: Vec<([TermId; 2], Expr)>,
    pub aggregation: Option<Aggregation>,
    pub ranking: Option<Ranking>,
}

/// An aggregate at the root of a draft. Its variables are terms.
#[derive(Clone, Default)]
pub struct Aggregation {
    pub groups: Vec<TermId>,
    /// Groups that are only fetched: each with the column of its leaf that is unique, and is grouped by.
    pub dependents: Vec<(TermId, TermId)>,
    pub measures: Vec<Measure>,
    pub merge: Option<Merge>,
}

/// An aggregate of DataFusion's above the operator. Its input is the draft's columns.
#[derive(Clone)]
pub struct Merge {
    /// Over [`part_column`]s, like `calls`.
    pub groups: Vec<Expr>,
    pub calls: Vec<Expr>,
    /// The result, over the groups and the [`merged_column`] of each call.
    pub columns: Vec<Expr>,
}

pub fn part_name(position: usize) -> String {
    format!("__qdag_part_{position}")
}

pub fn part_column(position: usize) -> Expr {
    Expr::Column(Column::new_unqualified(part_name(position)))
}

pub fn merged_name(call: usize) -> String {
    format!("__qdag_merged_{call}")
}

pub fn merged_column(call: usize) -> Expr {
    Expr::Column(Column::new_unqualified(merged_name(call)))
}

/// What an operator may be given to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Abilities {
    /// What the paper's walk does by itself: list a formula, or count it.
    Counts,
    Questions,
}

/// The tables that an expression reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Home {
    None,
    /// A leaf, or after those, the term of a union.
    One(usize),
    Several,
}

/// One input of a join, with the term of each of its keys.
pub struct Side<'a> {
    pub plan: &'a LogicalPlan,
    pub draft: Draft,
    pub keys: Vec<TermId>,
}

impl Side<'_> {
    /// The terms that its columns read.
    pub fn terms(&self) -> Vec<TermId> {
        self.draft.columns.iter().flat_map(terms_in).collect()
    }

    /// An expression over the columns of both sides, in terms.
    pub fn meaning_with(&self, other: &Self, expr: &Expr) -> Option<Expr> {
        substitute(expr, |column| {
            let found = [self, other].map(|side| {
                side.plan
                    .schema()
                    .maybe_index_of_column(column)
                    .map(|index| &side.draft.columns[index])
            });
            found[0].xor(found[1]).cloned()
        })
    }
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
    /// Those that the operator evaluates.
    pub expressions: Vec<Expr>,
    /// Whether a predicate that can fail follows another, which may keep some rows from it.
    pub has_guarded_predicate: bool,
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
        self.leaves.push(Leaf {
            plan,
            columns: Vec::new(),
            terms: Vec::new(),
        });
        let columns = plan.schema().iter().map(|(table, field)| {
            (
                Expr::Column(Column::new(table.cloned(), field.name())),
                Arc::clone(field),
            )
        });
        let columns = columns
            .map(|(expr, field)| term_expr(self.add_column(leaf, expr, field)))
            .collect();
        Draft {
            block: Block {
                atoms: vec![leaf_atom(leaf)],
                ..Block::default()
            },
            columns,
            ..Draft::default()
        }
    }

    pub fn add_column(&mut self, leaf: usize, expr: Expr, field: FieldRef) -> TermId {
        let term = self.add(
            field,
            Origin::Leaf {
                leaf,
                column: self.leaves[leaf].columns.len(),
            },
        );
        self.leaves[leaf].columns.push(expr);
        self.leaves[leaf].terms.push(term);
        term
    }

    pub fn data_type(&self, term: TermId) -> &DataType {
        self.terms[term].field.data_type()
    }

    /// The type of an expression over terms.
    pub fn type_of(&self, expr: &Expr) -> Option<DataType> {
        expr.get_type(&self.schema_of(&terms_in(expr))?).ok()
    }

    pub fn home_of(&self, expr: &Expr) -> Home {
        let home = |term: TermId| {
            if let Origin::Leaf { leaf, .. } = self.terms[term].origin {
                leaf
            } else {
                usize::MAX - term
            }
        };
        terms_in(expr)
            .into_iter()
            .map(home)
            .fold(Home::None, |found, own| {
                if matches!(found, Home::None) || found == Home::One(own) {
                    Home::One(own)
                } else {
                    Home::Several
                }
            })
    }

    /// The number by which the operator knows an expression.
    pub fn intern(&mut self, expr: Expr) -> ExprId {
        self.expressions
            .iter()
            .position(|known| *known == expr)
            .unwrap_or_else(|| {
                self.expressions.push(expr);
                self.expressions.len() - 1
            })
    }

    /// Whether the operator can evaluate it. It has the types of columns, but not their metadata.
    pub fn is_evaluable(&self, expr: &Expr) -> bool {
        let has_metadata = terms_in(expr)
            .into_iter()
            .any(|term| !self.terms[term].field.metadata().is_empty());
        is_self_contained(expr) && !(has_metadata && calls_a_function(expr))
    }

    /// Has a leaf compute `expr` for all its rows, if it reads only that leaf.
    pub fn column_for(&mut self, expr: &Expr) -> Option<TermId> {
        let terms = terms_in(expr);
        let place = |term: TermId| {
            if let Origin::Leaf { leaf, column } = self.terms[term].origin {
                Some((leaf, column))
            } else {
                None
            }
        };
        let leaf = place(*terms.first()?)?.0;
        let in_leaf = |column: &Column| {
            place(term_of(column)?)
                .filter(|(own, _)| *own == leaf)
                .map(|(_, at)| self.leaves[leaf].columns[at].clone())
        };
        let (computed, field) = (
            substitute(expr, in_leaf)?,
            expr.to_field(&self.schema_of(&terms)?).ok()?.1,
        );
        let known = self.leaves[leaf]
            .columns
            .iter()
            .position(|own| *own == computed);
        Some(match known {
            Some(column) => self.leaves[leaf].terms[column],
            None => self.add_column(leaf, computed, field),
        })
    }

    /// As [`Self::column_for`], if that would raise no new error.
    pub fn computed_column(&mut self, expr: &Expr) -> Option<TermId> {
        if self.may_fail(expr) {
            None
        } else {
            self.column_for(expr)
        }
    }

    /// The schema of `terms`.
    pub fn schema_of(&self, terms: &[TermId]) -> Option<DFSchema> {
        let field = |&term: &TermId| {
            self.terms[term]
                .field
                .as_ref()
                .clone()
                .with_name(term_name(term))
        };
        DFSchema::from_unqualified_fields(terms.iter().map(field).collect(), Default::default())
            .ok()
    }

    /// Refuses the join that a term comes from, if the term has no value.
    pub fn require_value(&self, term: TermId) -> Fused<'a, TermId> {
        match self.terms[term].origin {
            Origin::Mark(_, node) => Err(Refusal {
                node,
                reason: "the result of an EXISTS or IN is used as a value",
            }),
            Origin::Unused(node) => Err(Refusal {
                node,
                reason: "the right columns of an outer join are used",
            }),
            Origin::Leaf { .. } | Origin::Derived | Origin::Result(_) => Ok(term),
        }
    }

    /// The term whose keys are those of `expr`.
    pub fn key_term(&self, expr: &Expr) -> Option<TermId> {
        let term = match expr {
            Expr::Column(column) => term_of(column).filter(|&term| {
                crate::table::encoding::KeyKind::of(self.data_type(term)).is_some()
            }),
            _ => term_of(ValueSet::key_column(
                expr,
                &self.schema_of(&terms_in(expr))?,
            )?),
        };
        term.filter(|&term| self.require_value(term).is_ok())
    }

    /// Makes two terms one variable.
    pub fn equate(&mut self, draft: &mut Draft, a: TermId, b: TermId, nulls: NullEquality) {
        self.classes.unite(a, b);
        if nulls == NullEquality::NullEqualsNothing {
            draft
                .block
                .conditions
                .push(Clause::In(a, ValueSet::NotNull));
        }
    }
}

/// An atom over all columns of a leaf. Its variables are filled in at the end, as a leaf
/// may gain columns until then.
pub fn leaf_atom(leaf: usize) -> Atom<ValueSet> {
    Atom {
        relation: Relation::Input {
            index: leaf,
            columns: Vec::new(),
        },
        vars: Vec::new(),
    }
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
            movable &= !other.is_volatile_node()
                && !matches!(other, Expr::ScalarSubquery(_) | Expr::Alias(_));
            Ok(Transformed::no(other))
        }
    });
    substituted
        .ok()
        .filter(|_| movable)
        .map(|substituted| substituted.data)
}
