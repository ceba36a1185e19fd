//! The matches of a part of a pattern, as a FROM clause and the values that it has.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::identity::{Identity, Trace};
use super::term::Outcome;
use super::text::{Sql, Writer};

#[derive(Clone, Default)]
pub struct Walk {
    pub from: Sql,
    pub conditions: Vec<Sql>,
    /// By variable.
    pub bound: BTreeMap<usize, Bound>,
    pub outcomes: BTreeMap<Outcome, Sql>,
    /// The first vertex of a path that is searched.
    pub first: Option<Identity>,
    pub progress: Progress,
}

#[derive(Clone)]
pub struct Bound {
    pub identity: Option<Identity>,
    pub properties: BTreeMap<String, Sql>,
}

/// What changes along the path in hand.
#[derive(Clone, Default)]
pub struct Progress {
    pub at: Option<Identity>,
    /// Whether a vertex is known to be there.
    pub is_checked: bool,
    pub length: Sql,
    pub cost: Option<Sql>,
    /// The vertices and the edges that may not come again, and the vertices that are shown.
    pub visited: Option<Trace>,
    pub used: Option<Trace>,
    pub shown: Option<Trace>,
    /// Of the repetition in hand: its totals, its rounds if the length does not tell, and where they have ended.
    pub totals: BTreeMap<usize, Sql>,
    pub rounds: Option<Sql>,
    pub stops: Option<Trace>,
}

/// `value + more`, which stays a constant if it is one.
pub fn plus(value: &str, more: usize) -> Sql {
    constant(value).map_or_else(
        || format!("{value} + {more}"),
        |known| (known + more).to_string(),
    )
}

pub fn constant(value: &str) -> Option<usize> {
    value.parse().ok()
}

impl Progress {
    pub fn traces(&mut self) -> impl Iterator<Item = &mut Trace> {
        [
            &mut self.visited,
            &mut self.used,
            &mut self.shown,
            &mut self.stops,
        ]
        .into_iter()
        .flatten()
    }

    pub fn values(&mut self) -> impl Iterator<Item = &mut Sql> {
        let traces = [
            &mut self.visited,
            &mut self.used,
            &mut self.shown,
            &mut self.stops,
        ]
        .into_iter()
        .flatten();
        let listed = traces.flat_map(|trace| {
            trace
                .head
                .iter_mut()
                .chain(trace.tail.iter_mut().flat_map(Identity::parts_mut))
        });
        let numbers = std::iter::once(&mut self.length)
            .chain(&mut self.rounds)
            .chain(&mut self.cost)
            .chain(self.totals.values_mut());
        self.at
            .iter_mut()
            .flat_map(Identity::parts_mut)
            .chain(numbers)
            .chain(listed)
    }
}

impl Walk {
    pub fn join(&mut self, relation: &str, equalities: Vec<Sql>) {
        match (self.from.is_empty(), equalities.is_empty()) {
            (true, _) => {
                self.from = relation.to_owned();
                self.conditions.extend(equalities);
            }
            (false, true) => self.from += &format!(" CROSS JOIN {relation}"),
            (false, false) => {
                self.from += &format!(" JOIN {relation} ON {}", equalities.join(" AND "))
            }
        }
    }

    pub fn select(&self, columns: &str) -> Sql {
        let filter = if self.conditions.is_empty() {
            ""
        } else {
            " WHERE "
        };
        format!(
            "SELECT {columns} FROM {}{filter}{}",
            self.from,
            self.conditions
                .iter()
                .map(|own| format!("({own})"))
                .join(" AND ")
        )
    }

    /// Its values that no later step changes, and the rest of it.
    pub fn settled(&mut self) -> (impl Iterator<Item = &mut Sql>, &mut Progress) {
        let bound = self.bound.values_mut().flat_map(|own| {
            own.identity
                .iter_mut()
                .flat_map(Identity::parts_mut)
                .chain(own.properties.values_mut())
        });
        (
            self.first
                .iter_mut()
                .flat_map(Identity::parts_mut)
                .chain(bound)
                .chain(self.outcomes.values_mut()),
            &mut self.progress,
        )
    }

    /// Goes on from another table, which has its values.
    pub fn read(&mut self, table: Sql) {
        self.from = table;
        self.conditions.clear();
    }

    /// Makes it one derived table, and returns the columns of that.
    pub fn wrap(&mut self, writer: &mut Writer) -> Vec<Sql> {
        let (settled, progress) = self.settled();
        let columns = shared_columns(settled.chain(progress.values()), writer);
        self.read(format!("({})", self.select(&select_list(&columns))));
        columns.into_iter().map(|(name, _)| name).collect()
    }
}

/// Puts a new name in the place of each distinct value that is not a constant. Returns the names with their values.
pub fn shared_columns<'v>(
    values: impl Iterator<Item = &'v mut Sql>,
    writer: &mut Writer,
) -> Vec<(Sql, Sql)> {
    let mut columns = Vec::<(Sql, Sql)>::new();
    for value in values.filter(|value| constant(value).is_none()) {
        let at = columns
            .iter()
            .position(|(_, known)| known == value)
            .unwrap_or(columns.len());
        if at == columns.len() {
            columns.push((writer.name("kept"), value.clone()));
        }
        value.clone_from(&columns[at].0);
    }
    columns
}

pub fn select_list(columns: &[(Sql, Sql)]) -> Sql {
    columns
        .iter()
        .map(|(name, value)| format!("{value} AS {name}"))
        .join(", ")
}
