//! From a pattern to a query: where each path starts, where each condition goes, and the columns.

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Ident, Query, SelectItem, SetExpr};
use datafusion::sql::sqlparser::tokenizer::Location;
use itertools::Itertools;

use super::lowering::Lowering;
use super::name::{Name, error_at};
use super::pattern::{Mode, Pattern, Search, Selection, UNNAMED};
use super::steps::{Declarations, Route, Step, occurrences, read_terms, reverse};
use super::tables::Graph;
use super::term::{Reference, Target, Term};
use super::terms::{Surroundings, Terms};
use super::text::{Marker, Writer, quoted};
use super::walk::Walk;

pub fn query_of(pattern: Pattern, graph: &Graph, around: &Surroundings) -> Result<Query> {
    let mut declarations = Declarations {
        graph,
        variables: Vec::new(),
    };
    let paths = pattern
        .paths
        .iter()
        .enumerate()
        .map(|(number, path)| declarations.declare(&path.sequence, (number, path.place)));
    let all_steps: Vec<Vec<Step>> = paths.collect::<Result<_>>()?;
    let variables = declarations.variables;
    let mut terms = Terms {
        graph,
        around,
        variables,
        path_names: Vec::new(),
        references: Vec::new(),
        totals: Vec::new(),
    };
    for name in pattern.paths.iter().map(|path| path.name.as_ref()) {
        if let Some(name) = name.filter(|name| {
            terms.find(name).is_some() || terms.path_names.contains(&Some(name.text.clone()))
        }) {
            return Err(error_at(
                name.place,
                format_args!("the name '{}' of a path is taken", name.text),
            ));
        }
        terms.path_names.push(name.map(|name| name.text.clone()));
    }
    let (mut routes, mut pending) = (Vec::new(), Vec::new());
    for (number, (path, mut steps)) in pattern.paths.into_iter().zip(all_steps).enumerate() {
        let mut conditions = read_terms(&mut steps, path.sequence, None, &mut terms)?;
        pending.extend(conditions.extract_if(.., |_| path.search == Search::All));
        routes.push(Route {
            number,
            place: path.place,
            search: path.search,
            mode: path.mode,
            steps,
            conditions,
            is_reversed: false,
        });
    }
    pending.extend(terms.conditions(pattern.condition.into_iter().collect(), None)?);
    let columns = columns_of(pattern.columns, &mut terms)?;
    for route in &mut routes {
        orient(route, &pending, &terms);
        if route.search != Search::All {
            exchange_conditions(route, &mut pending, &terms);
            drop_needless_mode(route, &mut terms);
        }
    }

    let within: Vec<Vec<usize>> = routes
        .iter()
        .map(|route| {
            if route.search == Search::All {
                Vec::new()
            } else {
                references_within(route, &terms)
            }
        })
        .collect();
    let needed = (0..terms.references.len())
        .filter(|reference| !within.iter().flatten().contains(reference))
        .collect();
    let mut lowering = Lowering {
        terms: &terms,
        writer: Writer::new(around.patterns.len()),
        needed,
        cost_type: DataType::Int64,
    };
    let mut walk = Walk::default();
    for (route, within) in routes.iter().zip(&within) {
        match route.search {
            Search::All => lowering.path(&mut walk, route, &mut pending)?,
            _ => lowering.search(&mut walk, route, within)?,
        }
        lowering.apply(&mut walk, &mut pending)?;
    }
    lowering.require(&mut walk, &pending)?;
    let values: Vec<String> = columns
        .iter()
        .map(|(_, term)| lowering.value(&walk, term))
        .collect::<Result<_>>()?;
    let mut query = lowering.writer.finish(&walk.select(&if values.is_empty() {
        "true AS found".to_owned()
    } else {
        values.join(", ")
    }))?;
    if let SetExpr::Select(select) = &mut *query.body {
        for (item, (name, _)) in select.projection.iter_mut().zip(&columns) {
            if let SelectItem::UnnamedExpr(expr) = item {
                *item = SelectItem::ExprWithAlias {
                    expr: expr.clone(),
                    alias: quoted(name),
                };
            }
        }
    }
    Ok(*query)
}

