//! Choosing the steps of a plan.

use std::convert::Infallible;

use super::cost;
use super::decompose::smallest_part;
use super::demand::{Demand, GuessedBands};
use super::difference::Difference;
use super::nesting::Nesting;
use super::order::{self, Goal};
use super::plan::{Action, Plan, PlanStep, Reach, Task};
use super::shape::{ColumnId, Shape, Statistics, Summary};
use crate::formula::{Factor, Part, Semantics, Test, Var, VarSet};
use crate::quadtree::Comparison;

/// The most joins that one count is made of.
const MOST_TERMS: usize = 48;

/// How much of the reducing has been done already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progression {
    AsLoaded,
    AtFixedPoint,
}

pub struct Planner<'a> {
    pub(super) statistics: &'a dyn Statistics,
    /// How many partial orders are kept at each length.
    beam: usize,
}

impl<'a> Planner<'a> {
    /// One that is quick, for searches whose orders will be chosen again.
    pub fn rough(statistics: &'a dyn Statistics) -> Self {
        Self {
            statistics,
            beam: 1,
        }
    }

    pub fn thorough(statistics: &'a dyn Statistics) -> Self {
        Self {
            statistics,
            beam: 10,
        }
    }

    pub fn plan(&self, shape: &Shape, task: &Task, progression: Progression) -> Plan {
        /// A fixed point takes about this many passes.
        const PASSES: f64 = 8.0;
        let is_labelled = shape.unaries.len() * 2 >= shape.vars().len() && shape.factors.len() > 3;
        let may_reduce = progression == Progression::AsLoaded && is_labelled;
        // Most of the `<>` may turn out to hold anyway, so it is too early to subtract them.
        let mut plan = self.steps(shape.clone(), task, if may_reduce { 1 } else { MOST_TERMS });
        let cost = PASSES * cost::PASS * shape.tuples();
        if may_reduce && plan.cost() > 4.0 * cost {
            plan.steps.insert(
                0,
                PlanStep {
                    action: Action::Reduce(Reach::FixedPoint),
                    rows: shape.tuples(),
                    cost,
                },
            );
        }
        plan
    }

    /// A search of all of `shape`. The tries in `built`, each given as its columns in order, cost nothing.
    pub fn search(
        &self,
        shape: &Shape,
        task: &Task,
        stages: Vec<VarSet>,
        built: Vec<Vec<ColumnId>>,
    ) -> PlanStep {
        let output = VarSet::of(task.output());
        // With the first level among several outputs, workers never hold parts of one group.
        let first = match *task {
            Task::Sum(_) if output.len() > 1 => output,
            Task::Feed { leads, .. } if !leads.is_empty() => leads,
            _ => shape.vars(),
        };
        let goal = Goal {
            output,
            first,
            stages: &stages,
            nested: Vec::new(),
            tries: built,
            beam: self.beam,
        };
        let choice = match task {
            Task::Sum(_) | Task::Feed { .. } | Task::Answer(_) => {
                Nesting::with_nesting(shape, self.statistics, &goal)
            }
            Task::List(_) => Nesting::flat(order::choose(shape, self.statistics, &goal)),
        };
        let bindings = choice.order.bindings.last().copied().unwrap_or(1.0);
        let rows = if matches!(task, Task::Sum(_)) {
            bindings.min(shape.most_groups(output))
        } else {
            bindings
        };
        PlanStep {
            rows,
            cost: choice.cost(),
            action: Action::Search {
                outline: choice.outline(),
                stages,
            },
        }
    }

    fn steps(&self, mut shape: Shape, task: &Task, terms: usize) -> Plan {
        let mut steps = self.eliminate(&mut shape, VarSet::of(task.output()), Shape::add_factor);
        let stages = if matches!(task, Task::List(_)) {
            self.restrict(&mut shape, &mut steps)
        } else {
            Vec::new()
        };
        if matches!(task, Task::Sum(_)) && is_one_pass(&shape, task.output()) {
            let rows = shape.most_groups(VarSet::of(task.output()));
            steps.push(PlanStep {
                action: Action::Pass,
                rows,
                cost: cost::PASS * shape.tuples(),
            });
            return Plan {
                task: task.clone(),
                steps,
            };
        }
        let search = self.search(&shape, task, stages, Vec::new());
        match self.subtraction(&shape, task, terms, search.cost) {
            Some(subtraction) => steps.push(subtraction),
            None => {
                let search = if is_labelled_pattern(&shape, task) {
                    PlanStep {
                        action: Action::Propagate,
                        ..search
                    }
                } else {
                    search
                };
                let reduction = PlanStep {
                    action: Action::Reduce(Reach::WhileItPays),
                    rows: shape.tuples(),
                    cost: 0.0,
                };
                steps.extend(
                    Some(reduction)
                        .filter(|_| !shape.unaries.is_empty())
                        .into_iter()
                        .chain([search]),
                );
            }
        }
        Plan {
            task: task.clone(),
            steps,
        }
    }

