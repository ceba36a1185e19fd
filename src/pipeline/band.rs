//! Predicates as inequalities between columns of two tables, where the data allows it.

use std::sync::Arc;

use super::bar::Bar;
use super::ranges::End;
use crate::formula::{Band, Check, ExprId, Factor, Premise, VarSet};
use crate::relation::{Annotated, Expressions, Held, NULL_KEY, Numbers, Vector, float_rank};
use crate::runtime::{Context, Outcome};

/// An expression's values on the tuples of a table, as integers that sort as they do.
pub struct BandColumn {
    /// Absent for a table's part of a score, whose keys are the bits of floats.
    expr: Option<ExprId>,
    pub table: usize,
    pub keys: Arc<Held<Vec<i64>>>,
    /// The least and greatest value.
    ends: [f64; 2],
}

/// `low - high <= slack`, between columns of different tables. It is false if either is NULL.
#[derive(Clone, Copy, PartialEq)]
pub struct Inequality {
    pub low: usize,
    pub high: usize,
    pub slack: i64,
    /// It follows from others, so it is of use only to narrow a range.
    pub is_implied: bool,
}

/// The tuples that a ranking wants.
pub enum Best {
    /// The band columns that are the parts of the score.
    Overall(Vec<usize>, Arc<Bar>),
    /// In each partition, the `count` rows at one `end` of a band column's order.
    OfEach {
        partition: VarSet,
        column: usize,
        end: End,
        count: u32,
    },
}

/// Checks, as inequalities as far as possible.
#[derive(Default)]
pub struct Bands {
    pub columns: Vec<BandColumn>,
    pub inequalities: Vec<Inequality>,
    /// The predicates that must be evaluated all the same.
    pub predicates: Vec<ExprId>,
    /// Which tuples are wanted, if only the best are.
    pub best: Option<Best>,
}

impl Bands {
    pub fn new(
        context: &Context,
        expressions: &Expressions,
        checks: &[Check],
        tables: &[&Factor<Annotated>],
    ) -> Outcome<Self> {
        let mut this = Self::default();
        for check in checks {
            let (before, mut is_whole) = (this.inequalities.len(), true);
            for band in &check.bands {
                let low = this.column(context, expressions, band.low, tables)?;
                let sides = low.zip(this.column(context, expressions, band.high, tables)?);
                let sides = sides.filter(|&(low, high)| this.is_sound(band, low, high));
                this.inequalities
                    .extend(sides.map(|(low, high)| Inequality {
                        low,
                        high,
                        slack: band.slack,
                        is_implied: false,
                    }));
                is_whole &= sides.is_some();
            }
            let is_loose = check.bands.iter().any(|band| band.premise.is_loose());
            if is_loose && !is_whole {
                this.inequalities.truncate(before);
            }
            let is_covered = is_whole && !is_loose && !check.bands.is_empty();
            this.predicates
                .extend(Some(check.predicate).filter(|_| !is_covered));
        }
        this.add_implied();
        Ok(this)
    }

    /// Adds a table's part of a score, and returns its number.
    pub(super) fn add_scores(
        &mut self,
        context: &Context,
        table: usize,
        scores: Vec<f64>,
    ) -> Outcome<usize> {
        let keys: Vec<i64> = scores
            .into_iter()
            .map(|score| score.to_bits() as i64)
            .collect();
        self.columns.push(BandColumn {
            expr: None,
            table,
            keys: Held::new(context, keys.len() * 8, keys)?,
            ends: [0.0; 2],
        });
        Ok(self.columns.len() - 1)
    }

