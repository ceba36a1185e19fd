//! Having expressions evaluated on tuples of codes.

use std::fmt::Debug;
use std::sync::Arc;

use super::frame::Frame;
use super::number::Numbers;
use super::rows::Rows;
use crate::formula::{ExprId, Factor, Var, VarSet};
use crate::runtime::{Context, Halt, Outcome};

/// An expression's values. Booleans are zero and one; dates, times and decimals their integers.
pub struct Vector {
    pub values: Numbers,
    /// Absent if none is NULL. The value of a NULL is zero.
    pub valid: Option<Vec<bool>>,
}

pub trait Evaluator: Debug + Send + Sync {
    /// `columns` holds `len` codes for each variable that the expression reads.
    fn evaluate(&self, expr: ExprId, columns: &[&[u32]], len: usize) -> Outcome<Vector>;

    /// Appends the positions at which a predicate is true.
    fn select(
        &self,
        expr: ExprId,
        columns: &[&[u32]],
        len: usize,
        kept: &mut Vec<u32>,
    ) -> Outcome<()>;
}

/// The expressions of a question.
#[derive(Clone, Debug)]
pub struct Expressions {
    pub evaluator: Arc<dyn Evaluator>,
    /// By expression: the variables that it reads.
    pub reads: Arc<[Vec<Var>]>,
}

impl Expressions {
    pub fn vars(&self, expr: ExprId) -> VarSet {
        VarSet::of(&self.reads[expr])
    }

    pub fn on_frame(&self, expr: ExprId, frame: &Frame) -> Outcome<Vector> {
        self.evaluator
            .evaluate(expr, &frame.columns(&self.reads[expr]), frame.len)
    }

    /// The values of `expr` on every tuple of a factor that has its variables. `None` if it
    /// fails on any: that tuple may be in no result.
    pub fn on_factor(
        &self,
        context: &Context,
        expr: ExprId,
        factor: &Factor<Rows>,
    ) -> Outcome<Option<Vector>> {
        let rows = &factor.rows;
        let columns: Vec<usize> = self.reads[expr]
            .iter()
            .filter_map(|&var| factor.column_of(var))
            .collect();
        let parts = context.map(
            context.threads_for(rows.len()),
            rows.chunks.iter(),
            |chunk| {
                self.evaluator.evaluate(
                    expr,
                    &columns
                        .iter()
                        .map(|&column| chunk.column(column))
                        .collect::<Vec<_>>(),
                    chunk.len,
                )
            },
        );
        let mut parts = match parts {
            Err(Halt::Failed(_)) => return Ok(None),
            parts => parts?.into_iter(),
        };
        let mut whole = parts.next().unwrap_or(Vector {
            values: Numbers::Int(Vec::new()),
            valid: None,
        });
        for part in parts {
            if whole.valid.is_some() || part.valid.is_some() {
                let valid = whole
                    .valid
                    .get_or_insert_with(|| vec![true; whole.values.len()]);
                valid.extend(part.valid.unwrap_or_else(|| vec![true; part.values.len()]));
            }
            whole.values.append(&part.values);
        }
        Ok(Some(whole))
    }
}
