//! Sending frames through the stages of a start or a step.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow::array::{Array, AsArray, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::execution_props::ExecutionProps;

use super::codes::Bound;
use super::frame::{Column, FRAME_ROWS, Frame, copy_path};
use super::groups::Grouper;
use super::lookup::{Emit, Lookup};
use super::program::{Pass, Premise, Register, Stage};
use super::table::Table;
use super::term::Compiled;
use crate::relation::positions_where;

enum Action<'a> {
    Compute(Register, Compiled),
    Extend {
        into: Register,
        path: Option<Register>,
        element: Register,
    },
    Has {
        into: Register,
        path: Register,
        element: Register,
    },
    Filter(Compiled),
    Share {
        register: Register,
        task: u32,
        tasks: u32,
    },
    Require(&'a Premise, Compiled),
    Join(Box<Lookup<'a>>),
    Group(Grouper<'a>),
}

/// A pass that is ready to run.
pub struct Runner<'a> {
    bound: &'a Bound<'a>,
    results: &'a [Register],
    /// Each with the registers that are read after it.
    actions: Vec<(Action<'a>, Vec<Register>)>,
    /// Once it is set, premises are no longer checked.
    is_premise_broken: &'a AtomicBool,
}

impl<'a> Runner<'a> {
    /// `first_join` is the number of its first join among the program's.
    pub fn new(
        bound: &'a Bound<'a>,
        pass: &'a Pass,
        first_join: usize,
        is_premise_broken: &'a AtomicBool,
        properties: &ExecutionProps,
    ) -> Result<Self> {
        let compile = |term| Compiled::new(term, bound, properties);
        let mut number = first_join + pass.stages.iter().filter_map(Stage::as_join).count();
        let (mut live, mut actions) = (pass.results.clone(), Vec::new());
        for stage in pass.stages.iter().rev() {
            live.sort_unstable();
            live.dedup();
            let action = match stage {
                Stage::Compute { into, term } => Action::Compute(*into, compile(term)?),
                &Stage::Extend {
                    into,
                    path,
                    element,
                } => Action::Extend {
                    into,
                    path,
                    element,
                },
                Stage::Has {
                    into, path, term, ..
                } if bound.codes_of(*path).is_some_and(|codes| codes.has_nulls) => {
                    Action::Compute(*into, compile(term)?)
                }
                &Stage::Has {
                    into,
                    path,
                    element,
                    ..
                } => Action::Has {
                    into,
                    path,
                    element,
                },
                Stage::Filter(term) => Action::Filter(compile(term)?),
                &Stage::Share {
                    register,
                    task,
                    tasks,
                } => Action::Share {
                    register,
                    task,
                    tasks,
                },
                Stage::Require(premise) => Action::Require(premise, compile(&premise.term)?),
                Stage::Join(join) => {
                    number -= 1;
                    Action::Join(Box::new(Lookup::new(
                        bound, number, join, &live, properties,
                    )?))
                }
                Stage::Group(grouping) => Action::Group(Grouper::new(bound, grouping, properties)?),
            };
            actions.push((action, live.clone()));
            let written = stage.writes();
            live.extend(stage.reads());
            live.retain(|register| !written.contains(register));
        }
        actions.reverse();
        Ok(Self {
            bound,
            results: &pass.results,
            actions,
            is_premise_broken,
        })
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table<'a>> {
        self.actions.iter().filter_map(|(action, _)| {
            if let Action::Join(lookup) = action {
                Some(&lookup.table)
            } else {
                None
            }
        })
    }

    /// Its groupings, each with the number of the stage after it.
    pub fn groupers(&self) -> impl Iterator<Item = (&Grouper<'a>, usize)> {
        let actions = self.actions.iter().zip(1..);
        actions.filter_map(|((action, _), next)| {
            if let Action::Group(grouper) = action {
                Some((grouper, next))
            } else {
                None
            }
        })
    }

    /// Sends on the pairs that its joins have added up in this round.
    pub fn push_sums(&self, emit: Emit) -> Result<()> {
        for ((action, _), next) in self.actions.iter().zip(1..) {
            let sums = if let Action::Join(lookup) = action {
                lookup.take_sums()
            } else {
                None
            };
            sums.into_iter()
                .flat_map(|rows| rows.pieces(8 * FRAME_ROWS))
                .try_for_each(|piece| self.push(next, piece, emit))?;
        }
        Ok(())
    }

    /// Whether it is plain from the round alone that no row of `frame` will pass.
    pub fn rejects(&self, frame: &Frame) -> bool {
        let mut filters = self.actions.iter().map_while(|(action, _)| {
            if let Action::Filter(filter) = action {
                Some(filter)
            } else {
                None
            }
        });
        filters.any(|filter| {
            filter.is_uniform(frame)
                && filter
                    .select(self.bound, frame)
                    .is_ok_and(|rows| rows.is_empty())
        })
    }

    /// Takes `frame` from the stage `from` to the next grouping, or else to the program's columns.
    pub fn push(&self, from: usize, mut frame: Frame, emit: Emit) -> Result<()> {
        for ((action, live), next) in self.actions[from..].iter().zip(from + 1..) {
            match action {
                Action::Compute(into, term) => frame.set(*into, term.evaluate(self.bound, &frame)?),
                Action::Extend {
                    into,
                    path,
                    element,
                } => {
                    frame.set(
                        *into,
                        extended(
                            path.map(|path| frame.get(path)),
                            frame.get(*element).codes(),
                        ),
                    );
                }
                Action::Has {
                    into,
                    path,
                    element,
                } => {
                    frame.set(
                        *into,
                        has(frame.get(*path).codes(), frame.get(*element).codes()),
                    );
                }
                Action::Filter(filter) => match filter.select(self.bound, &frame)? {
                    rows if rows.is_empty() => return Ok(()),
                    rows => frame = frame.filter(rows, live)?,
                },
                Action::Share {
                    register,
                    task,
                    tasks,
                } => {
                    let mut rows = Vec::new();
                    positions_where(
                        frame
                            .get(*register)
                            .codes()
                            .iter()
                            .map(|code| code % tasks == *task),
                        &mut rows,
                    );
                    if rows.is_empty() {
                        return Ok(());
                    }
                    frame = frame.filter(rows, live)?;
                }
                Action::Require(premise, term) => self.require(premise, term, &frame)?,
                Action::Join(lookup) => {
                    return lookup.run(frame, live, &mut |pairs| self.push(next, pairs, emit));
                }
                Action::Group(_) => return emit(frame),
            }
        }
        emit(frame.moved(self.results, &self.bound.program.columns))
    }

    fn require(&self, premise: &Premise, term: &Compiled, frame: &Frame) -> Result<()> {
        if self.is_premise_broken.load(Relaxed) {
            return Ok(());
        }
        let numbers = match term.evaluate(self.bound, frame)? {
            Column::Same(value) => value,
            column => column.values(frame.len)?,
        };
        let mut holds = premise.may_be_null || numbers.logical_null_count() == 0;
        if numbers.data_type().is_numeric() {
            // A route without a cycle uses no row twice.
            let rows = || {
                self.bound
                    .sources
                    .iter()
                    .map(|(source, ..)| source.len() as u64)
                    .sum::<u64>()
                    + 1
            };
            let rounds = if premise.is_added_up {
                self.bound.program.most_rounds.unwrap_or_else(rows)
            } else {
                1
            };
            let most = premise
                .most
                .map_or(f64::INFINITY, |most| most as f64 / rounds.max(1) as f64);
            let least = if premise.may_be_negative { -most } else { 0.0 };
            let is_within = |number: f64| (least <= number) & (number <= most);
            let numbers = cast(&numbers, &DataType::Float64)?;
            let numbers = numbers.as_primitive::<Float64Type>();
            holds &= match numbers.null_count() {
                0 => numbers
                    .values()
                    .iter()
                    .fold(true, |holds, &number| holds & is_within(number)),
                _ => numbers.iter().flatten().all(is_within),
            };
        }
        if holds {
            return Ok(());
        }
        self.is_premise_broken.store(true, Relaxed);
        exec_err!("the data breaks the premise of a shortcut")
    }
}

fn extended(path: Option<&Column>, elements: &[u32]) -> Column {
    let old = path.map_or(&[][..], Column::codes);
    let width = old.len() / elements.len();
    let mut codes = vec![0; old.len() + elements.len()];
    for (row, (path, &element)) in codes.chunks_exact_mut(width + 1).zip(elements).enumerate() {
        copy_path(&mut path[..width], &old[row * width..]);
        path[width] = element;
    }
    Column::Paths {
        width: width + 1,
        codes: codes.into(),
    }
}

fn has(paths: &[u32], elements: &[u32]) -> Column {
    let width = paths.len() / elements.len();
    let truths = BooleanBuffer::collect_bool(elements.len(), |row| {
        paths[row * width..][..width]
            .iter()
            .fold(false, |has, &own| has | (own == elements[row]))
    });
    Column::Values(Arc::new(BooleanArray::new(truths, None)))
}
