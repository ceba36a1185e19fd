//! Random questions against the naive model. A code is its own value, and zero is NULL.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{Array, AsArray};
use arrow::datatypes::Int64Type;
use fastrand::Rng;

use super::generator::{Generator, random_tables};
use super::model::model;
use super::setup::Setup;
use crate::aggregate::Stage;
use crate::engine::{BoundQuestion, Engine, Producer, Strategy};
use crate::formula::*;
use crate::quadtree::RangeSet;
use crate::relation::{Evaluator, Expressions, Numbers, Vector};
use crate::runtime::Outcome;
use crate::search::Progress;

/// The question's expressions, over four variables `a` to `d`. The first four are those variables.
const PRODUCT: ExprId = 4;
const IS_NEAR: ExprId = 5;

#[derive(Debug)]
struct Arithmetic {
    slack: i64,
}

impl Evaluator for Arithmetic {
    fn evaluate(&self, _: ExprId, columns: &[&[u32]], len: usize) -> Outcome<Vector> {
        let values: Vec<i64> = (0..len)
            .map(|row| {
                columns
                    .iter()
                    .map(|column| i64::from(column[row]))
                    .product()
            })
            .collect();
        let valid = values
            .contains(&0)
            .then(|| values.iter().map(|&value| value != 0).collect());
        Ok(Vector {
            values: Numbers::Int(values),
            valid,
        })
    }

    fn select(
        &self,
        _: ExprId,
        columns: &[&[u32]],
        len: usize,
        kept: &mut Vec<u32>,
    ) -> Outcome<()> {
        kept.extend(
            (0..len as u32)
                .filter(|&row| self.is_near(columns[0][row as usize], columns[1][row as usize])),
        );
        Ok(())
    }
}

impl Arithmetic {
    fn is_near(&self, c: u32, d: u32) -> bool {
        c != 0 && d != 0 && i64::from(c) - i64::from(d) <= self.slack
    }
}

/// By group: `count(*)`, `sum(a * b)`, `max(a)` and perhaps `count(DISTINCT c)`, where perhaps `c - d <= slack`.
type Answer = BTreeMap<Vec<u32>, Vec<Option<i64>>>;

fn question([a, b, c, d]: [Var; 4], slack: Option<i64>, counts_values: bool) -> Question {
    let measure = |kind, argument: ExprId, factors: &[ExprId]| Measure {
        kind,
        arguments: vec![argument],
        keys: Vec::new(),
        is_deferred: false,
        split: Some(Polynomial {
            guards: Vec::new(),
            terms: vec![
                factors
                    .iter()
                    .map(|&expr| TermFactor {
                        expr,
                        is_negated: false,
                    })
                    .collect(),
            ],
            combine: Combine::Times,
            is_strict: true,
            bits: None,
        }),
    };
    let max = AggregateKind::Extreme {
        fold: Fold::Max,
        repr: Repr::Int,
        is_float32: false,
    };
    let mut measures = vec![
        measure(AggregateKind::Sum(Repr::Int), PRODUCT, &[0, 1]),
        measure(max, 0, &[0]),
    ];
    if counts_values {
        measures.push(Measure {
            kind: AggregateKind::CountDistinct,
            arguments: Vec::new(),
            keys: vec![c],
            is_deferred: false,
            split: None,
        });
    }
    let check = |slack| Check {
        predicate: IS_NEAR,
        bands: vec![Band {
            low: 2,
            high: 3,
            slack,
            premise: Premise::None,
        }],
    };
    Question {
        reads: vec![vec![a], vec![b], vec![c], vec![d], vec![a, b], vec![c, d]],
        checks: slack.map(check).into_iter().collect(),
        grouping: Some(Grouping {
            measures,
            lead: None,
        }),
        ..Question::default()
    }
}

