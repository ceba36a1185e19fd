//! Patterns of keys: joins, subqueries and set operations.

use super::{COMPARISONS, Generator};
use crate::random::family::{Size, TABLES};

impl Generator {
    /// A FROM item, and its key columns.
    fn source(&mut self, depth: usize, is_tiny: bool) -> (String, Vec<String>) {
        let alias = self.alias();
        let (text, columns) = match self.rng.u8(..10) {
            _ if is_tiny => (format!("t{}", TABLES - 1), &["a", "b", "c"][..]),
            0 | 1 if depth > 0 => (format!("({})", self.pairs(depth - 1)), &["a", "b"][..]),
            2 if self.view.is_some() => ("v0".to_owned(), &["a", "b"][..]),
            3 if self.one_in(3) => (self.mixed_case(), &["a", "b"][..]),
            _ => (
                format!("t{}", self.rng.usize(..TABLES)),
                &["a", "b", "c"][..],
            ),
        };
        (
            format!("{text} {alias}"),
            columns
                .iter()
                .map(|column| format!("{alias}.{column}"))
                .collect(),
        )
    }

    /// A table whose `a` has a type that only coercion settles.
    fn mixed_case(&mut self) -> String {
        let other = match self.family.types[0] {
            "Int64" | "Int32" | "UInt64" => self.any(&["c", "n", "0.5", "5000000000"]).to_owned(),
            _ if self.rng.bool() => self.constant(),
            _ => "c".to_owned(),
        };
        format!(
            "(SELECT CASE WHEN n > 0 THEN a ELSE {other} END a, b FROM t{})",
            self.rng.usize(..TABLES)
        )
    }

