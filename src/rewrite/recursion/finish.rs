//! From a draft and its roles to a program: its codes, its start, its kernel and its output.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};

use super::counter::constant_of;
use super::demand::{Demand, Repeats, Use};
use super::draft::{Draft, Obstacle, schema_of};
use super::inputs::{with_columns, without_casts};
use super::paths::Path;
use super::roles::Roles;
use crate::exec::recursion::program::{
    Grouping, Join, JoinKind, Keep, Link, Output, Pass, Premise, Program, Reach, Register, Stage,
    Term, Yields,
};
use crate::rewrite::leaves::can_share;
use crate::rewrite::properties::can_fail;
use crate::table::encoding::{is_exact_key, is_float};
use crate::union_find::UnionFind;

/// A program that has no output yet, and its inputs.
pub fn program_of(
    name: &str,
    draft: &Draft,
    roles: &Roles,
) -> Result<(Program, Vec<LogicalPlan>), Obstacle> {
    let mut paths: Vec<Path> = roles
        .live
        .iter()
        .filter_map(|&column| Path::in_column(draft, column))
        .collect();
    let columns: Vec<Register> = roles.live.iter().copied().collect();
    let (mut draft, mut step, mut domains) = loop {
        let mut draft = draft.clone();
        let step = draft.step(roles, &paths)?;
        let domains = domains_of(&draft, &columns, &step, &roles.keep);
        if paths
            .extract_if(.., |path| domains[path.column].is_none())
            .count()
            == 0
        {
            break (draft, step, domains);
        }
    };
    leave_out_nulls(&mut step.stages, &domains);
    let mut start = start_of(&mut draft, roles, &paths, &mut domains)
        .ok_or("its start cannot be planned apart")?;
    let mut inputs = Vec::<LogicalPlan>::new();
    for join in start
        .stages
        .iter_mut()
        .chain(&mut step.stages)
        .filter_map(Stage::as_join_mut)
    {
        let own = &draft.inputs[join.input];
        join.input = inputs
            .iter()
            .position(|known| known.schema() == own.schema() && can_share(known, own))
            .unwrap_or(inputs.len());
        inputs.extend((join.input == inputs.len()).then(|| own.clone()));
    }
    let mut program = Program {
        name: name.to_owned(),
        shortcuts: roles.shortcuts.clone(),
        types: draft.types,
        domains,
        columns,
        start,
        step,
        keep: roles.keep.clone(),
        plain: roles.plain.clone(),
        merges_zeros: roles.merges_zeros,
        most_rounds: roles.most_rounds,
        reach: None,
        goal: None,
        output: Output::default(),
    };
    program.reach = reach_of(&program, roles);
    Ok((program, inputs))
}

/// By register: its domain, if it is worth having codes and all its values come from tables.
fn domains_of(draft: &Draft, columns: &[Register], step: &Pass, keep: &Keep) -> Vec<Option<usize>> {
    let mut classes = UnionFind::with_len(draft.types.len());
    columns
        .iter()
        .zip(&step.results)
        .for_each(|(&column, &result)| classes.unite(column, result));
    let (mut wanted, mut computed, mut evaluated, mut lists) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for stage in &step.stages {
        match stage {
            &Stage::Extend {
                into,
                path,
                element,
            } => {
                classes.unite(into, element);
                lists.extend(path.into_iter().chain([into]));
            }
            &Stage::Has {
                into,
                path,
                element,
                ..
            } => {
                classes.unite(path, element);
                computed.push(into);
            }
            Stage::Join(join) => {
                wanted.extend(join.keys.iter().map(|key| key.register));
                computed.extend(if let JoinKind::Mark(mark) = join.kind {
                    Some(mark)
                } else {
                    None
                });
            }
            Stage::Group(grouping) => {
                wanted.extend(&grouping.key);
                computed.extend(stage.writes());
            }
            Stage::Compute { .. } | Stage::Filter(_) | Stage::Share { .. } | Stage::Require(_) => {
                computed.extend(stage.writes());
                evaluated.extend(stage.reads());
            }
        }
    }
    let (key, measure) = match keep {
        Keep::All => (&[][..], None),
        Keep::Merged(grouping) => {
            computed.extend(grouping.calls.iter().map(|(_, total)| total));
            (&grouping.key[..], None)
        }
        Keep::First { key, measure, .. } => {
            (&key[..], measure.as_ref().map(|measure| measure.register))
        }
    };
    wanted.extend(
        key.iter()
            .filter(|column| !evaluated.contains(column) || draft.is_carried(**column)),
    );
    wanted.extend(
        measure
            .filter(|&measure| draft.is_carried(measure))
            .iter()
            .chain(&lists),
    );
    computed
        .extend((0..draft.types.len()).filter(|register| {
            !is_exact_key(&draft.types[*register]) && !lists.contains(register)
        }));
    let mut coded: Vec<usize> = wanted
        .iter()
        .map(|&register| classes.find(register))
        .collect();
    coded.retain(|&class| {
        computed
            .iter()
            .all(|&register| classes.find(register) != class)
    });
    coded.sort_unstable();
    coded.dedup();
    (0..draft.types.len())
        .map(|register| coded.binary_search(&classes.find(register)).ok())
        .collect()
}

