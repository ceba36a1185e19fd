//! Running the steps of a question on the relations of one cell, up to its last pipeline.

use std::sync::Arc;

use super::Engine;
use super::load::Loaded;
use super::reduce::reduce_factors;
use super::sample::Sampler;
use super::solve::{Solver, plan_for};
use crate::aggregate::{self, Aggregate, Annotator, GroupSpec, Groups, Merger, Stage, passing_on};
use crate::formula::{
    Block, Check, Condition, Factor, Join, Question, Ranking, Semantics, Sign, Test, VarSet,
    cyclic_core, shared_vars,
};
use crate::optimise::Method;
use crate::optimise::{
    Action, BandStatistics, Demand, Plan, PlanStep, Planner, Progression, Task, lead_of,
};
use crate::pipeline::{Assembly, Bands, BoundLookup, CodeTest, Feed, Pipeline, Start};
use crate::quadtree::RangeSet;
use crate::relation::{Annotated, Expressions, IndexCache, Numbers, Rows, Semiring};
use crate::runtime::Outcome;
use crate::search::Problem;

/// A question with the means to evaluate it.
pub struct BoundQuestion {
    pub question: Question,
    pub expressions: Expressions,
    /// By variable: the code of NULL, if it has one.
    pub nulls: Vec<Option<u32>>,
    /// By expression: the aggregate that it calls, if it is such a call.
    pub foreign: Vec<Option<Arc<dyn Aggregate>>>,
    pub stage: Stage,
}

/// A pipeline, and what is computed of its tuples.
pub struct Routed {
    pub pipeline: Arc<Pipeline>,
    pub spec: GroupSpec,
}

/// Its factors may have any number of variables, and it has no unaries.
type Tables = Join<Annotated, ()>;

/// A table that is looked up, with what a row must pass.
struct LookupTable<'a> {
    table: Factor<Annotated>,
    sign: Sign,
    tests: Vec<CodeTest>,
    checks: &'a [Check],
}

/// What the tuples of a pipeline must pass.
#[derive(Default)]
struct Checks<'a> {
    own: &'a [Check],
    lookups: Vec<LookupTable<'a>>,
    ranking: Option<&'a Ranking>,
}

/// The bands of a pipeline's own checks, and those of each lookup.
struct MeasuredBands {
    own: Bands,
    of_lookups: Vec<Bands>,
}

impl BandStatistics for MeasuredBands {
    fn share(&self, table: usize, before: &[usize]) -> Option<f64> {
        let is_between = |sides: [usize; 2]| {
            sides.contains(&table)
                && sides
                    .iter()
                    .any(|side| *side != table && before.contains(side))
        };
        let all = self.own.inequalities.iter().copied();
        let between: Vec<_> = all
            .filter(|own| is_between(self.own.tables_of(own)))
            .collect();
        (!between.is_empty()).then(|| self.own.share(&between))
    }

    fn has_side(&self, table: usize) -> bool {
        let all = self.of_lookups.iter().chain([&self.own]);
        all.flat_map(|bands| &bands.columns)
            .any(|column| column.table == table)
    }
}

pub struct QuestionSolver<'a> {
    engine: &'a Engine,
    bound: &'a BoundQuestion,
    solver: Solver<'a>,
    /// By annotation.
    semirings: Vec<Semiring>,
}

impl<'a> QuestionSolver<'a> {
    pub fn new(engine: &'a Engine, bound: &'a BoundQuestion, indexes: &'a mut IndexCache) -> Self {
        Self {
            engine,
            bound,
            solver: Solver::new(&engine.context, indexes),
            semirings: Vec::new(),
        }
    }

    /// The pipeline for the block's output, unless there are plainly no tuples. Its groups stream by one of `leads`, if there are any.
    pub fn run(
        mut self,
        block: &Block<RangeSet>,
        mut loaded: Loaded,
        leads: VarSet,
    ) -> Outcome<Option<Routed>> {
        let question = &self.bound.question;
        let lookups = block
            .lookups
            .iter()
            .zip(std::mem::take(&mut loaded.lookups))
            .zip(&question.lookup_checks);
        let lookups = lookups.map(|((lookup, table), checks)| LookupTable {
            table: table.into(),
            sign: lookup.sign,
            tests: lookup.conditions.iter().filter_map(code_test).collect(),
            checks,
        });
        let checks = Checks {
            own: &question.checks,
            lookups: lookups.collect(),
            ranking: question.ranking.as_ref(),
        };
        let Some(mut join) = self.tables(loaded, block.semantics)? else {
            return Ok(None);
        };
        let aggregates = self.annotate(&mut join)?;
        let measured = aggregates
            .iter()
            .fold(VarSet::EMPTY, |vars, aggregate| vars | aggregate.reads());
        let sizes = checks
            .lookups
            .iter()
            .map(|lookup| lookup.table.rows.rows.len() as f64);
        let demand = Demand::of(block, question, measured, sizes, leads);
        join.drop_unread_columns(demand.read());

        let (sampler, mut shape) = Sampler::of_tables(&join);
        let mut steps = Planner::rough(&sampler.summaries()).eliminate_tables(&mut shape, &demand);
        drop(sampler);
        for step in &mut steps {
            let Action::Eliminate(part, plan) = &mut step.action else {
                unreachable!("a question starts with its eliminations")
            };
            let result = self.sum(join.take_part(part), plan)?;
            if result.rows.rows.is_empty() {
                return Ok(None);
            }
            join.factors.push(result);
        }
        let mut plan = Plan {
            task: Task::Answer(block.output.clone()),
            steps,
        };
        let routed = self.route(join, &demand, checks, aggregates, &mut plan)?;
        *self.engine.last_method.lock() = Some(Method::Steps(plan));
        Ok(routed)
    }

