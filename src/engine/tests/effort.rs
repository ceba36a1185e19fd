//! The work and the memory that formulas take, by counting.

use super::*;

#[test]
fn a_negated_path_is_searched_only_between_the_ends_of_edges() {
    // The hub has 10^8 paths of two.
    let engine = Setup::of(Strategy::Adaptive).engine(&[(2, hub(10_000))], 10_001);
    let no_path = Clause::Absent(Atom::derived(
        pattern(&[[8, 9], [9, 10]], &[8, 10]),
        vec![0, 1],
    ));
    // Such are the first edge from the hub, the last to it, and the last of the path.
    assert_eq!(
        grouped(
            &engine,
            &Block {
                conditions: vec![no_path],
                ..pattern(&[[0, 1]], &[])
            }
        )[&vec![]],
        3
    );
    assert!(work(&engine) < 30_000.0 * 32.0, "{}", work(&engine));
}

#[test]
fn work_stays_within_the_agm_bound_times_the_height() {
    // Every pair of a spread-out set: the result meets the bound, and no cell is full.
    let complete = |side: u32| {
        (0..side * side)
            .map(|pair| vec![pair / side * 11, pair % side * 11])
            .collect::<Table>()
    };
    let edge = |vars: [Var; 2]| pattern(&[vars], &[]).atoms.remove(0);
    let all = |edges: &[[Var; 2]]| {
        pattern(
            edges,
            &(0..=edges.iter().flatten().copied().max().unwrap()).collect::<Vec<_>>(),
        )
    };
    let with = |condition: Clause<RangeSet>, block: Block<RangeSet>| Block {
        conditions: vec![condition],
        ..block
    };
    // The bound is that of the atoms outside NOT, with a union as large as its branches together.
    let one_way = with(Clause::Absent(edge([2, 1])), all(TRIANGLE));
    let chordless = with(Clause::Absent(edge([0, 2])), all(SQUARE));
    let with_a_chord = with(
        Clause::Any(vec![
            Clause::Member(edge([0, 2])),
            Clause::Absent(edge([3, 1])),
        ]),
        all(SQUARE),
    );
    let mut either_way = all(TRIANGLE);
    either_way.atoms[1].relation = Relation::Union(vec![
        pattern(&[[8, 9]], &[8, 9]),
        pattern(&[[10, 11]], &[11, 10]),
    ]);
    let (hubs, completes) = (
        [250, 1000, 4000, 16000].map(hub),
        [8, 16, 32, 64].map(complete),
    );
    let small = [4, 8, 16].map(complete);
    let cases = [
        (all(TRIANGLE), 1.5, &hubs[..]),
        (all(TRIANGLE), 1.5, &completes),
        (all(SQUARE), 2.0, &small),
        (all(CLIQUE), 2.0, &small),
        (all(CLIQUE), 2.0, &hubs[..3]),
        (one_way.clone(), 1.5, &hubs),
        (one_way, 1.5, &completes),
        (chordless, 2.0, &small),
        (with_a_chord, 2.0, &small),
        (either_way.clone(), 1.5, &hubs),
        (either_way, 1.5, &completes),
    ];
    for (block, cover, tables) in cases {
        for strategy in [Strategy::Adaptive, Strategy::Walk] {
            let ratio = |table: &Table| {
                let size = table.iter().flatten().max().unwrap() + 1;
                let engine = Setup::of(strategy).engine(&[(2, table.clone())], size);
                listed(&engine, &block);
                work(&engine) / ((table.len() as f64).powf(cover) * f64::from(size).log2())
            };
            let ratios: Vec<f64> = tables.iter().map(ratio).collect();
            assert!(
                ratios
                    .iter()
                    .all(|&ratio| 0.0 < ratio && ratio <= 16.0 && ratio <= 1.5 * ratios[0]),
                "{strategy:?} {block:?}: {ratios:?}"
            );
        }
    }
}

