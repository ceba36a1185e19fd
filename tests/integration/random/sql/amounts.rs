//! Columns, numbers and predicates over the tables of a join.

use super::{Generator, ORDERINGS};

impl Generator {
    pub fn key(&mut self, tables: &[String]) -> String {
        format!(
            "{}.{}",
            self.any(tables),
            self.any(&["a", "a", "b", "b", "c"])
        )
    }

    pub fn amount(&mut self, tables: &[String]) -> String {
        format!(
            "{}.{}",
            self.any(tables),
            self.any(&["m", "m", "m", "w", "w", "n"])
        )
    }

    /// A number made of the amounts of some tables.
    pub fn number(&mut self, tables: &[String]) -> String {
        let [x, y, z] = [(); 3].map(|()| self.amount(tables));
        match self.rng.u8(..16) {
            0..=3 => x,
            4 | 5 => format!("{x} * {y}"),
            6 | 7 => format!("{x} + {y}"),
            8 => format!("{x} - {y} + 2"),
            9 => format!("{x} * {y} * {z}"),
            10 => format!("({x} + {y}) * {z}"),
            11 => format!("{}({x}, {y})", self.any(&["least", "greatest", "coalesce"])),
            12 => format!(
                "CASE WHEN {} THEN {x}{} END",
                self.test(tables),
                self.any(&["", " ELSE 0", " ELSE 1"])
            ),
            13 => format!("abs({x} - {y})"),
            14 => format!("-{x} * 2"),
            // It fails on some rows, which may be ones that do not join.
            _ => format!("4 / {}.n", self.any(tables)),
        }
    }

    /// A predicate on amounts that is no band.
    pub fn test(&mut self, tables: &[String]) -> String {
        let [x, y] = [(); 2].map(|()| self.amount(tables));
        // A huge decimal overflows beside a fraction or in a product, and whether DataFusion reads its row depends on the plan.
        let half = if self.family.sums_exactly { "2.5" } else { "2" };
        match self.rng.u8(..6) {
            0 | 1 => format!(
                "{x} {} {}",
                self.any(&ORDERINGS),
                self.any(&["0", "1", half])
            ),
            2 if self.family.sums_exactly => format!("{x} * {y} {} 1", self.any(&ORDERINGS)),
            3 => format!("({x} IS NULL OR {y} > 0)"),
            4 => format!("{x} <> {y}"),
            _ => format!(
                "{} {} {}",
                self.key(tables),
                self.any(&["<", "<>"]),
                self.key(tables)
            ),
        }
    }
}
