//! The role of each column of a recursion, and so which of its rows are kept.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr};

use super::counter::Counting;
use super::demand::{Demand, Repeats, Use};
use super::draft::Draft;
use super::paths::{Guard, arguments_of};
use super::trend::{Best, Trend, any_number};
use crate::exec::recursion::program::{Grouping, Keep, Measure, Premise, Register, Stage, Term};
use crate::rewrite::bands::is_number_like;
use crate::rewrite::properties::{fails_itself, is_built_in};
use crate::table::encoding::{KeyKind, is_exact_key, is_text};

type Columns = BTreeSet<usize>;

pub struct Roles {
    /// The columns that are computed at all.
    pub live: Columns,
    pub counting: Option<Counting>,
    pub keep: Keep,
    pub plain: Option<Keep>,
    pub merges_zeros: bool,
    /// What is assumed of each value of the measure. Its term is yet to be set.
    pub of_measure: Option<Premise>,
    pub most_rounds: Option<u64>,
    /// The columns that hold the sum over the rows that are merged.
    pub totals: Columns,
    pub shortcuts: Vec<String>,
}

impl Roles {
    /// Decides them, and puts the premises into `draft`. `names` are those of the columns.
    pub fn assign(
        draft: &mut Draft,
        demand: &Demand,
        is_distinct: bool,
        names: &[&String],
    ) -> Self {
        let is_key = |data_type: &DataType| match data_type {
            DataType::List(item) => KeyKind::of(item.data_type()).is_some(),
            own => KeyKind::of(own).is_some(),
        };
        let live = needed(draft, None, |column| {
            is_distinct || demand.uses[column] != Use::Unread
        });
        // An aggregate of the step counts repeats.
        let may_merge = !draft.has_grouping()
            && (is_distinct || live.iter().all(|&column| is_key(&draft.types[column])));
        if may_merge && demand.repeats == Repeats::Ignored {
            let guarded = Guard::of(draft)
                .and_then(|guard| Self::best_only(draft, demand, Some(&guard), names));
            return guarded
                .or_else(|| Self::best_only(draft, demand, None, names))
                .expect("only a guard has conditions");
        }
        let mut roles = Self::keeping_all(draft, live);
        if is_distinct {
            roles.merges_zeros = true;
            let key = roles.without_counter(&roles.live);
            roles.keep = Keep::First {
                key,
                measure: None,
                is_per_round: roles.counting.is_some(),
            };
        } else if may_merge
            && demand.repeats != Repeats::Matter
            && roles
                .live
                .iter()
                .all(|&column| !draft.types[column].is_nested())
        {
            roles.merge(draft, demand);
        }
        roles
    }

    fn keeping_all(draft: &Draft, live: Columns) -> Self {
        let counting = Counting::of(draft).filter(|counting| live.contains(&counting.column));
        Self {
            live,
            counting,
            keep: Keep::All,
            plain: None,
            merges_zeros: false,
            of_measure: None,
            most_rounds: None,
            totals: Columns::new(),
            shortcuts: Vec::new(),
        }
    }

    pub fn counter(&self) -> Option<Register> {
        self.counting.as_ref().map(|counting| counting.column)
    }

    fn without_counter(&self, columns: &Columns) -> Vec<Register> {
        columns
            .iter()
            .copied()
            .filter(|&column| Some(column) != self.counter())
            .collect()
    }

