//! Formulas as text, with the paper's operators.

use std::fmt;

use super::{Atom, Block, Clause, Relation, Sign, Var, VarSet};
use crate::quadtree::Comparison;

impl<S: fmt::Display> Block<S> {
    /// `names` are those of the inputs.
    pub fn describe(&self, names: &[String]) -> String {
        block_text(self, names)
    }
}

/// Sets of three or more variables of which every two must differ.
fn all_different<S>(conditions: &[Clause<S>]) -> Vec<VarSet> {
    let pairs = conditions.iter().filter_map(|clause| match clause {
        Clause::Compare(a, Comparison::NotEqual, b) => Some(VarSet::of(&[*a, *b])),
        _ => None,
    });
    let (pairs, mut groups): (Vec<VarSet>, Vec<VarSet>) = (pairs.collect(), Vec::new());
    for &pair in &pairs {
        if !groups.iter().any(|&group| pair.within(group)) {
            let joins =
                |group: VarSet, var: Var| group.within(VarSet::single(var).neighbours(&pairs));
            groups.push(pair.neighbours(&pairs).iter().fold(pair, |group, var| {
                if joins(group, var) {
                    group | VarSet::single(var)
                } else {
                    group
                }
            }));
        }
    }
    groups.retain(|group| group.len() > 2);
    groups
}

pub fn var_list(vars: &[Var]) -> String {
    vars.iter()
        .map(|var| format!("v{var}"))
        .collect::<Vec<_>>()
        .join(", ")
}

fn call(operator: &str, mut parts: Vec<String>) -> String {
    if parts.len() == 1 {
        parts.remove(0)
    } else {
        format!("{operator}({})", parts.join(", "))
    }
}

fn block_text<S: fmt::Display>(block: &Block<S>, names: &[String]) -> String {
    let atoms = block.atoms.iter().map(|atom| atom_text(atom, names));
    let optional = block
        .optional
        .iter()
        .map(|atom| format!("OPTIONAL {}", atom_text(atom, names)));
    let groups = all_different(&block.conditions);
    let is_grouped = |clause: &&Clause<S>| matches!(clause, Clause::Compare(a, Comparison::NotEqual, b) if groups.iter().any(|group| group.contains(*a) && group.contains(*b)));
    let conditions = block
        .conditions
        .iter()
        .filter(|clause| !is_grouped(clause))
        .map(|clause| clause_text(clause, names));
    let conditions = conditions.chain(groups.iter().map(|group| {
        format!(
            "ALL DIFFERENT({})",
            var_list(&group.iter().collect::<Vec<_>>())
        )
    }));
    let lookups = block.lookups.iter().map(|lookup| {
        let parts = std::iter::once(atom_text(&lookup.atom, names)).chain(
            lookup
                .conditions
                .iter()
                .map(|clause| clause_text(clause, names)),
        );
        format!(
            "{}EXISTS {}",
            if lookup.sign == Sign::Absent {
                "NOT "
            } else {
                ""
            },
            call("AND", parts.collect())
        )
    });
    let body = call(
        "AND",
        atoms
            .chain(optional)
            .chain(conditions)
            .chain(lookups)
            .collect(),
    );
    format!(
        "{}[{}] <- {body}",
        if block.semantics.is_set() {
            "DISTINCT "
        } else {
            ""
        },
        var_list(&block.output)
    )
}

fn atom_text<S: fmt::Display>(atom: &Atom<S>, names: &[String]) -> String {
    let relation = match &atom.relation {
        Relation::Input { index, .. } => names[*index].clone(),
        Relation::Union(branches) => call(
            "OR",
            branches
                .iter()
                .map(|b| format!("{{{}}}", block_text(b, names)))
                .collect(),
        ),
    };
    format!("{relation}({})", var_list(&atom.vars))
}

fn clause_text<S: fmt::Display>(clause: &Clause<S>, names: &[String]) -> String {
    let texts = |parts: &[Clause<S>]| parts.iter().map(|part| clause_text(part, names)).collect();
    match clause {
        Clause::Compare(a, comparison, b) => format!("v{a} {comparison} v{b}"),
        Clause::In(var, set) => format!("v{var} {set}"),
        Clause::Member(atom) => format!("EXISTS {}", atom_text(atom, names)),
        Clause::Absent(atom) => format!("NOT {}", atom_text(atom, names)),
        Clause::All(parts) => call("AND", texts(parts)),
        Clause::Any(parts) => call("OR", texts(parts)),
    }
}
