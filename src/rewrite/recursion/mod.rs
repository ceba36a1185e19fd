//! Taking a recursive CTE into the operator.
//!
//! The `route` to it says what its readers `demand`. Its step becomes a `draft`, whose start those
//! may `restrict`. The `roles` of its columns decide which rows are kept, and `finish` makes the program.

mod absorbed;
mod counter;
mod demand;
mod draft;
mod either;
mod finish;
mod goal;
mod inputs;
mod paths;
mod restrict;
mod roles;
mod route;
mod step;
mod sums;
mod trend;
mod weights;

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection, lit};

use self::demand::{Demand, Repeats, Use};
use self::draft::{Draft, Obstacle};
use self::roles::Roles;
use self::route::Route;

use super::leaves::{columns_of, is_surely_bounded};
use super::node::{Remark, Sealed, extension};
use super::recursion_node::QdagRecursion;
use super::replacement::as_columns_of;
use crate::exec::Expression;
use crate::exec::recursion::program::{Program, Term};

/// Makes a plan of its own of an input.
pub type Refine<'a> = &'a dyn Fn(LogicalPlan) -> Result<LogicalPlan>;

/// Replaces the recursive queries of `plan`. Where one stays, a note says why, if it `explains`.
pub fn replace_recursions(
    plan: LogicalPlan,
    refine: Refine,
    explains: bool,
) -> Result<Transformed<LogicalPlan>> {
    let mut plan = plan.transform_down(|node| {
        node.map_subqueries(|subquery| replace_recursions(subquery, refine, explains))
    })?;
    let mut kept = 0;
    while let Some(route) = Route::within(&plan.data, kept) {
        let new = match Recursion::of(&route) {
            Ok(recursion) => recursion.into_plan(&route, refine)?,
            Err(obstacle) => {
                kept += 1;
                let is_noted = route
                    .readers
                    .last()
                    .is_some_and(|(node, _)| super::node::is_own(node));
                if !explains || is_noted {
                    continue;
                }
                route.with_node(
                    route.depth(),
                    Remark::Kept(obstacle.to_owned()).on(route.end.clone()),
                )?
            }
        };
        plan = Transformed::yes(new);
    }
    Ok(plan)
}

/// What takes the place of a recursive query, or of a reader above it that has nothing left to do.
struct Recursion {
    program: Program,
    inputs: Vec<LogicalPlan>,
    roles: Roles,
    /// That node's level on the route, the CTE's column for each of its own, and what is asked of those.
    level: usize,
    columns: Vec<usize>,
    demand: Demand,
}

impl Recursion {
    fn of(route: &Route) -> Result<Self, Obstacle> {
        let mut draft = Draft::of(route.query)?;
        let mut demands = vec![Demand::everything_of(route.node(0))];
        for (level, &(node, side)) in route.readers.iter().enumerate() {
            demands.push(demands[level].through(node, side, level));
        }
        let restrictions = restrict::restrictions_on(&draft, route);
        let shortcuts = restrict::restrict(&mut draft, &restrictions);
        let names: Vec<&String> = route
            .query
            .schema
            .fields()
            .iter()
            .map(|field| field.name())
            .collect();
        let asked = &demands[route.depth()];
        let roles = Roles::assign(&mut draft, asked, route.query.is_distinct, &names);
        let (mut program, mut inputs) = finish::program_of(&route.query.name, &draft, &roles)?;
        program.shortcuts.splice(..0, shortcuts);
        // A reader that stops early gets the rows round by round.
        program.output.is_limited = asked.is_limited;
        program.reach.take_if(|_| asked.is_limited);

        let whole = || (0..draft.width()).collect();
        let ranking = absorbed::ranking(route, &demands, &program);
        let (level, columns) = match &ranking {
            Some(ranking) => (ranking.level, ranking.columns.clone()),
            None => absorbed::idle_aggregate(route, &program)
                .unwrap_or_else(|| (route.depth(), whole())),
        };
        let demand = demands.swap_remove(level);
        let mut uses = vec![Use::Unread; draft.width()];
        for (&column, &usage) in columns
            .iter()
            .zip(&demand.uses)
            .filter(|(_, usage)| **usage != Use::Unread)
        {
            uses[column] = if uses[column] == Use::Unread {
                usage
            } else {
                Use::Value
            };
        }
        if let Some(absorbed::Ranking { key, measure, .. }) = ranking {
            key.iter()
                .chain([&measure.register])
                .for_each(|&column| uses[column] = Use::Value);
            program.output.best = Some((key, measure));
        }
        let repeats = if program.output.best.is_some() {
            Repeats::Matter
        } else {
            demand.repeats
        };
        finish::set_output(
            &mut program,
            &roles,
            &Demand {
                uses,
                repeats,
                ..demand
            },
        );
        sums::add_sums(&mut program);
        let wanted = |column: usize| {
            restrictions
                .iter()
                .find_map(|own| own.values_for(column, &program.types[column]))
        };
        program.goal = goal::goal_of(&program, &mut inputs, wanted);
        program.shortcuts.extend(
            program
                .goal
                .iter()
                .map(|_| "meets in the middle".to_owned()),
        );
        Ok(Self {
            program,
            inputs,
            roles,
            level,
            columns,
            demand,
        })
    }

