//! From a draft to a query: choose each term's variable, drop unused columns, and share inputs.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};
use datafusion::prelude::ident;

use super::draft::{
    Abilities, Aggregation, Draft, Fused, Merge, OrRefuse, Origin, TermId, Terms, term_of, terms_in,
};
use super::leaves::{self, is_exact_dim, is_in_place};
use super::node::{QdagJoin, extension};
use super::numbering::{FusionInput, Numberer, position_or_push};
use crate::exec::{Completeness, Expression, Output, Query};
use crate::formula::{Block, Check, Clause, Grouping, Measure, Question};
use crate::table::encoding::{ValueSet, is_exact_key, keeps_keys};

/// A subplan that can be one operator.
pub struct Fusion<'a> {
    pub query: Query,
    pub inputs: Vec<FusionInput<'a>>,
    /// The operator's.
    schema: DFSchemaRef,
    /// What must still be computed above the operator, unless its columns are the subplan's.
    pub columns: Option<Vec<Expr>>,
    pub predicate: Option<Expr>,
    pub merge: Option<Merge>,
}

const TOO_LARGE: &str = "it has more than 256 tables or 512 variables";

impl<'a> Fusion<'a> {
    /// `target` is the schema that the operator should have, if its columns allow that.
    pub fn finish(
        terms: &mut Terms<'a>,
        mut draft: Draft,
        abilities: Abilities,
        root: &'a LogicalPlan,
        target: Option<&DFSchemaRef>,
    ) -> Fused<'a, Self> {
        let (mut checks, mut lookup_checks) = (Vec::new(), Vec::new());
        if abilities == Abilities::Questions {
            terms.order_by_bands(&mut draft);
            // A predicate that stays above must not see rows that an earlier one keeps from it.
            let inside = draft
                .residuals
                .iter()
                .take_while(|residual| terms.is_evaluable(residual))
                .count();
            checks = draft
                .residuals
                .drain(..inside)
                .map(|residual| terms.check(residual))
                .collect();
            lookup_checks = std::mem::take(&mut draft.lookup_checks)
                .into_iter()
                .map(|own| own.into_iter().map(|check| terms.check(check)).collect())
                .collect();
        }
        let Draft {
            mut block,
            columns,
            residuals,
            aggregation,
            ..
        } = draft;
        // Above the operator, they would stand side by side.
        (residuals.len() < 2 || !terms.has_guarded_predicate)
            .then_some(())
            .or_refuse(
                root,
                "a predicate that can fail follows another that stays outside",
            )?;
        let terms = &*terms;
        let direct = target.filter(|_| residuals.is_empty()).and_then(|target| {
            Some((
                plain_terms(terms, &columns, target, aggregation.as_ref())?,
                target,
            ))
        });
        let (wanted, schema, columns) = match direct {
            Some((wanted, target)) => (wanted, Arc::clone(target), None),
            None => {
                let results = (0..terms.terms.len())
                    .filter(|&term| matches!(terms.terms[term].origin, Origin::Result(_)));
                let mut wanted: Vec<TermId> = columns
                    .iter()
                    .chain(&residuals)
                    .flat_map(terms_in)
                    .chain(results)
                    .collect();
                wanted.sort_unstable();
                wanted.dedup();
                let schema = Arc::new(
                    terms
                        .schema_of(&wanted)
                        .or_refuse(root, "its columns have no schema")?,
                );
                (wanted, schema, Some(columns))
            }
        };
        let read: Vec<TermId> = terms.expressions.iter().flat_map(terms_in).collect();
        wanted
            .iter()
            .chain(&read)
            .try_for_each(|&term| terms.require_value(term).map(drop))?;

        let mut numberer = Numberer::new(terms);
        numberer.fill_leaves(&mut block);
        let carriers = Carriers::new(&numberer, &block, aggregation.as_ref(), abilities);
        let listed = aggregation
            .as_ref()
            .map_or(&wanted, |aggregation| &aggregation.groups);
        block.output.clear();
        listed.iter().for_each(|&term| {
            _ = position_or_push(&mut block.output, carriers.of(&numberer, term))
        });
        let output = block.output.clone();
        let carried: Vec<usize> = read
            .iter()
            .map(|&term| carriers.of(&numberer, term))
            .chain(carriers.keys.iter().copied())
            .collect();
        let block = numberer.prune(block, &carried).or_refuse(root, TOO_LARGE)?;

        let outputs = wanted
            .iter()
            .map(|&term| carriers.column(&mut numberer, term, &mut output.clone()))
            .collect();
        let (expressions, reads): (Vec<_>, Vec<_>) = terms
            .expressions
            .iter()
            .map(|expr| carriers.expression(&mut numberer, expr))
            .unzip();
        let all_checks = checks.iter().chain(lookup_checks.iter().flatten());
        let checked: Vec<TermId> = all_checks
            .flat_map(|check: &Check| terms_in(&terms.expressions[check.predicate]))
            .collect();
        let is_attribute = |term: &&TermId| {
            abilities == Abilities::Questions
                && carriers.is_attribute(&numberer, &block, **term, &checked)
        };
        let mut attributes: Vec<usize> = listed
            .iter()
            .chain(&read)
            .filter(is_attribute)
            .map(|&term| numberer.number_of(carriers.of(&numberer, term)))
            .collect();
        attributes.sort_unstable();
        attributes.dedup();
        let Aggregation {
            mut measures,
            merge,
            ..
        } = aggregation.clone().unwrap_or_default();
        for measure in &mut measures {
            if let Measure::Distinct(term) = measure {
                *term = numberer.number_of(terms.classes.find(*term));
            }
        }

