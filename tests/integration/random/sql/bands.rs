//! Inequalities between two tables.

use super::{Generator, ORDERINGS};

impl Generator {
    /// A bound on the distance between the rows of two tables.
    pub fn distance(&mut self, own: &str, other: &str) -> String {
        let columns = self.any(&[["m", "w"], ["m", "n"]]);
        let [x, y] = columns.map(|column| format!("({own}.{column} - {other}.{column})"));
        let distance = self.any(&[
            format!("sqrt(power({x}, 2) + power({y}, 2))"),
            format!("{x} * {x} + {y} * {y}"),
            format!("abs{x} + abs{y}"),
            format!("abs{x} + {y}"),
        ]);
        format!(
            "{distance} {} {}",
            self.any(&["<", "<=", "<=", ">"]),
            self.any(&["0", "1", "2", "2.5", "4"])
        )
    }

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
                    "INTERVAL '24 hours'",
                    "arrow_cast(86400, 'Duration(s)')",
                ]),
            ),
            _ => (
                self.any(&["m", "m", "w"]),
                self.any(&[
                    "0",
                    "1",
                    "2",
                    "2",
                    "1.5",
                    "100",
                    "CAST(1 AS REAL)",
                    "CAST(1.25 AS DECIMAL(5, 2))",
                ]),
            ),
        };
        let (x, y) = (format!("{own}.{column}"), format!("{other}.{column}"));
        match self.rng.u8(..14) {
            0 | 1 => format!("{x} {ordering} {y}"),
            2 => format!("{x} {ordering} {y} {} {width}", self.any(&["+", "-"])),
            3 => format!(
                "{x} {}BETWEEN {y} AND {y} + {width}",
                self.any(&["", "", "", "NOT "])
            ),
            4 => format!("{x} > {y} AND {x} <= {y} + {width}"),
            8 => format!("{x} + {width} {ordering} {y}"),
            9 => format!(
                "CAST({own}.n - {other}.n AS {}) {ordering} 1",
                self.any(&["BIGINT", "DOUBLE", "SMALLINT"])
            ),
            10 => format!("{own}.n - {other}.n {ordering} {}.n", self.any(others)),
            _ if column == "at" && self.family.time.starts_with("Date") => {
                format!("{x} - {y} {ordering} 1")
            }
            5 => format!("{x} - {y} {ordering} {width}"),
            11 => format!("{width} {ordering} {x} - {y}"),
            12 => format!("{x} - {y} {} {width}", self.any(&["=", "<>"])),
            6 | 13 if column != "at" => format!(
                "abs({x} - {y}) {} {width}",
                self.any(&["<", "<=", "<=", ">"])
            ),
            _ if column == "at" => format!("{x} - {y} BETWEEN -{width} AND {width}"),
            _ => format!("{x} >= {other}.m AND {x} < {other}.w"),
        }
    }
}
