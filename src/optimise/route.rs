//! The steps of a question: what is summed out, and the route of a pipeline through the rest.
//!
//! A shape's factors may have any number of variables here, and it has no unaries.

use super::cost;
use super::demand::{BandStatistics, Demand, GuessedBands};
use super::plan::{Action, Plan, PlanStep, Task, Visited};
use super::planner::{Planner, Progression};
use super::shape::{Shape, Summary};
use crate::formula::{Question, Test, Var, VarSet, cyclic_core};

impl Planner<'_> {
    /// The whole plan of a question, before any table is read.
    pub(super) fn answer(
        &self,
        mut shape: Shape,
        output: &[Var],
        question: &Question,
        demand: &Demand,
    ) -> Plan {
        shape.drop_unread_columns(demand.read());
        let mut steps = self.eliminate_tables(&mut shape, demand);
        steps.extend(self.route(&shape, demand, &GuessedBands::new(&shape, question)));
        Plan {
            task: Task::Answer(output.to_vec()),
            steps,
        }
    }

    /// The first steps of a question.
    pub fn eliminate_tables(&self, shape: &mut Shape, demand: &Demand) -> Vec<PlanStep> {
        self.eliminate(shape, demand.read(), |shape, result| {
            shape.factors.push(result)
        })
    }

    /// The steps of a pipeline. They are chosen again from the tables themselves, just before it runs.
    pub fn route(
        &self,
        shape: &Shape,
        demand: &Demand,
        bands: &dyn BandStatistics,
    ) -> Vec<PlanStep> {
        let router = Router {
            planner: self,
            shape,
            demand,
            bands,
        };
        let Route {
            mut steps, rows, ..
        } = router.choose();
        for &(vars, tuples) in &demand.lookups {
            let cost = tuples * cost::INDEX + rows * (cost::LOOKUP + cost::SEARCH);
            steps.push(PlanStep {
                action: Action::Probe(vars),
                rows,
                cost,
            });
        }
        if let Some(groups) = demand.groups {
            steps.push(PlanStep {
                action: Action::Group {
                    lead: steps.first().and_then(|first| lead_of(&first.action)),
                },
                rows: rows.min(shape.most_groups(groups)),
                cost: rows * cost::GROUP,
            });
        }
        steps
    }
}

/// The variable in whose order the first step of a pipeline gives its tuples, if it was asked to.
pub fn lead_of(first: &Action) -> Option<Var> {
    match first {
        Action::Scan { lead, .. } => *lead,
        Action::Source { plan, .. } if matches!(plan.task, Task::Feed { leads, .. } if !leads.is_empty()) => {
            plan.order().first().copied()
        }
        _ => None,
    }
}

#[derive(Default)]
struct Route {
    steps: Vec<PlanStep>,
    /// The variables that a search at its start lists.
    searched: VarSet,
    rows: f64,
}

impl Route {
    fn cost(&self) -> f64 {
        self.steps.iter().map(|step| step.cost).sum()
    }

    /// Its cost against a route from another table. A scan is in the order of its lead, or else of its first
    /// variable, and the next table's bands are found sooner if that is its key.
    fn cost_by_order(&self) -> f64 {
        let actions = self.steps.iter().map(|step| &step.action);
        let is_scattered = match actions.take(2).collect::<Vec<_>>()[..] {
            [
                Action::Scan { table, lead },
                Action::Visit {
                    table: next,
                    has_band: true,
                },
            ] => {
                let order = lead.as_ref().or(table.vars.first());
                order.is_some_and(|var| !next.vars.contains(var))
            }
            _ => false,
        };
        self.cost()
            + if is_scattered {
                self.steps[0].rows * cost::SCATTER
            } else {
                0.0
            }
    }
}

struct Router<'a> {
    planner: &'a Planner<'a>,
    shape: &'a Shape,
    demand: &'a Demand,
    bands: &'a dyn BandStatistics,
}

