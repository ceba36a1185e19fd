//! The paper's algebra as a Rust API.

mod lowering;

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, collect};

use crate::exec::QdagJoinExec;
use crate::table::encoding::is_exact_key;
use crate::table::{Home, MAX_KEYS, QuadtreeScanExec, QuadtreeTable, Scan, off_runtime};

/// The most operators on a path from a formula's root.
const MAX_DEPTH: usize = 128;

/// A lazy relational formula over named variables: the paper's lqdag.
///
/// Nothing is computed until the formula is [completed](Self::complete) or made a
/// [`QdagJoinExec`]; then all of it is evaluated at once. EXTEND is implicit: operands are
/// lifted to each other's variables. So [`and`](Self::and) is the paper's JOIN, and
/// `a.and(!b)` its DIFF.
///
/// Duplicates and NULLs behave as in SQL: `and` as a natural join, `!` as NOT EXISTS,
/// `or` as UNION and `project` as SELECT DISTINCT. A complement invents no value, so each
/// variable under `!` must also occur in a positive operand beside it. Columns may be of
/// any key type but floats.
///
/// ```
/// use datafusion::arrow::array::{ArrayRef, RecordBatch, create_array};
/// use datafusion::prelude::SessionContext;
/// use datafusion_qdag::{Formula, QuadtreeTable};
///
/// # #[tokio::main] async fn main() -> datafusion::error::Result<()> {
/// let edges = RecordBatch::try_from_iter([
///     ("src", create_array!(Int64, [1, 2, 1, 3]) as ArrayRef),
///     ("dst", create_array!(Int64, [2, 3, 3, 4])),
/// ])?;
/// let table = QuadtreeTable::from_batches(edges.schema(), vec![edges])?;
/// let edge = |from, to| Formula::table(&table, &[from, to]);
///
/// // Two steps apart, but not linked: (1, 4) and (2, 4).
/// let open = edge("a", "b")?.and(edge("b", "c")?).and(!edge("a", "c")?).project(&["a", "c"]);
/// let completed = open.complete(SessionContext::new().task_ctx()).await?;
/// assert_eq!(completed.row_count(), 2);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Formula {
    node: Arc<Node>,
    depth: usize,
}

#[derive(Debug)]
enum Node {
    Relation(Arc<dyn ExecutionPlan>, Vec<String>),
    And(Vec<Formula>),
    Or(Vec<Formula>),
    Not(Formula),
    Project(Formula, Vec<String>),
    Closure(Formula),
    Less(String, String),
    /// Stands for a formula past the limit, which is not kept.
    TooDeep,
}

fn owned(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.to_owned()).collect()
}

impl Formula {
    fn new(node: Node) -> Self {
        let depth = 1 + node
            .operands()
            .iter()
            .map(|operand| operand.depth)
            .max()
            .unwrap_or(0);
        Self {
            node: Arc::new(if depth > MAX_DEPTH {
                Node::TooDeep
            } else {
                node
            }),
            depth,
        }
    }

    /// QTREE: the present rows of `table`, with a variable for each column.
    pub fn table(table: &QuadtreeTable, variables: &[&str]) -> Result<Self> {
        let scan = Scan::whole(table.snapshot()?);
        Self::plan(
            Arc::new(QuadtreeScanExec::try_new(scan, None, 1, (0, 1))?),
            variables,
        )
    }

    /// The rows of any bounded plan, with a variable for each column. Clones of one `plan`
    /// are read once.
    pub fn plan(plan: Arc<dyn ExecutionPlan>, variables: &[&str]) -> Result<Self> {
        let schema = plan.schema();
        if plan.properties().boundedness.is_unbounded() {
            return plan_err!("a formula cannot read an unbounded plan");
        }
        if schema.fields().len() != variables.len() {
            return plan_err!(
                "{} variables were given for {} columns",
                variables.len(),
                schema.fields().len()
            );
        }
        if let Some(field) = schema
            .fields()
            .iter()
            .find(|field| !is_exact_key(field.data_type()))
        {
            return plan_err!(
                "the column '{}' cannot be a variable, because its type is {}",
                field.name(),
                field.data_type()
            );
        }
        Ok(Self::new(Node::Relation(plan, owned(variables))))
    }

