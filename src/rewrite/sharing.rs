//! Computing once the groups or the recursion that a statement reads several times, as it does those of a CTE.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::LogicalPlan;

use super::leaves::{SharedInputs, can_share, is_surely_bounded};
use super::node::{QdagJoin, extension, node_of};
use super::recursion_node::QdagRecursion;
use super::with::With;

/// Whether it reads much for the rows that it gives, so that these are worth keeping.
fn is_costly(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Aggregate(_))
        || node_of::<QdagRecursion>(node).is_some()
        || node_of::<QdagJoin>(node)
            .is_some_and(|join| join.query.aggregates() || join.query.block.semantics.is_set())
}

/// Whether what is under it may be read in part, more than once, or with other shared inputs.
fn is_closed(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Limit(_) | LogicalPlan::RecursiveQuery(_))
        || node_of::<With>(node).is_some()
}

/// Adds the nodes under `plan` that are `wanted`, from the top down, and what is under those if it `goes_on`.
#[recursive::recursive]
fn find<'a>(
    plan: &'a LogicalPlan,
    wanted: &impl Fn(&LogicalPlan) -> bool,
    goes_on: bool,
    found: &mut Vec<&'a LogicalPlan>,
) {
    for input in plan.inputs().into_iter().filter(|input| !is_closed(input)) {
        let is_wanted = wanted(input);
        found.extend(is_wanted.then_some(input));
        if goes_on || !is_wanted {
            find(input, wanted, goes_on, found);
        }
    }
}

/// `plan` has no sealed nodes any more.
pub fn with_shared_parts(plan: LogicalPlan) -> Result<LogicalPlan> {
    let shared = plan.transform_down(|node| match node.inputs().len() {
        _ if is_closed(&node) => Ok(Transformed::new(node, false, TreeNodeRecursion::Jump)),
        0 | 1 => Ok(Transformed::no(node)),
        _ => share_under(node).map(|new| Transformed::new(new, true, TreeNodeRecursion::Jump)),
    });
    Ok(shared?.data)
}

fn share_under(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_repeated = |node: &LogicalPlan, among: &[&LogicalPlan]| {
        among
            .iter()
            .filter(|other| can_share(node, other))
            .nth(1)
            .is_some()
    };
    let (mut costly, mut outermost) = (Vec::new(), Vec::new());
    find(&plan, &is_costly, true, &mut costly);
    if costly.len() > 1 {
        find(
            &plan,
            &|node| is_costly(node) && is_repeated(node, &costly) && is_surely_bounded(node),
            false,
            &mut outermost,
        );
    }
    let shared = SharedInputs::among(
        outermost
            .iter()
            .copied()
            .filter(|node| is_repeated(node, &outermost)),
    );
    if shared.0.is_empty() {
        return Ok(plan);
    }
    let body = plan.clone().transform_down(|node| {
        Ok(match shared.scan_of(&node) {
            Some(scan) => Transformed::yes(extension(scan)),
            None if is_closed(&node) => Transformed::new(node, false, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    });
    let inputs = shared.0.iter().copied().cloned();
    Ok(extension(With(
        [body?.data].into_iter().chain(inputs).collect(),
    )))
}
