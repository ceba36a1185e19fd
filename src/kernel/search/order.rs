//! Choosing the variable order from the data.

use crate::kernel::problem::Test;
use crate::kernel::trie::TrieCache;
use crate::kernel::{Factor, Problem, Rows, Var, VarSet};

/// How many partial orders are kept at each length.
const BEAM: usize = 12;
/// Costs, in values scanned: binding a variable, counting a tail, sorting a tuple into a trie.
const BIND_COST: f64 = 30.0;
const TAIL_COST: f64 = 10.0;
const SORT_COST: f64 = 12.0;

/// What an order must respect.
#[derive(Clone, Copy)]
pub struct Goal<'a> {
    pub output: VarSet,
    /// The variables that may come first.
    pub first: VarSet,
    /// Sets of variables to be bound one after another; may be empty.
    pub stages: &'a [VarSet],
    /// Variables that a nested search ties to the first one.
    pub nested: VarSet,
}

#[derive(Clone, Default)]
struct Partial {
    order: Vec<Var>,
    /// The estimated number of bindings of each prefix.
    bindings: Vec<f64>,
    placed: VarSet,
    /// The tries needed so far, each as the data of its columns in order.
    tries: Vec<Vec<usize>>,
    cost: f64,
}

/// What is known about one column of a relation.
#[derive(Clone, Copy)]
struct ColumnShape {
    /// Equal for columns that are the same data.
    data: usize,
    distinct: f64,
    /// How many tuples share a random tuple's value. Hubs raise it above the mean.
    fan_out: f64,
}

impl ColumnShape {
    fn measure(rows: &Rows, column: usize, data: usize) -> Self {
        let len = rows.len().max(1) as f64;
        let bounds = rows.chunks.iter().map(|chunk| chunk.columns[column].bounds);
        let [low, high] = bounds.reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]).unwrap_or([0, 0]);
        let mut sample = rows.sample(column, (rows.len() / 8).clamp(32, 384));
        sample.sort_unstable();
        let collisions: usize = sample.chunk_by(|a, b| a == b).map(|run| run.len() * (run.len() - 1)).sum();
        // A few collisions are noise.
        let skewed = len * collisions.saturating_sub(8) as f64 / (sample.len() * sample.len()).max(1) as f64;
        let fan_out = (len / f64::from(high - low + 1)).max(skewed).max(1.0);
        Self { data, distinct: (len / fan_out.sqrt()).min(f64::from(high - low + 1)), fan_out }
    }
}

/// A cheap order for the variables of `problem`, by beam search.
pub fn choose(problem: &Problem, tries: &TrieCache, goal: Goal) -> Vec<Var> {
    let negated =
        problem.tests.iter().filter_map(|test| if let Test::Absent(factor) = test { Some(factor) } else { None });
    let relations: Vec<&Factor> = problem.factors.iter().chain(negated).collect();
    let mut measured: Vec<(&Rows, usize, ColumnShape)> = Vec::new();
    let mut shapes = Vec::new();
    for rows in relations.iter().map(|factor| &factor.rows) {
        let columns = (0..rows.arity).map(|column| {
            let twin =
                measured.iter().find(|(other, other_column, _)| rows.shares_column(column, other, *other_column));
            let shape = twin.map_or_else(|| ColumnShape::measure(rows, column, measured.len()), |twin| twin.2);
            measured.push((rows, column, shape));
            shape
        });
        shapes.push(columns.collect());
    }
    let mut edges = problem.edges();
    edges.extend(goal.nested.iter().map(|var| goal.first | VarSet::single(var)));
    let vars = problem.vars() | goal.nested | goal.first;
    let allowed = |var| problem.unary(var).map_or(f64::from(problem.sizes[var]), |unary| unary.set.len() as f64);
    let allowed = (0..problem.sizes.len()).map(|var| if vars.contains(var) { allowed(var) } else { 0.0 }).collect();
    let model = Model { problem, tries, goal, relations, shapes, edges, allowed };

    let mut beam = vec![Partial::default()];
    for _ in 0..vars.len() {
        let grow = |partial| model.choices(partial, vars).iter().map(move |var| (partial, var));
        let mut longer: Vec<Partial> =
            beam.iter().flat_map(grow).map(|(partial, var)| model.extend(partial, var)).collect();
        longer.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        longer.truncate(BEAM);
        beam = longer;
    }
    beam.swap_remove(0).order
}

