//! Deciding, in mode `auto`, whether a formula beats the plan that it would replace.
//!
//! A few shapes are settled by what they are, as no estimate bounds what hash joins make of them.
//! All others are settled by cost.

use std::iter::zip;

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::aggregate::with_aggregates_named;
use super::catalog::{Catalog, Interest};
use super::draft::Abilities;
use super::estimate::Guess;
use super::finish::Fusion;
use super::leaves::{
    is_exact_dim, is_in_place, is_payload, is_plain_scan, is_surely_bounded, is_volatile,
    quadtree_of, read_same_tables, reads_work_table,
};
use super::node::{Sealed, node_of};
use super::numbering::FusionInput;
use super::recognise::recognise;
use super::replacement::Replacement;
use super::wish::Wish;
use crate::exec::{Query, Rationale};
use crate::formula::{Atom, Block, Clause, Relation, Var, VarSet};
use crate::optimise::Costs;
use crate::options::Mode;
use crate::table::encoding::ValueSet;

pub enum Decision<'a> {
    Rewrite(Replacement<'a>),
    /// It is left to DataFusion, for this reason.
    Keep(String),
    /// It depends on statistics that the catalog has yet to fetch.
    Wait,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Rewrite(&'static str),
    Keep(&'static str),
}

const MULTIPLIES: Verdict = Verdict::Rewrite("hash joins would cost more");

const ONLY_LISTS: Verdict = Verdict::Keep("it lists an acyclic join that nothing reduces");

pub fn decide<'a>(plan: &'a LogicalPlan, mode: Mode, catalog: &Catalog) -> Decision<'a> {
    decide_for(plan, None, mode, catalog)
}

/// With a `wish`, only an operator that lists just the best rows is considered.
pub fn decide_for<'a>(
    plan: &'a LogicalPlan,
    wish: Option<&Wish>,
    mode: Mode,
    catalog: &Catalog,
) -> Decision<'a> {
    let abilities = if mode == Mode::Paper {
        Abilities::Counts
    } else {
        Abilities::Questions
    };
    let mut replacement = match recognise(plan, abilities, wish) {
        Ok(replacement) => replacement,
        Err(reason) => return Decision::Keep(with_aggregates_named(reason, plan)),
    };
    let misses = catalog.misses();
    let verdict = match mode {
        Mode::Auto => replacement
            .by_shape(catalog)
            .unwrap_or_else(|| replacement.by_cost(catalog)),
        _ => Verdict::Rewrite("qdag.mode demands it"),
    };
    match verdict {
        _ if catalog.misses() > misses => Decision::Wait,
        Verdict::Keep(reason) => Decision::Keep(reason.to_owned()),
        Verdict::Rewrite(reason) => {
            replacement
                .branches
                .iter_mut()
                .for_each(|branch| branch.rationale.reason = Some(reason));
            Decision::Rewrite(replacement)
        }
    }
}