impl Router<'_> {
    /// A search of the keys is worst-case optimal, and needs no rows of a table that has nothing
    /// but keys. Going row by row needs no second lookup, and lets bands prune on the way.
    fn choose(&self) -> Route {
        let Shape { factors, tests, .. } = self.shape;
        let shared = self.shape.shared_vars();
        let all: Vec<usize> = (0..factors.len()).collect();
        let (visited, plain): (Vec<usize>, Vec<usize>) = all
            .iter()
            .partition(|&&table| self.needs_rows(table, shared));
        let looks_into_a_table =
            |test: &&Test<Summary>| !matches!(test, Test::Absent(_)) && !test.atoms().is_empty();
        let forced: VarSet = tests
            .iter()
            .filter(looks_into_a_table)
            .flat_map(|test| test.var_set().iter())
            .collect();
        let searched = plain.iter().fold(shared | forced, |vars, &table| {
            vars | factors[table].var_set()
        });
        if !forced.is_empty() {
            return self.starting_with_a_search(searched, visited);
        }
        let is_cyclic = !cyclic_core(&self.shape.edges()[..factors.len()]).is_empty();
        let is_one_table = factors.len() == 1 && self.demand.leads.is_empty();
        if searched.is_empty() || is_one_table || (!is_cyclic && !visited.is_empty()) {
            return self.starting_with_a_table();
        }
        let search = self.starting_with_a_search(searched, visited);
        let has_bands = all
            .iter()
            .any(|&table| self.bands.share(table, &all).is_some());
        let rival = has_bands.then(|| self.starting_with_a_table());
        rival
            .filter(|rival| rival.cost() < search.cost())
            .unwrap_or(search)
    }

    /// Whether a table has more to give than the variables that a search would bind.
    fn needs_rows(&self, number: usize, shared: VarSet) -> bool {
        let table = &self.shape.factors[number];
        let own = table.var_set() - shared;
        table.rows.is_annotated
            || self.bands.has_side(number)
            || own.meets(self.demand.attributes)
            || (table.vars.len() > 2 && !own.is_empty())
    }

    fn starting_with_a_search(&self, mut searched: VarSet, visited: Vec<usize>) -> Route {
        let mut leads = self.demand.leads & searched;
        if leads.is_empty() {
            leads = self.demand.leads.iter().take(1).collect();
        }
        searched |= leads;
        let later_tests = self
            .shape
            .tests
            .iter()
            .map(Test::var_set)
            .filter(|vars| !vars.within(searched));
        let later = visited
            .iter()
            .map(|&table| self.shape.factors[table].var_set())
            .chain(later_tests);
        let mut output = later.fold(self.demand.read(), |vars, more| vars | more) & searched;
        if output.is_empty() {
            output = searched.iter().take(1).collect();
        }
        let keys = self.shape.keys_to_search(searched, &visited).with_unaries();
        let task = Task::Feed {
            output: output.iter().collect(),
            leads,
        };
        let plan = self.planner.plan(&keys, &task, Progression::AtFixedPoint);
        let route = Route {
            rows: plan.rows(),
            steps: vec![PlanStep::running(plan, |plan| Action::Source {
                searched,
                plan,
            })],
            searched: output,
        };
        self.complete(route, visited)
    }

    /// The cheapest route found that starts with a table's rows.
    fn starting_with_a_table(&self) -> Route {
        const MOST_STARTS: usize = 12;
        let factors = &self.shape.factors;
        let leads = self.demand.leads;
        let mut starts: Vec<usize> = (0..factors.len())
            .filter(|&table| leads.is_empty() || leads.meets(factors[table].var_set()))
            .collect();
        starts.sort_by(|&a, &b| factors[a].rows.tuples.total_cmp(&factors[b].rows.tuples));
        let from = |first: usize| {
            let rows = factors[first].rows.tuples;
            let lead = factors[first]
                .vars
                .iter()
                .copied()
                .find(|&var| leads.contains(var));
            let scan = PlanStep {
                action: Action::Scan {
                    table: self.visited(first),
                    lead,
                },
                rows,
                cost: rows
                    * if lead.is_some() {
                        cost::INDEX
                    } else {
                        cost::PAIR
                    },
            };
            let route = Route {
                steps: vec![scan],
                searched: VarSet::EMPTY,
                rows,
            };
            self.complete(
                route,
                (0..factors.len()).filter(|&other| other != first).collect(),
            )
        };
        starts
            .into_iter()
            .take(MOST_STARTS)
            .map(from)
            .min_by(|a, b| a.cost_by_order().total_cmp(&b.cost_by_order()))
            .unwrap_or_default()
    }

    fn visited(&self, number: usize) -> Visited {
        Visited {
            number,
            vars: self.shape.factors[number].vars.clone(),
        }
    }

    /// Goes on to the tables that are `left`, each time to the one that leaves the fewest tuples.
    fn complete(&self, mut route: Route, mut left: Vec<usize>) -> Route {
        while let Some(step) = left
            .iter()
            .map(|&table| self.visit(&route, table, left.len() == 1))
            .min_by(|a, b| a.rows.total_cmp(&b.rows))
        {
            left.retain(|&table| Some(table) != step.table());
            route.rows = step.rows;
            route.steps.push(step);
        }
        route
    }

    fn visit(&self, route: &Route, number: usize, is_last: bool) -> PlanStep {
        let statistics = self.planner.statistics;
        let table = &self.shape.factors[number];
        let before: Vec<usize> = route.steps.iter().filter_map(PlanStep::table).collect();
        // A value comes about as often as in the largest table that has it.
        let source = |var: Var| {
            let earlier = before.iter().map(|&earlier| &self.shape.factors[earlier]);
            let holders = earlier.filter_map(|factor| {
                Some((
                    factor.rows.tuples,
                    factor.rows.columns[factor.column_of(var)?],
                ))
            });
            holders
                .max_by(|a, b| a.0.total_cmp(&b.0))
                .map(|(_, column)| column)
        };
        let fan_out = |(&var, &own): (&Var, &usize)| {
            let from = source(var).or(route.searched.contains(var).then_some(own))?;
            let contained = (statistics.distinct(own) / statistics.distinct(from)).min(1.0);
            Some(statistics.fan_out(from, own) * contained)
        };
        let fan_outs: Vec<f64> = table
            .vars
            .iter()
            .zip(&table.rows.columns)
            .filter_map(fan_out)
            .collect();
        let least = fan_outs.iter().copied().fold(table.rows.tuples, f64::min);
        let matches = match fan_outs.len() {
            // The search has found that there are rows.
            2.. if !route.searched.is_empty() => 1.0,
            // Real relations are correlated, so a second key keeps more than chance would.
            2.. => (least / table.rows.tuples.max(1.0)).cbrt(),
            // An index merges equal rows.
            1 if table.vars.len() == 1 => least.min(1.0),
            _ => least,
        };
        let share = self.bands.share(number, &before);
        let searches = fan_outs.len().saturating_sub(1) + 2 * usize::from(share.is_some());
        let rows = route.rows * matches * share.unwrap_or(1.0);
        let most = is_last
            .then(|| self.most_pairs(number, share.is_some()))
            .flatten();
        PlanStep {
            action: Action::Visit {
                table: self.visited(number),
                has_band: share.is_some(),
            },
            rows,
            cost: table.rows.tuples * cost::INDEX
                + route.rows * (cost::LOOKUP + cost::SEARCH * searches as f64)
                + most.map_or(rows, |most| rows.min(route.rows * most)) * cost::PAIR,
        }
    }

    /// The most tuples that the last visit makes of one, if it takes the total or an end of each range.
    fn most_pairs(&self, number: usize, has_band: bool) -> Option<f64> {
        let own = self.shape.factors[number].var_set() - self.shape.shared_vars();
        match self.demand.first_of_each {
            Some((partition, count)) if !own.meets(partition) => Some(count),
            _ => (has_band && !own.meets(self.demand.output)).then_some(1.0),
        }
    }
}
