//! Correlated subqueries, and subqueries whose truth is combined with more than AND.

use super::joins::Joined;
use super::{COMPARISONS, Generator};

impl Generator {
    /// A join that subqueries filter.
    pub fn filtered_by_subqueries(&mut self) -> Joined {
        let count = self.any(&[1, 1, 2]);
        let joined = self.inner_join(count);
        let filters: Vec<String> = (0..self.any(&[1, 1, 1, 2]))
            .map(|_| self.subquery_filter(&joined.tables))
            .collect();
        joined.filtered(&filters)
    }

    fn subquery_filter(&mut self, outer: &[String]) -> String {
        let subquery = self.subquery(outer);
        if self.one_in(2) {
            return subquery;
        }
        // Stock DataFusion takes an IN for false where it is NULL, unless AND alone is above it.
        let second = self.subquery(outer);
        let filter = match self.rng.u8(..8) {
            0..=2 => format!("({subquery} OR {})", self.test(outer)),
            3 | 4 => format!("({subquery} OR {second})"),
            5 => format!("NOT ({subquery} AND {})", self.test(outer)),
            6 => format!(
                "CASE WHEN {subquery} THEN 1 ELSE 2 END >= {}.n",
                self.any(outer)
            ),
            _ => format!("({subquery} OR {}.n = 0 AND {second})", self.any(outer)),
        };
        self.trips_stock |= [" IN (SELECT", " ANY (", " ALL ("]
            .iter()
            .any(|form| filter.contains(form));
        filter
    }

    fn subquery(&mut self, outer: &[String]) -> String {
        let count = self.any(&[1, 1, 2]);
        let Joined { from, tables } = self.inner_join(count);
        let own = self.any(&tables);
        let other = self.any(outer);
        let not = self.not();
        let key = self.key(outer);
        let condition = match self.rng.u8(..16) {
            0 | 1 => return format!("{key} {not}IN (SELECT {own}.b {from} WHERE {own}.n = 0)"),
            2..=4 => {
                self.trips_stock = true;
                let link = self.any(&["=", "=", "<"]);
                return format!(
                    "{key} {not}IN (SELECT {own}.b {from} WHERE {own}.c {link} {other}.c)"
                );
            }
            5 => {
                self.trips_stock = true;
                return format!(
                    "{key} {} {} (SELECT {own}.b {from} WHERE {own}.n = 0)",
                    self.any(&COMPARISONS),
                    self.any(&["ANY", "ALL"])
                );
            }
            6 => {
                return format!(
                    "{} {} 1",
                    self.scalar_subquery(outer),
                    self.any(&COMPARISONS)
                );
            }
            7 => format!("{own}.n > 1"),
            8 | 9 => self.either_link(&own, outer),
            // About as many alternatives as are searched one by one.
            10 => {
                let columns = ["a", "b", "c"];
                let alternatives: Vec<String> = (0..self.rng.usize(8..10))
                    .map(|at| format!("{own}.{} = {other}.{}", columns[at / 3], columns[at % 3]))
                    .collect();
                format!("({})", alternatives.join(" OR "))
            }
            11 => format!("{own}.a = {key} AND {}", self.immovable_test(&own, &other)),
            // A predicate of the subquery alone that is no comparison of keys.
            12 => format!("{own}.a = {key} AND {own}.n + {}.n < 3", tables[0]),
            13 => format!(
                "{own}.a = {key} AND {own}.b {} {}",
                self.any(&COMPARISONS),
                self.key(outer)
            ),
            _ => self.link(&own, outer),
        };
        format!("{not}EXISTS (SELECT 1 {from} WHERE {condition})")
    }

    /// A correlated total, such as the number of common neighbours.
    fn scalar_subquery(&mut self, outer: &[String]) -> String {
        let (first, near) = self.table();
        let (second, far) = self.table();
        let other = self.any(outer);
        let total = match self.rng.u8(..6) {
            0 => format!("sum({near}.n)"),
            1 => format!("count(DISTINCT {near}.n)"),
            2 => format!("count({near}.c) + 1"),
            _ => "count(*)".to_owned(),
        };
        let pair =
            format!("{first} JOIN {second} ON {far}.b = {near}.b WHERE {near}.a = {other}.a");
        match self.rng.u8(..5) {
            0 => format!("(SELECT {total} FROM {first} WHERE {near}.a = {other}.b)"),
            1 => format!("(SELECT {total} FROM {pair})"),
            2 => format!("(SELECT {total} FROM {pair} AND {far}.c = {other}.b)"),
            _ => {
                // DataFusion takes correlated columns of one name for the same column.
                self.trips_stock = true;
                format!("(SELECT {total} FROM {pair} AND {far}.a = {other}.b)")
            }
        }
    }

    /// A correlated total for each row of a join.
    pub fn totals_by_row(&mut self) -> String {
        let count = self.any(&[1, 1, 2]);
        let Joined { from, tables } = self.inner_join(count);
        let key = self.key(&tables);
        let rows = format!(
            "SELECT {key} k0, {} f0 {from}",
            self.scalar_subquery(&tables)
        );
        if self.one_in(3) {
            format!("SELECT k0, sum(f0) f1 FROM ({rows}) GROUP BY k0")
        } else {
            rows
        }
    }
}
