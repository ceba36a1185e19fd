//! A pattern's paths, with their variables numbered and the tables that each element may be of.

use datafusion::common::Result;
use datafusion::sql::sqlparser::tokenizer::Location;

use super::identity::Tables;
use super::name::{Name, error_at};
use super::pattern::{Direction, Element, Mode, Part, Quantifier, Search, Sequence};
use super::tables::Graph;
use super::term::{Term, Variable};
use super::terms::Terms;

pub struct Route {
    pub number: usize,
    pub place: Location,
    pub search: Search,
    pub mode: Mode,
    pub steps: Vec<Step>,
    pub conditions: Vec<Term>,
    /// Whether its steps are in the opposite order of the pattern's.
    pub is_reversed: bool,
}

pub enum Step {
    Vertex(Occurrence),
    Edge(Occurrence),
    Repeated(Group),
}

pub struct Occurrence {
    pub variable: usize,
    /// The tables that it may be of, each with whether an edge is followed from its destination.
    pub choices: Vec<(usize, bool)>,
    /// Whether it has a choice only because a relation needs one.
    pub is_impossible: bool,
    pub goes_both_ways: bool,
    pub cost: Option<Term>,
}

pub struct Group {
    pub quantifier: Quantifier,
    pub steps: Vec<Step>,
    pub conditions: Vec<Term>,
}

impl Graph {
    /// The table of the vertex at which an edge is entered, for `end` 0, or left.
    pub fn end_of(&self, (table, is_backwards): (usize, bool), end: usize) -> usize {
        self.0[table].ends[end ^ usize::from(is_backwards)].vertex
    }
}

impl Occurrence {
    pub fn tables(&self) -> Tables {
        self.choices.iter().map(|(table, _)| *table).collect()
    }

    /// Returns whether it has lost a choice. One is left, as the joins decide anyway.
    fn keep(&mut self, is_possible: impl Fn((usize, bool)) -> bool) -> bool {
        let left: Vec<_> = self
            .choices
            .iter()
            .copied()
            .filter(|&choice| is_possible(choice))
            .collect();
        let is_narrower = (1..self.choices.len()).contains(&left.len());
        if is_narrower {
            self.choices = left;
        }
        is_narrower
    }
}

impl Step {
    pub fn as_group(&self) -> Option<&Group> {
        if let Self::Repeated(group) = self {
            Some(group)
        } else {
            None
        }
    }

    /// The tables that its first vertex must be of, for `end` 0, or its last. `None` if it may have none.
    pub fn tables_at(&self, end: usize, graph: &Graph) -> Option<Tables> {
        match self {
            Self::Vertex(vertex) => Some(vertex.tables()),
            Self::Edge(edge) => Some(
                edge.choices
                    .iter()
                    .map(|&choice| graph.end_of(choice, end))
                    .collect(),
            ),
            Self::Repeated(group) if group.quantifier.least == 0 => None,
            Self::Repeated(group) => {
                group.steps[end * (group.steps.len() - 1)].tables_at(end, graph)
            }
        }
    }
}

/// All steps, with those that are repeated.
pub fn flattened(steps: &[Step]) -> impl Iterator<Item = &Step> {
    steps.iter().flat_map(|step| {
        std::iter::once(step).chain(step.as_group().into_iter().flat_map(|group| &group.steps))
    })
}

pub fn occurrences(steps: &[Step]) -> impl Iterator<Item = &Occurrence> {
    flattened(steps).filter_map(|step| {
        if let Step::Vertex(own) | Step::Edge(own) = step {
            Some(own)
        } else {
            None
        }
    })
}

/// Drops the choices that do not fit a neighbour's.
fn narrow(steps: &mut [Step], graph: &Graph) {
    for step in steps.iter_mut() {
        if let Step::Repeated(group) = step {
            narrow(&mut group.steps, graph);
        }
    }
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (own, other, end) in (1..steps.len()).flat_map(|at| [(at, at - 1, 0), (at - 1, at, 1)])
        {
            let Some(tables) = steps[other].tables_at(1 - end, graph) else {
                continue;
            };
            has_changed |= match &mut steps[own] {
                Step::Vertex(vertex) => vertex.keep(|(table, _)| tables.contains(&table)),
                Step::Edge(edge) => edge.keep(|choice| tables.contains(&graph.end_of(choice, end))),
                Step::Repeated(_) => false,
            };
        }
    }
}

pub fn reverse(steps: &mut [Step]) {
    steps.reverse();
    for step in steps {
        match step {
            Step::Vertex(_) => {}
            Step::Edge(edge) => edge
                .choices
                .iter_mut()
                .for_each(|(_, is_backwards)| *is_backwards ^= true),
            Step::Repeated(group) => reverse(&mut group.steps),
        }
    }
}

/// Numbers the variables of a pattern's paths.
pub struct Declarations<'a> {
    pub graph: &'a Graph,
    pub variables: Vec<Variable>,
}

