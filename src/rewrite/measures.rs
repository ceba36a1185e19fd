//! How each call of an aggregate is computed: as a measure of the operator, or above it, from groups
//! that its argument splits further.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field};
use datafusion::common::ScalarValue;

use datafusion::logical_expr::{Expr, GroupingSet, lit};

use super::calls::{Call, Function, Partial, extreme_repr, finished, merged, partial_of};
use super::draft::{Abilities, Aggregation, Draft, Home, Origin, TermId, term_expr, terms_in};
use super::group_keys::GroupKeys;
use super::merging::moments_type;
use super::numbering::position_or_push;
use super::recognise::Recogniser;
use crate::aggregate::Stage;
use crate::exec::Output;
use crate::formula::{
    AggregateKind, Atom, Block, Clause, Fold, Measure, Repr, Semantics, Statistic,
};
use crate::table::encoding::ValueSet;

/// DataFusion averages a decimal of more digits in 256 bits, which no annotation holds.
const NARROW_DIGITS: u8 = 25;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    RowCount,
    Folded,
    Moments(Statistic),
    /// These two need whole groups in the operator.
    DistinctCount(TermId),
    Foreign,
    /// These two are finished above it. The argument is a group of the operator.
    ByArgument,
    ByWeightedArgument,
}

impl Recogniser<'_> {
    /// Gives the draft its aggregation, and the columns that are computed from the operator's.
    pub(super) fn measure(
        &mut self,
        draft: &mut Draft,
        groups: Vec<Expr>,
        sets: Option<GroupingSet>,
        calls: &[Call],
    ) -> Option<()> {
        let GroupKeys {
            groups,
            keys,
            dependents,
        } = self.group_keys(groups);
        let has_whole_groups = keys.is_some() && sets.is_none() && self.forks.is_empty();
        let (ways, stage) = self.ways(&draft.block, calls, groups.len(), has_whole_groups)?;
        let can_be_done = match self.abilities {
            Abilities::Counts => {
                stage == Stage::Final && ways.iter().all(|&way| way == Way::RowCount)
            }
            // With nothing to sum, merging twice gains nothing.
            Abilities::Questions => !calls.is_empty() || keys.is_some(),
        };
        can_be_done.then_some(())?;

        let mut aggregation = Aggregation {
            groups: keys
                .clone()
                .unwrap_or_else(|| groups.iter().flat_map(terms_in).collect()),
            dependents,
            ..Aggregation::default()
        };
        let partials = calls
            .iter()
            .zip(ways)
            .map(|(call, way)| self.partial(call, way, stage, &mut aggregation));
        let partials: Vec<Partial> = partials.collect::<Option<_>>()?;
        let is_weightless = aggregation
            .measures
            .iter()
            .all(|measure| measure.kind == AggregateKind::CountDistinct)
            && calls.iter().all(Call::ignores_repeats);
        if is_weightless && !aggregation.groups.is_empty() {
            draft.block.semantics = Semantics::Set;
        } else {
            draft.block.semantics = Semantics::Bag;
            // Without a total among its columns, the operator would list.
            self.row_count();
        }
        if stage == Stage::Final {
            let group = |(group, key): (Expr, TermId)| {
                let is_key = self.terms.key_term(&group) == Some(key)
                    && self.terms.type_of(&group).as_ref() == Some(self.terms.data_type(key));
                if is_key { term_expr(key) } else { group }
            };
            let results = partials
                .into_iter()
                .zip(calls)
                .map(|(partial, call)| finished(partial, call));
            draft.columns = groups
                .into_iter()
                .zip(keys?)
                .map(group)
                .chain(results)
                .collect();
        } else {
            (draft.columns, aggregation.merge) = merged(groups, sets, partials, calls);
        }
        draft.aggregation = Some(aggregation);
        Some(())
    }

    /// The way of each call, and whether the operator then finishes the groups, if all can be computed together.
    fn ways(
        &self,
        block: &Block<ValueSet>,
        calls: &[Call],
        groups: usize,
        has_whole_groups: bool,
    ) -> Option<(Vec<Way>, Stage)> {
        let mut ways: Vec<Way> = calls
            .iter()
            .map(|call| self.best_way(block, call, groups))
            .collect();
        let is_above = |way: &Way| matches!(way, Way::ByArgument | Way::ByWeightedArgument);
        // A lone row is merged above too, so that workers can each give a part of it.
        let can_finish =
            has_whole_groups && (groups > 0 || ways.iter().all(|&way| way == Way::RowCount));
        if ways.contains(&Way::Foreign) {
            ways.iter_mut()
                .filter(|way| is_above(way))
                .for_each(|way| *way = Way::Foreign);
            return can_finish.then_some((ways, Stage::Final));
        } else if can_finish && !ways.iter().any(is_above) {
            return Some((ways, Stage::Final));
        }
        for way in ways
            .iter_mut()
            .filter(|way| matches!(way, Way::DistinctCount(_)))
        {
            *way = Way::ByArgument;
        }
        Some((ways, Stage::Partial))
    }

    fn best_way(&self, block: &Block<ValueSet>, call: &Call, groups: usize) -> Way {
        let argument_type = self.terms.type_of(&call.argument);
        let is_float = |argument: &Expr| self.terms.type_of(argument) == Some(DataType::Float64);
        let counted = self.exact_key(&call.argument).filter(|_| {
            call.function == Function::Count && call.is_distinct && call.filter.is_none()
        });
        match (call.function, counted) {
            _ if self.counts_rows(block, call) => Way::RowCount,
            (_, Some(term)) => Way::DistinctCount(term),
            (Function::Moments(statistic), _) if call.original.params.args.iter().all(is_float) => {
                Way::Moments(statistic)
            }
            _ if !call.is_distinct
                && argument_type.is_some_and(|own| folded_as(call, &own).is_some()) =>
            {
                Way::Folded
            }
            _ if call.ignores_repeats() && call.has_one_argument() => Way::ByArgument,
            // With more groups, few rows of one would share a value.
            (Function::Median, _)
                if groups <= 1
                    && is_float(&call.argument)
                    && self.terms.home_of(&call.argument) != Home::Several =>
            {
                Way::ByWeightedArgument
            }
            _ => Way::Foreign,
        }
    }

    fn partial(
        &mut self,
        call: &Call,
        way: Way,
        stage: Stage,
        aggregation: &mut Aggregation,
    ) -> Option<Partial> {
        let mut add =
            |this: &mut Self, measure: Measure, data_type: DataType, is_nullable: bool| {
                let measure = position_or_push(&mut aggregation.measures, measure);
                this.result(
                    Output::Measure { measure, column: 0 },
                    data_type,
                    is_nullable,
                )
            };
        Some(match way {
            Way::RowCount => Partial::Count(self.row_count()),
            Way::Folded => self.fold(call, aggregation)?,
            Way::DistinctCount(term) => {
                let measure = Measure {
                    keys: vec![term],
                    ..Measure::new(AggregateKind::CountDistinct, Vec::new(), None)
                };
                Partial::Count(add(self, measure, DataType::Int64, false))
            }
            Way::Moments(statistic) => {
                let measure = self.moments(call, statistic);
                let data_type = if stage == Stage::Final {
                    DataType::Float64
                } else {
                    moments_type()
                };
                Partial::Moments(statistic, add(self, measure, data_type, true))
            }
            Way::Foreign => {
                let whole = Expr::AggregateFunction(call.original.clone());
                // The function would not see the metadata of its columns.
                let is_bare = |term: TermId| self.terms.terms[term].field.metadata().is_empty();
                terms_in(&whole).into_iter().all(is_bare).then_some(())?;
                let measure =
                    Measure::new(AggregateKind::Foreign, vec![self.terms.intern(whole)], None);
                Partial::Argument(add(self, measure, call.result.clone(), true))
            }
            Way::ByArgument | Way::ByWeightedArgument => {
                let value = self.with_computed_keys(call.filtered(), false);
                aggregation.groups.extend(terms_in(&value));
                match way {
                    Way::ByArgument => Partial::Argument(value),
                    _ => Partial::Weighted {
                        value,
                        count: self.row_count(),
                    },
                }
            }
        })
    }

    fn row_count(&mut self) -> Expr {
        self.result(Output::Count, DataType::Int64, false)
    }

    fn moments(&mut self, call: &Call, statistic: Statistic) -> Measure {
        let arguments = &call.original.params.args;
        let mut pair = [&arguments[0], &arguments[arguments.len() - 1]];
        // A regression names y first.
        if statistic >= Statistic::RegrSlope {
            pair.reverse();
        }
        let split = self.terms.pair_form(pair, call.filter.as_ref());
        let filtered = pair.map(|argument| {
            Call {
                argument: argument.clone(),
                ..call.clone()
            }
            .filtered()
        });
        Measure::new(
            AggregateKind::Moments(statistic),
            filtered
                .map(|argument| self.terms.intern(argument))
                .to_vec(),
            split,
        )
    }

    /// Adds the measure of a call that folds values, unless its type is one that no annotation holds.
    fn fold(&mut self, call: &Call, aggregation: &mut Aggregation) -> Option<Partial> {
        let argument_type = self.terms.type_of(&call.argument)?;
        let (fold, repr, total_type) = folded_as(call, &argument_type)?;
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
                        ..call.clone()
                    }
                    .filtered(),
                    split,
                )
            }
        };
        let kind = match call.function {
            Function::Count => AggregateKind::Count,

            Function::Extreme(_) => AggregateKind::Extreme {
                fold,
                repr,
                is_float32: total_type == DataType::Float32,
            },
            _ => AggregateKind::Sum(repr),
        };
        let measure = Measure::new(kind, vec![self.terms.intern(whole)], split);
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

/// The fold of a call, its representation and the type of its total, unless no annotation holds that.
fn folded_as(call: &Call, argument_type: &DataType) -> Option<(Fold, Repr, DataType)> {
    Some(match (call.function, argument_type) {
        (Function::Count, _) => (Fold::Sum, Repr::Int, DataType::Int64),
        (Function::Extreme(fold), _) => (fold, extreme_repr(argument_type)?, call.result.clone()),
        (Function::Sum | Function::Avg, DataType::Float64) => {
            (Fold::Sum, Repr::Float, DataType::Float64)
        }
        (Function::Sum, DataType::Decimal128(..)) => (Fold::Sum, Repr::Wide, call.result.clone()),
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
    })
}
