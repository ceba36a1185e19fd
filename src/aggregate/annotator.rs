//! Splitting an aggregate's argument into annotations of single tables, where the data allows it.

use std::ops::Range;
use std::sync::Arc;

use super::Aggregate;
use crate::formula::{Combine, ExprId, Factor, Fold, Polynomial, Repr, TermFactor};
use crate::relation::{Annotated, Expressions, Numbers, Semiring, Vector};
use crate::runtime::{Context, Outcome};

/// Annotates the tables of one cell.
pub struct Annotator<'a> {
    pub context: &'a Context,
    pub expressions: &'a Expressions,
    /// By variable: the code of NULL, if it has one.
    pub nulls: &'a [Option<u32>],
    /// By expression: the aggregate that it calls, if it is such a call.
    pub foreign: &'a [Option<Arc<dyn Aggregate>>],
    pub tables: &'a mut [Factor<Annotated>],
    /// By annotation.
    pub semirings: Vec<Semiring>,
}

/// The annotations that stand for an argument.
#[derive(Clone)]
pub struct Annotations {
    /// Those whose fold it is.
    pub terms: Range<usize>,
    pub combine: Combine,
    /// The one that counts the rows that have a value, unless all do.
    pub present: Option<usize>,
}

impl Annotator<'_> {
    /// Annotates the tables with `split`, unless folding them would give another result than folding the joined rows.
    pub fn annotate(
        &mut self,
        split: &Polynomial,
        fold: Fold,
        repr: Repr,
    ) -> Outcome<Option<Annotations>> {
        let found = Evaluated::new(self.context, self.expressions, split, self.tables)?;
        let exact = found.filter(|found| found.is_exact(fold, repr));
        exact.map(|found| self.add(found, fold, repr)).transpose()
    }

    /// Adds one annotation for a `split` of one term, and returns its number. `own_part` makes it
    /// for a table of so many rows, from the values of the factors that this table has.
    pub fn annotate_with(
        &mut self,
        split: &Polynomial,
        semiring: Semiring,
        own_part: impl Fn(&[Option<&Numbers>], usize) -> Numbers,
    ) -> Outcome<Option<usize>> {
        let Some(found) = Evaluated::new(self.context, self.expressions, split, self.tables)?
        else {
            return Ok(None);
        };
        let number = self.semirings.len();
        self.semirings.push(semiring);
        for (home, (table, valid)) in self.tables.iter_mut().zip(&found.valid).enumerate() {
            let factors = split.terms[0]
                .iter()
                .map(|factor| found.operand(factor.expr));
            let own: Vec<_> = factors
                .map(|factor| (factor.home == home).then_some(&factor.values))
                .collect();
            if valid.is_none() && own.iter().all(Option::is_none) {
                continue;
            }
            let rows = &table.rows.rows;
            let mut values = own_part(&own, rows.len());
            valid
                .iter()
                .for_each(|valid| values.mask(valid, semiring.fold));
            if rows.is_weighted() {
                values.scale(&rows.weights());
            }
            table.rows.annotate(self.context, number, values)?;
        }
        Ok(Some(number))
    }

    fn add(&mut self, found: Evaluated, fold: Fold, repr: Repr) -> Outcome<Annotations> {
        let context = self.context;
        let combine = found.split.combine;
        let semiring = Semiring {
            repr,
            fold,
            combine,
        };
        let terms = self.semirings.len()..self.semirings.len() + found.split.terms.len();
        self.semirings.extend(terms.clone().map(|_| semiring));
        let present = found
            .valid
            .iter()
            .any(Option::is_some)
            .then_some(self.semirings.len());
        self.semirings.extend(present.map(|_| Semiring::COUNT));
        for (home, (table, valid)) in self.tables.iter_mut().zip(&found.valid).enumerate() {
            let rows = &table.rows.rows;
            let len = rows.len();
            let weights = rows.is_weighted().then(|| rows.weights());
            let mut store = |number: usize, mut values: Numbers, fold: Fold| {
                valid.iter().for_each(|valid| values.mask(valid, fold));
                weights
                    .iter()
                    .filter(|_| fold == Fold::Sum)
                    .for_each(|weights| values.scale(weights));
                table.rows.annotate(context, number, values)
            };
            let ones = |repr| Numbers::of_weights(repr, std::iter::repeat_n(1, len));
            for (number, term) in terms.clone().zip(&found.split.terms) {
                let own = term
                    .iter()
                    .filter(|operand| found.operand(operand.expr).home == home)
                    .map(|operand| {
                        let mut values = found.operand(operand.expr).values.clone().into_repr(repr);
                        if operand.is_negated {
                            values.negate();
                        }
                        values
                    });
                let combined = own.reduce(|mut all, next| {
                    all.combine(&next, combine);
                    all
                });
                if let Some(values) = combined.or_else(|| valid.as_ref().map(|_| ones(repr))) {
                    store(number, values, fold)?;
                }
            }
            if let Some(number) = present.filter(|_| valid.is_some()) {
                store(number, ones(Repr::Int), Fold::Sum)?;
            }
        }
        Ok(Annotations {
            terms,
            combine,
            present,
        })
    }
}

