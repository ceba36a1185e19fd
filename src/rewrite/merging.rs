//! The aggregate functions that finish, above the operator, what it has computed for parts of groups.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Accumulator, Expr, Volatility, create_udaf};

use crate::aggregate::statistic_of;
use crate::formula::{Repr, Statistic};
use crate::relation::{Moments, Number, Numbers};

/// The type of a column of [`Moments`].
pub fn moments_type() -> DataType {
    Numbers::empty(Repr::Moments)
        .into_array(None)
        .data_type()
        .clone()
}

/// `statistic`, from a column of the moments of parts.
pub fn merged_moments(statistic: Statistic, parts: Expr) -> Expr {
    let function = create_udaf(
        &format!("{}_of_parts", statistic.name()),
        vec![moments_type()],
        Arc::new(DataType::Float64),
        Volatility::Immutable,
        Arc::new(move |_| {
            Ok(Box::new(MomentsMerger {
                statistic,
                total: Moments::default(),
            }))
        }),
        Arc::new(vec![moments_type()]),
    );
    function.call(vec![parts])
}

#[derive(Debug)]
struct MomentsMerger {
    statistic: Statistic,
    total: Moments,
}

impl Accumulator for MomentsMerger {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let parts = Numbers::of_array(&values[0]);
        self.total = Moments::within(&parts)
            .iter()
            .copied()
            .fold(self.total, Moments::union);
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::try_from_array(
            &Numbers::Moments(vec![self.total]).into_array(None),
            0,
        )?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(statistic_of(self.statistic, self.total).into())
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}

/// The median of floats that each occur `weight` times.
pub fn weighted_median(value: Expr, weight: Expr) -> Expr {
    let list = |item| DataType::List(Arc::new(Field::new_list_field(item, true)));
    let function = create_udaf(
        "weighted_median",
        vec![DataType::Float64, DataType::Int64],
        Arc::new(DataType::Float64),
        Volatility::Immutable,
        Arc::new(|_| Ok(Box::new(WeightedMedian::default()))),
        Arc::new(vec![list(DataType::Float64), list(DataType::Int64)]),
    );
    function.call(vec![value, weight])
}

#[derive(Debug, Default)]
struct WeightedMedian(Vec<(f64, i64)>);

impl Accumulator for WeightedMedian {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let pairs = values[0]
            .as_primitive::<Float64Type>()
            .iter()
            .zip(values[1].as_primitive::<Int64Type>());
        self.0
            .extend(pairs.filter_map(|(value, weight)| value.zip(weight)));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let lists = states[0]
            .as_list::<i32>()
            .iter()
            .zip(states[1].as_list::<i32>().iter());
        lists
            .filter_map(|(values, weights)| values.zip(weights))
            .try_for_each(|(values, weights)| self.update_batch(&[values, weights]))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let (values, weights): (Vec<f64>, Vec<i64>) = self.0.iter().copied().unzip();
        let columns = [Numbers::Float(values), Numbers::Int(weights)];
        Ok(columns
            .map(|column| {
                SingleRowListArrayBuilder::new(column.into_array(None)).build_list_scalar()
            })
            .to_vec())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.0.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let rows: i128 = self.0.iter().map(|&(_, weight)| i128::from(weight)).sum();
        let at = |rank: i128| {
            let mut ends = self.0.iter().scan(0, |end, &(value, weight)| {
                *end += i128::from(weight);
                Some((value, *end))
            });
            ends.find(|&(_, end)| rank < end).map(|(value, _)| value)
        };
        let median = match rows % 2 {
            0 => at(rows / 2 - 1)
                .zip(at(rows / 2))
                .map(|(low, high)| (low + high) / 2.0),
            _ => at(rows / 2),
        };
        Ok(median.into())
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.0.capacity() * size_of::<(f64, i64)>()
    }
}