/// A name that is taken gets a number after it.
fn columns_of(
    selections: Option<Vec<Selection>>,
    terms: &mut Terms,
) -> Result<Vec<(String, Term)>> {
    let named = terms
        .variables
        .iter()
        .filter_map(|own| own.name.clone())
        .filter(|name| !name.starts_with(UNNAMED));
    let all = named
        .map(|text| {
            Selection::Properties(Name {
                text,
                place: Location::empty(),
            })
        })
        .collect();
    let mut values: Vec<(Expr, Option<String>)> = Vec::new();
    for selection in selections.unwrap_or(all) {
        match selection {
            Selection::Value(expr, name) => values.push((*expr, name.map(|name| name.text))),
            Selection::Properties(owner) => {
                let variable = terms
                    .find(&owner)
                    .ok_or_else(|| terms.unknown_variable(&owner))?;
                let value = |name: &str| {
                    Expr::CompoundIdentifier(
                        [&owner.text, name]
                            .map(|own| Ident::with_quote('"', own))
                            .into(),
                    )
                };
                values.extend(
                    terms
                        .property_names(variable)
                        .into_iter()
                        .unique()
                        .map(|name| (value(name), None)),
                );
            }
        }
    }
    let mut columns = Vec::<(String, Term)>::new();
    for (expr, name) in values {
        let name = name.unwrap_or_else(|| match &expr {
            Expr::CompoundIdentifier(names) => terms.name(&names[names.len() - 1]).text,
            expr => expr.to_string(),
        });
        let mut names =
            std::iter::once(name.clone()).chain((1..).map(|number| format!("{name}_{number}")));
        let name = names
            .find(|name| columns.iter().all(|(taken, _)| taken != name))
            .expect("numbers do not run out");
        columns.push((name, terms.read(expr, None)?));
    }
    Ok(columns)
}

/// The variables of the first and the last vertex.
fn ends_of(route: &Route) -> [usize; 2] {
    [route.steps.first(), route.steps.last()].map(|step| match step {
        Some(Step::Vertex(vertex)) => vertex.variable,
        _ => unreachable!("a path starts and ends with a vertex"),
    })
}

fn reads_only(term: &Term, variables: &[usize], terms: &Terms) -> bool {
    let is_theirs = |target: &Target| {
        !matches!(target, Target::Outcome(_))
            && target.variables().iter().all(|own| variables.contains(own))
    };
    !term.must_wait && !term.references.is_empty() && terms.targets(term).all(is_theirs)
}

/// The terms that are evaluated on the way along a path.
fn terms_along<'t>(route: &'t Route, terms: &'t Terms) -> impl Iterator<Item = &'t Term> {
    let groups = route.steps.iter().filter_map(Step::as_group);
    let repeated = groups.flat_map(|group| {
        group.conditions.iter().chain(
            terms
                .totals
                .iter()
                .filter(|total| total.group == group.quantifier.number)
                .map(|total| &total.argument),
        )
    });
    repeated.chain(occurrences(&route.steps).filter_map(|own| own.cost.as_ref()))
}

fn references_within(route: &Route, terms: &Terms) -> Vec<usize> {
    route
        .conditions
        .iter()
        .chain(terms_along(route, terms))
        .flat_map(|term| term.references.clone())
        .collect()
}

