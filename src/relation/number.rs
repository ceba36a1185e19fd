//! The values of measures, and the semirings that they are carried in.

use super::moments::Moments;
use super::positions::gathered;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, Decimal128Array, FixedSizeListArray, Float64Array, Int64Array,
};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Decimal128Type, Field, Float64Type, Int64Type};

use crate::formula::{Combine, Fold, Repr};

#[derive(Clone, Debug, PartialEq)]
pub enum Numbers {
    Int(Vec<i64>),
    Wide(Vec<i128>),
    Float(Vec<f64>),
    Moments(Vec<Moments>),
}

/// Evaluates `$body` with `$values` bound to the vector within.
macro_rules! each {
    ($numbers:expr, $values:ident => $body:expr) => {
        match $numbers {
            Numbers::Int($values) => $body,
            Numbers::Wide($values) => $body,
            Numbers::Float($values) => $body,
            Numbers::Moments($values) => $body,
        }
    };
}
pub(super) use each;

/// An integer that sorts as the float does, in the total order.
#[inline]
pub fn float_rank(value: f64) -> i64 {
    let bits = value.to_bits() as i64;
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

pub trait Number: Copy + Default + Send + Sync {
    const LEAST: Self;
    const GREATEST: Self;
    fn of_weight(weight: u64) -> Self;
    fn plus(self, other: Self) -> Self;
    fn minus(self, other: Self) -> Self;
    fn times(self, other: Self) -> Self;
    fn is_below(self, other: Self) -> bool;
    fn approximately(self) -> f64;
    fn wrap(values: Vec<Self>) -> Numbers;
    /// The values of `numbers`, which are of this type.
    fn within(numbers: &Numbers) -> &[Self];
}

macro_rules! number {
    ($type:ty, $variant:ident, $ends:expr, $plus:expr, $minus:expr, $times:expr, $rank:expr) => {
        impl Number for $type {
            const LEAST: Self = $ends[0];
            const GREATEST: Self = $ends[1];

            #[inline]
            fn of_weight(weight: u64) -> Self {
                weight as Self
            }

            #[inline]
            fn plus(self, other: Self) -> Self {
                $plus(self, other)
            }

            #[inline]
            fn minus(self, other: Self) -> Self {
                $minus(self, other)
            }

            #[inline]
            fn times(self, other: Self) -> Self {
                $times(self, other)
            }

            #[inline]
            fn is_below(self, other: Self) -> bool {
                $rank(self) < $rank(other)
            }

            #[inline]
            fn approximately(self) -> f64 {
                self as f64
            }

            fn wrap(values: Vec<Self>) -> Numbers {
                Numbers::$variant(values)
            }

            fn within(numbers: &Numbers) -> &[Self] {
                let Numbers::$variant(values) = numbers else {
                    unreachable!("an annotation has one representation")
                };
                values
            }
        }
    };
}

number!(
    i64,
    Int,
    [i64::MIN, i64::MAX],
    i64::wrapping_add,
    i64::wrapping_sub,
    i64::wrapping_mul,
    std::convert::identity
);
number!(
    i128,
    Wide,
    [i128::MIN, i128::MAX],
    i128::wrapping_add,
    i128::wrapping_sub,
    i128::wrapping_mul,
    std::convert::identity
);
number!(
    f64,
    Float,
    [f64::from_bits(u64::MAX), f64::from_bits(u64::MAX >> 1)],
    std::ops::Add::add,
    std::ops::Sub::sub,
    std::ops::Mul::mul,
    float_rank
);

/// They are only summed and multiplied, and so have no order and no difference.
impl Number for Moments {
    const LEAST: Self = Self {
        count: 0.0,
        mean_x: 0.0,
        mean_y: 0.0,
        xx: 0.0,
        yy: 0.0,
        xy: 0.0,
    };
    const GREATEST: Self = Self::LEAST;

    fn of_weight(weight: u64) -> Self {
        Self {
            count: weight as f64,
            ..Self::default()
        }
    }

    #[inline]
    fn plus(self, other: Self) -> Self {
        self.union(other)
    }

    fn minus(self, _: Self) -> Self {
        unreachable!("moments are never subtracted")
    }

    #[inline]
    fn times(self, other: Self) -> Self {
        self.product(other)
    }

    fn is_below(self, _: Self) -> bool {
        false
    }

    fn approximately(self) -> f64 {
        self.mean_x
    }

    fn wrap(values: Vec<Self>) -> Numbers {
        Numbers::Moments(values)
    }

    fn within(numbers: &Numbers) -> &[Self] {
        let Numbers::Moments(values) = numbers else {
            unreachable!("an annotation has one representation")
        };
        values
    }
}

#[inline]
pub(super) fn least<T: Number>(a: T, b: T) -> T {
    if b.is_below(a) { b } else { a }
}

#[inline]
pub(super) fn greatest<T: Number>(a: T, b: T) -> T {
    if a.is_below(b) { b } else { a }
}

/// The fold of no values.
pub fn identity<T: Number>(fold: Fold) -> T {
    match fold {
        Fold::Sum => T::default(),
        Fold::Min => T::GREATEST,
        Fold::Max => T::LEAST,
    }
}

/// A column of values that is carried through a join. `combine` joins two tuples' values, and
/// `fold` merges those of one group. A sum has its tuple's weight in it already, so where a
/// table has no such annotation, its weights stand in. For the other folds, nothing does.
#[derive(Clone, Copy, Debug)]
pub struct Semiring {
    pub repr: Repr,
    pub fold: Fold,
    pub combine: Combine,
}

impl Semiring {
    pub const COUNT: Self = Self {
        repr: Repr::Int,
        fold: Fold::Sum,
        combine: Combine::Times,
    };
}

impl Numbers {
    pub fn empty(repr: Repr) -> Self {
        match repr {
            Repr::Int => Self::Int(Vec::new()),
            Repr::Wide => Self::Wide(Vec::new()),
            Repr::Float => Self::Float(Vec::new()),
            Repr::Moments => Self::Moments(Vec::new()),
        }
    }

    pub fn of_weights(repr: Repr, weights: impl Iterator<Item = u64>) -> Self {
        let mut numbers = Self::empty(repr);
        each!(&mut numbers, values => fill(values, weights));
        numbers
    }

    /// As `Int64`, `Decimal128` or `Float64`. Moments are their fields, one after another in a list.
    pub fn into_array(self, nulls: Option<NullBuffer>) -> ArrayRef {
        match self {
            Self::Int(values) => Arc::new(Int64Array::new(values.into(), nulls)),
            Self::Wide(values) => Arc::new(Decimal128Array::new(values.into(), nulls)),
            Self::Float(values) => Arc::new(Float64Array::new(values.into(), nulls)),
            Self::Moments(values) => {
                let fields = Float64Array::from(
                    values
                        .into_iter()
                        .map(Moments::fields)
                        .collect::<Vec<_>>()
                        .into_flattened(),
                );
                let item = Arc::new(Field::new_list_field(DataType::Float64, true));
                Arc::new(FixedSizeListArray::new(
                    item,
                    Moments::FIELDS as i32,
                    Arc::new(fields),
                    nulls,
                ))
            }
        }
    }

    /// The inverse of [`Self::into_array`]. A NULL has the value that it had.
    pub fn of_array(array: &ArrayRef) -> Self {
        match array.data_type() {
            DataType::FixedSizeList(..) => {
                let fields = array
                    .as_fixed_size_list()
                    .values()
                    .as_primitive::<Float64Type>()
                    .values();
                Self::Moments(
                    fields
                        .as_chunks()
                        .0
                        .iter()
                        .copied()
                        .map(Moments::of_fields)
                        .collect(),
                )
            }
            DataType::Int64 => Self::Int(array.as_primitive::<Int64Type>().values().to_vec()),
            DataType::Float64 => Self::Float(array.as_primitive::<Float64Type>().values().to_vec()),
            _ => Self::Wide(array.as_primitive::<Decimal128Type>().values().to_vec()),
        }
    }

    pub fn len(&self) -> usize {
        each!(self, values => values.len())
    }

    pub fn bytes(&self) -> usize {
        each!(self, values => size_of_val(&values[..]))
    }

    pub fn into_repr(self, repr: Repr) -> Self {
        match (self, repr) {
            (Self::Int(values), Repr::Wide) => {
                Self::Wide(values.into_iter().map(i128::from).collect())
            }
            (Self::Wide(values), Repr::Int) => {
                Self::Int(values.into_iter().map(|value| value as i64).collect())
            }
            (Self::Int(values), Repr::Float) => {
                Self::Float(values.into_iter().map(Number::approximately).collect())
            }
            (Self::Wide(values), Repr::Float) => {
                Self::Float(values.into_iter().map(Number::approximately).collect())
            }
            (same, _) => same,
        }
    }

    /// Its least and greatest value, roughly, or NaN if it has one.
    pub fn ends(&self) -> [f64; 2] {
        each!(self, values => match values.first() {
            Some(&first) => values.iter().fold([first; 2], |[low, high], &value| [least(low, value), greatest(high, value)]).map(Number::approximately),
            None => [0.0; 2],
        })
    }

    pub fn gather(&self, positions: &[u32]) -> Self {
        each!(self, values => Number::wrap(gathered(values, positions)))
    }

    pub fn append(&mut self, other: &Self) {
        each!(self, values => values.extend_from_slice(Number::within(other)));
    }

    /// Removes the first `len` values and returns them.
    pub fn take_front(&mut self, len: usize) -> Self {
        each!(self, values => Number::wrap(take_front(values, len)))
    }

    /// Lengthens it with the fold of no values.
    pub fn grow(&mut self, len: usize, fold: Fold) {
        each!(self, values => values.resize(len, identity(fold)));
    }

    /// Replaces the values that are not `valid` by the fold of none.
    pub fn mask(&mut self, valid: &[bool], fold: Fold) {
        each!(self, values => values.iter_mut().zip(valid).for_each(|(value, &valid)| *value = if valid { *value } else { identity(fold) }));
    }

    pub fn negate(&mut self) {
        each!(self, values => values.iter_mut().for_each(|value| *value = Number::minus(Default::default(), *value)));
    }

    pub fn scale(&mut self, weights: &[u64]) {
        each!(self, values => values.iter_mut().zip(weights).for_each(|(value, &weight)| *value = value.times(Number::of_weight(weight))));
    }

    pub fn combine(&mut self, other: &Self, combine: Combine) {
        fn apply<T: Number>(ours: &mut [T], theirs: &[T], operation: impl Fn(T, T) -> T) {
            ours.iter_mut()
                .zip(theirs)
                .for_each(|(ours, &theirs)| *ours = operation(*ours, theirs));
        }
        each!(self, values => match combine {
            Combine::Times => apply(values, Number::within(other), Number::times),
            Combine::Plus => apply(values, Number::within(other), Number::plus),
            Combine::Least => apply(values, Number::within(other), least),
            Combine::Greatest => apply(values, Number::within(other), greatest),
        });
    }

    /// Folds each of `other` into the value at its position in `groups`.
    pub fn fold_in(&mut self, groups: &[u32], other: &Self, fold: Fold) {
        fn apply<T: Number>(
            totals: &mut [T],
            groups: &[u32],
            values: &[T],
            operation: impl Fn(T, T) -> T,
        ) {
            if let [total] = totals {
                *total = values
                    .iter()
                    .fold(*total, |total, &value| operation(total, value));
                return;
            }
            groups.iter().zip(values).for_each(|(&group, &value)| {
                totals[group as usize] = operation(totals[group as usize], value)
            });
        }
        each!(self, totals => match fold {
            Fold::Sum => apply(totals, groups, Number::within(other), Number::plus),
            Fold::Min => apply(totals, groups, Number::within(other), least),
            Fold::Max => apply(totals, groups, Number::within(other), greatest),
        });
    }
}

fn fill<T: Number>(values: &mut Vec<T>, weights: impl Iterator<Item = u64>) {
    values.extend(weights.map(T::of_weight));
}

/// Removes the first `len` items and returns them, at the cost of those that stay.
pub fn take_front<T: Clone>(items: &mut Vec<T>, len: usize) -> Vec<T> {
    let mut rest = Vec::with_capacity(items.len());
    rest.extend_from_slice(&items[len..]);
    items.truncate(len);
    std::mem::replace(items, rest)
}
