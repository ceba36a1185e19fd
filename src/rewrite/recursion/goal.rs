//! Finding that the readers of a search want only some of the vertices that it reaches.

use datafusion::logical_expr::LogicalPlan;

use crate::exec::recursion::program::{Goal, Join, JoinKind, Keep, Link, Program, Register, Stage};

/// The goal of `program`, if it has one. `wanted` gives a plan with the values that a column must have, which is added to `inputs`.
pub fn goal_of(
    program: &Program,
    inputs: &mut Vec<LogicalPlan>,
    wanted: impl Fn(Register) -> Option<(LogicalPlan, usize)>,
) -> Option<Goal> {
    let Keep::First {
        key,
        measure: None,
        is_per_round: false,
    } = &program.keep
    else {
        return None;
    };
    let result_of = |column: Register| {
        Some(program.step.results[program.columns.iter().position(|&own| own == column)?])
    };
    let (source, moving): (Vec<Register>, Vec<Register>) = key
        .iter()
        .partition(|&&column| result_of(column) == Some(column));
    let edges = program.step.stages.iter().find_map(Stage::as_join)?;
    let (&[vertex], [probe]) = (&moving[..], &edges.keys[..]) else {
        return None;
    };
    let target = edges
        .columns
        .iter()
        .position(|link| Some(link.register) == result_of(vertex))?;
    let follows_edges = probe.register == vertex
        && program.domains[vertex].is_some()
        && edges.kind == JoinKind::Inner
        && !edges.matches_nulls;
    let has_groups = program
        .step
        .stages
        .iter()
        .any(|stage| matches!(stage, Stage::Group(_)));
    (follows_edges && !has_groups && !program.output.is_weighted).then_some(())?;
    let (plan, column) = wanted(vertex)?;
    inputs.push(plan);
    let wanted = Join {
        keys: vec![Link {
            column,
            register: vertex,
        }],
        ..Join::with_all_rows(inputs.len() - 1, Vec::new())
    };
    Some(Goal {
        wanted,
        target,
        source,
    })
}
