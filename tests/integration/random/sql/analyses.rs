//! Best rows, groups that are joined with sizes, and chains of optional joins.

use super::Generator;
use super::joins::Joined;

impl Generator {
    pub fn analysis(&mut self) -> String {
        match self.rng.u8(..5) {
            0 => self.best_rows(),
            1 => self.first_of_each(),
            2 => self.groups_with_sizes(),
            3 => self.optional_chain(),
            _ => self.computed_groups(),
        }
    }

    fn direction(&mut self) -> &'static str {
        self.any(&["", " DESC", " DESC NULLS LAST", " NULLS FIRST"])
    }

    /// All that it selects is in its order, so ties do not show.
    fn best_rows(&mut self) -> String {
        let Joined { from, tables } = self.joined();
        let (score, direction) = (self.number(&tables), self.direction());
        let (key, more) = match self.rng.bool() {
            true => (format!(", {} k0", self.key(&tables)), ", k0"),
            false => (String::new(), ""),
        };
        let limit = self.any(&["1", "2", "3", "7", "2 OFFSET 2"]);
        format!(
            "SELECT * FROM (SELECT {score} f0{key} {from} ORDER BY f0{direction}{more} LIMIT {limit})"
        )
    }

    fn first_of_each(&mut self) -> String {
        let Joined { from, tables } = self.joined();
        let (first, last) = (&tables[0], &tables[tables.len() - 1]);
        let score = match self.rng.u8(..5) {
            0 => self.number(&tables),
            1 => format!("{first}.m - {last}.m"),
            _ => format!("{last}.{}", self.any(&["at", "m", "m", "w", "n"])),
        };
        let (function, direction) = (self.any(&["row_number", "rank"]), self.direction());
        let second = self.any(&[
            format!("{first}.m"),
            format!("{first}.at"),
            format!("{last}.n"),
        ]);
        let (key, count) = (self.key(&tables[..1]), self.rng.u8(1..3));
        format!(
            "SELECT k0, k1, f0, f1 FROM (SELECT {key} k0, {second} k1, {score} f0, {last}.n f1, \
             {function}() OVER (PARTITION BY {key}, {second} ORDER BY {score}{direction}, {last}.n) place {from}) WHERE place <= {count}"
        )
    }

    fn groups_with_sizes(&mut self) -> String {
        let Joined { from, tables } = self.joined();
        let (x, y) = (self.key(&tables), self.key(&tables));
        let (table, alias) = self.table();
        let least = self.any(&["", "", " HAVING count(*) > 1"]);
        let sizes = format!(
            "(SELECT {alias}.a id, count(*) size, sqrt(sum({alias}.n)) norm FROM {table} GROUP BY 1{least})"
        );
        let equals = self.any(&["=", "=", "=", "IS NOT DISTINCT FROM"]);
        if self.one_in(4) {
            let test = self.any(&["", " HAVING count(*) >= p.size"]);
            return format!(
                "SELECT x k0, y k1, size, norm, count(*) f0 FROM (SELECT {x} x, {y} y {from}) pairs \
                 JOIN {sizes} p ON (p.id {equals} x) GROUP BY 1, 2, 3, 4{test}"
            );
        }
        let having = self.any(&["", "", " HAVING count(*) > 1"]);
        let groups = format!(
            "(SELECT x, y, count(*) common FROM (SELECT {x} x, {y} y {from}) GROUP BY 1, 2{having}) c"
        );
        let joined = match self.rng.bool() {
            true => format!("{groups} JOIN {sizes} p ON (p.id {equals} x)"),
            false => format!("{sizes} p JOIN {groups} ON (p.id {equals} x)"),
        };
        let test = self.any(&[
            "",
            " WHERE common >= 0.3 * (p.size + q.size - common)",
            " WHERE p.norm < q.norm",
            " WHERE 4 / common > p.size",
        ]);
        let sql = if self.one_in(3) {
            let test = test.replace("WHERE", "AND");
            format!(
                "SELECT x k0, y k1, common / (p.norm + 1) f0 FROM {joined} LEFT SEMI JOIN {sizes} q ON q.id = y{test}"
            )
        } else {
            format!(
                "SELECT x k0, y k1, common / (p.norm * q.norm + 1) f0, q.size FROM {joined} JOIN {sizes} q ON q.id = y{test}"
            )
        };
        self.over_groups(sql, &["k0".to_owned(), "k1".to_owned()])
    }

    fn optional_chain(&mut self) -> String {
        let Joined {
            mut from,
            mut tables,
        } = self.inner_join(1);
        for _ in 0..self.rng.usize(2..4) {
            let (table, own) = self.table();
            from += &format!(" LEFT JOIN {table} ON {}", self.link(&own, &tables));
            tables.push(own);
        }
        let mut columns = Vec::new();
        for number in 0..self.rng.usize(2..4) {
            let call = match self.rng.u8(..8) {
                // With NaN, the least value depends on the order of the rows.
                0 if !self.family.has_nans => format!("min({})", self.key(&tables)),
                1 => format!("max({}.at)", self.any(&tables)),
                2 => format!("count(DISTINCT {}.n)", self.any(&tables)),
                _ => format!(
                    "count(DISTINCT {}.{})",
                    self.any(&tables),
                    self.any(&["at", "digits", "n"])
                ),
            };
            columns.push(format!("{call} f{number}"));
        }
        match self.one_in(3) {
            true => format!("SELECT {} {from}", columns.join(", ")),
            false => format!(
                "SELECT {} k0, {} {from} GROUP BY 1",
                self.key(&tables[..1]),
                columns.join(", ")
            ),
        }
    }

    /// Groups that are floats of several tables.
    fn computed_groups(&mut self) -> String {
        let Joined { from, tables } = self.joined();
        let [x, y] = [(); 2].map(|()| {
            format!(
                "{}({}.n / 2e0 - 0.5)",
                self.any(&["floor", "ceil", "abs", ""]),
                self.any(&tables)
            )
        });
        let total = self.any(&[
            "count(*)".to_owned(),
            format!("count(DISTINCT {}.at)", tables[0]),
        ]);
        format!("SELECT {x} + 0e0 k0, {y} - {x} + 0e0 k1, {total} f0 {from} GROUP BY 1, 2")
    }
}
