//! From the loaded relations of a cell to the pipeline that answers a question there.
//!
//! Measures become annotations of single tables, and the parts of the join that nothing else reads are
//! summed out with their annotations. What is left is searched by its keys, or joined row by row.

mod start;

use std::sync::Arc;

use super::Engine;
use super::load::Loaded;
use super::reduce::reduce_factors;
use super::sample::Sampler;
use super::solve::{Solver, plan_for};
use crate::formula::{
    Block, Check, Condition, Factor, Join, Question, Semantics, Sign, Test, Tuples, Var, VarSet,
    cyclic_core,
};
use crate::optimise::{Method, Progression, Route, Shape, Task, smallest_part};
use crate::pipeline::{
    Aggregator, Assembly, Bands, BoundLookup, CodeTest, Feed, GroupSpec, Measures, Pipeline, Tap,
};
use crate::quadtree::RangeSet;
use crate::relation::{Annotated, Expressions, IndexCache, Rows};
use crate::runtime::Outcome;
use crate::search::Problem;

/// A question with the means to evaluate it.
pub struct BoundQuestion {
    pub question: Question,
    pub expressions: Expressions,
    /// By variable: the code of NULL, if it has one.
    pub nulls: Vec<Option<u32>>,
}

#[derive(Clone, Copy)]
pub enum Delivery {
    Tuples,
    /// Groups, in the order of one of `leads` if there are any.
    Groups {
        leads: VarSet,
    },
}

pub struct Routed {
    pub pipeline: Pipeline,
    pub totals: GroupSpec,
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

/// What a pipeline must do beside joining its tables.
#[derive(Default)]
struct Demands<'a> {
    checks: &'a [Check],
    lookups: Vec<LookupTable<'a>>,
    /// The variables that a finished tuple must have.
    output: VarSet,
    leads: VarSet,
}

pub struct Routing<'a> {
    engine: &'a Engine,
    asked: &'a BoundQuestion,
    solver: Solver<'a>,
    measures: Measures,
    /// The parts that have been summed out, and the route taken last.
    summed_out: Vec<VarSet>,
    route: Route,
}

impl<'a> Routing<'a> {
    pub fn new(engine: &'a Engine, asked: &'a BoundQuestion, tries: &'a mut IndexCache) -> Self {
        let solver = Solver::new(&engine.context, tries);
        Self {
            engine,
            asked,
            solver,
            measures: Measures::default(),
            summed_out: Vec::new(),
            route: Route::default(),
        }
    }

    /// The pipeline whose tuples or groups are over `output`, unless there are plainly none.
    pub fn question(
        mut self,
        block: &Block<RangeSet>,
        loaded: Loaded,
        output: &[Var],
        delivery: Delivery,
    ) -> Outcome<Option<Routed>> {
        let (
            context,
            BoundQuestion {
                question,
                expressions,
                nulls,
            },
        ) = (&self.engine.context, self.asked);
        let lookups = block
            .lookups
            .iter()
            .zip(&loaded.lookups)
            .zip(&question.lookup_checks)
            .map(|((lookup, factor), checks)| {
                let tests = lookup.conditions.iter().filter_map(code_test).collect();
                LookupTable {
                    table: factor.clone().into(),
                    sign: lookup.sign,
                    tests,
                    checks,
                }
            });
        let leads = if let Delivery::Groups { leads } = delivery {
            leads
        } else {
            VarSet::EMPTY
        };
        let mut demands = Demands {
            checks: &question.checks,
            lookups: lookups.collect(),
            output: VarSet::of(output),
            leads,
        };
        let Some(mut join) = self.tables(loaded, block.semantics)? else {
            return Ok(None);
        };
        let measures = question
            .grouping
            .as_ref()
            .map_or(&[][..], |grouping| &grouping.measures);
        self.measures = Measures::new(context, expressions, measures, &mut join.factors, |var| {
            nulls[var]
        })?;
        demands.output |= self.measures.vars;

        let keep = self.read_by(&demands);
        drop_unread_columns(&mut join, keep);
        while let Some(part) = smallest_part(&shape_of(&join).1, keep) {
            let summed = self.sum(join.take_part(&part), part.separator.iter().collect())?;
            if summed.rows.rows.is_empty() {
                return Ok(None);
            }
            join.factors.push(summed);
            self.summed_out.push(part.vars);
        }
        let Some(pipeline) = self.pipeline(join, demands)? else {
            return Ok(None);
        };
        let totals = self.totals(output.to_vec(), self.measures.taps.clone());
        *self.engine.last_method.lock() = Some(Method::Frames {
            summed_out: self.summed_out,
            route: self.route,
        });
        Ok(Some(Routed { pipeline, totals }))
    }

