//! Choosing the variable order from the data.

use super::cost;
use super::shape::{ColumnId, Shape, Statistics, Summary};
use crate::formula::{Factor, Test, Var, VarSet};

/// What an order must respect.
#[derive(Clone)]
pub struct Goal<'a> {
    pub output: VarSet,
    /// The variables that may come first.
    pub first: VarSet,
    /// Sets of variables to be bound one after another; may be empty.
    pub stages: &'a [VarSet],
    /// Variables that a nested search ties to the first one, with the values that it finds for each.
    pub nested: Vec<(Var, f64)>,
    /// The tries that other searches build anyway, each as its columns in order.
    pub tries: Vec<Vec<ColumnId>>,
    /// How many partial orders are kept at each length.
    pub beam: usize,
}

impl Goal<'_> {
    pub fn nested_vars(&self) -> VarSet {
        self.nested.iter().map(|(var, _)| *var).collect()
    }
}

#[derive(Clone, Default)]
pub struct Order {
    pub vars: Vec<Var>,
    /// The estimated number of bindings of each prefix.
    pub bindings: Vec<f64>,
    pub tries: Vec<Vec<ColumnId>>,
    pub cost: f64,
    placed: VarSet,
    /// The trie whose row of the first variable holds all the others, while there is one.
    home: Option<[ColumnId; 2]>,
}

/// A cheap order for the variables of `shape`, by beam search.
pub fn choose(shape: &Shape, statistics: &dyn Statistics, goal: &Goal) -> Order {
    let negated = shape.tests.iter().filter_map(|test| {
        if let Test::Absent(factor) = test {
            Some(factor)
        } else {
            None
        }
    });
    let relations = shape
        .factors
        .iter()
        .chain(negated)
        .map(|factor| (factor, &factor.rows.columns[..]))
        .collect();
    let mut edges = shape.edges();
    edges.extend(
        goal.nested
            .iter()
            .map(|(var, _)| goal.first | VarSet::single(*var)),
    );
    let vars = shape.vars() | goal.nested_vars() | goal.first;
    let allowed = (0..shape.sizes.len())
        .map(|var| {
            if vars.contains(var) {
                shape.candidates(var)
            } else {
                0.0
            }
        })
        .collect();
    let model = Model {
        shape,
        statistics,
        goal,
        relations,
        edges,
        allowed,
    };

    let mut beam = vec![Order {
        tries: goal.tries.clone(),
        ..Order::default()
    }];
    for _ in 0..vars.len() {
        let grow = |order| {
            model
                .choices(order, vars)
                .iter()
                .map(move |var| (order, var))
        };
        let mut longer: Vec<Order> = beam
            .iter()
            .flat_map(grow)
            .map(|(order, var)| model.extend(order, var))
            .collect();
        // The bindings in hand will cost at least a row each.
        let promise = |order: &Order| {
            order.cost
                + if order.placed == vars {
                    0.0
                } else {
                    cost::ROW * order.bindings[order.vars.len() - 1]
                }
        };
        longer.sort_by(|a, b| promise(a).total_cmp(&promise(b)));
        // Of orders with one first variable and the same others, the best will do.
        let mut seen = Vec::new();
        longer.retain(|order| {
            let key = (
                order.vars[0],
                order.placed,
                order.vars[order.vars.len() - 1],
            );
            let is_new = seen.len()
                < if vars.len() <= 5 {
                    2 * goal.beam - 1
                } else {
                    goal.beam
                }
                && !seen.contains(&key);
            seen.extend(is_new.then_some(key));
            is_new
        });
        beam = longer;
    }
    beam.swap_remove(0)
}

struct Model<'a> {
    shape: &'a Shape,
    statistics: &'a dyn Statistics,
    goal: &'a Goal<'a>,
    /// The factors, then the negated relations.
    relations: Vec<(&'a Factor<Summary>, &'a [ColumnId])>,
    edges: Vec<VarSet>,
    /// By variable: how many values its unary lets through.
    allowed: Vec<f64>,
}

