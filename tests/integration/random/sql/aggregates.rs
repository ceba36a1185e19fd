//! Aggregates and their groups.

use super::Generator;

impl Generator {
    pub fn aggregate(&mut self, tables: &[String]) -> String {
        let call = match self.rng.u8(..14) {
            // DataFusion's extreme of floats can depend on where among the rows a NaN comes.
            6..=8 if self.family.has_nans => format!("max({}.at)", self.any(tables)),
            0 | 1 => "count(*)".to_owned(),
            2 => format!("count({})", self.number(tables)),
            3 | 4 => format!("count(DISTINCT {})", self.key(tables)),
            5 => format!(
                "{}(DISTINCT {})",
                self.any(&["count", "sum"]),
                self.amount(tables)
            ),
            6 => format!(
                "{}({}.{})",
                self.any(&["min", "max"]),
                self.any(tables),
                self.any(&["at", "a"])
            ),
            7 | 8 => format!("{}({})", self.any(&["min", "max"]), self.number(tables)),
            9 if self.family.sums_exactly => format!("avg({})", self.number(tables)),
            _ => format!("sum({})", self.number(tables)),
        };
        if self.one_in(6) {
            format!("{call} FILTER (WHERE {})", self.test(tables))
        } else {
            call
        }
    }

    pub fn group(&mut self, tables: &[String]) -> String {
        match self.rng.u8(..10) {
            0 => self.amount(tables),
            1 => format!("{}.n + {}.n", self.any(tables), self.any(tables)),
            2 => format!("CASE WHEN {} THEN 1 ELSE 0 END", self.test(tables)),
            _ => self.key(tables),
        }
    }
}