    /// Keeps a row unless one that is as good has come. With a `guard`, that must take a simple path.
    fn best_only(
        draft: &mut Draft,
        demand: &Demand,
        guard: Option<&Guard>,
        names: &[&String],
    ) -> Option<Self> {
        let forbidden: Vec<Register> = guard
            .iter()
            .flat_map(|guard| &guard.forbidden)
            .filter_map(Term::register_of)
            .collect();
        let is_kept_apart = |column: usize| {
            forbidden.contains(&column) || guard.is_some_and(|guard| guard.vertex == column)
        };
        let is_read = |column: usize| {
            !matches!(demand.uses[column], Use::Unread | Use::Witness) || is_kept_apart(column)
        };
        let steering = needed(draft, guard, is_read);
        let live = needed(draft, None, |column| {
            steering.contains(&column) || demand.uses[column] == Use::Witness
        });
        let mut roles = Self::keeping_all(draft, live);
        let is_early_best = |column: usize| {
            matches!(
                demand.uses[column],
                Use::Unread | Use::Witness | Use::Best(Best { is_least: true, .. })
            )
        };
        let is_per_round = roles
            .counting
            .as_ref()
            .is_some_and(|own| !own.is_only_bounded || !is_early_best(own.column));

        let mut key = roles.without_counter(&steering);
        let orders = key
            .iter()
            .filter(|&&column| !is_kept_apart(column))
            .flat_map(|&column| match demand.uses[column] {
                Use::Best(best) => vec![(column, best)],
                Use::Unread | Use::Witness => vec![(column, Best::LEAST), (column, Best::GREATEST)],
                _ => Vec::new(),
            });
        let measured = orders.filter_map(|(column, best)| {
            Measured::of(draft, &steering, column, best, guard.is_some())
        });
        // One that varies along a route saves more than one that is carried.
        let measured = measured.min_by_key(|own| draft.is_carried(own.measure.register));
        key.retain(|&column| {
            measured
                .as_ref()
                .is_none_or(|own| own.measure.register != column)
        });
        let moving: Vec<usize> = key
            .iter()
            .copied()
            .filter(|&column| !draft.is_carried(column))
            .collect();

        if let Some(guard) = guard {
            let matches_nulls = draft
                .stages
                .iter()
                .filter_map(Stage::as_join)
                .any(|join| join.matches_nulls);
            (moving == [guard.vertex]
                && !is_per_round
                && !matches_nulls
                && !steering.contains(&guard.path.column))
            .then_some(())?;
            if measured.is_none()
                && !needed(draft, Some(guard), |column| {
                    demand.uses[column] != Use::Unread
                })
                .contains(&guard.path.column)
            {
                let vertex = || Term::column(guard.path.appended);
                let others = guard
                    .forbidden
                    .iter()
                    .map(|other| binary_expr(vertex(), Operator::IsDistinctFrom, other.clone()));
                let filters = [vertex().is_not_null()]
                    .into_iter()
                    .chain(others)
                    .map(|condition| Stage::Filter(Term(condition)));
                draft.stages.splice(guard.stage..=guard.stage, filters);
                roles.live.remove(&guard.path.column);
            }
            roles.shortcuts.push(format!(
                "follows one of the paths in {}",
                names[guard.path.column]
            ));
        }
        let is_one_vertex = moving.len() <= 1
            && moving
                .iter()
                .all(|&column| Term::register_of(&draft.results[column]).is_some());
        let last_round = roles
            .counting
            .as_ref()
            .and_then(|counting| counting.last_round);
        roles.most_rounds = last_round
            .map(|last| last + 1)
            .or((!is_one_vertex).then_some(1 << 32));
        let key_names = itertools::join(key.iter().map(|&column| names[column]), ", ");
        let Some(Measured {
            measure,
            stages,
            of_values,
        }) = measured
        else {
            roles
                .shortcuts
                .push(format!("keeps the first row for each ({key_names})"));
            roles.keep = Keep::First {
                key,
                measure: None,
                is_per_round,
            };
            return Some(roles);
        };
        let best = if measure.least_is_best {
            "least"
        } else {
            "greatest"
        };
        roles.shortcuts.push(format!(
            "keeps the {best} {} for each ({key_names})",
            names[measure.register]
        ));
        if of_values.is_some() || stages.len() > draft.stages.len() {
            let told_apart = if guard.is_some() {
                needed(draft, None, is_read)
            } else {
                steering
            };
            roles.plain = Some(Keep::First {
                key: roles.without_counter(&told_apart),
                measure: None,
                is_per_round,
            });
        }
        (draft.stages, roles.of_measure) = (stages, of_values);
        roles.keep = Keep::First {
            key,
            measure: Some(measure),
            is_per_round,
        };
        Some(roles)
    }

    /// Makes one row of those of a round that agree in all but what is only summed. It still lacks its weight.
    fn merge(&mut self, draft: &mut Draft, demand: &Demand) {
        let mut premises = Vec::new();
        for column in self
            .without_counter(&self.live)
            .into_iter()
            .filter(|&column| demand.uses[column] == Use::Summed)
        {
            let reads_it = |expr: &Expr| Term::registers_of(expr).contains(&column);
            let is_read = draft
                .stages
                .iter()
                .any(|stage| stage.reads().contains(&column))
                || self
                    .live
                    .iter()
                    .any(|&other| other != column && reads_it(&draft.results[other]));
            let Some(factors) = factors_of(&draft.results[column], column).filter(|_| !is_read)
            else {
                continue;
            };
            self.totals.insert(column);
            // Infinity times a sum is not the sum of the products.
            let is_float = draft.types[column].is_floating();
            premises.extend(
                factors
                    .into_iter()
                    .filter(|_| is_float)
                    .map(|factor| Premise {
                        most: Some(u64::MAX),
                        ..any_number(factor)
                    }),
            );
        }
        self.plain = (!premises.is_empty()).then_some(Keep::All);
        draft
            .stages
            .extend(premises.into_iter().map(Stage::Require));
        self.keep = Keep::Merged(Grouping {
            key: self.without_counter(&(&self.live - &self.totals)),
            uniform: self.counter().into_iter().collect(),
            calls: self
                .totals
                .iter()
                .map(|&total| (Term(sum(Term::column(total))), total))
                .collect(),
            weight: None,
        });
    }
}