    /// The root of `route`, with this in it.
    fn into_plan(self, route: &Route, refine: Refine) -> Result<LogicalPlan> {
        let Self {
            program,
            inputs,
            roles,
            level,
            columns,
            demand,
        } = self;
        let original = route.node(level);
        let weight = program
            .output
            .columns
            .last()
            .filter(|_| program.output.is_weighted)
            .map(|&register| Term::column(register));
        let field = |&register: &usize| {
            let is_nullable = route
                .query
                .schema
                .fields()
                .get(register)
                .is_some_and(|field| field.is_nullable());
            Field::new(
                Expression::column_name(register),
                program.types[register].clone(),
                is_nullable,
            )
        };
        let schema = Arc::new(DFSchema::from_unqualified_fields(
            program.output.columns.iter().map(field).collect(),
            Default::default(),
        )?);
        let value = |(position, &column): (usize, &usize)| match (demand.uses[position], &weight) {
            (Use::Unread, _) => stand_in(original.schema().field(position)),
            (Use::Summed, Some(weight)) if !roles.totals.contains(&column) => {
                Ok(Term::column(column)
                    * weight.clone().cast_to(&program.types[column], &schema)?)
            }
            _ => Ok(Term::column(column)),
        };
        let mut values: Vec<Expr> = columns
            .iter()
            .enumerate()
            .map(value)
            .collect::<Result<_>>()?;
        // The row number of a ranking.
        values.resize(original.schema().fields().len(), lit(1u64));
        let mut original = Arc::new(original.clone());
        if let Some(weight) = &weight {
            // The name tells it from that of another recursion under the same aggregate.
            let one = lit(1i64).alias(format!(
                "__qdag_weight_{}",
                route
                    .readers
                    .iter()
                    .map(|(_, side)| side.to_string())
                    .collect::<String>()
            ));
            original = Arc::new(LogicalPlan::Projection(Projection::try_new(
                columns_of(&original).into_iter().chain([one]).collect(),
                original,
            )?));
            values.push(weight.clone());
        }
        let is_bounded = inputs.iter().all(is_surely_bounded);
        let inputs = inputs.into_iter().map(refine).collect::<Result<_>>()?;
        let node = extension(QdagRecursion {
            program: Arc::new(program),
            inputs,
            schema,
        });
        let mut rewritten = as_columns_of(original.schema(), node, values)?;
        if !is_bounded {
            rewritten = Remark::Fallback {
                original: Arc::clone(&original),
                spills: false,
            }
            .on(rewritten);
        }
        let sealed = extension(Sealed {
            rewritten: Arc::new(rewritten),
            original,
            lists: false,
        });
        match demand.repeats {
            Repeats::Counted(top) if weight.is_some() => route.with_node(
                top,
                weights::with_weights(route, top, level, sealed, |position| {
                    demand.uses[position] == Use::Summed
                })?,
            ),
            _ => route.with_node(level, sealed),
        }
    }
}

/// The value of a column that nothing reads.
fn stand_in(field: &Field) -> Result<Expr> {
    let default = ScalarValue::new_default(field.data_type())
        .ok()
        .filter(|default| default.data_type() == *field.data_type());
    default
        .map_or_else(|| ScalarValue::try_from(field.data_type()), Ok)
        .map(lit)
}
