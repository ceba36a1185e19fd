//! Splitting a join into cores that a tree connects, and passing weights along the tree.
//!
//! A *part* is a set of variables that meets the rest of the join only in a *separator*:
//! nothing, one variable, or variables that one relation covers. Summing the part out
//! leaves a relation on the separator that is no larger than an input. Repeating this
//! reduces a path or a star to passes over its relations, and a barbell to two triangles.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::rows::saturating_sum;
use super::search::{self, Plan};
use super::trie::TrieCache;
use super::unary::{Sums, Unary};
use super::{Chunk, Context, Factor, Filter, Outcome, Problem, Rows, Var, VarSet, difference};

/// The weights of a problem, summed for each value of its output variables.
#[derive(Clone)]
pub(super) enum Groups {
    Total(u64),
    ByValue(Arc<Unary>),
    ByTuple(Rows),
}

/// The row kernel's entry point. It keeps the tries that it builds until it is dropped.
pub struct Solver<'a> {
    context: &'a Context,
    tries: TrieCache,
}

struct Part {
    vars: VarSet,
    separator: VarSet,
}

impl<'a> Solver<'a> {
    pub fn new(context: &'a Context) -> Self {
        Self { context, tries: TrieCache::default() }
    }

    /// Each tuple of the distinct variables `output` once, with its summed weight.
    pub fn aggregate(&mut self, problem: Problem, output: &[Var]) -> Outcome<Rows> {
        let is_set = problem.is_set;
        let rows = match self.groups(problem, output)? {
            Groups::Total(weight) => Rows::scalar(self.context, weight)?,
            Groups::ByValue(unary) => unary.to_rows(self.context)?,
            Groups::ByTuple(rows) => rows,
        };
        Ok(if is_set { rows.without_weights() } else { rows })
    }

    /// A search that lists the join's tuples on `output`, unless there are plainly none.
    /// A tuple may be listed several times; its weights then add up.
    pub fn enumerate(&mut self, mut problem: Problem, output: &[Var]) -> Outcome<Option<Arc<Plan>>> {
        self.sum_out(&mut problem, VarSet::of(output))?;
        let stages = self.remove_dead_ends(&mut problem)?;
        problem.reduce(self.context)?;
        if problem.is_trivially_empty() {
            return Ok(None);
        }
        Ok(Some(Arc::new(Plan::for_listing(self.context, &mut self.tries, problem, output, &stages)?)))
    }

    fn groups(&mut self, mut problem: Problem, output: &[Var]) -> Outcome<Groups> {
        self.sum_out(&mut problem, VarSet::of(output))?;
        if let Some(groups) = self.in_one_pass(&problem, output)? {
            return Ok(groups);
        }
        if output.is_empty()
            && let Some(total) = self.by_subtraction(&problem)?
        {
            return Ok(Groups::Total(total));
        }
        problem.reduce(self.context)?;
        if problem.is_trivially_empty() {
            return Ok(if output.is_empty() { Groups::Total(0) } else { Groups::ByTuple(Rows::empty(output.len())) });
        }
        search::aggregate(self.context, &mut self.tries, problem, output)
    }

    /// Counts a join as a wider one less the surplus, where those two are easier.
    fn by_subtraction(&mut self, problem: &Problem) -> Outcome<Option<u64>> {
        let Some([all, surplus]) = difference::of(self.context, problem)? else { return Ok(None) };
        // A saturated total cannot be subtracted from.
        Ok(match (self.groups(all, &[])?, self.groups(surplus, &[])?) {
            (Groups::Total(all), Groups::Total(surplus)) if all < u64::MAX => Some(all - surplus),
            _ => None,
        })
    }

    /// Replaces each part that has no variable of `keep` by its weights on its separator.
    fn sum_out(&mut self, problem: &mut Problem, keep: VarSet) -> Outcome<()> {
        while let Some(part) = smallest_part(problem, keep) {
            let groups = self.take_part(problem, &part)?;
            self.multiply_by(problem, &part, groups, problem.is_set)?;
        }
        Ok(())
    }

    /// Restricts each separator to the values that its part can complete. Returns the
    /// parts from the root outward: bound in that order, they meet no dead end.
    fn remove_dead_ends(&mut self, problem: &mut Problem) -> Outcome<Vec<VarSet>> {
        let (mut support, mut stages) = (problem.support(self.context)?, Vec::new());
        while let Some(part) = smallest_part(&support, VarSet::EMPTY) {
            let groups = self.take_part(&mut support, &part)?;
            self.multiply_by(problem, &part, groups.clone(), true)?;
            self.multiply_by(&mut support, &part, groups, true)?;
            stages.push(part.vars);
        }
        stages.push(support.vars());
        stages.reverse();
        Ok(stages)
    }

    /// Removes `part`, with the relations that lie within its separator, and solves it.
    fn take_part(&mut self, problem: &mut Problem, part: &Part) -> Outcome<Groups> {
        let mut inner = problem.split_off(part.vars);
        inner.unaries.extend(problem.unaries.extract_if(.., |(var, _)| part.separator.contains(*var)));
        inner.factors.extend(problem.factors.extract_if(.., |factor| factor.var_set().within(part.separator)));
        if part.separator.len() > 1 {
            // A wider relation that covers the separator stays, and bounds the result.
            if !inner.factors.iter().any(|factor| part.separator.within(factor.var_set())) {
                let cover = problem.factors.iter().find(|factor| part.separator.within(factor.var_set()));
                inner.factors.extend(cover.map(|cover| {
                    let columns: Vec<usize> = part.separator.iter().filter_map(|var| cover.column_of(var)).collect();
                    Factor { rows: cover.rows.project(&columns), vars: part.separator.iter().collect(), is_set: true }
                        .into_set()
                }));
            }
        }
        self.groups(inner, &part.separator.iter().collect::<Vec<_>>())
    }