impl Model<'_> {
    fn factors(&self) -> &[(&Factor<Summary>, &[ColumnId])] {
        &self.relations[..self.shape.factors.len()]
    }

    /// The variables that may come next: those of the current stage, joined to a bound one if any is.
    fn choices(&self, order: &Order, vars: VarSet) -> VarSet {
        let mut stages = self.goal.stages.iter().map(|&stage| stage - order.placed);
        let open = stages
            .find(|stage| !stage.is_empty())
            .unwrap_or(vars - order.placed);
        if order.vars.is_empty() {
            return open & self.goal.first;
        }
        let joined = open
            & (order
                .placed
                .neighbours(&self.edges[..self.shape.factors.len()])
                | self.goal.nested_vars());
        if joined.is_empty() { open } else { joined }
    }

    /// The mean length, over the bindings of `order`, of the row of `column` for `var`.
    fn row_length(&self, order: &Order, var: Var, column: ColumnId, tuples: f64) -> f64 {
        let is_followed = |vars: &[Var]| {
            vars.contains(&var)
                && vars
                    .iter()
                    .filter(|&&own| order.placed.contains(own))
                    .count()
                    > 1
        };
        let followed = self
            .factors()
            .iter()
            .filter(|(factor, _)| is_followed(&factor.vars));
        let ways = followed.filter_map(|(factor, columns)| {
            Some(
                self.statistics
                    .fan_out(columns[factor.column_of(var)?], column),
            )
        });
        // Values that other relations hold too are taken to be the ones with the tuples.
        let values = self
            .statistics
            .distinct(column)
            .min(if order.vars[0] == var {
                order.bindings[0].max(self.allowed[var] / 8.0)
            } else {
                f64::MAX
            });
        ways.reduce(f64::max)
            .unwrap_or_else(|| (tuples / values).min(self.statistics.fan_out(column, column)))
    }

    fn extend(&self, order: &Order, var: Var) -> Order {
        let mut next = order.clone();
        next.vars.push(var);
        next.placed |= VarSet::single(var);
        let (depth, size) = (order.vars.len(), f64::from(self.shape.sizes[var]).max(1.0));

        // Each row that holds `var`, as the depth that picks it and its length; and the values that start rows.
        let (mut rows, mut marking, mut roots, mut home) =
            (Vec::new(), Vec::new(), self.allowed[var], None);
        for (index, (factor, ids)) in self.relations.iter().enumerate() {
            let Some(column) = factor.column_of(var) else {
                continue;
            };
            let columns: Vec<usize> = next
                .vars
                .iter()
                .filter_map(|&placed| factor.column_of(placed))
                .collect();
            let picked_at = order
                .vars
                .iter()
                .rposition(|&placed| factor.vars.contains(&placed));
            match columns[..] {
                _ if index >= self.shape.factors.len() => {}
                [_] => roots = roots.min(self.statistics.distinct(ids[column])),
                [first, _] => {
                    let length =
                        self.row_length(order, factor.vars[first], ids[first], factor.rows.tuples);
                    rows.push((picked_at, length.min(self.statistics.distinct(ids[column]))));
                    // The rows of the first variable are each marked once.
                    let marked = picked_at.map_or(0.0, |at| {
                        if at == 0 {
                            factor.rows.tuples
                        } else {
                            order.bindings[at] * length
                        }
                    });
                    marking.push((picked_at, marked * cost::SUM));
                    home = home.or(Some([ids[first], ids[column]]).filter(|&trie| {
                        picked_at == Some(0) && (depth == 1 || order.home == Some(trie))
                    }));
                }
                _ => rows.push((picked_at, 1.5)),
            }
            let trie: Vec<ColumnId> = columns.iter().map(|&column| ids[column]).collect();
            if columns.len() == factor.vars.len() && !next.tries.contains(&trie) {
                // The stored order is the likelier one to be sorted already.
                next.cost +=
                    factor.rows.tuples * cost::SORT * if columns.is_sorted() { 1.0 } else { 1.2 };
                next.tries.push(trie);
            }
        }
        next.home = home;

        let reach = self
            .goal
            .nested
            .iter()
            .filter(|(own, _)| *own == var)
            .map(|(_, reach)| *reach)
            .reduce(f64::min);
        let scanned = rows
            .iter()
            .max_by_key(|(picked_at, _)| *picked_at)
            .map_or(reach.unwrap_or(roots), |(_, length)| *length);
        let mut lengths: Vec<f64> = rows
            .iter()
            .map(|(_, length)| *length)
            .chain(reach)
            .collect();
        lengths.sort_by(f64::total_cmp);
        let found = lengths.split_first().map_or(roots, |(shortest, others)| {
            // Real relations are correlated, so an intersection keeps more than chance would.
            let kept: f64 = others
                .iter()
                .chain([&self.allowed[var]])
                .map(|length| (length / size).cbrt().min(1.0))
                .product();
            shortest * kept
        });
        let scanned = scanned.min(16.0 * lengths.first().unwrap_or(&roots))
            * if reach.is_some() { cost::SUM } else { 1.0 };

        let so_far = order.bindings.last().copied().unwrap_or(1.0);
        let neighbours = VarSet::single(var).neighbours(&self.edges);
        let anchor = order
            .vars
            .iter()
            .rposition(|&placed| neighbours.contains(placed));
        let (cost, bindings) = match anchor
            .filter(|_| neighbours.within(order.placed) && !self.goal.output.contains(var))
        {
            Some(anchor) => {
                let opened = anchor
                    .checked_sub(1)
                    .map_or(1.0, |before| order.bindings[before]);
                let relations = self
                    .relations
                    .iter()
                    .filter(|(factor, _)| factor.vars.contains(&var))
                    .count();
                let is_one_range = relations == 1 && reach.is_none() && self.allowed[var] >= size;
                let scanned = if is_one_range {
                    scanned * cost::SHARE_IN_ONE_RANGE
                } else {
                    scanned
                };
                (
                    opened * cost::OPEN + order.bindings[anchor] * (cost::ROW + scanned),
                    so_far,
                )
            }
            None if rows.is_empty() && reach.is_some() => {
                (so_far * (cost::OPEN + found * cost::ROW), so_far * found)
            }
            None => (
                so_far * (cost::OPEN / 2.0 + scanned + found * cost::SUM),
                so_far * found,
            ),
        };
        let last_pick = rows.iter().map(|(picked_at, _)| *picked_at).max().flatten();
        let cost = cost
            + marking
                .iter()
                .filter(|(picked_at, _)| *picked_at < last_pick)
                .map(|(_, cost)| cost)
                .sum::<f64>();
        let in_matrices = depth >= 3
            && home.is_some()
            && anchor == Some(depth - 1)
            && self.goal.output.within(VarSet::single(order.vars[0]));
        next.cost += cost
            * if in_matrices {
                cost::SHARE_IN_MATRICES
            } else {
                1.0
            };
        next.bindings.push(bindings);
        next
    }
}