struct EvaluatedOperand {
    expr: ExprId,
    /// The table that it was evaluated on.
    home: usize,
    values: Numbers,
    ends: [f64; 2],
}

/// The operands of a polynomial, on the tuples of their tables.
struct Evaluated<'a> {
    split: &'a Polynomial,
    operands: Vec<EvaluatedOperand>,
    /// By table: the tuples that can give the argument a value, unless all can.
    valid: Vec<Option<Vec<bool>>>,
}

impl<'a> Evaluated<'a> {
    fn new(
        context: &Context,
        expressions: &Expressions,
        split: &'a Polynomial,
        tables: &[Factor<Annotated>],
    ) -> Outcome<Option<Self>> {
        let mut this = Self {
            split,
            operands: Vec::new(),
            valid: vec![None; tables.len()],
        };
        let evaluate = |expr: ExprId| {
            // Of several tables that have its variables, the smallest will do.
            let holders = tables.iter().enumerate().filter(|(_, table)| {
                !table.semantics.is_set() && expressions.vars(expr).within(table.var_set())
            });
            let Some((home, table)) = holders.min_by_key(|(_, table)| table.rows.rows.len()) else {
                return Ok(None);
            };
            Outcome::Ok(
                expressions
                    .on_factor(context, expr, &table.keys())?
                    .map(|vector| (home, vector)),
            )
        };
        for &guard in &split.guards {
            let Some((
                home,
                Vector {
                    values: Numbers::Int(truths),
                    ..
                },
            )) = evaluate(guard)?
            else {
                return Ok(None);
            };
            this.restrict(home, truths.into_iter().map(|truth| truth != 0).collect());
        }
        for operand in split.terms.iter().flatten() {
            if this.operands.iter().any(|known| known.expr == operand.expr) {
                continue;
            }
            let Some((home, Vector { values, valid })) = evaluate(operand.expr)? else {
                return Ok(None);
            };
            match valid {
                Some(_) if !split.is_strict => return Ok(None),
                Some(valid) => this.restrict(home, valid),
                None => {}
            }
            this.operands.push(EvaluatedOperand {
                expr: operand.expr,
                home,
                ends: values.ends(),
                values,
            });
        }
        Ok(Some(this))
    }

    fn restrict(&mut self, table: usize, valid: Vec<bool>) {
        match &mut self.valid[table] {
            Some(all) => all.iter_mut().zip(valid).for_each(|(all, own)| *all &= own),
            none if valid.contains(&false) => *none = Some(valid),
            None => {}
        }
    }

    fn operand(&self, expr: ExprId) -> &EvaluatedOperand {
        self.operands
            .iter()
            .find(|operand| operand.expr == expr)
            .expect("every operand was evaluated")
    }

    /// Whether folding table by table gives what folding the joined rows would.
    fn is_exact(&self, fold: Fold, repr: Repr) -> bool {
        let Polynomial {
            terms,
            combine,
            bits,
            ..
        } = self.split;
        let is_lone = matches!(&terms[..], [term] if term.len() == 1);
        // Only in a sum of finite values does an annotation's "none" outlast being combined with another.
        let spoils = |table: usize| {
            self.valid[table].is_some() && !(is_lone && self.operands[0].home == table)
        };
        let is_spoilt = (0..self.valid.len()).any(spoils);
        if is_lone && !is_spoilt && repr == Repr::Float {
            return true;
        } else if fold != Fold::Sum {
            if is_spoilt {
                return false;
            } else if is_lone || *combine != Combine::Plus {
                return repr != Repr::Float;
            }
        }
        let magnitude = |expr| {
            self.operand(expr)
                .ends
                .into_iter()
                .map(|end| {
                    if end.is_nan() {
                        f64::INFINITY
                    } else {
                        end.abs()
                    }
                })
                .fold(1.0, f64::max)
        };
        let of_term = |term: &Vec<TermFactor>| {
            let magnitudes = term.iter().map(|operand| magnitude(operand.expr));
            if *combine == Combine::Times {
                magnitudes.product::<f64>()
            } else {
                magnitudes.sum()
            }
        };
        let bound: f64 = terms.iter().map(of_term).sum();
        if repr != Repr::Float {
            return bits.is_none_or(|bits| bound * (1.0 + 1e-9) < 2f64.powi(bits as i32));
        }
        // Terms of unlike sign could cancel, and leave only their rounding errors.
        let is_positive =
            |operand: &TermFactor| !operand.is_negated && self.operand(operand.expr).ends[0] >= 0.0;
        bound < 1e200 && (terms.len() == 1 || terms.iter().flatten().all(is_positive))
    }
}
