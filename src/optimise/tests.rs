//! The plans of well-known shapes.

use super::*;
use crate::formula::{Atom, Block, Clause, Relation, Var, VarSet};
use crate::quadtree::Comparison;

/// The plan of a pattern in a graph of a million edges.
fn plan_of(edges: &[[Var; 2]], conditions: Vec<Clause<()>>, task: Task) -> Plan {
    let atom = |vars: &[Var; 2]| Atom {
        relation: Relation::Input {
            index: 0,
            columns: vec![0, 1],
        },
        vars: vars.to_vec(),
    };
    let block = Block {
        atoms: edges.iter().map(atom).collect(),
        conditions,
        output: task.output().to_vec(),
        ..Block::default()
    };
    let column = ColumnSummary {
        tuples: 1e6,
        distinct: 1e5,
        heaviest: Some(3000.0),
    };
    let input = InputSummary {
        tuples: 1e6,
        full: 0.0,
        form: Form::Tree,
        columns: vec![column; 2],
    };
    match Forecast::new(&block, Wanted::Tuples(task), &[input], &|(), _| 1.0).method {
        Method::Steps(plan) => plan,
        other => panic!("a pattern in a sparse graph is not searched: {other}"),
    }
}

/// The variables of each search, at any depth.
fn cores(plan: &Plan) -> Vec<VarSet> {
    let of_step = |action: &Action| match action {
        Action::Eliminate(_, inner) | Action::Restrict(_, inner) => cores(inner),
        Action::Subtract(_, terms) => terms.iter().flat_map(cores).collect(),
        Action::Search { outline, .. } => vec![VarSet::of(&outline.order)],
        _ => Vec::new(),
    };
    plan.steps
        .iter()
        .flat_map(|step| of_step(&step.action))
        .collect()
}

const PATH: &[[Var; 2]] = &[[0, 1], [1, 2], [2, 3], [3, 4]];

#[test]
fn a_path_is_eliminated_along_its_tree() {
    let plan = plan_of(PATH, Vec::new(), Task::Sum(vec![4]));
    let parts: Vec<_> = plan
        .steps
        .iter()
        .filter_map(|step| match &step.action {
            Action::Eliminate(part, _) => Some((part.vars, part.separator)),
            _ => None,
        })
        .collect();
    assert_eq!(
        parts,
        [0, 1, 2].map(|var| (VarSet::single(var), VarSet::single(var + 1)))
    );
    assert!(cores(&plan).is_empty() && plan.cost() < 2e7, "{plan}");
}

#[test]
fn a_barbell_has_two_cores() {
    let barbell = [[0, 1], [1, 2], [0, 2], [0, 3], [3, 4], [4, 5], [3, 5]];
    let mut found = cores(&plan_of(&barbell, Vec::new(), Task::Sum(Vec::new())));
    found.sort_by_key(|core| core.iter().next());
    assert_eq!(found, [VarSet::of(&[0, 1, 2]), VarSet::of(&[3, 4, 5])]);
}

#[test]
fn a_triangle_that_hangs_from_a_vertex_is_summed_out_whole() {
    let bowtie = [[0, 1], [1, 2], [0, 2], [0, 3], [3, 4], [0, 4]];
    let plan = plan_of(&bowtie, Vec::new(), Task::Sum(Vec::new()));
    assert!(
        matches!(&plan.steps[0].action, Action::Eliminate(part, _)
            if part.vars.len() == 2 && part.separator == VarSet::single(0)),
        "{plan}"
    );
}

#[test]
fn a_listing_removes_its_dead_ends_first() {
    let plan = plan_of(PATH, Vec::new(), Task::List((0..5).collect()));
    assert_eq!(
        plan.steps
            .iter()
            .filter(|step| matches!(step.action, Action::Restrict(..)))
            .count(),
        3,
        "{plan}"
    );
    assert!(plan.rows() > 1e8);
}

#[test]
fn all_different_does_not_prevent_decomposition() {
    let different =
        [(0, 2), (0, 4), (2, 4)].map(|(a, b)| Clause::Compare(a, Comparison::NotEqual, b));
    let plan = plan_of(PATH, different.to_vec(), Task::Sum(Vec::new()));
    assert!(
        matches!(plan.steps[0].action, Action::Subtract(..)),
        "{plan}"
    );
    assert!(cores(&plan).iter().all(|core| core.len() < 5), "{plan}");
}
