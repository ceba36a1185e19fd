//! Seeded queries.

mod aggregates;
mod amounts;
mod analyses;
mod bands;
mod corners;
mod guards;
mod inputs;
mod joins;
mod patterns;
mod pruning;
mod questions;
mod registry;
mod subqueries;

use fastrand::Rng;

use super::family::Family;

const COMPARISONS: [&str; 6] = ["<", "<=", "<>", ">", ">=", "="];
const ORDERINGS: [&str; 4] = ["<", "<=", ">", ">="];

#[derive(Clone, Copy)]
pub enum Kind {
    Patterns,
    Questions,
    Corners,
}

/// Its columns have distinct names, and it has one right answer.
pub struct Query {
    pub sql: String,
    /// Whether it has an aggregate over a join, which the operator should compute.
    pub aggregates: bool,
    /// Whether it has a form that stock DataFusion gets wrong, and that `with_qdag` corrects.
    pub trips_stock: bool,
}

pub struct Generator {
    pub rng: Rng,
    family: Family,
    aliases: usize,
    /// The definition of `v0`, if the sessions have that view.
    pub view: Option<Query>,
    /// For the query that is being written.
    trips_stock: bool,
}

impl Generator {
    pub fn new(rng: Rng, family: Family) -> Self {
        Self {
            rng,
            family,
            aliases: 0,
            view: None,
            trips_stock: false,
        }
    }

    pub fn query(&mut self, kind: Kind) -> Query {
        let (sql, aggregates) = match kind {
            Kind::Patterns => (self.pattern(), false),
            Kind::Questions => self.question(),
            Kind::Corners => (self.corner(), false),
        };
        self.finish(sql, aggregates)
    }

    /// A query with the columns `a` and `b`.
    pub fn view_definition(&mut self) -> Query {
        let sql = self.pairs(0);
        self.finish(sql, false)
    }

    fn finish(&mut self, sql: String, aggregates: bool) -> Query {
        const CORRECTED: [&str; 4] = [
            "IS NOT DISTINCT FROM",
            "EXCEPT ALL",
            "INTERSECT ALL",
            "ROLLUP",
        ];
        let view_trips_stock = self.view.as_ref().is_some_and(|view| view.trips_stock);
        let trips_stock = std::mem::take(&mut self.trips_stock)
            || CORRECTED.iter().any(|form| sql.contains(form))
            || (view_trips_stock && sql.contains("v0"));
        Query {
            sql,
            aggregates,
            trips_stock,
        }
    }

    fn one_in(&mut self, chances: u8) -> bool {
        self.rng.u8(..chances) == 0
    }

    fn any<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.rng.usize(..items.len())].clone()
    }

    fn not(&mut self) -> &'static str {
        self.any(&["", "NOT "])
    }

    fn constant(&mut self) -> String {
        let (value, data_type) = (self.any(&self.family.values.clone()), self.family.types[0]);
        match data_type {
            _ if self.one_in(20) => "NULL".to_owned(),
            "FixedSizeBinary(2)" => {
                format!("arrow_cast(arrow_cast('{value}', 'Binary'), '{data_type}')")
            }
            _ => format!("arrow_cast('{value}', '{data_type}')"),
        }
    }
}