/// Turns a path with a recursion round, if more is known of its last vertex than of its first.
fn orient(route: &mut Route, pending: &[Term], terms: &Terms) {
    let knowledge = |variable: usize| {
        let conditions = route
            .conditions
            .iter()
            .chain(pending)
            .filter(|term| reads_only(term, &[variable], terms));
        let strengths = conditions.map(|term| {
            1 + u8::from(matches!(
                term.expr,
                Expr::BinaryOp {
                    op: BinaryOperator::Eq,
                    ..
                } | Expr::InList { negated: false, .. }
            ))
        });
        strengths
            .chain((terms.variables[variable].paths[0] < route.number).then_some(1))
            .max()
    };
    let is_local = |term: &Term| {
        let groups = terms.targets(term).flat_map(|target| match target {
            Target::Outcome(_) => vec![None],
            target => target
                .variables()
                .into_iter()
                .map(|own| terms.variables[own].group)
                .collect(),
        });
        groups.into_iter().all(|group| group.is_some())
    };
    let has_costs_in_order = occurrences(&route.steps).any(|own| {
        own.cost.as_ref().is_some_and(|cost| {
            !cost.references.is_empty() && !reads_only(cost, &[own.variable], terms)
        })
    });
    let ([first, last], recurs) = (
        ends_of(route),
        route
            .steps
            .iter()
            .filter_map(Step::as_group)
            .any(|group| !group.is_written_out()),
    );
    if recurs
        && knowledge(last) > knowledge(first)
        && !has_costs_in_order
        && terms_along(route, terms).all(is_local)
    {
        reverse(&mut route.steps);
        route.is_reversed = true;
    }
}

/// A search goes by pairs of ends, so a condition on those may come before it or after it.
fn exchange_conditions(route: &mut Route, pending: &mut Vec<Term>, terms: &Terms) {
    let [first, last] = ends_of(route);
    let is_outside = |variable: &usize| {
        [first, last].contains(variable)
            || !terms.variables[*variable].paths.contains(&route.number)
    };
    let is_of_ends = |target: &Target| {
        !matches!(target, Target::Outcome(_)) && target.variables().iter().all(is_outside)
    };
    pending.extend(
        route
            .conditions
            .extract_if(.., |term| terms.targets(term).all(is_of_ends)),
    );
    route
        .conditions
        .extend(pending.extract_if(.., |term| reads_only(term, &[first], terms)));
}

/// The best walk along one repeated edge repeats no vertex but its first, and so no edge unless it can turn back.
fn drop_needless_mode(route: &mut Route, terms: &mut Terms) {
    let [
        Step::Vertex(first),
        Step::Repeated(group),
        Step::Vertex(last),
    ] = &route.steps[..]
    else {
        return;
    };
    let has_totals = route.conditions.iter().any(|term| {
        term.must_wait
            || terms
                .targets(term)
                .any(|own| matches!(own, Target::Outcome(_)))
    });
    // Only the list of a walk's stops keeps it from a cycle that costs nothing.
    let has_stops =
        group.quantifier.most.is_none() && group.stops_are_keys(terms.graph, &first.tables());
    let has_free_cycles = route.search == Search::AnyCheapest
        && !(has_stops && (route.mode == Mode::Trail || group.quantifier.least == 0));
    let has_cycles =
        has_free_cycles || has_totals || group.edges() > 1 || group.quantifier.least > 1;
    let may_turn_back =
        group.quantifier.least == 1 && occurrences(&group.steps).any(|own| own.goes_both_ways);
    match route.mode {
        Mode::Trail if !has_cycles && !may_turn_back => route.mode = Mode::Walk,
        Mode::Acyclic if !has_cycles => {
            route.mode = Mode::Walk;
            if group.quantifier.least == 1 {
                let (reference, target) = (
                    terms.references.len(),
                    Target::Same(first.variable, last.variable),
                );
                terms.references.push(Reference {
                    target,
                    data_type: DataType::Boolean,
                    place: route.place,
                });
                let expr = Expr::IsFalse(Box::new(Marker::Reference.expr(reference)));
                route.conditions.push(Term {
                    expr,
                    references: vec![reference],
                    must_wait: false,
                });
            }
        }
        _ => {}
    }
}
