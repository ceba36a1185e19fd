//! Running the steps of a plan on decoded tuples.

use std::sync::Arc;

use super::pass::in_one_pass;
use super::reduce::reduce_problem;
use super::sample::Sampler;
use crate::formula::{Part, Semantics, Var};
use crate::optimise::{Action, Plan, Planner, Progression, Reach, Task, cost};
use crate::relation::{IndexCache, Rows};
use crate::runtime::{Context, Outcome};
use crate::search::{self, Hubs, Outline, Problem, Program, Sums, Totals, Unary};
use crate::simd::BitSet;

pub struct Solver<'a> {
    context: &'a Context,
    pub tries: &'a mut IndexCache,
    /// The relations of the searches that wait for the current one. They will most likely be
    /// sorted in their stored order, so that costs the current one nothing.
    awaited: Vec<Rows>,
}

/// A plan from the sizes of a problem's relations.
pub fn plan_for(problem: &Problem, task: &Task, progression: Progression) -> Plan {
    let (sampler, shape) = Sampler::of(problem);
    match progression {
        Progression::AsLoaded => {
            Planner::rough(&sampler.summaries()).plan(&shape, task, progression)
        }
        Progression::AtFixedPoint => Planner::rough(&sampler).plan(&shape, task, progression),
    }
}

impl<'a> Solver<'a> {
    pub fn new(context: &'a Context, tries: &'a mut IndexCache) -> Self {
        Self {
            context,
            tries,
            awaited: Vec::new(),
        }
    }

    /// Runs the plan of a [`Task::Sum`], and leaves in it the steps as they ran.
    pub fn sum(&mut self, mut problem: Problem, plan: &mut Plan) -> Outcome<Totals> {
        let output = plan.task.output().to_vec();
        if !self.simplify(&mut problem, plan)? {
            return Ok(Totals::none(output.len()));
        }
        let shortcut = match plan.steps.last_mut().map(|step| &mut step.action) {
            Some(Action::Pass) => in_one_pass(self.context, &problem, &output)?,
            Some(Action::Subtract(difference, plans)) => {
                let terms = difference.terms(&problem, |term, var, unary| {
                    term.add_unary(self.context, var, unary)
                })?;
                self.subtract(terms, plans, output.first().map(|&var| problem.sizes[var]))?
            }
            Some(Action::Propagate) => {
                search::count_by_candidates(self.context, &problem)?.map(Totals::Total)
            }
            _ => None,
        };
        match shortcut {
            Some(groups) => Ok(groups),
            None => {
                let outline = self.outline(&problem, plan);
                search::aggregate(self.context, self.tries, problem, &outline, &output)
            }
        }
    }

    /// Runs the plan of a [`Task::List`] or a [`Task::Feed`] up to its search, unless there are plainly no tuples.
    pub fn list(&mut self, mut problem: Problem, plan: &mut Plan) -> Outcome<Option<Arc<Program>>> {
        if !self.simplify(&mut problem, plan)? {
            return Ok(None);
        }
        let outline = self.outline(&problem, plan);
        let hubs = if matches!(plan.task, Task::Feed { leads, .. } if !leads.is_empty()) {
            Hubs::Whole
        } else {
            Hubs::Split
        };
        Ok(Some(Arc::new(search::listing(
            self.context,
            self.tries,
            problem,
            &outline,
            plan.task.output(),
            hubs,
        )?)))
    }