    fn multiply_by(&self, problem: &mut Problem, part: &Part, groups: Groups, is_set: bool) -> Outcome<()> {
        let vars: Vec<Var> = part.separator.iter().collect();
        match groups {
            Groups::Total(weight) => problem.multiply(if is_set { weight.min(1) } else { weight }),
            Groups::ByValue(unary) => problem.add_unary(self.context, vars[0], unary)?,
            Groups::ByTuple(rows) => {
                let factor = Factor { rows, vars, is_set: false };
                problem.add_factor(self.context, if is_set { factor.into_set() } else { factor })?;
            }
        }
        Ok(())
    }

    /// Solves a problem of at most one relation and one output variable, with no sorting.
    fn in_one_pass(&self, problem: &Problem, output: &[Var]) -> Outcome<Option<Groups>> {
        let context = self.context;
        if !problem.tests.is_empty() || output.len() > 1 || problem.scale == 0 {
            return Ok(None);
        }
        let factor = match (&problem.factors[..], &problem.unaries[..], output) {
            ([], [], []) => return Ok(Some(Groups::Total(problem.scale))),
            ([], [(_, unary)], []) => return Ok(Some(Groups::Total(unary.total().saturating_mul(problem.scale)))),
            ([], [(_, unary)], [_]) if problem.scale == 1 => return Ok(Some(Groups::ByValue(Arc::clone(unary)))),
            ([factor], ..) if problem.vars() == factor.var_set() => factor,
            _ => return Ok(None),
        };
        if factor.is_set && !factor.rows.ordered && !problem.is_set {
            return Ok(None);
        }
        context.counters.row_steps.fetch_add(factor.rows.len() as u64, Relaxed);
        let unaries: Vec<(usize, &Unary)> =
            problem.unaries.iter().filter_map(|(var, unary)| Some((factor.column_of(*var)?, &**unary))).collect();
        let key = output.first().and_then(|&var| Some((factor.column_of(var)?, problem.sizes[var])));
        let groups = match key {
            None => {
                let threads = context.threads_for(factor.rows.len());
                let sums = context
                    .map(threads, factor.rows.chunks.iter(), |chunk| Ok(saturating_sum(&weigh(chunk, &unaries))))?;
                Groups::Total(saturating_sum(&sums).saturating_mul(problem.scale))
            }
            Some((column, size)) if problem.is_set => {
                let live = unaries.iter().map(|(column, unary)| (*column, Arc::clone(&unary.set))).collect();
                let kept = factor.rows.filter(context, &Filter { live, ..Default::default() })?;
                Groups::ByValue(Unary::from_set(context, kept.value_set(context, column, size)?)?)
            }
            Some((column, size)) => {
                let sums = Sums::of_chunks(context, &factor.rows, size, |sums, chunk| match unaries[..] {
                    [] => sums.add(chunk.column(column), problem.scale, chunk.weights()),
                    _ => sums.add(chunk.column(column), problem.scale, Some(&weigh(chunk, &unaries))),
                })?;
                Groups::ByValue(Unary::from_weights(context, sums)?)
            }
        };
        Ok(Some(groups))
    }
}

/// Each tuple's weight times those of its values.
fn weigh(chunk: &Chunk, unaries: &[(usize, &Unary)]) -> Vec<u64> {
    let mut weights = chunk.weights().map_or_else(|| vec![1; chunk.len], <[u64]>::to_vec);
    for (column, unary) in unaries {
        let pairs = weights.iter_mut().zip(chunk.column(*column));
        match &unary.weights {
            Some(by_code) => pairs.for_each(|(weight, &code)| *weight = weight.saturating_mul(by_code[code as usize])),
            None => pairs.for_each(|(weight, &code)| *weight *= u64::from(unary.set.contains(code))),
        }
    }
    weights
}

/// Whether summing out a part would leave a smaller join.
pub(super) fn is_decomposable(problem: &Problem) -> bool {
    smallest_part(problem, VarSet::EMPTY).is_some()
}

/// The cheapest part outside `keep` whose removal leaves a smaller join on both sides.
fn smallest_part(problem: &Problem, keep: VarSet) -> Option<Part> {
    if problem.is_trivially_empty() {
        return None;
    }
    let (vars, edges) = (problem.vars(), problem.edges());
    let factors = &edges[..problem.factors.len()];
    let cuts = std::iter::once(VarSet::EMPTY).chain(vars.iter().map(VarSet::single)).chain(factors.iter().copied());
    let parts = cuts.flat_map(|cut| (vars - cut).components(&edges)).filter(|part| !part.meets(keep));
    let parts = parts.map(|part| Part { vars: part, separator: part.neighbours(&edges) }).filter(|part| {
        // A variable that only a test ties to the part would range over its whole domain.
        let bound = part.separator.len() > 1 || part.separator.within(part.vars.neighbours(factors));
        // The search counts a lone variable of a small core in place, which is faster.
        let counted_in_place = part.separator.len() > 1 && vars.len() <= 4 && !problem.is_set;
        (part.vars | part.separator) != vars && bound && !counted_in_place
    });
    parts.min_by_key(|part| {
        let touching = problem.factors.iter().filter(|factor| factor.var_set().meets(part.vars));
        (part.vars.len(), part.separator.len(), touching.map(|factor| factor.rows.len()).sum::<usize>())
    })
}
