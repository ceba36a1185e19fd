//! From a draft to a query: drop unused columns, number the variables, share inputs.

use std::sync::Arc;

use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Projection};

use super::draft::{Draft, Fused, OrRefuse, Origin, TermId, Terms, term_of, terms_in};
use super::leaves::{self, can_share, is_in_place};
use super::node::{QdagJoin, Sealed, extension};
use crate::exec::{InputSpec, Output, Query};
use crate::formula::{Atom, Block, Clause, MAX_VARS, Relation};
use crate::table::encoding::{ValueSet, is_exact_key, keeps_keys};

/// A subplan that can be one operator.
pub struct Fusion<'a> {
    pub query: Query,
    pub inputs: Vec<FusionInput<'a>>,
    root: &'a LogicalPlan,
    /// What must still be computed above the operator, if anything.
    above: Option<Above>,
}

pub struct FusionInput<'a> {
    pub plan: &'a LogicalPlan,
    /// The columns that the query's positions refer to.
    pub columns: Vec<Expr>,
}

struct Above {
    schema: DFSchemaRef,
    predicate: Option<Expr>,
    columns: Vec<Expr>,
}

/// The most table occurrences in one operator.
const MAX_ATOMS: usize = 256;

const TOO_LARGE: &str = "it has more than 256 tables or 512 variables";

impl<'a> Fusion<'a> {
    /// `counts` columns of `count(*)` follow the draft's own.
    pub fn finish(terms: &Terms<'a>, draft: Draft, counts: usize, root: &'a LogicalPlan) -> Fused<'a, Self> {
        let Draft { mut block, columns, residuals } = draft;
        // The operator widens the groups of a count itself, as nothing can come between it and the count.
        let plain = columns.iter().zip(root.schema().fields()).map(|(expr, field)| {
            let term = expr.try_as_col().and_then(term_of)?;
            let (from, to) = (terms.data_type(term), field.data_type());
            (from == to || (counts > 0 && keeps_keys(from, to))).then_some(term)
        });
        let plain: Option<Vec<TermId>> = plain.collect::<Option<_>>().filter(|_| residuals.is_empty());
        let (wanted, above) = match plain {
            Some(wanted) => (wanted, None),
            None => {
                let mut wanted: Vec<TermId> = columns.iter().chain(&residuals).flat_map(terms_in).collect();
                wanted.sort_unstable();
                wanted.dedup();
                let schema = Arc::new(terms.schema_of(&wanted).or_refuse(root, "its columns have no schema")?);
                (wanted, Some(Above { schema, predicate: conjunction(residuals), columns }))
            }
        };
        wanted.iter().try_for_each(|&term| terms.require_value(term).map(drop))?;

