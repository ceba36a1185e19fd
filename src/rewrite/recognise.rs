//! Reading a logical plan as a formula, from its root down to the nodes that cannot be fused.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, Filter, Join, JoinType, LogicalPlan, Union, Unnest,
};

use super::draft::{
    Abilities, Draft, Fused, OrRefuse, Origin, Refusal, TermId, Terms, substitute, term_expr,
};
use super::finish::Fusion;
use super::leaves::{is_surely_bounded, quadtree_of, reads_work_table};
use super::node::{Sealed, node_of};
use super::replacement::Replacement;
use super::wish::Wish;
use crate::formula::{Atom, Block, Relation, Semantics};
use crate::table::encoding::{ValueSet, comparison_of, is_exact_key};

/// The most operators that one subplan is split into.
const MOST_BRANCHES: usize = 16;

/// How deep the subplan of one operator may be.
const MAX_DEPTH: usize = 1024;

/// What earlier attempts at one root have shown.
#[derive(Default)]
struct Refusals<'a> {
    /// Nodes that were refused, and so are leaves.
    opaque: Vec<&'a LogicalPlan>,
    /// Outer joins whose inner columns turned out to be used.
    refused_once: Vec<&'a LogicalPlan>,
    /// Splitting gave too many branches, or would read twice what cannot be.
    must_not_fork: bool,
}

/// Reads one branch of a subplan.
pub struct Recogniser<'a> {
    pub terms: Terms<'a>,
    pub abilities: Abilities,
    refusals: Refusals<'a>,
    /// The alternative to take at each fork; the first where none is given.
    choices: Vec<usize>,
    /// The number of alternatives at each fork that was met.
    pub forks: Vec<usize>,
    /// The full joins of which this branch has the unmatched right rows.
    pub turned: Vec<&'a Join>,
    pub splits_a_loop: bool,
    /// The joins, unions and aggregates fused, other than those of an earlier pass.
    fused: usize,
    depth: usize,
    /// How many subqueries, unions and DISTINCTs lie around the node in hand.
    enclosures: usize,
    in_earlier_node: bool,
}

/// The largest formula whose root is `root`, or the reason that there is none. With a `wish`, it must be one that lists only the best rows.
pub fn recognise<'a>(
    root: &'a LogicalPlan,
    abilities: Abilities,
    wish: Option<&Wish>,
) -> Result<Replacement<'a>, &'static str> {
    let refusals = Refusals {
        must_not_fork: abilities == Abilities::Counts,
        ..Refusals::default()
    };
    let mut recogniser = Recogniser::new(abilities, refusals, Vec::new());
    let mut replacement = Replacement {
        branches: Vec::new(),
        root,
        splits_a_loop: false,
        measured: Vec::new(),
    };
    loop {
        if !recogniser.is_compound(root) {
            return Err("there is no join to fuse");
        }
        let outcome = recogniser.fusion(root, wish);
        let Recogniser {
            mut refusals,
            mut choices,
            forks,
            splits_a_loop,
            terms,
            ..
        } = recogniser;
        let can_be_read_again = || {
            terms
                .leaves
                .iter()
                .all(|leaf| !reads_work_table(leaf.plan) && is_surely_bounded(leaf.plan))
        };
        let is_among =
            |nodes: &[&LogicalPlan], node| nodes.iter().any(|&own| std::ptr::eq(own, node));
        let is_outer_join = |node: &LogicalPlan| matches!(node, LogicalPlan::Join(join) if matches!(join.join_type, JoinType::Left | JoinType::Right));
        match outcome {
            Ok(_)
                if !forks.is_empty()
                    && (replacement.branches.len() == MOST_BRANCHES || !can_be_read_again()) =>
            {
                refusals.must_not_fork = true
            }
            Ok(fusion)
                if wish.is_some() && replacement.branches.is_empty() && !fusion.is_ranked() =>
            {
                return Err("its rows cannot be ranked table by table");
            }
            Ok(fusion) => {
                replacement.branches.push(fusion);
                replacement.splits_a_loop |= splits_a_loop;
                choices.resize(forks.len(), 0);
                let Some(last) = choices
                    .iter()
                    .zip(&forks)
                    .rposition(|(chosen, count)| chosen + 1 < *count)
                else {
                    return Ok(replacement);
                };
                choices.truncate(last + 1);
                choices[last] += 1;
                recogniser = Recogniser::new(abilities, refusals, choices);
                continue;
            }
            Err(Refusal { node, .. })
                if is_outer_join(node) && !is_among(&refusals.refused_once, node) =>
            {
                refusals.refused_once.push(node)
            }
            Err(Refusal { node, reason })
                if std::ptr::eq(node, root) || is_among(&refusals.opaque, node) =>
            {
                return Err(reason);
            }
            Err(Refusal { node, .. }) => refusals.opaque.push(node),
        }
        replacement = Replacement {
            branches: Vec::new(),
            root,
            splits_a_loop: false,
            measured: Vec::new(),
        };
        recogniser = Recogniser::new(abilities, refusals, Vec::new());
    }
}