struct Model<'a> {
    problem: &'a Problem,
    tries: &'a TrieCache,
    goal: Goal<'a>,
    /// The factors, then the negated relations.
    relations: Vec<&'a Factor>,
    shapes: Vec<Vec<ColumnShape>>,
    edges: Vec<VarSet>,
    /// By variable: how many values its unary lets through.
    allowed: Vec<f64>,
}

impl Model<'_> {
    /// The variables that may come next: those of the current stage, joined to a bound one if any is.
    fn choices(&self, partial: &Partial, vars: VarSet) -> VarSet {
        let mut stages = self.goal.stages.iter().map(|&stage| stage - partial.placed);
        let open = stages.find(|stage| !stage.is_empty()).unwrap_or(vars - partial.placed);
        if partial.order.is_empty() {
            return open & self.goal.first;
        }
        let joined = open & (partial.placed.neighbours(&self.edges[..self.problem.factors.len()]) | self.goal.nested);
        if joined.is_empty() { open } else { joined }
    }

    fn extend(&self, partial: &Partial, var: Var) -> Partial {
        let mut next = partial.clone();
        next.order.push(var);
        next.placed |= VarSet::single(var);
        let size = f64::from(self.problem.sizes[var]).max(1.0);

        // The length of each row that holds `var`, and the number of values that could start one.
        let (mut rows, mut roots) = (Vec::new(), self.allowed[var]);
        for (index, (factor, shapes)) in self.relations.iter().zip(&self.shapes).enumerate() {
            let Some(column) = factor.column_of(var) else { continue };
            let columns: Vec<usize> = next.order.iter().filter_map(|&placed| factor.column_of(placed)).collect();
            if index < self.problem.factors.len() {
                match columns[..] {
                    [_] => roots = roots.min(shapes[column].distinct),
                    [first, _] => rows.push(shapes[first].fan_out.min(shapes[column].distinct)),
                    _ => rows.push(1.5),
                }
            }
            if columns.len() == factor.vars.len() {
                let trie: Vec<usize> = columns.iter().map(|&column| shapes[column].data).collect();
                if !next.tries.contains(&trie)
                    && self.tries.find(&factor.rows.project(&columns), factor.is_set).is_none()
                {
                    // The stored order is the likelier one to be sorted already.
                    next.cost += factor.rows.len() as f64 * SORT_COST * if columns.is_sorted() { 1.0 } else { 1.2 };
                }
                next.tries.push(trie);
            }
        }
        rows.sort_by(f64::total_cmp);
        let (scanned, found) = match rows.split_first() {
            // Real relations are correlated, so an intersection keeps more than chance would.
            Some((&shortest, others)) => {
                let kept: f64 = others.iter().map(|length| (length / size).sqrt().min(1.0)).product();
                (shortest, shortest * kept * (self.allowed[var] / size).sqrt())
            }
            None if self.goal.nested.contains(var) => (roots.sqrt(), roots.sqrt()),
            None => (roots, roots),
        };

        let so_far = partial.bindings.last().copied().unwrap_or(1.0);
        let neighbours = VarSet::single(var).neighbours(&self.edges);
        let anchor = partial.order.iter().rposition(|&placed| neighbours.contains(placed));
        match anchor.filter(|_| neighbours.within(partial.placed) && !self.goal.output.contains(var)) {
            Some(anchor) => {
                next.cost += partial.bindings[anchor] * (TAIL_COST + scanned);
                next.bindings.push(so_far);
            }
            None => {
                next.cost += so_far * (BIND_COST + scanned + found * TAIL_COST);
                next.bindings.push(so_far * found);
            }
        }
        next
    }
}
