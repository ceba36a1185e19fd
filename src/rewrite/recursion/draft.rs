//! A recursive query as stages over registers, before any shortcut.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, JoinType, NullEquality, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Projection, RecursiveQuery,
    TableScan, lit,
};

use super::either::with_either_end;
use super::inputs::{start_of, substituted, with_keys, without_casts};
use super::route::goes_by_rows_of;
use crate::exec::Expression;
use crate::exec::recursion::program::{Grouping, Join, JoinKind, Link, Register, Stage, Term};
use crate::rewrite::leaves::{is_volatile, provider_of, reads_work_table};
use crate::rewrite::node::{Sealed, node_of};
use crate::rewrite::properties::is_self_contained;
use crate::table::encoding::{is_exact_key, is_float, keeps_keys};

/// The reason why a recursive query is left to DataFusion.
pub type Obstacle = &'static str;

const UNPLANNED: Obstacle = "its step cannot be planned apart";

/// The first registers are the CTE's columns.
#[derive(Clone)]
pub struct Draft {
    pub types: Vec<DataType>,
    /// The first is that of the start.
    pub inputs: Vec<LogicalPlan>,
    /// By column, over that input.
    pub starts: Vec<Expr>,
    pub stages: Vec<Stage>,
    /// By column, over registers.
    pub results: Vec<Expr>,
}

impl Draft {
    pub fn of(query: &RecursiveQuery) -> Result<Self, Obstacle> {
        if is_volatile(&query.recursive_term) {
            return Err("its step is volatile");
        } else if reads_work_table(&LogicalPlan::RecursiveQuery(query.clone())) {
            return Err("it reads the rows of a recursive query around it");
        }
        let types: Vec<DataType> = query
            .schema
            .fields()
            .iter()
            .map(|field| field.data_type().clone())
            .collect();
        let (start, starts) = start_of(query);
        let mut draft = Self {
            types: types.clone(),
            inputs: vec![start],
            starts,
            stages: Vec::new(),
            results: Vec::new(),
        };
        draft.results = match query.is_distinct {
            true => draft.lower_with_repeats(&query.recursive_term, &query.name)?,
            false => draft.lower(&query.recursive_term, &query.name)?,
        };
        let has_types = |exprs: &[Expr], schema: &DFSchema| {
            exprs
                .iter()
                .map(|expr| expr.get_type(schema).ok())
                .eq(types.iter().cloned().map(Some))
        };
        match has_types(&draft.starts, draft.inputs[0].schema())
            && has_types(&draft.results, &draft.schema())
        {
            true => {
                (0..draft.width()).for_each(|column| _ = draft.read_from_table(column));
                Ok(draft)
            }
            false => Err("its start and its step differ in their types"),
        }
    }

    pub fn width(&self) -> usize {
        self.starts.len()
    }

    /// That of terms.
    pub fn schema(&self) -> DFSchema {
        schema_of(&self.types)
    }

    pub fn register(&mut self, data_type: DataType) -> Register {
        self.types.push(data_type);
        self.types.len() - 1
    }

    /// Whether the step passes a column on unchanged.
    pub fn is_carried(&self, column: usize) -> bool {
        Term::register_of(&self.results[column]) == Some(column)
    }

    pub fn has_grouping(&self) -> bool {
        self.stages
            .iter()
            .any(|stage| matches!(stage, Stage::Group(_)))
    }

    /// A register that holds `expr` after the stages so far.
    pub fn computed(&mut self, expr: &Expr) -> Result<Register, Obstacle> {
        if let Some(register) = Term::register_of(expr) {
            return Ok(register);
        }
        let into = self.register(expr.get_type(&self.schema()).map_err(|_| UNPLANNED)?);
        self.stages.push(Stage::Compute {
            into,
            term: Term(expr.clone()),
        });
        Ok(into)
    }

    /// As [`Self::lower`], where repeats are dropped afterwards.
    fn lower_with_repeats(
        &mut self,
        plan: &LogicalPlan,
        name: &str,
    ) -> Result<Vec<Expr>, Obstacle> {
        let (exprs, input) = match plan {
            LogicalPlan::Projection(projection) => (&projection.expr, &projection.input),
            LogicalPlan::Aggregate(distinct)
                if distinct.aggr_expr.is_empty()
                    && distinct
                        .schema
                        .fields()
                        .iter()
                        .all(|own| !is_float(own.data_type())) =>
            {
                (&distinct.group_expr, &distinct.input)
            }
            plan => return self.lower(plan, name),
        };
        let columns = self.lower_with_repeats(input, name)?;
        exprs
            .iter()
            .map(|expr| self.term(expr, input.schema(), &columns))
            .collect()
    }

