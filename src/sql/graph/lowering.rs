//! Walking along a path: each vertex and each edge becomes a join.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{self, Expr};
use itertools::Itertools;

use super::identity::{Identity, Tables, Trace};
use super::name::error_at;
use super::pattern::{Mode, Search};
use super::relations::{Relations, Wanted};
use super::steps::{Occurrence, Route, Step, flattened, occurrences};
use super::term::{Outcome, Target, Term};
use super::terms::Terms;
use super::text::{Marker, Sql, Writer};
use super::totals::{CheckedCost, sum_type};
use super::walk::{Bound, Progress, Walk, plus};

pub struct Lowering<'a> {
    pub terms: &'a Terms<'a>,
    pub writer: Writer,
    /// The references whose properties the joins must read.
    pub needed: Vec<usize>,
    /// That of the path in hand.
    pub cost_type: DataType,
}

impl Lowering<'_> {
    /// Takes `walk` along a path. Each of the `pending` conditions is applied as soon as it can be.
    pub fn path(&mut self, walk: &mut Walk, route: &Route, pending: &mut Vec<Term>) -> Result<()> {
        walk.progress = self.start_of(route)?;
        for (at, step) in route.steps.iter().enumerate() {
            match step {
                Step::Repeated(group) => {
                    self.repeat(walk, route, group, pending, at + 2 < route.steps.len())?
                }
                step => self.step(walk, step)?,
            }
            if route.search != Search::All && walk.first.is_none() {
                walk.first = walk.progress.at.clone();
            }
            self.apply(walk, pending)?;
        }
        let length = Outcome::Length(route.number);
        walk.outcomes.extend(
            self.is_read(length)
                .then(|| (length, walk.progress.length.clone())),
        );
        if let Some(shown) = walk.progress.shown.take() {
            let list = shown.list(self.terms.graph, &mut self.writer);
            walk.outcomes.insert(
                Outcome::Vertices(route.number),
                if route.is_reversed {
                    format!("array_reverse({list})")
                } else {
                    list
                },
            );
        }
        (walk.progress.visited, walk.progress.used) = (None, None);
        self.apply(walk, pending)
    }

    fn is_read(&self, outcome: Outcome) -> bool {
        self.terms
            .references
            .iter()
            .any(|own| own.target == Target::Outcome(outcome))
    }

    fn start_of(&mut self, route: &Route) -> Result<Progress> {
        let costs = occurrences(&route.steps).filter_map(|own| own.cost.as_ref());
        let types: Vec<DataType> = costs
            .map(|cost| self.terms.type_of(cost, route.place))
            .collect::<Result<_>>()?;
        if types.is_empty() == (route.search == Search::AnyCheapest) {
            return Err(error_at(
                route.place,
                "a path has a COST if and only if its search is ANY CHEAPEST",
            ));
        }
        self.cost_type = sum_type(&types, route.place)?;
        let ends = flattened(&route.steps)
            .flat_map(|step| [0, 1].map(|end| step.tables_at(end, self.terms.graph)));
        let vertices: Tables = ends.flatten().flatten().collect();
        let edges = flattened(&route.steps).flat_map(|step| {
            if let Step::Edge(edge) = step {
                edge.tables()
            } else {
                Tables::new()
            }
        });
        Ok(Progress {
            length: "0".to_owned(),
            cost: (!types.is_empty()).then(|| self.writer.cast("0", &self.cost_type)),
            visited: (route.mode == Mode::Acyclic).then(|| Trace::new(vertices.clone(), true)),
            used: (route.mode == Mode::Trail).then(|| Trace::new(edges.collect(), true)),
            shown: self
                .is_read(Outcome::Vertices(route.number))
                .then(|| Trace::new(vertices, false)),
            ..Progress::default()
        })
    }

    pub fn step(&mut self, walk: &mut Walk, step: &Step) -> Result<()> {
        let occurrence = match step {
            Step::Vertex(vertex) => {
                let is_first = walk.progress.at.is_none();
                self.vertex(walk, vertex);
                if is_first {
                    self.arrive(walk);
                }
                vertex
            }
            Step::Edge(edge) => {
                self.edge(walk, edge);
                self.arrive(walk);
                edge
            }
            Step::Repeated(_) => unreachable!("a repetition has no other within it"),
        };
        if let Some((cost, so_far)) = occurrence.cost.as_ref().zip(walk.progress.cost.clone()) {
            let cost = self.value(walk, cost)?;
            walk.progress.cost = Some(format!(
                "{so_far} + {}({})",
                CheckedCost::NAME,
                self.writer.cast(&cost, &self.cost_type)
            ));
        }
        Ok(())
    }

    fn wanted(&self, variable: usize) -> Wanted {
        let references = self
            .needed
            .iter()
            .map(|&reference| &self.terms.references[reference]);
        references
            .filter_map(|own| match &own.target {
                Target::Property(owner, name) if *owner == variable => {
                    Some((name.clone(), own.data_type.clone()))
                }
                _ => None,
            })
            .collect()
    }

    pub fn equalities(&mut self, a: Option<&Identity>, b: &Identity) -> Vec<Sql> {
        a.map(|a| a.equalities(b, self.terms.graph, &mut self.writer))
            .unwrap_or_default()
    }

    /// Binds a variable to the vertex at which `walk` is, or to any if it has yet to start.
    pub fn vertex(&mut self, walk: &mut Walk, occurrence: &Occurrence) {
        let (at, tables, wanted) = (
            walk.progress.at.take(),
            occurrence.tables(),
            self.wanted(occurrence.variable),
        );
        let is_checked = std::mem::replace(&mut walk.progress.is_checked, true);
        let known = walk
            .bound
            .get(&occurrence.variable)
            .and_then(|bound| bound.identity.clone());
        let from_key = at.as_ref().filter(|_| is_checked).and_then(|at| {
            Some((
                at.clone(),
                self.properties_in_key(occurrence.variable, at, &wanted)?,
            ))
        });
        let identity = if let Some(known) = known {
            walk.conditions.extend(self.equalities(at.as_ref(), &known));
            at.filter(|at| at.tables == known.tables).unwrap_or(known)
        } else if let Some((at, properties)) = from_key {
            walk.bound.insert(
                occurrence.variable,
                Bound {
                    identity: Some(at.clone()),
                    properties,
                },
            );
            at
        } else {
            let relation = Relations {
                terms: self.terms,
                writer: &mut self.writer,
                occurrence,
                wanted: &wanted,
            }
            .of_vertex();
            walk.join(
                &relation.sql,
                self.equalities(at.as_ref(), &relation.identities[0]),
            );
            let identity = at
                .filter(|at| at.tables == tables)
                .unwrap_or_else(|| relation.identities[0].clone());
            walk.bound.insert(
                occurrence.variable,
                Bound {
                    identity: Some(identity.clone()),
                    properties: relation.properties,
                },
            );
            identity
        };
        walk.conditions.extend(if occurrence.is_impossible {
            Some("false".to_owned())
        } else {
            identity.is_among(&tables)
        });
        walk.progress.at = Some(identity);
    }

    /// The `wanted` properties of a vertex, if its key has them all.
    fn properties_in_key(
        &self,
        variable: usize,
        vertex: &Identity,
        wanted: &Wanted,
    ) -> Option<BTreeMap<String, Sql>> {
        let value = |(name, data_type): (&String, &DataType)| {
            let only = vertex.tables.iter().exactly_one().ok().filter(|only| {
                self.terms.variables[variable]
                    .tables(self.terms.graph)
                    .contains(only)
            })?;
            let table = &self.terms.graph.0[*only];
            let position = table
                .key_position(name)
                .filter(|&position| table.key[position].data_type == *data_type)?;
            Some((name.clone(), vertex.keys[position].clone()))
        };
        wanted.iter().map(value).collect()
    }

    fn edge(&mut self, walk: &mut Walk, occurrence: &Occurrence) {
        let (graph, variable) = (self.terms.graph, occurrence.variable);
        let is_compared =
            self.terms.references.iter().any(
                |own| matches!(own.target, Target::Same(a, b) if a == variable || b == variable),
            );
        let own = &self.terms.variables[variable];
        // A search keeps the best rows for each named element so far.
        let is_searched = walk.first.is_some() && own.name.is_some() && own.group.is_none();
        let needs_identity =
            is_compared || is_searched || walk.progress.used.is_some() || own.paths.len() > 1;
        let wanted = self.wanted(variable);
        let relation = Relations {
            terms: self.terms,
            writer: &mut self.writer,
            occurrence,
            wanted: &wanted,
        }
        .of_edge(needs_identity);
        let (mut equalities, own) = (
            self.equalities(walk.progress.at.as_ref(), &relation.identities[0]),
            relation.identities.get(2),
        );
        if let Some(own) = own {
            equalities.extend(
                self.equalities(
                    walk.bound
                        .get(&variable)
                        .and_then(|known| known.identity.as_ref()),
                    own,
                ),
            );
            if let Some(used) = &mut walk.progress.used {
                walk.conditions
                    .extend(used.lacks(own, graph, &mut self.writer));
                used.tail.push(own.clone());
            }
        }
        walk.join(&relation.sql, equalities);
        walk.bound.entry(variable).or_insert(Bound {
            identity: own.cloned(),
            properties: relation.properties,
        });
        let progress = &mut walk.progress;
        (progress.at, progress.is_checked, progress.length) = (
            Some(relation.identities[1].clone()),
            false,
            plus(&progress.length, 1),
        );
    }

    /// Notes that the path has come to the vertex at which it is.
    fn arrive(&mut self, walk: &mut Walk) {
        let Progress {
            at: Some(at),
            visited,
            shown,
            ..
        } = &mut walk.progress
        else {
            return;
        };
        walk.conditions.extend(
            visited
                .iter()
                .flat_map(|visited| visited.lacks(at, self.terms.graph, &mut self.writer)),
        );
        visited
            .iter_mut()
            .chain(shown)
            .for_each(|trace| trace.tail.push(at.clone()));
    }

    /// Applies those of the `pending` conditions that `walk` has the values for. Some wait for the whole match.
    pub fn apply(&mut self, walk: &mut Walk, pending: &mut Vec<Term>) -> Result<()> {
        let is_ready = |term: &mut Term| {
            !term.must_wait && self.terms.targets(term).all(|target| has(walk, target))
        };
        let ready: Vec<Term> = pending.extract_if(.., is_ready).collect();
        self.require(walk, &ready)
    }

    pub fn require(&mut self, walk: &mut Walk, conditions: &[Term]) -> Result<()> {
        for condition in conditions {
            let condition = self.value(walk, condition)?;
            walk.conditions.push(condition);
        }
        Ok(())
    }

    pub fn value(&mut self, walk: &Walk, term: &Term) -> Result<Sql> {
        let mut expr = term.expr.clone();
        let outcome = ast::visit_expressions_mut(&mut expr, |part| {
            match Marker::Reference
                .in_expr(part)
                .map(|reference| self.referred(walk, reference))
            {
                Some(Err(error)) => ControlFlow::Break(error),
                Some(Ok(value)) => {
                    *part = value;
                    ControlFlow::Continue(())
                }
                None => ControlFlow::Continue(()),
            }
        });
        outcome
            .break_value()
            .map_or_else(|| Ok(self.writer.expr(expr)), Err)
    }

    fn referred(&mut self, walk: &Walk, reference: usize) -> Result<Expr> {
        let reference = &self.terms.references[reference];
        let identity = |variable: &usize| walk.bound.get(variable)?.identity.as_ref();
        let value = match &reference.target {
            Target::Property(variable, name) => walk
                .bound
                .get(variable)
                .and_then(|bound| bound.properties.get(name))
                .cloned(),
            Target::Same(a, b) => identity(a)
                .zip(identity(b))
                .map(|(a, b)| self.equalities(Some(a), b).join(" AND ")),
            Target::Outcome(outcome) => walk.outcomes.get(outcome).cloned(),
        };
        let message = "this is not known here: a repeated part and a COST see only what comes before them, a search sees only its own path, and a repeated element cannot be compared outside its part";
        Writer::parse_expr(&value.ok_or_else(|| error_at(reference.place, message))?)
    }
}

fn has(walk: &Walk, target: &Target) -> bool {
    match target {
        Target::Outcome(outcome) => walk.outcomes.contains_key(outcome),
        target => target
            .variables()
            .iter()
            .all(|variable| walk.bound.contains_key(variable)),
    }
}