    /// Runs all steps but the last. Returns false if that leaves nothing.
    fn simplify(&mut self, problem: &mut Problem, plan: &mut Plan) -> Outcome<bool> {
        let (context, mut support, mut next) = (self.context, None, 0);
        let last = plan.steps.last().map(|step| &step.action);
        let ends_in_search = matches!(last, Some(Action::Search { .. }));
        while !problem.is_trivially_empty() && next + 1 < plan.steps.len() {
            match &mut plan.steps[next].action {
                Action::Reduce(reach) => {
                    reduce_problem(context, problem, *reach)?;
                    if *reach == Reach::FixedPoint && !problem.is_trivially_empty() {
                        plan.steps.splice(
                            next + 1..,
                            plan_for(problem, &plan.task, Progression::AtFixedPoint).steps,
                        );
                    }
                }
                Action::Eliminate(part, inner) => {
                    let (taken, before) = (problem.take_part(part), self.awaited.len());
                    let left = problem.factors.iter().filter(|_| ends_in_search);
                    self.awaited.extend(left.map(|factor| factor.rows.clone()));
                    let groups = self.sum(taken, inner)?;
                    self.awaited.truncate(before);
                    problem.add_totals(context, &separator(part), groups, problem.semantics)?;
                }
                Action::Restrict(part, inner) => {
                    let support = match &mut support {
                        Some(support) => support,
                        none => none.insert(problem.support(|unary| {
                            Unary::from_set(context, BitSet::clone(&unary.set))
                        })?),
                    };
                    let groups = self.sum(support.take_part(part), inner)?;
                    problem.add_totals(
                        context,
                        &separator(part),
                        groups.clone(),
                        Semantics::Set,
                    )?;
                    support.add_totals(context, &separator(part), groups, Semantics::Set)?;
                }
                _ => unreachable!("no other step comes before the last of a search"),
            }
            next += 1;
        }
        Ok(!problem.is_trivially_empty())
    }

    /// The first term's weights less the others', in all or for each of `codes` values, unless
    /// one is saturated and so cannot be subtracted from.
    fn subtract(
        &mut self,
        terms: Vec<Problem>,
        plans: &mut [Plan],
        codes: Option<u32>,
    ) -> Outcome<Option<Totals>> {
        let (context, mut left) = (self.context, None::<Sums>);
        for (term, plan) in terms.into_iter().zip(plans) {
            let (rows, mut sums) = (
                self.sum(term, plan)?.into_rows(context)?,
                Sums::new(context, codes.unwrap_or(1))?,
            );
            match codes {
                Some(_) => rows
                    .chunks
                    .iter()
                    .for_each(|chunk| sums.add(chunk.column(0), 1, chunk.weights())),
                None => sums.values[0] = rows.total_weight(),
            }
            match &mut left {
                _ if sums.values.contains(&u64::MAX) => return Ok(None),
                Some(left) => left
                    .values
                    .iter_mut()
                    .zip(sums.values)
                    .for_each(|(left, surplus)| *left -= surplus),
                None => left = Some(sums),
            }
        }
        let groups = |left: Sums| match codes {
            Some(_) => Unary::from_weights(context, left.values).map(Totals::ByValue),
            None => Ok(Totals::Total(left.values[0])),
        };
        left.map(groups).transpose()
    }

    /// Makes the last step a search, in the order that samples of the tuples suggest.
    fn outline(&self, problem: &Problem, plan: &mut Plan) -> Outline {
        let is_slight = plan.cost() <= cost::SLIGHT_SEARCH;
        let stages = match plan.steps.pop().map(|step| step.action) {
            Some(Action::Search { stages, .. }) => stages,
            _ => Vec::new(),
        };
        let (sampler, shape) = Sampler::of(problem);
        let built = self
            .tries
            .tries()
            .chain(&self.awaited)
            .filter_map(|rows| sampler.known_columns(rows))
            .collect();
        let planner = match is_slight {
            true => Planner::rough(&sampler),
            false => Planner::thorough(&sampler),
        };
        plan.steps
            .push(planner.search(&shape, &plan.task, stages, built));
        match plan.steps.last().map(|step| &step.action) {
            Some(Action::Search { outline, .. }) => outline.clone(),
            _ => Outline::default(),
        }
    }
}

fn separator(part: &Part) -> Vec<Var> {
    part.separator.iter().collect()
}
