//! Adding numbers up along edges without making the pairs: a product of a sparse matrix and some vectors.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array};
use arrow::datatypes::{Float64Type, Int64Type};
use datafusion::common::Result;

use super::codes::Bound;
use super::frame::{Column, Frame};
use super::program::{Register, Sums};
use crate::relation::{gathered, positions_where};
use crate::runtime::Lease;

/// One thread's sums, by the code of the target.
pub struct Scattered {
    is_reached: Vec<bool>,
    totals: Vec<(Register, Totals)>,
    /// The registers that are the same in all rows of the round.
    uniform: Frame,
    _lease: Lease,
}

enum Totals {
    Floats(Vec<f64>),
    Wrapping(Vec<i64>),
    Saturating(Vec<i64>),
}

/// The values that `frame` adds, unless one is NULL or another of the `live` registers varies.
pub fn addends(sums: &Sums, frame: &Frame, live: &[Register]) -> Result<Option<Vec<ArrayRef>>> {
    let arrays: Vec<ArrayRef> = sums
        .registers()
        .map(|register| frame.get(register).values(frame.len))
        .collect::<Result<_>>()?;
    let mut others = live
        .iter()
        .filter(|&&register| sums.registers().all(|own| own != register));
    let is_plain = arrays.iter().all(|array| array.null_count() == 0)
        && others.all(|&register| matches!(frame.get(register), Column::Same(_)));
    Ok(is_plain.then_some(arrays))
}

impl Scattered {
    pub fn new(bound: &Bound, sums: &Sums, codes: usize, uniform: Frame) -> Result<Self> {
        let _lease = bound
            .context
            .lease(codes * (1 + 8 * sums.registers().count()))?;
        let totals = sums.registers().map(|register| {
            (
                register,
                match () {
                    () if sums.weight == Some(register) => Totals::Saturating(vec![0; codes]),
                    () if bound.program.types[register].is_floating() => {
                        Totals::Floats(vec![0.0; codes])
                    }
                    () => Totals::Wrapping(vec![0; codes]),
                },
            )
        });
        Ok(Self {
            is_reached: vec![false; codes],
            totals: totals.collect(),
            uniform,
            _lease,
        })
    }

    /// Adds each row's `addends` to the targets in its range.
    pub fn add(&mut self, addends: &[ArrayRef], ranges: &[Range<u32>], targets: &[u32]) {
        fn scatter<T: Copy>(
            totals: &mut [T],
            is_reached: &mut [bool],
            rows: impl Iterator<Item = (T, Range<u32>)>,
            targets: &[u32],
            add: impl Fn(T, T) -> T,
        ) {
            let is_reached = &mut is_reached[..totals.len()];
            for (value, range) in rows {
                for &target in &targets[range.start as usize..range.end as usize] {
                    totals[target as usize] = add(totals[target as usize], value);
                    is_reached[target as usize] = true;
                }
            }
        }
        let is_reached = &mut self.is_reached;
        for ((_, totals), values) in self.totals.iter_mut().zip(addends) {
            let integers = || {
                values
                    .as_primitive::<Int64Type>()
                    .values()
                    .iter()
                    .copied()
                    .zip(ranges.iter().cloned())
            };
            match totals {
                Totals::Floats(totals) => {
                    let rows = values
                        .as_primitive::<Float64Type>()
                        .values()
                        .iter()
                        .copied()
                        .zip(ranges.iter().cloned());
                    scatter(totals, is_reached, rows, targets, |total, value| {
                        total + value
                    });
                }
                Totals::Wrapping(totals) => {
                    scatter(totals, is_reached, integers(), targets, i64::wrapping_add)
                }
                Totals::Saturating(totals) => {
                    scatter(totals, is_reached, integers(), targets, i64::saturating_add)
                }
            }
        }
    }

    pub fn absorb(mut self, other: Self) -> Self {
        fn merge<T: Copy>(ours: &mut [T], theirs: &[T], add: impl Fn(T, T) -> T) {
            ours.iter_mut()
                .zip(theirs)
                .for_each(|(ours, &theirs)| *ours = add(*ours, theirs));
        }
        merge(&mut self.is_reached, &other.is_reached, |a, b| a | b);
        for ((_, ours), (_, theirs)) in self.totals.iter_mut().zip(&other.totals) {
            match (ours, theirs) {
                (Totals::Floats(ours), Totals::Floats(theirs)) => merge(ours, theirs, |a, b| a + b),
                (Totals::Wrapping(ours), Totals::Wrapping(theirs)) => {
                    merge(ours, theirs, i64::wrapping_add)
                }
                (Totals::Saturating(ours), Totals::Saturating(theirs)) => {
                    merge(ours, theirs, i64::saturating_add)
                }
                _ => unreachable!("the threads add the same registers"),
            }
        }
        self
    }

    /// A row for each code that was reached, which is in `target`.
    pub fn into_rows(self, target: Register) -> Frame {
        let (mut rows, mut codes) = (self.uniform, Vec::new());
        positions_where(self.is_reached.iter().copied(), &mut codes);
        for (register, totals) in self.totals {
            rows.set(
                register,
                Column::Values(match totals {
                    Totals::Floats(totals) => {
                        Arc::new(Float64Array::from(gathered(&totals, &codes)))
                    }
                    Totals::Wrapping(totals) | Totals::Saturating(totals) => {
                        Arc::new(Int64Array::from(gathered(&totals, &codes)))
                    }
                }),
            );
        }
        rows.len = codes.len();
        rows.set(target, Column::Codes(codes.into()));
        rows
    }
}
