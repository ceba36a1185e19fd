//! Turning a variable order into levels.

use std::sync::Arc;

use super::level::{Check, Constraints, LOPSIDED, Level, Operand, Probe};
use super::morsel::{Hubs, Morsels};
use super::{Outline, Problem, Program};
use crate::formula::{Factor, Test, Tuples, Var, VarSet};
use crate::quadtree::Comparison;
use crate::relation::{IndexCache, Rows, Trie};
use crate::runtime::{Context, Outcome};
use crate::simd::BitSet;

/// A search that lists the join's tuples on `output`.
pub fn listing(
    context: &Context,
    tries: &mut IndexCache,
    problem: Problem,
    outline: &Outline,
    output: &[Var],
    hubs: Hubs,
) -> Outcome<Program> {
    let mut program = compile(context, tries, problem, outline, output)?;
    program.morsels = Morsels::cut(&program.levels, context.threads, hubs);
    Ok(program)
}

/// The program of an outline, with its tries built and no morsels yet.
pub fn compile(
    context: &Context,
    tries: &mut IndexCache,
    mut problem: Problem,
    outline: &Outline,
    output: &[Var],
) -> Outcome<Program> {
    let mut nested = Vec::new();
    for nest in &outline.nested {
        let inner = compile(
            context,
            tries,
            problem.split_off(nest.part),
            &nest.outline,
            &[outline.order[0], nest.end],
        )?;
        nested.push((nest.end, Arc::new(inner)));
    }
    Compiler::new(context, tries, &problem, &outline.order, output, nested).compile()
}

struct Compiler<'a> {
    context: &'a Context,
    tries: &'a mut IndexCache,
    problem: &'a Problem,
    output: &'a [Var],
    nested: Vec<(Var, Arc<Program>)>,
    /// The bound variables, then the tails.
    order: Vec<Var>,
    depths: Vec<usize>,
    /// By depth: the last earlier variable that it shares a relation or a test with.
    anchors: Vec<Option<usize>>,
    bound_count: usize,
    levels: Vec<Level>,
    /// By depth: the tries whose first column it is.
    roots: Vec<Vec<Arc<Trie>>>,
}

impl<'a> Compiler<'a> {
    fn new(
        context: &'a Context,
        tries: &'a mut IndexCache,
        problem: &'a Problem,
        order: &[Var],
        output: &'a [Var],
        nested: Vec<(Var, Arc<Program>)>,
    ) -> Self {
        let mut edges = problem.edges();
        edges.extend(nested.iter().map(|(end, _)| VarSet::of(&[order[0], *end])));
        let neighbours = |var| VarSet::single(var).neighbours(&edges);
        let is_tail = |var: Var| {
            let earlier: VarSet = order
                .iter()
                .copied()
                .take_while(|&other| other != var)
                .collect();
            !output.contains(&var) && !neighbours(var).is_empty() && neighbours(var).within(earlier)
        };
        let (tails, bound): (Vec<Var>, Vec<Var>) = order.iter().partition(|&&var| is_tail(var));
        let order = [&bound[..], &tails].concat();
        let mut depths = vec![0; problem.sizes.len()];
        order
            .iter()
            .enumerate()
            .for_each(|(depth, &var)| depths[var] = depth);
        let anchor = |(depth, &var): (usize, &Var)| {
            order[..depth]
                .iter()
                .rposition(|&other| neighbours(var).contains(other))
        };
        let level = |(depth, &var): (usize, &Var)| Level {
            depth,
            size: problem.sizes[var],
            ..Level::default()
        };
        Self {
            anchors: order.iter().enumerate().map(anchor).collect(),
            levels: order.iter().enumerate().map(level).collect(),
            roots: vec![Vec::new(); order.len()],
            bound_count: bound.len(),
            context,
            tries,
            problem,
            output,
            nested,
            order,
            depths,
        }
    }

