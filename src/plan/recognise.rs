//! Reading a logical plan as a formula, from its root down to the nodes that cannot be fused.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::functions_aggregate::count::Count;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Aggregate, Expr, Filter, LogicalPlan, Union};

use super::draft::{Draft, Fused, OrRefuse, Origin, Refusal, TermId, Terms, substitute, term_expr};
use super::finish::Fusion;
use super::leaves::quadtree_of;
use super::node::{Sealed, node_of};
use crate::formula::{Atom, Block, Clause, Relation, Semantics};
use crate::table::encoding::{ValueSet, comparison_of, is_exact_key};

/// How deep the subplan of one operator may be.
const MAX_DEPTH: usize = 1024;

pub struct Recogniser<'a> {
    pub terms: Terms<'a>,
    /// Nodes that were refused, and so are leaves.
    opaque: Vec<&'a LogicalPlan>,
    /// The joins, unions and aggregates fused, other than those of an earlier pass.
    pub fused: usize,
    depth: usize,
    in_earlier_node: bool,
}

/// The largest formula whose root is `root`, or the reason that there is none.
pub fn recognise(root: &LogicalPlan) -> Result<Fusion<'_>, &'static str> {
    let mut opaque = Vec::new();
    loop {
        let mut recogniser = Recogniser { terms: Terms::default(), opaque, fused: 0, depth: 0, in_earlier_node: false };
        if !recogniser.is_compound(root) {
            return Err("there is no join to fuse");
        }
        match recogniser.fusion(root) {
            Ok(fusion) => return Ok(fusion),
            Err(Refusal { node, reason }) if std::ptr::eq(node, root) || recogniser.is_opaque(node) => {
                return Err(reason);
            }
            Err(Refusal { node, .. }) => {
                opaque = recogniser.opaque;
                opaque.push(node);
            }
        }
    }
}