    /// The assignments in which `left` is less than `right`.
    pub fn less(left: &str, right: &str) -> Self {
        Self::new(Node::Less(left.to_owned(), right.to_owned()))
    }

    /// AND: the natural join.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let flat = |formula: Self| {
            if let Node::And(parts) = &*formula.node {
                parts.clone()
            } else {
                vec![formula]
            }
        };
        Self::new(Node::And([flat(self), flat(other)].concat()))
    }

    /// OR: the union of two formulas with the same variables, or a choice between two tests.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        let flat = |formula: Self| {
            if let Node::Or(parts) = &*formula.node {
                parts.clone()
            } else {
                vec![formula]
            }
        };
        Self::new(Node::Or([flat(self), flat(other)].concat()))
    }

    /// The distinct values of some variables. The others are hidden from the rest of the formula.
    #[must_use]
    pub fn project(self, variables: &[&str]) -> Self {
        Self::new(Node::Project(self, owned(variables)))
    }

    /// The transitive closure of a formula with two variables: the distinct pairs that one or more of its
    /// rows link, each from its first variable to its second.
    #[must_use]
    pub fn closure(self) -> Self {
        Self::new(Node::Closure(self))
    }

    /// Evaluates the formula into a new compact table, with a column for each variable. A region
    /// that the walk finds full becomes one full leaf, and is never listed.
    pub async fn complete(&self, context: Arc<TaskContext>) -> Result<QuadtreeTable> {
        let operator = QdagJoinExec::try_new(self, context.session_config().target_partitions())?;
        let schema = operator.schema();
        if (1..=MAX_KEYS).contains(&schema.fields().len()) {
            return Ok(QuadtreeTable::new(
                operator.complete(&context).await?,
                Home::Memory,
            ));
        }
        let batches = collect(Arc::new(operator), context).await?;
        off_runtime(move || QuadtreeTable::from_batches(schema, batches)).await
    }

    /// The visible variables, in order of first appearance.
    fn variables(&self) -> Vec<&str> {
        let all: Vec<&str> = match &*self.node {
            Node::Relation(_, names) | Node::Project(_, names) => {
                names.iter().map(String::as_str).collect()
            }
            Node::Less(left, right) => vec![left, right],
            node => node.operands().iter().flat_map(Self::variables).collect(),
        };
        (0..all.len())
            .filter(|&at| !all[..at].contains(&all[at]))
            .map(|at| all[at])
            .collect()
    }

    /// Whether the formula supplies the values of all its variables itself.
    fn is_positive(&self) -> bool {
        let holds =
            |part: &Self, name: &&str| part.is_positive() && part.variables().contains(name);
        match &*self.node {
            Node::Relation(..) | Node::Project(..) | Node::Closure(_) => true,
            Node::And(parts) => self
                .variables()
                .iter()
                .all(|name| parts.iter().any(|part| holds(part, name))),
            Node::Or(parts) => parts
                .iter()
                .all(|part| part.is_positive() && part.variables().len() == self.variables().len()),
            Node::Not(_) | Node::Less(..) | Node::TooDeep => false,
        }
    }
}

/// NOT: the complement, within the values that the rest of the formula supplies.
impl std::ops::Not for Formula {
    type Output = Self;

    fn not(self) -> Self {
        Self::new(Node::Not(self))
    }
}

impl Node {
    fn operands(&self) -> &[Formula] {
        match self {
            Self::And(parts) | Self::Or(parts) => parts,
            Self::Not(inner) | Self::Project(inner, _) | Self::Closure(inner) => {
                std::slice::from_ref(inner)
            }
            Self::Relation(..) | Self::Less(..) | Self::TooDeep => &[],
        }
    }
}