fn answered(engine: &Engine, block: &Block<RangeSet>, bound: &BoundQuestion) -> Answer {
    let mut answer = Answer::new();
    let mut stack = vec![engine.whole_grid()];
    while let Some(listing) = engine.next_answer(block, bound, &mut stack).unwrap() {
        let mut producer = Producer::new(&engine.context, Arc::new(listing)).unwrap();
        loop {
            let (groups, progress) = producer
                .sum(&engine.context, Stage::Final, &mut |_| None)
                .unwrap();
            for group in 0..groups.len() {
                let results = groups
                    .measures
                    .iter()
                    .map(|columns| columns[0].as_primitive::<Int64Type>());
                let results =
                    results.map(|column| column.is_valid(group).then(|| column.value(group)));
                let row = [Some(groups.counts[group] as i64)]
                    .into_iter()
                    .chain(results)
                    .collect();
                let key = groups.keys.iter().map(|keys| keys[group]).collect();
                assert!(answer.insert(key, row).is_none(), "a group is given twice");
            }
            if progress == Progress::Done {
                break;
            }
        }
    }
    answer
}

#[test]
fn random_questions_match_the_model() {
    let mut answers = 0;
    let mut methods = String::new();
    for seed in 0..2500 {
        let mut rng = Rng::with_seed(seed);
        let (tables, size) = random_tables(&mut rng);
        let mut block = Generator {
            rng: &mut rng,
            tables: &tables,
            size,
            next_var: 0,
        }
        .block(1, None);
        let vars: Vec<Var> = block.vars().iter().collect();
        block.semantics = Semantics::Bag;
        block.output = vars.clone();
        let Some(tuples) = model(&block, &tables) else {
            continue;
        };
        let positions: [usize; 4] = std::array::from_fn(|_| rng.usize(..vars.len()));
        let groups: BTreeSet<usize> = (0..rng.usize(..3))
            .map(|_| rng.usize(..vars.len()))
            .collect();
        let arithmetic = Arithmetic {
            slack: rng.i64(-3..4),
        };
        let slack = rng.bool().then_some(arithmetic.slack);
        let counts_values = rng.bool();

        let mut expected = Answer::new();
        let mut seen = BTreeSet::new();
        for (tuple, &weight) in &tuples {
            let [a, b, c, d] = positions.map(|position| tuple[position]);
            if slack.is_some() && !arithmetic.is_near(c, d) {
                continue;
            }
            let key: Vec<u32> = groups.iter().map(|&position| tuple[position]).collect();
            let is_new = c != 0 && seen.insert((key.clone(), c));
            let row = expected.entry(key).or_insert_with(|| {
                [Some(0), None, None, Some(0)][..3 + usize::from(counts_values)].to_vec()
            });
            let mut add =
                |column: usize, value: i64| row[column] = Some(row[column].unwrap_or(0) + value);
            add(0, weight as i64);
            if a != 0 && b != 0 {
                add(1, i64::from(a) * i64::from(b) * weight as i64);
            }
            if counts_values {
                add(3, is_new.into());
            }
            row[2] = row[2].max((a != 0).then_some(a.into()));
        }

        block.output = groups.iter().map(|&position| vars[position]).collect();
        let question = question(
            positions.map(|position| vars[position]),
            slack,
            counts_values,
        );
        let bound = BoundQuestion {
            expressions: Expressions {
                evaluator: Arc::new(arithmetic),
                reads: question.reads.clone().into(),
            },
            question,
            nulls: vec![Some(0); 64],
            foreign: Vec::new(),
            stage: Stage::Final,
        };
        let engine = Setup {
            as_trees: rng.bool(),
            ..Setup::of(Strategy::Adaptive)
        }
        .engine(&tables, size);
        assert_eq!(
            answered(&engine, &block, &bound),
            expected,
            "seed {seed}: {block:?}"
        );
        answers += usize::from(!expected.is_empty());
        methods.extend(engine.last_method.lock().iter().map(ToString::to_string));
    }
    assert!(answers > 300, "only {answers} answers had groups");
    for step in ["sum out", "within a band", "bind", "at a time"] {
        assert!(methods.contains(step), "no plan had {step:?}");
    }
}
