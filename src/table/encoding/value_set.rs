//! Predicates on one column that come down to ranges of its coordinates.

use std::fmt;
use std::ops::RangeInclusive;

use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator};

use super::{KeyKind, Values, is_float, keeps_keys, without_dictionary, words};
use crate::quadtree::{Comparison, RangeSet};

/// The values for which a predicate is true.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum ValueSet {
    /// Never holds NULL, and is empty if the constant is NULL.
    Compare(
        Comparison,
        #[cfg_attr(feature = "distributed", serde(with = "super::scalar_bytes"))] ScalarValue,
    ),
    Null,
    NotNull,
    All(Vec<Self>),
    Any(Vec<Self>),
}

pub fn comparison_of(operator: Operator) -> Option<Comparison> {
    match operator {
        Operator::Lt => Some(Comparison::Less),
        Operator::LtEq => Some(Comparison::LessOrEqual),
        Operator::Eq => Some(Comparison::Equal),
        Operator::NotEq => Some(Comparison::NotEqual),
        Operator::GtEq => Some(Comparison::GreaterOrEqual),
        Operator::Gt => Some(Comparison::Greater),
        _ => None,
    }
}

impl ValueSet {
    /// The column that `expr` reads, through casts that keep its keys.
    pub fn key_column<'a>(expr: &'a Expr, schema: &DFSchema) -> Option<&'a Column> {
        match expr {
            Expr::Column(column) => KeyKind::of(&expr.get_type(schema).ok()?).map(|_| column),
            Expr::Alias(alias) => Self::key_column(&alias.expr, schema),
            Expr::Cast(Cast { expr, field })
                if keeps_keys(&expr.get_type(schema).ok()?, field.data_type()) =>
            {
                Self::key_column(expr, schema)
            }
            _ => None,
        }
    }

    /// The column that `predicate` tests, and the values for which it is `truth`.
    pub fn of<'a>(
        predicate: &'a Expr,
        truth: bool,
        schema: &DFSchema,
    ) -> Option<(&'a Column, Self)> {
        let compare = |side: &'a Expr, comparison: Comparison, constant: &Expr| {
            let Expr::Literal(value, _) = constant else {
                return None;
            };
            let comparison = if truth {
                comparison
            } else {
                comparison.negated()
            };
            let usable =
                side.get_type(schema).ok()? == value.data_type() && !is_float_special(value);
            Some((
                Self::key_column(side, schema).filter(|_| usable)?,
                Self::Compare(comparison, value.clone()),
            ))
        };
        let combine = |all: bool, parts: Vec<(&'a Column, Self)>| {
            let column = parts.first()?.0;
            let mut flat = Vec::new();
            for (own, set) in parts {
                match (own == column).then_some(set)? {
                    Self::All(inner) if all == truth => flat.extend(inner),
                    Self::Any(inner) if all != truth => flat.extend(inner),
                    set => flat.push(set),
                }
            }
            Some((
                column,
                if all == truth {
                    Self::All(flat)
                } else {
                    Self::Any(flat)
                },
            ))
        };
        match predicate {
            Expr::Not(inner) => Self::of(inner, !truth, schema),
            Expr::Column(_) => compare(
                predicate,
                Comparison::Equal,
                &Expr::Literal(ScalarValue::Boolean(Some(true)), None),
            ),
            Expr::IsNull(inner) => Some((
                Self::key_column(inner, schema)?,
                if truth { Self::Null } else { Self::NotNull },
            )),
            Expr::IsNotNull(inner) => Some((
                Self::key_column(inner, schema)?,
                if truth { Self::NotNull } else { Self::Null },
            )),
            Expr::InList(list) => {
                let comparison = if list.negated {
                    Comparison::NotEqual
                } else {
                    Comparison::Equal
                };
                combine(
                    list.negated,
                    list.list
                        .iter()
                        .map(|item| compare(&list.expr, comparison, item))
                        .collect::<Option<_>>()?,
                )
            }
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Operator::And | Operator::Or),
                right,
            }) => combine(
                *op == Operator::And,
                vec![
                    Self::of(left, truth, schema)?,
                    Self::of(right, truth, schema)?,
                ],
            ),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let comparison = comparison_of(*op)?;
                compare(left, comparison, right)
                    .or_else(|| compare(right, comparison.swapped(), left))
            }
            _ => None,
        }
    }

    /// The values that it lacks, NULL included.
    pub fn complement(&self) -> Self {
        match self {
            Self::Null => Self::NotNull,
            Self::NotNull => Self::Null,
            Self::Compare(_, value) if value.is_null() => {
                Self::Any(vec![Self::Null, Self::NotNull])
            }
            Self::Compare(comparison, value) => Self::Any(vec![
                Self::Compare(comparison.negated(), value.clone()),
                Self::Null,
            ]),
            Self::All(parts) => Self::Any(parts.iter().map(Self::complement).collect()),
            Self::Any(parts) => Self::All(parts.iter().map(Self::complement).collect()),
        }
    }

    /// Roughly which part of a column's `distinct` values it holds.
    pub fn share(&self, distinct: f64) -> f64 {
        match self {
            Self::Compare(Comparison::Equal, _) | Self::Null => 1.0 / distinct.max(1.0),
            Self::Compare(Comparison::NotEqual, _) | Self::NotNull => 1.0,
            Self::Compare(..) => 0.4,
            Self::All(parts) => parts.iter().map(|part| part.share(distinct)).product(),
            Self::Any(parts) => parts
                .iter()
                .map(|part| part.share(distinct))
                .sum::<f64>()
                .min(1.0),
        }
    }

    /// The words that it holds, as ascending ranges, and whether it holds NULL. Its constants have words for keys.
    pub fn words(&self) -> Result<(Vec<RangeInclusive<u64>>, bool)> {
        // Between two neighbours among these, the set holds all words or none.
        let (mut marks, mut left) = (vec![0, u64::MAX], vec![self]);
        while let Some(set) = left.pop() {
            match set {
                Self::Compare(_, value) if !value.is_null() => {
                    let word = words(&without_dictionary(&value.to_array()?)?)?[0];
                    marks.extend([word.saturating_sub(1), word, word.saturating_add(1)]);
                }
                Self::All(parts) | Self::Any(parts) => left.extend(parts),
                _ => {}
            }
        }
        marks.sort_unstable();
        marks.dedup();
        let (held, null) = (
            self.resolve(&Values::of_words(&marks)?)?,
            marks.len() as u32,
        );
        let values = held.intersect(&(0..null).into());
        let ranges = values
            .ranges()
            .iter()
            .map(|range| marks[range.start as usize]..=marks[range.end as usize - 1]);
        Ok((ranges.collect(), held.contains(null)))
    }

    /// The set's coordinates among `values` and NULL.
    pub fn resolve(&self, values: &Values) -> Result<RangeSet> {
        let len = values.len();
        let each = |parts: &[Self]| {
            parts
                .iter()
                .map(|part| part.resolve(values))
                .collect::<Result<Vec<_>>>()
        };
        let union = |sets: Vec<RangeSet>| {
            sets.iter()
                .flat_map(RangeSet::ranges)
                .cloned()
                .collect::<RangeSet>()
        };
        Ok(match self {
            Self::Null => (len..len + 1).into(),
            Self::NotNull => (0..len).into(),
            Self::All(parts) => {
                union(each(parts)?.iter().map(RangeSet::complement).collect()).complement()
            }
            Self::Any(parts) => union(each(parts)?),
            Self::Compare(_, value) if value.is_null() => RangeSet::default(),
            Self::Compare(comparison, value) => {
                let equal = values.locate(value)?;
                let sides = [0..equal.start, equal.clone(), equal.end..len]
                    .into_iter()
                    .zip(0..);
                sides
                    .filter(|(_, side)| comparison.holds(*side, 1))
                    .map(|(range, _)| range)
                    .collect()
            }
        })
    }
}

/// DataFusion's operators differ on the two zeros and on NaN, so tests for them stay with it.
fn is_float_special(value: &ScalarValue) -> bool {
    let as_double = || value.cast_to(&arrow::datatypes::DataType::Float64);
    is_float(&value.data_type())
        && !matches!(as_double(), Ok(ScalarValue::Float64(Some(number))) if number != 0.0 && !number.is_nan())
}

impl fmt::Display for ValueSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |parts: &[Self], separator| {
            parts
                .iter()
                .map(Self::to_string)
                .collect::<Vec<_>>()
                .join(separator)
        };
        match self {
            Self::Compare(comparison, value) => write!(f, "{comparison} {value}"),
            Self::Null => f.write_str("IS NULL"),
            Self::NotNull => f.write_str("IS NOT NULL"),
            Self::All(parts) => write!(f, "({})", list(parts, " AND ")),
            Self::Any(parts) => write!(f, "({})", list(parts, " OR ")),
        }
    }
}