impl Declarations<'_> {
    /// The steps of a path, with no terms yet. `path` is its number and its place.
    pub fn declare(&mut self, sequence: &Sequence, path: (usize, Location)) -> Result<Vec<Step>> {
        let mut steps = self.steps(sequence, path, None)?;
        narrow(&mut steps, self.graph);
        occurrences(&steps)
            .for_each(|own| self.variables[own.variable].possible.extend(own.tables()));
        Ok(steps)
    }

    fn steps(
        &mut self,
        sequence: &Sequence,
        path: (usize, Location),
        group: Option<usize>,
    ) -> Result<Vec<Step>> {
        let step = |part: &Part| {
            Ok(match part {
                Part::Vertex(element) => Step::Vertex(self.element(element, None, path, group)?),
                Part::Edge(element, direction) => {
                    Step::Edge(self.element(element, Some(*direction), path, group)?)
                }
                &Part::Repeated(ref repeated, quantifier) => {
                    let steps = self.steps(repeated, path, Some(quantifier.number))?;
                    Step::Repeated(Group {
                        quantifier,
                        steps,
                        conditions: Vec::new(),
                    })
                }
            })
        };
        sequence.parts.iter().map(step).collect()
    }

    fn element(
        &mut self,
        element: &Element,
        direction: Option<Direction>,
        (path, place): (usize, Location),
        group: Option<usize>,
    ) -> Result<Occurrence> {
        let (is_edge, name) = (direction.is_some(), element.variable.as_ref());
        let all = self.graph.of_kind(is_edge);
        let known: Vec<&str> = all
            .iter()
            .flat_map(|&table| &self.graph.0[table].labels)
            .map(String::as_str)
            .collect();
        let mut tables = Tables::new();
        for &table in &all {
            let holds = |label: &super::pattern::Label| {
                label.holds(
                    &self.graph.0[table].labels,
                    &known,
                    if is_edge {
                        "edge label"
                    } else {
                        "vertex label"
                    },
                )
            };
            tables.extend(
                element
                    .label
                    .as_ref()
                    .map_or(Ok(true), holds)?
                    .then_some(table),
            );
        }
        let is_impossible = tables.is_empty();
        if is_impossible {
            tables.insert(
                *all.first()
                    .ok_or_else(|| error_at(place, "the graph has no edge tables"))?,
            );
        }
        let variable = self.variable(name, is_edge, group)?;
        let own = &mut self.variables[variable];
        own.paths.push(path);
        if element.label.is_some() && !is_impossible {
            own.labelled.get_or_insert_default().extend(&tables);
        }
        let ways: &[bool] = match direction {
            Some(Direction::Left) => &[true],
            Some(Direction::Either) => &[false, true],
            _ => &[false],
        };
        let choices = itertools::iproduct!(tables, ways.iter().copied()).collect();
        Ok(Occurrence {
            variable,
            choices,
            is_impossible,
            goes_both_ways: ways.len() == 2,
            cost: None,
        })
    }

    fn variable(
        &mut self,
        name: Option<&Name>,
        is_edge: bool,
        group: Option<usize>,
    ) -> Result<usize> {
        let known = name.and_then(|name| {
            Some((
                name,
                self.variables
                    .iter()
                    .position(|own| own.name.as_ref() == Some(&name.text))?,
            ))
        });
        match known.map(|(name, at)| (name, at, &self.variables[at])) {
            Some((name, _, own)) if own.is_edge != is_edge => Err(error_at(
                name.place,
                format_args!("'{}' cannot be both a vertex and an edge", name.text),
            )),
            Some((name, _, own)) if own.group != group => Err(error_at(
                name.place,
                format_args!(
                    "'{}' is repeated by a quantifier, so it cannot occur outside that",
                    name.text
                ),
            )),
            Some((_, at, _)) => Ok(at),
            None => {
                self.variables.push(Variable {
                    name: name.map(|name| name.text.clone()),
                    is_edge,
                    group,
                    labelled: None,
                    possible: Tables::new(),
                    paths: Vec::new(),
                });
                Ok(self.variables.len() - 1)
            }
        }
    }
}

/// Gives `steps` the costs and conditions that were written for them. Returns those of the whole.
pub fn read_terms(
    steps: &mut [Step],
    sequence: Sequence,
    group: Option<usize>,
    terms: &mut Terms,
) -> Result<Vec<Term>> {
    for pair in steps.iter_mut().zip(sequence.parts) {
        match pair {
            (
                Step::Vertex(own) | Step::Edge(own),
                Part::Vertex(element) | Part::Edge(element, _),
            ) => {
                own.cost = element
                    .cost
                    .map(|cost| terms.read(*cost, group))
                    .transpose()?;
            }
            (Step::Repeated(own), Part::Repeated(repeated, _)) => {
                own.conditions =
                    read_terms(&mut own.steps, repeated, Some(own.quantifier.number), terms)?
            }
            _ => unreachable!("each part has its step"),
        }
    }
    terms.conditions(sequence.conditions, group)
}