        let mut finisher =
            Finisher { terms, inputs: Vec::new(), specs: Vec::new(), vars: Vec::new(), input_of: Vec::new(), atoms: 0 };
        block.output.clear();
        finisher.fill_leaves(&mut block);
        let used = finisher.constrained(&block);
        let mut fetched = Vec::new();
        for &term in &wanted {
            let var = finisher.carrier(term, &used, counts > 0);
            if !block.output.contains(&var) {
                block.output.push(var);
            }
            fetched.push((term, var, block.output.iter().take_while(|&&own| own != var).count()));
        }
        let mut block = finisher.prune(block).or_refuse(root, TOO_LARGE)?;
        let output = |(term, var, position): (TermId, usize, usize)| match terms.terms[term].origin {
            Origin::Leaf { leaf, column } if var >= terms.terms.len() => {
                let input = finisher.input_for(leaf);
                Output::Payload {
                    position,
                    input,
                    column: finisher.column_in(input, &terms.leaves[leaf].columns[column]),
                }
            }
            _ => Output::Key(position),
        };
        let outputs = fetched.into_iter().map(output).chain(std::iter::repeat_n(Output::Count, counts)).collect();
        if counts == 0 {
            block = unwrap_distinct(block);
        }
        Ok(Self { query: Query { block, inputs: finisher.specs, outputs }, inputs: finisher.inputs, root, above })
    }

    /// Whether the operator alone does all that the subplan did, but for computing columns.
    pub fn has_no_residual(&self) -> bool {
        self.above.as_ref().is_none_or(|above| above.predicate.is_none())
    }

    /// The plan that takes the place of the root. `refine` rewrites each input.
    pub fn into_plan(
        self,
        reason: &'static str,
        mut refine: impl FnMut(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<LogicalPlan> {
        let Self { mut query, inputs, root, above } = self;
        let mut plans = Vec::new();
        for (index, input) in inputs.iter().enumerate() {
            let (plan, positions) = leaves::with_columns(input.plan, &input.columns)?;
            query.inputs[index].keys.iter_mut().flatten().for_each(|key| *key = positions[*key]);
            for output in &mut query.outputs {
                match output {
                    Output::Payload { input, column, .. } if *input == index => *column = positions[*column],
                    _ => {}
                }
            }
            plans.push(refine(plan)?);
        }
        let node = |schema: &DFSchemaRef, original: Option<LogicalPlan>| {
            let join = QdagJoin { query: Arc::new(query), inputs: plans, schema: Arc::clone(schema), reason };
            extension(Sealed { rewritten: Arc::new(extension(join)), original: original.map(Arc::new) })
        };
        let Some(Above { schema, predicate, columns }) = above else {
            return Ok(node(root.schema(), Some(root.clone())));
        };
        let mut plan = node(&schema, None);
        if let Some(predicate) = predicate {
            plan = LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(plan))?);
        }
        let named = columns
            .into_iter()
            .zip(root.schema().iter())
            .map(|(expr, (table, field))| expr.alias_qualified(table.cloned(), field.name()));
        Ok(LogicalPlan::Projection(Projection::try_new_with_schema(
            named.collect(),
            Arc::new(plan),
            Arc::clone(root.schema()),
        )?))
    }
}

/// A block that only passes on the columns of a DISTINCT becomes that DISTINCT.
fn unwrap_distinct(block: Block<ValueSet>) -> Block<ValueSet> {
    match &block.atoms[..] {
        [atom] if block.conditions.is_empty() && block.optional.is_empty() && atom.vars == block.output => {
            match atom.branches() {
                [only] => only.clone(),
                _ => block,
            }
        }
        _ => block,
    }
}

/// Variables here are classes of terms, and after those, the row number of each leaf.
struct Finisher<'t, 'a> {
    terms: &'t Terms<'a>,
    inputs: Vec<FusionInput<'a>>,
    specs: Vec<InputSpec>,
    /// The variables that are kept, in the order of their final numbers.
    vars: Vec<usize>,
    /// Leaves that have been given an input.
    input_of: Vec<(usize, usize)>,
    atoms: usize,
}

impl Finisher<'_, '_> {
    fn class(&self, term: TermId) -> usize {
        self.terms.classes.find(term)
    }

    fn row_number(&self, leaf: usize) -> usize {
        self.terms.terms.len() + leaf
    }