    fn compile(mut self) -> Outcome<Program> {
        let problem = self.problem;
        problem
            .factors
            .iter()
            .try_for_each(|factor| self.add_factor(factor))?;
        problem
            .tests
            .iter()
            .try_for_each(|test| self.add_test(test))?;
        for (end, program) in std::mem::take(&mut self.nested) {
            self.levels[self.depths[end]].nested.push(program);
        }
        (0..self.levels.len()).for_each(|depth| self.finish_level(depth));
        let bytes = |level: &Level| {
            BitSet::bytes(level.size) + level.allowed_list.as_ref().map_or(0, |list| list.len() * 4)
        };
        let lease = self.context.lease(self.levels.iter().map(bytes).sum())?;
        for tail in self.levels.split_off(self.bound_count) {
            self.levels[self.anchors[tail.depth].unwrap_or(0)]
                .tails
                .push(tail);
        }
        Ok(Program {
            output: self.output.iter().map(|&var| self.depths[var]).collect(),
            depths: self.order.len(),
            levels: self.levels,
            scale: problem.scale,
            neighbourhood: None,
            morsels: Morsels::default(),
            _lease: lease,
        })
    }

    /// The trie of a factor in the search's order, and the depths of its columns.
    fn trie(&mut self, factor: &Factor<Rows>) -> Outcome<(Arc<Trie>, Vec<usize>)> {
        let mut columns: Vec<usize> = (0..factor.vars.len()).collect();
        columns.sort_by_key(|&column| self.depths[factor.vars[column]]);
        let size = self.problem.sizes[factor.vars[columns[0]]];
        let trie = self.tries.trie(
            self.context,
            factor.rows.project(&columns),
            size,
            factor.semantics,
        )?;
        Ok((
            trie,
            columns
                .iter()
                .map(|&column| self.depths[factor.vars[column]])
                .collect(),
        ))
    }

    /// The side of level `depth` for a constraint that is known once `known` is bound.
    fn side(&mut self, depth: usize, known: usize) -> &mut Constraints {
        let level = &mut self.levels[depth];
        if self.anchors[depth] == Some(known) {
            return &mut level.fresh;
        }
        level.stable_depth = level.stable_depth.max(Some(known));
        &mut level.stable
    }

    fn add_factor(&mut self, factor: &Factor<Rows>) -> Outcome<()> {
        let (trie, path) = self.trie(factor)?;
        for tier in 1..path.len() {
            let operand = Operand {
                trie: Arc::clone(&trie),
                path: path[..tier].to_vec(),
            };
            if tier + 1 == path.len() && trie.weights.is_some() {
                self.levels[path[tier]].weighted.push(operand.clone());
            }
            self.side(path[tier], path[tier - 1]).lists.push(operand);
        }
        self.roots[path[0]].push(trie);
        Ok(())
    }

    /// The row that would hold a factor's last variable, and that variable's depth.
    fn last_row(&mut self, factor: &Factor<Rows>) -> Outcome<(Operand, usize)> {
        let (trie, mut path) = self.trie(factor)?;
        let depth = path.remove(path.len() - 1);
        Ok((Operand { trie, path }, depth))
    }

    fn add_test(&mut self, test: &Test<Rows>) -> Outcome<()> {
        let depths = self.depths.clone();
        match test {
            Test::Compare(a, comparison, b) => {
                let (a, b) = (depths[*a], depths[*b]);
                let (depth, comparison, other) = if a > b {
                    (a, *comparison, b)
                } else {
                    (b, comparison.swapped(), a)
                };
                match comparison {
                    Comparison::NotEqual => self.side(depth, other).unequal.push(other),
                    _ => self.side(depth, other).bounds.push((comparison, other)),
                }
            }
            Test::Absent(factor) if factor.vars.len() > 1 => {
                let (operand, depth) = self.last_row(factor)?;
                self.side(depth, operand.path[operand.path.len() - 1])
                    .excluded
                    .push(operand);
            }
            _ => {
                let mut probe = |factor: &Factor<Rows>, sign| {
                    let probe = match factor.vars[..] {
                        [var] => Probe::Value(
                            factor
                                .rows
                                .value_set(self.context, 0, self.problem.sizes[var])?,
                            depths[var],
                        ),
                        _ => self
                            .last_row(factor)
                            .map(|(operand, depth)| Probe::Tuple(operand, depth))?,
                    };
                    Ok(Check::membership(probe, sign))
                };
                let check = test.try_map(
                    &|var| depths[var],
                    &mut |depth, set| Ok(Check::In(depth, set.clone())),
                    &mut probe,
                )?;
                let last = test
                    .var_set()
                    .iter()
                    .map(|var| depths[var])
                    .max()
                    .unwrap_or(0);
                self.levels[last].checks.push(check);
            }
        }
        Ok(())
    }

