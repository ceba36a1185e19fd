//! What tells one vertex or edge from all others: its table and its key.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use itertools::Itertools;

use super::tables::Graph;
use super::text::{Sql, Writer};
use crate::table::encoding::keeps_keys;

/// Numbers of a graph's tables.
pub type Tables = BTreeSet<usize>;

#[derive(Clone, PartialEq)]
pub struct Identity {
    /// Those that it may be of. They decide the form of its keys.
    pub tables: Tables,
    pub table: Sql,
    pub keys: Vec<Sql>,
}

impl Graph {
    pub fn of_kind(&self, is_edge: bool) -> Tables {
        (0..self.0.len())
            .filter(|&table| self.0[table].is_of_edges() == is_edge)
            .collect()
    }

    /// The types that hold the keys of all these tables. Without such, a key is one text.
    fn key_types(&self, tables: &Tables) -> Option<Vec<DataType>> {
        let own_types = |&table: &usize| match &self.0[table].key[..] {
            [] => vec![DataType::UInt64],
            key => key.iter().map(|column| column.data_type.clone()).collect(),
        };
        let wider = |(a, b): (DataType, DataType)| {
            if a == b || keeps_keys(&b, &a) {
                Some(a)
            } else {
                keeps_keys(&a, &b).then_some(b)
            }
        };
        let mut all = tables.iter().map(own_types);
        let first = all.next()?;
        all.try_fold(first, |known, own| {
            known
                .len()
                .eq(&own.len())
                .then(|| known.into_iter().zip(own).map(wider).collect())?
        })
    }

    /// The type of [`Identity::key`].
    pub fn key_type(&self, tables: &Tables) -> DataType {
        self.key_types(tables)
            .and_then(|types| types.into_iter().exactly_one().ok())
            .unwrap_or(DataType::Utf8)
    }

    /// The type of [`Identity::value`].
    pub fn value_type(&self, tables: &Tables) -> DataType {
        if tables.len() == 1 {
            self.key_type(tables)
        } else {
            DataType::Utf8
        }
    }
}

impl Identity {
    pub fn in_table(table: usize, keys: Vec<Sql>) -> Self {
        Self {
            tables: Tables::from([table]),
            table: table.to_string(),
            keys,
        }
    }

    /// One with a new column for each of the [`Self::parts`] of this.
    pub fn like(&self, hint: &str, writer: &mut Writer) -> Self {
        let mut new = self.clone();
        new.parts_mut().for_each(|part| *part = writer.name(hint));
        new
    }

    /// The values that it is stored as.
    pub fn parts(&self) -> impl Iterator<Item = &Sql> {
        self.keys
            .iter()
            .chain((self.tables.len() > 1).then_some(&self.table))
    }

    pub fn parts_mut(&mut self) -> impl Iterator<Item = &mut Sql> {
        self.keys
            .iter_mut()
            .chain((self.tables.len() > 1).then_some(&mut self.table))
    }

    /// The same, in the form of more `tables`.
    pub fn among(&self, tables: &Tables, graph: &Graph, writer: &mut Writer) -> Self {
        let keys = match (graph.key_types(&self.tables), graph.key_types(tables)) {
            (Some(from), Some(to)) => itertools::izip!(&self.keys, from, to)
                .map(|(key, from, to)| writer.converted(key, &from, &to))
                .collect(),
            (Some(_), None) => vec![self.text(writer)],
            (None, _) => self.keys.clone(),
        };
        Self {
            tables: tables.clone(),
            table: self.table.clone(),
            keys,
        }
    }

    /// Its keys with commas between them. A comma within one is escaped.
    fn text(&self, writer: &mut Writer) -> Sql {
        let texts: Vec<Sql> = self
            .keys
            .iter()
            .map(|key| writer.cast(key, &DataType::Utf8))
            .collect();
        match &texts[..] {
            [only] => only.clone(),
            _ => format!(
                "({})",
                texts
                    .iter()
                    .map(|text| format!("replace(replace({text}, '%', '%25'), ',', '%2C')"))
                    .join(" || ',' || ")
            ),
        }
    }

