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

    /// A small integer that is computed from one table or two.
    pub fn integer(&mut self, tables: &[String]) -> String {
        let [x, y] = [(); 2].map(|()| format!("{}.n", self.any(tables)));
        match self.rng.u8(..6) {
            0 | 1 => format!("{x} + {y}"),
            2 => format!("{x} % 2"),
            3 => format!("CAST({x} AS BIGINT)"),
            4 => format!("abs({x} - 1)"),
            _ => format!("{x} / 2 - {y} * 3"),
        }
    }

    /// A number made of the amounts of some tables.
    pub fn number(&mut self, tables: &[String]) -> String {
        let [x, y, z] = [(); 3].map(|()| self.amount(tables));
        match self.rng.u8(..24) {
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
            15 => format!("{x} + {y} + {z}"),
            16 => format!("{}({x} + {y}, {z})", self.any(&["least", "greatest"])),
            17 | 18 => format!(
                "CASE WHEN {} THEN {x} {} {y}{} END",
                self.test(tables),
                self.any(&["+", "*"]),
                self.any(&["", " ELSE 0", " ELSE NULL", &format!(" ELSE {z}")])
            ),
            19 => format!(
                "CASE {}.n WHEN 0 THEN {x} WHEN 1 THEN {y} END",
                self.any(tables)
            ),
            20 => format!("CASE WHEN {x} > 0 THEN {y} WHEN {x} < 0 THEN {z} ELSE 0 END"),
            21 => format!("CAST({} AS BIGINT) * {z}", self.integer(tables)),
            // Multiplied out, it has more terms than are summed apart.
            22 => [(); 5]
                .map(|()| format!("({}.n + {}.n)", tables[0], self.any(tables)))
                .join(" * "),
            // It fails on some rows, which may be ones that do not join.
            _ => format!("4 / {}.n", self.any(tables)),
        }
    }

    /// A predicate on amounts that is no band.
    pub fn test(&mut self, tables: &[String]) -> String {
        let [x, y] = [(); 2].map(|()| self.amount(tables));
        // A huge decimal overflows beside a fraction or in a product, and whether DataFusion reads its row depends on the plan.
        let half = if self.family.sums_exactly { "2.5" } else { "2" };
        match self.rng.u8(..11) {
            0 | 1 => format!(
                "{x} {} {}",
                self.any(&ORDERINGS),
                self.any(&["0", "1", half])
            ),
            2 if self.family.sums_exactly => format!("{x} * {y} {} 1", self.any(&ORDERINGS)),
            3 => format!("({x} IS NULL OR {y} > 0)"),
            4 => format!("{x} <> {y}"),
            5 => format!("({x} IS DISTINCT FROM {y})"),
            6 => format!("({x} > {y}) IS NOT TRUE"),
            7 => format!("{}.n {}IN (0, 2)", self.any(tables), self.not()),
            8 => format!("({x} >= 0 AND {y} < 2)"),
            _ => format!(
                "{} {} {}",
                self.key(tables),
                self.any(&["<", "<>"]),
                self.key(tables)
            ),
        }
    }
}