impl Replacement<'_> {
    fn by_shape(&self, catalog: &Catalog) -> Option<Verdict> {
        // The first branch has the matches of every outer join, which are the bulk of the work.
        let first = &self.branches[0];
        let blocks = first.query.block.all_blocks();
        if self.splits_a_loop && !first.has_product() {
            Some(Verdict::Rewrite(
                "its OR of equalities would take a nested loop",
            ))
        } else if blocks.iter().all(|block| block.all_atoms().len() < 2) {
            Some(Verdict::Keep("there is no join"))
        } else if first
            .inputs
            .iter()
            .any(|input| reads_work_table(input.plan))
            && !first.has_product()
        {
            Some(first.as_a_step(catalog))
        } else if first.is_cross_product() {
            Some(Verdict::Keep("it is a cross product"))
        } else if !core_inputs(&first.query).is_empty() {
            first.as_a_cycle(self.root, catalog)
        } else {
            let has_tree = (0..first.inputs.len()).any(|input| first.is_read_in_place(input));
            (first.only_lists() && !has_tree).then_some(ONLY_LISTS)
        }
    }

    /// It reads no more of the data than it needs: keys that repeat would only make hash joins worse.
    fn by_cost(&mut self, catalog: &Catalog) -> Verdict {
        let estimates = |guess| {
            let estimate = |branch: &Fusion| Rationale {
                inputs: branch.summaries(catalog, guess),
                ..Rationale::default()
            };
            self.branches.iter().map(estimate).collect::<Vec<_>>()
        };
        let first = &self.branches[0];
        let misses = catalog.misses();
        let mut known = estimates(Guess::UniqueUnread);
        let verdict = if catalog.misses() > misses || self.compare(&known) == MULTIPLIES {
            MULTIPLIES
        } else if self.branches.len() <= 2
            && !first.only_lists()
            && first.repeats_against_itself(catalog)
        {
            Verdict::Rewrite("a table meets itself on keys that repeat")
        } else {
            let at_best = estimates(Guess::Unique);
            known = estimates(Guess::Repeated);
            let differs = zip(&at_best, &known).any(|(a, b)| a.inputs != b.inputs);
            match self.compare(&known) {
                MULTIPLIES if differs && self.compare(&at_best) != MULTIPLIES => {
                    let unknown = (0..first.inputs.len())
                        .filter(|&input| at_best[0].inputs[input] != known[0].inputs[input]);
                    self.by_measuring(unknown.collect(), catalog)
                }
                verdict => verdict,
            }
        };
        for (branch, rationale) in self.branches.iter_mut().zip(known) {
            branch.rationale = rationale;
        }
        verdict
    }

    /// For a choice that hinges on the keys of some `unknown` inputs. Those of subqueries are measured when the query runs.
    fn by_measuring(&mut self, unknown: Vec<usize>, catalog: &Catalog) -> Verdict {
        let first = &self.branches[0];
        let unknown: Vec<_> = unknown
            .into_iter()
            .map(|input| first.inputs[input].plan)
            .collect();
        let can_wait = |input: &FusionInput| {
            is_surely_bounded(input.plan)
                && !is_volatile(input.plan)
                && !reads_work_table(input.plan)
        };
        let is_table = |plan: &&LogicalPlan| {
            matches!(plan, LogicalPlan::TableScan(_))
                || (is_plain_scan(plan) && catalog.rows_read(plan).is_none())
        };
        if first.inputs.iter().all(can_wait) && !unknown.iter().any(is_table) {
            self.measured = unknown;
            Verdict::Rewrite("hash joins may cost more, which its inputs will show")
        } else if first.joins_a_table_to_itself() {
            Verdict::Rewrite("a table of unknown size is joined to itself")
        } else {
            Verdict::Keep("a table does not say how large it is, or how often its keys repeat")
        }
    }

    /// `estimates` are by branch.
    fn compare(&self, estimates: &[Rationale]) -> Verdict {
        /// A join that makes no more than this many times the rows of its largest input streams them well.
        const LITTLE_GROWTH: f64 = 1.5;
        let first = &self.branches[0];
        let costs = |(branch, estimate): (&Fusion, &Rationale)| {
            let (query, inputs) = (&branch.query, &estimate.inputs);
            let lists_rows = !query.aggregates()
                && !query.block.semantics.is_set()
                && !branch.reads_only_keys_in_place()
                && !branch.is_ranked();
            Costs::new(
                &query.block,
                estimate.forecast.get_or_init(|| query.forecast(inputs)),
                inputs,
                &ValueSet::share,
                lists_rows,
            )
        };
        let costs = self
            .branches
            .iter()
            .zip(estimates)
            .map(costs)
            .reduce(Costs::with_branch)
            .unwrap_or_default();
        // Counting along a longer chain saves a hash table for each link, though nothing multiplies.
        let has_values =
            first.query.question.as_ref().is_some_and(|question| {
                !question.reads.is_empty() || !question.attributes.is_empty()
            });
        let is_plain_join =
            has_values || first.query.block.atoms.len() + first.query.block.optional.len() <= 2;
        let streams =
            costs.growth <= LITTLE_GROWTH && is_plain_join && !first.reads_only_keys_in_place();
        match costs.favour_the_operator() {
            true if !streams => MULTIPLIES,
            _ if first.only_lists() => ONLY_LISTS,
            _ => Verdict::Keep("hash joins would make few more rows than they read"),
        }
    }
}

/// The input of each table occurrence in a cyclic core.
fn core_inputs(query: &Query) -> Vec<usize> {
    query
        .block
        .all_blocks()
        .into_iter()
        .flat_map(Block::cyclic_core)
        .flat_map(Atom::inputs)
        .collect()
}

