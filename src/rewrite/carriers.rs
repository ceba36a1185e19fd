//! Whether a column is a variable of the search, an attribute, or fetched by its row's number.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::Expr;
use datafusion::prelude::ident;

use super::draft::{Abilities, Aggregation, Draft, Origin, TermId, Terms, term_of, terms_in};
use super::leaves::{is_exact_dim, is_in_place};
use super::numbering::{Numberer, position_or_push};
use crate::exec::{Expression, Output};
use crate::formula::{Block, Clause};
use crate::table::encoding::{ValueSet, is_exact_key};

/// Which variable brings each term's value to where it is read.
pub struct Carriers {
    /// The classes that are encoded anyway: those that are joined, tested, grouped by or counted.
    pub keys: Vec<usize>,
    pub abilities: Abilities,
    /// See [`Aggregation::dependents`].
    dependents: Vec<(TermId, TermId)>,
}

impl Carriers {
    pub fn new(
        numberer: &Numberer,
        block: &Block<ValueSet>,
        aggregation: Option<&Aggregation>,
        abilities: Abilities,
    ) -> Self {
        let (terms, mut keys) = (numberer.terms, numberer.constrained(block));
        for Aggregation {
            groups, measures, ..
        } in aggregation.into_iter()
        {
            let counted = measures.iter().flat_map(|measure| &measure.keys);
            keys.extend(
                groups
                    .iter()
                    .chain(counted)
                    .filter(|&&term| is_exact_key(terms.data_type(term)))
                    .map(|&term| terms.classes.find(term)),
            );
        }
        let dependents = aggregation.map_or_else(Vec::new, |own| own.dependents.clone());
        Self {
            keys,
            abilities,
            dependents,
        }
    }

    /// Its own if it has codes anyway and they are exact, and otherwise its leaf's row number.
    pub fn of(&self, numberer: &Numberer, term: TermId) -> usize {
        let (terms, class) = (numberer.terms, numberer.terms.classes.find(term));
        let Origin::Leaf { leaf, column } = terms.terms[term].origin else {
            return class;
        };
        let (plan, expr) = (terms.leaves[leaf].plan, &terms.leaves[leaf].columns[column]);
        let has_codes = self.keys.contains(&class)
            || is_in_place(plan, expr)
            || (self.abilities == Abilities::Questions && is_exact_dim(plan, expr));
        if has_codes && is_exact_key(terms.data_type(term)) {
            class
        } else {
            numberer.row_number(leaf)
        }
    }

    /// Whether a term's variable is carried and not searched. The second column of a relation of two is searched.
    pub fn is_attribute(
        &self,
        numberer: &Numberer,
        block: &Block<ValueSet>,
        term: TermId,
        checked: &[TermId],
    ) -> bool {
        let (terms, var) = (numberer.terms, self.of(numberer, term));
        let Origin::Leaf { leaf, column } = terms.terms[term].origin else {
            return false;
        };
        let is_wide = block
            .all_atoms()
            .iter()
            .any(|atom| atom.vars.len() > 2 && atom.vars.contains(&numberer.number_of(var)));
        let is_dense = var != numberer.row_number(leaf)
            && is_in_place(terms.leaves[leaf].plan, &terms.leaves[leaf].columns[column]);
        !self.keys.contains(&var) && (checked.contains(&term) || is_wide || !is_dense)
    }

    /// As [`Self::column`], for a column of the result.
    pub fn output(&self, numberer: &mut Numberer, term: TermId, vars: &mut Vec<usize>) -> Output {
        let terms = numberer.terms;
        let key = self
            .dependents
            .iter()
            .find(|(own, _)| *own == term)
            .map(|&(_, key)| key);
        match (
            key,
            &terms.terms[term].origin,
            key.map(|key| &terms.terms[key].origin),
        ) {
            (
                Some(key),
                &Origin::Leaf { leaf, column },
                Some(&Origin::Leaf { column: unique, .. }),
            ) => {
                let (input, columns) = (numberer.input_for(leaf), &terms.leaves[leaf].columns);
                Output::Payload {
                    position: position_or_push(vars, terms.classes.find(key)),
                    input,
                    column: numberer.column_in(input, &columns[column]),
                    key: Some(numberer.key_in(input, &columns[unique])),
                }
            }
            _ => self.column(numberer, term, vars),
        }
    }

