//! Numbering a draft's variables and inputs.

use datafusion::logical_expr::{Expr, LogicalPlan};

use super::draft::{TermId, Terms};
use super::leaves::{self, can_share};
use crate::exec::InputSpec;
use crate::formula::{Atom, Block, Clause, Lookup, MAX_VARS, Relation};
use crate::table::encoding::ValueSet;

/// The most table occurrences in one operator.
const MAX_ATOMS: usize = 256;

pub struct FusionInput<'a> {
    pub plan: &'a LogicalPlan,
    /// The columns that the query's positions refer to.
    pub columns: Vec<Expr>,
}

/// Variables here are classes of terms, and after those, the row number of each leaf.
pub struct Numberer<'t, 'a> {
    pub terms: &'t Terms<'a>,
    inputs: Vec<FusionInput<'a>>,
    specs: Vec<InputSpec>,
    /// The variables that are kept, in the order of their final numbers.
    vars: Vec<usize>,
    /// Leaves that have been given an input.
    input_of: Vec<(usize, usize)>,
    atoms: usize,
}

impl<'t, 'a> Numberer<'t, 'a> {
    pub fn new(terms: &'t Terms<'a>) -> Self {
        Self {
            terms,
            inputs: Vec::new(),
            specs: Vec::new(),
            vars: Vec::new(),
            input_of: Vec::new(),
            atoms: 0,
        }
    }

    pub fn into_inputs(self) -> (Vec<FusionInput<'a>>, Vec<InputSpec>) {
        (self.inputs, self.specs)
    }

    /// The final number of a variable that was kept.
    pub fn number_of(&self, var: usize) -> usize {
        self.vars.iter().take_while(|&&own| own != var).count()
    }

    fn class(&self, term: TermId) -> usize {
        self.terms.classes.find(term)
    }

    pub fn row_number(&self, leaf: usize) -> usize {
        self.terms.terms.len() + leaf
    }

    /// Gives leaf atoms their variables, and replaces every term by its class.
    pub fn fill_leaves(&self, block: &mut Block<ValueSet>) {
        *block = block.translate(&|term| self.class(term), &|var, set| {
            Clause::In(var, set.clone())
        });
        block.for_each_atom_mut(&mut |atom| {
            if let Relation::Input { index, .. } = atom.relation {
                atom.vars = self.terms.leaves[index]
                    .terms
                    .iter()
                    .map(|&term| self.class(term))
                    .chain([self.row_number(index)])
                    .collect();
            }
        });
    }

    /// The variables that a block joins or tests.
    pub fn constrained(&self, block: &Block<ValueSet>) -> Vec<usize> {
        let mut occurrences: Vec<usize> = block
            .atoms
            .iter()
            .flat_map(|atom| atom.vars.iter().copied())
            .collect();
        occurrences.sort_unstable();
        let mut used: Vec<usize> = occurrences
            .chunk_by(|a, b| a == b)
            .filter(|run| run.len() > 1)
            .map(|run| run[0])
            .collect();
        used.extend(
            block
                .optional
                .iter()
                .chain(block.conditions.iter().flat_map(Clause::atoms))
                .flat_map(|atom| &atom.vars),
        );
        used.extend(
            block
                .lookups
                .iter()
                .flat_map(|lookup| &lookup.atom.vars)
                .filter(|var| occurrences.contains(var)),
        );
        for condition in block
            .conditions
            .iter()
            .chain(block.lookups.iter().flat_map(|lookup| &lookup.conditions))
        {
            condition.for_each_leaf(&mut |leaf| match leaf {
                Clause::Compare(a, _, b) => used.extend([a, b]),
                Clause::In(var, _) => used.push(*var),
                _ => {}
            });
        }
        used
    }

    fn number(&mut self, var: usize) -> Option<usize> {
        Some(position_or_push(&mut self.vars, var)).filter(|&number| number < MAX_VARS)
    }