impl Fusion<'_> {
    pub fn has_product(&self) -> bool {
        self.query
            .block
            .all_blocks()
            .into_iter()
            .any(Block::is_product)
    }

    pub fn is_read_in_place(&self, index: usize) -> bool {
        let (FusionInput { plan, columns }, query) = (&self.inputs[index], &self.query);
        let is_there = |(position, key): (usize, &Option<usize>)| {
            key.is_none_or(|key| {
                is_in_place(plan, &columns[key])
                    || (is_exact_dim(plan, &columns[key]) && query.is_carried(index, position))
            })
        };
        matches!(plan, LogicalPlan::TableScan(scan) if quadtree_of(scan).is_some())
            && query.inputs[index].keys.iter().enumerate().all(is_there)
            && query
                .payload_of(index)
                .all(|column| is_payload(plan, &columns[column]))
    }

    fn reads_only_keys_in_place(&self) -> bool {
        (0..self.inputs.len())
            .all(|input| self.is_read_in_place(input) && !self.query.has_payload(input))
    }

    fn has_bands(&self) -> bool {
        let checks = self.query.question.iter().flat_map(|question| {
            question
                .checks
                .iter()
                .chain(question.lookup_checks.iter().flatten())
        });
        checks.into_iter().any(|check| !check.bands.is_empty())
    }

    /// Whether it returns every row that a join by its keys makes.
    fn only_lists(&self) -> bool {
        let block = &self.query.block;
        !self.query.aggregates()
            && !block.semantics.is_set()
            && !self.has_bands()
            && block.lookups.is_empty()
            && !self.is_ranked()
    }

    /// Whether it must make every pair of some tables' rows.
    fn is_cross_product(&self) -> bool {
        let block = &self.query.block;
        let is_unordered = |block: &Block<ValueSet>| {
            block.is_product()
                && !block
                    .conditions
                    .iter()
                    .any(|condition| matches!(condition, Clause::Compare(..)))
        };
        let has_checks = self
            .query
            .question
            .as_ref()
            .is_some_and(|question| !question.checks.is_empty());
        let has_no_key = block
            .lookups
            .iter()
            .any(|lookup| !VarSet::of(&lookup.atom.vars).meets(block.vars()));
        let pairs_rows = (!self.query.aggregates() || has_checks)
            && block.all_blocks().into_iter().any(is_unordered);
        (pairs_rows || has_no_key) && !self.has_bands()
    }

    fn as_a_step(&self, catalog: &Catalog) -> Verdict {
        /// A smaller table is hashed again in no time.
        const FEWEST_ROWS: f64 = 2048.0;
        let is_large = |input: &FusionInput| {
            !reads_work_table(input.plan)
                && catalog
                    .rows_read(input.plan)
                    .is_none_or(|rows| rows >= FEWEST_ROWS)
        };
        match self.inputs.iter().any(is_large) {
            true => Verdict::Rewrite("each step of a recursive query reads only what it reaches"),
            false => Verdict::Keep("the tables of a recursive step are small"),
        }
    }

    /// `None` for a cycle through a fact table and its dimensions, which may only follow foreign keys.
    fn as_a_cycle(&self, root: &LogicalPlan, catalog: &Catalog) -> Option<Verdict> {
        /// Tables are alike in size if none has more than this many times the rows of another.
        const ALIKE: f64 = 16.0;
        let core = core_inputs(&self.query);
        let rows = |input: usize| catalog.rows_read(self.inputs[input].plan);
        let core_rows = || {
            core.iter()
                .map(|&input| rows(input))
                .collect::<Vec<_>>()
                .into_iter()
                .collect::<Option<Vec<f64>>>()
        };
        let are_alike = |rows: Vec<f64>| rows.iter().all(|a| rows.iter().all(|b| *a <= ALIKE * b));
        let has_payload = core.iter().any(|&input| self.query.has_payload(input));
        if has_payload && !self.has_self_join(&core) && !core_rows().is_some_and(are_alike) {
            return None;
        }
        let is_heavy_ear = |input: usize| {
            let is_largest = || {
                rows(input)
                    .zip(core_rows())
                    .is_none_or(|(own, core)| core.iter().all(|&rows| own > rows))
            };
            !core.contains(&input) && self.query.has_payload(input) && is_largest()
        };
        Some(
            match (0..self.inputs.len()).any(is_heavy_ear) && has_smaller_fusion(root, core.len()) {
                true => Verdict::Keep("only its cyclic part gains"),
                false => Verdict::Rewrite("the join is cyclic"),
            },
        )
    }

    fn has_self_join(&self, inputs: &[usize]) -> bool {
        let plans = inputs.iter().map(|&input| self.inputs[input].plan);
        plans
            .array_combinations()
            .any(|[a, b]| read_same_tables(a, b))
    }

    /// Whether two scans of one table are joined on columns whose values repeat. Hubs then make any estimate too low.
    fn repeats_against_itself(&self, catalog: &Catalog) -> bool {
        const MOSTLY_UNIQUE: f64 = 0.8;
        let scan_of = |atom: &Atom<ValueSet>| match atom.relation {
            Relation::Input { index, .. } => {
                Some(self.inputs[index].plan).filter(|plan| is_plain_scan(plan))
            }
            Relation::Union(_) => None,
        };
        let repeats = |atom: &Atom<ValueSet>, var: Var| {
            let Relation::Input { index, columns } = &atom.relation else {
                return None;
            };
            let key = self.query.inputs[*index].keys
                [columns[atom.vars.iter().position(|&own| own == var)?]]?;
            let input = &self.inputs[*index];
            let column = catalog.column_of(input.plan, &input.columns[key], Interest::JoinKey)?;
            Some(column.distinct < MOSTLY_UNIQUE * column.tuples)
        };
        self.query
            .block
            .atoms
            .iter()
            .array_combinations()
            .any(|[a, b]| {
                let shared = VarSet::of(&a.vars) & VarSet::of(&b.vars);
                !shared.is_empty()
                    && scan_of(a)
                        .zip(scan_of(b))
                        .is_some_and(|(a, b)| read_same_tables(a, b))
                    && shared
                        .iter()
                        .all(|var| [a, b].map(|atom| repeats(atom, var)) == [Some(true); 2])
            })
    }

    fn joins_a_table_to_itself(&self) -> bool {
        self.has_self_join(
            &self
                .query
                .block
                .all_atoms()
                .into_iter()
                .flat_map(Atom::inputs)
                .collect::<Vec<_>>(),
        )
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
            || recognise(input, Abilities::Questions, None)
                .is_ok_and(|found| core_inputs(&found.branches[0].query).len() == core)
    })
}
