//! Whether a row of a join's outer side has a match: EXISTS, IN, and the two halves of an outer join.

use datafusion::common::{Column, DFSchema, NullEquality};
use datafusion::logical_expr::utils::{conjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Join, LogicalPlan, Operator};

use super::draft::{Abilities, Draft, Fused, OrRefuse, Origin, Refusal, Side, TermId, terms_in};
use super::leaves::is_repeatable;
use super::recognise::Recogniser;
use crate::formula::{Atom, Block, Clause, Connective, Lookup, Relation, Sign};
use crate::table::encoding::ValueSet;

const UNFUSABLE_FILTER: &str =
    "the condition of a subquery or outer join is not made of comparisons";

/// A join's outer side, and the inner side with the part of the join's filter that applies to it.
struct Pair<'a, 'b> {
    plan: &'a LogicalPlan,
    outer: &'b Side<'a>,
    inner: Side<'a>,
    /// The outer terms that equal the inner side's keys.
    keys: Vec<TermId>,
    /// The rest of the filter, over terms.
    rest: Vec<Expr>,
}

impl<'a> Recogniser<'a> {
    /// The outer draft, keeping the rows that have a match or those that have none.
    pub fn semi_join(
        &mut self,
        plan: &'a LogicalPlan,
        join: &'a Join,
        outer: Side<'a>,
        inner: Side<'a>,
        sign: Sign,
    ) -> Fused<'a, Draft> {
        let mut pairs = self.pairs(plan, join, &outer, inner)?;
        let (mut lookups, mut atoms) = (Vec::new(), Vec::new());
        // A row must pass all NOT EXISTS, but only one of several EXISTS.
        let may_look_up = self.abilities == Abilities::Questions
            && self.is_linear()
            && (sign == Sign::Absent || pairs.len() == 1);
        for pair in pairs.drain(..) {
            match may_look_up && self.needs_lookup(&pair) {
                true => lookups.push(self.lookup(pair, sign)?),
                false => atoms.push(self.atom_of(pair)?),
            }
        }
        let mut draft = outer.draft;
        let clause = self.any_of(atoms);
        draft.block.conditions.extend(match sign {
            Sign::Member if !lookups.is_empty() => Vec::new(),
            Sign::Member => clause.into_conjuncts(),
            Sign::Absent => clause.negated(&ValueSet::complement).into_conjuncts(),
        });
        for (lookup, checks) in lookups {
            draft.block.lookups.push(lookup);
            draft.lookup_checks.push(checks);
        }
        Ok(draft)
    }

    /// The condition that an outer row has a match.
    pub fn has_match(
        &mut self,
        plan: &'a LogicalPlan,
        join: &'a Join,
        outer: &Side<'a>,
        inner: Side<'a>,
    ) -> Fused<'a, Clause<ValueSet>> {
        let pairs = self.pairs(plan, join, outer, inner)?;
        let atoms = pairs
            .into_iter()
            .map(|pair| self.atom_of(pair))
            .collect::<Fused<_>>()?;
        Ok(self.any_of(atoms))
    }

    /// The matches of each outer row, for a join without a filter.
    pub fn matches(
        &mut self,
        plan: &'a LogicalPlan,
        join: &'a Join,
        outer: &Side<'a>,
        inner: Side<'a>,
    ) -> Fused<'a, Atom<ValueSet>> {
        let pair = self.pair(plan, join, outer, inner, &[])?;
        self.atom_of(pair)
    }

    /// One pair, or one for each alternative of an OR of equalities in the filter.
    fn pairs<'b>(
        &mut self,
        plan: &'a LogicalPlan,
        join: &'a Join,
        outer: &'b Side<'a>,
        inner: Side<'a>,
    ) -> Fused<'a, Vec<Pair<'a, 'b>>> {
        const MOST_ALTERNATIVES: usize = 8;
        let mut conjuncts: Vec<&Expr> = join.filter.iter().flat_map(split_conjunction).collect();
        let (ours, theirs) = (outer.plan.schema(), inner.plan.schema());
        let reads = |side: &Expr, schema: &DFSchema| {
            side.any_column_refs()
                && side
                    .column_refs()
                    .iter()
                    .all(|column: &&Column| schema.has_column(column))
        };
        let joins = |conjunct: &Expr| {
            matches!(conjunct, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
                if (reads(left, ours) && reads(right, theirs)) || (reads(left, theirs) && reads(right, ours)))
        };
        let is_or_of_joins = |conjunct: &&Expr| {
            let alternatives = split_binary(conjunct, Operator::Or);
            (2..=MOST_ALTERNATIVES).contains(&alternatives.len())
                && alternatives
                    .iter()
                    .all(|own| split_conjunction(own).into_iter().any(joins))
        };
        let Some(position) = conjuncts
            .iter()
            .position(is_or_of_joins)
            .filter(|_| is_repeatable(inner.plan))
        else {
            return Ok(vec![self.pair(plan, join, outer, inner, &conjuncts)?]);
        };
        let (alternatives, mut first) = (
            split_binary(conjuncts.remove(position), Operator::Or),
            Some(inner),
        );
        let pair = |alternative: &'a Expr| {
            let inner = first
                .take()
                .map_or_else(|| self.inner_side(plan, join), Ok)?;
            self.pair(
                plan,
                join,
                outer,
                inner,
                &[split_conjunction(alternative), conjuncts.clone()].concat(),
            )
        };
        alternatives.into_iter().map(pair).collect()
    }

    fn pair<'b>(
        &mut self,
        plan: &'a LogicalPlan,
        join: &'a Join,
        outer: &'b Side<'a>,
        mut inner: Side<'a>,
        filter: &[&Expr],
    ) -> Fused<'a, Pair<'a, 'b>> {
        inner
            .draft
            .residuals
            .is_empty()
            .then_some(())
            .or_refuse(inner.plan, "a predicate under it cannot be fused")?;
        let (mut keys, mut rest) = (outer.keys.clone(), Vec::new());
        if join.null_equality == NullEquality::NullEqualsNothing {
            inner.draft.block.conditions.extend(
                inner
                    .keys
                    .iter()
                    .map(|&key| Clause::In(key, ValueSet::NotNull)),
            );
        }
        let outer_terms = outer.terms();
        for conjunct in filter {
            let conjunct = outer
                .meaning_with(&inner, conjunct)
                .or_refuse(plan, "its condition is volatile or holds a subquery")?;
            match self
                .terms
                .equality(&conjunct)
                .filter(|(a, b, _)| outer_terms.contains(a) != outer_terms.contains(b))
            {
                Some((a, b, nulls)) => {
                    let (ours, theirs) = if outer_terms.contains(&a) {
                        (a, b)
                    } else {
                        (b, a)
                    };
                    keys.push(ours);
                    inner.keys.push(theirs);
                    inner.draft.block.conditions.extend(
                        (nulls == NullEquality::NullEqualsNothing)
                            .then_some(Clause::In(theirs, ValueSet::NotNull)),
                    );
                }
                None => rest.push(conjunct),
            }
        }
        Ok(Pair {
            plan,
            outer,
            inner,
            keys,
            rest,
        })
    }

    /// Whether the rest of the filter is more than a condition on the inner side and the keys.
    fn needs_lookup(&self, pair: &Pair) -> bool {
        let outer_terms = pair.outer.terms();
        let is_beyond_keys = |term: TermId| {
            outer_terms.contains(&term) && self.position_among(&pair.keys, term).is_none()
        };
        let is_condition = pair
            .rest
            .iter()
            .all(|conjunct| self.terms.condition(conjunct, true).is_some());
        let has_mark = pair
            .rest
            .iter()
            .flat_map(terms_in)
            .any(|term| self.terms.require_value(term).is_err());
        !has_mark
            && (!is_condition
                || (pair.rest.iter().flat_map(terms_in).any(is_beyond_keys)
                    && self.is_one_table(pair)))
    }

    /// Whether the inner side is one table, and no two of its columns that are read are equal.
    fn is_one_table(&self, pair: &Pair) -> bool {
        let (block, classes) = (&pair.inner.draft.block, &self.terms.classes);
        let [
            Atom {
                relation: Relation::Input { index, .. },
                ..
            },
        ] = block.atoms[..]
        else {
            return false;
        };
        let keys = &pair.inner.keys;
        block.all_atoms().len() == 1
            && self.terms.leaves[index]
                .terms
                .iter()
                .all(|&term| classes.find(term) == term)
            && (0..keys.len()).all(|at| !keys[..at].contains(&keys[at]))
    }

    fn lookup(
        &mut self,
        pair: Pair<'a, '_>,
        sign: Sign,
    ) -> Fused<'a, (Lookup<ValueSet>, Vec<Expr>)> {
        if !self.is_one_table(&pair) {
            return Err(Refusal {
                node: pair.inner.plan,
                reason: UNFUSABLE_FILTER,
            });
        }
        pair.rest
            .iter()
            .all(|conjunct| self.terms.is_evaluable(conjunct))
            .then_some(())
            .or_refuse(pair.plan, UNFUSABLE_FILTER)?;
        let Block {
            mut atoms,
            mut conditions,
            ..
        } = pair.inner.draft.block;
        let mut checks = Vec::new();
        for conjunct in pair.rest {
            match self
                .terms
                .condition(&conjunct, true)
                .filter(|_| !self.terms.orders_numbers(&conjunct))
            {
                Some(condition) => conditions.extend(condition.into_conjuncts()),
                None => checks.push(conjunct),
            }
        }
        pair.keys
            .iter()
            .zip(&pair.inner.keys)
            .for_each(|(&ours, &theirs)| self.terms.classes.unite(ours, theirs));
        Ok((
            Lookup {
                atom: atoms.remove(0),
                sign,
                conditions,
            },
            checks,
        ))
    }

    /// An atom that holds where the inner side has a match.
    fn atom_of(&mut self, pair: Pair<'a, '_>) -> Fused<'a, Atom<ValueSet>> {
        let Pair {
            plan,
            outer,
            inner,
            keys: mut vars,
            rest,
            ..
        } = pair;
        let mut block = Block {
            output: inner.keys,
            ..inner.draft.block
        };
        if let Some(filter) = conjunction(rest) {
            let outer_terms = outer.terms();
            for term in terms_in(&filter)
                .into_iter()
                .filter(|term| outer_terms.contains(term))
            {
                self.correlate(term, &mut vars, &mut block).or_refuse(
                    plan,
                    "a subquery compares with a table that it is not joined to",
                )?;
            }
            let condition = self
                .terms
                .condition(&filter, true)
                .filter(|condition| condition.atoms().is_empty())
                .or_refuse(plan, UNFUSABLE_FILTER)?;
            let inside = |term: TermId| {
                self.position_among(&vars, term)
                    .filter(|_| outer_terms.contains(&term))
                    .map_or(term, |at| block.output[at])
            };
            let condition = condition.map(
                &inside,
                |var, set| Clause::In(var, set.clone()),
                |atom, sign| Clause::membership(atom.clone(), sign),
            );
            block.conditions.extend(condition.into_conjuncts());
        }
        Ok(Atom::derived(block, vars))
    }

    /// That one of `atoms` holds. Over the same variables, they are one union, which can lead a search.
    fn any_of(&self, atoms: Vec<Atom<ValueSet>>) -> Clause<ValueSet> {
        let in_order = |first: &Atom<ValueSet>, atom: &Atom<ValueSet>| {
            let positions: Vec<usize> = first
                .vars
                .iter()
                .map(|&var| self.position_among(&atom.vars, var))
                .collect::<Option<_>>()?;
            let branch = &atom.branches()[0];
            let is_permutation = (0..atom.vars.len()).all(|position| positions.contains(&position))
                && positions.len() == atom.vars.len();
            is_permutation.then(|| Block {
                output: positions.iter().map(|&at| branch.output[at]).collect(),
                ..branch.clone()
            })
        };
        match atoms
            .iter()
            .map(|atom| in_order(&atoms[0], atom))
            .collect::<Option<Vec<_>>>()
            .filter(|_| atoms.len() > 1)
        {
            Some(branches) => Clause::Member(Atom {
                relation: Relation::Union(branches),
                vars: atoms[0].vars.clone(),
            }),
            None => Clause::combine(Connective::Or, atoms.into_iter().map(Clause::Member)),
        }
    }

    fn position_among(&self, vars: &[TermId], term: TermId) -> Option<usize> {
        vars.iter()
            .position(|&var| self.terms.classes.find(var) == self.terms.classes.find(term))
    }

    /// Makes the outer `term` one of `vars`, which match the outputs of the `inner` block.
    /// The block gets its values by joining a second occurrence of the term's table.
    fn correlate(
        &mut self,
        term: TermId,
        vars: &mut Vec<TermId>,
        inner: &mut Block<ValueSet>,
    ) -> Option<()> {
        if self.position_among(vars, term).is_some() {
            return Some(());
        }
        let Origin::Leaf { leaf, column } = self.terms.terms[term].origin else {
            return None;
        };
        let (plan, terms) = (
            self.terms.leaves[leaf].plan,
            self.terms.leaves[leaf].terms.clone(),
        );
        if terms.len() != plan.schema().fields().len() || !is_repeatable(plan) {
            return None;
        }
        let shared: Vec<(usize, usize)> = terms
            .iter()
            .enumerate()
            .filter_map(|(at, &own)| Some((at, self.position_among(vars, own)?)))
            .collect();
        if shared.is_empty() {
            return None;
        }
        inner.atoms.append(&mut self.terms.leaf(plan).block.atoms);
        let copies = self.terms.leaves.last()?.terms.clone();
        shared.into_iter().for_each(|(at, position)| {
            self.terms.classes.unite(copies[at], inner.output[position])
        });
        vars.push(term);
        inner.output.push(copies[column]);
        Some(())
    }
}
