//! Whether a pipeline starts with a search of the keys or with the rows of a table.

use super::{Demands, Routing, Tables, code_test, shape_of, shared_vars};
use crate::engine::sample::Sampler;
use crate::engine::solve::plan_for;
use crate::formula::{Factor, Test, Var, VarSet, cyclic_core};
use crate::optimise::{Planner, Progression, Route, Router, Task};
use crate::pipeline::{Bands, Start};
use crate::relation::Annotated;
use crate::runtime::Outcome;

impl Routing<'_> {
    /// Settles the route. Returns its start, and the tests that are left to the pipeline.
    ///
    /// A search of the keys is worst-case optimal, and needs no rows of a table that has nothing
    /// but keys. Going row by row needs no second lookup, and lets bands prune on the way.
    pub(super) fn start(
        &mut self,
        join: &Tables,
        demands: &Demands,
        bands: &Bands,
        banded: &[usize],
    ) -> Outcome<Option<(Start, Vec<Test<Annotated>>)>> {
        let (sampler, shape) = shape_of(join);
        let band_share = |table: usize, before: &[usize]| {
            let is_between = |sides: [usize; 2]| {
                sides.contains(&table) && sides.iter().any(|side| before.contains(side))
            };
            let between: Vec<_> = bands
                .inequalities
                .iter()
                .copied()
                .filter(|own| is_between(bands.tables_of(own)))
                .collect();
            (!between.is_empty()).then(|| bands.share(&between))
        };
        let router = Router {
            shape: &shape,
            statistics: &sampler,
            band_share: &band_share,
        };
        let (shared, attributes) = (
            shared_vars(join.factors.iter().map(Factor::var_set)),
            VarSet::of(&self.asked.question.attributes),
        );
        let has_rows = |(number, table): &(usize, &Factor<Annotated>)| {
            let own = table.var_set() - shared;
            table.rows.is_annotated()
                || banded.contains(number)
                || own.meets(attributes)
                || (table.vars.len() > 2 && !own.is_empty())
        };
        let (visited, plain): (Vec<_>, Vec<_>) =
            join.factors.iter().enumerate().partition(has_rows);
        let needs_search =
            |test: &&Test<Annotated>| !matches!(test, Test::Absent(_)) && code_test(test).is_none();
        let forced = join
            .tests
            .iter()
            .filter(needs_search)
            .fold(VarSet::EMPTY, |vars, test| vars | test.var_set());
        let is_cyclic = !cyclic_core(&join.edges()[..join.factors.len()]).is_empty();
        let searched = plain
            .iter()
            .fold(shared | forced, |vars, (_, table)| vars | table.var_set());
        let by_rows = |this: &mut Self, route: Route| {
            this.route = route;
            Ok(Some((Start::Scan(this.route.lead), join.tests.clone())))
        };
        let is_one_table = join.factors.len() == 1 && demands.leads.is_empty();
        if forced.is_empty()
            && (searched.is_empty() || is_one_table || (!is_cyclic && !visited.is_empty()))
        {
            return by_rows(self, router.starting_with_a_table(demands.leads));
        }

        let leads = if demands.leads.meets(searched) {
            demands.leads & searched
        } else {
            demands.leads.iter().take(1).collect()
        };
        let searched = searched | leads;
        let shadows = visited
            .iter()
            .map(|(_, table)| table.keys().shadow(searched));
        let (in_search, tests): (Vec<_>, Vec<_>) = join
            .tests
            .iter()
            .cloned()
            .partition(|test| test.var_set().within(searched));
        let problem = self.problem(
            plain
                .iter()
                .map(|(_, table)| table.keys())
                .chain(shadows)
                .collect(),
            &in_search,
            join.semantics,
        )?;
        let later = visited
            .iter()
            .map(|(_, table)| table.var_set())
            .chain(tests.iter().map(Test::var_set));
        let output = later.fold(self.read_by(demands), |vars, more| vars | more) & searched;
        let output: Vec<Var> = if output.is_empty() {
            searched.iter().take(1).collect()
        } else {
            output.iter().collect()
        };
        let (task, visited) = (
            Task::Feed {
                output: output.clone(),
                leads,
            },
            visited
                .into_iter()
                .map(|(number, _)| number)
                .collect::<Vec<_>>(),
        );
        let after = |rows, cost| {
            router.complete(
                Route {
                    searched: output.clone(),
                    rows,
                    cost,
                    ..Route::default()
                },
                visited.clone(),
            )
        };
        if forced.is_empty() && !bands.inequalities.is_empty() {
            let (sampler, shape) = Sampler::of(&problem);
            let (search, rival) = (
                Planner::rough(&sampler).plan(&shape, &task, Progression::AtFixedPoint),
                router.starting_with_a_table(demands.leads),
            );
            if rival.cost < after(search.rows(), search.cost()).cost {
                return by_rows(self, rival);
            }
        }
        let mut plan = plan_for(&problem, &task, Progression::AsLoaded);
        let Some(program) = self.solver.list(problem, &mut plan)? else {
            return Ok(None);
        };
        let order = plan.order().to_vec();
        self.route = Route {
            lead: order.first().copied().filter(|_| !leads.is_empty()),
            searched: order,
            ..after(plan.rows(), plan.cost())
        };
        Ok(Some((Start::Search(program, output), tests)))
    }
}
