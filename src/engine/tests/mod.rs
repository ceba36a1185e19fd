//! Random formulas against a naive model.

mod effort;
mod generator;
mod labelled;
mod model;
mod questions;
mod setup;

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use generator::{Generator, random_tables};
use model::{Table, model};
use setup::{Setup, grouped, listed, work};

use super::split::{Holding, next_cell};
use super::*;
use crate::formula::{Atom, Block, Clause, Relation, Semantics, Var, VarSet};
use crate::quadtree::{Comparison, RangeSet};
use crate::simd::Simd;

#[test]
fn random_formulas_match_the_model_by_every_method_and_vector_level() {
    let rounds = std::env::var("QDAG_TEST_ROUNDS").map_or(1500, |rounds| rounds.parse().unwrap());
    let mut answered = 0;
    for seed in 0..rounds {
        let mut rng = Rng::with_seed(seed);
        let (tables, size) = random_tables(&mut rng);
        let block = Generator {
            rng: &mut rng,
            tables: &tables,
            size,
            next_var: 0,
        }
        .block(2, None);
        let Some(expected) = model(&block, &tables) else {
            continue;
        };
        answered += u64::from(!expected.is_empty());
        for (strategy, simd) in
            Simd::available().flat_map(|simd| [(Strategy::Adaptive, simd), (Strategy::Walk, simd)])
        {
            let engine = Setup {
                strategy,
                simd,
                as_trees: rng.u8(..4) > 0,
                limit: None,
            }
            .engine(&tables, size);
            assert_eq!(
                grouped(&engine, &block),
                expected,
                "seed {seed}, {strategy:?}, {simd:?}: {block:?}"
            );
            if !block.output.is_empty()
                && (!block.semantics.is_set()
                    || block.distinct_output().len() == block.vars().len())
            {
                assert_eq!(
                    listed(&engine, &block),
                    expected,
                    "listing, seed {seed}, {strategy:?}, {simd:?}: {block:?}"
                );
            }
        }
    }
    assert!(answered > rounds / 4, "only {answered} answers had tuples");
}

/// A join of the first table with itself along `edges`.
fn pattern(edges: &[[Var; 2]], output: &[Var]) -> Block<RangeSet> {
    let atom = |vars: &[Var; 2]| Atom {
        relation: Relation::Input {
            index: 0,
            columns: vec![0, 1],
        },
        vars: vars.to_vec(),
    };
    Block {
        atoms: edges.iter().map(atom).collect(),
        output: output.to_vec(),
        ..Block::default()
    }
}

const TRIANGLE: &[[Var; 2]] = &[[0, 1], [1, 2], [0, 2]];
const SQUARE: &[[Var; 2]] = &[[0, 1], [1, 2], [2, 3], [0, 3]];
const CLIQUE: &[[Var; 2]] = &[[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]];

/// A hub linked both ways to a path. Every pairwise join of it is quadratic.
fn hub(nodes: u32) -> Table {
    (1..nodes)
        .flat_map(|node| [vec![0, node], vec![node, 0], vec![node, node + 1]])
        .collect()
}

#[test]
fn graph_patterns_match_the_model_with_any_output() {
    let five_cycle = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0]];
    let five_clique = [CLIQUE, &[[0, 4], [1, 4], [2, 4], [3, 4]]].concat();
    let diamond = [[0, 1], [0, 2], [1, 2], [0, 3], [1, 3]];
    let barbell = [[0, 1], [1, 2], [0, 2], [0, 3], [3, 4], [4, 5], [3, 5]];
    let path = [[0, 1], [1, 2], [2, 3]];
    let (mut rng, mut answered) = (Rng::with_seed(7), 0);
    for round in 0..12 {
        let nodes = [7, 14, 40, 120][round % 4];
        let mut table: Table = (0..nodes + 25)
            .map(|_| vec![rng.u32(..nodes), rng.u32(..nodes)])
            .collect();
        table.extend(hub(nodes / 3).into_iter().filter(|_| round % 3 == 0));
        if round < 8 {
            table.sort();
            table.dedup();
        }
        let tables = [(2, table)];
        for edges in [
            TRIANGLE,
            SQUARE,
            CLIQUE,
            &five_cycle,
            &five_clique,
            &diamond,
            &barbell,
            &path,
        ] {
            let last = edges.iter().flatten().copied().max().unwrap();
            for output in [
                vec![],
                vec![1],
                vec![0, last],
                vec![last, 0, 1],
                (0..=last).collect(),
            ] {
                let block = pattern(edges, &output);
                let Some(expected) = model(&block, &tables) else {
                    continue;
                };
                answered += usize::from(!expected.is_empty());
                for simd in Simd::available() {
                    let engine = Setup {
                        simd,
                        ..Setup::of(Strategy::Adaptive)
                    }
                    .engine(&tables, nodes);
                    assert_eq!(
                        grouped(&engine, &block),
                        expected,
                        "round {round}: {block:?}"
                    );
                    assert!(
                        output.is_empty() || listed(&engine, &block) == expected,
                        "listing, round {round}: {block:?}"
                    );
                }
            }
        }
    }
    assert!(answered > 300);
}

