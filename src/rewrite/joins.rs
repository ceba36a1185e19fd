//! Each kind of join as atoms and conditions.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, JoinType, NullEquality, ScalarValue};
use datafusion::logical_expr::utils::{
    conjunction, split_binary, split_conjunction, split_conjunction_owned,
};
use datafusion::logical_expr::{Expr, ExprSchemable, Filter, Join, LogicalPlan, Operator};

use super::draft::{
    Draft, Fused, Home, OrRefuse, Origin, Refusal, Side, TermId, leaf_atom, term_expr, terms_in,
};
use super::recognise::{Recogniser, over};
use crate::formula::{Atom, Block, Clause, Sign};
use crate::table::encoding::{KeyKind, ValueSet, is_float};

impl<'a> Recogniser<'a> {
    pub fn join(&mut self, plan: &'a LogicalPlan, join: &'a Join) -> Fused<'a, Draft> {
        use JoinType::*;
        if join.null_aware && join.join_type != LeftAnti {
            return Err(Refusal {
                node: plan,
                reason: "it is a NOT IN of an unknown form",
            });
        } else if join.join_type == Full {
            return self.full_join(plan, join);
        }
        let (outer, inner) = self.sides(plan, join)?;
        self.note_fused();
        match join.join_type {
            Inner | Full => self.inner_join(plan, join, outer, inner),
            LeftAnti if join.null_aware => self.not_in(plan, join, outer, inner),
            LeftSemi | RightSemi => self.semi_join(plan, join, outer, inner, Sign::Member),
            LeftAnti | RightAnti => self.semi_join(plan, join, outer, inner, Sign::Absent),
            LeftMark | RightMark => {
                let (clause, mut draft) = (self.has_match(plan, join, &outer, inner)?, outer.draft);
                let mark = self.terms.add(
                    Arc::new(Field::new("mark", DataType::Boolean, false)),
                    Origin::Mark(clause, plan),
                );
                draft.columns.push(term_expr(mark));
                Ok(draft)
            }
            Left | Right
                if join.on.len() == 1 && join.filter.is_none() && !self.was_refused(plan) =>
            {
                let fields = inner.plan.schema().fields().iter();
                let unused = fields
                    .map(|field| term_expr(self.terms.add(Arc::clone(field), Origin::Unused(plan))))
                    .collect();
                let (atom, mut draft) = (self.matches(plan, join, &outer, inner)?, outer.draft);
                draft.block.optional.push(atom);
                Ok(self.with_inner_columns(draft, unused, join))
            }
            Left | Right => match self
                .fork(2)
                .or_refuse(plan, "an outer join cannot be split in two here")?
            {
                0 => {
                    let outer_columns = outer.draft.columns.len();
                    let mut draft = self.inner_join(plan, join, outer, inner)?;
                    let inner_columns = draft.columns.split_off(outer_columns);
                    Ok(self.with_inner_columns(draft, inner_columns, join))
                }
                _ => self.unmatched(plan, join, outer, inner),
            },
        }
    }

    /// A third of a full join: its matches, or the rows of one side that have none.
    fn full_join(&mut self, plan: &'a LogicalPlan, join: &'a Join) -> Fused<'a, Draft> {
        let part = self
            .fork(3)
            .or_refuse(plan, "a full join cannot be split in three here")?;
        if part == 2 {
            self.turned.push(join);
        }
        let (outer, inner) = self.sides(plan, join)?;
        self.note_fused();
        match part {
            0 => self.inner_join(plan, join, outer, inner),
            _ => self.unmatched(plan, join, outer, inner),
        }
    }

    /// Whether the rows that a join keeps are those of its right side.
    fn keeps_right(&self, join: &Join) -> bool {
        use JoinType::*;
        matches!(join.join_type, Right | RightSemi | RightAnti | RightMark)
            || self.turned.iter().any(|&own| std::ptr::eq(own, join))
    }

    /// The side whose rows a join keeps and the other, each with its keys.
    fn inputs_of(&self, join: &'a Join) -> [(&'a LogicalPlan, Vec<&'a Expr>); 2] {
        let (left, right) = join.on.iter().map(|(left, right)| (left, right)).unzip();
        let mut sides = [(&*join.left, left), (&*join.right, right)];
        if self.keeps_right(join) {
            sides.reverse();
        }
        sides
    }

    /// Puts the columns of an outer join's inner side where the join has them.
    fn with_inner_columns(&self, mut draft: Draft, inner: Vec<Expr>, join: &Join) -> Draft {
        let at = if self.keeps_right(join) {
            0
        } else {
            draft.columns.len()
        };
        draft.columns.splice(at..at, inner);
        draft
    }

    /// The rows of an outer join that have no match, padded with NULLs.
    fn unmatched(
        &mut self,
        plan: &'a LogicalPlan,
        join: &'a Join,
        outer: Side<'a>,
        inner: Side<'a>,
    ) -> Fused<'a, Draft> {
        let null = |field: &Arc<Field>| {
            ScalarValue::try_new_null(field.data_type())
                .ok()
                .map(|null| Expr::Literal(null, None))
        };
        let nulls = inner
            .plan
            .schema()
            .fields()
            .iter()
            .map(null)
            .collect::<Option<_>>()
            .or_refuse(plan, "a column's type has no NULL constant")?;
        let draft = self.semi_join(plan, join, outer, inner, Sign::Absent)?;
        Ok(self.with_inner_columns(draft, nulls, join))
    }

    /// Puts a predicate into a draft. An OR of equalities between tables splits the join into one
    /// for each alternative, without the rows of the earlier ones.
    pub fn filter(&mut self, draft: &mut Draft, predicate: Expr, node: &LogicalPlan) {
        let mut conjuncts = Vec::new();
        for conjunct in split_conjunction_owned(predicate) {
            let alternatives = split_binary(&conjunct, Operator::Or);
            let joins = |own: &Expr| {
                self.terms.equality(own).is_some() && self.terms.home_of(own) == Home::Several
            };
            let is_or_of_joins = alternatives.len() > 1
                && alternatives
                    .iter()
                    .all(|own| split_conjunction(own).into_iter().any(joins));
            let Some(chosen) = (is_or_of_joins && !self.terms.may_fail(&conjunct))
                .then(|| self.fork(alternatives.len()))
                .flatten()
            else {
                conjuncts.push(conjunct);
                continue;
            };
            self.splits_a_loop |= !matches!(node, LogicalPlan::Join(join) if !join.on.is_empty());
            for &earlier in &alternatives[..chosen] {
                match self.terms.condition(earlier, true) {
                    Some(condition) => draft
                        .block
                        .conditions
                        .extend(condition.negated(&ValueSet::complement).into_conjuncts()),
                    None => conjuncts.push(earlier.clone().is_not_true()),
                }
            }
            conjuncts.push(alternatives[chosen].clone());
        }
        conjunction(conjuncts)
            .into_iter()
            .for_each(|predicate| self.terms.filter(draft, predicate));
    }

    /// The side whose rows the join keeps, then the other.
    fn sides(&mut self, plan: &'a LogicalPlan, join: &'a Join) -> Fused<'a, (Side<'a>, Side<'a>)> {
        use JoinType::*;
        let comparable = |(left, right): &(Expr, Expr)| {
            let types = left
                .get_type(join.left.schema())
                .ok()
                .zip(right.get_type(join.right.schema()).ok());
            types.is_some_and(|(left, right)| {
                left == right
                    && KeyKind::of(&left).is_some()
                    && left.is_floating() == is_float(&left)
            })
        };
        join.on
            .iter()
            .all(comparable)
            .then_some(())
            .or_refuse(plan, "a key is of a nested or interval type")?;
        let ([outer, _], is_inner) = (self.inputs_of(join), join.join_type == Inner);
        let outer = self.side(plan, outer.0, outer.1.into_iter())?;
        Ok((
            outer,
            if is_inner {
                self.side(plan, &join.right, join.on.iter().map(|(_, key)| key))?
            } else {
                self.inner_side(plan, join)?
            },
        ))
    }

    /// The side of a join whose rows are only looked for.
    pub fn inner_side(&mut self, plan: &'a LogicalPlan, join: &'a Join) -> Fused<'a, Side<'a>> {
        let [_, (inner, keys)] = self.inputs_of(join);
        self.enclosed(|this| this.side(plan, inner, keys.into_iter()))
    }

    fn side(
        &mut self,
        join: &'a LogicalPlan,
        plan: &'a LogicalPlan,
        keys: impl Iterator<Item = &'a Expr>,
    ) -> Fused<'a, Side<'a>> {
        let draft = self.draft(plan)?;
        let mut terms = Vec::new();
        for key in keys {
            let key =
                over(key, plan.schema(), &draft.columns).or_refuse(join, "a key is volatile")?;
            terms_in(&key)
                .into_iter()
                .try_for_each(|term| self.terms.require_value(term).map(drop))?;
            let term = self
                .terms
                .key_term(&key)
                .or_else(|| self.computed_key(&key, &draft));
            terms.push(term.or_refuse(plan, "a key is computed from several tables, or can fail")?);
        }
        Ok(Side {
            plan,
            draft,
            keys: terms,
        })
    }

    /// Has a leaf compute `key`, if the key reads only that leaf and would raise no new error there.
    fn computed_key(&mut self, key: &Expr, side: &Draft) -> Option<TermId> {
        let Home::One(leaf) = self.terms.home_of(key) else {
            return None;
        };
        let is_whole_side = side.block
            == Block {
                atoms: vec![leaf_atom(leaf)],
                ..Block::default()
            }
            && side.residuals.is_empty();
        let has_equalities = self
            .terms
            .leaves
            .get(leaf)?
            .terms
            .iter()
            .any(|&term| self.terms.classes.find(term) != term);
        if is_whole_side && !has_equalities {
            self.terms.column_for(key)
        } else {
            self.terms.computed_column(key)
        }
    }

    fn inner_join(
        &mut self,
        plan: &'a LogicalPlan,
        join: &Join,
        left: Side<'a>,
        right: Side<'a>,
    ) -> Fused<'a, Draft> {
        let filter = join.filter.as_ref().map(|filter| {
            left.meaning_with(&right, filter)
                .or_refuse(plan, "its condition is volatile or holds a subquery")
        });
        let (mut draft, other) = (left.draft, right.draft);
        draft.block.atoms.extend(other.block.atoms);
        draft.block.optional.extend(other.block.optional);
        draft.block.conditions.extend(other.block.conditions);
        draft.block.lookups.extend(other.block.lookups);
        draft.lookup_checks.extend(other.lookup_checks);
        draft.columns.extend(other.columns);
        draft.residuals.extend(other.residuals);
        draft.orderings.extend(other.orderings);
        for (a, b) in left.keys.into_iter().zip(right.keys) {
            self.terms.equate(&mut draft, a, b, join.null_equality);
        }
        filter
            .transpose()?
            .into_iter()
            .for_each(|filter| self.filter(&mut draft, filter, plan));
        Ok(draft)
    }

    /// `x NOT IN S` is true if S is empty, or if neither holds a NULL and x is not in S.
    fn not_in(
        &mut self,
        plan: &'a LogicalPlan,
        join: &'a Join,
        outer: Side<'a>,
        inner: Side<'a>,
    ) -> Fused<'a, Draft> {
        let is_simple =
            join.filter.is_none() && join.null_equality == NullEquality::NullEqualsNothing;
        let (&[x], &[y], true) = (&outer.keys[..], &inner.keys[..], is_simple) else {
            return Err(Refusal {
                node: plan,
                reason: "a NOT IN over nullable columns is correlated",
            });
        };
        let whole = Block {
            output: Vec::new(),
            ..inner.draft.block.clone()
        };
        let mut nulls = whole.clone();
        nulls.conditions.push(Clause::In(y, ValueSet::Null));
        let (values, mut draft) = (self.matches(plan, join, &outer, inner)?, outer.draft);
        let [whole, nulls] =
            [whole, nulls].map(|block| Clause::Absent(Atom::derived(block, Vec::new())));
        draft.block.conditions.extend([
            Clause::Absent(values),
            nulls,
            Clause::Any(vec![Clause::In(x, ValueSet::NotNull), whole]),
        ]);
        Ok(draft)
    }

    /// `LEFT JOIN ... WHERE right_key IS NULL` as an anti-join, with the rest of the predicate.
    pub fn left_join_as_anti(
        &mut self,
        filter: &'a Filter,
    ) -> Fused<'a, Option<(Draft, Option<Expr>)>> {
        let (plan, projection) = match filter.input.as_ref() {
            LogicalPlan::Projection(projection) if !self.is_opaque(&filter.input) => {
                (projection.input.as_ref(), Some(projection))
            }
            plan => (plan, None),
        };
        let LogicalPlan::Join(
            join @ Join {
                join_type: JoinType::Left | JoinType::Right,
                null_equality: NullEquality::NullEqualsNothing,
                ..
            },
        ) = plan
        else {
            return Ok(None);
        };
        let is_inner_key = |column: &Column| {
            let source = match projection {
                Some(projection) => projection.expr
                    [projection.schema.maybe_index_of_column(column)?]
                .clone()
                .unalias()
                .try_as_col()?
                .clone(),
                None => column.clone(),
            };
            let inner_keys = join.on.iter().map(|(left, right)| {
                if join.join_type == JoinType::Left {
                    right
                } else {
                    left
                }
            });
            inner_keys
                .map(|key| {
                    if let Expr::Cast(cast) = key {
                        &cast.expr
                    } else {
                        key
                    }
                })
                .find(|key| key.try_as_col() == Some(&source))
                .map(drop)
        };
        let is_unmatched = |conjunct: &&Expr| matches!(conjunct, Expr::IsNull(inner) if inner.try_as_col().and_then(is_inner_key).is_some());
        let (unmatched, rest): (Vec<&Expr>, Vec<&Expr>) = split_conjunction(&filter.predicate)
            .into_iter()
            .partition(is_unmatched);
        if unmatched.is_empty() || self.is_opaque(plan) {
            return Ok(None);
        }
        let (outer, inner) = self.sides(plan, join)?;
        let mut draft = self.unmatched(plan, join, outer, inner)?;
        if let Some(projection) = projection {
            let columns = projection
                .expr
                .iter()
                .map(|expr| over(expr, plan.schema(), &draft.columns));
            draft.columns = columns
                .collect::<Option<_>>()
                .or_refuse(&filter.input, "an expression is volatile")?;
        }
        self.note_fused();
        Ok(Some((draft, conjunction(rest.into_iter().cloned()))))
    }
}