    /// Gives leaf atoms their variables, and replaces every term by its class.
    fn fill_leaves(&self, block: &mut Block<ValueSet>) {
        *block = block.translate(&|term| self.class(term), &|var, set| Clause::In(var, set.clone()));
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
    fn constrained(&self, block: &Block<ValueSet>) -> Vec<usize> {
        let mut occurrences: Vec<usize> = block.atoms.iter().flat_map(|atom| atom.vars.iter().copied()).collect();
        occurrences.sort_unstable();
        let mut used: Vec<usize> =
            occurrences.chunk_by(|a, b| a == b).filter(|run| run.len() > 1).map(|run| run[0]).collect();
        used.extend(block.all_atoms().into_iter().skip(block.atoms.len()).flat_map(|atom| &atom.vars));
        for condition in &block.conditions {
            condition.for_each_leaf(&mut |leaf| match leaf {
                Clause::Compare(a, _, b) => used.extend([a, b]),
                Clause::In(var, _) => used.push(*var),
                _ => {}
            });
        }
        used
    }

    /// The variable that brings a term's value to the output: its own if it is encoded
    /// anyway and exact, and otherwise its leaf's row number.
    fn carrier(&self, term: TermId, constrained: &[usize], is_group: bool) -> usize {
        let Origin::Leaf { leaf, column } = self.terms.terms[term].origin else { return self.class(term) };
        let source = &self.terms.leaves[leaf];
        let is_encoded = constrained.contains(&self.class(term)) || is_in_place(source.plan, &source.columns[column]);
        if is_group || (is_encoded && is_exact_key(self.terms.data_type(term))) {
            self.class(term)
        } else {
            self.row_number(leaf)
        }
    }

    fn number(&mut self, var: usize) -> Option<usize> {
        Some(position_or_push(&mut self.vars, var)).filter(|&number| number < MAX_VARS)
    }

    /// Drops the columns that nothing reads, and numbers the rest.
    fn prune(&mut self, block: Block<ValueSet>) -> Option<Block<ValueSet>> {
        let mut used = self.constrained(&block);
        used.extend(&block.output);
        let atoms = block.atoms.iter().map(|atom| self.prune_atom(atom, &used)).collect::<Option<_>>()?;
        let optional = block.optional.iter().map(|atom| self.prune_atom(atom, &used)).collect::<Option<_>>()?;
        let numbers = self.vars.clone();
        let number = |var: usize| numbers.iter().take_while(|&&own| own != var).count();
        let mut conditions = Vec::new();
        for condition in &block.conditions {
            let mut atom = |atom: &Atom<ValueSet>, sign| {
                self.prune_atom(atom, &used).map(|atom| Clause::membership(atom, sign)).ok_or(())
            };
            position_or_push(
                &mut conditions,
                condition.try_map(&number, &mut |var, set| Ok(Clause::In(var, set.clone())), &mut atom).ok()?,
            );
        }
        Some(Block {
            atoms,
            optional,
            conditions,
            output: block.output.iter().map(|&var| number(var)).collect(),
            semantics: block.semantics,
        })
    }

    fn prune_atom(&mut self, atom: &Atom<ValueSet>, used: &[usize]) -> Option<Atom<ValueSet>> {
        // Dropping a column under DISTINCT would merge rows.
        let keeps_all = atom.branches().iter().any(|branch| branch.semantics.is_set());
        let kept: Vec<usize> = (0..atom.vars.len()).filter(|&at| keeps_all || used.contains(&atom.vars[at])).collect();
        let vars = kept.iter().map(|&at| self.number(atom.vars[at])).collect::<Option<_>>()?;
        let relation = match &atom.relation {
            Relation::Input { index: leaf, .. } => {
                self.atoms += 1;
                (self.atoms <= MAX_ATOMS).then_some(())?;
                let (index, leaf) = (self.input_for(*leaf), &self.terms.leaves[*leaf]);
                let keys: Vec<Option<usize>> =
                    kept.iter().map(|&at| leaf.columns.get(at).map(|expr| self.column_in(index, expr))).collect();
                Relation::Input {
                    index,
                    columns: keys.into_iter().map(|key| position_or_push(&mut self.specs[index].keys, key)).collect(),
                }
            }
            Relation::Union(branches) => {
                let narrowed = |branch: &Block<ValueSet>| Block {
                    output: kept.iter().map(|&at| branch.output[at]).collect(),
                    ..branch.clone()
                };
                Relation::Union(branches.iter().map(|branch| self.prune(narrowed(branch))).collect::<Option<_>>()?)
            }
        };
        Some(Atom { relation, vars })
    }

    fn input_for(&mut self, leaf: usize) -> usize {
        if let Some(&(_, input)) = self.input_of.iter().find(|(own, _)| *own == leaf) {
            return input;
        }
        let plan = self.terms.leaves[leaf].plan;
        let input = self.inputs.iter().position(|input| can_share(input.plan, plan)).unwrap_or_else(|| {
            let name = leaves::table_name(plan).unwrap_or_else(|| "input".to_owned());
            let twins = self.specs.iter().filter(|spec| spec.name.split('#').next() == Some(&name)).count();
            self.specs.push(InputSpec {
                name: if twins == 0 { name } else { format!("{name}#{}", twins + 1) },
                keys: Vec::new(),
            });
            self.inputs.push(FusionInput { plan, columns: Vec::new() });
            self.inputs.len() - 1
        });
        self.input_of.push((leaf, input));
        input
    }

    fn column_in(&mut self, input: usize, expr: &Expr) -> usize {
        position_or_push(&mut self.inputs[input].columns, expr.clone())
    }
}

fn position_or_push<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|own| *own == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}
