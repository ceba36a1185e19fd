//! The order in which a pipeline visits its tables.

use super::shape::{Shape, Statistics};
use crate::formula::{Var, VarSet};

// Costs, in values probed.
const LOOKUP_COST: f64 = 5.0;
const SEARCH_COST: f64 = 12.0;
const PAIR_COST: f64 = 5.0;
const INDEX_COST: f64 = 25.0;

#[derive(Clone, Debug, Default)]
pub struct Route {
    /// The variables of the search that it starts with, outermost first. If there are none, it
    /// starts with the rows of its first table.
    pub searched: Vec<Var>,
    /// The number of each table that is visited, and its variables.
    pub visits: Vec<(usize, Vec<Var>)>,
    /// The variable whose groups are finished one value after another.
    pub lead: Option<Var>,
    pub rows: f64,
    pub cost: f64,
}

/// Chooses routes through the factors of a shape, which may have any number of variables here.
pub struct Router<'a> {
    pub shape: &'a Shape,
    pub statistics: &'a dyn Statistics,
    /// Which share of a table's rows its bands leave, given the tables before it. `None` if it has no band with them.
    pub band_share: &'a dyn Fn(usize, &[usize]) -> Option<f64>,
}

impl Router<'_> {
    /// The cheapest route found that starts with a table's rows, in the order of one of `leads` if there are any.
    pub fn starting_with_a_table(&self, leads: VarSet) -> Route {
        const MOST_STARTS: usize = 12;
        let factors = &self.shape.factors;
        let mut starts: Vec<usize> = (0..factors.len())
            .filter(|&table| leads.is_empty() || leads.meets(factors[table].var_set()))
            .collect();
        starts.sort_by(|&a, &b| factors[a].rows.tuples.total_cmp(&factors[b].rows.tuples));
        let from = |first: usize| {
            let (table, others) = (
                &factors[first],
                (0..factors.len()).filter(|&other| other != first),
            );
            let lead = table.vars.iter().copied().find(|&var| leads.contains(var));
            let cost = table.rows.tuples
                * if lead.is_some() {
                    INDEX_COST
                } else {
                    PAIR_COST
                };
            self.complete(
                Route {
                    visits: vec![(first, table.vars.clone())],
                    lead,
                    rows: table.rows.tuples,
                    cost,
                    ..Route::default()
                },
                others.collect(),
            )
        };
        starts
            .into_iter()
            .take(MOST_STARTS)
            .map(from)
            .min_by(|a, b| a.cost.total_cmp(&b.cost))
            .unwrap_or_default()
    }

    /// Goes on to the tables that are `left`, each time to the one that leaves the fewest tuples.
    pub fn complete(&self, mut route: Route, mut left: Vec<usize>) -> Route {
        while !left.is_empty() {
            let options = left
                .iter()
                .enumerate()
                .map(|(at, &table)| (at, self.visit(&route, table)));
            let Some((at, [rows, cost])) = options.min_by(|a, b| a.1[0].total_cmp(&b.1[0])) else {
                break;
            };
            let table = left.remove(at);
            route
                .visits
                .push((table, self.shape.factors[table].vars.clone()));
            (route.rows, route.cost) = (rows, route.cost + cost);
        }
        route
    }

    /// The tuples after a visit, and its cost.
    fn visit(&self, route: &Route, number: usize) -> [f64; 2] {
        let (table, before): (_, Vec<usize>) = (
            &self.shape.factors[number],
            route.visits.iter().map(|(table, _)| *table).collect(),
        );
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
            let from = source(var).or(route.searched.contains(&var).then_some(own))?;
            let contained =
                (self.statistics.distinct(own) / self.statistics.distinct(from)).min(1.0);
            Some(self.statistics.fan_out(from, own) * contained)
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
            _ => least,
        };
        let share = (self.band_share)(number, &before);
        let searches = fan_outs.len().saturating_sub(1) + 2 * usize::from(share.is_some());
        let rows = route.rows * matches * share.unwrap_or(1.0);
        [
            rows,
            table.rows.tuples * INDEX_COST
                + route.rows * (LOOKUP_COST + SEARCH_COST * searches as f64)
                + rows * PAIR_COST,
        ]
    }
}
