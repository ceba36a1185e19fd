//! Deciding, in mode `auto`, whether a formula beats the plan that it would replace.

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::LogicalPlan;

use super::draft::Abilities;
use super::estimate::summary;
use super::finish::Fusion;
use super::leaves::{
    heaviest_value, is_exact_dim, is_in_place, is_payload, read_same_tables, reads_work_table,
    rows_in_memory,
};
use super::node::{Sealed, node_of};
use super::numbering::FusionInput;
use super::recognise::recognise;
use super::replacement::Replacement;
use crate::exec::Query;
use crate::formula::{Atom, Block, Clause, Question, Relation, VarSet};
use crate::optimise::Forecast;
use crate::options::Mode;
use crate::table::encoding::{KeyKind, ValueSet};

pub enum Verdict {
    Rewrite(&'static str),
    /// Rewrite, unless a smaller subplan holds the whole cyclic core.
    RewriteCore(&'static str),
    Keep(&'static str),
}

/// The inputs that an atom reads, however deep.
fn inputs_of(atom: &Atom<ValueSet>) -> Vec<usize> {
    match &atom.relation {
        Relation::Input { index, .. } => vec![*index],
        Relation::Union(branches) => branches
            .iter()
            .flat_map(Block::all_atoms)
            .flat_map(inputs_of)
            .collect(),
    }
}

/// The input of each table occurrence in a cyclic core.
pub fn core_inputs(query: &Query) -> Vec<usize> {
    query
        .block
        .all_blocks()
        .into_iter()
        .flat_map(Block::cyclic_core)
        .flat_map(inputs_of)
        .collect()
}

/// Whether some of a block's atoms share no variable with the others.
fn is_product(block: &Block<ValueSet>) -> bool {
    let edges: Vec<VarSet> = block
        .atoms
        .iter()
        .map(|atom| VarSet::of(&atom.vars))
        .collect();
    block.vars().components(&edges).len() > 1
}

impl Fusion<'_> {
    pub fn has_product(&self) -> bool {
        self.query.block.all_blocks().into_iter().any(is_product)
    }

    pub fn is_read_in_place(&self, index: usize) -> bool {
        let (FusionInput { plan, columns }, query) = (&self.inputs[index], &self.query);
        let is_there = |(position, key): (usize, &Option<usize>)| {
            key.is_none_or(|key| {
                is_in_place(plan, &columns[key])
                    || (is_exact_dim(plan, &columns[key]) && query.is_carried(index, position))
            })
        };
        matches!(plan, LogicalPlan::TableScan(scan) if super::leaves::quadtree_of(scan).is_some())
            && query.inputs[index].keys.iter().enumerate().all(is_there)
            && query
                .payload_of(index)
                .all(|column| is_payload(plan, &columns[column]))
    }

    /// Whether two scans of one table meet on a variable.
    fn joins_a_table_to_itself(&self) -> bool {
        let scan_of = |atom: &Atom<ValueSet>| match atom.relation {
            Relation::Input { index, .. } => {
                Some(self.inputs[index].plan).filter(|plan| is_scan_like(plan))
            }
            Relation::Union(_) => None,
        };
        let atoms = &self.query.block.atoms;
        let meets = |a: &Atom<ValueSet>, b: &Atom<ValueSet>| {
            VarSet::of(&a.vars).meets(VarSet::of(&b.vars))
                && scan_of(a)
                    .zip(scan_of(b))
                    .is_some_and(|(a, b)| read_same_tables(a, b))
        };
        (0..atoms.len()).any(|at| atoms[..at].iter().any(|other| meets(other, &atoms[at])))
    }

    /// Whether the operator costs clearly less than hash joins, if all inputs are in memory.
    /// Both are estimated from the same summaries, in values probed.
    fn is_cheaper(&self) -> Option<bool> {
        const HASH_ROW: f64 = 8.0;
        const HASH_PAIR: f64 = 14.0;
        const INDEX_ROW: f64 = 22.0;
        const FRAME_PAIR: f64 = 3.0;
        /// Planning and starting the operator.
        const START: f64 = 2e5;
        let query = &self.query;
        let inputs: Vec<_> = self
            .inputs
            .iter()
            .zip(&query.inputs)
            .map(|(input, spec)| summary(input, spec))
            .collect::<Option<_>>()?;
        let pairs = Forecast::pairwise(&query.block, &inputs, &ValueSet::share);
        let (paired, most) = (
            pairs[1..].iter().sum::<f64>(),
            pairs.iter().copied().fold(0.0, f64::max),
        );
        let occurrences = || {
            query
                .block
                .all_atoms()
                .into_iter()
                .flat_map(inputs_of)
                .map(|input| inputs[input].tuples)
        };
        let encoding = |(index, input): (usize, &FusionInput)| {
            let is_text = |&key: &usize| {
                use datafusion::logical_expr::ExprSchemable;
                input.columns[key]
                    .get_type(input.plan.schema())
                    .is_ok_and(|own| KeyKind::of(&own) == Some(KeyKind::Bytes))
            };
            // A hash join must make Arrow arrays of a quadtree, which the operator need not.
            let per_key = |key: &usize| {
                if self.is_read_in_place(index) {
                    -2.0
                } else if is_text(key) {
                    30.0
                } else {
                    3.0
                }
            };
            inputs[index].tuples
                * query.inputs[index]
                    .keys
                    .iter()
                    .flatten()
                    .map(per_key)
                    .sum::<f64>()
        };
        let ours = START
            + self.inputs.iter().enumerate().map(encoding).sum::<f64>()
            + INDEX_ROW * occurrences().map(|tuples| tuples.min(most)).sum::<f64>()
            + FRAME_PAIR * paired;
        Some(1.2 * ours < HASH_ROW * occurrences().sum::<f64>() + HASH_PAIR * paired)
    }

    /// For an acyclic join with predicates, attributes or measures.
    fn choose_question(&self, question: &Question) -> Verdict {
        let has_bands = question
            .checks
            .iter()
            .chain(question.lookup_checks.iter().flatten())
            .any(|check| !check.bands.is_empty());
        let only_lists =
            question.grouping.is_none() && !has_bands && question.lookup_checks.is_empty();
        let has_no_key = self.has_product()
            || self
                .query
                .block
                .lookups
                .iter()
                .any(|lookup| !VarSet::of(&lookup.atom.vars).meets(self.query.block.vars()));
        if only_lists {
            return Verdict::Keep("it lists an acyclic join that nothing reduces");
        } else if has_no_key && !has_bands {
            return Verdict::Keep("it is a cross product");
        }
        match self.is_cheaper() {
            Some(true) => Verdict::Rewrite("hash joins would make many more rows than they read"),
            Some(false) => Verdict::Keep("hash joins would make few more rows than they read"),
            None if has_no_key && self.inputs.iter().all(|input| is_scan_like(input.plan)) => {
                Verdict::Rewrite("its inequalities would take a nested loop")
            }
            None if self.joins_a_table_to_itself() => {
                Verdict::Rewrite("a self-join is aggregated without being listed")
            }
            None => {
                Verdict::Keep("the join is acyclic, and its inputs would have to be indexed first")
            }
        }
    }

    fn has_self_join(&self, inputs: &[usize]) -> bool {
        (0..inputs.len()).any(|at| {
            inputs[..at].iter().any(|&other| {
                read_same_tables(self.inputs[other].plan, self.inputs[inputs[at]].plan)
            })
        })
    }

    /// Whether two quadtrees meet on a variable whose hubs alone yield more pairs than all inputs have rows.
    fn has_exploding_pair(&self, rows: usize) -> bool {
        let block = &self.query.block;
        block.vars().iter().any(|var| {
            let heaviest = block.atoms.iter().filter_map(|atom| {
                let Relation::Input { index, columns } = &atom.relation else {
                    return None;
                };
                let key = self.query.inputs[*index].keys
                    [columns[atom.vars.iter().position(|&own| own == var)?]]?;
                heaviest_value(self.inputs[*index].plan, &self.inputs[*index].columns[key])
            });
            let heaviest: Vec<usize> = heaviest.collect();
            heaviest.len() > 1 && heaviest.into_iter().fold(1, usize::saturating_mul) > rows
        })
    }

    pub fn choose(&self) -> Verdict {
        let (query, blocks) = (&self.query, self.query.block.all_blocks());
        let occurrences: Vec<usize> = query
            .block
            .all_atoms()
            .into_iter()
            .flat_map(inputs_of)
            .collect();
        let is_join = |block: &&Block<ValueSet>| block.all_atoms().len() > 1;
        if !blocks.iter().any(is_join) {
            return Verdict::Keep("there is no join");
        }
        let is_ordered = |block: &Block<ValueSet>| {
            block
                .conditions
                .iter()
                .any(|condition| matches!(condition, Clause::Compare(..)))
        };
        let aggregates = query.aggregates();
        if self.inputs.iter().any(|input| reads_work_table(input.plan)) && !self.has_product() {
            /// A smaller table is hashed again in no time.
            const FEWEST_ROWS: usize = 2048;
            let is_large = |input: &FusionInput| {
                !reads_work_table(input.plan)
                    && rows_in_memory(input.plan).is_none_or(|rows| rows >= FEWEST_ROWS)
            };
            return match self.inputs.iter().any(is_large) {
                true => {
                    Verdict::Rewrite("each step of a recursive query reads only what it reaches")
                }
                false => Verdict::Keep("the tables of a recursive step are small"),
            };
        }
        // One that only streams its groups is chosen as a count is.
        let question = query.question.as_ref().filter(|question| {
            !(question.reads.is_empty()
                && question.attributes.is_empty()
                && question.lookup_checks.is_empty())
        });
        let core = core_inputs(query);
        if let Some(question) = question.filter(|_| core.is_empty()) {
            return self.choose_question(question);
        }
        if !aggregates
            && blocks
                .iter()
                .any(|block| is_product(block) && !is_ordered(block))
        {
            return Verdict::Keep("it lists a cross product");
        }
        if (0..self.inputs.len()).all(|input| self.is_read_in_place(input)) {
            return Verdict::Rewrite("every input is a quadtree");
        }

        let rows: Vec<Option<usize>> = self
            .inputs
            .iter()
            .map(|input| rows_in_memory(input.plan))
            .collect();
        if !core.is_empty() {
            // A cycle through a fact table and its dimensions follows foreign keys, and hash joins do well on it.
            let core_rows: Option<Vec<usize>> = core.iter().map(|&input| rows[input]).collect();
            let alike = core_rows.as_ref().is_some_and(|rows| {
                rows.iter().max() <= rows.iter().min().map(|least| least * 16).as_ref()
            });
            if !alike
                && !self.has_self_join(&core)
                && core.iter().any(|&input| query.has_payload(input))
            {
                return Verdict::Keep(
                    "its cycle runs through different tables that carry other columns, as foreign keys do",
                );
            }
            let largest = core_rows.and_then(|rows| rows.into_iter().max());
            let is_heavy = |input: usize| {
                query.has_payload(input)
                    && rows[input]
                        .zip(largest)
                        .is_none_or(|(rows, largest)| rows > largest)
            };
            let has_heavy_ear =
                (0..self.inputs.len()).any(|input| !core.contains(&input) && is_heavy(input));
            return if has_heavy_ear {
                Verdict::RewriteCore("the join is cyclic")
            } else {
                Verdict::Rewrite("the join is cyclic")
            };
        }
        let total: Option<usize> = rows.iter().copied().sum();
        let multiplies = blocks
            .iter()
            .any(|block| block.atoms.len() + block.optional.len() > 1);
        match total {
            _ if aggregates && multiplies && self.has_self_join(&occurrences) => {
                Verdict::Rewrite("a self-join is aggregated without being listed")
            }
            Some(_) if aggregates && multiplies && occurrences.len() > 2 => {
                Verdict::Rewrite("a join of tables in memory is aggregated without being listed")
            }
            Some(total) if occurrences.len() > 2 && self.has_exploding_pair(total) => {
                Verdict::Rewrite("two of its quadtrees are skewed on a shared key")
            }
            _ => {
                Verdict::Keep("the join is acyclic, and its inputs would have to be indexed first")
            }
        }
    }
}

/// Whether a plan passes on the rows of one table, or some of them.
fn is_scan_like(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            is_scan_like(plan.inputs()[0])
        }
        plan => matches!(plan, LogicalPlan::TableScan(_)),
    }
}

