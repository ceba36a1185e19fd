//! Seeded questions: aggregates, top-k, bands, OR joins, left joins and recursion over amounts and times.

use super::Generator;
use crate::random::family::{Size, TABLES};

/// A join from FROM on, and the aliases of its tables.
struct Joined {
    from: String,
    tables: Vec<String>,
}

impl Generator {
    fn table(&mut self) -> (String, String) {
        self.aliases += 1;
        let alias = format!("x{}", self.aliases);
        (
            format!("t{} {alias}", self.any(&[0, 0, 0, 1, 2, 3, TABLES - 1])),
            alias,
        )
    }

    /// A join condition between the table `own` and `others`.
    fn link(&mut self, own: &str, others: &[String]) -> String {
        let (other, mine) = (self.any(others), [own.to_owned()]);
        let mut parts = vec![match self.rng.u8(..12) {
            0 if self.family.size == Size::Small => self.band(own, others),
            1 if self.family.size == Size::Small => {
                format!("({own}.a = {other}.b OR {own}.b = {})", self.key(others))
            }
            2 if self.family.size == Size::Small => {
                format!(
                    "({own}.a = {other}.a AND {own}.b = {other}.b OR {own}.a = {other}.b AND {own}.b = {other}.a)"
                )
            }
            3..=5 if others.len() > 1 => {
                format!(
                    "{own}.a = {}.b AND {own}.b = {}.a",
                    others[others.len() - 1],
                    others[0]
                )
            }
            3..=8 => format!("{own}.a = {}.b", others[others.len() - 1]),
            _ => format!("{} = {}", self.key(&mine), self.key(others)),
        }];
        match self.rng.u8(..9) {
            0..=2 => parts.push(self.band(own, others)),
            3 => parts.push(self.test(&[other, own.to_owned()])),
            _ => {}
        }
        parts.join(" AND ")
    }

    fn joined(&mut self) -> Joined {
        let (first, alias) = self.table();
        let (mut from, mut tables, mut filters) =
            (format!("FROM {first}"), vec![alias], Vec::new());
        for _ in 0..self.any(&[1, 1, 1, 2, 2, 2, 3]) {
            let ((table, alias), is_left) = (self.table(), self.one_in(6));
            from += &format!(
                " {}JOIN {table} ON {}",
                if is_left { "LEFT " } else { "" },
                self.link(&alias, &tables)
            );
            filters.extend((is_left && self.one_in(4)).then(|| format!("{alias}.a IS NULL")));
            tables.push(alias);
        }
        if self.one_in(4) {
            let ((table, alias), not) = (self.table(), self.any(&["", "NOT "]));
            filters.push(format!(
                "{not}EXISTS (SELECT 1 FROM {table} WHERE {})",
                self.link(&alias, &tables)
            ));
        }
        if self.one_in(5) {
            filters.push(self.test(&tables));
        }
        let filter = if filters.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", filters.join(" AND "))
        };
        Joined {
            from: from + &filter,
            tables,
        }
    }

    /// What a recursive query reaches from the rows of a table.
    fn recursion(&mut self) -> String {
        let (table, union) = (
            self.any(&["t0", "t2"]),
            self.any(&["UNION", "UNION", "UNION ALL"]),
        );
        let condition = self.any(&[
            "",
            "",
            " AND e.n >= r.steps",
            " AND e.a <> e.b",
            " AND e.m > 0",
        ]);
        format!(
            "WITH RECURSIVE reached AS (SELECT b id, 0 steps FROM {table} WHERE n = 0 AND w > 1 {union} \
             SELECT e.b, r.steps + 1 FROM reached r JOIN {table} e ON e.a = r.id WHERE r.steps < 3{condition}) \
             SELECT id k0, min(steps) fewest, count(*) ways FROM reached GROUP BY id"
        )
    }

    /// A query whose columns have distinct names, and whether it has an aggregate over a join.
    pub fn question(&mut self) -> (String, bool) {
        if self.one_in(16) {
            return (self.recursion(), false);
        }
        let Joined { from, tables } = self.joined();
        if self.one_in(10) {
            return (
                format!(
                    "SELECT {} k0, {} k1 {from}",
                    self.key(&tables),
                    self.number(&tables)
                ),
                false,
            );
        }
        let mut groups: Vec<String> = (0..self.any(&[0, 1, 1, 2, 2, 3]))
            .map(|_| self.group(&tables))
            .collect();
        groups.sort();
        groups.dedup();
        let calls: Vec<String> = (0..self.any(&[1, 1, 2, 3]))
            .map(|_| self.aggregate(&tables))
            .collect();
        let keys: Vec<String> = (0..groups.len()).map(|at| format!("k{at}")).collect();
        let named = groups
            .iter()
            .zip(&keys)
            .map(|(group, key)| format!("{group} {key}"));
        let named: Vec<String> = named
            .chain(
                calls
                    .iter()
                    .zip(0..)
                    .map(|(call, at)| format!("{call} f{at}")),
            )
            .collect();
        let mut sql = format!("SELECT {} {from}", named.join(", "));
        if groups.is_empty() {
            return (sql, true);
        }
        sql += &format!(" GROUP BY {}", groups.join(", "));
        if self.one_in(5) {
            let total = if self.rng.bool() {
                "count(*)".to_owned()
            } else {
                format!("sum({})", self.amount(&tables))
            };
            sql += &format!(
                " HAVING {total} {} {}",
                self.any(&[">", ">=", "<", "="]),
                self.rng.u8(..4)
            );
        }
        let (direction, count) = (
            self.any(&["", " DESC", " DESC NULLS LAST", " NULLS FIRST"]),
            self.rng.u8(1..4),
        );
        let order = format!("ORDER BY f0{direction}, {}", keys.join(", "));
        let sql = match self.rng.u8(..10) {
            0 | 1 => format!(
                "SELECT * FROM ({sql} {order} LIMIT {count}{})",
                self.any(&["", "", " OFFSET 1"])
            ),
            2 | 3 => format!(
                "SELECT * FROM (SELECT *, {}() OVER (PARTITION BY k0 {order}) place FROM ({sql})) WHERE place <= {count}",
                self.any(&["row_number", "row_number", "rank"])
            ),
            4 if !self.family.has_nans => {
                format!("SELECT k0, count(*) parts, max(f0) most FROM ({sql}) GROUP BY k0")
            }
            _ => sql,
        };
        (sql, true)
    }
}
