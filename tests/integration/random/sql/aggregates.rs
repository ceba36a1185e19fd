//! Aggregates and their groups.

use super::joins::Joined;
use super::registry::REGISTRY;
use super::{COMPARISONS, Generator};

impl Generator {
    /// Totals of a join, or of its groups.
    pub fn aggregation(&mut self, Joined { from, tables }: &Joined) -> String {
        if self.one_in(12) {
            return self.tested_count(from, tables);
        }
        if self.one_in(25) {
            let items = [(); 2].map(|()| self.integer(tables)).join(", ");
            let key = self.key(tables);
            return format!(
                "SELECT k0, count(*) f0, count(k1) f1 FROM (SELECT unnest([{items}]) k0, {key} k1 {from}) GROUP BY 1"
            );
        }
        let mut groups: Vec<String> = (0..self.any(&[0, 1, 1, 2, 2, 3]))
            .map(|_| self.group(tables))
            .collect();
        groups.sort();
        groups.dedup();
        let keys: Vec<String> = (0..groups.len()).map(|at| format!("k{at}")).collect();
        let mut columns: Vec<String> = groups
            .iter()
            .zip(&keys)
            .map(|(group, key)| format!("{group} {key}"))
            .collect();
        for at in 0..self.any(&[1, 1, 2, 3]) {
            columns.push(format!("{} f{at}", self.aggregate(tables)));
        }
        let mut sql = format!("SELECT {} {from}", columns.join(", "));
        if !groups.is_empty() {
            if self.one_in(12) {
                let level = format!("SELECT grouping({}) padded, ", groups[0]);
                let (sql, groups) = (
                    sql.replacen("SELECT ", self.any(&["SELECT ", &level]), 1),
                    groups.join(", "),
                );
                return format!(
                    "{sql} GROUP BY {} ({groups})",
                    self.any(&["ROLLUP", "CUBE"])
                );
            }
            sql += &format!(" GROUP BY {}", groups.join(", "));
        }
        if self.one_in(5) {
            sql += &format!(" HAVING {}", self.having(tables));
        }
        if groups.is_empty() {
            self.over_one_row(sql)
        } else {
            self.over_groups(sql, &keys)
        }
    }

    /// A count without groups, under a test that it may fail although 0 would pass.
    fn tested_count(&mut self, from: &str, tables: &[String]) -> String {
        let count = match self.rng.u8(..4) {
            0 => format!("count({})", self.key(tables)),
            _ => "count(*)".to_owned(),
        };
        let test = format!("{} {}", self.any(&COMPARISONS), self.any(&[0, 1, 5, 30]));
        let rows = match self.rng.bool() {
            true => format!("SELECT {count} f0 {from} HAVING {count} {test}"),
            false => format!("SELECT f0 FROM (SELECT {count} f0 {from}) WHERE f0 {test}"),
        };
        match self.rng.bool() {
            true => format!("SELECT count(*) kept, sum(f0) total FROM ({rows})"),
            false => rows,
        }
    }

    fn aggregate(&mut self, tables: &[String]) -> String {
        let call = match self.rng.u8(..20) {
            15.. => return self.any_aggregate(tables),
            0 | 1 => "count(*)".to_owned(),
            2..=5 => self.count(tables),
            6..=9 => self.extreme(tables),
            10 | 11 if self.family.averages_exactly => self.average(tables),
            _ => self.sum(tables),
        };
        self.filtered(call, tables)
    }

    fn filtered(&mut self, call: String, tables: &[String]) -> String {
        if self.one_in(6) {
            format!("{call} FILTER (WHERE {})", self.test(tables))
        } else {
            call
        }
    }

    fn any_aggregate(&mut self, tables: &[String]) -> String {
        let calls = self.any(&REGISTRY.aggregates);
        let [x, y] = [(); 2].map(|()| format!("(({}) % 50)", self.integer(tables)));
        let (test, filter) = (self.test(tables), self.filtered(String::new(), tables));
        self.any(&calls)
            .replace("$x", &x)
            .replace("$y", &y)
            .replace("$b", &test)
            .replace("$f", &filter)
    }

    fn count(&mut self, tables: &[String]) -> String {
        match self.rng.u8(..12) {
            0..=2 => format!("count({})", self.number(tables)),
            3 => format!("count({})", self.key(tables)),
            4 => format!("count({})", self.any(&["1", "NULL"])),
            5 => format!("count(DISTINCT {})", self.amount(tables)),
            6 => format!("count(DISTINCT {})", self.integer(tables)),
            _ => format!("count(DISTINCT {})", self.key(tables)),
        }
    }

    fn extreme(&mut self, tables: &[String]) -> String {
        let argument = match self.rng.u8(..8) {
            0 => format!("{}.at", self.any(tables)),
            1 => self.integer(tables),
            // DataFusion's extreme of floats can depend on where among the rows a NaN comes.
            _ if self.family.has_nans => format!("{}.{}", self.any(tables), self.any(&["at", "n"])),
            2 | 3 => self.key(tables),
            _ => self.number(tables),
        };
        format!(
            "{}({}{argument})",
            self.any(&["min", "max"]),
            self.any(&["", "", "DISTINCT "])
        )
    }

    fn sum(&mut self, tables: &[String]) -> String {
        let argument = match self.rng.u8(..12) {
            0 if self.family.has_integer_keys => self.key(tables),
            1 => format!("{}.at - {}.at", self.any(tables), self.any(tables)),
            _ => self.number(tables),
        };
        format!(
            "sum({}{argument})",
            self.any(&["", "", "", "", "", "DISTINCT "])
        )
    }

    fn average(&mut self, tables: &[String]) -> String {
        let distinct = self.any(&["", "", "", "DISTINCT "]);
        let argument = match self.rng.u8(..8) {
            0 if self.family.has_integer_keys => self.key(tables),
            1 => self.integer(tables),
            // Whether the two zeros of a float are one value depends on DataFusion's plan.
            _ if !distinct.is_empty() && self.family.has_nans => self.integer(tables),
            2..=4 if distinct.is_empty() => self.number(tables),
            _ => self.amount(tables),
        };
        format!("avg({distinct}{argument})")
    }

    fn group(&mut self, tables: &[String]) -> String {
        match self.rng.u8(..14) {
            0 => self.amount(tables),
            1 | 2 => self.integer(tables),
            3 => format!("CASE WHEN {} THEN 1 ELSE 0 END", self.test(tables)),
            4 => format!("{}.at", self.any(tables)),
            _ => self.key(tables),
        }
    }
}