    /// Drops the columns that nothing reads, and numbers the rest. Expressions read `carried`.
    pub fn prune(&mut self, block: Block<ValueSet>, carried: &[usize]) -> Option<Block<ValueSet>> {
        let mut used = self.constrained(&block);
        used.extend(block.output.iter().chain(carried));
        let atoms = block
            .atoms
            .iter()
            .map(|atom| self.prune_atom(atom, &used))
            .collect::<Option<_>>()?;
        let optional = block
            .optional
            .iter()
            .map(|atom| self.prune_atom(atom, &used))
            .collect::<Option<_>>()?;
        let sought: Vec<_> = block
            .lookups
            .iter()
            .map(|lookup| self.prune_atom(&lookup.atom, &used))
            .collect::<Option<_>>()?;
        let numbers = self.vars.clone();
        let number = |var: usize| numbers.iter().take_while(|&&own| own != var).count();
        let mut conditions = Vec::new();
        for condition in &block.conditions {
            let mut atom = |atom: &Atom<ValueSet>, sign| {
                self.prune_atom(atom, &used)
                    .map(|atom| Clause::membership(atom, sign))
                    .ok_or(())
            };
            position_or_push(
                &mut conditions,
                condition
                    .try_map(
                        &number,
                        &mut |var, set| Ok(Clause::In(var, set.clone())),
                        &mut atom,
                    )
                    .ok()?,
            );
        }
        let renumbered = |clause: &Clause<ValueSet>| {
            clause.map(
                &number,
                |var, set| Clause::In(var, set.clone()),
                |atom, sign| Clause::membership(atom.clone(), sign),
            )
        };
        let lookup = |(own, atom): (&Lookup<ValueSet>, _)| Lookup {
            atom,
            sign: own.sign,
            conditions: own.conditions.iter().map(renumbered).collect(),
        };
        Some(Block {
            lookups: block.lookups.iter().zip(sought).map(lookup).collect(),
            atoms,
            optional,
            conditions,
            output: block.output.iter().map(|&var| number(var)).collect(),
            semantics: block.semantics,
        })
    }

    fn prune_atom(&mut self, atom: &Atom<ValueSet>, used: &[usize]) -> Option<Atom<ValueSet>> {
        // Dropping a column under DISTINCT would merge rows.
        let keeps_all = atom
            .branches()
            .iter()
            .any(|branch| branch.semantics.is_set());
        let kept: Vec<usize> = (0..atom.vars.len())
            .filter(|&at| keeps_all || used.contains(&atom.vars[at]))
            .collect();
        let vars = kept
            .iter()
            .map(|&at| self.number(atom.vars[at]))
            .collect::<Option<_>>()?;
        let relation = match &atom.relation {
            Relation::Input { index: leaf, .. } => {
                self.atoms += 1;
                (self.atoms <= MAX_ATOMS).then_some(())?;
                let (index, leaf) = (self.input_for(*leaf), &self.terms.leaves[*leaf]);
                let keys: Vec<Option<usize>> = kept
                    .iter()
                    .map(|&at| leaf.columns.get(at).map(|expr| self.column_in(index, expr)))
                    .collect();
                Relation::Input {
                    index,
                    columns: keys
                        .into_iter()
                        .map(|key| position_or_push(&mut self.specs[index].keys, key))
                        .collect(),
                }
            }
            Relation::Union(branches) => {
                let narrowed = |branch: &Block<ValueSet>| Block {
                    output: kept.iter().map(|&at| branch.output[at]).collect(),
                    ..branch.clone()
                };
                Relation::Union(
                    branches
                        .iter()
                        .map(|branch| self.prune(narrowed(branch), &[]))
                        .collect::<Option<_>>()?,
                )
            }
        };
        Some(Atom { relation, vars })
    }

    pub fn input_for(&mut self, leaf: usize) -> usize {
        if let Some(&(_, input)) = self.input_of.iter().find(|(own, _)| *own == leaf) {
            return input;
        }
        let plan = self.terms.leaves[leaf].plan;
        let input = self
            .inputs
            .iter()
            .position(|input| can_share(input.plan, plan))
            .unwrap_or_else(|| {
                let name = leaves::table_name(plan).unwrap_or_else(|| "input".to_owned());
                let twins = self
                    .specs
                    .iter()
                    .filter(|spec| spec.name.split('#').next() == Some(&name))
                    .count();
                self.specs.push(InputSpec {
                    name: if twins == 0 {
                        name
                    } else {
                        format!("{name}#{}", twins + 1)
                    },
                    keys: Vec::new(),
                    is_steady: false,
                });
                self.inputs.push(FusionInput {
                    plan,
                    columns: Vec::new(),
                });
                self.inputs.len() - 1
            });
        self.input_of.push((leaf, input));
        input
    }

    /// The position of a column among the keys of an input.
    pub fn key_in(&mut self, input: usize, expr: &Expr) -> usize {
        let column = self.column_in(input, expr);
        position_or_push(&mut self.specs[input].keys, Some(column))
    }

    pub fn column_in(&mut self, input: usize, expr: &Expr) -> usize {
        position_or_push(&mut self.inputs[input].columns, expr.clone())
    }
}

pub fn position_or_push<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items
        .iter()
        .position(|own| *own == item)
        .unwrap_or_else(|| {
            items.push(item);
            items.len() - 1
        })
}