        let (inputs, specs) = numberer.into_inputs();
        let completeness = if merge.is_some() {
            Completeness::Partial
        } else {
            Completeness::Final
        };
        let mut query = Query {
            expressions,
            completeness,
            ..Query::plain(block, specs, outputs)
        };
        if aggregation.is_none() && reads.is_empty() && attributes.is_empty() {
            query.block = unwrap_distinct(query.block);
        }
        let streams_groups = abilities == Abilities::Questions
            && query.aggregates()
            && query.block.distinct_output().len() > 1
            && query.block.output.len() == query.block.distinct_output().len();
        if streams_groups
            || !(reads.is_empty()
                && attributes.is_empty()
                && measures.is_empty()
                && query.block.lookups.is_empty())
        {
            let grouping = (aggregation.is_some() || streams_groups).then_some(Grouping {
                measures,
                lead: None,
            });
            query.question = Some(Question {
                reads,
                attributes,
                checks,
                lookup_checks,
                grouping,
            });
        }
        Ok(Self {
            query,
            inputs,
            schema,
            columns,
            predicate: conjunction(residuals),
            merge,
        })
    }

    /// The operator, under the predicate that stays above it. `refine` rewrites each input.
    pub fn to_plan(
        &self,
        reason: &'static str,
        refine: &mut dyn FnMut(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<LogicalPlan> {
        let (mut query, mut inputs) = (self.query.clone(), Vec::new());
        let is_step = self
            .inputs
            .iter()
            .any(|input| leaves::reads_work_table(input.plan));
        for (index, input) in self.inputs.iter().enumerate() {
            let (plan, positions) = leaves::with_columns(input.plan, &input.columns)?;
            query.inputs[index]
                .keys
                .iter_mut()
                .flatten()
                .for_each(|key| *key = positions[*key]);
            query.inputs[index].is_steady = is_step && leaves::is_repeatable(input.plan);
            for output in query.columns_mut() {
                match output {
                    Output::Payload { input, column, .. } if *input == index => {
                        *column = positions[*column]
                    }
                    _ => {}
                }
            }
            inputs.push(refine(plan)?);
        }
        let plan = extension(QdagJoin {
            query: Arc::new(query),
            inputs,
            schema: Arc::clone(&self.schema),
            reason,
        });
        match &self.predicate {
            Some(predicate) => Ok(LogicalPlan::Filter(Filter::try_new(
                predicate.clone(),
                Arc::new(plan),
            )?)),
            None => Ok(plan),
        }
    }
}

/// The term of each column, if the operator can give them as they are. It widens groups itself.
fn plain_terms(
    terms: &Terms,
    columns: &[Expr],
    target: &DFSchemaRef,
    aggregation: Option<&Aggregation>,
) -> Option<Vec<TermId>> {
    let has_groups = aggregation.is_some();
    let term = |(expr, field): (&Expr, &arrow::datatypes::FieldRef)| {
        let term = if has_groups {
            expr.try_as_col()
                .and_then(term_of)
                .or_else(|| terms.key_term(expr))?
        } else {
            term_of(expr.try_as_col()?)?
        };
        let (from, to) = (terms.data_type(term), field.data_type());
        (from == to || (has_groups && keeps_keys(from, to))).then_some(term)
    };
    let wanted: Vec<TermId> = columns
        .iter()
        .zip(target.fields())
        .map(term)
        .collect::<Option<_>>()?;
    let is_result = |term: &TermId| matches!(terms.terms[*term].origin, Origin::Result(_));
    Some(wanted).filter(|wanted| {
        wanted.iter().any(is_result) || !(0..terms.terms.len()).any(|term| is_result(&term))
    })
}

/// A block that only passes on the columns of a DISTINCT becomes that DISTINCT.
fn unwrap_distinct(block: Block<ValueSet>) -> Block<ValueSet> {
    match &block.atoms[..] {
        [atom]
            if block.all_atoms().len() == 1
                && block.conditions.is_empty()
                && atom.vars == block.output =>
        {
            match atom.branches() {
                [only] => only.clone(),
                _ => block,
            }
        }
        _ => block,
    }
}

/// Which variable brings each term's value to where it is read.
struct Carriers {
    /// The classes that are encoded anyway: those that are joined, tested, grouped by or counted.
    keys: Vec<usize>,
    abilities: Abilities,
}

impl Carriers {
    fn new(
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
            let counted = measures.iter().filter_map(|measure| {
                if let Measure::Distinct(term) = measure {
                    Some(term)
                } else {
                    None
                }
            });
            keys.extend(
                groups
                    .iter()
                    .chain(counted)
                    .filter(|&&term| is_exact_key(terms.data_type(term)))
                    .map(|&term| terms.classes.find(term)),
            );
        }
        Self { keys, abilities }
    }

    /// Its own if it has codes anyway and they are exact, and otherwise its leaf's row number.
    fn of(&self, numberer: &Numberer, term: TermId) -> usize {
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
    fn is_attribute(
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
                }
            }
            _ => Output::Key(position_or_push(vars, var)),
        }
    }

    /// An expression over terms as the operator takes it, and the variables that it reads.
    fn expression(&self, numberer: &mut Numberer, expr: &Expr) -> (Expression, Vec<usize>) {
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
    fn order_by_bands(&self, draft: &mut Draft) {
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
