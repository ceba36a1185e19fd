//! SQL's three-valued predicates as two-valued conditions.

use datafusion::common::NullEquality;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::bands::is_number_like;
use super::draft::{Draft, Home, Origin, TermId, Terms, term_of, terms_in};
use super::properties::can_fail;
use crate::formula::{Clause, Connective};
use crate::quadtree::Comparison;
use crate::table::encoding::{ValueSet, comparison_of, is_float};

impl<'a> Terms<'a> {
    /// Puts each conjunct of `predicate`, which is over terms, into the draft or above it.
    pub fn filter(&mut self, draft: &mut Draft, predicate: Expr) {
        let guarded = !draft.residuals.is_empty();
        for conjunct in split_conjunction_owned(predicate) {
            if let Some((a, b, nulls)) = self.equality(&conjunct) {
                self.equate(draft, a, b, nulls);
            } else if let Some(condition) = self.condition(&conjunct, true) {
                let clauses = condition.into_conjuncts();
                if let [Clause::Compare(a, _, b), Clause::In(..), Clause::In(..)] = clauses[..] {
                    draft.orderings.push(([a, b], conjunct));
                }
                draft.block.conditions.extend(clauses);
            } else {
                self.has_guarded_predicate |= guarded && self.may_fail(&conjunct);
                draft.residuals.push(conjunct);
            }
        }
    }

    pub fn may_fail(&self, expr: &Expr) -> bool {
        self.schema_of(&terms_in(expr))
            .is_none_or(|schema| can_fail(expr, &schema))
    }

    /// The two terms that `predicate` makes equal, and whether NULL then equals NULL.
    pub fn equality(&self, predicate: &Expr) -> Option<(TermId, TermId, NullEquality)> {
        let Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Eq | Operator::IsNotDistinctFrom),
            right,
        }) = predicate
        else {
            return None;
        };
        let nulls = if *op == Operator::Eq {
            NullEquality::NullEqualsNothing
        } else {
            NullEquality::NullEqualsNull
        };
        self.comparable(left, right).map(|[a, b]| (a, b, nulls))
    }

    /// Whether `predicate` puts numbers, dates or times of two tables in order.
    pub fn orders_numbers(&self, predicate: &Expr) -> bool {
        let Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq,
            right,
        }) = predicate
        else {
            return false;
        };
        self.home_of(predicate) == Home::Several
            && [left, right]
                .iter()
                .all(|side| self.type_of(side).is_some_and(|own| is_number_like(&own)))
    }

    fn comparable(&self, left: &Expr, right: &Expr) -> Option<[TermId; 2]> {
        let terms = [self.key_term(left)?, self.key_term(right)?];
        let (left, right) = (self.type_of(left)?, self.type_of(right)?);
        // DataFusion equates the two zeros in a plain float column, but not in a dictionary of floats.
        (left == right && left.is_floating() == is_float(&left)).then_some(terms)
    }

    /// The condition under which `predicate` is `truth`, and not the opposite or NULL.
    pub fn condition(&self, predicate: &Expr, truth: bool) -> Option<Clause<ValueSet>> {
        if let Some((column, set)) =
            ValueSet::of(predicate, truth, &self.schema_of(&terms_in(predicate))?)
            && let Ok(term) = self.require_value(term_of(column)?)
        {
            return Some(Clause::In(term, set));
        }
        match predicate {
            Expr::Column(column) => match &self.terms[term_of(column)?].origin {
                Origin::Mark(clause, _) => Some(if truth {
                    clause.clone()
                } else {
                    clause.clone().negated(&ValueSet::complement)
                }),
                _ => None,
            },
            Expr::Not(inner) => self.condition(inner, !truth),
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Operator::And | Operator::Or),
                right,
            }) => Some(Clause::combine(
                if *op == Operator::And {
                    Connective::And
                } else {
                    Connective::Or
                }
                .for_truth(truth),
                [self.condition(left, truth)?, self.condition(right, truth)?],
            )),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let [a, b] = self.comparable(left, right)?;
                let compare = |comparison: Comparison| {
                    Clause::Compare(
                        a,
                        if truth {
                            comparison
                        } else {
                            comparison.negated()
                        },
                        b,
                    )
                };
                Some(match op {
                    Operator::IsNotDistinctFrom => compare(Comparison::Equal),
                    Operator::IsDistinctFrom => compare(Comparison::NotEqual),
                    _ => Clause::All(vec![
                        compare(comparison_of(*op)?),
                        Clause::In(a, ValueSet::NotNull),
                        Clause::In(b, ValueSet::NotNull),
                    ]),
                })
            }
            _ => None,
        }
    }
}
