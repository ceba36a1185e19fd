//! Reading an aggregate as groups and measures of the operator.
//!
//! If the operator cannot finish it, as when a group is computed from several tables, its groups
//! are the columns that are read, and a second aggregate above it merges those.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, LogicalPlan, lit};

use super::calls::{Call, Function, function_of};
use super::draft::{Abilities, Draft, Fused, OrRefuse, TermId, part_column, terms_in};
use super::recognise::{IMMOVABLE, Recogniser, over};
use crate::table::encoding::is_exact_key;

const UNKNOWN: &str = "the operator cannot compute its aggregates for these groups";

impl<'a> Recogniser<'a> {
    pub fn aggregate(
        &mut self,
        plan: &'a LogicalPlan,
        aggregate: &'a Aggregate,
    ) -> Fused<'a, Draft> {
        let (group_exprs, sets) = flattened(&aggregate.group_expr);
        let first_call = group_exprs.len() + usize::from(sets.is_some());
        let is_plain = first_call + aggregate.aggr_expr.len() == aggregate.schema.fields().len()
            && !plan.schema().fields().is_empty();
        is_plain
            .then_some(())
            .or_refuse(plan, "it repeats a group, or has no column")?;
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
        let groups: Vec<Expr> = group_exprs
            .iter()
            .map(meaning)
            .collect::<Option<_>>()
            .or_refuse(plan, IMMOVABLE)?;
        let call = |(expr, field): (&Expr, &Arc<Field>)| {
            let (function, original) = function_of(expr)?;
            let Expr::AggregateFunction(mut original) =
                meaning(&Expr::AggregateFunction(original.clone()))?
            else {
                return None;
            };
            let filter = original.params.filter.as_deref().cloned();
            let argument = original.params.args.first().cloned().unwrap_or(lit(1i64));
            // The least of the distinct values is the least of all.
            let is_distinct = (original.params.distinct || inner.is_some())
                && !matches!(function, Function::Extreme(_));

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
            .zip(&aggregate.schema.fields()[first_call..])
            .map(call);
        let calls: Vec<Call> = calls.collect::<Option<_>>().or_refuse(plan, IMMOVABLE)?;
        for expr in groups.iter().cloned().chain(
            calls
                .iter()
                .map(|call| Expr::AggregateFunction(call.original.clone())),
        ) {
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
        self.measure(&mut draft, groups, sets, &calls)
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

    pub fn exact_key(&self, expr: &Expr) -> Option<TermId> {
        self.terms
            .key_term(expr)
            .filter(|&term| is_exact_key(self.terms.data_type(term)))
    }
}

/// The expressions that are grouped by, and their grouping sets, if any, over the [`part_column`] of each.
fn flattened(groups: &[Expr]) -> (Vec<Expr>, Option<GroupingSet>) {
    let [Expr::GroupingSet(sets)] = groups else {
        return (groups.to_vec(), None);
    };
    let all: Vec<Expr> = sets.distinct_expr().into_iter().cloned().collect();
    let parts = |set: &Vec<Expr>| {
        set.iter()
            .filter_map(|expr| all.iter().position(|own| own == expr))
            .map(part_column)
            .collect()
    };
    let sets = match sets {
        GroupingSet::Rollup(set) => GroupingSet::Rollup(parts(set)),
        GroupingSet::Cube(set) => GroupingSet::Cube(parts(set)),
        GroupingSet::GroupingSets(sets) => {
            GroupingSet::GroupingSets(sets.iter().map(parts).collect())
        }
    };
    (all, Some(sets))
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
    let is_common =
        |expr: &&Expr| function_of(expr).is_some_and(|(function, _)| function != Function::Foreign);
    let (common, foreign): (Vec<&Expr>, Vec<&Expr>) =
        aggregate.aggr_expr.iter().partition(is_common);
    let names: Vec<String> = if foreign.is_empty() { common } else { foreign }
        .into_iter()
        .filter_map(name)
        .collect();
    match reason == UNKNOWN && !names.is_empty() {
        true => format!("{reason}: {}", names.join(", ")),
        false => reason.to_owned(),
    }
}
