//! What drops groups above an aggregate: HAVING, filters, LIMIT and ranks.

use super::registry::REGISTRY;
use super::{COMPARISONS, Generator};

/// DataFusion sorts the two zeros apart, and which of them is the least product depends on the order of the rows.
fn ordered_total(sql: &str) -> &'static str {
    let call = sql
        .split(" f0")
        .next()
        .and_then(|before| before.rsplit(", ").next());
    match call.is_some_and(|call| {
        (call.starts_with("min(") || call.starts_with("max(")) && call.contains(" * ")
    }) {
        true => "f0 + 0",
        false => "f0",
    }
}

impl Generator {
    /// A condition for HAVING.
    pub fn having(&mut self, tables: &[String]) -> String {
        let total = match self.rng.u8(..7) {
            0..=2 => "count(*)".to_owned(),
            3 => format!("count(DISTINCT {}.n)", self.any(tables)),
            4 => format!(
                "{}({}.n)",
                self.any(&["min", "max", "avg"]),
                self.any(tables)
            ),
            _ => format!("sum({})", self.amount(tables)),
        };
        let test = format!(
            "{total} {} {}",
            self.any(&COMPARISONS),
            self.any(&[0, 1, 2, 3, 20])
        );
        match self.rng.u8(..12) {
            0 => format!("{test} AND count(*) < 30"),
            1 => format!("{test} OR {total} IS NULL"),
            2 => format!("{test} AND count(*) >= (SELECT max(n) FROM t0)"),
            3 => "count(*) + random() >= 2".to_owned(),
            _ => test,
        }
    }

    /// `sql`, or a query that may reject its one row. Its first total is `f0`.
    pub fn over_one_row(&mut self, sql: String) -> String {
        let test = self.any(&["IS NULL", "IS NOT NULL", "IS NOT NULL"]);
        match self.rng.u8(..10) {
            0 => format!("SELECT * FROM ({sql}) WHERE f0 {test}"),
            1 => format!("SELECT count(*) kept, count(f0) known FROM ({sql})"),
            2 => format!(
                "SELECT * FROM ({sql} ORDER BY f0 LIMIT 1{})",
                self.any(&["", "", " OFFSET 1"])
            ),
            _ => sql,
        }
    }

    /// `sql`, or a query that keeps some of its groups. Its first total is `f0`.
    pub fn over_groups(&mut self, sql: String, keys: &[String]) -> String {
        let direction = self.any(&["", " DESC", " DESC NULLS LAST", " NULLS FIRST"]);
        let count = self.rng.u8(1..4);
        let keys = keys.join(", ");
        let total = ordered_total(&sql);
        // All keys are in it, so no two groups tie.
        let order = match self.rng.u8(..8) {
            0 => format!("ORDER BY {keys}{direction}"),
            1 => format!("ORDER BY f0 IS NULL{direction}, {keys}"),
            _ => format!("ORDER BY {total}{direction}, {keys}"),
        };
        match self.rng.u8(..12) {
            0 | 1 => format!(
                "SELECT * FROM ({sql} {order} LIMIT {count}{})",
                self.any(&["", "", "", " OFFSET 1", " OFFSET 1", "00000"])
            ),
            2..=4 => self.ranked(&sql, &order, count),
            5 if !self.family.has_nans => {
                format!("SELECT k0, count(*) parts, max(f0) most FROM ({sql}) GROUP BY k0")
            }
            6 => format!(
                "SELECT * FROM (SELECT * FROM ({sql}) WHERE f0 IS NOT NULL {order} LIMIT {count})"
            ),
            _ => sql,
        }
    }

    /// The first `count` or so groups of each partition.
    fn ranked(&mut self, sql: &str, order: &str, count: u8) -> String {
        let partition = self.any(&[
            "PARTITION BY k0 ",
            "PARTITION BY k0 ",
            "PARTITION BY k0 ",
            "",
            "PARTITION BY k0 IS NULL ",
        ]);
        let any_window = self.any(&REGISTRY.windows).replace("$x", "f0");
        let function = match self.rng.u8(..7) {
            0..3 => "row_number()",
            3 | 4 => "rank()",
            5 if !any_window.contains("f0") => &any_window,
            _ => "count(*)",
        };
        // Groups that tie have one rank.
        let by_total = format!("ORDER BY {} DESC", ordered_total(sql));
        let order = if function == "rank()" && !self.family.has_nans && self.rng.bool() {
            &by_total
        } else {
            order
        };
        let window = format!("OVER ({partition}{order})");
        let beside = match self.rng.u8(..8) {
            0 => format!(", count(f0) {window} known"),
            1 | 2 if order != by_total => format!(", {any_window} {window} known"),
            _ => String::new(),
        };
        let test = match self.rng.u8(..10) {
            0 => format!("place < {}", count + 1),
            1 => format!("{count} >= place"),
            2 => format!("place = {count}"),
            3 => format!("place BETWEEN 1 AND {count} AND f0 IS NOT NULL"),
            4 => "place > 1 OR f0 IS NULL".to_owned(),
            _ => format!("place <= {count}"),
        };
        format!(
            "SELECT * FROM (SELECT *, {function} {window} place{beside} FROM ({sql})) WHERE {test}"
        )
    }
}