    /// Sums out the parts of `shape` that have none of `keep`. `add` puts the result of each in its place.
    pub(super) fn eliminate(
        &self,
        shape: &mut Shape,
        keep: VarSet,
        add: impl Fn(&mut Shape, Factor<Summary>),
    ) -> Vec<PlanStep> {
        let mut steps = Vec::new();
        while let Some(part) = smallest_part(shape, keep) {
            let (plan, result) = self.solve_part(shape, &part);
            add(shape, result);
            steps.push(PlanStep::running(plan, |plan| {
                Action::Eliminate(part, plan)
            }));
        }
        steps
    }

    /// Takes `part` out of `shape`. Returns its plan, and the relation that this yields.
    fn solve_part(&self, shape: &mut Shape, part: &Part) -> (Plan, Factor<Summary>) {
        let inner = shape.take_part(part);
        let separator: Vec<Var> = part.separator.iter().collect();
        let holder = inner
            .factors
            .iter()
            .find(|factor| part.separator.within(factor.var_set()));
        let columns = holder.map_or_else(Vec::new, |holder| {
            holder.shadow(part.separator).rows.columns
        });
        let is_annotated = inner.factors.iter().any(|factor| factor.rows.is_annotated);
        let plan = if is_annotated {
            let steps = self.route(
                &inner,
                &Demand::summing(&separator),
                &GuessedBands::default(),
            );
            Plan {
                task: Task::Answer(separator.clone()),
                steps,
            }
        } else {
            self.steps(inner.with_unaries(), &Task::Sum(separator.clone()), 1)
        };
        let result = Summary {
            tuples: plan.rows(),
            columns,
            is_annotated,
        };
        (plan, Factor::new(result, separator, shape.semantics))
    }

    /// Adds the steps that remove dead ends. Returns the parts from the root outward, in which
    /// order they must be bound.
    fn restrict(&self, shape: &mut Shape, steps: &mut Vec<PlanStep>) -> Vec<VarSet> {
        let (Ok(mut support), mut stages) = (
            shape.support(|&values| Ok::<_, Infallible>(values)),
            Vec::new(),
        );
        while let Some(part) = smallest_part(&support, VarSet::EMPTY) {
            let (plan, result) = self.solve_part(&mut support, &part);
            shape.add_factor(result.clone().under(Semantics::Set));
            support.add_factor(result);
            stages.push(part.vars);
            steps.push(PlanStep::running(plan, |plan| Action::Restrict(part, plan)));
        }
        stages.push(support.vars());
        stages.reverse();
        stages
    }

    /// A count as a difference of at most `terms` joins, if that beats a search that costs `rival`.
    fn subtraction(
        &self,
        shape: &Shape,
        task: &Task,
        terms: usize,
        rival: f64,
    ) -> Option<PlanStep> {
        let difference = match task {
            _ if shape.semantics.is_set() || terms < 2 => None,
            Task::Sum(output) if output.is_empty() => {
                Difference::of_negation(shape).or_else(|| Difference::of_unequal(shape))
            }
            Task::Sum(output) if output.len() == 1 => Difference::of_negation(shape),
            _ => None,
        }?;
        let Ok(joins) = difference.terms(shape, |shape, var, values| {
            shape.add_unary(var, values);
            Ok::<_, Infallible>(())
        });
        // Estimates of cycles are too rough to overrule the case of one condition, which is known to gain.
        let is_sure = match difference {
            Difference::Present(_) => task.output().is_empty() || shape.vars().len() == 3,
            Difference::Equal(..) => shape.tests.len() == 1,
        };
        let (each, overhead) = (terms / joins.len(), cost::JOIN * joins.len() as f64);
        if each == 0 || (!is_sure && rival < 4.0 * overhead) {
            return None;
        }
        let plans: Vec<Plan> = joins
            .into_iter()
            .map(|join| self.steps(join, task, each))
            .collect();
        let cost = overhead + plans.iter().map(Plan::cost).sum::<f64>();
        let rows = plans[0].rows();
        (is_sure || cost < rival).then_some(PlanStep {
            action: Action::Subtract(difference, plans),
            rows,
            cost,
        })
    }
}

/// Whether it counts a large pattern of pairs, whose variables have few candidates and must differ.
fn is_labelled_pattern(shape: &Shape, task: &Task) -> bool {
    const VARS: std::ops::RangeInclusive<usize> = 10..=64;
    const MOST_CANDIDATES: f64 = 1024.0;
    let (vars, differs) = (shape.vars(), |test: &Test<Summary>| {
        matches!(test, Test::Compare(_, Comparison::NotEqual, _))
    });
    *task == Task::Sum(Vec::new())
        && !shape.semantics.is_set()
        && VARS.contains(&vars.len())
        && !shape.tests.is_empty()
        && shape.tests.iter().all(differs)
        && shape.factors.iter().all(|factor| factor.vars.len() == 2)
        && vars.iter().all(|var| {
            shape
                .unary(var)
                .is_some_and(|&values| values <= MOST_CANDIDATES)
        })
}

fn is_one_pass(shape: &Shape, output: &[Var]) -> bool {
    let is_one_relation = match &shape.factors[..] {
        [] => shape.unaries.len() <= 1,
        [factor] => shape.vars() == factor.var_set(),
        _ => false,
    };
    is_one_relation && shape.tests.is_empty() && output.len() <= 1
}
