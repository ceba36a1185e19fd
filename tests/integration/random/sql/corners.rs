//! Forms at the edge of what is rewritten. The operator often takes only a part of one.

use super::Generator;
use super::joins::Joined;

impl Generator {
    pub fn corner(&mut self) -> String {
        let joined = match self.rng.u8(..24) {
            0..=3 => return self.guarded_query(),
            4 | 5 => return self.unsteady_input(),
            6 => return self.totals_by_row(),
            7 | 8 => return self.set_operation(),
            9 | 10 => return self.rare_aggregate(),
            11 => return self.first_rows(),
            12 | 13 => return self.join_of_a_join(),
            14..=17 => self.rare_join(),
            _ => self.filtered_by_subqueries(),
        };
        self.summary(joined)
    }

    /// A count, a listing or groups of a join.
    pub fn summary(&mut self, joined: Joined) -> String {
        let Joined { from, tables } = &joined;
        let first = self.key(tables);
        let second = self.key(tables);
        match self.rng.u8(..7) {
            0 => format!("SELECT count(*) f0 {from}"),
            1 | 2 => format!("SELECT {first} k0, {second} k1 {from}"),
            3 => format!("SELECT DISTINCT {first} k0, {second} k1 {from}"),
            4 => format!("SELECT {first} k0, count(*) f0, count({second}) f1 {from} GROUP BY 1"),
            _ => self.aggregation(&joined),
        }
    }

    /// A predicate on two tables that must be evaluated where it stands.
    pub fn immovable_test(&mut self, own: &str, other: &str) -> String {
        match self.rng.u8(..4) {
            0 | 1 => format!("{own}.n + random() < {other}.n + 1"),
            2 => format!("{own}.n + {other}.n <= (SELECT max(n) FROM t0)"),
            _ => {
                format!("{own}.n + {other}.n <= (SELECT count(*) FROM t0 p JOIN t2 q ON p.a = q.b)")
            }
        }
    }

    /// A branch with the columns `k0` and `k1`, of which the second is an integer.
    fn branch(&mut self) -> String {
        let count = self.any(&[1, 2, 2]);
        let Joined { from, tables } = self.inner_join(count);
        let first = &tables[0];
        let last = &tables[count - 1];
        let (second, filter) = match self.rng.u8(..6) {
            0 => (format!("{first}.n * {last}.n"), String::new()),
            1 => (
                format!("{last}.n"),
                format!(" WHERE {first}.n + {last}.n > 1"),
            ),
            2 => (format!("CAST({last}.n AS BIGINT)"), String::new()),
            _ => (format!("{last}.n"), String::new()),
        };
        format!(
            "SELECT {} k0, {second} k1 {from}{filter}",
            self.key(&tables)
        )
    }

    fn set_operation(&mut self) -> String {
        const OPERATORS: [&str; 6] = [
            "UNION",
            "UNION ALL",
            "INTERSECT",
            "INTERSECT ALL",
            "EXCEPT",
            "EXCEPT ALL",
        ];
        let mut rows = self.branch();
        for _ in 0..self.any(&[1, 1, 2]) {
            rows = format!("({rows}) {} ({})", self.any(&OPERATORS), self.branch());
        }
        match self.rng.u8(..4) {
            0 => format!("SELECT k1, count(*) f0, count(k0) f1 FROM ({rows}) GROUP BY k1"),
            1 => format!(
                "WITH pairs AS ({rows}) SELECT p.k1, count(q.k0) f0 FROM pairs p JOIN pairs q USING (k0) GROUP BY 1"
            ),
            _ => format!("SELECT * FROM ({rows})"),
        }
    }

    /// An aggregate that stays with DataFusion, over a join that need not.
    fn rare_aggregate(&mut self) -> String {
        let count = self.any(&[2, 2, 3]);
        let Joined { from, tables } = self.inner_join(count);
        let key = self.key(&tables);
        let first = &tables[0];
        let last = &tables[count - 1];
        let call = match self.rng.u8(..12) {
            0 => format!("bit_xor({last}.n)"),
            1 => format!("bool_or({first}.n < {last}.n)"),
            2 => format!("count({first}.c, {last}.c)"),
            3 => format!("first_value({last}.n ORDER BY {last}.n DESC)"),
            4 => format!("sum({last}.n + CAST(floor(random()) AS INT))"),
            5 => format!("sum({last}.n * (SELECT max(n) FROM t0))"),
            6 => "count(*) FILTER (WHERE random() < 2)".to_owned(),
            7 => format!("max(abs(with_metadata({last}.n, 'unit', 'kg')))"),
            8 => {
                return format!(
                    "SELECT {key} k0, {last}.n k1 {from} GROUP BY ROLLUP ({key}, {last}.n)"
                );
            }
            9 => return format!("SELECT DISTINCT {key} k0, {first}.n - {last}.n k1 {from}"),
            _ => {
                return format!(
                    "SELECT {key} k0, {last}.n k1, count(*) f0 {from} GROUP BY {} ({key}, {last}.n)",
                    self.any(&["ROLLUP", "CUBE"])
                );
            }
        };
        format!("SELECT {key} k0, {call} f0, count(*) f1 {from} GROUP BY 1")
    }

    /// How many rows a LIMIT leaves, which does not depend on which they are.
    fn first_rows(&mut self) -> String {
        let Joined { from, tables } = self.joined();
        format!(
            "SELECT count(*) f0 FROM (SELECT {}{} k0 {from} {})",
            self.any(&["", "", "DISTINCT "]),
            self.key(&tables),
            self.any(&[
                "LIMIT 1",
                "LIMIT 5",
                "LIMIT 3 OFFSET 2",
                "LIMIT 10000",
                "OFFSET 2"
            ])
        )
    }

    /// A join that reads a column which is computed above another join.
    fn join_of_a_join(&mut self) -> String {
        let Joined { from, tables } = self.inner_join(2);
        let first = &tables[0];
        let last = &tables[1];
        let rows = match self.rng.u8(..8) {
            0 => format!("SELECT {first}.a, {first}.n + {last}.n v {from}"),
            1 => format!("SELECT {first}.a, {last}.n + CAST(floor(random()) AS INT) v {from}"),
            2 => format!("SELECT {first}.a, {last}.n - (SELECT min(n) FROM t0) v {from}"),
            3 => format!("SELECT {first}.a, count(*) % 3 v {from} GROUP BY 1"),
            4 => format!("SELECT DISTINCT {first}.a, {last}.n v {from}"),
            5 => {
                format!("SELECT {first}.a, {last}.n v {from} GROUP BY ROLLUP ({first}.a, {last}.n)")
            }
            6 => format!(
                "SELECT {first}.a, {last}.n v {from} WHERE {}",
                self.immovable_test(first, last)
            ),
            _ => format!(
                "SELECT {first}.a, with_metadata({last}.n, 'unit', 'kg') v {from} ORDER BY 1, 2 LIMIT 20"
            ),
        };
        let (table, own) = self.table();
        let link = match self.rng.u8(..3) {
            0 => format!("{own}.n = p.v"),
            1 => format!("{own}.a = p.a AND abs(p.v - {own}.n) <> 1"),
            _ => format!("{own}.a = p.a"),
        };
        let from = format!(
            "FROM ({rows}) p {}JOIN {table} ON {link}",
            self.any(&["", "", "LEFT ", "RIGHT "])
        );
        if self.rng.bool() {
            format!("SELECT p.v k0, {own}.b k1 {from}")
        } else {
            format!("SELECT {own}.b k0, sum(abs(p.v)) f0, count(p.a) f1 {from} GROUP BY 1")
        }
    }
}
