//! From a draft to a query: choose each term's variable, drop unused columns, and share inputs.

use std::sync::Arc;

use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};

use super::carriers::Carriers;
use super::draft::{
    Abilities, Aggregation, Draft, Fused, Merge, OrRefuse, Origin, TermId, Terms, term_of, terms_in,
};
use super::leaves::{self, SharedInputs};
use super::node::{QdagJoin, extension};
use super::numbering::{FusionInput, Numberer, position_or_push};
use crate::aggregate::Stage;
use crate::exec::{Output, Query, Rationale};
use crate::formula::{Block, Check, Grouping, Question};
use crate::table::encoding::{ValueSet, keeps_keys};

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
    /// Whether an expression in or above the operator can raise an error.
    pub may_fail: bool,
    pub rationale: Rationale,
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
            ranking,
            ..
        } = draft;
        // The best tuples may be those that a predicate above rejects.
        let ranking = ranking.filter(|_| residuals.is_empty());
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
            .map(|&term| carriers.output(&mut numberer, term, &mut output.clone()))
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
        for term in measures.iter_mut().flat_map(|measure| &mut measure.keys) {
            *term = numberer.number_of(terms.classes.find(*term));
        }

        let (inputs, specs) = numberer.into_inputs();
        let stage = if merge.is_some() {
            Stage::Partial
        } else {
            Stage::Final
        };
        let mut query = Query {
            expressions,
            stage,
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
                ranking,
            });
        }
        let mut computed = terms.expressions.iter().chain(columns.iter().flatten());
        Ok(Self {
            may_fail: computed.any(|expr| terms.may_fail(expr)),
            rationale: Rationale::default(),
            query,
            inputs,
            schema,
            columns,
            predicate: conjunction(residuals),
            merge,
        })
    }

    /// Whether it lists only the best of its tuples.
    pub fn is_ranked(&self) -> bool {
        self.query
            .question
            .as_ref()
            .is_some_and(|question| question.ranking.is_some())
    }

    /// The operator, under the predicate that stays above it. `refine` rewrites each input.
    pub fn to_plan(
        &self,

        shared: &SharedInputs,
        refine: &mut dyn FnMut(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<LogicalPlan> {
        let (mut query, mut inputs) = (self.query.clone(), Vec::new());
        let is_step = self
            .inputs
            .iter()
            .any(|input| leaves::reads_work_table(input.plan));
        for (index, input) in self.inputs.iter().enumerate() {
            let scan = shared.scan_of(input.plan).map(extension);
            let (plan, positions) =
                leaves::with_columns(scan.as_ref().unwrap_or(input.plan), &input.columns)?;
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
            wanted: None,
            query: Arc::new(query),
            inputs,
            schema: Arc::clone(&self.schema),
            rationale: self.rationale.clone(),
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