    /// Adds the stages that give the rows of `plan`, and returns its columns.
    #[recursive::recursive]
    fn lower(&mut self, plan: &LogicalPlan, name: &str) -> Result<Vec<Expr>, Obstacle> {
        match plan {
            LogicalPlan::TableScan(scan) if is_work_table(scan, name) => {
                let all = || (0..self.width()).collect();
                let columns: Vec<usize> = scan.projection.clone().unwrap_or_else(all);
                let types = scan
                    .projected_schema
                    .fields()
                    .iter()
                    .map(|field| field.data_type());
                let is_as_declared = types.eq(columns.iter().map(|&column| &self.types[column]));
                is_as_declared
                    .then(|| columns.into_iter().map(Term::column).collect())
                    .ok_or(UNPLANNED)
            }
            LogicalPlan::SubqueryAlias(alias) => self.lower(&alias.input, name),
            LogicalPlan::Projection(Projection { expr, input, .. }) => {
                let columns = self.lower(input, name)?;
                expr.iter()
                    .map(|expr| self.term(expr, input.schema(), &columns))
                    .collect()
            }
            LogicalPlan::Filter(filter) => {
                let columns = self.lower(&filter.input, name)?;
                self.filter(&filter.predicate, filter.input.schema(), &columns)?;
                Ok(columns)
            }
            LogicalPlan::Join(join) => {
                let side = usize::from(!reads_work_table(&join.left));
                match with_either_end(join, side) {
                    Some(keyed) => self.lower(&keyed, name),
                    None => self.join(join, side, name),
                }
            }
            LogicalPlan::Aggregate(aggregate) => self.group(aggregate, name),
            LogicalPlan::Window(_) => Err("its step has a window function"),
            LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => {
                Err("its step has an ORDER BY or a LIMIT")
            }
            plan => match node_of::<Sealed>(plan) {
                Some(sealed) => self.lower(&sealed.original, name),
                None => Err("its step is more than joins, filters and groups"),
            },
        }
    }

    fn filter(
        &mut self,
        predicate: &Expr,
        schema: &DFSchema,
        columns: &[Expr],
    ) -> Result<(), Obstacle> {
        for part in split_conjunction(predicate) {
            let term = self.term(part, schema, columns)?;
            self.stages.push(Stage::Filter(Term(term)));
        }
        Ok(())
    }

    /// `side` is the input that reads the work table.
    fn join(
        &mut self,
        join: &datafusion::logical_expr::Join,
        side: usize,
        name: &str,
    ) -> Result<Vec<Expr>, Obstacle> {
        use JoinType::*;
        let (work, table) = if side == 0 {
            (&join.left, &join.right)
        } else {
            (&join.right, &join.left)
        };
        if !goes_by_rows_of(join.join_type, side) || join.null_aware || reads_work_table(table) {
            return Err("a join of its step cannot go row by row");
        }
        let own = self.lower(work, name)?;
        let (mut probes, mut keys) = (Vec::new(), Vec::new());
        for (left, right) in &join.on {
            let (probe, key) = if side == 0 {
                (left, right)
            } else {
                (right, left)
            };
            if !key
                .get_type(table.schema())
                .is_ok_and(|own| is_exact_key(&own))
            {
                return Err("its step joins on a float or a nested value");
            }
            let probe = self.term(probe, work.schema(), &own)?;
            probes.push(self.computed(without_casts(&probe, &self.schema()))?);
            keys.push(without_casts(key, table.schema()).clone());
        }
        let width = table.schema().fields().len();
        let (input, positions) = with_keys(table, keys).ok_or(UNPLANNED)?;
        let link = |(field, &column): (&Arc<Field>, &usize)| Link {
            column,
            register: self.register(field.data_type().clone()),
        };
        let columns: Vec<Link> = table
            .schema()
            .fields()
            .iter()
            .zip(&positions)
            .map(link)
            .collect();
        let theirs: Vec<Expr> = columns
            .iter()
            .map(|link| Term::column(link.register))
            .collect();
        let both = if side == 0 {
            [&own[..], &theirs]
        } else {
            [&theirs[..], &own]
        }
        .concat();
        let schema = join
            .left
            .schema()
            .join(join.right.schema())
            .map_err(|_| UNPLANNED)?;
        let condition = join.filter.as_ref().filter(|_| join.join_type != Inner);
        let condition = condition
            .map(|condition| self.term(condition, &schema, &both))
            .transpose()?;
        let mark = self.register(DataType::Boolean);
        self.stages.push(Stage::Join(Join {
            input: self.inputs.len(),
            kind: match join.join_type {
                Inner => JoinKind::Inner,
                Left | Right => JoinKind::Left,
                _ => JoinKind::Mark(mark),
            },
            keys: positions[width..]
                .iter()
                .zip(probes)
                .map(|(&column, register)| Link { column, register })
                .collect(),
            matches_nulls: join.null_equality == NullEquality::NullEqualsNull,
            columns,
            not_null: Vec::new(),
            condition: condition.map(Term),
            band: None,
            sums: None,
        }));
        self.inputs.push(input);
        match join.join_type {
            Inner => join
                .filter
                .iter()
                .try_for_each(|filter| self.filter(filter, &schema, &both))?,
            LeftSemi | RightSemi => self.stages.push(Stage::Filter(Term(Term::column(mark)))),
            LeftAnti | RightAnti => self.stages.push(Stage::Filter(Term(!Term::column(mark)))),
            _ => {}
        }
        Ok(match join.join_type {
            Inner | Left | Right | Full => both,
            LeftMark | RightMark => own.into_iter().chain([Term::column(mark)]).collect(),
            LeftSemi | RightSemi | LeftAnti | RightAnti => own,
        })
    }