    /// Decides how the level uses what holds whatever is bound, and whether the inner loop fits it.
    fn finish_level(&mut self, depth: usize) {
        let unary = self.problem.unary(self.order[depth]);
        let mut allowed = unary.map_or_else(
            || BitSet::full(self.levels[depth].size),
            |unary| BitSet::clone(&unary.set),
        );
        self.roots[depth]
            .iter()
            .for_each(|trie| allowed.intersect(&trie.keys));
        // An empty row is noticed at once if the very next step reads it.
        let next_steps = self.levels.iter().filter(|next| {
            self.anchors[next.depth] == Some(depth)
                && (next.depth == depth + 1 || next.depth >= self.bound_count)
        });
        let next_rows: Vec<&Operand> = next_steps
            .flat_map(|next| &next.fresh.lists)
            .filter(|operand| operand.path == [depth])
            .collect();
        let roots_are_read = self.roots[depth].iter().all(|trie| {
            next_rows
                .iter()
                .any(|operand| Arc::ptr_eq(&operand.trie, trie))
        });

        let row_from = |level: &Level, from: usize| {
            let mut operands = level.fresh.lists.iter().chain(&level.stable.lists);
            operands
                .find(|operand| operand.path == [from])
                .map(|operand| Arc::clone(&operand.trie))
        };
        let closes = self.levels.iter().skip(depth + 2).find_map(|third| {
            Some([
                row_from(&self.levels[depth + 1], depth)?,
                row_from(third, depth)?,
                row_from(third, depth + 1)?,
            ])
        });

        let follows = if depth < self.bound_count {
            depth.checked_sub(1)
        } else {
            self.anchors[depth]
        };
        let level = &mut self.levels[depth];
        let longest_row = level
            .fresh
            .lists
            .iter()
            .chain(&level.stable.lists)
            .map(|operand| operand.trie.longest_row)
            .min();
        let drives = match longest_row {
            Some(longest_row) => {
                (unary.is_some() || !self.roots[depth].is_empty())
                    && allowed.len() * LOPSIDED < longest_row
            }
            None => depth > 0 && level.nested.is_empty(),
        };
        level.allowed_list = drives.then(|| allowed.to_vec());
        level.allowed =
            (depth == 0 || drives || unary.is_some() || !roots_are_read).then_some(allowed);
        level.closes = closes;
        level.unary = unary.filter(|unary| unary.weights.is_some()).cloned();

        let weight_arrays = usize::from(level.unary.is_some()) + level.nested.len();
        let one_row = match (&level.fresh.lists[..], &level.fresh.excluded[..]) {
            ([row], []) => Some(row),
            ([], [row])
                if level.has_stable_list()
                    && level.fresh.bounds.is_empty()
                    && weight_arrays == 0 =>
            {
                Some(row)
            }
            _ => None,
        };
        level.follows_one_row = one_row
            .is_some_and(|row| row.path.len() == 1 && Some(row.path[0]) == follows)
            && level.fresh.unequal.is_empty()
            && level.checks.is_empty()
            && level.weighted.is_empty()
            && weight_arrays <= 1;
    }
}
