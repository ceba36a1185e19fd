//! Keeping the best matches of a path for each pair of its ends.

use datafusion::common::Result;
use itertools::Itertools;

use super::identity::Identity;
use super::lowering::Lowering;
use super::pattern::Search;
use super::steps::{Occurrence, Route};
use super::term::Target;
use super::text::Sql;
use super::walk::{Walk, constant};

impl Lowering<'_> {
    /// Joins `whole` with what the search of a path leaves. `within` are the references of the path's own terms.
    pub fn search(&mut self, whole: &mut Walk, route: &Route, within: &[usize]) -> Result<()> {
        let terms = self.terms;
        let outside: Vec<&Target> = self
            .needed
            .iter()
            .map(|&reference| &terms.references[reference].target)
            .collect();
        // The properties of a vertex are looked up afterwards.
        let is_of_edge = |reference: &usize| {
            terms.references[*reference]
                .target
                .variables()
                .iter()
                .all(|&own| terms.variables[own].is_edge)
        };
        let needed = self
            .needed
            .iter()
            .copied()
            .filter(is_of_edge)
            .chain(within.iter().copied())
            .collect();
        let needed_outside = std::mem::replace(&mut self.needed, needed);
        let (mut walk, mut pending) = (Walk::default(), route.conditions.clone());
        self.path(&mut walk, route, &mut pending)?;
        self.require(&mut walk, &pending)?;
        self.needed = needed_outside;

        walk.outcomes
            .retain(|outcome, _| outside.contains(&&Target::Outcome(*outcome)));
        walk.bound.retain(|variable, bound| {
            let own = &terms.variables[*variable];
            bound.properties.retain(|_, _| own.is_edge);
            own.paths.iter().any(|&path| path != route.number)
                || outside
                    .iter()
                    .any(|target| target.variables().contains(variable))
        });
        // The cost decides, and a length that is read is among the outcomes.
        if walk.progress.cost.is_some() {
            walk.progress.length = "0".to_owned();
        }
        self.keep_best(&mut walk, route.search, Vec::new());

        let mut equalities = Vec::new();
        for (variable, identity) in walk
            .bound
            .iter()
            .filter_map(|(variable, bound)| Some((variable, bound.identity.as_ref()?)))
        {
            equalities.extend(
                self.equalities(
                    whole
                        .bound
                        .get(variable)
                        .and_then(|known| known.identity.as_ref()),
                    identity,
                ),
            );
        }
        whole.join(&walk.from, equalities);
        whole.conditions.extend(walk.conditions);
        whole.outcomes.extend(walk.outcomes);
        for (variable, bound) in walk.bound {
            match bound
                .identity
                .clone()
                .filter(|_| !terms.variables[variable].is_edge)
            {
                _ if whole.bound.contains_key(&variable) => {}
                Some(identity) => {
                    let choices = identity
                        .tables
                        .iter()
                        .map(|&table| (table, false))
                        .collect();
                    (whole.progress.at, whole.progress.is_checked) = (Some(identity), true);
                    self.vertex(
                        whole,
                        &Occurrence {
                            variable,
                            choices,
                            is_impossible: false,
                            goes_both_ways: false,
                            cost: None,
                        },
                    );
                }
                None => _ = whole.bound.insert(variable, bound),
            }
        }
        Ok(())
    }

    /// Leaves the best rows among those that agree in their ends and in some `variables`.
    pub fn keep_best(&mut self, walk: &mut Walk, search: Search, variables: Vec<usize>) {
        let columns = walk.wrap(&mut self.writer);
        let identities = variables
            .iter()
            .filter_map(|variable| walk.bound[variable].identity.as_ref());
        let identities = walk.first.iter().chain(&walk.progress.at).chain(identities);
        let partition: Vec<Sql> = identities
            .flat_map(Identity::parts)
            .filter(|part| constant(part).is_none())
            .unique()
            .cloned()
            .collect();
        let order = Some(
            walk.progress
                .cost
                .clone()
                .unwrap_or_else(|| walk.progress.length.clone()),
        )
        .filter(|order| constant(order).is_none());
        let (keys, rows) = (partition.join(", "), walk.from.clone());
        if search != Search::AllShortest
            && columns
                .iter()
                .all(|column| partition.contains(column) || order.as_ref() == Some(column))
        {
            let least = self.writer.name("least");
            let (settled, progress) = walk.settled();
            settled
                .chain(progress.values())
                .filter(|value| order.as_ref() == Some(value))
                .for_each(|value| value.clone_from(&least));
            let least = order
                .map(|order| format!(", min({order}) AS {least}"))
                .unwrap_or_default();
            walk.read(format!(
                "(SELECT {keys}{least} FROM {rows} GROUP BY {keys})"
            ));
        } else if search != Search::AllShortest || order.is_some() {
            let (function, place) = (
                if search == Search::AllShortest {
                    "rank"
                } else {
                    "row_number"
                },
                self.writer.name("place"),
            );
            let order = order
                .map(|order| format!(" ORDER BY {order} NULLS LAST"))
                .unwrap_or_default();
            walk.read(format!(
                "(SELECT *, {function}() OVER (PARTITION BY {keys}{order}) AS {place} FROM {rows})"
            ));
            walk.conditions.push(format!("{place} = 1"));
        }
    }
}
