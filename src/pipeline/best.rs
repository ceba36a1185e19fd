//! The best tuples of a join, without all its tuples.
//!
//! Each table has a part in a tuple's score. A tuple goes on only if its parts so far, and the most
//! that the tables to come can add for its keys, reach the k-th best score that has been listed.

use std::sync::Arc;

use super::band::{Bands, Best};
use super::bar::Bar;
use super::filter::Filter;
use super::ranges::{End, Key};
use crate::formula::{Combine, Factor, Ranking, Repr, TermFactor, Var, VarSet};
use crate::relation::{
    Annotated, Expressions, Frame, Held, Number, Numbers, Slot, Vector, positions_where,
};
use crate::runtime::{Context, Outcome};

/// The part of a NULL, with the sign of its place in the order. No other part comes near it.
const OF_NULL: f64 = 1e300;
/// Scores are cut off here, so that all NULLs tie.
const HIGHEST: f64 = 1e299;

/// A factor of the key, on the tuples of its table.
struct Part {
    factor: TermFactor,
    table: usize,
    values: Vec<f64>,
    valid: Option<Vec<bool>>,
    is_float: bool,
}

impl Bands {
    /// Notes which tuples `ranking` wants, unless the values leave a doubt.
    pub fn rank(
        &mut self,
        context: &Context,
        expressions: &Expressions,
        ranking: &Ranking,
        tables: &[&Factor<Annotated>],
    ) -> Outcome<()> {
        let mut parts = Vec::new();
        for &factor in &ranking.factors {
            match Part::new(context, expressions, factor, ranking.combine, tables)? {
                Some(part) => parts.push(part),
                None => return Ok(()),
            }
        }
        let Some(margin) = rounding_of(&parts, ranking) else {
            return Ok(());
        };
        self.best = match ranking.partition.is_empty() {
            true => Some(self.overall(context, &parts, ranking, margin)?),
            false => self.of_each(context, expressions, &parts, ranking, tables)?,
        };
        Ok(())
    }

    fn overall(
        &mut self,
        context: &Context,
        parts: &[Part],
        ranking: &Ranking,
        margin: Option<f64>,
    ) -> Outcome<Best> {
        let of_null = if ranking.nulls_first {
            OF_NULL
        } else {
            -OF_NULL
        };
        let mut scores = std::collections::BTreeMap::new();
        for part in parts {
            let sign = if part.factor.is_negated == ranking.is_descending {
                -1.0
            } else {
                1.0
            };
            let own = scores
                .entry(part.table)
                .or_insert_with(|| vec![0.0; part.values.len()]);
            for (row, (score, value)) in own.iter_mut().zip(&part.values).enumerate() {
                *score += if part.has_value(row) {
                    sign * value
                } else {
                    of_null
                };
            }
        }
        let columns = scores
            .into_iter()
            .map(|(table, own)| self.add_scores(context, table, own));
        let bar = Bar::new(ranking.count, margin.or(ranking.keeps_ties.then_some(0.0)));
        Ok(Best::Overall(
            columns.collect::<Outcome<_>>()?,
            Arc::new(bar),
        ))
    }

    /// If only one part varies within a partition, and the key has exactly its order.
    fn of_each(
        &mut self,
        context: &Context,
        expressions: &Expressions,
        parts: &[Part],
        ranking: &Ranking,
        tables: &[&Factor<Annotated>],
    ) -> Outcome<Option<Best>> {
        let partition = ranking
            .partition
            .iter()
            .fold(VarSet::EMPTY, |vars, &expr| vars | expressions.vars(expr));
        let varying: Vec<&Part> = parts
            .iter()
            .filter(|part| !expressions.vars(part.factor.expr).within(partition))
            .collect();
        let is_exact = parts.len() == 1
            || parts
                .iter()
                .all(|part| !part.is_float && part.valid.is_none());
        let ([part], true) = (&varying[..], is_exact) else {
            return Ok(None);
        };
        let column = self.column(context, expressions, part.factor.expr, tables)?;
        Ok(column.map(|column| Best::OfEach {
            partition,
            column,
            end: if part.factor.is_negated == ranking.is_descending {
                End::Lower
            } else {
                End::Upper
            },
            count: ranking.count as u32,
        }))
    }
}

