//! Finding a step that only adds numbers up along edges, as PageRank and the counting of walks do.

use arrow::datatypes::DataType;

use crate::exec::recursion::program::{
    Grouping, JoinKind, Keep, Program, Register, Stage, Sums, Term,
};
use crate::rewrite::calls::{Function, function_of};

/// Lets the last join before a grouping merge its pairs, if that only sums by the join's one column.
pub fn add_sums(program: &mut Program) -> Option<()> {
    let stages = &program.step.stages;
    let result_of = |column: Register| {
        Some(program.step.results[program.columns.iter().position(|&own| own == column)?])
    };
    let group = stages
        .iter()
        .position(|stage| matches!(stage, Stage::Group(_)));
    let (grouping, before): (&Grouping, &dyn Fn(Register) -> Option<Register>) =
        match (group.map(|at| &stages[at]), &program.keep) {
            (Some(Stage::Group(grouping)), _) => (grouping, &Some),
            (_, Keep::Merged(grouping)) => (grouping, &result_of),
            _ => return None,
        };
    let stages = &stages[..group.unwrap_or(stages.len())];
    let at = stages
        .iter()
        .rposition(|stage| stage.as_join().is_some_and(|join| !join.columns.is_empty()))?;
    let join = stages[at].as_join()?;
    let ([target], JoinKind::Inner) = (&join.columns[..], &join.kind) else {
        return None;
    };
    let addend = |(Term(call), _): &(Term, Register)| match function_of(call)? {
        (Function::Sum, call) if !call.params.distinct && call.params.filter.is_none() => {
            before(Term::register_of(&call.params.args[0])?)
        }
        _ => None,
    };
    let totals: Vec<Register> = grouping.calls.iter().map(addend).collect::<Option<_>>()?;
    let sums = Sums {
        totals: itertools::Itertools::unique(totals.into_iter()).collect(),
        weight: grouping.weight,
    };
    let is_left_alone = |register: Register| {
        let is_touched =
            |stage: &Stage| stage.reads().contains(&register) || stage.writes().contains(&register);
        let is_kept = grouping.kept().any(|kept| before(kept) == Some(register));
        matches!(program.types[register], DataType::Int64 | DataType::Float64)
            && program.domains[register].is_none()
            && !is_kept
            && !stages[at..].iter().any(is_touched)
    };
    let is_by_target = grouping
        .key
        .iter()
        .map(|&key| before(key))
        .eq([Some(target.register)])
        && program.domains[target.register].is_some();
    (is_by_target && sums.registers().count() > 0 && sums.registers().all(is_left_alone))
        .then_some(())?;
    program.step.stages[at].as_join_mut()?.sums = Some(sums);
    Some(())
}
