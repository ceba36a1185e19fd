//! The formula that an operator evaluates.
//!
//! A formula gives each tuple a weight: how often SQL would return it. Values are codes
//! that keep their order, and NULL is a code like any other, equal to itself. SQL's
//! rules for NULL are spelled out as conditions by whoever writes the formula.

use super::{Condition, Connective, Semantics, Sign, Var, VarSet};

/// A condition of a block. `S` describes a set of values.
pub type Clause<S> = Condition<S, Atom<S>>;

/// A join, filtered and projected. Each block has variables of its own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Block<S> {
    /// Their weights multiply. Every variable is in one of them.
    pub atoms: Vec<Atom<S>>,
    /// Atoms of one variable that multiply likewise, but by one where they have no
    /// tuple: a left join whose right columns are not used.
    pub optional: Vec<Atom<S>>,
    pub conditions: Vec<Clause<S>>,
    /// Only in the outermost block of a question.
    pub lookups: Vec<Lookup<S>>,
    /// Weights add up over the other variables. A variable may repeat here.
    pub output: Vec<Var>,
    /// As a set, weights above one become one.
    pub semantics: Semantics,
}

/// EXISTS or NOT EXISTS of a tuple that must do more than equal the block's. The variables of its
/// atom that the block lacks are its own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Lookup<S> {
    pub atom: Atom<S>,
    pub sign: Sign,
    /// What a tuple must pass to be a match. None of them has an atom.
    pub conditions: Vec<Clause<S>>,
}

/// A relation with a variable for each column. A repeated variable makes columns equal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct Atom<S> {
    pub relation: Relation<S>,
    pub vars: Vec<Var>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Relation<S> {
    /// Some columns of one of the operator's inputs.
    Input { index: usize, columns: Vec<usize> },
    /// The outputs of blocks, whose weights add.
    Union(Vec<Block<S>>),
}

impl<S> Default for Block<S> {
    fn default() -> Self {
        Self {
            atoms: Vec::new(),
            optional: Vec::new(),
            conditions: Vec::new(),
            lookups: Vec::new(),
            output: Vec::new(),
            semantics: Semantics::Bag,
        }
    }
}

impl<S> Atom<S> {
    pub fn derived(block: Block<S>, vars: Vec<Var>) -> Self {
        Self {
            relation: Relation::Union(vec![block]),
            vars,
        }
    }

    /// The position of each variable's first occurrence.
    pub fn first_positions(&self) -> Vec<usize> {
        (0..self.vars.len())
            .filter(|&at| !self.vars[..at].contains(&self.vars[at]))
            .collect()
    }

    /// The inputs that it reads, however deep.
    pub fn inputs(&self) -> Vec<usize> {
        match &self.relation {
            Relation::Input { index, .. } => vec![*index],
            Relation::Union(branches) => branches
                .iter()
                .flat_map(Block::all_atoms)
                .flat_map(Self::inputs)
                .collect(),
        }
    }

    pub fn branches(&self) -> &[Block<S>] {
        match &self.relation {
            Relation::Input { .. } => &[],
            Relation::Union(branches) => branches,
        }
    }

    fn translate<T>(
        &self,
        var: &impl Fn(Var) -> Var,
        set: &impl Fn(Var, &S) -> Clause<T>,
    ) -> Atom<T> {
        let relation = match &self.relation {
            Relation::Input { index, columns } => Relation::Input {
                index: *index,
                columns: columns.clone(),
            },
            Relation::Union(branches) => {
                let branches = branches.iter().map(|branch| branch.translate(var, set));
                Relation::Union(branches.filter(|branch| !branch.is_false()).collect())
            }
        };
        Atom {
            relation,
            vars: self.vars.iter().map(|&v| var(v)).collect(),
        }
    }
}

impl<S> Block<S> {
    /// The variables of this block, not those of the blocks within it.
    pub fn vars(&self) -> VarSet {
        self.atoms
            .iter()
            .flat_map(|atom| atom.vars.iter().copied())
            .collect()
    }

    /// The output variables, each once.
    pub fn distinct_output(&self) -> Vec<Var> {
        VarSet::of(&self.output).iter().collect()
    }

    /// This block's atoms in every role.
    pub fn all_atoms(&self) -> Vec<&Atom<S>> {
        let tested = self
            .conditions
            .iter()
            .flat_map(Clause::atoms)
            .chain(self.lookups.iter().map(|lookup| &lookup.atom));
        self.atoms
            .iter()
            .chain(&self.optional)
            .chain(tested)
            .collect()
    }

