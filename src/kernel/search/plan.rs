//! Compiling a problem into levels, and cutting its search into morsels.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::level::{Check, LOPSIDED, Level, Operand, Probe};
use super::order::{self, Goal};
use crate::kernel::problem::{Test, test_vars};
use crate::kernel::trie::{Trie, TrieCache};
use crate::kernel::{BitSet, Context, Factor, Lease, MAX_VARS, Outcome, Problem, Var, VarSet};
use crate::quadtree::Comparison;

/// A unit of parallel work: ranges of the first two variables.
#[derive(Clone, Default)]
pub struct Morsel {
    pub first: Range<u32>,
    pub second: Range<u32>,
}

impl Morsel {
    /// The most values of the first variable.
    pub const WIDEST: u32 = 2048;

    pub fn of_value(value: u32) -> Self {
        Self { first: value..value + 1, second: 0..u32::MAX }
    }
}

/// A search that is ready to run, once, on any number of workers.
pub struct Plan {
    pub(super) levels: Vec<Level>,
    /// The depth of each output variable.
    pub(super) output: Vec<usize>,
    pub(super) scale: u64,
    morsels: Vec<Morsel>,
    next: AtomicUsize,
    _lease: Lease,
}

impl Plan {
    pub(in crate::kernel) fn for_listing(
        context: &Context,
        tries: &mut TrieCache,
        problem: Problem,
        output: &[Var],
        stages: &[VarSet],
    ) -> Outcome<Self> {
        let goal = Goal { output: VarSet::of(output), first: problem.vars(), stages, nested: VarSet::EMPTY };
        let order = order::choose(&problem, tries, goal);
        let mut plan = Compiler::new(context, tries, &problem, &order, output, Vec::new()).compile()?;
        plan.cut_morsels(context.threads, true);
        Ok(plan)
    }

    /// With two or more outputs, the first level is one of them and no two morsels share
    /// a value of it, so that workers never hold parts of one group.
    pub(super) fn for_groups(
        context: &Context,
        tries: &mut TrieCache,
        problem: Problem,
        output: &[Var],
    ) -> Outcome<Self> {
        let first = if output.len() > 1 { VarSet::of(output) } else { problem.vars() };
        let mut plan = Self::with_nested_searches(context, tries, problem, output, first)?;
        plan.cut_morsels(context.threads, output.len() < 2 || plan.lists_each_group_once());
        Ok(plan)
    }

    /// Once the first variable is bound, more of the join may hang on a single variable.
    /// Each such part becomes a nested search, so a cycle of four costs its wedges and
    /// not its result.
    fn with_nested_searches(
        context: &Context,
        tries: &mut TrieCache,
        mut problem: Problem,
        output: &[Var],
        first: VarSet,
    ) -> Outcome<Self> {
        let mut goal = Goal { output: VarSet::of(output), first, stages: &[], nested: VarSet::EMPTY };
        let mut order = order::choose(&problem, tries, goal);
        let (root, mut nested) = (order[0], Vec::new());
        goal.first = VarSet::single(root);
        while let Some((part, end)) = nestable_part(&problem, root, goal) {
            let inner = Self::with_nested_searches(context, tries, problem.split_off(part), &[root, end], goal.first)?;
            nested.push((end, Arc::new(inner)));
            goal.nested |= VarSet::single(end);
        }
        if !nested.is_empty() {
            order = order::choose(&problem, tries, goal);
        }
        Compiler::new(context, tries, &problem, &order, output, nested).compile()
    }

    /// The memory that each worker reserves.
    pub fn worker_bytes(&self) -> usize {
        self.levels.iter().map(Level::state_bytes).sum()
    }

    /// Whether every level is an output.
    pub(super) fn lists_each_group_once(&self) -> bool {
        (0..self.levels.len()).all(|depth| self.output.contains(&depth))
    }

