//! The final stages of a step: each value is computed where that costs least.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable};

use super::draft::{Draft, Obstacle};
use super::inputs::{substituted, with_columns};
use super::paths::{Path, membership};
use super::roles::Roles;
use crate::exec::recursion::program::{
    Band, Join, JoinKind, Link, Pass, Premise, Register, Stage, Term,
};
use crate::quadtree::Comparison;
use crate::rewrite::leaves::columns_of;
use crate::rewrite::properties::can_fail;
use crate::table::encoding::{KeyKind, comparison_of, is_exact_key, is_float, value_type};

impl Draft {
    /// The step, with a result for each live column. The lists that are `paths` stay codes.
    pub fn step(&mut self, roles: &Roles, paths: &[Path]) -> Result<Pass, Obstacle> {
        for mut stage in std::mem::take(&mut self.stages) {
            match &mut stage {
                Stage::Filter(Term(condition)) => {
                    *condition = self.with_memberships(condition, paths)
                }
                Stage::Group(grouping) => {
                    grouping.uniform = grouping
                        .key
                        .extract_if(.., |key| Some(*key) == roles.counter())
                        .collect();
                    for (Term(call), _) in &mut grouping.calls {
                        let hoisted = call
                            .clone()
                            .map_children(|argument| Ok(Transformed::yes(self.hoisted(argument))));
                        *call = hoisted
                            .map_err(|_| "an aggregate of its step cannot be planned")?
                            .data;
                    }
                }
                _ => {}
            }
            self.stages.push(stage);
        }
        let mut results = Vec::new();
        for &column in &roles.live {
            let result = match paths.iter().find(|path| path.column == column) {
                Some(path) => {
                    let into = self.register(self.types[column].clone());
                    self.stages.push(Stage::Extend {
                        into,
                        path: Some(column),
                        element: path.appended,
                    });
                    into
                }
                None => {
                    let result = self.with_memberships(&self.results[column].clone(), paths);
                    self.computed(&result)?
                }
            };
            let premise = roles
                .of_measure
                .as_ref()
                .filter(|premise| premise.term.registers() == [column] && result != column);
            self.stages.extend(premise.map(|premise| {
                Stage::Require(Premise {
                    term: Term(Term::column(result)),
                    ..premise.clone()
                })
            }));
            results.push(result);
        }
        let mut step = Pass {
            stages: std::mem::take(&mut self.stages),
            results,
        };
        drop_unread_columns(&mut step);
        add_bands(&mut step.stages, &self.schema());
        Ok(step)
    }

    /// Has a table compute a key for the next round from its own columns, so that it can have codes.
    pub fn read_from_table(&mut self, column: usize) -> Option<()> {
        let (result, schema) = (&self.results[column], self.schema());
        let is_probed = self
            .stages
            .iter()
            .filter_map(Stage::as_join)
            .flat_map(|join| &join.keys)
            .any(|key| key.register == column);
        (is_probed
            && result.try_as_col().is_none()
            && !self.has_grouping()
            && !can_fail(result, &schema))
        .then_some(())?;
        let read = Term::registers_of(result);
        let link_of = |join: &Join, register| {
            join.keys
                .iter()
                .chain(&join.columns)
                .find(|link| link.register == register)
                .map(|link| link.column)
        };
        let mut joins = self.stages.iter_mut().filter_map(Stage::as_join_mut);
        let join = joins.find(|join| {
            join.kind == JoinKind::Inner
                && read
                    .iter()
                    .all(|&register| link_of(join, register).is_some())
        })?;
        let table = &self.inputs[join.input];
        let (mut exprs, mut meanings) =
            (columns_of(table), vec![Expr::default(); self.types.len()]);
        for &register in &read {
            let position = link_of(join, register)?;
            (*table.schema().field(position).data_type() == self.types[register]).then_some(())?;
            meanings[register] = exprs[position].clone();
        }
        let link = Link {
            column: exprs.len(),
            register: self.types.len(),
        };
        exprs.push(substituted(result, &schema, &meanings)?);
        self.inputs[join.input] = with_columns(table.clone(), exprs)?.0;
        let (computed, register) = (result.clone(), Term::column(link.register));
        join.columns.push(link);
        let filters = self.stages.iter_mut().filter_map(|stage| {
            if let Stage::Filter(Term(own)) = stage {
                Some(own)
            } else {
                None
            }
        });
        let replace = |part: Expr| {
            Ok(if part == computed {
                Transformed::yes(register.clone())
            } else {
                Transformed::no(part)
            })
        };
        // A filter that reads none of the table's columns may come before its join.
        for expr in self
            .results
            .iter_mut()
            .chain(filters.filter(|_| read.iter().any(|&own| own >= self.starts.len())))
        {
            *expr = expr.clone().transform_down(replace).ok()?.data;
        }
        self.register(self.types[column].clone());
        Some(())
    }