/// The meaning of an expression over the columns of `schema`, which are `columns`.
pub fn over(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Option<Expr> {
    substitute(expr, |column| schema.maybe_index_of_column(column).map(|index| columns[index].clone()))
}

const IMMOVABLE: &str = "an expression is volatile or holds a subquery";

impl<'a> Recogniser<'a> {
    fn fusion(&mut self, root: &'a LogicalPlan) -> Fused<'a, Fusion<'a>> {
        let (draft, counts) = match root {
            LogicalPlan::Aggregate(aggregate) if !aggregate.aggr_expr.is_empty() => {
                (self.counts(root, aggregate)?, aggregate.aggr_expr.len())
            }
            _ => (self.draft(root)?, 0),
        };
        (self.fused > 0).then_some(()).or_refuse(root, "it is fused already")?;
        Fusion::finish(&self.terms, draft, counts, root)
    }

    pub fn is_opaque(&self, plan: &LogicalPlan) -> bool {
        self.opaque.iter().any(|&node| std::ptr::eq(node, plan))
    }

    /// Whether there is a join, a union or a DISTINCT to fuse at or under `plan`.
    fn is_compound(&self, mut plan: &LogicalPlan) -> bool {
        while !self.is_opaque(plan) {
            plan = match plan {
                LogicalPlan::Join(_) | LogicalPlan::Union(_) => return true,
                LogicalPlan::Extension(_) => return node_of(plan).and_then(Sealed::absorbable).is_some(),
                LogicalPlan::Aggregate(aggregate) => &aggregate.input,
                LogicalPlan::Projection(projection) => &projection.input,
                LogicalPlan::Filter(filter) => &filter.input,
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                _ => return false,
            };
        }
        false
    }

    #[recursive::recursive]
    pub fn draft(&mut self, plan: &'a LogicalPlan) -> Fused<'a, Draft> {
        self.depth += 1;
        let draft =
            if self.depth > MAX_DEPTH || self.is_opaque(plan) { Ok(self.terms.leaf(plan)) } else { self.fuse(plan) };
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
                let only_renames =
                    |expr| matches!(expr, &Expr::Column(_)) || ValueSet::key_column(expr, schema).is_some();
                if !self.is_compound(&projection.input) && !projection.expr.iter().all(only_renames) {
                    return Ok(self.terms.leaf(plan));
                }
                let mut draft = self.draft(&projection.input)?;
                let columns = projection.expr.iter().map(|expr| over(expr, schema, &draft.columns));
                draft.columns = columns.collect::<Option<_>>().or_refuse(plan, IMMOVABLE)?;
                Ok(draft)
            }
            LogicalPlan::Filter(filter) if self.is_compound(&filter.input) || only_orders_columns(filter) => {
                let (mut draft, predicate) = match self.left_join_as_anti(filter)? {
                    Some(anti) => anti,
                    None => (self.draft(&filter.input)?, Some(filter.predicate.clone())),
                };
                if let Some(predicate) = predicate {
                    let predicate =
                        over(&predicate, filter.input.schema(), &draft.columns).or_refuse(plan, IMMOVABLE)?;
                    self.terms.filter(&mut draft, predicate, plan)?;
                }
                Ok(draft)
            }
            LogicalPlan::Join(join) => self.join(plan, join),
            LogicalPlan::Union(union) => self.union(plan, union),
            LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.is_empty() => {
                let mut block = self.grouped(plan, aggregate)?.0;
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

    /// The block whose outputs are `columns`, which must be keys that equality leaves as they are.
    fn closed(&self, draft: &mut Draft, columns: &[Expr], node: &'a LogicalPlan) -> Fused<'a, Block<ValueSet>> {
        draft.residuals.is_empty().then_some(()).or_refuse(node, "a predicate under it cannot be fused")?;
        let exact = |expr| self.terms.key_term(expr).filter(|&term| is_exact_key(self.terms.data_type(term)));
        let output = columns
            .iter()
            .map(exact)
            .collect::<Option<_>>()
            .or_refuse(node, "a column is computed, a float or of a nested type")?;
        Ok(Block { output, ..std::mem::take(&mut draft.block) })
    }

    /// A draft of one atom, the union of `branches`, with the columns of `plan`.
    fn derived(&mut self, plan: &'a LogicalPlan, branches: Vec<Block<ValueSet>>) -> Draft {
        let vars: Vec<TermId> =
            plan.schema().fields().iter().map(|field| self.terms.add(Arc::clone(field), Origin::Derived)).collect();
        let columns = vars.iter().copied().map(term_expr).collect();
        let block = Block { atoms: vec![Atom { relation: Relation::Union(branches), vars }], ..Block::default() };
        Draft { block, columns, residuals: Vec::new() }
    }

    fn union(&mut self, plan: &'a LogicalPlan, union: &'a Union) -> Fused<'a, Draft> {
        let mut branches = Vec::new();
        for input in &union.inputs {
            let same_types = input.schema().fields().iter().map(|field| field.data_type()).eq(union
                .schema
                .fields()
                .iter()
                .map(|field| field.data_type()));
            same_types.then_some(()).or_refuse(plan, "the branches of a union differ in type")?;
            let mut draft = self.draft(input)?;
            let columns = std::mem::take(&mut draft.columns);
            branches.push(self.closed(&mut draft, &columns, plan)?);
        }
        self.note_fused();
        Ok(self.derived(plan, branches))
    }

    /// The block of an aggregate's groups, and the columns of its input.
    fn grouped(&mut self, plan: &'a LogicalPlan, aggregate: &'a Aggregate) -> Fused<'a, (Block<ValueSet>, Vec<Expr>)> {
        let mut draft = self.draft(&aggregate.input)?;
        let groups = aggregate.group_expr.iter().map(|expr| over(expr, aggregate.input.schema(), &draft.columns));
        let groups: Vec<Expr> = groups.collect::<Option<_>>().or_refuse(plan, IMMOVABLE)?;
        let is_plain = groups.len() + aggregate.aggr_expr.len() == aggregate.schema.fields().len()
            && !plan.schema().fields().is_empty();
        is_plain.then_some(()).or_refuse(plan, "it has grouping sets")?;
        self.note_fused();
        Ok((self.closed(&mut draft, &groups, plan)?, draft.columns))
    }

    /// An aggregate whose functions all count every row.
    fn counts(&mut self, plan: &'a LogicalPlan, aggregate: &'a Aggregate) -> Fused<'a, Draft> {
        const REASON: &str = "it has an aggregate other than count(*)";
        let arguments: Vec<&Expr> =
            aggregate.aggr_expr.iter().map(counted_expr).collect::<Option<_>>().or_refuse(plan, REASON)?;
        let (block, columns) = self.grouped(plan, aggregate)?;
        let never_null = |argument: &&Expr| match over(argument, aggregate.input.schema(), &columns) {
            Some(Expr::Literal(value, _)) => !value.is_null(),
            Some(expr) => self.terms.key_term(&expr).is_some_and(|term| self.is_never_null(&block, term)),
            None => false,
        };
        arguments.iter().all(never_null).then_some(()).or_refuse(plan, REASON)?;
        let columns = block.output.iter().copied().map(term_expr).collect();
        Ok(Draft { block, columns, residuals: Vec::new() })
    }

    /// Whether a condition keeps NULL from a term, or from the branch outputs that it stands for.
    fn is_never_null(&self, block: &Block<ValueSet>, term: TermId) -> bool {
        let same = |other: TermId| self.terms.classes.find(other) == self.terms.classes.find(term);
        let in_every_branch = |atom: &Atom<ValueSet>| {
            let position = atom.vars.iter().position(|&var| same(var));
            position.is_some_and(|position| {
                atom.branches().iter().all(|branch| self.is_never_null(branch, branch.output[position]))
            })
        };
        block.conditions.iter().any(|condition| matches!(condition, Clause::In(var, ValueSet::NotNull) if same(*var)))
            || block.atoms.iter().any(in_every_branch)
    }
}

/// The argument of a plain call of DataFusion's own `count`.
fn counted_expr(mut expr: &Expr) -> Option<&Expr> {
    while let Expr::Alias(alias) = expr {
        expr = &alias.expr;
    }
    let Expr::AggregateFunction(call) = expr else { return None };
    let is_plain = !call.params.distinct && call.params.filter.is_none() && call.func.inner().is::<Count>();
    if let [argument] = &call.params.args[..] { is_plain.then_some(argument) } else { None }
}

/// Whether a filter on one table only compares its columns with each other. Inside the
/// formula, that prunes cells and lets a self-join share one scan.
fn only_orders_columns(filter: &Filter) -> bool {
    let LogicalPlan::TableScan(scan) = filter.input.as_ref() else { return false };
    let is_quadtree = quadtree_of(scan).is_some();
    let is_key = |side: &Expr| {
        let field = ValueSet::key_column(side, &scan.projected_schema)
            .and_then(|column| scan.projected_schema.qualified_field_from_column(column).ok());
        field.is_some_and(|(_, field)| {
            is_exact_key(field.data_type()) && (is_quadtree || field.data_type().is_integer())
        })
    };
    let compares = |conjunct: &Expr| matches!(conjunct, Expr::BinaryExpr(binary) if comparison_of(binary.op).is_some() && is_key(&binary.left) && is_key(&binary.right));
    (is_quadtree || scan.filters.is_empty()) && split_conjunction(&filter.predicate).into_iter().all(compares)
}