/// A column of which the best value is enough.
struct Measured {
    measure: Measure,
    /// Those of the step, with the premises.
    stages: Vec<Stage>,
    of_values: Option<Premise>,
}

impl Measured {
    fn of(
        draft: &Draft,
        steering: &Columns,
        column: usize,
        best: Best,
        must_worsen: bool,
    ) -> Option<Self> {
        let (schema, data_type) = (draft.schema(), &draft.types[column]);
        let mut trend = Trend::new(schema.qualified_field(column).into(), best, &schema);
        trend.must_worsen = must_worsen;
        let has_ranks =
            is_number_like(data_type) || (draft.is_carried(column) && is_exact_key(data_type));
        (has_ranks
            && steering
                .iter()
                .all(|&other| other == column || !trend.reads(&draft.results[other])))
        .then_some(())?;
        let mut stages = Vec::new();
        for stage in &draft.stages {
            let is_monotone = !stage.reads().contains(&column)
                || matches!(stage, Stage::Filter(Term(condition)) if trend.favours_best(condition));
            is_monotone.then_some(())?;
            stages.extend(trend.take_premises().into_iter().map(Stage::Require));
            stages.push(stage.clone());
        }
        trend.is_monotone(&draft.results[column]).then_some(())?;
        stages.extend(trend.take_premises().into_iter().map(Stage::Require));
        for stage in &mut stages {
            if let Stage::Require(premise) = stage {
                trend.complete(premise);
            }
        }
        let of_values = trend.premise_on_values(&Term::column(column), data_type);
        Some(Self {
            measure: Measure {
                register: column,
                least_is_best: best.is_least,
            },
            stages,
            of_values,
        })
    }
}

/// The columns that are `wanted`, those that could raise an error or that a stage other than `guard`
/// reads, and those that they are computed from.
fn needed(draft: &Draft, guard: Option<&Guard>, wanted: impl Fn(usize) -> bool) -> Columns {
    let (schema, width) = (draft.schema(), draft.width());
    let mut waiting: Vec<usize> = (0..width)
        .filter(|&column| wanted(column) || !is_harmless(&draft.results[column], &schema))
        .collect();
    let stages = draft
        .stages
        .iter()
        .enumerate()
        .filter(|(at, _)| guard.is_none_or(|guard| guard.stage != *at));
    waiting.extend(stages.flat_map(|(_, stage)| stage.reads()));
    let mut columns = Columns::new();
    while let Some(register) = waiting.pop() {
        if register < width && columns.insert(register) {
            waiting.extend(Term::registers_of(&draft.results[register]));
        }
    }
    columns
}

/// Whether nothing but its size makes `expr` fail.
fn is_harmless(expr: &Expr, schema: &DFSchema) -> bool {
    let joins = [
        "ArrayAppend",
        "ArrayPrepend",
        "ArrayConcat",
        "MakeArray",
        "ConcatFunc",
        "ConcatWsFunc",
        "ReplaceFunc",
    ];
    let is_widest = |part: &Expr| matches!(part.get_type(schema), Ok(DataType::Decimal128(38, _)));
    let is_safe = |part: &Expr| match part {
        Expr::BinaryExpr(BinaryExpr {
            op: Operator::StringConcat,
            ..
        }) => true,
        Expr::BinaryExpr(BinaryExpr {
            op: Operator::Plus | Operator::Minus,
            ..
        }) => is_widest(part),
        Expr::Cast(cast) => {
            cast.expr
                .get_type(schema)
                .is_ok_and(|from| match is_text(cast.field.data_type()) {
                    true => from.is_numeric(),
                    false => is_widest(part) && (from.is_decimal() || from.is_integer()),
                })
        }
        Expr::ScalarFunction(call)
            if is_built_in(&call.func, "least") || is_built_in(&call.func, "greatest") =>
        {
            true
        }
        part => joins
            .iter()
            .any(|function| arguments_of(part, function).is_some()),
    };
    !expr
        .exists(|part| Ok(fails_itself(part, schema) && !is_safe(part)))
        .unwrap_or(true)
}

/// What `expr` multiplies a column by, if it does nothing else to it.
fn factors_of(expr: &Expr, column: usize) -> Option<Vec<&Expr>> {
    let reads = |expr: &Expr| Term::registers_of(expr).contains(&column);
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Multiply,
            right,
        }) if reads(left) != reads(right) => {
            let (own, factor) = if reads(left) {
                (left, right)
            } else {
                (right, left)
            };
            Some(
                factors_of(own, column)?
                    .into_iter()
                    .chain([&**factor])
                    .collect(),
            )
        }
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Divide,
            right,
        }) if matches!(
            right.as_literal(),
            Some(ScalarValue::Float64(Some(1.0..1e300)))
        ) =>
        {
            factors_of(left, column)
        }
        expr => (Term::register_of(expr) == Some(column)).then(Vec::new),
    }
}