/// Moves each `IS NOT NULL` of a code into the inner join before it that reads the code.
fn leave_out_nulls(stages: &mut Vec<Stage>, domains: &[Option<usize>]) {
    for stage in std::mem::take(stages) {
        if let Stage::Filter(Term(Expr::IsNotNull(tested))) = &stage
            && let Some(register) =
                Term::register_of(tested).filter(|&register| domains[register].is_some())
            && let Some(join) = stages
                .iter_mut()
                .filter_map(Stage::as_join_mut)
                .find(|join| {
                    join.kind == JoinKind::Inner
                        && join.columns.iter().any(|link| link.register == register)
                })
        {
            join.not_null.push(register);
        } else {
            stages.push(stage);
        }
    }
}

fn start_of(
    draft: &mut Draft,
    roles: &Roles,
    paths: &[Path],
    domains: &mut Vec<Option<usize>>,
) -> Option<Pass> {
    let input = draft.inputs[0].clone();
    let (mut read, mut stages, mut results) =
        (Vec::<(Expr, Register)>::new(), Vec::new(), Vec::new());
    for &column in &roles.live {
        let (start, domain) = (draft.starts[column].clone(), domains[column]);
        let mut register_like = |draft: &mut Draft, like: Register| {
            domains.push(domain);
            draft.register(draft.types[like].clone())
        };
        let mut result = None;
        if let Some(path) = paths.iter().find(|path| path.column == column) {
            for first in &path.first {
                let (element, into) = (
                    register_like(draft, path.appended),
                    register_like(draft, column),
                );
                read.push((first.clone(), element));
                stages.push(Stage::Extend {
                    into,
                    path: result.replace(into),
                    element,
                });
            }
        } else {
            let into = *result.insert(register_like(draft, column));
            match constant_of(&input, &start).filter(|_| domain.is_none()) {
                Some(constant) => stages.push(Stage::Compute {
                    into,
                    term: Term(lit(constant)),
                }),
                None => read.push((start, into)),
            }
        }
        let (result, premise) = (
            result?,
            roles
                .of_measure
                .as_ref()
                .filter(|premise| premise.term.registers() == [column]),
        );
        stages.extend(premise.map(|premise| {
            Stage::Require(Premise {
                term: Term(Term::column(result)),
                ..premise.clone()
            })
        }));
        results.push(result);
    }
    let exprs = read
        .iter()
        .map(|(expr, _)| without_casts(expr, input.schema()).clone())
        .collect();
    let (plan, positions) = with_columns(input, exprs)?;
    let links = positions
        .into_iter()
        .zip(read)
        .map(|(column, (_, register))| Link { column, register });
    stages.insert(0, Stage::Join(Join::with_all_rows(0, links.collect())));
    draft.inputs[0] = plan;
    Some(Pass { stages, results })
}