    /// The loaded relations as one join, unless a test is false.
    fn tables(&self, loaded: Loaded, semantics: Semantics) -> Outcome<Option<Tables>> {
        let (context, sizes) = (&self.engine.context, &self.engine.sizes);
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
                    .push(map_factors(&test, |factor| factor.clone().into())),
            }
        }
        Ok(Some(join))
    }

    fn read_by(&self, demands: &Demands) -> VarSet {
        let of_checks = |checks: &[Check]| {
            checks.iter().fold(VarSet::EMPTY, |vars, check| {
                vars | self.asked.expressions.vars(check.predicate)
            })
        };
        let of_lookup = |vars: VarSet, lookups: &LookupTable| {
            let tested = lookups.tests.iter().fold(VarSet::EMPTY, |vars, test| {
                vars | test.vars(|never| match *never {})
            });
            vars | lookups.table.var_set() | tested | of_checks(lookups.checks)
        };
        demands
            .lookups
            .iter()
            .fold(demands.output | of_checks(demands.checks), of_lookup)
    }

    fn totals(&self, groups: Vec<Var>, taps: Vec<Option<Tap>>) -> GroupSpec {
        let (expressions, sizes) = (
            self.asked.expressions.clone(),
            Arc::clone(&self.engine.sizes),
        );
        GroupSpec {
            groups,
            lead: self.route.lead,
            taps,
            expressions,
            sizes,
            tuples: self.route.cost as usize,
        }
    }

    /// The weights and annotations of a part of the join, by `output`.
    fn sum(&mut self, join: Tables, output: Vec<Var>) -> Outcome<Factor<Annotated>> {
        let (context, semantics) = (&self.engine.context, join.semantics);
        if !join.factors.iter().any(|factor| factor.rows.is_annotated()) {
            let problem = self.problem(
                join.factors.iter().map(Factor::keys).collect(),
                &join.tests,
                semantics,
            )?;
            let mut plan = plan_for(&problem, &Task::Sum(output.clone()), Progression::AsLoaded);
            return Ok(Factor::new(
                self.solver.sum(problem, &mut plan)?.into_rows(context)?,
                output,
                semantics,
            )
            .into());
        }
        let taps = self.measures.passing_on(&join.factors);
        let Some(pipeline) = self.pipeline(
            join,
            Demands {
                output: VarSet::of(&output),
                ..Demands::default()
            },
        )?
        else {
            return Ok(Factor::new(Rows::empty(output.len()), output, semantics).into());
        };
        let totals = self.totals(output.clone(), taps);
        let mut parts = Arc::new(pipeline).sum(context, &totals)?;
        let groups = if parts.len() == 1 {
            parts.remove(0)
        } else {
            Aggregator::merge(context, &totals, &output, parts)?
        };
        groups.into_table(context, output)
    }

    fn problem(
        &self,
        factors: Vec<Factor<Rows>>,
        tests: &[Test<Annotated>],
        semantics: Semantics,
    ) -> Outcome<Problem> {
        let (context, mut problem) = (
            &self.engine.context,
            Problem::new(Arc::clone(&self.engine.sizes), semantics),
        );
        problem.add_factors(context, factors)?;
        tests
            .iter()
            .try_for_each(|test| problem.add_test(context, map_factors(test, Factor::keys)))?;
        Ok(problem)
    }

    /// Chooses a route through `join`, and builds it. `None` if the search at its start finds nothing.
    fn pipeline(&mut self, join: Tables, mut demands: Demands) -> Outcome<Option<Pipeline>> {
        let (context, expressions) = (&self.engine.context, &self.asked.expressions);
        let joined: Vec<&Factor<Annotated>> = join.factors.iter().collect();
        let all: Vec<&Factor<Annotated>> = joined
            .iter()
            .copied()
            .chain(demands.lookups.iter().map(|lookups| &lookups.table))
            .collect();
        let bands = Bands::new(context, expressions, demands.checks, &joined)?;
        let lookup_bands = demands
            .lookups
            .iter()
            .map(|lookups| Bands::new(context, expressions, lookups.checks, &all));
        let mut lookup_bands = lookup_bands.collect::<Outcome<Vec<_>>>()?.into_iter();
        let banded: Vec<usize> = lookup_bands
            .as_slice()
            .iter()
            .chain([&bands])
            .flat_map(|bands| &bands.columns)
            .map(|column| column.table)
            .collect();

        let Some((start, tests)) = self.start(&join, &demands, &bands, &banded)? else {
            return Ok(None);
        };
        let mut code_tests = Vec::new();
        for test in tests {
            match test {
                Test::Absent(table) => demands.lookups.push(LookupTable {
                    table,
                    sign: Sign::Absent,
                    tests: Vec::new(),
                    checks: &[],
                }),
                test => code_tests.extend(code_test(&test)),
            }
        }
        let lookups = demands
            .lookups
            .iter()
            .zip(joined.len()..)
            .map(|(lookups, table)| BoundLookup {
                table,
                sign: lookups.sign,
                tests: lookups.tests.clone(),
                bands: lookup_bands.next().unwrap_or_default(),
            });
        let feed = Feed {
            start,
            lookups: &lookups.collect::<Vec<_>>(),
            tables: &joined
                .into_iter()
                .chain(demands.lookups.iter().map(|lookups| &lookups.table))
                .collect::<Vec<_>>(),
            visits: self.route.visits.iter().map(|(table, _)| *table).collect(),
            tests: code_tests,
            bands: &bands,
            output: demands.output,
        };
        Assembly {
            context,
            expressions,
            sizes: &self.engine.sizes,
            semirings: &self.measures.annotations,
        }
        .pipeline(&feed, self.solver.tries)
        .map(Some)
    }
}