#[test]
fn missing_edges_and_missing_paths_match_the_model() {
    let absent = |edges: &[[Var; 2]]| {
        pattern(edges, &[])
            .atoms
            .into_iter()
            .map(Clause::Absent)
            .collect::<Vec<_>>()
    };
    let no_path = Clause::Absent(Atom::derived(
        pattern(&[[8, 9], [9, 10]], &[8, 10]),
        vec![0, 1],
    ));
    let cases: [(&[[Var; 2]], _); 5] = [
        (SQUARE, absent(&[[0, 2], [1, 3]])),
        (&[[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]], absent(&[[0, 3]])),
        (&[[0, 1], [1, 2], [2, 3]], absent(&[[3, 0]])),
        (&[[0, 1]], vec![no_path.clone()]),
        (TRIANGLE, vec![no_path]),
    ];
    let mut rng = Rng::with_seed(8);
    for nodes in [30, 40, 50] {
        // Some edges repeat, which must not count in a negation.
        let tables = [(
            2,
            (0..110)
                .map(|_| vec![rng.u32(..nodes) / 4 * 4, rng.u32(..nodes) / 2 * 2])
                .collect(),
        )];
        for ((edges, conditions), output) in cases
            .iter()
            .flat_map(|case| [(case, &[][..]), (case, &[1])])
        {
            let block = Block {
                conditions: conditions.clone(),
                ..pattern(edges, output)
            };
            let engine = Setup::of(Strategy::Adaptive).engine(&tables, nodes);
            assert_eq!(
                Some(grouped(&engine, &block)),
                model(&block, &tables),
                "{nodes} nodes: {block:?}"
            );
        }
    }
}

#[test]
fn formulas_over_full_and_clustered_cells_have_one_answer_by_every_method() {
    const SIZE: u32 = 150;
    let (mut answered, mut surveyed) = (0, 0);
    for seed in 0..120 {
        let mut rng = Rng::with_seed(seed);
        let table = |_| {
            // Full boxes with a few holes, and scattered points.
            let mut side = || {
                let start = rng.choice([0, 0, 64, 37]).unwrap();
                start..SIZE.min(start + rng.choice([9, 64, 70, 128]).unwrap())
            };
            let boxes = [(side(), side()), (side(), side())];
            let cells = (0..SIZE * SIZE).map(|cell| vec![cell / SIZE, cell % SIZE]);
            let noise = rng.choice([0, 1, 300]).unwrap();
            let holds = |cell: &Vec<u32>| {
                boxes
                    .iter()
                    .any(|(x, y)| x.contains(&cell[0]) && y.contains(&cell[1]))
                    != (rng.u32(..10_000) < noise)
            };
            (2, cells.filter(holds).collect())
        };
        let tables: Vec<(usize, Table)> = (0..3).map(table).collect();
        let mut generator = Generator {
            rng: &mut rng,
            tables: &tables,
            size: SIZE,
            next_var: 3,
        };
        let mut block = pattern(&[[0, 1], [2, 1]], &[]);
        block.atoms[1] = Atom {
            vars: vec![2, 1],
            ..generator.atom(&[1, 2], 0, Some(2))
        };
        block.conditions = (0..3).map(|_| generator.clause(&[0, 1, 2], 0)).collect();
        let on_rows = Setup {
            as_trees: false,
            ..Setup::of(Strategy::Adaptive)
        };
        let expected = grouped(&on_rows.engine(&tables, SIZE), &block);
        answered += usize::from(!expected.is_empty());
        for strategy in [Strategy::Adaptive, Strategy::Walk] {
            let engine = Setup::of(strategy).engine(&tables, SIZE);
            assert_eq!(
                grouped(&engine, &block),
                expected,
                "seed {seed}, {strategy:?}: {block:?}"
            );
            let whole = engine.whole_grid();
            surveyed += usize::from(
                survey::survey(&engine, &block, whole.clone())
                    .unwrap()
                    .is_none_or(|cell| cell.ranges != whole.ranges),
            );
            if seed % 4 == 0 {
                let tree = engine
                    .complete(&Block {
                        output: vec![2, 0, 1],
                        ..block.clone()
                    })
                    .unwrap();
                assert_eq!(
                    tree.row_count() as u64,
                    expected.values().sum::<u64>(),
                    "seed {seed}, {strategy:?}"
                );
            }
        }
    }
    assert!(answered > 40 && surveyed > 10, "{answered} {surveyed}");
}

#[test]
fn all_different_is_subtracted_where_the_join_is_large() {
    let mut rng = Rng::with_seed(11);
    let edges: std::collections::BTreeSet<Vec<u32>> = (0..10_000)
        .map(|_| vec![rng.u32(..1000), rng.u32(..1000)])
        .collect();
    let tables = [(2, edges.into_iter().collect())];
    // Two of these pairs leave the ends free to be equal, so the surpluses could overlap.
    for pairs in [&[(0, 2), (0, 4), (2, 4)][..], &[(0, 2), (0, 4), (1, 4)]] {
        let conditions = pairs
            .iter()
            .map(|&(a, b)| Clause::Compare(a, Comparison::NotEqual, b))
            .collect();
        let block = Block {
            conditions,
            ..pattern(&[[0, 1], [1, 2], [2, 3], [3, 4]], &[])
        };
        let engine = Setup::of(Strategy::Adaptive).engine(&tables, 1000);
        let total = grouped(&engine, &block)[&vec![]];
        assert!(
            engine
                .last_method
                .lock()
                .as_ref()
                .unwrap()
                .to_string()
                .contains("less the rows where")
        );
        // A `<>` is never subtracted by group.
        assert_eq!(
            total,
            grouped(
                &engine,
                &Block {
                    output: vec![2],
                    ..block
                }
            )
            .values()
            .sum::<u64>()
        );
    }
}