    pub(super) fn column(
        &mut self,
        context: &Context,
        expressions: &Expressions,
        expr: ExprId,
        tables: &[&Factor<Annotated>],
    ) -> Outcome<Option<usize>> {
        if let Some(known) = self
            .columns
            .iter()
            .position(|column| column.expr == Some(expr))
        {
            return Ok(Some(known));
        }
        let Some(table) = tables
            .iter()
            .position(|table| expressions.vars(expr).within(table.var_set()))
        else {
            return Ok(None);
        };
        let Some(Vector { values, valid }) =
            expressions.on_factor(context, expr, &tables[table].keys())?
        else {
            return Ok(None);
        };
        let ends = values.ends();
        let mut keys: Vec<i64> = match values {
            // Adding zero makes the two zeros one, as DataFusion's comparisons do. It would change a NaN.
            Numbers::Float(values) => values
                .into_iter()
                .map(|value| float_rank(if value == 0.0 { 0.0 } else { value }))
                .collect(),
            _ if ends[0].abs().max(ends[1].abs()) > 2f64.powi(62) => return Ok(None),
            Numbers::Wide(values) => values.into_iter().map(|value| value as i64).collect(),
            Numbers::Int(values) => values,
            Numbers::Moments(_) => return Ok(None),
        };
        if keys
            .iter()
            .any(|key| key.unsigned_abs() > i64::MAX as u64 - 64)
        {
            return Ok(None);
        }
        keys.iter_mut()
            .zip(valid.iter().flatten())
            .filter(|(_, valid)| !**valid)
            .for_each(|(key, _)| *key = NULL_KEY);
        self.columns.push(BandColumn {
            expr: Some(expr),
            table,
            keys: Held::new(context, keys.len() * 8, keys)?,
            ends,
        });
        Ok(Some(self.columns.len() - 1))
    }

    fn is_sound(&self, band: &Band, low: usize, high: usize) -> bool {
        let (low, high) = (&self.columns[low], &self.columns[high]);
        let widest = (low.ends[1] - high.ends[0])
            .abs()
            .max((high.ends[1] - low.ends[0]).abs());
        let holds = match band.premise {
            Premise::None => true,
            Premise::DifferenceFits(bits) | Premise::DifferenceIsSmall(bits) => {
                widest * (1.0 + 1e-9) + 4096.0 * f64::from(bits > 52) < 2f64.powi(bits as i32)
            }
            Premise::Finite => low
                .ends
                .iter()
                .chain(&high.ends)
                .all(|end| end.abs() < 1e300),
        };
        holds && low.table != high.table && band.slack.unsigned_abs() < 1 << 60
    }

    /// Chains inequalities: `a < b`, `b < c` and `c <= a + w` also bound `b` by `a + w`.
    fn add_implied(&mut self) {
        const MOST: usize = 64;
        let mut next = 0;
        while let Some(&first) = self
            .inequalities
            .get(next)
            .filter(|_| self.inequalities.len() < MOST)
        {
            for second in self
                .inequalities
                .clone()
                .into_iter()
                .filter(|second| second.low == first.high && !second.is_implied)
            {
                let chained = Inequality {
                    low: first.low,
                    high: second.high,
                    slack: first.slack + second.slack,
                    is_implied: true,
                };
                let is_known = self
                    .inequalities
                    .iter()
                    .any(|known| (known.low, known.high) == (chained.low, chained.high));
                if !is_known
                    && self.columns[chained.low].table != self.columns[chained.high].table
                    && chained.slack.unsigned_abs() < 1 << 60
                {
                    self.inequalities.push(chained);
                }
            }
            next += 1;
        }
    }

    /// The tables of an inequality's two sides.
    pub fn tables_of(&self, inequality: &Inequality) -> [usize; 2] {
        [inequality.low, inequality.high].map(|column| self.columns[column].table)
    }

    /// Which share of random pairs of tuples from two tables passes `inequalities` between them.
    pub fn share(&self, inequalities: &[Inequality]) -> f64 {
        const PAIRS: u64 = 512;
        let key = |column: usize, pair: u64| {
            let BandColumn { table, keys, .. } = &self.columns[column];
            let random = (pair + PAIRS * *table as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            let random = (random ^ (random >> 29)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
            keys.values
                .get(((u128::from(random) * keys.values.len() as u128) >> 64) as usize)
                .copied()
                .unwrap_or(NULL_KEY)
        };
        let passes = |&pair: &u64| {
            inequalities
                .iter()
                .all(|own| holds(key(own.low, pair), key(own.high, pair), own.slack))
        };
        ((0..PAIRS).filter(passes).count() as f64 + 0.25) / (PAIRS as f64 + 0.25)
    }
}

#[inline]
pub fn holds(low: i64, high: i64, slack: i64) -> bool {
    (low != NULL_KEY) & (high != NULL_KEY) & (low <= high.saturating_add(slack))
}
