//! A part of a path with a quantifier: a few rounds are written out, and the others are a recursive CTE.

use datafusion::common::Result;
use itertools::Itertools;

use super::identity::{Identity, Tables, Trace};
use super::lowering::Lowering;
use super::name::error_at;
use super::pattern::{Mode, Quantifier, Search};
use super::steps::{Group, Route, Step, occurrences};
use super::tables::Graph;
use super::term::{Outcome, Target, Term};
use super::text::Sql;
use super::totals::Fold;
use super::walk::{Walk, constant, plus, select_list, shared_columns};

/// The rounds of one recursive CTE.
#[derive(Clone, Copy)]
struct Rounds {
    /// Those before its start.
    done: usize,
    least: usize,
    most: Option<usize>,
    /// Whether no round need end where another has, as for a best path.
    avoids_cycles: bool,
    /// Whether only the shortest ways to each vertex go on.
    keeps_shortest: bool,
}

fn costs(steps: &[Step]) -> impl Iterator<Item = &Term> {
    occurrences(steps).filter_map(|own| own.cost.as_ref())
}

impl Group {
    pub fn edges(&self) -> usize {
        self.steps
            .iter()
            .filter(|step| matches!(step, Step::Edge(_)))
            .count()
    }

    /// The tables of the vertices at which its rounds may end, if the first starts at one of `before`.
    fn stops(&self, graph: &Graph, before: &Tables) -> Tables {
        self.steps
            .iter()
            .filter_map(|step| step.tables_at(1, graph))
            .flatten()
            .chain(before.iter().copied())
            .collect()
    }

    /// Whether one column tells those vertices apart, so that the operator can do without a list of them.
    pub fn stops_are_keys(&self, graph: &Graph, before: &Tables) -> bool {
        self.stops(graph, before)
            .into_iter()
            .exactly_one()
            .is_ok_and(|only| graph.0[only].key.len() == 1)
    }

    /// Whether it is short enough to be joins, which can be counted without being listed.
    pub fn is_written_out(&self) -> bool {
        const MOST_EDGES: usize = 6;
        let Quantifier { least, most, .. } = self.quantifier;
        most == Some(least) && least * self.edges() <= MOST_EDGES
    }
}