/// The search that does the same as the rounds, if there is one.
fn reach_of(program: &Program, roles: &Roles) -> Option<Reach> {
    let Keep::First {
        key,
        measure,
        is_per_round: false,
    } = &program.keep
    else {
        return None;
    };
    // It tells its sources apart by their bits.
    (!program.merges_zeros || key.iter().all(|&column| !is_float(&program.types[column])))
        .then_some(())?;
    let counting = roles.counting.as_ref();
    let counted = |register: Register| {
        counting.is_some_and(|own| {
            program
                .columns
                .iter()
                .zip(&program.step.results)
                .any(|pair| pair == (&own.column, &register))
        })
    };
    let is_of_counter = |stage: &&Stage| match stage {
        Stage::Compute { into, .. } => counted(*into),
        bound => counting.is_some_and(|own| own.rounds_within(bound).is_some()),
    };
    let stages: Vec<&Stage> = program
        .step
        .stages
        .iter()
        .filter(|stage| !is_of_counter(stage))
        .collect();
    let [Stage::Join(join), gate @ ..] = &stages[..] else {
        return None;
    };
    let ([probe], [target], JoinKind::Inner) = (&join.keys[..], &join.columns[..], &join.kind)
    else {
        return None;
    };
    let vertex = probe.register;
    // They are tried on vertices that are not reached, too.
    let (schema, mut known) = (schema_of(&program.types), vec![target.register]);
    for stage in gate {
        known.extend(stage.writes());
        let cannot_fail = match stage {
            Stage::Join(join) => join
                .condition
                .as_ref()
                .is_none_or(|Term(own)| !can_fail(own, &schema)),
            Stage::Filter(Term(own))
            | Stage::Compute {
                term: Term(own), ..
            } => !can_fail(own, &schema),
            _ => false,
        };
        (cannot_fail
            && stage
                .reads()
                .iter()
                .all(|register| known.contains(register)))
        .then_some(())?;
    }
    let is_as_expected = |(&column, &result): (&Register, &Register)| match column == vertex {
        true => result == target.register,
        false => {
            counted(result)
                || (result == column
                    && (key.contains(&column)
                        || measure.as_ref().is_some_and(|own| own.register == column)))
        }
    };
    (key.contains(&vertex)
        && program.domains[vertex].is_some()
        && program
            .columns
            .iter()
            .zip(&program.step.results)
            .all(is_as_expected))
    .then_some(())?;
    let yields = match measure {
        Some(measure)
            if key.len() == 1
                && program.plain.is_none()
                && counting.is_none()
                && program.domains[measure.register].is_some() =>
        {
            Yields::Best(measure.clone())
        }
        Some(_) => return None,
        None => Yields::Rows,
    };
    Some(Reach {
        vertex,
        has_gate: !gate.is_empty(),
        tells_rounds: false,
        source: key
            .iter()
            .copied()
            .filter(|&column| column != vertex)
            .collect(),
        counter: counting.map(|counting| counting.counter.clone()),
        last_round: counting
            .and_then(|counting| counting.last_round)
            .map_or(u32::MAX, |last| last as u32),
        yields,
    })
}

/// Sets the output for what `demand` reads of the CTE's columns.
pub fn set_output(program: &mut Program, roles: &Roles, demand: &Demand) {
    let read: Vec<Register> = (0..demand.uses.len())
        .filter(|&column| demand.uses[column] != Use::Unread)
        .collect();
    let (uniform, varying): (Vec<Register>, Vec<Register>) = read
        .iter()
        .partition(|&&column| Some(column) == roles.counter());
    let weight = program.types.len();
    program.types.push(DataType::Int64);
    program.domains.push(None);
    let is_counted = matches!(demand.repeats, Repeats::Counted(_));
    let mut is_weighted = is_counted;
    let mut merging = None;

    match (&mut program.reach, &mut program.keep) {
        (Some(reach), _) => {
            reach.tells_rounds = !uniform.is_empty();
            is_weighted &= reach.yields == Yields::Rows
                && uniform.is_empty()
                && matches!(demand.uses[reach.vertex], Use::Unread | Use::Presence);
            if is_weighted {
                reach.yields = Yields::Counts(weight);
            }
            program.shortcuts.push("searches the graph".to_owned());
        }
        (None, Keep::Merged(grouping)) => grouping.weight = Some(weight),
        (None, Keep::All)
            if is_counted
                && varying.len() <= 1
                && varying.iter().all(|&column| {
                    program.domains[column].is_some() && !program.types[column].is_nested()
                }) =>
        {
            merging = Some(Grouping {
                key: varying,
                uniform,
                calls: Vec::new(),
                weight: Some(weight),
            });
        }
        _ => is_weighted = false,
    }
    if is_weighted && program.reach.is_none() {
        let one = Stage::Compute {
            into: weight,
            term: Term(lit(1i64)),
        };
        program
            .step
            .stages
            .extend((program.keep == Keep::All).then(|| one.clone()));
        program.start.stages.push(one);
        for registers in [
            &mut program.columns,
            &mut program.start.results,
            &mut program.step.results,
        ] {
            registers.push(weight);
        }
    }
    program
        .shortcuts
        .extend(is_weighted.then(|| "counts rows without listing them".to_owned()));
    let columns = read
        .into_iter()
        .chain(is_weighted.then_some(weight))
        .collect();
    let is_held = program.plain == Some(Keep::All);
    program.output = Output {
        columns,
        is_weighted,
        merging,
        is_held,
        ..std::mem::take(&mut program.output)
    };
}
