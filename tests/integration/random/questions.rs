//! Seeded questions: aggregates, top-k, bands, OR joins, left joins and recursion over amounts and times.

use super::queries::Generator;
use super::tables::{Size, TABLES};

const ORDERINGS: [&str; 4] = ["<", "<=", ">", ">="];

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

    fn key(&mut self, tables: &[String]) -> String {
        format!(
            "{}.{}",
            self.any(tables),
            self.any(&["a", "a", "b", "b", "c"])
        )
    }

    fn amount(&mut self, tables: &[String]) -> String {
        format!(
            "{}.{}",
            self.any(tables),
            self.any(&["m", "m", "m", "w", "w", "n"])
        )
    }

    /// A number made of the amounts of some tables.
    fn number(&mut self, tables: &[String]) -> String {
        let [x, y, z] = [(); 3].map(|()| self.amount(tables));
        match self.rng.u8(..16) {
            0..=3 => x,
            4 | 5 => format!("{x} * {y}"),
            6 | 7 => format!("{x} + {y}"),
            8 => format!("{x} - {y} + 2"),
            9 => format!("{x} * {y} * {z}"),
            10 => format!("({x} + {y}) * {z}"),
            11 => format!("{}({x}, {y})", self.any(&["least", "greatest", "coalesce"])),
            12 => format!(
                "CASE WHEN {} THEN {x}{} END",
                self.test(tables),
                self.any(&["", " ELSE 0", " ELSE 1"])
            ),
            13 => format!("abs({x} - {y})"),
            14 => format!("-{x} * 2"),
            // It fails on some rows, which may be ones that do not join.
            _ => format!("4 / {}.n", self.any(tables)),
        }
    }

    /// A predicate on amounts that is no band.
    fn test(&mut self, tables: &[String]) -> String {
        let [x, y] = [(); 2].map(|()| self.amount(tables));
        // A huge decimal overflows beside a fraction or in a product, and whether DataFusion reads its row depends on the plan.
        let half = if self.family.sums_exactly { "2.5" } else { "2" };
        match self.rng.u8(..6) {
            0 | 1 => format!(
                "{x} {} {}",
                self.any(&ORDERINGS),
                self.any(&["0", "1", half])
            ),
            2 if self.family.sums_exactly => format!("{x} * {y} {} 1", self.any(&ORDERINGS)),
            3 => format!("({x} IS NULL OR {y} > 0)"),
            4 => format!("{x} <> {y}"),
            _ => format!(
                "{} {} {}",
                self.key(tables),
                self.any(&["<", "<>"]),
                self.key(tables)
            ),
        }
    }

    /// An inequality between the table `own` and one of `others`, in one of its spellings.
    fn band(&mut self, own: &str, others: &[String]) -> String {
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

    fn aggregate(&mut self, tables: &[String]) -> String {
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

    fn group(&mut self, tables: &[String]) -> String {
        match self.rng.u8(..10) {
            0 => self.amount(tables),
            1 => format!("{}.n + {}.n", self.any(tables), self.any(tables)),
            2 => format!("CASE WHEN {} THEN 1 ELSE 0 END", self.test(tables)),
            _ => self.key(tables),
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