    /// The loaded relations as one join, unless a test is false.
    fn tables(&self, loaded: Loaded, semantics: Semantics) -> Outcome<Option<Tables>> {
        let context = &self.engine.context;
        let sizes = &self.engine.sizes;
        let (mut factors, mut edges) = (loaded.factors, Vec::new());
        edges.extend(factors.iter().map(Factor::var_set));
        // Going row by row, a dead end would be met only after all that comes before it.
        if edges.len() > 2 && cyclic_core(&edges).is_empty() {
            factors = reduce_factors(
                context,
                factors,
                shared_vars(edges.into_iter()),
                Arc::clone(sizes),
            )?;
        }
        if factors.iter().any(|factor| factor.rows.is_empty()) {
            return Ok(None);
        }
        let mut join = Tables {
            factors: factors.into_iter().map(Factor::from).collect(),
            ..Tables::new(Arc::clone(sizes), semantics)
        };
        let mut optional = Problem::new(Arc::clone(sizes), semantics);
        loaded
            .optional
            .iter()
            .try_for_each(|factor| optional.add_optional(context, factor))?;
        for (var, unary) in optional.unaries {
            join.factors
                .push(Factor::new(unary.to_rows(context)?, vec![var], semantics).into());
        }
        for test in loaded.tests {
            match (test.as_constant(), test) {
                (Some(false), _) => return Ok(None),
                (Some(true), _) => {}
                (None, Test::Member(factor)) => join.factors.push(factor.into()),
                (None, test) => join
                    .tests
                    .push(test.map_factors(|factor| factor.clone().into())),
            }
        }
        Ok(Some(join))
    }

    fn annotate(&mut self, join: &mut Tables) -> Outcome<Vec<Arc<dyn Aggregate>>> {
        let mut annotator = Annotator {
            context: &self.engine.context,
            expressions: &self.bound.expressions,
            nulls: &self.bound.nulls,
            foreign: &self.bound.foreign,
            tables: &mut join.factors,
            semirings: Vec::new(),
        };
        let measures = self
            .bound
            .question
            .grouping
            .iter()
            .flat_map(|grouping| &grouping.measures);
        let aggregates = measures
            .map(|measure| aggregate::prepare(measure, &mut annotator))
            .collect();
        self.semirings = annotator.semirings;
        aggregates
    }

    /// The weights and annotations of a part of the join, by the output of `plan`. Leaves in that the steps as they ran.
    fn sum(&mut self, join: Tables, plan: &mut Plan) -> Outcome<Factor<Annotated>> {
        let context = &self.engine.context;
        let output = plan.task.output().to_vec();
        let semantics = join.semantics;
        if let Task::Sum(_) = plan.task {
            let problem = self.problem(&join)?;
            *plan = plan_for(&problem, &plan.task, Progression::AsLoaded);
            let rows = self.solver.sum(problem, plan)?.into_rows(context)?;
            return Ok(Factor::new(rows, output, semantics).into());
        }
        let is_there = |&number: &usize| {
            join.factors
                .iter()
                .any(|table| matches!(table.rows.annotations.get(number), Some(Some(_))))
        };
        let numbers: Vec<usize> = (0..self.semirings.len()).filter(is_there).collect();
        let aggregates = numbers
            .iter()
            .map(|&number| passing_on(number, self.semirings[number]))
            .collect();
        plan.steps.clear();
        let mut merger = Merger::new(context);
        if let Some(Routed { pipeline, spec }) = self.route(
            join,
            &Demand::summing(&output),
            Checks::default(),
            aggregates,
            plan,
        )? {
            for part in pipeline.sum(context, &spec)? {
                merger.add_groups(&spec, part)?;
            }
        }
        let groups: Groups = merger.into_groups(Stage::Partial)?;
        if groups.len() == 0 {
            return Ok(Factor::new(Rows::empty(output.len()), output, semantics).into());
        }
        let mut table = Annotated::plain(groups.to_rows(context)?);
        for (number, state) in numbers.into_iter().zip(&groups.measures) {
            table.annotate(context, number, Numbers::of_array(&state[0]))?;
        }
        Ok(Factor::new(table, output, Semantics::Bag))
    }