    /// This block, then all blocks within it.
    pub fn all_blocks(&self) -> Vec<&Self> {
        let inner = self
            .all_atoms()
            .into_iter()
            .flat_map(Atom::branches)
            .flat_map(Self::all_blocks);
        std::iter::once(self).chain(inner).collect()
    }

    /// Whether some of its atoms share no variable with the others.
    pub fn is_product(&self) -> bool {
        let edges: Vec<VarSet> = self
            .atoms
            .iter()
            .map(|atom| VarSet::of(&atom.vars))
            .collect();
        self.vars().components(&edges).len() > 1
    }

    /// The atoms that make it cyclic.
    pub fn cyclic_core(&self) -> Vec<&Atom<S>> {
        let atoms = self.all_atoms();
        let edges: Vec<VarSet> = atoms.iter().map(|atom| VarSet::of(&atom.vars)).collect();
        cyclic_core(&edges)
            .into_iter()
            .map(|at| atoms[at])
            .collect()
    }

    /// Calls `visit` on every atom, at every depth.
    pub fn for_each_atom_mut(&mut self, visit: &mut impl FnMut(&mut Atom<S>)) {
        let mut atoms: Vec<&mut Atom<S>> =
            self.atoms.iter_mut().chain(&mut self.optional).collect();
        atoms.extend(self.lookups.iter_mut().map(|lookup| &mut lookup.atom));
        let mut clauses: Vec<&mut Clause<S>> = self.conditions.iter_mut().collect();
        while let Some(clause) = clauses.pop() {
            match clause {
                Clause::Member(atom) | Clause::Absent(atom) => atoms.push(atom),
                Clause::All(parts) | Clause::Any(parts) => clauses.extend(parts),
                Clause::Compare(..) | Clause::In(..) => {}
            }
        }
        for atom in atoms {
            visit(atom);
            if let Relation::Union(branches) = &mut atom.relation {
                branches
                    .iter_mut()
                    .for_each(|branch| branch.for_each_atom_mut(visit));
            }
        }
    }

    pub fn is_false(&self) -> bool {
        self.conditions
            .iter()
            .any(|condition| condition.as_constant() == Some(false))
    }

    /// Renames the variables and replaces the sets, at every depth, folding constants.
    pub fn translate<T>(
        &self,
        var: &impl Fn(Var) -> Var,
        set: &impl Fn(Var, &S) -> Clause<T>,
    ) -> Block<T> {
        let membership = |atom: &Atom<S>, sign: Sign| match atom.translate(var, set) {
            Atom {
                relation: Relation::Union(branches),
                ..
            } if branches.is_empty() => Clause::constant(sign == Sign::Absent),
            atom => Clause::membership(atom, sign),
        };
        let all = |clauses: &[Clause<S>]| {
            Clause::combine(
                Connective::And,
                clauses
                    .iter()
                    .map(|clause| clause.map(var, set, membership)),
            )
            .into_conjuncts()
        };
        let lookup = |own: &Lookup<S>| Lookup {
            atom: own.atom.translate(var, set),
            sign: own.sign,
            conditions: all(&own.conditions),
        };
        Block {
            atoms: self
                .atoms
                .iter()
                .map(|atom| atom.translate(var, set))
                .collect(),
            optional: self
                .optional
                .iter()
                .map(|atom| atom.translate(var, set))
                .collect(),
            conditions: all(&self.conditions),
            lookups: self.lookups.iter().map(lookup).collect(),
            output: self.output.iter().map(|&v| var(v)).collect(),
            semantics: self.semantics,
        }
    }
}

/// The positions of the edges that remain once the acyclic ears are removed (the GYO reduction).
pub fn cyclic_core(edges: &[VarSet]) -> Vec<usize> {
    let mut left: Vec<usize> = (0..edges.len()).collect();
    loop {
        let is_ear = |&ear: &usize| {
            let others = || {
                left.iter()
                    .filter(|&&other| other != ear)
                    .map(|&other| edges[other])
            };
            let shared = edges[ear] & others().fold(VarSet::EMPTY, |all, vars| all | vars);
            shared.is_empty() || others().any(|vars| shared.within(vars))
        };
        match left.iter().position(is_ear) {
            Some(ear) => left.remove(ear),
            None => return left,
        };
    }
}
