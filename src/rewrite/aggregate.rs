//! Reading an aggregate as groups and measures of the operator.
//!
//! If the operator cannot finish it, as when a group is computed from several tables, its groups
//! are the columns that are read, and a second aggregate above it merges those.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, lit};

use super::calls::{
    Call, Function, Partial, extreme_repr, finished, function_of, merged, partial_of,
};
use super::draft::{
    Abilities, Aggregation, Draft, Fused, Home, OrRefuse, Origin, TermId, term_expr, terms_in,
};
use super::numbering::position_or_push;
use super::recognise::{IMMOVABLE, Recogniser, over};
use crate::exec::Output;
use crate::formula::{AggregateKind, Atom, Block, Clause, Fold, Measure, Repr, Semantics};
use crate::table::encoding::{ValueSet, is_exact_key};

const UNKNOWN: &str = "it has an aggregate that the operator does not compute";

/// DataFusion averages a decimal of more digits in 256 bits, which no annotation holds.
const NARROW_DIGITS: u8 = 25;

impl<'a> Recogniser<'a> {
    pub fn aggregate(
        &mut self,
        plan: &'a LogicalPlan,
        aggregate: &'a Aggregate,
    ) -> Fused<'a, Draft> {
        let is_plain = aggregate.group_expr.len() + aggregate.aggr_expr.len()
            == aggregate.schema.fields().len()
            && !plan.schema().fields().is_empty();
        is_plain
            .then_some(())
            .or_refuse(plan, "it has grouping sets")?;
        aggregate
            .aggr_expr
            .iter()
            .all(|expr| function_of(expr).is_some())
            .then_some(())
            .or_refuse(plan, UNKNOWN)?;
        let inner = self.distinct_under(aggregate);
        let input = &inner.unwrap_or(aggregate).input;
        let mut draft = self.draft(input)?;
        let through = |exprs: &[Expr]| {
            exprs
                .iter()
                .map(|expr| over(expr, input.schema(), &draft.columns))
                .collect::<Option<Vec<_>>>()
        };
        let columns = inner
            .map_or_else(
                || Some(draft.columns.clone()),
                |inner| through(&inner.group_expr),
            )
            .or_refuse(plan, IMMOVABLE)?;
        let meaning = |expr: &Expr| over(expr, aggregate.input.schema(), &columns);
        let groups: Vec<Expr> = aggregate
            .group_expr
            .iter()
            .map(meaning)
            .collect::<Option<_>>()
            .or_refuse(plan, IMMOVABLE)?;
        let call = |(expr, field): (&Expr, &Arc<Field>)| {
            let (function, original) = function_of(expr)?;
            let filter = original
                .params
                .filter
                .as_deref()
                .map_or(Some(None), |filter| meaning(filter).map(Some))?;
            let argument = meaning(&original.params.args[0])?;
            // The least of the distinct values is the least of all.
            let is_distinct = (original.params.distinct || inner.is_some())
                && !matches!(function, Function::Extreme(_));
            let mut original = original.clone();
            original.params.distinct = is_distinct;
            Some(Call {
                function,
                original,
                argument,
                filter,
                is_distinct,
                result: field.data_type().clone(),
            })
        };
        let calls = aggregate
            .aggr_expr
            .iter()
            .zip(&aggregate.schema.fields()[groups.len()..])
            .map(call);
        let calls: Vec<Call> = calls.collect::<Option<_>>().or_refuse(plan, IMMOVABLE)?;
        for expr in groups
            .iter()
            .cloned()
            .chain(calls.iter().map(Call::filtered))
        {
            terms_in(&expr)
                .into_iter()
                .try_for_each(|term| self.terms.require_value(term).map(drop))?;
            self.terms
                .is_evaluable(&expr)
                .then_some(())
                .or_refuse(plan, IMMOVABLE)?;
        }
        // DataFusion counts the two zeros of a float as one value or as two, depending on its plan.
        let counts_floats = |call: &Call| {
            call.is_distinct
                && call.function == Function::Count
                && !self
                    .terms
                    .type_of(&call.argument)
                    .is_some_and(|own| is_exact_key(&own))
        };
        (!calls.iter().any(counts_floats))
            .then_some(())
            .or_refuse(plan, UNKNOWN)?;
        let stays_above = |residual: &Expr| {
            self.abilities == Abilities::Counts || !self.terms.is_evaluable(residual)
        };
        (!draft.residuals.iter().any(stays_above))
            .then_some(())
            .or_refuse(plan, "a predicate under it cannot be fused")?;
        self.note_fused();
        self.measure(&mut draft, groups, &calls)
            .or_refuse(plan, UNKNOWN)?;
        Ok(draft)
    }

    /// The DISTINCT that DataFusion makes of `count(DISTINCT x)`, if `outer` is the count above it.
    fn distinct_under(&self, outer: &'a Aggregate) -> Option<&'a Aggregate> {
        let LogicalPlan::Aggregate(inner) = &*outer.input else {
            return None;
        };
        let position = |expr: &Expr| {
            inner
                .schema
                .maybe_index_of_column(expr.clone().unalias().try_as_col()?)
        };
        let groups: Vec<usize> = outer
            .group_expr
            .iter()
            .map(position)
            .collect::<Option<_>>()?;
        let rest: Vec<usize> = (0..inner.schema.fields().len())
            .filter(|column| !groups.contains(column))
            .collect();
        let counts_the_rest = |expr: &Expr| {
            let is_plain =
                |call: &AggregateFunction| !call.params.distinct && call.params.filter.is_none();
            function_of(expr).is_some_and(|(function, call)| {
                function == Function::Count
                    && is_plain(call)
                    && position(&call.params.args[0]).as_slice() == rest
            })
        };
        let is_distinct = inner.aggr_expr.is_empty()
            && inner.group_expr.len() == inner.schema.fields().len()
            && rest.len() == 1;
        let is_wanted = self.abilities == Abilities::Questions
            && !groups.is_empty()
            && !self.is_opaque(&outer.input);
        (is_distinct
            && is_wanted
            && !outer.aggr_expr.is_empty()
            && outer.aggr_expr.iter().all(counts_the_rest))
        .then_some(inner)
    }

    /// Gives the draft its aggregation, and the columns that are computed from the operator's.
    fn measure(&mut self, draft: &mut Draft, groups: Vec<Expr>, calls: &[Call]) -> Option<()> {
        let groups: Vec<Expr> = groups
            .into_iter()
            .map(|group| self.with_computed_keys(group))
            .collect();
        let keys: Option<Vec<TermId>> = groups.iter().map(|group| self.exact_key(group)).collect();
        let is_count = |call: &Call| self.counts_rows(&draft.block, call);
        let only_counts = calls.iter().all(is_count);
        let is_native = |call: &Call| match call.function {
            Function::Count if call.is_distinct => {
                call.filter.is_none() && self.exact_key(&call.argument).is_some()
            }
            Function::Extreme(_) => extreme_repr(&call.result).is_some(),
            _ => !call.is_distinct,
        };
        // A lone row is merged above too, so that workers can each give a part of it.
        let is_final = keys.is_some()
            && calls.iter().all(is_native)
            && self.forks.is_empty()
            && (only_counts || !groups.is_empty());
        let can_be_done = match self.abilities {
            Abilities::Counts => is_final && only_counts,
            // With nothing to sum, merging twice gains nothing.
            Abilities::Questions => !calls.is_empty() || keys.is_some(),
        };
        can_be_done.then_some(())?;

        let counted: Vec<bool> = calls.iter().map(is_count).collect();
        let mut aggregation = Aggregation {
            groups: keys
                .clone()
                .unwrap_or_else(|| groups.iter().flat_map(terms_in).collect()),
            ..Aggregation::default()
        };
        let mut partials = Vec::new();
        for (call, counts_rows) in calls.iter().zip(counted) {
            let stays_whole = call.ignores_repeats()
                && (call.is_distinct || extreme_repr(&call.result).is_none());
            partials.push(match self.exact_key(&call.argument) {
                _ if counts_rows => {
                    Partial::Count(self.result(Output::Count, DataType::Int64, false))
                }
                Some(term) if call.is_distinct && is_final => {
                    aggregation.measures.push(Measure {
                        kind: AggregateKind::CountDistinct,
                        arguments: Vec::new(),
                        keys: vec![term],
                        split: None,
                    });
                    Partial::Count(self.result(
                        Output::Measure {
                            measure: aggregation.measures.len() - 1,
                            column: 0,
                        },
                        DataType::Int64,
                        false,
                    ))
                }
                _ if stays_whole => {
                    let argument = self.with_computed_keys(call.filtered());
                    aggregation.groups.extend(terms_in(&argument));
                    Partial::Argument(argument)
                }
                _ => self.fold(call, &mut aggregation)?,
            });
        }
        let is_weightless = aggregation
            .measures
            .iter()
            .all(|measure| measure.kind == AggregateKind::CountDistinct)
            && calls.iter().all(Call::ignores_repeats);
        draft.block.semantics = if is_weightless && !aggregation.groups.is_empty() {
            Semantics::Set
        } else {
            Semantics::Bag
        };
        if !draft.block.semantics.is_set() {
            // Without a total among its columns, the operator would list.
            self.result(Output::Count, DataType::Int64, false);
        }
        if is_final {
            let group = |(group, key): (Expr, TermId)| {
                if self.terms.type_of(&group).as_ref() == Some(self.terms.data_type(key)) {
                    term_expr(key)
                } else {
                    group
                }
            };
            let groups = groups.into_iter().zip(keys?).map(group);
            draft.columns = groups
                .chain(
                    partials
                        .into_iter()
                        .zip(calls)
                        .map(|(partial, call)| finished(partial, call)),
                )
                .collect();
        } else {
            (draft.columns, aggregation.merge) = merged(groups, partials, calls);
        }
        draft.aggregation = Some(aggregation);
        Some(())
    }

    /// Adds the measure of a call that folds values, unless its type is one that no annotation holds.
    fn fold(&mut self, call: &Call, aggregation: &mut Aggregation) -> Option<Partial> {
        let argument_type = self.terms.type_of(&call.argument)?;
        let (fold, repr, total_type) = match (call.function, &argument_type) {
            (Function::Count, _) => (Fold::Sum, Repr::Int, DataType::Int64),
            (Function::Extreme(fold), _) => {
                (fold, extreme_repr(&argument_type)?, call.result.clone())
            }
            (_, DataType::Float64) => (Fold::Sum, Repr::Float, DataType::Float64),
            (Function::Sum, DataType::Decimal128(..)) => {
                (Fold::Sum, Repr::Wide, call.result.clone())
            }
            (
                Function::Sum,
                DataType::Int64
                | DataType::UInt64
                | DataType::Duration(_)
                | DataType::Decimal32(..)
                | DataType::Decimal64(..),
            ) => (Fold::Sum, Repr::Int, call.result.clone()),
            (Function::Avg, &DataType::Decimal128(..=NARROW_DIGITS, scale @ 0..=34)) => (
                Fold::Sum,
                Repr::Wide,
                DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale),
            ),
            _ => return None,
        };
        // The padded side of an outer join.
        if matches!(&call.argument, Expr::Literal(value, _) if value.is_null()) {
            let (null, zero) = (lit(ScalarValue::try_new_null(&total_type).ok()?), lit(0i64));
            return Some(partial_of(
                call.function,
                if call.function == Function::Count {
                    zero.clone()
                } else {
                    null
                },
                zero,
            ));
        }
        let (argument, repr) = match &call.argument {
            // Integers of several tables are summed exactly, and only then become a float.
            Expr::Cast(inner)
                if fold == Fold::Sum
                    && repr == Repr::Float
                    && self.terms.home_of(&inner.expr) == Home::Several =>
            {
                if self.terms.type_of(&inner.expr)?.is_integer() {
                    (Expr::clone(&inner.expr), Repr::Wide)
                } else {
                    (call.argument.clone(), repr)
                }
            }
            argument => (argument.clone(), repr),
        };
        let (whole, split) = match call.function {
            Function::Count => (
                call.filtered().is_not_null(),
                self.terms.count_form(&argument, call.filter.as_ref()),
            ),
            _ => {
                let split = self
                    .terms
                    .polynomial(&argument, call.filter.as_ref(), fold, repr);
                (
                    Call {
                        argument,
                        original: call.original.clone(),
                        filter: call.filter.clone(),
                        result: call.result.clone(),
                        ..*call
                    }
                    .filtered(),
                    split,
                )
            }
        };
        let kind = match call.function {
            Function::Count => AggregateKind::Count,
            Function::Sum | Function::Avg => AggregateKind::Sum(repr),
            Function::Extreme(_) => AggregateKind::Extreme {
                fold,
                repr,
                is_float32: total_type == DataType::Float32,
            },
        };
        let measure = Measure {
            kind,
            arguments: vec![self.terms.intern(whole)],
            keys: Vec::new(),
            split,
        };
        let measure = position_or_push(&mut aggregation.measures, measure);
        let column = |column: usize| Output::Measure { measure, column };
        let total = self.result(column(0), total_type, call.function != Function::Count);
        let present = if call.function == Function::Avg {
            self.result(column(1), DataType::Int64, false)
        } else {
            lit(0i64)
        };
        Some(partial_of(call.function, total, present))
    }

    /// The term for a column of the operator's result.
    fn result(&mut self, output: Output, data_type: DataType, is_nullable: bool) -> Expr {
        let is_same = |term: &super::draft::Term| {
            matches!(term.origin, Origin::Result(own) if own == output)
                && *term.field.data_type() == data_type
        };
        let known = self.terms.terms.iter().position(is_same);

        term_expr(known.unwrap_or_else(|| {
            self.terms.add(
                Arc::new(Field::new("total", data_type, is_nullable)),
                Origin::Result(output),
            )
        }))
    }

    /// `expr`, with its largest parts that read one table computed by that table's input.
    fn with_computed_keys(&mut self, expr: Expr) -> Expr {
        let compute = |part: Expr| {
            let is_key = self.terms.key_term(&part).is_some();
            let is_wanted = !is_key
                && self.abilities == Abilities::Questions
                && self
                    .terms
                    .type_of(&part)
                    .is_some_and(|own| is_exact_key(&own));
            Ok(
                match is_wanted
                    .then(|| self.terms.computed_column(&part))
                    .flatten()
                {
                    Some(term) => Transformed::new(term_expr(term), true, TreeNodeRecursion::Jump),
                    None => Transformed::no(part),
                },
            )
        };
        expr.clone()
            .transform_down(compute)
            .map_or(expr, |computed| computed.data)
    }

    pub fn exact_key(&self, expr: &Expr) -> Option<TermId> {
        self.terms
            .key_term(expr)
            .filter(|&term| is_exact_key(self.terms.data_type(term)))
    }

    fn counts_rows(&self, block: &Block<ValueSet>, call: &Call) -> bool {
        let is_never_null = || match &call.argument {
            Expr::Literal(value, _) => !value.is_null(),
            argument => self
                .terms
                .key_term(argument)
                .is_some_and(|term| self.is_never_null(block, term)),
        };
        call.function == Function::Count
            && !call.is_distinct
            && call.filter.is_none()
            && is_never_null()
    }

    /// Whether a condition keeps NULL from a term, or from the branch outputs that it stands for.
    fn is_never_null(&self, block: &Block<ValueSet>, term: TermId) -> bool {
        let same = |other: TermId| self.terms.classes.find(other) == self.terms.classes.find(term);
        let in_every_branch = |atom: &Atom<ValueSet>| {
            let position = atom.vars.iter().position(|&var| same(var));
            position.is_some_and(|position| {
                atom.branches()
                    .iter()
                    .all(|branch| self.is_never_null(branch, branch.output[position]))
            })
        };
        block
            .conditions
            .iter()
            .any(|condition| matches!(condition, Clause::In(var, ValueSet::NotNull) if same(*var)))
            || block.atoms.iter().any(in_every_branch)
    }
}

/// The reason why `plan` cannot be fused, with the names of its aggregates if they are the reason.
pub fn with_aggregates_named(reason: &'static str, plan: &LogicalPlan) -> String {
    let LogicalPlan::Aggregate(aggregate) = plan else {
        return reason.to_owned();
    };
    let name = |expr: &Expr| match expr.clone().unalias_nested().data {
        Expr::AggregateFunction(call) => Some(call.func.name().to_owned()),
        _ => None,
    };
    let (known, unknown): (Vec<&Expr>, Vec<&Expr>) = aggregate
        .aggr_expr
        .iter()
        .partition(|expr| function_of(expr).is_some());
    let names: Vec<String> = if unknown.is_empty() { known } else { unknown }
        .into_iter()
        .filter_map(name)
        .collect();
    match reason == UNKNOWN && !names.is_empty() {
        true => format!("{reason}: {}", names.join(", ")),
        false => reason.to_owned(),
    }
}
