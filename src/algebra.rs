//! The paper's algebra as a Rust API.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, collect};

use crate::engine::Strategy;
use crate::exec::QdagJoinExec;
use crate::exec::{Definition, Input, InputSpec, Output, Query};
use crate::formula::{Atom, Block, Clause, Connective, MAX_VARS, Relation, Semantics, Sign, Var};
use crate::quadtree::Comparison;
use crate::table::QuadtreeTable;
use crate::table::encoding::{ValueSet, is_exact_key, keeps_keys};
use crate::table::{Home, MAX_KEYS, QuadtreeScanExec, Scan, off_runtime};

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
            Node::Relation(..) | Node::Project(..) => true,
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
            Self::Not(inner) | Self::Project(inner, _) => std::slice::from_ref(inner),
            Self::Relation(..) | Self::Less(..) | Self::TooDeep => &[],
        }
    }
}

impl QdagJoinExec {
    /// The operator that lists `formula` in `partitions` streams, with a column for each
    /// variable in order of first appearance.
    pub fn try_new(formula: &Formula, partitions: usize) -> Result<Self> {
        if formula.depth > MAX_DEPTH {
            return plan_err!("the formula is nested deeper than the limit of {MAX_DEPTH}");
        }
        let (mut lowering, names) = (Lowering::default(), formula.variables());
        let block = lowering.block(formula, &names)?;
        let fields: Vec<Field> = block
            .output
            .iter()
            .map(|&var| lowering.fields[var].clone())
            .collect();
        let query = Query::plain(
            block,
            lowering.specs,
            (0..names.len()).map(Output::Key).collect(),
        );
        let inputs = lowering
            .plans
            .into_iter()
            .enumerate()
            .map(|(index, plan)| Input::new(plan, &query, index))
            .collect();
        Ok(Self::new(
            Definition::new(query, Strategy::Adaptive),
            inputs,
            Arc::new(Schema::new(fields)),
            partitions,
        ))
    }
}

/// Turns a formula into blocks.
#[derive(Default)]
struct Lowering {
    plans: Vec<Arc<dyn ExecutionPlan>>,
    specs: Vec<InputSpec>,
    /// By variable: its name and the widest type that it meets.
    fields: Vec<Field>,
}

impl Lowering {
    fn block(&mut self, formula: &Formula, output: &[&str]) -> Result<Block<ValueSet>> {
        let parts = if let Node::And(parts) = &*formula.node {
            &parts[..]
        } else {
            std::slice::from_ref(formula)
        };
        let (mut block, mut scope) = (Block::default(), Vec::new());
        for part in parts.iter().filter(|part| part.is_positive()) {
            let (relation, fields) = self.relation(part)?;
            let mut vars = Vec::new();
            for field in fields {
                let known = self.find(&scope, field.name()).ok();
                block
                    .conditions
                    .extend(known.map(|var| Clause::In(var, ValueSet::NotNull)));
                vars.push(match known {
                    Some(var) => self.widen(var, &field)?,
                    None => self.declare(&mut scope, &field)?,
                });
            }
            block.atoms.push(Atom { relation, vars });
        }
        for part in parts.iter().filter(|part| !part.is_positive()) {
            block
                .conditions
                .extend(self.test(part, true, &scope)?.into_conjuncts());
        }
        block.output = output
            .iter()
            .map(|name| self.find(&scope, name))
            .collect::<Result<_>>()?;
        Ok(block)
    }

    /// A positive formula as a relation, with the name and type of each column.
    fn relation(&mut self, formula: &Formula) -> Result<(Relation<ValueSet>, Vec<Field>)> {
        let names = formula.variables();
        let block = match &*formula.node {
            Node::Relation(plan, names) => {
                let index = self
                    .plans
                    .iter()
                    .position(|own| is_same_plan(own, plan))
                    .unwrap_or_else(|| {
                        self.specs.push(InputSpec {
                            name: format!("input{}", self.plans.len()),
                            keys: (0..names.len()).map(Some).collect(),
                            is_steady: false,
                        });
                        self.plans.push(Arc::clone(plan));
                        self.plans.len() - 1
                    });
                let fields = plan
                    .schema()
                    .fields()
                    .iter()
                    .zip(names)
                    .map(|(field, name)| Field::new(name, field.data_type().clone(), true))
                    .collect();
                return Ok((
                    Relation::Input {
                        index,
                        columns: (0..names.len()).collect(),
                    },
                    fields,
                ));
            }
            Node::Project(inner, _) => Block {
                semantics: Semantics::Set,
                ..self.block(inner, &names)?
            },
            Node::Or(parts) => {
                let branches: Vec<_> = parts
                    .iter()
                    .map(|part| self.block(part, &names))
                    .collect::<Result<_>>()?;
                let mut vars = Vec::new();
                for at in 0..names.len() {
                    let fields: Vec<Field> = branches
                        .iter()
                        .map(|branch| self.fields[branch.output[at]].clone())
                        .collect();
                    let var = self.declare(&mut vars, &fields[0])?;
                    fields
                        .iter()
                        .try_for_each(|field| self.widen(var, field).map(drop))?;
                }
                Block {
                    output: vars.clone(),
                    atoms: vec![Atom {
                        relation: Relation::Union(branches),
                        vars,
                    }],
                    semantics: Semantics::Set,
                    ..Block::default()
                }
            }
            _ => self.block(formula, &names)?,
        };
        let fields = block
            .output
            .iter()
            .map(|&var| self.fields[var].clone())
            .collect();
        Ok((Relation::Union(vec![block]), fields))
    }

