//! What a formula means.

use std::collections::BTreeMap;

use crate::formula::{Atom, Block, Clause, Relation, Var};
use crate::quadtree::RangeSet;

pub type Bag = BTreeMap<Vec<u32>, u64>;
pub type Table = Vec<Vec<u32>>;

/// The definition of a block, by nested loops. Gives up on a large intermediate result.
pub fn model(block: &Block<RangeSet>, tables: &[(usize, Table)]) -> Option<Bag> {
    let mut bags = BTreeMap::new();
    for atom in block.all_atoms() {
        let mut bag = Bag::new();
        if let Relation::Input { index, columns } = &atom.relation {
            tables[*index].1.iter().for_each(|row| {
                *bag.entry(columns.iter().map(|&c| row[c]).collect())
                    .or_default() += 1
            });
        }
        for branch in atom.branches() {
            model(branch, tables)?
                .into_iter()
                .for_each(|(tuple, weight)| *bag.entry(tuple).or_default() += weight);
        }
        bags.insert(std::ptr::from_ref(atom), bag);
    }
    let mut partial = vec![(BTreeMap::<Var, u32>::new(), 1u64)];
    for atom in &block.atoms {
        let mut longer = Vec::new();
        for ((bound, weight), (tuple, times)) in partial
            .iter()
            .flat_map(|p| bags[&std::ptr::from_ref(atom)].iter().map(move |t| (p, t)))
        {
            if atom
                .vars
                .iter()
                .zip(tuple)
                .all(|(var, value)| bound.get(var).is_none_or(|own| own == value))
            {
                let mut bound = bound.clone();
                if atom
                    .vars
                    .iter()
                    .zip(tuple)
                    .all(|(&var, &value)| *bound.entry(var).or_insert(value) == value)
                {
                    longer.push((bound, weight * times));
                }
            }
            (longer.len() < 5000).then_some(())?;
        }
        partial = longer;
    }
    let mut result = Bag::new();
    for (bound, weight) in partial {
        let values = |vars: &[Var]| vars.iter().map(|var| bound[var]).collect::<Vec<_>>();
        let weight_in = |atom: &Atom<RangeSet>| {
            bags[&std::ptr::from_ref(atom)]
                .get(&values(&atom.vars))
                .copied()
                .unwrap_or(0)
        };
        if block
            .conditions
            .iter()
            .all(|clause| holds(clause, &bound, &weight_in))
        {
            let sum = result.entry(values(&block.output)).or_default();
            *sum = if block.semantics.is_set() {
                1
            } else {
                *sum + block
                    .optional
                    .iter()
                    .fold(weight, |w, atom| w * weight_in(atom).max(1))
            };
        }
    }
    Some(result)
}

fn holds(
    clause: &Clause<RangeSet>,
    bound: &BTreeMap<Var, u32>,
    weight_in: &dyn Fn(&Atom<RangeSet>) -> u64,
) -> bool {
    match clause {
        Clause::Compare(a, comparison, b) => comparison.holds(bound[a], bound[b]),
        Clause::In(var, set) => set.ranges().iter().any(|range| range.contains(&bound[var])),
        Clause::Member(atom) => weight_in(atom) > 0,
        Clause::Absent(atom) => weight_in(atom) == 0,
        Clause::All(parts) => parts.iter().all(|part| holds(part, bound, weight_in)),
        Clause::Any(parts) => parts.iter().any(|part| holds(part, bound, weight_in)),
    }
}