impl Part {
    /// The factors of a product are added as their logarithms.
    fn new(
        context: &Context,
        expressions: &Expressions,
        factor: TermFactor,
        combine: Combine,
        tables: &[&Factor<Annotated>],
    ) -> Outcome<Option<Self>> {
        let has_it =
            |table: &&Factor<Annotated>| expressions.vars(factor.expr).within(table.var_set());
        let Some(table) = tables.iter().position(has_it) else {
            return Ok(None);
        };
        let vector = expressions.on_factor(context, factor.expr, &tables[table].keys())?;
        Ok(vector.map(|Vector { values, valid }| {
            let is_float = matches!(values, Numbers::Float(_));
            let mut values = f64::within(&values.into_repr(Repr::Float)).to_vec();
            if combine == Combine::Times {
                values.iter_mut().for_each(|value| *value = value.ln());
            }
            Self {
                factor,
                table,
                values,
                valid,
                is_float,
            }
        }))
    }

    fn has_value(&self, row: usize) -> bool {
        self.valid.as_ref().is_none_or(|valid| valid[row])
    }

    /// Infinite if a value is not a number.
    fn magnitude(&self) -> f64 {
        let present = self
            .values
            .iter()
            .enumerate()
            .filter(|&(row, _)| self.has_value(row));
        present.fold(0.0, |most, (_, value)| {
            if value.is_nan() {
                f64::INFINITY
            } else {
                value.abs().max(most)
            }
        })
    }
}

/// How far rounding can move a score against the key, if at all. `None` if the key could overflow, or is not finite.
fn rounding_of(parts: &[Part], ranking: &Ranking) -> Option<Option<f64>> {
    let most: f64 = parts.iter().map(Part::magnitude).sum();
    let room = ranking.bits.map_or(1e200, |bits| 2f64.powi(bits as i32)) * (1.0 - 1e-9);
    match ranking.combine {
        Combine::Times => (most < room.ln()).then_some(Some(1e-12 * (most + 1.0))),
        _ => {
            let is_exact = most < 2f64.powi(52) && parts.iter().all(|part| !part.is_float);
            (most < room).then_some((!is_exact).then_some(1e-13 * most))
        }
    }
}

/// The most that a table, and those reached from it, can add to a score: by the code of its first key, if it has one.
#[derive(Clone)]
pub struct Prospect {
    pub key: Option<Var>,
    pub most: Arc<Held<Vec<f64>>>,
}

/// Passes the tuples that can still be among the best. With no prospects, it must be the last filter of all.
pub struct Contending {
    pub parts: Vec<Key>,
    pub prospects: Vec<Prospect>,
    pub bar: Arc<Bar>,
}

impl Filter for Contending {
    fn reads(&self) -> Vec<Slot> {
        let keys = self.prospects.iter().filter_map(|prospect| prospect.key);
        self.parts.iter().map(Key::slot).chain(keys).collect()
    }

    fn select(&self, frame: &Frame, kept: &mut Vec<u32>) -> Outcome<()> {
        let mut scores = vec![0.0; frame.len];
        for part in &self.parts {
            for (score, bits) in scores.iter_mut().zip(part.of_frame(frame)) {
                *score += f64::from_bits(bits as u64);
            }
        }
        for Prospect { key, most } in &self.prospects {
            match key {
                Some(key) => scores
                    .iter_mut()
                    .zip(&frame.slots[*key])
                    .for_each(|(score, &code)| *score += most.values[code as usize]),
                None => scores.iter_mut().for_each(|score| *score += most.values[0]),
            }
        }
        scores
            .iter_mut()
            .for_each(|score| *score = score.clamp(-HIGHEST, HIGHEST));
        let (from, least) = (kept.len(), self.bar.least());
        positions_where(scores.iter().map(|&score| score >= least), kept);
        if self.prospects.is_empty() && kept.len() > from {
            self.bar.raise(&scores, kept, from);
        }
        Ok(())
    }
}