/// The meaning of an expression over the columns of `schema`, which are `columns`.
pub fn over(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Option<Expr> {
    substitute(expr, |column| {
        schema
            .maybe_index_of_column(column)
            .map(|index| columns[index].clone())
    })
}

pub const IMMOVABLE: &str = "an expression is volatile or holds a subquery";

impl<'a> Recogniser<'a> {
    fn new(abilities: Abilities, refusals: Refusals<'a>, choices: Vec<usize>) -> Self {
        let (terms, forks) = (Terms::default(), Vec::new());
        Self {
            terms,
            abilities,
            refusals,
            choices,
            forks,
            turned: Vec::new(),
            splits_a_loop: false,
            fused: 0,
            depth: 0,
            enclosures: 0,
            in_earlier_node: false,
        }
    }

    fn fusion(&mut self, root: &'a LogicalPlan, wish: Option<&Wish>) -> Fused<'a, Fusion<'a>> {
        let mut draft = match root {
            LogicalPlan::Aggregate(aggregate) => self.aggregate(root, aggregate)?,
            _ => self.draft(root)?,
        };
        let can_rank = self.abilities == Abilities::Questions
            && draft.aggregation.is_none()
            && draft.block.atoms.len() > 1;
        let wish = wish
            .filter(|_| can_rank)
            .and_then(|wish| wish.clone().over(root.schema(), &draft.columns));
        draft.ranking = wish.and_then(|wish| self.terms.ranking(wish));
        (self.fused > 0)
            .then_some(())
            .or_refuse(root, "it is fused already")?;
        let is_whole = self.forks.is_empty()
            && draft
                .aggregation
                .as_ref()
                .is_none_or(|aggregation| aggregation.merge.is_none());
        Fusion::finish(
            &mut self.terms,
            draft,
            self.abilities,
            root,
            Some(root.schema()).filter(|_| is_whole),
        )
    }

    pub fn is_opaque(&self, plan: &LogicalPlan) -> bool {
        self.refusals
            .opaque
            .iter()
            .any(|&node| std::ptr::eq(node, plan))
    }

    pub fn was_refused(&self, plan: &LogicalPlan) -> bool {
        self.refusals
            .refused_once
            .iter()
            .any(|&node| std::ptr::eq(node, plan))
    }

    /// Whether the rows of the node in hand each count by themselves toward the root's.
    pub fn is_linear(&self) -> bool {
        self.enclosures == 0
    }

    /// Runs `read` on a subquery, a branch of a union or the input of a DISTINCT.
    pub fn enclosed<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        self.enclosures += 1;
        let result = read(self);
        self.enclosures -= 1;
        result
    }

    /// Splits the subplan into disjoint `alternatives`, if it can be split here. Returns this branch's.
    pub fn fork(&mut self, alternatives: usize) -> Option<usize> {
        (self.is_linear() && !self.refusals.must_not_fork).then(|| {
            self.forks.push(alternatives);
            self.choices.get(self.forks.len() - 1).copied().unwrap_or(0)
        })
    }

    /// Whether there is a join, a union or a DISTINCT to fuse at or under `plan`.
    fn is_compound(&self, mut plan: &LogicalPlan) -> bool {
        while !self.is_opaque(plan) {
            plan = match plan {
                LogicalPlan::Join(_) | LogicalPlan::Union(_) => return true,
                LogicalPlan::Extension(_) => {
                    return node_of(plan).and_then(Sealed::absorbable).is_some();
                }
                LogicalPlan::Aggregate(aggregate) => &aggregate.input,
                LogicalPlan::Projection(projection) => &projection.input,
                LogicalPlan::Filter(filter) => &filter.input,
                LogicalPlan::Unnest(unnest) => &unnest.input,
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                _ => return false,
            };
        }
        false
    }

    #[recursive::recursive]
    pub fn draft(&mut self, plan: &'a LogicalPlan) -> Fused<'a, Draft> {
        self.depth += 1;
        let draft = if self.depth > MAX_DEPTH || self.is_opaque(plan) {
            Ok(self.terms.leaf(plan))
        } else {
            self.fuse(plan)
        };
        self.depth -= 1;
        draft
    }

    pub fn note_fused(&mut self) {
        self.fused += usize::from(!self.in_earlier_node);
    }

    fn fuse(&mut self, plan: &'a LogicalPlan) -> Fused<'a, Draft> {
        match plan {
            LogicalPlan::SubqueryAlias(alias) => self.draft(&alias.input),
            LogicalPlan::Projection(projection) => {
                let schema = projection.input.schema();
                let only_renames = |expr| {
                    matches!(expr, &Expr::Column(_)) || ValueSet::key_column(expr, schema).is_some()
                };
                if !self.is_compound(&projection.input) && !projection.expr.iter().all(only_renames)
                {
                    return Ok(self.terms.leaf(plan));
                }
                let mut draft = self.draft(&projection.input)?;
                let columns = projection
                    .expr
                    .iter()
                    .map(|expr| over(expr, schema, &draft.columns));
                draft.columns = columns.collect::<Option<_>>().or_refuse(plan, IMMOVABLE)?;
                Ok(draft)
            }
            LogicalPlan::Filter(filter)
                if self.is_compound(&filter.input) || only_orders_columns(filter) =>
            {
                let (mut draft, predicate) = match self.left_join_as_anti(filter)? {
                    Some(anti) => anti,
                    None => (self.draft(&filter.input)?, Some(filter.predicate.clone())),
                };
                if let Some(predicate) = predicate {
                    let predicate = over(&predicate, filter.input.schema(), &draft.columns)
                        .or_refuse(plan, IMMOVABLE)?;
                    self.filter(&mut draft, predicate, plan);
                }
                Ok(draft)
            }
            LogicalPlan::Join(join) => self.join(plan, join),
            LogicalPlan::Unnest(unnest) if self.is_compound(&unnest.input) => {
                self.unnest(plan, unnest)
            }
            LogicalPlan::Union(union) => self.enclosed(|this| this.union(plan, union)),
            LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.is_empty() => {
                let mut block = self.enclosed(|this| this.grouped(plan, aggregate))?;
                block.semantics = Semantics::Set;
                Ok(self.derived(plan, vec![block]))
            }
            _ => match node_of(plan).and_then(Sealed::absorbable) {
                Some(original) => {
                    let outer = std::mem::replace(&mut self.in_earlier_node, true);
                    let draft = self.draft(original);
                    self.in_earlier_node = outer;
                    draft
                }
                None => Ok(self.terms.leaf(plan)),
            },
        }
    }

    /// `unnest([a, b, c])` is a union of its input with each of those for the list.
    fn unnest(&mut self, plan: &'a LogicalPlan, unnest: &'a Unnest) -> Fused<'a, Draft> {
        const OTHER_LIST: &str = "it unnests something other than one list of columns";
        let ([(list, unnested)], []) = (
            &unnest.list_type_columns[..],
            &unnest.struct_type_columns[..],
        ) else {
            return Err(Refusal {
                node: plan,
                reason: OTHER_LIST,
            });
        };
        let mut draft = self.draft(&unnest.input)?;
        let item_type = plan
            .schema()
            .qualified_field_from_column(&unnested.output_column)
            .ok()
            .map(|(_, field)| field.data_type().clone());
        let items = match &draft.columns[*list] {
            Expr::ScalarFunction(call)
                if call.name() == "make_array" && unnested.depth == 1 && !call.args.is_empty() =>
            {
                Some(&call.args)
            }
            _ => None,
        };
        let items = items
            .filter(|items| {
                items
                    .iter()
                    .all(|item| self.terms.type_of(item) == item_type)
            })
            .or_refuse(plan, OTHER_LIST)?;
        let chosen = self
            .fork(items.len())
            .or_refuse(plan, "an unnest cannot be split here")?;
        draft.columns[*list] = items[chosen].clone();
        draft.columns = unnest
            .dependency_indices
            .iter()
            .map(|&column| draft.columns[column].clone())
            .collect();
        Ok(draft)
    }

    /// The block whose outputs are `columns`, which must be keys that equality leaves as they are.
    fn closed(
        &self,
        draft: &mut Draft,
        columns: &[Expr],
        node: &'a LogicalPlan,
    ) -> Fused<'a, Block<ValueSet>> {
        draft
            .residuals
            .is_empty()
            .then_some(())
            .or_refuse(node, "a predicate under it cannot be fused")?;
        let output = columns
            .iter()
            .map(|expr| self.exact_key(expr))
            .collect::<Option<_>>()
            .or_refuse(node, "a column is computed, a float or of a nested type")?;
        Ok(Block {
            output,
            ..std::mem::take(&mut draft.block)
        })
    }

    /// A draft of one atom, the union of `branches`, with the columns of `plan`.
    fn derived(&mut self, plan: &'a LogicalPlan, branches: Vec<Block<ValueSet>>) -> Draft {
        let vars: Vec<TermId> = plan
            .schema()
            .fields()
            .iter()
            .map(|field| self.terms.add(Arc::clone(field), Origin::Derived))
            .collect();
        let columns = vars.iter().copied().map(term_expr).collect();
        let block = Block {
            atoms: vec![Atom {
                relation: Relation::Union(branches),
                vars,
            }],
            ..Block::default()
        };
        Draft {
            block,
            columns,
            ..Draft::default()
        }
    }

    fn union(&mut self, plan: &'a LogicalPlan, union: &'a Union) -> Fused<'a, Draft> {
        let mut branches = Vec::new();
        for input in &union.inputs {
            let same_types = input
                .schema()
                .fields()
                .iter()
                .map(|field| field.data_type())
                .eq(union.schema.fields().iter().map(|field| field.data_type()));
            same_types
                .then_some(())
                .or_refuse(plan, "the branches of a union differ in type")?;
            let mut draft = self.draft(input)?;
            let columns = std::mem::take(&mut draft.columns);
            branches.push(self.closed(&mut draft, &columns, plan)?);
        }
        self.note_fused();
        Ok(self.derived(plan, branches))
    }

    /// The block of an aggregate's groups.
    fn grouped(
        &mut self,
        plan: &'a LogicalPlan,
        aggregate: &'a Aggregate,
    ) -> Fused<'a, Block<ValueSet>> {
        let mut draft = self.draft(&aggregate.input)?;
        let groups = aggregate
            .group_expr
            .iter()
            .map(|expr| over(expr, aggregate.input.schema(), &draft.columns));
        let groups: Vec<Expr> = groups.collect::<Option<_>>().or_refuse(plan, IMMOVABLE)?;
        let is_plain = groups.len() + aggregate.aggr_expr.len() == aggregate.schema.fields().len()
            && !plan.schema().fields().is_empty();
        is_plain
            .then_some(())
            .or_refuse(plan, "it has grouping sets")?;
        self.note_fused();
        self.closed(&mut draft, &groups, plan)
    }
}

/// Whether a filter on one table only compares its columns with each other. Inside the
/// formula, that prunes cells and lets a self-join share one scan.
fn only_orders_columns(filter: &Filter) -> bool {
    let LogicalPlan::TableScan(scan) = filter.input.as_ref() else {
        return false;
    };
    let is_quadtree = quadtree_of(scan).is_some();
    let is_key = |side: &Expr| {
        let field = ValueSet::key_column(side, &scan.projected_schema).and_then(|column| {
            scan.projected_schema
                .qualified_field_from_column(column)
                .ok()
        });
        field.is_some_and(|(_, field)| {
            is_exact_key(field.data_type()) && (is_quadtree || field.data_type().is_integer())
        })
    };
    let compares = |conjunct: &Expr| matches!(conjunct, Expr::BinaryExpr(binary) if comparison_of(binary.op).is_some() && is_key(&binary.left) && is_key(&binary.right));
    (is_quadtree || scan.filters.is_empty())
        && split_conjunction(&filter.predicate)
            .into_iter()
            .all(compares)
}
