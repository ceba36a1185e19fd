//! Casts and divisions that would fail, but only on rows that an earlier step has removed.

use super::Generator;
use super::joins::Joined;

impl Generator {
    /// An integer that cannot be computed where the `n` of `table` is 0.
    fn risky(&mut self, table: &str) -> String {
        match self.rng.u8(..5) {
            0 | 1 => format!("CAST({table}.digits AS INT)"),
            2 => format!("2 / {table}.n"),
            3 => format!("3 % {table}.n"),
            _ => format!("CAST({table}.n - 1 AS INT UNSIGNED)"),
        }
    }

    /// A subquery or a filter that removes the rows of `table` whose `n` is 0.
    fn guard(&mut self, table: &str) -> String {
        let own = self.alias();
        match self.rng.u8(..7) {
            0 => format!("{table}.n > 0"),
            1 => format!("EXISTS (SELECT 1 FROM t0 {own} WHERE {own}.n < {table}.n)"),
            2 => format!("{table}.n IN (SELECT {own}.n + 1 FROM t0 {own})"),
            3 => format!("{table}.digits IN (SELECT {own}.digits FROM t2 {own} WHERE {own}.n > 0)"),
            4 => format!(
                "{table}.digits NOT IN (SELECT {own}.digits FROM t0 {own} WHERE {own}.n = 0)"
            ),
            _ => format!(
                "NOT EXISTS (SELECT 1 FROM t0 {own} WHERE {own}.digits = {table}.digits AND {own}.n = 0)"
            ),
        }
    }

    /// A condition between `own` and `risky` for a later join or subquery.
    fn risky_link(&mut self, own: &str, guarded: &str) -> String {
        let risky = self.risky(guarded);
        match self.rng.u8(..5) {
            0 => format!("{own}.n = {risky}"),
            1 => format!("{own}.n >= {risky}"),
            2 => format!("{own}.a = {guarded}.b AND {own}.n <= {risky}"),
            3 => format!("{own}.a = {guarded}.b AND {own}.n + {risky} <> 2"),
            _ => format!("({own}.a = {guarded}.b OR {own}.n = {risky})"),
        }
    }

    /// DataFusion moves a predicate on one table ahead of its guard, so each of these reads two.
    pub fn guarded_query(&mut self) -> String {
        let (table, guarded) = self.table();
        let (later, own) = self.table();
        let guard = self.guard(&guarded);
        let risky = self.risky(&guarded);
        let link = self.risky_link(&own, &guarded);
        let survivors = format!("(SELECT * FROM {table} WHERE {guard}) {guarded}");
        let plain = format!("FROM {table} JOIN {later} ON {own}.a = {guarded}.b WHERE {guard}");
        let joined = match self.rng.u8(..9) {
            0..=2 => Joined {
                from: format!(
                    "FROM {table} WHERE {guard} AND {}EXISTS (SELECT 1 FROM {later} WHERE {link})",
                    self.not()
                ),
                tables: vec![guarded],
            },
            3 | 4 => Joined {
                from: format!(
                    "FROM {survivors} {}JOIN {later} ON {link}",
                    self.any(&["", "", "LEFT "])
                ),
                tables: vec![guarded, own],
            },
            5 => {
                let (between, lower) = self.table();
                Joined {
                    from: format!(
                        "FROM {table} JOIN {between} ON {lower}.a = {guarded}.a AND {lower}.n {} {guarded}.n JOIN {later} ON {link}",
                        self.any(&["<", "* 2 <"])
                    ),
                    tables: vec![guarded, lower, own],
                }
            }
            6 => return format!("SELECT {own}.b k0, {risky} k1 {plain}"),
            7 => return format!("SELECT {risky} k0, count(*) f0 {plain} GROUP BY 1"),
            _ => {
                let function = self.any(&["sum(", "min(", "avg(", "count(", "count(DISTINCT "]);
                let factor = self.any(&["", " * 2", &format!(" * {own}.n")]).to_owned();
                return format!(
                    "SELECT {own}.b k0, {function}{risky}{factor}) f0 {plain} GROUP BY 1"
                );
            }
        };
        self.summary(joined)
    }
}