    pub(super) fn next_morsel(&self) -> Option<Morsel> {
        self.morsels.get(self.next.fetch_add(1, Relaxed)).cloned()
    }

    /// Leaves no morsel for any worker.
    pub(super) fn finish(&self) {
        self.next.store(self.morsels.len(), Relaxed);
    }

    /// A measure of the search's size: the tuples of its largest trie, or its first level's values.
    pub(super) fn tuples(&self) -> usize {
        let levels = self.levels.iter().flat_map(|level| level.tails.iter().chain([level]));
        let sizes = levels.flat_map(|level| level.fresh.lists.iter().chain(&level.stable.lists));
        sizes.map(|operand| operand.trie.tiers[0].values.len()).max().unwrap_or(self.levels[0].size as usize)
    }

    /// Cuts the first variable into ranges with about equally many tuples. A hub, which
    /// outweighs a whole morsel, is cut along the second variable if `split_hubs`.
    fn cut_morsels(&mut self, threads: usize, split_hubs: bool) {
        const MORSELS_PER_THREAD: usize = 128;
        let size = self.levels[0].size;
        let second = self.levels.get(1).or(self.levels[0].tails.first());
        let tier = second.and_then(|level| level.fresh.lists.first()).map(|operand| &operand.trie.tiers[0]);
        let target = (tier.map_or(size as usize, |tier| tier.values.len()) / (threads * MORSELS_PER_THREAD)).max(4);
        let mut start = 0;
        while start < size {
            let widest = (size - start).min(Morsel::WIDEST) as usize;
            let width = match tier {
                Some(tier) => {
                    let starts = &tier.starts[start as usize..][..=widest];
                    starts.partition_point(|&position| (position - starts[0]) as usize <= target) - 1
                }
                None => widest.min(target),
            };
            let first = start..start + width.max(1) as u32;
            let mut cuts = vec![0];
            if let Some(tier) = tier.filter(|_| width == 0 && split_hubs && self.levels.len() > 1) {
                cuts.extend(tier.row(start).iter().step_by(target).skip(1));
            }
            cuts.push(u32::MAX);
            self.morsels.extend(cuts.windows(2).map(|cut| Morsel { first: first.clone(), second: cut[0]..cut[1] }));
            start = first.end;
        }
    }
}

/// Variables that meet the rest only in `root` and one other, which no relation joins directly.
fn nestable_part(problem: &Problem, root: Var, goal: Goal) -> Option<(VarSet, Var)> {
    let (vars, edges) = (problem.vars() | goal.nested | goal.first, problem.edges());
    let factors = &edges[..problem.factors.len()];
    let ends = vars - goal.first - VarSet::single(root).neighbours(factors);
    let candidates = ends.iter().flat_map(|end| {
        let separator = VarSet::of(&[root, end]);
        // A last part is faster in the main search, where it needs no table of sums.
        let parts = (vars - separator).components(&edges).into_iter().filter(move |&part| (part | separator) != vars);
        let parts = parts.filter(|part| !part.meets(goal.output | goal.nested));
        let edges = &edges;
        parts
            .filter(move |part| part.neighbours(edges) == separator && part.neighbours(factors) == separator)
            .map(move |part| (part, end))
    });
    candidates.min_by_key(|(part, _)| part.len())
}

