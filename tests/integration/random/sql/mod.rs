//! Seeded queries.

mod aggregates;
mod amounts;
mod bands;
mod patterns;
mod questions;

use fastrand::Rng;

use super::family::Family;

const COMPARISONS: [&str; 6] = ["<", "<=", "<>", ">", ">=", "="];
const ORDERINGS: [&str; 4] = ["<", "<=", ">", ">="];

pub struct Generator {
    pub rng: Rng,
    pub family: Family,
    pub aliases: usize,
    pub views: usize,
}

impl Generator {
    pub fn new(rng: Rng, family: Family) -> Self {
        Self {
            rng,
            family,
            aliases: 0,
            views: 0,
        }
    }

    pub fn one_in(&mut self, chances: u8) -> bool {
        self.rng.u8(..chances) == 0
    }

    pub fn any<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.rng.usize(..items.len())].clone()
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
