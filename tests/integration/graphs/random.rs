//! Random patterns must match what an enumeration of all paths finds, in every mode.
//!
//! `QDAG_TEST_QUERIES` sets their number, and `QDAG_TEST_SEED` the first graph's seed.

use std::collections::BTreeMap;

use fastrand::Rng;
use itertools::Itertools;
use parking_lot::Mutex;

use super::model::{Graph, Path, Pattern};
use super::{script, try_script};
use crate::support::*;

const PATTERNS_PER_GRAPH: u64 = 10;

type Column<'a> = (String, Box<dyn Fn(&Path) -> String + 'a>);

fn columns<'a>(pattern: &Pattern, graph: &'a Graph, rng: &mut Rng) -> Vec<Column<'a>> {
    let mut columns: Vec<Column> = vec![(
        "path_length(r)".to_owned(),
        Box::new(|path| (path.vertices.len() - 1).to_string()),
    )];
    let ids = "replace(array_to_string(vertices(r), '-'), ',7', '')";
    columns.push((
        ids.to_owned(),
        Box::new(|path| {
            path.vertices
                .iter()
                .map(|&vertex| graph.id_of(vertex))
                .join("-")
        }),
    ));
    let or_null = |value: Option<usize>| value.map_or("NULL".to_owned(), |value| value.to_string());
    for (hop, is_repeated) in pattern.repetitions().enumerate() {
        let weight = format!("e{hop}_0.w");
        columns.push(match rng.u8(..5) {
            _ if !is_repeated => (
                weight,
                Box::new(move |path| path.weights[hop][0].to_string()),
            ),
            0 => (
                format!("sum({weight})"),
                Box::new(move |path| or_null(path.weights[hop].iter().copied().sum1())),
            ),
            1 => (
                format!("max({weight})"),
                Box::new(move |path| or_null(path.weights[hop].iter().copied().max())),
            ),
            2 => (
                format!("count(DISTINCT {weight})"),
                Box::new(move |path| path.weights[hop].iter().unique().count().to_string()),
            ),
            _ => (
                weight,
                Box::new(move |path| format!("{:?}", path.weights[hop])),
            ),
        });
    }
    let is_brief = rng.u8(..3) == 0;
    columns
        .into_iter()
        .enumerate()
        .filter(|(at, _)| (*at == 0 || !is_brief) && rng.u8(..3) > 0)
        .map(|(_, column)| column)
        .collect()
}

/// What is wrong with the answer to a random pattern, unless it has too many paths. Also whether it has any.
async fn check(
    context: &datafusion::prelude::SessionContext,
    graph: &Graph,
    rng: &mut Rng,
) -> Option<(Option<String>, bool)> {
    let pattern = Pattern::new(rng);
    let (columns, last) = (
        columns(&pattern, graph, rng),
        if pattern.is_ring { "a" } else { "z" },
    );
    let (is_linked, is_short) = (
        rng.u8(..6) == 0,
        rng.u8(..6) == 0 && !["ANY", "ANY CHEAPEST"].contains(&pattern.search),
    );
    let paths = [pattern.sql()]
        .into_iter()
        .chain(is_linked.then(|| format!("({last})->(a)")));
    let paths = if rng.bool() {
        paths.rev().join(", ")
    } else {
        paths.into_iter().join(", ")
    };
    let condition = if is_short {
        "path_length(r) <> 1".to_owned()
    } else {
        format!("{last}.tag < 5")
    };
    let selected = columns.iter().map(|(sql, _)| format!(", {sql}")).join("");
    let sql = format!(
        "SELECT * FROM GRAPH_TABLE (g MATCH {paths} WHERE {condition} COLUMNS (a.tag, {last}.tag{selected}))"
    );

    let mut allowed = BTreeMap::new();
    for (ends, mut paths) in pattern
        .paths(graph)?
        .into_iter()
        .into_group_map_by(|path| [path.vertices[0], path.last()])
    {
        let measure = |path: &Path| match pattern.search {
            "ANY CHEAPEST" => path.cost,
            search if search.ends_with("SHORTEST") => path.vertices.len(),
            _ => 0,
        };
        let best = paths.iter().map(measure).min();
        paths.retain(|path| {
            Some(measure(path)) == best
                && if is_short {
                    path.vertices.len() != 2
                } else {
                    ends[1] < 5
                }
        });
        let row = |path: &Path| {
            [format!("{} {}", ends[0], ends[1])]
                .into_iter()
                .chain(columns.iter().map(|(_, value)| value(path)))
                .join(" ")
        };
        let times = if is_linked {
            graph.links([ends[1], ends[0]])
        } else {
            1
        };
        allowed.extend((times > 0 && !paths.is_empty()).then(|| {
            (
                format!("{} {}", ends[0], ends[1]),
                (times, paths.iter().map(row).sorted().collect_vec()),
            )
        }));
    }
    for mode in MODES {
        set(context, "qdag.mode", mode);
        let found = match try_script(context, &sql).await {
            Ok(rows) => rows
                .into_iter()
                .into_group_map_by(|row| row[..3].to_owned()),
            Err(error) => {
                return Some((
                    Some(format!("{mode}: {sql}\n  {}", error.strip_backtrace())),
                    true,
                ));
            }
        };
        let is_right = |ends: &&String| match (allowed.get(*ends), found.get(*ends)) {
            (Some((times, rows)), Some(found)) if pattern.search.starts_with("ANY") => {
                found.len() == *times
                    && found
                        .iter()
                        .all(|row| *row == found[0] && rows.contains(row))
            }
            (Some((times, rows)), Some(found)) => rows
                .iter()
                .flat_map(|row| std::iter::repeat_n(row, *times))
                .eq(found),
            _ => false,
        };
        if let Some(ends) = allowed
            .keys()
            .chain(found.keys())
            .find(|ends| !is_right(ends))
        {
            return Some((
                Some(format!(
                    "{mode}: {sql}\n  expected {:?}\n  found {:?}",
                    allowed.get(ends),
                    found.get(ends)
                )),
                true,
            ));
        }
    }
    Some((None, !allowed.is_empty()))
}

#[test]
fn random_patterns_match_an_enumeration_of_all_paths() {
    let seeds = seeds(200, PATTERNS_PER_GRAPH);
    let patterns = (seeds.end - seeds.start) * PATTERNS_PER_GRAPH;
    let tally = Mutex::new((Vec::new(), 0));
    for_each_seed(seeds, async |seed| {
        let (mut rng, context) = (Rng::with_seed(seed), session());
        let graph = Graph::new(&mut rng);
        script(&context, &graph.script).await;
        for _ in 0..PATTERNS_PER_GRAPH {
            let Some((difference, has_rows)) = check(&context, &graph, &mut rng).await else {
                continue;
            };
            let (differences, not_empty) = &mut *tally.lock();
            differences.extend(difference.map(|difference| format!("seed {seed}, {difference}")));
            *not_empty += u64::from(has_rows);
        }
    });
    let (mut differences, not_empty) = tally.into_inner();
    differences.sort_by_key(String::len);
    assert!(
        differences.is_empty(),
        "{} differences:\n{}",
        differences.len(),
        differences[..differences.len().min(20)].join("\n")
    );
    assert!(2 * not_empty > patterns, "only {not_empty} have a match");
}
