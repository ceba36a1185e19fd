//! SQL's three-valued predicates as two-valued conditions.

use datafusion::common::NullEquality;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};

use super::draft::{Draft, Fused, Origin, Refusal, TermId, Terms, can_fail, term_of, terms_in};
use crate::formula::{Clause, Connective, Sign};
use crate::quadtree::Comparison;
use crate::table::encoding::{ValueSet, comparison_of, is_float};

impl<'a> Terms<'a> {
    /// Puts each conjunct of `predicate`, which is over terms, into the draft or above it.
    pub fn filter(&mut self, draft: &mut Draft, predicate: Expr, node: &'a LogicalPlan) -> Fused<'a, ()> {
        let guarded = !draft.residuals.is_empty();
        for conjunct in split_conjunction_owned(predicate) {
            if let Some((a, b, nulls)) = self.equality(&conjunct) {
                self.equate(draft, a, b, nulls);
            } else if let Some(condition) = self.condition(&conjunct, true) {
                draft.block.conditions.extend(condition.into_conjuncts());
            } else if guarded && self.may_fail(&conjunct) {
                // Side by side with an earlier one, it could see rows that the other kept from it.
                return Err(Refusal { node, reason: "a predicate that can fail follows another that stays outside" });
            } else {
                draft.residuals.push(conjunct);
            }
        }
        Ok(())
    }

    pub fn may_fail(&self, expr: &Expr) -> bool {
        self.schema_of(&terms_in(expr)).is_none_or(|schema| can_fail(expr, &schema))
    }

    /// The two terms that `predicate` makes equal, and whether NULL then equals NULL.
    fn equality(&self, predicate: &Expr) -> Option<(TermId, TermId, NullEquality)> {
        let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right }) =
            predicate
        else {
            return None;
        };
        let nulls = if *op == Operator::Eq { NullEquality::NullEqualsNothing } else { NullEquality::NullEqualsNull };
        self.comparable(left, right).map(|[a, b]| (a, b, nulls))
    }

    fn comparable(&self, left: &Expr, right: &Expr) -> Option<[TermId; 2]> {
        use datafusion::logical_expr::ExprSchemable;
        let data_type = |expr: &Expr| expr.get_type(&self.schema_of(&terms_in(expr))?).ok();
        let terms = [self.key_term(left)?, self.key_term(right)?];
        let (left, right) = (data_type(left)?, data_type(right)?);
        // DataFusion equates the two zeros in a plain float column, but not in a dictionary of floats.
        (left == right && left.is_floating() == is_float(&left)).then_some(terms)
    }

    /// The condition under which `predicate` is `truth`, and not the opposite or NULL.
    pub fn condition(&self, predicate: &Expr, truth: bool) -> Option<Clause<ValueSet>> {
        if let Some((column, set)) = ValueSet::of(predicate, truth, &self.schema_of(&terms_in(predicate))?)
            && let Ok(term) = self.require_value(term_of(column)?)
        {
            return Some(Clause::In(term, set));
        }
        match predicate {
            Expr::Column(column) => match &self.terms[term_of(column)?].origin {
                Origin::Mark(atom, _) => Some(Clause::membership(atom.clone(), Sign::for_truth(truth))),
                _ => None,
            },
            Expr::Not(inner) => self.condition(inner, !truth),
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                Some(Clause::combine(
                    if *op == Operator::And { Connective::And } else { Connective::Or }.for_truth(truth),
                    [self.condition(left, truth)?, self.condition(right, truth)?],
                ))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let [a, b] = self.comparable(left, right)?;
                let compare = |comparison: Comparison| {
                    Clause::Compare(a, if truth { comparison } else { comparison.negated() }, b)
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
