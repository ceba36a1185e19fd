//! Boolean conditions on the variables of a join.

use std::convert::Infallible;

use super::{Var, VarSet};
use crate::quadtree::Comparison;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connective {
    And,
    Or,
}

impl Connective {
    /// Under NOT it turns into the other, by De Morgan's laws.
    pub fn for_truth(self, truth: bool) -> Self {
        if truth == (self == Self::And) {
            Self::And
        } else {
            Self::Or
        }
    }
}

/// Whether a tuple must be in a relation, or must not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Sign {
    Member,
    Absent,
}

impl Sign {
    /// The sign under which a membership is `truth`.
    pub fn for_truth(truth: bool) -> Self {
        if truth { Self::Member } else { Self::Absent }
    }
}

/// A two-valued condition. `Set` describes a set of values, and `Atom` a relation applied
/// to variables; each layer has its own form of both.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Condition<Set, Atom> {
    Compare(Var, Comparison, Var),
    In(Var, Set),
    /// The relation holds the variables' values.
    Member(Atom),
    /// The relation does not hold them. NOT occurs nowhere else.
    Absent(Atom),
    /// True when empty.
    All(Vec<Self>),
    /// False when empty.
    Any(Vec<Self>),
}

impl<Set, Atom> Condition<Set, Atom> {
    pub fn constant(value: bool) -> Self {
        if value {
            Self::All(Vec::new())
        } else {
            Self::Any(Vec::new())
        }
    }

    pub fn as_constant(&self) -> Option<bool> {
        match self {
            Self::All(parts) if parts.is_empty() => Some(true),
            Self::Any(parts) if parts.is_empty() => Some(false),
            _ => None,
        }
    }

    /// `All` or `Any` of `parts`, flattened and with constants folded.
    pub fn combine(connective: Connective, parts: impl IntoIterator<Item = Self>) -> Self {
        let (all, mut kept) = (connective == Connective::And, Vec::new());
        for part in parts {
            match part {
                part if part.as_constant() == Some(!all) => return part,
                Self::All(inner) if all => kept.extend(inner),
                Self::Any(inner) if !all => kept.extend(inner),
                part => kept.push(part),
            }
        }
        match kept.len() {
            1 => kept.remove(0),
            _ if all => Self::All(kept),
            _ => Self::Any(kept),
        }
    }

    /// The conditions whose conjunction this is.
    pub fn into_conjuncts(self) -> Vec<Self> {
        match self {
            Self::All(parts) => parts,
            other => vec![other],
        }
    }

    /// Calls `visit` on each condition that is not an `All` or an `Any`.
    pub fn for_each_leaf<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        match self {
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().for_each(|part| part.for_each_leaf(visit))
            }
            leaf => visit(leaf),
        }
    }

    /// The relations that it looks tuples up in, from left to right.
    pub fn atoms(&self) -> Vec<&Atom> {
        let mut atoms = Vec::new();
        self.for_each_leaf(&mut |leaf| {
            if let Self::Member(atom) | Self::Absent(atom) = leaf {
                atoms.push(atom);
            }
        });
        atoms
    }

    pub fn vars(&self, atom_vars: impl Fn(&Atom) -> &[Var]) -> VarSet {
        let mut vars = VarSet::EMPTY;
        self.for_each_leaf(&mut |leaf| match leaf {
            Self::Compare(a, _, b) => vars |= VarSet::of(&[*a, *b]),
            Self::In(var, _) => vars |= VarSet::single(*var),
            Self::Member(atom) | Self::Absent(atom) => vars |= VarSet::of(atom_vars(atom)),
            Self::All(_) | Self::Any(_) => {}
        });
        vars
    }

    /// Translates variables, sets and atoms. `atom` learns whether its atom must be a
    /// member. Constants that the translations return are folded.
    pub fn try_map<S, A, E>(
        &self,
        var: &impl Fn(Var) -> Var,
        set: &mut impl FnMut(Var, &Set) -> Result<Condition<S, A>, E>,
        atom: &mut impl FnMut(&Atom, Sign) -> Result<Condition<S, A>, E>,
    ) -> Result<Condition<S, A>, E> {
        match self {
            Self::Compare(a, op, b) if var(*a) == var(*b) => {
                Ok(Condition::constant(op.holds(0, 0)))
            }
            Self::Compare(a, op, b) => Ok(Condition::Compare(var(*a), *op, var(*b))),
            Self::In(v, values) => set(var(*v), values),
            Self::Member(a) => atom(a, Sign::Member),
            Self::Absent(a) => atom(a, Sign::Absent),
            Self::All(parts) | Self::Any(parts) => {
                let parts = parts
                    .iter()
                    .map(|part| part.try_map(var, set, atom))
                    .collect::<Result<Vec<_>, E>>()?;
                Ok(Condition::combine(
                    Connective::And.for_truth(matches!(self, Self::All(_))),
                    parts,
                ))
            }
        }
    }

    /// [`Self::try_map`] for translations that cannot fail.
    pub fn map<S, A>(
        &self,
        var: &impl Fn(Var) -> Var,
        mut set: impl FnMut(Var, &Set) -> Condition<S, A>,
        mut atom: impl FnMut(&Atom, Sign) -> Condition<S, A>,
    ) -> Condition<S, A> {
        let Ok(mapped) =
            self.try_map::<S, A, Infallible>(var, &mut |v, s| Ok(set(v, s)), &mut |a, m| {
                Ok(atom(a, m))
            });
        mapped
    }

    /// Its opposite, given that of a set.
    pub fn negated(self, complement: &impl Fn(&Set) -> Set) -> Self {
        let each = |parts: Vec<Self>| parts.into_iter().map(|part| part.negated(complement));
        match self {
            Self::Compare(a, comparison, b) => Self::Compare(a, comparison.negated(), b),
            Self::In(var, set) => Self::In(var, complement(&set)),
            Self::Member(atom) => Self::Absent(atom),
            Self::Absent(atom) => Self::Member(atom),
            Self::All(parts) => Self::combine(Connective::Or, each(parts)),
            Self::Any(parts) => Self::combine(Connective::And, each(parts)),
        }
    }

    /// `Member` or `Absent`.
    pub fn membership(atom: Atom, sign: Sign) -> Self {
        if sign == Sign::Member {
            Self::Member(atom)
        } else {
            Self::Absent(atom)
        }
    }
}
