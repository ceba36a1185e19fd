//! Starting only from what the readers of a recursion ask for.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinType, NullEquality};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, LogicalPlanBuilder, Operator,
};
use datafusion::prelude::ident;

use super::counter::Counting;
use super::draft::Draft;
use super::inputs::{substituted, with_keys};
use super::route::{Route, goes_by_rows_of, passed_on};
use crate::exec::recursion::program::{JoinKind, Link, Stage, Term};
use crate::rewrite::leaves::{
    can_share, columns_of, is_repeatable, is_surely_bounded, position_in,
};
use crate::rewrite::properties::{can_fail, is_self_contained};

/// What the readers need of a row to read it.
pub struct Restriction<'a> {
    /// Over the registers of the CTE's columns. It is a condition, unless it must be `among` some values.
    expr: Expr,
    among: Option<Among<'a>>,
}

/// The values of a key in the other input of a join.
struct Among<'a> {
    join: &'a Join,
    other: &'a Arc<LogicalPlan>,
    key: &'a Expr,
}

impl Restriction<'_> {
    fn applies_to(&self, draft: &Draft) -> bool {
        Term::registers_of(&self.expr)
            .into_iter()
            .all(|column| draft.is_carried(column))
    }

    /// A plan with a column of the values that it allows for `column`, if those are likely to be few.
    pub fn values_for(&self, column: usize, data_type: &DataType) -> Option<(LogicalPlan, usize)> {
        let is_it = |expr: &Expr| Term::register_of(expr) == Some(column);
        let (plan, value) = match (&self.expr, &self.among) {
            (own, Some(Among { join, other, key }))
                if is_it(own)
                    && self.narrowness() > 1
                    && join.null_equality == NullEquality::NullEqualsNothing =>
            {
                (LogicalPlan::clone(other), *key)
            }
            (
                Expr::BinaryExpr(BinaryExpr {
                    left,
                    op: Operator::Eq,
                    right,
                }),
                None,
            ) if is_it(left) && right.as_literal().is_some() => {
                (LogicalPlanBuilder::empty(true).build().ok()?, &**right)
            }
            _ => return None,
        };
        (value.get_type(plan.schema()).ok()? == *data_type).then_some(())?;
        let (plan, positions) = with_keys(&plan, vec![value.clone()])?;
        Some((plan, *positions.last()?))
    }

    /// The higher, the fewer values it is likely to allow.
    fn narrowness(&self) -> u8 {
        let filters = |node: &LogicalPlan| match node {
            LogicalPlan::TableScan(scan) => Ok(!scan.filters.is_empty()),
            node => Ok(matches!(
                node,
                LogicalPlan::Filter(_) | LogicalPlan::Values(_)
            )),
        };
        match (&self.expr, &self.among) {
            (_, Some(among)) => 1 + u8::from(among.other.exists(filters).unwrap_or(false)),
            (Expr::InList(list), _) if !list.negated => 3,
            (Expr::BinaryExpr(binary), _) if matches!(binary.op, Operator::Eq | Operator::Or) => 3,
            (Expr::BinaryExpr(binary), _) if binary.op != Operator::NotEq => 2,
            _ => 0,
        }
    }
}

/// Moves into the start what can be said there. Returns the shortcuts that this makes.
pub fn restrict(draft: &mut Draft, restrictions: &[Restriction]) -> Vec<String> {
    let narrowness = |draft: &Draft| {
        restrictions
            .iter()
            .filter(|own| own.applies_to(draft))
            .map(Restriction::narrowness)
            .max()
            .unwrap_or(0)
    };
    let mut shortcuts = Vec::new();
    if let Some(reversed) =
        reversed(draft).filter(|reversed| narrowness(reversed) > narrowness(draft))
    {
        *draft = reversed;
        shortcuts.push("follows its edges backwards".to_owned());
    }
    let mut is_restricted = false;
    for restriction in restrictions {
        if restriction.applies_to(draft)
            && let Some(start) = restricted_start(draft, restriction)
        {
            (draft.inputs[0], is_restricted) = (start, true);
        }
    }
    shortcuts.extend(is_restricted.then(|| "starts from what is asked".to_owned()));
    shortcuts
}