    /// The tables as the row kernel takes them, without their annotations.
    fn problem(&self, join: &Tables) -> Outcome<Problem> {
        let context = &self.engine.context;
        let mut problem = Problem::new(Arc::clone(&self.engine.sizes), join.semantics);
        problem.add_factors(context, join.factors.iter().map(Factor::keys).collect())?;
        for test in &join.tests {
            problem.add_test(context, test.map_factors(Factor::keys))?;
        }
        Ok(problem)
    }

    /// Has a route through `join` planned, adds its steps to `plan`, and builds it. `None` if a search at its start finds nothing.
    fn route(
        &mut self,
        join: Tables,
        demand: &Demand,
        checks: Checks,
        aggregates: Vec<Arc<dyn Aggregate>>,
        plan: &mut Plan,
    ) -> Outcome<Option<Routed>> {
        let bands = self.bands(&join, &checks)?;
        let (sampler, shape) = Sampler::of_tables(&join);
        let mut steps = Planner::rough(&sampler).route(&shape, demand, &bands);
        let pipeline = self.pipeline(&join, &mut steps, checks, bands, demand.output)?;
        let spec = GroupSpec {
            groups: plan.task.output().to_vec(),
            lead: lead_of(&steps[0].action),
            aggregates,
            sizes: Arc::clone(&self.engine.sizes),
            tuples: steps.iter().map(|step| step.cost).sum::<f64>() as usize,
        };
        // The search has chosen its order again.
        if let Some(PlanStep {
            action: Action::Group { lead },
            ..
        }) = steps.last_mut()
        {
            *lead = spec.lead;
        }
        plan.steps.extend(steps);
        Ok(pipeline.map(|pipeline| Routed {
            pipeline: Arc::new(pipeline),
            spec,
        }))
    }

    fn bands(&self, join: &Tables, checks: &Checks) -> Outcome<MeasuredBands> {
        let measure = |checks: &[Check], tables: &[&Factor<Annotated>]| {
            Bands::new(
                &self.engine.context,
                &self.bound.expressions,
                checks,
                tables,
            )
        };
        let all = all_tables(join, checks);
        let joined = &all[..join.factors.len()];
        let mut own = measure(checks.own, joined)?;
        if let Some(ranking) = checks.ranking {
            own.rank(
                &self.engine.context,
                &self.bound.expressions,
                ranking,
                joined,
            )?;
        }
        Ok(MeasuredBands {
            own,
            of_lookups: checks
                .lookups
                .iter()
                .map(|lookup| measure(lookup.checks, &all))
                .collect::<Outcome<_>>()?,
        })
    }

    /// Builds the pipeline of `steps`.
    fn pipeline(
        &mut self,
        join: &Tables,
        steps: &mut [PlanStep],
        mut checks: Checks,
        bands: MeasuredBands,
        output: VarSet,
    ) -> Outcome<Option<Pipeline>> {
        let visits: Vec<usize> = steps.iter().filter_map(PlanStep::table).collect();
        let mut tests = join.tests.clone();
        let start = match &mut steps[0].action {
            Action::Source { searched, plan } => {
                tests.retain(|test| !test.var_set().within(*searched));
                let problem = self.problem(&join.keys_to_search(*searched, &visits))?;
                *plan = plan_for(&problem, &plan.task, Progression::AsLoaded);
                let Some(program) = self.solver.list(problem, plan)? else {
                    return Ok(None);
                };
                Start::Search(program, plan.task.output().to_vec())
            }
            first => Start::Scan(lead_of(first)),
        };
        let mut code_tests = Vec::new();
        for test in tests {
            match test {
                Test::Absent(table) => checks.lookups.push(LookupTable {
                    table,
                    sign: Sign::Absent,
                    tests: Vec::new(),
                    checks: &[],
                }),
                test => code_tests.extend(code_test(&test)),
            }
        }
        let mut lookup_bands = bands.of_lookups.into_iter();
        let lookups = checks
            .lookups
            .iter()
            .zip(join.factors.len()..)
            .map(|(lookup, table)| BoundLookup {
                table,
                sign: lookup.sign,
                tests: lookup.tests.clone(),
                bands: lookup_bands.next().unwrap_or_default(),
            });
        let feed = Feed {
            start,
            lookups: &lookups.collect::<Vec<_>>(),
            tables: &all_tables(join, &checks),
            visits,
            tests: code_tests,
            bands: &bands.own,
            output,
        };
        let assembly = Assembly {
            context: &self.engine.context,
            expressions: &self.bound.expressions,
            sizes: &self.engine.sizes,
            semirings: &self.semirings,
        };
        assembly.pipeline(&feed, self.solver.tries).map(Some)
    }
}

/// The tables that are joined, and then those that are looked up.
fn all_tables<'a>(join: &'a Tables, checks: &'a Checks) -> Vec<&'a Factor<Annotated>> {
    join.factors
        .iter()
        .chain(checks.lookups.iter().map(|lookup| &lookup.table))
        .collect()
}

/// The same condition, if it looks into no relation.
fn code_test<A>(test: &Condition<RangeSet, A>) -> Option<CodeTest> {
    test.try_map(
        &|var| var,
        &mut |var, set| Ok(Condition::In(var, set.clone())),
        &mut |_, _| Err(()),
    )
    .ok()
}
