//! What a join reads: tables, and subqueries that the operator takes as inputs.

use super::Generator;
use crate::random::family::{Size, TABLES};

const COLUMNS: &str = "a, b, c, n, m, w, \"at\"";

impl Generator {
    pub fn table_name(&mut self) -> String {
        format!("t{}", self.any(&[0, 0, 0, 1, 2, 3, TABLES - 1]))
    }

    pub fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("x{}", self.aliases)
    }

    /// A FROM item that is a table, and its alias.
    pub fn table(&mut self) -> (String, String) {
        let alias = self.alias();
        (format!("{} {alias}", self.table_name()), alias)
    }

    /// A FROM item with a table's keys, amounts and time, and its alias.
    pub fn input(&mut self) -> (String, String) {
        if !self.one_in(if self.family.size == Size::Small {
            6
        } else {
            16
        }) {
            return self.table();
        }
        let alias = self.alias();
        (format!("({}) {alias}", self.derived_table()), alias)
    }

    /// Rows that tie in an order are equal in all columns, so each of these has one answer.
    fn derived_table(&mut self) -> String {
        let table = self.table_name();
        match self.rng.u8(..12) {
            0 | 1 => format!(
                "SELECT a, b, a c, max(n) n, sum(m) m, sum(w) w, min(\"at\") AS \"at\" FROM {table} GROUP BY a, b"
            ),
            2 | 3 => format!(
                "SELECT DISTINCT ON (a, n) {COLUMNS} FROM {table} ORDER BY a, n, b, c, m, w, \"at\""
            ),
            4 | 5 => format!(
                "SELECT {COLUMNS} FROM {table} ORDER BY {COLUMNS} LIMIT {}",
                self.any(&["7", "9 OFFSET 1"])
            ),
            6 | 7 => format!(
                "SELECT a, b, c, CAST(row_number() OVER (PARTITION BY a ORDER BY b, c, m, w, \"at\") % 3 AS INT) n, \
                 m, w, \"at\" FROM {table}"
            ),
            8 => format!("SELECT DISTINCT {COLUMNS} FROM {table}"),
            9 => format!(
                "SELECT {COLUMNS} FROM {table} UNION ALL SELECT {COLUMNS} FROM t{}",
                TABLES - 1
            ),
            10 => format!(
                "SELECT {COLUMNS} FROM {table} WHERE {}",
                self.any(&["a <= b", "a <> b AND b <> c", "n > 0", "n + random() < 2"])
            ),
            _ => format!("SELECT b a, a b, coalesce(c, a) c, 2 - n n, m, w, \"at\" FROM {table}"),
        }
    }

    /// A split join of an input that can give other rows each time that it runs. The answer is
    /// the same for all of those, if the input runs once.
    pub fn unsteady_input(&mut self) -> String {
        let table = self.table_name();
        let other = self.table_name();
        if self.one_in(5) {
            // Whichever rows come first, each has at most one match.
            return format!(
                "SELECT count(*) f0, count(y.v) + count(*) FILTER (WHERE y.v IS NULL) f1 \
                 FROM (SELECT a, n FROM {table} LIMIT 3) x \
                 LEFT JOIN (SELECT n, count(*) v FROM {other} WHERE n > 0 GROUP BY n) y ON y.n = x.n"
            );
        }
        // One row for each `a`, whose `v` is not NULL.
        let once = match self.rng.u8(..5) {
            0 => format!("SELECT a, sum(sqrt(n + 0.1)) v FROM {table} GROUP BY a"),
            1 => format!("SELECT DISTINCT ON (a) a, n v FROM {table}"),
            2 => format!("SELECT a, first_value(n) v FROM {table} GROUP BY a"),
            3 => format!("SELECT a, row_number() OVER () v FROM (SELECT DISTINCT a FROM {table})"),
            _ => format!("SELECT a, random() v FROM (SELECT DISTINCT a FROM {table})"),
        };
        let join = self.any(&[
            "JOIN other ON other.a = once.a OR other.b = once.a",
            "LEFT JOIN other ON other.a = once.a AND other.n > 0",
            "LEFT JOIN other ON other.a = once.a OR other.b = once.a",
            "JOIN other ON other.a = once.a LEFT JOIN other third ON third.a = other.b AND third.n > other.n",
        ]);
        format!(
            "WITH once AS ({once}), other AS (SELECT a, b, n FROM {other}) \
             SELECT count(v) f0, sum(ways) f1, sum(total) f2 \
             FROM (SELECT once.a, once.v, count(*) ways, sum(other.n) total FROM once {join} GROUP BY 1, 2)"
        )
    }
}
