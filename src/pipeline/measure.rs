//! Splitting aggregates into annotations of single tables, where the data allows it.

use super::accumulator::Tap;
use crate::formula::{Combine, ExprId, Factor, Fold, Measure, Polynomial, Repr, Var, VarSet};
use crate::relation::{Annotated, Expressions, Numbers, Semiring, Vector};
use crate::runtime::{Context, Outcome};

/// How the measures of a question are computed in one cell.
#[derive(Default)]
pub struct Measures {
    /// The annotations that tables carry.
    pub annotations: Vec<Semiring>,
    /// Two for each measure: its value, and the number of rows that have one. The second is
    /// absent if all rows do.
    pub taps: Vec<Option<Tap>>,
    /// The variables that must still be there when a tuple is aggregated.
    pub vars: VarSet,
}

impl Measures {
    /// Gives `tables` the annotations of the measures that split. `null_of` is the code of a variable's NULL.
    pub fn new(
        context: &Context,
        expressions: &Expressions,
        measures: &[Measure],
        tables: &mut [Factor<Annotated>],
        null_of: impl Fn(Var) -> Option<u32>,
    ) -> Outcome<Self> {
        let mut this = Self::default();
        for measure in measures {
            let taps = match *measure {
                Measure::Distinct(var) => {
                    this.vars |= VarSet::single(var);
                    [
                        Some(Tap::Distinct {
                            var,
                            null: null_of(var),
                        }),
                        None,
                    ]
                }
                Measure::Folded {
                    fold,
                    repr,
                    argument,
                    ref split,
                } => {
                    let evaluated = match split {
                        Some(split) => Evaluated::new(context, expressions, split, tables)?
                            .filter(|found| found.is_exact(fold, repr)),
                        None => None,
                    };
                    match evaluated {
                        Some(evaluated) => {
                            this.add_lanes(context, evaluated, fold, repr, tables)?
                        }
                        None => {
                            this.vars |= expressions.vars(argument);
                            [
                                Some(Tap::Evaluated {
                                    expr: argument,
                                    fold,
                                    repr,
                                }),
                                Some(Tap::Present),
                            ]
                        }
                    }
                }
            };
            this.taps.extend(taps);
        }
        Ok(this)
    }

    /// The taps that pass every annotation on as it is, for a part of the join. `tables` are the part's.
    pub fn passing_on(&self, tables: &[Factor<Annotated>]) -> Vec<Option<Tap>> {
        let is_there = |annotation: usize| {
            tables
                .iter()
                .any(|table| matches!(table.rows.annotations.get(annotation), Some(Some(_))))
        };
        let tap = |(number, &annotation): (usize, &Semiring)| {
            is_there(number).then(|| Tap::Lanes(annotation, vec![number]))
        };
        self.annotations.iter().enumerate().map(tap).collect()
    }

    fn add_lanes(
        &mut self,
        context: &Context,
        found: Evaluated,
        fold: Fold,
        repr: Repr,
        tables: &mut [Factor<Annotated>],
    ) -> Outcome<[Option<Tap>; 2]> {
        let annotation = Semiring {
            repr,
            fold,
            combine: found.split.combine,
        };
        let terms = self.annotations.len()..self.annotations.len() + found.split.terms.len();
        self.annotations.extend(terms.clone().map(|_| annotation));
        let present = found
            .valid
            .iter()
            .any(Option::is_some)
            .then_some(self.annotations.len());
        self.annotations.extend(present.map(|_| Semiring::COUNT));
        for (home, (table, valid)) in tables.iter_mut().zip(&found.valid).enumerate() {
            let (len, weights) = (
                table.rows.rows.len(),
                table
                    .rows
                    .rows
                    .is_weighted()
                    .then(|| table.rows.rows.weights()),
            );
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
                    all.combine(&next, annotation.combine);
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
        Ok([
            Some(Tap::Lanes(annotation, terms.collect())),
            present.map(|number| Tap::Lanes(Semiring::COUNT, vec![number])),
        ])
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
        let of_term = |term: &Vec<crate::formula::TermFactor>| {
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
        let is_positive = |operand: &crate::formula::TermFactor| {
            !operand.is_negated && self.operand(operand.expr).ends[0] >= 0.0
        };
        bound < 1e200 && (terms.len() == 1 || terms.iter().flatten().all(is_positive))
    }
}
