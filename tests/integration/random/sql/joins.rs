//! Joins of tables that have keys, amounts and times.

use super::Generator;
use crate::random::family::Size;

/// A join from FROM on, and the aliases of its tables.
pub struct Joined {
    pub from: String,
    pub tables: Vec<String>,
}

impl Joined {
    /// With a WHERE clause, if there are `filters`.
    pub fn filtered(mut self, filters: &[String]) -> Self {
        if !filters.is_empty() {
            self.from += &format!(" WHERE {}", filters.join(" AND "));
        }
        self
    }
}

impl Generator {
    /// A join condition between the table `own` and `others`.
    pub fn link(&mut self, own: &str, others: &[String]) -> String {
        let other = self.any(others);
        let mine = [own.to_owned()];
        let last = &others[others.len() - 1];
        let is_small = self.family.size == Size::Small;
        let mut parts = vec![match self.rng.u8(..14) {
            0 if is_small => self.band(own, others),
            1 | 2 if is_small => self.either_link(own, others),
            3..=5 if others.len() > 1 => {
                format!("{own}.a = {last}.b AND {own}.b = {}.a", others[0])
            }
            3..=8 => format!("{own}.a = {last}.b"),
            9 if is_small => self.computed_link(own, others),
            10 if self.rng.bool() => format!(
                "({} IS NOT DISTINCT FROM {})",
                self.key(&mine),
                self.key(others)
            ),
            _ => format!("{} = {}", self.key(&mine), self.key(others)),
        }];
        match self.rng.u8(..9) {
            0..=2 => parts.push(self.band(own, others)),
            3 => parts.push(self.test(&[other, own.to_owned()])),
            4 if self.rng.bool() => parts.extend([self.band(own, others), self.band(own, others)]),
            5 if self.one_in(3) => parts.push(self.distance(own, &other)),
            _ => {}
        }
        parts.join(" AND ")
    }

    /// An OR of equalities.
    pub fn either_link(&mut self, own: &str, others: &[String]) -> String {
        let other = self.any(others);
        let key = self.key(others);
        match self.rng.u8(..9) {
            0 | 1 => format!("({own}.a = {other}.b OR {own}.b = {key})"),
            2 | 3 => format!(
                "({own}.a = {other}.a AND {own}.b = {other}.b OR {own}.a = {other}.b AND {own}.b = {other}.a)"
            ),
            4 => format!("({own}.a = {key} OR {key} = {own}.b)"),
            5 => format!("({own}.a = {other}.a OR {own}.b = {other}.b OR {own}.c = {key})"),
            6 => format!(
                "({own}.a = {other}.b AND {} OR {own}.b = {key})",
                self.band(own, others)
            ),
            7 => format!(
                "({own}.a = {other}.b AND {own}.n > 0 OR {own}.b = {key} AND {other}.n < 2)"
            ),
            _ => format!("(({own}.a IS NOT DISTINCT FROM {other}.b) OR {own}.b = {key})"),
        }
    }

    /// An equality that is not of two key columns.
    fn computed_link(&mut self, own: &str, others: &[String]) -> String {
        let other = self.any(others);
        match self.rng.u8(..7) {
            0 | 1 => format!("{own}.n = {other}.n + 1"),
            2 => format!("{own}.n % 2 = abs({other}.n - 1)"),
            3 => format!("{own}.n = {other}.n * {}.n", self.any(others)),
            4 => format!("coalesce({own}.a, {own}.b) = {other}.b"),
            5 => format!("{own}.at = {other}.at"),
            _ => format!("{own}.m = {other}.w"),
        }
    }

    /// An inner join of `count` tables.
    pub fn inner_join(&mut self, count: usize) -> Joined {
        let (first, alias) = self.table();
        let mut from = format!("FROM {first}");
        let mut tables = vec![alias];
        for _ in 1..count {
            let (table, alias) = self.table();
            from += &format!(" JOIN {table} ON {alias}.a = {}", self.key(&tables));
            tables.push(alias);
        }
        Joined { from, tables }
    }

