//! The rows that one vertex or edge of a pattern can match, as a derived table.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use itertools::Itertools;

use super::identity::{Identity, Tables};
use super::steps::Occurrence;
use super::tables::{Column, End, Graph, Table};
use super::term::Target;
use super::terms::Terms;
use super::text::{Sql, Writer};
use crate::table::encoding::keeps_keys;

/// A variable's properties that are read, with their types.
pub type Wanted = BTreeMap<String, DataType>;

pub struct Relation {
    pub sql: Sql,
    /// A vertex has its own. An edge has those of where it is entered and left, and perhaps its own.
    pub identities: Vec<Identity>,
    pub properties: BTreeMap<String, Sql>,
}

/// The rows from one table.
struct Branch {
    table: usize,
    from: Sql,
    identities: Vec<Identity>,
    /// In the order of those that are wanted.
    properties: Vec<Sql>,
}

pub struct Relations<'r, 'a> {
    pub terms: &'r Terms<'a>,
    pub writer: &'r mut Writer,
    pub occurrence: &'r Occurrence,
    pub wanted: &'r Wanted,
}

impl<'a> Relations<'_, 'a> {
    fn graph(&self) -> &'a Graph {
        self.terms.graph
    }

    pub fn of_vertex(mut self) -> Relation {
        let tables = self.occurrence.tables();
        let branch = |table: usize| {
            let own = &self.graph().0[table];
            let identity = Identity::in_table(table, self.columns(&own.key));
            Branch {
                table,
                from: self.writer.table(&own.reference),
                identities: vec![identity],
                properties: self.properties(table),
            }
        };
        let branches = tables.into_iter().map(branch).collect();
        self.union(branches)
    }

    pub fn of_edge(mut self, needs_identity: bool) -> Relation {
        let branches = self
            .occurrence
            .choices
            .iter()
            .map(|&(table, is_backwards)| self.edges(table, is_backwards, needs_identity))
            .collect();
        self.union(branches)
    }

    fn columns(&mut self, columns: &[Column]) -> Vec<Sql> {
        columns
            .iter()
            .map(|column| self.writer.column(&column.name))
            .collect()
    }

    fn properties(&mut self, table: usize) -> Vec<Sql> {
        let is_of_variable = self.terms.variables[self.occurrence.variable]
            .tables(self.graph())
            .contains(&table);
        let own = &self.graph().0[table];
        let value = |(name, data_type): (&String, &DataType)| match own
            .property(name)
            .filter(|_| is_of_variable)
        {
            Some(property) => {
                let value = self.writer.expr(property.expr.clone());
                self.writer
                    .converted(&value, &property.data_type, data_type)
            }
            None => self.writer.cast("NULL", data_type),
        };
        self.wanted.iter().map(value).collect()
    }

    fn edges(&mut self, table: usize, is_backwards: bool, needs_identity: bool) -> Branch {
        let (graph, own) = (self.graph(), &self.graph().0[table]);
        let mut from = self.writer.table(&own.reference);
        let mut ends: Vec<Vec<Sql>> = own
            .ends
            .iter()
            .map(|end| self.columns(&end.columns))
            .collect();
        let mut properties = self.properties(table);
        let mut key = match (needs_identity, &own.key[..]) {
            (false, _) => Vec::new(),
            (true, []) => vec![self.row_number(own, &ends)],
            (true, key) => self.columns(key),
        };
        let orders: Vec<Option<Vec<usize>>> =
            own.ends.iter().map(|end| key_order(end, graph)).collect();
        if orders.contains(&None) || (needs_identity && own.key.is_empty()) {
            let values = ends
                .iter_mut()
                .flatten()
                .chain(&mut properties)
                .chain(&mut key);
            from = format!("(SELECT {} FROM {from})", self.writer.named(values));
        }
        let mut identities = Vec::new();
        for (end, columns, order) in itertools::izip!(&own.ends, ends, orders) {
            let vertex = &graph.0[end.vertex];
            let keys = match order {
                Some(order) => order
                    .iter()
                    .zip(&vertex.key)
                    .map(|(&at, key)| {
                        self.writer.converted(
                            &columns[at],
                            &end.columns[at].data_type,
                            &key.data_type,
                        )
                    })
                    .collect(),
                None => {
                    let (mut keys, mut referenced) =
                        (self.columns(&vertex.key), self.columns(&end.referenced));
                    let named = self.writer.named(keys.iter_mut().chain(&mut referenced));
                    let equalities = columns
                        .iter()
                        .zip(referenced)
                        .map(|(own, theirs)| format!("{own} = {theirs}"))
                        .join(" AND ");
                    from += &format!(
                        " JOIN (SELECT {named} FROM {}) ON {equalities}",
                        self.writer.table(&vertex.reference)
                    );
                    keys
                }
            };
            identities.push(Identity::in_table(end.vertex, keys));
        }
        if is_backwards {
            // A loop has come the other way round already.
            if self.occurrence.goes_both_ways && identities[0].tables == identities[1].tables {
                from += &format!(
                    " WHERE {}",
                    identities[0].differs_from(&identities[1], graph, self.writer)
                );
            }
            identities.reverse();
        }
        identities.extend(needs_identity.then(|| Identity::in_table(table, key)));
        Branch {
            table,
            from,
            identities,
            properties,
        }
    }

    /// It is the same in each reading of the table, but for rows that the pattern cannot tell apart.
    fn row_number(&mut self, table: &Table, ends: &[Vec<Sql>]) -> Sql {
        let is_read = |name: &String| {
            self.terms.references.iter().any(|own| matches!(&own.target, Target::Property(variable, read) if read == name && self.terms.variables[*variable].is_edge))
        };
        let read = table
            .properties
            .iter()
            .filter(|own| is_read(&own.name))
            .map(|own| self.writer.expr(own.expr.clone()));
        format!(
            "row_number() OVER (ORDER BY {})",
            ends.iter().flatten().cloned().chain(read).join(", ")
        )
    }

    fn union(self, branches: Vec<Branch>) -> Relation {
        let (graph, writer) = (self.terms.graph, self.writer);
        let variable = &self.terms.variables[self.occurrence.variable];
        let hint = variable
            .name
            .as_ref()
            .unwrap_or(&graph.0[branches[0].table].name);
        let identity = |at: usize| {
            let tables: Tables = branches
                .iter()
                .flat_map(|branch| &branch.identities[at].tables)
                .copied()
                .collect();
            branches[0].identities[at]
                .among(&tables, graph, writer)
                .like(hint, writer)
        };
        let identities: Vec<Identity> = (0..branches[0].identities.len()).map(identity).collect();
        let properties: BTreeMap<String, Sql> = self
            .wanted
            .keys()
            .map(|name| (name.clone(), writer.name(&format!("{hint}_{name}"))))
            .collect();
        let select = |branch: Branch| {
            let own: Vec<Identity> = branch
                .identities
                .iter()
                .zip(&identities)
                .map(|(own, all)| own.among(&all.tables, graph, writer))
                .collect();
            let values = own
                .iter()
                .flat_map(Identity::parts)
                .chain(&branch.properties);
            let names = identities
                .iter()
                .flat_map(Identity::parts)
                .chain(properties.values());
            format!(
                "SELECT {} FROM {}",
                values
                    .zip(names)
                    .map(|(value, name)| format!("{value} AS {name}"))
                    .join(", "),
                branch.from
            )
        };
        let rows = branches.into_iter().map(select).join(" UNION ALL ");
        let sql = if self.occurrence.is_impossible {
            format!("({rows} LIMIT 0)")
        } else {
            format!("({rows})")
        };
        Relation {
            sql,
            identities,
            properties,
        }
    }
}

/// For each column of a vertex's key, the column of `end` that holds it. `None` if the key must be looked up.
fn key_order(end: &End, graph: &Graph) -> Option<Vec<usize>> {
    let key = &graph.0[end.vertex].key;
    let position = |column: &Column| {
        let at = end.referenced.iter().position(|own| own == column)?;
        let own = &end.columns[at].data_type;
        (*own == column.data_type || keeps_keys(own, &column.data_type)).then_some(at)
    };
    key.iter()
        .map(position)
        .collect::<Option<_>>()
        .filter(|_| key.len() == end.referenced.len())
}
