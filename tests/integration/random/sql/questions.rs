//! Seeded questions: aggregates, top-k, bands, OR joins, left joins and recursion over amounts and times.

use super::Generator;
use super::joins::Joined;

impl Generator {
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

    /// A query, and whether it has an aggregate over a join.
    pub fn question(&mut self) -> (String, bool) {
        if self.one_in(16) {
            return (self.recursion(), false);
        } else if self.one_in(4) {
            return (self.analysis(), false);
        }
        let joined = self.joined();
        if !self.one_in(10) {
            return (self.aggregation(&joined), true);
        }
        let Joined { from, tables } = joined;
        let listing = format!(
            "SELECT {} k0, {} k1 {from}",
            self.key(&tables),
            self.number(&tables)
        );
        (listing, false)
    }
}