    /// Inner and outer joins, and some filters.
    pub fn joined(&mut self) -> Joined {
        let (first, alias) = self.input();
        let mut from = format!("FROM {first}");
        let mut tables = vec![alias];
        let mut filters = Vec::new();
        for _ in 0..self.any(&[1, 1, 1, 2, 2, 2, 3]) {
            let (table, alias) = self.input();
            let side = match self.rng.u8(..24) {
                0..=3 => "LEFT ",
                4 => "RIGHT ",
                _ => "",
            };
            from += &format!(" {side}JOIN {table} ON {}", self.link(&alias, &tables));
            match side {
                "LEFT " if self.one_in(4) => filters.push(format!("{alias}.a IS NULL")),
                "RIGHT " if self.one_in(3) => {
                    // Stock DataFusion can push this filter to the other side's `b`.
                    self.trips_stock = true;
                    filters.push(format!("{}.b IS NULL", tables[tables.len() - 1]))
                }
                _ => {}
            }
            tables.push(alias);
        }
        if self.one_in(4) {
            let (table, alias) = self.input();
            filters.push(format!(
                "{}EXISTS (SELECT 1 FROM {table} WHERE {})",
                self.not(),
                self.link(&alias, &tables)
            ));
        }
        if self.one_in(5) {
            filters.push(self.test(&tables));
        }
        Joined { from, tables }.filtered(&filters)
    }

    /// A join of a kind that is seldom written, or one that the operator takes only a part of.
    pub fn rare_join(&mut self) -> Joined {
        let count = self.any(&[1, 2, 2]);
        let Joined {
            mut from,
            mut tables,
        } = self.inner_join(count);
        let (table, own) = self.input();
        let other = self.any(&tables);
        let link = self.link(&own, &tables);
        let test = self.any(&["SEMI", "ANTI"]);
        from += &match self.rng.u8(..14) {
            0 | 1 => {
                from += &format!(" LEFT {test} JOIN {table} ON {link}");
                return Joined { from, tables };
            }
            2 | 3 => {
                from += &format!(" RIGHT {test} JOIN {table} ON {link}");
                return Joined {
                    from,
                    tables: vec![own],
                };
            }
            4 => format!(" FULL JOIN {table} ON {link}"),
            5 => format!(" CROSS JOIN {table}"),
            6 => format!(" RIGHT JOIN {table} ON {own}.a = {other}.b"),
            7 => format!(
                " JOIN {table} ON {own}.a = {other}.b AND {}",
                self.immovable_test(&own, &other)
            ),
            8 => format!(" JOIN {table} ON {own}.n = {other}.n + CAST(floor(random()) AS INT)"),
            9 => format!(" JOIN {table} ON struct({own}.n) = struct({other}.n)"),
            // The OR can fail, as far as its plan shows.
            10 => format!(
                " JOIN {table} ON {own}.a = {other}.b AND {own}.n / ({other}.n + 1) = 0 OR {own}.b = {other}.a"
            ),
            // Nothing tells the operator that a table function ends.
            11 => format!(
                " JOIN range(2) numbers ON numbers.value = {other}.n JOIN {table} ON {link}"
            ),
            12 => {
                let (inner, alias) = self.table();
                tables.push(alias.clone());
                format!(
                    " {}JOIN ({table} {}JOIN {inner} ON {}) ON {link}",
                    self.any(&["", "LEFT "]),
                    self.any(&["", "LEFT "]),
                    self.link(&alias, std::slice::from_ref(&own))
                )
            }
            _ => return self.many_branches(),
        };
        tables.push(own);
        Joined { from, tables }
    }

    /// Outer joins that split into about as many operators as a subplan may have.
    fn many_branches(&mut self) -> Joined {
        let Joined {
            mut from,
            mut tables,
        } = self.inner_join(1);
        for _ in 0..self.rng.usize(4..6) {
            let (table, own) = self.table();
            let other = self.any(&tables);
            from += &format!(" LEFT JOIN {table} ON {own}.a = {other}.b AND {own}.n > {other}.n");
            tables.push(own);
        }
        Joined { from, tables }
    }
}