    fn group(&mut self, aggregate: &Aggregate, name: &str) -> Result<Vec<Expr>, Obstacle> {
        let (columns, schema) = (
            self.lower(&aggregate.input, name)?,
            aggregate.input.schema(),
        );
        let mut grouping = Grouping {
            key: Vec::new(),
            uniform: Vec::new(),
            calls: Vec::new(),
            weight: None,
        };
        let mut results = Vec::new();
        for expr in &aggregate.group_expr {
            let term = self.term(expr, schema, &columns)?;
            // Of the two zeros of a float, this leaves one.
            let zero = expr
                .get_type(schema)
                .ok()
                .filter(is_float)
                .and_then(|own| ScalarValue::new_zero(&own).ok());
            results.push(self.computed(&zero.map_or(term.clone(), |zero| term + lit(zero)))?);
        }
        grouping.key = itertools::Itertools::unique(results.iter().copied()).collect();
        for (call, field) in aggregate
            .aggr_expr
            .iter()
            .zip(&aggregate.schema.fields()[results.len()..])
        {
            let term = self.term(call, schema, &columns)?;
            if !matches!(&term, Expr::AggregateFunction(call) if call.params.order_by.is_empty()) {
                return Err("an aggregate of its step has an ORDER BY");
            }
            results.push(self.register(field.data_type().clone()));
            grouping
                .calls
                .push((Term(term), results[results.len() - 1]));
        }
        if grouping.key.is_empty() {
            return Err("its step has an aggregate without GROUP BY");
        }
        self.stages.push(Stage::Group(grouping));
        Ok(results.into_iter().map(Term::column).collect())
    }

    /// `expr`, whose `schema` has `columns`, over registers.
    fn term(&mut self, expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Result<Expr, Obstacle> {
        let mut is_lowered = is_self_contained(expr);
        let term = substituted(expr, schema, columns)
            .ok_or(UNPLANNED)?
            .transform_up(|part| {
                let part = self.without_list_casts(&part).unwrap_or(part);
                let register = match &part {
                    Expr::ScalarSubquery(subquery) if !reads_work_table(&subquery.subquery) => {
                        self.constant(&part)
                    }
                    Expr::Cast(cast) => Term::register_of(&cast.expr)
                        .and_then(|from| self.read_as(from, cast.field.data_type())),
                    _ => None,
                };
                is_lowered &= register.is_some() || !matches!(part, Expr::ScalarSubquery(_));
                Ok(register.map_or(Transformed::no(part), |register| {
                    Transformed::yes(Term::column(register))
                }))
            });
        term.ok()
            .filter(|_| is_lowered)
            .map(|term| term.data)
            .ok_or("an expression of its step needs the session")
    }

    /// A register for a scalar subquery, which is a join with one row.
    fn constant(&mut self, subquery: &Expr) -> Option<Register> {
        let row = LogicalPlanBuilder::empty(true)
            .project([subquery.clone().alias("value")])
            .ok()?
            .build()
            .ok()?;
        let register = self.register(row.schema().field(0).data_type().clone());
        self.stages.push(Stage::Join(Join::with_all_rows(
            self.inputs.len(),
            vec![Link {
                column: 0,
                register,
            }],
        )));
        self.inputs.push(row);
        Some(register)
    }

    /// Has the join that reads `from` read it in a wider type too, so that it can keep its codes.
    pub fn read_as(&mut self, from: Register, data_type: &DataType) -> Option<Register> {
        let register = self.types.len();
        let ungrouped = self
            .stages
            .iter_mut()
            .rev()
            .take_while(|stage| !matches!(stage, Stage::Group(_)));
        let (join, column) = ungrouped.filter_map(Stage::as_join_mut).find_map(|join| {
            let column = join
                .columns
                .iter()
                .find(|link| link.register == from)?
                .column;
            Some((join, column))
        })?;
        keeps_keys(&self.types[from], data_type).then_some(())?;
        if let Some(known) = join
            .columns
            .iter()
            .find(|link| link.column == column && self.types[link.register] == *data_type)
        {
            return Some(known.register);
        }
        join.columns.push(Link { column, register });
        Some(self.register(data_type.clone()))
    }
}

fn is_work_table(scan: &TableScan, name: &str) -> bool {
    let table = provider_of(scan).and_then(|provider| provider.downcast_ref::<CteWorkTable>());
    table.is_some_and(|table| table.name() == name)
        && scan.filters.is_empty()
        && scan.fetch.is_none()
}

/// That of registers of these types.
pub fn schema_of(types: &[DataType]) -> DFSchema {
    let field = |(register, data_type): (Register, &DataType)| {
        Field::new(Expression::column_name(register), data_type.clone(), true)
    };
    let fields: Vec<Field> = types.iter().enumerate().map(field).collect();
    DFSchema::from_unqualified_fields(fields.into(), Default::default())
        .expect("registers have distinct names")
}
