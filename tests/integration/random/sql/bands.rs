//! Inequalities between two tables.

use super::{Generator, ORDERINGS};

impl Generator {
    /// An inequality between the table `own` and one of `others`, in one of its spellings.
    pub fn band(&mut self, own: &str, others: &[String]) -> String {
        let (other, ordering) = (self.any(others), self.any(&ORDERINGS));
        let (column, width) = match self.rng.u8(..3) {
            0 => (
                "at",
                self.any(&[
                    "INTERVAL '1 day'",
                    "INTERVAL '36 hours'",
                    "INTERVAL '1 month'",
                    "INTERVAL '1 second'",
                ]),
            ),
            _ => (
                self.any(&["m", "m", "w"]),
                self.any(&["0", "1", "2", "2", "1.5", "100"]),
            ),
        };
        let (x, y) = (format!("{own}.{column}"), format!("{other}.{column}"));
        match self.rng.u8(..8) {
            0 | 1 => format!("{x} {ordering} {y}"),
            2 => format!("{x} {ordering} {y} {} {width}", self.any(&["+", "-"])),
            3 => format!(
                "{x} {}BETWEEN {y} AND {y} + {width}",
                self.any(&["", "", "", "NOT "])
            ),
            4 => format!("{x} > {y} AND {x} <= {y} + {width}"),
            _ if column == "at" && self.family.time.starts_with("Date") => {
                format!("{x} - {y} {ordering} 1")
            }
            5 => format!("{x} - {y} {ordering} {width}"),
            6 if column != "at" => format!(
                "abs({x} - {y}) {} {width}",
                self.any(&["<", "<=", "<=", ">"])
            ),
            _ if column == "at" => format!("{x} - {y} BETWEEN -{width} AND {width}"),
            _ => format!("{x} >= {other}.m AND {x} < {other}.w"),
        }
    }
}