pub fn restrictions_on<'a>(draft: &Draft, route: &Route<'a>) -> Vec<Restriction<'a>> {
    // A column of a reader that is not one of the CTE's.
    let unknown = || ident("unknown");
    let mut columns: Vec<Expr> = (0..draft.width()).map(Term::column).collect();
    let (registers, mut restrictions) = (draft.schema(), Vec::new());
    for &(node, side) in route.readers.iter().rev() {
        let schema = node.inputs()[side].schema();
        let over_registers = |expr: &Expr| {
            let expr = substituted(expr, schema, &columns)?;
            let is_known = expr.any_column_refs()
                && expr
                    .column_refs()
                    .iter()
                    .all(|column| registers.has_column(column));
            let is_test = |expr: &Expr| matches!(expr, Expr::Like(like) if like.pattern.as_literal().is_some() && like.escape_char.is_none() && like.expr.try_as_col().is_some());
            (is_known
                && is_self_contained(&expr)
                && (is_test(&expr) || !can_fail(&expr, &registers)))
            .then_some(expr)
        };
        let mut goes_on = true;
        match node {
            LogicalPlan::Filter(filter) => {
                let conditions = split_conjunction(&filter.predicate)
                    .into_iter()
                    .filter_map(over_registers);
                restrictions.extend(conditions.map(|expr| Restriction { expr, among: None }));
            }
            LogicalPlan::Join(join) => {
                let other = if side == 0 { &join.right } else { &join.left };
                let needs_match = matches!(
                    join.join_type,
                    JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi
                ) || (!goes_by_rows_of(join.join_type, side)
                    && join.join_type != JoinType::Full);
                let pairs = join.on.iter().map(|(left, right)| {
                    if side == 0 {
                        (left, right)
                    } else {
                        (right, left)
                    }
                });
                for (own, key) in
                    pairs.filter(|_| needs_match && !join.null_aware && is_selective(other))
                {
                    let among = Some(Among { join, other, key });
                    restrictions
                        .extend(over_registers(own).map(|expr| Restriction { expr, among }));
                }
                goes_on = goes_by_rows_of(join.join_type, side);
            }
            LogicalPlan::Aggregate(aggregate)
                if !aggregate
                    .group_expr
                    .iter()
                    .any(|expr| matches!(expr, Expr::GroupingSet(_))) =>
            {
                let key = |at: usize| {
                    Some(
                        columns[position_in(&aggregate.input, aggregate.group_expr.get(at)?)?]
                            .clone(),
                    )
                };
                columns = (0..node.schema().fields().len())
                    .map(|at| key(at).unwrap_or_else(unknown))
                    .collect();
                continue;
            }
            LogicalPlan::Window(window) => {
                let is_key = |at: usize| {
                    window
                        .window_expr
                        .iter()
                        .all(|expr| match expr.clone().unalias_nested().data {
                            Expr::WindowFunction(call) => call
                                .params
                                .partition_by
                                .iter()
                                .any(|key| position_in(&window.input, key) == Some(at)),
                            _ => false,
                        })
                };
                columns = (0..node.schema().fields().len())
                    .map(|at| {
                        if is_key(at) {
                            columns[at].clone()
                        } else {
                            unknown()
                        }
                    })
                    .collect();
                continue;
            }
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {}
            _ => break,
        }
        if !goes_on {
            break;
        }
        let column = |position| {
            passed_on(node, side, position).map_or_else(unknown, |own| columns[own].clone())
        };
        columns = (0..node.schema().fields().len()).map(column).collect();
    }
    restrictions
}

/// Whether it is worth reading `plan` a second time, for the values that it has.
fn is_selective(plan: &LogicalPlan) -> bool {
    let is_costly = |node: &LogicalPlan| {
        Ok(matches!(
            node,
            LogicalPlan::RecursiveQuery(_) | LogicalPlan::Extension(_) | LogicalPlan::Aggregate(_)
        ))
    };
    is_repeatable(plan) && is_surely_bounded(plan) && !plan.exists(is_costly).unwrap_or(true)
}

fn restricted_start(draft: &Draft, restriction: &Restriction) -> Option<LogicalPlan> {
    const ASKED: &str = "__qdag_asked";
    let start = Arc::new(draft.inputs[0].clone());
    let mut columns = draft.starts.clone();
    columns.resize(draft.types.len(), Expr::default());
    let expr = substituted(&restriction.expr, &draft.schema(), &columns)?;
    let Some(Among { join, other, key }) = restriction.among else {
        return Filter::try_new(expr, start).ok().map(LogicalPlan::Filter);
    };
    expr.any_column_refs().then_some(())?;
    let asked = LogicalPlanBuilder::from(Arc::clone(other))
        .project([key.clone().alias(ASKED)])
        .ok()?
        .build()
        .ok()?;
    let on = vec![(expr, ident(ASKED))];
    let semi = Join::try_new(
        start,
        Arc::new(asked),
        on,
        None,
        JoinType::LeftSemi,
        join.join_constraint,
        join.null_equality,
        false,
    );
    semi.ok().map(LogicalPlan::Join)
}

/// A closure that adds edges at the front of its paths, if `draft` is one that adds them at the back.
fn reversed(draft: &Draft) -> Option<Draft> {
    let counter = Counting::of(draft)
        .filter(|counter| counter.is_only_bounded)
        .map(|counter| counter.column);
    let is_bound = |stage: &&Stage| matches!(stage, Stage::Filter(term) if term.registers() == Vec::from_iter(counter));
    let [Stage::Join(join)] = draft
        .stages
        .iter()
        .filter(|stage| !is_bound(stage))
        .collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let ([key], JoinKind::Inner) = (&join.keys[..], &join.kind) else {
        return None;
    };
    let (moving, edges) = (key.register, &draft.inputs[join.input]);
    let carried = (0..draft.width()).find(|&column| draft.is_carried(column))?;
    let target = join.columns.iter().find(|link| {
        Some(link.register) == draft.results.get(moving).and_then(Term::register_of)
    })?;
    let starts_at = |column: usize| position_in(&draft.inputs[0], &draft.starts[column]);
    let is_closure = draft.width() == 2 + usize::from(counter.is_some())
        && can_share(&draft.inputs[0], edges)
        && columns_of(&draft.inputs[0]) == columns_of(edges)
        && starts_at(carried) == Some(key.column)
        && starts_at(moving) == Some(target.column)
        && draft.types[carried] == draft.types[moving];
    is_closure.then_some(())?;
    let mut new = draft.clone();
    let turned = new.stages.iter_mut().find_map(Stage::as_join_mut)?;
    turned.keys[0] = Link {
        column: target.column,
        register: carried,
    };
    turned.columns = vec![Link {
        column: key.column,
        register: target.register,
    }];
    (new.results[carried], new.results[moving]) =
        (Term::column(target.register), Term::column(moving));
    Some(new)
}