fn shape_of(join: &Tables) -> (Sampler, Shape) {
    let mut sampler = Sampler::default();
    let mut summarise = |factor: &Factor<Annotated>| {
        Factor::new(
            sampler.summary(&factor.rows.rows),
            factor.vars.clone(),
            factor.semantics,
        )
    };
    let factors = join.factors.iter().map(&mut summarise).collect();
    let tests = join
        .tests
        .iter()
        .map(|test| map_factors(test, &mut summarise))
        .collect();
    (
        sampler,
        Shape {
            factors,
            tests,
            ..Shape::new(Arc::clone(&join.sizes), join.semantics)
        },
    )
}

fn map_factors<R, S>(test: &Test<R>, mut factor: impl FnMut(&Factor<R>) -> Factor<S>) -> Test<S> {
    test.map(
        &|var| var,
        |var, set| Test::In(var, set.clone()),
        |own, sign| Test::membership(factor(own), sign),
    )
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

/// The variables that two or more tables have.
fn shared_vars(tables: impl Iterator<Item = VarSet>) -> VarSet {
    let (mut seen, mut shared) = (VarSet::EMPTY, VarSet::EMPTY);
    for vars in tables {
        shared |= seen & vars;
        seen |= vars;
    }
    shared
}

/// Drops the columns that were there only for the annotations, so that rows which differ only in them merge.
fn drop_unread_columns(join: &mut Tables, keep: VarSet) {
    let read = join.tests.iter().fold(
        keep | shared_vars(join.factors.iter().map(Factor::var_set)),
        |vars, test| vars | test.var_set(),
    );
    for factor in join
        .factors
        .iter_mut()
        .filter(|factor| !factor.var_set().within(read))
    {
        let (columns, vars): (Vec<usize>, _) = factor
            .vars
            .iter()
            .copied()
            .enumerate()
            .filter(|(_, var)| read.contains(*var))
            .unzip();
        (factor.rows, factor.vars) = (factor.rows.project(&columns), vars);
    }
}
