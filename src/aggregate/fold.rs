//! `sum`, `min`, `max` and `count`: the fold of the values that are not NULL.
//!
//! The state and the result are two columns: the total, and the rows that have a value. An `avg` is their quotient.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::Int64Type;

use super::aggregator::Layout;
use super::annotator::{Annotations, Annotator};
use super::input::Grouped;
use super::{Accumulator, Aggregate};
use crate::formula::{AggregateKind, ExprId, Fold, Measure, Repr, VarSet};
use crate::relation::{Expressions, Numbers, Semiring, Vector};
use crate::runtime::Outcome;

#[derive(Clone)]
struct Folded {
    kind: AggregateKind,
    fold: Fold,
    repr: Repr,
    argument: Argument,
}

#[derive(Clone)]
enum Argument {
    OfTables(Annotations),
    OfTuples(Expressions, ExprId),
}

pub fn prepare(measure: &Measure, annotator: &mut Annotator) -> Outcome<Arc<dyn Aggregate>> {
    let kind = measure.kind;
    let (fold, repr) = match kind {
        AggregateKind::Extreme { fold, repr, .. } => (fold, repr),
        AggregateKind::Sum(repr) => (Fold::Sum, repr),
        _ => (Fold::Sum, Repr::Int),
    };
    let annotations = match &measure.split {
        Some(split) => annotator.annotate(split, fold, repr)?,
        None => None,
    };
    let argument = match annotations {
        Some(annotations) => Argument::OfTables(annotations),
        None => Argument::OfTuples(annotator.expressions.clone(), measure.arguments[0]),
    };
    Ok(Arc::new(Folded {
        kind,
        fold,
        repr,
        argument,
    }))
}

/// Folds one annotation, as an elimination does. The first column of its state is the new annotation.
pub fn passing_on(number: usize, semiring: Semiring) -> Arc<dyn Aggregate> {
    let Semiring {
        repr,
        fold,
        combine,
    } = semiring;
    let annotations = Annotations {
        terms: number..number + 1,
        combine,
        present: None,
    };
    Arc::new(Folded {
        kind: AggregateKind::Sum(repr),
        fold,
        repr,
        argument: Argument::OfTables(annotations),
    })
}

impl Aggregate for Folded {
    fn reads(&self) -> VarSet {
        match &self.argument {
            Argument::OfTables(_) => VarSet::EMPTY,
            Argument::OfTuples(expressions, expr) => expressions.vars(*expr),
        }
    }

    fn accumulator(&self, _: &Layout) -> Box<dyn Accumulator> {
        Box::new(Folder {
            totals: Numbers::empty(self.repr),
            present: None,
            of: self.clone(),
        })
    }
}

struct Folder {
    of: Folded,
    totals: Numbers,
    /// Absent if all rows have a value.
    present: Option<Numbers>,
}

impl Folder {
    fn add_present(&mut self, groups: &[u32], len: usize, counts: &Numbers) {
        let present = self.present.get_or_insert(Numbers::Int(Vec::new()));
        present.grow(len, Fold::Sum);
        present.fold_in(groups, counts, Fold::Sum);
    }

    fn columns(&mut self, totals: Numbers, counts: &[u64]) -> Vec<ArrayRef> {
        let mut nulls = None;
        let present = match &mut self.present {
            Some(present) => {
                let present = present.take_front(counts.len()).into_array(None);
                let rows = present.as_primitive::<Int64Type>().values();
                if self.of.kind != AggregateKind::Count && rows.contains(&0) {
                    nulls = Some(NullBuffer::new(BooleanBuffer::collect_bool(
                        rows.len(),
                        |group| rows[group] != 0,
                    )));
                }
                present
            }
            None => Numbers::of_weights(Repr::Int, counts.iter().copied()).into_array(None),
        };
        vec![totals.into_array(nulls), present]
    }
}

impl Accumulator for Folder {
    fn update(&mut self, input: &Grouped) -> Outcome<()> {
        let Folded { fold, repr, .. } = self.of;
        self.totals.grow(input.len, fold);
        let present = match &self.of.argument {
            Argument::OfTables(annotations) => {
                let semiring = Semiring {
                    repr,
                    fold,
                    combine: annotations.combine,
                };
                for term in annotations.terms.clone() {
                    self.totals
                        .fold_in(input.groups, &input.annotation(term, semiring), fold);
                }
                annotations
                    .present
                    .map(|number| input.annotation(number, Semiring::COUNT))
            }
            Argument::OfTuples(expressions, expr) => {
                let Vector { values, valid } = expressions.on_frame(*expr, input.frame)?;
                let mut values = values.into_repr(repr);
                let mut present = match input.weights {
                    Some(weights) => Numbers::of_weights(Repr::Int, weights.iter().copied()),
                    None => Numbers::Int(vec![1; input.frame.len]),
                };
                if let Some(valid) = &valid {
                    values.mask(valid, fold);
                    present.mask(valid, Fold::Sum);
                }
                if let Some(weights) = input.weights.filter(|_| fold == Fold::Sum) {
                    values.scale(weights);
                }
                self.totals.fold_in(input.groups, &values, fold);
                Some(present)
            }
        };
        if let Some(present) = present {
            self.add_present(input.groups, input.len, &present);
        }
        Ok(())
    }

    fn merge(&mut self, states: &[ArrayRef], groups: &[u32], len: usize) -> Outcome<()> {
        self.totals.grow(len, self.of.fold);
        self.totals
            .fold_in(groups, &Numbers::of_array(&states[0]), self.of.fold);
        self.add_present(groups, len, &Numbers::of_array(&states[1]));
        Ok(())
    }

    fn take_states(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        let totals = self.totals.take_front(counts.len());
        Ok(self.columns(totals, counts))
    }

    fn finish(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        let mut totals = self.totals.take_front(counts.len());
        // With GROUP BY, DataFusion starts from the finite extreme, and so returns that for infinity.
        if let (
            AggregateKind::Extreme {
                fold, is_float32, ..
            },
            Numbers::Float(values),
        ) = (self.of.kind, &mut totals)
        {
            let finite = if is_float32 {
                f32::MAX.into()
            } else {
                f64::MAX
            };
            let start = if fold == Fold::Min { finite } else { -finite };
            for value in values
                .iter_mut()
                .filter(|value| **value == start * f64::INFINITY)
            {
                *value = start;
            }
        }
        Ok(self.columns(totals, counts))
    }

    fn bytes(&self) -> usize {
        self.totals.bytes() + self.present.as_ref().map_or(0, Numbers::bytes)
    }
}
