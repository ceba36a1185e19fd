//! Variances, covariances, correlation and regression. The state is one column of [`Moments`].

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};

use super::aggregator::Layout;
use super::annotator::Annotator;
use super::input::Grouped;
use super::{Accumulator, Aggregate};
use crate::formula::{Combine, ExprId, Fold, Measure, Repr, Statistic, VarSet};
use crate::relation::{Expressions, Moments, Number, Numbers, Semiring};
use crate::runtime::Outcome;

const SEMIRING: Semiring = Semiring {
    repr: Repr::Moments,
    fold: Fold::Sum,
    combine: Combine::Times,
};

#[derive(Clone)]
struct OfPairs {
    statistic: Statistic,
    pairs: Pairs,
}

#[derive(Clone)]
enum Pairs {
    /// The number of their annotation.
    OfTables(usize),
    OfTuples(Expressions, [ExprId; 2]),
}

/// The measure's split has one term, whose factors are x and y.
pub fn prepare(
    measure: &Measure,
    statistic: Statistic,
    annotator: &mut Annotator,
) -> Outcome<Arc<dyn Aggregate>> {
    let own_part = |values: &[Option<&Numbers>], len: usize| {
        let [x, y] = [0, 1].map(|factor| values[factor].map(f64::within));
        let at = |values: Option<&[f64]>, row: usize| values.map_or(0.0, |values| values[row]);
        Numbers::Moments(
            (0..len)
                .map(|row| Moments::of_pair(at(x, row), at(y, row)))
                .collect(),
        )
    };
    let annotation = match &measure.split {
        Some(split) => annotator.annotate_with(split, SEMIRING, own_part)?,
        None => None,
    };
    let pairs = match annotation {
        Some(number) => Pairs::OfTables(number),
        None => Pairs::OfTuples(
            annotator.expressions.clone(),
            [measure.arguments[0], measure.arguments[1]],
        ),
    };
    Ok(Arc::new(OfPairs { statistic, pairs }))
}

impl Aggregate for OfPairs {
    fn reads(&self) -> VarSet {
        match &self.pairs {
            Pairs::OfTables(_) => VarSet::EMPTY,
            Pairs::OfTuples(expressions, [x, y]) => expressions.vars(*x) | expressions.vars(*y),
        }
    }

    fn accumulator(&self, _: &Layout) -> Box<dyn Accumulator> {
        Box::new(MomentSums {
            of: self.clone(),
            totals: Numbers::empty(Repr::Moments),
        })
    }
}

struct MomentSums {
    of: OfPairs,
    totals: Numbers,
}

fn of_tuples(expressions: &Expressions, [x, y]: [ExprId; 2], input: &Grouped) -> Outcome<Numbers> {
    let xs = expressions.on_frame(x, input.frame)?;
    let other = (y != x)
        .then(|| expressions.on_frame(y, input.frame))
        .transpose()?;
    let ys = other.as_ref().unwrap_or(&xs);
    let pairs = f64::within(&xs.values).iter().zip(f64::within(&ys.values));
    let mut moments = Numbers::Moments(pairs.map(|(&x, &y)| Moments::of_pair(x, y)).collect());
    for valid in xs.valid.iter().chain(&ys.valid) {
        moments.mask(valid, Fold::Sum);
    }
    if let Some(weights) = input.weights {
        moments.scale(weights);
    }
    Ok(moments)
}

impl Accumulator for MomentSums {
    fn update(&mut self, input: &Grouped) -> Outcome<()> {
        let moments = match &self.of.pairs {
            Pairs::OfTables(number) => input.annotation(*number, SEMIRING),
            Pairs::OfTuples(expressions, arguments) => of_tuples(expressions, *arguments, input)?,
        };
        self.totals.grow(input.len, Fold::Sum);
        self.totals.fold_in(input.groups, &moments, Fold::Sum);
        Ok(())
    }

    fn merge(&mut self, states: &[ArrayRef], groups: &[u32], len: usize) -> Outcome<()> {
        self.totals.grow(len, Fold::Sum);
        self.totals
            .fold_in(groups, &Numbers::of_array(&states[0]), Fold::Sum);
        Ok(())
    }

    fn take_states(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        Ok(vec![self.totals.take_front(counts.len()).into_array(None)])
    }

    fn finish(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        let totals = self.totals.take_front(counts.len());
        let results = Moments::within(&totals)
            .iter()
            .map(|&moments| statistic_of(self.of.statistic, moments));
        Ok(vec![Arc::new(results.collect::<Float64Array>())])
    }

    fn bytes(&self) -> usize {
        self.totals.bytes()
    }
}

/// It is NULL where DataFusion's is.
pub fn statistic_of(statistic: Statistic, moments: Moments) -> Option<f64> {
    use Statistic::*;
    let Moments {
        count,
        mean_x,
        mean_y,
        xx,
        yy,
        xy,
    } = moments;
    let over = |sum: f64, freedom: f64| (freedom > 0.0).then(|| sum / freedom);
    let if_any = |value: f64| (count > 0.0).then_some(value);
    let slope = (count > 1.0 && xx != 0.0).then(|| xy / xx);
    match statistic {
        VarPop => over(xx, count),
        VarSamp => over(xx, count - 1.0),
        StddevPop => over(xx, count).map(f64::sqrt),
        StddevSamp => over(xx, count - 1.0).map(f64::sqrt),
        CovarPop => over(xy, count),
        CovarSamp => over(xy, count - 1.0),
        Corr if mean_x.is_nan() || mean_y.is_nan() => {
            (mean_x.is_nan() && mean_y.is_nan()).then_some(f64::NAN)
        }
        Corr => (count > 1.0 && xx != 0.0 && yy != 0.0).then(|| xy / xx.sqrt() / yy.sqrt()),
        RegrSlope => slope,
        RegrIntercept => slope.map(|slope| mean_y - slope * mean_x),
        RegrCount => Some(count),
        RegrR2 => slope.filter(|_| yy != 0.0).map(|slope| slope * xy / yy),
        RegrAvgx => if_any(mean_x),
        RegrAvgy => if_any(mean_y),
        RegrSxx => if_any(xx),
        RegrSyy => if_any(yy),
        RegrSxy => if_any(xy),
    }
}