struct Compiler<'a> {
    context: &'a Context,
    tries: &'a mut TrieCache,
    problem: &'a Problem,
    output: &'a [Var],
    nested: Vec<(Var, Arc<Plan>)>,
    /// The bound variables, then the tails.
    order: Vec<Var>,
    depths: [usize; MAX_VARS],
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
        tries: &'a mut TrieCache,
        problem: &'a Problem,
        order: &[Var],
        output: &'a [Var],
        nested: Vec<(Var, Arc<Plan>)>,
    ) -> Self {
        let mut edges = problem.edges();
        edges.extend(nested.iter().map(|(end, _)| VarSet::of(&[order[0], *end])));
        let neighbours = |var| VarSet::single(var).neighbours(&edges);
        let is_tail = |var: Var| {
            let earlier: VarSet = order.iter().copied().take_while(|&other| other != var).collect();
            !output.contains(&var) && !neighbours(var).is_empty() && neighbours(var).within(earlier)
        };
        let (tails, bound): (Vec<Var>, Vec<Var>) = order.iter().partition(|&&var| is_tail(var));
        let order = [&bound[..], &tails].concat();
        let mut depths = [0; MAX_VARS];
        order.iter().enumerate().for_each(|(depth, &var)| depths[var] = depth);
        let anchor =
            |(depth, &var): (usize, &Var)| order[..depth].iter().rposition(|&other| neighbours(var).contains(other));
        let level = |(depth, &var): (usize, &Var)| Level { depth, size: problem.sizes[var], ..Level::default() };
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

    fn compile(mut self) -> Outcome<Plan> {
        let problem = self.problem;
        problem.factors.iter().try_for_each(|factor| self.add_factor(factor))?;
        problem.tests.iter().try_for_each(|test| self.add_test(test))?;
        for (end, plan) in std::mem::take(&mut self.nested) {
            self.levels[self.depths[end]].nested.push(plan);
        }
        (0..self.levels.len()).for_each(|depth| self.finish_level(depth));
        let bytes =
            |level: &Level| BitSet::bytes(level.size) + level.allowed_list.as_ref().map_or(0, |list| list.len() * 4);
        let _lease = self.context.lease(self.levels.iter().map(bytes).sum())?;
        for tail in self.levels.split_off(self.bound_count) {
            self.levels[self.anchors[tail.depth].unwrap_or(0)].tails.push(tail);
        }
        Ok(Plan {
            levels: self.levels,
            output: self.output.iter().map(|&var| self.depths[var]).collect(),
            scale: problem.scale,
            morsels: Vec::new(),
            next: AtomicUsize::new(0),
            _lease,
        })
    }

    /// The trie of a factor in the search's order, and the depths of its columns.
    fn trie(&mut self, factor: &Factor) -> Outcome<(Arc<Trie>, Vec<usize>)> {
        let mut columns: Vec<usize> = (0..factor.vars.len()).collect();
        columns.sort_by_key(|&column| self.depths[factor.vars[column]]);
        let size = self.problem.sizes[factor.vars[columns[0]]];
        let trie = self.tries.get(self.context, factor.rows.project(&columns), size, factor.is_set)?;
        Ok((trie, columns.iter().map(|&column| self.depths[factor.vars[column]]).collect()))
    }

    /// The side of level `depth` for a constraint that is known once `known` is bound.
    fn side(&mut self, depth: usize, known: usize) -> &mut super::level::Constraints {
        let level = &mut self.levels[depth];
        if self.anchors[depth] == Some(known) {
            return &mut level.fresh;
        }
        level.stable_depth = level.stable_depth.max(Some(known));
        &mut level.stable
    }

    fn add_factor(&mut self, factor: &Factor) -> Outcome<()> {
        let (trie, path) = self.trie(factor)?;
        for tier in 1..path.len() {
            let operand = Operand { trie: Arc::clone(&trie), path: path[..tier].to_vec() };
            if tier + 1 == path.len() && trie.weights.is_some() {
                self.levels[path[tier]].weighted.push(operand.clone());
            }
            self.side(path[tier], path[tier - 1]).lists.push(operand);
        }
        self.roots[path[0]].push(trie);
        Ok(())
    }

    /// The row that would hold a factor's last variable, and that variable's depth.
    fn last_row(&mut self, factor: &Factor) -> Outcome<(Operand, usize)> {
        let (trie, mut path) = self.trie(factor)?;
        let depth = path.remove(path.len() - 1);
        Ok((Operand { trie, path }, depth))
    }

    fn add_test(&mut self, test: &Test) -> Outcome<()> {
        let depths = self.depths;
        match test {
            Test::Compare(a, comparison, b) => {
                let (a, b) = (depths[*a], depths[*b]);
                let (depth, comparison, other) = if a > b { (a, *comparison, b) } else { (b, comparison.swapped(), a) };
                match comparison {
                    Comparison::NotEqual => self.side(depth, other).unequal.push(other),
                    _ => self.side(depth, other).bounds.push((comparison, other)),
                }
            }
            Test::Absent(factor) if factor.vars.len() > 1 => {
                let (operand, depth) = self.last_row(factor)?;
                self.side(depth, operand.path[operand.path.len() - 1]).excluded.push(operand);
            }
            _ => {
                let mut probe = |factor: &Factor, member| {
                    let probe = match factor.vars[..] {
                        [var] => {
                            Probe::Value(factor.rows.value_set(self.context, 0, self.problem.sizes[var])?, depths[var])
                        }
                        _ => self.last_row(factor).map(|(operand, depth)| Probe::Tuple(operand, depth))?,
                    };
                    Ok(Check::membership(probe, member))
                };
                let check =
                    test.try_map(&|var| depths[var], &mut |depth, set| Ok(Check::In(depth, set.clone())), &mut probe)?;
                let last = test_vars(test).iter().map(|var| depths[var]).max().unwrap_or(0);
                self.levels[last].checks.push(check);
            }
        }
        Ok(())
    }

    /// Decides how the level uses what holds whatever is bound, and whether the inner loop fits it.
    fn finish_level(&mut self, depth: usize) {
        let unary = self.problem.unary(self.order[depth]);
        let mut allowed =
            unary.map_or_else(|| BitSet::full(self.levels[depth].size), |unary| BitSet::clone(&unary.set));
        self.roots[depth].iter().for_each(|trie| allowed.intersect(&trie.keys));
        // An empty row is noticed at once if the very next step reads it.
        let next_steps = self.levels.iter().filter(|next| {
            self.anchors[next.depth] == Some(depth) && (next.depth == depth + 1 || next.depth >= self.bound_count)
        });
        let next_rows: Vec<&Operand> =
            next_steps.flat_map(|next| &next.fresh.lists).filter(|operand| operand.path == [depth]).collect();
        let roots_are_read =
            self.roots[depth].iter().all(|trie| next_rows.iter().any(|operand| Arc::ptr_eq(&operand.trie, trie)));

        let follows = if depth < self.bound_count { depth.checked_sub(1) } else { self.anchors[depth] };
        let level = &mut self.levels[depth];
        let longest_row =
            level.fresh.lists.iter().chain(&level.stable.lists).map(|operand| operand.trie.longest_row).min();
        let drives = match longest_row {
            Some(longest_row) => {
                (unary.is_some() || !self.roots[depth].is_empty()) && allowed.len() * LOPSIDED < longest_row
            }
            None => depth > 0 && level.nested.is_empty(),
        };
        level.allowed_list = drives.then(|| allowed.to_vec());
        level.allowed = (depth == 0 || drives || unary.is_some() || !roots_are_read).then_some(allowed);
        level.unary = unary.filter(|unary| unary.weights.is_some()).cloned();

        let weight_arrays = usize::from(level.unary.is_some()) + level.nested.len();
        let one_row = match (&level.fresh.lists[..], &level.fresh.excluded[..]) {
            ([row], []) => Some(row),
            ([], [row]) if level.has_stable_list() && level.fresh.bounds.is_empty() && weight_arrays == 0 => Some(row),
            _ => None,
        };
        level.follows_one_row = one_row.is_some_and(|row| row.path.len() == 1 && Some(row.path[0]) == follows)
            && level.fresh.unequal.is_empty()
            && level.checks.is_empty()
            && level.weighted.is_empty()
            && weight_arrays <= 1;
    }
}
