//! Each kind of join as atoms and conditions.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, JoinType, NullEquality, ScalarValue};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Filter, Join, LogicalPlan};

use super::draft::{
    Draft, Fused, OrRefuse, Origin, Refusal, TermId, leaf_atom, substitute, term_expr, term_of, terms_in,
};
use super::recognise::{Recogniser, over};
use crate::formula::{Atom, Block, Clause, Sign};
use crate::table::encoding::{KeyKind, ValueSet, is_float};

/// One input of a join, with the term of each of its keys.
struct Side<'a> {
    plan: &'a LogicalPlan,
    draft: Draft,
    keys: Vec<TermId>,
}

const UNFUSABLE_FILTER: &str = "the condition of a subquery or outer join is not made of comparisons";

impl<'a> Recogniser<'a> {
    pub fn join(&mut self, plan: &'a LogicalPlan, join: &'a Join) -> Fused<'a, Draft> {
        use JoinType::*;
        if join.join_type == Full || (join.null_aware && join.join_type != LeftAnti) {
            return Err(Refusal { node: plan, reason: "it is a full join" });
        }
        let (outer, inner) = self.sides(plan, join)?;
        self.note_fused();
        match join.join_type {
            Inner | Full => self.inner_join(plan, join, outer, inner),
            LeftAnti if join.null_aware => self.not_in(plan, join, outer, inner),
            LeftSemi | RightSemi | LeftAnti | RightAnti => {
                let (mut draft, atom) = self.matches(plan, join, outer, inner)?;
                draft
                    .block
                    .conditions
                    .push(Clause::membership(atom, Sign::for_truth(matches!(join.join_type, LeftSemi | RightSemi))));
                Ok(draft)
            }
            LeftMark | RightMark => {
                let (mut draft, atom) = self.matches(plan, join, outer, inner)?;
                let mark =
                    self.terms.add(Arc::new(Field::new("mark", DataType::Boolean, false)), Origin::Mark(atom, plan));
                draft.columns.push(term_expr(mark));
                Ok(draft)
            }
            Left | Right => {
                (join.on.len() == 1 && join.filter.is_none())
                    .then_some(())
                    .or_refuse(plan, "an outer join has more than one condition")?;
                let unused = inner
                    .plan
                    .schema()
                    .fields()
                    .iter()
                    .map(|field| term_expr(self.terms.add(Arc::clone(field), Origin::Unused(plan))));
                let unused = unused.collect();
                let (mut draft, atom) = self.matches(plan, join, outer, inner)?;
                draft.block.optional.push(atom);
                Ok(with_inner_columns(draft, unused, join))
            }
        }
    }

    /// The side whose rows the join keeps, then the other.
    fn sides(&mut self, plan: &'a LogicalPlan, join: &'a Join) -> Fused<'a, (Side<'a>, Side<'a>)> {
        use JoinType::*;
        let comparable = |(left, right): &(Expr, Expr)| {
            let types = left.get_type(join.left.schema()).ok().zip(right.get_type(join.right.schema()).ok());
            types.is_some_and(|(left, right)| {
                left == right && KeyKind::of(&left).is_some() && left.is_floating() == is_float(&left)
            })
        };
        join.on.iter().all(comparable).then_some(()).or_refuse(plan, "a key is of a nested or interval type")?;
        let left = self.side(plan, &join.left, join.on.iter().map(|(key, _)| key))?;
        let right = self.side(plan, &join.right, join.on.iter().map(|(_, key)| key))?;
        Ok(if matches!(join.join_type, Right | RightSemi | RightAnti | RightMark) {
            (right, left)
        } else {
            (left, right)
        })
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
            let key = over(key, plan.schema(), &draft.columns).or_refuse(join, "a key is volatile")?;
            terms_in(&key).into_iter().try_for_each(|term| self.terms.require_value(term).map(drop))?;
            let term = self.terms.key_term(&key).or_else(|| self.computed_key(&key, &draft));
            terms.push(term.or_refuse(plan, "a key is computed from several tables, or can fail")?);
        }
        Ok(Side { plan, draft, keys: terms })
    }

    /// Has a leaf compute `key`, if the key reads only that leaf and would raise no new error there.
    fn computed_key(&mut self, key: &Expr, side: &Draft) -> Option<TermId> {
        let terms = terms_in(key);
        let place = |term: TermId| {
            if let Origin::Leaf { leaf, column } = self.terms.terms[term].origin { Some((leaf, column)) } else { None }
        };
        let leaf = place(*terms.first()?)?.0;
        let is_whole_side =
            side.block == Block { atoms: vec![leaf_atom(leaf)], ..Block::default() } && side.residuals.is_empty();
        let own_terms = &self.terms.leaves[leaf].terms;
        let has_equalities = own_terms.iter().any(|&term| self.terms.classes.find(term) != term);
        if (!is_whole_side || has_equalities) && self.terms.may_fail(key) {
            return None;
        }
        let in_leaf = |column: &Column| {
            place(term_of(column)?)
                .filter(|(own, _)| *own == leaf)
                .map(|(_, at)| self.terms.leaves[leaf].columns[at].clone())
        };
        let (expr, field) = (substitute(key, in_leaf)?, key.to_field(&self.terms.schema_of(&terms)?).ok()?.1);
        Some(self.terms.add_column(leaf, expr, field))
    }

    fn inner_join(&mut self, plan: &'a LogicalPlan, join: &Join, left: Side<'a>, right: Side<'a>) -> Fused<'a, Draft> {
        let filter = join_filter(plan, join, &left, &right)?;
        let mut draft = left.draft;
        draft.block.atoms.extend(right.draft.block.atoms);
        draft.block.optional.extend(right.draft.block.optional);
        draft.block.conditions.extend(right.draft.block.conditions);
        draft.columns.extend(right.draft.columns);
        draft.residuals.extend(right.draft.residuals);
        for (a, b) in left.keys.into_iter().zip(right.keys) {
            self.terms.equate(&mut draft, a, b, join.null_equality);
        }
        filter.map_or(Ok(()), |filter| self.terms.filter(&mut draft, filter, plan))?;
        Ok(draft)
    }

    /// The outer draft, and an atom that holds where the inner side has a match.
    fn matches(
        &mut self,
        plan: &'a LogicalPlan,
        join: &Join,
        outer: Side<'a>,
        inner: Side<'a>,
    ) -> Fused<'a, (Draft, Atom<ValueSet>)> {
        let filter = join_filter(plan, join, &outer, &inner)?;
        let (mut vars, mut draft) = (outer.keys, inner.draft);
        draft.residuals.is_empty().then_some(()).or_refuse(inner.plan, "a predicate under it cannot be fused")?;
        draft.block.output = inner.keys;
        if join.null_equality == NullEquality::NullEqualsNothing {
            draft.block.conditions.extend(draft.block.output.iter().map(|&key| Clause::In(key, ValueSet::NotNull)));
        }
        if let Some(filter) = filter {
            let outer_terms: Vec<TermId> = outer.draft.columns.iter().flat_map(terms_in).collect();
            for term in terms_in(&filter).into_iter().filter(|term| outer_terms.contains(term)) {
                self.correlate(term, &mut vars, &mut draft.block)
                    .or_refuse(plan, "a subquery compares with a table that it is not joined to")?;
            }
            let condition = self.terms.condition(&filter, true).or_refuse(plan, UNFUSABLE_FILTER)?;
            let inside = |term: TermId| {
                self.position_among(&vars, term)
                    .filter(|_| outer_terms.contains(&term))
                    .map_or(term, |at| draft.block.output[at])
            };
            let mut has_mark = false;
            let condition = condition.map(
                &inside,
                |var, set| Clause::In(var, set.clone()),
                |_, _| {
                    has_mark = true;
                    Clause::constant(false)
                },
            );
            (!has_mark).then_some(()).or_refuse(plan, UNFUSABLE_FILTER)?;
            draft.block.conditions.extend(condition.into_conjuncts());
        }
        Ok((outer.draft, Atom::derived(draft.block, vars)))
    }

    fn position_among(&self, vars: &[TermId], term: TermId) -> Option<usize> {
        vars.iter().position(|&var| self.terms.classes.find(var) == self.terms.classes.find(term))
    }

    /// Makes the outer `term` one of `vars`, which match the outputs of the `inner` block.
    /// The block gets its values by joining a second occurrence of the term's table.
    fn correlate(&mut self, term: TermId, vars: &mut Vec<TermId>, inner: &mut Block<ValueSet>) -> Option<()> {
        if self.position_among(vars, term).is_some() {
            return Some(());
        }
        let Origin::Leaf { leaf, column } = self.terms.terms[term].origin else { return None };
        let (plan, terms) = (self.terms.leaves[leaf].plan, self.terms.leaves[leaf].terms.clone());
        if terms.len() != plan.schema().fields().len() || !super::leaves::is_repeatable(plan) {
            return None;
        }
        let shared: Vec<(usize, usize)> =
            terms.iter().enumerate().filter_map(|(at, &own)| Some((at, self.position_among(vars, own)?))).collect();
        if shared.is_empty() {
            return None;
        }
        inner.atoms.append(&mut self.terms.leaf(plan).block.atoms);
        let copies = self.terms.leaves.last()?.terms.clone();
        shared.into_iter().for_each(|(at, position)| self.terms.classes.unite(copies[at], inner.output[position]));
        vars.push(term);
        inner.output.push(copies[column]);
        Some(())
    }

    /// `x NOT IN S` is true if S is empty, or if neither holds a NULL and x is not in S.
    fn not_in(&mut self, plan: &'a LogicalPlan, join: &Join, outer: Side<'a>, inner: Side<'a>) -> Fused<'a, Draft> {
        let is_simple = join.filter.is_none() && join.null_equality == NullEquality::NullEqualsNothing;
        let (&[x], &[y], true) = (&outer.keys[..], &inner.keys[..], is_simple) else {
            return Err(Refusal { node: plan, reason: "a NOT IN over nullable columns is correlated" });
        };
        let whole = Block { output: Vec::new(), ..inner.draft.block.clone() };
        let mut nulls = whole.clone();
        nulls.conditions.push(Clause::In(y, ValueSet::Null));
        let (mut draft, values) = self.matches(plan, join, outer, inner)?;
        let [whole, nulls] = [whole, nulls].map(|block| Clause::Absent(Atom::derived(block, Vec::new())));
        draft.block.conditions.extend([
            Clause::Absent(values),
            nulls,
            Clause::Any(vec![Clause::In(x, ValueSet::NotNull), whole]),
        ]);
        Ok(draft)
    }

    /// `LEFT JOIN ... WHERE right_key IS NULL` as an anti-join, with the rest of the predicate.
    pub fn left_join_as_anti(&mut self, filter: &'a Filter) -> Fused<'a, Option<(Draft, Option<Expr>)>> {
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
                Some(projection) => projection.expr[projection.schema.maybe_index_of_column(column)?]
                    .clone()
                    .unalias()
                    .try_as_col()?
                    .clone(),
                None => column.clone(),
            };
            let inner_keys =
                join.on.iter().map(|(left, right)| if join.join_type == JoinType::Left { right } else { left });
            inner_keys
                .map(|key| if let Expr::Cast(cast) = key { &cast.expr } else { key })
                .find(|key| key.try_as_col() == Some(&source))
                .map(drop)
        };
        let is_unmatched = |conjunct: &&Expr| matches!(conjunct, Expr::IsNull(inner) if inner.try_as_col().and_then(is_inner_key).is_some());
        let (unmatched, rest): (Vec<&Expr>, Vec<&Expr>) =
            split_conjunction(&filter.predicate).into_iter().partition(is_unmatched);
        if unmatched.is_empty() || self.is_opaque(plan) {
            return Ok(None);
        }
        let (outer, inner) = self.sides(plan, join)?;
        let nulls = inner
            .plan
            .schema()
            .fields()
            .iter()
            .map(|field| ScalarValue::try_new_null(field.data_type()).map(|null| Expr::Literal(null, None)));
        let nulls = nulls.collect::<Result<_, _>>().ok().or_refuse(plan, "a column's type has no NULL constant")?;
        let (mut draft, atom) = self.matches(plan, join, outer, inner)?;
        draft.block.conditions.push(Clause::Absent(atom));
        let mut draft = with_inner_columns(draft, nulls, join);
        if let Some(projection) = projection {
            let columns = projection.expr.iter().map(|expr| over(expr, plan.schema(), &draft.columns));
            draft.columns = columns.collect::<Option<_>>().or_refuse(&filter.input, "an expression is volatile")?;
        }
        self.note_fused();
        Ok(Some((draft, conjunction(rest.into_iter().cloned()))))
    }
}

/// The join's filter, over terms.
fn join_filter<'a>(plan: &'a LogicalPlan, join: &Join, a: &Side, b: &Side) -> Fused<'a, Option<Expr>> {
    let meaning = |column: &Column| {
        let found =
            [a, b].map(|side| side.plan.schema().maybe_index_of_column(column).map(|index| &side.draft.columns[index]));
        found[0].xor(found[1]).cloned()
    };
    join.filter
        .as_ref()
        .map(|filter| substitute(filter, meaning).or_refuse(plan, "its condition is volatile or holds a subquery"))
        .transpose()
}

/// Puts the columns of an outer join's inner side where the join has them.
fn with_inner_columns(mut draft: Draft, inner: Vec<Expr>, join: &Join) -> Draft {
    let at = if join.join_type == JoinType::Left { draft.columns.len() } else { 0 };
    draft.columns.splice(at..at, inner);
    draft
}