    /// Its key as one value.
    pub fn key(&self, writer: &mut Writer) -> Sql {
        if let [only] = &self.keys[..] {
            only.clone()
        } else {
            self.text(writer)
        }
    }

    /// All of it as one value.
    pub fn value(&self, writer: &mut Writer) -> Sql {
        match self.tables.len() {
            1 => self.key(writer),
            _ => format!(
                "({} || ':' || {})",
                writer.cast(&self.table, &DataType::Utf8),
                self.text(writer)
            ),
        }
    }

    /// The conditions under which both are one element.
    pub fn equalities(&self, other: &Self, graph: &Graph, writer: &mut Writer) -> Vec<Sql> {
        if self.tables.is_disjoint(&other.tables) {
            return vec!["false".to_owned()];
        }
        let tables = &self.tables | &other.tables;
        let [a, b] = [self, other].map(|own| own.among(&tables, graph, writer));
        a.parts()
            .zip(b.parts())
            .map(|(a, b)| format!("{a} = {b}"))
            .collect()
    }

    pub fn differs_from(&self, other: &Self, graph: &Graph, writer: &mut Writer) -> Sql {
        format!(
            "NOT ({})",
            self.equalities(other, graph, writer).join(" AND ")
        )
    }

    /// The condition that it is of one of `tables`, unless that is known.
    pub fn is_among(&self, tables: &Tables) -> Option<Sql> {
        let allowed = self.tables.intersection(tables).join(", ");
        (!self.tables.is_subset(tables)).then(|| {
            if allowed.is_empty() {
                "false".to_owned()
            } else {
                format!("{} IN ({allowed})", self.table)
            }
        })
    }
}

/// Some elements of a path, in order.
#[derive(Clone)]
pub struct Trace {
    pub tables: Tables,
    /// Whether it holds whole identities, and not only keys.
    pub tells_apart: bool,
    /// A list of the first ones.
    pub head: Option<Sql>,
    pub tail: Vec<Identity>,
}

impl Trace {
    pub fn new(tables: Tables, tells_apart: bool) -> Self {
        Self {
            tables,
            tells_apart,
            head: None,
            tail: Vec::new(),
        }
    }

    fn item(&self, element: &Identity, graph: &Graph, writer: &mut Writer) -> Sql {
        let element = element.among(&self.tables, graph, writer);
        if self.tells_apart {
            element.value(writer)
        } else {
            element.key(writer)
        }
    }

    /// The conditions under which `element` is not in it.
    pub fn lacks(&self, element: &Identity, graph: &Graph, writer: &mut Writer) -> Vec<Sql> {
        let mut conditions: Vec<Sql> = self
            .tail
            .iter()
            .map(|own| own.differs_from(element, graph, writer))
            .collect();
        conditions.extend(self.head.iter().map(|list| {
            format!(
                "NOT array_has({list}, {})",
                self.item(element, graph, writer)
            )
        }));
        conditions
    }

    pub fn list(&self, graph: &Graph, writer: &mut Writer) -> Sql {
        let items: Vec<Sql> = self
            .tail
            .iter()
            .map(|own| self.item(own, graph, writer))
            .collect();
        match &self.head {
            Some(head) => items.iter().fold(head.clone(), |list, item| {
                format!("array_append({list}, {item})")
            }),
            None if items.is_empty() => empty_list(
                &if self.tells_apart {
                    graph.value_type(&self.tables)
                } else {
                    graph.key_type(&self.tables)
                },
                writer,
            ),
            None => format!("make_array({})", items.join(", ")),
        }
    }
}

pub fn empty_list(item: &DataType, writer: &mut Writer) -> Sql {
    writer.cast("make_array()", &DataType::new_list(item.clone(), true))
}
