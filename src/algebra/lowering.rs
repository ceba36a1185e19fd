//! From a formula to the operator's blocks.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::physical_plan::ExecutionPlan;

use super::{Formula, MAX_DEPTH, Node};
use crate::engine::Strategy;
use crate::exec::recursion::QdagRecursionExec;
use crate::exec::{Definition, Input, InputSpec, Output, QdagJoinExec, Query};
use crate::formula::{Atom, Block, Clause, Connective, MAX_VARS, Relation, Semantics, Sign, Var};
use crate::quadtree::Comparison;
use crate::table::QuadtreeScanExec;
use crate::table::encoding::{ValueSet, keeps_keys};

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
            Node::Closure(edges) => {
                return self.relation(&Formula::plan(closure_of(edges)?, &names)?);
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

fn closure_of(edges: &Formula) -> Result<Arc<dyn ExecutionPlan>> {
    let names = edges.variables();
    let plan = match &*edges.node {
        _ if names.len() != 2 => {
            return plan_err!(
                "a closure needs a formula with two variables, not {}",
                names.len()
            );
        }
        Node::Relation(plan, columns) if columns.len() == 2 => Arc::clone(plan),
        _ => Arc::new(QdagJoinExec::try_new(edges, 1)?),
    };
    let schema = plan.schema();
    Ok(Arc::new(QdagRecursionExec::closure(
        plan,
        wider(schema.field(0), schema.field(1))?.data_type(),
    )))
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