    /// A predicate without columns.
    fn constant_test(&mut self) -> &'static str {
        self.any(&[
            "1 = 1",
            "1 = 0",
            "(SELECT max(n) FROM t0) > 1",
            "(SELECT min(n) FROM t2) > 0",
            "random() < 2",
            "random() > 2",
            "now() > TIMESTAMP '2001-01-01'",
        ])
    }

    /// A query with the columns `a` and `b`.
    pub fn pairs(&mut self, depth: usize) -> String {
        let select = |this: &mut Self| {
            let tables = this.any(&[1, 1, 2]);
            let (from, columns) = this.body(tables, depth);
            let distinct = if this.one_in(4) { "DISTINCT " } else { "" };
            format!(
                "SELECT {distinct}{} a, {} b {from}",
                this.any(&columns),
                this.any(&columns)
            )
        };
        let first = select(self);
        match self.any(&[
            "",
            "",
            "UNION",
            "UNION ALL",
            "UNION ALL",
            "INTERSECT",
            "EXCEPT",
            "INTERSECT ALL",
            "EXCEPT ALL",
        ]) {
            "" => first,
            operator => format!("{first} {operator} {}", select(self)),
        }
    }

    /// A join from FROM on, and its key columns.
    fn body(&mut self, tables: usize, depth: usize) -> (String, Vec<String>) {
        let (mut from, mut columns) = self.source(depth, false);
        let (with_commas, is_star, mut predicates) = (self.one_in(4), self.one_in(4), Vec::new());
        for joined in 1..tables {
            let (source, own) = self.source(if tables > 4 { 0 } else { depth }, joined > 4);
            let mut links = Vec::new();
            for link in 0..if tables <= 5 && self.one_in(3) { 2 } else { 1 } {
                let other = if is_star && link == 0 {
                    columns[0].clone()
                } else {
                    self.any(&columns)
                };
                let operator = if self.one_in(15) {
                    "IS NOT DISTINCT FROM"
                } else {
                    "="
                };
                links.push(format!("({} {operator} {other})", self.any(&own)));
            }
            if with_commas {
                from += &format!(", {source}");
                predicates.extend(links);
            } else {
                from += &format!(" JOIN {source} ON {}", links.join(" AND "));
            }
            columns.extend(own);
        }
        if !with_commas && self.one_in(6) {
            let (source, own) = self.source(depth.min(1), false);
            from += &format!(" LEFT JOIN {source} ON {} = {}", own[0], self.any(&columns));
            match self.rng.u8(..4) {
                0 => {}
                1 => {
                    from += &format!(
                        " AND {} {} {}",
                        own[1],
                        self.any(&COMPARISONS),
                        self.any(&columns)
                    )
                }
                _ => predicates.push(format!("{} IS NULL", own[0])),
            }
            columns.extend(Some(own[1].clone()).filter(|_| self.one_in(5)));
        }
        for _ in 0..self.any(&[0, 0, 0, 1, 1, 1, 2]).min(depth + 1) {
            predicates.push(self.predicate(&columns, depth));
        }
        let filter = if predicates.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", predicates.join(" AND "))
        };
        (format!("FROM {from}{filter}"), columns)
    }

    fn predicate(&mut self, columns: &[String], depth: usize) -> String {
        let (column, not) = (self.any(columns), self.any(&["", "NOT "]));
        match self.rng.u8(..if depth > 0 { 14 } else { 7 }) {
            0 | 1 => format!("{column} {} {}", self.any(&COMPARISONS), self.any(columns)),
            2 => format!("{column} {} {}", self.any(&COMPARISONS), self.constant()),
            3 => format!(
                "{column} {not}IN ({})",
                [(); 4].map(|()| self.constant()).join(", ")
            ),
            4 if self.one_in(4) => {
                format!("({column} IS NULL AND 2 < 1 OR {})", self.constant_test())
            }
            4 => format!("{column} IS {}NULL", self.any(&["", "NOT ", "NOT "])),
            5 => {
                let either = [(); 2].map(|()| self.predicate(columns, 0)).join(" OR ");
                // Negated, that can become a join on which NULL equals NULL.
                self.trips_stock |= !not.is_empty() && either.contains("IS DISTINCT FROM");
                format!("{not}({either})")
            }
            6 => format!(
                "coalesce({column}, {}) IS DISTINCT FROM {}",
                self.any(columns),
                self.any(columns)
            ),
            7 | 8 => {
                let tables = self.any(&[1, 1, 2]);
                let (from, own) = self.body(tables, depth - 1);
                format!("{column} {not}IN (SELECT {} {from})", self.any(&own))
            }
            9 | 10 => {
                let other = if self.rng.bool() {
                    self.exists(columns, depth)
                } else {
                    self.predicate(columns, 0)
                };
                format!("({} OR {other})", self.exists(columns, depth))
            }
            _ => self.exists(columns, depth),
        }
    }

    fn exists(&mut self, outer: &[String], depth: usize) -> String {
        let tables = self.any(&[1, 1, 2]);
        let (from, own) = self.body(tables, depth - 1);
        let first = self.any(&own);
        let mut links = vec![format!("{first} = {}", self.any(outer))];
        if self.rng.bool() {
            let second = self.any(&own);
            // DataFusion takes correlated columns of one name for the same column.
            self.trips_stock |= first != second && first.chars().last() == second.chars().last();
            links.push(format!(
                "{second} {} {}",
                self.any(&["=", "=", "=", "<>", "<"]),
                self.any(outer)
            ));
        }
        // A WHERE outside all parentheses is this query's own.
        let has_filter = from
            .match_indices(" WHERE ")
            .any(|(at, _)| from[..at].matches('(').count() == from[..at].matches(')').count());
        format!(
            "{}EXISTS (SELECT 1 {from} {} {})",
            self.any(&["", "NOT ", "NOT "]),
            if has_filter { "AND" } else { "WHERE" },
            links.join(" AND ")
        )
    }

    /// Cliques of four in one table, from FROM on.
    fn cliques(&mut self) -> (String, Vec<String>) {
        let table = format!("t{}", self.rng.usize(..TABLES - 1));
        let from = format!(
            "FROM {table} p JOIN {table} q ON q.a = p.b JOIN {table} r ON r.a = p.a AND r.b = q.b \
             JOIN {table} s ON s.a = q.b JOIN {table} t ON t.a = p.b AND t.b = s.b JOIN {table} u ON u.a = p.a AND u.b = s.b"
        );
        (from, ["p.a", "p.a", "s.b"].map(str::to_owned).to_vec())
    }

    pub fn pattern(&mut self) -> String {
        if self.one_in(8) {
            return self.pairs(1);
        }
        let tables = if self.one_in(12) {
            self.rng.usize(6..=12)
        } else {
            self.any(&[1, 2, 2, 3, 3, 3, 4, 5])
        };
        let depth = self.any(&[1, 1, 2]);
        let (from, columns) = match self.family.size == Size::Large && self.one_in(5) {
            true => self.cliques(),
            false => self.body(tables, if tables > 5 { 0 } else { depth }),
        };
        let mut chosen: Vec<String> = (0..self.rng.usize(1..4))
            .map(|_| self.any(&columns))
            .collect();
        chosen.sort();
        chosen.dedup();
        // The tables behind a column `c` have the other columns too.
        let owner = columns.iter().find_map(|column| column.strip_suffix(".c"));
        let named: Vec<String> = chosen
            .iter()
            .enumerate()
            .map(|(at, column)| format!("{column} k{at}"))
            .collect();
        let (list, groups) = (named.join(", "), chosen.join(", "));
        match (self.rng.u8(..if tables > 5 { 5 } else { 11 }), owner) {
            (0 | 1, _) => format!("SELECT count(*) total {from}"),
            (2, _) => format!("SELECT {list}, count(*) total {from} GROUP BY {groups}"),
            (3, _) => format!("SELECT DISTINCT {list} {from}"),
            (4, _) => format!(
                "SELECT count({}{}) total {from}",
                self.any(&["", "DISTINCT "]),
                chosen[0]
            ),
            (5, Some(owner)) => format!("SELECT {list}, {owner}.list, {owner}.n + 1 later {from}"),
            (6, Some(owner)) => format!("SELECT sum({owner}.n) total {from}"),
            // The predicate loses its columns only once it is under the projection.
            (7, _) => format!(
                "SELECT k0 FROM (SELECT {list}, {} other, 0 AS flag {from}) WHERE CASE WHEN flag = 1 THEN k0 = other ELSE {} END",
                self.any(&columns),
                self.constant_test()
            ),
            _ => format!("SELECT {list} {from}"),
        }
    }
}