#[test]
fn a_hub_costs_nearly_linear_work() {
    for strategy in [Strategy::Adaptive, Strategy::Walk] {
        let engine = Setup::of(strategy).engine(&[(2, hub(20_000))], 20_001);
        assert_eq!(
            grouped(&engine, &pattern(TRIANGLE, &[]))[&vec![]],
            3 * 19_998
        );
        assert!(
            work(&engine) < 60_000.0 * 16.0,
            "{strategy:?}: {}",
            work(&engine)
        );
    }
}

#[test]
fn little_memory_means_more_cells_and_the_same_answer() {
    let mut rng = Rng::with_seed(9);
    let edges: std::collections::BTreeSet<Vec<u32>> = (0..30_000)
        .map(|_| vec![rng.u32(..1500), rng.u32(..1500)])
        .collect();
    let tables = [(2, edges.into_iter().collect())];
    for output in [&[][..], &[1], &[0, 1, 2]] {
        let block = pattern(TRIANGLE, output);
        let expected = grouped(&Setup::of(Strategy::Adaptive).engine(&tables, 1500), &block);
        let engine = Setup {
            limit: Some(200_000),
            ..Setup::of(Strategy::Adaptive)
        }
        .engine(&tables, 1500);
        assert_eq!(
            if output.len() == 3 {
                listed(&engine, &block)
            } else {
                grouped(&engine, &block)
            },
            expected
        );
        assert!(engine.context.counters.cells_visited.load(Relaxed) > 4);
        assert_eq!(engine.context.pool.available(), Some(200_000));
    }
}

#[test]
fn a_cell_that_streams_leaves_memory_to_its_readers() {
    const LIMIT: usize = 1 << 24;
    const NODES: u32 = 4096;
    let setup = Setup {
        limit: Some(LIMIT),
        ..Setup::of(Strategy::Adaptive)
    };
    let engine = setup.engine(&[(2, hub(NODES))], NODES);
    let block = pattern(TRIANGLE, &[0, 1, 2]);
    // The whole grid just fits, and a cell takes its part of that.
    let hold = |cell: &Cell| {
        let values = cell.ranges[0].hull().len();
        (engine.context).lease(LIMIT / 20 * 19 / NODES as usize * values)
    };
    let held = [Holding::Result, Holding::Stream].map(|holding| {
        let (mut stack, among) = (vec![engine.whole_grid()], VarSet::single(0));
        let lease = next_cell(&engine, &block, &mut stack, among, holding, hold);
        lease.unwrap().unwrap().bytes()
    });
    assert!(
        held[0] > LIMIT / 8 * 7 && held[1] <= LIMIT / 8 * 7,
        "{held:?}"
    );
}

#[test]
fn a_repeated_table_is_decoded_once() {
    // The walk would take a larger one, and decode nothing.
    let tables = [(2, hub(900))];
    let inner = |first: Var| Block {
        semantics: Semantics::Set,
        ..pattern(&[[first, first + 1], [first + 1, first + 2]], &[first])
    };
    let below = |var, end| Clause::In(var, (0..end).into());
    let nested = vec![
        Clause::Member(Atom::derived(inner(8), vec![0])),
        Clause::Member(Atom::derived(inner(12), vec![1])),
    ];
    for conditions in [Vec::new(), vec![below(0, 750), below(2, 600)], nested] {
        let engine = Setup::of(Strategy::Adaptive).engine(&tables, 901);
        assert!(
            !grouped(
                &engine,
                &Block {
                    conditions,
                    ..pattern(TRIANGLE, &[])
                }
            )
            .is_empty()
        );
        assert_eq!(
            engine.context.counters.tuples_decoded.load(Relaxed),
            tables[0].1.len() as u64
        );
        // The outer block, and the one that is within it twice.
        assert!(engine.context.counters.cells_visited.load(Relaxed) <= 2);
    }
}
