//! Which variables share codes, and which columns must supply their values.

use crate::formula::{Atom, Block, Clause, Lookup, Relation, Var};
use crate::union_find::UnionFind;

/// An input, and a position among its keys.
pub type InputColumn = (usize, usize);

/// Variables that are compared or that read the same column, and those columns.
#[derive(Default)]
pub struct Domain {
    pub columns: Vec<InputColumn>,
    /// Columns that between them hold every value that a variable can take. Values found
    /// only in other columns get no code, which drops their tuples early.
    pub cover: Vec<InputColumn>,
    /// Whether nothing depends on its values but which of them are equal, and which are NULL.
    pub is_only_matched: bool,
}

/// The domains, and that of each variable. `cost` is the number of values in a column.
pub fn find<S>(
    root: &Block<S>,
    var_count: usize,
    cost: impl Fn(InputColumn) -> usize,
) -> (Vec<Domain>, Vec<usize>) {
    let mut classes = UnionFind::with_len(var_count);
    let mut readers: Vec<(InputColumn, Var)> = Vec::new();
    for block in root.all_blocks() {
        for condition in block
            .conditions
            .iter()
            .chain(block.lookups.iter().flat_map(|lookup| &lookup.conditions))
        {
            condition.for_each_leaf(&mut |leaf| {
                if let Clause::Compare(a, _, b) = leaf {
                    classes.unite(*a, *b);
                }
            });
        }
        for atom in block.all_atoms() {
            for branch in atom.branches() {
                atom.vars
                    .iter()
                    .zip(&branch.output)
                    .for_each(|(&outer, &inner)| classes.unite(outer, inner));
            }
            let Relation::Input { index, columns } = &atom.relation else {
                continue;
            };
            for (&column, &var) in columns.iter().zip(&atom.vars) {
                match readers.iter().find(|(id, _)| *id == (*index, column)) {
                    Some(&(_, other)) => classes.unite(var, other),
                    None => readers.push(((*index, column), var)),
                }
            }
        }
    }
    let roots: Vec<Var> = (0..var_count)
        .filter(|&var| classes.find(var) == var)
        .collect();
    let domain_of: Vec<usize> = (0..var_count)
        .map(|var| roots.partition_point(|&root| root < classes.find(var)))
        .collect();
    let mut domains: Vec<Domain> = roots.iter().map(|_| Domain::default()).collect();
    readers
        .into_iter()
        .for_each(|(column, var)| domains[domain_of[var]].columns.push(column));

    for (position, block) in root.all_blocks().into_iter().enumerate() {
        // An inner block's outputs matter only where the outer variable has a value.
        for var in block
            .vars()
            .iter()
            .filter(|var| position == 0 || !block.output.contains(var))
        {
            let chosen = &mut domains[domain_of[var]].cover;
            let needed = cheapest_cover(block, var, &|column| {
                if chosen.contains(&column) {
                    0
                } else {
                    cost(column)
                }
            });
            chosen.extend(needed);
            chosen.sort_unstable();
            chosen.dedup();
        }
    }
    for Lookup { atom, .. } in &root.lookups {
        let Relation::Input { index, columns } = &atom.relation else {
            continue;
        };
        for (&column, &var) in columns
            .iter()
            .zip(&atom.vars)
            .filter(|(_, var)| !root.vars().contains(**var))
        {
            let chosen = &mut domains[domain_of[var]].cover;
            chosen.extend(Some((*index, column)).filter(|id| !chosen.contains(id)));
        }
    }
    (domains, domain_of)
}

/// A variable's values all occur in any one atom that holds it, but in a union they may come from any branch.
fn cheapest_cover<S>(
    block: &Block<S>,
    var: Var,
    cost: &impl Fn(InputColumn) -> usize,
) -> Vec<InputColumn> {
    let through = |atom: &Atom<S>| {
        let position = atom.vars.iter().position(|&own| own == var)?;
        Some(match &atom.relation {
            Relation::Input { index, columns } => vec![(*index, columns[position])],
            Relation::Union(branches) => branches
                .iter()
                .flat_map(|branch| cheapest_cover(branch, branch.output[position], cost))
                .collect(),
        })
    };
    block
        .atoms
        .iter()
        .filter_map(through)
        .min_by_key(|cover| cover.iter().map(|&column| cost(column)).sum::<usize>())
        .unwrap_or_default()
}
