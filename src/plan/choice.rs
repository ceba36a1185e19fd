//! Deciding, in mode `auto`, whether a formula beats the plan that it would replace.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::LogicalPlan;

use super::finish::{Fusion, FusionInput};
use super::leaves::{heaviest_value, is_in_place, is_surely_bounded, quadtree_of, read_same_tables, rows_in_memory};
use super::node::{Remark, Sealed, node_of};
use super::recognise::recognise;
use crate::exec::Query;
use crate::formula::{Atom, Block, Clause, Relation, VarSet};
use crate::options::Mode;
use crate::table::encoding::ValueSet;

pub enum Choice {
    Rewrite(&'static str),
    /// Rewrite, unless a smaller subplan holds the whole cyclic core.
    RewriteCore(&'static str),
    Keep(&'static str),
}

/// The inputs that an atom reads, however deep.
fn inputs_of(atom: &Atom<ValueSet>) -> Vec<usize> {
    match &atom.relation {
        Relation::Input { index, .. } => vec![*index],
        Relation::Union(branches) => branches.iter().flat_map(Block::all_atoms).flat_map(inputs_of).collect(),
    }
}

/// The input of each table occurrence in a cyclic core.
pub fn core_inputs(query: &Query) -> Vec<usize> {
    query.block.all_blocks().into_iter().flat_map(Block::cyclic_core).flat_map(inputs_of).collect()
}

/// Whether some of a block's atoms share no variable with the others.
fn is_product(block: &Block<ValueSet>) -> bool {
    let edges: Vec<VarSet> = block.atoms.iter().map(|atom| VarSet::of(&atom.vars)).collect();
    block.vars().components(&edges).len() > 1
}

impl Fusion<'_> {
    /// What to do if physical planning shows that `original` must be kept, unless it cannot.
    pub fn fallback(&self, original: &LogicalPlan, config: &ConfigOptions) -> Option<Remark> {
        // Sort-merge and nested-loop joins spill to disk. Hash joins do not.
        let spills = (0..self.inputs.len()).any(|input| !self.is_read_in_place(input))
            && (!config.optimizer.prefer_hash_join || self.query.block.all_blocks().into_iter().any(is_product));
        let is_bounded = self.inputs.iter().all(|input| is_surely_bounded(input.plan));
        (spills || !is_bounded).then(|| Remark::Fallback { original: Arc::new(original.clone()), spills })
    }

    pub fn is_read_in_place(&self, index: usize) -> bool {
        let FusionInput { plan, columns } = &self.inputs[index];
        let is_quadtree = matches!(plan, LogicalPlan::TableScan(scan) if quadtree_of(scan).is_some());
        is_quadtree && !self.query.has_payload(index) && columns.iter().all(|column| is_in_place(plan, column))
    }

    fn has_self_join(&self, inputs: &[usize]) -> bool {
        (0..inputs.len()).any(|at| {
            inputs[..at].iter().any(|&other| read_same_tables(self.inputs[other].plan, self.inputs[inputs[at]].plan))
        })
    }

    /// Whether two quadtrees meet on a variable whose hubs alone yield more pairs than all inputs have rows.
    fn has_exploding_pair(&self, rows: usize) -> bool {
        let block = &self.query.block;
        block.vars().iter().any(|var| {
            let heaviest = block.atoms.iter().filter_map(|atom| {
                let Relation::Input { index, columns } = &atom.relation else { return None };
                let key = self.query.inputs[*index].keys[columns[atom.vars.iter().position(|&own| own == var)?]]?;
                heaviest_value(self.inputs[*index].plan, &self.inputs[*index].columns[key])
            });
            let heaviest: Vec<usize> = heaviest.collect();
            heaviest.len() > 1 && heaviest.into_iter().fold(1, usize::saturating_mul) > rows
        })
    }

    pub fn choose(&self) -> Choice {
        let (query, blocks) = (&self.query, self.query.block.all_blocks());
        let occurrences: Vec<usize> = query.block.all_atoms().into_iter().flat_map(inputs_of).collect();
        let is_join = |block: &&Block<ValueSet>| block.all_atoms().len() > 1;
        if !blocks.iter().any(is_join) {
            return Choice::Keep("there is no join");
        }
        let is_ordered =
            |block: &Block<ValueSet>| block.conditions.iter().any(|condition| matches!(condition, Clause::Compare(..)));
        let aggregates = query.aggregates();
        if !aggregates && blocks.iter().any(|block| is_product(block) && !is_ordered(block)) {
            return Choice::Keep("it lists a cross product");
        }
        if (0..self.inputs.len()).all(|input| self.is_read_in_place(input)) {
            return Choice::Rewrite("every input is a quadtree");
        }

        let rows: Vec<Option<usize>> = self.inputs.iter().map(|input| rows_in_memory(input.plan)).collect();
        let core = core_inputs(query);
        if !core.is_empty() {
            // A cycle through a fact table and its dimensions follows foreign keys, and hash joins do well on it.
            let core_rows: Option<Vec<usize>> = core.iter().map(|&input| rows[input]).collect();
            let alike = core_rows
                .as_ref()
                .is_some_and(|rows| rows.iter().max() <= rows.iter().min().map(|least| least * 16).as_ref());
            if !alike && !self.has_self_join(&core) && core.iter().any(|&input| query.has_payload(input)) {
                return Choice::Keep(
                    "its cycle runs through different tables that carry other columns, as foreign keys do",
                );
            }
            let largest = core_rows.and_then(|rows| rows.into_iter().max());
            let is_heavy = |input: usize| {
                query.has_payload(input) && rows[input].zip(largest).is_none_or(|(rows, largest)| rows > largest)
            };
            let has_heavy_ear = (0..self.inputs.len()).any(|input| !core.contains(&input) && is_heavy(input));
            return if has_heavy_ear {
                Choice::RewriteCore("the join is cyclic")
            } else {
                Choice::Rewrite("the join is cyclic")
            };
        }
        let total: Option<usize> = rows.iter().copied().sum();
        let multiplies = blocks.iter().any(|block| block.atoms.len() + block.optional.len() > 1);
        match total {
            _ if aggregates && multiplies && self.has_self_join(&occurrences) => {
                Choice::Rewrite("a self-join is aggregated without being listed")
            }
            Some(_) if aggregates && multiplies && occurrences.len() > 2 => {
                Choice::Rewrite("a join of tables in memory is aggregated without being listed")
            }
            Some(total) if occurrences.len() > 2 && self.has_exploding_pair(total) => {
                Choice::Rewrite("two of its quadtrees are skewed on a shared key")
            }
            _ => Choice::Keep("the join is acyclic, and its inputs would have to be indexed first"),
        }
    }
}

/// The formula to put in place of `plan` and why, or why there is none.
pub fn decide(plan: &LogicalPlan, mode: Mode) -> Result<(Fusion<'_>, &'static str), &'static str> {
    let fusion = recognise(plan)?;
    if mode != Mode::Auto {
        return Ok((fusion, "qdag.mode demands it"));
    }
    match fusion.choose() {
        Choice::Keep(reason) => Err(reason),
        Choice::RewriteCore(_) if has_smaller_fusion(plan, core_inputs(&fusion.query).len()) => {
            Err("only its cyclic part gains")
        }
        Choice::Rewrite(reason) | Choice::RewriteCore(reason) => Ok((fusion, reason)),
    }
}

/// Whether an input of the topmost join has a cyclic core of `core` tables by itself.
fn has_smaller_fusion(mut plan: &LogicalPlan, core: usize) -> bool {
    while let [only] = plan.inputs()[..] {
        plan = only;
    }
    plan.inputs().into_iter().any(|input| {
        // An earlier pass may have replaced it already.
        let is_that_core = |node: &LogicalPlan| {
            Ok(node_of(node).into_iter().flat_map(Sealed::queries).any(|query| core_inputs(&query).len() == core))
        };
        input.exists(is_that_core).unwrap_or(false)
            || recognise(input).is_ok_and(|fusion| core_inputs(&fusion.query).len() == core)
    })
}