    /// The column for a term, in tuples of `vars`. Its variable is added to those if it is new.
    fn column(&self, numberer: &mut Numberer, term: TermId, vars: &mut Vec<usize>) -> Output {
        let (terms, var) = (numberer.terms, self.of(numberer, term));
        match terms.terms[term].origin {
            Origin::Result(output) => output,
            Origin::Leaf { leaf, column } if var == numberer.row_number(leaf) => {
                let input = numberer.input_for(leaf);
                Output::Payload {
                    position: position_or_push(vars, var),
                    input,
                    column: numberer.column_in(input, &terms.leaves[leaf].columns[column]),
                    key: None,
                }
            }
            _ => Output::Key(position_or_push(vars, var)),
        }
    }

    /// An expression over terms as the operator takes it, and the variables that it reads.
    pub fn expression(&self, numberer: &mut Numberer, expr: &Expr) -> (Expression, Vec<usize>) {
        let (mut read, mut vars) = (terms_in(expr), Vec::new());
        read.dedup();
        let columns = read
            .iter()
            .map(|&term| self.column(numberer, term, &mut vars))
            .collect();
        let types = read
            .iter()
            .map(|&term| numberer.terms.data_type(term).clone())
            .collect();
        let rename = |part: Expr| {
            let position = part
                .try_as_col()
                .and_then(term_of)
                .and_then(|term| read.iter().position(|&own| own == term));
            Ok(position.map_or(Transformed::no(part), |position| {
                Transformed::yes(ident(Expression::column_name(position)))
            }))
        };
        let expr = expr
            .clone()
            .transform_up(rename)
            .map_or_else(|_| expr.clone(), |renamed| renamed.data);
        (
            Expression {
                expr,
                columns,
                types,
            },
            vars.into_iter()
                .map(|var| numberer.number_of(var))
                .collect(),
        )
    }
}

impl Terms<'_> {
    /// Turns the comparisons of amounts and times into predicates, to be read as bands. One stays a
    /// condition on variables if each side is a key anyway, or the second column of a relation of two.
    pub fn order_by_bands(&self, draft: &mut Draft) {
        let class = |term: TermId| self.classes.find(term);
        let in_atoms = |term: TermId| {
            (0..self.terms.len())
                .filter(|&other| class(other) == class(term))
                .count()
        };
        let mut kept: Vec<TermId> = draft
            .aggregation
            .iter()
            .flat_map(|aggregation| aggregation.groups.iter().copied())
            .collect();
        kept.extend(
            draft
                .block
                .all_atoms()
                .into_iter()
                .flat_map(|atom| &atom.vars),
        );
        let is_key = |term: TermId| in_atoms(term) > 1 || kept.contains(&term);
        let mut read: Vec<TermId> = draft
            .residuals
            .iter()
            .chain(&self.expressions)
            .flat_map(terms_in)
            .collect();
        let compared: Vec<TermId> = draft
            .block
            .conditions
            .iter()
            .flat_map(|own| {
                if let Clause::Compare(a, _, b) = *own {
                    vec![a, b]
                } else {
                    Vec::new()
                }
            })
            .collect();
        let is_attribute = |term: TermId, read: &[TermId]| {
            let Origin::Leaf { leaf, .. } = self.terms[term].origin else {
                return false;
            };
            let others = || {
                self.leaves[leaf]
                    .terms
                    .iter()
                    .copied()
                    .filter(|&other| other != term)
            };
            let is_second = others().filter(|&other| is_key(other)).count() == 1
                && others().all(|other| is_key(other) || !compared.contains(&other));
            !is_key(term)
                && (!is_second || self.leaves[leaf].terms.iter().any(|own| read.contains(own)))
        };
        let is_band = |(terms, predicate): &([TermId; 2], Expr), read: &[TermId]| {
            self.orders_numbers(predicate) && terms.iter().any(|&term| is_attribute(term, read))
        };
        while let Some(position) = draft
            .orderings
            .iter()
            .position(|ordering| is_band(ordering, &read))
        {
            let (terms, predicate) = draft.orderings.remove(position);
            for clause in self
                .condition(&predicate, true)
                .into_iter()
                .flat_map(Clause::into_conjuncts)
            {
                if let Some(position) = draft.block.conditions.iter().position(|own| *own == clause)
                {
                    draft.block.conditions.remove(position);
                }
            }
            read.extend(terms);
            draft.residuals.insert(0, predicate);
        }
    }
}
