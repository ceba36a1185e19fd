//! Counts of labelled patterns whose vertices must differ, against the model.

use fastrand::Rng;

use super::model::{Table, model};
use super::pattern;
use super::setup::{Setup, grouped};
use crate::engine::{Engine, Strategy};
use crate::formula::{Atom, Block, Clause, Relation, Var};
use crate::optimise::{Action, Method};
use crate::quadtree::{Comparison, RangeSet};

const LABELS: u32 = 3;

/// The edges of an undirected graph, and then the nodes of each label.
fn labelled_graph(rng: &mut Rng, nodes: u32, edges: usize) -> Vec<(usize, Table)> {
    let mut edges: Table = (0..edges)
        .map(|_| vec![rng.u32(..nodes), rng.u32(..nodes)])
        .flat_map(|edge| [vec![edge[1], edge[0]], edge])
        .collect();
    edges.sort();
    edges.dedup();
    let mut tables = vec![(2, edges)];
    for label in 0..LABELS {
        let members = (0..nodes).filter(|node| node % LABELS == label);
        tables.push((1, members.map(|node| vec![node]).collect()));
    }
    tables
}

fn has_label(var: Var, label: u32) -> Atom<RangeSet> {
    Atom {
        relation: Relation::Input {
            index: 1 + label as usize,
            columns: vec![0],
        },
        vars: vec![var],
    }
}

#[test]
fn labelled_patterns_of_distinct_vertices_match_the_model() {
    let mut rng = Rng::with_seed(10);
    let mut answered = 0;
    for _ in 0..150 {
        let tables = labelled_graph(&mut rng, 24, 70);
        let labels: Vec<u32> = (0..rng.usize(4..8)).map(|_| rng.u32(..LABELS)).collect();
        let mut block = Block {
            atoms: vec![has_label(0, labels[0])],
            ..Block::default()
        };
        for var in 1..labels.len() {
            let links: Vec<[Var; 2]> = (0..rng.choice([1, 1, 1, 2]).unwrap())
                .map(|_| [rng.usize(..var), var])
                .collect();
            block.atoms.extend(pattern(&links, &[]).atoms);
            block.atoms.push(has_label(var, labels[var]));
            let alike = (0..var).filter(|&other| labels[other] == labels[var] || rng.u8(..4) == 0);
            block
                .conditions
                .extend(alike.map(|other| Clause::Compare(other, Comparison::NotEqual, var)));
        }
        let Some(expected) = model(&block, &tables) else {
            continue;
        };
        answered += usize::from(!expected.is_empty());
        assert_eq!(
            grouped(&Setup::of(Strategy::Adaptive).engine(&tables, 24), &block),
            expected,
            "{block:?}"
        );
    }
    assert!(answered > 100, "{answered}");
}

/// Up to `count` nodes, each of which is linked to an earlier one.
fn connected_nodes(rng: &mut Rng, edges: &Table, count: usize) -> Vec<u32> {
    let mut nodes = vec![edges[rng.usize(..edges.len())][0]];
    while nodes.len() < count {
        let leaving: Vec<&Vec<u32>> = edges
            .iter()
            .filter(|edge| nodes.contains(&edge[0]) && !nodes.contains(&edge[1]))
            .collect();
        let Some(edge) = rng.choice(leaving) else {
            break;
        };
        nodes.push(edge[1]);
    }
    nodes
}

/// The pattern that `nodes` form, so it has a match. The first `distinct` must differ. The others
/// can be summed out, which gives weights to their neighbours.
fn pattern_of(nodes: &[u32], edges: &Table, distinct: usize) -> Block<RangeSet> {
    let mut block = Block::default();
    for (var, &node) in nodes.iter().enumerate() {
        let links: Vec<[Var; 2]> = (0..var)
            .filter(|&other| edges.contains(&vec![nodes[other], node]))
            .map(|other| [other, var])
            .collect();
        block.atoms.extend(pattern(&links, &[]).atoms);
        block.atoms.push(has_label(var, node % LABELS));
        let alike =
            (0..var).filter(|&other| var < distinct && nodes[other] % LABELS == node % LABELS);
        block
            .conditions
            .extend(alike.map(|other| Clause::Compare(other, Comparison::NotEqual, var)));
    }
    block
}

fn has_propagated(engine: &Engine) -> bool {
    let method = engine.last_method.lock();
    let Some(Method::Steps(plan)) = &*method else {
        return false;
    };
    plan.steps
        .last()
        .is_some_and(|step| matches!(step.action, Action::Propagate))
}

#[test]
fn large_labelled_patterns_are_propagated_and_match_the_model() {
    const NODES: u32 = 36;
    let mut propagated = 0;
    for seed in 0..80 {
        let mut rng = Rng::with_seed(seed);
        let tables = labelled_graph(&mut rng, NODES, 70);
        let edges = &tables[0].1;
        let distinct = rng.usize(10..14);
        let count = distinct + rng.usize(..3);
        let nodes = connected_nodes(&mut rng, edges, count);
        let block = pattern_of(&nodes, edges, distinct);
        let Some(expected) = model(&block, &tables) else {
            continue;
        };
        let engine = Setup::of(Strategy::Adaptive).engine(&tables, NODES);
        assert_eq!(grouped(&engine, &block), expected, "seed {seed}: {block:?}");
        propagated += usize::from(has_propagated(&engine));
    }
    assert!(propagated >= 30, "only {propagated} were propagated");
}
