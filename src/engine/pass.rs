//! Summing one relation without sorting it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::formula::Var;
use crate::relation::{Chunk, Selection, saturating_sum};
use crate::runtime::{Context, Outcome};
use crate::search::{Problem, Sums, Totals, Unary};

/// Solves a problem of at most one relation and one output variable, with no sorting.
pub fn in_one_pass(
    context: &Context,
    problem: &Problem,
    output: &[Var],
) -> Outcome<Option<Totals>> {
    if !problem.tests.is_empty() || output.len() > 1 || problem.scale == 0 {
        return Ok(None);
    }
    let factor = match (&problem.factors[..], &problem.unaries[..], output) {
        ([], [], []) => return Ok(Some(Totals::Total(problem.scale))),
        ([], [(_, unary)], []) => {
            return Ok(Some(Totals::Total(
                unary.total().saturating_mul(problem.scale),
            )));
        }
        ([], [(_, unary)], [_]) if problem.scale == 1 => {
            return Ok(Some(Totals::ByValue(Arc::clone(unary))));
        }
        ([factor], ..) if problem.vars() == factor.var_set() => factor,
        _ => return Ok(None),
    };
    if factor.semantics.is_set() && !factor.rows.ordered && !problem.semantics.is_set() {
        return Ok(None);
    }
    context
        .counters
        .row_steps
        .fetch_add(factor.rows.len() as u64, Relaxed);
    let unaries: Vec<(usize, &Unary)> = problem
        .unaries
        .iter()
        .filter_map(|(var, unary)| Some((factor.column_of(*var)?, &**unary)))
        .collect();
    let key = output
        .first()
        .and_then(|&var| Some((factor.column_of(var)?, problem.sizes[var])));
    let groups = match key {
        None => {
            let threads = context.threads_for(factor.rows.len());
            let sums = context.map(threads, factor.rows.chunks.iter(), |chunk| {
                Ok(saturating_sum(&weigh(chunk, &unaries)))
            })?;
            Totals::Total(saturating_sum(&sums).saturating_mul(problem.scale))
        }
        Some((column, size)) if problem.semantics.is_set() => {
            let live = unaries
                .iter()
                .map(|(column, unary)| (*column, Arc::clone(&unary.set)))
                .collect();
            let kept = factor.rows.filter(
                context,
                &Selection {
                    live,
                    ..Default::default()
                },
            )?;
            Totals::ByValue(Unary::from_set(
                context,
                kept.value_set(context, column, size)?,
            )?)
        }
        Some((column, size)) => {
            let sums =
                Sums::of_chunks(
                    context,
                    &factor.rows,
                    size,
                    |sums, chunk| match unaries[..] {
                        [] => sums.add(chunk.column(column), problem.scale, chunk.weights()),
                        _ => sums.add(
                            chunk.column(column),
                            problem.scale,
                            Some(&weigh(chunk, &unaries)),
                        ),
                    },
                )?;
            Totals::ByValue(Unary::from_weights(context, sums)?)
        }
    };
    Ok(Some(groups))
}

/// Each tuple's weight times those of its values.
fn weigh(chunk: &Chunk, unaries: &[(usize, &Unary)]) -> Vec<u64> {
    let mut weights = chunk
        .weights()
        .map_or_else(|| vec![1; chunk.len], <[u64]>::to_vec);
    for (column, unary) in unaries {
        let pairs = weights.iter_mut().zip(chunk.column(*column));
        match &unary.weights {
            Some(by_code) => pairs.for_each(|(weight, &code)| {
                *weight = weight.saturating_mul(by_code[code as usize])
            }),
            None => {
                pairs.for_each(|(weight, &code)| *weight *= u64::from(unary.set.contains(code)))
            }
        }
    }
    weights
}