impl Lowering<'_> {
    /// `goes_on` says whether more than a vertex follows on the path.
    pub fn repeat(
        &mut self,
        walk: &mut Walk,
        route: &Route,
        group: &Group,
        pending: &[Term],
        goes_on: bool,
    ) -> Result<()> {
        let Quantifier {
            least, most, place, ..
        } = group.quantifier;
        // What a search prefers then hangs on nothing but the vertex in hand and the variables so far.
        let is_judged_later = pending.iter().any(|term| {
            term.must_wait
                || self
                    .terms
                    .targets(term)
                    .any(|own| matches!(own, Target::Outcome(_)))
        });
        let reads_totals = route
            .steps
            .iter()
            .filter_map(Step::as_group)
            .flat_map(|own| &own.conditions)
            .flat_map(|term| self.terms.targets(term))
            .any(|own| matches!(own, Target::Outcome(_)));
        let is_greedy = route.search != Search::All
            && route.mode == Mode::Walk
            && !is_judged_later
            && !reads_totals;
        if most.is_none() && route.mode == Mode::Walk && !is_greedy {
            return Err(error_at(
                place,
                match route.search {
                    Search::All => {
                        "a quantifier with no upper bound needs a search such as ANY SHORTEST, or TRAIL or ACYCLIC"
                    }
                    _ => {
                        "a search cannot test a total along a walk with no upper bound; test it in the final WHERE, or add a bound, TRAIL or ACYCLIC"
                    }
                },
            ));
        }
        let totals = self
            .terms
            .totals
            .iter()
            .enumerate()
            .filter(|(_, total)| total.group == group.quantifier.number);
        // The path's only cost, which is never NULL, need not be added up a second time.
        let cost = costs(&route.steps)
            .exactly_one()
            .ok()
            .and(costs(&group.steps).next());
        let (of_cost, totals): (Vec<_>, Vec<_>) = totals.partition(|(_, total)| {
            (total.fold == Fold::Sum || (total.fold == Fold::Presence && least > 0))
                && cost.is_some_and(|cost| self.terms.are_equal(cost, &total.argument))
        });
        walk.progress.totals = totals
            .into_iter()
            .map(|(number, total)| (number, total.first(&mut self.writer)))
            .collect();
        let mut done = if group.is_written_out() {
            least
        } else {
            least.min(1)
        };
        (0..done).try_for_each(|_| self.round(walk, group))?;
        if is_greedy && done < least {
            self.recursion(
                walk,
                group,
                Rounds {
                    done,
                    least,
                    most: Some(least),
                    avoids_cycles: false,
                    keeps_shortest: false,
                },
            )?;
            done = least;
        }
        if most != Some(done) {
            let keeps_shortest = is_greedy
                && route.search == Search::AllShortest
                && constant(&walk.progress.length).is_some();
            self.recursion(
                walk,
                group,
                Rounds {
                    done,
                    least,
                    most,
                    avoids_cycles: is_greedy && most.is_none(),
                    keeps_shortest,
                },
            )?;
        }
        for (number, total) in of_cost {
            let sum = walk
                .progress
                .cost
                .clone()
                .filter(|_| total.fold == Fold::Sum);
            walk.outcomes.insert(
                Outcome::Total(number),
                sum.unwrap_or_else(|| "1".to_owned()),
            );
        }
        for (number, total) in std::mem::take(&mut walk.progress.totals) {
            let is_backwards = route.is_reversed && self.terms.totals[number].fold == Fold::List;
            walk.outcomes.insert(
                Outcome::Total(number),
                if is_backwards {
                    format!("array_reverse({total})")
                } else {
                    total
                },
            );
        }
        if is_greedy && goes_on && !group.is_written_out() {
            self.keep_best(
                walk,
                route.search,
                self.deciding(walk)
                    .into_iter()
                    .map(|(variable, _)| variable)
                    .collect(),
            );
        }
        Ok(())
    }

    /// The variables so far that a later step may read.
    fn deciding<'w>(&self, walk: &'w Walk) -> Vec<(usize, Option<&'w Identity>)> {
        let named = walk
            .bound
            .iter()
            .filter(|(variable, _)| self.terms.variables[**variable].name.is_some());
        named
            .map(|(variable, bound)| (*variable, bound.identity.as_ref()))
            .collect()
    }

    fn round(&mut self, walk: &mut Walk, group: &Group) -> Result<()> {
        group
            .steps
            .iter()
            .try_for_each(|step| self.step(walk, step))?;
        self.require(walk, &group.conditions)?;
        for (number, total) in walk.progress.totals.clone() {
            let own = &self.terms.totals[number];
            let argument = self.value(walk, &own.argument)?;
            walk.progress
                .totals
                .insert(number, own.next(&total, &argument, &mut self.writer));
        }
        walk.bound
            .retain(|&variable, _| self.terms.variables[variable].group.is_none());
        Ok(())
    }

    /// Gives each value of the progress the form in which a recursion holds it.
    fn compact(&mut self, walk: &mut Walk, tables: &Tables, lists_stops: bool) {
        let (graph, progress) = (self.terms.graph, &mut walk.progress);
        let at = progress.at.take().expect("a vertex comes first").among(
            tables,
            graph,
            &mut self.writer,
        );
        if lists_stops {
            let stops = progress
                .stops
                .get_or_insert_with(|| Trace::new(tables.clone(), true));
            walk.conditions
                .extend(stops.lacks(&at, graph, &mut self.writer));
            stops.tail.push(at.clone());
        }
        progress.at = Some(at);
        for trace in progress.traces() {
            trace.head = Some(trace.list(graph, &mut self.writer));
            trace.tail.clear();
        }
    }

    fn recursion(&mut self, walk: &mut Walk, group: &Group, rounds: Rounds) -> Result<()> {
        let (graph, before) = (
            self.terms.graph,
            walk.progress
                .at
                .iter()
                .flat_map(|at| &at.tables)
                .copied()
                .collect(),
        );
        let (tables, lists_stops) = (
            group.stops(graph, &before),
            rounds.avoids_cycles && group.stops_are_keys(graph, &before),
        );
        self.compact(walk, &tables, lists_stops);
        walk.bound
            .retain(|&variable, _| self.terms.variables[variable].name.is_some());
        // The length counts the rounds, if all rows start with the same.
        let first_length = constant(&walk.progress.length);
        let is_counted = !lists_stops;
        walk.progress.rounds =
            (first_length.is_none() && is_counted).then(|| rounds.done.to_string());
        let counter_after = |round: usize| {
            first_length.map_or(round, |first| first + (round - rounds.done) * group.edges())
        };

        let (settled, progress) = walk.settled();
        let moving: Vec<(Sql, Sql)> = progress
            .values()
            .map(|value| (self.writer.name("step"), value))
            .map(|(name, value)| (name.clone(), std::mem::replace(value, name)))
            .collect();
        let carried = shared_columns(settled, &mut self.writer);
        let start = walk.select(&select_list(&[&moving[..], &carried].concat()));
        let counter = walk
            .progress
            .rounds
            .clone()
            .unwrap_or_else(|| walk.progress.length.clone());
        let name = self.writer.name("paths");
        walk.read(name.clone());

        let mut next = walk.clone();
        next.conditions.extend(
            rounds
                .most
                .map(|most| format!("{counter} < {}", counter_after(most))),
        );
        self.round(&mut next, group)?;
        next.progress.rounds = next.progress.rounds.map(|rounds| plus(&rounds, 1));
        self.compact(&mut next, &tables, lists_stops);
        if rounds.avoids_cycles && !lists_stops {
            let rows = tables
                .iter()
                .map(|&table| {
                    format!(
                        "SELECT 1 FROM {}",
                        self.writer.table(&graph.0[table].reference)
                    )
                })
                .join(" UNION ALL ");
            let (first, each) = (
                counter_after(rounds.done),
                counter_after(rounds.done + 1) - counter_after(rounds.done),
            );
            next.conditions.push(format!(
                "{counter} < (SELECT {first} + {each} * (count(*) - 1) FROM ({rows}))"
            ));
        }
        let mut results: Vec<Sql> = next
            .progress
            .values()
            .map(|value| value.clone())
            .chain(carried.into_iter().map(|(name, _)| name))
            .collect();
        let results = self.writer.named(results.iter_mut());
        let all_rows = |name: &str, step: &Walk| {
            format!(
                "(WITH RECURSIVE {name} AS ({start} UNION ALL {}) SELECT * FROM {name})",
                step.select(&results)
            )
        };
        if rounds.keeps_shortest {
            // A first recursion finds the distances.
            let first_name = self.writer.name("distances");
            let first = Walk {
                from: next.from.replacen(&name, &first_name, 1),
                ..next.clone()
            };
            let (mut key, next_key) = (self.place_of(walk), self.place_of(&next));
            let grouped = key.join(", ");
            let (named, least) = (self.writer.named(key.iter_mut()), self.writer.name("least"));
            let distances = format!(
                "(SELECT {named}, min({counter}) AS {least} FROM {} GROUP BY {grouped})",
                all_rows(&first_name, &first)
            );
            let equalities = next_key
                .iter()
                .zip(&key)
                .map(|(own, theirs)| format!("{own} = {theirs}"));
            let equalities = equalities
                .chain([format!("{} = {least}", next.progress.length)])
                .collect();
            next.join(&distances, equalities);
        }
        walk.read(all_rows(&name, &next));
        walk.conditions.extend(
            (rounds.least > rounds.done)
                .then(|| format!("{counter} >= {}", counter_after(rounds.least))),
        );
        if first_length.is_some() && rounds.most == Some(rounds.least) {
            walk.progress.length = counter_after(rounds.least).to_string();
        }
        (walk.progress.rounds, walk.progress.stops) = (None, None);
        Ok(())
    }

    /// What decides where a search can go from a row.
    fn place_of(&self, walk: &Walk) -> Vec<Sql> {
        let named = self
            .deciding(walk)
            .into_iter()
            .filter_map(|(_, identity)| identity);
        let fixed = walk
            .first
            .iter()
            .chain(named)
            .flat_map(Identity::parts)
            .filter(|part| constant(part).is_none())
            .unique();
        fixed
            .chain(walk.progress.at.iter().flat_map(Identity::parts))
            .cloned()
            .collect()
    }
}
