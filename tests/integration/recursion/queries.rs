//! Seeded recursive queries, nearly all of which end.

use fastrand::Rng;
use itertools::Itertools;

use super::graphs::{Graph, Shape};

/// The columns of the CTE `r`, beside `id`.
#[derive(Default)]
struct Columns {
    origin: bool,
    hops: bool,
    cost: bool,
    path: bool,
    /// Whether the cost is a float.
    is_float: bool,
}

pub struct Generator<'a> {
    pub rng: Rng,
    pub graph: &'a Graph,
}

impl Generator<'_> {
    fn one_in(&mut self, cases: u8) -> bool {
        self.rng.u8(..cases) == 0
    }

    fn pick<'t>(&mut self, choices: &[&'t str]) -> &'t str {
        self.rng.choice(choices).unwrap()
    }

    fn node(&mut self) -> String {
        self.graph.node(&mut self.rng)
    }

    pub fn query(&mut self) -> String {
        let mut has = Columns {
            origin: self.one_in(2),
            hops: self.one_in(2),
            cost: self.one_in(2),
            path: self.one_in(5),
            is_float: self.one_in(3),
        };
        let body = if self.one_in(10) {
            self.grouped_body(&mut has)
        } else {
            self.body(&mut has)
        };
        let reader = self.reader(&has);
        let (a, b) = (self.node(), self.node());
        format!("WITH RECURSIVE r AS ({body}) {reader}")
            .replace("$a", &a)
            .replace("$b", &b)
    }

    /// With an aggregate in its step.
    fn grouped_body(&mut self, has: &mut Columns) -> String {
        *has = Columns {
            hops: true,
            cost: true,
            origin: has.origin,
            ..Columns::default()
        };
        let (first, origin) = if has.origin {
            ("id origin, ", "r.origin, ")
        } else {
            ("", "")
        };
        let total = self.pick(&[
            "sum(r.cost)",
            "sum(r.cost + 1)",
            "count(*)",
            "min(r.cost + e.t)",
            "1 + sum(r.cost * 2) % 7",
            "count(DISTINCT r.id)",
            "sum(r.cost) FILTER (WHERE k = 'a')",
            "max(t) + (SELECT count(*) FROM n)",
        ]);
        format!(
            "SELECT {first}id, 0 hops, x cost FROM n WHERE x < 2 UNION {} SELECT {origin}e.d, r.hops + 1, {total} FROM r JOIN e ON e.s = r.id WHERE r.hops < 3 GROUP BY {origin}e.d, r.hops {}",
            self.pick(&["", "ALL"]),
            self.pick(&["", "", "HAVING count(*) < 3"])
        )
    }

    fn body(&mut self, has: &mut Columns) -> String {
        let shape = self.graph.shape;
        let is_small = matches!(shape, Shape::Cycles | Shape::Acyclic);
        let is_distinct = !self.one_in(3);
        let (origin, id, from) = match self.rng.u8(..7) {
            0 | 1 => ("$a", "$a", ""),
            2 => (
                "id",
                "id",
                self.pick(&[
                    "FROM n",
                    "FROM n WHERE x = 0",
                    "FROM n JOIN e ON s = id AND k = 'b'",
                ]),
            ),
            3 => ("s", "s", self.pick(&["FROM e", "FROM e GROUP BY s"])),
            _ => (
                "s",
                "d",
                self.pick(&[
                    "FROM e",
                    "FROM e",
                    "FROM e",
                    "FROM e WHERE s = $a",
                    "FROM e WHERE k = 'a'",
                ]),
            ),
        };
        let (next, join) = match self.rng.u8(..24) {
            0 => (
                "CASE WHEN e.s = r.id THEN e.d ELSE e.s END",
                "r JOIN e ON e.s = r.id OR e.d = r.id",
            ),
            1 => ("e.s", "r JOIN e ON e.d = r.id"),
            2 => ("e.d", "r LEFT JOIN e ON e.s = r.id AND e.t > 3"),
            3 => ("e.d", "r JOIN e ON e.s IS NOT DISTINCT FROM r.id"),
            4 => (
                "e.d",
                "r JOIN e ON e.s = r.id JOIN n ON n.id = e.d AND n.x > 0",
            ),
            5 => (
                "e.d",
                "r JOIN e b ON b.s = r.id JOIN e ON e.s = b.d AND e.k = b.k",
            ),
            6 => ("e.d", "e JOIN r ON e.s = r.id AND e.k = 'a'"),
            7 => ("e.d", "r JOIN e ON e.s = r.id LEFT JOIN n ON n.id = e.d"),
            8 => (
                "e.d",
                "r JOIN (SELECT * FROM e UNION ALL SELECT d, s, w, f, t, k FROM e) e ON e.s = r.id",
            ),
            _ => ("e.d", "r JOIN e ON e.s = r.id"),
        };
        let goes_ahead = next == "e.d"
            && !["LEFT JOIN e", "DISTINCT", "UNION"]
                .iter()
                .any(|part| join.contains(part));
        let mut ends = goes_ahead && shape == Shape::Acyclic;
        let mut is_finite = is_distinct;
        let mut conditions = Vec::new();
        if self.one_in(5) {
            conditions.push(
                self.pick(&[
                    "e.d <> $b",
                    "NOT EXISTS (SELECT 1 FROM n WHERE n.id = e.d AND x = 0)",
                    "e.d IN (SELECT id FROM n)",
                    "(e.t < 4 OR EXISTS (SELECT 1 FROM n WHERE n.id = e.s AND n.x < e.t))",
                    "e.d IS NOT NULL",
                    "e.t < (SELECT max(t) FROM e)",
                ])
                .to_owned(),
            );
        }
        let mut columns: Vec<(&str, String, String)> = vec![("id", id.into(), next.into())];
        if has.origin {
            columns.insert(
                0,
                (
                    "origin",
                    origin.into(),
                    self.pick(&[
                        "r.origin", "r.origin", "r.origin", "r.origin", "r.origin", "r.id",
                    ])
                    .into(),
                ),
            );
            conditions.extend(self.one_in(8).then(|| "e.d <> r.origin".to_owned()));
        }
        if has.cost {
            let (start, step, condition) = self.cost(
                has.is_float,
                from.starts_with("FROM e") && !from.contains("GROUP"),
            );
            is_finite &= ["least", "greatest", "e.t"]
                .iter()
                .any(|finite| step.starts_with(finite));
            ends |= condition.starts_with("e.t > r.cost") && step == "e.t" && shape != Shape::Large;
            conditions.extend((!condition.is_empty()).then(|| condition.to_owned()));
            columns.push(("cost", start.into(), step.into()));
        }
        if has.path {
            let start = if origin != id && self.one_in(2) {
                format!("[{origin}, {id}]")
            } else {
                format!("[{id}]")
            };
            let step = self
                .pick(&[
                    "array_append(r.path, #)",
                    "array_append(r.path, #)",
                    "r.path || [#]",
                ])
                .replace('#', next);
            let guard = self.pick(&[
                "NOT array_has(r.path, #)",
                "NOT array_has(r.path, #)",
                "NOT (# = ANY(r.path))",
                "(# = $a OR NOT array_has(r.path, #))",
                "true",
            ]);
            ends |= guard.starts_with("NOT") && is_small;
            is_finite = false;
            conditions.push(guard.replace('#', next));
            columns.push(("path", start, step));
        }
        ends |= is_finite && !has.hops;
        has.hops |= !ends;
        if has.hops {
            let most = match shape {
                Shape::Chain if goes_ahead => 50,
                Shape::Large | Shape::Hubs if !is_finite || has.cost => 3,
                _ if is_finite => 9,
                _ => 5,
            };
            let (start, step) = (
                self.pick(&["0", "0", "1", "0::INT"]),
                self.pick(&["r.hops + 1", "r.hops + 1", "r.hops + 1", "2 + r.hops"]),
            );
            let bound = self.pick(&[
                "r.hops < #",
                "r.hops < #",
                "r.hops + 1 <= #",
                "# > r.hops",
                "r.hops < # AND r.hops <> e.t",
                "r.hops < # AND r.hops < e.t",
            ]);
            conditions.extend(
                (!ends || self.one_in(2))
                    .then(|| bound.replace('#', &self.rng.u8(1..most).to_string())),
            );
            columns.push(("hops", start.into(), step.into()));
        }
        format!(
            "SELECT {}{} {from} UNION {} SELECT {}{} FROM {join} WHERE {}",
            if self.one_in(8) && !has.path {
                "DISTINCT "
            } else {
                ""
            },
            columns
                .iter()
                .map(|(name, start, _)| format!("{start} AS {name}"))
                .join(", "),
            if is_distinct { "" } else { "ALL" },
            if self.one_in(12) && !has.path {
                "DISTINCT "
            } else {
                ""
            },
            columns
                .iter()
                .enumerate()
                .map(|(at, (_, _, step))| format!("{step} AS v{at}"))
                .join(", "),
            conditions
                .into_iter()
                .chain(["true".to_owned()])
                .join(" AND ")
        )
    }

    /// Its start, its step and a condition.
    fn cost(
        &mut self,
        is_float: bool,
        has_edge: bool,
    ) -> (&'static str, &'static str, &'static str) {
        let (starts, steps, conditions): (&[&str], &[&str], &[&str]) = match is_float {
            true => (
                &["1e0", "f"],
                &[
                    "r.cost + e.f",
                    "r.cost * e.f",
                    "least(r.cost, e.f)",
                    "r.cost * e.f / 2e0",
                ],
                &["r.cost + e.f < 3", "r.cost * e.f > 0.1"],
            ),
            false => (
                &["1", "w"],
                &[
                    "r.cost + e.w",
                    "r.cost + e.w",
                    "r.cost - e.w",
                    "e.w - r.cost",
                    "r.cost * e.w",
                    "least(r.cost, e.w)",
                    "greatest(e.w, r.cost)",
                    "e.t",
                    "e.t",
                ],
                &[
                    "r.cost + e.w <= 9",
                    "r.cost > 0",
                    "r.cost % 2 = 1",
                    "e.t > r.cost",
                    "e.t > r.cost",
                    "e.t > r.cost AND e.t <= r.cost + 4",
                    "e.t >= r.cost + 1",
                ],
            ),
        };
        let condition = if self.one_in(2) {
            self.pick(conditions)
        } else {
            ""
        };
        (
            starts[usize::from(has_edge && self.one_in(2))],
            self.pick(steps),
            condition,
        )
    }

    fn reader(&mut self, has: &Columns) -> String {
        let all = [
            ("id", true),
            ("origin", has.origin),
            ("hops", has.hops),
            ("cost", has.cost),
        ];
        let has_all = |text: &&&str| {
            all.iter()
                .all(|(name, is_there)| *is_there || !text.contains(name))
                && (has.path || !text.contains("path"))
        };
        // DataFusion's least and greatest of NaNs depend on the order of the rows.
        let has_no_nan = |text: &&&str| {
            !(has.is_float
                && self.graph.is_wild
                && ["min(cost", "max(cost", "BY cost"]
                    .iter()
                    .any(|part| text.contains(part)))
        };
        let mut among = |choices: &[&'static str]| {
            *self
                .rng
                .choice(
                    choices
                        .iter()
                        .filter(has_all)
                        .filter(has_no_nan)
                        .collect_vec(),
                )
                .unwrap()
        };
        let rows = among(&[
            "r",
            "r",
            "r",
            "r",
            "r",
            "r",
            "r",
            "r WHERE origin = $b",
            "r WHERE id = $b",
            "r WHERE id IN ($a, $b)",
            "r WHERE origin <> id",
            "r WHERE hops <= 2",
            "r WHERE hops = 2",
            "r WHERE cost < 5",
            "r WHERE origin IN (SELECT id FROM n WHERE x = 1)",
            "r JOIN (SELECT id m FROM n WHERE x < 2) v ON m = origin",
            "r JOIN (SELECT id m FROM n WHERE x < 2) v ON m = id",
            "r LEFT JOIN (SELECT id m FROM n) v ON m = id",
            "r RIGHT JOIN (SELECT id m FROM n) v ON m = origin",
            "r WHERE NOT EXISTS (SELECT 1 FROM e WHERE s = id)",
            "r JOIN (SELECT id m FROM r) v ON m = id AND m = $b",
        ]);
        let key = among(&[
            "id",
            "id",
            "id",
            "origin",
            "origin, id",
            "origin, id",
            "hops",
        ]);
        let form = among(&[
            "SELECT * FROM @",
            "SELECT # FROM @",
            "SELECT DISTINCT # FROM @",
            "SELECT count(*) FROM @",
            "SELECT #, count(*) FROM @ GROUP BY #",
            "SELECT #, count(id), count(*) FILTER (WHERE hops > 1), max(id) FROM @ GROUP BY #",
            "SELECT #, count(DISTINCT id) FROM @ GROUP BY #",
            "SELECT #, min(hops) FROM @ GROUP BY #",
            "SELECT #, min(hops) FROM @ GROUP BY #",
            "SELECT #, max(hops) FROM @ GROUP BY #",
            "SELECT #, min(cost) FROM @ GROUP BY #",
            "SELECT #, min(cost) FROM @ GROUP BY #",
            "SELECT #, max(cost) FROM @ GROUP BY #",
            "SELECT #, min(cost), min(hops) FROM @ GROUP BY #",
            "SELECT #, min(cost), max(cost) FROM @ GROUP BY #",
            "SELECT id, min(origin) FROM @ GROUP BY id",
            "SELECT id, max(origin) FROM @ GROUP BY id",
            "SELECT #, sum(cost) FROM @ GROUP BY #",
            "SELECT sum(cost), count(*), sum(hops), avg(hops) FROM @",
            "SELECT cost FROM @ ORDER BY cost LIMIT 1",
            "SELECT #, cost FROM (SELECT *, row_number() OVER (PARTITION BY # ORDER BY cost DESC) place FROM @) WHERE place = 1",
            "SELECT #, cost, coalesce(array_has(path, id), true) FROM (SELECT *, row_number() OVER (PARTITION BY # ORDER BY cost) place FROM @) WHERE place = 1",
            "SELECT DISTINCT ON (id) id, hops, cardinality(path) FROM @ ORDER BY id, hops",
            "SELECT u.id, x FROM n u WHERE u.id IN (SELECT id FROM @)",
            "SELECT u.id, x FROM n u WHERE u.id NOT IN (SELECT id FROM @)",
            "SELECT (SELECT min(hops) FROM @), count(*) FROM (SELECT * FROM r LIMIT 7)",
        ]);
        form.replace('@', rows).replace('#', key)
    }
}