    /// `expr` with a register for each search of one of `paths`.
    fn with_memberships(&mut self, expr: &Expr, paths: &[Path]) -> Expr {
        let replace = |part: Expr| -> Result<_> {
            let is_of_path = |&(list, element): &(Register, Register)| {
                paths.iter().any(|path| {
                    path.column == list && self.types[path.appended] == self.types[element]
                })
            };
            let Some((path, element)) = membership(&part).filter(is_of_path) else {
                return Ok(Transformed::no(part));
            };
            let into = self.register(arrow::datatypes::DataType::Boolean);
            self.stages.push(Stage::Has {
                into,
                path,
                element,
                term: Term(part),
            });
            Ok(Transformed::yes(Term::column(into)))
        };
        expr.clone()
            .transform_up(replace)
            .expect("the replacement does not fail")
            .data
    }

    /// `expr`, computed before the last join multiplies the rows, if it can be.
    fn hoisted(&mut self, expr: Expr) -> Expr {
        let (schema, read) = (self.schema(), Term::registers_of(&expr));
        let last_join = self
            .stages
            .iter()
            .rposition(|stage| matches!(stage, Stage::Join(_) | Stage::Group(_)));
        let is_ready_at = |&at: &usize| {
            self.stages[at].as_join().is_some()
                && self.stages[at..]
                    .iter()
                    .flat_map(Stage::writes)
                    .all(|written| !read.contains(&written))
        };
        let is_movable =
            expr.try_as_col().is_none() && !read.is_empty() && !can_fail(&expr, &schema);
        let Some((at, data_type)) = last_join
            .filter(is_ready_at)
            .zip(expr.get_type(&schema).ok())
            .filter(|_| is_movable)
        else {
            return expr;
        };
        let into = self.register(data_type);
        self.stages.insert(
            at,
            Stage::Compute {
                into,
                term: Term(expr),
            },
        );
        Term::column(into)
    }
}

fn drop_unread_columns(pass: &mut Pass) {
    let read: Vec<Register> = pass
        .stages
        .iter()
        .flat_map(Stage::reads)
        .chain(pass.results.iter().copied())
        .collect();
    for join in pass.stages.iter_mut().filter_map(Stage::as_join_mut) {
        join.columns.retain(|link| read.contains(&link.register));
    }
}

/// Lets each join search the column on which its conditions set the most limits.
fn add_bands(stages: &mut [Stage], schema: &DFSchema) {
    for at in 0..stages.len() {
        let Stage::Join(join) = &stages[at] else {
            continue;
        };
        let later: Vec<Register> = stages[at..].iter().flat_map(Stage::writes).collect();
        let filters = stages[at + 1..]
            .iter()
            .take_while(|stage| join.kind == JoinKind::Inner && !matches!(stage, Stage::Group(_)));
        let filters = filters.filter_map(|stage| {
            if let Stage::Filter(condition) = stage {
                Some(condition)
            } else {
                None
            }
        });
        let conditions: Vec<&Expr> = filters
            .chain(&join.condition)
            .flat_map(|Term(all)| datafusion::logical_expr::utils::split_conjunction(all))
            .collect();
        let band_on = |register: Register| {
            let data_type = schema.field(register).data_type();
            let is_integer = KeyKind::of(data_type) == Some(KeyKind::Word)
                && is_exact_key(data_type)
                && !is_float(data_type)
                && value_type(data_type) == data_type
                && *data_type != arrow::datatypes::DataType::UInt64;
            let is_known = |limit: &Expr| {
                limit.get_type(schema).is_ok_and(|own| own == *data_type)
                    && Term::registers_of(limit)
                        .iter()
                        .all(|own| !later.contains(own))
            };
            let limits = conditions
                .iter()
                .filter_map(|condition| limit_on(register, condition))
                .filter(|(_, limit)| is_known(limit));
            let limits: Vec<_> = limits
                .map(|(comparison, limit)| (comparison, Term(limit.clone())))
                .collect();
            (is_integer && !limits.is_empty()).then_some(Band { register, limits })
        };
        let band = join
            .columns
            .iter()
            .filter_map(|link| band_on(link.register))
            .max_by_key(|band| band.limits.len());
        stages[at].as_join_mut().expect("it is a join").band = band;
    }
}

fn limit_on(register: Register, condition: &Expr) -> Option<(Comparison, &Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
        return None;
    };
    let comparison = comparison_of(*op)
        .filter(|own| !matches!(own, Comparison::Equal | Comparison::NotEqual))?;
    match Term::register_of(left) == Some(register) {
        true => Some((comparison, right)),
        false => {
            (Term::register_of(right) == Some(register)).then_some((comparison.swapped(), left))
        }
    }
}