/// What to put in place of `plan` and why, or why there is nothing.
pub fn decide(
    plan: &LogicalPlan,
    mode: Mode,
) -> Result<(Replacement<'_>, &'static str), &'static str> {
    let replacement = recognise(
        plan,
        if mode == Mode::Paper {
            Abilities::Counts
        } else {
            Abilities::Questions
        },
    )?;
    // The first branch has the matches of every outer join, which are the bulk of the work.
    let first = &replacement.branches[0];
    if mode != Mode::Auto {
        return Ok((replacement, "qdag.mode demands it"));
    } else if replacement.splits_a_loop && !first.has_product() {
        return Ok((replacement, "its OR of equalities would take a nested loop"));
    }
    match first.choose() {
        Verdict::Keep(reason) => Err(reason),
        Verdict::RewriteCore(_) if has_smaller_fusion(plan, core_inputs(&first.query).len()) => {
            Err("only its cyclic part gains")
        }
        Verdict::Rewrite(reason) | Verdict::RewriteCore(reason) => Ok((replacement, reason)),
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
            Ok(node_of(node)
                .into_iter()
                .flat_map(Sealed::queries)
                .any(|query| core_inputs(&query).len() == core))
        };
        input.exists(is_that_core).unwrap_or(false)
            || recognise(input, Abilities::Questions)
                .is_ok_and(|found| core_inputs(&found.branches[0].query).len() == core)
    })
}