    /// The condition that `formula` is `truth`, with NOT pushed to the leaves.
    fn test(&mut self, formula: &Formula, truth: bool, scope: &[Var]) -> Result<Clause<ValueSet>> {
        let mut combine = |connective: Connective, parts: &[Formula]| {
            Ok(Clause::combine(
                connective.for_truth(truth),
                parts
                    .iter()
                    .map(|part| self.test(part, truth, scope))
                    .collect::<Result<Vec<_>>>()?,
            ))
        };
        match &*formula.node {
            Node::And(parts) if !formula.is_positive() => combine(Connective::And, parts),
            Node::Or(parts) => combine(Connective::Or, parts),
            Node::Not(inner) => self.test(inner, !truth, scope),
            Node::Less(left, right) => {
                let (a, b) = (self.find(scope, left)?, self.find(scope, right)?);
                wider(&self.fields[a], &self.fields[b])?;
                let (comparison, nulls) = if truth {
                    (Comparison::Less, ValueSet::NotNull)
                } else {
                    (Comparison::GreaterOrEqual, ValueSet::Null)
                };
                let compare = if a == b {
                    Clause::constant(!truth)
                } else {
                    Clause::Compare(a, comparison, b)
                };
                Ok(Clause::combine(
                    Connective::And.for_truth(truth),
                    [compare, Clause::In(a, nulls.clone()), Clause::In(b, nulls)],
                ))
            }
            _ => {
                let names = formula.variables();
                let vars: Vec<Var> = names
                    .iter()
                    .map(|name| self.find(scope, name))
                    .collect::<Result<_>>()?;
                let mut block = self.block(formula, &names)?;
                vars.iter()
                    .zip(&block.output)
                    .try_for_each(|(&outer, &inner)| {
                        wider(&self.fields[outer], &self.fields[inner]).map(drop)
                    })?;
                block.conditions.extend(
                    block
                        .output
                        .iter()
                        .map(|&var| Clause::In(var, ValueSet::NotNull)),
                );
                Ok(Clause::membership(
                    Atom::derived(block, vars),
                    Sign::for_truth(truth),
                ))
            }
        }
    }

    fn find(&self, scope: &[Var], name: &str) -> Result<Var> {
        let found = scope
            .iter()
            .copied()
            .find(|&var| self.fields[var].name() == name);
        found.ok_or_else(|| {
            plan_datafusion_err!("the variable '{name}' gets its values from no positive operand")
        })
    }

    fn declare(&mut self, scope: &mut Vec<Var>, field: &Field) -> Result<Var> {
        if self.fields.len() == MAX_VARS {
            return plan_err!("the formula has more variables than the limit of {MAX_VARS}");
        }
        scope.push(self.fields.len());
        self.fields.push(field.clone());
        Ok(self.fields.len() - 1)
    }

    fn widen(&mut self, var: Var, field: &Field) -> Result<Var> {
        self.fields[var] = wider(&self.fields[var], field)?.clone();
        Ok(var)
    }
}

fn wider<'a>(a: &'a Field, b: &'a Field) -> Result<&'a Field> {
    match (
        keeps_keys(b.data_type(), a.data_type()),
        keeps_keys(a.data_type(), b.data_type()),
    ) {
        (true, _) => Ok(a),
        (_, true) => Ok(b),
        _ => plan_err!(
            "'{}' of type {} cannot be compared with '{}' of type {}",
            a.name(),
            a.data_type(),
            b.name(),
            b.data_type()
        ),
    }
}

fn is_same_plan(a: &Arc<dyn ExecutionPlan>, b: &Arc<dyn ExecutionPlan>) -> bool {
    let scans = a
        .downcast_ref::<QuadtreeScanExec>()
        .zip(b.downcast_ref::<QuadtreeScanExec>());
    Arc::ptr_eq(a, b)
        || scans.is_some_and(|(a, b)| {
            Arc::ptr_eq(&a.scan.snapshot, &b.scan.snapshot)
                && (&a.scan.projection, &a.scan.filters, a.limit)
                    == (&b.scan.projection, &b.scan.filters, b.limit)
        })
}
